"""Turns ranges of replications into moments, on this machine."""

import logging
import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from gpuq.arrays import Array
from gpuq.backends.base import Backend, Pace, Unavailable
from gpuq.backends.blocks import Batch
from gpuq.backends.choice import choose_backend, cuda_ruled_out, open_backend
from gpuq.estimators.plan import Plan
from gpuq.results.moments import Moments

CUDA_START_SECONDS = 1.5  # assumed, for importing CuPy, making a context and loading a kernel
_DENOMINATOR_KEY = 1 << 63  # keys are below this, so the denominator's random numbers are its own


class Request(NamedTuple):
    plan: Plan
    key: int
    first: int
    size: int


@cache
def say_once(line: str) -> None:
    logging.getLogger("gpuq").warning(line)


def rows_of(moments: Moments) -> Array:
    return np.array([moments.as_row()])[: bool(moments.count)]


class Workers:
    name: str
    device: str
    chunk = 2**20  # replications of one level in one call on the host; this bounds the memory

    def prepare(self, plan: Plan) -> None:
        pass

    def width(self, plan: Plan) -> int:
        """Replications that cost hardly more time than one. If not 0, levels go together and rounds run ahead."""
        return 0

    def must_prepare(self) -> bool:
        """Whether `prepare` should be called again before more work."""
        return False

    def tally(self, requests: Sequence[Request], pace: Pace) -> list[Array]:
        """For each request, rows of Moments that cover its first replications: as many as `pace` and memory allow."""
        raise NotImplementedError


class LocalWorkers(Workers):
    def __init__(self, backend: Backend) -> None:
        self.backend, self.name, self.device = backend, backend.name, backend.device

    def prepare(self, plan: Plan) -> None:
        self.backend.prepare(plan.kernel)

    def _sums_in_lanes(self, plan: Plan) -> bool:
        return bool(self.backend.compiles and plan.kernel.compiled_name and not plan.denominator)

    def width(self, plan: Plan) -> int:
        return self.backend.width(plan.kernel) * self._sums_in_lanes(plan)

    def tally(self, requests: Sequence[Request], pace: Pace) -> list[Array]:
        if not self.width(requests[0].plan):
            requests = [request._replace(size=min(request.size, self.chunk)) for request in requests]
        if self._sums_in_lanes(requests[0].plan):
            return self.backend.sums([Batch(plan.kernel, *rest) for plan, *rest in requests], pace)
        return [rows_of(self._from_outcomes(*request, pace)) for request in requests]

    def _from_outcomes(self, plan: Plan, key: int, first: int, count: int, pace: Pace) -> Moments:
        outcomes = self.backend.run(plan.kernel, key, first, count, pace)
        divisor = 1 + outcomes[:, 1]
        if plan.denominator and len(outcomes):
            second = Pace(abandon=pace.abandon)
            divisor = self.backend.run(plan.denominator, key | _DENOMINATOR_KEY, first, len(outcomes), second)[:, 0]
        with np.errstate(invalid="ignore", over="ignore"):  # whoever takes the rows reports it
            return Moments.of(outcomes[: len(divisor), 0], divisor)


class AutoWorkers(LocalWorkers):
    """Starts CUDA once the processor has simulated for as long as that takes: at worst, twice the best time."""

    def __init__(self, backend: Backend) -> None:
        super().__init__(backend)
        self.patience, self.lock = CUDA_START_SECONDS, threading.Lock()

    def must_prepare(self) -> bool:
        return self.patience <= 0

    def prepare(self, plan: Plan) -> None:
        with self.lock:  # the threads of a Dask worker share this
            if self.must_prepare():
                self.patience = np.inf
                try:
                    self.backend = open_backend("cuda")
                    self.name, self.device = "cuda", f"{self.backend.device}, after {self.device}"
                except Unavailable as reason:
                    say_once(f"using cpu (no cuda: {reason})")
        super().prepare(plan)

    def tally(self, requests: Sequence[Request], pace: Pace) -> list[Array]:
        began = time.monotonic()
        rows = super().tally(
            requests, replace(pace, wind_down=lambda: pace.wind_down() or time.monotonic() - began > self.patience)
        )
        self.patience -= time.monotonic() - began
        return rows


def local_workers(backend: str, threads: int | None) -> LocalWorkers:
    if backend == "auto" and not cuda_ruled_out():
        with suppress(Unavailable):
            return AutoWorkers(open_backend("cpu", threads))
    chosen, line = choose_backend(backend, threads)
    if line:
        say_once(line)
    return LocalWorkers(chosen)
