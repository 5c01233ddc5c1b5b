import os
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import settings

ROOT = Path(__file__).parent.parent
os.environ.setdefault("GPUQ_CACHE_DIR", str(ROOT / "build" / "test-cache"))
os.environ.setdefault("CUPY_CACHE_DIR", str(ROOT / "build" / "test-cache" / "cupy"))
os.environ["GPUQ_TRACEBACK"] = "1"
os.environ["MPLBACKEND"] = "agg"
Path(os.environ["GPUQ_CACHE_DIR"]).mkdir(parents=True, exist_ok=True)

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

SCENARIO = """
title = "A small queue"

[model]
type = "gg1"
service = { law = "lomax", alpha = 2.5, mean = 0.8 }
interarrival = { law = "exponential", mean = 1 }

[estimate]
levels = [10, 1e4]
"""


@pytest.fixture
def scenario(tmp_path, monkeypatch):
    """Writes a scenario, by default the small one, into the working folder."""
    monkeypatch.chdir(tmp_path)

    def write(text=SCENARIO, *, add="", swap=("", ""), name="queue.toml"):
        assert swap[0] in text
        (tmp_path / name).write_text(text.replace(*swap) + add)
        return tmp_path / name

    return write


@pytest.fixture
def cli(capfd):
    """Runs the command in this process: its status, standard output and standard error."""
    from gpuq.cli.app import execute

    def run(*arguments):
        capfd.readouterr()
        status = execute([str(argument) for argument in arguments])
        return status, *capfd.readouterr()

    return run


@pytest.fixture
def start_gpuq():
    """Starts the command as a process, and ends it with the test."""
    started = []

    def start(*arguments, **options):
        command = [sys.executable, "-m", "gpuq", *map(str, arguments)]
        started.append(subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **options))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.communicate()
