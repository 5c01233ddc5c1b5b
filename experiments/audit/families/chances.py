"""Quantiles and shortfalls of the other families' models, from their solvers' tails."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numpy.random import Generator

from experiments.audit.case import Case, Table, log_uniform, one_of
from experiments.audit.families import fluid, queues, slotted, sums
from experiments.audit.solvers import slots
from gpuq.families.base import is_lattice
from gpuq.families.registry import as_model
from gpuq.theory.statement import require

Tail = Callable[[float], float]
_DOUBT = 2e-3
_LEFT_OUT = 5e-4  # of a shortfall
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)


def _quantile(tail: Tail, chance: float, high: float, whole: bool) -> float:
    low = 0.0 if whole else 1e-4 * high
    require(tail(high) <= chance, "the level is too low")
    if tail(low) <= chance:
        require(whole, "the solver may not reach so low a level")
        return 0.0
    while high - low > (1 if whole else 2e-4 * high):
        middle = (low + high) // 2 if whole else (low + high) / 2
        low, high = (middle, high) if tail(middle) > chance else (low, middle)
    return high


def _shortfall(tail: Tail, chance: float, quantile: float, whole: bool, top: float) -> float:
    require(quantile, "there is no scale to start the integral from")
    total, left, width = quantile, quantile, quantile / 32
    for _ in range(400 if whole else 16):
        if whole:
            total, left = total + tail(left) / chance, left + 1
        else:
            total += width / 2 * float(_WEIGHTS @ [tail(left + width * (1 + node) / 2) for node in _NODES]) / chance
            left, width = left + width, 2 * width
        require(tail(left) > 0 or left >= top, "the solver gives 0 where it has lost its digits")
        if left * tail(left) / chance < _LEFT_OUT * total / 8:
            further = 4 * left * sum(4**k * abs(tail(4**k * left)) for k in range(1, 3 if whole else 8)) / chance
            require(further < _LEFT_OUT * total, "a rarer cause lies further out")
            return total
    require(False, "the tail falls too slowly for the solver")
    return math.nan


def _of_family(rng: Generator, *families: Callable[[Generator], Case]) -> Case:
    case = one_of(rng, *families)(rng)
    require(case.estimate["measure"] == "tail" and case.curve and case.values[-1] < 0.05, "it takes a tail")
    assert case.curve
    tail, whole = cache(case.curve), is_lattice(as_model(case.model))
    chances = [min(case.values[-1] * log_uniform(rng, low, high), 0.1) for low, high in ((1.05, 3), (10, 1e7))]
    values = [_quantile(tail, chance, case.estimate["levels"][-1], whole) for chance in chances]
    if (measure := one_of(rng, "quantile", "shortfall")) == "shortfall":
        values = [
            _shortfall(tail, *pair, whole, case.model.get("buffer", math.inf))
            for pair in zip(chances, values, strict=True)
        ]
    return Case(case.model, {"measure": measure, "levels": chances}, values, 0.0 if whole else max(_DOUBT, case.doubt))


def chances_of_queues(rng: Generator) -> Case:
    return _of_family(rng, queues.light_jobs, queues.heavy_jobs, queues.rare_jobs, queues.modulated_jobs)


def chances_of_sums(rng: Generator) -> Case:
    return _of_family(rng, sums.continuous_terms, sums.rare_terms)


def chances_of_fluid(rng: Generator) -> Case:
    return _of_family(rng, fluid.unlike_sources, fluid.one_heavy, fluid.light_flows, fluid.finite_buffer)


def chances_of_slots(rng: Generator) -> Case:
    return _of_family(rng, slotted.slotted_sources, slotted.modulated_batches)


def stairs_and_atoms(rng: Generator) -> Case:
    """Sums of a few values, one of them rare and large; on the whole numbers, or in steps of another size."""
    values = np.unique([*rng.integers(1, 30, 2), *rng.integers(20, 120, 2)])
    weights = np.sort(rng.dirichlet(np.ones(len(values))) * np.geomspace(1, log_uniform(rng, 1e-7, 1), len(values)))
    terms: Table = {
        "law": "discrete",
        "values": values.tolist(),
        "probabilities": (weights[::-1] / weights.sum()).tolist(),
    }
    count = one_of(rng, int(rng.integers(1, 8)), {"law": "poisson", "mean": log_uniform(rng, 0.05, 4)})
    model: Any = as_model({"type": "sum", "terms": terms, "count": count})
    tail, step = slots.lattice_sum(model.terms, model.count, 3600)[1], one_of(rng, 1, 10, 0.37)
    chances, measure = (
        [log_uniform(rng, 1e-3, 0.1), log_uniform(rng, 1e-10, 1e-3)],
        one_of(rng, "quantile", "shortfall"),
    )
    found = [np.sum(tail > p) if measure == "quantile" else np.minimum(tail / p, 1).sum() for p in chances]
    table = {"type": "sum", "terms": terms | {"values": (step * values).tolist()}, "count": count}
    return Case(table, {"measure": measure, "levels": chances}, [float(step * value) for value in found], 1e-6)


FAMILIES = [chances_of_queues, chances_of_sums, chances_of_fluid, chances_of_slots, stairs_and_atoms]
