"""The chance that ordinary periods keep an activity period or a busy period going, on the high side.

A tilt adds input at all times. That is how an infinite buffer stays busy; but a silence, or the emptying of a small
buffer, is only to be missed, and no proposal aims at that.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gpuq.arrays import Array
from gpuq.families.fluid import tuning
from gpuq.families.fluid.goal import Goal
from gpuq.families.fluid.members import moments_below
from gpuq.families.fluid.proposals import without_planting
from gpuq.families.fluid.survey import Band
from gpuq.families.fluid.traffic import Group, Traffic
from gpuq.families.measures import ACTIVITY_PERIOD, BUSY_PERIOD

_TIMES = np.append(0, np.geomspace(1e-9, 1, 400))  # as shares of the level


class _Turns(NamedTuple):
    """One group, as if it took exponential turns at sending, of at least their residual mean, and at silence."""

    group: Group
    odds: float  # of sending
    sending: float  # the mean length of a turn
    silent: float

    @classmethod
    def of(cls, group: Group, longest: float) -> "_Turns":
        laws = [law for law, rate in zip(group.tables, group.rates, strict=True) if rate > 0]
        spread = max(1.0, *(moments_below(law, longest)[1] / (2 * law.mean**2 + 1e-300) for law in laws))
        if group.arrival_rate:
            return cls(group, 1.0, spread * laws[0].mean, math.inf)
        # A source may well have none of its long silences in that time.
        off, on = (float(group.usual_shares[part].sum()) for part in (group.rates == 0, group.rates > 0))
        turns = float((group.starts @ (group.matrix * (group.rates > 0)[:, None]))[group.rates == 0].sum())
        return cls(group, on / off, spread * on / turns, off / turns)

    def log_silence_gain(self, times: Array) -> Array:
        """ln of how much likelier silence is, these times after one."""
        odds = self.odds * np.exp(-times * (1 / self.sending + 1 / self.silent))
        return np.asarray(self.group.count * (odds if self.group.arrival_rate else np.log1p(odds)))

    @property
    def phase_memory(self) -> float:
        """How long regular periods keep sources out of step with each other: twice the decay time of the phase."""
        means, squares = np.transpose([moments_below(law, math.inf) for law in self.group.tables])
        variance = max(float((squares - means**2).sum()), 1e-12 * means.sum() ** 2)
        regularity = max(1 - variance / (0.9 * float(means @ means)), 0) * (not self.group.arrival_rate)
        return regularity * float(means.sum()) ** 3 / (math.pi**2 * variance)

    @property
    def has_runs(self) -> bool:
        """Whether a turn at sending may hold many periods, so that none of them is long."""
        sends = self.group.rates > 0
        return not self.group.arrival_rate and bool(self.group.matrix[np.ix_(sends, sends)].any())


def _activity_chance(goal: Goal) -> float:
    """With p(t) the chance of total silence a time t after one, and p its limit, the mean wait for a silence is the
    integral of p(t) / p - 1, or its sum over the slots. Its tail is about exponential (Aldous, 1989), unless a slower
    source sets it."""
    groups = [_Turns.of(group, goal.level / 2) for group in goal.traffic.groups]
    times = np.append(0, goal.level * _TIMES + goal.traffic.slotted / 2)
    gains = np.minimum(np.sum([turns.log_silence_gain(times) for turns in groups], axis=0), 300)
    excess = np.expm1(gains)
    wait = goal.traffic.slotted * excess[0] + float(np.diff(times[1:]) @ (excess[2:] + excess[1:-1])) / 2
    wait /= -math.expm1(-gains[0])
    regular = [turns for turns in groups if turns.phase_memory]
    if sum(turns.group.count for turns in regular) > 1:
        wait += max(turns.phase_memory for turns in regular)
    routes = [(1.0, wait)]
    routes += [(t.group.count * (t.odds + wait / t.silent), wait + t.sending) for t in groups if t.has_runs]
    return max(
        min(share, 1) * math.exp(-goal.level / (tuning.SILENCE_MARGIN * scale + 1e-300)) for share, scale in routes
    )


@lru_cache(maxsize=2)
def busy_by_luck(traffic: Traffic, duration: float) -> float:
    """A bound on the chance that short periods alone keep an infinite buffer busy for this long."""
    goal = Goal(traffic, BUSY_PERIOD, duration, math.inf, longest_window=1e-3 * duration)
    horizon = float(math.ceil(duration)) if traffic.slotted else duration
    return without_planting(goal, goal.duration_targets(horizon)[0])


def _busy_chance(goal: Goal) -> float:
    """A diffusion of variance v stays within a buffer B at a further cost of pi^2 v / (8 B^2) a unit of time."""
    variance = Band.tilted(goal, goal.level).variance
    confined = goal.level * math.pi**2 / 8 * variance
    if confined < tuning.LEAST_CONFINEMENT * goal.buffer**2:
        return 0.0
    step = variance / goal.rate_spread  # what the input moves by before its rate changes much
    return busy_by_luck(goal.traffic, goal.level) * math.exp(
        -confined / (goal.buffer + tuning.BUFFER_MARGIN * step) ** 2
    )


def unaimed_chance(goal: Goal) -> float:
    if goal.common or goal.level <= 0 or not goal.measure.is_duration:
        return 0.0
    return _activity_chance(goal) if goal.measure == ACTIVITY_PERIOD else _busy_chance(goal)
