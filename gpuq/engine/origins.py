"""Keeps the work of different plans apart: where each came from, and which random numbers each may use."""

import hashlib
import itertools
import re
from dataclasses import replace
from functools import cache
from pathlib import Path

from gpuq import __version__
from gpuq.backends import lanes
from gpuq.estimators.plan import Plan
from gpuq.results.state import FORMAT_1, Cell, Origin

_PLANNING_PACKAGES = ("estimators", "families", "laws", "tables", "theory")
_KEY_STEP = 0x1E3779B97F4A7C15  # odd, so its multiples differ; large, so no key is another small seed's


@cache
def code_digest() -> str:
    """Of all that turns a question into scores."""
    root = Path(__file__).parent.parent
    sources = [path.read_bytes() for name in _PLANNING_PACKAGES for path in sorted((root / name).rglob("*.py"))]
    return hashlib.sha256(b"".join([lanes.source_digest().encode(), *sources])).hexdigest()[:20]


def origin_of(plan: Plan | None = None) -> Origin:
    kernels = [kernel for kernel in (plan.kernel, plan.denominator) if kernel] if plan else []
    if not (kernels and all(kernel.compiled_name for kernel in kernels)):
        return Origin(__version__, code_digest())
    digest = hashlib.sha256(lanes.source_digest().encode())
    for kernel in kernels:
        digest.update(str(kernel.compiled_name).encode())
        digest.update(lanes.pack(kernel).data)
    return Origin(__version__, code_digest(), digest.hexdigest()[:20])


def is_current(cell: Cell) -> bool:
    return cell.origin.code == code_digest()


def recency(cell: Cell) -> tuple[object, ...]:
    release = [int(number) for number in re.findall(r"\d+", cell.origin.version)]
    return is_current(cell), cell.origin.code != FORMAT_1, release, cell.moments.count


def carried_over(fresh: Cell, saved: Cell) -> Cell:
    """The cell to resume. What other code made is set aside, until planning shows that its plan is still the same."""
    if is_current(saved):
        return saved
    return replace(fresh, earlier=[replace(cell, earlier=[]) for cell in (saved, *saved.earlier) if cell.segments])


def adopt(cell: Cell, plan: Plan) -> None:
    """Records the plan, and takes back any work that was set aside but is this plan's."""
    cell.method, cell.minimum, cell.caveat, cell.origin = plan.method, plan.minimum, plan.caveat, origin_of(plan)
    cell.doubt, cell.cutoff = max(cell.doubt, plan.doubt), max(cell.cutoff, plan.cutoff)
    cell.lower_bound, cell.relative_doubt = plan.lower_bound, plan.relative_doubt
    cell.largest_score, cell.is_hazard = plan.largest_score, plan.is_hazard
    cell.add(*(part for old in cell.earlier if old.origin.same_plan(cell.origin) for part in old.segments))
    cell.earlier = [old for old in cell.earlier if not old.origin.same_plan(cell.origin)]


def generator_key(cell: Cell, seed: int) -> int:
    """The seed's first key that no other plan of the cell has used. Format 1 used the seed itself."""
    used = {segment.key for old in cell.earlier for segment in old.segments}
    return next(key for step in itertools.count(1) if (key := (seed + step * _KEY_STEP) % 2**63) not in used)
