"""Fluid models in slotted time, and queues with whole amounts."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.random import Generator

import gpuq
from experiments.audit.case import Case, Solved, Table, ladder, log_uniform, one_of, rare_and_common, two_routes
from experiments.audit.families import parts
from experiments.audit.families.parts import discrete, geometric, on_off, whole
from experiments.audit.solvers import slots
from gpuq.families.base import load_of
from gpuq.families.registry import as_model
from gpuq.theory.statement import require

_OF_QUEUES = ("tail", "tail", "tail", "pmf", "loss_rate", "loss_fraction")
_OF_SOURCES = (*_OF_QUEUES, "tail", "tail_at_onset", "busy_period", "activity_period")
_LONGEST_BUSY_PERIOD = 64  # it is found slot by slot


def solved(table: Table, measure: str, top: float) -> Solved:
    model: Any = as_model(table)
    require(load_of(model) < 0.97, "the load is too high")
    if table["type"] == "fluid":
        queue = slots.SlottedQueue(model.sources, np.eye(int(model.capacity) + 1)[-1], top)
    else:
        streams = model.arrivals if isinstance(model.arrivals, tuple) else [model.arrivals]
        queue = slots.SlottedQueue(streams, slots.bounded_pmf(model.capacity), top)
    return Solved(table, measure, partial(queue.value, measure, buffer=model.buffer), 3 * slots.ERROR)


def _case(rng: Generator, model: Table, top: float, further: float = 1) -> Case:
    measure = one_of(rng, *(_OF_SOURCES if model["type"] == "fluid" else _OF_QUEUES))
    top = min(top, {"busy_period": _LONGEST_BUSY_PERIOD, "pmf": 1e5, "activity_period": 1e6}.get(measure, top))
    if not measure.startswith("loss") and rng.random() < 0.25:
        top = whole(rng, 4, int(min(top, 300)))
        model = model | {"buffer": top}
    return rare_and_common(rng, solved(model, measure, top * further), ladder(top, whole=True))


def _link(rng: Generator, sources: list[Table]) -> Table:
    model = {"type": "fluid", "slotted": True, "capacity": 1, "sources": sources}
    return model | {"capacity": math.ceil(load_of(as_model(model)) / rng.uniform(0.4, 0.95))}


def _source(rng: Generator, on: Any, most: int = 1) -> Table:
    return on_off(whole(rng, 1, most), whole(rng, 1, 3), on, geometric(rng.uniform(3, 15)))


def _power_law(rng: Generator, low: float = 1.2) -> Table:
    return {"law": "discrete_pareto", "alpha": rng.uniform(low, 3.5)}


def slotted_sources(rng: Generator) -> Case:
    capped = _source(rng, _power_law(rng) | {"clip": whole(rng, 4, 25)})
    flows = parts.flows(log_uniform(rng, 0.05, 0.7), 1, geometric(rng.uniform(1.2, 4)))
    holding = [geometric(rng.uniform(1, 8)), whole(rng, 1, 4), discrete([1, 5], [0.8, 0.2])]
    three_states = parts.semi_markov(1, [0, 1, whole(rng, 2, 5)], parts.transitions(rng, 3), holding)
    usual = _source(rng, geometric(rng.uniform(1, 4)), 3)
    return _case(
        rng, _link(rng, one_of(rng, [capped, usual], [three_states, usual], [flows], [usual | {"count": 15}])), 1e3
    )


def slotted_heavy(rng: Generator) -> Case:
    silences = one_of(rng, {}, {}, {"off": {"law": "discrete_pareto", "alpha": rng.uniform(1.1, 1.5)}})
    model = _link(rng, [_source(rng, _power_law(rng)) | silences, _source(rng, geometric(rng.uniform(1, 3)))])
    return _case(rng, model, log_uniform(rng, 1e2, 1e9), further=1e5 if silences else 1)


def periodic_sources(rng: Generator) -> Case:
    """Constant periods. Where two cycles have a common factor, the answer is a mean over their relative phases."""
    periodic = [on_off(whole(rng, 1, 2), whole(rng, 1, 3), whole(rng, 1, 3), whole(rng, 2, 6))]
    others = _source(rng, whole(rng, 1, 6), 2), _source(rng, geometric(2), 2), on_off(1, 2, 2, whole(rng, 2, 6))
    return _case(rng, _link(rng, [*periodic, one_of(rng, *others)]), 300)


def slotted_rare_source(rng: Generator) -> Case:
    model = _link(rng, [_source(rng, geometric(rng.uniform(1, 3)), 8)])
    peak, length, measure = whole(rng, 1, 6), log_uniform(rng, 3, 1e5), one_of(rng, *_OF_QUEUES)

    def with_rarity(rarity: float) -> Solved:
        rare = on_off(1, peak, geometric(length), geometric(30 * length / max(rarity, 1e-20)))
        return solved(model | {"sources": [*model["sources"], rare]}, measure, 1e3)

    return two_routes(rng, with_rarity, ladder(1e3, whole=True))


def flow_activity(rng: Generator) -> Case:
    source, top = parts.flows(log_uniform(rng, 0.03, 1), 1, _power_law(rng)), 5000
    model: Any = as_model(table := _link(rng, [source]))
    tail = slots.flow_activity_tail(source["arrival_rate"], model.sources[0].duration, top)
    return rare_and_common(rng, Solved(table, "activity_period", lambda t: tail[int(t)]), ladder(top, whole=True))


def _capacity(rng: Generator) -> Any:
    return one_of(rng, 1, 2, 5, discrete([0, 1, 3], [0.2, 0.3, 0.5]), {"law": "poisson", "mean": 2, "clip": 6})


def batch(rng: Generator, clip: int | None) -> Table:
    values = np.unique(rng.integers(1, 12, size=3))
    return one_of(
        rng,
        {"law": "zipf", "exponent": rng.uniform(2.3, 5)},
        _power_law(rng, 1.3),
        geometric(rng.uniform(1.1, 6)),
        {"law": "poisson", "mean": rng.uniform(0.5, 6)},
        discrete(values, rng.dirichlet(np.ones(len(values)))),
    ) | ({"clip": clip} if clip else {})


def _some_slots(rng: Generator, clip: int | None) -> Table:
    return parts.mixed(0, batch(rng, clip), rng.uniform(0.05, 0.9))


def _queue(rng: Generator, arrivals: Any) -> Table:
    return {"type": "lindley", "arrivals": arrivals, "capacity": _capacity(rng)}


def lattice_batches(rng: Generator) -> Case:
    """Unbounded batches and both rules of overflow, against gpuq.exact. Some sit on top of a large constant."""
    model = _queue(rng, [_some_slots(rng, one_of(rng, None, whole(rng, 4, 90))) for _ in range(whole(rng, 1, 2))])
    measure, top = one_of(rng, *_OF_QUEUES), whole(rng, 8, 300)
    model |= {"overflow": one_of(rng, "after_drain", "before_drain")}
    model |= {"buffer": top} if not measure.startswith("loss") and rng.random() < 0.4 else {}
    require(load_of(built := as_model(model)) < 0.98, "the load is too high")
    answer = Solved(model, measure, lambda x: gpuq.exact(built, [x], measure=measure)[0])
    if isinstance(model["capacity"], int) and model["overflow"] == "after_drain" and measure != "loss_fraction":
        offset = 10 ** whole(rng, 0, 9)
        moved = {"arrivals": [offset, *model["arrivals"]], "capacity": model["capacity"] + offset}
        answer = replace(answer, model=model | moved)
    return answer.at([whole(rng, 0, top // 4), whole(rng, top // 4, top)])


def overloaded_buffer(rng: Generator) -> Case:
    """The pmf far below a full buffer, reached by a run of bad luck or by a rare large capacity."""
    top, states = whole(rng, 20, 150), whole(rng, 2, 3)
    arrivals = parts.modulated(parts.transitions(rng, states, slow=2), [batch(rng, 40) for _ in range(states)])
    large = one_of(rng, whole(rng, 5, top), geometric(whole(rng, 5, top)) | {"clip": 300})
    capacity = parts.mixed(one_of(rng, 1, discrete([0, 2], [0.6, 0.4])), large, log_uniform(rng, 1e-8, 1e-2))
    model = _queue(rng, arrivals) | {
        "capacity": capacity,
        "buffer": top,
        "overflow": one_of(rng, "after_drain", "before_drain"),
    }
    require(load_of(built := as_model(model)) > 1, "the load is too low")
    return Solved(model, "pmf", lambda x: gpuq.exact(built, [x], measure="pmf")[0]).at([whole(rng, 0, top)])


def modulated_batches(rng: Generator) -> Case:
    states = whole(rng, 2, 3)
    holding = [one_of(rng, 1, 3, geometric(4), _power_law(rng) | {"clip": 6}) for _ in range(states)]
    heavy = rng.random() < 0.4
    holding[0] = _power_law(rng) if heavy else holding[0]
    laws = [_some_slots(rng, whole(rng, 2, 6 if heavy else 20)) for _ in range(states)]
    stream = parts.modulated(parts.transitions(rng, states, slow=0 if heavy else 3), laws, holding)
    return _case(rng, _queue(rng, one_of(rng, stream, [stream, _some_slots(rng, 3)])), 1e6)


def rare_regime(rng: Generator) -> Case:
    """Batches of an ordinary state, and of a state that is seldom entered and slowly left."""
    usual, other = _some_slots(rng, 8), batch(rng, 15)
    leave, measure, model = 1 / log_uniform(rng, 1, 1e6), one_of(rng, *_OF_QUEUES), _queue(rng, 0)

    def with_rarity(rarity: float) -> Solved:
        enter = 0.02 * leave * rarity
        stream = parts.modulated([[1 - enter, enter], [leave, 1 - leave]], [usual, other])
        return solved(model | {"arrivals": stream}, measure, 1e3)

    return two_routes(rng, with_rarity, ladder(1e3, whole=True))


FAMILIES = [
    slotted_sources,
    slotted_heavy,
    periodic_sources,
    slotted_rare_source,
    flow_activity,
    lattice_batches,
    overloaded_buffer,
    modulated_batches,
    rare_regime,
]
