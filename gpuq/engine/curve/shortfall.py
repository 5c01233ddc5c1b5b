"""The expected shortfall at a chance p, as the integral of min(P(Q > x) / p, 1) over all x >= 0.

Within a gap between two levels, ln P is taken as the mean of two parabolas in ln x, each through a further point on one
side. Their difference gives the error. Where they bend too much, or the law may have atoms, the error is all that a
falling curve could do. Beyond the last level the tail is a power.
"""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from gpuq.arrays import Array
from gpuq.engine.curve import tuning
from gpuq.engine.curve.points import (
    Point,
    Reading,
    Shape,
    Wanted,
    around,
    further_out,
    last_slope,
    level_at,
    share_at,
    width,
)
from gpuq.engine.curve.quantile import quantile_steps

_NOTHING = 1e-280  # stands for 0 under the logarithm
_ROUGH_RTOL = 0.3  # of the search for a level below the quantile


def _second_differences(x: Array) -> Array:
    """The matrix that gives them at each point; 0 at the ends."""
    gaps, matrix, inner = np.diff(x), np.zeros((len(x), len(x))), np.arange(1, len(x) - 1)
    matrix[inner, inner - 1] = 1 / gaps[:-1] / (gaps[:-1] + gaps[1:])
    matrix[inner, inner + 1] = 1 / gaps[1:] / (gaps[:-1] + gaps[1:])
    return matrix - np.diag(matrix.sum(axis=1))


class _Quadrature:
    """Over two or more points. Arrays are by gap, or by point; all are in units of the level."""

    def __init__(self, points: list[Point], shape: Shape, chance: float) -> None:
        levels, values, noise = np.transpose([(p.level, p.value, p.noise) for p in points])
        shift = levels[1] * (not levels[0])
        x, y = np.log(levels + shift), np.log(np.maximum(values, _NOTHING) / chance)
        self.gaps = gaps = np.diff(x)
        edges = np.exp(x[:-1, None] + gaps[:, None] * np.linspace(0, 1, tuning.CELLS_PER_GAP + 1)) - shift
        edges = np.round(edges) if shape.whole else edges
        middles = np.maximum(edges[:, :-1], edges[:, 1:] - shape.whole)
        share = (np.log((edges[:, :-1] + shift) * (middles + shift)) / 2 - x[:-1, None]) / gaps[:, None]

        second = _second_differences(x)
        bends = np.abs(second @ y)
        sharpest = np.maximum(
            bends[:-1] * (np.append(0, gaps[:-1]) + gaps), bends[1:] * (np.append(gaps[1:], 0) + gaps)
        )
        resolved = (sharpest * gaps <= tuning.RESOLVED_BEND) & (values[1:] > 0) & (len(points) > 2)
        bulge = share * (share - 1) * (gaps**2 * resolved)[:, None]
        mean_second = (second[:-1] + second[1:]) / 2
        logs = y[:-1, None] + share * np.diff(y)[:, None] + bulge * (mean_second @ y)[:, None]
        areas = np.diff(edges) * np.exp(np.minimum(logs, 0))
        # A part that is above the chance, but within its noise, may yet move the answer.
        movable = areas * (logs < noise[:-1, None] * (1 - share) + noise[1:, None] * share)
        moments = (movable * bulge).sum(axis=1)
        self.weights = moments @ mean_second  # d integral / d ln P, by point
        self.weights[:-1] += (movable * (1 - share)).sum(axis=1)
        self.weights[1:] += (movable * share).sum(axis=1)

        clipped, areas = np.minimum(values / chance, 1), areas.sum(axis=1)
        most = clipped[:-1] * np.diff(levels)
        least = most - (clipped[:-1] - clipped[1:]) * (np.diff(levels) - shape.whole)
        spread = tuning.JUMP_FACTOR * np.abs(moments)[:, None] * np.diff(second, axis=0)
        self.errors = np.maximum(np.abs(most - areas), np.abs(areas - least))
        self.errors = np.where(resolved & shape.smooth, np.minimum(np.abs(spread @ y), self.errors), self.errors)
        # Noise alone makes them up to about this.
        self.noisy_errors = (
            np.sqrt(spread**2 @ noise**2) if shape.smooth else areas * np.hypot(noise[:-1], noise[1:]) / 2
        )
        self.total = float(levels[0] + areas.sum())


class _Shortfall:
    def __init__(self, points: list[Point], shape: Shape, chance: float) -> None:
        self.shape, self.chance, self.above = shape, chance, around(points, chance)[0]
        start = points.index(self.above) if self.above else 0
        start -= bool(start and points[start - 1].level)  # the first gap's parabola needs a point before it
        seen = [point for point in points[start:] if not point.is_blind]
        self.points = seen[: next((i + 1 for i, point in enumerate(seen) if not point.value), len(seen))]
        self.blind = next((p for p in points if p.is_blind and (not seen or p.level > seen[-1].level)), None)
        self.starts = bool(self.points) and bool(self.above or not self.points[0].level)

    @cached_property
    def quadrature(self) -> _Quadrature:
        return _Quadrature(self.points, self.shape, self.chance)

    @cached_property
    def remainder(self) -> tuple[float, float]:
        """The integral beyond the last level, and its error."""
        last, exponent = self.points[-1], self.shape.exponent
        if not last.value:
            return 0.0, 0.0
        scale, local = last.level * last.value / self.chance, last_slope(self.points)
        if local <= 1:
            return 0.0, math.inf
        if math.isfinite(exponent):
            return scale / (exponent - 1), scale * abs(1 / (exponent - 1) - 1 / (local - 1))
        return scale / (local - 1), scale / (local - 1)

    @cached_property
    def weights(self) -> Array:
        weights = np.abs(self.quadrature.weights)
        weights[-1] += self.remainder[0]
        return weights

    @cached_property
    def sampling(self) -> Array:
        """What each point's sample adds to the half-width; the samples are independent."""
        return self.weights * [max(point.noise - point.lasting, 0) for point in self.points]

    @cached_property
    def lasting(self) -> float:
        doubts = [point.lasting + tuning.JUMP_FACTOR * bool(point.distrust) for point in self.points]
        return float(self.weights @ doubts)

    @property
    def weighty(self) -> list[Point]:
        least = tuning.UNTRUSTED_WEIGHT * self.quadrature.total
        return [p for p, weight in zip(self.points, self.weights, strict=True) if weight > least or p == self.above]

    def _depth(self, share: float) -> float:
        return min(share * self.chance, tuning.BEYOND_PLATEAU * self.shape.plateau)

    def read(self) -> Reading:
        if self.starts and not self.points[0].value:
            return Reading(0.0, 0.0, 0.0, tuple(self.points))
        if not self.starts or len(self.points) < 2:
            reason = self.blind.distrust if self.blind else "too few levels were run"
            return Reading(math.nan, 0.0, self.shape.top, (), reason)
        (beyond, doubt), estimate = self.remainder, self.quadrature.total + self.remainder[0]
        allowance = self.lasting + math.hypot(*self.quadrature.errors)
        reach = math.hypot(*self.sampling) + allowance
        distrust = next((point.distrust for point in self.weighty if point.distrust), "")
        if math.isinf(doubt) or self.points[-1].value > self._depth(tuning.LEAST_DEPTH):
            cause = f": {self.blind.distrust}" if self.blind else ""
            distrust = distrust or f"the tail was not followed far enough to bound its integral{cause}"
        low, high = max(estimate - reach - min(doubt, beyond), 0), min(estimate + reach + doubt, self.shape.top)
        return Reading(min(estimate, high), low, high, tuple(self.points), distrust, allowance + doubt)

    def outward(self, tolerance: float) -> Wanted:
        """A further level, each about twice as far down as the last."""
        last, chance, sought = self.points[-1], self.chance, self._depth(tuning.SOUGHT_DEPTH)
        deep = last.value <= sought and self.remainder[1] <= tolerance / 10
        if deep or last.value < tuning.LEAST_TAIL:
            return {}
        fall = max(1 + math.log(chance / last.value), 1)
        floor = sought / 3 if last.value > sought else tuning.LEAST_TAIL / 3
        target = max(min(last.value * math.exp(-fall), chance), floor)
        level = max(further_out(self.points, target, self.shape.scale), last.level + self.shape.whole)
        if self.blind and level >= 0.99 * self.blind.level:
            enough = self.remainder[1] <= tolerance / 10 and last.value <= self._depth(tuning.LEAST_DEPTH)
            if enough or width(last, self.blind) < 0.01:
                return {}
            level = level_at(last, self.blind, 0.5)
        return {level: tuning.GLANCE}

    def splits(self, tolerance: float) -> Wanted:
        """New levels in the gaps whose errors are too large, and are not due to noise."""
        quadrature, levels = self.quadrature, []
        beside = np.minimum(np.append(np.inf, quadrature.gaps[:-1]), np.append(quadrature.gaps[1:], np.inf))
        real = (quadrature.errors > 1.3 * quadrature.noisy_errors) | (quadrature.gaps > tuning.GRADING * beside)
        errors = quadrature.errors * real
        for gap in np.flatnonzero(errors >= errors.max() / 3) if math.hypot(*errors) > tolerance else ():
            left, right = self.points[gap : gap + 2]
            share = min(max(share_at(left, right, min(left.value, self.chance) / 4), 0.3), 0.5)
            level = level_at(left, right, 0.85 if right.level == self.shape.top and left != self.above else share)
            levels.append(min(max(level, left.level + self.shape.whole), right.level - self.shape.whole))
        return dict.fromkeys(levels, tuning.GLANCE)

    def refinements(self, found: Reading, rtol: float) -> Wanted:
        """Neyman's allocation, as if a replication cost the same at every level."""
        fixed, width_now = self.lasting + self.remainder[1], (found.high - found.low) / 2
        room = max(rtol * found.estimate - fixed, fixed / 2)
        if not self.sampling.any() or not width_now - fixed > room:
            return {}
        aim = math.hypot(*self.sampling) * min(0.95 * room / (width_now - fixed), 0.9)
        counts = np.array([point.replications for point in self.points])
        spreads = self.sampling * np.sqrt(counts)
        growth = spreads * spreads.sum() / aim**2 / np.maximum(counts, 1)
        return {
            point.level: point.lasting + (point.noise - point.lasting) / min(math.sqrt(factor), tuning.REFINEMENT)
            for point, factor in zip(self.points, growth, strict=True)
            if factor > 1
        }


def read_shortfall(points: list[Point], shape: Shape, chance: float) -> Reading:
    return _Shortfall(points, shape, chance).read()


def shortfall_steps(
    points: list[Point], shape: Shape, chance: float, rtol: float, slack: float = 1.0
) -> Iterator[Wanted]:
    """What to run next, best first. With `slack`, the noise may be that many times `rtol`."""
    own = _Shortfall(points, shape, chance)
    if not own.starts:
        yield from quantile_steps(points, shape, chance, _ROUGH_RTOL)
        yield {0.0: tuning.GLANCE}
        return
    found = own.read()
    tolerance = rtol * (found.estimate if found.estimate >= 0 else 0)
    yield own.outward(tolerance)
    if len(own.points) < 2:
        return
    if shape.smooth or slack > 1 or not found.meets(rtol):
        yield own.splits(tolerance * (tuning.SMOOTH_QUADRATURE_SHARE if shape.smooth else tuning.QUADRATURE_SHARE))
    if not found.meets(slack * rtol) and math.isfinite(found.high):
        yield own.refinements(found, slack * rtol)
    yield {point.level: tuning.TRUSTED for point in own.weighty}
