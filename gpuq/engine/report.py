"""Builds a Result from a scenario and the state of its run."""

import hashlib
import json
import math
from collections.abc import Collection
from dataclasses import replace
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from gpuq import __version__
from gpuq.engine.curve.formulas import NO_MEAN
from gpuq.engine.curve.points import Reading
from gpuq.engine.curve.reader import Reader, curve_of, shape_of
from gpuq.engine.curve.sampling import points_of
from gpuq.engine.data_error import Answer, DataInterval, questions_of, spanned, variants_at
from gpuq.engine.interval import Interval, interval
from gpuq.engine.origins import is_current
from gpuq.engine.shards import missing_shards
from gpuq.errors import InputError
from gpuq.families.base import Question
from gpuq.families.measures import SHORTFALL, TAIL, simulated
from gpuq.results.result import Result
from gpuq.results.state import Cell, Curve, State
from gpuq.scenario.scenario import MAX_REPLICATIONS, Scenario
from gpuq.scenario.text import inline_toml, scenario_text
from gpuq.spec import plain


def identity_of(scenario: Scenario) -> str:
    """Runs may be pooled or resumed when this is the same."""
    keys = plain(scenario)
    sweep = [[key, [inline_toml(value) for value in values]] for key, values in keys["sweep"].items()]
    text = json.dumps([keys["model"], keys["estimate"], sweep, scenario.run.method], sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()


class _Row(NamedTuple):
    """One cell of a result, before its status is judged."""

    found: Interval
    method: str
    replications: int
    fewest: int  # replications, at any level that it rests on
    allowance: float
    cutoff: float


def _row(cell: Cell, confidence: float, ceiling: float) -> _Row:
    moments = cell.moments
    found = interval(cell, moments, confidence, ceiling)
    return _Row(found, cell.method or "none", moments.count, moments.count, cell.allowance(found.estimate), cell.cutoff)


def _row_of_reading(reading: Reading, curve: Curve, confidence: float) -> _Row:
    estimate, low, high = reading[:3]
    stderr = max(estimate - low, high - estimate) / NormalDist().inv_cdf((1 + confidence) / 2)
    lasting = reading.allowance / estimate if estimate > 0 else 0.0
    found = Interval(estimate, stderr, low, high, reading.distrust, lasting=lasting)
    cells = {point: curve[point.level] for point in reading.basis if curve[point.level].method != "certain"}
    if not cells:
        return _Row(found, "none" if reading.distrust else "certain", 0, MAX_REPLICATIONS, 0.0, 0.0)
    main, counts = max(cells, key=lambda point: point.replications), [point.replications for point in cells]
    return _Row(found, cells[main].method, main.replications, min(counts), reading.allowance, cells[main].cutoff)


def _rows(scenario: Scenario, state: State, questions: list[Question | InputError]) -> list[_Row]:
    confidence, levels = scenario.run.confidence, scenario.estimate.levels
    rows = [_row(cell, confidence, scenario.measure.ceiling) for cell in state.cells]
    for start, curve in zip(range(0, len(rows), len(levels)), state.curves, strict=False):
        if isinstance(question := questions[start], Question) and not state.cells[start].method:
            reader = Reader(shape_of(curve_of(question)), question.measure == SHORTFALL)
            points = points_of(curve, confidence, TAIL.ceiling)
            rows[start : start + len(levels)] = [
                _row_of_reading(reader.read(points, p), curve, confidence) for p in levels
            ]
    return rows


def _what_is_lacking(row: _Row, scenario: Scenario, state: State, why: str) -> str:
    """Why a trusted interval is not what was asked for; empty if it is."""
    options, found, count = scenario.run, row.found, row.fewest
    gap = "; ".join(f"{tasks.replace(',', ', ')} of {total}" for total, tasks in missing_shards(state).items())
    cut_short = bool(why or gap) and scenario.measure.is_chance  # more levels would shrink that allowance
    flat = ", unless the tail lies too near the chance over that range of levels" * scenario.measure.is_chance
    why = why or (f"shards {gap} are missing" if gap else f"resume the run to go on{flat}")
    if row.method == "certain" and found.low == found.high:
        return ""
    if options.rtol is None:
        return f"{count:,} of {options.replications:,} replications: {why}" * (count < (options.replications or 0))
    if found.relative_half_width <= options.rtol:
        return ""
    if found.out_of_reach(options.rtol) and not cut_short:
        why = f"the allowance for what the plan leaves out or approximates is {found.lasting:.2g} of the value"
    return f"short of rtol: {why}"


def _data_interval(scenario: Scenario, questions: list[Question | InputError], rows: list[_Row]) -> DataInterval:
    """Of one cell, from its question and row, followed by those of its variants."""
    if not isinstance(questions[0], Question):
        return DataInterval()
    own, *answers = (
        Answer.refused(question)
        if isinstance(question, InputError)
        else Answer.distrusted(row.found.estimate, row.found.distrust)
        if row.found.distrust
        else Answer(row.found.low, row.found.high)
        for question, row in zip(questions, rows, strict=True)
    )
    if own.doubted:  # its status says so; the variants' intervals stand without it
        own = Answer(own.low, own.high)
    measure = scenario.measure
    return spanned(variants_at(questions[0], scenario.run), answers, own, measure.ceiling, int(not measure.is_point))


def build_result(
    scenario: Scenario,
    state: State,
    backend: str,
    device: str,
    seconds: float,
    why: str = "",
    unfinished: Collection[int] = (),
    *,
    is_shard: bool = False,
) -> Result:
    """`why` says what cut the run short, and `unfinished` in which cells. A shard is judged by that alone."""
    measure, shape, levels = scenario.measure, scenario.shape, np.array(scenario.estimate.levels)
    questions, size = questions_of(scenario) if state.curves or state.data_confidence else [], math.prod(shape)
    every_row, status, notes = _rows(scenario, state, questions), [], []
    rows, cells, data = every_row[:size], state.cells[:size], [DataInterval()] * size
    if state.data_confidence:
        data = [_data_interval(scenario, questions[index::size], every_row[index::size]) for index in range(size)]
    found = [row.found for row in rows]
    for index, (cell, row) in enumerate(zip(cells, rows, strict=True)):
        if row.found.distrust:
            note = row.found.distrust + (f"; {why}" if why and not cell.caveat else "")
        elif not is_shard:
            note = _what_is_lacking(row, scenario, state, why)
        else:
            note = f"this shard's share is not complete: {why}" * (index in unfinished)
        if not note and why and state.data_confidence and index in unfinished:
            note = f"the data's interval is wider than it need be: {why}"
        status.append("unreliable" if row.found.distrust else "imprecise" if note or data[index].doubted else "ok")
        notes.append("; ".join(filter(None, (NO_MEAN if cell.certain == math.inf else note, data[index].note))))
    for start in range(0, len(found), len(levels)) if not (measure.is_point or measure.is_chance) else ():
        bound = math.inf  # a level that nothing reached is no likelier than a lower one
        for index in start + np.argsort(levels, kind="stable"):
            if math.isnan(found[index].stderr):
                found[index] = replace(found[index], high=min(found[index].high, bound))
            elif not found[index].distrust:
                bound = min(bound, found[index].high)
    return Result(
        level=levels,
        estimate=np.reshape([item.estimate for item in found], shape),
        stderr=np.reshape([item.stderr for item in found], shape),
        ci_low=np.reshape([item.low for item in found], shape).astype(float),
        ci_high=np.reshape([item.high for item in found], shape).astype(float),
        asymptotic=np.reshape([cell.asymptotic for cell in cells], shape),
        replications=np.reshape([row.replications for row in rows], shape).astype(np.int64),
        method=np.reshape([row.method for row in rows], shape),
        status=np.reshape(status, shape),
        note=np.reshape(notes, shape),
        allowance=np.reshape([row.allowance for row in rows], shape).astype(float),
        cutoff=np.reshape([row.cutoff for row in rows], shape).astype(float),
        data_low=np.reshape([item.low for item in data], shape),
        data_high=np.reshape([item.high for item in data], shape),
        sweep={key: _coordinate(plain(values)) for key, values in scenario.sweep.items()},
        title=scenario.title,
        measure=measure.name,
        confidence=scenario.run.confidence,
        seed=state.seeds[0],
        backend=backend,
        device=device,
        seconds=seconds,
        scenario=scenario_text(scenario),
        gpuq_version=__version__,
        _state=state,
    )


def remarks_on_earlier_plans(scenario: Scenario, state: State) -> list[str]:
    cells = state.all_cells
    mixed = [cell for cell in cells if cell.earlier]
    confidence, ceiling = scenario.run.confidence, simulated(scenario.measure).ceiling
    disputed = sum(interval(cell, cell.moments, confidence, ceiling).disputed for cell in mixed)
    remarks = {
        "work from an earlier plan is pooled into the estimates, but does not narrow the intervals": len(mixed)
        > disputed,
        f"an earlier plan disagrees at {disputed} of {len(cells)} levels, and is left out there": disputed,
        "this work is from another version's estimators; resume the result to check it with the present ones": any(
            cell.segments and not is_current(cell) for cell in cells
        ),
    }
    return [remark for remark, applies in remarks.items() if applies]


def _coordinate(values: list[object]) -> np.ndarray:
    if all(isinstance(value, int | float) and not isinstance(value, bool) for value in values):
        return np.array(values, dtype=None if all(abs(value) < 2**62 for value in values) else float)  # type: ignore[arg-type]
    return np.array([value if isinstance(value, str) else inline_toml(value) for value in values])
