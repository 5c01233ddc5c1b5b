"""What the engine does with a plan's bounds, and with the work of earlier plans."""

import shutil
from dataclasses import replace

import numpy as np
import pytest

import gpuq
from gpuq.engine import loop, origins
from gpuq.engine.interval import interval
from gpuq.families.registry import make_plan
from gpuq.results.moments import Moments
from gpuq.results.record import state_of
from gpuq.results.state import Cell, Segment
from tests.conftest import ROOT
from tests.engine.test_runs import LEVELS, assert_same
from tests.paths.steady import MG1

# Both written by release 0.1.0. It marked the first ok at 0.0027 for 0.202; the second is shard 0 of 2 of MG1.
WRONG, SHARD = (ROOT / "tests" / "results" / f"format-1-{name}.h5" for name in ("wrong", "shard"))


@pytest.fixture
def change_plans(monkeypatch):
    def change(*, code=None, method=None, **fields):
        monkeypatch.setattr(loop, "_plans", {})
        monkeypatch.setattr(loop, "make_plan", lambda q, asked: replace(make_plan(q, method or asked), **fields))
        if code:
            monkeypatch.setattr(origins, "code_digest", lambda: code)

    return change


def test_the_allowance_is_added_to_the_interval_and_saved(change_plans, tmp_path):
    plain = gpuq.estimate(MG1, LEVELS, replications=5000, seed=1)
    change_plans(doubt=1e-4, cutoff=0.25)
    gpuq.estimate(MG1, LEVELS, replications=5000, seed=1, output=tmp_path / "out.h5")
    saved = gpuq.load(tmp_path / "out.h5")
    np.testing.assert_allclose([saved.ci_low + 1e-4, saved.ci_high - 1e-4], [plain.ci_low, plain.ci_high])
    assert (saved.allowance.tolist(), saved.cutoff.tolist()) == ([1e-4] * 2, [0.25] * 2)


@pytest.mark.parametrize(("share", "status"), [(0.3, "ok"), (0.95, "imprecise"), (5, "imprecise")])
def test_an_allowance_that_prevents_rtol_ends_the_run(share, status, change_plans):
    plain = gpuq.estimate(MG1, [3], rtol=0.01, seed=1)
    change_plans(doubt=share * 0.01 * plain.estimate[0])
    result = gpuq.estimate(MG1, [3], rtol=0.01, seed=1)
    assert result.status[0] == status and ("allowance" in result.note[0]) == (status != "ok")
    assert result.replications[0] < 3 * plain.replications[0]


@pytest.mark.parametrize(("factor", "status"), [(1, "ok"), (1.05, "unreliable")])
def test_an_interval_under_the_lower_bound_is_not_trusted(factor, status, change_plans):
    """A tight bound raises a false alarm at 6 standard errors, which is under one time in 1e8."""
    change_plans(lower_bound=factor * gpuq.exact(MG1, [3])[0])
    result = gpuq.merge([gpuq.estimate(MG1, [3], rtol=0.005, seed=1)])
    assert result.status[0] == status and ("proven to be at least" in result.note[0]) == (status != "ok")


def test_a_wrong_old_answer_is_not_kept_on_resuming_or_merging(tmp_path):
    old, path = gpuq.load(WRONG), shutil.copy(WRONG, tmp_path)
    assert (old.status == "ok").all() and old.estimate[1] < 0.003
    fresh, resumed = gpuq.run(WRONG, replications=2000), gpuq.run(path, output=path, resume=True, replications=2000)
    for result in (resumed, gpuq.merge([WRONG, fresh]), gpuq.merge([path, WRONG])):
        np.testing.assert_allclose([result.ci_low, result.ci_high], [fresh.ci_low, fresh.ci_high], rtol=1e-12)
        np.testing.assert_allclose(result.estimate, [0.2258, 0.2022], rtol=0.2)
        assert [cell.earlier[0].moments.count for cell in state_of(result).cells] == old.replications.tolist()


def test_an_old_answer_is_not_ok_until_the_present_plan_has_run(tmp_path):
    path = shutil.copy(WRONG, tmp_path)
    result = gpuq.run(path, output=path, resume=True, max_seconds=1e-9)
    assert (result.status == "unreliable").all() and "earlier plan" in result.note[0]
    np.testing.assert_array_equal(result.estimate, gpuq.load(WRONG).estimate)


def test_old_and_new_work_under_one_seed_are_independent_estimates(caplog):
    old, new = gpuq.load(SHARD), gpuq.estimate(MG1, LEVELS, replications=20_000, seed=1, shard="0/2")
    merged = gpuq.merge([old, new])
    assert "overlap" not in caplog.text and "earlier plan" in caplog.text
    assert (merged.replications == new.replications).all() and (merged.ci_high == new.ci_high).all()
    assert ((merged.estimate - new.estimate) * (merged.estimate - old.estimate) < 0).any()


def test_a_shard_of_an_earlier_plan_is_still_missing():
    merged = gpuq.merge([SHARD, gpuq.estimate(MG1, LEVELS, replications=20_000, seed=1, shard="1/2")])
    assert "shards 0 of 2 are missing" in merged.note[0]


@pytest.mark.parametrize("bias", [0, 0.003, 0.01, 0.03, -0.99])
def test_no_bias_of_an_earlier_plan_moves_the_interval(bias):
    scores, ones = np.random.default_rng(1).exponential(0.01, 40_000), np.ones(40_000)
    own = Moments.of(scores, ones)
    old = Cell("importance", segments=[Segment(1, 0, Moments.of(ones * scores.mean() * (1 + bias), ones))])
    alone, pooled = (interval(Cell("importance", earlier=earlier), own, 0.95, 1) for earlier in ([], [old]))
    assert (pooled.low, pooled.high) == (alone.low, alone.high) and pooled.disputed == (abs(bias) > 0.02)
    assert pooled.estimate / alone.estimate - 1 == pytest.approx(0 if pooled.disputed else bias / 2, abs=1e-12)


def test_any_later_change_of_plan_starts_on_new_random_numbers(change_plans, tmp_path):
    def run(replications):
        return gpuq.estimate(MG1, [3], replications=replications, seed=1, output=tmp_path / "out.h5", resume=True)

    whole = gpuq.estimate(MG1, [3], replications=1000, seed=1)
    run(600)
    change_plans(code="the same plan from other code")
    assert_same(run(1000), whole)
    change_plans(code="another plan", method="crude")
    changed = run(700)
    (cell,) = state_of(gpuq.load(tmp_path / "out.h5")).cells
    assert (cell.method, cell.moments.count, cell.earlier[0].moments.count) == ("crude", 700, 1000)
    assert cell.segments[0].key != cell.earlier[0].segments[0].key
    assert_same(gpuq.merge([whole, changed]), changed)
