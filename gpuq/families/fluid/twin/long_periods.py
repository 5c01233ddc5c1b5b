"""Plants long periods, and gives each proposal's density for a path. Twin of kernels/fluid/long_periods.h."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpuq.arrays import Array, Integers, ragged_range
from gpuq.estimators.philox import Random
from gpuq.estimators.sampler import look_up
from gpuq.tables.piecewise import Table

MEAN_COUNT, FIRST_START, SPAN, LOW, WIDTH, TABLE, MEMBER, AMOUNT = range(8)  # the fields of a Rectangle
_MOST_PER_PROPOSAL = 48


class LongPeriods(NamedTuple):
    path: Array
    start: Array
    length: Array
    member: Array
    source: Array  # negative if it is planted; else its low bits are its tag for resampling

    @classmethod
    def joined(cls, parts: list["LongPeriods"]) -> "LongPeriods":
        """Sorted by path; within one, in the order given."""
        whole, real = np.empty(0, dtype=np.int64), np.empty(0)
        columns = [np.concatenate(column) for column in zip((whole, real, real, whole, whole), *parts, strict=True)]
        order = np.argsort(columns[0], kind="stable")
        return cls(*(column[order] for column in columns))

    def of(self, paths: Array) -> "LongPeriods":
        """Those of each of these paths, which may repeat, numbered by its position."""
        first = np.searchsorted(self.path, paths)
        position, place = ragged_range(np.searchsorted(self.path, paths, "right") - first)
        return LongPeriods(position, *(column[first[position] + place] for column in self[1:]))


class Planted(NamedTuple):
    periods: LongPeriods
    tilt: Array
    ratio: Array
    absence: Array


class Uniforms:
    """Consecutive uniforms of each lane's own stream."""

    def __init__(self, random: Random) -> None:
        self.random, self.used = random, np.zeros(random.count, dtype=np.int64)

    def next(self, lanes: Array) -> Array:
        used = self.used[lanes]
        self.used[lanes] += 1
        return np.choose(used & 1, self.random.pair(lanes, 0, used >> 1))


def pick_weighted(weights: Array, uniform: Array) -> tuple[Array, Array]:
    """A column of each row, in proportion to its weight; and the inverse of its chance."""
    sums = np.cumsum(weights, axis=1)
    picked = (sums <= uniform[:, None] * sums[:, -1:]).sum(axis=1)
    return picked, sums[:, -1] / weights[np.arange(len(weights)), picked]


def _padded(first: Array, counts: Array) -> tuple[Array, Array]:
    """Rows of consecutive indices, and which of them are in use."""
    steps = np.arange(counts.max())
    return first[:, None] + np.minimum(steps, counts[:, None] - 1), steps < counts[:, None]


@dataclass(frozen=True, eq=False)
class Planting:
    surplus: Array  # by member, as is the next
    group_of: Integers
    theta: Array  # by tilt
    first_gap: Integers  # by proposal, into the next two
    gap_tilt: Integers
    gap_density: Array  # for a path whose short periods bring just their mean; its logarithm if the gap is tilted
    first_group: Integers  # by proposal
    groups: Integers  # the group, the most planted, and where its weights, chances and cells start; how many cells
    members: Array  # by proposal and member: threshold, width of a cell, first and last cell, most in its group
    weights: Array
    chances: Array
    cell_counts: Array
    cell_amounts: Integers
    rectangles: Array  # as many to each cell; their AMOUNT is the weight with which they are picked

    def plant(self, proposal: Array, quantiles: list[Table], slotted: bool, uniforms: Uniforms) -> Planted:
        gaps, groups = np.diff(self.first_gap)[proposal], np.diff(self.first_group)[proposal]
        gap, ratio, absence, planted = (
            gaps - 1,
            np.ones(len(gaps)),
            np.zeros(len(gaps)),
            np.zeros(len(gaps), dtype=np.int64),
        )
        found, per_cell = [], len(self.rectangles) // max(len(self.cell_counts), 1)
        for entry in range(groups.max()):
            lanes = np.flatnonzero(groups > entry)
            _, most, first_weight, first_chance, first_cell, cells = self.groups[
                self.first_group[proposal[lanes]] + entry
            ].T
            numbers, used = _padded(0 * most, most + 1)
            chances = self.chances[(first_chance + gap[lanes])[:, None] + numbers * gaps[lanes, None]]
            left, inverse = pick_weighted(
                self.weights[first_weight[:, None] + numbers, 0] * chances * used, uniforms.next(lanes)
            )
            ratio[lanes] *= inverse * self.weights[first_weight + left, 1]
            absence[lanes] += self.weights[first_weight + left, 2]
            while left.any():
                lanes, first_chance, first_cell, cells, left = (
                    part[left > 0] for part in (lanes, first_chance, first_cell, cells, left - 1)
                )
                choices, used = _padded(first_cell, cells)
                rest = (first_chance + left * gaps[lanes])[:, None] + np.maximum(
                    gap[lanes, None] - self.cell_amounts[choices], 0
                )
                cell, inverse = pick_weighted(
                    self.cell_counts[choices] * self.chances[rest] * used, uniforms.next(lanes)
                )
                cell += first_cell
                gap[lanes] = np.maximum(gap[lanes] - self.cell_amounts[cell], 0)
                which, within = pick_weighted(
                    self.rectangles[per_cell * cell[:, None] + np.arange(per_cell), AMOUNT], uniforms.next(lanes)
                )
                own = self.rectangles[per_cell * cell + which]
                ratio[lanes] *= inverse * within * own[:, MEAN_COUNT]
                start = own[:, FIRST_START] + own[:, SPAN] * uniforms.next(lanes)
                length = look_up(
                    quantiles, own.view(np.int64)[:, TABLE], own[:, LOW] + own[:, WIDTH] * uniforms.next(lanes)
                )
                planted[lanes] += 1
                start, length = np.ceil([start, length]) if slotted else (start, length)
                found.append(LongPeriods(lanes, start, length, own.view(np.int64)[:, MEMBER], -planted[lanes]))
        return Planted(LongPeriods.joined(found), self.gap_tilt[self.first_gap[proposal] + gap], ratio, absence)

    def _counted(
        self, proposal: Array, horizon: Array, known: Array, periods: LongPeriods
    ) -> tuple[Array, Array, Array]:
        """Which periods count for their path's proposal; their overlaps; and which are the largest of their source."""
        path = periods.path
        overlap = np.minimum(horizon[path] - periods.start, periods.length)
        long = periods.length > self.members[proposal[path], periods.member, 0]
        counted = np.flatnonzero(long & (overlap > 0) & (periods.start <= known[path]))
        amount = (overlap * self.surplus[periods.member])[counted]
        counted = counted[np.lexsort((periods.start[counted], -amount, periods.source[counted], path[counted]))]
        largest = np.diff(path[counted], prepend=-1) != 0
        largest[1:] |= np.diff(periods.source[counted]) != 0
        return counted, overlap[counted], largest

    def stands(self, proposal: Array, horizon: Array, periods: LongPeriods, planted: Array) -> Array:
        """Whether the `planted` periods are those that each path's proposal would plant."""
        counted, _, largest = self._counted(proposal, horizon, horizon, periods)
        return np.bincount(periods.path[counted], planted[counted] & ~largest, len(proposal)) == 0

    def density(self, proposal: Array, horizon: Array, known: Array, periods: LongPeriods, excess: Array) -> Array:
        counted, overlap, largest = self._counted(proposal, horizon, known, periods)
        path, member, size = periods.path[counted], periods.member[counted], len(proposal)
        _, width, first_cell, last_cell, most = self.members[proposal[path], member].T
        cell = (first_cell + np.minimum(np.ceil(overlap / width) - 1, last_cell)).astype(np.int64)
        filled = np.bincount(path, self.cell_amounts[cell] * largest, size).astype(np.int64)
        _, group, in_group = np.unique(
            path * len(self.surplus) + self.group_of[member], return_inverse=True, return_counts=True
        )
        fits = (np.bincount(path, in_group[group] > most, size) == 0) & (
            np.bincount(path, minlength=size) <= _MOST_PER_PROPOSAL
        )
        at = np.maximum(self.first_gap[proposal + 1] - 1 - filled, self.first_gap[proposal])
        theta, excess = self.theta[self.gap_tilt[at]], excess - np.bincount(path, overlap * self.surplus[member], size)
        tilted = -np.exp((self.gap_density[at] + theta * excess).clip(-700, 700))
        return np.where(theta > 0, tilted, self.gap_density[at]) * fits
