import re
import shlex
from pathlib import Path

import numpy as np
import pytest

import gpuq
from tests.conftest import ROOT

TIMES, SIZES = 1.7e9 + np.array([0, 1, 2, 2, 20]), np.array([10, 3, 4, 1, 2])  # two servers: waits of 0, 0, 2, 6, 0


def test_delays_are_counted_by_customer():
    waits = gpuq.replay(SIZES, time=TIMES, servers=2, levels=[0, 2, 5.9, 6])
    assert waits.estimate.tolist() == pytest.approx([0.4, 0.2, 0.2, 0]) and waits.details["load"] == 0.5
    sojourns = gpuq.replay(5 * SIZES, time=TIMES, servers=2, capacity=5, delay="sojourn", levels=[2, 6, 7])
    assert sojourns.estimate.tolist() == pytest.approx([0.8, 0.4, 0.2])


@pytest.mark.parametrize(
    "keys, message",
    [
        ({"servers": 2.5}, "servers: must be a whole number"),
        ({"servers": 2, "buffer": 5}, "buffer: servers have unlimited room"),
        ({"servers": 2, "measure": "loss_rate"}, "measure: servers have unlimited room"),
        ({"servers": 2, "per": "slot"}, "per: servers need timed arrivals"),
        ({"servers": 2, "time": None}, "time: is required with servers"),
        ({"capacity": 1, "delay": "wait"}, "delay: .* needs a number of servers"),
        ({}, "capacity: is required"),
    ],
)
def test_options_that_do_not_fit_are_refused(keys, message):
    with pytest.raises(gpuq.InputError, match=message):
        gpuq.replay(SIZES, **{"time": TIMES} | keys)


def test_the_tutorial_makes_and_replays_its_log(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = (ROOT / "docs" / "servers.md").read_text()
    for name, text in re.findall(r"```toml\n# (\S+)\n(.*?)```", page, re.DOTALL):
        Path(name).write_text(text)
    lines = re.findall(r"^gpuq ((?:trace|replay|theory) .*)", page, re.MULTILINE)
    assert [cli(*shlex.split(line))[0] for line in lines] == [0, 0, 0]
    shown = re.findall(r"^\| [\d.]+ \| ([\d.]+) \|", page, re.MULTILINE)
    assert gpuq.load("seen.h5").estimate.tolist() == pytest.approx(list(map(float, shown)), rel=0.05)
