"""The law of the long periods, given that the input reaches a target.

With v the mean counts of long periods by the input a that they add, and r(z) the chance that the short periods fill a
gap z, n long periods and the short ones do so with a chance h_n = v * h_(n-1), h_0 = r. Drawing each period in
proportion to v(a) h(z - a) then meets every set of long periods in proportion to its chance: no route is chosen, so
none is missed.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple

import numpy as np

from gpuq.arrays import Array
from gpuq.families.fluid import tuning
from gpuq.families.fluid.members import Member
from gpuq.families.fluid.twin.long_periods import AMOUNT, FIRST_START, LOW, MEAN_COUNT, MEMBER, SPAN, TABLE, WIDTH

Weighing = Callable[[Member, float, Array], tuple[Array, Array]]  # see Goal.weighed


def table_index(member: int, *, residual: bool) -> int:
    """In the kernel's quantile tables, after the unit exponential."""
    return 1 + 2 * member + residual


def rectangles(
    member: Member, index: int, horizon: float, edges: Array, limits: tuple[float, float], slotted: bool
) -> Array:
    """The periods with lengths within `limits`, by how long they overlap the horizon: between `edges`, from 0 to it.

    Each cell has three rectangles: periods that end within it, that outlast it, and that are under way at time 0.
    """
    law, last_start = member.law, horizon - slotted
    points = np.append(edges.clip(*limits), min(limits[1], 1e200))
    sf, residual = np.minimum.accumulate([law.sf(points), law.excess.sf(points)], axis=1)
    middle, latest = (edges[1:] + edges[:-1] + slotted) / 2, np.maximum(last_start - edges, 0)
    cells = np.zeros((len(middle), 3, 8))
    within, outlasting, under_way = cells[:, 0].T, cells[:, 1].T, cells[:, 2].T
    within[SPAN], within[LOW], within[WIDTH] = latest[:-1], sf[1:-1], sf[:-2] - sf[1:-1]
    outlasting[FIRST_START], outlasting[SPAN] = latest[1:], latest[:-1] - latest[1:]
    outlasting[LOW], outlasting[WIDTH], outlasting[AMOUNT] = sf[-1], sf[1:-1] - sf[-1], middle
    under_way[LOW] = np.append(residual[1:-2], residual[-1])
    under_way[WIDTH], under_way[AMOUNT] = residual[:-2] - under_way[LOW], middle
    under_way[AMOUNT, -1] += (horizon - middle[-1]) * (residual[-2] - residual[-1]) / max(under_way[WIDTH, -1], 1e-300)
    whole = np.floor(points[:-1]) if law.lattice else points[:-1]
    beyond = whole * sf[:-1] + law.partial_integral(whole)  # E[X; X > point]
    within[AMOUNT] = np.clip(-np.diff(beyond) / np.maximum(within[WIDTH], 1e-300), edges[:-1], edges[1:])
    cells[:, :2, MEAN_COUNT] = member.starts * cells[:, :2, SPAN] * cells[:, :2, WIDTH]
    under_way[MEAN_COUNT] = member.starts * law.mean * under_way[WIDTH] * (not member.group.silent_now)
    cells[..., TABLE] = [table_index(index, residual=residual) for residual in (False, False, True)]
    cells[..., MEMBER] = index
    cells[..., AMOUNT] *= member.surplus
    return cells


class LongCells(NamedTuple):
    """The long periods of one member within one horizon."""

    member: Member
    position: int  # among the members
    width: float  # of all cells but the last
    ends: Array
    rectangles: Array
    counts: Array  # expected, times what a period is worth
    amounts: Array


def long_cells(
    members: Sequence[Member], thresholds: Array, horizon: float, need: float, slotted: bool, weighed: Weighing
) -> list[LongCells]:
    found, planted = [], np.flatnonzero(np.isfinite(thresholds)).tolist()
    number = tuning.OVERLAP_CELLS if len(planted) <= 8 else tuning.OVERLAP_CELLS // 3
    for index in planted:
        member = members[index]
        reach = min(horizon, 1.3 * need / member.surplus) if need > 0 else horizon  # any longer period is enough
        width = float(math.ceil(reach / number)) if slotted else reach / number
        edges = np.append(width * np.arange(math.ceil(reach / width - 1e-9)), horizon)
        cells = rectangles(member, index, horizon, edges, (thresholds[index], math.inf), slotted)
        cells, weights = weighed(member, horizon, cells)
        counts = weights.sum(axis=1)
        amounts = (weights * cells[..., AMOUNT]).sum(axis=1) / np.maximum(counts, 1e-300)
        cells[..., AMOUNT] = weights
        found += [LongCells(member, index, width, edges[1:], cells, counts, amounts)] * bool(counts.sum() > 0)
    return found


class GroupPlanting(NamedTuple):
    cells: list[LongCells]
    steps: list[Array]  # of the gap, that a period of each cell fills
    weights: Array  # by number planted: ways to choose the sources times the chance of no others; the ways; -ln of that
    chances: Array  # h, by number planted and gap


@dataclass(frozen=True, eq=False)
class Planting:
    groups: list[GroupPlanting]
    chances: Array  # that the input fills each gap, up to the one aimed at

    @property
    def chance(self) -> float:
        return float(self.chances[-1])


def gap_grid(need: float) -> Array:
    return np.linspace(0, need, tuning.GAP_STEPS + 1) if need > 0 else np.zeros(1)


def plan_planting(cells: list[LongCells], gaps: Array, rest: Array, longest: float | None = None) -> Planting:
    """`rest` is r at each of `gaps`. With `longest`, periods count for no more than that, but are rounded up."""
    groups, step = [], gaps[1] if len(gaps) > 1 else math.inf
    for _, same in groupby(reversed(cells), key=lambda part: part.member.group_index):
        own = list(same)[::-1]
        amounts = [
            np.rint(part.amounts / step)
            if longest is None
            else np.ceil(part.member.surplus * np.minimum(part.ends, longest) / step)
            for part in own
        ]
        steps = [np.minimum(part, len(gaps) - 1).astype(np.int64) for part in amounts]
        counts = np.bincount(np.concatenate(steps), np.concatenate([part.counts for part in own]))
        weights, chances = _add_group(own[0].member, counts, rest)
        groups.append(GroupPlanting(own, steps, weights, chances))
        rest = (weights[:, :1] * chances).sum(axis=0)
    return Planting(groups[::-1], rest)


def _add_group(member: Member, counts: Array, rest: Array) -> tuple[Array, Array]:
    flows, sources, expected = bool(member.group.arrival_rate), member.sources, float(counts.sum())
    # A source with a planted period is drawn without the condition on its state at time 0.
    conditioning = float((member.group.shares_now / np.maximum(member.group.shares, 1e-300)).max())
    weights, chances, ways, total = [], [rest], 1.0, 0.0
    for number in range(int(tuning.MOST_PLANTED if flows else min(sources, tuning.MOST_PLANTED)) + 1):
        if number:
            ways *= (1 if flows else sources - number + 1) / number
            padded = np.concatenate([np.full(len(counts) - 1, chances[-1][0]), chances[-1]])
            chances.append(np.convolve(padded, counts, "valid"))
        absence = expected * (1 if flows else sources - number)
        weights.append((ways * math.exp(-absence), ways * conditioning**number, absence))
        total += weights[-1][0] * chances[-1][-1]
        # More periods may yet fill the whole gap, so only their own chance says when to stop.
        if number and weights[-1][0] * chances[-1].max() <= 1e-4 * total and total > 1e-200:
            break
    return np.array(weights), np.array(chances)
