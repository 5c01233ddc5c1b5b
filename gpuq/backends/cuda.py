"""The kernels on every visible GPU, through CuPy and NVRTC."""

import atexit
import os
import shutil
import tempfile
import time
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from gpuq.arrays import Array, Integers
from gpuq.backends.base import Backend, DeviceFault, Pace, Unavailable, finished_prefix
from gpuq.backends.blocks import BLOCK_SIZE, COUNT, PLAN, SUM_WORDS, Batch, blocks_of, unbroken
from gpuq.backends.compiler import cache_folder
from gpuq.backends.device import Device, Share
from gpuq.backends.layout import GROUP, team_size
from gpuq.backends.numpy import run_in_arrays
from gpuq.estimators.plan import Kernel

MOST_OUTCOMES = 2**24  # held by one device at a time, at 24 bytes each
_GOLDEN = (5**0.5 - 1) / 2  # its multiples, less their whole parts, fill (0, 1) evenly over any stretch


def _first_line(error: Exception) -> str:
    return next((line.strip() for line in str(error).splitlines() if any(map(str.isalpha, line))), type(error).__name__)


def _find_cupy_a_cache() -> None:
    """CuPy does not load if it cannot make its cache folder, as under a home that cannot be written."""
    usual, own = os.environ.get("CUPY_CACHE_DIR") or os.path.expanduser("~/.cupy/kernel_cache"), cache_folder()
    for folder in [usual, *([str(own / "cupy")] if own else [])]:
        with suppress(OSError):
            os.makedirs(folder, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            break
    else:
        folder = tempfile.mkdtemp(prefix="gpuq-")
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
    os.environ["CUPY_CACHE_DIR"] = folder


def interleaved(batches: Sequence[Batch], costs: Sequence[float], most: int) -> Integers:
    """The first blocks of all batches, in an order that gives each the same steps; PLAN is the batch's index."""
    lists = [blocks_of(batch._replace(size=min(batch.size, most))) for batch in batches]
    spent = np.concatenate([(np.cumsum(b[:, COUNT]) - b[:, COUNT]) * c for b, c in zip(lists, costs, strict=True)])
    blocks = np.concatenate(lists)
    blocks[:, PLAN] = np.repeat(np.arange(len(lists)), list(map(len, lists)))
    blocks = blocks[np.argsort(spent, kind="stable")]
    return blocks[np.cumsum(blocks[:, COUNT]) <= most]


class CudaBackend(Backend):
    name = "cuda"
    compiles = True

    def __init__(self) -> None:
        try:
            _find_cupy_a_cache()
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                import cupy
        except ModuleNotFoundError:
            raise Unavailable("CuPy is not installed") from None
        except Exception as error:
            raise Unavailable(f"CuPy does not load: {_first_line(error)}") from None
        self.devices: list[Device] = []
        try:
            visible, problem = cupy.cuda.runtime.getDeviceCount(), "no device is visible"
        except Exception as error:
            visible, problem = 0, f"no usable driver or device ({_first_line(error).partition(':')[0]})"
        for number in range(visible):
            try:
                self.devices.append(Device(number))
            except Exception as error:
                problem = f"device {number} does not run the kernels: {_first_line(error)}"
        if not self.devices:
            raise Unavailable(problem)
        self.device = ", ".join(device.name for device in self.devices)
        self.lanes = sum(device.lanes for device in self.devices)
        self.largest_batch = MOST_OUTCOMES * len(self.devices)
        self.mean_steps: WeakKeyDictionary[Kernel, float] = WeakKeyDictionary()

    def width(self, kernel: Kernel) -> int:
        return self.lanes // team_size(kernel)

    def prepare(self, kernel: Kernel) -> None:
        try:
            for device in self.devices if kernel.compiled_name else ():
                device.run_lanes(kernel)
        except Exception as error:
            raise DeviceFault(f"{kernel.compiled_name} did not compile: {_first_line(error)}") from None

    def sums(self, batches: Sequence[Batch], pace: Pace) -> list[Array]:
        def attempt() -> list[Array]:
            blocks, shares = self._run_blocks(batches, pace)
            sums = np.empty((len(blocks), SUM_WORDS))
            for share in shares:
                sums[share.chosen] = share.sums()
            ends = np.cumsum(np.bincount(blocks[:, PLAN], minlength=len(batches)))[:-1]
            return [unbroken(sums[own], blocks[own]) for own in np.split(blocks[:, PLAN].argsort(kind="stable"), ends)]

        found = self._within_memory(attempt)
        for batch, sums in zip(batches, found, strict=True):
            if len(sums):
                self.mean_steps[batch.kernel] = sums[:, -1].sum() / sums[:, 0].sum()
        return found

    def run(self, kernel: Kernel, seed: int, first: int, count: int, pace: Pace) -> Array:
        parts, done = [np.empty((0, 3))], 0
        inner = replace(pace, report=lambda finished: pace.report(done + finished))

        def attempt() -> Array:
            batch = Batch(kernel, seed, first + done, min(count - done, self.largest_batch))
            if not kernel.compiled_name:
                with self.devices[0].current:
                    return run_in_arrays(*batch, inner, xp=self._array_module)
            shares = self._run_blocks([batch], inner)[1]
            held = {b: part for s in shares for b, part in zip(s.chosen, s.outcomes_by_block(), strict=True)}
            return finished_prefix(np.concatenate([held[block] for block in range(len(held))]))

        while done < count and not pace.abandon() and not (done and pace.wind_down()):
            parts.append(self._within_memory(attempt))
            done += len(parts[-1])
        return np.concatenate(parts)

    def _within_memory(self, attempt: Callable[[], Any]) -> Any:
        while True:
            try:
                return attempt()
            except Exception as error:
                least = self.largest_batch == BLOCK_SIZE and all(device.lanes == GROUP for device in self.devices)
                if least or not _out_of_memory(error):
                    raise DeviceFault(f"the GPU failed: {_first_line(error)}") from None
            self.largest_batch = max(self.largest_batch // 4, BLOCK_SIZE)
            for device in self.devices:
                device.use_less_memory()

    def _run_blocks(self, batches: Sequence[Batch], pace: Pace) -> tuple[Integers, list[Share]]:
        """Blocks are dealt out in turn, by speed, so all devices are near one place in the list whenever it is cut."""
        kernels = [batch.kernel for batch in batches]
        blocks = interleaved(batches, [self.mean_steps.get(kernel, 1.0) for kernel in kernels], self.largest_batch)
        speeds = np.cumsum([device.speed for device in self.devices])
        owners = np.searchsorted(speeds / speeds[-1], np.arange(len(blocks)) * _GOLDEN % 1)
        dealt = [np.flatnonzero(owners == index) for index in range(len(self.devices))]
        shares = [Share(d, kernels, blocks, own) for d, own in zip(self.devices, dealt, strict=True) if len(own)]
        began, rates, cut = time.perf_counter(), {}, False
        while (running := [share for share in shares if share.finished < share.target]) and not pace.abandon():
            for share in running:
                share.launch()
            for share in running:
                share.wait()
                rates[share.device] = max(share.finished, 1) / (time.perf_counter() - began)
            if not cut and (cut := pace.wind_down()):
                last = max(share.last_taken() for share in shares)
                for share in shares:
                    share.end_with(*last)
            pace.report(sum(share.finished for share in shares))
        for device in self.devices if len(rates) == len(self.devices) else ():
            device.speed = (device.speed + rates[device] / max(rates.values())) / 2
        return blocks, shares

    @cached_property
    def _array_module(self) -> Any:
        """CuPy if its FFT works here, else NumPy."""
        import cupy

        try:
            probe = np.arange(5.0)
            return cupy if np.allclose(cupy.fft.irfft(cupy.asarray(probe)).get(), np.fft.irfft(probe)) else np
        except Exception:
            return np

    def philox(self, words: Array) -> Array:
        return self.devices[0].philox(words)


def _out_of_memory(error: Exception) -> bool:
    return isinstance(error, MemoryError) or any(word in str(error) for word in ("MemoryAllocation", "OUT_OF_MEMORY"))
