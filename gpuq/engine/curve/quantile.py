"""The least level at which a falling curve is at most a target.

Two levels that tests put on either side of the target bracket it, whatever stairs lie between. Where the curve is
smooth, one level near it will do, with the slopes toward a flank on either side: if the curve bends one way between the
flanks, its own slope lies between those two.
"""

import math
from collections.abc import Iterator
from itertools import pairwise

from gpuq.engine.curve import tuning
from gpuq.engine.curve.points import (
    Point,
    Reading,
    Shape,
    Wanted,
    around,
    further_out,
    height,
    is_cliff,
    level_at,
    share_at,
    slope,
    usual_slope,
    width,
)


def _flank(points: list[Point], centre: Point, side: int) -> Point | None:
    """The point on that side which gives the best slope."""
    errors = {}
    for point in points:
        pair = (point, centre)[::-side]
        usable = pair[0].level < pair[1].level and slope(*pair) and width(*pair) <= tuning.WIDEST_FLANK
        if usable and 2 * (noise := math.hypot(point.noise, centre.noise)) < height(*pair) <= tuning.HIGHEST_FLANK:
            errors[point] = noise / height(*pair) + width(*pair) / 4 + bool(point.distrust)
    return min(errors, key=errors.__getitem__, default=None)


def _by_slopes(points: list[Point], centre: Point, target: float) -> Reading | None:
    left, right = (_flank(points, centre, side) for side in (-1, 1))
    if not (left and right and centre.low and left.low > target >= right.high):
        return None
    found = []
    for to_step, to_ratio in ((math.log, math.exp), (lambda r: r - 1, lambda t: 1 + t)):  # a power, or an exponential
        slopes = [
            (abs(height(flank, centre)) + sign * math.hypot(flank.noise, centre.noise))
            / abs(to_step(flank.level / centre.level))
            for flank in (left, right)
            for sign in (-1, 1)
        ]
        steps = [math.log(end / target) / each for end in (centre.low, centre.high) for each in slopes]
        best = math.log(centre.value / target) / (sum(slopes) / 4)
        found.append([centre.level * to_ratio(min(step, 1)) for step in (best, min(steps), max(steps))])
    estimate, low, high = min(found, key=lambda ends: ends[2] - ends[1])
    allowance = centre.lasting * centre.level * width(left, right) / height(left, right)
    return Reading(estimate, max(low, left.level), min(high, right.level), (left, centre, right), "", allowance)


def _crossing(near: list[Point], target: float) -> float:
    """By the chord between the most precise points that lie on either side."""
    pairs = [(a, b) for a, b in pairwise(near) if a.value > target >= b.value]
    if not pairs:
        return near[-1 if near[-1].value > target else 0].level
    left, right = min(pairs, key=lambda pair: min(pair[0].noise, pair[1].noise))
    return level_at(left, right, share_at(left, right, target))


def read_quantile(points: list[Point], shape: Shape, target: float) -> Reading:
    above, unsure, below = around(points, target)
    near = [point for point in (above, *unsure, below) if point]
    if not near:
        return Reading(math.nan, 0.0, shape.top, (), "no replication finished in time")
    low, high = above.level + shape.whole if above else 0.0, below.level if below else math.inf
    estimate = _crossing(near, target)
    found = Reading(
        math.ceil(estimate - 1e-9) if shape.whole else estimate, low, high, tuple(filter(None, (above, below)))
    )
    for centre in near if shape.smooth else ():
        if (other := _by_slopes(points, centre, target)) and other.high - other.low < found.high - found.low:
            found = other
    estimate = min(max(found.estimate, found.low), found.high)
    distrust = next((point.distrust for point in found.basis if point.distrust), "")
    if not below:
        distrust = next((p.distrust for p in unsure if p.distrust), "no level was found that is surely high enough")
    return found._replace(estimate=float(estimate), distrust=distrust)


def _further_in(points: list[Point], target: float) -> Wanted:
    """Below the first point."""
    first, longest = points[0], math.log(tuning.LONGEST_STEP)
    own = next(filter(None, (slope(first, other) for other in points[1:])), 0.0)
    flat = width(first, points[-1]) * (not own)
    step = max(math.log(target / first.value) / (own or usual_slope(first)), 3 * flat) if first.value else longest
    levels = [first.level * math.exp(-min(step, longest)), *([0.0] if step >= longest and len(points) > 1 else [])]
    return dict.fromkeys(levels, tuning.GLANCE)


def _within(points: list[Point], shape: Shape, left: Point, right: Point, target: float, rtol: float) -> float:
    """The next level in a bracket."""
    closing, share = 1 + tuning.BRACKET * rtol, share_at(left, right, target)
    if not left.level:
        return right.level * min(max(share * bool(right.value), 1 / tuning.LONGEST_STEP), 0.9)
    if right.value:
        level = level_at(left, right, 0.5 if is_cliff(points, left, right) else share)
    else:
        level = further_out(points[: points.index(right)], target, shape.scale)
        level = min(level, right.level if right.level == shape.top else level_at(left, right, 0.5))
    if level < left.level * closing**0.8:
        return left.level * closing
    return right.level / closing if level * closing**0.8 > right.level else level


def _toward_slopes(points: list[Point], centre: Point, own: float, target: float, rtol: float) -> Iterator[Wanted]:
    reach = min(tuning.FLANK_WIDTH, tuning.FLANK_HEIGHT / own, 20 * rtol)
    if reach < rtol:  # a bracket is as cheap
        return
    yield (
        {centre.level: max(centre.noise / tuning.REFINEMENT, own * reach / 4)} if centre.noise > own * reach / 3 else {}
    )
    flanks = {}
    for side in (-1, 1):
        away = {p.level: side * math.log(p.level / centre.level) for p in points if p.level}
        placed = [level for level, gap in away.items() if reach / 2 <= gap <= min(3 * reach, tuning.WIDEST_FLANK)]
        level = min(placed, key=lambda x: abs(away[x] - reach), default=centre.level * math.exp(side * reach))
        flanks[level] = tuning.FLANK_NOISE * own * reach if placed else tuning.GLANCE
    yield flanks
    found = _by_slopes(points, centre, target)
    enough = 0.95 * centre.noise * 2 * rtol * found.estimate / (found.high - found.low) if found else 0.0
    yield {centre.level: max(centre.noise / tuning.REFINEMENT, enough, 0.4 * own * rtol)}


def _beside(unsure: list[Point], ends: tuple[Point | None, Point | None], step: float, least: float) -> Wanted:
    """A level on either side of the points that are too near to tell, where no sure one is about as close."""
    (above, below), first, last, levels = ends, unsure[0].level, unsure[-1].level, []
    lower, upper = min(first * math.exp(-step), first - least), max(last * math.exp(step), last + least)
    if first and (not above or above.level < lower * math.exp(-step / 30)):
        levels += [lower, 0.0] if not above and step >= math.log(tuning.LONGEST_STEP) else [lower]
    if not below or below.level > upper * math.exp(step / 30):
        levels.append(upper)
    return dict.fromkeys(levels, tuning.GLANCE)


def quantile_steps(points: list[Point], shape: Shape, target: float, rtol: float) -> Iterator[Wanted]:
    """What to run next, best first. The first that asks for anything new is taken."""
    found = read_quantile(points, shape, target)
    if found.meets(rtol):
        if len(found.basis) == 2 and found.basis[1].is_blind:  # a lower level may be within the estimator's reach
            yield {level_at(*found.basis, 0.5): tuning.GLANCE}
        yield {point.level: tuning.TRUSTED for point in found.basis}
        return
    above, unsure, below = around(points, target)
    near = [point for point in (above, *unsure, below) if point]
    own = slope(near[0], near[-1]) or usual_slope(near[0])
    centre = min(
        near, key=lambda p: abs(math.log(p.value / target)) * (p not in unsure) + p.noise if p.value else math.inf
    )
    if shape.smooth and centre.level and centre.value:
        nearest = [abs(height(centre, p) / math.log(p.level / centre.level)) for p in _flanks(points, centre)]
        local = sum(nearest) / len(nearest) if nearest else own
        if centre in unsure or abs(math.log(centre.value / target)) < tuning.NEAR_CENTRE * rtol * local:
            yield from _toward_slopes(points, centre, local, target, rtol)
    if unsure:
        yield from _toward_bracket(unsure, (above, below), own, shape, rtol)
    elif above and below:
        level = _within(points, shape, above, below, target, rtol)
        yield {min(max(level, above.level + shape.whole), below.level - shape.whole): tuning.GLANCE}
    elif above:
        level = max(further_out(points, target, shape.scale), above.level * (1 + tuning.BRACKET * rtol))
        yield {max(level, above.level + shape.whole): tuning.GLANCE}
    else:
        highest = min(points[0].level / (1 + tuning.BRACKET * rtol), points[0].level - shape.whole)
        yield {min(level, highest): noise for level, noise in _further_in(points, target).items()}


def _flanks(points: list[Point], centre: Point) -> list[Point]:
    return [flank for side in (-1, 1) if (flank := _flank(points, centre, side))]


def _toward_bracket(
    unsure: list[Point], ends: tuple[Point | None, Point | None], own: float, shape: Shape, rtol: float
) -> Iterator[Wanted]:
    first, last = unsure[0], unsure[-1]
    outermost = {point.level: point.noise / 2 for point in (first, last)}
    if not last.level:
        yield outermost if ends[1] else {shape.scale: tuning.GLANCE}
        return
    span, blur = width(first, last), min(point.noise for point in unsure) / own
    if all(ends) and blur > tuning.CENTRED * rtol:
        yield outermost
    step = max((math.log1p(tuning.BRACKET * rtol) - span) / 2, span, 1.5 * tuning.TEST_MARGIN * blur)
    wide = _beside(unsure, ends, min(step, math.log(tuning.LONGEST_STEP)), float(shape.whole))
    yield from (outermost, wide) if all(ends) and span > rtol / 2 and blur > rtol / 20 else (wide, outermost)
