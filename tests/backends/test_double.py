"""The double must itself be able to fail."""

import ctypes

import numpy as np
import pytest

from gpuq.backends import lanes
from tests.double import ptx

SOURCE = """
#include "team.h"
extern "C" __global__ void rotate(double* values) {
  double* volatile own = values;
  for (int turn = 0; turn < 5; ++turn) {
    const double next = own[(team::rank() + 1) % 32];
    BEFORE_WRITING;
    own[team::rank()] = next;
    team::sync();
  }
  values[32 + team::rank()] = team::running_sum(values[team::rank()]);
}
"""


@pytest.mark.parametrize("waits", [True, False])
def test_a_missing_sync_shows(waits):
    from cupy.cuda.compiler import _NVRTCProgram

    options = (
        "--std=c++17",
        "-arch=compute_80",
        "-DGPUQ_WARP",
        f"-DBEFORE_WRITING={'team::sync()' * waits}",
        f"-I{lanes.source_folder()}",
    )
    text = _NVRTCProgram(SOURCE, method="ptx").compile(options)[0].rstrip(b"\0").decode()
    values, rotated = np.arange(64.0), np.roll(np.arange(32.0), -5)
    pointer = ctypes.c_void_p(values.ctypes.data)
    ptx.load(text).rotate(1, 32, ctypes.byref(ctypes.c_void_p(ctypes.addressof(pointer))))
    assert np.array_equal(values, np.append(rotated, rotated.cumsum())) == waits
