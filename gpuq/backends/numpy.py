"""Runs each kernel's NumPy twin."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from gpuq.arrays import Array
from gpuq.backends.base import Backend, Pace, finished_prefix
from gpuq.estimators.philox import Random, philox
from gpuq.estimators.plan import Abandoned, Kernel


def run_in_arrays(
    kernel: Kernel, seed: int, first: int, count: int, pace: Pace, threads: int = 1, xp: Any = np
) -> Array:
    outcomes, size = np.zeros((count, 3)), kernel.batch_size() * (1 if xp is np else 16)

    def tick() -> None:
        if pace.abandon():
            raise Abandoned

    def run_batch(start: int) -> None:
        if start and pace.wind_down():
            raise Abandoned
        tick()
        outcomes[start : start + size] = kernel.outcomes(
            Random(seed, first + start, min(size, count - start), xp), tick
        )

    # Twins of compiled kernels work in small arrays and hold the interpreter's lock, so threads would only slow them.
    with ThreadPoolExecutor(1 if kernel.compiled_name else threads) as pool:
        starts = range(0, count, size)
        try:
            batches = map(run_batch, starts) if kernel.compiled_name or threads == 1 else pool.map(run_batch, starts)
            for start, _ in zip(starts, batches, strict=True):
                pace.report(min(start + size, count))
        except Abandoned:
            pass
    return finished_prefix(outcomes)


class NumpyBackend(Backend):
    name = "numpy"

    def __init__(self, threads: int) -> None:
        self.threads = threads
        self.device = f"NumPy {np.__version__}"

    def run(self, kernel: Kernel, seed: int, first: int, count: int, pace: Pace) -> Array:
        return run_in_arrays(kernel, seed, first, count, pace, self.threads)

    def philox(self, words: Array) -> Array:
        a, b, c, d = words[:4, None].astype(np.uint64)
        return np.concatenate(philox(a, b, c, d, int(words[4]), int(words[5]))).astype(np.uint32)
