"""The kernels compiled for the host, one lane per thread."""

import ctypes
import os
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np

from gpuq.arrays import Array, Integers
from gpuq.backends import lanes
from gpuq.backends.base import Backend, Pace, Unavailable, finished_prefix
from gpuq.backends.blocks import BLOCK_SIZE, PLAN, SUM_WORDS, Batch, blocks_of, unbroken
from gpuq.backends.compiler import find_compiler, load_library, processor_name
from gpuq.backends.numpy import run_in_arrays
from gpuq.errors import RunFailure
from gpuq.estimators.plan import Kernel

VECTOR_WIDTH = 16  # kVectorWidth in kernels/portable.h
_CALL_SECONDS = 0.02
_FIRST_BUDGET = 20_000
_TAKES_PER_THREAD, _LARGEST_GRAIN = 256, 64  # so that threads end together, yet seldom meet at the counter
_BLOCKS_PER_SUMMING_THREAD = 128  # fewer take less time than waking a thread does


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads, thread_name_prefix="gpuq")


def _address(array: Array) -> ctypes.c_void_p:
    return ctypes.c_void_p(array.ctypes.data)


class CpuBackend(Backend):
    name = "cpu"
    compiles = True

    def __init__(self, threads: int) -> None:
        self.threads = threads
        self.compiler = find_compiler()
        self.device = f"{processor_name()}, {threads} thread{'s' * (threads > 1)}"
        self.shared = load_library(self.compiler, None)
        self.spare: list[Array] = []  # outcomes that were summed; fresh memory costs as much as a short replication

    def prepare(self, kernel: Kernel) -> None:
        try:
            if kernel.compiled_name:
                load_library(self.compiler, kernel.struct)
        except Unavailable as reason:
            raise RunFailure(str(reason)) from None

    def run(self, kernel: Kernel, seed: int, first: int, count: int, pace: Pace) -> Array:
        if not kernel.compiled_name:
            return run_in_arrays(kernel, seed, first, count, pace, self.threads)
        batch, outcomes = Batch(kernel, seed, first, count), np.zeros((count, 3))
        self._run_lanes(batch, blocks_of(batch), outcomes, pace)
        return finished_prefix(outcomes)

    def sums(self, batches: Sequence[Batch], pace: Pace) -> list[Array]:
        return [self._summed(batch, pace) for batch in batches]

    def _summed(self, batch: Batch, pace: Pace) -> Array:
        try:
            outcomes = self.spare.pop()
        except IndexError:
            outcomes = np.empty((0, 3))
        outcomes, blocks = outcomes if len(outcomes) >= batch.size else np.zeros((batch.size, 3)), blocks_of(batch)
        self._run_lanes(batch, blocks, outcomes, pace)
        sums, threads = np.empty((len(blocks), SUM_WORDS)), min(self.threads, len(blocks) // _BLOCKS_PER_SUMMING_THREAD)
        parts = list(zip(np.array_split(blocks, threads or 1), np.array_split(sums, threads or 1), strict=True))

        def sum_part(index: int) -> None:
            part, into = parts[index]
            self.shared.sum_blocks(_address(part), ctypes.c_uint64(len(part)), _address(outcomes), _address(into))

        self._together(sum_part, len(parts))
        self.spare.append(outcomes)
        return unbroken(sums, blocks)

    def _run_lanes(self, batch: Batch, blocks: Integers, outcomes: Array, pace: Pace) -> None:
        function = load_library(self.compiler, batch.kernel.struct).run_one_lane
        plan, words = lanes.pack(batch.kernel), lanes.lane_words(batch.kernel, VECTOR_WIDTH)
        blocks[:, PLAN] = plan.ctypes.data - blocks.ctypes.data
        counters, failed = lanes.aligned_zeros(16).view(np.uint64), threading.Event()
        grain = min(1 << (batch.size // (2 * _TAKES_PER_THREAD * self.threads)).bit_length(), _LARGEST_GRAIN)

        def run_lane(index: int) -> None:
            job = lanes.job(len(blocks) * BLOCK_SIZE, grain, _FIRST_BUDGET, words)
            memory = lanes.aligned_zeros(words)
            pointers = [_address(part) for part in (blocks, job, memory, counters, outcomes)]
            while not failed.is_set():
                began = time.perf_counter()
                function(*pointers)
                job[lanes.RESUMES] = 1
                following, end = memory[:1].view(np.uint32)
                if (following >= end and counters[lanes.NEXT] >= job[lanes.LIMIT]) or pace.abandon():
                    return
                if pace.wind_down():
                    job[lanes.LIMIT] = 0
                if index == 0:
                    pace.report(int(counters[lanes.FINISHED]))
                took = time.perf_counter() - began
                job[lanes.BUDGET] = lanes.next_budget(int(job[lanes.BUDGET]), took, _CALL_SECONDS)

        try:
            self._together(run_lane, min(self.threads, batch.size))
        finally:
            failed.set()

    def _together(self, work: Callable[[int], None], parts: int) -> None:
        """The caller does part 0, so callers with one thread each, such as Dask's tasks, share nothing."""
        pool = _pool(self.threads, os.getpid())  # a forked child needs threads of its own
        others = [pool.submit(work, index) for index in range(1, parts)]
        work(0)
        for other in others:
            other.result()

    def philox(self, words: Array) -> Array:
        block = words.astype(np.uint32)
        self.shared.philox_block(_address(block))
        return block[:4]
