"""Pools shards, or independent runs, of one scenario."""

import logging
import os
from bisect import bisect_right
from collections.abc import Iterable, Iterator
from dataclasses import replace

from gpuq.engine.origins import recency
from gpuq.engine.report import build_result, remarks_on_earlier_plans
from gpuq.engine.shards import missing_shards
from gpuq.errors import InputError
from gpuq.results.hdf5 import load_part
from gpuq.results.record import scenario_of, state_of
from gpuq.results.result import Result, load
from gpuq.results.state import Cell, Curve, Part, Segment, State

log = logging.getLogger("gpuq")


def _disjoint(segments: list[Segment]) -> list[Segment]:
    """The choice of segments without overlap that keeps the most replications: weighted interval scheduling."""
    ordered = sorted(segments, key=lambda segment: (segment.key, segment.stop, segment.start))
    ends = [(segment.key, segment.stop) for segment in ordered]
    before = [bisect_right(ends, segment[:2]) for segment in ordered]
    best = [0]
    for segment, earlier in zip(ordered, before, strict=True):
        best.append(max(best[-1], best[earlier] + segment.moments.count))
    chosen, position = [], len(ordered)
    while position:
        taken = best[position] > best[position - 1]
        chosen += [ordered[position - 1]] * taken
        position = before[position - 1] if taken else position - 1
    return chosen[::-1]


def _pooled(versions: Iterable[Cell]) -> tuple[Cell, int]:
    """One cell, led by the newest plan; and how many replications were left out for overlapping others."""
    groups: list[list[Cell]] = []
    for cell in sorted((plan for own in versions for plan in (own, *own.earlier)), key=recency, reverse=True):
        if group := next((group for group in groups if any(cell.origin.same_plan(c.origin) for c in group)), None):
            group.append(cell)
        else:
            groups.append([cell])
    plans: list[Cell] = []
    for group in groups:
        taken = [segment for plan in plans for segment in plan.segments]
        free = [
            segment
            for cell in group
            for segment in cell.segments
            if not any(s.key == segment.key and s.start < segment.stop and segment.start < s.stop for s in taken)
        ]
        plans.append(replace(max(group, key=lambda cell: (bool(cell.method), cell.doubt)), segments=[], earlier=[]))
        plans[-1].add(*_disjoint(free))
    offered = sum(cell.moments.count for group in groups for cell in group)
    pooled = replace(plans[0], earlier=[plan for plan in plans[1:] if plan.segments])
    return pooled, offered - sum(plan.moments.count for plan in plans)


def _alike(state: State, cells: list[Cell], curves: list[Curve]) -> Iterator[tuple[Cell, Cell]]:
    """Each cell of the state, with the pooled one that it went into."""
    yield from zip(state.cells, cells, strict=True)
    for own, pooled in zip(state.curves, curves, strict=True):
        yield from ((cell, pooled[level]) for level, cell in own.items())


def merge(results: Iterable[Result | str | os.PathLike[str]]) -> Result:
    """Pools results, or result files. No replication counts twice, and missing shards are named."""
    if isinstance(results, Result | str | os.PathLike):
        raise InputError("merge takes a list of results or files")
    parts, names, first = [], [], None
    states: list[State] = []
    for position, item in enumerate(results):
        names.append(f"result {position}" if isinstance(item, Result) else str(item))
        if first is None:  # the scenario and its samples come from this one
            first = item = item if isinstance(item, Result) else load(item)
        part = (
            Part(state_of(item), item.backend, item.device, item.seconds)
            if isinstance(item, Result)
            else load_part(item)
        )
        if part.state is None:
            raise InputError(f"{names[-1]} is a replay, which has no replications to merge")
        if states and part.state.identity != states[0].identity:
            raise InputError(
                f"{names[-1]} and {names[0]} are different scenarios: model, measure, levels, sweep or method differ"
            )
        if states and part.state.data_confidence != states[0].data_confidence:
            raise InputError(
                f"{names[-1]} and {names[0]} differ in data_error, or in its confidence; resume one to match the other"
            )
        states.append(replace(part.state, samples={}) if states else part.state)
        parts.append(part._replace(state=None))
    if first is None:
        raise InputError("there is nothing to merge")

    pooled = [_pooled(versions) for versions in zip(*(state.cells for state in states), strict=True)]
    cells, repeated = [cell for cell, _ in pooled], sum(count for _, count in pooled)
    curves = []
    for versions in zip(*(state.curves for state in states), strict=True):
        by_level = {x: _pooled(curve[x] for curve in versions if x in curve) for x in sorted(set().union(*versions))}
        curves.append({level: cell for level, (cell, _) in by_level.items()})
        repeated += sum(count for _, count in by_level.values())
    # A shard that only an earlier plan has run is still to be run.
    leading = [
        state
        for state in states
        if all(a.origin.same_plan(b.origin) for a, b in _alike(state, cells, curves) if a.segments)
    ]
    shards = sorted({shard for state in leading for shard in state.shards})
    seeds = list(dict.fromkeys(seed for state in states for seed in state.seeds))
    if repeated:
        log.warning(f"{repeated:,} replications overlap others with the same seed, and were left out")

    finished = {shard for state in leading for shard in set(state.shards) - set(state.unfinished)}
    unfinished = sorted(set(shards) - finished)
    state = replace(states[0], cells=cells, seeds=seeds, shards=shards, unfinished=unfinished, curves=curves)
    for total, tasks in missing_shards(state).items():
        log.warning(
            f"missing shards: {tasks.replace(',', ', ')} of {total}; the interval is valid, but wider. "
            f"Submit them again with --array={tasks} and --shard slurm/{total}"
        )
    backend, device = (", ".join(sorted({getattr(part, name) for part in parts})) for name in ("backend", "device"))
    for remark in remarks_on_earlier_plans(scenario := scenario_of(first), state):
        log.warning(remark)
    return build_result(scenario, state, backend, device, sum(part.seconds for part in parts))
