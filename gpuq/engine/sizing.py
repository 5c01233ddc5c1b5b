"""gpuq.size: the least buffer or capacity, or the most sources, that meets a target."""

import math
import os
import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import Any

from gpuq.engine.api import split_options
from gpuq.engine.job import Job, Setting, fresh_seed, log, open_workers, progress_bar
from gpuq.engine.search import Probe, Search
from gpuq.engine.signals import Flags, caught
from gpuq.errors import InputError
from gpuq.files import check_writable
from gpuq.models.question import Question, Unstable, check_measure
from gpuq.models.queues import Model, Sum
from gpuq.models.scenario import Estimate, Run, Scenario, value_at, with_values
from gpuq.models.scenario_file import read_scenario
from gpuq.results.hdf5 import write_result
from gpuq.results.result import Result
from gpuq.results.text import MEANINGS
from gpuq.spec import Positive, Spec
from gpuq.theory.asymptotics import first_order_or_nan

_ROUGH_RTOL = 0.3
_ROUGH_SIGMAS = 5  # a rough probe decides only when it is this far from the target
_RANGE = 1e30  # of a key, around its value in the scenario


@dataclass(frozen=True, kw_only=True)
class Size:
    """`value` of `vary` just meets `target`; the true answer lies from `ci_low` to `ci_high`. NaN if none meets it."""

    value: float
    ci_low: float
    ci_high: float
    vary: str
    target: float
    status: str  # ok, imprecise, unreliable or unreachable
    note: str
    runs: int
    seconds: float
    result: Result | None  # the run nearest to the answer

    def _summary(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "result"}

    def __repr__(self) -> str:
        goal = f"{MEANINGS[self.result.measure][1] if self.result else 'the measure'} <= {self.target:g}"
        if math.isnan(self.value):
            return f"no value of {self.vary} was found with {goal}: {self.note}"
        share = f"{100 * self.result.confidence:g}% " if self.result else ""
        lines = [f"{self.vary} = {self.value:.6g} for {goal}", f"{share}interval: {self.ci_low:.6g} to {self.ci_high:.6g}"]
        return "\n".join([*lines, f"{self.status}{': ' * bool(self.note)}{self.note} ({self.runs} runs, {self.seconds:.2f} s)"])


class _Goal(Spec):
    target: Positive
    vary: str


class _Stopped(Exception):
    pass


class _Sizing:
    def __init__(self, scenario: Scenario, goal: _Goal, setting: Setting) -> None:
        self.scenario, self.target, self.key, self.setting = scenario, goal.target, goal.vary, setting
        self.options = scenario.run._replace(seed=fresh_seed() if scenario.run.seed is None else scenario.run.seed)._with_defaults()
        self.measure, self.level, model = scenario.estimate.measure, max(scenario.estimate.levels), scenario.model
        if self.options.rtol is None:
            raise InputError("size chooses its own work; give rtol instead", "replications")
        if self.measure == "pmf":
            raise InputError("a pmf need not fall, so it cannot be sized; use tail", "measure")
        if self.measure != "loss_rate" and self.target >= 1:
            raise InputError(f"must be below 1, not {self.target:g}", "target")
        if self.key == "level":
            check_measure(model, self.measure)
            self.current, self.whole, self.sign = max(self.level, 1.0), model._lattice(), 1
        else:
            current = value_at(model, self.key)
            if isinstance(current, bool) or not isinstance(current, int | float):
                raise InputError(f"{self.key} is not a number in this scenario; name a key that is", "vary")
            self.current = float(current) if 0 < current < math.inf else max(self.level, 1.0)
            self.whole = isinstance(current, int) or self._question(self.current + 0.25, check=False) is None and current % 1 == 0 and self._question(self.current + 1, check=False) is not None
            self.sign = 1
        self.results: dict[float, Result] = {}
        self.began, self.flags = time.monotonic(), Flags()
        self.workers = open_workers(self.options.backend, setting)

    # Whole values are shifted by 1, so that 0 has a position too.
    def value(self, position: float) -> float:
        value = math.exp(self.sign * position) - self.whole
        return float(round(value)) if self.whole else float(f"{value:.9g}")

    def position(self, value: float) -> float:
        return self.sign * math.log(value + self.whole)

    def _neighbour(self, position: float, direction: int) -> float:
        if not self.whole or math.isinf(position):
            return position
        return self.position(max(self.value(position) + direction * self.sign, 0))

    def _question(self, value: float, *, check: bool = True) -> Question | None:
        """None where the model refuses the value, or has no steady state."""
        if self.key == "level":
            return Question(self.scenario.model, self.measure, value)
        try:
            model = with_values(self.scenario.model, {self.key: value})
        except InputError:
            return None
        try:
            if check:
                check_measure(model, self.measure)
        except Unstable:
            return None
        return Question(model, self.measure, self.level)

    def _probe(self, position: float) -> Probe:
        question, rtol = self._question(self.value(position)), self.options.rtol or 0
        if question is None:
            return Probe(position, math.inf, 1)
        job = None
        for precision in sorted({rtol, *(p for p in (_ROUGH_RTOL, math.sqrt(_ROUGH_RTOL * rtol)) if p > rtol)}, reverse=True):
            left = (self.options.max_seconds or 0) - (time.monotonic() - self.began)
            if left <= 0 or self.flags.stop:
                raise _Stopped
            seed = ((self.options.seed or 0) + len(self.search.probes)) % 2**63  # independent tests
            options = self.options._replace(rtol=precision, max_seconds=left / (2 if precision == rtol else 6), seed=seed)
            estimate = Estimate(measure=self.measure, levels=[question.level])
            earlier, job = job, Job(Scenario(title=self.scenario.title, model=question.model, estimate=estimate, run=options), Setting(progress=False))
            job.state = earlier.state if earlier else job.state
            result = self.results[position] = job.run(self.workers)
            self.flags.stop = self.flags.stop or job.flags.stop
            value, stderr, trusted = float(result.estimate[0]), float(result.stderr[0]), result.status[0] != "unreliable"
            if math.isnan(value) or self.flags.stop:
                raise _Stopped
            sigmas = NormalDist().inv_cdf((1 + options.confidence) / 2) if precision == rtol else _ROUGH_SIGMAS
            if (sure := not abs(value - self.target) < sigmas * stderr) or not trusted:
                break
        self.bar.set_postfix_str(f"{self.key} = {self.value(position):.6g} gives {value:.3g}", refresh=False)
        self.bar.update()
        height = math.log(value / self.target) if value > 0 else -math.inf
        return Probe(position, height, (1 if height > 0 else -1) * sure, trusted)

    def _orient(self) -> None:
        """Whether more of the key is safer: by the load where that moves, else by two rough runs."""
        pairs = [(self.current, self.current + 1)] if self.whole else [(self.current * f, self.current * f * 1.05) for f in (1, 0.9)]
        for pair in pairs:
            first, second = (self._question(value, check=False) for value in pair)
            if first and second and not isinstance(first.model, Sum) and abs(second.model._load() / max(first.model._load(), 1e-300) - 1) > 1e-8:
                self.sign = 1 if second.model._load() < first.model._load() else -1
                return
        wider = pairs[0][1] if self.whole else self.current * 1.2
        probes = [self._probe(self.position(v)) for v in (self.current, wider if self._question(wider) else self.current / 1.2)]
        rising = (probes[1].height > probes[0].height) == (probes[1].position > probes[0].position)
        self.sign, self.results = -1 if rising and probes[0].height != probes[1].height else 1, {}

    def _start(self, limits: tuple[float, float]) -> tuple[float, float]:
        """Where the asymptotic formula meets the target, and its slope there; failing that, the scenario's own value."""

        def height(position: float) -> float:
            question = self._question(self.value(position))
            return math.log(max(first_order_or_nan(question), 1e-300) / self.target) if question else math.inf

        own, step = self.position(self.current), 0.5
        low = high = own
        while height(low) <= 0 and low > limits[0] and step < 100:
            low, step = max(low - step, limits[0]), 2 * step
        while height(high) > 0 and high < limits[1] and step < 100:
            high, step = min(high + step, limits[1]), 2 * step
        if not height(low) > 0 >= height(high):
            return own, 2.0
        for _ in range(16):
            low, high = ((low + high) / 2, high) if height((low + high) / 2) > 0 else (low, (low + high) / 2)
        slope = (height(high) - height(high + 0.02)) / 0.02
        return high, slope if 0.01 < slope < 1000 else 2.0

    def run(self) -> Size:
        self.search = Search(self._probe, lambda p: self.position(self.value(p)), self._neighbour, (0, 0), 2.2 * (self.options.rtol or 0), 2.0)
        stopped = True
        with caught(batch=False) as self.flags, progress_bar(self.setting, bar_format="{n} runs, {elapsed}{postfix}") as self.bar, suppress(_Stopped):
            if self.key != "level":
                self._orient()
            ends = (0 if self.whole else self.current / 1e9, min(self.current * _RANGE, 2.0**52 if self.whole else 1e90))
            self.search.limits = limits = (min(map(self.position, ends)), max(map(self.position, ends)))
            start, self.search.slope = self._start(limits)
            self.search.run(start)
            stopped = False
        return self._answer(stopped)

    def _answer(self, stopped: bool) -> Size:
        search, status, note = self.search, "ok", ""
        failing, passing = search.failing, search.passing
        value = low = high = math.nan
        root = search.crossing()[0] if search.probes else 0.0
        if passing:
            floor = self._neighbour(failing.position, 1) if failing else search.limits[0]
            root = min(max(root, floor), passing.position)
            safe = search.snap(root)
            value = self.value(self._neighbour(safe, 1) if safe < root - 1e-12 else safe)
            low, high = sorted((self.value(floor), self.value(passing.position)))
            if not failing and passing.position <= search.limits[0] + 1e-6:
                note = "the target is met across the whole range searched"
                value, low = (0.0, 0.0) if self.sign > 0 else (value, low)
            elif failing and self._question(self.value(failing.position), check=False) is None:
                note = "the model allows no value beyond this one"
        if stopped:
            status, note = "imprecise", "the search was interrupted" if self.flags.stop else "max_seconds ran out"
        elif not passing:
            best = min((probe.height for probe in search.probes), default=math.inf)
            status, note = "unreachable", "the target cannot be met; " + (f"the least seen is {self.target * math.exp(best):.3g}" if best < 700 else "no value gives a steady state")
        if passing and not all(end.trusted for end in (failing, passing) if end):
            status, note = "unreliable", "a run at one end of the interval is itself unreliable"
        nearest = min(self.results, key=lambda position: abs(position - root), default=None)
        found = Size(value=value, ci_low=low, ci_high=high, vary=self.key, target=self.target, status=status, note=note, runs=len(search.probes), seconds=time.monotonic() - self.began, result=None)
        if nearest is None:
            return found
        details = {f"size_{name}": item for name, item in found._summary().items() if item != ""}
        return replace(found, result=replace(self.results[nearest], details=details))


def size_scenario(scenario: Scenario, target: Any, vary: Any, level: Any, options: Mapping[str, Any]) -> tuple[Size, int]:
    """The answer, and the signal that cut the search short, if any."""
    goal = _Goal(target=target, vary=vary)
    keys, setting = split_options(options)
    if scenario.sweep or setting.resume or setting.shard is not None:
        raise InputError("size takes one model: no sweep, shard or resume")
    estimate = scenario.estimate if level is None else scenario.estimate._replace(levels=level)
    if goal.vary != "level" and len(estimate.levels) > 1:
        log.warning(f"sizing for the highest level, {max(estimate.levels):g}; choose another with --level")
    output = None if setting.output is None else check_writable(setting.output, setting.force)
    sizing = _Sizing(scenario._replace(estimate=estimate, run=scenario.run._overridden(**keys)), goal, setting)
    found = sizing.run()
    if output and found.result:
        write_result(found.result, output)
    return found, sizing.flags.stop


def size(
    model: Model | str | os.PathLike[str], *, target: float, vary: str = "level", measure: str | None = None, level: float | None = None, levels: Any = None, **options: Any
) -> Size:
    """The value of `vary` at which the measure just meets `target`, for a model or a scenario file.

    `vary` is "level", or a key such as "model.capacity"; a key needs the `level` at which the measure is taken.
    The options are those of `estimate`; rtol is the precision of the runs near the answer.
    """
    chosen = levels if level is None else level
    if isinstance(model, str | os.PathLike):
        scenario = read_scenario(model)
    elif chosen is None and vary != "level":
        raise InputError(f"is needed to size {vary}: the level, or buffer size, at which the target must hold", "level")
    else:
        scenario = Scenario(model=model, estimate=Estimate(levels=[1]), run=Run())
    if measure is not None:
        scenario = scenario._replace(estimate=scenario.estimate._replace(measure=measure))
    return size_scenario(scenario, target, vary, chosen, options)[0]
