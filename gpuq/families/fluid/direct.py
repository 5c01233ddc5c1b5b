"""An event within a horizon, simulated under the true law: where it is common, or where `crude` asks for that.

The chance of an overflow grows with the horizon, and so does that of a high content at its end. Where either is all but
1 after a shorter time, only that time is simulated, and the chance that is left is the allowance.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from gpuq.estimators.philox import Random
from gpuq.estimators.plan import OutOfReach, Plan, planning_tick
from gpuq.families.fluid import tuning
from gpuq.families.fluid.coarsening import Sensitivity, Stage, Stages, coarse_stage, exact_stage
from gpuq.families.fluid.design import TOO_LONG, Design
from gpuq.families.fluid.goal import Goal
from gpuq.families.fluid.lasting import crossing_time, remembered
from gpuq.families.fluid.outlook import Band, Outlook
from gpuq.families.fluid.proposals import natural
from gpuq.families.fluid.survey import TimeGrid
from gpuq.families.fluid.twin.replication import FluidPlan

_REPEATS = 4  # of the time that a look has tried: the ratio between looks, and the time that is then simulated
_STEEPNESS = 3.0  # -d ln(chance) / d ln(margin), taken for an overloaded link
_FIRST_ROUND = 1000


def _at_deadline(goal: Goal) -> Outlook:
    time = goal.deadline
    return Outlook(goal.passage_target(time, time), Band.untilted(goal, time, time))


def is_overrun(goal: Goal) -> bool:
    """Whether the load alone takes an infinite buffer to the level by the deadline, or to within the noise of it."""
    if goal.drift > 0 or math.isfinite(goal.buffer) or math.isinf(goal.deadline):
        return False
    outlook = _at_deadline(goal)
    return bool(outlook.gaps[-1] <= outlook.normal_deviation)


def _overloaded_stage(goal: Goal, outlook: Outlook) -> Stage:
    margin = max(abs(outlook.target.need), outlook.deviation, 1e-300)
    felt = Sensitivity(np.array([goal.deadline]), np.ones(1), np.array([_STEEPNESS / margin]))
    return coarse_stage(goal, 0, goal.deadline, felt, goal.coarsening_error, np.full(len(goal.members), math.inf))


def _design(goal: Goal, stage: Stage | None) -> Design:
    outlook = _at_deadline(goal)
    stages = Stages.uniform(stage or _overloaded_stage(goal, outlook), goal.deadline)
    return Design(goal, TimeGrid(goal), stages, [natural(outlook, 1.0)], stages.error, prompt=goal.deadline)


def _events(design: Design) -> float:
    return float(design.stages.events(np.array([design.goal.deadline]))[0])


def _unsettled(design: Design, kernel_of: Callable[[Design], FluidPlan], *, starts_afresh: bool) -> float:
    """About the most chance that the event has not come after some repeats of this design's time."""
    goal, (fewest, most) = design.goal, tuning.SETTLING_RANGE
    slow = remembered(goal, goal.deadline)
    if not starts_afresh and goal.drift**2 * goal.deadline < 8 * goal.typical_variance(goal.deadline):
        slow = 1.0  # a walk with so little drift may stay low for very long
    kernel, affordable = kernel_of(design), int(np.clip(tuning.SETTLING_EVENTS / _events(design), fewest, most))
    for count in (fewest, affordable):
        missed = 1 - float(kernel.outcomes(Random(0, 0, count), planning_tick.get())[:, 0].mean().round(6))
        left = min(missed + 2 / count, slow) + (missed + 4 / count) ** _REPEATS
        if missed or left <= tuning.UNSETTLED:
            break
    return left


def _shorter_designs(whole: Design, stage: Stage | None) -> Iterator[tuple[Design, Design]]:
    """One for a look that is affordable, and one for some repeats of its time that saves work."""
    goal = whole.goal
    time = _REPEATS * max(float(crossing_time(goal, 0.0)), goal.traffic.period)
    time = float(math.ceil(time)) if goal.traffic.slotted else time
    while _events(whole) > tuning.SHORT_PATH and _REPEATS * time < goal.deadline:
        look, shorter = (_design(replace(goal, deadline=own), stage) for own in (time, _REPEATS * time))
        work, turns = _events(look) * tuning.SETTLING_RANGE[0], look.stages.stages[0].pace * time
        if work <= tuning.SETTLING_EVENTS and turns <= 2 * tuning.MOST_TURNS and 2 * _events(shorter) < _events(whole):
            yield look, shorter
        time *= _REPEATS


def direct_plan(
    goal: Goal, kernel_of: Callable[[Design], FluidPlan], *, crude: bool, is_overflow: bool, stage: Stage | None = None
) -> Plan:
    """Without a `stage`, the link must be overloaded, or the method crude."""
    stage = exact_stage(goal) if crude else stage
    design, doubt = _design(goal, stage), 0.0
    allowed = tuning.UNSETTLED if _events(design) < tuning.MOST_EVENTS / 10 else tuning.MOST_BIAS
    for look, shorter in _shorter_designs(design, stage):
        if (left := _unsettled(look, kernel_of, starts_afresh=is_overflow)) <= allowed:
            design, doubt, allowed = shorter, left, left
        if left <= tuning.UNSETTLED:
            break
    if _events(design) > tuning.MOST_EVENTS:
        raise OutOfReach(TOO_LONG)
    return Plan(
        "crude" if crude else "importance",
        kernel_of(design),
        minimum=_FIRST_ROUND // 4,
        pilot=_FIRST_ROUND,
        growth=4,
        doubt=doubt,
        relative_doubt=design.bias,
        cutoff=design.stages.cutoff,
    )
