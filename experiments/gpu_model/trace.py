"""Counts what one warp does in a step, by running a kernel's PTX on the host with every branch and address logged.

A warp is taken to issue an instruction as often as its busiest lane reaches it in that step. That is the best
reconvergence that a device could achieve.
"""

import ctypes
import io
import re
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from gpuq.arrays import Array, Integers
from gpuq.backends import device, lanes
from gpuq.backends.blocks import BLOCK_SIZE, COUNT, OFFSET, PLAN, Batch, blocks_of
from gpuq.estimators.plan import Kernel
from tests.double import ptx

WARP = 32
_STEPS, _LOG_SIZE = 200, 300_000  # of one lane; the trace ends at whichever comes first
_CALIBRATION = BLOCK_SIZE  # replications; most fluid ones end at their forecast, and say nothing of a long one
_FREE = ("mov", "cvta", "ld.param", "pmevent")  # the assembler removes most of these
_FLOAT64_COST = {"div": 8, "rcp": 5, "sqrt": 8, "ld": 0, "st": 0, "mov": 0, "selp": 0, "neg": 0, "abs": 0}
_LOGGING = f"""
extern "C" {{ uint64_t events[{_LOG_SIZE}][2], logged, steps_run; }}
static inline void log_event(uint64_t site, uint64_t address) {{
  if (logged < {_LOG_SIZE}) events[logged][0] = site, events[logged++][1] = address;
}}
"""
_ONE_LANE = 'extern "C" void one_lane(Register lane, Register* arguments) { run_lanes_thread(32, 0, lane, arguments); }'


@dataclass(frozen=True)
class Work:
    """Per step."""

    instructions: float
    float64: float
    loads: float


@dataclass(frozen=True)
class Profile:
    registers: int
    spilled_bytes: int
    lane_bytes: int
    steps_per_reported: float  # after the first: a kernel may report its work in other units than calls of `step`
    lane: Work
    warp: Work
    lines: float  # of 128 bytes, that a warp asks for in a step
    lines_if_interleaved: float  # if word i of all its lanes' memory lay side by side
    lane_memory_bytes: float  # in the sectors of 32 bytes of their own memory that its lanes touch in a step

    @property
    def busy(self) -> float:
        return self.lane.instructions / self.warp.instructions


def _nvrtc(struct: type, method: str, *options: str) -> tuple[bytes, str]:
    from cupy.cuda.compiler import _NVRTCProgram

    program, log = _NVRTCProgram((lanes.source_folder() / "device.cu").read_text(), method=method), io.StringIO()
    return program.compile((*device.compile_options(struct), *options), log_stream=log)[0], log.getvalue()


@cache
def _resources(struct: type) -> tuple[int, int]:
    log = _nvrtc(struct, "cubin", "-arch=sm_80", "--ptxas-options=-v")[1]
    return int(re.findall(r"(\d+) registers", log)[0]), int(re.findall(r"(\d+) bytes spill stores", log)[0])


@cache
def _traced(struct: type) -> tuple[Any, Array]:
    """The library, and the Work at each site: a basic block, or a memory access. Site 0 is the end of a step."""
    sites, block = [np.zeros(3), np.zeros(3)], 1

    def statement(text: str) -> str:
        nonlocal block
        opcode = re.sub(r"^@\S+ ", "", text).split(" ")[0]
        verb = opcode.split(".")[0]
        code = "steps_run++, log_event(0, 0);" if verb == "pmevent" else ptx.statement(text)
        if text.endswith(";") and verb and not opcode.startswith(_FREE):
            sites[block] += 1, _FLOAT64_COST.get(verb, 1) * ("f64" in opcode), verb == "ld"
            if verb in ("ld", "st") and "local" not in opcode:
                sites.append(np.zeros(3))
                code = re.sub(r"Register base = [^;]+;", rf"\g<0> log_event({len(sites) - 1}, base);", code)
        if text.endswith(":") or verb in ("bra", "pmevent"):
            sites.append(np.zeros(3))
            block = len(sites) - 1
            code += f" log_event({block}, 0);"
        return code

    text = _nvrtc(struct, "ptx", "-arch=compute_80", '-DGPUQ_MARK_STEP=asm volatile("pmevent 0;");')[0]
    source = ptx.translate(text.rstrip(b"\0").decode(), statement)
    return ptx.built(ptx.PRELUDE + _LOGGING + source + _ONE_LANE), np.array(sites)


class _Warp:
    def __init__(self, kernel: Kernel, replications: int) -> None:
        self.library, self.words = _traced(kernel.struct)[0], lanes.lane_words(kernel, 1)
        self.plan, self.blocks = lanes.pack(kernel), blocks_of(Batch(kernel, 1, 2**20, replications))
        self.blocks[:, PLAN] = self.plan.ctypes.data - self.blocks.ctypes.data
        self.blocks[:, OFFSET] = 0  # only the outcomes of a single block are read
        self.job = np.array([len(self.blocks) * BLOCK_SIZE, 1, 0, self.words], dtype=np.uint64)
        self.memory, self.counters = lanes.aligned_zeros(WARP * self.words), np.zeros(2, dtype=np.uint64)
        self.outcomes = np.zeros((self.blocks[:, COUNT].max(), 3))

    def run(self, lane: int, steps: int) -> tuple[Integers, int]:
        """The log, and the steps that were run."""
        self.job[lanes.BUDGET] = steps
        logged, steps_run = (ctypes.c_uint64.in_dll(self.library, name) for name in ("logged", "steps_run"))
        logged.value = steps_run.value = 0
        parts = (self.blocks, self.job, self.memory, self.counters, self.outcomes)
        pointers = np.array([part.ctypes.data for part in parts], dtype=np.uint64)
        arguments = pointers.ctypes.data + 8 * np.arange(len(parts))
        self.library.one_lane(ctypes.c_uint64(lane), ctypes.c_void_p(arguments.ctypes.data))
        events = np.ctypeslib.as_array((ctypes.c_int64 * (2 * _LOG_SIZE)).in_dll(self.library, "events"))
        return events.reshape(-1, 2)[: logged.value].copy(), steps_run.value


def _distinct(*columns: Integers) -> int:
    rows = np.array(columns)[:, np.lexsort(columns)]
    return int(np.diff(rows).any(axis=0).sum()) + bool(rows.size)


def profile(kernel: Kernel) -> Profile:
    calibration = _Warp(kernel, _CALIBRATION)
    calls = calibration.run(0, 2**31)[1]
    warp, rng, logs = _Warp(kernel, 2**20), np.random.default_rng(1), []
    for lane in range(WARP):
        warp.run(lane, int(rng.uniform(1, 1 + 4 * calls / _CALIBRATION)))  # so that the lanes are out of step
        site, address = warp.run(lane, _STEPS + 1)[0].T
        step = np.cumsum(site == 0)  # step 0 holds the loading of the lane, and the last is not whole
        order = np.lexsort((site, step))
        place = (step * 2**20 + site)[order]
        visit = np.arange(len(place)) - np.searchsorted(place, place)
        logs.append(np.array([np.full(len(site), lane), step[order], site[order], visit, address[order]]))
    steps = min(log[1].max() for log in logs) - 1
    joined = np.concatenate(logs, axis=1)
    lanes_, step, site, visit, address = joined[:, (joined[1] >= 1) & (joined[1] <= steps)]
    issue, costs = (step * 2**20 + site) * 2**20 + visit, _traced(kernel.struct)[1]
    word = (address - warp.memory.ctypes.data) // 8
    own, accesses = (word >= 0) & (word < len(warp.memory)), address != 0
    interleaved = np.where(own, -1 - (word % warp.words * WARP + lanes_) // 16, address // 128)
    return Profile(
        *_resources(kernel.struct),
        lane_bytes=8 * warp.words,
        steps_per_reported=(calls - _CALIBRATION + 1) / (calibration.outcomes[:, 2].sum() - _CALIBRATION + 1),
        lane=Work(*costs[site].sum(axis=0) / (steps * WARP)),
        warp=Work(*costs[np.unique(issue) // 2**20 % 2**20].sum(axis=0) / steps),
        lines=_distinct(issue[accesses], address[accesses] // 128) / steps,
        lines_if_interleaved=_distinct(issue[accesses], interleaved[accesses]) / steps,
        lane_memory_bytes=32 * _distinct(step[own], address[own] // 32) / steps,
    )
