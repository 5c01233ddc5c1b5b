"""What every back end offers."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from gpuq.arrays import Array
from gpuq.backends.blocks import Batch
from gpuq.errors import InputError, RunFailure
from gpuq.estimators.plan import Kernel

MAX_THREADS = 4096


class Unavailable(Exception):
    """Why a back end does not work on this machine."""


class DeviceFault(RunFailure):
    pass


@dataclass(frozen=True)
class Pace:
    """How a back end hears when to stop."""

    wind_down: Callable[[], bool] = bool  # start no more replications, but finish those under way
    abandon: Callable[[], bool] = bool  # return at once
    report: Callable[[int], object] = int  # told how many replications have finished


class Backend:
    name: str
    device: str
    compiles = False  # whether it has `sums`

    def width(self, kernel: Kernel) -> int:
        """Replications that cost it hardly more time than one does."""
        return 0

    def prepare(self, kernel: Kernel) -> None:
        """Compile what the kernel needs."""

    def run(self, kernel: Kernel, seed: int, first: int, count: int, pace: Pace) -> Array:
        """Outcomes from replication `first` on: all `count`, or the unbroken run of them that finished in time."""
        raise NotImplementedError

    def sums(self, batches: Sequence[Batch], pace: Pace) -> list[Array]:
        """For batches of one kernel and width, the Sums of their first blocks: those that time and memory allowed."""
        raise NotImplementedError

    def philox(self, words: Array) -> Array:
        """The generator's output for a counter and a key, six 32-bit words in all."""
        raise NotImplementedError


def finished_prefix(outcomes: Array) -> Array:
    """Taking whichever replications finished would favour short paths; an unbroken run does not."""
    unfinished = np.flatnonzero(outcomes[:, 2] == 0)
    return outcomes[: unfinished[0]] if unfinished.size else outcomes


def allowed_cores() -> int:
    """The cores of this process, within its batch job's allocation and its container's quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    for name in ("SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE", "NCPUS", "NSLOTS", "LSB_DJOB_NUMPROC"):
        if os.environ.get(name, "").isdigit() and int(os.environ[name]) > 0:
            cores = min(cores, int(os.environ[name]))
            break
    try:
        with open("/sys/fs/cgroup/cpu.max") as file:
            quota, period = file.read().split()
        return min(cores, max(round(int(quota) / int(period)), 1))
    except (OSError, ValueError):
        return cores


def check_threads(threads: int | None) -> int:
    if threads is None:
        return allowed_cores()
    if isinstance(threads, bool) or not isinstance(threads, int | np.integer) or not 1 <= threads <= MAX_THREADS:
        raise InputError(f"must be a whole number from 1 to {MAX_THREADS}, not {threads!r}", "threads")
    return int(threads)
