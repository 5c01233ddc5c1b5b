"""A falling curve, as far as estimates at some levels show it."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from gpuq.engine.curve import tuning

Wanted = dict[float, float]  # levels, and the relative half-width that each should have


class Point(NamedTuple):
    level: float
    value: float  # 0, with `distrust`, where nothing reached the level
    low: float
    high: float
    lasting: float = 0.0  # the part of `noise` that no work shrinks
    replications: int = 0
    distrust: str = ""

    @property
    def noise(self) -> float:
        return (self.high - self.low) / 2 / self.value if self.value else 0.0

    @property
    def sure_range(self) -> tuple[float, float]:
        further = (tuning.TEST_MARGIN - 1) * max(self.noise - self.lasting, 0) * self.value
        return self.low - further, self.high + further

    @property
    def is_blind(self) -> bool:
        return not self.value and bool(self.distrust)


class Reading(NamedTuple):
    estimate: float
    low: float
    high: float
    basis: tuple[Point, ...] = ()  # the points that it rests on
    distrust: str = ""
    allowance: float = 0.0

    def meets(self, rtol: float) -> bool:
        return self.high - self.low <= 2 * rtol * self.estimate


@dataclass(frozen=True)
class Shape:
    """What is known of a curve without simulating."""

    whole: bool  # it changes only at whole levels
    smooth: bool  # it has no jumps, but perhaps at 0 and at the top
    top: float  # it is 0 from here on
    exponent: float  # it falls as the level to minus this power; infinite if faster, NaN if not known
    scale: float  # a level to start from
    highest: float = tuning.HIGHEST_LEVEL  # that is tried
    plateau: float = 1.0  # a rare and large value of some law may hold the curve up at this height

    def snap(self, level: float, rtol: float) -> float:
        """With few digits, so that machines which round differently choose the same levels."""
        level = float(f"{min(level, self.highest):.{math.ceil(2.5 - math.log10(rtol))}g}")
        return min(float(round(level)) if self.whole else level, self.top)


def width(left: Point, right: Point) -> float:
    return math.log(right.level / left.level) if left.level else math.inf


def height(left: Point, right: Point) -> float:
    return math.log(left.value / right.value) if left.value and right.value else math.inf


def slope(left: Point, right: Point) -> float:
    """-d ln(value) / d ln(level); 0 unless the points clearly differ."""
    return height(left, right) / width(left, right) if left.level and left.low > right.high > 0 else 0.0


def usual_slope(point: Point) -> float:
    """Between that of a power law and that of an exponential tail."""
    return math.sqrt(2 * max(2, -math.log(point.value or 1)))


def _nearest_higher(points: list[Point]) -> list[Point]:
    """The points up to the last one that is clearly above the final point."""
    clear = [i for i, point in enumerate(points) if point.level and point.low > 1.1 * points[-1].high]
    return points[: clear[-1] + 1] if clear else []


def last_slope(points: list[Point]) -> float:
    earlier = _nearest_higher(points)
    return slope(earlier[-1], points[-1]) if earlier else 0.0


def further_out(points: list[Point], target: float, scale: float) -> float:
    """Where the curve may have fallen to the target, beyond the last point."""
    last, earlier = points[-1], _nearest_higher(points)
    if not last.level:
        return scale
    searched = width(next(point for point in points if point.level), last)
    longest = max(math.log(tuning.LONGEST_STEP), searched - math.log(tuning.PATIENT_RANGE))
    fall = max(math.log(last.value / target), last.noise, 1e-9)
    if not earlier:
        flat = width(points[0], last) if len(points) > 1 else 0.0
        return last.level * math.exp(min(max(fall / usual_slope(last), 3 * flat), longest))
    own, before, span = slope(earlier[-1], last), last_slope(earlier), width(earlier[-1], last)
    as_power = fall / own
    if before and 1 / tuning.STEADY_SLOPES < own / before < tuning.STEADY_SLOPES:
        return last.level * math.exp(min(as_power, max(longest, 3 * span)))
    as_exponential = math.log1p(-math.expm1(-span) * as_power / span)
    power_share = 0.2 if own > before > 0 else 0.5  # a curve that has steepened is likely to go on
    return last.level * math.exp(min(as_power**power_share * as_exponential ** (1 - power_share), longest))


def is_cliff(points: list[Point], left: Point, right: Point) -> bool:
    """Whether the gap is far steeper, or flatter, than one beside it."""
    own, first, second = slope(left, right), points.index(left), points.index(right)
    pairs = [(point, left) for point in points[:first][-1:]] + [(right, point) for point in points[second + 1 :][:1]]
    return any(
        height(*pair) + noise < expected / tuning.CLIFF_SLOPES or height(*pair) - noise > expected * tuning.CLIFF_SLOPES
        for pair in pairs
        if pair[0].level and pair[1].value
        for noise, expected in [(pair[0].noise + pair[1].noise, own * width(*pair))]
    )


def level_at(left: Point, right: Point, share: float) -> float:
    """That share of the way across a gap: in the logarithm, unless the gap starts at 0."""
    return left.level * math.exp(share * width(left, right)) if left.level else share * right.level


def share_at(left: Point, right: Point, target: float) -> float:
    """Where the chord meets the target."""
    if not right.value:
        return 1.0
    fall = height(left, right)
    return min(max(math.log(left.value / target) / fall, 0), 1) if 0 < fall < math.inf else 0.5


def around(points: list[Point], target: float) -> tuple[Point | None, list[Point], Point | None]:
    """The last point that is surely above the target, those too near to tell, and the first that is surely not."""
    start = max((i + 1 for i, point in enumerate(points) if point.sure_range[0] > target), default=0)
    stop = next((i for i in range(start, len(points)) if points[i].sure_range[1] <= target), len(points))
    return points[start - 1] if start else None, points[start:stop], points[stop] if stop < len(points) else None
