"""How much score a pair of copies can still expect, from the coarse solution."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gpuq.arrays import Array, coarsen
from gpuq.estimators.walk.coarse import TINY, Coarse
from gpuq.estimators.walk.score import WalkScore
from gpuq.estimators.walk.setup import NO_BUFFER


def mean_score(coarse: Coarse, score: WalkScore, content: Array) -> Array:
    """f[phase, i] at content[i], averaged over the stages before the last."""
    setup, rows = coarse.setup, {}
    for phase, kind in enumerate(coarse.kind):
        if (key := (kind, score.tail[phase])) not in rows:
            values, masses = coarse.partial[kind]
            q = np.repeat(content, len(values))
            change = np.tile(values, len(content))
            top = (
                setup.buffer + np.minimum(change, coarse.top - setup.buffer)
                if setup.dam
                else min(setup.buffer, NO_BUFFER)
            )
            rows[key] = (score(np.full(len(q), phase), q, q + change, top).reshape(len(content), -1) * masses).sum(
                axis=1
            )
    return (
        np.array([rows[kind, score.tail[phase]] for phase, kind in enumerate(coarse.kind)])
        * setup.scored_share[:, None]
    )


@dataclass(frozen=True, eq=False)
class Guide:
    """Importance is floor + (the integral of `slope` over the gap) + `height` at each copy."""

    coarse: Coarse
    slope: Array | None  # by phase and node, as is height
    height: Array | None
    floor: float = 0.0

    @classmethod
    def for_score(cls, coarse: Coarse, score: WalkScore, theta: float) -> "Guide":
        setup = coarse.setup
        if not setup.paired:
            content = np.minimum(coarse.centres - setup.lattice / 2, setup.level)
            return cls(coarse, None, coarse.solve(np.abs(mean_score(coarse, score, content)), 0, theta))
        if score.wald:
            f = mean_score(coarse, score, np.append(0, coarse.centres))
            source = np.abs(f[:, 1:] - f[:, :1])
            aloft = (score.above + score.tail)[
                :, None
            ]  # f far above the level, where the other copy cancels most of it
            uncancelled = (
                coarse.centres < 8 * coarse.span
            ) / 8  # favouring still longer descents costs more than it saves
            source = np.where(
                coarse.centres > setup.level, np.abs(f[:, 1:] - aloft) + np.abs(aloft - f[:, :1]) * uncancelled, source
            )
            return cls(coarse, None, coarse.solve(source, 1, theta))
        # A point in the gap lives until it leaves the buffer at either end, and collects f'.
        source = np.abs(np.diff(mean_score(coarse, score, coarse.edges), axis=1)) / coarse.widths
        if setup.measure == "pmf":
            return cls(coarse, None, coarse.solve(source, 0.5, theta) / 4)
        return cls(coarse, coarse.solve(source, 0, theta), None)

    def before_transition(self) -> "Guide":
        """The same, expected over the chains' next move."""
        matrix = self.coarse.setup.matrix
        slope, height = (None if part is None else coarsen(matrix @ part) for part in (self.slope, self.height))
        return replace(self, slope=slope, height=height)

    @cached_property
    def _integral(self) -> Array:
        return np.pad(
            np.cumsum((0 if self.slope is None else self.slope) * self.coarse.widths, axis=-1), ((0, 0), (1, 0))
        )

    def _at(self, values: Array, position: Array) -> Array:
        return np.exp(
            np.interp(position, self.coarse.centres, np.log(values + self.floor / (100 * self.coarse.far) + TINY))
        )

    def __call__(self, phase: int, first: Array, second: Array | float) -> Array:
        """For copies that would land at these positions if the buffer had no ends."""
        coarse, setup = self.coarse, self.coarse.setup
        if not setup.paired:
            height = 0 if self.height is None else self._at(self.height[phase], first + setup.lattice / 2)
            return (self.floor + height) * (first <= setup.level)
        upper, lower = np.maximum(first, second), np.minimum(first, second)
        if np.isinf(coarse.top):
            upper, lower = (
                np.minimum(upper, coarse.far),
                np.minimum(lower, coarse.far - np.minimum(upper - lower, coarse.far)),
            )
        upper, lower = upper.clip(0, coarse.far), lower.clip(0, coarse.far)
        gap = upper - lower
        value = np.full(gap.shape, self.floor)
        if self.height is not None:
            value += self._at(self.height[phase], upper) + self._at(self.height[phase], lower) * (lower > 0)
        if self.slope is not None:
            across = np.interp(upper, coarse.edges, self._integral[phase]) - np.interp(
                lower, coarse.edges, self._integral[phase]
            )
            within = gap <= np.interp(upper, coarse.centres, coarse.widths)
            value += np.where(within, gap * self._at(self.slope[phase], upper - gap / 2), np.abs(across))
        return value * (gap > 0)

    def after_first_step(self) -> float:
        """Expected importance once the older copy has moved."""
        coarse, setup, ahead = self.coarse, self.coarse.setup, self.before_transition()
        return sum(
            float(share * (masses * ahead(phase, setup.start + values, setup.start)).sum())
            for phase, share in enumerate(setup.initial)
            for values, masses in [coarse.change[coarse.kind[phase]]]
            if share
        )
