import io
import os
import re
import subprocess
import sys
from functools import cache

import pytest

from gpuq.backends import cuda, device, lanes
from gpuq.backends.base import Unavailable
from tests.backends.device_checks import CHECKS
from tests.conftest import ROOT
from tests.paths import KERNELS, kernel_class


@cache
def has_gpu():
    try:
        return bool(cuda.CudaBackend())
    except Unavailable:
        return False


def check(machine, name, **environment):
    base = {key: value for key, value in os.environ.items() if machine == "real" or key != "CUDA_VISIBLE_DEVICES"}
    command = [sys.executable, "-m", "tests.backends.device_checks", machine, name]
    done = subprocess.run(command, cwd=ROOT, env=base | environment, capture_output=True, text=True, timeout=540)
    assert (done.returncode, done.stdout) == (0, "passed\n"), done.stderr[-3000:]


@pytest.mark.parametrize("machine", ["double", "real"])
@pytest.mark.parametrize("name", [pytest.param(n, marks=[pytest.mark.builds] * (n == "every_path")) for n in CHECKS])
def test_cuda_back_end(machine, name):
    if machine == "real" and not has_gpu():
        pytest.skip("no GPU")
    check(machine, name)


def test_only_visible_devices_are_used():
    check("double", "visible_devices", CUDA_VISIBLE_DEVICES="1")


def test_the_report_for_a_real_card_shows_passes_and_failures():
    check("double", "report")


def test_an_unsupported_device_does_not_break_a_good_one():
    check("double", "unsupported_first_device")


def test_a_home_that_cannot_be_written_does_not_disable_cuda(tmp_path):
    (tmp_path / "file").touch()
    check(
        "double", "visible_devices", CUDA_VISIBLE_DEVICES="1", HOME=str(tmp_path / "file" / "home"), CUPY_CACHE_DIR=""
    )


@pytest.mark.parametrize(
    "architecture", [80, *(pytest.param(sm, marks=pytest.mark.builds) for sm in (75, 90, 100, 120))]
)
@pytest.mark.parametrize(("name", "team"), [*((name, 1) for name in KERNELS), ("FluidKernel", 32)])
def test_kernels_compile_without_spills(name, team, architecture):
    from cupy.cuda.compiler import _NVRTCProgram

    program, log = _NVRTCProgram((lanes.source_folder() / "device.cu").read_text(), method="cubin"), io.StringIO()
    program.compile(
        (*device.compile_options(kernel_class(name), team), f"-arch=sm_{architecture}", "--ptxas-options=-v"),
        log_stream=log,
    )
    assert re.findall(r"(\d+) bytes spill stores, (\d+) bytes spill loads", log.getvalue()) == [("0", "0")]
