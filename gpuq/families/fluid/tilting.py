"""Exponential tilts of the input up to a horizon: the change of measure behind the many-sources asymptotics.

v_j(s) = E exp(theta * input beyond the mean over a time s | a period of kind j begins) solves a renewal equation.
Weighting a period of length l, with s to go, by exp(theta surplus min(l, s)) v(s - l) tilts the whole path. Periods
that are planted instead count for nothing. The kernel carries the exact likelihood ratio of what it draws, so an error
here costs variance, not bias.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpuq.arrays import Array, geometric_grid
from gpuq.estimators.plan import planning_tick
from gpuq.families.fluid import tuning
from gpuq.families.fluid.coarsening import Process
from gpuq.families.fluid.goal import Goal
from gpuq.families.fluid.members import by_group
from gpuq.families.fluid.planting import rectangles
from gpuq.families.fluid.twin.long_periods import AMOUNT, MEAN_COUNT
from gpuq.laws import Exponential
from gpuq.laws.base import table_of
from gpuq.tables.tabulated import Tabulated

_IMPOSSIBLE = -1e30  # the logarithm of 0
_LONGEST = 0.02  # of a cell's periods are longer than what counts as its longest
_FEW_MOVES = 24  # between states, over all unlike sources; with more, the tables must be kept small


def log_sum(values: Array) -> Array:
    top = values.max(axis=-1)
    return top + np.log(np.exp(values - top[..., None]).sum(axis=-1))


def _log(values: Array) -> Array:
    return np.where(values > 0, np.log(np.maximum(values, 1e-300)), _IMPOSSIBLE)


def cut_points(
    law: Tabulated, shortest: float, finest: float, horizon: float, ratio: float, marks: Array, whole: bool
) -> Array:
    """Quantiles in the body, and geometric steps from there, or from `finest` if that is less, to the horizon."""
    body = law.isf(np.concatenate([np.linspace(0, 1, round(2 / (ratio - 1)) + 1)[1:-1], 1 - 16.0 ** -np.arange(1, 4)]))
    top = min(horizon, float(law.isf(1e-40)))
    steps = geometric_grid(max(min(law.scale / 2, horizon / 16, finest), shortest), top, ratio)
    points = np.concatenate([body[body < horizon], steps, marks[marks < 1e200], [shortest]])
    points = np.unique(np.floor(points) if whole or law.lattice else points)
    return np.union1d(points[points > shortest], [shortest])


class Cells(NamedTuple):
    """Of all kinds, padded to one size. A cell holds the uniforms from `low` to `low + width`."""

    low: Array
    width: Array
    length: Array  # the mean
    longest: Array  # about
    long_below: Array  # by column and kind: smaller uniforms give periods that are planted


@dataclass(frozen=True, eq=False)
class Tilts:
    """Columns, each a tilt and a choice of the periods that are planted."""

    goal: Goal
    processes: list[Process]
    times: Array  # from 0; every horizon is among them
    thetas: Array
    thresholds: Array  # by column and member
    ratio: float  # between the lengths of cells
    leading: tuple[tuple[float, float], ...] = ()  # the tilts that carry the answer, each with its horizon

    @cached_property
    def growths(self) -> dict[int, "Growth"]:
        parts = enumerate(zip(self.processes, by_group(self.goal.traffic, self.thresholds), strict=True))
        return {
            index: Growth(self, process, limits)
            for index, (process, limits) in parts
            if not process.group.arrival_rate and not process.is_constant
        }

    def flow_rectangles(self, position: int, horizon: float, longest: float) -> Array:
        """The kept flows of one member that are not planted, up to a horizon."""
        member, slotted = self.goal.members[position], self.goal.traffic.slotted
        shortest = self.processes[member.group_index].cutoff
        even = horizon * np.append(np.arange(4, 16) / 16, 0.98)
        points = cut_points(member.law, shortest, math.inf, horizon, self.ratio, even, slotted)
        edges = np.unique(
            np.concatenate(
                [[0, horizon], points[(points < horizon / 4) | np.isin(points, np.floor(even) if slotted else even)]]
            )
        )
        cells = rectangles(member, position, horizon, edges[edges <= horizon], (shortest, longest), slotted).reshape(
            -1, 8
        )
        return cells[cells[:, MEAN_COUNT] > 0]

    def cumulant(self, horizon: float, columns: Array) -> Array:
        """ln E exp(theta * input beyond the mean), for columns that plant the same periods."""
        node, thetas = int(np.searchsorted(self.times, horizon)), self.thetas[columns]
        total = sum((g.process.group.count * g.at_start[node, columns] for g in self.growths.values()), 0 * thetas)
        for position, member in enumerate(self.goal.members):
            process = self.processes[member.group_index]
            if member.group.arrival_rate:
                cells = self.flow_rectangles(position, horizon, self.thresholds[columns[0], position])
                gains = np.expm1(np.minimum(np.outer(thetas, cells[:, AMOUNT]), 300))
                total = total + (gains * cells[:, MEAN_COUNT]).sum(axis=1)
                total -= thetas * (member.group.mean_rate - process.short_rate) * horizon
        return total


class Growth:
    """ln v for one group of sources, by time to go, column and kind."""

    def __init__(self, tilts: Tilts, process: Process, thresholds: Array) -> None:
        self.tilts, self.process, group = tilts, process, process.group
        self.kinds = len(group.rates) + bool(process.cutoff)
        self.thresholds = np.column_stack([thresholds, np.full(len(thresholds), math.inf)])[:, : self.kinds]
        surplus = np.append(group.rates, process.short_rate)[: self.kinds] - group.mean_rate / group.count
        self.gain = np.outer(tilts.thetas, surplus)[..., None]
        self.fresh, self.residual = self._cut(residual=False), self._cut(residual=True)
        self._endings: dict[bytes, Array] = {}

    def _steep_cuts(self, law: Tabulated, surplus: float) -> Array:
        """More cuts in a light tail, as far as a leading tilt makes up for its decay."""
        if not self.tilts.leading or surplus <= 0 or tilted_moves(self.tilts.goal) > _FEW_MOVES:
            return np.empty(0)
        depths = np.arange(tuning.STEEP_CELL_DECAY, tuning.STEEP_CELL_DEPTH, tuning.STEEP_CELL_DECAY)
        points, (thetas, horizons) = law.isf(np.exp(-depths)), np.transpose(self.tilts.leading)[..., None]
        is_close = np.append(False, points[1:] < self.tilts.ratio * points[:-1])
        return np.asarray(points[is_close & ((thetas * surplus * points > depths) & (points < horizons)).any(axis=0)])

    def _cut(self, *, residual: bool) -> Cells:
        goal, parts, long_below = self.tilts.goal, [], []
        # A train of brief periods needs silences as brief, whatever the other sources' time scale.
        period = min(goal.traffic.period, replace(goal.traffic, groups=(self.process.group,)).period)
        slotted, finest = goal.traffic.slotted, max(period / 2, goal.first_horizon / 8)
        if residual and goal.silent_now:  # a silence must be able to end well within the first horizon
            finest = goal.first_horizon / 8
        for kind in range(self.kinds):
            spell = kind == len(self.process.group.rates)
            law = table_of(Exponential(mean=1)) if spell else self.process.group.tables[kind]
            law, scale = law.excess if residual and not spell else law, self.process.spell if spell else 1.0
            shortest, marks = 0.0 if spell else self.process.cutoff, np.unique(self.thresholds[:, kind])
            if not spell:
                marks = np.append(marks, self._steep_cuts(law, float(self.process.group.surplus[kind])))
            points = cut_points(
                law,
                shortest,
                finest / scale,
                self.tilts.times[-1] / scale,
                self.tilts.ratio,
                marks,
                slotted and not spell,
            )
            sf = np.minimum.accumulate(np.append(law.sf(points), 0))
            if not shortest and sf[0] < 1 - 1e-9:  # lengths of 0
                points, sf = np.append(0, points), np.append(1, sf)
            width, ends = -np.diff(sf), np.append(points[1:], math.inf)
            if residual:  # it may have no mean, and is drawn only once
                length = law.isf(sf[1:] + width / 2)
            else:
                whole = np.floor(points) if law.lattice else points
                length = -np.diff(whole * sf[:-1] + law.partial_integral(whole), append=0) / np.maximum(width, 1e-300)
            length = scale * np.clip(length, points, ends)
            lengths = np.array([length, np.maximum(scale * law.isf(sf[1:] + _LONGEST * width), length)])
            columns = np.array([sf[1:], width, *(np.ceil(lengths - 1e-6) if slotted and residual else lengths)])
            long_below.append(law.sf(np.minimum(self.thresholds[:, kind], 1e200)))
            parts.append(columns[:, width > 0] if width.any() else columns[:, :1])
        size = max(part.shape[1] for part in parts)
        padded = np.stack([np.pad(part, ((0, 0), (0, size - part.shape[1]))) for part in parts], axis=1)
        low, width, length, longest = padded
        return Cells(low, width, length, longest, np.transpose(long_below))

    def is_long(self, cells: Cells, columns: Array | slice = slice(None)) -> Array:
        """By column, kind and cell."""
        return np.asarray(cells.low + cells.width / 2 < cells.long_below[columns, :, None])

    def exponents(self, cells: Cells, ending: Array, to_go: Array, columns: Array | slice = slice(None)) -> Array:
        """ln of each cell's chance within its kind, times its tilt; by time to go, column, kind and cell."""
        times, left = self.tilts.times, np.maximum(to_go[:, None, None] - cells.length, 0)
        node = np.clip(np.searchsorted(times, left) - 1, 0, len(times) - 2)
        share = ((left - times[node]) / (times[node + 1] - times[node]))[..., None]
        kind, ending = np.arange(self.kinds)[:, None], ending[:, columns]
        later = np.moveaxis(ending[node, :, kind] * (1 - share) + ending[node + 1, :, kind] * share, -1, 1)
        gain = np.where(self.is_long(cells, columns), 0, self.gain[columns])
        within = _log(cells.width / np.maximum(cells.width.sum(axis=1, keepdims=True), 1e-300))
        return within + gain * np.minimum(cells.length, to_go[:, None, None])[:, None] + later

    def drawn_exponents(self, cells: Cells, ending: Array, to_go: Array, columns: Array) -> Array:
        """The same, for drawing. Where the tilt grows steeply across a cell, as when only its longest periods last to
        the horizon, its mean length would all but rule out paths that the tilt answers for."""
        usual, longest = (
            self.exponents(own, ending, to_go, columns) for own in (cells, cells._replace(length=cells.longest))
        )
        return np.asarray(np.maximum(usual, longest + math.log(tuning.LONGEST_IN_CELL)))

    def moves(self, *, toward_now: bool) -> Array:
        return self.process.moves(toward_now=toward_now)[:, : self.kinds]

    def ending(self, *, toward_now: bool) -> Array:
        """ln v as a period ends."""
        matrix = self.moves(toward_now=toward_now)[: self.kinds]
        if (key := np.round(matrix, 12).tobytes()) not in self._endings:
            self._endings[key] = self._solve(_log(matrix))
        return self._endings[key]

    def _solve(self, log_matrix: Array) -> Array:
        """Short periods end within the last step of the grid, so the equation is implicit: Newton's method."""
        times, identity = self.tilts.times, np.eye(self.kinds) * (1 + 1e-13)
        ending = np.zeros((len(times), len(self.gain), self.kinds))
        value, slope = ending[0].copy(), ending[0].copy()
        possible = self.fresh.width.any(axis=1)
        for node in range(1, len(times)):
            planning_tick.get()()
            step, before = times[node] - times[node - 1], value
            known = self.exponents(self.fresh, ending, times[node : node + 1])[0]
            share, value = np.maximum(1 - self.fresh.length / step, 0), value + slope * step
            for _ in range(12):
                onward = log_matrix + value[:, None, :]
                after = log_sum(onward)
                exponents = known + share * after[..., None]
                top = exponents.max(axis=-1)
                terms = np.exp(exponents - top[..., None])
                total = terms.sum(axis=-1)
                pull = ((terms * share).sum(axis=-1) / total * possible)[..., None] * np.exp(onward - after[..., None])
                change = np.linalg.solve(identity - pull, ((top + np.log(total)) * possible - value)[..., None])[..., 0]
                value = value + change
                if (np.abs(change) <= 3e-3 * np.abs(value) + 1e-7).all():
                    break
            ending[node], slope = log_sum(log_matrix + value[:, None, :]), (value - before) / step
        return ending

    @cached_property
    def at_start(self) -> Array:
        """ln v from a stationary start, by time to go and column."""
        exponents = self.exponents(self.residual, self.ending(toward_now=False), self.tilts.times)
        return log_sum(log_sum(exponents) + _log(self.moves(toward_now=False)[-1]))


def tilted_moves(goal: Goal) -> int:
    return sum(int(np.count_nonzero(group.matrix)) for group in goal.traffic.groups)


def cell_ratio(goal: Goal) -> float:
    """Many unlike sources get wider cells, which keeps the tables small."""
    return tuning.CELL_RATIO ** (1 if tilted_moves(goal) <= _FEW_MOVES else 2.5)
