"""Fluid and Gaussian queues that start empty: the tail at a horizon, and the chance of any overflow until then."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numpy.random import Generator

from experiments.audit.case import RAREST, Case, Table, ladder, last_above, log_uniform, one_of
from experiments.audit.families import parts
from experiments.audit.families.fluid import (
    fast_source,
    heavy_source,
    link,
    link_that_one_overloads,
    mean_and_peak,
    sized_link,
    some_light_sources,
)
from experiments.audit.families.parts import exponential, geometric, light, lomax, on_off, whole
from experiments.audit.solvers.horizons import SlottedFromEmpty, gaussian_tail_after
from experiments.audit.solvers.power_laws import with_lomax
from gpuq.families.fluid.solvers import markov_queue
from gpuq.families.fluid.transient import Transient
from gpuq.families.registry import as_model
from gpuq.theory.statement import require

_LEFT_OUT = 1e-26  # of the flows: a horizon holds up to 1e12 chances to meet them
_MOST_STATES = 110  # more would take over a second
_INVERSION = 5e-4  # its relative error
_INVERSION_WORK = 2e7


@dataclass(frozen=True)
class _Within:
    """A model in continuous time, with a measure and a horizon."""

    table: Table
    measure: str
    horizon: float
    solver: Transient
    doubt: float

    @classmethod
    def of(cls, table: Table, measure: str, horizon: float, top: float = 1, error: float = 1e-6) -> "_Within":
        """Lomax laws are within `error` up to `top`."""
        model: Any = as_model(table)
        queue = markov_queue(model, _LEFT_OUT, with_lomax(top, error))
        require(len(queue.drift) <= _MOST_STATES, "too many states")
        return cls(table, measure, horizon, Transient(queue, _INVERSION, _INVERSION_WORK), 2 * _INVERSION + 5 * error)

    def _depth(self, level: float) -> float:
        return float(min(self.table.get("buffer", math.inf) - level, -self.solver.queue.drift.min() * self.horizon))

    def roughly(self, level: float) -> float:
        """With an exponential horizon, which needs no inversion."""
        rate = np.array([3 / self.horizon])
        if self.measure == "overflow":
            return float(self.solver.overflow_transform(level, rate)[0])
        return float(self.solver.tail_transform(level, self._depth(level), rate)[0])

    def at(self, level: float) -> Case:
        require(level < self.solver.queue.drift.max() * self.horizon, "the level is out of reach")
        if self.measure == "overflow":
            value = self.solver.overflow(level, self.horizon)
        else:
            value = self.solver.tail(level, self.table.get("buffer", math.inf), self.horizon)
        return _case(self.table, self.measure, self.horizon, level, value, self.doubt)

    def somewhere(self, rng: Generator, top: float) -> Case:
        levels = [0, *(level for level in ladder(top) if level < self.table.get("buffer", math.inf))]
        return self.at(last_above(self.roughly, levels, _chance(rng)))


def _chance(rng: Generator) -> float:
    return one_of(rng, log_uniform(rng, 1e-10, 1e-5), log_uniform(rng, 1e-10, 1e-2), log_uniform(rng, 1e-3, 1))


def _case(model: Table, measure: str, horizon: float, level: float, value: float, doubt: float) -> Case:
    require(value > RAREST, "the level is too rare")
    return Case(model, {"measure": measure, "levels": [float(level)], "horizon": horizon}, [value], doubt)


def _measure(rng: Generator) -> str:
    return one_of(rng, "overflow", "overflow", "tail")


def _horizon(rng: Generator, measure: str) -> float:
    is_long = measure == "overflow" and rng.random() < 0.5
    return log_uniform(rng, 1e4, 1e10) if is_long else log_uniform(rng, 0.3, one_of(rng, 100, 1e4))


def _anywhere(rng: Generator, model: Table, top: float = 1e4) -> Case:
    measure = _measure(rng)
    return _Within.of(model, measure, _horizon(rng, measure)).somewhere(rng, top)


def _heavy_case(rng: Generator, model: Table, longest: float, error: float) -> Case:
    horizon = log_uniform(rng, 10, longest)
    return _Within.of(model, _measure(rng), horizon, horizon / 30, error).somewhere(rng, 3 * horizon)


def horizon_light(rng: Generator) -> Case:
    return _anywhere(rng, sized_link(rng, some_light_sources(rng)))


def horizon_many(rng: Generator) -> Case:
    source = fast_source(rng, 1) | {"count": whole(rng, 15, 100)}
    spread = 1 / math.sqrt(source["count"])
    return _anywhere(rng, sized_link(rng, [source], 0.5 * spread, min(3 * spread, 0.8)), 1e3)


def horizon_flows(rng: Generator) -> Case:
    sources = [parts.flows(log_uniform(rng, 0.1, 20), 1, exponential(1)), *[fast_source(rng, 1)] * whole(rng, 0, 1)]
    return _anywhere(rng, sized_link(rng, sources))


def horizon_one_period(rng: Generator) -> Case:
    """One long period suffices, or needs the help of light sources."""
    sources = [heavy_source(rng, 1.2, 3.5), *[fast_source(rng, 2)] * whole(rng, 0, 1)]
    return _heavy_case(
        rng, one_of(rng, link_that_one_overloads, link_that_one_overloads, sized_link)(rng, sources), 1e12, 1e-3
    )


def horizon_two_periods(rng: Generator) -> Case:
    """The horizons stop where a Lomax law would need too many phases."""
    source = heavy_source(rng, 1.2, 2.5, count=2)
    horizon, model = log_uniform(rng, 30, 1e5), sized_link(rng, [source], 0.5, 0.9)
    return _Within.of(model, _measure(rng), horizon, horizon / 300, 4e-3).somewhere(rng, horizon)


def horizon_mixtures(rng: Generator) -> Case:
    """Periods and silences on scales many decades apart."""
    off = one_of(rng, exponential(rng.uniform(2, 8)), parts.wide_mixture(rng, 5), lomax(rng.uniform(1.2, 2.5), 5))
    source = on_off(1 if off["law"] == "lomax" else whole(rng, 1, 3), 1, parts.wide_mixture(rng, 1), off)
    return _heavy_case(rng, sized_link(rng, [source, *[fast_source(rng, 2)] * whole(rng, 0, 1)]), 1e11, 1e-3)


def horizon_overload(rng: Generator) -> Case:
    """Loads from just under 1 to 3, some with a finite buffer."""
    sources, measure = (
        one_of(rng, some_light_sources(rng), [fast_source(rng, 30)], [heavy_source(rng, 1.3, 3)]),
        one_of(rng, "tail", "overflow"),
    )
    load = one_of(rng, rng.uniform(0.95, 1.05), rng.uniform(1, 1.3), rng.uniform(1, 3))
    horizon = log_uniform(rng, 1, one_of(rng, 300, 1e4, 1e9))
    model = link(sources, mean_and_peak(sources)[0] / load)
    if horizon > 1e4:
        return _Within.of(model, measure, horizon, horizon / 30, 1e-3).at(one_of(rng, *ladder(300)))
    model |= {"buffer": one_of(rng, *ladder(horizon)[-20:])} if rng.random() < 0.3 else {}
    return _Within.of(model, measure, horizon, horizon, 1e-3).somewhere(rng, 30 * horizon)


def horizon_finite_buffer(rng: Generator) -> Case:
    model = sized_link(
        rng, one_of(rng, some_light_sources(rng), [heavy_source(rng, 1.2, 3), fast_source(rng, 1)]), 0, 0.6
    )
    buffer = one_of(rng, *ladder(300)[25:])
    within = _Within.of(model | {"buffer": buffer}, "tail", buffer * log_uniform(rng, 1, 100), 100 * buffer, 1e-3)
    return within.at(buffer * one_of(rng, 0, 0.5, 0.75, 31 / 32))


def horizon_slow_source(rng: Generator) -> Case:
    """Beside fast sources, a slow one that is seldom on: alone enough or not, as one source or as flows or a regime."""
    model = sized_link(rng, [fast_source(rng, 6)], 0.15, 0.7)
    peak = (model["capacity"] - mean_and_peak(model["sources"])[0]) * log_uniform(rng, 0.2, 3)
    length, share = log_uniform(rng, 10, 1e7), log_uniform(rng, 1e-9, 0.03)
    switch, leave = 1 / (1 + length), share / (1 + length)
    moves = [[1 - leave, leave, 0], [switch, 0, 1 - switch], [0, 1, 0]]
    slow = one_of(
        rng,
        on_off(1, peak, light(rng, length), light(rng, length / share)),
        on_off(whole(rng, 2, 3), peak, exponential(length), exponential(length / share)),
        parts.flows(share / length, peak, exponential(length)),
        parts.semi_markov(1, [0, 2 * peak, 0], moves, [exponential(1)] * 3),
    )
    model |= {"sources": [*model["sources"], slow]}
    return _Within.of(model, _measure(rng), length * log_uniform(rng, 0.03, 1e4)).somewhere(rng, 1e9)


def _slotted_sources(rng: Generator) -> list[Table]:
    slow = log_uniform(rng, 30, 1e5)
    usual = on_off(whole(rng, 1, 6), whole(rng, 1, 3), geometric(rng.uniform(1, 4)), geometric(rng.uniform(3, 20)))
    return one_of(
        rng,
        [usual],
        [usual | {"count": 2, "on": whole(rng, 1, 3)}],
        [
            usual
            | {"count": 1, "peak_rate": 3, "on": {"law": "discrete_pareto", "alpha": rng.uniform(2, 4), "clip": 12}}
        ],
        [usual | {"count": 3}, on_off(1, 1, geometric(slow), geometric(slow * log_uniform(rng, 30, 1e6)))],
        [parts.flows(log_uniform(rng, 0.02, 0.3), 1, geometric(rng.uniform(1, 2)))],
    )


def horizon_slotted(rng: Generator) -> Case:
    sources, measure = _slotted_sources(rng), _measure(rng)
    mean, peak = mean_and_peak(sources)
    table = link(sources, max(round(mean + rng.uniform(-0.1, 0.7) * (peak - mean)), 1)) | {"slotted": True}
    slots = math.ceil(_horizon(rng, measure))
    table |= {"buffer": whole(rng, 5, 50)} if measure == "tail" and slots > 10 else {}
    model: Any = as_model(table)
    queue = SlottedFromEmpty(model.sources, table["capacity"], 1)
    value: Callable[[Any], float] = cache(
        lambda x: queue.overflow(x, slots) if measure == "overflow" else queue.tail(x, model.buffer, slots)
    )
    level = last_above(value, ladder(400 // len(queue.net) - 1, whole=True), _chance(rng))
    return _case(table, measure, slots, level, value(level), 1e-5)


def horizon_gaussian(rng: Generator) -> Case:
    """Fractional noise with a Hurst parameter of a half, at any drift."""
    drift, slots = one_of(rng, 0, rng.uniform(-1, 0), log_uniform(rng, 0.05, 2)), round(log_uniform(rng, 1, 100))
    slots = 10**9 if drift > 0.3 and rng.random() < 0.5 else slots
    level = min(max(rng.uniform(-2, 6) * math.sqrt(slots) - drift * min(slots, 100), 0), 10 / max(drift, 1e-9))
    model = {"type": "fbm", "mean": 5, "std": 1, "hurst": 0.5, "capacity": 5 + drift}
    return _case(model, "tail", slots, level, gaussian_tail_after(drift, level, slots), 1e-4)


FAMILIES = [
    horizon_light,
    horizon_many,
    horizon_flows,
    horizon_one_period,
    horizon_two_periods,
    horizon_mixtures,
    horizon_overload,
    horizon_finite_buffer,
    horizon_slow_source,
    horizon_slotted,
    horizon_gaussian,
]
