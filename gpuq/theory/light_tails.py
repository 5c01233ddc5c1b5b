"""Exponential decay: moment generating functions, effective bandwidths and the Cramer-Lundberg root."""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np

from gpuq.arrays import Array
from gpuq.estimators.reductions import SumTail
from gpuq.models.markov import stochastic
from gpuq.models.queues import Fluid, Model, Recursion
from gpuq.models.traffic import Traffic
from gpuq.tables.tabulated import Tabulated
from gpuq.theory.statement import Statement, require


def log_mgf(law: Tabulated, theta: float) -> float:
    """ln E exp(theta X); infinite where it diverges, or where the law's table is too short to tell."""
    if theta == 0 or math.isinf(theta):
        return theta
    if theta > 0 and law.subexponential:
        return math.inf
    values, masses = law.quadrature
    if abs(theta) * values.max() < 200:
        change = masses * np.expm1(theta * values)
        if change.sum() > -0.5:
            return math.log1p(change.sum())
    exponents = theta * values + np.log(masses + 1e-300)
    terms = np.exp(exponents - exponents.max())
    if math.isinf(law.maximum) and terms[masses < 1e-62].sum() > 1e-6 * terms.sum():
        return math.inf
    return float(exponents.max() + math.log(terms.sum()))


def _boundary(inside: Callable[[float], bool], low: float, high: float) -> float:
    for _ in range(42):
        middle = (low + high) / 2
        low, high = (middle, high) if inside(middle) else (low, middle)
    return (low + high) / 2


def _root(excess: Callable[[float], float], scale: float) -> float:
    """Where a convex function, negative just above 0, stops being so."""
    theta = 1e-7 / scale
    require(excess(theta) < 0, "the tail is heavier than exponential")
    while excess(2 * theta) < 0:
        theta *= 2
        require(theta * scale < 1e6, "the content is bounded, so its tail has no decay rate")
    return _boundary(lambda middle: excess(middle) < 0, theta, 2 * theta)


def _growth(gains: Array, holding: Sequence[Tabulated], matrix: Array) -> float:
    """The growth rate of E exp(the integral of gains[state]) for a semi-Markov process.

    A long-tailed holding time keeps it from falling below that state's gain (Jelenkovic and Lazar).
    """
    if len(gains) == 1 or np.isinf(gains).any():
        return float(gains.max())

    def grows(rate: float) -> bool:
        logs = np.array([log_mgf(law, gain - rate) for law, gain in zip(holding, gains, strict=True)])
        return bool(logs.max() > 600 or np.abs(np.linalg.eigvals(np.exp(logs)[:, None] * matrix)).max() > 1)

    return _boundary(grows, float(gains.min()), float(gains.max()))


def input_growth(model: Model, theta: float) -> list[float]:
    """lim ln E exp(theta * input) / time, for each stream or group. Over theta it is the effective bandwidth."""
    if isinstance(model, Recursion):
        return [
            _growth(
                np.array([log_mgf(law._table, theta) for law in stream.states]),
                [law._table for law in stream._holding()],
                stochastic(stream.transitions),
            )
            for stream in model._streams()
        ]
    assert isinstance(model, Fluid)
    return [
        group.arrival_rate * math.expm1(min(log_mgf(group.tables[0], theta * group.rates[0]), 600))
        if group.arrival_rate
        else group.count * _growth(theta * group.rates, group.tables, group.matrix)
        for group in Traffic.of(model).groups
    ]


def decay_rate(model: Model) -> float:
    """The theta with P(Q > x) = exp(-theta x + o(x))."""
    require(isinstance(model, Recursion | Fluid) and model._drift() > 0, "it needs a queue with a load below 1")
    if isinstance(model, Recursion):
        drain, scale = model._drain()._table, max(law._table.scale for law in model._arrival_laws())
        require(scale, "nothing arrives")
        return _root(lambda theta: sum(input_growth(model, theta)) + log_mgf(drain, -theta), 1e-3 * scale)
    assert isinstance(model, Fluid)
    traffic = Traffic.of(model)
    require(traffic.groups, "no source varies")
    return _root(
        lambda theta: sum(input_growth(model, theta)) - theta * traffic.capacity, 1e-3 * traffic.peak * traffic.period
    )


@lru_cache(maxsize=8)
def _root_and_constant(terms: Tabulated, ratio: float) -> tuple[float, float]:
    theta = _root(lambda theta: log_mgf(terms, theta) + math.log(ratio), terms.scale)
    require(abs(log_mgf(terms, theta) + math.log(ratio)) < 1e-6, "the Cramer-Lundberg equation has no root")
    values, masses = terms.quadrature
    return theta, float((1 - ratio) / (theta * ratio**2 * (masses * values * np.exp(theta * values)).sum()))


def cramer_lundberg(problem: SumTail) -> Statement:
    """For a geometric sum of light-tailed terms."""
    require(problem.ratio and problem.terms.scale, "the sum has one term at most")
    require(not problem.terms.lattice, "the terms lie on a lattice")
    theta, constant = _root_and_constant(problem.terms, problem.ratio)
    return Statement("Cramer-Lundberg", problem.factor * constant * math.exp(-theta * problem.level))
