"""Importance sampling for fluid queues, backward from now.

With S(t) the input of the last t units of time less the capacity over them (Loynes, 1962; Siegmund, 1976):

    P(Q > x)  = P(S passes x before it falls to x - buffer),
    loss rate = E[(net rate now)+; S reaches the buffer before it falls below 0].

With a horizon the passage must come by then. The other measures are counted over a short window up to now, in a
queue that starts empty far enough back; for `overflow`, see overflow.py.

A replication picks one of many proposals q_k with chance p_k. Each aims at one horizon, by planting long periods
(planting.py), by tilting the others (tilting.py), or both. With L_k its exact likelihood ratio, the score is
f L_k w_k / p_k, where the weights w_k sum to 1 for each path (Veach and Guibas, 1995). They follow the balance
heuristic with approximate densities, which costs no bias. Tilted paths are resampled (twin/resampling.py).
A forecast c from the planted periods alone spares most long paths: the rest is drawn with a chance r, and
c + (score - c) / r, or else c, has the same mean.
"""

import math
from dataclasses import replace

import numpy as np

from gpuq.estimators.philox import Random
from gpuq.estimators.plan import OutOfReach, Plan, planning_tick
from gpuq.families.base import Question
from gpuq.families.fluid import tuning
from gpuq.families.fluid.design import BLIND, TOO_LONG, Design, counting_design, design_for
from gpuq.families.fluid.direct import direct_plan, is_overrun
from gpuq.families.fluid.goal import Goal
from gpuq.families.fluid.kernel import build_kernel, first_round, statistic_of
from gpuq.families.fluid.members import extra_returns
from gpuq.families.fluid.model import Fluid
from gpuq.families.fluid.proposals import UNTILTED
from gpuq.families.fluid.twin.replication import FluidPlan
from gpuq.families.fluid.unbroken import unaimed_chance
from gpuq.families.measures import BUSY_PERIOD, PMF, TAIL


def _busy_period_rate(goal: Goal, numerator: FluidPlan, crude: bool) -> tuple[FluidPlan, float]:
    """The kernel of the denominator, and its bias."""
    design = counting_design(replace(goal, level=-1.0), crude=crude)
    statistic = replace(numerator.statistic, upper=-1.0, window=design.goal.window)
    kernel = build_kernel(design, statistic, 1.0)
    events = kernel.proposals.events
    uncorrected = build_kernel(
        replace(design, proposals=[replace(design.proposals[0], importance=1.0)]), statistic, 1.0
    )
    pilot = uncorrected.outcomes(
        Random(0, 0, int(np.clip(tuning.PILOT_EVENTS / events[0], 4, 100))), planning_tick.get()
    )[:, 0]
    if pilot.mean() < kernel.factor and not crude:  # the buffer is seldom in use: aim at that, as for a pmf
        design = design_for(replace(goal, measure=PMF, level=0.0), crude=False)
        return build_kernel(design, replace(statistic, window=design.goal.window), 1.0), design.bias
    # With its mean roughly known, it need be drawn only often enough to cost about as much as the numerator.
    cost = tuning.FORECAST_EVENTS + numerator.proposals.drawn_shares() @ numerator.proposals.events
    proposals = replace(
        kernel.proposals, run_chance=np.clip(cost / 3 / events[0], 2e-3, 1) * (events[0] / events) ** tuning.COST_POWER
    )
    return replace(
        kernel, prior_forecast=float(f"{pilot.mean() / kernel.factor:.3g}"), proposals=proposals
    ), design.bias


def _to_meet_clusters(goal: Goal, kernel: FluidPlan) -> float:
    """The replications that meet the rare spells in which a few per cent of all periods may begin."""
    traffic, window = goal.traffic, kernel.statistic.window
    excess = sum(2 * g.count * g.starts @ np.maximum(extra_returns(g, window) - 1, 0) for g in traffic.groups)
    return float(
        tuning.PATHS_PER_CLUSTERING
        * excess
        / (traffic.events_per_time**2 * window)
        / kernel.proposals.drawn_shares().sum()
    )


def _unaimed(design: Design, kernel: FluidPlan) -> tuple[float, float]:
    """For a route that no proposal aims at: the score of a replication that meets it under the true law, or else an
    allowance for all of it."""
    chance = unaimed_chance(design.goal)
    if chance < 1 / tuning.UNAIMED_PATIENCE:
        return 0.0, chance
    natural = [p.planting is None and p.columns[0] == UNTILTED and not p.corrects for p in design.proposals]
    return kernel.factor / float(kernel.proposals.drawn_shares()[natural].sum()), 0.0


def _largest_tilted_score(design: Design, kernel: FluidPlan) -> float:
    """A tilt's share goes as its bound, so a path that just reaches its target may score the sum of the bounds.

    Where that is far above the answer, the tilts mostly draw what does not score, and may seldom meet what does.
    """
    goal = design.goal
    if goal.measure.is_loss:
        count = abs(goal.drift) * goal.window or goal.rate_spread
    elif goal.measure == PMF:
        count = min(goal.window, tuning.SLOTS_AT_LEVEL)
    else:
        count = goal.typical_score if goal.measure == TAIL else 1.0
    return kernel.factor * count * design.tilted_bound * tuning.ALLOWED_BOUND


def _unmet_bursts(goal: Goal, kernel: FluidPlan) -> tuple[float, float]:
    """Under the true law, a rare and fast state may lose much without ever being met. Returns the score of a
    replication that meets one, and an allowance for those that are too rare for that."""
    proposals, largest, unmet = kernel.proposals, 0.0, 0.0
    for member in goal.members:
        if member.surplus <= goal.rate_spread:
            continue
        # The others may well have filled half the buffer.
        filling, starts = goal.level / (2 * member.surplus), member.sources * member.starts
        outlasting = member.law.mean * float(member.law.excess.sf(filling))
        loss = kernel.factor * (goal.window or 1) * starts * outlasting * member.surplus
        met = starts * (outlasting + goal.window * float(member.law.sf(filling)))
        met *= kernel.proposals.drawn_shares()[proposals.late >= min(2 * filling, proposals.late.max())].max()
        if met < 1 / tuning.UNAIMED_PATIENCE:
            unmet += loss
        else:
            largest = max(largest, loss / min(met, 1))
    return largest, unmet


def _affordable(question: Question[Fluid], goal: Goal, factor: float, crude: bool) -> tuple[Design, FluidPlan]:
    """Allows coarsening a larger error where paths would otherwise be too long for any precision."""
    best, least_work = None, math.inf
    for most_work, error in ((0.0, tuning.COARSENING_ERROR), *tuning.COARSER_PLANS * (not crude)):
        if least_work < most_work:
            break
        try:
            design = design_for(replace(goal, coarsening_error=error), crude=crude)
        except OutOfReach:
            continue
        kernel = build_kernel(design, statistic_of(question, design.goal), factor)
        work = (
            float(kernel.proposals.drawn_shares() @ kernel.proposals.events)
            if design.bias <= tuning.MOST_BIAS
            else math.inf
        )
        if best is None or work < least_work / tuning.LEAST_COARSER_GAIN:
            best, least_work = (design, kernel), work
    if best is None:
        raise OutOfReach(TOO_LONG)
    return best


def fluid_plan(question: Question[Fluid], method: str) -> Plan:
    goal, crude = Goal.of(question), method == "crude"
    if is_overrun(goal):
        statistic = statistic_of(question, goal)
        return direct_plan(goal, lambda design: build_kernel(design, statistic, 1.0), crude=crude, is_overflow=False)
    per_onset = 1 / max(goal.traffic.onset_rate, 1e-200) if goal.measure.after_silence and not goal.silent_now else 1.0
    design, kernel = _affordable(question, goal, question.loss_unit * per_onset, crude)
    denominator, more_bias = _busy_period_rate(goal, kernel, crude) if goal.measure == BUSY_PERIOD else (None, 0.0)
    is_crude_loss = crude and goal.measure.is_loss
    largest_score, unmet = _unmet_bursts(design.goal, kernel) if is_crude_loss else _unaimed(design, kernel)
    if not crude:
        largest_score = max(largest_score, _largest_tilted_score(design, kernel))
    bias, pilot = design.bias + more_bias, first_round(kernel)
    caveat = ""
    if bias > tuning.MOST_BIAS:
        caveat = BLIND
    for counting in (kernel, denominator) if goal.measure.is_duration or goal.measure.after_silence else ():
        needed = _to_meet_clusters(goal, counting) if counting and counting.statistic.windowed else 0
        if needed > tuning.MOST_PILOT:
            caveat = "many periods begin in spells of fast switching that are too rare to be sampled"
        else:
            pilot = max(pilot, 4 * int(needed))
    return Plan(
        "crude" if crude else "importance",
        kernel,
        minimum=pilot // 4,
        pilot=pilot,
        growth=4,
        doubt=unmet,
        largest_score=largest_score,
        relative_doubt=min(bias, 1.0),
        caveat=caveat,
        denominator=denominator,
        cutoff=design.stages.cutoff,
    )
