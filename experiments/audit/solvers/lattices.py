"""Queues with a finite buffer, and sums, on a lattice of any step. Small chances keep their digits."""

import itertools
import math
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
from scipy import stats

from gpuq import laws
from gpuq.arrays import Array
from gpuq.laws.base import Law, is_unclipped, table_of
from gpuq.theory.statement import require

_NEVER = 1e-45  # a law ends where its tail is this
_MOST_VALUES, _MOST_STATES, _MOST_PRODUCTS = 6000, 650, 3e9
_BLOCK = 48


def _end(law: Law, step: float) -> float:
    return float(np.ceil(table_of(law).isf(_NEVER) / step))


def masses(law: Any, top: int, step: float = 1.0) -> Array:
    """Of the law rounded to whole steps, with all from `top` on put there."""
    if is_unclipped(law, laws.Mixture):
        return np.asarray(law.weights) @ np.array([masses(part, top, step) for part in law.laws])
    if is_unclipped(law, laws.Discrete):
        return np.bincount(np.rint(np.divide(law.values, step)).clip(0, top).astype(int), law.probabilities, top + 1)
    if is_unclipped(law, laws.Poisson) and step == 1:
        return np.append(stats.poisson.pmf(np.arange(top), law.mean), stats.poisson.sf(top - 1, law.mean))
    return np.abs(np.diff(law.sf((np.arange(top) + 0.5) * step), prepend=1, append=0))


def _added(first: Array, second: Array) -> Array:
    return np.convolve(np.trim_zeros(first, "b"), np.trim_zeros(second, "b"))


def _lumped(chances: Array, top: int) -> Array:
    return np.bincount(np.minimum(np.arange(len(chances)), top), chances, top + 1)


def _stationary(matrix: Array) -> Array:
    """By the elimination of Grassmann, Taksar and Heyman, a block at a time."""
    for end in range(len(matrix), 1, -_BLOCK):
        start = max(end - _BLOCK, 1)
        for k in range(end - 1, start - 1, -1):
            matrix[:k, k] /= max(matrix[k, :k].sum(), 1e-200)
            matrix[start:k, :k] += np.outer(matrix[start:k, k], matrix[k, :k])
            matrix[:start, start:k] += np.outer(matrix[:start, k], matrix[k, start:k])
        matrix[:start, :start] += matrix[:start, start:end] @ matrix[start:end, :start]
    chances = np.ones(len(matrix))
    for k in range(1, len(matrix)):
        chances[k] = chances[:k] @ matrix[:k, k]
        chances[: k + 1] /= chances[: k + 1].sum()
    return chances


def _moves(changes: Array, least: int, size: int) -> Array:
    """From each content, by changes that begin at `least`, and stopping at either end."""
    values = np.arange(len(changes)) + least
    values, changes = np.arange(-size, size + 1), np.bincount(values.clip(-size, size) + size, changes, 2 * size + 1)
    return np.array([np.bincount((q + values).clip(0, size), changes, size + 1) for q in range(size + 1)])


def _slot(arrivals: Sequence[Law], capacity: Law, size: int, step: float, dam: bool) -> tuple[Array, Array]:
    """The moves of the content, and the mean loss from each."""
    top = size + 1 + min(_end(capacity, step), sum(_end(law, step) for law in arrivals)) * (not dam)
    require(top < _MOST_VALUES, "both arrivals and capacity have long tails")
    top = int(top)
    change, least = reduce(_added, [masses(law, top, step) for law in arrivals], np.ones(1)), 0
    fall = np.trim_zeros(masses(capacity, top, step), "b")[::-1]
    if dam:
        moves = _moves(change, 0, size) @ _moves(fall, 1 - len(fall), size)
    else:
        change, least = np.convolve(change, fall), 1 - len(fall)
        moves = _moves(change, least, size)
    beyond = sum(float(law.stop_loss(top * step)) for law in arrivals)
    values = np.arange(len(change)) + least - size
    return moves, beyond + step * np.array([change @ (q + values).clip(0) for q in range(size + 1)])


def _power_and_sum(moves: Array, count: int) -> tuple[Array, Array]:
    """The power, and the sum of those below it."""
    if count == 1:
        return moves, np.eye(len(moves))
    power, total = _power_and_sum(moves, count // 2)
    power, total = power @ power, total + total @ power
    return (power @ moves, total + power) if count % 2 else (power, total)


def _spell(moves: Array, holding: Law) -> tuple[Array, Array]:
    """The moves over one holding time, and the time spent at each content within it."""
    require(_end(holding, 1) < 1e6, "a holding time is too long")
    chances = masses(holding, int(_end(holding, 1)))
    lengths = np.flatnonzero(chances)
    require(len(lengths) * len(moves) ** 3 < _MOST_PRODUCTS, "a holding time has too many values")
    power, total, after, within = np.eye(len(moves)), 0 * moves, 0 * moves, 0 * moves
    for length, more in zip(lengths, np.diff(lengths, prepend=0), strict=True):
        further, time = _power_and_sum(moves, int(more))
        power, total = power @ further, total + (power @ time if more > 1 else power)
        after, within = after + chances[length] * power, within + chances[length] * total
    return after, within


def queue(streams: Sequence[Any], capacity: Law, size: int, step: float, dam: bool) -> tuple[Array, float]:
    """The chance of each content up to `size` steps, and the loss rate. Only the first stream has holding times."""
    first, others = streams[0], list(itertools.product(*(stream.states for stream in streams[1:])))
    require((size + 1) * len(first.states) * len(others) <= _MOST_STATES, "too many states")
    switches: Array = np.ones((1, 1))
    for stream in streams[1:]:
        switches = np.kron(switches, stream.transitions)
    by_state = []
    for law, holding in zip(first.states, first._holding(), strict=True):
        moves, lost = zip(*(_slot([law, *rest], capacity, size, step, dam) for rest in others), strict=True)
        joint = np.einsum("iqr,ij->qirj", moves, switches).reshape((size + 1) * len(others), -1)
        by_state.append((*_spell(joint, holding), np.ravel(lost, "F")))
    after, within, losses = map(np.array, zip(*by_state, strict=True))
    embedded = np.einsum("iqr,ij->qirj", after, first.transitions).reshape(len(after) * len(after[0]), -1).copy()
    chances = np.einsum("qi,iqr->ir", _stationary(embedded).reshape(-1, len(after)), within)
    chances /= chances.sum()
    return chances.sum(axis=0).reshape(size + 1, -1).sum(axis=1), float((chances * losses).sum())


def _repeated(term: Array, count: int) -> Array:
    if count <= 1:
        return term if count else np.ones(1)
    half, top = _repeated(term, count // 2), len(term) - 1
    whole = _lumped(_added(half, half), top)
    return _lumped(_added(whole, term), top) if count % 2 else whole


def total(terms: Law, count: Law, size: int, step: float) -> Array:
    """The chance of each value of a sum; the last is that of `size` steps or more."""
    term = masses(terms, size, step)
    enough = (size + 20 * math.sqrt(size) + 110) / max(term[1:].sum(), 1e-9)  # so many terms all but surely pass it
    chances = masses(count, int(min(_end(count, 1), enough, 1e6)))
    require(np.count_nonzero(chances) < 3000 and len(chances) < 1e6, "the count has too many values")
    counts, power, found = np.flatnonzero(chances), np.ones(1), np.zeros(size + 1)
    for own, more in zip(counts, np.diff(counts, prepend=0), strict=True):
        power = _lumped(_added(power, _repeated(term, int(more))), size)
        found += chances[own] * power
    return found
