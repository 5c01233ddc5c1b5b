"""Lays proposals, stages and tilts out as the kernel's flat arrays."""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from gpuq.arrays import Array
from gpuq.families.fluid.coarsening import Stages
from gpuq.families.fluid.goal import Goal
from gpuq.families.fluid.members import by_group
from gpuq.families.fluid.outlook import Band
from gpuq.families.fluid.proposals import UNTILTED, Proposal
from gpuq.families.fluid.rows import Flows, Rows, long_uniforms, staged_cells
from gpuq.families.fluid.survey import TimeGrid
from gpuq.families.fluid.tilting import Tilts
from gpuq.families.fluid.twin.long_periods import Planting
from gpuq.families.fluid.twin.sources import BEFORE_PLANTED, ROLES, UNPLANTED, Input
from gpuq.laws import Exponential
from gpuq.laws.base import table_of

Numbering = dict[tuple[Band | None, int], int]  # of each choice of long periods with each column of the tilts


def number_tilts(proposals: Sequence[Proposal]) -> Numbering:
    """Number 0 is the true law."""
    used = [(proposal.band, column) for proposal in proposals for column in np.unique(proposal.columns).tolist()]
    return {key: number for number, key in enumerate(dict.fromkeys([(None, UNTILTED), *used]))}


def _offsets(sizes: Sequence[int]) -> Array:
    return np.append(0, np.cumsum(sizes)).astype(np.int64)


def _with_integers(structs: Array, columns: slice) -> Array:
    """Stores these columns as the 64-bit integers that the kernel's structs have there."""
    structs.view(np.int64)[:, columns] = structs[:, columns].astype(np.int64)
    return structs


def pack_planting(goal: Goal, proposals: Sequence[Proposal], numbering: Numbering, tilts: Tilts | None) -> Planting:
    members = np.tile([math.inf, 1, 0, 0, math.inf], (len(proposals), len(goal.members), 1))
    groups, group_counts, gap_tilts = [], [], []
    weights, chances, counts, amounts, rectangles = (
        [np.empty((0, 3))],
        [np.empty(0)],
        [np.empty(0)],
        [np.empty(0)],
        [np.empty(0)],
    )
    weight_count = chance_count = cell_count = 0
    for position, proposal in enumerate(proposals):
        planted = proposal.planting.groups if proposal.planting else []
        group_counts.append(len(planted))
        for group in planted:
            member, most, cells = group.cells[0].member, len(group.weights) - 1, sum(map(len, group.steps))
            groups.append((member.group_index, most, weight_count, chance_count, cell_count, cells))
            limit = math.inf if most == member.sources and not member.group.arrival_rate else most
            for part, steps in zip(group.cells, group.steps, strict=True):
                threshold = proposal.outlook.band.thresholds[part.position]
                members[position, part.position] = threshold, part.width, cell_count, len(steps) - 1, limit
                counts.append(part.counts)
                amounts.append(steps)
                rectangles.append(part.rectangles.ravel())
                cell_count += len(steps)
            weights.append(group.weights)
            chances.append(group.chances.ravel())
            weight_count, chance_count = weight_count + most + 1, chance_count + group.chances.size
        columns, inverse = np.unique(proposal.columns, return_inverse=True)
        gap_tilts.append(np.array([numbering[proposal.band, column] for column in columns.tolist()])[inverse])
    return Planting(
        surplus=np.array([member.surplus for member in goal.members]),
        group_of=np.array([member.group_index for member in goal.members]),
        theta=np.array([tilts.thetas[column] if tilts and column != UNTILTED else 0.0 for _, column in numbering]),
        first_gap=_offsets([len(part) for part in gap_tilts]),
        gap_tilt=np.concatenate(gap_tilts),
        gap_density=np.concatenate(
            [np.where(p.columns == UNTILTED, np.exp(p.log_density.clip(max=700)), p.log_density) for p in proposals]
        ),
        first_group=_offsets(group_counts),
        groups=np.array(groups, dtype=np.int64).reshape(-1, 6),
        members=members,
        weights=np.concatenate(weights),
        chances=np.concatenate(chances),
        cell_counts=np.concatenate(counts),
        cell_amounts=np.concatenate(amounts).astype(np.int64),
        rectangles=_with_integers(np.concatenate(rectangles).reshape(-1, 8), slice(5, 7)),
    )


def _source_rows(
    goal: Goal, grid: TimeGrid, stages: Stages, proposals: Sequence[Proposal], numbering: Numbering, tilts: Tilts | None
) -> tuple[Rows, Array]:
    """The rows, and the first of each block: by tilt, group and role."""
    rows, groups = Rows(), goal.traffic.groups
    first_row = np.zeros((len(numbering), len(groups), len(ROLES)), dtype=np.int64)
    reach = {band: max((p.horizon for p in proposals if p.band is band), default=0.0) for band, _ in numbering}
    tilted_reach = {p.band: p.horizon for p in proposals if (p.columns != UNTILTED).any()}
    first_members = _offsets([len(group.rates) for group in groups])
    for index, group in enumerate(groups):
        if group.arrival_rate:
            continue
        processes, first_member = stages.of_group(index), int(first_members[index])
        away, toward = (staged_cells(processes, first_member, toward_now=flag) for flag in (False, True))
        first_row[:, index, :BEFORE_PLANTED], first_row[:, index, BEFORE_PLANTED] = map(rows.add_staged, (away, toward))
        for band, horizon in reach.items():
            thresholds = by_group(goal.traffic, band.thresholds)[index] if band else np.full(1, math.inf)
            plants = bool(np.isfinite(thresholds).any())
            if plants and (band, UNTILTED) in numbering:
                within = away[: np.searchsorted(stages.edges, horizon)]
                first_row[numbering[band, UNTILTED], index, UNPLANTED] = rows.add_staged(
                    within, long_uniforms(processes[0], thresholds)
                )
            if band in tilted_reach and tilts and index in tilts.growths:
                columns, numbers = np.transpose(
                    [(c, n) for (b, c), n in numbering.items() if b is band and c != UNTILTED]
                )
                edges = grid.edges(tilted_reach[band])
                for role in ROLES if plants else [UNPLANTED]:
                    first_row[numbers, index, role] = rows.add_tilted(
                        tilts.growths[index], first_member, columns, edges, grid.starts(edges), role
                    )
    return rows, first_row


def _flow_rectangles(
    goal: Goal, stages: Stages, proposals: Sequence[Proposal], ends: Array, tilts: Tilts | None
) -> tuple[Array, Array]:
    """The rectangles, and their range for each reach: untilted, then tilted. `ends` has a row for each proposal."""
    flows = [Flows(goal, position, stages) for position, member in enumerate(goal.members) if member.group.arrival_rate]
    parts, ranges, count = [np.empty((0, 8))], np.zeros((*ends.shape, 2, 2), dtype=np.int64), 0
    for proposal, own_ends, own_ranges in zip(proposals, ends.tolist(), ranges, strict=True):
        plain, tilted, last_start = [], [], proposal.horizon - goal.traffic.slotted
        for own in flows:
            longest = proposal.band.thresholds[own.position] if proposal.band else math.inf
            later = own.starting(last_start, own_ends[0])
            plain += [own.under_way(longest), own.starting(0, last_start, longest), later]
            if tilts and (proposal.columns != UNTILTED).any():
                tilted += [tilts.flow_rectangles(own.position, proposal.horizon, longest), later]
        further = [np.concatenate([own.starting(*span) for own in flows]) for span in pairwise(own_ends) if flows]
        for side, nearest in enumerate((plain, tilted)):
            if nearest:
                parts += nearest + further
                lasts = count + np.cumsum([sum(map(len, nearest)), *map(len, further)])
                own_ranges[:, side, 0], own_ranges[:, side, 1], count = count, lasts, int(lasts[-1])
    return np.concatenate(parts), ranges.reshape(-1, 2)


def _constant_rates(goal: Goal, stages: Stages) -> Array:
    """Times, and the changes then of the rate that needs no draws."""
    rates = np.full(len(stages.stages), -goal.traffic.capacity)
    for index, group in enumerate(goal.traffic.groups):
        if group.arrival_rate:
            rates += [process.short_rate for process in stages.of_group(index)]
        else:
            rates += group.mean_rate * (stages.edges[:-1] >= stages.constant_from(index))
    changes = np.diff(rates, prepend=0)
    return np.column_stack([stages.edges[:-1], changes])[changes != 0]


def pack_input(
    goal: Goal,
    grid: TimeGrid,
    stages: Stages,
    proposals: Sequence[Proposal],
    ends: Array,
    numbering: Numbering,
    tilts: Tilts | None,
) -> Input:
    groups = goal.traffic.groups
    rows, first_row = _source_rows(goal, grid, stages, proposals, numbering, tilts)
    rectangles, ranges = _flow_rectangles(goal, stages, proposals, ends, tilts)
    constant_from = np.array([stages.constant_from(index) for index in range(len(groups))])
    counts = np.array([0 if group.arrival_rate else int(group.count) for group in groups]) * (constant_from > 0)
    laws = [table_of(Exponential(mean=1)), *(law for member in goal.members for law in (member.law, member.law.excess))]
    return Input(
        quantiles=[law.isf for law in laws],
        slotted=int(goal.traffic.slotted),
        any_whole=int(goal.traffic.slotted or any(law.lattice for law in laws)),
        node_offset=grid.offset,
        stage_edges=stages.edges,
        constant_rates=_constant_rates(goal, stages),
        rates=np.concatenate([group.rates for group in groups]).astype(float),
        state_of=np.array([member.state for member in goal.members]),
        source_counts=counts,
        first_source=_offsets(counts.tolist()),
        first_member=_offsets([len(group.rates) for group in groups]),
        contexts=np.array([len(group.rates) + 3 for group in groups]),
        constant_from=constant_from,
        paces=np.array([[p.events_per_time / p.group.count for p in stage.processes] for stage in stages.stages]),
        first_row=first_row,
        rows=rows.joined("rows"),
        sums=rows.joined("sums"),
        guides=rows.guides(),
        cells=_with_integers(rows.joined("cells"), slice(5, 8)),
        flow_rectangles=_with_integers(rectangles, slice(5, 7)),
        flow_ranges=ranges,
    )
