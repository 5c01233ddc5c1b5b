"""A first look at one horizon, without tilts: how likely a passage is by then, and whether it needs luck from the
short periods. Those are taken to come as a Poisson process, whose Chernoff bound errs toward saying that it does."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpuq.arrays import Array
from gpuq.families.fluid import tuning
from gpuq.families.fluid.goal import Goal, Target
from gpuq.families.fluid.members import (
    ShortPeriods,
    by_group,
    comes_in_bursts,
    long_count,
    run_amounts,
    short_periods,
)
from gpuq.families.fluid.planting import LongCells, Planting, gap_grid, long_cells, plan_planting
from gpuq.families.measures import ACTIVITY_PERIOD

NEVER = 1e-250  # stands for a chance of 0


@dataclass(frozen=True, eq=False)
class Band:
    """Horizons up to `end` that call the same periods long."""

    goal: Goal
    end: float
    thresholds: Array  # by member: longer periods are planted

    @classmethod
    def tilted(cls, goal: Goal, end: float) -> "Band":
        rising = sum(member.surplus > 0 for member in goal.members)
        thresholds = np.array([m.long_from(end, long_count(m, rising, tuning.LONG_COUNT)) for m in goal.members])
        if goal.measure == ACTIVITY_PERIOD:  # one period may be enough, however light its tail
            rare = [m.rare_length(end, tuning.LONG_COUNT) if m.surplus > 0 else math.inf for m in goal.members]
            thresholds = np.minimum(thresholds, np.maximum(rare, goal.level / 2))
        return cls(goal, end, np.floor(thresholds) if goal.traffic.slotted else thresholds)

    @classmethod
    def untilted(cls, goal: Goal, start: float, end: float) -> "Band":
        """Planting has more to do here; but a period that fills under one step of the gap need not be long."""
        thresholds, rising = cls.tilted(goal, end).thresholds, sum(member.surplus > 0 for member in goal.members)
        for index in np.flatnonzero(np.isfinite(thresholds)):
            member = goal.members[index]
            allowed = member.rare_length(end, long_count(member, rising, tuning.UNTILTED_LONG_COUNT))
            step = (goal.height + max(goal.drift, 0) * start) / tuning.GAP_STEPS / member.surplus
            thresholds[index] = max(min(thresholds[index], max(allowed, start / 8)), min(step, start / 8))
        return cls(goal, end, np.floor(thresholds) if goal.traffic.slotted else thresholds)

    @cached_property
    def limits(self) -> Array:
        """By member: a typical path has no longer period, apart from planted ones."""
        rare = [m.rare_length(self.end, 1e-40 if m.surplus > 0 else 0.3) for m in self.goal.members]
        return np.where(np.isfinite(self.thresholds), self.thresholds, rare)

    def _short_periods(self, longest: float) -> list[ShortPeriods]:
        traffic = self.goal.traffic
        return list(map(short_periods, traffic.groups, by_group(traffic, np.minimum(self.limits, longest))))

    @cached_property
    def variance(self) -> float:
        return sum(short.variance for short in self._short_periods(self.end))

    @cached_property
    def normal_variance(self) -> float:
        """Of the periods that are short enough for their sum to be about normal."""
        longest = self.end / (3 * tuning.BAND_RATIO)
        return sum(short.variance for short in self._short_periods(longest) if short.memory < longest)

    @cached_property
    def surge(self) -> float:
        """By about this factor the input is quicker while the sources have no long silences."""
        factors = np.array([1 / group.usual_shares.sum() for group in self.goal.traffic.groups])
        variances = np.array([short.variance for short in self._short_periods(self.end)]) + 1e-300
        return math.sqrt(np.average(factors**2, weights=variances))

    @cached_property
    def burst(self) -> float:
        """The most that a run of short periods adds, where a source's states come in bursts."""
        pairs = zip(self.goal.traffic.groups, self._short_periods(self.end), strict=True)
        return max(g.surplus.max() * min(30 * short.memory, self.end) * comes_in_bursts(g) for g, short in pairs)

    def typical_excess(self, horizon: float) -> float:
        """Per unit of time, of a path without long periods."""
        long = sum(m.long_excess(horizon, limit) for m, limit in zip(self.goal.members, self.limits, strict=True))
        return -long - sum(group.deficit(horizon) for group in self.goal.traffic.groups) / horizon


@dataclass(frozen=True, eq=False)
class Outlook:
    """One target, seen with one choice of long periods."""

    target: Target
    band: Band

    @cached_property
    def typical_excess(self) -> float:
        return self.band.typical_excess(self.target.horizon)

    @cached_property
    def gaps(self) -> Array:
        return gap_grid(self.target.need - self.typical_excess * self.target.horizon)

    @cached_property
    def least_gaps(self) -> Array:
        typical = max(self.typical_excess * time for time in (self.target.previous, self.target.horizon))
        return gap_grid(self.target.least_need - typical)

    @cached_property
    def cells(self) -> list[LongCells]:
        goal = self.band.goal
        return long_cells(
            goal.members, self.band.thresholds, self.target.horizon, self.gaps[-1], goal.traffic.slotted, goal.weighed
        )

    @cached_property
    def _short_amounts(self) -> tuple[Array, Array]:
        """What short periods add by the horizon, and how many of them; a last amount makes up their variance."""
        band, horizon = self.band, self.target.horizon
        parts = [member.amounts(horizon, limit) for member, limit in zip(band.goal.members, band.limits, strict=True)]
        parts += [run_amounts(group, horizon) for group in band.goal.traffic.groups]
        amounts, counts = np.concatenate(parts, axis=1)
        missing = max(band.variance * horizon - counts @ amounts**2, 0)
        step = max(band.burst, 1e-3 * math.sqrt(missing), 1e-100)
        return np.append(amounts, step), np.append(counts, missing / step**2)

    @cached_property
    def deviation(self) -> float:
        """Of the short periods' input, and at least that."""
        amounts, counts = self._short_amounts
        return math.sqrt(counts @ amounts**2)

    @property
    def normal_deviation(self) -> float:
        return math.sqrt(self.band.normal_variance * self.target.horizon)

    @cached_property
    def _cumulant(self) -> tuple[Array, Array]:
        amounts, counts = self._short_amounts
        need = max(self.gaps[-1], self.deviation, 1e-100)
        thetas = np.geomspace(0.3 / need, min(40 / max(self.deviation, 1e-100), 1e5 / need), 28)
        gains = np.minimum(np.outer(thetas, amounts), 300)
        return thetas, np.where(np.abs(gains) < 1e-3, gains**2 / 2, np.expm1(gains) - gains) @ counts

    def rest(self, gaps: Array) -> Array:
        """A bound on the chance that the short periods fill each gap."""
        thetas, cumulant = self._cumulant
        exponents = self.band.goal.luck_power * (cumulant - np.outer(gaps, thetas)).min(axis=1)
        return np.exp(exponents.clip(math.log(NEVER), 0))

    @cached_property
    def strict(self) -> Planting:
        return plan_planting(self.cells, self.gaps, self.rest(self.gaps))

    @cached_property
    def loose(self) -> Planting:
        return plan_planting(self.cells, self.least_gaps, self.rest(self.least_gaps), self.target.previous)

    @cached_property
    def undecided(self) -> float:
        return self.band.goal.undecided(self.target.horizon)

    @cached_property
    def lucky(self) -> float:
        """The part of the strict chance that needs luck from the short periods; ordinary luck counts for little."""
        return self._needing_luck(1.0)

    @property
    def most_lucky(self) -> float:
        """The same, allowing for spells without long silences, in which a Poisson process of periods is too slow."""
        return self._needing_luck(self.band.surge) if self.band.surge > tuning.LEAST_SURGE else self.lucky

    def _needing_luck(self, surge: float) -> float:
        gaps, rest, normal = self.gaps, self.rest(self.gaps / surge), self.normal_deviation
        if len(gaps) == 1:
            return 0.0
        covered = max(0.08 * self.band.goal.height, 1.5 * gaps[1])  # by the loose proposals
        counted = (
            rest * np.where(gaps > 3.7 * normal, 1, 2 * tuning.DEEP_SHARE * (gaps > 1.5 * normal)) * (gaps > covered)
        )
        if counted.max() < 1e-9:
            return float(rest[-1])
        counted += NEVER
        return plan_planting(self.cells, self.gaps, counted).chance

    @property
    def spread(self) -> float:
        """Of the short periods' input, as a share of what is needed."""
        return self.deviation / max(self.gaps[-1], 1e-300)

    @property
    def is_smooth(self) -> bool:
        """Whether the short periods add up to a small and normal noise."""
        return self.band.normal_variance >= 0.6 * self.band.variance and self.spread < 0.5

    @cached_property
    def sure(self) -> float:
        """The chance that is left without such luck."""
        return max(self.strict.chance - 1.01 * self.lucky, 0) * self.undecided

    @cached_property
    def without_luck(self) -> float:
        """The chance that long periods alone fill the gap."""
        return plan_planting(self.cells, self.gaps, (self.gaps == 0) + NEVER).chance * self.undecided

    @cached_property
    def bound(self) -> float:
        return max(self.loose.chance, self.strict.chance) * self.undecided

    def repeats(self, least_chance: float) -> bool:
        """Whether one long period for each source may not be enough."""
        horizon = self.target.horizon
        if self.band.goal.is_rise:  # by a late horizon, the first of them would have been enough
            least_chance /= self.undecided
        for part in self.cells:
            enough = min(horizon, self.gaps[-1] / part.member.surplus)
            shortest = max(self.band.thresholds[part.position], tuning.LEAST_REPEATED * enough)
            if comes_in_bursts(part.member.group) or part.member.repeats(horizon, shortest, least_chance):
                return True
        return False
