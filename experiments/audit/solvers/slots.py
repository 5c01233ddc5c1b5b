"""Slotted queues with whole amounts. A slot's net input is walked one unit at a time, so that bands can be doubled."""

import math
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from scipy import linalg, stats

import gpuq
from experiments.audit.solvers.power_laws import gamma_nodes
from gpuq import laws
from gpuq.arrays import Array
from gpuq.laws.base import Law
from gpuq.laws.markov import stationary
from gpuq.theory.bands import Band, Bands, absorbed
from gpuq.theory.statement import require

ERROR = 1e-4  # of a power-law period
_MAX_STATES = 400
_LONGEST = 200  # of a bounded law


def bounded_pmf(law: Law) -> Array:
    tail = law.sf(np.arange(-1, _LONGEST + 1))
    require(tail[-1] == 0, "a law is not bounded")
    return np.trim_zeros(-np.diff(tail), "b")


def period_phases(law: Law, top: float) -> tuple[Array, Array, Array]:
    """The chances of entering each phase, of moving between them, and of ending the period."""
    if isinstance(law, laws.Geometric) and law.clip is None:
        return np.ones(1), np.array([[1 - law.p]]), np.array([law.p])
    if isinstance(law, laws.DiscretePareto) and law.clip is None:
        weights, z = gamma_nodes(law.alpha, top, ERROR / 10)
        return weights, np.diag(np.exp(-z)), -np.expm1(-z)
    left = bounded_pmf(law)[1:]
    return left, np.eye(len(left), k=-1), np.eye(len(left))[0]


@dataclass(frozen=True)
class Chain:
    moves: Array
    shares: Array
    amounts: Array  # P(k units arrive), by phase

    def __add__(self, other: "Chain") -> "Chain":
        require(len(self.shares) * len(other.shares) <= 2 * _MAX_STATES, "too many phases")
        amounts = np.array([np.convolve(a, b) for a in self.amounts for b in other.amounts])
        return Chain(np.kron(self.moves, other.moves), np.kron(self.shares, other.shares), amounts)

    def times(self, count: int) -> "Chain":
        """Phases that differ only in the order of the copies are one."""
        total, unit = self, np.eye(len(self.shares))
        counts = unit
        for _ in range(count - 1):
            total, pairs = total + self, (counts[:, None] + unit).reshape(-1, len(unit))
            counts, first, lump = np.unique(pairs, axis=0, return_index=True, return_inverse=True)
            member = np.eye(len(counts))[lump.ravel()]
            total = Chain(total.moves[first] @ member, total.shares @ member, total.amounts[first])
        return total


def _semi_markov(amounts: list[Array], transitions: Any, holding: Any, top: float) -> Chain:
    periods = [period_phases(law, top) for law in (holding if isinstance(holding, tuple) else [holding] * len(amounts))]
    entry, within, end = zip(*periods, strict=True)
    state = np.repeat(np.arange(len(amounts)), list(map(len, entry)))
    onward = np.outer(np.concatenate(end), np.concatenate(entry)) * np.array(transitions)[np.ix_(state, state)]
    moves, width = linalg.block_diag(*within) + onward, max(map(len, amounts))
    return Chain(moves, stationary(moves), np.array([np.pad(pmf, (0, width - len(pmf))) for pmf in amounts])[state])


def _always(amount: float) -> Array:
    return np.eye(int(amount) + 1)[-1]


def _flows(source: gpuq.PoissonFlows) -> Chain:
    assert isinstance(source.duration, laws.Geometric)
    number = stats.poisson(source.arrival_rate / source.duration.p)
    k = np.flatnonzero(number.sf(np.arange(_LONGEST) - 1) > 1e-17)
    staying = stats.binom.pmf(k, k[:, None], 1 - source.duration.p)
    moves = staying @ stats.poisson.pmf(k - k[:, None], source.arrival_rate)
    return Chain(moves, number.pmf(k), np.eye(int(k[-1] * source.peak_rate) + 1)[k * int(source.peak_rate)])


def chain_of(part: Any, top: float) -> Chain:
    match part:
        case gpuq.OnOff():
            amounts = [_always(0), _always(part.peak_rate)]
            return _semi_markov(amounts, [[0, 1], [1, 0]], (part.off, part.on), top).times(part.count)
        case gpuq.SemiMarkov():
            return _semi_markov(list(map(_always, part.rates)), part.transitions, part.holding, top).times(part.count)
        case gpuq.Modulated():
            return _semi_markov(list(map(bounded_pmf, part.states)), part.transitions, part.holding, top)
        case gpuq.PoissonFlows():
            return _flows(part)
    return Chain(np.ones((1, 1)), np.ones(1), bounded_pmf(part)[None])


class SlottedQueue:
    """Q > x when the net input, added up backwards in time, passes x before it reaches x - B."""

    def __init__(self, parts: Any, capacity: Array, top: float) -> None:
        """`capacity` is a pmf, and `top` the highest level that will be asked for."""
        self.input = chain = reduce(Chain.__add__, [chain_of(part, top) for part in parts])
        self.net = net = np.array([np.convolve(pmf, capacity[::-1]) for pmf in chain.amounts])
        self.zero = zero = len(capacity) - 1
        # A state is a direction, a phase, and the units still to go after this one.
        sides = net[:, zero + 1 :], net[:, :zero][:, ::-1]
        at_least = [np.cumsum(side[:, ::-1], axis=1)[:, ::-1] for side in sides]
        phase, left = np.concatenate([np.argwhere(side) for side in at_least]).T
        self._overflow = (chain.shares[:, None] * at_least[0])[at_least[0] > 0]
        self._ups = ups = len(self._overflow)
        require(0 < ups < len(phase) <= _MAX_STATES, "the content moves one way only, or there are too many states")
        begun = np.zeros((len(net), len(phase)))
        begun[phase, np.arange(len(phase))] = np.concatenate([s[a > 0] for s, a in zip(sides, at_least, strict=True)])
        backwards = chain.moves.T * chain.shares / chain.shares[:, None]
        next_move = absorbed(backwards * net[:, zero], backwards @ begun)
        self._first_move = begun + net[:, zero, None] * next_move
        unit = Band.of(np.where(left[:, None] > 0, np.eye(len(phase), k=-1), next_move[phase]), ups)
        self._bands = Bands(lambda _: unit, 1)

    def _above(self, level: float, buffer: float) -> Array:
        """By the phase of the latest slot."""
        if not 0 <= level < buffer:
            return np.full(len(self.net), float(level < 0))
        up, down = (self._bands(buffer - x).exits_under(self._bands(x)).at_top() for x in (level, level + 1))
        return self._first_move @ np.append(up[: self._ups], down[self._ups :])

    def _busy(self, slots: int, buffer: float) -> float:
        top, phases = int(min(buffer, slots * self.zero + 1)), len(self.net)  # from higher up it cannot empty in time
        content, (phase, column) = np.arange(top + 1)[:, None], np.nonzero(self.net)
        before, after = content * phases + phase, np.clip(content + column - self.zero, 0, top) * phases + phase
        law: Array = np.zeros((top + 1, phases))
        left = []
        law[0] = self.input.shares * (1 - self._above(0, buffer))
        for _ in range(slots + 1):
            moved = (law @ self.input.moves).ravel()[before] * self.net[phase, column]
            law = np.bincount(after.ravel(), moved.ravel(), law.size).reshape(law.shape) * (content > 0)
            left.append(law.sum())
        return left[-1] / left[0]

    def value(self, measure: str, level: float, buffer: float = math.inf) -> float:
        shares, moves, active = self.input.shares, self.input.moves, self.input.amounts[:, 0] == 0
        match measure:
            case "tail":
                return float(shares @ self._above(level, buffer))
            case "pmf":
                return float(shares @ (self._above(level - 1, buffer) - self._above(level, buffer)))
            case "loss_rate":
                return self._overflow @ self._bands(level).at_top()[: self._ups]
            case "loss_fraction":
                offered = shares @ self.input.amounts @ np.arange(self.input.amounts.shape[1])
                return self.value("loss_rate", level) / offered
            case "busy_period":
                return self._busy(int(level), buffer)
        onsets = shares * ~active * (moves @ active)
        require(onsets.sum() > 0, "the input is never silent")
        if measure == "tail_at_onset":
            return onsets @ self._above(level, buffer) / onsets.sum()
        return (shares * ~active @ np.linalg.matrix_power(moves * active, int(level) + 1)).sum() / onsets.sum()


def flow_activity_tail(arrival_rate: float, duration: Law, top: int) -> Array:
    """For any durations, at 0 to `top`. Silent slots are renewals, and one follows k slots on with a known chance."""
    hazard = arrival_rate * duration.sf(np.arange(top + 1))
    falls = np.exp(hazard - np.cumsum(hazard)) * -np.expm1(-hazard)
    longer = np.ones(top + 2)  # P(the next silent slot is over k slots away)
    for k in range(1, top + 2):
        longer[k] = falls[:k] @ longer[:k][::-1]
    return longer[1:] / longer[1]


def lattice_sum(terms: Law, count: Law, top: int) -> tuple[Array, Array]:
    """P(S = k) and P(S > k) up to `top`, by convolution."""
    one_tail = terms.sf(np.arange(top + 1))
    one = -np.diff(one_tail, prepend=1)
    pmf, tail, mixed, n = np.eye(top + 1)[0], np.zeros(top + 1), np.zeros((2, top + 1)), 0
    while (more := count.sf(n - 1)) > 1e-18:
        mixed += (more - count.sf(n)) * np.array([pmf, tail])
        pmf, tail, n = np.convolve(pmf, one)[: top + 1], tail + np.convolve(pmf, one_tail)[: top + 1], n + 1
    return mixed[0], mixed[1]
