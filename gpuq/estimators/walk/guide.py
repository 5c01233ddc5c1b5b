"""How much score a pair of copies can still expect, from the grid solution."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gpuq.arrays import Array, coarsen
from gpuq.estimators.walk import tuning
from gpuq.estimators.walk.grid import Grid
from gpuq.estimators.walk.score import WalkScore, plain_score
from gpuq.estimators.walk.setup import NO_BUFFER
from gpuq.estimators.walk.tuning import TINY


def mean_score(grid: Grid, score: WalkScore, content: Array) -> Array:
    """f[phase, i] at content[i], averaged over the stages before the last."""
    setup, rows = grid.setup, {}
    keys = list(zip(grid.kind, score.tail, score.above, strict=True))
    for phase, key in enumerate(keys):
        if key not in rows:
            values, masses = grid.partial[key[0]]
            q, change = np.repeat(content, len(values)), np.tile(values, len(content))
            top = min(setup.buffer, NO_BUFFER) + (np.minimum(change, grid.top - setup.buffer) if setup.dam else 0)
            rows[key] = (score(np.full(len(q), phase), q, q + change, top).reshape(len(content), -1) * masses).sum(
                axis=1
            )
    return np.array([rows[key] for key in keys])


def first_score(grid: Grid, score: WalkScore) -> float:
    """The mean size of f at the start."""
    return float((grid.setup.initial * np.abs(mean_score(grid, score, np.array([grid.setup.start]))[:, 0])).sum())


def crossing_rate(grid: Grid) -> float:
    """About the chance that a step passes the level upward."""
    setup = replace(grid.setup, measure="tail", factor=1.0, ceiling=False)
    content = np.append(grid.edges[:-1], setup.start)
    chances = mean_score(grid, plain_score(setup), content) * (content <= setup.level)
    later = Guide(grid, None, grid.solve([chances[:, :-1]], 0.5)[0])
    return float(setup.initial @ chances[:, -1]) + later.after_first_step()


def _spikes(grid: Grid, score: WalkScore) -> Array:
    """By how much a pmf's score within each node exceeds that at its edges. It sums to a difference of two tails."""
    if grid.widths.max() <= 1:
        return np.zeros(1)
    point = mean_score(grid, replace(score, loss=0.0), grid.edges)
    tail = mean_score(grid, replace(score, loss=0.0, tail=0 * score.tail), grid.edges)
    return (np.diff(tail, axis=1) / grid.widths - np.maximum(point[:, :-1], point[:, 1:])).clip(0)


def _overshoot_source(grid: Grid, score: WalkScore) -> Array:
    """What a copy scores beyond an empty one. Far above the level, the other copy cancels most of it."""
    f, far_above = mean_score(grid, score, np.append(0, grid.centres)), (score.above + score.tail)[:, None]
    noise = tuning.DESCENT_SHARE * np.abs(far_above - f[:, :1]) * (grid.centres * tuning.DESCENT_SHARE < grid.span)
    # Sampling does best in proportion to score over the root of cost, and a descent costs its height.
    descent = np.abs(f[:, 1:] - far_above) * np.minimum(np.sqrt(2 * grid.span / grid.centres), 1) + noise
    return np.where(grid.centres > grid.setup.level, descent, np.abs(f[:, 1:] - f[:, :1]))


@dataclass(frozen=True, eq=False)
class Guide:
    """Importance is floor + (the integral of `slope` over the gap) + `height` at each copy."""

    grid: Grid
    slope: Array | None  # by phase and node, as is height
    height: Array | None
    floor: float = 0.0

    @classmethod
    def of(cls, grid: Grid, scores: list[WalkScore]) -> list["Guide"]:
        """For one score; or for several plain ones, of which only the last may be a pmf."""
        setup, last = grid.setup, scores[-1]
        if not setup.paired:
            content = np.minimum(grid.centres - setup.lattice / 2, setup.level)
            return [cls(grid, None, grid.solve([mean_score(grid, last, content)], 0)[0])]
        if last.overshoot:
            return [cls(grid, None, grid.solve([_overshoot_source(grid, last)], 1)[0])]
        # A point in the gap lives until it leaves the buffer at either end, and collects f'.
        sources = [np.abs(np.diff(mean_score(grid, score, grid.edges), axis=1)) / grid.widths for score in scores]
        if last.below:
            sources[-1] += 2 * _spikes(grid, last)
        point = [cls(grid, None, grid.solve([sources.pop()], 0.5)[0] * tuning.PMF_SHARE)] if last.below else []
        return [cls(grid, slope, None) for slope in (grid.solve(sources, 0) if sources else ())] + point

    def plus(self, factor: float, sloped: "Guide") -> "Guide":
        assert sloped.slope is not None
        if self.height is not None:  # a gap is then taken to be one step wide
            return replace(self, height=self.height + factor * self.grid.setup.step * sloped.slope)
        return replace(self, slope=factor * sloped.slope + (0 if self.slope is None else self.slope))

    def before_transition(self) -> "Guide":
        """The same, expected over the chains' next move."""
        matrix = self.grid.setup.matrix
        slope, height = (None if part is None else coarsen(matrix @ part) for part in (self.slope, self.height))
        return replace(self, slope=slope, height=height)

    @cached_property
    def _integral(self) -> Array:
        return np.pad(
            np.cumsum((0 if self.slope is None else self.slope) * self.grid.widths, axis=-1), ((0, 0), (1, 0))
        )

    @cached_property
    def _at_rest(self) -> Array:
        """The height of a copy at its resting end counts only in the phases where it is above the usual."""
        assert self.height is not None
        height = self.height[:, -1 if self.grid.setup.falls else 0]
        return np.maximum(height - self.grid.setup.initial @ height, 0)

    @cached_property
    def _highest_behind(self) -> Array:
        """Between each node and the resting end. A pmf's height has spikes, and the copy that trails may be on any."""
        assert self.height is not None
        way = -1 if self.grid.setup.falls else 1
        return np.maximum.accumulate(self.height[:, ::way], axis=1)[:, ::way]

    def _at(self, values: Array, position: Array) -> Array:
        return np.exp(
            np.interp(position, self.grid.centres, np.log(values + self.floor / (100 * self.grid.top) + TINY))
        )

    def __call__(self, phase: int, first: Array, second: Array | float) -> Array:
        """For copies that would land at these positions if the buffer had no ends."""
        grid, setup = self.grid, self.grid.setup
        if not setup.paired:
            height = 0 if self.height is None else self._at(self.height[phase], first + setup.lattice / 2)
            return (self.floor + height) * (first <= setup.level)
        upper, lower = np.maximum(first, second), np.minimum(first, second)
        upper, lower = upper.clip(0, grid.top), lower.clip(0, grid.top)
        gap = upper - lower
        value = np.full(gap.shape, self.floor)
        if self.height is not None:
            lead, other = (lower, upper) if setup.falls else (upper, lower)
            rests = other == grid.top * setup.falls
            value += self._at(self.height[phase], lead)
            heights, place = (self._highest_behind, lead) if setup.measure == "pmf" else (self.height, other)
            value += np.where(rests, self._at_rest[phase], self._at(heights[phase], place))
        if self.slope is not None:
            across = np.interp(upper, grid.edges, self._integral[phase]) - np.interp(
                lower, grid.edges, self._integral[phase]
            )
            within = gap <= np.interp(upper, grid.centres, grid.widths)
            value += np.where(within, gap * self._at(self.slope[phase], upper - gap / 2), np.abs(across))
        return value * (gap > 0)

    def by_first_phase(self) -> Array:
        """Each phase's part of the importance that is expected once the older copy has moved."""
        grid, setup, ahead = self.grid, self.grid.setup, self.before_transition()
        return np.array(
            [
                share and float(share * (masses * ahead(phase, setup.start + values, setup.start)).sum())
                for phase, share in enumerate(setup.initial)
                for values, masses in [grid.first_change[grid.kind[phase]]]
            ]
        )

    def after_first_step(self) -> float:
        return float(self.by_first_phase().sum())
