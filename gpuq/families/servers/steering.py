"""Chooses the tilt of each stage from the state. Twin of kernels/servers/steering.h.

A fixed tilt spreads the wait widely about the level, and only the paths that just pass it carry weight. So once a
proposal's window has opened, each stage takes the tilt that the state then needs.

The wait passes the level if the busy servers start, by the deadline, no more jobs N than customers A are yet to come.
With z = exp(-gain), P(N <= A) is the contour integral of E z^(N - A) / (z (1 - z)). At its saddle point

    the tilted mean of N + 1 / (exp(gain) - 1) = the tilted mean of A,

and the tilted mean of N is the sum over the servers of dG / d gain, each at the time that it has left. Where a
stage holds a number of customers, A is known and the deadline is not: longer gaps put it off, at a cost of the sum of
dG / d time, and that is their tilt.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gpuq.arrays import Array

_MANTISSA_BITS = 52


@dataclass(frozen=True, eq=False)
class Buckets:
    """Ranges of positive numbers that share their leading bits. The first and the last take all that lie beyond."""

    shift: int
    first: int
    count: int

    @classmethod
    def over(cls, low: float, high: float, bits: int) -> "Buckets":
        """With 2^bits to an octave."""
        first, last = (np.array([low, high]).view(np.int64) >> _MANTISSA_BITS - bits).tolist()
        return cls(_MANTISSA_BITS - bits, first, last - first + 1)

    def __call__(self, x: Array) -> Array:
        return np.asarray(((x.view(np.int64) >> self.shift) - self.first).clip(0, self.count - 1))

    @property
    def edges(self) -> Array:
        return (self.first + np.arange(self.count + 1, dtype=np.int64) << self.shift).view(np.float64)

    @property
    def middles(self) -> Array:
        return np.asarray((self.edges[:-1] + self.edges[1:]) / 2)


@dataclass(frozen=True, eq=False)
class Steering:
    """A tilt is a position on a grid of gains. A row is a tilt and a bucket of the time left to the deadline."""

    times: Buckets
    rate: Array  # by tilt: of Poisson arrivals,
    margin: Array  # and how many more customers there should be than starts
    lines: Array  # by row: the intercept and slope of a server's mean starts against its time left,
    rise: Array  # the slope of G,
    price: Array  # the log ratio of jobs drawn to true ones, for each unit of a small job,
    size_log_ratio: Array  # and that ratio by cell
    gap_tilts: Buckets  # theta, in exp(-theta gap)
    gap: Array  # by that tilt: their mean,
    gap_spread: Array  # a multiple of their standard deviation,
    gap_log_ratio: Array  # and by cell

    def row(self, tilt: Array, left: Array) -> Array:
        return np.asarray(tilt * self.times.count + self.times(left))

    def starts(self, tilt: Array, left: Array) -> Array:
        """Of all servers, with a row of times left for each tilt."""
        line = self.lines[self.row(tilt[:, None], left)]
        return np.asarray(((line[..., 0] + line[..., 1] * left.clip(0)) * (left >= 0)).sum(axis=1))

    def gap_tilt(self, tilt: Array, left: Array, busy: Array | int) -> Array:
        """The one that goes with a tilt of the jobs, if so many servers are busy."""
        return self.gap_tilts(self.rise[self.row(tilt, left)] * busy)

    def least(self, tilt: Array, is_enough: Callable[[Array, Array], Array]) -> Array:
        """The least tilts that are enough, by steps from the last ones. The test takes positions, and their tilts."""
        tilt, falls = tilt.copy(), is_enough(going := np.arange(len(tilt)), tilt)
        step, end = np.where(falls, -1, 1), np.where(falls, 0, len(self.margin) - 1)
        while (going := going[tilt[going] != end[going]]).size:
            going = going[is_enough(going, tilt[going] + step[going]) == falls[going]]
            tilt[going] += step[going]
        return np.asarray(tilt + (~falls & (tilt != end)))
