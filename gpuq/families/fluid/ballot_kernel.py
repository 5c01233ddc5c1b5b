"""The busy period of an M/G/1 queue, by the ballot theorem. Twin of kernels/sum/ballot.h.

If n - 1 jobs arrive while n are served, then just one of their n cyclic orders keeps the server busy throughout. So
with S the sum of n jobs and m = rate * S,

    P(the busy period serves n jobs, and lasts over x) = E[exp(-m) m^(n - 1) / n!; S > x].

The jobs are drawn as the terms of a stratified sum (sum/kernel.py). A ranked stratum leaves out the largest, and then
draws it once in each of several pieces of its range. An unranked one draws all n.
"""

import math
from dataclasses import dataclass

import numpy as np

from gpuq.arrays import Array
from gpuq.estimators.philox import Random
from gpuq.estimators.plan import Kernel, Tick
from gpuq.families.sum.kernel import TRUE_LAW, SumPlan

# Beyond these, Stirling's series is good to 2e-10.
FIRST_PEAKS = np.array([n**n / math.factorial(n) * math.exp(-n) for n in range(256)])


def poisson_peak(count: Array) -> Array:
    """Poisson's chance of n at the mean n."""
    later = np.exp(-1 / (12 * count)) / np.sqrt(2 * np.pi * count)
    return np.where(count < len(FIRST_PEAKS), FIRST_PEAKS.take(count.astype(np.int64), mode="clip"), later)


@dataclass(frozen=True, eq=False)
class BallotPlan(Kernel):
    compiled_name, header = "BallotKernel", "sum/ballot.h"
    jobs: SumPlan
    rate: float
    pieces: int
    reach: float  # the pieces are even within this many of Poisson's standard deviations from the likeliest size
    first_peaks: Array

    def outcomes(self, random: Random, tick: Tick) -> Array:
        lanes, strata = np.arange(random.count), self.jobs.strata
        pick, v = random.pair(lanes, 0, 0)
        at = np.searchsorted(strata.cumulative[:-1], pick, "right") - 1
        count = self.jobs.count(strata.count_low[at] + v * (strata.count_high[at] - strata.count_low[at]))
        drawn = count - strata.ranked[at]
        total, least, weight = self._draw(random, at, drawn, tick)
        chance = np.where(
            strata.ranked[at] > 0,
            count * self._over_largest(count, total, strata.band_low[at], least, random.pair(lanes, 1, 0)[0]),
            (total > self.jobs.level) * self._closing(count, total),
        )
        return np.column_stack([weight * poisson_peak(count) * chance, np.zeros_like(total), 1 + drawn])

    def _draw(self, random: Random, at: Array, needed: Array, tick: Tick) -> tuple[Array, Array, Array]:
        """The sum of the jobs, their least uniform, and the weight."""
        strata, sampler = self.jobs.strata, self.jobs.sampler
        total, least, weight = np.zeros(len(at)), strata.band_high[at], strata.weight[at]
        index = 0
        while (lanes := np.flatnonzero(needed > index)).size:
            tick()
            pairs = min(max(16_384 // len(lanes), 2), int(needed[lanes].max() - index + 1) // 2)
            u, row = random.uniforms(lanes, 0, 1 + index // 2, pairs), strata.row[at[lanes]]
            wanted = index + np.arange(2 * pairs) < needed[lanes, None]
            if (tilted := row != TRUE_LAW).any():
                rows = np.broadcast_to(row[tilted, None], u[tilted].shape)
                u[tilted], ratio, _ = sampler.bias(np.zeros_like(rows), rows, u[tilted])
                weight[lanes[tilted]] *= ratio.prod(axis=1, where=wanted[tilted])
            total[lanes] += sampler.quantiles[0](u).sum(axis=1, where=wanted)
            least[lanes] = np.minimum(least[lanes], u.min(axis=1, where=wanted, initial=1))
            index += 2 * pairs
        return total, least, weight

    def _closing(self, count: Array, total: Array) -> Array:
        """exp(-m) m^(n - 1) / n!, over Poisson's chance of n at the mean n."""
        mean = np.maximum(self.rate * total, 1e-100)
        ratio = np.minimum(mean / count, 700)
        return np.asarray((ratio * np.exp(1 - ratio)) ** count / mean)

    def _over_largest(self, count: Array, total: Array, low: Array, least: Array, v: Array) -> Array:
        survival, quantile = self.jobs.survival, self.jobs.sampler.quantiles[0]
        high = np.maximum(np.minimum(least, survival(self.jobs.level - total)), low)
        shortest, longest = quantile(high), quantile(low)
        centre = np.maximum(np.minimum(count / self.rate - total, longest), shortest)
        reach = self.reach * np.sqrt(count) / self.rate
        first = np.maximum(centre - reach, shortest)
        width, chance = (np.minimum(centre + reach, longest) - first) / self.pieces, np.zeros(len(count))
        for piece in range(1, self.pieces + 1):
            below = survival(first + piece * width).clip(low, high) if piece < self.pieces else low
            largest = quantile(below + (v if piece % 2 else 1 - v) * (high - below))
            chance += (high - below) * self._closing(count, total + largest)
            high = below
        return chance
