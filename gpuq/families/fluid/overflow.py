"""The chance F(T) that a fluid queue, empty at first, is above a level at some time up to T.

That is the chance that the net input rises by the level between some two times, which is the same in reversed time. So
let two queues run backward from now, the second a lag w behind the first, and let them first pass the level at t and
t'. Then F(a) - F(a - w) = P(t <= a < t'), and

    F(T) = E[the number of the ages T, T - w, T - 2w, ... that lie from t up to t'].

The two differ only if a rise begins within the lag, so the proposals for a passage serve (rises.py), at any T. A path
ends soon after t. Some go on, with a weight, in case t' comes later. That is exact if they go as far as T. Otherwise
they end at a look-back L, and t' is taken to be infinite after it. The mean score is then F(L) plus T - L times the
slope of F at L. Divided by 1 - F(L), that is the cumulative hazard of an exponential law, whose error clumps.py bounds.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from gpuq.arrays import coarsen
from gpuq.estimators.plan import Plan
from gpuq.families.base import Question
from gpuq.families.fluid import tuning
from gpuq.families.fluid.clumps import Clumps
from gpuq.families.fluid.design import BLIND, Design
from gpuq.families.fluid.direct import direct_plan, is_overrun
from gpuq.families.fluid.first_look import FirstLook, overflow_kernel
from gpuq.families.fluid.goal import Goal
from gpuq.families.fluid.kernel import LookBack, first_round
from gpuq.families.fluid.model import Fluid
from gpuq.families.fluid.rises import rise_goal
from gpuq.families.fluid.traffic import Traffic
from gpuq.families.fluid.twin.overflow import OverflowPlan
from gpuq.families.measures import TAIL

_CLUMPED = "overflows may come in clumps, as under a rare slow source, that last longer than a path can"
_RARE_ENDS = "overflows last very long, and too few paths see one begin"


def _look_back(look: FirstLook, clumps: Clumps, end: float) -> LookBack:
    rungs = np.arange(max(math.ceil(math.log(end / look.margin, tuning.LOOK_BACK_RATIO)), 0) + 1.0)
    lengths = np.minimum(look.margin * tuning.LOOK_BACK_RATIO**rungs, end)
    costs = look.events + look.design.stages.stages[-1].events_per_time * (lengths - lengths[0])
    repeated = np.array([1.0, *map(clumps.repeated, lengths[:-1])]) + clumps.rate * lengths
    chances = np.maximum(
        tuning.RUNG_WORK**rungs * look.events / costs, tuning.SEEN_PER_CLUMP * repeated / look.drawn
    ).clip(max=1)
    return LookBack(lengths, coarsen(np.maximum.accumulate(chances[::-1])[::-1], 8), end)


def _added_events(look: FirstLook, look_back: LookBack) -> float:
    return float(look.design.stages.stages[-1].events_per_time * np.diff(look_back.lengths) @ look_back.chances[1:])


def _enough_look_back(look: FirstLook, clumps: Clumps) -> float:
    end = look.least_look_back
    for wanted, work in tuning.LOOK_BACK_WORK:
        while clumps.chance_doubt(end) > wanted:
            further = min(end * tuning.LOOK_BACK_RATIO, clumps.horizon)
            too_long = _added_events(look, _look_back(look, clumps, further)) > look.events + work
            if too_long or look.chance_within(further) > tuning.COMMON_OVERFLOW:
                break
            end = further
    return min(end, clumps.horizon)


def _aimed_well(look: FirstLook) -> tuple[FirstLook, str]:
    """Plans again if few of the paths that reach their targets score, since lesser routes then matter; and a caveat."""
    goal, sure = look.goal, look.design.sure
    if not (look.rate and sure):
        return look, ""
    scoring = look.rate * goal.lag / sure + goal.lag / goal.deadline
    if scoring < tuning.LEAST_SCORING_SHARE:
        return look, _RARE_ENDS
    return (replace(look, goal=replace(goal, scoring_share=scoring)) if scoring < goal.scoring_share / 10 else look), ""


def _is_better_direct(look: FirstLook, clumps: Clumps, end: float) -> bool:
    """Where the exponential law is in doubt, but the event is likely and its paths are not too long."""
    most_doubt, most_events = tuning.LOOK_BACK_WORK[-1]
    events = look.design.stages.events(np.array([min(clumps.horizon, 4 / clumps.rate)]))[0]
    is_likely = look.chance_within(clumps.horizon) > tuning.COMMON_OVERFLOW / 4
    return bool(clumps.chance_doubt(end) > most_doubt and is_likely and events < most_events)


def _rise_plan(look: FirstLook, clumps: Clumps, end: float, caveat: str) -> Plan:
    design, kernel = look.design, look.kernel(clumps.horizon, _look_back(look, clumps, end))
    # A forecast knows nothing of repeats, so it may spare fewer paths where they are common.
    repeated, every = clumps.repeated(look.margin) + clumps.rate * end, kernel.proposals
    least_doubt = np.maximum(every.least_doubt, tuning.SEEN_PER_CLUMP * min(repeated, 1) / every.run_chance)
    kernel = replace(kernel, proposals=replace(every, least_doubt=least_doubt))
    # A rise that is not repeated scores for every age, so the sample must hold some, however rare they are.
    needed = tuning.FEWEST_RISES / look.scoring
    # The first look counts repeats as rises, and says nothing of how rare true ones are if most are repeats.
    if needed > tuning.MOST_PILOT or (look.rate and clumps.put_off(look.margin) > 1):
        caveat, needed = _RARE_ENDS, 0
    if clumps.chance_doubt(end) > tuning.MOST_BIAS:
        caveat = _CLUMPED
    pilot = max(first_round(kernel), 4 * int(needed))
    return Plan(
        "importance",
        kernel,
        minimum=pilot // 4,
        pilot=pilot,
        growth=4,
        relative_doubt=min(design.bias + clumps.hazard_doubt(end), 1.0),
        caveat=BLIND if design.bias > tuning.MOST_BIAS else caveat,
        cutoff=design.stages.cutoff,
        is_hazard=end < clumps.horizon,
    )


def overflow_plan(question: Question[Fluid], method: str) -> Plan:
    def event_kernel(design: Design) -> OverflowPlan:
        return overflow_kernel(question, design, design.goal.deadline, design.goal.deadline, LookBack())

    tail = Goal(Traffic.of(question.model), TAIL, question.level, math.inf, deadline=question.horizon)
    direct = partial(direct_plan, tail, event_kernel, crude=method == "crude", is_overflow=True)
    if method == "crude" or is_overrun(tail):
        return direct()
    look = FirstLook(question, rise_goal(tail))
    if look.chance_within(min(look.least_look_back, tail.deadline)) > tuning.COMMON_OVERFLOW:
        return direct(stage=look.design.stages.stages[0])
    look, caveat = _aimed_well(look)
    all_rises = max(look.design.sure / (look.rate_or_bound * look.goal.lag), tuning.SCORING_SHARE / look.scoring, 1)
    clumps = Clumps(look.goal, look.rate_or_bound, bool(look.rate), all_rises)
    end = _enough_look_back(look, clumps)
    if _is_better_direct(look, clumps, end):
        return direct(stage=look.design.stages.stages[0])
    return _rise_plan(look, clumps, end, caveat)
