"""What the two compiled back ends share: the sources, packed plans, and the layout of kernels/lane.h."""

import dataclasses
import hashlib
from collections.abc import Sequence
from functools import cache, lru_cache
from importlib.resources import files
from pathlib import Path
from typing import Any, get_args, get_origin

import numpy as np

from gpuq.arrays import Array, Integers
from gpuq.estimators.plan import Kernel

LIMIT, GRAIN, BUDGET, LANE_WORDS, RESUMES, ROOMS = range(6)  # the words of a Job; the last has four
NEXT, FINISHED = range(2)  # the counters


def source_folder() -> Path:
    return Path(str(files("gpuq.kernels")))


@cache
def source_digest() -> str:
    sources = sorted(path for path in source_folder().rglob("*") if path.suffix in (".h", ".cu", ".cpp"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:20]


def _c_type(annotation: Any, structs: dict[str, str]) -> str:
    """Adds the fields of each dataclass that it meets to `structs`."""
    if dataclasses.is_dataclass(annotation):
        fields = [f"{_c_type(field.type, structs)} {field.name}" for field in dataclasses.fields(annotation)]
        structs[annotation.__name__] = ";".join(fields)  # type: ignore[union-attr]
        return str(annotation.__name__)  # type: ignore[union-attr]
    if get_origin(annotation) in (list, Sequence):
        return f"Span<{_c_type(get_args(annotation)[0], structs)}>"
    return {int: "i64", float: "double", Integers: "Span<i64>", Array: "Span<double>"}[annotation]


@cache
def compile_flags(kernel: Any) -> tuple[str, ...]:
    """Names the kernel, and defines GPUQ_FIELDS_X for each dataclass X in its plan. None is the code that all share."""
    flags, structs = [f"-I{source_folder()}"], dict[str, str]()
    if kernel:
        _c_type(kernel, structs)
        flags += [f"-DGPUQ_KERNEL={kernel.compiled_name}", f"-DGPUQ_HEADER=<{kernel.header}>"]
    return (*flags, *(f"-DGPUQ_FIELDS_{name}={fields}" for name, fields in structs.items()))


def job(limit: int, grain: int, budget: int, words: int) -> Array:
    """For a first launch, with no rooms."""
    return np.array([limit, grain, budget, words, 0, 0, 0, 0, 0], dtype=np.uint64)


def with_lane(scratch_words: int, vector_width: int = 1) -> int:
    """Rounded up to whole cache lines."""
    return -(-(40 + 2 * vector_width + scratch_words) // 16) * 16


def lane_words(kernel: Kernel, vector_width: int) -> int:
    return with_lane(kernel.scratch_words(), vector_width)


def next_budget(budget: int, seconds: float, aim: float) -> int:
    """Steps per launch that should take about `aim` seconds."""
    return int(np.clip(budget * aim / max(seconds, 1e-6), max(budget // 8, 16), min(budget * 4, 2**24)))


@lru_cache(maxsize=2)
def pack(kernel: Kernel) -> Array:
    """The plan struct in 8-byte words, followed by its arrays. Each array or list field becomes a Span."""
    blocks: list[Array] = []
    placed: dict[int, tuple[int, Any]] = {}  # by id: the address, and the object, which keeps its id from reuse
    pending: list[tuple[Array, int, int, Any]] = []  # block, position in it, address, array or list
    end = 0

    def fields(value: Any) -> list[Any]:
        if not dataclasses.is_dataclass(value):
            return [value]
        found: list[Any] = []
        for field in dataclasses.fields(value):
            item = getattr(value, field.name)
            if field.type in (Array, Integers):
                item = np.asarray(item, np.int64 if field.type == Integers else np.float64)
            found += [field.type(item)] if field.type in (int, float) else fields(item)
        return found

    def place(value: Any) -> int:
        nonlocal end
        if isinstance(value, np.ndarray):
            block = np.ascontiguousarray(value).ravel().view(np.int64)
        else:
            items = [item for struct in value for item in fields(struct)]
            block, at = np.zeros(sum(1 if isinstance(item, int | float) else 2 for item in items), dtype=np.int64), 0
            for item in items:
                if isinstance(item, int | float):
                    block[at] = np.float64(item).view(np.int64) if isinstance(item, float) else item
                else:
                    block[at + 1] = item.size if isinstance(item, np.ndarray) else len(item)
                    pending.append((block, at, end + at, item))
                    at += 1
                at += 1
        blocks.extend([block, np.zeros(-len(block) % 8, dtype=np.int64)])
        start, end = end, end + len(block) + len(blocks[-1])
        return start

    place([kernel])
    while pending:
        block, at, address, item = pending.pop()
        if id(item) not in placed:
            placed[id(item)] = place(item), item
        block[at] = 8 * (placed[id(item)][0] - address)
    packed = aligned_zeros(end + 24).view(np.int64)  # `search` reads a little past an array's end
    np.concatenate(blocks, out=packed[:end])
    return packed


def aligned_zeros(words: int) -> Array:
    """Starting on a cache line."""
    raw = np.zeros(words + 16)
    skip = -raw.ctypes.data % 128 // 8
    return raw[skip : skip + words]
