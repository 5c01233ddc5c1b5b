"""gpuq.estimate and gpuq.run."""

import os
from collections.abc import Mapping
from typing import Any

from gpuq.engine.job import Job, Setting, log
from gpuq.errors import InputError
from gpuq.families.base import Model
from gpuq.results.hdf5 import read_scenario
from gpuq.results.result import Result
from gpuq.scenario.scenario import Estimate, Run, Scenario
from gpuq.spec import replaced


def split_options(options: Mapping[str, Any]) -> tuple[dict[str, Any], Setting]:
    """The keys of [run], and the rest."""
    names = Setting.__dataclass_fields__
    setting = Setting(**{key: value for key, value in options.items() if key in names})
    return {key: value for key, value in options.items() if key not in names}, setting


def _run(scenario: Scenario, options: Mapping[str, Any]) -> Result:
    keys, setting = split_options(options)
    job = Job(replaced(scenario, run=scenario.run.overridden(**keys)), setting)
    result = job.run()
    if job.flags.stop:
        log.warning("interrupted; the result holds the work so far")
    return result


def estimate(
    model: Model,
    levels: Any,
    *,
    measure: str = "tail",
    horizon: float | None = None,
    title: str = "",
    sweep: Mapping[str, Any] | None = None,
    **options: Any,
) -> Result:
    """Estimates `measure` of `model` at each of `levels`, with confidence intervals.

    With a `horizon`, the question is about that long after an empty start, not about the steady state.
    The options are the keys of a scenario's [run] table: rtol, confidence, max_seconds, replications, seed, method,
    backend and data_error; and threads, client (of Dask), progress, output, force, resume and shard.
    Ctrl-C returns the work so far.
    """
    wanted = Estimate(measure=measure, levels=levels, horizon=horizon)
    return _run(Scenario(title=title, model=model, estimate=wanted, run=Run(), sweep=sweep or {}), options)


def run(scenario: str | os.PathLike[str], **options: Any) -> Result:
    """Runs a scenario file, or repeats the run in a result file. The options are those of `estimate`."""
    if not isinstance(scenario, str | os.PathLike):
        raise InputError("must be the path of a scenario file; for a model, use gpuq.estimate", "scenario")
    return _run(read_scenario(scenario), options)
