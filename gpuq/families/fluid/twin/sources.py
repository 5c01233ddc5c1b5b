"""Draws the periods of the sources that are not planted. Twin of kernels/fluid/sources.h and roster.h.

Each source draws as many periods at once as its row should hold for. Those that start where another row holds are
drawn again, from the same uniforms.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpuq.arrays import Array, Integers, ragged_range
from gpuq.estimators.philox import Random
from gpuq.estimators.plan import Tick
from gpuq.estimators.sampler import look_up
from gpuq.families.fluid.twin.drawing import Drawing
from gpuq.families.fluid.twin.long_periods import LongPeriods
from gpuq.families.fluid.twin.resampling import SHARED, tag_of
from gpuq.tables.piecewise import Table

NODE_SHIFT = 49  # a tilt has a row for each eighth of an octave of the time to go plus an offset
UNPLANTED, AFTER_PLANTED, BEFORE_PLANTED = ROLES = range(3)
_FIRST_UNPLANTED_STREAM = 514
_LOW, _WIDTH, _CHANCE, _RATE, _SCALE, _TABLE, _CONTEXT, _MEMBER = range(8)  # the fields of a Cell
_MOST_DEPTH, _MOST_CHAINED_DEPTH = 2**14, 2**6  # the latter where each cell must wait for the one before
_FEW_SOURCES = 400  # then the calls cost more than the periods, and depths are rounded further


class _Sources(NamedTuple):
    """A position is a time, negated for a source that is drawn toward now."""

    path: Array
    group: Array
    role: Array
    stream: Array
    identity: Array
    position: Array
    context: Array
    rate: Array
    ratio: Array
    draw: Array

    def take(self, chosen: Array) -> "_Sources":
        return _Sources(*(column[chosen] for column in self))


class _Places(NamedTuple):
    first_row: Array
    limit: Array  # the rows hold until this position
    stage_end: Array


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
    source_counts: Integers  # by group, as are the next four
    first_source: Integers
    first_member: Integers
    contexts: Integers  # what may have come before a period: see Process.moves
    constant_from: Array
    paces: Array  # periods of one source in a unit of time, by stage and group
    first_row: Integers  # by tilt, group and role
    rows: Integers  # the first cell, the number of cells, and the first of their cumulative chances
    sums: Array
    guides: Integers  # of 16 bits, two for each sum: the first cell that an even share of a row's uniforms may pick
    cells: Array
    flow_rectangles: Array
    flow_ranges: Integers  # by reach: untilted, then tilted

    def lengths(self, table: Array, uniform: Array, scale: Array | float = 1.0) -> Array:
        lengths = scale * look_up(self.quantiles, table, uniform)
        return np.maximum(np.ceil(lengths), 1) if self.slotted else lengths

    def _open(self, drawing: Drawing, planted: LongPeriods, group_of: Array) -> _Sources:
        groups, group = len(self.contexts), group_of[planted.member]
        taken = np.bincount(planted.path * groups + group, minlength=len(drawing.lane) * groups).reshape(-1, groups)
        owner, place = ragged_range(((self.source_counts - taken).clip(0) << drawing.resamples[:, None]).ravel())
        path, own = np.divmod(owner, groups)
        serial = 2 * self.first_source[own] + place
        stream, identity = _FIRST_UNPLANTED_STREAM + serial, 16 * serial + serial % SHARED
        parts = [[path, own, 0 * path, stream, identity, 0.0 * path, self.contexts[own] - 1]]
        for role, position in ((AFTER_PLANTED, planted.start + planted.length), (BEFORE_PLANTED, -planted.start)):
            stream, context = (role == BEFORE_PLANTED) - 2 * planted.source, self.state_of[planted.member]
            columns = planted.path, group, role + 0 * group, stream, planted.source, position, context
            parts.append([column[self.source_counts[group] > 0] for column in columns])
        joined = [np.concatenate(column) for column in zip(*parts, strict=True)]
        size = len(joined[0])
        sources = _Sources._make([*joined, np.zeros(size), np.ones(size), np.zeros(size, dtype=np.int64)])
        return sources.take(np.flatnonzero(sources.position < self._stops(drawing, sources)))

    def _stops(self, drawing: Drawing, sources: _Sources) -> Array:
        stop = np.minimum(drawing.end[sources.path], self.constant_from[sources.group])
        return np.asarray(stop * (sources.role != BEFORE_PLANTED))

    def _places(self, drawing: Drawing, sources: _Sources) -> tuple[_Places, Array]:
        """Also how many periods the rows should hold for."""
        path, group, backward = sources.path, sources.group, sources.role == BEFORE_PLANTED
        horizon, edges = drawing.horizon[path] * ~backward, self.stage_edges
        stage = (_bits(np.abs(sources.position)) - backward - _bits(edges[1] / 4) >> 53).clip(0, len(edges) - 2)
        to_go, stage_end = horizon - sources.position, np.where(backward, -edges[stage], edges[stage + 1])
        node, before = _bits(to_go + self.node_offset) >> NODE_SHIFT, to_go > 0
        by_node = before & (drawing.theta[path] > 0)
        index = np.where(by_node, node - (_bits(self.node_offset) >> NODE_SHIFT), stage)
        first = np.where(before, self.first_row[drawing.tilt[path], group, sources.role], self.first_row[0, group, 0])
        guided = horizon - np.where(by_node, (node << NODE_SHIFT).view(np.float64) - self.node_offset, 0)
        limit = np.minimum(np.minimum(stage_end, self._stops(drawing, sources)), np.where(before, guided, np.inf))
        expected = (limit - sources.position) * self.paces[stage, group] * (sources.draw > 0)
        return _Places(first + index * self.contexts[group], limit, stage_end), expected

    def _turns(self, first_row: Array, context: Array) -> tuple[Array, Array]:
        """The next two cells, and whether they take turns from then on."""
        follows = self.cells.view(np.int64)[:, _CONTEXT]
        first = self.rows[first_row + context]
        second = self.rows[first_row + follows[first[:, 0]]]
        third = self.rows[first_row + follows[second[:, 0]]]
        alternate = (first[:, 1] == 1) & (second[:, 1] == 1) & (third[:, 0] == first[:, 0]) & (third[:, 1] == 1)
        return np.column_stack([first[:, 0], second[:, 0]]), alternate

    def _kinds(self, sources: _Sources, places: _Places, expected: Array) -> Array:
        """Sources of a kind are drawn together. It is twice the power of 2 that is their depth, plus 1 for turns."""
        deep, alternate = np.flatnonzero(expected > 1), np.zeros(len(expected), dtype=bool)
        alternate[deep] = self._turns(places.first_row[deep], sources.context[deep])[1]
        powers = np.ceil(np.log2(expected.clip(1, np.where(alternate, _MOST_DEPTH, _MOST_CHAINED_DEPTH))))
        if len(powers) < _FEW_SOURCES:
            powers[alternate] = np.minimum(np.ceil(powers[alternate] / 6) * 6, powers.max())
            powers[~alternate] = np.ceil(powers[~alternate].sum() / max((~alternate).sum(), 1))
        return np.asarray(2 * powers.astype(np.int64) + alternate)

    def draw_sources(self, random: Random, drawing: Drawing, planted: LongPeriods, group_of: Array, tick: Tick) -> None:
        sources = self._open(drawing, planted, group_of)
        while len(sources.path):
            tick()
            places, expected = self._places(drawing, sources)
            kinds = self._kinds(sources, places, expected)
            for kind in np.flatnonzero(np.bincount(kinds)).tolist():
                chosen = np.flatnonzero(kinds == kind)
                own = sources.take(chosen), _Places(*(column[chosen] for column in places))
                state = self._run(random, drawing, *own, 1 << kind // 2, alternate=bool(kind & 1))
                for column, values in zip(sources[-len(state) :], state, strict=True):
                    column[chosen] = values
            stop = self._stops(drawing, sources)
            ended, stop = sources.take(done := np.flatnonzero(sources.position >= stop)), stop[done]
            tag, early = tag_of(ended.identity), stop < drawing.end[ended.path]
            np.multiply.at(drawing.ratios, (ended.path, tag), ended.ratio)
            change = np.where(ended.role == BEFORE_PLANTED, ended.rate, -ended.rate)
            drawing.add(ended.path[early], stop[early], change[early], tag[early])
            drawing.draws += np.bincount(ended.path, ended.draw, len(drawing.draws))
            sources = sources.take(np.delete(np.arange(len(sources.path)), done))

    def _uniforms(self, random: Random, lane: Array, sources: _Sources, depth: int) -> Array:
        """By source and turn."""
        draws = (sources.draw[:, None] >> 1) + np.arange(depth // 2 + 1)
        both = np.stack(random.pair(lane[:, None], sources.stream[:, None], draws), axis=-1).reshape(len(lane), -1)
        return np.where(sources.draw[:, None] & 1, both[:, 1 : depth + 1], both[:, :depth])

    def _pick(self, first_row: Array, context: Array, uniforms: Array) -> tuple[Array, Array, Array]:
        """By source and turn: the cells, where their ranges of the uniforms begin, and how wide those are."""
        guides, follows = self.guides.view(np.uint16), self.cells.view(np.int64)[:, _CONTEXT]
        picked, places = np.empty((2, *uniforms.shape), dtype=np.int64)
        for turn, uniform in enumerate(uniforms.T):
            first_cell, cells, first_sum = self.rows.take(first_row + context, axis=0).T
            at = first_sum + guides[2 * first_sum + (uniform * (2 * cells)).astype(np.int64)]
            short = np.flatnonzero(self.sums[at + 1] <= uniform)
            while short.size:
                at[short] += 1
                short = short[self.sums[at[short] + 1] <= uniform[short]]
            picked[:, turn], places[:, turn] = first_cell + (at - first_sum), at
            context = follows[picked[:, turn]]
        return picked, self.sums[places], self.sums[places + 1] - self.sums[places]

    def _run(
        self, random: Random, drawing: Drawing, sources: _Sources, places: _Places, depth: int, *, alternate: bool
    ) -> list[Array]:
        """Up to `depth` periods of each source. Returns the last five columns of their state."""
        uniforms, every = (
            self._uniforms(random, drawing.lane[sources.path], sources, depth),
            np.arange(len(sources.path)),
        )
        if alternate:
            picked = np.tile(self._turns(places.first_row, sources.context)[0], depth // 2)
            stretch = self.cells[picked, _WIDTH]
        else:
            picked, low, width = self._pick(places.first_row, sources.context, uniforms)
            stretch, uniforms = self.cells[picked, _WIDTH] / width, uniforms - low
        cells = self.cells.take(picked, axis=0)
        whole = cells.view(np.int64)
        lengths = self.lengths(whole[..., _TABLE], cells[..., _LOW] + uniforms * stretch, cells[..., _SCALE])
        positions = np.cumsum(np.column_stack([sources.position, lengths]), axis=1)
        used = positions[:, :-1] < places.limit[:, None]
        used[:, 0] = True
        counts, sign = used.sum(axis=1), np.where(sources.role == BEFORE_PLANTED, -1.0, 1.0)
        owner, length, member = np.repeat(every, counts), lengths[used], whole[..., _MEMBER][used]
        path, time = sources.path[owner], (sign[:, None] * positions[:, :-1])[used]
        changes = sign[:, None] * np.diff(cells[..., _RATE], axis=1, prepend=sources.rate[:, None])
        drawing.add(path, time, changes[used], tag_of(sources.identity)[owner])
        if (long := np.flatnonzero(drawing.is_notable(path, time, length, member))).size:
            backward, time, length = sign[owner[long]] < 0, time[long], length[long]
            start = np.where(backward, (time - length).clip(0), time)
            length = np.where(backward, time - start, length)
            drawing.found.append(LongPeriods(path[long], start, length, member[long], sources.identity[owner[long]]))
        last, position = whole[every, counts - 1], positions[every, counts]
        cut = (last[:, _MEMBER] < 0) & (position >= places.stage_end)  # a spell ends with its stage
        ratio = sources.ratio * np.prod(stretch * cells[..., _CHANCE], axis=1, where=used)
        position, rate = np.where(cut, places.stage_end, position), last.view(np.float64)[:, _RATE]
        return [position, last[:, _CONTEXT] + cut, rate, ratio, sources.draw + counts]
