import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

import gpuq
from gpuq.engine.interval import interval
from gpuq.engine.shards import parse_shard
from gpuq.results.moments import Moments
from gpuq.results.state import Cell
from tests.conftest import ROOT
from tests.paths.steady import MG1, MIXED

LEVELS = [3, 30]


def assert_same(first, second):
    for name in ("estimate", "ci_low", "ci_high", "stderr", "replications"):
        np.testing.assert_allclose(getattr(first, name), getattr(second, name), rtol=1e-12)
    assert first.status.tolist() == second.status.tolist()


def wait_until(condition, process, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline and process.poll() is None, process.communicate()
        time.sleep(0.01)


def test_moments_pool_exactly():
    rng = np.random.default_rng(1)
    score, divisor = 1e-120 * rng.pareto(2, 1000), rng.random(1000)
    pooled = sum(
        (Moments.of(score[part], divisor[part]) for part in np.split(np.arange(1000), [1, 400, 400])), Moments()
    )
    np.testing.assert_allclose(pooled.as_row(), Moments.of(score, divisor).as_row(), rtol=1e-10)


def test_one_huge_score_is_not_trusted_and_equal_scores_are_not_exact():
    def judged(score):
        return interval(Cell(minimum=10), Moments.of(score, np.ones(len(score))), 0.95, 1)

    assert "few replications carry" in judged(np.append(np.full(9999, 1e-6), 1e-3)).distrust
    assert judged(np.full(1000, 1e-6)).relative_half_width == pytest.approx(3 / 1000, rel=0.03)


def test_a_fresh_seed_is_recorded_and_repeats_the_run(tmp_path):
    first = gpuq.estimate(MG1, LEVELS, rtol=0.05)
    first.save(tmp_path / "first.h5")
    (tmp_path / "again.toml").write_text(first.scenario)
    assert_same(first, gpuq.run(tmp_path / "again.toml"))
    assert_same(first, gpuq.run(tmp_path / "first.h5"))
    assert gpuq.estimate(MG1, LEVELS, rtol=0.05).seed != first.seed


def test_running_out_of_time_is_imprecise():
    result = gpuq.estimate(MG1, LEVELS, rtol=1e-6, max_seconds=3, seed=1)
    assert result.status.tolist() == ["imprecise"] * 2 and "max_seconds" in result.note[0]


@pytest.mark.parametrize(("model", "measure"), [(MG1, "tail"), (MIXED, "busy_period")])
def test_seven_shards_in_any_order_are_the_one_run(model, measure):
    def run(**options):
        return gpuq.estimate(model, LEVELS, measure=measure, replications=10_001, seed=4, **options)

    shards = [run(shard=(index, 7)) for index in range(7)]
    assert_same(run(), gpuq.merge([shards[index] for index in (4, 0, 6, 2, 1, 5, 3)]))
    assert_same(run(), gpuq.merge([gpuq.merge(shards[4:]), gpuq.merge(shards[:4])]))


def test_merge_never_counts_a_replication_twice(caplog):
    shards = [gpuq.estimate(MG1, LEVELS, replications=9000, seed=4, shard=f"{index}/3") for index in range(3)]
    whole = gpuq.merge(shards)
    assert_same(whole, gpuq.merge([*shards, shards[1]]))
    assert_same(whole, gpuq.merge([shards[0], whole, gpuq.merge(shards[1:])]))
    assert "overlap" in caplog.text


def test_a_missing_shard_widens_the_interval_and_is_named(tmp_path):
    shards = [gpuq.estimate(MG1, LEVELS, replications=50_000, seed=4, shard=(index, 5)) for index in range(5)]
    whole, part = gpuq.merge(shards), gpuq.merge([shards[0], shards[3]])
    assert (part.stderr > whole.stderr).all() and (part.status == "imprecise").all()
    assert "shards 1-2, 4 of 5 are missing" in part.note[0]
    part.save(tmp_path / "part.h5")
    assert_same(whole, gpuq.run(tmp_path / "part.h5", output=tmp_path / "part.h5", resume=True))


def test_shards_without_a_seed_meet_the_precision_together():
    shards = [gpuq.estimate(MG1, [3], rtol=0.002, shard=(index, 6)) for index in range(6)]
    merged = gpuq.merge(shards)
    assert len(merged._state.seeds) == 6 and merged.seed == shards[0].seed
    assert merged.status[0] == "ok" and merged.stderr[0] < shards[0].stderr[0] / 2
    assert merged.replications[0] < 2 * gpuq.estimate(MG1, [3], rtol=0.002, seed=1).replications[0]


def test_merge_refuses_different_scenarios():
    with pytest.raises(gpuq.InputError, match="different scenarios"):
        gpuq.merge([gpuq.estimate(MG1, [level], rtol=0.2) for level in LEVELS])


def test_slurm_arrays_may_start_anywhere_and_step(monkeypatch):
    for name, value in {"ID": 7, "MIN": 1, "MAX": 10, "STEP": 3, "COUNT": 4}.items():
        monkeypatch.setenv(f"SLURM_ARRAY_TASK_{name}", str(value))
    assert parse_shard("slurm") == (2, 4)
    monkeypatch.setenv("SLURM_ARRAY_TASK_COUNT", "3")
    with pytest.raises(gpuq.InputError, match="not evenly spaced"):
        parse_shard("slurm")


def test_merge_names_the_shards_to_submit_again_and_each_keeps_its_share(scenario, cli, monkeypatch):
    def task(number, *flags):
        monkeypatch.setenv("SLURM_ARRAY_TASK_ID", str(number))
        return cli("run", path, "--shard", "slurm/4", "--resume", "-o", f"{number}.h5", *flags)

    path = scenario(add="[run]\nreplications = 8000\nseed = 3\n")
    task(0), task(2), task(3, "--max-seconds", 1e-9)
    assert "--array=1,3 and --shard slurm/4" in cli("merge", "0.h5", "2.h5", "3.h5", "-o", "part.h5")[2]
    task(1), task(3)
    assert_same(gpuq.merge(["part.h5", "1.h5", "3.h5"]), gpuq.run(path))
    status, _, errors = task(4)
    assert status == 2 and "'4/4'" in errors


def test_resume_starts_afresh_then_tightens_and_refuses_another_scenario(scenario, cli):
    assert cli("run", scenario(), "--resume", "--rtol", 0.05)[0] == 0
    loose = gpuq.load("queue.h5")
    assert cli("run", scenario(), "--resume", "--rtol", 0.003)[0] == 0
    tight = gpuq.load("queue.h5")
    assert tight.seed == loose.seed and tight.replications[0] > loose.replications[0] and tight.seconds > loose.seconds
    status, _, errors = cli("run", scenario(swap=("0.8", "0.7")), "--resume")
    assert status == 2 and "different scenario" in errors
    assert_same(gpuq.load("queue.h5"), tight)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_writes_the_work_so_far(number, scenario, start_gpuq, tmp_path):
    process, path = start_gpuq("run", scenario(), "--rtol", 1e-7, "--threads", 1), tmp_path / "queue.h5"
    wait_until(path.exists, process)
    first = gpuq.load(path).replications.sum()
    process.send_signal(signal.SIGUSR1)
    wait_until(lambda: gpuq.load(path).replications.sum() > first, process)
    process.send_signal(number)
    assert process.wait(60) == 128 + number
    assert number.name in gpuq.load(path).note[0]


def test_fifty_kills_lose_nothing(scenario, tmp_path):
    """Forked runs, with a checkpoint after every small chunk so that kills land inside writes too."""
    path = scenario(swap=("[10, 1e4]", "[10, 1e4]\n[run]\nreplications = 1_500_000\nseed = 9"))
    done = subprocess.run(
        [sys.executable, "-m", "tests.engine.killer", path, tmp_path / "out.h5"],
        cwd=ROOT,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert int(done.stdout) >= 10  # kills that fell on different amounts of saved work
    assert_same(gpuq.run(path, output=tmp_path / "out.h5", resume=True), gpuq.run(path))


def test_a_full_disk_leaves_the_last_good_file(scenario, cli, monkeypatch, tmp_path):
    cli("run", scenario(), "--rtol", 0.05)
    before = (tmp_path / "queue.h5").read_bytes()

    def full(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    status, _, errors = cli("run", scenario(), "--resume", "--rtol", 0.005)
    assert status == 1 and "No space left" in errors
    assert (tmp_path / "queue.h5").read_bytes() == before
    assert sorted(path.name for path in tmp_path.iterdir()) == ["queue.h5", "queue.toml"]


def test_a_sweep_has_a_dimension_per_key_and_survives_an_unstable_point():
    named = MIXED._replace(sources=[MIXED.sources[0], MIXED.sources[1]._replace(name="voice")])
    result = gpuq.estimate(
        named, [1, 5], sweep={"model.capacity": [1.1, 2, 2.2], "model.sources.voice.count": [3, 9]}, rtol=0.1, seed=1
    )
    assert result.estimate.shape == (3, 2, 2)
    assert np.isnan(result.estimate[0, 1]).all() and "unstable" in result.note[0, 1, 0]
    assert (result.status == "ok").sum() == 10
    alone = gpuq.estimate(
        named._replace(sources=[named.sources[0], named.sources[1]._replace(count=9)]), [1, 5], rtol=0.1, seed=1
    )
    np.testing.assert_array_equal(result.estimate[1, 1], alone.estimate)
