import platform
import shutil
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest

import gpuq
from gpuq.backends import compiler, lanes
from gpuq.backends.base import Pace, allowed_cores
from gpuq.backends.blocks import Batch
from gpuq.backends.choice import open_backend
from gpuq.engine.workers import Workers
from gpuq.estimators.philox import Random, _uniform
from gpuq.results.moments import Moments
from tests.backends.known_answers import check_generator
from tests.conftest import ROOT
from tests.paths import KERNELS, PATHS, kernel_class, kernel_of
from tests.paths.steady import MG1, MIXED


@pytest.mark.parametrize("name", ["cpu", "numpy"])
def test_generator_has_its_known_answers(name):
    check_generator(open_backend(name))


def test_uniforms_exclude_the_ends():
    extremes = np.array([0, 0xFFFFFFFF], dtype=np.uint64)
    assert _uniform(extremes, extremes).tolist() == [2.0**-53, 1 - 2.0**-53]


def test_every_part_of_the_counter_matters():
    triples = [(0, 0, 0), (1, 0, 0), (2**32, 0, 0), (0, 1, 0), (0, 0, 1), (0, 0, 2**32)]
    drawn = {float(Random(seed, 0, 1).pair(*triple)[0]) for triple in triples for seed in (0, 1, 2**32)}
    assert len(drawn) == 18


@pytest.mark.parametrize("name", PATHS)
def test_numpy_matches_cpu_replication_by_replication(name):
    compiled, twin = (
        open_backend(b).run(kernel_of(name), 2**40 + 7, 2**32 - 100, 300, Pace()) for b in ("cpu", "numpy")
    )
    assert compiled.shape == (300, 3) and compiled[:, 0].any()
    np.testing.assert_allclose(twin[:, :2], compiled[:, :2], rtol=1e-7, atol=1e-8 * np.abs(compiled[:, 0]).max())


@pytest.mark.parametrize("model", [MG1, MIXED])
def test_threads_and_chunks_do_not_change_the_result(model, monkeypatch):
    def run(threads):
        return gpuq.estimate(model, [3, 20], replications=5000, seed=5, backend="cpu", threads=threads)

    one = run(1)
    np.testing.assert_allclose(run(5).ci_high, one.ci_high, rtol=1e-14)
    monkeypatch.setattr(Workers, "chunk", 777)
    np.testing.assert_allclose([run(2).estimate, run(3).stderr], [one.estimate, one.stderr], rtol=1e-12)


@pytest.mark.parametrize("name", ["conditional", "crude sum", "fluid onset"])
def test_sums_in_the_lanes_are_the_moments_of_the_outcomes(name):
    cpu, batch = open_backend("cpu", 3), Batch(kernel_of(name), 7, 1000, 140_000 if name == "conditional" else 1500)
    outcomes, (sums,) = cpu.run(*batch, Pace()), cpu.sums([batch], Pace())
    expected = Moments.of(outcomes[:, 0], 1 + outcomes[:, 1])
    np.testing.assert_allclose(Moments.pooled(sums).as_row(), expected.as_row(), rtol=1e-9)
    (cut,) = cpu.sums([batch], Pace(abandon=lambda: True))  # on memory that has held other outcomes
    scores = outcomes[: int(cut[:, 0].sum()), 0]
    assert Moments.pooled(cut).mean * Moments.pooled(cut).unit == pytest.approx(scores.mean(), rel=1e-12)


def test_callers_with_one_thread_each_run_at_the_same_time():
    """As the tasks of a Dask worker do. Each waits, between two calls of its kernel, for all the others."""
    cpu, barrier = open_backend("cpu", 1), threading.Barrier(3, timeout=60)
    pace = Pace(wind_down=lambda: barrier.wait() >= 0)
    with ThreadPoolExecutor(3) as pool:
        parts = pool.map(lambda _: cpu.run(kernel_of("conditional"), 1, 0, 100_000, pace), range(3))
        assert all(0 < len(part) < 100_000 for part in parts)


def test_a_library_that_loads_is_never_replaced(tmp_path):
    good, cached, built = compiler.load_library(compiler.find_compiler(), None)._name, tmp_path / "a.so", tmp_path / "b"
    cached.write_text("damaged")
    compiler._publish(shutil.copy(good, built), cached)
    assert cached.stat().st_size > 1000
    inode = cached.stat().st_ino
    compiler._publish(shutil.copy(good, built), cached)
    assert cached.stat().st_ino == inode


@pytest.mark.builds
@pytest.mark.parametrize("kernel_name", KERNELS)
def test_host_build_is_clean_under_sanitizers(kernel_name, tmp_path):
    """The baseline processor is the target here, so this also checks the narrowest vectors against the widest."""
    run_standalone(
        kernel_name, ["-O1", "-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"], tmp_path
    )


@pytest.mark.builds
@pytest.mark.skipif(
    "avx2" not in compiler._processor_facts().get("flags", "") or platform.machine() != "x86_64", reason="no AVX2"
)
def test_avx2_build_agrees(tmp_path):
    run_standalone("FluidKernel", ["-O1", "-mavx2"], tmp_path)


def run_standalone(kernel_name, flags, folder):
    program, source = folder / "lanes", ROOT / "tests" / "backends" / "standalone.cpp"
    common = [flag for flag in compiler.FLAGS if flag not in ("-shared", "-O3")]
    subprocess.run(
        ["g++", *common, *flags, *lanes.compile_flags(kernel_class(kernel_name)), source, "-o", program],
        check=True,
    )
    kernels = {name: kernel_of(name) for name in PATHS if kernel_of(name).compiled_name == kernel_name}
    assert kernels
    for name, kernel in kernels.items():
        plan = lanes.pack(kernel)
        job = lanes.job(512, 4, 50, lanes.lane_words(kernel, 16))
        block = np.array([64, 9, 0, 200, 0, len(plan)], dtype=np.uint64)
        done = subprocess.run([program], input=job.tobytes() + block.tobytes() + plan.tobytes(), capture_output=True)
        assert (done.returncode, done.stderr.decode()) == (0, ""), name
        outcomes, sums = np.split(np.frombuffer(done.stdout), [600])
        np.testing.assert_array_equal(outcomes.reshape(-1, 3), open_backend("cpu").run(kernel, 9, 0, 200, Pace()))
        assert (sums[0], sums[-1]) == (200, outcomes[2::3].sum())


def test_auto_falls_back_and_says_why(scenario, start_gpuq, monkeypatch):
    monkeypatch.setenv("CXX", "no-such-compiler")
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    process = start_gpuq("run", scenario())
    output, errors = process.communicate()
    assert process.returncode == 0 and "numpy (" in output
    (line,) = [line for line in errors.splitlines() if line.startswith("gpuq:")]
    assert "using numpy" in line and "no cuda" in line and "no-such-compiler" in line


def test_a_back_end_named_but_missing_is_an_error(monkeypatch):
    monkeypatch.setenv("CXX", "no-such-compiler")
    with pytest.raises(gpuq.InputError, match="backend: cpu is not available.*no-such-compiler"):
        gpuq.estimate(MG1, [1], backend="cpu")


def test_a_cache_that_cannot_be_written_is_no_error(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("GPUQ_CACHE_DIR", str(tmp_path / "file" / "cache"))
    assert compiler.load_library.__wrapped__(compiler.find_compiler(), None).philox_block


def test_threads_follow_the_allocation(monkeypatch):
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "1")
    assert allowed_cores() == open_backend("cpu").threads == 1


@pytest.mark.parametrize("name", ["fluid planted", "fluid loss", "fluid busy", "fluid planted and tilted"])
def test_a_fluid_path_is_the_same_if_it_does_not_fit_in_memory(name):
    whole, in_passes = (
        open_backend("cpu").run(replace(kernel_of(name), switch_words=most), 3, 0, 200, Pace()) for most in (2**22, 750)
    )
    assert in_passes[:, 2].sum() > 1.5 * whole[:, 2].sum()
    np.testing.assert_allclose(in_passes[:, 0], whole[:, 0], rtol=1e-7, atol=1e-8 * np.abs(whole[:, 0]).max())


@pytest.mark.parametrize("words", range(60, 200, 20))
def test_a_slotted_path_ends_if_the_memory_holds_only_a_few_slots(words):
    kernel, deadline = kernel_of("fluid slotted"), time.monotonic() + 60  # against a hang
    pace = Pace(abandon=lambda: time.monotonic() > deadline)
    crowded = replace(kernel, input=replace(kernel.input, source_counts=kernel.input.source_counts * 10))
    whole, cut = (open_backend("cpu", 1).run(replace(crowded, switch_words=w), 3, 0, 10, pace) for w in (2**22, words))
    np.testing.assert_allclose(cut[:, 0], whole[:, 0], rtol=1e-7)
