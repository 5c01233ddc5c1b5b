"""One run of one scenario, from checking its input to its last checkpoint."""

import logging
import math
import os
import secrets
import signal
import sys
import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from gpuq.backends.base import check_threads
from gpuq.engine.curve.formulas import first_order_levels
from gpuq.engine.curve.reader import Reader, curve_of, has_no_mean, shape_of
from gpuq.engine.curve.sampling import CurveRun, run_curves
from gpuq.engine.data_error import LEAST_SECONDS, check_data, questions_of, rough
from gpuq.engine.level import Level
from gpuq.engine.loop import Loop, one_blas_thread
from gpuq.engine.origins import carried_over, origin_of
from gpuq.engine.report import build_result, identity_of, remarks_on_earlier_plans
from gpuq.engine.shards import WHOLE, parse_shard
from gpuq.engine.signals import Flags, caught
from gpuq.engine.workers import Workers, local_workers, say_once
from gpuq.errors import InputError, RunFailure
from gpuq.families.base import Question
from gpuq.families.measures import SHORTFALL
from gpuq.families.registry import check_method, first_order_or_nan
from gpuq.files import check_writable
from gpuq.results.hdf5 import write_result
from gpuq.results.record import scenario_of, state_of
from gpuq.results.result import Result, load
from gpuq.results.state import Cell, Curve, State
from gpuq.scenario.scenario import Run, Scenario
from gpuq.spec import replaced

log = logging.getLogger("gpuq")
_VARIANTS_EFFORT = 8  # times the model's own: a variant that is barely stable could take any time


@dataclass(frozen=True)
class Setting:
    """Where and how a scenario runs; none of this changes the answer."""

    threads: int | None = None
    client: Any = None
    progress: bool | None = None  # by default, when standard error is a terminal
    output: str | os.PathLike[str] | None = None
    force: bool = False
    resume: bool = False
    shard: Any = None


def open_workers(backend: str, setting: Setting) -> Workers:
    if setting.client is not None:
        from gpuq.engine.cluster import ClusterWorkers

        if not hasattr(setting.client, "nthreads"):
            raise InputError("must be a dask.distributed.Client", "client")
        return ClusterWorkers(setting.client, backend)
    return local_workers(backend, setting.threads)


def progress_bar(setting: Setting, **options: Any) -> Any:
    from tqdm import tqdm

    hidden = not (sys.stderr.isatty() if setting.progress is None else setting.progress)
    pause = 0.1 if sys.stderr.isatty() else 30  # a batch job's log needs few updates
    return tqdm(disable=hidden, leave=False, delay=0.3, mininterval=pause, maxinterval=pause, miniters=0, **options)


def fresh_seed() -> int:
    return secrets.randbits(53)  # so that JSON readers keep every digit


class Job:
    def __init__(self, scenario: Scenario, setting: Setting, *, remark: bool = True) -> None:
        """With `remark`, it says if the error of the data is left out."""
        self.setting, self.shard = setting, parse_shard(setting.shard)
        check_threads(setting.threads)
        self.questions, self.size = questions_of(scenario), math.prod(scenario.shape)  # the rest are the variants'
        for question in self.questions[: self.size]:
            if isinstance(question, Question):
                check_method(curve_of(question), scenario.run.method)
        if setting.resume and setting.output is None:
            raise InputError("needs an output file", "resume")
        self.output = (
            None if setting.output is None else check_writable(setting.output, setting.force or setting.resume)
        )
        points = self.questions[: self.size : scenario.shape[-1]]
        check_data((point.model for point in points if isinstance(point, Question)), scenario.run, remark=remark)
        data_confidence = scenario.run.confidence * scenario.run.data_error
        curves = [Curve() for _ in range(len(self.questions) // scenario.shape[-1] * scenario.measure.is_chance)]
        self.seconds, seed = 0.0, scenario.run.seed
        cells = [
            Cell(origin=origin_of()) if isinstance(q, Question) else Cell("none", caveat=str(q), origin=origin_of())
            for q in self.questions
        ]
        if setting.resume and self.output and self.output.exists():
            self.state = self._resumed(scenario, self.output)
            kept = len(cells) if self.state.data_confidence == data_confidence else self.size
            self.state.cells = [*map(carried_over, cells, self.state.cells[:kept]), *cells[kept:]]
            self.state.curves = self.state.curves[: kept // scenario.shape[-1]] + curves[kept // scenario.shape[-1] :]
            for curve in self.state.curves:
                curve |= {level: carried_over(Cell(origin=origin_of()), cell) for level, cell in curve.items()}
        else:
            shards = [] if self.shard == WHOLE else [(self.shard.position, self.shard.total)]
            self.state = State(
                identity_of(scenario), cells, [fresh_seed() if seed is None else seed], shards, scenario.samples()
            )
            self.state.curves = curves
        self.state.data_confidence = data_confidence
        self.scenario = replaced(scenario, run=replaced(scenario.run, seed=self.state.seeds[0]).with_defaults())
        self.flags = Flags()

    def _resumed(self, scenario: Scenario, path: Path) -> State:
        earlier = load(path)
        state = state_of(earlier)
        if state is None or state.identity != identity_of(scenario):
            raise InputError(
                f"{path} holds a different scenario: its model, measure, levels, sweep or method differ", "resume"
            )
        if scenario.run.seed not in (None, state.seeds[0]):
            raise InputError(f"{path} was started with seed {state.seeds[0]}, not {scenario.run.seed}", "resume")
        if self.shard != WHOLE and state.shards != [self.shard]:
            raise InputError(f"{path} does not hold shard {self.shard.position}/{self.shard.total}", "resume")
        if self.shard != WHOLE and scenario_of(earlier).run.replications != scenario.run.replications:
            raise InputError("changing 'replications' would make the shards overlap; merge them, then resume", "resume")
        self.seconds = earlier.seconds
        return state if self.shard != WHOLE else replace(state, shards=[])

    def _options(self, cell: int) -> Run:
        return self.scenario.run if cell < self.size else rough(self.scenario.run)

    def _curve_runs(self) -> dict[int, CurveRun]:
        """By point of the sweep; none where the answers need no simulation."""
        runs, chances = {}, self.scenario.estimate.levels
        for point, curve in enumerate(self.state.curves):
            question, cells = self.questions[point * len(chances)], self.state.cells[point * len(chances) :]
            if not isinstance(question, Question) or self.flags.stop:
                continue
            tail, integrates = curve_of(question), question.measure == SHORTFALL
            if has_no_mean(question, shape := shape_of(tail)):
                for cell in cells[: len(chances)]:
                    cell.method, cell.certain, cell.asymptotic = "certain", math.inf, math.inf
                continue
            starts = first_order_levels(tail, shape, chances)
            theory = first_order_levels(tail, shape, chances, integrates=True) if integrates else starts
            for cell, value in zip(cells, theory, strict=False):
                cell.asymptotic = value
            targets = dict(zip(chances, starts, strict=True))
            options = self._options(point * len(chances))
            runs[point] = CurveRun(tail, curve, Reader(shape, integrates), targets, options, self.shard)
        return runs

    def _levels(self) -> dict[int, Level]:
        """By cell."""
        levels = {}
        for index, (question, cell) in enumerate(zip(self.questions, self.state.cells, strict=True)):
            if isinstance(question, Question):
                if index < self.size and not self.flags.stop:
                    cell.asymptotic = first_order_or_nan(question)
                levels[index] = Level(question, cell, self._options(index), self.shard)
        return levels

    def _work_through(self, loop: Loop, own: list[Any], variants: list[Any]) -> None:
        """The model has half of the time first, and whatever its variants leave."""
        run = partial(run_curves, loop) if self.state.curves else loop.run
        if variants:
            began = time.monotonic()
            with loop.limited((self.scenario.run.max_seconds or math.inf) / 2):
                run(own)
            effort = max(_VARIANTS_EFFORT * (self.seconds + time.monotonic() - began), LEAST_SECONDS)
            # Work that must add up across runs cannot depend on the clock.
            with loop.limited(effort if self.scenario.run.rtol and self.shard == WHOLE else math.inf):
                run(variants)
        run(own)

    def run(self, workers: Workers | None = None) -> Result:
        """On a failure the work so far is written before the error goes on."""
        workers = workers or open_workers(self.scenario.run.backend, self.setting)
        work: Mapping[int, Level | CurveRun] = {}
        cells_each = len(self.scenario.estimate.levels) if self.state.curves else 1
        began = time.monotonic()

        def result(why: str) -> Result:
            left = {
                index for index in range(len(self.questions)) if (w := work.get(index // cells_each)) and not w.finished
            }
            left = {index % self.size for index in left}
            self.state.unfinished = self.state.shards * bool(left or (why and not work))
            seconds = self.seconds + time.monotonic() - began
            built = build_result(
                self.scenario,
                self.state,
                workers.name,
                workers.device,
                seconds,
                why,
                left,
                is_shard=self.shard != WHOLE,
            )
            if self.output:
                write_result(built, self.output)
            return built

        def checkpoint() -> None:
            try:
                result("the run had not ended")
            except RunFailure as error:
                say_once(f"{error}; the last good file is kept, and the run goes on")

        layout = "{percentage:3.0f}% of the work |{bar}| {elapsed}<{remaining}{postfix}"
        live = sum(isinstance(question, Question) for question in self.questions)
        with (
            caught(batch=self.output is not None) as self.flags,
            progress_bar(self.setting, total=live + 1e-9, bar_format=layout) as bar,
            one_blas_thread(),
        ):
            work = self._curve_runs() if self.state.curves else self._levels()
            own = [part for index, part in work.items() if index * cells_each < self.size]
            loop = Loop(self.scenario.run, workers, self.flags, checkpoint if self.output else None, bar)
            try:
                self._work_through(loop, own, list(work.values())[len(own) :])
            except Exception:
                if self.output and any(cell.segments for cell in self.state.all_cells):
                    result("the run failed")
                raise
            for remark in remarks_on_earlier_plans(self.scenario, self.state):
                log.warning(remark)
            if self.flags.stop:
                return result(f"the run was stopped by {signal.Signals(self.flags.stop).name}")
            if all(part.finished for part in work.values()):
                return result("")
            return result("max_seconds ran out" if loop.over() else "its runs had their share of the time; resume")
