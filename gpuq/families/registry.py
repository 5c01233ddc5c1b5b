"""The families, and the calls that go to whichever one a model belongs to."""

import math
from dataclasses import replace
from importlib import import_module
from typing import Annotated, Any

import numpy as np
from pydantic import PlainValidator

from gpuq.arrays import Array
from gpuq.errors import InputError
from gpuq.estimators.plan import Certain, Plan
from gpuq.families.base import Family, Model, Question, is_whole
from gpuq.families.measures import MEASURES, OVERFLOW, Measure
from gpuq.families.traces import Extent
from gpuq.spec import build_tagged, tag_of
from gpuq.theory.statement import NotApplicable, Statement, require

_FOLDERS = ("recursion", "fluid", "sum", "fbm", "servers")
FAMILIES: list[Family[Any]] = [import_module(f"gpuq.families.{folder}.family").FAMILY for folder in _FOLDERS]


def family_of(model: Model) -> Family[Any]:
    return next(family for family in FAMILIES if isinstance(model, family.models))


def as_model(value: Any) -> Model:
    return build_tagged(value, "type", tuple(model for family in FAMILIES for model in family.models))


AnyModel = Annotated[Model, PlainValidator(as_model)]


def _check_horizon(model: Model, measure: Measure, horizon: float) -> None:
    unit = model._horizon_unit()
    if math.isinf(horizon):
        if measure == OVERFLOW:
            raise InputError("is required for overflow, which is certain in unlimited time", "horizon")
    elif not unit:
        raise InputError(f"a {tag_of(model)['type']} model takes none; remove this key", "horizon")
    elif not measure.takes_horizon:
        takers = ", ".join(name for name, other in MEASURES.items() if other.takes_horizon)
        raise InputError(f"{measure.name} is a long-run measure and takes none; these do: {takers}", "horizon")
    elif unit != "time" and not is_whole(horizon):
        raise InputError(f"counts {unit} in this model, so it must be a whole number, not {horizon:g}", "horizon")


def check_measure(model: Model, measure: Measure, horizon: float = math.inf) -> None:
    """Refuses a measure or a horizon that the model does not have."""
    family = family_of(model)
    if measure.is_point and not model._lattice():
        raise InputError(f"{measure.name} needs {measure.needs}", "measure")
    if measure not in family.measures:
        raise InputError(f"{measure.name} needs {measure.needs}, not {tag_of(model)['type']}", "measure")
    if measure.is_loss and math.isfinite(getattr(model, "buffer", math.inf)):
        raise InputError(f"the levels of {measure.name} are buffer sizes; remove this key", "model.buffer")
    _check_horizon(model, measure, horizon)
    family.check(Question(model, measure, 0.0, horizon))


def certain_answer(question: Question[Model]) -> float | None:
    if question.level < 0:
        return 0.0 if question.measure.is_point else 1.0
    return family_of(question.model).certain(question) if question.horizon else 0.0


def check_method(question: Question[Model], method: str) -> None:
    if method == "conditional" and certain_answer(question) is None:
        family_of(question.model).check_conditional(question)


def make_plan(question: Question[Model], method: str) -> Plan | Certain:
    if (value := certain_answer(question)) is not None:
        return Certain(value)
    check_method(question, method)
    return family_of(question.model).plan(question, method)


def first_order(question: Question[Model]) -> Statement:
    require(question.level >= 0, "the level is negative")
    return family_of(question.model).asymptote(question)


def first_order_or_nan(question: Question) -> float:
    try:
        return first_order(question).value
    except NotApplicable:
        return math.nan


def exact_values(question: Question[Model], levels: list[float]) -> tuple[str, Array]:
    """The solver's name, and values good to four digits, at these levels in place of the question's."""
    values = np.array([certain_answer(replace(question, level=level)) for level in levels], dtype=float)
    open_ = np.isnan(values)
    if not open_.any():
        return "certain", values
    name, values[open_] = family_of(question.model).exact(question, np.array(levels, dtype=float)[open_].tolist())
    return name, values


def model_trace(model: Model, extent: Extent) -> dict[str, Array]:
    return family_of(model).trace(model, extent, np.random.Generator(np.random.Philox(extent.seed)))
