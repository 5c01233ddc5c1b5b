"""What a result remembers so that it can be merged and resumed."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from gpuq.arrays import Array
from gpuq.results.moments import Moments


class Segment(NamedTuple):
    """Replications from `start` on, under one seed."""

    seed: int
    start: int
    moments: Moments

    @property
    def stop(self) -> int:
        return self.start + self.moments.count


@dataclass
class Cell:
    """One level at one point of a sweep."""

    method: str = ""  # empty until planned
    minimum: int = 0  # these three are the plan's
    doubt: float = 0.0
    caveat: str = ""
    certain: float = math.nan  # the answer, where it needs no simulation
    asymptotic: float = math.nan
    segments: list[Segment] = field(default_factory=list)  # disjoint and in order

    @property
    def moments(self) -> Moments:
        return sum((segment.moments for segment in self.segments), Moments())

    def add(self, *new: Segment) -> None:
        """Joins what is adjacent. The new replications must not overlap those held."""
        joined: list[Segment] = []
        for segment in sorted((s for s in (*self.segments, *new) if s.moments.count), key=lambda s: s[:2]):
            if joined and (joined[-1].seed, joined[-1].stop) == segment[:2]:
                joined[-1] = joined[-1]._replace(moments=joined[-1].moments + segment.moments)
            else:
                joined.append(segment)
        self.segments = joined

    def first_gap(self, seed: int, start: int, stop: int) -> tuple[int, int]:
        """The first stretch of [start, stop) that has not been run."""
        for segment in self.segments:
            if segment.seed == seed and segment.stop > start:
                if segment.start > start:
                    return start, min(segment.start, stop)
                start = segment.stop
        return min(start, stop), stop


@dataclass
class State:
    identity: str  # a digest of model, measure, levels, sweep and method
    cells: list[Cell]
    seeds: list[int]
    shards: list[tuple[int, int]] = field(default_factory=list)  # index and count
    samples: dict[str, Array] = field(default_factory=dict)


class Part(NamedTuple):
    """What one result brings to a merge."""

    state: State | None  # a replay has none
    backend: str
    device: str
    seconds: float
