"""Exact values, exponents and the two-moment approximation for several servers."""

import math
from functools import lru_cache

import numpy as np

from gpuq.arrays import Array
from gpuq.families.base import Question
from gpuq.families.servers.matrix_analytic import PhaseTypeStation
from gpuq.families.servers.model import GGc
from gpuq.laws.base import memoryless, table_of
from gpuq.tables.tabulated import Tabulated
from gpuq.theory.light_tails import convex_root, log_mgf
from gpuq.theory.markov_input import erlang_parts
from gpuq.theory.statement import Statement, require

_WHOLE_LOAD = 1e-9  # means are known to about 1e-10


def erlang_c(servers: int, erlangs: float) -> float:
    """The chance of waiting in M/M/c."""
    blocked = 1.0
    for count in range(1, servers + 1):
        blocked = erlangs * blocked / (count + erlangs * blocked)
    return blocked / (1 - erlangs / servers * (1 - blocked))


def _erlang_tail(model: GGc, levels: Array) -> Array:
    from scipy.special import exprel

    rate, waits = 1 / table_of(model.service).mean, erlang_c(model.servers, model._erlangs())
    decay = rate * (model.servers - model._erlangs())
    if model.delay == "wait":
        return np.asarray(waits * np.exp(-decay * levels))
    both = rate * levels * np.exp(-min(rate, decay) * levels) * exprel(-abs(rate - decay) * levels)
    return np.asarray(np.exp(-rate * levels) + waits * both)


def solve(model: GGc, levels: list[float]) -> tuple[str, Array]:
    if memoryless(model.service) and memoryless(model.interarrival):
        return "Erlang's formula", _erlang_tail(model, np.array(levels))
    station = PhaseTypeStation(erlang_parts(model.service), erlang_parts(model.interarrival), model.servers)
    tail = station.wait_tail if model.delay == "wait" else station.sojourn_tail
    return "matrix-analytic solution", np.array([tail(level) for level in levels])


@lru_cache(maxsize=4)
def decay_rate(model: GGc) -> float:
    """The theta with P(wait > x) = exp(-theta x + o(x)): that of one server which is c times as fast."""
    service, gaps = table_of(model.service), table_of(model.interarrival)
    require(service.scale and not service.subexponential, "the tail is heavier than exponential")
    return convex_root(
        lambda theta: log_mgf(service, theta / model.servers) + log_mgf(gaps, -theta),
        1e-3 * service.scale / model.servers,
    )


def long_jobs_needed(model: GGc) -> int:
    """So many must hold their servers at once to overload the others (Foss and Korshunov)."""
    return model.servers - max(math.ceil(model._erlangs() * (1 - _WHOLE_LOAD)), 1) + 1


def tail_exponent(model: GGc) -> float:
    """At a whole-number load one job fewer leaves no drift, and chance builds the wait (Blanchet and Murthy)."""
    index, jobs, erlangs = table_of(model.service).tail_index, float(long_jobs_needed(model)), model._erlangs()
    if jobs > 1 and erlangs and abs(erlangs - round(erlangs)) <= _WHOLE_LOAD * erlangs:
        jobs = min(jobs, (jobs - 1) * min(index, table_of(model.interarrival).tail_index, 2))
    return min(jobs * (index - 1), index if model.delay == "sojourn" else math.inf)


def _variation(law: Tabulated) -> float:
    """The squared coefficient of variation."""
    require(law.tail_index > 2, "a law has an infinite variance")
    values, masses = law.quadrature
    return float(masses @ (values / law.mean - 1) ** 2)


def two_moments(question: Question[GGc]) -> Statement:
    """Erlang's chance of waiting, and an exponential wait with the mean of Allen and Cunneen."""
    model = question.model
    service, gaps = table_of(model.service), table_of(model.interarrival)
    require(not model._never_fills(), "nobody waits")
    mean = service.mean * (_variation(service) + _variation(gaps)) / (2 * (model.servers - model._erlangs()))
    own, masses = service.quadrature if model.delay == "sojourn" else (np.zeros(1), np.ones(1))
    waits = erlang_c(model.servers, model._erlangs()) * np.exp(-np.maximum(question.level - own, 0) / mean)
    return Statement("two-moment approximation", float(masses @ np.where(own > question.level, 1, waits)))
