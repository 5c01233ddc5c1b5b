"""Finds how a fluid buffer fills, and chooses the window, proposals and control variates to match.

The constants here were tuned for time to a given precision. They change the variance, never the mean.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from gpuq.estimators.fluid.kinds import Boost
from gpuq.estimators.fluid.long_periods import Goal, Planting, plan_planting
from gpuq.estimators.fluid.tilting import Tilts, plan_tilts, survey
from gpuq.models.traffic import Group

NEVER = 1e300
MAX_TILTED_STATES = 400
_WINDOW_EVENTS = 4000  # a longer window averages more noise, but costs as much when nothing happens in it


@dataclass(frozen=True)
class Strategy:
    window: float
    far: float
    boost: Boost = field(default_factory=Boost)
    tilts: Tilts | None = None
    planted_share: float = 1.0
    controlled: bool = False  # by the fluid limit of each long period
    climb: float = 0.0  # if positive, also by the chance excess of the others
    path: float = 0.0  # about how long a path that scores lasts
    caveat: str = ""


def _far(goal: Goal, multiple: float) -> float:
    traffic = goal.traffic
    height = goal.size * (traffic.drift if goal.is_duration else 1)
    return multiple * height + 20 * traffic.peak * traffic.period if traffic.drift > 0 else NEVER


def plain_strategy(goal: Goal) -> Strategy:
    sources = sum(group.count for group in goal.traffic.groups)
    return Strategy(max(256, 16 * sources) / goal.traffic.events_per_time, _far(goal, 4))


def _power_like(planting: Planting) -> bool:
    return planting.steepness < (12 if planting.overlap == 1 else 2.5 * planting.overlap + 2)


def _caps(planting: Planting, share: float) -> dict[tuple[Group, int], float]:
    return {member: share * length for member, (_, length) in planting.expected.items()}


def _crowd(goal: Goal, planting: Planting, share: float) -> float:
    """Chernoff's bound for getting there with no period above this share of the length, over the chance with one."""
    exponent = survey(goal, planting.length, _caps(planting, share)).exponent
    return math.exp(min(-exponent - math.log(planting.probability), 50))


def choose_strategy(goal: Goal) -> Strategy:
    if goal.drift <= 0:  # the buffer is mostly full
        return plain_strategy(goal)
    planting = plan_planting(goal)
    if sum(len(group.rates) for group in goal.traffic.groups) > MAX_TILTED_STATES:
        caveat = f"the sources have over {MAX_TILTED_STATES} states in all, too many to check that nothing is missed"
        return replace(_planted(goal, planting, crowded=True), caveat=caveat) if planting else plain_strategy(goal)
    # Planting alone will do where the periods have power-like tails, and many short ones are not a rival.
    if planting and _power_like(planting) and _crowd(goal, planting, 0.25) < (10 if goal.is_duration else 0.3):
        return _planted(goal, planting, crowded=_crowd(goal, planting, 0.6) > (3 if goal.is_duration else 1.5))
    return _tilted(goal, planting)


def _overlapping(planting: Planting) -> Boost:
    return Boost(planting.expected, at_start=0.9, in_window=0.25, fade=0.4, shares=(0.6, 0.15, 0.25))


def _planted(goal: Goal, planting: Planting, *, crowded: bool) -> Strategy:
    traffic, length, climb = goal.traffic, planting.length, planting.climb
    if planting.overlap > 1:
        return Strategy(length / 8, _far(goal, 4), _overlapping(planting), path=2 * length)
    shortest = 2 if goal.is_duration or goal.measure == "pmf" else 0.2
    lengths = float(np.clip(_WINDOW_EVENTS / traffic.events_per_time / length, shortest, 4))
    variance = traffic.variance(length)
    if goal.measure == "activity_period":
        spread = 1 / max(traffic.onset_rate, 1e-100)
    elif goal.measure == "busy_period":
        spread = math.sqrt(variance * goal.size) / (climb + goal.drift)
    else:
        spread = math.sqrt(variance * length) / climb + variance / goal.drift / climb
    boost = Boost(
        planting.expected,
        at_start=0.5 / (1 + lengths / 2),
        in_window=(0.2 + 0.15 * lengths) * (1.6 if crowded else 1),
        fade=0.5 if crowded else 0.2,
        shares=(0.15, 0.25, 0.6) if crowded else (0.15, 0.6, 0.25),
        blur=float(np.clip(2.2 * spread / length, 0.01, 0.5)),
    )
    # Where the gap between the copies is small beside the content's own noise, the second control adds more noise
    # than it removes.
    steady = not goal.is_duration and min(lengths, 1) * goal.size > variance / goal.drift
    controlled = planting.probability < 0.1
    far = _far(goal, 1.1 if controlled else 4)
    return Strategy(
        lengths * length, far, boost, controlled=controlled, climb=climb * (controlled and steady), path=2 * length
    )


def _tilted(goal: Goal, planting: Planting | None) -> Strategy:
    # Chernoff's bound is blind to one or two long periods: the planted mode has those, and the tilts get the rest.
    caps = _caps(planting, 0.9) if planting and planting.overlap <= 2 and _power_like(planting) else {}
    boost = _overlapping(planting) if planting else Boost()
    rough = survey(goal, planting.length if planting else 0, caps)
    if rough.exponent < 0.5:  # not rare at all
        return Strategy(max(rough.memory, goal.traffic.period), _far(goal, 8), boost)
    tilts = plan_tilts(goal, rough, boost.marks, caps)
    window = min(tilts.time / 3, 3 / (tilts.theta * goal.drift))
    likely = planting is not None and planting.probability > 0.03 * math.exp(-tilts.exponent)
    return Strategy(window, _far(goal, 4), boost, tilts, planted_share=0.4 if likely else 0.1, path=2 * tilts.time)
