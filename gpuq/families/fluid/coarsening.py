"""Leaves out the short periods, so that a path costs no more at a high level, or a late time, than at a low one.

Time is cut into stages, each four times as long as the last. Within one, a group keeps its periods beyond a cutoff,
with their law and their rate of starts, and sends the mean rate of the others between them. That drops a noise of
variance v per unit of time. Where the answer falls as exp(-theta * input needed), the relative error is about

    theta^2 v t / 2  +  theta v (1 / drift + 1 / surplus) / 2:

the spread of the input over the horizon t, and the shift of its maximum. Twice that is reported.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpuq.arrays import Array
from gpuq.families.fluid import tuning
from gpuq.families.fluid.goal import Goal
from gpuq.families.fluid.members import ShortPeriods, by_group, short_periods
from gpuq.families.fluid.traffic import Group

STAGE_RATIO = 4  # Input::stage_at in kernels/fluid/sources.h relies on it
FOREVER = 1e300
_FEW_EVENTS = 12  # in a stage: there is nothing to gain below this


@dataclass(frozen=True, eq=False)
class Process:
    """One group within one stage. Its kinds of period are the states and, last, the spells of short periods."""

    group: Group
    cutoff: float  # 0 if exact

    @cached_property
    def kept(self) -> Array:
        """By state, the chance that a period is kept; then the same for one under way at time 0."""
        laws = [self.group.tables, [law.excess for law in self.group.tables]]
        return np.array([[float(law.sf(self.cutoff)) if self.cutoff else 1.0 for law in row] for row in laws])

    @cached_property
    def short(self) -> ShortPeriods:
        return short_periods(self.group, np.full(len(self.group.rates), self.cutoff))

    @cached_property
    def short_shares(self) -> Array:
        """Of time, by state."""
        kept = self.group.shares * self.kept[1] + self.group.starts * self.cutoff * self.kept[0]
        return np.maximum(self.group.shares - kept, 0)

    @property
    def short_rate(self) -> float:
        """The mean rate of the short periods: of one source between its long periods, or of all the flows."""
        sent = float(self.short_shares @ self.group.rates)
        return sent * self.group.count if self.group.arrival_rate else sent / max(self.short_shares.sum(), 1e-300)

    @cached_property
    def kept_starts(self) -> Array:
        return self.group.starts * self.kept[0]

    @property
    def spell(self) -> float:
        """The mean time between kept periods."""
        return min(float(self.short_shares.sum()) / max(float(self.kept_starts.sum()), 1e-200), 1e200)

    @property
    def is_constant(self) -> bool:
        return not self.kept.any()

    @property
    def events_per_time(self) -> float:
        return float(self.group.count * self.kept_starts.sum()) * (2 if self.cutoff or self.group.arrival_rate else 1)

    def moves(self, *, toward_now: bool) -> Array:
        """The chance of each kind after: each state; a spell; the end of a stage, within a spell; nothing."""
        group, states = self.group, len(self.group.rates)
        moves = np.zeros((states + 3, states + 1))
        if not self.cutoff:
            moves[:states, :-1] = group.matrix if toward_now else group.reversed_matrix
            moves[states:-1, :-1], moves[-1, :-1] = group.visits, group.shares_now
            return moves
        moves[:, -1] = 1
        if self.kept_starts.any():
            moves[states] = np.append(self.kept_starts / self.kept_starts.sum(), 0)
        moves[-1, :-1] = group.shares * self.kept[1]
        moves[-1, -1] = max(1 - moves[-1, :-1].sum(), 0)
        return moves


class Sensitivity(NamedTuple):
    """By horizon: its share of the answer, and how fast that falls with the input needed."""

    times: Array
    shares: Array
    thetas: Array


class Stage(NamedTuple):
    processes: list[Process]
    error: float

    @property
    def events_per_time(self) -> float:
        return sum(process.events_per_time for process in self.processes)

    @property
    def pace(self) -> float:
        """The periods of the busiest source in a unit of time."""
        return max(p.events_per_time / p.group.count * (not p.group.arrival_rate) for p in self.processes)


@dataclass(frozen=True, eq=False)
class Stages:
    edges: Array  # 0, the end of each stage but the last, and FOREVER
    stages: list[Stage]

    @classmethod
    def uniform(cls, stage: Stage, first_end: float) -> "Stages":
        edges = np.array([0, 2.0 ** math.ceil(math.log2(first_end)), FOREVER])
        return cls(edges, [stage, stage._replace(error=0.0)])

    @property
    def error(self) -> float:
        return sum(stage.error for stage in self.stages)

    @property
    def cutoff(self) -> float:
        """The largest of the first stage that has any."""
        cutoffs = (max(process.cutoff for process in stage.processes) for stage in self.stages)
        return next((cutoff for cutoff in cutoffs if cutoff), 0.0)

    def of_group(self, index: int) -> list[Process]:
        return [stage.processes[index] for stage in self.stages]

    def constant_from(self, index: int) -> float:
        varying = [position for position, process in enumerate(self.of_group(index)) if not process.is_constant]
        return float(self.edges[varying[-1] + 1]) if varying else 0.0

    def events(self, times: Array) -> Array:
        """About how many switches a path has by these times."""
        spent = np.clip(times[:, None] - self.edges[:-1], 0, np.diff(self.edges))
        rates = [stage.events_per_time for stage in self.stages]
        under_way = [
            sum(
                p.group.count * (2 * p.kept[1, 0] if p.group.arrival_rate else not p.is_constant)
                for p in stage.processes
            )
            for stage in self.stages
        ]
        return (spent * rates + (spent > 0) * under_way).sum(axis=1) + 1


def exact_stage(goal: Goal) -> Stage:
    return Stage([Process(group, 0.0) for group in goal.traffic.groups], 0.0)


def _mixes_quickly(group: Group, process: Process, time: float) -> bool:
    """Whether the kept periods come as if independently, with spells between them that forget how they began."""
    periods = time * group.starts.sum()
    seen = process.kept_starts * time > 1e-30
    clustering = (group.deviations / group.visits)[np.ix_(seen, seen)]
    return bool(group.arrival_rate) or (
        8 * process.short.memory <= process.cutoff and np.abs(clustering).max(initial=0) <= periods / 100
    )


class _Errors(NamedTuple):
    """What each unit of dropped variance adds to the error, through the spread of the input and its maximum."""

    goal: Goal
    spread: float
    shift: float

    @classmethod
    def within(cls, goal: Goal, start: float, end: float, felt: Sensitivity) -> "_Errors":
        later = felt.times * STAGE_RATIO > start
        times, shares, thetas = (part[later] for part in felt)
        if math.isfinite(goal.depth):  # near time 0, a short fall may end a path
            is_early = start < felt.times[np.argmax(felt.shares)]
            times, shares = np.append(times, end), np.append(shares, 1 if is_early else 0)
            thetas = np.append(thetas, 0.25 / max(goal.depth + goal.drift * start, 1e-100))
        thetas = np.minimum(thetas, 1e100)  # at a level of 0 there is no bound
        return cls(goal, float(shares * thetas**2 @ np.clip(times - start, 0, end - start)), float(shares @ thetas))

    def of(self, group: Group, short: ShortPeriods) -> float:
        speeds = abs(self.goal.drift), max(float(np.abs(group.surplus).max()), 1e-300)
        rounding = self.goal.traffic.slotted * self.shift * float(group.rates.max())
        return short.roughness * (self.spread + self.shift * (1 / speeds[0] + 1 / speeds[1])) + rounding


def judged_again(goal: Goal, stage: Stage, end: float, felt: Sensitivity) -> Stage:
    """A first stage that was chosen on a first estimate of the sensitivity."""
    errors = _Errors.within(goal, 0, end, felt)
    return stage._replace(error=sum(errors.of(p.group, p.short) for p in stage.processes if p.cutoff))


def coarse_stage(goal: Goal, start: float, end: float, felt: Sensitivity, allowed: float, caps: Array) -> Stage:
    """The least cutoffs that leave few events, or else the largest whose error is `allowed`. None exceeds `caps`."""
    traffic = goal.traffic
    if goal.drift <= 0 and (math.isfinite(goal.buffer) or math.isinf(goal.deadline) or not goal.drift):
        return exact_stage(goal)
    errors = _Errors.within(goal, start, end, felt)
    horizon = max(end, float(felt.times[np.argmax(felt.shares)]))
    largest = (goal.height + max(goal.drift, 0) * (horizon if goal.measure.is_duration else start)) / (
        30 * traffic.peak
    )
    processes, error = [], 0.0
    for group, own_caps in zip(traffic.groups, by_group(traffic, caps), strict=True):
        best, best_error = Process(group, 0.0), 0.0
        exact, few = best.events_per_time, _FEW_EVENTS / len(traffic.groups) / (end - start)
        top = min(largest, float(own_caps.min()))
        # Each is twice the last; the lower ones would gain nothing, or change nothing.
        for cutoff in 2.0 ** (math.floor(math.log2(max(top, 1e-300))) - np.arange(24.0)):
            process = Process(group, cutoff)
            if exact <= 4 * few or process.events_per_time > exact / 2 or (traffic.slotted and cutoff < 1):
                break
            if best.cutoff and process.events_per_time > few:
                break
            own_error = errors.of(group, process.short)
            if own_error <= allowed / len(traffic.groups) and _mixes_quickly(group, process, horizon):
                best, best_error = process, own_error
                if own_error < 1e-3 * allowed:
                    break
        processes.append(best)
        error += best_error
    return Stage(processes, error)


def plan_stages(
    goal: Goal, first_end: float, first: Stage | None, end: float, felt: Sensitivity, caps: Array
) -> Stages:
    """`caps[i]` are the thresholds of the periods that are planted up to `felt.times[i]`, and so must be kept."""
    first_end = 2.0 ** math.ceil(math.log2(max(first_end, goal.traffic.slotted)))
    count = max(math.ceil(math.log(end / first_end, STAGE_RATIO)), 1)
    edges = np.append(0, first_end * float(STAGE_RATIO) ** np.arange(count + 1))
    weights = np.sqrt([felt.shares[felt.times * STAGE_RATIO > start].sum() + 1e-9 for start in edges[:-1]])
    allowed, stages = goal.coarsening_error * weights / weights.sum(), [first] if first else []
    for index in range(len(stages), len(edges) - 1):
        start, stop = edges[index : index + 2]
        own_caps = caps[felt.times > start].min(axis=0, initial=math.inf)
        stage = coarse_stage(goal, start, stop, felt, allowed[index], own_caps)
        spare = allowed[: index + 1].sum() - sum(earlier.error for earlier in stages)
        if stage.events_per_time * (stop - start) > tuning.DEAR_STAGE and spare > allowed[index]:
            coarser = coarse_stage(goal, start, stop, felt, spare, own_caps)
            stage = coarser if coarser.events_per_time < stage.events_per_time / tuning.LEAST_COARSER_GAIN else stage
        stages.append(stage)
    return Stages(np.append(edges[:-1], FOREVER), stages)
