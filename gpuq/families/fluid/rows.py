"""The tables from which the kernel draws the periods that are not planted: see Input in kernels/fluid/sources.h."""

import math
from collections.abc import Sequence

import numpy as np

from gpuq.arrays import Array
from gpuq.families.fluid import tuning
from gpuq.families.fluid.coarsening import Process, Stages
from gpuq.families.fluid.goal import Goal
from gpuq.families.fluid.planting import table_index
from gpuq.families.fluid.tilting import Cells, Growth
from gpuq.families.fluid.twin.long_periods import AMOUNT, FIRST_START, LOW, MEAN_COUNT, MEMBER, SPAN, TABLE, WIDTH
from gpuq.families.fluid.twin.sources import BEFORE_PLANTED, UNPLANTED


def _cells(
    process: Process, first_member: int, kind: Array, low: Array, width: Array, chance: Array, residual: Array | bool
) -> Array:
    """Cell structs. A cell's true chance is its width times `chance`."""
    spell = kind == len(process.group.rates)
    table = np.where(spell, 0, table_index(0, residual=False) + 2 * (first_member + kind) + residual)
    rate = np.append(process.group.rates, process.short_rate)[kind]
    columns = (
        low,
        width,
        chance,
        rate,
        np.where(spell, process.spell, 1),
        table,
        kind,
        np.where(spell, -1, first_member + kind),
    )
    return np.stack(np.broadcast_arrays(*columns), axis=-1)


class Rows:
    """A row gives the chance of each of a run of cells. A block has a row for each node and context."""

    def __init__(self) -> None:
        self.parts: dict[str, list[Array]] = {
            "cells": [np.zeros((1, 8))],
            "sums": [np.zeros(1)],
            "rows": [np.zeros((1, 3), dtype=np.int64)],
        }
        self.sizes = dict.fromkeys(self.parts, 1)

    def _append(self, name: str, values: Array) -> int:
        self.parts[name].append(values)
        self.sizes[name] += len(values)
        return self.sizes[name] - len(values)

    def joined(self, name: str) -> Array:
        return np.concatenate(self.parts[name])

    def guides(self) -> Array:
        """Chen and Asau's tables: a row of n cells has 2 n entries, from twice the position of its first sum."""
        sums = self.joined("sums")
        firsts = np.unique(self.joined("rows")[:, 2])
        sizes = np.diff(firsts, append=len(sums))
        first, entries = np.repeat(2 * firsts, sizes), np.repeat(2.0 * (sizes - 1), sizes)
        passed = first + (sums * entries).astype(np.int64) + 1  # the first entry whose uniforms are all above a sum
        passed[firsts] = 2 * firsts
        guides = np.cumsum(np.bincount(passed, minlength=2 * len(sums))) - np.repeat(firsts + 1, 2 * sizes)
        return np.pad(guides.astype(np.uint16), (0, -len(guides) % 4)).view(np.int64)

    def add_staged(self, cells: Array, long_below: Array | None = None) -> int:
        """An untilted block from `staged_cells`; without the periods that uniforms under `long_below` give."""
        cells = cells.reshape(-1, *cells.shape[2:]).copy()
        chances = cells[..., 1] * cells[..., 2]
        if long_below is not None:
            kept = (cells[..., 1] - np.resize(long_below, chances.shape)).clip(0)
            alive = (kept * cells[..., 2]).any(axis=1)
            cells[alive, :, 0], cells[alive, :, 1] = (cells[..., 1] - kept)[alive], kept[alive]
            chances[alive] = (kept * cells[..., 2])[alive]
            cells[~alive, :, 2] = 0  # only long periods can follow: such a path belongs to another draw
        used = np.column_stack([np.ones(len(chances), dtype=bool), chances > 0])
        sums = np.cumsum(np.pad(chances, ((0, 0), (1, 0))), axis=1)
        counts = used.sum(axis=1) - 1
        first = np.cumsum(counts) - counts
        first_cell, first_sum = (
            self._append("cells", cells[used[:, 1:]]),
            self._append("sums", (sums / sums[:, -1:])[used]),
        )
        return self._append(
            "rows", np.column_stack([first_cell + first, counts, first_sum + first + np.arange(len(first))])
        )

    def add_tilted(
        self, growth: Growth, first_member: int, columns: Array, edges: Array, starts: Array, role: int
    ) -> Array:
        """A block for each column, whose nodes lie between `edges` of the time to go. Paths begin at `starts`."""
        toward_now, slotted = role == BEFORE_PLANTED, growth.tilts.goal.traffic.slotted
        moves, ending = growth.moves(toward_now=toward_now), growth.ending(toward_now=toward_now)
        fresh = growth.drawn_exponents(growth.fresh, ending, (edges[:-1] + edges[1:] - slotted) / 2, columns)
        block = np.zeros((len(columns), len(edges) - 1, len(moves), 3), dtype=np.int64)
        made: dict[bytes, Array] = {}
        for context in range(growth.kinds):
            if (key := moves[context].tobytes()) not in made:
                made[key] = self._tilted_rows(growth, growth.fresh, first_member, columns, moves[context], fresh, role)
            block[:, :, context] = made[key]
        if role == UNPLANTED:
            start = growth.drawn_exponents(growth.residual, ending, starts, columns)
            block[:, :, -1] = self._tilted_rows(growth, growth.residual, first_member, columns, moves[-1], start, role)
        return self._append("rows", block.reshape(-1, 3)) + np.arange(len(columns)) * block[0, ..., 0].size

    def _tilted_rows(
        self, growth: Growth, cells: Cells, first_member: int, columns: Array, moves: Array, exponents: Array, role: int
    ) -> Array:
        kind, place = np.nonzero(moves[:, None] * cells.width)
        chance = moves[kind] / cells.width.sum(axis=1)[kind]
        true, long = chance * cells.width[kind, place], growth.is_long(cells, columns[:1])[0, kind, place]
        exponents = exponents[..., kind, place].swapaxes(0, 1) + np.log(moves[kind]) - 1e30 * (long & ~long.all())
        weights = np.exp(exponents - exponents.max(axis=-1, keepdims=True))
        short = true * (~long | long.all())
        weights += tuning.DEFENSIVE_SHARE * weights.sum(axis=-1, keepdims=True) * short / max(short.sum(), 1e-300)
        if role == UNPLANTED:
            chance = chance * ~long
        elif long.any() and not long.all():  # a planted source keeps its other long periods at their true chance
            weights = weights / weights.sum(axis=-1, keepdims=True) * true[~long].sum() + true * long
        sums = np.zeros((*weights.shape[:2], len(kind) + 1))
        np.cumsum(weights, axis=-1, out=sums[..., 1:])
        made = _cells(
            growth.process,
            first_member,
            kind,
            cells.low[kind, place],
            cells.width[kind, place],
            chance,
            cells is growth.residual,
        )
        first_cell, first_sum = self._append("cells", made), self._append("sums", (sums / sums[..., -1:]).ravel())
        starts = first_sum + (len(kind) + 1) * np.arange(sums[..., 0].size).reshape(sums.shape[:2])
        return np.stack(np.broadcast_arrays(first_cell, len(kind), starts), axis=-1)


def staged_cells(processes: Sequence[Process], first_member: int, *, toward_now: bool) -> Array:
    """The true law of one group: a cell for each stage, context and kind."""
    stages = []
    for process in processes:
        moves = process.moves(toward_now=toward_now)
        at_start = (np.arange(len(moves)) == len(moves) - 1)[:, None]
        width = np.pad(process.kept, ((0, 0), (0, 1)), constant_values=1)[at_start[:, 0] * 1]
        chance = moves / np.maximum(width, 1e-300)
        stages.append(_cells(process, first_member, np.arange(moves.shape[1]), 0 * width, width, chance, at_start))
    return np.array(stages)


def long_uniforms(process: Process, thresholds: Array) -> Array:
    """By context and kind: smaller uniforms give periods beyond the thresholds."""
    pairs = zip(process.group.tables, np.minimum(thresholds, 1e200), strict=True)
    fresh, residual = np.transpose([*((law.sf(limit), law.excess.sf(limit)) for law, limit in pairs), (0, 0)])
    return np.array([*[fresh] * (len(thresholds) + 2), residual])


class Flows:
    """Rectangles of one member's flows under the true law."""

    def __init__(self, goal: Goal, position: int, stages: Stages) -> None:
        self.member, self.position, self.edges = goal.members[position], position, stages.edges
        self.kept = np.array([process.kept[:, 0] for process in stages.of_group(self.member.group_index)])

    def starting(self, start: float, end: float, longest: float = math.inf) -> Array:
        edges, low = self.edges.clip(start, max(end, start)), float(self.member.law.sf(min(longest, 1e200)))
        found = np.zeros((len(self.kept), 8))
        found[:, FIRST_START], found[:, SPAN] = edges[:-1], np.diff(edges)
        found[:, LOW], found[:, WIDTH] = low, self.kept[:, 0] - low
        found[:, TABLE], found[:, MEMBER] = table_index(self.position, residual=False), self.position
        found[:, MEAN_COUNT] = self.member.starts * found[:, SPAN] * found[:, WIDTH]
        return found[found[:, MEAN_COUNT] > 0]

    def under_way(self, longest: float) -> Array:
        found, low = np.zeros((1, 8)), float(self.member.law.excess.sf(min(longest, 1e200)))
        found[:, LOW], found[:, WIDTH], found[:, MEMBER] = low, self.kept[0, 1] - low, self.position
        found[:, TABLE], found[:, AMOUNT] = table_index(self.position, residual=True), 0
        found[:, MEAN_COUNT] = self.member.group.count * found[:, WIDTH] * (not self.member.group.silent_now)
        return found[found[:, MEAN_COUNT] > 0]
