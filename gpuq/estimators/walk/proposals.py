"""The tables that the guided kernel samples from."""

from collections.abc import Callable
from functools import partial

import numpy as np

from gpuq.arrays import Array
from gpuq.estimators.cells import Cells
from gpuq.estimators.sampler import Sampler
from gpuq.estimators.walk.grid import Grid
from gpuq.estimators.walk.guide import Guide
from gpuq.estimators.walk.guided import FIRST_SLOT, NARROW_GAP, WIDE_GAP, GuidedWalkPlan
from gpuq.estimators.walk.score import WalkScore
from gpuq.estimators.walk.setup import NO_BUFFER
from gpuq.estimators.walk.tuning import (
    BEHIND_SHARE,
    DEFENSIVE_SHARE,
    FULL_MIRROR,
    MOST_ATOMS,
    MOST_SHIFTS,
    STREAMS_DEFENSIVE_SHARE,
    TINY,
)
from gpuq.tables.piecewise import LOWER_TAIL_RESOLUTION

_NO_CAPACITY = Cells(np.array([0.0, 1.0]), np.ones(1), *np.zeros((3, 1)))


def _edges_between_stages(grid: Grid) -> Array:
    """A copy may then stand below 0, so the grid gains a mirror image there, and a copy of itself a capacity lower."""
    setup = grid.setup
    if not setup.paired:
        return grid.edges
    deepest = min(float(values.min()) for values, _ in grid.partial) - grid.widths[0] / 4 * (not setup.lattice)
    mirror = grid.edges[1 : np.searchsorted(grid.edges, -deepest) + 1]
    mirror = np.concatenate([mirror[:FULL_MIRROR], mirror[:FULL_MIRROR:-4][::-1]])
    shifts, points = _deep_falls(grid)
    if any(law.narrow for law in setup.stages[-1].laws):
        shifts = np.append(shifts, -setup.drain)
    padded = np.concatenate([-grid.widths[:1], grid.edges, grid.top + grid.widths[-1:]])
    lower = np.add.outer(shifts, padded).ravel()
    return np.unique(np.concatenate([-mirror, grid.edges, lower[lower < grid.top], points]))


def _deep_falls(grid: Grid) -> tuple[Array, Array]:
    """Of the changes before the last stage that end beyond the mirror's detail: the commonest, and all of them."""
    setup = grid.setup
    stage, shallow = setup.stages[0], grid.edges[: FULL_MIRROR + 1][-1]
    capacity = grid.cells(stage.laws[0], stage.scale)
    if setup.drain <= shallow and len(capacity) > MOST_SHIFTS:
        return np.empty(0), np.empty(0)
    parts = [(stage.scale * capacity.mean, capacity.mass), *grid.partial]
    values, masses = (np.concatenate(own) for own in zip(*parts, strict=True))
    values = (np.rint(values) if setup.lattice else values)[np.argsort(-masses, kind="stable")]
    values = np.array(list(dict.fromkeys(values[values < -shallow].tolist())))
    return values[:MOST_SHIFTS], values[:MOST_ATOMS]


class Proposals:
    """Each cell gets probability in proportion to its mass times the importance where it lands."""

    def __init__(self, guide: Guide, score: WalkScore) -> None:
        self.guide, self.ahead, self.score = guide, guide.before_transition(), score
        self.grid = grid = guide.grid
        self.setup = setup = grid.setup
        edges = _edges_between_stages(grid)
        self.edges = np.append(edges, np.inf)
        self.half_width = np.append(np.diff(edges) - setup.lattice, 0) / 2
        self.place = edges + (np.floor(self.half_width) if setup.lattice else self.half_width)
        narrow = np.full(len(edges), 1.0 if setup.lattice else max(min(setup.step, grid.top) / 2, 1e-14 * grid.top))
        # The gaps that stand for each class. A narrow one may be anything up to half the content.
        drain = min(-setup.stages[0].scale * float(setup.stages[0].laws[0].isf(0.1)), grid.span)
        self.way = -1 if setup.falls else 1  # from the other copy to the one that leads
        depth = grid.top - self.place if setup.falls else self.place
        content = np.maximum(depth + self.way * drain, narrow)  # before this slot's capacity was taken
        half = np.maximum(np.floor(content / 2) if setup.lattice else content / 2, narrow)
        between = np.round(np.sqrt(narrow * half)) if setup.lattice else np.sqrt(narrow * half)
        self.gaps = {WIDE_GAP: [np.maximum(depth, narrow), content], NARROW_GAP: [narrow, between, half]}

    def _over_gaps(self, phase: int, gap_class: int, value: Callable[[Array], Array]) -> Array:
        """The mean of value(gap) over a class's gaps, each scaled to the importance of the first."""
        gaps = self.gaps[gap_class]
        limits = (0, np.maximum(self.grid.top - gaps[0], 0)) if self.setup.falls else (gaps[0], self.grid.top)
        place = np.clip(self.place, *limits)
        worth = [self.guide(phase, place, place - self.way * gap)[:, None] + TINY for gap in gaps]
        return sum(value(gap[:, None]) * (worth[0] / own) for gap, own in zip(gaps, worth, strict=True)) / len(gaps)  # type: ignore[return-value]

    def _landing_worth(self, phase: int, gap_class: int, cells: Cells, scale: float) -> Array:
        """After the last stage."""
        if gap_class == FIRST_SLOT or not self.setup.paired:
            ceiling = self.grid.top if self.setup.paired else self.setup.level
            return self.ahead(phase, self._landings(cells, scale, ceiling), self.setup.start)

        def worth(gap: Array) -> Array:
            landing = self._landings(cells, scale, self.grid.top + np.floor(gap / 2))
            return self.ahead(phase, landing, landing - self.way * gap)

        return self._over_gaps(phase, gap_class, worth)

    def _landings(self, cells: Cells, scale: float, ceiling: Array | float) -> Array:
        """Three points of each cell from each node. The far one errs toward the rare event, and never skips it.

        For a law with atoms there is a fourth, from the end of the node that is furthest from that event.
        """
        place, half = self.place[:, None], self.half_width[:, None]
        low, middle, high = (place + scale * part for part in (cells.low, cells.mean, cells.high))
        if self.setup.falls:  # rounding a node's place down also errs toward the rare event
            high = high - half * (scale < 0) * (cells.high > 4 * half)
        elif scale > 0:
            high = high + half * ((cells.high > 4 * half) | (high <= 0))
            high = np.where(low - half <= ceiling, np.minimum(high, ceiling), high)
        behind = self.edges[:-1, None] + 2 * half * self.setup.falls + scale * cells.mean
        return np.stack([low, middle, high, *[behind] * bool((cells.low == cells.high).any())])

    def _score_size(self, phase: int, gap_class: int, q: Array, y: Array, drained: Array | float) -> Array:
        """Of this slot's score, for rows by node of contents q and of positions y before the last stage."""
        phases, top = np.full(y.shape, phase), min(self.setup.buffer, NO_BUFFER) - self.setup.dam * drained
        if not self.setup.paired or gap_class == FIRST_SLOT:
            return np.abs(self.score(phases, np.full(y.shape, self.setup.start), y, top))
        q = q + 0 * y
        upper = self.score(phases, q, y, top)

        def difference(gap: Array) -> Array:
            gap = self.way * np.minimum(gap, np.maximum(self.grid.top - q if self.setup.falls else q, 0))
            return np.abs(upper - self.score(phases, q - gap, y - gap, top))

        return self._over_gaps(phase, gap_class, difference)

    def _spilt(self, phase: int, gap_class: int, landing: Array) -> Array:
        """The score of what a stage before the last brings beyond the top, where the nodes end."""
        highest = self.place[:, None] + self.setup.largest_arrival
        spilt = (np.minimum(landing, highest) - self.grid.top).clip(0)
        if gap_class != FIRST_SLOT:
            spilt = self._over_gaps(phase, gap_class, partial(np.minimum, spilt))
        return abs(self.score.loss) * spilt

    def _capacities(self, cells: Cells, phase: int, gap_class: int) -> list[Array]:
        """Those that stand for each cell. Unless the arrivals are spread out, the score may leap within one."""
        if self.setup.stages[-1].laws[phase].is_spread or (cells.low == cells.high).all():
            return [cells.mean]
        if gap_class == FIRST_SLOT:
            return [cells.low, cells.mean, cells.high]
        return [cells.mean if self.setup.measure == "pmf" else cells.low]

    def _mean_hit(self, phase: int, capacities: Cells, low: Array, high: Array) -> Array:
        """The pmf's score, averaged over each range of contents and each cell, if they hold several values."""
        setup, low, high = self.setup, low[:, None], high[:, None]
        law, top = setup.stages[-1].laws[phase], setup.buffer - setup.dam * capacities.high
        reaches = law.sf(setup.level - high + capacities.low - 1) * (
            setup.buffer - setup.dam * capacities.low >= setup.level
        )
        passes = law.sf(setup.level - low + capacities.high) * (top > setup.level)
        values = high - low + capacities.high - capacities.low + 1
        return setup.factor * (reaches - passes).clip(0) / values * (values > 1)

    def _hidden_hits(self, phase: int, gap_class: int, capacities: Cells) -> Array:
        """What a few points miss, where one content and one capacity alone lead to the level: for either copy."""
        low, high = self.edges[:-1], self.edges[:-1] + 2 * self.half_width
        hits = self._mean_hit(phase, capacities, low, high)
        if gap_class == FIRST_SLOT:
            return hits
        behind = (low, np.maximum(low, self.grid.top)) if self.setup.falls else (np.minimum(high, 0), high)
        return hits + self._mean_hit(phase, capacities, *behind)

    def _trailing_hits(self, phase: int) -> Array:
        """The same for the copy that trails, by where the other stands before the last of several streams."""
        ends = self.place, self.place - self.way * self.grid.top
        reachable = self.setup.buffer - self.setup.dam * self.setup.drain >= self.setup.level
        return self._mean_hit(phase, _NO_CAPACITY, np.minimum(*ends), np.maximum(*ends))[:, 0] * reachable

    def _rows(self, phase: int, gap_class: int) -> tuple[list[Array], Array]:
        """The cumulative rows of each stage, and the value of each node before the first."""
        stages, place = self.setup.stages, self.place[:, None]
        cells = [self.grid.cells(stage.laws[phase], stage.scale) for stage in stages]
        drain = min(-stages[0].scale * stages[0].laws[0].scale, self.grid.span)
        if self.setup.start and self.setup.dam and gap_class == FIRST_SLOT:  # a full dam has next to no room
            first = -1 if self.setup.measure == "loss" else 1  # what the earlier stages bring beyond it is scored
            cells[first:] = [part.capped(self.setup.buffer - self.setup.top) for part in cells[first:]]
        rows: list[Array] = []
        value = np.empty(0)
        for index, stage in reversed(list(enumerate(stages))):
            if not rows:
                worth = self._landing_worth(phase, gap_class, cells[index], stage.scale)
            else:
                landing = self._landings(cells[index], stage.scale, np.inf)
                worth = np.exp(np.interp(landing, self.place, np.log(value + TINY)))
                if index and self.score.loss:
                    worth += self._spilt(phase, gap_class, landing)
            worth, behind = (worth[0] + 4 * worth[1] + worth[2]) / 6, worth[3:]
            if index == 0 and self.setup.paired:  # the score depends on the capacity drawn, not only on where it leads
                falls = [-stage.scale * own for own in self._capacities(cells[index], phase, gap_class)]
                worth += np.mean([self._score_size(phase, gap_class, place, place - own, own) for own in falls], axis=0)
                worth += self._hidden_hits(phase, gap_class, cells[index]) if self.setup.measure == "pmf" else 0
            value = (worth * cells[index].mass).sum(axis=1)
            if not rows and len(stages) != 2:
                value += self._score_size(phase, gap_class, place + drain, place, drain)[:, 0]
                value += self._trailing_hits(phase) if self.setup.measure == "pmf" and gap_class != FIRST_SLOT else 0
            several = self.setup.measure == "pmf" and len(stages) > 2
            row = cells[index].cumulative(worth, STREAMS_DEFENSIVE_SHARE if several else DEFENSIVE_SHARE)
            for other in behind:  # a common atom may seem to pass a cliff that it only reaches, and so hide a rare one
                row += BEHIND_SHARE * (cells[index].cumulative(other) - row)
            rows.append(row)
        return rows[::-1], value

    def _importance(self) -> tuple[Array, Array]:
        """The window's three numbers by node and phase; and importance by class of gap, node and phase."""
        guide, setup = self.guide, self.setup
        place = np.maximum(self.place, self.grid.widths[0] / 2 * (not setup.lattice) + setup.lattice * setup.paired)
        place = np.minimum(place, self.grid.top if setup.paired else setup.level)
        place = np.clip(self.place, 0, self.grid.top - 1) if setup.falls else place
        window, by_gap = np.zeros((len(place), setup.phases, 3)), np.zeros((2, len(place), setup.phases))
        narrow = np.minimum(self.gaps[NARROW_GAP][0], place)
        for phase in range(setup.phases):
            for gap_class, gaps in self.gaps.items():
                by_gap[gap_class, :, phase] = guide(phase, place, place - self.way * gaps[0])
            if guide.slope is None:
                window[:, phase, 0] = np.mean(
                    [guide(phase, place, place - self.way * gap) for gap in self.gaps[NARROW_GAP]], axis=0
                )
            else:
                spans = np.stack([narrow, np.sqrt(narrow * place), place])
                window[:, phase, 0] = guide.floor
                window[:, phase, 1] = by_gap[WIDE_GAP, :, phase] - guide.floor
                window[:, phase, 2] = ((guide(phase, place + 0 * spans, place - spans) - guide.floor) / spans).max(
                    axis=0
                )
        return window.clip(0), by_gap

    def unresolved_share(self, kernel: GuidedWalkPlan) -> float:
        """Of the answer: what the tables' error in the chance of a very small capacity could change."""
        if not self.setup.paired:
            return 0.0
        cells = self.grid.cells(self.setup.stages[0].laws[0], self.setup.stages[0].scale)
        rows = kernel.sampler.cumulative[: kernel.sampler.first_row[self.setup.phases]]
        rows = rows.reshape(self.setup.phases, 3, -1, len(cells) + 1)
        first = np.diff(rows[:, FIRST_SLOT, np.searchsorted(self.edges, 0, "right") - 1])
        error = np.minimum(LOWER_TAIL_RESOLUTION / (1 - cells.edges[:-1]), 1)
        return float(np.diff(kernel.initial) @ first @ error)

    def kernel(self, score: WalkScore, window_centre: float) -> GuidedWalkPlan:
        setup = self.setup
        gap_classes = (WIDE_GAP, NARROW_GAP, FIRST_SLOT) if setup.paired else (WIDE_GAP,)
        by_phase, first_value = [], np.zeros(setup.phases)
        for phase in range(setup.phases):
            rows, values = zip(*(self._rows(phase, gap_class) for gap_class in gap_classes), strict=True)
            by_phase.append([np.stack(stage_rows) for stage_rows in zip(*rows, strict=True)])
            first_value[phase] = values[-1][np.searchsorted(self.edges, min(setup.start, self.edges[-2]), "right") - 1]
        choices = [
            (stage.laws[phase], self.grid.cells(stage.laws[phase], stage.scale), by_phase[phase][index])
            for index, stage in enumerate(setup.stages)
            for phase in range(setup.phases)
        ]
        initial, initial_ratio = setup.first_phases(first_value)
        window, by_gap = self._importance()
        return GuidedWalkPlan(
            walk=setup.walk(),
            score=score,
            sampler=Sampler.of(choices),
            start=setup.start,
            paired=int(setup.paired),
            rest=setup.start * setup.falls,
            largest_arrival=setup.largest_arrival,
            clipped_work=float(setup.initial @ setup.clipped_work),
            window_centre=window_centre,
            initial=initial,
            initial_ratio=initial_ratio,
            edges=self.edges,
            importance=window.ravel(),
            outlook=setup.outlook(by_gap),
        )
