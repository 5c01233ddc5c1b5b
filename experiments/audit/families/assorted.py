"""Queues and sums in which everything varies at once: laws, load, buffer, chains, measure, level and method."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.random import Generator

from experiments.audit.case import Case, Table, log_uniform, one_of
from experiments.audit.families.parts import discrete, geometric, mixed, modulated, whole
from experiments.audit.solvers import lattices
from gpuq.arrays import Array
from gpuq.families.base import load_of
from gpuq.families.registry import as_model
from gpuq.laws.base import table_of
from gpuq.theory.statement import require

Shape = Callable[[Generator, float], Any]  # a law of about this size
_DEEPEST, _DEEPEST_SPREAD = 1e-30, 1e-12  # the lower tail of a continuous law is known only as 1 less its upper one
_CRUDE_FROM = 1e-4
_REFINEMENT = 3  # odd, so that a level halfway between two points of the coarse lattice is so on the fine one
_MOST_DOUBT = 0.01


def _some(rng: Generator, low: float, high: float) -> int:
    return int(log_uniform(rng, low, high + 1))


def _atoms(rng: Generator, values: Any) -> Table:
    values = np.unique(np.maximum(values, 0))
    weights = 10 ** -rng.uniform(0, one_of(rng, 1, 1, 4, 9), len(values))
    return discrete(values, weights / weights.sum())


def _whole_shape(rng: Generator, size: float) -> Any:
    if size < 1:
        return mixed(0, _whole_shape(rng, larger := log_uniform(rng, 1, 5)), size / larger)
    near, factor, alpha = round(size), _some(rng, 2, max(size, 2)), rng.uniform(1.1, 4)
    heavy = {"law": "zipf", "exponent": 1 + alpha, "minimum": max(round(size * (1 - 1 / alpha)), 1)}
    return one_of(
        rng,
        near,
        near,
        _atoms(rng, rng.integers(0, 2 * near + 2, whole(rng, 2, 6))),
        _atoms(rng, factor * rng.integers(0, 2 * near // factor + 2, 3)),
        _atoms(rng, near + rng.integers(-3, 4, 3)),
        {"law": "poisson", "mean": size},
        geometric(size) | one_of(rng, {}, {"clip": _some(rng, near, 20 * near)}),
        heavy | one_of(rng, {}, {"clip": _some(rng, 2 * near, 100 * near)}),
    )


def _spread_shape(rng: Generator, size: float) -> Any:
    """Its atoms are whole numbers."""
    near, width = max(round(size), 1), log_uniform(rng, 0.05, 1)
    smooth = one_of(
        rng,
        {"law": "exponential", "mean": size},
        {"law": "gamma", "shape": log_uniform(rng, 0.7, 300), "mean": size},
        {"law": "weibull", "shape": log_uniform(rng, 0.5, 8), "mean": size},
        {"law": "lognormal", "sigma": log_uniform(rng, 0.05, 2), "mean": size},
        {"law": one_of(rng, "pareto", "lomax"), "alpha": log_uniform(rng, 1.1, 8), "mean": size},
        {"law": "uniform", "low": size * (1 - width), "high": size * (1 + width)},
    )
    capped = smooth | {"clip": _some(rng, near, 20 * near)}
    return one_of(rng, smooth, smooth, smooth, capped, near, _atoms(rng, rng.integers(0, 2 * near + 2, 3)))


def _law(rng: Generator, shape: Shape, size: float) -> Any:
    """Perhaps with a rare part of another size, or with many zeros."""
    rare, share = shape(rng, size * log_uniform(rng, 0.05, 100)), log_uniform(rng, 0.02, 1)
    usual, sparse = shape(rng, size), mixed(0, shape(rng, size / share), share)
    return one_of(rng, usual, usual, usual, sparse, *[mixed(usual, rare, log_uniform(rng, 1e-12, 0.1))] * 2)


def _holding(rng: Generator) -> Any:
    long, short = _some(rng, 2, 3000), _some(rng, 2, 30)
    return one_of(
        rng,
        1,
        short,
        long,
        _atoms(rng, [1, short, long]),
        _atoms(rng, [long, long + short]),
        geometric(short) | {"clip": 10 * short},
        {"law": "discrete_pareto", "alpha": rng.uniform(0.5, 4), "clip": _some(rng, 3, 500)},
    )


def _stream(rng: Generator, shape: Shape, size: float, *, timed: bool) -> Table:
    states, slowest = one_of(rng, 2, 2, 3, 4), one_of(rng, 1, 3, 8)
    moves = 10 ** -rng.uniform(0, slowest, (states, states)) * (rng.random((states, states)) < 0.5)
    moves += np.roll(np.diag(10 ** -rng.uniform(0, slowest, states)), 1, axis=1)
    moves += np.eye(states) * (not timed or rng.random() < 0.4)
    laws = [one_of(rng, _law(rng, shape, size * log_uniform(rng, 0.2, 5)), shape(rng, size)) for _ in range(states)]
    laws[0] = one_of(rng, 0, laws[0], laws[0])
    holding = [_holding(rng) for _ in range(states)] if timed else 1
    return modulated((moves / moves.sum(axis=1, keepdims=True)).tolist(), laws, holding)


def _arrivals(rng: Generator, shape: Shape, size: float) -> list[Any]:
    count, timed = one_of(rng, 1, 1, 1, 2, 3) if shape is _whole_shape else 1, rng.random() < 0.5
    return [
        _stream(rng, shape, size / count, timed=timed and not index)
        if rng.random() < 0.45
        else _law(rng, shape, size / count)
        for index in range(count)
    ]


def _level(rng: Generator, values: Array, deepest: float) -> int:
    """At either end of those that have an answer, or anywhere."""
    levels = np.flatnonzero((values > deepest) & (values < 0.999))
    require(levels.size, "every level is too rare or too common")
    near_an_end = min(_some(rng, 1, 4), len(levels))
    return int(one_of(rng, levels[near_an_end - 1], levels[-near_an_end], *rng.choice(levels, 3)))


def _tails(chances: Array) -> Array:
    return np.cumsum(chances[:0:-1])[::-1]


def _asked(rng: Generator, model: Table, measure: str, level: float, value: float, doubt: float = 1e-5) -> Case:
    require(value > _DEEPEST and doubt < _MOST_DOUBT, "the solver does not reach that far")
    method = one_of(rng, "auto", "auto", "importance", "crude" if value > _CRUDE_FROM else "auto")
    return Case(model, {"measure": measure, "levels": [level], "method": method}, [float(value)], doubt)


def _queue(rng: Generator, shape: Shape, capacity: float, top: int) -> tuple[Table, str, int]:
    """A model, a measure and the size of the solver's buffer."""
    load = one_of(rng, log_uniform(rng, 0.01, 3), rng.uniform(0.3, 1.2))
    arrivals, size = _arrivals(rng, shape, capacity * load), _some(rng, 2, top)
    model = {"type": "lindley", "arrivals": arrivals if len(arrivals) > 1 else arrivals[0]}
    model |= {"capacity": _law(rng, shape, capacity), "overflow": one_of(rng, *["after_drain"] * 2, "before_drain")}
    measure = one_of(rng, "tail", "tail", "loss_rate", "loss_fraction", *["pmf"] * 2 * (shape is _whole_shape))
    return model, measure, size


def _solved(table: Table, measure: str, size: int, parts: int = 1) -> Array:
    """By level; or the one loss."""
    model: Any = as_model(table)
    require(model._offered_and_served()[0] > 0, "nothing arrives")
    chances, loss = lattices.queue(model._streams(), model.capacity, size * parts, 1 / parts, model._is_dam())
    if measure.startswith("loss"):
        return np.array([loss / (model._offered_and_served()[0] if measure == "loss_fraction" else 1)])
    return chances if measure == "pmf" else _tails(chances)[parts // 2 :: parts]


def _whole_case(rng: Generator, model: Table, measure: str, size: int) -> Case:
    values = _solved(model, measure, size)
    if measure.startswith("loss"):
        return _asked(rng, model, measure, size, values[0])
    level = _level(rng, values, _DEEPEST)
    return _asked(rng, model | {"buffer": size}, measure, level, values[level])


def whole_buffers(rng: Generator) -> Case:
    return _whole_case(rng, *_queue(rng, _whole_shape, log_uniform(rng, 1, one_of(rng, 8, 300)), 400))


def few_values(rng: Generator) -> Case:
    """Amounts that nearly cancel, and may be large beside the buffer, so that a level has few ways to it."""
    usual, size = _some(rng, 3, 2000), _some(rng, 8, 150)

    def near(count: int) -> Table:
        steps = [one_of(rng, -1, 1) * _some(rng, 1, one_of(rng, 5, size, usual)) for _ in range(count)]
        return _atoms(rng, usual + np.array(steps))

    first = one_of(rng, near(whole(rng, 2, 4)), _stream(rng, lambda *_: near(whole(rng, 1, 3)), 1, timed=False))
    arrivals = one_of(rng, first, first, [first, _law(rng, _whole_shape, log_uniform(rng, 0.01, 10))])
    capacity = one_of(rng, usual, near(2), near(whole(rng, 2, 7)), _law(rng, _whole_shape, usual))
    dam = usual < 150 and rng.random() < 0.4
    model = {"type": "lindley", "arrivals": arrivals, "capacity": capacity} | (
        {"overflow": "before_drain"} if dam else {}
    )
    return _whole_case(rng, model, one_of(rng, "tail", "pmf", "pmf", "loss_rate"), size + usual * dam)


def several_streams(rng: Generator) -> Case:
    """Any of them may overflow the buffer alone, while the others are silent."""
    size, capacity = _some(rng, 3, 40), log_uniform(rng, 1, 30)

    def stream() -> Any:
        batch = _whole_shape(rng, log_uniform(rng, 1, 20 * size))
        sparse = mixed(0, batch, log_uniform(rng, one_of(rng, 1e-9, 1e-2), 0.5))
        enter, leave = log_uniform(rng, 1e-6, 0.5), log_uniform(rng, 1e-3, 0.5)
        switching = modulated([[1 - enter, enter], [leave, 1 - leave]], [0, one_of(rng, batch, sparse)])
        return one_of(rng, sparse, switching, _whole_shape(rng, capacity * log_uniform(rng, 0.1, 1.5)))

    model = {"type": "lindley", "arrivals": [stream() for _ in range(whole(rng, 2, 3))]}
    model |= {"capacity": _whole_shape(rng, capacity), "overflow": one_of(rng, "after_drain", "before_drain")}
    return _whole_case(rng, model, one_of(rng, "tail", "pmf", "loss_rate", "loss_fraction"), size)


def _without_limit(model: Any, measure: str, size: int) -> tuple[Array, float]:
    """By level, from a buffer of this size; and the share of the time that what spills over it would have taken."""
    chances, loss = lattices.queue(model._streams(), model.capacity, size, 1, False)
    spilt = loss / model._drift() if loss else 0.0
    return (chances if measure == "pmf" else _tails(chances) + spilt) / (1 + spilt), spilt


def whole_unlimited(rng: Generator) -> Case:
    """Wald's identity accounts for the spilt work only if slots are independent."""
    table = _queue(rng, _whole_shape, log_uniform(rng, 1, one_of(rng, 4, 40)), 2)[0] | {"overflow": "after_drain"}
    model: Any = as_model(table)
    require(0 < load_of(model) < 0.99 and not model._never_fills(), "the load is too high or too low")
    measure, size = one_of(rng, "tail", "tail", "pmf"), _some(rng, 60, 400)
    require(table_of(model.capacity).isf(1e-4) < size / 4, "one capacity undoes a descent")
    (half, _), (values, spilt) = (_without_limit(model, measure, own) for own in (size // 2, size))
    level, independent = _level(rng, values[: size // 3], _DEEPEST), len(model._arrival_laws()) == len(model._streams())
    doubt = 3 * abs(half[level] / values[level] - 1) + spilt / values[level] * (not independent) + 1e-5
    if len(model._arrival_laws()) == 1 and measure == "tail" and rng.random() < 0.5:
        table = {"type": "risk", "claims": table["arrivals"], "interarrival": table["capacity"], "premium_rate": 1}
    return _asked(rng, table, measure, level, values[level], doubt)


def _extrapolated(rng: Generator, coarse: Array, fine: Array) -> tuple[int, float, float]:
    """A level, its value and the doubt. Rounding errs by the square of the step, or at worst by the step."""
    level = _level(rng, fine, _DEEPEST_SPREAD)
    change = (fine[level] - coarse[level]) / fine[level]
    return level, fine[level] * (1 + change / (_REFINEMENT**2 - 1)), abs(change) / 2 + 1e-4


def spread_buffers(rng: Generator) -> Case:
    model, measure, size = _queue(rng, _spread_shape, log_uniform(rng, 1, 30), 60)
    parts = 3 if size > 20 else 9
    coarse, fine = (_solved(model, measure, size, own) for own in (parts, parts * _REFINEMENT))
    level, value, doubt = _extrapolated(rng, coarse, fine)
    if measure.startswith("loss"):
        return _asked(rng, model, measure, size, value, doubt)
    return _asked(rng, model | {"buffer": size}, measure, level + 0.5, value, doubt)


def any_sum(rng: Generator) -> Case:
    shape, size = one_of(rng, _whole_shape, _spread_shape), _some(rng, 10, 600)
    count = log_uniform(rng, 1, 100)
    terms = _law(rng, shape, max(size / count * log_uniform(rng, 0.02, 1.5), 1 if shape is _spread_shape else 0))
    table = {"type": "sum", "terms": terms, "count": one_of(rng, _law(rng, _whole_shape, count), geometric(count))}
    model: Any = as_model(table)
    if shape is _spread_shape:
        size = min(size, 60)
        coarse, fine = (
            _tails(lattices.total(model.terms, model.count, size * parts, 1 / parts))[parts // 2 :: parts]
            for parts in (9, 9 * _REFINEMENT)
        )
        level, value, doubt = _extrapolated(rng, coarse, fine)
        return _asked(rng, table, "tail", level + 0.5, value, doubt)
    chances, measure = lattices.total(model.terms, model.count, size, 1), one_of(rng, "tail", "pmf")
    values = chances[:-1] if measure == "pmf" else _tails(chances)
    level = _level(rng, values, _DEEPEST)
    return _asked(rng, table, measure, level, values[level])


FAMILIES = [whole_buffers, few_values, several_streams, whole_unlimited, spread_buffers, any_sum]
