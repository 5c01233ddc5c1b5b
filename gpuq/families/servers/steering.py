"""Chooses the tilt of each stage from the state. Twin of kernels/servers/steering.h.

A fixed tilt spreads the wait widely about the level, and only the paths that just pass it carry weight. So once a
proposal's window has opened, each stage takes the tilt that the state then needs.

The wait passes the level if the busy servers start, by the deadline, no more jobs N than customers A are yet to come.
With z = exp(-gain), P(N <= A) is the contour integral of E z^(N - A) / (z (1 - z)). At its saddle point

    the tilted mean of N + 1 / (exp(gain) - 1) = the tilted mean of A,

and the tilted mean of N is the sum over the servers of dG / d gain, each at the time that it has left.

Where a stage holds a number of customers, A is known and the deadline is not. Longer gaps put it off, so their tilt is
the slope of the sum of G. That comes from the busy servers, and from G's jump at 0 for those that fall free near the
deadline. The jumps are spread over the deadline's own deviation, by Cauchy's density.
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
    earliness: float  # standard deviations by which a random deadline is taken early
    gains: Array  # by tilt;
    rate: Array  # that of Poisson arrivals;
    margin: Array  # and how many more customers there should be than starts
    lines: Array  # by row: the intercept and slope of a server's mean starts against its time left,
    rise: Array  # the slope of G,
    price: Array  # the log ratio of jobs drawn to true ones, for each unit of a small job,
    size_log_ratio: Array  # and that ratio by cell
    gap_tilts: Buckets  # theta, in exp(-theta gap)
    gap: Array  # by that tilt: their mean,
    gap_spread: Array  # their standard deviation,
    gap_log_ratio: Array  # and by cell

    def row(self, tilt: Array, left: Array) -> Array:
        return np.asarray(tilt * self.times.count + self.times(left))

    def _needed(self, free: Array, tilt: Array, deadline: Array) -> Array:
        """The customers that a tilt needs: the mean number of jobs that start by the deadline, and a margin."""
        line = self.lines[self.row(tilt[:, None], left := deadline[:, None] - free)]
        starts = (line[..., 0] + line[..., 1] * left.clip(0)) * (left >= 0)
        return np.asarray(starts.sum(axis=1) + self.margin[tilt])

    def _least(self, tilt: Array, is_enough: Callable[[Array, Array], Array]) -> Array:
        """The least tilts that are enough, by steps from the last ones. The test takes positions, and their tilts."""
        tilt, falls = tilt.copy(), is_enough(going := np.arange(len(tilt)), tilt)
        step, end = np.where(falls, -1, 1), np.where(falls, 0, len(self.margin) - 1)
        while (going := going[tilt[going] != end[going]]).size:
            going = going[is_enough(going, tilt[going] + step[going]) == falls[going]]
            tilt[going] += step[going]
        return np.asarray(tilt + (~falls & (tilt != end)))

    def timed(self, last: Array, free: Array, level: Array, ahead: Array, latest: Array) -> Array:
        """Tilts, tilts of the gaps and rows, like the `last`. The stage's jobs start by `latest`."""
        deadline = level + ahead
        tilt = self._least(
            last[0],
            lambda some, trial: self._needed(free[some], trial, deadline[some]) <= ahead[some] * self.rate[trial],
        )
        return np.array([tilt, 0 * tilt, self.row(tilt, deadline - (free.min(axis=1) + latest) / 2)])

    def counted(self, last: Array, free: Array, level: Array, customers: float, coming: float) -> Array:
        """The same, where so many `customers` are ahead, and the stage holds those `coming`."""
        guess, root, earliest = level + customers * self.gap[last[1]], np.sqrt(customers), free.min(axis=1)
        left, width = guess[:, None] - free, root * self.gap_spread[last[1], None]
        open_, density = (left >= 0).sum(axis=1), (width / (left * left + width * width + 1e-300)).sum(axis=1) / np.pi

        def gap_tilt_for(some: Array, tilt: Array, busy: Array) -> Array:
            rise = self.rise[self.row(tilt, (guess - earliest)[some])]
            return self.gap_tilts(rise * busy[some] + self.gains[tilt] * density[some])

        def deadline(some: Array, tilt: Array) -> Array:
            return np.asarray(level[some] + customers * self.gap[gap_tilt_for(some, tilt, open_)])

        tilt = self._least(
            last[0], lambda some, trial: self._needed(free[some], trial, deadline(some, trial)) <= customers
        )
        every, still_idle = np.arange(len(free)), ((free <= 0).sum(axis=1) - (coming + 1) / 2).clip(0)
        gap_tilt, left = gap_tilt_for(every, tilt, open_ - still_idle), deadline(every, tilt) - earliest
        left = np.maximum(left - self.earliness * root * self.gap_spread[gap_tilt], left / 2)
        return np.array([tilt, gap_tilt, self.row(tilt, left * (1 - (coming - 1) / (2 * customers)))])
