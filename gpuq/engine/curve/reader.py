"""The search along one curve, for several targets at once. They share its levels."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache

from gpuq.arrays import geometric_grid
from gpuq.engine.curve import tuning
from gpuq.engine.curve.points import Point, Reading, Shape, Wanted, around
from gpuq.engine.curve.quantile import quantile_steps, read_quantile
from gpuq.engine.curve.shortfall import read_shortfall, shortfall_steps
from gpuq.families.base import Question, is_lattice
from gpuq.families.measures import SHORTFALL, TAIL
from gpuq.families.registry import certain_answer, family_of
from gpuq.laws.base import Law, table_of
from gpuq.spec import parts_of
from gpuq.tables.tabulated import Tabulated

_BISECTIONS = 64


def curve_of(question: Question) -> Question:
    """The measure whose curve answers the question."""
    return replace(question, measure=TAIL, level=0.0) if question.measure.is_chance else question


def _top(curve: Question) -> float:
    """The least level from which the supports make the measure 0."""
    low, high = math.log(1e-100), math.log(tuning.HIGHEST_LEVEL)
    if certain_answer(replace(curve, level=tuning.HIGHEST_LEVEL)) != 0:
        return math.inf
    if certain_answer(replace(curve, level=0.0)) == 0:
        return 0.0
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        low, high = (low, middle) if certain_answer(replace(curve, level=math.exp(middle))) == 0 else (middle, high)
    tidy = float(f"{math.exp(high):.11g}")
    return tidy if certain_answer(replace(curve, level=tidy)) == 0 else math.exp(high)


def _plateau(law: Tabulated) -> float:
    """The least chance at which it falls more slowly than x^-2, unless it does so for ever."""
    if law.tail_index <= 2 or not law.scale:
        return 1.0
    sf = law.sf(geometric_grid(law.scale, law.end, 2))
    return float(sf[1:][(sf[1:] > sf[:-1] / 4) & (sf[1:] > 1e3 * tuning.LEAST_TAIL)].min(initial=1))


@lru_cache(maxsize=1024)  # every chance and every checkpoint asks again
def shape_of(curve: Question) -> Shape:
    family, whole, top = family_of(curve.model), is_lattice(curve.model), _top(curve)
    return Shape(
        whole=whole,
        smooth=not whole and family.has_density(curve),
        top=math.ceil(top - 1e-9) if whole and math.isfinite(top) else top,
        exponent=math.inf if math.isfinite(top) else family.tail_exponent(curve) if curve.measure == TAIL else math.nan,
        scale=max(family.scale(curve), whole),
        plateau=min((_plateau(table_of(law)) for law in parts_of(curve.model, Law)), default=1.0),
    )


def has_no_mean(question: Question, shape: Shape) -> bool:
    return question.measure == SHORTFALL and shape.exponent <= 1 + 1e-9


@dataclass
class Reader:
    shape: Shape
    integrates: bool  # shortfalls, not quantiles
    done: Wanted = field(default_factory=dict)  # what has been asked for and run, whether or not it was reached

    def read(self, points: list[Point], target: float) -> Reading:
        return (read_shortfall if self.integrates else read_quantile)(points, self.shape, target)

    def _new(self, steps: Iterable[Wanted], points: list[Point], rtol: float, finest: float) -> Wanted:
        known = {point.level: point for point in points}
        for step in steps:
            wanted = {}
            for level, noise in step.items():
                level = level if level in known else self.shape.snap(level, rtol)
                noise, point = min(max(noise, finest), tuning.GLANCE), known.get(level)
                enough = point and (noise == tuning.GLANCE or not point.replications)
                if not enough and noise < 0.99 * self.done.get(level, math.inf):
                    wanted[level] = noise
            if wanted:
                return wanted
        return {}

    def wanted(
        self, points: list[Point], starts: dict[float, float], rtol: float, *, slack: float = 1.0, finest: float = 0.0
    ) -> Wanted:
        """The next work for each target in `starts`, which gives it a level to begin at, or NaN."""
        wanted: Wanted = {}
        if len(points) >= tuning.MOST_LEVELS * len(starts):
            return wanted
        for target, start in starts.items():
            above, unsure, below = around(points, target)
            inside = (above.level if above else -1) < start < (below.level if below else math.inf) and not unsure
            steps: list[Iterable[Wanted]] = [[{start if inside else self.shape.scale: tuning.GLANCE}]]
            steps = steps * (not points or (inside and not (above and below)))
            if points and self.integrates:
                steps.append(shortfall_steps(points, self.shape, target, rtol, slack))
            elif points:
                steps.append(quantile_steps(points, self.shape, target, rtol * slack))
            own = self._new((step for part in steps for step in part), points, rtol, max(finest, tuning.FINEST * rtol))
            wanted |= {level: min(noise, wanted.get(level, 1)) for level, noise in own.items()}
        return wanted


def read_function(
    values: Callable[[list[float]], Sequence[float]],
    shape: Shape,
    integrates: bool,
    targets: Sequence[float],
    rtol: float,
) -> list[float]:
    """The same of a curve that can be computed, and is NaN where it cannot. NaN where `rtol` is not reached."""
    reader, points = Reader(shape, integrates), list[Point]()
    while wanted := reader.wanted(points, dict.fromkeys(targets, math.nan), rtol):
        reader.done |= dict.fromkeys(wanted, 0.0)
        for level, value in zip(wanted, values(list(wanted)), strict=True):
            points.append(
                Point(level, value, value, value) if value >= 0 else Point(level, 0, 0, 0, distrust="unknown")
            )
        points.sort()
    readings = [reader.read(points, target) for target in targets]
    return [found.estimate if found.meets(rtol) and not found.distrust else math.nan for found in readings]
