"""Finds where a noisy, falling curve crosses a target, and brackets that point with statistical tests.

It assumes only that the curve falls, so stairs and cliffs are fine. A position is the logarithm of the value being
sized, turned so that larger is safer; a height is ln(estimate / target).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

_CLOSE = 1e-4  # a bracket this narrow is a cliff, and needs no more work
_MOST_PROBES = 80


@dataclass(frozen=True)
class Probe:
    position: float
    height: float  # infinite for an unstable queue, or a certain zero
    side: int  # 1 if surely above the target, -1 if surely not, 0 if too near to tell
    trusted: bool = True


@dataclass
class Search:
    probe: Callable[[float], Probe]
    snap: Callable[[float], float]  # the nearest allowed position
    neighbour: Callable[[float, int], float]  # the next allowed position up or down
    limits: tuple[float, float]
    margin: float  # a height that a full-precision probe tells from 0
    slope: float  # a guess at how fast the height falls
    probes: list[Probe] = field(default_factory=list)

    @property
    def failing(self) -> Probe | None:
        return max((p for p in self.probes if p.side > 0), key=lambda p: p.position, default=None)

    @property
    def passing(self) -> Probe | None:
        failing = self.failing
        candidates = (p for p in self.probes if p.side < 0 and (failing is None or p.position > failing.position))
        return min(candidates, key=lambda p: p.position, default=None)

    def crossing(self) -> tuple[float, float]:
        """The best guess of where the height is 0, and of the slope there."""
        ordered = sorted(self.probes, key=lambda p: p.position)
        above = max((p for p in ordered if p.height > 0), key=lambda p: p.position, default=None)
        below = next((p for p in ordered if p.height <= 0 and (above is None or p.position > above.position)), None)
        finite = sorted((p for p in ordered if math.isfinite(p.height)), key=lambda p: abs(p.height))
        slope = self.slope
        for other in finite[1:]:
            if abs(other.height - finite[0].height) > self.margin:
                slope = max((finite[0].height - other.height) / (other.position - finite[0].position), slope / 1000)
                break
        if above and below:
            if math.isinf(above.height - below.height):
                guess = finite[0].position + finite[0].height / slope if finite else math.nan
                return guess if above.position < guess < below.position else (
                    above.position + below.position
                ) / 2, slope
            guess = finite[0].position + finite[0].height / slope
            chord = above.position + (below.position - above.position) * above.height / (above.height - below.height)
            return guess if above.position <= guess <= below.position else chord, slope
        edge = above or below
        assert edge is not None
        reach = 2.0 ** (len(self.probes) - 1)  # the first steps are the likeliest to be wrong
        return edge.position + max(min(edge.height / slope, reach), -reach), slope

    def _next(self, stalled: bool) -> float | None:
        failing, passing = self.failing, self.passing
        low, high = failing.position if failing else -math.inf, passing.position if passing else math.inf
        if high - low < _CLOSE:
            return None
        root, slope = self.crossing()
        unsure = [p.position for p in self.probes if not p.side and low < p.position < high]
        if stalled and not unsure and math.isfinite(high - low):
            wanted = [(low + high) / 2]
        else:
            # Aim just to either side of the crossing, and further out while probes there cannot tell.
            left, right, step = min([root, *unsure]), max([root, *unsure]), self.margin / slope
            step = max(step, (right - left) / 2, _CLOSE / 4)
            sides = [(left - low, left - step), (high - right, right + step)]
            wanted = [position for room, position in sorted(sides, reverse=True) if room > 1.7 * step]
        seen = {p.position for p in self.probes}
        for position in wanted:
            position, direction = (
                self.snap(min(max(position, self.limits[0]), self.limits[1])),
                1 if position > root else -1,
            )
            position = min(max(position, self.neighbour(low, 1)), self.neighbour(high, -1))
            while (
                position in seen
                and low < position < high
                and (moved := self.neighbour(position, direction)) != position
            ):
                position = moved
            if position not in seen and low < position < high and self.limits[0] <= position <= self.limits[1]:
                return position
        return None

    def run(self, start: float) -> None:
        position: float | None = self.snap(min(max(start, self.limits[0]), self.limits[1]))
        widths = [math.inf] * 3
        while position is not None and len(self.probes) < _MOST_PROBES:
            self.probes.append(self.probe(position))
            failing, passing = self.failing, self.passing
            widths.append(passing.position - failing.position if failing and passing else math.inf)
            position = self._next(stalled=widths[-1] > widths[-3] / 2)
