"""Counts what one warp does, by running a kernel's PTX on the host with every branch and address noted."""

import ctypes
import io
import re
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpuq.arrays import Array
from gpuq.backends import device, lanes
from gpuq.backends.blocks import BLOCK_SIZE, COUNT, OFFSET, PLAN, Batch, blocks_of
from gpuq.backends.layout import WARP
from tests.double import ptx

_FREE = ("mov", "cvta", "ld.param", "pmevent", "arrive")  # the assembler removes most of these
_FLOAT64_COST = {"div": 8, "rcp": 5, "sqrt": 8} | dict.fromkeys(("ld", "st", "atom", "mov", "selp", "neg", "abs"), 0)
_ACCESSES = {"ld": "kLoad", "st": "kStore", "atom": "kAtomic"}


class Counts(NamedTuple):
    """What a warp issues. A sum of these, or a multiple, is `Counts(*array)`."""

    instructions: float
    float64: float
    loads: float
    lines: float  # of 128 bytes
    bytes_moved: float  # of the lanes' own memory, if no cache held any from one step to the next
    misses: float  # loads that would then wait for it
    lane_instructions: float  # of a mean lane

    @property
    def busy(self) -> float:
        return self.lane_instructions / self.instructions


def _nvrtc(struct: type, team: int, method: str, *options: str) -> tuple[bytes, str]:
    from cupy.cuda.compiler import _NVRTCProgram

    program, log = _NVRTCProgram((lanes.source_folder() / "device.cu").read_text(), method=method), io.StringIO()
    return program.compile((*device.compile_options(struct, team), *options), log_stream=log)[0], log.getvalue()


@cache
def resources(struct: type, team: int) -> tuple[int, int]:
    """Registers and spilled bytes."""
    log = _nvrtc(struct, team, "cubin", "-arch=sm_80", "--ptxas-options=-v")[1]
    return int(re.findall(r"(\d+) registers", log)[0]), int(re.findall(r"(\d+) bytes spill stores", log)[0])


@cache
def _traced(struct: type, team: int) -> tuple[Any, Array]:
    """The library; and for each site, its instructions, those in float64, and its loads."""
    sites, block = [np.zeros(3)], 0

    def statement(text: str) -> str:
        nonlocal block
        opcode = re.sub(r"^@\S+ ", "", text).split(" ")[0]
        verb = opcode.split(".")[0]
        code = ptx.statement(text) + "count_step();" * (verb == "pmevent")
        if text.endswith(";") and verb and not opcode.startswith(_FREE):
            sites[block] += 1, _FLOAT64_COST.get(verb, 1) * ("f64" in opcode), verb == "ld" or "exch" in opcode
            if verb in _ACCESSES:
                size = int(re.findall(r"\d+", opcode)[-1]) // 8 * int((re.findall(r"\.v(\d)", opcode) or [1])[0])
                count, kind = ("count_on_stack", size) if "local" in opcode else ("count_access", _ACCESSES[verb])
                code = re.sub(r"Register base = [^;]+;", rf"\g<0> {count}({len(sites)}, base, {kind});", code)
                sites.append(np.zeros(3))
        if text.endswith(":") or verb == "bra":
            sites.append(np.zeros(3))
            block = len(sites) - 1
            code += f" visit({block});"
        return code

    text = _nvrtc(struct, team, "ptx", "-arch=compute_80", '-DGPUQ_MARK_STEP=asm volatile("pmevent 0;");')[0]
    source = ptx.translate(text.rstrip(b"\0").decode(), statement)
    counting = f"#define GPUQ_SITES {len(sites)}\n" + Path(__file__).with_name("counting.h").read_text()
    return ptx.built(ptx.PRELUDE + counting + source), np.array(sites)


class Warp:
    """One warp, with a batch to work on. Only the outcomes of a single block can be read."""

    def __init__(self, batch: Batch, team: int) -> None:
        self.library, self.costs = _traced(batch.kernel.struct, team)
        self.plan, self.blocks = lanes.pack(batch.kernel), blocks_of(batch)
        words = lanes.with_lane(sum(batch.kernel.warp_words() or ()) if team > 1 else batch.kernel.scratch_words())
        self.blocks[:, PLAN], self.blocks[:, OFFSET] = self.plan.ctypes.data - self.blocks.ctypes.data, 0
        self.job = lanes.job((len(self.blocks) - 1) * BLOCK_SIZE + self.blocks[-1, COUNT], 1, 0, words)
        self.memory, self.counters = lanes.aligned_zeros(WARP // team * words), np.zeros(2, dtype=np.uint64)
        self.outcomes = np.zeros((min(batch.size, BLOCK_SIZE), 3))

    def _words(self, name: str, size: int) -> Array:
        return np.ctypeslib.as_array((ctypes.c_uint64 * size).in_dll(self.library, name))

    def run(self, budget: int = 2**31) -> tuple[Array, int]:
        """The Counts, and the steps of all lanes."""
        self.job[lanes.BUDGET] = budget
        self._words("own_memory", 2)[:] = self.memory.ctypes.data, self.memory.ctypes.data + self.memory.nbytes
        by_lanes, by_warp = (self._words(name, len(self.costs)) for name in ("by_lanes", "by_warp"))
        totals = self._words("totals", 4)
        by_lanes[:] = by_warp[:] = totals[:] = 0
        parts = (self.blocks, self.job, self.memory, self.counters, self.outcomes)
        pointers = np.array([part.ctypes.data for part in parts], dtype=np.uint64)
        arguments = pointers.ctypes.data + 8 * np.arange(len(parts))
        self.library.run_lanes(1, WARP, ctypes.c_void_p(arguments.ctypes.data))
        self.job[lanes.RESUMES] = 1
        steps, lines, sectors, misses = totals.tolist()
        return np.array([*by_warp @ self.costs, lines, 32 * sectors, misses, by_lanes @ self.costs[:, 0] / WARP]), steps
