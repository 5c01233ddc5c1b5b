"""The likelihood of a generalised Pareto tail: the sum over cells of count * ln P(cell).

It serves every kind of data. On a grid the cells are its steps, values at a cap fall in a last cell without an end,
and otherwise the cells are too narrow to lose anything.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from gpuq.arrays import Array
from gpuq.laws.pareto_tail import ParetoTail, log_survival
from gpuq.laws.samples import Samples

SHAPES = (-1.0, 20.0)  # from the uniform law, below which the likelihood has no maximum, to an index of 0.05
_EXPECTED_CELLS = 64  # each about a tenth less likely than the last, which loses next to no information
_NEWTON_STEP = 1e-3  # in the logarithm of the scale
_FURTHEST_SCALE = 5.0  # in its logarithm too; only one or two cells leave it so open


def origin_at(samples: Samples, threshold: float) -> float:
    """Where the excesses over a threshold are measured from."""
    return float(samples.between_values(np.array([threshold]))[0])


@dataclass(frozen=True, eq=False)
class Cells:
    """counts[i] excesses lie between low[i] and high[i]; only the last cell may be endless."""

    low: Array
    high: Array
    counts: Array
    end: float = math.inf  # greater excesses are missing from the data

    @classmethod
    def of(cls, samples: Samples, origin: float, edges: Array, *, cut_off: bool = False) -> "Cells":
        """With inner edges near `edges`. Empty cells are left out."""
        ceiling = math.inf
        if math.isfinite(samples.cap):
            ceiling = samples.cap - samples.grid[0] / 2 if samples.grid[0] else np.nextafter(samples.cap, 0)
            if samples.ties(last := samples.below(samples.cap)) > 2:
                ceiling = origin_at(samples, last)
            edges = np.append(edges, math.inf)
        edges = np.minimum(samples.between_values(edges), ceiling)
        edges = np.concatenate([[origin], np.unique(edges[edges > origin]), [math.inf]])
        counts = -np.diff(samples.above(edges))
        end = samples.values[-1] + samples.grid[0] / 2 - origin if cut_off else math.inf
        excesses, filled = np.minimum(edges - origin, end), counts > 0
        return cls(excesses[:-1][filled], excesses[1:][filled], counts[filled], end)

    @classmethod
    def expected(cls, tail: ParetoTail, count: float, cap: float = math.inf) -> "Cells":
        """Those that `count` values from this tail fill on average. They stand in for values that were not kept."""
        chances = np.geomspace(1, 1 / (2 * count + 2), _EXPECTED_CELLS)
        edges = np.minimum([tail.isf(tail.share * chance) for chance in chances], cap) - tail.origin
        low = np.unique(tail.grid * np.ceil(edges / tail.grid) if tail.grid else edges)
        counts = -count * np.diff(np.exp(log_survival(low, tail.shape, tail.scale)), append=0)
        return cls(low[counts > 0], np.append(low[1:], math.inf)[counts > 0], counts[counts > 0])

    @cached_property
    def _ends(self) -> Array:
        return np.concatenate([self.low, self.high, [self.end]])

    def log_chances(self, log_sf: Callable[[Array], Array]) -> Array:
        logs, size = log_sf(self._ends), len(self.counts)
        low, high = logs[..., :size], logs[..., size:-1]
        chances = low + np.log(np.maximum(-np.expm1(high - low), 1e-300))
        return chances if math.isinf(self.end) else chances - np.log(np.maximum(-np.expm1(logs[..., -1:]), 1e-300))

    def log_likelihood(self, shape: float, scale: Any) -> Any:
        """For one scale, or a column of them."""
        return self.log_chances(lambda excess: log_survival(excess, shape, scale)) @ self.counts

    @cached_property
    def _median(self) -> float:
        cell = np.searchsorted(np.cumsum(self.counts), self.counts.sum() / 2)
        return float(self.low[cell] or min(self.high[cell] / 2, 1e100))

    def profile(self, shape: float) -> tuple[float, float]:
        """The greatest log-likelihood at this shape, and its scale: Newton's method inside a shrinking bracket."""
        least = max(-shape * self.low[-1], 0)  # with less, the law would end before the data does
        at = math.log(self._median) + 0.37 - 0.4 * shape  # near the scale that has this median
        low, high, stencil = at - 30, at + 30, _NEWTON_STEP * np.array([[-1], [0], [1]])
        for _ in range(60):
            before, height, after = self.log_likelihood(shape, least + np.exp(at + stencil)).tolist()
            slope, bend = (after - before) / 2, 2 * height - before - after
            step = _NEWTON_STEP * slope / bend if bend > 0 else math.copysign(math.inf, slope)
            if abs(step) < _NEWTON_STEP:
                return height + slope * slope / bend / 2, least + math.exp(at + step)
            low, high = (at, high) if slope > 0 else (low, at)
            if high - low < _NEWTON_STEP:
                break
            step = max(min(step, 3), -3)
            at = at + step if low < at + step < high else (low + high) / 2
        return height, least + math.exp(at)

    @cached_property
    def best_shape(self) -> float:
        from scipy.optimize import minimize_scalar

        if len(self.counts) < 3:  # any shape fits
            return 0.0
        best = minimize_scalar(
            lambda log_rest: -self.profile(math.exp(log_rest) - 2)[0],
            bounds=np.log(np.add(SHAPES, 2)),
            method="bounded",
            options={"xatol": 2e-5},
        )
        return round(math.exp(best.x) - 2, 4)

    def shape_at(self, sigmas: float) -> float:
        """Where the profile likelihood has fallen by sigmas^2 / 2: above the best shape, or below it if negative."""
        from scipy.optimize import brentq

        shape = self.best_shape
        floor = self.profile(shape)[0] - sigmas**2 / 2
        room = lru_cache(lambda other: self.profile(other)[0] - floor)
        step = math.copysign(3 * (1 + max(shape, 0)) / math.sqrt(self.counts.sum()), sigmas)
        while room(outer := min(max(shape + step, SHAPES[0]), SHAPES[1])) > 0:
            if outer in SHAPES:
                return outer
            step *= 3
        return float(brentq(room, outer, shape, xtol=1e-4)) if room(shape) > 0 else shape

    def scale_at(self, shape: float, sigmas: float) -> float:
        """The same for the scale, at this shape."""
        from scipy.optimize import brentq

        best = self.profile(shape)[1]
        floor = self.log_likelihood(shape, best) - sigmas**2 / 2

        def room(log_factor: float) -> float:
            return float(self.log_likelihood(shape, best * math.exp(log_factor)) - floor)

        far = math.copysign(_FURTHEST_SCALE, sigmas)
        return best * math.exp(0 if room(0) <= 0 else far if room(far) > 0 else brentq(room, 0, far, xtol=1e-7))
