"""First-order values as the level grows. Each formula checks its own conditions."""

import math

import numpy as np

from gpuq.families.base import Question, require_room
from gpuq.families.fluid.lone_source import lone_source
from gpuq.families.fluid.members import members_of
from gpuq.families.fluid.model import Fluid
from gpuq.families.fluid.overlap import overlap_exponent, overlapping_periods
from gpuq.families.fluid.traffic import Traffic
from gpuq.families.measures import ACTIVITY_PERIOD, BUSY_PERIOD, OVERFLOW, PMF, TAIL, TAIL_AT_ONSET
from gpuq.laws.base import memoryless
from gpuq.tables.tabulated import Tabulated
from gpuq.theory.statement import Statement, require


def _one_period(question: Question[Fluid], traffic: Traffic, law: Tabulated, climb: float) -> float:
    """The mean score of one period in the fluid limit, if the content climbs at this rate while it lasts."""
    measure, level, drift = question.measure, question.level, traffic.drift
    if measure == ACTIVITY_PERIOD:
        return float(law.sf(level))
    if measure == BUSY_PERIOD:
        return float(law.sf(level * drift / (drift + climb)))
    if measure == PMF:
        return (1 / climb + 1 / drift) * float(law.sf(level / climb))
    if measure.is_loss:
        return climb * law.stop_loss_at(level / climb)
    draining = climb / drift * (traffic.onset_rate if measure == TAIL_AT_ONSET else 1)
    beyond, cut_short = (law.stop_loss_at(height / climb) for height in (level, question.buffer))
    return (draining + (measure == TAIL)) * beyond - draining * cut_short


def _busy_period_rate(model: Fluid, traffic: Traffic) -> float:
    source, group = lone_source(model), traffic.groups[0]
    if source and memoryless(source.off):
        return (1 - source.load) / source.cycle
    flows = len(traffic.groups) == 1 and group.arrival_rate and group.rates[0] > traffic.capacity and not model.slotted
    require(
        flows,
        "the rate of busy periods is known only for one source with exponential silences, or flows above capacity",
    )
    return group.arrival_rate * traffic.drift / traffic.capacity


def long_periods(question: Question[Fluid]) -> Statement:
    model = question.model
    require_room(question)
    traffic, measure = Traffic.of(model), question.measure
    require(traffic.groups, "no source varies")
    # For an activity period, any source that sends is enough.
    drift = 1.0 if measure == ACTIVITY_PERIOD else traffic.drift
    heavy = [
        (group, state, float(surplus) - drift)
        for group in traffic.groups
        for state, surplus in enumerate(2.0 * (group.rates > 0) if measure == ACTIVITY_PERIOD else group.surplus)
        if group.tables[state].subexponential and surplus > 0
    ]
    require(heavy, "no source has subexponential periods")
    enough = [(group, state, climb) for group, state, climb in heavy if climb > 1e-9 * drift]
    if not enough:
        return overlapping_periods(question)
    index = min(group.tables[state].tail_index for group, state, _ in enough)
    sources = sum(math.inf if group.arrival_rate else group.count for group in traffic.groups)
    if measure != ACTIVITY_PERIOD:
        law = max((group.tables[state] for group, state, _ in enough), key=lambda law: float(law.isf(1e-30)))
        depth = -np.log(law.sf(law.isf(1e-30) * np.array([0.5, 1])) + 1e-300)
        averaging = sources > 1 or measure == BUSY_PERIOD
        require(
            not averaging or math.isfinite(index) or depth[1] < 1.41 * depth[0],
            "the periods' tail is lighter than exp(-sqrt(x)), so the other input does not average out",
        )
        if any(2 * (group.tables[state].tail_index - 1) <= index - 1 < math.inf for group, state, _ in heavy):
            exponent, size = overlap_exponent(traffic)
            if size > 1 or exponent < index - 1 - 1e-9:
                return overlapping_periods(question)
    one_period = traffic.period * (1 if measure.is_duration else traffic.peak)
    require(question.level >= 0.05 * one_period, "the level is far below one period's worth")
    value = sum(g.count * g.starts[s] * _one_period(question, traffic, g.tables[s], climb) for g, s, climb in enough)
    if measure in (TAIL_AT_ONSET, ACTIVITY_PERIOD):
        value /= max(traffic.onset_rate, 1e-300)
    elif measure == BUSY_PERIOD:
        require(math.isinf(question.buffer), "the buffer is finite")
        value /= _busy_period_rate(model, traffic)
    if sources == 1:
        name = (
            "one on/off source (Jelenkovic and Lazar)"
            if len(traffic.groups[0].rates) == 2
            else "one semi-Markov source"
        )
    elif all(group.arrival_rate for group in traffic.groups):
        name = "Poisson flows (Jelenkovic and Lazar)"
    else:
        name = "reduced load" + ", summed over the sources of which one suffices" * (
            sum(g.count for g, _, _ in enough) > 1
        )
    return Statement(name, float(value) * question.loss_unit)


def _one_period_by(question: Question[Fluid], law: Tabulated, climb: float, drift: float) -> float:
    """The mean number of periods that do it, in the fluid limit, for each that begins in a unit of time.

    One that begins after the start must last level / climb. At the horizon, it must also make up the draining since.
    """
    horizon, shortest = question.horizon, question.level / climb
    if shortest >= horizon:
        return 0.0
    if question.measure == OVERFLOW:
        return law.stop_loss_at(shortest) + (horizon - shortest) * float(law.sf(shortest))
    # The oldest period that counts ended `draining` ago. One under way at the start then lasted for the rest.
    draining = min((question.buffer - question.level) / drift, (climb * horizon - question.level) / (climb + drift))
    longest = shortest + draining * drift / climb
    beyond, cut_short = law.stop_loss_at(shortest), law.stop_loss_at(longest)
    return beyond + climb / drift * (beyond - cut_short)


def one_period_in_time(question: Question[Fluid]) -> Statement:
    """The level and the horizon grow together, or the horizon faster."""
    require_room(question)
    traffic = Traffic.of(question.model)
    if traffic.groups:  # the conditions are those of the steady state
        name = long_periods(Question(question.model._replace(buffer=math.inf), TAIL, question.level)).name
    require(traffic.groups and "overlapping" not in name, "with a horizon, the limit is known only for one long period")
    count = sum(
        member.sources
        * member.starts
        * _one_period_by(question, member.law, member.surplus - traffic.drift, traffic.drift)
        for member in members_of(traffic)
        if member.law.subexponential and member.surplus > traffic.drift * (1 + 1e-9)
    )
    require(count, "one long period cannot reach the level within the horizon")
    return Statement("one long period within the horizon", -math.expm1(-count))
