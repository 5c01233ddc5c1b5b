"""Chooses the deterministic solver for a model."""

import math

import numpy as np

from gpuq.arrays import Array
from gpuq.estimators.choice import certain_answer
from gpuq.estimators.reductions import lone_source
from gpuq.laws.base import Law, memoryless
from gpuq.models.question import LOSSES, Question
from gpuq.models.queues import Fluid, Model, Recursion
from gpuq.models.traffic import Traffic
from gpuq.theory.exponential_sources import exponential_sources_tail
from gpuq.theory.geometric_sums import geometric_tail
from gpuq.theory.lattice import lattice_values
from gpuq.theory.statement import NotApplicable, require


def exact_values(model: Model, measure: str, levels: list[float]) -> tuple[str, Array]:
    """The solver's name, and values good to four digits."""
    values = np.array([certain_answer(Question(model, measure, level)) for level in levels], dtype=float)
    open_ = np.isnan(values)
    if not open_.any():
        return "certain", values
    name, values[open_] = _solve(model, measure, np.array(levels, dtype=float)[open_].tolist())
    return name, values


def _solve(model: Model, measure: str, levels: list[float]) -> tuple[str, Array]:
    if isinstance(model, Recursion) and model._lattice():
        return "Markov chain", lattice_values(model, measure, levels)
    if isinstance(model, Recursion) and memoryless(model._drain()) and len(model._arrival_laws()) == 1:
        limited = measure in LOSSES or math.isfinite(model.buffer)
        require(
            not limited or model.overflow == "before_drain", 'with a finite buffer it needs overflow = "before_drain"'
        )
        values = _waiting(model._arrival_laws()[0], model._load(), measure, levels, model.buffer)
        return "Pollaczek-Khinchine", values * (model._offered_and_served()[0] if measure == "loss_rate" else 1)
    source = lone_source(model)
    if isinstance(model, Fluid) and source and memoryless(source.off):
        in_time = measure == "tail" and math.isinf(model.buffer)
        require(
            in_time or measure in (*LOSSES, "tail_at_onset"),
            "for one source it gives loss, the tail at onset, and the tail of an infinite buffer",
        )
        values = _waiting(
            source.on, source.load, measure, [x / source.climb for x in levels], model.buffer / source.climb
        )
        surplus = source.climb * source.on._table.mean / source.cycle * Question(model, measure, 0).loss_unit
        return "Pollaczek-Khinchine", values * (
            surplus if measure in LOSSES else source.busy / source.load if in_time else 1
        )
    if isinstance(model, Fluid) and measure == "tail" and math.isinf(model.buffer) and not model.slotted:
        traffic = Traffic.of(model)
        group = traffic.groups[0]
        alternating = (
            len(traffic.groups) == 1 and len(group.rates) == 2 and group.rates[0] == 0 and not group.matrix.trace()
        )
        if alternating and all(map(memoryless, group.laws)):
            off, on = (law.mean for law in group.tables)
            tail = exponential_sources_tail(int(group.count), on, off, float(group.rates[1]), traffic.capacity, levels)
            return "Anick, Mitra and Sondhi", np.array(tail)
    raise NotApplicable(
        "the model is not M/G/1, one on/off source with exponential silences, a lattice gg1 or lindley queue, "
        "or like exponential on/off sources with an infinite buffer"
    )


def _waiting(service: Law, load: float, measure: str, levels: list[float], buffer: float) -> Array:
    """The M/G/1 dam, whose law below the buffer is that of the infinite queue scaled up. Loss is a fraction."""
    require(load < 1, "the load is not below 1")
    points = (*levels, *([buffer] if math.isfinite(buffer) else []))
    tails = load * np.array(geometric_tail(service._table.excess, load, points))
    if measure in LOSSES:
        return (1 - load) / load * tails / (1 - tails)
    beyond, tails = (tails[-1] if math.isfinite(buffer) else 0.0), tails[: len(levels)]
    require((tails > 1.1 * beyond).all(), "a level is too near the buffer for four digits")
    return (tails - beyond) / (1 - beyond)
