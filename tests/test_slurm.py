"""The shipped cluster scripts on a real one-node Slurm."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

import gpuq
from tests.conftest import ROOT
from tests.engine.test_runs import assert_same

pytestmark = pytest.mark.slurm
SCRIPTS = ROOT / "experiments" / "cluster"
FIXED = "[run]\nreplications = 200_000\nseed = 3\n"


def beside_slurm(*command):
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}:/usr/sbin"
    with tempfile.TemporaryDirectory() as folder:
        isolated = [
            "unshare",
            "--net",
            "--pid",
            "--fork",
            "--kill-child",
            "--mount-proc",
            "bash",
            ROOT / "tests" / "one_node_slurm.sh",
        ]
        done = subprocess.run(
            [*isolated, folder, *command], env=os.environ | {"PATH": path}, capture_output=True, text=True, timeout=400
        )
        logs = "".join(log.read_text() for log in [*Path(folder).glob("*.log"), *Path().glob("slurm-*.out")])
    assert done.returncode == 0, done.stderr + logs


def test_the_array_script_and_its_merge(scenario):
    beside_slurm(
        "sbatch", "--array=1-3", SCRIPTS / "array.sbatch", scenario(add=FIXED), "the result.h5", "--backend", "cpu"
    )
    merged = gpuq.load("the result.h5")
    assert_same(merged, gpuq.run("queue.toml"))
    assert merged._state.shards == [(0, 3), (1, 3), (2, 3)] and merged.device.endswith("1 thread")


def test_the_jobqueue_example(scenario):
    beside_slurm(
        sys.executable,
        SCRIPTS / "jobqueue.py",
        scenario(add=FIXED),
        "out.h5",
        "--jobs=2",
        "--cores=1",
        "--interface=lo",
    )
    assert_same(gpuq.load("out.h5"), gpuq.run("queue.toml"))
