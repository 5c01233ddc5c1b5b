"""Fluid queues in blocks of time: draw every period of a block, sort the events, scan. Twin of kernels/fluid.h."""

from dataclasses import dataclass

import numpy as np

from gpuq.arrays import Array, ragged_range
from gpuq.estimators.fluid.meter import BUSY, ONSET, Meter, carried_forward
from gpuq.estimators.fluid.periods import MODES, Periods
from gpuq.estimators.philox import Random
from gpuq.estimators.plan import Kernel, Tick

_OWN_STREAM, _FLOW_STREAM, _VETERAN_STREAM = 0xFFFFFFFF, 1 << 30, 1 << 31
_BLOCK_EVENTS = 100_000


@dataclass(frozen=True)
class Turn:
    kind: int
    spawn: int
    activity: int
    rate: float
    surplus: float
    offset: float


@dataclass(frozen=True, eq=False)
class FluidPlan(Kernel):
    compiled_name = "FluidKernel"
    periods: Periods
    meter: Meter
    capacity: float
    rate_tolerance: float
    window: float
    factor: float
    control_mean: float
    far: float
    remainder_score: float
    remainder_divisor: float
    leverage_above: float
    leverage_promised: float
    longest_surprise: float
    leaves: int
    surprise: Array
    roots: Array
    rate: Array
    active: Array
    whole: Array
    turns: list[Turn]
    spawn: Array
    census: Array
    veteran: Array
    control: Array
    # Read by the twin alone:
    next_kind: Array
    events_per_time: float
    periods_per_time: Array  # by source

    def scratch_words(self, source_words: int) -> int:
        return 3 * self.leaves + MODES + source_words * (len(self.roots) + int((self.census >= 0).sum()))

    def batch_size(self) -> int:
        events = self.leaves + 8 * self.events_per_time * self.window
        return int(np.clip(min(2e5 / self.leaves, 4e6 / events), 4, 4096))

    def outcomes(self, random: Random, tick: Tick) -> Array:
        batch = _Batch(self, random)
        while batch.lanes.size:
            tick()
            batch.advance()
        return batch.outcomes


class _Batch:
    """Arrays are indexed by lane, or by lane * sources + source; `lanes` lists those still running."""

    def __init__(self, plan: FluidPlan, random: Random) -> None:
        self.plan, self.random, count = plan, random, random.count
        self.lanes, self.outcomes = np.arange(count), np.zeros((count, 3))
        self.mode = np.searchsorted(plan.periods.modes[:-1], random.pair(self.lanes, _OWN_STREAM, 0)[0], "right") - 1
        self.now, self.mark, self.marks = 0.0, plan.window, 0
        self.older, self.newer = np.zeros((2, count, 2))
        self.net, self.active = np.full(count, -plan.capacity), np.zeros(count)
        self.was_silent = np.zeros(count, dtype=bool)
        self.score, self.divisor, self.control, self.steps = np.zeros((4, count))
        self.survival_weight = np.ones(count)
        self.promises = np.zeros((2, count))
        self.log_densities = np.zeros((count, len(plan.periods.modes) - 1))
        self.kind = np.tile(plan.roots, count)
        self.clock, self.index = np.zeros(len(self.kind)), np.zeros(len(self.kind), dtype=np.int64)
        self.flows = (np.empty(0, dtype=np.int64), np.empty(0), np.empty(0, dtype=np.int64))  # lane, end, kind
        self.events: list[tuple[Array, ...]] = []  # lane, time, change of rate and of activity, surprise, two promises
        self.drawn: list[tuple[Array, ...]] = []  # lane, time, log densities
        self._start_veterans()

    def _event_time(self, clock: Array) -> Array:
        return np.ceil(clock) if self.plan.meter.slotted else clock

    def _draw(
        self, lane: Array, ended: Array, index: Array, now: Array, pair: tuple[Array, Array]
    ) -> tuple[Array, ...]:
        kind, length, logs = self.plan.periods.draw(ended, index, now, *pair, self.mode[lane])
        if self.plan.meter.slotted:
            length = np.where(self.plan.whole[kind], np.maximum(np.ceil(length), 1), length)
        return kind, length, logs

    def _begin(self, lane: Array, start: Array, ended: Array, kind: Array, length: Array, logs: Array) -> None:
        plan, time = self.plan, self._event_time(start)
        terms, limit = plan.surprise.reshape(-1, 3), plan.control.reshape(-1, 5)
        surprise = terms[kind, 0] * np.minimum(length, plan.longest_surprise) + terms[kind, 1] - terms[ended, 2]
        promises = [
            (start + length) * (1 - 1e-9) * (part > limit[kind, 0])
            for part in (length, length - np.maximum(plan.window - start, 0))
        ]
        changes = plan.rate[kind] - plan.rate[ended], plan.active[kind] - plan.active[ended]
        self.events.append((lane, time, *changes, surprise, *promises))
        self.drawn.append((lane, time, logs))
        if (long := np.flatnonzero((length > limit[kind, 0]) & (start <= plan.window))).size:
            limit, length, lead = limit[kind[long]].T, length[long], plan.window - start[long]
            gain = limit[1] * np.minimum(length - limit[0], lead) + limit[3] * np.clip(length - limit[2], 0, lead)
            np.add.at(self.control, lane[long], gain + limit[4] * (length - limit[0] <= lead))

    def _start_flows(self, lane: Array, root: Array, index: Array, clock: Array, pair: tuple[Array, Array]) -> None:
        kind, length, logs = self._draw(lane, root, index, clock, pair)
        start = self._event_time(clock)
        self._begin(lane, start, root, kind, length, logs)
        self.flows = tuple(map(np.concatenate, zip(self.flows, (lane, start + length, kind), strict=True)))  # type: ignore[assignment]

    def _start_veterans(self) -> None:
        plan, zero = self.plan, np.zeros(self.random.count)
        for source in np.flatnonzero(plan.census >= 0).tolist():
            pair = self.random.pair(self.lanes, source | _VETERAN_STREAM, 0)
            _, number, logs = self._draw(self.lanes, np.full(len(zero), plan.census[source]), zero, zero, pair)
            self.log_densities += logs
            lane, position = ragged_range(number.astype(np.int64))
            pair = self.random.pair(lane, source | _VETERAN_STREAM, position + 1)
            self._start_flows(lane, np.full(len(lane), plan.veteran[source]), zero[lane], zero[lane], pair)

    def _ended_kinds(self, first: Array, index: Array, v: Array, mode: Array) -> Array:
        """The kind before each of a row of periods."""
        second, depth = self.plan.next_kind[first], index.shape[1]
        ended = np.column_stack([first, second, self.plan.next_kind[second]])[
            :, np.append(0, 1 + np.arange(depth - 1) % 2)
        ]
        if depth > 1 and (loose := np.flatnonzero(second < 0)).size:
            # Tabulate each step's map from kind to kind, and compose the maps by doubling.
            periods, kinds = self.plan.periods, self._reachable(first[loose])
            shape = (len(loose), depth - 1, len(kinds))
            parts = (kinds, index[loose, :-1, None], np.inf, v[loose, :-1, None], mode[loose, None, None])
            moves = periods.choose(*(np.broadcast_to(part, shape).ravel() for part in parts))[0]
            maps = np.searchsorted(kinds, periods.target[moves]).reshape(shape)
            for power in range((depth - 2).bit_length()):
                maps[:, 1 << power :] = np.take_along_axis(maps[:, 1 << power :], maps[:, : -(1 << power)], axis=2)
            ended[loose, 1:] = kinds[maps[np.arange(len(loose)), :, np.searchsorted(kinds, first[loose])]]
        return ended

    def _reachable(self, kinds: Array) -> Array:
        periods, found = self.plan.periods, np.unique(kinds)
        owner = np.repeat(np.arange(len(periods.branches)), np.diff(periods.first_move))
        while len(more := np.union1d(found, periods.target[np.isin(owner, found)])) > len(found):
            found = more
        return found

    def _draw_until(self, end: float) -> None:
        plan, sources = self.plan, len(self.plan.roots)
        due = (self.lanes[:, None] * sources + np.arange(sources)).ravel()
        while (due := due[self._event_time(self.clock[due]) < end]).size:
            # Tilted draws depend on the clock, so they come one at a time.
            expected = np.median((end - self.clock[due]) * plan.periods_per_time[due % sources])
            serial = self.clock[due].min() < plan.periods.horizon or len(plan.rate) > 40 * len(np.unique(plan.roots))
            depth = 1 if serial else int(np.clip(expected + np.sqrt(expected), 1, 2 * _BLOCK_EVENTS // len(due) + 1))
            lane, source = np.divmod(due, sources)
            index = self.index[due, None] + np.arange(depth)
            u, v = self.random.pair(lane[:, None], source[:, None], index)
            ended = self._ended_kinds(self.kind[due], index, v, self.mode[lane]).ravel()
            lane, source, now, index = (
                *(np.repeat(part, depth) for part in (lane, source, self.clock[due])),
                index.ravel(),
            )
            kind, length, logs = self._draw(lane, ended, index, now, (u.ravel(), v.ravel()))
            clocks = np.cumsum(np.column_stack([self.clock[due], length.reshape(-1, depth)]), axis=1)
            inside = self._event_time(clocks[:, :-1]) < end
            taken, rows, kept = inside.sum(axis=1), np.arange(len(due)), np.flatnonzero(inside)
            self.clock[due], self.kind[due] = clocks[rows, taken], kind[rows * depth + taken - 1]
            self.index[due] += taken
            start = clocks[:, :-1].ravel()
            self._begin(lane[kept], start[kept], ended[kept], kind[kept], length[kept], logs[kept])
            if (at := kept[plan.spawn[ended[kept]] >= 0]).size:
                pair = self.random.pair(lane[at], source[at] | _FLOW_STREAM, index[at])
                self._start_flows(lane[at], plan.spawn[ended[at]], index[at], start[at], pair)
        lane, time, kind = self.flows
        running = np.isin(lane, self.lanes)
        over = running & (time < end)
        self.events.append(
            (lane[over], time[over], -plan.rate[kind[over]], -plan.active[kind[over]], *np.zeros((3, over.sum())))
        )
        self.flows = (lane[running & ~over], time[running & ~over], kind[running & ~over])

    def _segments(self, end: float) -> tuple[Array, ...]:
        """Rows of boundary times, of net rate and activity between them, and of the events' surprises and promises."""
        lane, *columns = map(np.concatenate, zip(*self.events, strict=True))
        columns = columns[: 6 if self.plan.leverage_promised else 3]
        self.events = []
        row = np.searchsorted(self.lanes, lane).astype(np.uint16)
        order = np.argsort(row, kind="stable")
        counts = np.bincount(row, minlength=len(self.lanes))
        self.steps[self.lanes] += counts + 1
        row, column = ragged_range(counts)
        width = counts.max() + 2
        table = np.zeros((len(columns), len(self.lanes), width))
        table[0], table[:3, :, 0] = end, np.broadcast_arrays(self.now, self.net[self.lanes], self.active[self.lanes])
        place = np.empty_like(order)
        place[order] = row * width + column + 1
        for layer, values in zip(table, columns, strict=True):
            layer.ravel()[place] = values
        by_time = np.argsort(table[0], axis=1, kind="stable") + width * np.arange(len(self.lanes))[:, None]
        times, rate, activity, *extras = (layer.take(by_time) for layer in table)
        net, active = np.cumsum(rate[:, :-1], axis=1), np.cumsum(activity[:, :-1], axis=1)
        self.net[self.lanes], self.active[self.lanes] = net[:, -1], active[:, -1]
        return times, np.where(np.abs(net) > self.plan.rate_tolerance, net, 0), active > 0, *extras

    def _leverage(self, copy: int, content: Array, after: Array, times: Array, promises: Array) -> Array:
        """At the start of each segment. A promise counts from the first time after its own."""
        plan, lanes, now = self.plan, self.lanes, times[:, :-1]
        made = np.maximum.accumulate(np.maximum(promises[:, :-1], self.promises[copy, lanes, None]), axis=1)
        promise = carried_forward(self.promises[copy, lanes], made, np.diff(times, axis=1) > 0)
        self.promises[copy, lanes] = promise[:, -1]
        above = np.column_stack([content, after[:, :-1]]) > plan.meter.level
        return np.where(above, plan.leverage_above, plan.leverage_promised * (now < promise[:, :-1]))

    def advance(self) -> None:
        plan, meter, lanes = self.plan, self.plan.meter, self.lanes
        span = max(_BLOCK_EVENTS / len(lanes), 2 * len(plan.roots)) / plan.events_per_time
        end = min(self.mark, float(self._event_time(np.array(self.now + max(span, 1e-9 * self.now)))))
        self._draw_until(end)
        times, net, active, *surprises = self._segments(end)
        real, onset = np.diff(times, axis=1) > 0, active
        if meter.measure == ONSET:
            sending = carried_forward(~self.was_silent[lanes], active, real)
            onset, self.was_silent[lanes] = sending[:, 1:] & ~sending[:, :-1], ~sending[:, -1]
        score, *older = meter.advance(self.older[lanes], times, net, active, onset)
        if surprises:
            score -= surprises[0][:, :-1] * self._leverage(0, self.older[lanes, 0], older[0], times, surprises[1])
            self.promises[1, lanes] = np.maximum(
                self.promises[1, lanes], surprises[2].max(axis=1) * (self.now < plan.window)
            )
        self.older[lanes] = np.column_stack([part[:, -1] for part in older])
        stop, going = np.full(len(self.mode), np.inf), np.ones(len(lanes), dtype=bool)
        if self.now >= plan.window:
            lost, *newer = meter.advance(self.newer[lanes], times, net, active, onset & (times[:, :-1] > plan.window))
            if surprises:
                lost -= surprises[0][:, :-1] * self._leverage(1, self.newer[lanes, 0], newer[0], times, surprises[2])
            self.newer[lanes] = np.column_stack([part[:, -1] for part in newer])
            met = meter.met((older[0], older[1]), (newer[0], newer[1]), times[:, 1:]) & real
            going &= ~met.any(axis=1)
            stop[lanes] = np.where(going, np.inf, times[np.arange(len(lanes)), met.argmax(axis=1) + 1])
            score = (score - lost) * (times[:, :-1] < stop[lanes, None])
        self.score[lanes] += self.survival_weight[lanes] * score.sum(axis=1)
        if self.drawn:
            lane, time, logs = map(np.concatenate, zip(*self.drawn, strict=True))
            for mode, column in enumerate((logs * (time < stop[lane])[:, None]).T):
                self.log_densities[:, mode] += np.bincount(lane, column, len(stop))
        self.now, self.drawn = end, []
        if end == self.mark:
            going = self._roulette(going)
        done, self.lanes = lanes[~going], lanes[going]
        weight = plan.periods.weight(self.log_densities[done]) / plan.window
        total = plan.factor * (plan.control_mean + weight * (self.score[done] - self.control[done]))
        self.outcomes[done] = np.column_stack([total, weight * self.divisor[done], self.steps[done]])

    def _roulette(self, going: Array) -> Array:
        self.mark, self.marks = 2 * self.mark, self.marks + 1
        descending = (self.now >= self.promises[0, self.lanes]) & (self.plan.leverage_above > 0)
        playing = going & (np.where(descending, self.older[self.lanes, 0], self.newer[self.lanes, 0]) > self.plan.far)
        if self.plan.meter.measure == BUSY:
            playing &= self.now - self.newer[self.lanes, 1] > self.plan.meter.level
        lanes = self.lanes[playing]
        survives = self.random.pair(lanes, _OWN_STREAM, self.marks)[0] < 0.5
        gap = self.older[lanes, 0] - np.maximum(self.newer[lanes, 0], self.plan.meter.level)
        remainder = np.where(survives, -1, 1) * self.survival_weight[lanes] * gap
        self.score[lanes] += self.plan.remainder_score * remainder
        self.divisor[lanes] += self.plan.remainder_divisor * remainder
        self.survival_weight[lanes] *= 2
        going[playing] = survives
        return going
