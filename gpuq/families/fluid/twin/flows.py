"""Draws the flows that are not planted. Twin of kernels/fluid/flows.h."""

import numpy as np

from gpuq.arrays import ragged_range
from gpuq.estimators.philox import Random
from gpuq.families.fluid.twin.drawing import Drawing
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
from gpuq.families.fluid.twin.resampling import SHARED, TAGS, tag_from
from gpuq.families.fluid.twin.sources import Input

_FIRST_IDENTITY = 2**30


def draw_flows(given: Input, random: Random, drawing: Drawing) -> None:
    paths = len(drawing.lane)
    first, end = given.flow_ranges[2 * drawing.reach + (drawing.theta > 0)].T
    owner, place = ragged_range(end - first)
    rectangles = given.flow_rectangles[first[owner] + place]
    means = rectangles[:, MEAN_COUNT] * np.exp(drawing.theta[owner] * rectangles[:, AMOUNT])
    drawing.log_ratios[:, SHARED] += np.bincount(owner, means - rectangles[:, MEAN_COUNT], paths)
    twice = rectangles[:, AMOUNT] >= drawing.least_resampled[owner]
    means *= 1 + twice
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
        passed = np.cumsum(-np.log(gap_uniform), dtype=np.longdouble)
        ends = np.cumsum(counts) - 1
        places = passed + (position[going] - np.append(0, passed[ends[:-1]]))[row]
        position[going], drawn[going] = places[ends], drawn[going] + counts
        inside = places < edges[last[going[row]]]
        path, places, uniform = going[row][inside], places[inside], uniform[inside]
        at = np.searchsorted(edges, places, "right") - 1
        own = rectangles[at]
        table, member = own.view(np.int64)[:, TABLE], own.view(np.int64)[:, MEMBER]
        start = own[:, FIRST_START] + own[:, SPAN] * ((places - edges[at]).astype(float) / means[at])
        start = np.ceil(start) if given.slotted else start
        length = given.lengths(table, own[:, LOW] + own[:, WIDTH] * uniform)
        tag = np.where(twice[at], tag_from(gap_uniform[inside]), SHARED)
        long = np.flatnonzero(drawing.is_notable(path, start, length, member))
        identity = _FIRST_IDENTITY + 16 * (drawn[path[long]] - place[inside][long]) + tag[long]
        drawing.found.append(LongPeriods(path[long], start[long], length[long], member[long], identity))
        drawing.add(path, start, given.rates[member], tag)
        drawing.add(path, start + length, -given.rates[member], tag)
        amounts = np.bincount(path * TAGS + tag, own[:, AMOUNT], paths * TAGS).reshape(paths, TAGS)
        drawing.log_ratios -= drawing.theta[:, None] * amounts
        drawing.draws += np.bincount(path, minlength=paths)
        going = going[position[going] < edges[last[going]]]
