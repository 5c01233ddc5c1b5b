"""The chance that ordinary periods keep an activity period or a busy period going, on the high side.

A tilt adds input at all times. That is how an infinite buffer stays busy; but a silence, or the emptying of a small
buffer, is only to be missed, and no proposal aims at that.
"""

import math
from functools import lru_cache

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


def _log_silence(group: Group, times: Array, longest: float) -> tuple[float, Array]:
    """ln p and ln(p(t) / p) for one group, as if its periods were exponential with at least their residual means."""
    sending = [law for law, rate in zip(group.tables, group.rates, strict=True) if rate > 0]
    spread = max(1.0, *(moments_below(law, longest)[1] / (2 * law.mean**2 + 1e-300) for law in sending))
    if group.arrival_rate:
        return -group.count, group.count * np.exp(-times / (spread * sending[0].mean))
    silent, on = (float(group.shares[part].sum()) for part in (group.rates == 0, group.rates > 0))
    ends = float((group.starts @ (group.matrix * (group.rates > 0)[:, None]))[group.rates == 0].sum())
    forgetting = ends / (spread * on) + ends / silent
    return -group.count * math.log1p(on / silent), group.count * np.log1p(on / silent * np.exp(-forgetting * times))


def _activity_chance(goal: Goal) -> float:
    """With p(t) the chance of total silence a time t after one, and p its limit, the mean wait for a silence is the
    integral of p(t) / p - 1, and its tail is about exponential (Aldous, 1989)."""
    times = goal.level * _TIMES
    limits, gains = zip(*(_log_silence(group, times, goal.level / 2) for group in goal.traffic.groups), strict=True)
    excess = np.expm1(np.minimum(np.sum(gains, axis=0), 300))
    wait = float(np.diff(times) @ (excess[1:] + excess[:-1])) / 2 / -math.expm1(sum(limits))
    return math.exp(-goal.level / (tuning.SILENCE_MARGIN * wait + 1e-300))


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
    if confined < tuning.MOST_WINDOW_GAIN * goal.buffer**2:
        return 0.0
    step = variance / goal.rate_spread  # what the input moves by before its rate changes much
    return busy_by_luck(goal.traffic, goal.level) * math.exp(
        -confined / (goal.buffer + tuning.BUFFER_MARGIN * step) ** 2
    )


def unaimed_chance(goal: Goal) -> float:
    if goal.common or goal.level <= 0 or not goal.measure.is_duration:
        return 0.0
    return _activity_chance(goal) if goal.measure == ACTIVITY_PERIOD else _busy_chance(goal)
