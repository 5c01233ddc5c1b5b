import json
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

import gpuq
from gpuq.results.hdf5 import read_scenario
from tests.conftest import ROOT


def test_public_names():
    models = [
        "ConstantRate",
        "Fluid",
        "FractionalBrownian",
        "GG1",
        "GGc",
        "Lindley",
        "Modulated",
        "OnOff",
        "PoissonFlows",
        "Risk",
        "SemiMarkov",
        "Sum",
    ]
    functions = ["asymptotic", "estimate", "exact", "fit", "load", "merge", "replay", "run", "size"]
    assert sorted(gpuq.__all__) == sorted([*models, *functions, "InputError", "Result", "laws"])
    assert all(callable(getattr(gpuq, name)) for name in models + functions) and len(gpuq.laws.__all__) == 19


def test_help_imports_nothing_heavy():
    code = "import sys; from gpuq.cli.app import execute; execute(['run', '--help']); print(sorted(sys.modules))"
    modules = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert "--rtol" in modules and "'numpy'" not in modules and "'pydantic'" not in modules


def test_run_writes_prints_and_never_overwrites(scenario, cli):
    status, output, _ = cli(
        "run", scenario(add="[run]\nreplications = 10\nseed = 1"), "--rtol", 0.05, "--seed", 2, "--json"
    )
    assert status == 0 and json.loads(output)["seed"] == gpuq.load("queue.h5").seed == 2
    before = Path("queue.h5").read_bytes()
    status, _, errors = cli("run", "queue.toml")
    assert status == 2 and "--force" in errors and Path("queue.h5").read_bytes() == before
    assert cli("run", "queue.toml", "--force")[0] == 3  # ten replications
    assert "too few" in cli("show", "queue.h5")[1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["-o", "nowhere/out.h5"], "cannot write"),
        (["-o", ".", "--force"], "a folder"),
        (["-o", "queue.toml", "--force"], "the input itself"),
        (["--rtol", "0"], "rtol: must be greater than 0"),
        (["--rtol", "0.1", "--replications", "1e3"], "not both"),
        (["--backend", "gpu"], "backend: must be"),
        (["--threads", "0"], "threads"),
        (["--shard", "3/3"], "shard"),
        (["--rtoll", "1"], "--rtol"),
    ],
)
def test_bad_flags(arguments, message, scenario, cli):
    status, output, errors = cli("run", scenario(), *arguments)
    assert (status, output) == (2, "") and message in errors


def test_doctor(cli):
    status, output, _ = cli("doctor")
    assert status == 0 and "cpu    ok" in output and "numpy  ok" in output


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def test_the_tutorial_runs(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for text in blocks("docs/tutorial.md", "toml"):
        Path(text.splitlines()[0].removeprefix("# ")).write_text(text)
    for line in "".join(blocks("docs/tutorial.md", "sh")).splitlines():
        status, _, errors = cli(*shlex.split(line, comments=True)[1:])
        assert status == 0, (line, errors)
    answer = gpuq.load("link-size.h5").details["size_value"]
    shown = re.search(r"level = ([\d.]+)", (ROOT / "docs/tutorial.md").read_text())[1]
    assert answer == pytest.approx(float(shown), rel=0.01)


@pytest.mark.parametrize("page", ["README.md", "docs/python.md"])
def test_python_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(blocks(page, "python")), names := {})
    assert (names["result"].status == "ok").all()


def test_the_example_of_quantiles_gives_what_it_says(capsys):
    exec(*blocks("docs/quantiles.md", "python"), {})
    values = [float(line.split()[1]) for line in capsys.readouterr().out.splitlines() if line.endswith(" ok")]
    assert values == pytest.approx([2488, 5853, 3955, 9471], rel=0.02)


def test_risk_speaks_of_ruin_and_reserves():
    book = gpuq.Risk(claims=gpuq.laws.Exponential(mean=1), interarrival=gpuq.laws.Exponential(mean=1), premium_rate=2)
    for measure in ("tail", "quantile"):
        result = gpuq.estimate(book, [0.1], measure=measure, rtol=0.1, seed=1)
        axes = result.plot()
        for text in (repr(result).splitlines()[0], axes.get_xlabel() + axes.get_ylabel()):
            assert "ruin" in text and "reserve" in text


def test_shipped_scenarios_are_valid():
    paths = list((ROOT / "experiments" / "scenarios").glob("*.toml"))
    assert paths and all(read_scenario(path).questions() for path in paths)
