"""Checks of the cuda back end. Each runs in a process of its own, since the double must be in place before CuPy loads.

python -m tests.backends.device_checks double|real CHECK
"""

import io
import sys
import tempfile
from contextlib import redirect_stdout
from pathlib import Path
from types import SimpleNamespace

import numpy as np

import gpuq
from gpuq.backends import device, lanes
from gpuq.backends.base import DeviceFault, Pace
from gpuq.backends.blocks import Batch
from gpuq.backends.choice import open_backend
from gpuq.backends.cuda import CudaBackend
from gpuq.backends.layout import layout_of, team_size
from gpuq.engine import loop, workers
from gpuq.estimators.plan import WarpWords
from gpuq.families.fluid.twin.replication import FluidPlan
from gpuq.results.moments import Moments
from tests.backends.known_answers import check_generator
from tests.paths import PATHS, kernel_of
from tests.paths.steady import MG1, MIXED

CHECKS = [
    "every_path",
    "warps_short_of_memory",
    "whole_run",
    "few_rounds_and_little_traffic",
    "auto_weighs_the_work",
    "out_of_memory",
    "lanes_keep_to_their_memory",
    "winding_down",
    "device_fault",
]  # those that a real device can run too


def assert_agrees(cuda, kernel, count, name):
    first = 2**32 - count // 3  # across a carry in the counter
    on_device, on_host = (b.run(kernel, 2**40 + 7, first, count, Pace()) for b in (cuda, open_backend("cpu", 1)))
    assert on_device.shape == (count, 3) and on_device[:, 0].any(), name
    largest = np.abs(on_host[:, 0]).max()
    np.testing.assert_allclose(on_device[:, :2], on_host[:, :2], rtol=1e-9, atol=1e-9 * largest, err_msg=name)
    return on_device[:, 2].sum()


def every_path(machine):
    """Each on a lane. Then each fluid one on a warp, also with the scans that are never given one."""
    cuda = open_backend("cuda")
    check_generator(cuda)
    assert team_size(kernel_of("fluid planted and tilted")) == 32 > team_size(kernel_of("fluid coarsened"))
    FluidPlan.warp_words = lambda plan: None
    for name in PATHS:
        assert_agrees(cuda, kernel_of(name), 300, name)
    assert machine is None or {launch[0] for launch in machine.launches} == {0, 1}
    FluidPlan.warp_words = lambda plan: WarpWords(plan.scratch_words() - plan.switch_words, plan.switch_words)
    for name in PATHS:
        if kernel_of(name).struct is FluidPlan:
            assert_agrees(cuda, kernel_of(name), 90, name)


def warps_short_of_memory(machine):
    """They queue for one room, and draw a path again if even that is too small."""
    cuda = open_backend("cuda")
    device.FIRST_BUDGET, device.LAUNCH_SECONDS = 3, 0  # so that a launch ends while a warp holds the room

    def steps_with(name, room_words):
        kernel = kernel_of(name)
        words = lanes.with_lane(kernel.warp_words().state + 400)
        device.layout_of = lambda *given: layout_of(*given)._replace(words=words, rooms=1, room_words=room_words)
        return assert_agrees(cuda, kernel, 30, name)

    for name in ("fluid planted and tilted", "fluid slotted"):
        assert steps_with(name, 800) > 1.3 * steps_with(name, 10**5), name


def assert_same(first, second):
    np.testing.assert_array_equal(first.replications, second.replications)
    np.testing.assert_allclose([first.estimate, first.ci_high], [second.estimate, second.ci_high], rtol=1e-9)


def whole_run(machine):
    """Running ahead changes no answer: not of a sweep, a shard, a ratio of two kernels, or a fixed amount of work."""
    for model, options in [
        (MG1, {"sweep": {"model.service.mean": [0.5, 0.7]}, "rtol": 0.004}),
        (MG1, {"shard": "1/3"}),
        (MG1, {"replications": 5001}),
        (MIXED, {"replications": 200}),
        (MIXED, {"measure": "busy_period", "rtol": 0.2}),
    ]:
        levels = [5] if "measure" in options else [5, 1e6]
        on_device, on_host = (gpuq.estimate(model, levels, seed=3, backend=name, **options) for name in ("cuda", "cpu"))
        assert on_device.backend == "cuda" and (model is MIXED or (on_device.status == "ok").all())
        assert_same(on_device, on_host)


def few_rounds_and_little_traffic(machine):
    rounds, sums, uploads = [], CudaBackend.sums, []
    CudaBackend.sums = lambda self, batches, pace: rounds.append(batches) or sums(self, batches, pace)
    device.lanes = SimpleNamespace(
        **vars(lanes) | {"pack": lambda kernel: uploads.append(kernel) or lanes.pack(kernel)}
    )
    sweep = {"model.service.mean": [0.5, 0.6, 0.7]}
    result = gpuq.estimate(MG1, [30, 100], sweep=sweep, rtol=0.002, method="conditional", seed=1, backend="cuda")
    assert (result.status == "ok").all() and len(rounds[0]) == 6 and 1 < len(rounds) <= 3, [len(r) for r in rounds]
    assert 6 <= len(uploads) <= 6 * len(open_backend("cuda").devices)
    if machine:
        assert 0 < sum(size for to_host, size in machine.copies if to_host) < result.replications.sum()


def auto_weighs_the_work(machine):
    assert gpuq.estimate(MG1, [1e6], seed=3).backend == "cpu" and "cupy" not in sys.modules
    workers.CUDA_START_SECONDS = 1e-4
    moved = gpuq.estimate(MG1, [5, 1e6], seed=3, rtol=0.003)
    assert moved.backend == "cuda" and (machine is None or machine.launches)
    assert_same(moved, gpuq.estimate(MG1, [5, 1e6], seed=3, rtol=0.003, backend="cpu"))


def unsupported_first_device(machine):
    machine.unsupported.add(0)
    assert gpuq.estimate(MG1, [1e6], seed=3, backend="cuda").device == "Double 1"


def report(machine):
    from tests.backends import gpu_report

    gpu_report.bench_kernels = lambda: {"conditional": kernel_of("conditional")}
    with redirect_stdout(io.StringIO()) as text:
        passed = gpu_report.report("double", ["no_such_check"], ["mg1-lomax"], seconds=0.01)
    assert not passed and "| mg1-lomax | ok |" in text.getvalue() and "1 of 3 failed" in text.getvalue(), (
        text.getvalue()
    )


def visible_devices(machine):
    assert gpuq.estimate(MG1, [1e6], seed=3, backend="cuda").device == "Double 1"
    assert {launch[0] for launch in machine.launches} == {1}


def out_of_memory(machine):
    cuda, kernel = open_backend("cuda"), kernel_of("conditional")
    import cupy

    for each in cuda.devices:
        with each.current:
            cupy.get_default_memory_pool().set_limit(size=1_500_000)
    assert_agrees(cuda, kernel, 200_000, "conditional")
    assert cuda.largest_batch < 200_000


def lanes_keep_to_their_memory(machine):
    """However many plans come and go between two launches."""
    cuda = open_backend("cuda")
    import cupy

    first = cuda.devices[0]
    cuda.devices, first.lane_memory = [first], 2e7
    for name in ("fluid coarsened", "fluid overlap", "fluid tilted"):
        cuda.run(kernel_of(name), 1, 0, 600, Pace())
    with first.current:
        others = cupy.get_default_memory_pool().total_bytes() - sum(plan.nbytes for plan in first.plans.values())
        assert 5e6 < first.lane_pool.total_bytes() <= 2e7 and others < 2e6


def winding_down(machine):
    """Every replication that any device finished is kept."""
    batches, finished = [Batch(kernel_of(name), 1, 0, 100_000) for name in ("conditional", "crude sum")], []
    parts = open_backend("cuda").sums(batches, Pace(wind_down=lambda: True, report=finished.append))
    counts = [int(sums[:, 0].sum()) for sums in parts]
    assert min(counts) > 0 and sum(counts) == finished[-1] < 200_000
    for batch, count, sums in zip(batches, counts, parts, strict=True):
        (expected,) = open_backend("cpu").sums([batch._replace(size=count)], Pace())
        np.testing.assert_allclose(Moments.pooled(sums).as_row(), Moments.pooled(expected).as_row(), rtol=1e-7)


def device_fault(machine):
    import cupy

    def failing(share, sums=device.Share.sums):
        if share.target > 20_000:
            raise cupy.cuda.runtime.CUDARuntimeError(700)
        return sums(share)

    device.Share.sums = failing
    loop._SPARE_WIDTHS = 0
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "out.h5")
        try:
            gpuq.estimate(MG1, [10], seed=1, rtol=0.001, backend="cuda", output=path)
        except DeviceFault as fault:
            assert "cudaErrorIllegalAddress" in str(fault)
        else:
            raise AssertionError("the fault was not reported")
        kept = gpuq.load(path)
        assert kept.replications[0] > 0 and kept.status[0] == "imprecise"
        assert gpuq.estimate(MG1, [10], rtol=0.005, backend="cpu", output=path, resume=True).status[0] == "ok"


if __name__ == "__main__":
    from tests.double.driver import install

    globals()[sys.argv[2]](install(devices=2) if sys.argv[1] == "double" else None)
    print("passed")
