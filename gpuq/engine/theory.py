"""gpuq.asymptotic and gpuq.exact, and the report of `gpuq theory`."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuq.engine.curve.formulas import exact_of_chances, first_order_of_chance
from gpuq.errors import InputError
from gpuq.families.base import Model, Question
from gpuq.families.measures import TAIL
from gpuq.families.registry import exact_values, family_of, first_order
from gpuq.scenario.scenario import Estimate, Scenario
from gpuq.theory.statement import NotApplicable, Statement, require


class Values(np.ndarray):
    """One value per level. `formula` names where they come from, or says why none applies."""

    formula = ""


def _named(values: Any, formula: str) -> Values:
    named = np.array(values, dtype=float).view(Values)
    named.formula = formula
    return named


def _questions(model: Model, levels: Any, measure: str, horizon: float | None) -> list[Question]:
    scenario = Scenario(model=model, estimate=Estimate(measure=measure, levels=levels, horizon=horizon))
    return [question for question in scenario.questions() if isinstance(question, Question)]


def _apply(formula: Callable[[Question], Statement], questions: list[Question]) -> Values:
    values, names, reasons = [], [], []
    for question in questions:
        try:
            require(question.level >= 0, "the level is negative")
            name, value = formula(question)
            names.append(name)
        except NotApplicable as reason:
            value = math.nan
            reasons.append(str(reason))
        values.append(value)
    return _named(values, "; ".join(dict.fromkeys(names)) or f"none applies: {reasons[-1]}")


def _first_order(question: Question) -> Statement:
    return first_order_of_chance(question) if question.measure.is_chance else first_order(question)


def asymptotic(model: Model, levels: Any, *, measure: str = "tail", horizon: float | None = None) -> Values:
    """The first-order value at each level as levels grow; NaN where no formula applies. See its `formula`."""
    return _apply(_first_order, _questions(model, levels, measure, horizon))


def _exact(questions: list[Question]) -> Values:
    solve = exact_of_chances if questions[0].measure.is_chance else exact_values
    name, values = solve(questions[0], [question.level for question in questions])
    return _named(values, name)


def exact(model: Model, levels: Any, *, measure: str = "tail", horizon: float | None = None) -> Values:
    """Values good to four digits from a solver. Raises InputError, with the reason, if there is none."""
    try:
        return _exact(_questions(model, levels, measure, horizon))
    except NotApplicable as reason:
        raise InputError(f"no exact solution: {reason}") from None


@dataclass(frozen=True)
class Report:
    facts: dict[str, float]
    columns: dict[str, Values]
    absent: dict[str, str]  # why not


def report(questions: list[Question]) -> Report:
    """Everything known about the levels of one model."""
    found = {"asymptotic": _apply(_first_order, questions)}
    try:
        found["exact"] = _exact(questions)
    except NotApplicable as reason:
        found["exact"] = _named([math.nan], str(reason))
    model, family = questions[0].model, family_of(questions[0].model)
    plain_tail = questions[0].measure == TAIL and math.isinf(min(questions[0].buffer, questions[0].horizon))
    bounds = family.bounds if plain_tail else {}
    found |= {name: _apply(formula, questions) for name, formula in bounds.items()}
    absent = {
        name: values.formula.removeprefix("none applies: ") for name, values in found.items() if np.isnan(values).all()
    }
    columns = {
        values.formula if name in bounds else name: values for name, values in found.items() if name not in absent
    }
    return Report(family.facts(model), columns, {k: v for k, v in absent.items() if not v.startswith("it is for")})
