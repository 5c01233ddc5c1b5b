"""Quantiles and shortfalls of a tail that a formula or a solver gives."""

import math
from collections.abc import Sequence
from dataclasses import replace

from gpuq.engine.curve.points import Shape
from gpuq.engine.curve.reader import curve_of, has_no_mean, read_function, shape_of
from gpuq.families.base import Question
from gpuq.families.measures import SHORTFALL
from gpuq.families.registry import exact_values, first_order, first_order_or_nan
from gpuq.theory.statement import NotApplicable, Statement, require

_FORMULA_RTOL = 2e-4  # a table shows four digits
_SOLVER_RTOL = 5e-5
_TRIAL_LEVELS = (1, 1e2, 1e4, 1e8)  # times the scale: some formulas hold only from some level on
NO_MEAN = "Q has no mean, so its shortfall is infinite"


def first_order_levels(
    curve: Question, shape: Shape, targets: Sequence[float], *, integrates: bool = False
) -> list[float]:
    """Where the first-order formula meets each target, or its shortfalls; NaN where it gives none."""

    def values(levels: list[float]) -> list[float]:
        return [first_order_or_nan(replace(curve, level=level)) for level in levels]

    start = next((x for k in _TRIAL_LEVELS if values([x := shape.snap(k * shape.scale, 0.1)])[0] > 0), None)
    if start is None:
        return [math.nan] * len(targets)
    return read_function(values, replace(shape, scale=start), integrates, targets, _FORMULA_RTOL)


def first_order_of_chance(question: Question) -> Statement:
    curve = curve_of(question)
    if has_no_mean(question, shape := shape_of(curve)):
        return Statement(NO_MEAN, math.inf)
    (value,) = first_order_levels(curve, shape, [question.level], integrates=question.measure == SHORTFALL)
    name = first_order(replace(curve, level=value if value > 0 else shape.scale)).name
    require(value >= 0, "the formula for the tail does not reach this chance")
    return Statement(name, value)


def exact_of_chances(question: Question, chances: list[float]) -> tuple[str, list[float]]:
    curve, names, reasons = curve_of(question), list[str](), list[str]()
    if has_no_mean(question, shape := shape_of(curve)):
        return NO_MEAN, [math.inf] * len(chances)

    def solve(levels: list[float]) -> list[float]:
        try:
            name, values = exact_values(curve, levels)
        except NotApplicable as reason:
            reasons.append(str(reason))
            found = [math.nan] if len(levels) == 1 else [solve([level])[0] for level in levels]
            require(set(names) - {"certain"} or len(reasons) < 3, reasons[0])
            return found
        names.append(name)
        return values.tolist()

    values = read_function(solve, shape, question.measure == SHORTFALL, chances, _SOLVER_RTOL)
    require(not any(map(math.isnan, values)), reasons[0] if reasons else "the solver's tail does not give four digits")
    return next((name for name in names if name != "certain"), "certain"), values
