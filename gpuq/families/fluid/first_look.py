"""The overflow kernel for a design, and a small run of its twin, which shows how often overflows come.

The survey's chances err on the high side by orders of magnitude, and the look-back must be set from the true rate.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gpuq.arrays import Array, coarsen
from gpuq.estimators.philox import Random
from gpuq.estimators.plan import planning_tick
from gpuq.families.base import Question
from gpuq.families.fluid import tuning
from gpuq.families.fluid.design import Design, design_for
from gpuq.families.fluid.kernel import LookBack, build_kernel, statistic_of
from gpuq.families.fluid.lasting import crossing_time, has_slow_states
from gpuq.families.fluid.model import Fluid
from gpuq.families.fluid.proposals import UNTILTED
from gpuq.families.fluid.rises import RiseGoal
from gpuq.families.fluid.twin.overflow import Ages, OverflowPlan

_ENDLESS = 2.0**100  # ages: only rises that are not repeated then count
_LATE_SHARE = 0.02  # of the proposals: the twin is too slow for their long paths
_MOST_PASSED_OVER = 0.25  # the same for all whose paths are too long; the rate comes out that much too low


def overflow_kernel(
    question: Question[Fluid], design: Design, horizon: float, lag: float, look_back: LookBack
) -> OverflowPlan:
    youngest = math.fmod(horizon, lag) or lag
    seen = (look_back.end - lag / 2 - youngest) / lag + 1 if look_back.end < horizon else 0.0
    ages = Ages(lag, youngest, float(round((horizon - youngest) / lag) + 1), seen, look_back.chances)
    return OverflowPlan(**vars(build_kernel(design, statistic_of(question, design.goal), 1.0, look_back)), ages=ages)


@dataclass(frozen=True, eq=False)
class FirstLook:
    question: Question[Fluid]
    goal: RiseGoal

    @cached_property
    def design(self) -> Design:
        return design_for(self.goal, crude=False)

    @cached_property
    def margin(self) -> float:
        """Every path goes on for this long."""
        draining, lag = tuning.DRAINS_SEEN * float(crossing_time(self.goal, 0.0)), self.goal.lag
        return lag + min(max(draining, 3 * lag), tuning.LAGS_SEEN * lag)

    def kernel(self, horizon: float, look_back: LookBack) -> OverflowPlan:
        kernel = overflow_kernel(self.question, self.design, horizon, self.goal.lag, look_back)
        return replace(kernel, typical_score=max(kernel.ages.count - self.goal.climb / self.goal.lag, 1))

    @cached_property
    def _short(self) -> OverflowPlan:
        return self.kernel(self.goal.deadline, LookBack(np.array([self.margin])))

    @cached_property
    def drawn(self) -> float:
        """The share of the paths that are drawn whatever their forecast."""
        return float(self._short.proposals.drawn_shares().sum())

    @cached_property
    def events(self) -> float:
        """What a path costs that is drawn."""
        drawn = self._short.proposals.drawn_shares()
        return float(tuning.FORECAST_EVENTS + drawn @ self._short.proposals.events / drawn.sum())

    @property
    def least_look_back(self) -> float:
        return max(float(self._short.proposals.end.max()), tuning.LOOK_BACK_RATIO * self.goal.slowest)

    @cached_property
    def _rough(self) -> OverflowPlan | None:
        """It draws no path that is forecast well, or that only guards the weights. None if the rest are too long."""
        every = self._short.proposals
        tilted, guard = np.transpose([((p.columns != UNTILTED).any(), p.is_guard) for p in self.design.proposals])
        trusted = (every.noise >= 0) & (every.least_doubt < tuning.TRUSTED_DOUBT)
        wanted = (tilted | ~(trusted | guard)) & (every.cumulative[:-1] < 1 - _LATE_SHARE)
        too_long = every.end * self.design.stages.stages[0].pace > tuning.MOST_TURNS
        too_long |= every.events > tuning.RATE_PILOT_EVENTS / 10
        if every.share[wanted & too_long & ~guard].sum() > _MOST_PASSED_OVER:
            return None
        run_chance = every.run_chance * (wanted & ~too_long)
        every = replace(every, run_chance=run_chance, least_doubt=every.least_doubt * ~trusted)
        return replace(self._short, proposals=every, typical_score=math.inf)

    def _size(self, times: int) -> int:
        """The replications of a look with so many times the usual work."""
        if (kernel := self._rough) is None:
            return 0
        events, (fewest, most) = kernel.proposals.drawn_shares() @ kernel.proposals.events + 1, tuning.RATE_PILOT_RANGE
        return int(np.clip(times * tuning.RATE_PILOT_EVENTS / events, fewest, times * most))

    def _scores(self, ages: float, count: int) -> Array:
        if (kernel := self._rough) is None:
            return np.zeros(1)
        return replace(kernel, ages=replace(kernel.ages, count=ages)).outcomes(
            Random(0, 0, count), planning_tick.get()
        )[:, 0]

    @cached_property
    def _lone_rises(self) -> Array:
        """The scores of the rises that no other soon follows, as chances within one lag."""
        small, large = self._size(1), self._size(tuning.RATE_PILOT_GROWTH)
        for count in (small, large) if large > 4 * small else (large,):
            scores = self._scores(_ENDLESS, count) / _ENDLESS
            scores *= np.abs(scores) > 1e-15 * self.design.likeliest
            if np.count_nonzero(scores) >= 2 * tuning.FEWEST_RISES:
                break
        return scores

    @cached_property
    def rate(self) -> float:
        """Of those rises; 0 if too few were seen, or if the deadline leaves no time for a rate."""
        if self.goal.deadline <= self.goal.slowest or np.count_nonzero(self._lone_rises) < tuning.FEWEST_RISES:
            return 0.0
        return float(coarsen(np.array(max(self._lone_rises.mean(), 0) / self.goal.lag), 8))

    @property
    def rate_or_bound(self) -> float:
        return max(self.rate or min(self.design.likeliest, 1) / self.goal.lag, 1e-100)

    @property
    def scoring(self) -> float:
        """The share of the replications that show such a rise, on the low side if none did."""
        goal = self.goal
        is_long = goal.deadline > goal.slowest
        if is_long and self._lone_rises.any():
            return np.count_nonzero(self._lone_rises) / len(self._lone_rises)
        usual = tuning.SCORING_SHARE * goal.lag / min(goal.slowest, goal.deadline)
        is_rarer = is_long and usual * len(self._lone_rises) > tuning.FEWEST_RISES
        if is_rarer or has_slow_states(goal, tuning.LASTING * goal.climb):
            return tuning.SCORING_SHARE / 4 * goal.lag / goal.deadline
        return usual

    @cached_property
    def _early_chance(self) -> float:
        """Of an overflow within the time that one takes."""
        if self.design.likeliest * self.goal.slowest / self.goal.lag < tuning.COMMON_OVERFLOW / 10:
            return 0.0
        ages = min(self._short.ages.count, math.ceil(self.goal.slowest / self.goal.lag))
        return float(coarsen(self._scores(ages, self._size(1)).mean(), 8)) if self._rough else self.design.sure

    def chance_within(self, time: float) -> float:
        """Of an overflow, roughly, where that is not small."""
        early = self._early_chance
        if time <= self.goal.slowest or early > tuning.COMMON_OVERFLOW:
            return early
        return early + time * (self.rate or self.scoring * self.design.sure / self.goal.lag)
