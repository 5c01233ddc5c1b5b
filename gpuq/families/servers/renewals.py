"""How a busy server answers to a penalty for each job that it starts.

While customers wait, each server is a renewal process. With N(r) the jobs that a server starts within a time r from
falling free, let G(r) = -ln E exp(-gain N(r)). Conditioning on the first job,

    exp(gain) = E exp(G(r) - G(r - S)),    with G = 0 before 0.

The term on the right is the exact tilt of a job that starts r before the deadline. It is exponential in the size for
short jobs, and flat for all that outlast the deadline, so it serves for any tail.
"""

from functools import lru_cache

import numpy as np

from gpuq.arrays import Array, geometric_grid
from gpuq.estimators.cells import Cells
from gpuq.families.servers import tuning
from gpuq.tables.tabulated import Tabulated

_NEWTON_STEPS, _SETTLED = 30, 1e-7
_LARGEST_EXPONENT = 300


def size_thresholds(service: Tabulated, far: float, detail: int = 1) -> Array:
    """Close both in size and in the logarithm of the chance, so that any tilt is nearly flat between two."""
    depths = np.append(tuning.BODY_DEPTHS, geometric_grid(*tuning.TAIL_DEPTHS))
    depths, ratio = (
        np.interp(np.arange(detail * len(depths)) / detail, np.arange(len(depths)), depths),
        tuning.SIZE_RATIO ** (1 / detail),
    )
    by_chance = service.isf(service.sf(0.0) * np.exp(-depths))
    least = max(float(by_chance[0]), 1e-3 * service.scale)
    sizes = np.union1d(by_chance, geometric_grid(least, min(far, service.end), ratio))
    sizes = sizes[(sizes > 0) & (sizes <= far)]
    # Whichever of the two measures moves faster spaces them.
    strides = np.maximum(
        np.diff(np.log(sizes)) / np.log(ratio),
        np.diff(np.interp(-np.log(service.sf(sizes) / service.sf(0.0) + 1e-300), depths, np.arange(len(depths)))),
    )
    return sizes[np.unique(np.append(0, np.cumsum(strides) + 1e-6).astype(int), return_index=True)[1]]


class Renewals:
    """G for each of `gains`, linear between `times`."""

    def __init__(self, service: Tabulated) -> None:
        self.reach = tuning.TILT_REACH * service.mean
        sizes = size_thresholds(service, self.reach)
        stairs = np.concatenate([np.arange(1, steps * span) / steps for steps, span in tuning.STAIRS])
        stairs = service.mean * np.unique(stairs)
        near = stairs if service.constant or service.narrow else sizes
        self.times = np.union1d([0, *near], geometric_grid(near[-1], self.reach, tuning.SIZE_RATIO))
        self.gains = geometric_grid(0.01 / tuning.TILT_REACH, tuning.LARGEST_GAIN, tuning.GAIN_RATIO)
        self._values = np.empty((len(self.times), len(self.gains)))
        self._values[0] = np.log1p(np.expm1(self.gains) / service.sf(0.0))
        cells, slope = Cells.cut(service, sizes), np.zeros(len(self.gains))
        for i in range(1, len(self.times)):
            slope = self._slope(cells, i, slope)
            self._values[i] = self._values[i - 1] + slope * (self.times[i] - self.times[i - 1])

    def _slope(self, cells: Cells, i: int, slope: Array) -> Array:
        """Of G before times[i], by Newton's method from the slope before."""
        width = self.times[i] - self.times[i - 1]
        inner, left = cells.mean <= width, self.times[i] - cells.mean[cells.mean > width]
        piece, part = self.place(left)
        earlier = self._values[piece] * (1 - part[:, None]) + self._values[np.minimum(piece + 1, i - 1)] * part[:, None]
        rise = np.minimum(self._values[i - 1] - earlier * (left >= 0)[:, None], _LARGEST_EXPONENT)
        # The jobs that span the whole piece count as one kind, whose mass is raised by `beyond`.
        sizes, masses = np.append(cells.mean[inner], width), np.append(cells.mass[inner], cells.mass[~inner].sum())
        beyond = cells.mass[~inner] @ np.expm1(rise)
        most = _LARGEST_EXPONENT / sizes[masses > 0].max()
        slope = np.minimum(slope, most)
        for _ in range(_NEWTON_STEPS):
            change = np.expm1(np.minimum(np.outer(sizes, slope), _LARGEST_EXPONENT))
            total = masses @ change + beyond * (1 + change[-1])
            derivative = (masses * sizes) @ (1 + change) + beyond * width * (1 + change[-1])
            before, slope = slope, np.clip(slope - (np.log1p(total) - self.gains) * (1 + total) / derivative, 0, most)
            if (np.abs(slope - before) <= _SETTLED * slope).all():
                break
        return slope

    def place(self, times: Array) -> tuple[Array, Array]:
        """The piece of the grid that holds each time, and how far into it the time lies."""
        piece = np.clip(np.searchsorted(self.times, times, "right") - 1, 0, len(self.times) - 2)
        return piece, np.clip((times - self.times[piece]) / (self.times[piece + 1] - self.times[piece]), 0, 1)

    def at(self, gain: Array, piece: Array, part: Array) -> Array:
        """G, with one gain for each row of places. It is quadratic through the three nearest gains."""
        first = np.clip(np.searchsorted(self.gains, gain) - 1, 0, len(self.gains) - 3)
        a, b, c = (self.gains[first + k] for k in range(3))
        weights = (
            (gain - b) * (gain - c) / ((a - b) * (a - c)),
            (gain - a) * (gain - c) / ((b - a) * (b - c)),
            (gain - a) * (gain - b) / ((c - a) * (c - b)),
        )
        curves = sum(weight[:, None] * self._values.T[first + k] for k, weight in enumerate(weights))
        low, high = (np.take_along_axis(np.asarray(curves), piece + side, axis=1) for side in (0, 1))
        return np.asarray(low + (high - low) * part)

    def curves(self, gains: Array) -> Array:
        """G at `times`, with a row for each gain."""
        return np.maximum.accumulate(self.at(gains, *self.place(self.times[None])), axis=1)


renewals_of = lru_cache(maxsize=8)(Renewals)
