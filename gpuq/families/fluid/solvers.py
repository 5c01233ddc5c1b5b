"""Chooses the deterministic solver for a fluid model."""

import math
from collections import Counter

import numpy as np

from gpuq.arrays import Array
from gpuq.families.base import Question
from gpuq.families.fluid.exponential_sources import exponential_sources_tail
from gpuq.families.fluid.lone_source import lone_source
from gpuq.families.fluid.model import Fluid
from gpuq.families.fluid.sources import ConstantRate, OnOff, PoissonFlows, SemiMarkov
from gpuq.families.fluid.traffic import Traffic
from gpuq.families.fluid.transient import Transient
from gpuq.families.measures import LOSS_FRACTION, OVERFLOW, TAIL, TAIL_AT_ONSET, Measure
from gpuq.laws.base import memoryless, table_of
from gpuq.laws.markov import stochastic
from gpuq.theory.geometric_sums import dam_values
from gpuq.theory.markov_fluid import MarkovFluid, resolved
from gpuq.theory.markov_input import Input, Parts, erlang_parts, like_sources, poisson_flows, semi_markov
from gpuq.theory.statement import first_that_applies, require

_AGREEMENT = 1e-6  # between two limits on the number of flows


def solve(model: Fluid, measure: Measure, levels: list[float], horizon: float = math.inf) -> tuple[str, Array]:
    require(not model.slotted, "there is no solver for slotted sources")
    require(not measure.is_duration, "there is no solver for the lengths of periods")
    if math.isfinite(horizon):
        return "Markov fluid queue, by Laplace inversion", _markov_values(model, measure, levels, horizon)
    solvers = {
        "Anick, Mitra and Sondhi": _like_exponential_sources,
        "Markov fluid queue": _markov_values,
        "Pollaczek-Khinchine": _lone_source_values,
    }
    return first_that_applies(solvers, model, measure, levels)


def _varying(model: Fluid) -> tuple[Counter[OnOff | SemiMarkov], list[PoissonFlows], float]:
    """How many sources there are of each kind, the flows, and the capacity that the constant rates leave."""
    kinds: Counter[OnOff | SemiMarkov] = Counter()
    sending = [source for source in model.sources if source._mean_rate() > 0]
    for source in sending:
        if isinstance(source, OnOff | SemiMarkov):
            kinds[source.model_copy(update={"name": None, "count": 1})] += source.count
    flows = [source for source in sending if isinstance(source, PoissonFlows)]
    return kinds, flows, model.capacity - sum(source.rate for source in sending if isinstance(source, ConstantRate))


def markov_queue(model: Fluid, left_out: float, parts: Parts = erlang_parts) -> MarkovFluid:
    """`left_out` is the share of flows that may be turned away, to make the chain finite."""
    kinds, flows, capacity = _varying(model)
    total = Input.constant(0.0)
    for kind, count in kinds.items():
        if isinstance(kind, OnOff):
            matrix, holding = np.eye(2)[::-1], [kind.off, kind.on]
        else:
            matrix, holding = stochastic(kind.transitions), list(kind._holding())
        total += like_sources(semi_markov(kind._rates(), matrix, [parts(law) for law in holding]), count)
    for source in flows:
        total += poisson_flows(source.arrival_rate, source.peak_rate, parts(source.duration), left_out)
    return MarkovFluid(total, capacity)


def markov_value(queue: MarkovFluid, model: Fluid, measure: Measure, level: float, horizon: float = math.inf) -> float:
    if math.isfinite(horizon):
        within = Transient(queue)
        return within.overflow(level, horizon) if measure == OVERFLOW else within.tail(level, model.buffer, horizon)
    if measure.is_loss:
        offered = float(model.capacity + queue.source.shares @ queue.drift)
        return queue.loss_rate(level) / (offered if measure == LOSS_FRACTION else 1)
    return queue.tail(level, model.buffer, leaving=queue.source.rates == 0 if measure == TAIL_AT_ONSET else None)


def _markov_values(model: Fluid, measure: Measure, levels: list[float], horizon: float = math.inf) -> Array:
    """The limit on flows grows until it is reached far more rarely than the level, and makes no difference."""
    _, flows, capacity = _varying(model)
    left_out, previous = 1e-12, np.full(len(levels), np.nan)
    for source in flows:  # the first limit must let the flows overload the link
        mean, enough = source._mean_flows(), math.floor(capacity / source.peak_rate) + 1
        left_out = min(left_out, math.exp(max(enough * math.log(mean) - mean - math.lgamma(enough + 1), -300)))
    while True:
        queue = markov_queue(model, left_out)
        values = resolved([markov_value(queue, model, measure, level, horizon) for level in levels])
        if not flows or np.allclose(
            values, previous, rtol=_AGREEMENT if math.isinf(horizon) else Transient.error, atol=0
        ):
            return values
        least = values.min() / (capacity if measure.is_loss and measure != LOSS_FRACTION else 1)
        least /= max(horizon * Traffic.of(model).events_per_time, 1) if measure == OVERFLOW else 1
        left_out, previous = min(left_out * 1e-3, least * _AGREEMENT), values


def _like_exponential_sources(model: Fluid, measure: Measure, levels: list[float]) -> Array:
    kinds, flows, capacity = _varying(model)
    require(measure == TAIL and math.isinf(model.buffer) and len(kinds) == 1 and not flows, "")
    ((kind, count),) = kinds.items()
    require(isinstance(kind, OnOff) and all(map(memoryless, kind._periods().values())), "")
    on, off = (erlang_parts(law)[0].mean for law in kind._periods().values())
    return np.array(exponential_sources_tail(count, on, off, kind._peak_rate(), capacity, levels))


def _lone_source_values(model: Fluid, measure: Measure, levels: list[float]) -> Array:
    source, in_time = lone_source(model), measure == TAIL
    require(source and memoryless(source.off), "the model is not one on/off source with exponential silences")
    assert source
    require(not in_time or math.isinf(model.buffer), "the tail of one such source needs an infinite buffer")
    scaled = [x / source.climb for x in levels]
    values = dam_values(table_of(source.on), source.load, measure.is_loss, scaled, model.buffer / source.climb)
    surplus = source.climb * table_of(source.on).mean / source.cycle * Question(model, measure, 0).loss_unit
    return values * (surplus if measure.is_loss else source.busy / source.load if in_time else 1)
