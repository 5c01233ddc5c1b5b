"""How far overflows that lie far apart may be from a Poisson process.

With r the rate of overflows and r(u) their rate a time u after one, the hazard is off by the integral of r(u) - r, as a
share of itself. Three things carry an overflow's cause that far: periods that last, a source that comes back to a
state more or less often than usual, and sources that stay in step. For each, the overflow is blamed on one state as
far as its rarity allows.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from gpuq.arrays import Array, geometric_grid
from gpuq.families.fluid import tuning
from gpuq.families.fluid.lasting import crossing_time, fills, lasting_count, lasting_sets, remembered, rhythms
from gpuq.families.fluid.members import Member
from gpuq.families.fluid.outlook import NEVER
from gpuq.families.fluid.proposals import Refinement
from gpuq.families.fluid.rises import RiseGoal
from gpuq.families.fluid.survey import Survey
from gpuq.tables.tabulated import Tabulated

_LAG_RATIO, _VALUE_RATIO = 2.0, 1.04
_PLANNING_MARGIN = 1.15  # a power of the ratio of two rough chances
_SHARP_CUT = np.array([3.0, -3, 1])  # of exp(-s u), exp(-2 s u) and exp(-3 s u): their sum is flat up to u = 1 / 3 s


def _on_log_grid(law: Tabulated, longest: float, clip: float) -> tuple[Array, Array]:
    """Values and masses. The law's own quadrature is too coarse for the short end of a slow source's periods."""
    edges = np.append(0, geometric_grid(1e-12 * min(law.scale, longest), 100 * longest, _VALUE_RATIO))
    sf = np.minimum.accumulate(np.append(1, law.sf(edges[1:])))
    beyond = edges[-1] + (law.stop_loss_at(edges[-1]) / sf[-1] if sf[-1] > 1e-60 else 0)
    return np.append((edges[:-1] + edges[1:]) / 2, beyond).clip(max=clip), -np.diff(sf, append=0)


def _extra_starts(goal: RiseGoal, member: Member, times: Array) -> Array:
    """After one of its periods ends, how many more begin within about each time than at the mean rate."""
    group, state = member.group, member.state
    rates = np.outer(1.6 / times, 1 + np.arange(len(_SHARP_CUT))).ravel()
    clips = np.where(fills(goal, group.surplus, goal.slowest), goal.slowest, math.inf)  # by then, an overflow has come
    quadratures = [_on_log_grid(law, times[-1], clip) for law, clip in zip(group.tables, clips, strict=True)]
    cut = np.transpose([-np.expm1(-np.outer(rates, values)) @ masses for values, masses in quadratures])
    means = np.array([masses @ values for values, masses in quadratures])
    # The chance of being cut off before the return, from each state. It is small, so it is not found as 1 - the rest.
    onward = group.matrix * (np.arange(len(means)) != state)
    away = np.linalg.solve(np.eye(len(means)) - (1 - cut)[..., None] * onward, cut[..., None])[..., 0] @ onward[state]
    starts = (1 - away) / (away + (1 - away) * cut[:, state]) - group.visits[state] / (group.visits @ means) / rates
    return np.asarray(starts.reshape(len(times), -1) @ _SHARP_CUT)


@dataclass(frozen=True, eq=False)
class Clumps:
    goal: RiseGoal
    rate: float
    is_measured: bool  # or else the rate is a bound
    all_rises: float  # for each that is not repeated

    @property
    def horizon(self) -> float:
        """Cut where an overflow is certain."""
        return min(self.goal.deadline, tuning.CERTAIN_HAZARD / self.rate if self.is_measured else math.inf)

    @cached_property
    def _depth(self) -> float:
        return max(-math.log(self.rate * self.goal.lag), 1.0)

    def _most_blamed(self, member: Member, usual: float) -> float:
        """The most periods of a kind that can be under way at an overflow, for each that usually is."""
        usual, goal = max(usual, 1e-100), self.goal
        factors = 1 + np.geomspace(1e-3, 1e3 / min(usual, 1), 800)
        factor = float(factors[np.argmax(usual * (factors * np.log(factors) - factors + 1) > self._depth)])
        factor = min(factor, 1 + 1 / (self.rate * max(goal.level / goal.fastest, goal.instant)))  # rises take time
        if goal.level > 0 and goal.drift > 0:  # a small surplus can help only so much
            factor = min(
                factor, math.exp(min(self._depth * member.surplus * max(goal.climb / goal.level, 2 / goal.drift), 700))
            )
        return factor if member.group.arrival_rate else min(factor, member.sources / usual)

    def _likelier_under(self, member: Member) -> float:
        """How much likelier an overflow is if one period of this member lasts, by the planner's own chances."""
        goal = self.goal
        traffic = replace(goal.traffic, capacity=goal.traffic.capacity - member.surplus)
        if traffic.drift <= 0:
            return math.inf
        raised = Refinement(Survey(replace(goal, traffic=traffic, climb=goal.deadline)), crude=True)
        sure = max(outlook.sure for outlook in raised.horizons)
        return max((raised.likeliest / self._likeliest) ** _PLANNING_MARGIN, sure / (self.rate * goal.lag), 1.001)

    @cached_property
    def _likeliest(self) -> float:
        return Refinement(Survey(self.goal), crude=True).likeliest + NEVER

    @cached_property
    def _raised(self) -> list[tuple[Member, float]]:
        """Each member that adds to the input, and by what factor its lasting periods are likelier at an overflow."""
        goal = self.goal
        factors = {m: self._most_blamed(m, lasting_count(m, goal.climb)) for m in goal.members if m.surplus > 0}
        worst = {m: sum(self._from_lasting([(m, factor)])) for m, factor in factors.items()}
        for member in sorted(worst, key=lambda member: -worst[member])[: tuning.MOST_FROZEN]:
            if worst[member] > tuning.LOOK_BACK_WORK[0][0]:
                factors[member] = min(factors[member], self._likelier_under(member))
        return list(factors.items())

    @cached_property
    def _lags(self) -> Array:
        return geometric_grid(self.goal.slowest, max(self.horizon, _LAG_RATIO * self.goal.slowest), _LAG_RATIO)

    def _from_lasting(self, raised: list[tuple[Member, float]]) -> Iterator[float]:
        """The error from each lag to the next."""
        for lag, following in pairwise(self._lags):
            sets = lasting_sets(lag, raised)
            # Sets that fill the buffer by themselves have no part in the hazard, which is that of no overflow yet.
            unseen = ~fills(self.goal, sets.surplus, lag)
            raised_law, usual_law = (
                np.exp(part - np.logaddexp.reduce(part, initial=-1e5)).clip(1e-300)
                for part in (sets.log_chance[unseen], (sets.log_chance - sets.log_ratio)[unseen])
            )
            # Nor have those under which one comes within the lag.
            rates = np.minimum(self.rate * np.abs(raised_law / usual_law - 1), 1 / lag)
            yield float(np.abs(raised_law - usual_law) @ rates) * (following - lag)

    def _from_returns(self) -> Array:
        lags, total = self._lags, np.zeros(len(self._lags) - 1)
        for member, _ in self._raised:
            if not member.group.arrival_rate:
                share = float(member.group.shares[member.state])
                blamed = share * self._most_blamed(member, member.sources * share)
                excess = np.abs(np.diff(_extra_starts(self.goal, member, lags))) / (member.starts * np.diff(lags))
                total += np.expm1(np.minimum(member.sources * np.log1p(excess * blamed**2), 300))
        return np.asarray(self.rate * np.diff(lags) * total)

    def _from_rhythms(self) -> Array:
        """The returns of several regular sources come together, which a smooth rate of returns cannot show."""
        lags, log_ratio = self._lags[:-1], np.zeros(len(self._lags) - 1)
        for rhythm in rhythms(self.goal):
            member = rhythm.member
            share, left = float(member.group.shares[member.state]), np.array([rhythm.left_after(lag) for lag in lags])
            sharpness = np.minimum(2 * left / np.sqrt(1 - left + 1e-30), 1 / share - 1)
            blamed = share * self._most_blamed(member, member.sources * share)
            log_ratio += member.sources * np.log1p(sharpness * blamed**2) * (lags * member.starts > 1 / 4)
        return np.asarray(np.diff(self._lags) * np.minimum(self.rate * np.expm1(log_ratio.clip(max=300)), 1 / lags))

    @cached_property
    def _errors(self) -> Array:
        """From all lags beyond each."""
        errors = np.fromiter(self._from_lasting(self._raised), float) + self._from_returns() + self._from_rhythms()
        return np.append(np.cumsum(errors[::-1])[::-1], 0)

    def _beyond(self, lag: float) -> float:
        return min(float(self._errors[max(int(np.searchsorted(self._lags, lag, "right")) - 1, 0)]), 1.0)

    def repeated(self, lag: float) -> float:
        """Roughly the share of the overflows that follow another by more than this, in its busy period too."""
        goal = self.goal
        making_up = sum(
            member.sources * member.starts * lag * float(member.law.sf(lag * max(goal.drift, 0) / member.surplus))
            for member, _ in self._raised
        )
        return min(self._beyond(lag) + making_up * (lag < goal.slowest) + self.put_off(lag), 1.0)

    def put_off(self, lag: float) -> float:
        """That share, from periods that fill the buffer: a repeat is then sure, but noise may put it off."""
        goal = self.goal
        sets = lasting_sets(goal.climb + lag, self._raised)
        climbs = np.maximum(sets.surplus - goal.drift, 1e-100)
        delays = np.minimum(4 * goal.typical_variance(lag) / climbs**2, crossing_time(goal, sets.surplus)) + 1e-100
        put_off = (sets.surplus > goal.drift) @ np.exp(sets.log_chance - np.minimum((lag - goal.lag) / delays, 700))
        return self.all_rises * float(put_off)

    def hazard_doubt(self, look_back: float) -> float:
        """The relative error of the hazard from paths of this length."""
        if look_back >= self.horizon:
            return 0.0
        error, rate, hazard = self._beyond(look_back), self.rate, self.rate * self.horizon
        # That error is of second order. A rare quiet spell may leave far more chance than exp(-hazard).
        quiet = min(remembered(self.goal, self.horizon / 2), 2 * error / hazard) if hazard > 2 else 0.0
        if quiet > 0:
            error = 1 + float(np.logaddexp(-hazard * (1 - error), math.log(quiet))) / hazard
        # The divisor is right only to first order.
        divided = rate * look_back**2 / self.horizon + (rate * self.goal.lag) ** 2 + rate * self.goal.traffic.slotted
        return min(error + divided, 1.0)

    def chance_doubt(self, look_back: float) -> float:
        """The same for the chance of an overflow."""
        hazard = self.rate * self.horizon if self.is_measured else 1e-9
        return 1 - math.expm1(-hazard * (1 - self.hazard_doubt(look_back))) / math.expm1(-hazard)
