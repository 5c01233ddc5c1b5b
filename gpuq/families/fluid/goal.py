"""A question in the terms of the backward path: what is counted, and how much input it takes."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np

from gpuq.arrays import Array
from gpuq.families.base import Question
from gpuq.families.fluid import tuning
from gpuq.families.fluid.members import Member, by_group, members_of, short_periods
from gpuq.families.fluid.model import Fluid
from gpuq.families.fluid.traffic import Group, Traffic
from gpuq.families.fluid.twin.long_periods import MEAN_COUNT
from gpuq.families.measures import ACTIVITY_PERIOD, BUSY_PERIOD, TAIL, TAIL_AT_ONSET, Measure

_LEAST_NEED = 0.9  # of a duration's
_POWER_STEEPNESS = 2.5  # -d ln(answer) / d ln(level), taken for any tail that long periods carry

SINGLE_SLOT_ROWS = 8.0  # the first rows of a tilt's tables, which are one slot each


class Target(NamedTuple):
    """The input beyond the mean that a proposal aims at by its horizon."""

    horizon: float
    need: float
    # Every path that passes the level since the previous horizon has `least_need`, even if no period is counted for
    # more than `previous`. A proposal that aims at this misses none; one that aims at `need` wastes fewer.
    previous: float
    least_need: float
    series: int = 0  # a duration has several, with different needs


@dataclass(frozen=True, eq=False)
class Goal:
    is_rise: ClassVar[bool] = False  # whether the level counts from the lowest point so far, as for an overflow

    traffic: Traffic
    measure: Measure
    level: float
    buffer: float
    averaged: bool = False  # whether a tail or a loss too is counted over a window
    lucky: bool = False  # whether much of the answer needs tilts
    longest_window: float = math.inf
    common: bool = False  # whether a duration is so common that a long window, under the true law, counts it best
    deadline: float = math.inf  # the queue was empty this long ago, so no later passage counts
    scoring_share: float = 1.0  # about this share of the paths that reach a target score
    coarsening_error: float = (
        tuning.COARSENING_ERROR
    )  # the most that leaving out short periods may add to the allowance

    @classmethod
    def of(cls, question: Question[Fluid]) -> "Goal":
        traffic = Traffic.of(question.model)
        if question.measure == ACTIVITY_PERIOD:  # only the number of sources on matters; one more than usual suffices
            groups = tuple(replace(group, rates=1.0 * (group.rates > 0)) for group in traffic.groups)
            capacity = sum(group.mean_rate for group in groups) + max(group.surplus.max() for group in groups)
            traffic = replace(traffic, groups=groups, capacity=float(capacity))
        if question.measure == TAIL_AT_ONSET and all(
            g.forgets_silence(slotted=traffic.slotted) for g in traffic.groups
        ):
            # Onsets then see the average over all silences.
            traffic = replace(traffic, groups=tuple(replace(group, silent_now=True) for group in traffic.groups))
        goal = cls(traffic, question.measure, question.level, question.buffer, deadline=question.horizon)
        averaged = replace(goal, averaged=goal._is_better_averaged())
        # If the level drains within the window, short climbs inside it score, and no proposal aims at them.
        is_worthwhile = 0 < averaged.height <= (1 - tuning.LEAST_WINDOW) * goal.level
        return averaged if is_worthwhile or averaged.is_common_content else goal

    def _is_better_averaged(self) -> bool:
        """A time average changes little with a little noise, where a passage may flip; but it costs more per path."""
        if not self.is_passage or self.silent_now or math.isfinite(self.deadline) or min(self.drift, self.level) <= 0:
            return False
        most = tuning.AVERAGED_LOSS_SPREAD if self.measure.is_loss else tuning.AVERAGED_TAIL_SPREAD
        return self._spread < most or self.is_common_content

    @cached_property
    def _spread(self) -> float:
        """The noise of the input while the level drains, as a share of the level."""
        return math.sqrt(self.typical_variance(self.level / self.drift) / (self.level * self.drift))

    @cached_property
    def is_common_content(self) -> bool:
        """By normal laws for the rate and for the input."""
        if self.measure != TAIL or min(self.drift, self.level) <= 0:
            return False
        rate_variance = sum(group.count * float(group.shares @ group.surplus**2) for group in self.traffic.groups)
        exponent = self.drift**2 / max(2 * rate_variance, 1e-300) + 2 / max(self._spread**2, 1e-300)
        return exponent < -math.log(tuning.COMMON_TAIL)

    @cached_property
    def members(self) -> list[Member]:
        return members_of(self.traffic)

    @property
    def drift(self) -> float:
        return self.traffic.drift

    @property
    def silent_now(self) -> bool:
        return self.traffic.groups[0].silent_now

    @property
    def is_passage(self) -> bool:
        """Otherwise the measure is counted over a window."""
        has_form = self.measure == TAIL or self.silent_now or (self.measure.is_loss and not self._has_bursts)
        return has_form and not self.averaged

    @cached_property
    def _has_bursts(self) -> bool:
        """Whether much may be lost at a rate that a random moment hardly ever meets."""
        return max(m.surplus for m in self.members) > tuning.BURST_RATIO * (self.rate_spread + abs(self.drift))

    @cached_property
    def rate_spread(self) -> float:
        """The standard deviation of the rate, without the states that are seldom met."""
        shares, surplus = np.transpose([(m.group.count * m.group.shares[m.state], m.surplus) for m in self.members])
        return math.sqrt(shares @ (surplus * (shares > 1 / tuning.BURST_RATIO**2)) ** 2) + 1e-9 * self.traffic.peak

    def variance(self, limits: Array) -> float:
        parts = zip(self.traffic.groups, by_group(self.traffic, limits), strict=True)
        return sum(short_periods(group, own).variance for group, own in parts)

    def typical_variance(self, time: float) -> float:
        """Per unit of time, without the periods that are too long to be expected within it."""
        time = max(time, 10 * self.traffic.period)
        return self.variance(np.array([member.rare_length(time, 1.0) for member in self.members]))

    @cached_property
    def briefest(self) -> float:
        """Most periods under way that add to the input go on for this long."""
        return min((float(m.law.excess.isf(0.8)) for m in self.members if m.surplus > 0), default=math.inf)

    @cached_property
    def instant(self) -> float:
        """A time in which the rates seldom change, even when a rare and brief period is under way."""
        return min(1 / self.traffic.events_per_time, 2 * self.briefest)

    @cached_property
    def window(self) -> float:
        """About the time in which a path that scores drains or ages by enough to be e times rarer."""
        if self.is_passage:
            return 0.0
        traffic, drift = self.traffic, max(abs(self.drift), 1e-3 * self.rate_spread)
        time = self.level if self.measure.is_duration else self.level / drift
        window = time * tuning.DURATION_WINDOW if self.measure.is_duration else time / _POWER_STEEPNESS
        if self.common:
            events = max(tuning.COMMON_WINDOW_EVENTS, 16 * sum(group.count for group in traffic.groups))
            window = max(events / traffic.events_per_time, 8 * time)
        elif self.is_common_content:
            window = self.typical_variance(time) / drift**2
        elif self.lucky or not any(member.long_from(time, 0.1) < time for member in self.members):
            window = min(window, self.typical_variance(time) / drift**2 * (2 if self.measure.is_duration else 0.7))
        if self.measure == TAIL_AT_ONSET:  # its window cannot be coarsened, and a few onsets are enough
            window = min(window, 4 / max(traffic.onset_rate, 1e-300))
        window = min(max(window, 4 * self.instant), self.longest_window)
        if self.measure.is_loss and self.level > 0 and self.drift > 0:
            # Short climbs within a longer window would get no proposal.
            window = min(window, time / _POWER_STEEPNESS)
        return float(math.ceil(window)) if traffic.slotted else window

    @property
    def reach(self) -> float:
        """How long ago the oldest period began whose duration is counted."""
        return max(self.level, 0) + self.window

    @property
    def luck_power(self) -> float:
        """Luck counts toward a duration only while it lasts, so Chernoff's exponent is larger than over the reach."""
        if not self.measure.is_duration or self.level <= 0:
            return 1.0
        return 1 + min(self.window / self.level, tuning.DURATION_WINDOW)

    @property
    def typical_score(self) -> float:
        """Of a path that scores."""
        if self.is_passage or self.measure.is_duration:
            return 1.0
        return self.window * (self.drift if self.measure.is_loss else 1.0)

    @cached_property
    def height(self) -> float:
        """The content at time 0 that a proposal aims at. Within a window it may have drained from the level."""
        return max(self.level - max(self.drift, 0) * self.window, 0) if not self.measure.is_duration else 0.0

    @cached_property
    def fastest(self) -> float:
        """The highest rate of input; for flows, one that is all but never reached."""
        return sum(
            float(group.rates.max()) * (group.count + bool(group.arrival_rate) * (12 * math.sqrt(group.count) + 40))
            for group in self.traffic.groups
        )

    @cached_property
    def _periodic(self) -> list[Member]:
        """The usual states of the sources whose cycle varies little, or that often keep a state for one length."""

        def is_regular(group: Group) -> bool:
            low, median, high = group.visits @ [law.isf(np.array([0.84, 0.5, 0.16])) for law in group.tables]
            return bool(high - low < tuning.REGULAR_SPREAD * median)

        def has_usual_length(member: Member) -> bool:
            chances = np.linspace(0.01, 0.99 - tuning.USUAL_LENGTH_SHARE, 35)
            high, low = member.law.isf(chances), member.law.isf(chances + tuning.USUAL_LENGTH_SHARE)
            return bool(((high <= tuning.USUAL_LENGTH_RATIO * low) & (low > self.traffic.slotted)).any())

        sources = [member for member in self.members if not member.group.arrival_rate]
        usual = [m for m in sources if m.group.visits[m.state] > tuning.USUAL_STATE * m.group.visits.max()]
        periodic = {m.group_index for m in usual if is_regular(m.group) or has_usual_length(m)}
        return [member for member in usual if member.group_index in periodic]

    @cached_property
    def swing(self) -> float:
        """About how far the input of periodic sources rises and falls within their cycles."""
        return math.sqrt(sum(m.sources * (m.surplus * m.law.mean) ** 2 for m in self._periodic) / 2)

    def blur(self, horizon: float) -> float:
        """About how much input of a periodic source a tilt's tables may misplace by this horizon."""
        if self.traffic.slotted and horizon <= SINGLE_SLOT_ROWS:
            return 0.0
        return max(abs(m.surplus) * min(m.law.mean, tuning.BLURRED_TIME * horizon) for m in self._periodic)

    def tiltable_need(self, target: Target) -> float:
        """A tilt toward the very most that can come is steeper than its tables resolve, so it aims a little lower."""
        climb = max(self.fastest - self.traffic.capacity, 0)
        return min(target.need, (self.drift + tuning.STEEPEST_CLIMB * climb) * target.horizon)

    @cached_property
    def first_horizon(self) -> float:
        """No passage is much quicker, or else the rates hardly change by then."""
        traffic = self.traffic
        quickest = self.level if self.measure.is_duration else self.height / (self.fastest - min(traffic.capacity, 0))
        return min(max(quickest, self.window / 2, float(traffic.slotted), 0.02 * self.instant), self.deadline)

    def weighed(self, member: Member, horizon: float, cells: Array) -> tuple[Array, Array]:
        """The rectangles of a member's long periods, by cell, and the weights with which they are planted."""
        return cells, cells[..., MEAN_COUNT].copy()

    def passage_target(self, horizon: float, previous: float) -> Target:
        need = self.height + self.drift * horizon
        return Target(horizon, need, previous, min(need * previous / horizon, need))

    def duration_targets(self, horizon: float) -> list[Target]:
        """A busy period needs the mean drift made up. Keeping one source on, or a small buffer from draining, may
        take less or more, so several needs are covered."""
        multiples = [1.0]
        if self.measure == ACTIVITY_PERIOD:
            multiples += [0.3, 0.6, 1.5, 2.2]
        elif self.buffer < self.drift * self.level:
            most = max(2.0, max(member.surplus for member in self.members) / self.drift)
            multiples += np.geomspace(1, most, 5)[1:].tolist()
        need = self.drift * min(horizon, self.level)
        return [Target(horizon, k * need, horizon, _LEAST_NEED * k * need, i) for i, k in enumerate(multiples)]

    def undecided(self, time: float) -> float:
        """Roughly the chance that a finite buffer has neither filled nor emptied by this time."""
        if math.isinf(self.buffer) or self.measure.is_duration:
            return 1.0
        if self.drift > 0:  # long periods may hold the content steady; without them, the noise soon ends the path
            longest = max(member.rare_length(time, 1e-20) for member in self.members)
            wandering = self.buffer**2 / max(self.typical_variance(self.traffic.period), 1e-300)
            return min(8 * max(longest, wandering, self.buffer / self.drift / 100, self.window) / time, 1) ** 6
        traffic = self.traffic
        limits = np.full(len(self.members), max(self.buffer / traffic.peak, 3 * traffic.period))
        wandering = self.buffer**2 / max(self.variance(limits), 1e-300)
        memory = max(short_periods(*own).memory for own in zip(traffic.groups, by_group(traffic, limits), strict=True))
        # Up to two long periods may be under way, and change the drift.
        chances, shifts = np.transpose([(1, 0), *((m.under_way(time / 8), m.surplus) for m in self.members)])
        drifts = np.abs(self.drift - shifts - shifts[:, None])
        crossing = np.minimum(self.buffer / np.maximum(drifts, 1e-100), wandering)
        if chances.sum() > 2.5:  # more are, so the drift may be anything
            crossing[0, 0] = wandering
        lasting = np.minimum(4 * np.maximum(crossing, max(traffic.period, memory, self.window)) / time, 1) ** 3
        frozen = math.prod(
            math.exp(-group.arrival_rate * time)
            if group.arrival_rate
            else float(group.shares @ [law.excess.sf(time) for law in group.tables]) ** group.count
            for group in traffic.groups
        )
        return max(float((np.outer(chances, chances) * lasting).max()), frozen)

    @property
    def depth(self) -> float:
        """How far the net input may fall from time 0 before a finite buffer ends the path."""
        if self.measure == TAIL or self.silent_now:
            return self.buffer - self.level
        return math.inf if self.measure.is_loss else self.buffer

    @property
    def is_macroscopic(self) -> bool:
        """Whether the score follows from the large-scale shape of a path, so that its start too may be coarsened."""
        return self.measure == TAIL or self.measure.is_loss or (self.measure == BUSY_PERIOD and self.level >= 0)
