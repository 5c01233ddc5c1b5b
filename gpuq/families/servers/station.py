"""The model as its estimators see it: tabulated laws, and the scales that follow from them."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpuq.arrays import Array
from gpuq.estimators.plan import just_above
from gpuq.families.servers import tuning
from gpuq.families.servers.model import GGc
from gpuq.laws.base import memoryless, table_of
from gpuq.tables.tabulated import LARGEST, Tabulated, rounding_scale


def capped_moment(law: Tabulated, power: int, cap: Array | float) -> Array:
    """E min(X, cap)^power, which is finite whatever the tail."""
    values, masses = law.quadrature
    above = np.searchsorted(-values, -np.asarray(cap))
    below = np.append(np.cumsum((masses * np.minimum(values, np.max(cap)) ** power)[::-1])[::-1], 0)
    return np.asarray(below[above] + np.append(0, np.cumsum(masses))[above] * np.power(cap, power))


@dataclass(frozen=True)
class Station:
    service: Tabulated
    gaps: Tabulated
    servers: int
    sojourn: bool
    poisson: bool

    @classmethod
    def of(cls, model: GGc) -> "Station":
        service, gaps = table_of(model.service), table_of(model.interarrival)
        return cls(service, gaps, model.servers, model.delay == "sojourn", memoryless(model.interarrival))

    @property
    def rate(self) -> float:
        return 1 / self.gaps.mean

    @property
    def spare(self) -> float:
        """The mean number of idle servers."""
        return self.servers - self.rate * self.service.mean

    @property
    def has_stairs(self) -> bool:
        """Whether jobs are so alike that a busy server's starts keep time."""
        return self.service.constant or self.service.narrow

    @property
    def oldest(self) -> float:
        """How far back a path may start. The table of a power law holds no jobs long enough for more."""
        return (self.service.end if math.isfinite(self.service.tail_index) else LARGEST) / 4

    def threshold(self, level: float) -> float:
        lattice = self.service.lattice and self.gaps.lattice
        return just_above(level, rounding_scale([self.service, self.gaps]), lattice)

    def unaided(self, level: float) -> float:
        """The chance that a customer who does not wait still has a longer delay."""
        return float(self.service.sf(self.threshold(level))) * self.sojourn

    def gap_variation(self, span: Array | float) -> Array:
        """The squared coefficient of variation of the gaps, as far as it shows within a span of time."""
        square = capped_moment(self.gaps, 2, np.maximum(span, 8 * self.gaps.mean))
        return np.maximum(square * self.rate_within(span) ** 2 - 1, 0)

    @cached_property
    def shortest_pause(self) -> float:
        """In usual gaps, whose mean leaves out the excess of the rarest: pauses may carry nearly all the true mean."""
        return tuning.SHORTEST_PAUSE * float(capped_moment(self.gaps, 1, self.gaps.isf(1 / tuning.SHORTEST_PAUSE)))

    def rate_within(self, span: Array | float) -> Array:
        """Of the arrivals in a span before a customer. Far longer pauses lower the mean rate, but seldom fall in it."""
        paused = self.gaps.integral(np.maximum(span, self.shortest_pause))
        return np.asarray(1 / np.maximum(self.gaps.mean - paused, tuning.LEAST_UNPAUSED * self.gaps.mean))

    def hazard(self, windows: Array) -> Array:
        """The rate at which jobs that span a window fail to span a longer one."""
        return np.asarray((self.service.sf(windows) + 1e-100 / windows) / (self.service.integral(windows) + 1e-100))

    def least_drift(self, window: float) -> float:
        """How near the jobs that are short beside a window come to filling a whole number of servers."""
        cap = tuning.SHORT_SHARE * window
        load = self.rate * (self.service.mean - self.service.stop_loss_at(cap) - cap * float(self.service.sf(cap)))
        return abs(load - max(round(load), 1))

    @cached_property
    def memory(self) -> float:
        """About the time in which the queue forgets a usual state: its jobs end, and its backlog drains."""
        longest = float(self.service.excess.isf(tuning.MEMORY_CHANCE / self.servers))
        square = capped_moment(self.service, 2, longest) + self.service.mean**2 * self.gap_variation(longest)
        return longest + self.rate * float(square) / self.spare**2

    def lower_bound(self, level: float) -> float:
        """From the customer's own service; and, with Poisson arrivals, from jobs that hold every server."""
        from scipy.special import gammainc

        blocked = float(gammainc(self.servers, self.rate * self.service.stop_loss_at(self.threshold(level))))
        return max(blocked * self.poisson, self.unaided(level))
