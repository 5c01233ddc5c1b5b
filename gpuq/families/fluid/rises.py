"""The goal of the overflow estimator: a rise of the net input by the level, which begins within a lag of now."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from gpuq.arrays import Array
from gpuq.families.fluid import tuning
from gpuq.families.fluid.goal import Goal, Target
from gpuq.families.fluid.lasting import crossing_time, lasting_sets
from gpuq.families.fluid.members import Member
from gpuq.families.fluid.outlook import NEVER
from gpuq.families.fluid.proposals import Refinement
from gpuq.families.fluid.survey import Survey
from gpuq.families.fluid.twin.long_periods import LOW, MEAN_COUNT, WIDTH

_LIKELY = 0.1  # of the likeliest horizon's chance
_CLIMBING = 2.5  # a chance that grows more as the horizon doubles is that of passages which take about so long


@dataclass(frozen=True, eq=False)
class RiseGoal(Goal):
    is_rise: ClassVar[bool] = True
    lag: float = 0.0
    aimed_lag: float = 0.0  # the proposals aim at rises that begin within this part of it
    quickest: float = 0.0  # no rise that matters takes less time
    climb: float = 0.0  # the time that the slowest likely passage takes
    crossing: float = 0.0  # the same for a move by the level, either way, under any periods that last

    @cached_property
    def height(self) -> float:
        return self.level - min(max(self.drift, 0) * self.aimed_lag, tuning.POWER_LAG * self.level)

    @cached_property
    def first_horizon(self) -> float:
        quickest = max(self.level / (self.fastest - min(self.traffic.capacity, 0)), self.quickest)
        # Most of the score comes from rises that end within the lag, and at a level near 0 they may end at once.
        least = min(self.lag, self.instant) * (0.5 if self.drift <= 0 else tuning.BRIEF_RISE)
        return min(max(quickest, least, float(self.traffic.slotted)), self.deadline)

    def _need(self, times: Array, lag: float) -> Array:
        """The input beyond the mean of a rise that ends at these times, and begins as late as it may."""
        return np.asarray(self.level + self.drift * np.maximum(times - lag, np.minimum(self.quickest, times)))

    def passage_target(self, horizon: float, previous: float) -> Target:
        if self.drift <= 0:
            return super().passage_target(horizon, previous)
        need = float(self._need(np.array(horizon), self.aimed_lag))
        times = np.clip([previous, self.quickest + self.lag, horizon], previous, horizon)
        return Target(horizon, need, previous, min(float((self._need(times, self.lag) * previous / times).min()), need))

    @property
    def slowest(self) -> float:
        return max(self.climb, self.crossing) + self.lag

    def undecided(self, time: float) -> float:
        return float(min(tuning.SLOW_RISE * self.slowest / time, 1) ** tuning.SLOW_RISE_POWER)

    def weighed(self, member: Member, horizon: float, cells: Array) -> tuple[Array, Array]:
        """Periods that fill the buffer and then last make the second queue pass too, and score one age at most. So
        they count for less, and at least half of the draws go to the others."""
        longest = horizon + tuning.LASTING * self.slowest
        cuts = np.array([member.law.sf(longest)] * 2 + [member.law.excess.sf(longest)]).ravel()
        brief, lasting = cells.copy(), cells.copy()
        lasting[..., WIDTH] = np.clip(cuts - cells[..., LOW], 0, cells[..., WIDTH])
        brief[..., LOW] += lasting[..., WIDTH]
        brief[..., WIDTH] -= lasting[..., WIDTH]
        share = brief[..., WIDTH] / np.maximum(cells[..., WIDTH], 1e-300)
        brief[..., MEAN_COUNT] *= share
        lasting[..., MEAN_COUNT] *= 1 - share
        needed = max(self.drift // member.surplus + 1, 1)
        can_fill = member.group.arrival_rate or needed <= member.sources
        worth = np.clip(share, min(self.lag / self.deadline, 1), 1) ** (1 / needed) if can_fill else 1.0
        weights = brief[..., MEAN_COUNT] + worth * lasting[..., MEAN_COUNT]
        drawn = np.maximum(share, 0.5 * (share > 0))
        return np.hstack([brief, lasting]), np.hstack([weights * drawn, weights * (1 - drawn)])


def _slowest_crossing(tail: Goal, start: float, answer: float) -> float:
    """Of the sets of periods that are not too unlikely to last for their own crossing."""
    slowest, time = float(crossing_time(tail, 0.0)), start
    members = [(member, 1.0) for member in tail.members if member.surplus > 0 or tail.drift <= 0]
    while time < tail.deadline:
        sets = lasting_sets(time, members)
        likely = sets.surplus[sets.log_chance > math.log(tuning.LEAST_SET_SHARE * answer * time / start)]
        longest = float(crossing_time(tail, likely).max(initial=0))
        slowest = max(slowest, min(longest, 4 * time))
        if longest <= 4 * time:
            break
        time *= 4
    return min(slowest, tail.deadline)


def _with_lag(goal: RiseGoal, lag: float, aimed_lag: float = math.inf) -> RiseGoal:
    lag = min(float(math.ceil(lag)) if goal.traffic.slotted else lag, goal.deadline)
    return replace(goal, lag=lag, aimed_lag=min(aimed_lag, lag))


def _chances(goal: Goal) -> Array:
    """The horizons, and the chance of reaching the target at each."""
    horizons = Refinement(Survey(goal), crude=True).horizons
    return np.transpose([(outlook.target.horizon, horizon.chance + NEVER) for outlook, horizon in horizons.items()])


def rise_goal(tail: Goal) -> RiseGoal:
    """Chooses the lag, from what is known of the tail at the same level and deadline."""
    times, chances = _chances(tail)
    chance, earlier = min(float(chances.max()), 1), np.interp(times / 2, times, chances, left=0)
    time, depth = float(times[np.argmax(chances >= _LIKELY * chance)]), max(-math.log(chance), 1)
    climb = float(times[(chances > _CLIMBING * earlier) & (chances > tuning.LATE_SHARE * chance)].max(initial=time))
    # A quick rise may be over as quickly, so it adds more to the rate of rises than to the tail.
    first = int(np.argmax(chances * depth * time / times > tuning.LATE_SHARE * chance))
    goal = RiseGoal(
        tail.traffic,
        tail.measure,
        tail.level,
        tail.buffer,
        deadline=tail.deadline,
        scoring_share=tuning.SCORING_SHARE,
        quickest=float(times[first - 1]) if first else tail.level / tail.fastest,
        climb=climb,
        crossing=_slowest_crossing(tail, time, chance),
    )
    draining = tail.level / tail.drift if tail.drift > 0 else time
    as_normal = tail.typical_variance(time) / max(tail.drift + tail.level / time, 1e-100) ** 2
    tilted = max(min(time, draining) / depth, min(as_normal, max(time, tail.traffic.period)))
    # Periods that overlap only briefly, within a lag that is longer than a drain, get no proposal.
    least = min(tail.instant, max(draining, tuning.BRIEF_LAG * tail.briefest))
    short = _with_lag(
        goal, max(tuning.TILTED_LAG * tilted, least), min(tuning.TILTED_LAG / depth, tuning.POWER_LAG) * draining
    )
    long = _with_lag(goal, tuning.POWER_LAG * max(draining, time))
    for _ in range(tuning.LAG_TRIES * (tail.drift > 0)):
        if long.lag <= short.lag:
            break
        if (gain := math.log(_chances(long)[1].max() / chance)) <= tuning.LAG_GAIN:
            return long
        long = _with_lag(goal, long.lag * min(0.8 * tuning.LAG_GAIN / gain, 0.6))
    return short
