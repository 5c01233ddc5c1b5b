"""Replications for the chance of any overflow within a horizon. Twin of kernels/fluid/overflow.h."""

from dataclasses import dataclass

import numpy as np

from gpuq.arrays import Array
from gpuq.families.fluid.twin.replication import FluidPlan
from gpuq.families.fluid.twin.scans import Stretches


@dataclass(frozen=True, eq=False)
class Ages:
    """Of a queue: the horizon, and every time that is a whole number of lags less."""

    lag: float
    youngest: float
    count: float
    seen: float  # the divisor is the chance of no overflow within this many; 0 for no divisor
    chances: Array  # that a path is drawn to each of its proposal's reaches, or further

    def up_to(self, time: Array) -> Array:
        return np.floor((time - self.youngest) / self.lag) + 1


def _first_passage(times: Array, rates: Array, upper: float) -> Array:
    """Of a queue that starts empty, along each row; -1 if there is none."""
    inputs = np.pad(np.cumsum(rates * np.diff(times, axis=1), axis=1), ((0, 0), (1, 0)))
    contents, rows = inputs - np.minimum.accumulate(inputs, axis=1), np.arange(len(times))
    last = np.argmax(contents[:, 1:] > upper, axis=1)
    passes = contents[rows, last + 1] > upper
    time = times[rows, last] + (upper - contents[rows, last]) / np.where(passes, rates[rows, last], 1)
    return np.where(passes, time, -1)


@dataclass(frozen=True, eq=False)
class OverflowPlan(FluidPlan):
    compiled_name, header = "OverflowKernel", "fluid/overflow.h"
    ages: Ages

    def warp_words(self) -> None:
        """Its queues are often empty, and no bin can then be skipped."""

    def _reach(self, proposal: Array, spare_uniform: Array) -> Array:
        chances = self.ages.chances
        return np.asarray(proposal * len(chances) + (spare_uniform[:, None] < chances[1:]).sum(axis=1))

    def _foreseen(self, proposal: Array) -> Array:
        return np.asarray(self.proposals.end[proposal * len(self.ages.chances)])

    def _scan(self, rows: Stretches, proposal: Array, spare_uniform: Array) -> tuple[Array, Array, Array]:
        ages, statistic = self.ages, self.statistic
        rates = np.where(np.abs(rows.rates) > statistic.rate_tolerance, rows.rates, 0)
        first, second = (
            _first_passage(np.maximum(rows.times, start), rates, statistic.upper) for start in (0, ages.lag)
        )
        ends = self.proposals.end.reshape(-1, len(ages.chances))[proposal]
        weight = (second >= 0) / ages.chances[(ends[:, :-1] <= second[:, None]).sum(axis=1)]
        score, seen = (
            ((1 - weight) * count + (weight * ages.up_to(second) - ages.up_to(first))) * (first >= 0)
            for count in (ages.count, ages.seen)
        )
        return score, first, -seen / np.where(score, score, np.inf) * (ages.seen > 0)
