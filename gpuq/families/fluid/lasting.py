"""What outlasts a rise to the level: long periods, which change the drift for all of it; regimes; and rhythms."""

import math
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gpuq.arrays import Array
from gpuq.families.fluid import tuning
from gpuq.families.fluid.goal import Goal
from gpuq.families.fluid.members import Member, comes_in_bursts, short_periods
from gpuq.families.fluid.traffic import Group
from gpuq.tables.tabulated import Tabulated

_MOST_SETS, _MOST_COUNTS = 2000, 60  # the likeliest are kept
_REGULAR = 0.4  # a coherence; exponential periods have about 0.1
_FINEST_RHYTHM = 4  # to a period at the peak rate; a finer one hardly changes how periods overlap
_STEPS_PER_HARMONIC, _MOST_FREQUENCIES, _ZOOMS, _MOST_VALUES = 32, 4000, 7, 300  # of the search for one
_WIDTH = 12  # standard deviations of a count


class Sets(NamedTuple):
    """Of lasting periods."""

    surplus: Array
    log_chance: Array
    log_ratio: Array  # of that chance to the one in the steady state


def lasting_count(member: Member, time: float) -> float:
    """The mean number of periods under way that go on for this time."""
    return member.sources * member.starts * member.law.mean * float(member.law.excess.sf(time))


def _log_pmf(member: Member, counts: Array, mean: float) -> Array:
    from scipy.special import gammaln, xlog1py, xlogy

    if member.group.arrival_rate:
        return np.asarray(xlogy(counts, mean) - mean - gammaln(counts + 1))
    total = member.sources
    chance, ways = min(mean / total, 1 - 1e-12), gammaln(total + 1) - gammaln(counts + 1) - gammaln(total - counts + 1)
    return np.asarray(ways + xlogy(counts, chance) + xlog1py(total - counts, -chance))


def lasting_sets(time: float, raised: Iterable[tuple[Member, float]]) -> Sets:
    """Where each of these members has this many times its usual number of periods that go on for this time."""
    sets = Sets(*np.zeros((3, 1)))
    for member, factor in raised:
        if (usual := lasting_count(member, time)) * factor < 1e-60 or usual < 1e-200:
            continue
        mean, sources = usual * factor, math.inf if member.group.arrival_rate else member.sources
        least, most = max(mean - _WIDTH * math.sqrt(mean), 0), min(mean + _WIDTH * (math.sqrt(mean) + 1), sources)
        counts = np.unique(np.rint(np.linspace(least, most, _MOST_COUNTS)))
        own = _log_pmf(member, counts, mean)
        parts = counts * member.surplus, own + np.log(np.gradient(counts)), own - _log_pmf(member, counts, usual)
        sets = Sets(*(np.add.outer(old, new).ravel() for old, new in zip(sets, parts, strict=True)))
        kept = np.argsort(-sets.log_chance, kind="stable")[:_MOST_SETS]
        sets = Sets(*(part[kept] for part in sets))
    return sets


def crossing_time(goal: Goal, surplus: Array | float) -> Array:
    """About how long the content takes to move by the level, either way, with this surplus in the input."""
    drift, variance = np.abs(goal.drift - surplus), goal.typical_variance(goal.traffic.period)
    drift, variance, step = np.maximum(drift, 1e-100), max(variance, 1e-100), goal.traffic.peak * goal.traffic.period
    # A surplus that fills the buffer on average may still wait for the other sources, however low the level.
    put_off = tuning.PUT_OFF * np.minimum(2 * variance / drift**2, (goal.level + step) ** 2 / variance)
    crossing = np.minimum(goal.level / drift, goal.level**2 / variance)
    return np.asarray(np.maximum(crossing, put_off * (np.asarray(surplus) > goal.drift) * (goal.drift > 0)))


def fills(goal: Goal, surplus: Array | float, time: float) -> Array:
    """Whether this surplus takes the content to the level within this time."""
    return np.asarray((surplus > goal.drift) & (crossing_time(goal, surplus) <= time))


def _in_regime(goal: Goal, time: float) -> float:
    return sum(
        group.count * math.exp(-time / short_periods(group, np.full(len(group.rates), time)).memory)
        for group in goal.traffic.groups
        if comes_in_bursts(group)
    )


class Rhythm(NamedTuple):
    """Of sources that return to their highest rate after multiples of nearly one time, and so stay in step."""

    member: Member
    coherence: float  # the share of a source's phase that is left after one cycle

    def left_after(self, time: float) -> float:
        return float(self.coherence ** max(time * self.member.starts, 1))


def _turns(law: Tabulated, frequencies: Array) -> Array:
    """Its characteristic function, from its heaviest values."""
    values, position = np.unique(law.quadrature[0], return_inverse=True)
    masses = np.bincount(position, law.quadrature[1])
    kept = np.argsort(-masses, kind="stable")[:_MOST_VALUES]
    return np.asarray(np.exp(1j * np.outer(frequencies, values[kept])) @ masses[kept] / masses[kept].sum())


def _left_after_return(group: Group, state: int, frequencies: Array) -> Array:
    """The modulus of the characteristic function of the time between two starts of this state."""
    turns = np.transpose([_turns(law, frequencies) for law in group.tables])
    onward = (1 - 1e-15) * turns[..., None] * group.matrix
    others = np.arange(len(group.rates)) != state
    return np.abs(np.linalg.solve(np.eye(len(others)) - onward * others, onward[..., state, None])[:, state, 0])


@lru_cache(maxsize=1024)
def _coherence(group: Group, state: int, slotted: bool) -> float:
    """At the frequency of its cycle; or at a higher one, since returns after unlike times may share a factor."""
    cycle = 2 * math.pi * float(group.starts[state])
    finest = math.pi if slotted else 2 * math.pi * _FINEST_RHYTHM / group.tables[state].scale
    if all(law.is_spread for law in group.tables):
        return float(_left_after_return(group, state, np.array([cycle]))[0])
    count = int(np.clip(_STEPS_PER_HARMONIC * finest / cycle, 2, _MOST_FREQUENCIES))
    frequencies = np.linspace(min(cycle, finest), max(finest, cycle * (not slotted)), count)
    for _ in range(_ZOOMS):
        left = _left_after_return(group, state, frequencies)
        best = int(np.argmax(left))
        frequencies = np.linspace(frequencies[max(best - 1, 0)], frequencies[min(best + 1, len(left) - 1)], 21)
    return min(float(left[best]), 1.0)


def rhythms(goal: Goal) -> list[Rhythm]:
    peaks = [m for m in goal.members if not m.group.arrival_rate and m.state == m.group.rates.argmax()]
    found = [Rhythm(member, _coherence(member.group, member.state, goal.traffic.slotted)) for member in peaks]
    found = [rhythm for rhythm in found if rhythm.coherence > _REGULAR]
    return found if sum(rhythm.member.sources for rhythm in found) > 1 else []


def remembered(goal: Goal, time: float) -> float:
    """About the most chance that the input has not forgotten its start by this time, and has not passed the level."""
    # Long flows count even if they fill the buffer, since it takes as long to forget that there were none.
    slow = [m for m in goal.members if m.group.arrival_rate or not fills(goal, m.surplus, time / 2) or goal.drift <= 0]
    in_step = sum(rhythm.left_after(time) for rhythm in rhythms(goal))
    return min(sum(member.under_way(time) for member in slow) + _in_regime(goal, time) + in_step, 1.0)


def has_slow_states(goal: Goal, time: float) -> bool:
    """Whether input can stay high for this long without a period that is rare enough to be planted."""
    common = any(m.surplus > 0 and lasting_count(m, time) > tuning.LONG_COUNT_PER_SOURCE / 2 for m in goal.members)
    return common or _in_regime(goal, time) > 0.01
