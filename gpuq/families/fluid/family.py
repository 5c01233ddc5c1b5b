"""The family of fluid queues."""

import math

import numpy as np

from gpuq.arrays import Array
from gpuq.errors import InputError
from gpuq.estimators.plan import Plan
from gpuq.estimators.walk.planner import guided_plan
from gpuq.families.base import Family, Question, certain_within, check_stable
from gpuq.families.fluid.asymptotics import long_periods, one_period_in_time
from gpuq.families.fluid.bounds import BOUNDS
from gpuq.families.fluid.facts import fluid_facts
from gpuq.families.fluid.lone_source import as_geometric_sum, lone_busy_period, lone_source, of_lone_source
from gpuq.families.fluid.model import Fluid
from gpuq.families.fluid.overflow import overflow_plan
from gpuq.families.fluid.overlap import tail_exponent
from gpuq.families.fluid.planner import fluid_plan
from gpuq.families.fluid.solvers import solve
from gpuq.families.fluid.sources import ConstantRate
from gpuq.families.fluid.trace import fluid_work
from gpuq.families.fluid.traffic import Traffic
from gpuq.families.measures import (
    ACTIVITY_PERIOD,
    BUSY_PERIOD,
    LOSS_FRACTION,
    LOSS_RATE,
    OVERFLOW,
    PMF,
    TAIL,
    TAIL_AT_ONSET,
)
from gpuq.families.sum.planner import check_conditional, sum_plan
from gpuq.families.sum.theory import heavy_or_light
from gpuq.families.traces import Extent
from gpuq.laws.base import table_of
from gpuq.theory.statement import Statement


class FluidFamily(Family[Fluid]):
    models = (Fluid,)
    measures = (TAIL, PMF, LOSS_RATE, LOSS_FRACTION, TAIL_AT_ONSET, BUSY_PERIOD, ACTIVITY_PERIOD, OVERFLOW)
    bounds = BOUNDS

    def plan(self, question: Question[Fluid], method: str) -> Plan:
        if question.measure == OVERFLOW:
            return overflow_plan(question, method)
        if method != "crude" and math.isinf(question.horizon) and (source := lone_source(question.model)):
            if problem := as_geometric_sum(question):
                return sum_plan(problem, method)
            if setup := of_lone_source(question, source):
                return guided_plan(setup)
            if plan := lone_busy_period(question, source):
                return plan
        return fluid_plan(question, method)

    def check(self, question: Question[Fluid]) -> None:
        if question.measure.after_silence:
            _check_silences(question.model, question.measure.name)
        if question.measure != ACTIVITY_PERIOD:
            check_stable(question)

    def check_conditional(self, question: Question[Fluid]) -> None:
        check_conditional(as_geometric_sum(question))

    def certain(self, question: Question[Fluid]) -> float | None:
        model, measure = question.model, question.measure
        if measure == ACTIVITY_PERIOD:
            varying = [source for source in model.sources if source._periods() and source._mean_rate()]
            lone = len(varying) == 1 and getattr(varying[0], "count", 0) == 1 and hasattr(varying[0], "on")
            return 0.0 if lone and question.level >= table_of(varying[0]._periods()["on"]).maximum else None
        if math.isfinite(question.horizon):
            return certain_within(question, *_content_range(question), [])
        always_full = sum(source._least_rate() for source in model.sources) >= model.capacity
        if measure.is_loss:
            return 0.0 if model._never_fills() else -model._drift() * question.loss_unit if always_full else None
        most = 0.0 if model._never_fills() else question.buffer
        least = most if always_full else 0.0
        if measure == BUSY_PERIOD:
            return 0.0 if most == 0 else 1.0 if least > 0 else None
        return certain_within(question, least, most, [model._lattice_step()])

    def asymptote(self, question: Question[Fluid]) -> Statement:
        if math.isfinite(question.horizon):
            return one_period_in_time(question)
        return heavy_or_light(question, long_periods, as_geometric_sum(question))

    def tail_exponent(self, question: Question[Fluid]) -> float:
        if math.isfinite(min(question.buffer, question.horizon)) or question.model._never_fills():
            return math.inf
        return tail_exponent(Traffic.of(question.model))

    def scale(self, question: Question[Fluid]) -> float:
        traffic = Traffic.of(question.model)
        return traffic.period * (1 if question.measure.is_duration else traffic.peak) if traffic.groups else 1.0

    def has_density(self, question: Question[Fluid]) -> bool:
        """A content at rest keeps the atoms of the periods. At a horizon, so does one whose rate never changed."""
        laws = [table_of(law) for source in question.model.sources for law in source._periods().values()]
        is_smooth = all(law.is_spread for law in laws)
        return is_smooth and not question.model.slotted and math.isinf(question.horizon)

    def exact(self, question: Question[Fluid], levels: list[float]) -> tuple[str, Array]:
        return solve(question.model, question.measure, levels, question.horizon)

    def facts(self, model: Fluid) -> dict[str, float]:
        return super().facts(model) | fluid_facts(model)

    def trace(self, model: Fluid, extent: Extent, rng: np.random.Generator) -> dict[str, Array]:
        return {"work": fluid_work(model, extent, rng)}


def _content_range(question: Question[Fluid]) -> tuple[float, float]:
    """At the horizon, and also at its highest until then."""
    model = question.model
    least, most = (
        sum(rates) for rates in zip(*((s._least_rate(), s._peak_rate()) for s in model.sources), strict=True)
    )
    least, most = np.clip((np.array([least, most]) - model.capacity) * question.horizon, 0, question.buffer).tolist()
    return (0.0, 0.0) if model._never_fills() else (least, most)


def _check_silences(model: Fluid, measure: str) -> None:
    varying = [(i, s) for i, s in enumerate(model.sources) if not isinstance(s, ConstantRate) and s._mean_rate() > 0]
    if not varying:
        raise InputError(f"{measure} needs a source that switches on and off", "measure")
    for index, source in varying:
        if source._least_rate() > 0:
            raise InputError(f"is never silent, so {measure} has no meaning", f"model.sources.{index}")
        for key, law in source._periods().items():
            if table_of(law).sf(0.0) < 1 - 1e-9:
                raise InputError(f"{measure} needs periods that are never 0", f"model.sources.{index}.{key}")


FAMILY = FluidFamily()
