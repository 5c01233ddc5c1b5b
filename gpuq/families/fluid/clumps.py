"""How far overflows that lie far apart may be from a Poisson process.

With r the rate of overflows and r(u) their rate a time u after one, the hazard is off by the integral of r(u) - r, as a
share of itself. Two things carry an overflow's cause that far: periods that last, and a source that comes back to a
state more or less often than usual. For each, the overflow is blamed on one state as far as its rarity allows.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpuq.arrays import Array, geometric_grid
from gpuq.families.fluid.lasting import crossing_time, lasting_count, lasting_sets, remembered
from gpuq.families.fluid.members import Member
from gpuq.families.fluid.rises import RiseGoal

_LAG_RATIO = 2.0
_SHARP_CUT = np.array([3.0, -3, 1])  # of exp(-s u), exp(-2 s u) and exp(-3 s u): their sum is flat up to u = 1 / 3 s


def _extra_starts(member: Member, times: Array) -> Array:
    """After one of its periods ends, how many more begin within about each time than at the mean rate."""
    group, state = member.group, member.state
    rates = np.outer(1.6 / times, 1 + np.arange(len(_SHARP_CUT))).ravel()
    quadratures = [law.quadrature for law in group.tables]
    cut = np.transpose([-np.expm1(-np.outer(rates, np.abs(values))) @ masses for values, masses in quadratures])
    means = np.array([masses @ np.abs(values) for values, masses in quadratures])
    # The chance of being cut off before the return, from each state. It is small, so it is not found as 1 - the rest.
    onward = group.matrix * (np.arange(len(means)) != state)
    away = np.linalg.solve(np.eye(len(means)) - (1 - cut)[..., None] * onward, cut[..., None])[..., 0] @ onward[state]
    starts = (1 - away) / (away + (1 - away) * cut[:, state]) - group.visits[state] / (group.visits @ means) / rates
    return np.asarray(starts.reshape(len(times), -1) @ _SHARP_CUT)


@dataclass(frozen=True, eq=False)
class Clumps:
    goal: RiseGoal
    rate: float
    horizon: float

    @cached_property
    def _depth(self) -> float:
        return max(-math.log(self.rate * self.goal.lag), 1.0)

    def _most_blamed(self, member: Member, usual: float) -> float:
        """The most periods of a kind that can be under way at an overflow, for each that usually is."""
        usual, goal = max(usual, 1e-100), self.goal
        factors = 1 + np.geomspace(1e-3, 1e3 / min(usual, 1), 800)
        factor = float(factors[np.argmax(usual * (factors * np.log(factors) - factors + 1) > self._depth)])
        if goal.level > 0 and goal.drift > 0:  # a small surplus can help only so much
            factor = min(
                factor, math.exp(min(self._depth * member.surplus * max(goal.climb / goal.level, 2 / goal.drift), 700))
            )
        return factor if member.group.arrival_rate else min(factor, member.sources / usual)

    @cached_property
    def _raised(self) -> list[tuple[Member, float]]:
        rising = [member for member in self.goal.members if member.surplus > 0]
        return [(member, self._most_blamed(member, lasting_count(member, self.goal.climb))) for member in rising]

    def _from_lasting(self, lag: float) -> float:
        """r(lag) / r - 1, for overflows with none between them."""
        sets = lasting_sets(lag, self._raised)
        # Periods that fill the buffer by themselves have done so again before; any others, at a rate above 1 / lag.
        seen = (sets.surplus > self.goal.drift) & (2 * crossing_time(self.goal, sets.surplus) < lag)
        log_ratio = sets.log_ratio.clip(-300, 300)
        moved = np.abs(np.exp(sets.log_chance) * np.expm1(-log_ratio))
        return float((moved * ~seen) @ np.minimum(np.abs(np.expm1(log_ratio)), 1 / (self.rate * lag)))

    def _from_returns(self, lags: Array) -> Array:
        """The same, between each lag and the next."""
        total = np.zeros(len(lags) - 1)
        for member, _ in self._raised:
            if not member.group.arrival_rate:
                share = float(member.group.shares[member.state])
                blamed = share * self._most_blamed(member, member.sources * share)
                excess = np.abs(np.diff(_extra_starts(member, lags))) / (member.starts * np.diff(lags))
                total += np.expm1(np.minimum(member.sources * np.log1p(excess * blamed**2), 300))
        return total

    @cached_property
    def _errors(self) -> tuple[Array, Array]:
        """Lags, and the error from all longer ones."""
        lags = geometric_grid(self.goal.slowest, max(self.horizon, _LAG_RATIO * self.goal.slowest), _LAG_RATIO)
        excess = np.array([self._from_lasting(lag) for lag in lags[:-1]]) + self._from_returns(lags)
        return lags, np.append(np.cumsum((self.rate * np.diff(lags) * excess)[::-1])[::-1], 0)

    def _beyond(self, lag: float) -> float:
        """The share of the overflows that may follow another by more than this, beyond those of a Poisson process."""
        lags, errors = self._errors
        return min(float(errors[max(np.searchsorted(lags, lag, "right") - 1, 0)]), 1.0)

    def repeated(self, lag: float) -> float:
        """Roughly the share of the overflows that follow another by more than this, in its busy period too."""
        goal = self.goal
        making_up = sum(
            member.sources * member.starts * lag * float(member.law.sf(lag * max(goal.drift, 0) / member.surplus))
            for member, _ in self._raised
        )
        return min(self._beyond(lag) + making_up * (lag < goal.slowest), 1.0)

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
        hazard = self.rate * self.horizon
        return 1 - math.expm1(-hazard * (1 - self.hazard_doubt(look_back))) / math.expm1(-hazard)
