"""The sources of a fluid model in one form: groups of like semi-Markov sources, or of Poisson flows."""

import math
from collections import Counter
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from gpuq.arrays import Array, coarsen
from gpuq.families.fluid.model import Fluid
from gpuq.families.fluid.sources import OnOff, PoissonFlows, SemiMarkov, Source
from gpuq.laws import Geometric
from gpuq.laws.base import Law, memoryless, table_of
from gpuq.laws.markov import stationary, stochastic
from gpuq.tables.tabulated import Tabulated


@dataclass(frozen=True, eq=False)
class Group:
    count: float  # sources, or the mean number of flows
    rates: Array  # by state
    laws: tuple[Law, ...]
    matrix: Array
    arrival_rate: float = 0.0  # of flows; 0 for sources
    silent_now: bool = False  # whether it is conditioned on sending nothing at time 0

    @cached_property
    def tables(self) -> list[Tabulated]:
        return [table_of(law) for law in self.laws]

    @cached_property
    def visits(self) -> Array:
        """The share of periods in each state."""
        return stationary(self.matrix)

    @cached_property
    def starts(self) -> Array:
        """Periods begun in each state, per source and unit of time."""
        return self.visits / (self.visits * [law.mean for law in self.tables]).sum()

    @cached_property
    def shares(self) -> Array:
        return self.starts * [law.mean for law in self.tables]

    @cached_property
    def shares_now(self) -> Array:
        quiet = self.shares * (self.rates == 0)
        return np.asarray(quiet / quiet.sum()) if self.silent_now and not self.arrival_rate else self.shares

    @cached_property
    def usual_shares(self) -> Array:
        """The shares of time less what long silences take, if they take more than exponential ones would."""
        usual = [min(float(law.isf(0.5)) / math.log(2) / max(law.mean, 1e-300), 1) for law in self.tables]
        return self.shares * np.where(self.rates == 0, np.maximum(usual, 1e-100), 1)

    def forgets_silence(self, *, slotted: bool) -> bool:
        """Whether a silence ends at a constant rate, whatever went before."""
        quiet = [law for law, rate in zip(self.laws, self.rates, strict=True) if rate == 0]
        geometric = len(quiet) == 1 and isinstance(quiet[0], Geometric) and quiet[0].clip is None
        return bool(self.arrival_rate) or (len(quiet) == 1 and (geometric if slotted else memoryless(quiet[0])))

    def deficit(self, time: float) -> float:
        """Roughly how much less than its mean it sends by this time, for being silent at time 0."""
        if not self.silent_now:
            return 0.0
        sending = self.shares * self.rates
        medians = [float(law.excess.isf(0.5)) for law in self.tables]
        silent = 1.0 if self.arrival_rate else float(self.shares[self.rates == 0].sum())
        recovery = max(silent * float(sending @ medians / sending.sum()) / math.log(2), 1e-300)
        return -self.mean_rate * recovery * math.expm1(-time / recovery)

    @cached_property
    def mean_rate(self) -> float:
        return self.count * float((self.shares * self.rates).sum())

    @cached_property
    def surplus(self) -> Array:
        """What a long period in each state adds to the total mean rate."""
        return self.rates - (0 if self.arrival_rate else self.mean_rate / self.count)

    @cached_property
    def deviations(self) -> Array:
        """[j, k]: the periods in state k to be expected after one in state j, beyond their share."""
        fundamental = np.linalg.inv(np.eye(len(self.matrix)) - self.matrix + self.visits)
        return coarsen(self.matrix @ fundamental - self.visits, 30)

    @cached_property
    def reversed_matrix(self) -> Array:
        """The state before a period of each state."""
        flow = self.matrix.T * self.visits
        return flow / flow.sum(axis=1, keepdims=True)


@dataclass(frozen=True, eq=False)
class Traffic:
    groups: tuple[Group, ...]
    capacity: float  # less the constant rates
    slotted: bool

    @classmethod
    @lru_cache(maxsize=4)
    def of(cls, model: Fluid) -> "Traffic":
        alike: Counter[Source] = Counter()
        capacity = model.capacity
        for source in model.sources:
            if not source._periods():
                capacity -= source._mean_rate()
            elif source._mean_rate() > 0:
                one = source.model_copy(update={"name": None} | ({"count": 1} if hasattr(source, "count") else {}))
                alike[one] += getattr(source, "count", 1)
        return cls(tuple(_group(source, count) for source, count in alike.items()), capacity, model.slotted)

    @cached_property
    def drift(self) -> float:
        return self.capacity - sum(group.mean_rate for group in self.groups)

    @cached_property
    def events_per_time(self) -> float:
        return sum(group.count * group.starts.sum() * (2 if group.arrival_rate else 1) for group in self.groups)

    @cached_property
    def period(self) -> float:
        """The length of a typical sending period."""
        sending = sum(group.count * group.shares[group.rates > 0].sum() for group in self.groups)
        return sending / sum(group.count * group.starts[group.rates > 0].sum() for group in self.groups)

    @cached_property
    def peak(self) -> float:
        """The highest rate of one source."""
        return max(float(group.rates.max()) for group in self.groups)

    @property
    def tail_index(self) -> float:
        """Of the heaviest sending periods."""
        return min(group.tables[state].tail_index for group in self.groups for state in np.flatnonzero(group.rates))

    @cached_property
    def onset_rate(self) -> float:
        """How often input resumes after total silence."""
        log_silent, hazard = 0.0, 0.0
        for group in self.groups:
            if group.arrival_rate:
                log_silent, hazard = log_silent - group.count, hazard + group.arrival_rate
                continue
            quiet = group.rates == 0
            silent = group.shares[quiet].sum()
            leaving = (group.starts[quiet, None] * group.matrix[quiet][:, ~quiet]).sum() / silent
            log_silent += group.count * np.log(silent)
            hazard += group.count * (-np.log(max(1 - leaving, 1e-300)) if self.slotted else leaving)
        return float(np.exp(log_silent) * (-np.expm1(-hazard) if self.slotted else hazard))


def _group(source: Source, count: int) -> Group:
    if isinstance(source, PoissonFlows):
        flows = count * source._mean_flows()
        return Group(
            flows, np.array([source.peak_rate]), (source.duration,), np.ones((1, 1)), count * source.arrival_rate
        )
    if isinstance(source, OnOff):
        return Group(count, np.array([0, source.peak_rate]), (source.off, source.on), np.array([[0.0, 1], [1, 0]]))
    assert isinstance(source, SemiMarkov)
    return Group(count, np.array(source.rates), source._holding(), stochastic(source.transitions))
