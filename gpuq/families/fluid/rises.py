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
from gpuq.families.fluid.proposals import Refinement
from gpuq.families.fluid.survey import NEVER, Survey
from gpuq.families.fluid.twin.long_periods import LOW, MEAN_COUNT, WIDTH

_LIKELY = 0.1  # of the likeliest horizon's chance
_CLIMBING = 2.5  # a chance that grows more as the horizon doubles is that of passages which take about so long


@dataclass(frozen=True, eq=False)
class RiseGoal(Goal):
    is_uniform: ClassVar[bool] = True
    lag: float = 0.0
    most_drained: float = 0.0  # within the lag, as far as the targets go
    climb: float = 0.0  # the time that the slowest likely passage takes
    crossing: float = 0.0  # the same for a move by the level, either way, under any periods that last

    @cached_property
    def height(self) -> float:
        return self.level - min(max(self.drift, 0) * self.lag, self.most_drained)

    @cached_property
    def first_horizon(self) -> float:
        quickest = self.level / (self.fastest - min(self.traffic.capacity, 0))
        return min(max(quickest, min(self.lag, self.instant) / 2, float(self.traffic.slotted)), self.deadline)

    def passage_target(self, horizon: float, previous: float) -> Target:
        if self.drift <= 0:
            return super().passage_target(horizon, previous)
        need = max(self.height + self.drift * horizon, self.level)
        times = np.clip([previous, self.lag, horizon], previous, horizon)
        least = (self.level + self.drift * np.maximum(times - self.lag, 0)) * previous / times
        return Target(horizon, need, previous, min(float(least.min()), need))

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


def _with_lag(goal: RiseGoal, lag: float, drained_share: float = math.inf) -> RiseGoal:
    lag = min(float(math.ceil(lag)) if goal.traffic.slotted else lag, goal.deadline)
    return replace(goal, lag=lag, most_drained=min(drained_share, tuning.POWER_LAG) * goal.level)


def _peak_survey(goal: Goal) -> Survey:
    survey = Survey(goal)
    survey.pass_peak()
    return survey


def rise_goal(tail: Goal) -> RiseGoal:
    """Chooses the lag, from what is known of the tail at the same level and deadline."""
    refined = Refinement(Survey(tail), crude=True)
    times, chances = np.transpose([(o.target.horizon, h.chance + NEVER) for o, h in refined.horizons.items()])
    earlier = np.interp(times / 2, times, chances, left=0)
    climb = float(times[(chances > _CLIMBING * earlier) & (chances > tuning.LATE_SHARE * chances.max())].max(initial=0))
    time, chance = float(times[np.argmax(chances >= _LIKELY * chances.max())]), min(float(chances.max()), 1)
    goal = RiseGoal(
        tail.traffic,
        tail.measure,
        tail.level,
        tail.buffer,
        deadline=tail.deadline,
        scoring_share=tuning.SCORING_SHARE,
        climb=max(climb, time),
        crossing=_slowest_crossing(tail, time, chance),
    )
    # Under a tilt, a rise that begins a time s late has a weight of about exp(theta^2 variance s).
    draining = tail.level / tail.drift if tail.drift > 0 else math.inf
    surplus = max(tail.drift + tail.level / time, 1e-100)
    depth = max(-math.log(chance), 1)
    as_normal = min(tail.typical_variance(time) / surplus**2, max(time, tail.traffic.period))
    short = max(tuning.LAG_GAIN * max(min(time, draining) / depth, as_normal), tail.instant)
    long = _with_lag(goal, tuning.POWER_LAG * draining)
    if long.lag > short and (survey := _peak_survey(long)).lucky_share <= tuning.MOST_AVERAGED_LUCK:
        gain = math.log(max(o.strict.chance for o in survey.outlooks) / chance + NEVER)
        return _with_lag(goal, max(long.lag / max(gain / tuning.POWER_LAG_GAIN, 1), short))
    return _with_lag(goal, short, tuning.LAG_GAIN / depth)
