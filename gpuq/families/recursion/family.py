"""The family of recursions."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from gpuq.arrays import Array
from gpuq.errors import InputError
from gpuq.estimators.plan import Plan
from gpuq.estimators.walk.crude import crude_plan
from gpuq.estimators.walk.planner import guided_plan
from gpuq.families.base import Family, Question, Unstable, certain_within, refuse_conditional
from gpuq.families.measures import LOSS_FRACTION, LOSS_RATE, OVERFLOW, PMF, TAIL
from gpuq.families.recursion import horizons, shape, theory, transient
from gpuq.families.recursion.dual import dual_plan
from gpuq.families.recursion.model import GG1, Lindley, Recursion, Risk
from gpuq.families.recursion.setup import as_geometric_sum, of_recursion
from gpuq.families.sum.planner import check_conditional, sum_plan
from gpuq.families.sum.theory import heavy_or_light
from gpuq.families.traces import Extent, draw_by_state, draw_spells, draw_values
from gpuq.laws.base import table_of
from gpuq.laws.markov import stochastic
from gpuq.theory.light_tails import decay_facts
from gpuq.theory.statement import Statement


class RecursionFamily(Family[Recursion]):
    models = (GG1, Lindley, Risk)
    measures = (TAIL, PMF, LOSS_RATE, LOSS_FRACTION, OVERFLOW)
    bounds = {"exponential decay": theory.exponential_estimate}

    def plan(self, question: Question[Recursion], method: str) -> Plan:
        if math.isfinite(question.horizon):
            return horizons.plan(question, method, lambda: self._steady_plan(question, method))
        if method == "crude":
            return crude_plan(of_recursion(question, ages=1))
        setup = of_recursion(question)
        if problem := as_geometric_sum(question):
            return sum_plan(problem, method, leaping=partial(dual_plan, setup))
        return guided_plan(setup, leaping=partial(dual_plan, setup))

    def _steady_plan(self, question: Question[Recursion], method: str) -> Plan | None:
        steady = replace(question, horizon=math.inf)
        unstable = math.isinf(question.buffer) and question.model._critical()
        return None if unstable or self.certain(steady) is not None else self.plan(steady, method)

    def check(self, question: Question[Recursion]) -> None:
        model, measure = question.model, question.measure
        if isinstance(model, Risk):
            if measure.is_loss or measure == OVERFLOW:
                raise InputError(f"{measure.name} needs {measure.needs}, not risk, where ruin is the tail", "measure")
            if math.isinf(question.horizon) and model._critical() and not model._never_fills():
                raise Unstable(
                    f"ruin is certain in the long run, since claims are {model._load():.6g} times the premiums; "
                    "give a horizon, or a higher premium_rate",
                    "model",
                )
        super().check(question)

    def check_conditional(self, question: Question[Recursion]) -> None:
        if math.isfinite(question.horizon):
            refuse_conditional("it takes no horizon")
        check_conditional(as_geometric_sum(question))

    def certain(self, question: Question[Recursion]) -> float | None:
        if math.isfinite(question.horizon):
            return horizons.certain(question)
        model, drain = question.model, table_of(question.model._drain())
        dam, rate = model._is_dam(), model._drain_rate()
        least_work = sum(min(table_of(law).minimum for law in stream.states) for stream in model._streams())
        always_full = least_work >= rate * drain.maximum
        if question.measure.is_loss:
            if model._never_fills():
                return 0.0 if not dam or model._peak() <= question.level else None
            return -model._drift() * question.loss_unit if always_full and not dam else None
        top = 0.0 if model._never_fills() else question.buffer
        least = max(top - dam * drain.maximum, 0) if always_full else 0.0
        amounts = [value for law in model._arrival_laws() for value in table_of(law).lattice_values]
        amounts += [rate * value for value in drain.lattice_values]
        return certain_within(question, least, max(top - dam * drain.minimum, 0), amounts)

    def asymptote(self, question: Question[Recursion]) -> Statement:
        if math.isfinite(question.horizon):
            return transient.one_big_jump(question)
        return heavy_or_light(question, theory.big_jumps, as_geometric_sum(question))

    def tail_exponent(self, question: Question[Recursion]) -> float:
        return shape.tail_exponent(question)

    def has_density(self, question: Question[Recursion]) -> bool:
        return shape.has_density(question)

    def exact(self, question: Question[Recursion], levels: list[float]) -> tuple[str, Array]:
        if math.isfinite(question.horizon):
            return "Markov chain", transient.lattice_values_by(question, levels)
        return theory.solve(question.model, question.measure, levels)

    def facts(self, model: Recursion) -> dict[str, float]:
        return super().facts(model) | decay_facts(
            lambda: theory.decay_rate(model), lambda theta: theory.input_growth(model, theta)
        )

    def trace(self, model: Recursion, extent: Extent, rng: np.random.Generator) -> dict[str, Array]:
        extent.check_unit_step()
        if isinstance(model, GG1 | Risk):
            return {
                "time": np.cumsum(draw_values(table_of(model.interarrival), extent.rows, rng)),
                "size": draw_values(table_of(model._arrival_laws()[0]), extent.rows, rng),
            }
        return {"work": _slot_arrivals(model, extent.rows, rng)}


def _slot_arrivals(model: Recursion, rows: int, rng: np.random.Generator) -> Array:
    total = np.zeros(rows)
    for stream in model._streams():
        states, ends = draw_spells(stochastic(stream.transitions), stream._shares(), stream._holding(), rows, True, rng)
        total += draw_by_state(stream.states, states[np.searchsorted(ends, np.arange(rows), "right")], rng)
    return total


FAMILY = RecursionFamily()
