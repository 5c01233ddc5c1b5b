"""Recursions with a horizon, and ruin."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any

from numpy.random import Generator

from experiments.audit.case import Case, Solved, Table, ladder, log_uniform, one_of, rare_and_common, two_routes
from experiments.audit.families import parts
from experiments.audit.families.parts import discrete, exponential, geometric, light, whole
from experiments.audit.families.slotted import batch
from experiments.audit.solvers import deadlines
from gpuq.families.base import load_of
from gpuq.families.registry import as_model
from gpuq.theory.statement import require


def _by(case: Case, horizon: float) -> Case:
    return replace(case, estimate=case.estimate | {"horizon": horizon})


def _measure(rng: Generator) -> str:
    return one_of(rng, "tail", "overflow")


def _load(rng: Generator) -> float:
    return one_of(rng, rng.uniform(0.1, 0.9), rng.uniform(0.4, 0.9), rng.uniform(0.9, 1.1), rng.uniform(1, 3))


def _steps(rng: Generator, low: float, high: float) -> int:
    return int(log_uniform(rng, low, high))


def _lattice(table: Table, measure: str, steps: int) -> Solved:
    value = partial(deadlines.lattice_chance, as_model(table), measure, steps)
    return Solved(table, measure, cache(value), deadlines.ERROR)


def _slots(rng: Generator, arrivals: Any, top: int) -> Table:
    capacity = one_of(rng, 1, 2, 5, discrete([0, 1, 3], [0.2, 0.3, 0.5]), {"law": "poisson", "mean": 2, "clip": 6})
    limit = {"buffer": top + whole(rng, 1, 30), "overflow": one_of(rng, "after_drain", "before_drain")}
    return {"type": "lindley", "arrivals": arrivals, "capacity": capacity} | one_of(rng, {}, limit)


def _batches(rng: Generator, clip: int | None) -> Table:
    return parts.mixed(0, batch(rng, clip), rng.uniform(0.05, 0.9))


def _stream(rng: Generator, *, heavy: bool = False) -> Table:
    states = 2 if heavy else whole(rng, 2, 3)
    holding = [one_of(rng, 1, 1, 3, geometric(4), discrete([1, 4], [0.7, 0.3])) for _ in range(states)]
    holding[0] = {"law": "discrete_pareto", "alpha": rng.uniform(1.2, 3.5)} if heavy else holding[0]
    laws = [_batches(rng, one_of(rng, None, whole(rng, 2, 20), 4)) for _ in range(states)]
    return parts.modulated(parts.transitions(rng, states, slow=one_of(rng, 0, 3)), laws, holding)


def _lattice_case(rng: Generator, arrivals: Any, top: int, steps: int) -> Case:
    solved = _lattice(_slots(rng, arrivals, top), _measure(rng), steps)
    return _by(rare_and_common(rng, solved, [0, *ladder(top, whole=True)]), steps)


def batches_soon(rng: Generator) -> Case:
    """At any load, with one big jump, several, or light tails."""
    arrivals = [_batches(rng, one_of(rng, None, whole(rng, 4, 90))) for _ in range(whole(rng, 1, 2))]
    return _lattice_case(rng, arrivals, whole(rng, 4, 400), _steps(rng, 1, 1000))


def chains_soon(rng: Generator) -> Case:
    arrivals = one_of(rng, _stream(rng), _stream(rng, heavy=True), [_stream(rng), _batches(rng, 3)])
    return _lattice_case(rng, arrivals, whole(rng, 4, 150), _steps(rng, 2, 600))


def slots_late(rng: Generator) -> Case:
    """Few states, since the solver squares their matrix."""
    batches = _batches(rng, one_of(rng, None, whole(rng, 3, 40)))
    arrivals, top = one_of(rng, (batches, 200), (_stream(rng), 60), (_stream(rng, heavy=True), 14))
    return _lattice_case(rng, arrivals, whole(rng, top // 4, top), _steps(rng, 1e3, 1e10))


def rare_regime_by(rng: Generator) -> Case:
    """A state that is seldom entered and slowly left, so that overflows clump."""
    usual, other, model = _batches(rng, 8), batch(rng, 15), _slots(rng, 0, 80)
    leave, measure, steps = 1 / log_uniform(rng, 1, 1e5), _measure(rng), _steps(rng, 10, one_of(rng, 1e3, 1e9))

    def with_rarity(rarity: float) -> Solved:
        enter = 0.02 * leave * rarity
        stream = parts.modulated([[1 - enter, enter], [leave, 1 - leave]], [usual, other])
        return _lattice(model | {"arrivals": stream}, measure, steps)

    return _by(two_routes(rng, with_rarity, ladder(80, whole=True)), steps)


def _mixed_exponential(rng: Generator, mean: float) -> Table:
    bursty = parts.mixed(exponential(mean / 2), exponential(mean * 5.5), 0.1)
    return one_of(rng, exponential(mean), exponential(mean), bursty)


def _heavy(rng: Generator, mean: float) -> Table:
    wild = {"law": "lomax", "alpha": rng.uniform(0.5, 0.98), "scale": mean / 10}
    return one_of(rng, *[parts.lomax(1 + log_uniform(rng, 0.05, 3), mean)] * 4, wild)


def _transformed(rng: Generator, table: Table, measure: str, value: Callable[[float], float], top: float) -> Case:
    solved = Solved(table, measure, cache(value), deadlines.ERROR)
    return rare_and_common(rng, solved, [0, *ladder(top)[::3]])


def _queue_case(rng: Generator, model: Table, top: float) -> Case:
    measure, steps = _measure(rng), _steps(rng, 1, 1e10)
    model = model | ({"buffer": 1.3 * top} if rng.random() < 0.2 else {})
    value = deadlines.queue_chance(as_model(model), measure, steps, top)
    return _by(_transformed(rng, model, measure, value, top), steps)


def light_jobs_by(rng: Generator) -> Case:
    service = one_of(rng, _mixed_exponential, parts.wide_mixture)(rng, _load(rng))
    model = {"type": "gg1", "service": service, "interarrival": _mixed_exponential(rng, 1)}
    return _queue_case(rng, model, log_uniform(rng, 1e2, 1e12))


def heavy_jobs_by(rng: Generator) -> Case:
    model = {"type": "gg1", "service": _heavy(rng, _load(rng)), "interarrival": _mixed_exponential(rng, 1)}
    return _queue_case(rng, model, log_uniform(rng, 1e2, 1e13))


def modulated_jobs_by(rng: Generator) -> Case:
    laws = [_mixed_exponential(rng, log_uniform(rng, 0.1, 3)) for _ in range(whole(rng, 2, 3))]
    laws[0] = one_of(rng, laws[0], parts.lomax(rng.uniform(1.3, 4), log_uniform(rng, 0.1, 3)))
    stream = parts.modulated(parts.transitions(rng, len(laws), slow=one_of(rng, 1, 1, 4)), laws)
    model = {"type": "lindley", "arrivals": stream, "capacity": 1}
    capacity = exponential(load_of(as_model(model)) / _load(rng))
    return _queue_case(rng, model | {"capacity": capacity}, log_uniform(rng, 1e2, 1e8))


def long_spells_by(rng: Generator) -> Case:
    """Power-law holding times in a busy state or a quiet one, with a horizon that may be far beyond a climb."""
    means = one_of(rng, *[(0.1, rng.uniform(0.7, 3))] * 3, (rng.uniform(0.5, 1.2), 0.1))
    holding = [geometric(rng.uniform(3, 40)), {"law": "discrete_pareto", "alpha": rng.uniform(1.15, 3)}]
    stream = parts.modulated([[0, 1], [1, 0]], list(map(exponential, means)), holding)
    model, measure = {"type": "lindley", "arrivals": stream, "capacity": exponential(1)}, _measure(rng)
    steps, level = _steps(rng, 300, 1e7), one_of(rng, *ladder(300)[-30:])
    value = deadlines.queue_chance(as_model(model), measure, steps, level)
    return _by(Solved(model, measure, value, deadlines.ERROR).at([level]), steps)


def _risk(rng: Generator, claims: Table) -> Table:
    gaps = one_of(rng, light(rng, 1), light(rng, 1), light(rng, 1), parts.lomax(rng.uniform(1.3, 3)))
    return {"type": "risk", "claims": claims, "interarrival": gaps, "premium_rate": 1 / _load(rng)}


def ruin_by(rng: Generator) -> Case:
    model = _risk(rng, one_of(rng, light, _heavy, _heavy, parts.wide_mixture)(rng, 1))
    horizon, top = log_uniform(rng, 0.01, one_of(rng, 1e3, 1e9)), log_uniform(rng, 1e2, 1e12)
    require(model["claims"]["law"] != "lomax" or model["interarrival"]["law"] != "lomax", "too many phases")
    return _by(_transformed(rng, model, "tail", deadlines.ruin_by(as_model(model), horizon, top), top), horizon)


def rare_claims_by(rng: Generator) -> Case:
    """Many ordinary claims, or one of a rare and far larger kind."""
    usual, rare, horizon = light(rng, 1), light(rng, log_uniform(rng, 10, 1e6)), log_uniform(rng, 1, 1e5)
    model = _risk(rng, usual) | {"interarrival": light(rng, 1)}

    def with_rarity(rarity: float) -> Solved:
        table = model | {"claims": parts.mixed(usual, rare, 0.1 * rarity / max(horizon, 10))}
        return Solved(table, "tail", cache(deadlines.ruin_by(as_model(table), horizon, 1e5)), deadlines.ERROR)

    return _by(two_routes(rng, with_rarity, ladder(1e5)), horizon)


def long_climbs(rng: Generator) -> Case:
    """Light tails at a load near 1 or above it, where the content ends within a few standard deviations of its mean."""
    steps, deviations = _steps(rng, 100, 1e10), rng.uniform(-1, 6)
    drift = one_of(rng, rng.uniform(0.02, 0.8), rng.uniform(-1, 5) / math.sqrt(steps))
    if rng.random() < 0.5:
        up, unit = (1 + drift) / 2, one_of(rng, 1, 1, 7, 0.1)
        height = max(round(drift * steps + deviations * math.sqrt((1 - drift**2) * steps)), 1)
        model = {"type": "lindley", "arrivals": discrete([0, 2 * unit], [1 - up, up]), "capacity": unit}
        level, value = (height - one_of(rng, 1, 0.2)) * unit, deadlines.simple_walk_passage(up, steps, height)
        return _by(Solved(model, "tail", lambda _: value, deadlines.ERROR).at([level]), steps)
    queue = {"type": "gg1", "service": exponential(1), "interarrival": 1 - drift}
    risk = {"type": "risk", "claims": exponential(1), "interarrival": 0.25, "premium_rate": 4 * (1 - drift)}
    model, horizon = one_of(rng, (queue, steps), (risk, steps / 4 + 0.1))
    solved = Solved(model, "tail", partial(deadlines.periodic_passage, 1 - drift, steps), deadlines.ERROR)
    return _by(solved.at([max(drift * steps + deviations * math.sqrt(steps), 0)]), horizon)


FAMILIES = [
    batches_soon,
    chains_soon,
    slots_late,
    rare_regime_by,
    light_jobs_by,
    heavy_jobs_by,
    modulated_jobs_by,
    long_spells_by,
    ruin_by,
    rare_claims_by,
    long_climbs,
]
