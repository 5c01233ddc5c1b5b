"""What a result remembers so that it can be merged and resumed."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from gpuq.arrays import Array
from gpuq.results.moments import Moments


class Segment(NamedTuple):
    """Replications from `start` on, under one key of the generator."""

    key: int
    start: int
    moments: Moments

    @property
    def stop(self) -> int:
        return self.start + self.moments.count


FORMAT_1 = "format 1"  # stands for the code behind every file of that format, which records no digest


class Origin(NamedTuple):
    """What made a cell's replications."""

    version: str = ""
    code: str = ""  # a digest of the planners' and kernels' sources
    plan: str = ""  # a digest of the kernels' sources and the plan's arrays, if it has a compiled kernel

    def same_plan(self, other: "Origin") -> bool:
        """One code makes one plan, though machines round it differently; other code may leave a plan as it was."""
        return self.code == other.code or self.plan == other.plan != ""


@dataclass
class Cell:
    """One level at one point of a sweep, under one plan."""

    method: str = ""  # empty until planned
    minimum: int = 0  # these three are the plan's
    doubt: float = 0.0
    caveat: str = ""
    certain: float = math.nan  # the answer, where it needs no simulation
    asymptotic: float = math.nan
    segments: list[Segment] = field(default_factory=list)  # disjoint and in order
    lower_bound: float = 0.0  # these five are the plan's as well
    relative_doubt: float = 0.0
    cutoff: float = 0.0
    largest_score: float = 0.0
    is_hazard: bool = False
    origin: Origin = Origin()
    earlier: list["Cell"] = field(default_factory=list)  # the work of other plans, on other random numbers

    @property
    def moments(self) -> Moments:
        return Moments.total([segment.moments for segment in self.segments])

    def allowance(self, estimate: float) -> float:
        """A bound on the bias of this estimate."""
        return self.doubt + (self.relative_doubt * estimate if estimate > 0 else 0.0)

    def add(self, *new: Segment) -> None:
        """Joins what is adjacent. The new replications must not overlap those held."""
        runs: list[list[Segment]] = []
        for segment in sorted((s for s in (*self.segments, *new) if s.moments.count), key=lambda s: s[:2]):
            if runs and (runs[-1][-1].key, runs[-1][-1].stop) == segment[:2]:
                runs[-1].append(segment)
            else:
                runs.append([segment])
        self.segments = [run[0]._replace(moments=Moments.total([s.moments for s in run])) for run in runs]

    def first_gap(self, key: int, start: int, stop: int) -> tuple[int, int]:
        """The first stretch of [start, stop) that has not been run."""
        for segment in self.segments:
            if segment.key == key and segment.stop > start:
                if segment.start > start:
                    return start, min(segment.start, stop)
                start = segment.stop
        return min(start, stop), stop


Curve = dict[float, Cell]  # by level: the estimates of the tail that quantiles and shortfalls are read off


@dataclass
class State:
    identity: str  # a digest of model, measure, levels, sweep and method
    cells: list[Cell]
    seeds: list[int]
    shards: list[tuple[int, int]] = field(default_factory=list)  # index and count
    samples: dict[str, Array] = field(default_factory=dict)
    unfinished: list[tuple[int, int]] = field(default_factory=list)  # the shards that have not run all their share
    curves: list[Curve] = field(default_factory=list)  # one for each point of the sweep, if the levels are chances
    # With data_error: the confidence that the variants are for. Their cells and curves follow the model's own.
    data_confidence: float = 0.0

    @property
    def all_cells(self) -> list[Cell]:
        return self.cells + [cell for curve in self.curves for cell in curve.values()]


class Part(NamedTuple):
    """What one result brings to a merge."""

    state: State | None  # a replay has none
    backend: str
    device: str
    seconds: float
