"""Recursions with a horizon: whole amounts step by step, mixtures of exponentials by transforms, and two formulas."""

import math
from collections.abc import Callable
from functools import cache, reduce
from typing import Any

import numpy as np
from scipy import linalg, special, stats

import gpuq
from experiments.audit.solvers.power_laws import gamma_nodes
from experiments.audit.solvers.slots import bounded_pmf, period_phases
from gpuq import laws
from gpuq.arrays import Array
from gpuq.laws.base import Law
from gpuq.laws.markov import stationary
from gpuq.theory.bands import Bands, absorbed, fluid_bands
from gpuq.theory.markov_input import Erlang, erlang_parts
from gpuq.theory.statement import require

ERROR = 3e-4  # relative
_MOST_STATES = 700
_TERMS, _AVERAGED = 22, 10  # of a Fourier series
_DAMPINGS = (14, 20, 30, 44)  # aliasing adds exp(-damping) of the chance at three times the horizon


def _streams(model: Any) -> list[gpuq.Modulated]:
    given = model.service if isinstance(model, gpuq.GG1) else model.arrivals
    given = given if isinstance(given, tuple) else (given,)
    return [s if isinstance(s, gpuq.Modulated) else gpuq.Modulated(transitions=[[1]], states=[s]) for s in given]


def _phases(stream: gpuq.Modulated, longest: float) -> tuple[Array, list[Law]]:
    """The moves of a Markov chain that has the same holding times, and each phase's law."""
    holding = stream.holding if isinstance(stream.holding, tuple) else [stream.holding] * len(stream.states)
    entry, within, end = zip(*(period_phases(law, longest) for law in holding), strict=True)
    state = np.repeat(np.arange(len(holding)), list(map(len, entry)))
    onward = np.outer(np.concatenate(end), np.concatenate(entry)) * np.array(stream.transitions)[np.ix_(state, state)]
    return linalg.block_diag(*within) + onward, [stream.states[own] for own in state]


def _whole_phases(stream: gpuq.Modulated, most: int, longest: float) -> tuple[Array, list[Array]]:
    """Each law as the chances of 0 to `most` units, where the last stands for more too."""
    moves, states = _phases(stream, longest)
    return moves, [-np.diff(np.append(law.sf(np.arange(-1, most)), 0)) for law in states]


def _together(first: tuple[Array, list[Array]], second: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
    sums = [(np.convolve(a, b), len(a) - 1) for a in first[1] for b in second[1]]
    return np.kron(first[0], second[0]), [np.append(pmf[:most], pmf[most:].sum()) for pmf, most in sums]


def _chance_above(model: Any, level: int, top: int, steps: int, *, ever: bool) -> float:
    """The queue itself, forward from empty, with contents above `top` cut to it."""
    capacity = bounded_pmf(model.capacity)
    most = top + len(capacity)
    chain, pmfs = reduce(_together, [_whole_phases(stream, most, steps) for stream in _streams(model)])
    require((top + 1) * len(chain) <= _MOST_STATES * (1 + 3 * (steps <= 300)), "too many states")
    content = np.arange(top + 1)[:, None]
    offered, by_phase = content + np.arange(most + 1), np.zeros((len(chain), top + 1, top + 1))
    offered = np.minimum(offered, model.buffer) if model.overflow == "before_drain" else offered
    for drained in np.flatnonzero(capacity):
        target = (content * (top + 1) + np.clip(offered - drained, 0, min(top, model.buffer)).astype(int)).ravel()
        for own, pmf in zip(by_phase, pmfs, strict=True):
            own += capacity[drained] * np.bincount(target, np.tile(pmf, top + 1), own.size).reshape(own.shape)
    if ever:
        by_phase[:, level + 1 :] = np.eye(top + 1)[level + 1 :]
    law: Array = np.outer(stationary(chain), content == 0)
    if steps <= 3000:
        for _ in range(steps):
            law = chain.T @ (law[:, None] @ by_phase)[:, 0]
        return float(law[:, level + 1 :].sum())
    moves, law = np.einsum("pij,pq->piqj", by_phase, chain).reshape(law.size, -1), law.ravel()
    for bit in range(steps.bit_length()):
        law = law @ moves if steps >> bit & 1 else law
        moves = moves @ moves
        moves *= (moves > 1e-140) / moves.sum(axis=1, keepdims=True)
    return float(law.reshape(len(chain), -1)[:, level + 1 :].sum())


def lattice_chance(model: Any, measure: str, steps: int, level: float) -> float:
    whole = int(level)
    if measure == "overflow":
        return _chance_above(model, whole, whole + 1, steps, ever=True)
    top = int(min(model.buffer, whole + 1 + steps * (len(bounded_pmf(model.capacity)) - 1)))
    if top <= 3 * whole + 300:
        return _chance_above(model, whole, top, steps, ever=False)
    top = 3 * whole + 60  # the cut matters only if the content gets there
    value = _chance_above(model, whole, top, steps, ever=False)
    require(_chance_above(model, top - 1, top, steps, ever=True) <= ERROR / 10 * value, "the top is too low")
    return value


def _parts(law: Law, top: float) -> list[Erlang]:
    """A Lomax law, of any index, is right up to well beyond `top`."""
    if isinstance(law, laws.Mixture):
        pairs = zip(law.weights, law.laws, strict=True)
        return [part._replace(weight=part.weight * weight) for weight, inner in pairs for part in _parts(inner, top)]
    if not isinstance(law, laws.Lomax):
        return erlang_parts(law)
    scale = law.scale or (law.mean or 1) * (law.alpha - 1)
    weights, z = gamma_nodes(law.alpha, max(top / scale, 1), ERROR / 10)
    z[-1] = z[-1] if law.alpha > 1 else z[-2] / 2
    return [Erlang(weight, 1, scale / own) for weight, own in zip(weights, z, strict=True)]


def _inverted(transform: Callable[[int, float], Array], horizon: float, whole: bool, level: float) -> float:
    """P(T <= horizon) from E exp(-s T) at the points of `_points`; 0 if two dampings do not agree."""
    last = math.nan
    for damping in _DAMPINGS:
        s = _points(damping, horizon, whole)
        series = (transform(damping, level) / (-special.expm1(-s) if whole else s)).real * (-1.0) ** np.arange(len(s))
        sums = (np.cumsum(series) - series[0] / 2) * math.exp(damping / 2) / horizon
        if whole and len(s) == horizon + 1:
            earlier = value = (sums[-1] + sums[-2]) / 2
        else:
            earlier, value = np.convolve(sums[_TERMS:], stats.binom.pmf(range(_AVERAGED + 1), _AVERAGED, 0.5), "valid")
        if abs(value - last) + abs(value - earlier) < ERROR / 3 * value:
            return min(float(value), 1.0)
        last = value
    return 0.0


def _points(damping: int, horizon: float, whole: bool) -> Array:
    count = min(_TERMS + _AVERAGED + 2, horizon + 1 if whole else math.inf)
    return (damping / 2 + 1j * math.pi * np.arange(count)) / horizon


def _free_passage(bands: Bands, start: Array, level: float, buffer: float) -> Array:
    return (start * bands(buffer - level).exits_under(bands(level)).at_top()).sum(axis=-1)


def ruin_by(model: Any, horizon: float, top: float) -> Callable[[float], float]:
    """A fluid falls during a gap and rises during a claim. A clock that rings leads to one more falling phase."""
    rate = model.premium_rate
    top += 3 * rate * horizon
    gaps = [part._replace(mean=rate * part.mean) for part in _parts(model.interarrival, top / rate)]
    sides = _parts(model.claims, top), gaps
    stages = [(side, part, k) for side, parts in enumerate(sides) for part in parts for k in range(part.stages)]
    falls, entry = np.array([(side, part.weight * (k == 0)) for side, part, k in stages]).T
    speed, ends = np.array([(part.stages / part.mean, k == part.stages - 1) for _, part, k in stages]).T
    onward = np.where(ends[:, None], (falls[:, None] != falls) * entry, np.eye(len(stages), k=1))

    @cache
    def bands(damping: int) -> Bands:
        s = _points(damping, horizon, False)
        moves = np.zeros((len(s), len(stages) + 1, len(stages) + 1), dtype=complex)
        moves[:, :-1, :-1], moves[:, :-1, -1] = speed[:, None] * onward, np.outer(s / rate, falls)
        return fluid_bands(moves, np.append(1 - 2 * falls, -1))

    def transform(damping: int, level: float) -> Array:
        return _free_passage(bands(damping), np.append(entry * falls, 0), level, math.inf)

    return lambda level: _inverted(transform, horizon, False, level)


def queue_chance(model: Any, measure: str, steps: int, top: float) -> Callable[[float], float]:
    """For mixtures of exponentials. Work and capacity race, and a fluid moves by what is left of the larger."""
    (stream,), top = _streams(model), 100 * (top + steps)
    drain = _parts(model.interarrival if isinstance(model, gpuq.GG1) else model.capacity, top)
    chain, by_phase = _phases(stream, steps)
    works = [_parts(law, top) for law in by_phase]
    require(all(part.stages == 1 for parts in (drain, *works) for part in parts), "a law has stages")
    shares = stationary(chain)
    chain = chain if measure == "overflow" else chain.T * shares / shares[:, None]
    sides = [(state, work, drain) for state, work in enumerate(works)]
    sides += [(state, drain, work) for state, work in enumerate(works)]
    rows = [
        (state, 1 / part.mean, part.weight * sum(o.weight * part.mean / (part.mean + o.mean) for o in others))
        for state, parts, others in sides
        for part in parts
    ]
    require(len(rows) <= 80, "too many phases")
    (states, speed, entry), ups = np.array(rows).T, sum(map(len, works))
    states = states.astype(int)

    def begun(damping: int, chances: Array) -> Array:
        """Rows of chances by state become rows of chances by phase, with the clock's last."""
        s = _points(damping, steps, True)[:, None, None]
        return np.concatenate([np.exp(-s) * chances[:, states] * entry, -special.expm1(-s) + 0 * chances[:, :1]], -1)

    @cache
    def bands(damping: int) -> Bands:
        moves = np.pad(speed[:, None] * begun(damping, chain[states]), ((0, 0), (0, 1), (0, 0)))
        return fluid_bands(moves, np.where(np.arange(len(rows) + 1) < ups, 1.0, -1.0))

    def transform(damping: int, level: float) -> Array:
        if measure == "tail":
            return _free_passage(bands(damping), begun(damping, shares[None])[:, 0], level, model.buffer)
        step = begun(damping, np.eye(len(chain)))
        ends = step[..., :ups] @ bands(damping)(level).rising + step * (np.arange(len(rows) + 1) >= ups)
        exits = np.stack([ends[..., :ups].sum(axis=-1), ends[..., -1]], axis=-1)
        return absorbed(ends[..., ups:-1] @ chain[states[ups:]], exits)[..., 0] @ shares

    return lambda level: _inverted(transform, steps, True, level)


def simple_walk_passage(up: float, steps: int, height: int) -> float:
    """That a walk of steps of 1, up or down, reaches `height`: by the reflection principle."""
    least = (steps + height + 1) // 2  # ups with which it ends at or above
    reflected = (steps + height) // 2 + 1
    # Reflected paths end below; their chances fall off faster than a normal's over these many terms.
    ups = steps + height - np.arange(reflected, min(reflected + 40 * math.isqrt(steps) + 40, steps + 1))
    odds = (2 * (steps + height - ups) - steps - height) * math.log((1 - up) / up)
    below = special.logsumexp(stats.binom.logpmf(steps + height - ups, steps, up) + odds) if len(ups) else -math.inf
    return float(stats.binom.sf(least - 1, steps, up) + math.exp(below))


def periodic_passage(drain: float, steps: int, level: float) -> float:
    """For exponential jumps of mean 1 and a constant drain. Each term is a Poisson chance times a ballot one."""
    stride = 2 * int(math.sqrt(steps) / 2000) + 1  # the midpoint rule, where the terms change slowly
    k = steps - stride // 2 - stride * np.arange(min(steps // stride, 4e6))
    mean = level + k * drain
    terms = stats.poisson.pmf(k - 1, mean) * (level + drain) / mean
    require(stride == 1 or terms[-1] < 1e-12 * terms.max(), "the early terms matter")
    return float(stride * terms.sum())
