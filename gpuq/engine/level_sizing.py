"""Sizes the level itself: the place where the measure's curve meets the target."""

import math
import time
from dataclasses import replace

from gpuq.engine.axis import LARGEST_WHOLE, RANGE
from gpuq.engine.curve.formulas import first_order_levels
from gpuq.engine.curve.points import Point, Reading
from gpuq.engine.curve.reader import Reader, shape_of
from gpuq.engine.curve.sampling import CurveRun, points_of, run_curves, seed_at
from gpuq.engine.job import Setting, open_workers, progress_bar
from gpuq.engine.loop import Loop, one_blas_thread
from gpuq.engine.report import build_result, identity_of
from gpuq.engine.signals import caught
from gpuq.engine.workers import Workers
from gpuq.families.base import Question
from gpuq.families.registry import check_measure, check_method, first_order_or_nan
from gpuq.results.result import Result
from gpuq.results.size import Size, with_result
from gpuq.results.state import State
from gpuq.scenario.scenario import Scenario
from gpuq.spec import replaced


def _verdict(found: Reading, points: list[Point], target: float, stopped: str) -> tuple[str, str]:
    doubted = next((point.distrust for point in found.basis if point.distrust), "")
    if doubted and math.isfinite(found.high):
        return "unreliable", f"a run at one end of the interval is itself unreliable: {doubted}"
    if stopped:
        return "imprecise", stopped
    if math.isinf(found.high) or not points:
        return "unreachable", f"the target cannot be met; the least seen is {min(p.value for p in points):.3g}"
    return "ok", "the target is met across the whole range searched" * (found.high == 0)


def _result_at(level: float, scenario: Scenario, run: CurveRun, workers: Workers, seconds: float) -> Result:
    """One of the search's levels, as the run that would give it."""
    seed, cell = seed_at(scenario.run.seed or 0, level), run.curve[level]
    options = replaced(scenario.run, seed=seed, rtol=run.reader.done.get(level, scenario.run.rtol))
    alone = replaced(scenario, estimate=replaced(scenario.estimate, levels=[level]), run=options)
    cell.asymptotic = first_order_or_nan(replace(run.question, level=level))
    state = State(identity_of(alone), [cell], [seed], samples=alone.samples())
    return build_result(alone, state, workers.name, workers.device, seconds)


def size_level(scenario: Scenario, target: float, start: float | None, setting: Setting) -> tuple[Size, int]:
    """The answer, and the signal that cut the search short, if any. The scenario has all its options."""
    options, question = scenario.run, Question(scenario.model, scenario.measure, 0.0, scenario.horizon)
    check_measure(question.model, question.measure, question.horizon)
    check_method(question, options.method)
    began, workers, shape = time.monotonic(), open_workers(options.backend, setting), shape_of(question)
    shape = replace(shape, scale=start) if start and start > 0 else shape
    shape = replace(shape, highest=min(LARGEST_WHOLE if shape.whole else RANGE[1] * shape.scale, shape.highest))
    with (
        caught(batch=False) as flags,
        progress_bar(setting, total=1 + 1e-9, bar_format="{percentage:3.0f}% |{bar}| {elapsed}") as bar,
        one_blas_thread(),
    ):
        starts = {target: first_order_levels(question, shape, [target])[0]}
        run = CurveRun(question, {}, Reader(shape, integrates=False), starts, options, finest=options.rtol or 0)
        run_curves(Loop(options, workers, flags, bar=bar), [run])
    points = points_of(run.curve, options.confidence, question.measure.ceiling)
    found, seconds = run.reader.read(points, target), time.monotonic() - began
    stopped = "" if run.finished else "the search was interrupted" if flags.stop else "max_seconds ran out"
    status, note = _verdict(found, points, target, stopped)
    value, low, high = found[:3] if points and math.isfinite(found.high) else (math.nan,) * 3
    size = Size(
        value=value,
        ci_low=low,
        ci_high=high,
        vary="level",
        target=target,
        status=status,
        note=note,
        runs=len(points),
        seconds=seconds,
        result=None,
    )
    if nearest := min(points, key=lambda point: abs(point.level - found.estimate), default=None):
        size = with_result(size, _result_at(nearest.level, scenario, run, workers, seconds))
    return size, flags.stop
