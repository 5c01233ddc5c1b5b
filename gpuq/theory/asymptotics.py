"""First-order values as the level grows. Each formula checks its own conditions."""

import math
from typing import Any

import numpy as np

from gpuq.estimators.fluid.long_periods import Goal, LimitScore
from gpuq.estimators.reductions import as_sum, lone_source
from gpuq.laws.base import memoryless
from gpuq.models.question import LOSSES, Question
from gpuq.models.queues import Fluid, Recursion, Sum
from gpuq.models.traffic import Traffic
from gpuq.tables.tabulated import Tabulated
from gpuq.theory.light_tails import cramer_lundberg
from gpuq.theory.statement import NotApplicable, Statement, require


def first_order(question: Question) -> Statement:
    model = question.model
    require(question.level >= 0, "the level is negative")
    require(isinstance(model, Sum | Recursion | Fluid), "only the logarithm of this tail has a known first-order form")
    try:
        if isinstance(model, Sum):
            return _one_big_term(question, model)
        require(question.measure == "activity_period" or model._drift() > 0, "the load is not below 1")
        require(
            question.measure not in ("tail", "pmf", "tail_at_onset") or question.level < question.buffer,
            "the level is not below the buffer",
        )
        return _one_long_period(question, model) if isinstance(model, Fluid) else _big_jumps(question, model)  # type: ignore[arg-type]
    except NotApplicable as reason:
        problem = as_sum(question)
        if problem is None or problem.ratio is None or problem.terms.subexponential or question.measure == "pmf":
            raise reason from None
        return cramer_lundberg(problem)


def first_order_or_nan(question: Question) -> float:
    try:
        return first_order(question).value
    except NotApplicable:
        return math.nan


def _stop_loss(law: Tabulated, x: float) -> float:
    return float(law.integral(np.array(x))) if x < law.sf.edges[-1] else 0.0


def _one_big_term(question: Question, model: Sum) -> Statement:
    terms, count = model.terms._table, model.count._table
    require(terms.subexponential, "the terms are not subexponential")
    require(not count.subexponential, "the count is heavy-tailed too")
    chance = (
        terms.sf(question.level - 1) - terms.sf(question.level)
        if question.measure == "pmf"
        else terms.sf(question.level)
    )
    return Statement("one big term", count.mean * float(chance))


def _limit_mean(law: Tabulated, limit: LimitScore) -> float:
    rise = limit.slope * _stop_loss(law, limit.needed) - limit.lost_slope * _stop_loss(law, limit.full)
    return rise + limit.jump * float(law.sf(limit.needed))


def _big_jumps(question: Question, model: Recursion) -> Statement:
    level, buffer, drift, measure = question.level, question.buffer, model._drift(), question.measure
    require(math.isfinite(drift), "the capacity has an infinite mean")
    batches, spells = [], []  # (share of slots, law); (spells per slot, holding law, climb rate)
    for stream in model._streams():
        for share, law, holding in zip(stream._shares(), stream.states, stream._holding(), strict=True):
            batches.append((share, law._table))
            climb = law._table.mean - stream._mean() - drift
            if holding._table.subexponential and climb > 0:
                spells.append((share / holding._table.mean, holding._table, climb))
    if not spells and not any(law.subexponential for _, law in batches):
        return _stairs(question, batches, drift)

    def score(law: Tabulated, climb: float, rise: float) -> float:
        """`rise` is the time that the climb spends per unit of height: 0 for a jump."""
        if measure in LOSSES:
            return question.loss_unit * climb * _stop_loss(law, level / climb)
        if measure == "pmf":
            return (rise + 1 / drift) * float(law.sf(level / climb))
        return climb * ((rise + 1 / drift) * _stop_loss(law, level / climb) - _stop_loss(law, buffer / climb) / drift)

    value = sum(share * score(law, 1, 0) for share, law in batches if law.subexponential)
    value += sum(rate * score(law, climb, 1 / climb) for rate, law, climb in spells)
    if measure in LOSSES:
        name = "finite-buffer loss (Jelenkovic)"
    else:
        name = "Pakes" + ", Markov-modulated (Jelenkovic and Lazar)" * (len(batches) > len(model._streams()))
    return Statement(name + ", with one long overloading spell" * bool(spells), value)


def _stairs(question: Question, batches: list[tuple[float, Tabulated]], drift: float) -> Statement:
    """With jumps capped at B, a level between kB and (k + 1)B takes k + 1 of them."""
    law = max((law for _, law in batches), key=lambda law: law.maximum)
    require(
        math.isfinite(law.maximum) and law.long_tailed, "the arrivals are not subexponential, nor heavy up to a cap"
    )
    require(
        question.measure == "tail" and math.isinf(question.buffer),
        "the stairs are known for the tail of an infinite buffer",
    )
    whole, part = divmod(question.level, law.maximum)
    require(part > 0 and whole < 20, "the level is at the edge of a stair, or over 20 caps high")
    # Each jump falls short of the cap by some u, with density P(A > B - u) / drift; together by less than B - part.
    steps = 2048
    edges = law.maximum - (law.maximum - part) * np.arange(steps + 1) / steps
    density: Any = sum(share * np.diff(other.partial_integral(edges)) for share, other in batches) / drift
    total = density
    for _ in range(int(whole)):
        total = np.convolve(np.convolve(total, density)[:steps], [0.5, 0.5])[:steps]
    return Statement("stairs of a capped tail (Jelenkovic)", float(np.sum(total)))


def overlap_exponent(traffic: Traffic) -> tuple[float, int]:
    """The least sum of (tail index - 1) over sets of long periods that fill the buffer, and that set's size."""
    members = [
        (g, s)
        for g in traffic.groups
        for s, law in enumerate(g.tables)
        if math.isfinite(law.tail_index) and g.surplus[s] > 0
    ]
    require(members, "no source has power-law periods above its mean rate")
    from scipy.optimize import LinearConstraint, milp

    cost = np.array([group.tables[state].tail_index - 1 for group, state in members])
    rules = [LinearConstraint([[group.surplus[state] / traffic.drift for group, state in members]], lb=1 + 1e-5)]
    rules += [
        LinearConstraint([[g is group for g, _ in members]], ub=group.count)
        for group in traffic.groups
        if not group.arrival_rate
    ]
    best = milp(cost, constraints=rules, integrality=np.ones(len(cost)))
    require(best.success, "the sources with power-law periods cannot fill the buffer by themselves")
    return float(cost @ np.round(best.x)), round(best.x.sum())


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


def _one_long_period(question: Question, model: Fluid) -> Statement:
    traffic, measure = Traffic.of(model), question.measure
    require(traffic.groups, "no source varies")
    goal = Goal(traffic, measure, question.level, question.buffer)
    heavy = [
        (g, s, goal.surplus(g)[s] - goal.drift)
        for g in traffic.groups
        for s, law in enumerate(g.tables)
        if law.subexponential and goal.surplus(g)[s] > 0
    ]
    require(heavy, "no source has subexponential periods")
    enough = [(group, state, climb) for group, state, climb in heavy if climb > 1e-9 * goal.drift]
    require(enough, "no single long period fills the buffer; only the decay exponent is known")
    index = min(group.tables[state].tail_index for group, state, _ in enough)
    sources = sum(math.inf if group.arrival_rate else group.count for group in traffic.groups)
    if measure != "activity_period":
        law = max((group.tables[state] for group, state, _ in enough), key=lambda law: float(law.isf(1e-30)))
        depth = -np.log(law.sf(law.isf(1e-30) * np.array([0.5, 1])) + 1e-300)
        averaging = sources > 1 or measure == "busy_period"
        require(
            not averaging or math.isfinite(index) or depth[1] < 1.41 * depth[0],
            "the periods' tail is lighter than exp(-sqrt(x)), so the other input does not average out",
        )
        if any(2 * (group.tables[state].tail_index - 1) <= index - 1 < math.inf for group, state, _ in heavy):
            exponent, size = overlap_exponent(traffic)
            require(size == 1 and exponent >= index - 1 - 1e-9, "several overlapping periods are likelier than one")
    require(question.level > 0 and goal.size == question.level, "the level is far below one period's worth")
    value = sum(g.count * g.starts[s] * _limit_mean(g.tables[s], goal.limit_score(climb)) for g, s, climb in enough)
    if measure in ("tail_at_onset", "activity_period"):
        value /= max(traffic.onset_rate, 1e-300)
    elif measure == "busy_period":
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
