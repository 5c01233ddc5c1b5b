"""Commands that take a scenario: run, size and theory; and doctor."""

import itertools
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click

from gpuq.cli import options
from gpuq.errors import InputError


@contextmanager
def _client(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
    else:
        from gpuq.engine.cluster import connected

        with connected(address) as client:
            yield client


def _output(scenario: str, given: str | None, suffix: str, *, may_be_input: bool = False) -> str:
    path = f"{Path(scenario).stem}{suffix}.h5" if given is None else given
    if Path(path).resolve() == Path(scenario).resolve() and not may_be_input:
        raise InputError(f"{path} is the input itself; choose another with -o", "output")
    return path


@click.command()
@click.argument("scenario")
@options.output("The result file.  [default: the scenario's stem, here]")
@options.run_keys
@click.option("--replications", type=options.Count(), help="Fixed work for each level, instead of --rtol.")
@click.option("--resume", is_flag=True, help="Carry on from the result file, if there is one.")
@click.option(
    "--shard",
    metavar="I/N|slurm/N|slurm",
    help="Run share I (from 0) of N, or the array task's; pool the shares with merge.",
)
@options.as_json
@options.quiet
def run(scenario: str, output: str | None, scheduler: str | None, as_json: bool, quiet: bool, **keys: Any) -> int:
    """Estimate a scenario and write the result.

    SCENARIO is a TOML file, or the result file of an earlier run. Flags override its [run] table.
    """
    from gpuq.engine.api import split_options
    from gpuq.engine.job import Job
    from gpuq.engine.shards import parse_shard
    from gpuq.results.hdf5 import read_scenario
    from gpuq.spec import replaced

    loaded, shard = read_scenario(scenario), parse_shard(keys["shard"])
    output = _output(
        scenario,
        output,
        f"-{shard.position}-of-{shard.total}" * (keys["shard"] is not None),
        may_be_input=keys["resume"],
    )
    with _client(scheduler) as client:
        keys, setting = split_options(keys | {"output": output, "client": client, "progress": not quiet})
        job = Job(replaced(loaded, run=loaded.run.overridden(**keys)), setting)
        status = options.show_result(job.run(), as_json)
    return 128 + job.flags.stop if job.flags.stop else status


@click.command()
@click.argument("scenario")
@click.option("--target", type=float, required=True, help="The most that the scenario's measure may be.")
@click.option("--vary", default="level", show_default=True, help="level, or a key such as model.capacity.")
@click.option("--level", type=float, help="Where the target must hold, if a key varies.  [default: the hardest]")
@options.output("The result file.  [default: the scenario's stem with -size, here]")
@options.run_keys
@options.as_json
@options.quiet
def size(
    scenario: str,
    target: float,
    vary: str,
    level: float | None,
    output: str | None,
    scheduler: str | None,
    as_json: bool,
    quiet: bool,
    **keys: Any,
) -> int:
    """Find the buffer, capacity or number of sources that meets a target."""
    from gpuq.engine.sizing import size_scenario
    from gpuq.results.hdf5 import read_scenario
    from gpuq.results.size import size_summary
    from gpuq.results.text import json_text

    loaded = read_scenario(scenario)
    with _client(scheduler) as client:
        keys |= {"output": _output(scenario, output, "-size"), "client": client, "progress": not quiet}
        found, signal = size_scenario(loaded, target, vary, level, keys)
    click.echo(json_text(size_summary(found)) if as_json else repr(found))
    return 128 + signal if signal else 0 if found.status == "ok" else options.NOT_OK


@click.command()
@click.argument("scenario")
@options.as_json
def theory(scenario: str, as_json: bool) -> None:
    """Print asymptotics, bounds and exact values, without simulating."""
    from gpuq.engine.theory import report
    from gpuq.families.base import Question
    from gpuq.results.hdf5 import read_scenario
    from gpuq.results.text import aligned, json_text, number
    from gpuq.scenario.text import inline_toml
    from gpuq.spec import plain
    from gpuq.text import printable

    loaded = read_scenario(scenario)
    cells, levels = loaded.questions(), loaded.estimate.levels
    documents: list[dict[str, Any]] = []
    lines = [loaded.title] * bool(loaded.title)
    for start, values in zip(range(0, len(cells), len(levels)), itertools.product(*loaded.sweep.values()), strict=True):
        point = dict(zip(loaded.sweep, plain(values), strict=True))
        lines += ["", f"at {inline_toml(point)}"] * bool(point)
        questions = [cell for cell in cells[start : start + len(levels)] if isinstance(cell, Question)]
        if not questions:
            documents.append({"point": point, "error": str(cells[start])})
            lines.append(str(cells[start]))
            continue
        found = report(questions)
        formulas = {name: column.formula for name, column in found.columns.items() if name != column.formula}
        documents.append(
            {
                "point": point,
                "level": levels,
                **found.columns,
                "formulas": formulas,
                "absent": found.absent,
                "facts": found.facts,
            }
        )
        rows = [
            [f"{level:.10g}", *(number(column[i], 5) for column in found.columns.values())]
            for i, level in enumerate(levels)
        ]
        lines += [*aligned([["level", *found.columns], *rows]).splitlines(), ""]
        lines += [f"{name}: {formula}" for name, formula in formulas.items()]
        lines += [f"{name}: not available; {reason}" for name, reason in found.absent.items()]
        lines += [f"{name}: {value:.6g}" for name, value in found.facts.items()]
    click.echo(json_text(documents if loaded.sweep else documents[0]) if as_json else "\n".join(map(printable, lines)))


@click.command()
@click.option("--bench", is_flag=True, help="Also time every kernel on each back end, in about a minute.")
def doctor(bench: bool) -> int:
    """Say which back ends work here, and check each against known values."""
    from gpuq.engine.doctor import examine

    return 0 if examine(click.echo, bench=bench) else 1


COMMANDS = (run, size, theory, doctor)
