"""A first look at every horizon, without tilts: how likely a passage is by then, and whether it needs luck from the
short periods. Those are taken to come as a Poisson process, whose Chernoff bound errs toward saying that it does."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import takewhile

import numpy as np

from gpuq.arrays import Array
from gpuq.estimators.plan import planning_tick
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
from gpuq.families.fluid.twin.sources import NODE_SHIFT
from gpuq.families.measures import ACTIVITY_PERIOD

NEVER = 1e-250  # stands for a chance of 0
_FIRST_HORIZONS = 60


class TimeGrid:
    """Horizons lie where the rows of the tilts' tables change, or at the deadline."""

    def __init__(self, goal: Goal) -> None:
        self.slotted, self.deadline = goal.traffic.slotted, goal.deadline
        shortest = min(goal.first_horizon, 16 * goal.traffic.period) if goal.measure.is_duration else goal.first_horizon
        self.offset = max(2.0 ** math.floor(math.log2(shortest / 2)), 8.0 * self.slotted)
        self._first = int(np.float64(self.offset).view(np.int64)) >> NODE_SHIFT

    def edges(self, end: float) -> Array:
        """From 0 to the first one beyond `end`."""
        last = (int(np.float64(end + self.offset).view(np.int64)) >> NODE_SHIFT) + 1
        return (np.arange(self._first, last + 1) << NODE_SHIFT).view(np.float64) - self.offset

    def after(self, time: float) -> float:
        """The first edge that is not before this time; but the deadline takes the place of the last edge before it."""
        node = max((int(np.float64(time + self.offset).view(np.int64)) - 1 >> NODE_SHIFT) + 1, self._first + 1)
        edge, following = (np.array([node, node + 1]) << NODE_SHIFT).view(np.float64) - self.offset
        return float(edge if following <= self.deadline else self.deadline)

    def starts(self, edges: Array) -> Array:
        """For each row, the horizon of the proposals that begin in it."""
        return np.where(edges[1:] <= self.deadline, edges[:-1], self.deadline)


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


class Survey:
    def __init__(self, goal: Goal) -> None:
        self.goal, self.grid = goal, TimeGrid(goal)
        self.outlooks = list(_around_duration(goal, self.grid)) if goal.measure.is_duration else []
        self.peak = 0.0  # of the bounds

    @property
    def _is_at_deadline(self) -> bool:
        return bool(self.outlooks) and self.outlooks[-1].target.horizon >= self.goal.deadline

    @property
    def later(self) -> float:
        """About the most that passages after the last horizon add."""
        return 0.0 if self.goal.measure.is_duration or self._is_at_deadline else 2 * self.outlooks[-1].bound

    @property
    def lucky_share(self) -> float:
        """About how much of the answer needs rare luck from the short periods; it errs on the high side."""
        return sum(o.lucky * o.undecided for o in self.outlooks) / sum(
            o.strict.chance * o.undecided + NEVER for o in self.outlooks
        )

    def _add(self) -> None:
        planning_tick.get()()
        goal, last = self.goal, self.outlooks[-1] if self.outlooks else None
        fading = last is not None and last.bound < self.peak / 20
        if last and math.isfinite(goal.deadline) and last.lucky > last.strict.chance / 2:
            fading = False  # the tilts may find the peak later than this bound does
        ratio = tuning.LATE_HORIZON_RATIO if fading else tuning.HORIZON_RATIO
        horizon = self.grid.after(last.target.horizon * ratio if last else _first_that_matters(goal, self.grid))
        if last and horizon <= last.band.end:
            band = last.band
        else:
            end = max(horizon * tuning.BAND_RATIO ** (1 + fading), 2 * goal.window)
            band = Band.untilted(goal, horizon, min(end, goal.deadline))
        self.outlooks.append(
            Outlook(goal.passage_target(horizon, last.target.horizon if last else horizon / 1.5), band)
        )
        self.peak = max(self.peak, self.outlooks[-1].bound)

    def _is_full(self) -> bool:
        return self.goal.measure.is_duration or self._is_at_deadline or len(self.outlooks) >= tuning.MOST_HORIZONS

    def pass_peak(self) -> None:
        """Adds horizons until the bound has fallen well below its peak, or for some octaves in any case."""
        while not self._is_full():
            self._add()
            fallen, many = self.outlooks[-1].bound < 1e-5 * self.peak, len(self.outlooks) >= _FIRST_HORIZONS
            if (fallen or many) if self.peak > 1e-50 else (fallen and many):
                return

    def finish(self, answer: float) -> None:
        """Adds horizons until a passage is negligible beside this answer, or beside a likelier one that turns up."""
        clear_from = 2 * self.goal.window
        while not self._is_full():
            self._add()
            last = self.outlooks[-1]
            answer = max(answer, last.sure)
            enough = max(tuning.LATE_SHARE * answer * self.goal.scoring_share, 1e-60)
            faded = last.target.horizon > clear_from and last.bound < enough
            if faded and not (clear_from := _revival(self.goal, last.target.horizon, enough)):
                return


def _first_that_matters(goal: Goal, grid: TimeGrid) -> float:
    """Skips, an octave at a time, the horizons at which far too many long periods would have to overlap."""
    probes: list[Outlook] = []
    while (
        len(probes) < 2
        or (probes[-1].strict.chance > 3 * probes[-2].strict.chance or not probes[-1].sure)
        and len(probes) < 9
    ):
        horizon = grid.after(goal.first_horizon * 2 ** len(probes))
        probes.append(Outlook(goal.passage_target(horizon, horizon), Band.untilted(goal, horizon, horizon)))
        if not probes[-1].cells or horizon >= goal.deadline:
            break
    least = 1e-2 * tuning.NEGLIGIBLE_SHARE * max(probe.sure for probe in probes)
    skipped = list(takewhile(lambda probe: probe.strict.chance < least, probes))
    return skipped[-1].target.horizon if skipped else goal.first_horizon


def _revival(goal: Goal, time: float, enough: float) -> float:
    """A later time at which a passage is likelier again, as when the climb is slow; else 0."""
    for later in np.unique(np.minimum(time * 4.0 ** np.array([0.5, 1, 2, 3, 4, 6, 8, 11, 14]), goal.deadline)):
        later = float(math.ceil(later)) if goal.traffic.slotted else later
        outlook = Outlook(goal.passage_target(later, later / 1.02), Band.untilted(goal, later, later))
        if outlook.loose.chance * outlook.undecided > enough:
            return later
    return 0.0


def _around_duration(goal: Goal, grid: TimeGrid) -> Iterator[Outlook]:
    horizon = grid.after(0.95 * max(goal.level, goal.window / 2))
    band = Band.untilted(goal, horizon, 1.2 * goal.reach)
    while True:
        yield from (Outlook(target, band) for target in goal.duration_targets(horizon))
        if horizon >= goal.reach:
            return
        horizon = grid.after(horizon * tuning.HORIZON_RATIO)
