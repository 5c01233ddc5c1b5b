"""A member is the periods of one state of one group. How many of them are long, and what the short ones add up to."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from gpuq.arrays import Array
from gpuq.families.fluid import tuning
from gpuq.families.fluid.traffic import Group, Traffic
from gpuq.tables.tabulated import Tabulated

_PER_OCTAVE = 4
_RUN_LENGTHS = np.array([0, 1, 2, 4, 8, 16, 32, 64])  # in means
_FEW_RETURNS = 0.02  # a period is then as good as alone
_SLOW_MIXING = 8  # periods; beyond this a source's states come in bursts


class _Profile(NamedTuple):
    lengths: Array
    sf: Array
    residual_sf: Array
    doubled: Array  # the position of twice each length


@lru_cache(maxsize=1024)
def _profile(law: Tabulated) -> _Profile:
    first, last = math.floor(math.log2(law.scale / 64)), math.ceil(math.log2(law.sf.edges[-1])) + 1
    lengths = np.append(0, 2.0 ** (np.arange(_PER_OCTAVE * first, _PER_OCTAVE * last + 1) / _PER_OCTAVE))
    doubled = np.append(0, np.minimum(np.arange(1, len(lengths)) + _PER_OCTAVE, len(lengths) - 1))
    return _Profile(lengths, law.sf(lengths), law.excess.sf(lengths), doubled)


@lru_cache(maxsize=1024)
def _moments(law: Tabulated) -> tuple[Array, Array]:
    """Values, and E[X; X <= value] and E[X^2; X <= value] at each."""
    values, masses = (part[::-1] for part in law.quadrature)
    values = np.maximum.accumulate(np.minimum(values, 1e140))
    return values, np.pad(np.cumsum([masses * values, masses * values**2], axis=1), ((0, 0), (1, 0)))


def moments_below(law: Tabulated, limit: float) -> Array:
    """E[X; X <= limit] and E[X^2; X <= limit]."""
    values, sums = _moments(law)
    return np.asarray(sums[:, np.searchsorted(values, limit, "right")])


@dataclass(frozen=True, eq=False)
class Member:
    group: Group
    group_index: int
    state: int

    @cached_property
    def law(self) -> Tabulated:
        return self.group.tables[self.state]

    @cached_property
    def surplus(self) -> float:
        value = float(self.group.surplus[self.state])
        return value if abs(value) > 1e-12 * self.group.rates.max() else 0.0

    @cached_property
    def starts(self) -> float:
        """Per unit of time: of one source, or of all the flows."""
        return self.group.arrival_rate or float(self.group.starts[self.state])

    @cached_property
    def sources(self) -> float:
        return 1 if self.group.arrival_rate else self.group.count

    def counts(self, time: float) -> Array:
        """For each length of the profile, how many longer periods are expected to meet this span of time."""
        profile = _profile(self.law)
        return self.sources * self.starts * (time * profile.sf + self.law.mean * profile.residual_sf)

    def under_way(self, length: float) -> float:
        """About the chance that a period under way has lasted this long."""
        return min(self.sources * self.starts * self.law.mean * float(self.law.excess.sf(length)), 1.0)

    def rare_length(self, time: float, count: float) -> float:
        """The least length that at most `count` periods are expected to exceed."""
        rare = self.counts(time) <= count
        return float(_profile(self.law).lengths[np.argmax(rare) if rare.any() else -1])

    def long_from(self, time: float, count: float) -> float:
        """The least such length beyond which one period is likelier than two of half its length; else infinity."""
        profile, counts = _profile(self.law), self.counts(time)
        in_run = counts * profile.sf * extra_returns(self.group, time)[self.state] / tuning.LONG_COUNT_PER_SOURCE
        fits = (counts <= count) & (counts > 1e-60) & (counts[profile.doubled] >= counts**2 + in_run)
        return float(profile.lengths[np.argmax(fits)]) if fits.any() and self.surplus > 0 else math.inf

    def repeats(self, time: float, threshold: float, least_count: float) -> bool:
        """Whether two long periods of one source rival one of twice their length."""
        profile, counts = _profile(self.law), self.counts(time)
        pairs = counts**2 / self.sources * (not self.group.arrival_rate)
        matter = (profile.lengths >= threshold) & (profile.lengths <= time / 2) & (pairs > least_count)
        return bool((pairs > tuning.RIVAL_PAIRS * counts[profile.doubled])[matter][-_PER_OCTAVE:].any())

    def amounts(self, time: float, longest: float) -> Array:
        """What periods up to this length add within this time, in classes; and the expected number in each."""
        lengths, counts = _profile(self.law).lengths, self.counts(time)
        last = int(np.searchsorted(lengths, longest, "right")) - 1
        end = min(last, int(np.searchsorted(lengths, time)) + 1)
        first = max(end - 16 * _PER_OCTAVE, 0)  # far shorter ones count only through their variance
        overlaps = np.minimum((lengths[first:end] + lengths[first + 1 : end + 1]) / 2, time)
        return np.array([self.surplus * overlaps, np.maximum(-np.diff(np.append(counts[first:end], counts[last])), 0)])

    def long_excess(self, time: float, threshold: float) -> float:
        """The mean input per unit of time, beyond the sources' mean, of the periods that are longer."""
        if math.isinf(threshold):
            return 0.0
        part, law = min(threshold, time), self.law
        lasting = law.mean * law.excess.sf(threshold) + law.sf(threshold) * part * (1 - part / (2 * time))
        return float(self.surplus * self.sources * self.starts * lasting)


def members_of(traffic: Traffic) -> list[Member]:
    return [
        Member(group, index, state) for index, group in enumerate(traffic.groups) for state in range(len(group.rates))
    ]


def by_group(traffic: Traffic, values: Array) -> list[Array]:
    """Splits an array whose last axis runs over the members."""
    return np.split(values, np.cumsum([len(group.rates) for group in traffic.groups])[:-1], axis=-1)


class ShortPeriods(NamedTuple):
    """Of one group, with every period beyond a limit taken out."""

    variance: float  # of the input, per unit of time
    memory: float  # the time in which a source forgets its state
    roughness: float  # the variance, but no less than exponential periods have: regular ones still shift the maximum


def short_periods(group: Group, limits: Array) -> ShortPeriods:
    first, second = np.transpose([moments_below(*pair) for pair in zip(group.tables, limits, strict=True)])
    if group.arrival_rate:
        variance = float(group.arrival_rate * group.rates[0] ** 2 * second[0])
        return ShortPeriods(variance, 0.0, variance)
    spent = group.visits * first
    surplus = group.rates - (spent @ group.rates) / max(spent.sum(), 1e-300)
    gain = surplus * first
    variance = max(
        float(group.count * group.starts @ (surplus**2 * second + 2 * gain * (group.deviations @ gain))), 0.0
    )
    roughness = max(variance, float(group.count * group.starts @ gain**2))
    return ShortPeriods(variance, float((np.abs(group.deviations) @ first).max()), roughness)


def comes_in_bursts(group: Group) -> bool:
    return bool(np.abs(group.deviations).sum(axis=1).max() > _SLOW_MIXING)


@lru_cache(maxsize=4096)
def extra_returns(group: Group, time: float) -> Array:
    """By state: how many more of its periods follow one within this time than twice its mean rate would bring."""
    if group.arrival_rate:
        return np.zeros(1)
    quadratures = [law.quadrature for law in group.tables]
    over = np.array([masses @ np.exp(-np.abs(values) / max(time, 1e-100)) for values, masses in quadratures])
    onward = (1 - 1e-14) * over.clip(0, 1)[:, None] * group.matrix
    extra = np.diag(np.linalg.solve(np.eye(len(onward)) - onward, onward)) - 2 * time * group.starts
    return np.asarray(extra * (extra > _FEW_RETURNS))


def run_amounts(group: Group, time: float) -> Array:
    """As `Member.amounts`, for runs of periods, each taken to be at the peak rate. A run keeps returning to one
    state, until a rare transition or a long period ends it."""
    short = np.array([sums[0, np.searchsorted(values, time)] for values, sums in map(_moments, group.tables)])
    returns, extra = np.diag(group.deviations), extra_returns(group, time)
    regime, train = (returns > _SLOW_MIXING / 4) & comes_in_bursts(group), (extra > 0) & (group.surplus > 0)
    rates = np.append(group.starts[regime] / returns[regime], (group.starts / (1 + extra))[train])
    cycles = short + group.matrix @ short  # a period and the next
    lengths = np.append((np.abs(group.deviations) @ short)[regime], ((1 + extra) * cycles)[train])
    counts = np.outer(group.count * rates * (time + lengths), np.exp(-_RUN_LENGTHS[:-1]))
    amounts = group.surplus.max() * np.minimum(np.outer(lengths, _RUN_LENGTHS[1:]), time)
    return np.array([amounts.ravel(), counts.ravel()])


def long_count(member: Member, members: int, total: float) -> float:
    """One member's part of an allowed count of long periods."""
    per_source = math.inf if member.group.arrival_rate else tuning.LONG_COUNT_PER_SOURCE * member.sources
    return min(total / members, per_source)
