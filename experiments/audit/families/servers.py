"""Several servers, against the matrix-analytic solver. It shares no code with the estimators."""

import math
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import stats

import gpuq
from experiments.audit.case import Case, Solved, Table, ladder, log_uniform, one_of, rare_and_common
from experiments.audit.families.parts import exponential, light, lomax, mixed, whole
from experiments.audit.solvers.power_laws import with_lomax
from gpuq.families.registry import as_model
from gpuq.families.servers.matrix_analytic import PhaseTypeStation
from gpuq.theory.markov_input import Parts, erlang_parts

_MOST_SERVERS = {1: 1024, 2: 64, 3: 14, 4: 7}  # by kinds of job, so that the solver takes about a second
_LOMAX_ERROR = 1e-3


def _case(rng: Generator, model: Table, top: float, parts: Parts = erlang_parts, doubt: float = 1e-5) -> Case:
    built: Any = as_model(model := model | {"type": "ggc", "delay": one_of(rng, "wait", "wait", "wait", "sojourn")})
    station = PhaseTypeStation(parts(built.service), parts(built.interarrival), built.servers)
    tail = station.wait_tail if built.delay == "wait" else station.sojourn_tail
    return rare_and_common(rng, Solved(model, "tail", tail, doubt), [0, *ladder(top)])


def _offered(rng: Generator, servers: int) -> float:
    """The mean number of busy servers. It is often whole, so that two routes tie."""
    near_full = servers - math.sqrt(servers) * log_uniform(rng, 0.2, 1)
    return float(one_of(rng, servers * rng.uniform(0.05, 0.9), near_full, whole(rng, 1, servers - 1)))


def _time_scales(rng: Generator, kinds: int, decades: float, gaps: Any) -> Case:
    """The shortest jobs have a mean of 1. Each longer kind brings a share of the work that may be tiny."""
    servers = round(log_uniform(rng, 1.6, _MOST_SERVERS[kinds]))
    means = 10 ** np.append(0, decades * np.append(1, rng.uniform(0.1, 1, 2))[: kinds - 1])
    work = np.append(1, 10 ** -rng.uniform(-0.5, one_of(rng, 1, 1, 6), kinds - 1))
    weights = work / means / (work / means).sum()
    service = {"law": "mixture", "weights": weights.tolist(), "laws": [exponential(mean) for mean in means.tolist()]}
    model = {"service": service, "interarrival": gaps(float(weights @ means) / _offered(rng, servers))}
    return _case(rng, model | {"servers": servers}, 300 * means.max())


def server_time_scales(rng: Generator) -> Case:
    """M/H/c, with time scales up to six decades apart."""
    return _time_scales(rng, whole(rng, 2, 4), rng.uniform(1, 6), exponential)


def server_gaps(rng: Generator) -> Case:
    """Regular and bursty arrivals, and up to 1,024 servers."""
    return _time_scales(rng, whole(rng, 1, 2), rng.uniform(0.5, 4), lambda mean: light(rng, mean))


def server_long_gaps(rng: Generator) -> Case:
    """Lomax gaps. Where their variance is infinite, a rare level should be called unreliable."""
    servers, rare = whole(rng, 2, 8), log_uniform(rng, 1e-3, 0.3)
    service = one_of(rng, exponential(1), mixed(exponential(0.5 / (1 - rare)), exponential(0.5 / rare), rare))
    model = {"service": service, "interarrival": lomax(rng.uniform(1.3, 3.5), 1 / _offered(rng, servers))}
    return _case(rng, model | {"servers": servers}, 100 / rare, with_lomax(1e4 / rare, 1e-5), 1e-3)


def server_power_laws(rng: Generator) -> Case:
    """Two servers, which one long job or two must block, or between which the load ties."""
    top = log_uniform(rng, 30, 1e4)
    load = one_of(rng, rng.uniform(0.05, 0.95), rng.uniform(1.05, 1.8), 1.0)
    model = {"service": lomax(rng.uniform(1.3, 4)), "interarrival": exponential(1 / load), "servers": 2}
    # At a tie, jobs as long as the square of the level matter.
    return _case(rng, model, top, with_lomax(top * (top if load == 1 else 10), _LOMAX_ERROR), 5 * _LOMAX_ERROR)


def server_fixed_jobs(rng: Generator) -> Case:
    """M/D/c, by the formula of Franx (2001). Looked at once a service, the queue is a slotted one."""
    servers = round(log_uniform(rng, 1.6, 200))
    rate = _offered(rng, servers)
    lengths = np.arange(-1, 25 * servers / (servers - rate) + 10 * servers**0.5).tolist()
    longer = gpuq.exact(gpuq.Lindley(arrivals=gpuq.laws.Poisson(mean=rate), capacity=servers), lengths)

    def tail(level: float) -> float:
        ahead = (services := math.floor(level) + 1) * servers
        come = stats.poisson(rate * (services - level))
        return float(come.sf(ahead - 1) + come.pmf(ahead - np.arange(1, len(longer))) @ longer[1:])

    model = {"type": "ggc", "service": 1, "interarrival": exponential(1 / rate), "servers": servers}
    return rare_and_common(rng, Solved(model, "tail", tail, 2e-4), [0, *ladder(1e3)])


FAMILIES = [server_time_scales, server_gaps, server_long_gaps, server_power_laws, server_fixed_jobs]
