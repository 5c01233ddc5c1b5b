"""Chernoff's bound on every route by which the busy period of an M/G/1 queue can outlast its level.

A route is a range of the number n of jobs and a band of the largest, as in sum/bounds.py. With c(s) the factor
exp(-m) m^(n - 1) / n! of ballot_kernel.py, and any tilt t above -rate, one n contributes at most

    n E[exp(t X); X in the band] phi(t)^(n - 1) max(c(s) exp(-t s) over s >= the level).

c is a peak about sqrt(n) / rate wide, so of a wider band only a part counts. That is allowed for by an estimate.
"""

from functools import cached_property

import numpy as np

from gpuq.arrays import Array, coarsen, geometric_grid
from gpuq.estimators.cells import Cells, thresholds
from gpuq.families.fluid import tuning
from gpuq.families.fluid.ballot_kernel import poisson_peak
from gpuq.families.sum import tuning as sum_tuning
from gpuq.families.sum.bounds import Routes
from gpuq.tables.tabulated import Tabulated

_LAST_COUNT = 1e12  # n ln(phi) is still good to 1e-4
_TAIL_CHANCES = np.concatenate([2.0 ** -np.arange(1, 40), 4.0 ** -np.arange(20, 105)])


def _count_ranges(arrivals: float) -> Cells:
    """Half a standard deviation wide wherever the level may decide the tilt. Their mass is the number of counts."""
    fine = np.arange(1, 4 * np.sqrt(2 * arrivals + 1000)) ** 2 / 16
    edges = np.unique(np.floor(np.append(fine, geometric_grid(fine[-1], _LAST_COUNT, sum_tuning.COUNT_RATIO))))
    return Cells(edges, np.diff(edges), edges[:-1] + 1, (edges[:-1] + edges[1:] + 1) / 2, edges[1:])


class BallotRoutes(Routes):
    """Arrays are by band, from the largest jobs down, and by range of the count."""

    def __init__(self, jobs: Tabulated, rate: float, level: float) -> None:
        self.jobs, self.rate, self.level, self.target, self.point = jobs, rate, level, np.inf, False
        longest = min(_LAST_COUNT / rate, jobs.maximum)
        cuts = thresholds(jobs, min(level, jobs.maximum), 0, sum_tuning.CELL_DETAIL)
        cuts = np.concatenate([cuts, geometric_grid(jobs.scale, longest, 1.15), jobs.isf(_TAIL_CHANCES)])
        self.cells = cells = Cells.cut(jobs, np.append(cuts[cuts < longest], longest))
        self.counts = _count_ranges(rate * level)
        ladder = geometric_grid(tuning.LEAST_BALLOT_TILT * rate, 1e3 / jobs.mean, sum_tuning.TILT_RATIO)
        self.tilts = np.concatenate([-ladder[ladder < 0.9 * rate][::-1], [0], ladder])
        sizes = np.log(np.maximum(cells.high, jobs.scale)) // np.log(tuning.BALLOT_BAND_RATIO)
        chances = np.log(cells.edges[1:]) // np.log(tuning.BALLOT_BAND_CHANCE_RATIO)
        self.first = np.flatnonzero(np.append(True, (np.diff(sizes) != 0) | (np.diff(chances) != 0)))
        self.edges = np.append(cells.edges[self.first], 1)

    def _log_closing(self, count: Array, tilt: Array | float) -> Array:
        """ln max(n c(s) exp(-t s)), less ln(Poisson's peak)."""
        mean = np.maximum((count - 1) / (1 + tilt / self.rate), max(self.rate * self.level, 1e-100))
        return np.asarray((count - 1) * np.log(mean / count) + (count - mean) - tilt * mean / self.rate)

    def _least_bound(self, last_term: Array) -> tuple[Array, Array]:
        """The bound and the index of its tilt, by bisection: the exponent is convex in the tilt."""
        band, counts = np.arange(len(self.first))[:, None], self.counts

        def exponent(tilt: Array) -> Array:
            growth, own = self._up_to_band[band, tilt], self.tilts[tilt]
            ends = [(count - 1) * growth + self._log_closing(count, own) for count in (counts.low, counts.high)]
            return np.asarray(last_term[band, tilt] + np.maximum(*ends))

        low = np.zeros((len(band), len(counts)), dtype=np.int64)
        high = low + len(self.tilts) - 1
        while (low < high).any():
            middle = (low + high) // 2
            falls = exponent(np.minimum(middle + 1, high)) < exponent(middle)
            low, high = np.where(falls, middle + 1, low), np.where(falls, high, middle)
        possible = self.cells.high[self.first, None] * counts.high > self.level
        return counts.mass * poisson_peak(counts.low) * np.exp(exponent(low)) * possible, low

    @cached_property
    def _within_peak(self) -> Array:
        """About the most of a band's chance that lies within the width of c."""
        width = np.sqrt(2 * np.pi * self.counts.high) / self.rate
        lengths = np.column_stack([self.cells.low, self.cells.high])
        # A cell's own density, or that from its least value on, which may take in further cells.
        own = self.cells.mass[:, None] * width / np.maximum(np.diff(lengths), width)
        onward = self.cells.edges[1:, None] - self.jobs.sf(lengths[:, :1] + width)
        most = np.maximum.reduceat(np.maximum(own, onward * (np.diff(lengths) < width)), self.first)
        return np.asarray(np.minimum(most, np.diff(self.edges)[:, None]))

    @cached_property
    def untilted_score(self) -> Array:
        """About the most that is scored with the largest job in a band, if the others keep their law."""
        counts = self.counts
        closing = np.maximum(self._log_closing(counts.low, 0.0), self._log_closing(counts.high, 0.0))
        return coarsen(counts.mass * poisson_peak(counts.low) * np.exp(closing) * self._within_peak)

    @cached_property
    def largest_in_band(self) -> tuple[Array, Array]:
        bound, tilt = self._least_bound(self._in_band)
        return coarsen(bound * self._within_peak / np.diff(self.edges)[:, None]), tilt

    @cached_property
    def all_up_to_band(self) -> tuple[Array, Array]:
        bound, tilt = self._least_bound(self._up_to_band)
        return coarsen(bound / self.counts.low), tilt

    @property
    def beyond_counts(self) -> float:
        """On the high side, the chance of more jobs than any range holds: one of them would be huge."""
        spare = 1 - self.rate * self.jobs.mean
        return 2 * float(self.jobs.sf(spare * _LAST_COUNT / self.rate / 2)) / spare
