"""The modelled time of a round. The figures of the cards are nominal and the latencies are assumed, so it is good to
a factor of two at best.

A round takes its work over the card's throughput, plus its longest replication at the pace of a lone lane: Graham's
bound for list scheduling. Throughput is set by the scarcest of instruction issue, float64 units, cache lines, memory
bandwidth, and the warps there are to hide latency.
"""

from dataclasses import dataclass

import numpy as np

from experiments.gpu_model.trace import WARP, Profile, Work
from gpuq.arrays import Array
from gpuq.backends import device

_ISSUE_CYCLES = 1.5 / 4  # four schedulers, and 64-bit integer instructions take two slots
_INSTRUCTION_LATENCY, _LOAD_LATENCY, _MISS_LATENCY = 3, 33, 400  # cycles
_REGISTERS = 65_536  # of a multiprocessor
_ROUND_SECONDS = 500e-6  # allocation, a few launches and their copies


@dataclass(frozen=True)
class Card:
    name: str
    multiprocessors: int
    hertz: float
    float64_cycles: float  # of a multiprocessor, for one instruction of a warp
    float64_latency: float
    cache_bytes: float
    bytes_per_second: float
    memory_bytes: float

    def _latency(self, work: Work) -> float:
        return (
            _INSTRUCTION_LATENCY * work.instructions + self.float64_latency * work.float64 + _LOAD_LATENCY * work.loads
        )

    def lanes(self, profile: Profile, replications: int = 2**40) -> int:
        resident = min(_REGISTERS // profile.registers // device.GROUP * device.GROUP, device.LANES_PER_MULTIPROCESSOR)
        memory = self.memory_bytes * device.LANE_MEMORY_SHARE
        return device.lanes_for(replications, resident * self.multiprocessors, profile.lane_bytes // 8, memory)

    def limits(self, profile: Profile) -> dict[str, float]:
        """The cycles of a multiprocessor that each resource needs for one step of a warp."""
        missed = profile.lane_memory_bytes * max(1 - self.cache_bytes / (self.lanes(profile) * profile.lane_bytes), 0)
        latency = self._latency(profile.warp) + profile.lines + _MISS_LATENCY * missed / (32 * WARP)
        return {
            "issue": _ISSUE_CYCLES * profile.warp.instructions,
            "float64": self.float64_cycles * profile.warp.float64,
            "cache lines": profile.lines,
            "bandwidth": missed * self.multiprocessors * self.hertz / self.bytes_per_second,
            "latency": latency * WARP * self.multiprocessors / self.lanes(profile),
        }

    def seconds(self, parts: list[tuple[Profile, Array]]) -> float:
        """Of one round, from the steps that each replication of each plan reported."""
        total, busy, longest = sum(len(steps) for _, steps in parts), 0.0, 0.0
        for profile, reported in parts:
            steps = 1 + (reported - 1) * profile.steps_per_reported
            last = -(-self.lanes(profile, total) * len(steps) // total)  # after these, a lane that ends stays idle
            unfilled = np.maximum.reduceat(steps[-last:], np.arange(0, len(steps[-last:]), WARP)).sum()
            busy += (steps[:-last].sum() / WARP + unfilled) * max(self.limits(profile).values()) / self.multiprocessors
            longest = max(longest, steps.max() * self._latency(profile.lane))
        return (busy + longest) / self.hertz + _ROUND_SECONDS


CARDS = (Card("RTX 4090", 128, 2.5e9, 16, 24, 72e6, 1.0e12, 24e9), Card("A100", 108, 1.41e9, 1, 9, 40e6, 1.55e12, 40e9))
