"""Which horizons matter: a search over their outlooks, from the first that can reach the level to the last."""

import math
from collections.abc import Iterator
from itertools import takewhile

import numpy as np

from gpuq.arrays import Array
from gpuq.estimators.plan import planning_tick
from gpuq.families.fluid import tuning
from gpuq.families.fluid.goal import SINGLE_SLOT_ROWS, Goal
from gpuq.families.fluid.outlook import NEVER, Band, Outlook
from gpuq.families.fluid.twin.sources import NODE_SHIFT

_FIRST_HORIZONS = 60


class TimeGrid:
    """Horizons lie where the rows of the tilts' tables change, or at the deadline."""

    def __init__(self, goal: Goal) -> None:
        self.slotted, self.deadline = goal.traffic.slotted, goal.deadline
        shortest = min(goal.first_horizon, 16 * goal.traffic.period) if goal.measure.is_duration else goal.first_horizon
        self.offset = max(2.0 ** math.floor(math.log2(shortest / 2)), SINGLE_SLOT_ROWS * self.slotted)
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
