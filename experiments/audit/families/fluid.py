"""Fluid models in continuous time. A usual period lasts about 1, and a usual peak rate is about 1."""

import math
from functools import cache, partial

import numpy as np
from numpy.random import Generator

import gpuq
from experiments.audit.case import Case, Solved, Table, ladder, log_uniform, one_of, rare_and_common, two_routes
from experiments.audit.families import parts
from experiments.audit.families.parts import exponential, light, lomax, on_off, whole
from experiments.audit.solvers import renewal, transforms
from experiments.audit.solvers.power_laws import with_lomax
from gpuq.families.fluid.solvers import markov_queue, markov_value
from gpuq.families.measures import MEASURES
from gpuq.laws.building import as_law
from gpuq.theory.markov_fluid import MarkovFluid
from gpuq.theory.markov_input import Erlang, like_sources, semi_markov
from gpuq.theory.statement import require

_LEFT_OUT = 1e-18  # of the flows; a millionth of the rarest value
_MOST_STATES = 400  # more would take over half a second


def _measure(rng: Generator) -> str:
    return one_of(rng, "tail", "tail", "tail", "tail", "loss_rate", "loss_fraction", "tail_at_onset")


def link(sources: list[Table], capacity: float) -> Table:
    return {"type": "fluid", "capacity": capacity, "sources": sources}


def mean_and_peak(sources: list[Table]) -> tuple[float, float]:
    """Flows count as peaking five standard deviations above their mean."""
    built = gpuq.Fluid(capacity=1, sources=sources).sources  # type: ignore[arg-type]
    peaks = [
        s.peak_rate * (1 + s._mean_flows() + 5 * math.sqrt(s._mean_flows()))
        if isinstance(s, gpuq.PoissonFlows)
        else s._peak_rate()
        for s in built
    ]
    return sum(source._mean_rate() for source in built), sum(peaks)


def sized_link(rng: Generator, sources: list[Table], low: float = 0.05, high: float = 0.8) -> Table:
    """The capacity lies between these shares of the way from the mean rate to the peak."""
    mean, peak = mean_and_peak(sources)
    return link(sources, mean + rng.uniform(low, high) * (peak - mean))


def solved(table: Table, measure: str, top: float = 1, error: float = 1e-6) -> Solved:
    """Lomax laws are within `error` up to the level `top`."""
    model = gpuq.Fluid(**{key: value for key, value in table.items() if key != "type"})
    queue = markov_queue(model, _LEFT_OUT, with_lomax(top, error))
    require(len(queue.drift) <= _MOST_STATES, "too many states")
    doubt = 1e-5 + 5 * error
    if measure == "busy_period":
        return Solved(table, measure, partial(transforms.busy_period_tail, queue), doubt + transforms.ERROR)
    if measure == "activity_period":
        return Solved(table, measure, transforms.activity_period_tail(queue.source), doubt)
    return Solved(table, measure, partial(markov_value, queue, model, MEASURES[measure]), doubt)


def _case(rng: Generator, model: Table, top: float, error: float = 1e-6, further: float = 1) -> Case:
    return rare_and_common(rng, solved(model, _measure(rng), top * further, error), [0, *ladder(top)])


def fast_source(rng: Generator, most: int) -> Table:
    """Like exponential sources."""
    on = log_uniform(rng, 0.3, 3)
    return on_off(whole(rng, 1, most), log_uniform(rng, 0.3, 2), exponential(on), exponential(on * rng.uniform(1, 8)))


def _light_source(rng: Generator) -> Table:
    count, period = whole(rng, 1, 3), log_uniform(rng, 0.1, 10)
    if rng.random() < 0.6:
        return on_off(count, log_uniform(rng, 0.3, 3), light(rng, period), light(rng, period * rng.uniform(1, 8)))
    rates = [0.0, *rng.uniform(0.1, 2, whole(rng, 2, 3)).tolist()]
    holding = [light(rng, period * log_uniform(rng, 0.3, 3)) for _ in rates]
    return parts.semi_markov(min(count, 2), rates, parts.transitions(rng, len(rates)), holding)


def some_light_sources(rng: Generator) -> list[Table]:
    sources = [_light_source(rng), *[one_of(rng, _light_source(rng), fast_source(rng, 8))] * whole(rng, 0, 1)]
    return sources + [{"type": "constant_rate", "rate": log_uniform(rng, 0.1, 100)}] * (rng.random() < 0.2)


def heavy_source(rng: Generator, low: float, high: float, count: int = 1) -> Table:
    return on_off(count, rng.uniform(0.7, 2), lomax(rng.uniform(low, high)), exponential(rng.uniform(2, 12)))


def _one_heavy(rng: Generator, low: float, high: float) -> list[Table]:
    return [heavy_source(rng, low, high), fast_source(rng, 3)]


def link_that_one_overloads(rng: Generator, sources: list[Table]) -> Table:
    """The first source overloads the link on its own."""
    mean, surplus = mean_and_peak(sources)[0], np.diff(mean_and_peak(sources[:1]))[0]
    return link(sources, mean + rng.uniform(0.1, 0.9) * float(surplus))


def unlike_sources(rng: Generator) -> Case:
    return _case(rng, sized_link(rng, some_light_sources(rng)), 1e4)


def busy_link(rng: Generator) -> Case:
    sources = one_of(rng, some_light_sources(rng), _one_heavy(rng, 1.5, 4), [fast_source(rng, 40)])
    return _case(rng, link(sources, mean_and_peak(sources)[0] / (1 - log_uniform(rng, 2e-3, 0.05))), 1e6)


def finite_buffer(rng: Generator) -> Case:
    """Some of these links are overloaded."""
    model = sized_link(rng, one_of(rng, some_light_sources(rng), _one_heavy(rng, 1.2, 4)), -0.1, 0.6)
    require(model["capacity"] > 0, "no capacity")
    buffer = one_of(rng, *ladder(1000)[25:])
    measure = one_of(rng, "tail", "tail", "tail_at_onset", "loss_fraction")
    limited = model if measure == "loss_fraction" else model | {"buffer": buffer}
    return solved(limited, measure, buffer).at(
        [buffer * one_of(rng, 0, 0.125, 0.5), buffer * one_of(rng, 0.75, 31 / 32)]
    )


def many_sources(rng: Generator) -> Case:
    bursty = parts.mixed(exponential(0.7), exponential(log_uniform(rng, 3, 100)), log_uniform(rng, 1e-3, 0.03))
    sources = one_of(
        rng,
        [fast_source(rng, 1) | {"count": whole(rng, 30, 250)}],
        [fast_source(rng, 1) | {"count": whole(rng, 20, 60)}, fast_source(rng, 3) | {"peak_rate": rng.uniform(2, 8)}],
        [on_off(whole(rng, 10, 20), 1, bursty, exponential(rng.uniform(2, 6)))],
    )
    spread = 1 / math.sqrt(sources[0]["count"])
    return _case(rng, sized_link(rng, sources, 0.3 * spread, min(2.5 * spread, 0.8)), 1e3)


def wide_mixtures(rng: Generator) -> Case:
    off = one_of(rng, exponential, partial(parts.wide_mixture, rng))(rng.uniform(2, 8))
    sources = [on_off(whole(rng, 1, 3), 1, parts.wide_mixture(rng, 1), off), *[fast_source(rng, 3)] * whole(rng, 0, 1)]
    return _case(rng, sized_link(rng, sources), 1e10)


def light_flows(rng: Generator) -> Case:
    duration = light(rng, 1)
    mean = log_uniform(rng, 0.1, 60 if duration["law"] == "exponential" else 1)
    return _case(rng, sized_link(rng, [parts.flows(mean, 1, duration), *[fast_source(rng, 2)] * whole(rng, 0, 1)]), 1e4)


def heavy_flows(rng: Generator) -> Case:
    """So few flows that a third at once adds under 1%; one long flow suffices."""
    mean, top = log_uniform(rng, 0.005, 0.03), log_uniform(rng, 1e2, 1e7)
    table = link([parts.flows(mean, 1, lomax(rng.uniform(1.2, 2.5)))], mean + rng.uniform(0.1, 0.6))
    model = gpuq.Fluid(capacity=table["capacity"], sources=table["sources"])
    duration = with_lomax(top, 1e-3)(model.sources[0].duration)  # type: ignore[attr-defined]
    one = semi_markov([0, 1], np.eye(2)[::-1], [[Erlang(1, 1, 1 / mean)], duration])
    queue, measure = MarkovFluid(like_sources(one, 2, flows=True), model.capacity), _measure(rng)
    value = partial(markov_value, queue, model, MEASURES[measure])
    return rare_and_common(rng, Solved(table, measure, value, 0.01), ladder(top))


def one_heavy(rng: Generator) -> Case:
    """A long period suffices, or needs the help of light sources."""
    return _case(
        rng, sized_link(rng, [heavy_source(rng, 1.2, 4.5), one_of(rng, fast_source(rng, 4), fast_source(rng, 1))]), 1e6
    )


def high_levels(rng: Generator) -> Case:
    return _case(rng, link_that_one_overloads(rng, _one_heavy(rng, 1.2, 1.9)), log_uniform(rng, 1e8, 1e18), 1e-4)


def index_near_one(rng: Generator) -> Case:
    return _case(rng, link_that_one_overloads(rng, _one_heavy(rng, 1.01, 1.15)), log_uniform(rng, 10, 1e12), 1e-4)


def several_heavy(rng: Generator) -> Case:
    sources, top = one_of(
        rng,
        ([heavy_source(rng, 1.2, 3, count=2)], log_uniform(rng, 1e2, 1e5)),
        ([heavy_source(rng, 1.2, 2), heavy_source(rng, 1.2, 3)], log_uniform(rng, 10, 100)),
    )
    return _case(rng, sized_link(rng, sources, 0.1, 0.9), top, 2e-3, further=300)


def heavy_silences(rng: Generator) -> Case:
    off = lomax(rng.uniform(1.1, 2.5), rng.uniform(2, 10))
    sources = one_of(
        rng,
        [on_off(2, 1, exponential(1), off)],
        [on_off(1, 1, one_of(rng, lomax(rng.uniform(1.3, 3)), light(rng, 1)), off), fast_source(rng, 2)],
    )
    return _case(rng, sized_link(rng, sources), 3e3, 5e-4, further=30)


def rare_source(rng: Generator) -> Case:
    """A slow source or flow that is seldom on, beside fast or heavy-tailed sources."""
    model = sized_link(
        rng, one_of(rng, [fast_source(rng, 12)], [_light_source(rng)], [heavy_source(rng, 2.5, 4.5)]), 0.15, 0.7
    )
    peak = (model["capacity"] - mean_and_peak(model["sources"])[0]) * log_uniform(rng, 0.3, 3)
    length, measure, as_flows = log_uniform(rng, 3, 1e6), _measure(rng), rng.random() < 0.25
    on = exponential(length) if as_flows else light(rng, length)

    def with_rarity(rarity: float) -> Solved:
        gap = 20 * length / rarity
        rare = parts.flows(1 / gap, peak, on) if as_flows else on_off(1, peak, on, exponential(gap))
        return solved(model | {"sources": [*model["sources"], rare]}, measure, 1e4, 1e-4)

    return two_routes(rng, with_rarity, ladder(1e4))


def rare_state(rng: Generator) -> Case:
    """Each of some like sources has a rare state, or a rare kind of period: long, fast, or both."""
    count, off, measure = whole(rng, 1, 8), exponential(rng.uniform(1.5, 6)), _measure(rng)
    model = sized_link(rng, [on_off(count, 1, exponential(1), off)], 0.15, 0.7)
    rate, length = one_of(rng, 1, log_uniform(rng, 0.7, 30)), log_uniform(rng, 0.3, 1e6)

    def with_rarity(rarity: float) -> Solved:
        chance = 0.03 * rarity / (1 + length * rate)
        moves = [[0, 1 - chance, chance], [1, 0, 0], [1, 0, 0]]
        source = parts.semi_markov(count, [0, 1, rate], moves, [off, exponential(1), exponential(length)])
        mixed = on_off(count, 1, parts.mixed(exponential(1), exponential(length), chance), off)
        return solved(model | {"sources": [mixed if rate == 1 else source]}, measure)

    return two_routes(rng, with_rarity, ladder(1e4))


def period_lengths(rng: Generator) -> Case:
    """Busy and activity periods."""
    sources = one_of(
        rng,
        [fast_source(rng, 6), fast_source(rng, 2)],
        [heavy_source(rng, 1.2, 3.5), fast_source(rng, 1)],
        [_light_source(rng)],
    )
    answer = solved(sized_link(rng, sources), one_of(rng, "busy_period", "activity_period"), 1e4, 1e-3)
    if answer.measure == "activity_period":
        return rare_and_common(rng, answer, ladder(1e4))
    duration, value = log_uniform(rng, 3, 1e4), cache(answer.value)
    while value(duration) < 1e-9 and duration > 0.1:
        duration /= 5
    return Solved(answer.model, answer.measure, value, answer.doubt).at([duration])


def any_period(rng: Generator) -> Case:
    """One source of any shape, constant too, written with two states so that it is not taken for a GI/G/1 queue."""
    (on, top), climb, load = parts.any_shape(rng), rng.uniform(0.3, 3), rng.uniform(0.1, 0.9)
    law, measure = as_law(on), one_of(rng, "tail", "tail", "loss_rate", "tail_at_onset")
    mean = float(law.stop_loss(0))
    silence = climb * mean / load
    share = mean / (mean + silence)

    def value(level: float) -> float:
        """The content at onsets is the wait in M/G/1; a dam has the same law, scaled up."""
        tail = renewal.wait_tail(law, load / mean, level / climb)
        loss = climb * share * (1 - load) / load * tail / (1 - tail)
        return {"tail": share * (1 + climb) / load * tail, "tail_at_onset": tail, "loss_rate": loss}[measure]

    model = link([parts.semi_markov(1, [0, 1 + climb], [[0, 1], [1, 0]], [exponential(silence), on])], 1)
    return Solved(model, measure, value, renewal.ERROR).at([climb * log_uniform(rng, top / 30, top)])


FAMILIES = [
    unlike_sources,
    busy_link,
    finite_buffer,
    many_sources,
    wide_mixtures,
    light_flows,
    heavy_flows,
    one_heavy,
    high_levels,
    index_near_one,
    several_heavy,
    heavy_silences,
    rare_source,
    rare_state,
    period_lengths,
    any_period,
]
