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
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from gpuq.arrays import Array, coarsen
from gpuq.estimators.philox import Random
from gpuq.estimators.plan import Plan, planning_tick
from gpuq.families.base import Question
from gpuq.families.fluid import tuning
from gpuq.families.fluid.clumps import Clumps
from gpuq.families.fluid.design import BLIND, Design, design_for
from gpuq.families.fluid.direct import direct_plan, is_overrun
from gpuq.families.fluid.goal import Goal
from gpuq.families.fluid.kernel import LookBack, build_kernel, drawn_shares, first_round, statistic_of
from gpuq.families.fluid.lasting import crossing_time
from gpuq.families.fluid.model import Fluid
from gpuq.families.fluid.rises import RiseGoal, rise_goal
from gpuq.families.fluid.traffic import Traffic
from gpuq.families.fluid.twin.overflow import Ages, OverflowPlan
from gpuq.families.measures import TAIL

_ENDLESS = 2.0**100  # ages: only rises that are not repeated then count
_CLUMPED = "overflows may come in clumps, as under a rare slow source, that last longer than a path can"
_RARE_ENDS = "overflows last very long, and too few paths see one begin"


def _ages(horizon: float, lag: float, look_back: LookBack) -> Ages:
    youngest = math.fmod(horizon, lag) or lag
    seen = (look_back.end - lag / 2 - youngest) / lag + 1 if look_back.end < horizon else 0.0
    return Ages(lag, youngest, float(round((horizon - youngest) / lag) + 1), seen, look_back.chances)


def _kernel(question: Question[Fluid], design: Design, look_back: LookBack, ages: Ages) -> OverflowPlan:
    plain = build_kernel(design, statistic_of(question, design.goal), 1.0, look_back)
    return OverflowPlan(**vars(plain), ages=ages)


def _event_kernel(question: Question[Fluid], design: Design) -> OverflowPlan:
    horizon = design.goal.deadline
    return _kernel(question, design, LookBack(), _ages(horizon, horizon, LookBack()))


@dataclass(frozen=True, eq=False)
class _Rises:
    """A design, and what a first look with its shortest paths finds."""

    question: Question[Fluid]
    goal: RiseGoal

    @cached_property
    def design(self) -> Design:
        return design_for(self.goal, crude=False)

    @property
    def margin(self) -> float:
        """Every path goes on for this long."""
        return self.goal.lag + max(tuning.DRAINS_SEEN * float(crossing_time(self.goal, 0.0)), self.goal.lag)

    def kernel(self, look_back: LookBack, horizon: float) -> OverflowPlan:
        ages = _ages(horizon, self.goal.lag, look_back)
        kernel = _kernel(self.question, self.design, look_back, ages)
        return replace(kernel, typical_score=max(ages.count - self.goal.climb / ages.lag, 1))

    @cached_property
    def short_kernel(self) -> OverflowPlan:
        return self.kernel(LookBack(np.array([self.margin]), end=self.goal.deadline), self.goal.deadline)

    @cached_property
    def events(self) -> float:
        """Of a path that is drawn."""
        drawn = drawn_shares(self.short_kernel)
        return float(tuning.FORECAST_EVENTS + drawn @ self.short_kernel.proposals.events / drawn.sum())

    @property
    def least_look_back(self) -> float:
        return max(float(self.short_kernel.proposals.end.max()), tuning.LOOK_BACK_RATIO * self.goal.slowest)

    def _scores(self, ages: float, first: int, count: int) -> Array:
        kernel = replace(self.short_kernel, ages=replace(self.short_kernel.ages, count=ages), typical_score=ages)
        batch, tick = kernel.batch_size(), planning_tick.get()
        starts = range(first, first + count, batch)
        return np.concatenate(
            [kernel.outcomes(Random(0, i, min(batch, first + count - i)), tick)[:, 0] for i in starts]
        )

    @cached_property
    def _look_size(self) -> int:
        events = self.events * drawn_shares(self.short_kernel).sum()
        return int(np.clip(tuning.RATE_PILOT_EVENTS / events, *tuning.RATE_PILOT_RANGE))

    @cached_property
    def unrepeated(self) -> tuple[float, float]:
        """The rate of rises that no other soon follows, and the share of the replications that show one."""
        scores = self._scores(_ENDLESS, 0, self._look_size) / _ENDLESS
        while len(scores) < tuning.RATE_PILOT_GROWTH * self._look_size:
            if (share := self._scoring(scores)) * len(scores) >= tuning.FEWEST_RISES:
                break
            scores = np.append(scores, self._scores(_ENDLESS, len(scores), len(scores)) / _ENDLESS)
        share = self._scoring(scores)
        return float(coarsen(np.array(max(scores.mean(), 0) / self.goal.lag * (share > 0)), 8)), share

    @staticmethod
    def _scoring(scores: Array) -> float:
        """Repeated rises score next to nothing of so many ages."""
        return float(np.mean(scores > 1e-90 + 1e-6 * scores.max()) * (scores.max() > 0))

    def chance_within(self, time: float) -> float:
        """Roughly, and at least the chance of an overflow, if that is not small."""
        at_once = self.design.sure if self.design.sure < tuning.COMMON_OVERFLOW / 100 else self._early_chance
        return at_once + self.unrepeated[0] * time

    @cached_property
    def _early_chance(self) -> float:
        ages = self.short_kernel.ages
        return float(self._scores(min(ages.count, math.ceil(self.goal.slowest / ages.lag)), 0, self._look_size).mean())


def _look_back(rises: _Rises, clumps: Clumps, end: float) -> LookBack:
    rungs = max(math.ceil(math.log(end / rises.margin, tuning.LOOK_BACK_RATIO)), 0)
    lengths = np.minimum(rises.margin * tuning.LOOK_BACK_RATIO ** np.arange(rungs + 1.0), end)
    costs = rises.events + rises.design.stages.stages[0].events_per_time * (lengths - lengths[0])
    repeated = np.array([1.0, *map(clumps.beyond, lengths[:-1])]) + clumps.rate * lengths
    chances = np.minimum(np.maximum(rises.events / costs, tuning.SEEN_PER_CLUMP * repeated), 1)
    return LookBack(lengths, coarsen(np.maximum.accumulate(chances[::-1])[::-1], 8), end)


def _added_events(rises: _Rises, look_back: LookBack) -> float:
    return float(rises.design.stages.stages[0].events_per_time * np.diff(look_back.lengths) @ look_back.chances[1:])


def _hazard_doubt(clumps: Clumps, end: float) -> float:
    """As a share of the hazard. The divisor is right only to first order in the chance within the look-back."""
    if end >= clumps.horizon:
        return 0.0
    rate, goal = clumps.rate, clumps.goal
    within = rate * end**2 / clumps.horizon + (rate * goal.lag) ** 2 + rate * goal.traffic.slotted
    return min(1 - clumps.least_hazard(end) + within, 1.0)


def _in_the_chance(clumps: Clumps, doubt: float) -> float:
    hazard = clumps.rate * clumps.horizon
    return 1 - math.expm1(-hazard * (1 - doubt)) / math.expm1(-hazard)


def _enough_look_back(rises: _Rises, clumps: Clumps) -> float:
    end = rises.least_look_back
    for wanted, work in tuning.LOOK_BACK_WORK:
        while end < clumps.horizon and _in_the_chance(clumps, _hazard_doubt(clumps, end)) > wanted:
            further = min(end * tuning.LOOK_BACK_RATIO, clumps.horizon)
            too_long = _added_events(rises, _look_back(rises, clumps, further)) > 10 * rises.events + work
            if too_long or rises.chance_within(further) > tuning.COMMON_OVERFLOW:
                break
            end = further
    return min(end, clumps.horizon)


def _aimed_well(rises: _Rises) -> tuple[_Rises, str]:
    """Plans again if few of the paths that reach their targets score, since lesser routes then matter; and a caveat."""
    goal, sure = rises.goal, rises.design.sure
    if goal.deadline < rises.least_look_back / tuning.LOOK_BACK_RATIO or not sure:
        return rises, ""
    scoring = rises.unrepeated[0] * goal.lag / sure + goal.lag / goal.deadline
    if scoring < tuning.LEAST_SCORING_SHARE:
        return rises, _RARE_ENDS
    return (
        replace(rises, goal=replace(goal, scoring_share=scoring)) if scoring < goal.scoring_share / 10 else rises
    ), ""


def overflow_plan(question: Question[Fluid], method: str) -> Plan:
    tail = Goal(Traffic.of(question.model), TAIL, question.level, math.inf, deadline=question.horizon)
    direct = partial(direct_plan, tail, partial(_event_kernel, question), crude=method == "crude", is_overflow=True)
    if method == "crude" or is_overrun(tail):
        return direct()
    rises = _Rises(question, rise_goal(tail))
    design = rises.design
    if rises.chance_within(min(rises.least_look_back, tail.deadline)) > tuning.COMMON_OVERFLOW:
        return direct(stage=design.stages.stages[0])
    rises, caveat = _aimed_well(rises)
    design, goal, (rate, scoring) = rises.design, rises.goal, rises.unrepeated
    rate = max(rate, 1e-100) if scoring else max(design.sure, 1e-100) / goal.slowest
    clumps = Clumps(goal, rate, min(tail.deadline, tuning.CERTAIN_HAZARD / rate))
    end = _enough_look_back(rises, clumps)
    doubt, look_back = _hazard_doubt(clumps, end), _look_back(rises, clumps, end)
    if (
        _in_the_chance(clumps, doubt) > tuning.LOOK_BACK_WORK[-1][0]
        and rises.chance_within(clumps.horizon) > tuning.COMMON_OVERFLOW / 4
    ):
        if design.stages.events(np.array([min(clumps.horizon, 4 / rate)]))[0] < tuning.LOOK_BACK_WORK[-1][1]:
            return direct(stage=design.stages.stages[0])
    kernel = rises.kernel(look_back, clumps.horizon)
    # A forecast knows nothing of repeats, so it may spare fewer paths where they are common.
    least_doubt = np.maximum(kernel.proposals.least_doubt, min(3 * math.sqrt(clumps.beyond(rises.margin)), 1))
    kernel = replace(kernel, proposals=replace(kernel.proposals, least_doubt=least_doubt))
    needed = 4 * tuning.FEWEST_RISES / max(scoring, 1 / (100 * kernel.ages.count)) * (kernel.ages.count > 1)
    if needed > tuning.MOST_PILOT:
        caveat, needed = caveat or _RARE_ENDS, 0
    if _in_the_chance(clumps, doubt) > tuning.MOST_BIAS:
        caveat = _CLUMPED
    pilot = max(first_round(kernel), 4 * int(needed))
    return Plan(
        "importance",
        kernel,
        minimum=pilot // 4,
        pilot=pilot,
        growth=4,
        relative_doubt=min(design.bias + doubt, 1.0),
        caveat=BLIND if design.bias > tuning.MOST_BIAS else caveat,
        cutoff=design.stages.cutoff,
        is_hazard=end < clumps.horizon,
    )
