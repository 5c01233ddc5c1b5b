"""The modelled time of a round. The figures of the cards are nominal and the latencies are assumed, so it is good to
a factor of two at best.

A round takes its work over the card's throughput, plus its longest replication at the pace of a lone warp: Graham's
bound for list scheduling. Throughput is set by the scarcest of instruction issue, float64 units, cache lines, memory
bandwidth, the warps there are to hide latency, and the rooms for long paths.

In the GPU's favour, it leaves out cache misses on the plans' tables and on the stacks, and the time that warps wait for
the slowest of a launch. Against it, a lone warp is taken to wait for each of its loads in turn.
"""

from collections import defaultdict
from dataclasses import dataclass

from experiments.gpu_model.profiles import Part, Profile
from experiments.gpu_model.trace import Counts
from gpuq.backends.device import LANE_MEMORY_SHARE
from gpuq.backends.layout import LANES_PER_MULTIPROCESSOR, WARP, layout_of

_ISSUE_CYCLES = 1.5 / 4  # four schedulers, and 64-bit integer instructions take two slots
_INSTRUCTION_LATENCY, _LOAD_LATENCY, _MISS_LATENCY = 3, 33, 400  # cycles
_ROOM_WORDS_PER_STEP = 10  # a path is taken to need a room if it would with two switches a step, and a margin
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

    @property
    def most_lanes(self) -> int:
        return self.multiprocessors * LANES_PER_MULTIPROCESSOR

    def _latency(self, counts: Counts, missed: float) -> float:
        waits = _LOAD_LATENCY * counts.loads + counts.lines + _MISS_LATENCY * missed * counts.misses
        return _INSTRUCTION_LATENCY * counts.instructions + self.float64_latency * counts.float64 + waits

    def limits(self, counts: Counts, lanes: int, missed: float) -> dict[str, float]:
        """The cycles that each resource needs, summed over the multiprocessors."""
        return {
            "issue": _ISSUE_CYCLES * counts.instructions,
            "float64": self.float64_cycles * counts.float64,
            "cache lines": counts.lines,
            "bandwidth": missed * counts.bytes_moved * self.multiprocessors * self.hertz / self.bytes_per_second,
            "latency": self._latency(counts, missed) * WARP * self.multiprocessors / lanes,
        }

    def seconds(self, parts: list[tuple[Profile, Part]]) -> dict[str, float]:
        """Of one round, by what sets them."""
        kernels, total = [part.batch.kernel for _, part in parts], sum(len(part.steps) for _, part in parts)
        full, used = (
            layout_of(kernels, n, self.most_lanes, self.memory_bytes * LANE_MEMORY_SHARE) for n in (2**40, total)
        )
        missed = max(1 - self.cache_bytes / (8 * full.words * full.teams), 0)
        cycles, in_rooms = defaultdict[str, float](float), 0.0
        for profile, (_, steps, _) in parts:
            limits = self.limits(
                profile.total(steps, -(-used.teams * len(steps) // total)), full.team * full.teams, missed
            )
            limit = max(limits, key=limits.__getitem__)
            cycles[limit] += limits[limit] / self.multiprocessors
            if used.rooms:
                outgrown = steps[steps * _ROOM_WORDS_PER_STEP > used.words]
                in_rooms += self._latency(profile.total(outgrown, 1), missed) / used.rooms
        cycles["rooms"] = max(in_rooms - sum(cycles.values()), 0)
        cycles["critical path"] = max(self._latency(profile.alone(part.steps.max()), missed) for profile, part in parts)
        return {cause: own / self.hertz for cause, own in cycles.items()} | {"launches": _ROUND_SECONDS}


CARDS = (Card("RTX 4090", 128, 2.5e9, 16, 24, 72e6, 1.0e12, 24e9), Card("A100", 108, 1.41e9, 1, 9, 40e6, 1.55e12, 40e9))
