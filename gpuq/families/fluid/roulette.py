"""How often the rest of a path is drawn, once its long periods are planted.

By Neyman's allocation that chance goes as the doubt in the forecast, times the planting's weight, over the
square root of the cost.
"""

import math
from typing import NamedTuple

import numpy as np

from gpuq.arrays import Array
from gpuq.families.fluid import tuning
from gpuq.families.fluid.goal import Goal
from gpuq.families.fluid.proposals import Proposal
from gpuq.families.measures import ACTIVITY_PERIOD

NO_FORECAST = -1.0


class Forecast(NamedTuple):
    """What one proposal's forecast assumes of the short periods."""

    excess: float = 0.0  # of their mean rate
    noise: float = NO_FORECAST  # the standard deviation of that
    least_doubt: float = 1.0  # the relative error of a forecast on which all nodes of the noise agree
    doubt: float = 1.0  # the same for a typical one


def forecast_of(goal: Goal, proposal: Proposal, events: float, silent_rate: float) -> Forecast:
    outlook = proposal.outlook
    # With nothing planted a forecast would rest on the far tail of the noise, which is not normal.
    seldom_planted = not proposal.band or proposal.unplanted_share > tuning.MOST_UNPLANTED_FORECAST
    if seldom_planted or proposal.corrects or events < tuning.FORECAST_EVENTS:
        return Forecast()
    if goal.measure == ACTIVITY_PERIOD:  # take the others to be silent; they add about one ordinary period at each end
        added = tuning.ACTIVITY_MARGIN / max(goal.traffic.onset_rate * goal.level, 1e-300)
        doubt = min(max(math.sqrt(added + proposal.unplanted_share), tuning.LEAST_DOUBT), 1)
        return Forecast(goal.drift + silent_rate - 1e-6, 0.0, doubt, doubt)
    if not (goal.is_macroscopic and goal.drift > 0 and outlook.is_smooth) or (goal.measure.is_loss and goal.is_passage):
        return Forecast()
    least = tuning.LEAST_DOUBT if goal.is_passage or goal.measure.is_duration else tuning.LEAST_AVERAGED_DOUBT
    least = min(max(tuning.DOUBT_PER_SPREAD * outlook.spread, least), tuning.MOST_LEAST_DOUBT)
    doubt = min(math.sqrt(proposal.unplanted_share + (2 * least) ** 2), 1)
    return Forecast(outlook.typical_excess, math.sqrt(outlook.band.variance / proposal.horizon), least, doubt)


class Allocation(NamedTuple):
    """By proposal."""

    shares: Array
    run_chances: Array  # of a draw whose score is wholly in doubt; they may exceed 1
    least_doubts: Array
    drawn: Array  # about the share of all replications that are drawn in full


def redraws(events: Array, most_switches: Array | int) -> Array:
    """About how many more times a path is drawn, since a lane holds only a part of it."""
    return 1.5 * events // most_switches


def allocate(goal: Goal, proposals: list[Proposal], forecasts: list[Forecast], events: Array) -> Allocation:
    shares = np.array([proposal.importance for proposal in proposals])
    guards = np.array([proposal.is_guard for proposal in proposals])
    _, noise, least_doubts, doubts = np.transpose(forecasts)
    costs = events * (1 + redraws(events, tuning.MOST_SWITCHES))
    weights = shares * ~guards + 1e-300
    typical = math.exp(np.average(np.log(events), weights=weights))
    doubtful = np.average(doubts**2, weights=weights)
    chances = math.sqrt(tuning.FORECAST_EVENTS / typical + doubtful) * (typical / events) ** tuning.COST_POWER
    work = shares * costs * np.minimum(chances * doubts, 1)
    if not guards.all():
        allowed = tuning.GUARD_WORK * (work[~guards].sum() + tuning.FORECAST_EVENTS)
        shares[guards] *= min(allowed / max(work[guards].sum(), 1e-300), 1)
    shares /= shares.sum()
    if not goal.is_rise:  # an overflow's first look reads the doubts as they are
        # Where a proposal with a small share has a forecast that fails, the weight is huge; and its paths cost little.
        sure_work = shares * np.minimum(chances * least_doubts, 1) @ events + tuning.FORECAST_EVENTS
        least_chances = np.minimum(tuning.LEAST_PROPOSAL_WORK * sure_work / (shares * costs + 1e-300), 1)
        least_doubts = np.maximum(least_doubts, least_chances / chances * (noise >= 0))
    return Allocation(shares, chances, least_doubts, shares * np.minimum(chances * np.maximum(doubts, least_doubts), 1))
