"""One GPU: its compiled kernels, the plans that it holds, and its share of the blocks under way."""

import time
from collections.abc import Sequence
from functools import cache
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from gpuq.arrays import Array, Integers
from gpuq.backends import lanes
from gpuq.backends.blocks import BLOCK_SIZE, COUNT, OFFSET, PLAN, SUM_WORDS
from gpuq.backends.layout import GROUP, LANES_PER_MULTIPROCESSOR, WARP, layout_of, team_size
from gpuq.estimators.plan import Kernel

LANE_MEMORY_SHARE = 0.4  # of a device's; halved each time that it runs out
FIRST_BUDGET = 64
LAUNCH_SECONDS = 0.05  # far below a desktop's watchdog, and quick for Ctrl-C


def compile_options(kernel: type | None, team: int = 1) -> tuple[str, ...]:
    # CuPy's cache does not see a changed header, so their digest goes into the options.
    digest = f"-DGPUQ_SOURCES=v{lanes.source_digest()}"
    return ("--std=c++17", "--fmad=false", *lanes.compile_flags(kernel), *["-DGPUQ_WARP"] * (team > 1), digest)


@cache
def _function(number: int, kernel: type | None, name: str, team: int = 1) -> Any:
    import cupy

    with cupy.cuda.Device(number):
        source = (lanes.source_folder() / "device.cu").read_text()
        return cupy.RawModule(code=source, options=compile_options(kernel, team)).get_function(name)


class Device:
    def __init__(self, number: int) -> None:
        import cupy

        self.number, self.current = number, cupy.cuda.Device(number)
        self.sum_blocks = _function(number, None, "sum_blocks")
        facts = cupy.cuda.runtime.getDeviceProperties(number)
        self.name = facts["name"].decode(errors="replace")
        self.lanes = facts["multiProcessorCount"] * LANES_PER_MULTIPROCESSOR
        self.lane_memory = facts["totalGlobalMem"] * LANE_MEMORY_SHARE
        self.lane_pool = cupy.cuda.MemoryPool()  # in the usual one, a plan cut from a freed block would pin all of it
        self.speed = 1.0  # as last seen, against the fastest device
        self.plans: WeakKeyDictionary[Kernel, Any] = WeakKeyDictionary()

    def run_lanes(self, kernel: Kernel) -> Any:
        return _function(self.number, kernel.struct, "run_lanes", team_size(kernel))

    def address_of(self, kernel: Kernel) -> int:
        """Uploads the plan, once."""
        import cupy

        if kernel not in self.plans:
            with self.current:
                self.plans[kernel] = cupy.asarray(lanes.pack(kernel))
        return int(self.plans[kernel].data.ptr)

    def lane_array(self, words: int) -> Any:
        import cupy

        if self.lane_pool.free_bytes() < 8 * words:
            self.lane_pool.free_all_blocks()
        with cupy.cuda.using_allocator(self.lane_pool.malloc):
            return cupy.empty(words, dtype=np.float64)

    def use_less_memory(self) -> None:
        import cupy

        self.lanes, self.lane_memory = max(self.lanes // 2, GROUP), self.lane_memory / 2
        self.plans.clear()
        with self.current:
            cupy.get_default_memory_pool().free_all_blocks()
            self.lane_pool.free_all_blocks()

    def philox(self, words: Array) -> Array:
        import cupy

        with self.current:
            block = cupy.asarray(words.astype(np.uint32))
            _function(self.number, None, "philox_block")((1,), (1,), (block,))
            return block.get()[:4]


class Share:
    """The rows `chosen` of `blocks`, on one device. Their PLAN is an index into `kernels`."""

    def __init__(self, device: Device, kernels: Sequence[Kernel], blocks: Integers, chosen: Integers) -> None:
        import cupy

        self.device, self.chosen, self.function = device, chosen, device.run_lanes(kernels[0])
        self.counts, self.taken, self.finished = blocks[chosen, COUNT], 0, 0
        self.target = int(self.counts.sum())
        layout = layout_of(kernels, self.target, device.lanes, device.lane_memory)
        self.lanes = layout.team * layout.teams
        self.job = lanes.job(len(chosen) * BLOCK_SIZE, 1, FIRST_BUDGET, layout.words)
        own = np.pad(blocks[chosen], ((0, -len(chosen) % WARP), (0, 0)))
        own[:, OFFSET] = np.cumsum(own[:, COUNT]) - own[:, COUNT]
        with device.current:
            self.blocks = cupy.empty(own.shape, dtype=np.int64)
            own[:, PLAN] = np.array([device.address_of(k) - self.blocks.data.ptr for k in kernels])[own[:, PLAN]]
            self.blocks.set(own)
            self.memory = device.lane_array(layout.teams * layout.words + layout.rooms * layout.room_words)
            self.taken_rooms = cupy.zeros(layout.rooms + 1, dtype=np.int64)
            rooms = self.memory.data.ptr + 8 * layout.teams * layout.words
            self.job[lanes.ROOMS :] = self.taken_rooms.data.ptr, rooms, layout.rooms, layout.room_words
            self.counters = cupy.zeros(2, dtype=np.uint64)
            self.outcomes = cupy.zeros((self.target, 3), dtype=np.float64)
            self.device_job = cupy.empty(len(self.job), dtype=np.uint64)

    def launch(self) -> None:
        with self.device.current:
            self.device_job.set(self.job)
            self.began = time.perf_counter()
            arguments = (self.blocks, self.device_job, self.memory, self.counters, self.outcomes)
            self.function((self.lanes // GROUP,), (GROUP,), arguments)

    def wait(self) -> None:
        with self.device.current:
            taken, self.finished = map(int, self.counters.get())
        self.taken = min(taken, int(self.job[lanes.LIMIT]))
        took, self.job[lanes.RESUMES] = time.perf_counter() - self.began, 1
        self.job[lanes.BUDGET] = lanes.next_budget(int(self.job[lanes.BUDGET]), took, LAUNCH_SECONDS)

    def last_taken(self) -> tuple[int, int]:
        """Its block among those of all devices, and its place in that block."""
        block, place = divmod(max(self.taken - 1, 0), BLOCK_SIZE)
        return int(self.chosen[block]), place

    def end_with(self, block: int, place: int) -> None:
        """Takes nothing after that replication, which may be another device's."""
        before = int(np.searchsorted(self.chosen, block))
        own = before < len(self.chosen) and self.chosen[before] == block
        self.job[lanes.LIMIT] = before * BLOCK_SIZE + (place + 1) * own
        self.target = int(self.counts[:before].sum() + (min(place + 1, self.counts[before]) if own else 0))

    def sums(self) -> Array:
        import cupy

        with self.device.current:
            sums = cupy.empty((len(self.chosen), SUM_WORDS), dtype=np.float64)
            self.device.sum_blocks((len(self.blocks) // WARP,), (WARP,), (self.blocks, self.outcomes, sums))
            return sums.get()

    def outcomes_by_block(self) -> list[Array]:
        with self.device.current:
            return np.split(self.outcomes.get(), np.cumsum(self.counts)[:-1])
