"""A small part of the audit on random models, and its command."""

import dataclasses
import subprocess
import sys
import tomllib
from collections import Counter

import pytest

from experiments.audit.drawing import GROUPS, draw
from experiments.audit.judging import judge
from tests.conftest import ROOT

_STRIDES = {
    "assorted": 3,
    "chances": 4,
    "horizons": 3,
    "fluid_horizons": 4,
    "servers": 5,
}  # these have tests of their own too


@pytest.mark.parametrize("group", GROUPS)
def test_one_model_of_each_family(group):
    """A level may be 4.9 standard errors off: a false alarm in 15,000 runs of all the groups."""
    families = GROUPS[group][:: _STRIDES.get(group, 1)]
    verdicts = {family: judge(draw(family, 1), rtol=0.1, seed=1, max_seconds=4) for family in families}
    total = sum((counts for counts, _ in verdicts.values()), Counter())
    assert total["wrong"] == 0 and total["ok"] >= total["levels"] / 2, verdicts


def test_a_value_far_from_its_interval_is_called_wrong():
    case = draw("light-jobs", 1)
    counts, _ = judge(dataclasses.replace(case, values=[1.3 * value for value in case.values]), rtol=0.05, seed=1)
    assert counts["wrong"] == counts["ok"] == len(case.values) and counts["covered"] == 0


def test_the_command_prints_the_scenario_and_a_summary():
    command = [sys.executable, "-m", "experiments.audit", "rare-jobs", "--first", "3", "-n", "1", "-v"]
    output = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=True).stdout
    scenario, report = output.split("rare-jobs 3 ok: ")
    assert tomllib.loads(scenario)["model"] == draw("rare-jobs", 3).model and "| all | 1 | 1 |" in report


def test_a_need_that_cannot_be_met_takes_no_great_share_of_a_duration():
    """4.9 standard errors: a false alarm in a million."""
    counts, lines = judge(draw("slotted-heavy", 400_002), rtol=0.1, seed=1)
    assert counts["wrong"] == 0 and counts["ok"] == counts["levels"], lines
