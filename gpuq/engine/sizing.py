"""gpuq.size: the least buffer or capacity, or the most sources, that meets a target."""

import math
import os
import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from statistics import NormalDist
from typing import Any

from gpuq.engine.api import split_options
from gpuq.engine.axis import Axis
from gpuq.engine.data_error import check_data
from gpuq.engine.job import Job, Setting, fresh_seed, log, open_workers, progress_bar
from gpuq.engine.level_sizing import size_level
from gpuq.engine.search import Probe, Search
from gpuq.engine.signals import Flags, caught
from gpuq.engine.variant_sizing import size_with_data_error
from gpuq.errors import InputError
from gpuq.families.base import Model, Question
from gpuq.families.measures import QUANTILE, TAIL
from gpuq.files import check_writable
from gpuq.results.hdf5 import read_scenario, write_result
from gpuq.results.result import Result
from gpuq.results.size import Size, with_result
from gpuq.scenario.scenario import Estimate, Run, Scenario
from gpuq.spec import Positive, Spec, replaced

_ROUGH_RTOL = 0.3
_ROUGH_SIGMAS = 5  # a rough probe decides only when it is this far from the target


class _Goal(Spec):
    target: Positive
    vary: str


class _Stopped(Exception):
    pass


def _hardest(scenario: Scenario) -> float:
    return min(scenario.estimate.levels) if scenario.measure.is_chance else max(scenario.estimate.levels)


class _Sizing:
    """Varies a key of the model, or a chance, by whole runs."""

    def __init__(self, scenario: Scenario, goal: _Goal, setting: Setting) -> None:
        self.scenario, self.target, self.key, self.setting = scenario, goal.target, goal.vary, setting
        self.options = scenario.run
        self.axis = Axis(Question(scenario.model, scenario.measure, _hardest(scenario), scenario.horizon), self.key)
        self.results: dict[float, Result] = {}
        self.began, self.flags = time.monotonic(), Flags()
        self.workers = open_workers(self.options.backend, setting)

    def _probe(self, position: float) -> Probe:
        question, rtol = self.axis.question(self.axis.value(position)), self.options.rtol or 0
        if question is None:
            return Probe(position, math.inf, 1)
        job = None
        for precision in sorted(
            {rtol, *(p for p in (_ROUGH_RTOL, math.sqrt(_ROUGH_RTOL * rtol)) if p > rtol)}, reverse=True
        ):
            left = (self.options.max_seconds or 0) - (time.monotonic() - self.began)
            if left <= 0 or self.flags.stop:
                raise _Stopped
            seed = ((self.options.seed or 0) + len(self.search.probes)) % 2**63  # independent tests
            options = replaced(
                self.options, rtol=precision, max_seconds=left / (2 if precision == rtol else 6), seed=seed
            )
            estimate = replaced(self.scenario.estimate, levels=[question.level])
            earlier, job = (
                job,
                Job(
                    Scenario(title=self.scenario.title, model=question.model, estimate=estimate, run=options),
                    Setting(progress=False),
                    remark=False,
                ),
            )
            job.state = earlier.state if earlier else job.state
            result = self.results[position] = job.run(self.workers)
            self.flags.stop = self.flags.stop or job.flags.stop
            value, stderr, trusted = (
                float(result.estimate[0]),
                float(result.stderr[0]),
                result.status[0] != "unreliable",
            )
            if math.isnan(value) or self.flags.stop:
                raise _Stopped
            sigmas = NormalDist().inv_cdf((1 + options.confidence) / 2) if precision == rtol else _ROUGH_SIGMAS
            if (sure := not abs(value - self.target) < sigmas * stderr) or not trusted:
                break
        self.bar.set_postfix_str(f"{self.key} = {self.axis.value(position):.6g} gives {value:.3g}", refresh=False)
        self.bar.update()
        height = math.log(value / self.target) if value > 0 else -math.inf
        return Probe(position, height, (1 if height > 0 else -1) * sure, trusted)

    def _orient(self) -> None:
        """Whether more of the key is safer: by the load where that moves, else by two runs."""
        axis = self.axis
        if not axis.orient_by_load():
            wider = axis.current + 1 if axis.whole else axis.current * 1.2
            values = sorted((axis.current, wider if axis.question(wider) else axis.current / 1.2))
            less, more = (self._probe(axis.position(value)).height for value in values)
            axis.sign, self.results = -1 if more > less else 1, {}

    def run(self) -> Size:
        self.search = Search(
            self._probe,
            lambda p: self.axis.position(self.axis.value(p)),
            self.axis.neighbour,
            (0, 0),
            2.2 * (self.options.rtol or 0),
            2.0,
        )
        stopped = True
        with (
            caught(batch=False) as self.flags,
            progress_bar(self.setting, bar_format="{n} runs, {elapsed}{postfix}") as self.bar,
            suppress(_Stopped),
        ):
            if self.key != "level":
                self._orient()
            self.search.limits = self.axis.limits
            start, self.search.slope = self.axis.guess(self.target)
            self.search.run(start)
            stopped = False
        return self._answer(stopped)

    def _answer(self, stopped: bool) -> Size:
        search, status, note = self.search, "ok", ""
        failing, passing = search.failing, search.passing
        value = low = high = math.nan
        root = search.crossing()[0] if search.probes else 0.0
        if passing:
            floor = self.axis.neighbour(failing.position, 1) if failing else search.limits[0]
            root = min(max(root, floor), passing.position)
            safe = search.snap(root)
            value = self.axis.value(self.axis.neighbour(safe, 1) if safe < root - 1e-12 else safe)
            low, high = sorted((self.axis.value(floor), self.axis.value(passing.position)))
            if not failing and passing.position <= search.limits[0] + 1e-6:
                note = "the target is met across the whole range searched"
                value, low = (0.0, 0.0) if self.axis.sign > 0 else (value, low)
            elif failing and self.axis.question(self.axis.value(failing.position), check=False) is None:
                note = "the model allows no value beyond this one"
        if stopped:
            status, note = "imprecise", "the search was interrupted" if self.flags.stop else "max_seconds ran out"
        elif not passing:
            best = min((probe.height for probe in search.probes), default=math.inf)
            status, note = (
                "unreachable",
                "the target cannot be met; "
                + (
                    f"the least seen is {self.target * math.exp(best):.3g}"
                    if best < 700
                    else "no value gives a steady state"
                ),
            )
        if passing and not all(end.trusted for end in (failing, passing) if end):
            status, note = "unreliable", "a run at one end of the interval is itself unreliable"
        nearest = min(self.results, key=lambda position: abs(position - root), default=None)
        found = Size(
            value=value,
            ci_low=low,
            ci_high=high,
            vary=self.key,
            target=self.target,
            status=status,
            note=note,
            runs=len(search.probes),
            seconds=time.monotonic() - self.began,
            result=None,
            _safer=self.axis.sign,
        )
        return found if nearest is None else with_result(found, self.results[nearest])


def _solve(scenario: Scenario, goal: _Goal, start: float | None, setting: Setting) -> tuple[Size, int]:
    if scenario.measure == QUANTILE and goal.vary != "level":  # it is at most x if P(Q > x) is at most its chance
        chance, tail = _hardest(scenario), replaced(scenario.estimate, measure=TAIL.name, levels=[goal.target])
        found, signal = _solve(replaced(scenario, estimate=tail), replaced(goal, target=chance), None, setting)
        found = replace(found, target=goal.target, _label=f"the quantile at {chance:g}")
        return with_result(found, found.result) if found.result else found, signal
    if goal.vary == "level" and not scenario.measure.is_chance:
        return size_level(scenario, goal.target, start, setting)
    sizing = _Sizing(scenario, goal, setting)
    return sizing.run(), sizing.flags.stop


def size_scenario(
    scenario: Scenario, target: Any, vary: Any, level: Any, options: Mapping[str, Any]
) -> tuple[Size, int]:
    """The answer, and the signal that cut the search short, if any."""
    goal = _Goal(target=target, vary=vary)
    keys, setting = split_options(options)
    if scenario.sweep or setting.resume or setting.shard is not None:
        raise InputError("size takes one model: no sweep, shard or resume")
    estimate = scenario.estimate if level is None else replaced(scenario.estimate, levels=level)
    run = scenario.run.overridden(**keys)
    run = replaced(run, seed=fresh_seed() if run.seed is None else run.seed).with_defaults()
    scenario = replaced(scenario, estimate=estimate, run=run)
    if run.rtol is None:
        raise InputError("size chooses its own work; give rtol instead", "replications")
    if scenario.measure.is_point:
        raise InputError("a pmf need not fall, so it cannot be sized; use tail", "measure")
    if goal.target >= scenario.measure.ceiling:
        raise InputError(f"must be below 1, not {goal.target:g}", "target")
    if goal.vary != "level" and len(estimate.levels) > 1:
        log.warning(f"sizing for the level {_hardest(scenario):g}; choose another with --level")
    output = None if setting.output is None else check_writable(setting.output, setting.force)
    check_data([scenario.model], run)
    solve = partial(_solve, goal=goal, start=None if level is None else _hardest(scenario), setting=setting)
    found, signal = size_with_data_error(scenario, solve) if run.data_error else solve(scenario)
    if output and found.result:
        write_result(found.result, output)
    return found, signal


def size(
    model: Model | str | os.PathLike[str],
    *,
    target: float,
    vary: str = "level",
    measure: str | None = None,
    level: float | None = None,
    levels: Any = None,
    horizon: float | None = None,
    **options: Any,
) -> Size:
    """The value of `vary` at which the measure just meets `target`, for a model or a scenario file.

    `vary` is "level", or a key such as "model.capacity"; a key needs the `level` at which the measure is taken.
    The options are those of `estimate`; rtol is the precision of the runs near the answer, or of a level if that is
    reached sooner.
    """
    chosen = levels if level is None else level
    if isinstance(model, str | os.PathLike):
        scenario = read_scenario(model)
    elif chosen is None and vary != "level":
        raise InputError(f"is needed to size {vary}: the level, or buffer size, at which the target must hold", "level")
    else:
        scenario = Scenario(model=model, estimate=Estimate(levels=[0.5]), run=Run())
    given = {"measure": measure, "levels": chosen, "horizon": horizon}
    estimate = replaced(scenario.estimate, **{key: value for key, value in given.items() if value is not None})
    scenario = replaced(scenario, estimate=estimate)
    return size_scenario(scenario, target, vary, chosen, options)[0]
