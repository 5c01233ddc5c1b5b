"""Draws the periods that are not planted. Twin of kernels/fluid/sources.h."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from gpuq.arrays import Array, Integers, ragged_range, search_between
from gpuq.estimators.philox import Random
from gpuq.estimators.plan import Tick
from gpuq.estimators.sampler import look_up
from gpuq.families.fluid.twin.long_periods import (
    AMOUNT,
    FIRST_START,
    LOW,
    MEAN_COUNT,
    MEMBER,
    SPAN,
    TABLE,
    WIDTH,
    LongPeriods,
)
from gpuq.families.fluid.twin.scans import Switches
from gpuq.tables.piecewise import Table

ROUND = 64
NODE_SHIFT = 49  # a tilt has a row for each eighth of an octave of the time to go plus an offset
UNPLANTED, AFTER_PLANTED, BEFORE_PLANTED = ROLES = range(3)
_PAIRS = 16
_FLOW_SOURCES = -(2**20)  # below every planted period's


@dataclass
class Drawing:
    """By path: what its draws need to know, and what they add to."""

    lane: Array
    reach: Array
    horizon: Array
    end: Array
    tilt: Array
    theta: Array
    notable: Array
    last_horizon: Array
    ratio: Array
    draws: Array
    switches: list[Switches] = field(default_factory=list)
    found: list[LongPeriods] = field(default_factory=list)

    def note(
        self, path: Array, listed_from: Array, start: Array, length: Array, member: Array, source: Array, full: Array
    ) -> None:
        long = (member >= 0) & (full > self.notable[path, member]) & (listed_from < self.last_horizon[path])
        self.found.append(LongPeriods(path[long], start[long], length[long], member[long], source[long]))


class _Sources(NamedTuple):
    """Sorted by batch."""

    batch: Array
    clock: Array
    rate: Array
    context: Array
    identity: Array


class _Batches(NamedTuple):
    path: Array
    group: Array
    role: Array
    stream: Array
    draw: Array


def _bits(values: Array | float) -> Array:
    return np.asarray(values, dtype=np.float64).view(np.int64)


@dataclass(frozen=True, eq=False)
class Input:
    quantiles: list[Table]
    slotted: int
    any_whole: int  # whether some lengths round up
    node_offset: float
    stage_edges: Array
    constant_rates: Array  # pairs of a time and a change
    rates: Array  # by member, as is the next
    state_of: Integers
    source_counts: Integers  # by group, as are the next three
    first_source: Integers
    contexts: Integers  # what may have come before a period: see Process.moves
    constant_from: Array
    paces: Array  # periods of one source in a unit of time, by stage and group
    first_row: Integers  # by tilt, group and role
    rows: Integers  # the first cell, the number of cells, and the first of their cumulative chances
    sums: Array
    cells: Array
    flow_rectangles: Array
    flow_ranges: Integers  # by reach: untilted, then tilted

    def _stage_at(self, clock: Array, backward: Array) -> Array:
        return (((_bits(clock) - backward >> 52) - (_bits(self.stage_edges[1]) >> 52) + 2) >> 1).clip(
            0, len(self.stage_edges) - 2
        )

    def _lengths(self, table: Array, uniform: Array) -> Array:
        return look_up(self.quantiles, table, uniform)

    def _open(self, drawing: Drawing, planted: LongPeriods, group_of: Array) -> tuple[_Batches, _Sources]:
        groups, group = len(self.contexts), group_of[planted.member]
        taken = np.bincount(planted.path * groups + group, minlength=len(drawing.lane) * groups)
        owner, place = ragged_range(np.maximum(np.tile(self.source_counts, len(drawing.lane)) - taken, 0))
        own_group = owner % groups
        parts = [
            (
                owner,
                0 * owner,
                place // ROUND,
                0.0 * owner,
                self.contexts[own_group] - 1,
                self.first_source[own_group] + place,
            )
        ]
        for side, clock in ((AFTER_PLANTED, planted.start + planted.length), (BEFORE_PLANTED, planted.start)):
            columns = (
                planted.path * groups + group,
                side + 0 * group,
                0 * group,
                clock,
                self.state_of[planted.member],
                planted.source,
            )
            parts.append(tuple(column[self.source_counts[group] > 0] for column in columns))  # type: ignore[arg-type]
        owner, role, chunk, clock, context, identity = map(np.concatenate, zip(*parts, strict=True))
        stop = np.minimum(drawing.end[owner // groups], self.constant_from[owner % groups])
        live = np.flatnonzero(np.where(role == BEFORE_PLANTED, clock > 0, clock < stop))
        keys, batch = np.unique((owner << 14 | role << 12 | chunk)[live], return_inverse=True)
        order = np.argsort(batch, kind="stable")
        live, (path, group) = live[order], np.divmod(keys >> 14, groups)
        batches = _Batches(path, group, keys >> 12 & 3, 2 + (group << 14 | keys & 16383), 0 * keys)
        return batches, _Sources(batch[order], clock[live], np.zeros(len(live)), context[live], identity[live])

    def draw_sources(self, random: Random, drawing: Drawing, planted: LongPeriods, group_of: Array, tick: Tick) -> None:
        batches, sources = self._open(drawing, planted, group_of)
        while len(sources.batch):
            tick()
            sources = self._round(random, drawing, batches, sources)

    def _rows(
        self, drawing: Drawing, path: Array, group: Array, role: Array, clock: Array
    ) -> tuple[Array, Array, Array]:
        """Each source's first row, and until when it holds and the source runs: in times that rise either way."""
        backward = role == BEFORE_PLANTED
        horizon, tilted = drawing.horizon[path] * ~backward, drawing.theta[path] > 0
        stop = np.minimum(drawing.end[path], self.constant_from[group]) * ~backward
        to_go, stage = horizon - np.where(backward, -clock, clock), self._stage_at(clock, backward)
        node, before = _bits(to_go + self.node_offset) >> NODE_SHIFT, to_go > 0
        place = np.where(before & tilted, node - (_bits(self.node_offset) >> NODE_SHIFT), stage)
        first = np.where(before, self.first_row[drawing.tilt[path], group, role], self.first_row[0, group, 0])
        limit = np.minimum(np.where(backward, -self.stage_edges[stage], self.stage_edges[stage + 1]), stop)
        guided = horizon - np.where(tilted, (node << NODE_SHIFT).view(np.float64) - self.node_offset, 0)
        return first + place * self.contexts[group], np.where(before, np.minimum(limit, guided), limit), stop

    def _round(self, random: Random, drawing: Drawing, batches: _Batches, sources: _Sources) -> _Sources:
        batch, clock, rate, context, identity = sources
        firsts = np.flatnonzero(np.diff(batch, prepend=-1))
        used, counts = batch[firsts], np.diff(firsts, append=len(batch))
        path, group, role = batches.path[batch], batches.group[batch], batches.role[batch]
        first_row, limit, stop = self._rows(drawing, path, group, role, clock)
        sign, ratio, drawn = np.where(role == BEFORE_PLANTED, -1.0, 1.0), np.ones(len(batch)), np.zeros(len(batch))
        pace = self.paces[self._stage_at(clock[firsts], sign[firsts] < 0), group[firsts]]
        depths = np.minimum((limit - sign * clock)[firsts] * pace + 2, ROUND // counts).astype(np.int64)
        blocks = -(-counts * depths // (2 * _PAIRS))
        owner, block = ragged_range(blocks)
        draw = (batches.draw[used[owner]] + _PAIRS * block)[:, None] + np.arange(_PAIRS)
        uniforms = np.hstack(
            random.pair(drawing.lane[batches.path[used[owner]], None], batches.stream[used[owner], None], draw)
        ).ravel()
        batches.draw[used] += _PAIRS * blocks
        owner, rank = ragged_range(counts)
        depth = depths[owner]
        first_uniform = 2 * _PAIRS * (np.cumsum(blocks) - blocks)[owner] + rank * depth

        going = np.arange(len(batch))
        for turn in range(ROUND):
            first_cell, cells, first_sum = self.rows[first_row[going] + context[going]].T
            uniform, now, toward = uniforms[first_uniform[going] + turn], clock[going], sign[going]
            at = search_between(self.sums, first_sum, first_sum + cells - 1, uniform)
            cell = self.cells[first_cell + (at - first_sum)]
            (low, width, chance, new_rate, scale), (table, then, member) = cell[:, :5].T, cell.view(np.int64)[:, 5:].T
            stretch = width / (self.sums[at + 1] - self.sums[at])
            length = scale * self._lengths(table, low + (uniform - self.sums[at]) * stretch)
            length = np.maximum(np.ceil(length), 1) if self.slotted else length
            following = now + toward * length
            if (spell := member < 0).any():  # a spell ends with its stage
                stage = self._stage_at(now, toward < 0)
                following = np.where(
                    spell, following.clip(self.stage_edges[stage], self.stage_edges[stage + 1]), following
                )
                then = then + (spell & (following == self.stage_edges[stage + (toward > 0)]))
            start = np.minimum(now, following.clip(0))
            drawing.note(
                path[going], now, start, np.where(toward < 0, now - start, length), member, identity[going], length
            )
            drawing.switches.append(Switches(path[going], now, toward * (new_rate - rate[going])))
            clock[going], rate[going], context[going] = following, new_rate, then
            ratio[going] *= stretch * chance
            drawn[going] += 1
            if not (going := going[(turn + 1 < depth[going]) & (toward * following < limit[going])]).size:
                break
        np.multiply.at(drawing.ratio, path, ratio)
        drawing.draws += np.bincount(path, drawn, len(drawing.draws))
        ended = sign * clock >= stop
        drawing.switches.append(Switches(path[ended], stop[ended], -(sign * rate)[ended]))
        return _Sources(*(column[~ended] for column in sources))

    def draw_flows(self, random: Random, drawing: Drawing) -> Array:
        """Returns the logarithm of their likelihood ratio."""
        paths = len(drawing.lane)
        first, end = self.flow_ranges[2 * drawing.reach + (drawing.theta > 0)].T
        owner, place = ragged_range(end - first)
        rectangles = self.flow_rectangles[first[owner] + place]
        means = rectangles[:, MEAN_COUNT] * np.exp(drawing.theta[owner] * rectangles[:, AMOUNT])
        log_ratio = np.bincount(owner, means - rectangles[:, MEAN_COUNT], paths).astype(float)
        # The rectangles of all paths are laid end to end; long doubles keep the positions within small ones.
        edges = np.append(0, np.cumsum(means, dtype=np.longdouble))
        last = np.cumsum(end - first)
        position, drawn, going = (
            edges[last - (end - first)],
            np.zeros(paths, dtype=np.int64),
            np.flatnonzero(end > first),
        )
        while going.size:
            left = (edges[last[going]] - position[going]).astype(float)
            counts = (left + 2 * np.sqrt(left) + 2).astype(np.int64)
            row, place = ragged_range(counts)
            gap_uniform, uniform = random.pair(drawing.lane[going[row]], 1, drawn[going[row]] + place)
            passed = np.cumsum(self.quantiles[0](gap_uniform), dtype=np.longdouble)
            ends = np.cumsum(counts) - 1
            places = passed + (position[going] - np.append(0, passed[ends[:-1]]))[row]
            position[going], drawn[going] = places[ends], drawn[going] + counts
            inside = places < edges[last[going[row]]]
            path, places, uniform = going[row][inside], places[inside], uniform[inside]
            at = np.searchsorted(edges, places, "right") - 1
            own = rectangles[at]
            table, member = own.view(np.int64)[:, TABLE], own.view(np.int64)[:, MEMBER]
            start = own[:, FIRST_START] + own[:, SPAN] * ((places - edges[at]).astype(float) / means[at])
            length = self._lengths(table, own[:, LOW] + own[:, WIDTH] * uniform)
            start, length = np.ceil([start, length]) if self.slotted else (start, length)
            source = _FLOW_SOURCES - (drawn[path] - counts[row][inside] + place[inside])
            drawing.note(path, start, start, length, member, source, length)
            drawing.switches += [
                Switches(path, start, self.rates[member]),
                Switches(path, start + length, -self.rates[member]),
            ]
            log_ratio -= drawing.theta * np.bincount(path, own[:, AMOUNT], paths)
            drawing.draws += np.bincount(path, minlength=paths)
            going = going[position[going] < edges[last[going]]]
        return log_ratio
