"""What outlasts a rise to the level: long periods, which change the drift for all of it; regimes; and rhythms."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from gpuq.arrays import Array
from gpuq.families.fluid import tuning
from gpuq.families.fluid.goal import Goal
from gpuq.families.fluid.members import Member, comes_in_bursts, short_periods

_MOST_SETS, _MOST_COUNTS = 2000, 60  # the likeliest are kept
_REGULAR = 0.4  # a coherence; exponential periods have about 0.1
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
    return np.asarray(np.minimum(goal.level / np.maximum(drift, 1e-100), goal.level**2 / max(variance, 1e-100)))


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
    """Of sources that return to their highest rate after nearly equal times, and so stay in step or out of it."""

    member: Member
    coherence: float  # the share of a source's phase that is left after one cycle

    def left_after(self, time: float) -> float:
        return float(self.coherence ** max(time * self.member.starts, 1))


def rhythms(goal: Goal) -> list[Rhythm]:
    found = []
    for member in goal.members:
        group = member.group
        if not group.arrival_rate and member.state == group.rates.argmax():
            turns = [
                masses @ np.exp(2j * math.pi * member.starts * values)
                for values, masses in (law.quadrature for law in group.tables)
            ]
            kept = np.minimum(np.abs(turns), 1) * group.matrix.max(axis=1)
            found.append(Rhythm(member, float(np.prod(kept ** (group.visits / group.visits[member.state])))))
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
