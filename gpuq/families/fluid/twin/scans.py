"""What a path of the input scores. Twin of kernels/fluid/scans.h; it sorts all the switches, where that sorts few."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpuq.arrays import Array, clipped_walk, ragged_range, search_between

TAIL, LOSS, PMF, ONSET, BUSY, ACTIVITY = range(6)


class Switches(NamedTuple):
    """Changes of the net rate, in any order."""

    path: Array
    time: Array
    change: Array

    @classmethod
    def joined(cls, parts: list["Switches"]) -> "Switches":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def where(self, chosen: Array) -> "Switches":
        return self if chosen.all() else Switches(*(column[chosen] for column in self))


class Stretches(NamedTuple):
    """Rows of paths with about as many switches. Rate k holds from time k to time k + 1."""

    paths: Array
    times: Array
    rates: Array


def sort_switches(switches: Switches, ends: Array) -> Iterator[Stretches]:
    at_start = switches.time <= 0
    opening = np.bincount(switches.path[at_start], switches.change[at_start], len(ends))
    path, time, change = (part[~at_start & (switches.time < ends[switches.path])] for part in switches)
    counts = np.bincount(path, minlength=len(ends))
    by_path = np.argsort(path.astype(np.uint16 if len(ends) < 2**16 else np.int64), kind="stable")
    firsts, sizes = np.cumsum(counts) - counts, np.log2(counts + 8).astype(int)
    for size in np.unique(sizes):
        paths = np.flatnonzero(sizes == size)
        row, place = ragged_range(counts[paths])
        times = np.repeat(ends[paths, None], counts[paths].max() + 2, axis=1)
        changes, taken = np.zeros(times.shape), by_path[firsts[paths][row] + place]
        times[:, 0], changes[:, 0] = 0, opening[paths]
        times[row, place + 1], changes[row, place + 1] = time[taken], change[taken]
        order = np.argsort(times, axis=1)
        times, changes = (np.take_along_axis(part, order, axis=1) for part in (times, changes))
        yield Stretches(paths, times, np.cumsum(changes[:, :-1], axis=1))


def inputs_by(stretches: Stretches, row: Array, time: Array) -> Array:
    """The net input of these rows up to these times."""
    times, rates = stretches.times, stretches.rates
    inputs = np.cumsum(rates * np.diff(times, axis=1), axis=1)
    first, time = row * times.shape[1], np.minimum(time, times[row, -1])
    at = search_between(times.ravel(), first, first + rates.shape[1] - 1, time) - first
    return np.where(at > 0, inputs[row, at - 1], 0) + rates[row, at] * (time - times[row, at])


def _carried_forward(values: Array, valid: Array) -> Array:
    """Along each row, the last valid value before each column; 0 before the first."""
    source = np.maximum.accumulate(valid * np.arange(1, values.shape[1] + 1), axis=1)
    padded = np.pad(values, ((0, 0), (1, 0)))
    return np.pad(np.take_along_axis(padded, source, axis=1), ((0, 0), (1, 0)))


@dataclass(frozen=True, eq=False)
class Statistic:
    kind: int
    windowed: int
    slotted: int
    upper: float  # the level
    lower: float  # where a passage fails; for a pmf, the other side of the level
    least_counted: float  # a window in which the content stays below this counts nothing
    buffer: float
    window: float
    tolerance: float  # of a content
    rate_tolerance: float
    silent_rate: float  # at a lower net rate, no source sends

    def scan(self, stretches: Stretches, early: Array, late: Array, spare_uniform: Array) -> tuple[Array, Array]:
        """Each row's score, and the time that stands for it: negative if there is no passage."""
        rates = np.where(np.abs(stretches.rates) > self.rate_tolerance, stretches.rates, 0)
        if not self.windowed:
            return self._passage(stretches.times, rates, spare_uniform)
        times, rates, active = stretches.times[:, ::-1], rates[:, ::-1], stretches.rates[:, ::-1] > self.silent_rate
        older, newer = (self._count(np.minimum(times, start[:, None]), rates, active) for start in (late, early))
        return older - newer, late

    def _passage(self, times: Array, rates: Array, spare_uniform: Array) -> tuple[Array, Array]:
        rows, spans, worth = np.arange(len(times)), np.diff(times, axis=1), np.ones(len(times))
        unit = np.zeros(len(times))
        if self.kind == LOSS:
            worth = rates[:, 0]
            unit = spare_uniform * worth * self.slotted
        elif self.kind == ONSET:
            worth *= rates[:, 0] <= self.silent_rate
        inputs, upper = np.cumsum(rates * spans, axis=1), self.upper + unit
        above = (inputs > upper[:, None]) & (spans > 0)
        last = np.argmax(above | (inputs <= (self.lower + unit)[:, None]) & (rates * spans < 0), axis=1)
        passes = above[rows, last] & (worth > 0)
        before = np.where(last > 0, inputs[rows, last - 1], 0)
        time = times[rows, last] + np.maximum(upper - before, 0) / np.where(passes, rates[rows, last], 1)
        return worth * passes, np.where(passes, time, -1)

    def _time_above(self, x: float, before: Array, after: Array, rates: Array, spans: Array) -> Array:
        crossing = (x - before) / np.where(rates, rates, -1e-100)
        if self.slotted:
            crossing = np.where(rates > 0, np.floor(crossing), np.ceil(crossing) - 1)
        crossing = crossing.clip(0, spans)
        return np.where(
            (before > x) == (after > x), spans * (before > x), np.where(rates > 0, spans - crossing, crossing)
        )

    def _count(self, times: Array, rates: Array, active: Array) -> Array:
        """Within the window, for a queue that starts empty. Times fall along a row, and the window's start is one."""
        start, stop = times[:, :-1], times[:, 1:]
        spans = start - stop
        if self.kind == ACTIVITY:
            content = _carried_forward(active * 1.0, spans > 0)
        else:
            content = np.pad(clipped_walk(np.zeros(len(times)), rates * spans, self.buffer), ((0, 0), (1, 0)))
            content[content <= self.tolerance] = 0
        before, after = content[:, :-1], content[:, 1:]
        if self.kind == TAIL:
            counts = self._time_above(self.upper, before, after, rates, spans)
        elif self.kind == LOSS:
            counts = np.maximum(before + rates * spans - self.buffer, 0)
        elif self.kind == ONSET:
            counts = (_carried_forward(~active * 1.0, spans > 0)[:, :-1] > 0) & active & (before > self.upper)
        elif self.kind == PMF:
            counts = np.subtract(*(self._time_above(x, before, after, rates, spans) for x in (self.lower, self.upper)))
        else:
            since = _carried_forward(start, before == 0)[:, 1:]
            lasted = self._time_above(self.tolerance, before, 0 * after, rates, spans) * (self.kind == BUSY)
            ages = np.where(before == 0, -np.inf, since - start), since - np.where(after == 0, start - lasted, stop)
            counts = (ages[0] <= self.upper) & (self.upper < ages[1]) & (before + after > 0)
        return np.asarray((counts * ((spans > 0) & (start <= self.window))).sum(axis=1), dtype=float)
