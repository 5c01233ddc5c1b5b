import os
import shutil
import subprocess
import sys

import pytest

from tests.conftest import ROOT


def run(*command, **options):
    done = subprocess.run([str(part) for part in command], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr[-2000:]
    return done.stdout


@pytest.mark.parametrize("route", ["wheel", "git"])
def test_an_installed_copy_runs_its_own_kernels(route, scenario, tmp_path):
    source, target, pip = tmp_path / "source", tmp_path / "installed", [sys.executable, "-m", "pip"]
    for name in ("gpuq", "kernels"):
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    if route == "wheel":
        run(*pip, "wheel", "--no-deps", "--no-build-isolation", "-w", tmp_path, source)
        (package,) = tmp_path.glob("gpuq-*-py3-none-any.whl")
    else:
        for step in (
            ["init"],
            ["add", "."],
            ["-c", "user.name=test", "-c", "user.email=test@example.org", "commit", "-m", "."],
        ):
            run("git", *step, cwd=source)
        package = f"git+{source.as_uri()}"
    run(*pip, "install", "--no-deps", "--no-build-isolation", "--target", target, package)
    shutil.rmtree(source)
    code = (
        "import sys, gpuq; from gpuq.backends.lanes import source_folder; "
        "print(source_folder(), gpuq.__file__, gpuq.run(sys.argv[1], backend='cpu').status)"
    )
    output = run(
        sys.executable,
        "-c",
        code,
        scenario(),
        env=os.environ | {"PYTHONPATH": str(target), "GPUQ_CACHE_DIR": str(tmp_path / "cache")},
    )
    assert output.count(str(target)) == 2 and "['ok' 'ok']" in output
