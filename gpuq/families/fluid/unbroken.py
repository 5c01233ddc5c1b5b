"""The chance that ordinary periods keep an activity period or a busy period going, on the high side.

A tilt adds input at all times. That is how an infinite buffer stays busy; but a silence, or the emptying of a small
buffer, is only to be missed, and no proposal aims at that.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from gpuq.arrays import Array
from gpuq.families.fluid import tuning
from gpuq.families.fluid.goal import Goal
from gpuq.families.fluid.members import by_group, moments_below
from gpuq.families.fluid.outlook import Band
from gpuq.families.fluid.proposals import without_planting
from gpuq.families.fluid.traffic import Group, Traffic
from gpuq.families.measures import ACTIVITY_PERIOD, BUSY_PERIOD

_TIMES = np.append(0, np.geomspace(1e-9, 1, 400))  # as shares of the level
_EXPONENTS = np.geomspace(1e-4, 300, 300)  # of a chance
_SELDOM_KEPT = 1e-6  # a state whose periods are nearly all planted is left out


def _keeping_to(states: Array, generator: Array) -> tuple[float, Array, Array]:
    """For a chain that has long kept to these states: the rate at which it fails to; where it is; and, up to 1, how
    likely it is to go on from each."""
    within, vectors = generator[np.ix_(states, states)], np.zeros((2, len(states)))
    for vector, matrix in zip(vectors, (within.T, within), strict=True):
        values, columns = np.linalg.eig(matrix)
        vector[states] = np.abs(columns[:, np.argmax(values.real)])
    return max(-float(values.real.max()), 0.0), vectors[0], vectors[1] / vectors[1].max()


@dataclass(frozen=True, eq=False)
class _Turns:
    """Like sources, as if they took exponential turns at sending and at silence, apart from the tail of the sending
    periods. Those that are planted are left out."""

    group: Group
    count: float
    longest: Array  # by state
    flow: Array  # [j, k]: the moves of one source from state j to k in a unit of time

    @classmethod
    def of(cls, group: Group, longest: Array) -> "_Turns":
        longest = np.where(group.rates > 0, np.minimum(longest, 1e200), 1e200)
        return cls(group, group.count, longest, group.starts[:, None] * group.matrix)

    @cached_property
    def kept(self) -> Array:
        """By state, the chance that a period is not planted."""
        return np.array([1 - float(law.sf(x)) for law, x in zip(self.group.tables, self.longest, strict=True)])

    @cached_property
    def lengths(self) -> Array:
        """By state, what those add to the mean. A source may well have none of its long silences in that time."""
        group = self.group
        below = [moments_below(law, x)[0] for law, x in zip(group.tables, self.longest, strict=True)]
        return np.where(group.rates > 0, below, group.usual_shares / group.starts)

    @cached_property
    def _shares(self) -> Array:
        """Of time, by state, if no silent state lasts longer than that of the median silence."""
        silent, starts = self.group.rates == 0, self.flow.sum(axis=1)
        order = np.argsort(self.lengths)
        passed = np.cumsum((starts * silent)[order])
        usual = self.lengths[order[np.argmax(passed >= passed[-1] / 2)]]
        return np.asarray(starts * np.where(silent, np.minimum(self.lengths, usual), self.lengths))

    @cached_property
    def sending(self) -> float:
        """The mean length of a turn."""
        sends = self.group.rates > 0
        turns = self.flow.sum() if self.group.arrival_rate else self.flow[np.ix_(sends, ~sends)].sum()
        return float(self._shares[sends].sum() / (turns + 1e-300)) + 1e-100

    @cached_property
    def odds(self) -> float:
        """Of sending; for flows, the part of them that is not planted."""
        sends, shares = self.group.rates > 0, self._shares
        return float(shares[sends].sum() / (1 if self.group.arrival_rate else shares[~sends].sum() + 1e-100)) + 1e-100

    @cached_property
    def _ending(self) -> Array:
        return np.asarray(self.kept / (self.lengths + 1e-300))

    @cached_property
    def _generator(self) -> Array:
        """Of a Markov chain with these mean periods, which stops at one that is planted."""
        onward = self.flow / (self.flow.sum(axis=1, keepdims=True) + 1e-300)
        return np.asarray((self._ending * self.kept)[:, None] * onward - np.diag(self._ending))

    def log_silence_gain(self, times: Array) -> Array:
        """ln of how much likelier silence is, these times after one."""
        group, starts, lasting = self.group, self.flow.sum(axis=1), 0 * times
        for state in np.flatnonzero(group.rates):
            law, end = group.tables[state], self.longest[state]
            until = np.minimum(times, end)
            left = law.mean * (law.excess.sf(until) - law.excess.sf(end)) - (end - until) * law.sf(end)
            lasting = lasting + starts[state] * left
        if self.has_runs and (sends := (group.rates > 0) & (self.kept > _SELDOM_KEPT)).any():
            failing, _, after = _keeping_to(sends, self._generator)
            lasting = np.maximum(lasting, self._shares @ after * np.exp(-failing * times))
        # The share of time in turns with longer to go, beyond what exponential turns have.
        share = self.odds if group.arrival_rate else self.odds / (1 + self.odds)
        fading = np.exp(-times / self.sending)
        beyond = (lasting / (1 if group.arrival_rate else self._shares.sum()) - share * fading).clip(0, 1 - 1e-9)
        if group.arrival_rate:
            return np.asarray(self.count * (share * fading + beyond))
        return np.asarray(self.count * (np.log1p(self.odds * fading ** (1 + self.odds)) - np.log1p(-beyond)))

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

    def regimes(self) -> Iterator[tuple["_Turns", float, float]]:
        """Sources that keep to one of their silent states, or to the briefer ones. With each: about the chance that a
        source is in a position to, and the rate at which it fails."""
        group = self.group
        silent = sorted(np.flatnonzero(group.rates == 0).tolist(), key=lambda state: self.lengths[state])
        for used in [[s] for s in silent[1:]] + [silent[:end] for end in range(1, len(silent))]:
            allowed = ((group.rates > 0) & (self.kept > _SELDOM_KEPT)) | np.isin(np.arange(len(group.rates)), used)
            failing, before, after = _keeping_to(allowed, self._generator)
            flow = before[:, None] * (self._generator + np.diag(self._ending)) * after / (before @ after + 1e-300)
            if flow[used].any():
                yield replace(self, flow=flow), float(group.shares @ after), failing


def _wait(groups: list[_Turns], goal: Goal) -> tuple[float, float]:
    """The wait for a silence has a tail that falls as exp(-t / scale). Returns that scale, and how often such a wait
    begins.

    With p(t) the chance of total silence a time t after one, and p its limit, the scale is the integral of
    (p(t) / p - 1) exp(t / scale), or its sum over the slots: that is where the wait's Laplace transform has its pole.
    """
    times = np.append(0, goal.level * _TIMES + goal.traffic.slotted / 2)
    gains = np.minimum(np.sum([turns.log_silence_gain(times) for turns in groups], axis=0), 300)
    spans = np.diff(times[1:])
    excess = np.append(goal.traffic.slotted, (np.append(spans, 0) + np.append(0, spans)) / 2) * np.expm1(gains)
    excess /= -math.expm1(-gains[0])
    rates = _EXPONENTS / times[-1]
    balance = np.log(rates * (np.exp(np.outer(rates, times)) @ excess) + 1e-300)
    rate = min(math.exp(np.interp(0, balance, np.log(rates))), 1 / (float(excess.sum()) + 1e-300))
    begins = 1 / (float((np.exp(rate * times) * (1 + rate * times)) @ excess) + 1e-300)
    regular = [turns for turns in groups if turns.phase_memory]
    memory = max(turns.phase_memory for turns in regular) if sum(turns.count for turns in regular) > 1 else 0
    return 1 / rate + memory, begins


def _activity_chance(goal: Goal) -> float:
    """The likeliest of: all sources as usual; one in a long run of periods; some in a regime of brief silences."""
    traffic = goal.traffic
    thresholds = by_group(traffic, Band.tilted(goal, goal.level).thresholds)
    groups = [_Turns.of(*pair) for pair in zip(traffic.groups, thresholds, strict=True)]
    onsets = traffic.onset_rate + 1e-300
    wait, begins = _wait(groups, goal)
    routes = [(tuning.WAIT_MARGIN * begins / onsets, wait)]
    routes += [(t.count * t.odds * (1 + wait / t.sending), wait + t.sending) for t in groups if t.has_runs]
    for turns in groups:
        others = [other for other in groups if other is not turns]
        for regime, share, failing in turns.regimes():
            for count in np.unique(np.geomspace(1, turns.count, 6).round()).tolist():
                parts = [*others, replace(regime, count=count), replace(turns, count=turns.count - count)]
                scale, begins = _wait(parts, goal)
                # Sources take over from each other, so the regime need not last throughout.
                cost = tuning.REGIME_COST * count * failing
                chance = min(turns.count * share, 1) ** count * tuning.WAIT_MARGIN * (begins + cost) / onsets
                routes.append((chance, 1 / (1 / scale + cost)))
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
