"""From a question and a method to a plan."""

import math
from functools import reduce

import numpy as np

from gpuq.estimators import sums
from gpuq.estimators.plan import Certain, Plan
from gpuq.estimators.reductions import as_sum, lone_source
from gpuq.estimators.walk import setup as walk
from gpuq.estimators.walk.crude import crude_plan
from gpuq.estimators.walk.planner import guided_plan, sum_plan
from gpuq.models.question import LOSSES, Question, never_fills
from gpuq.models.queues import Fluid, FractionalBrownian, Recursion, Sum


def check_method(question: Question, method: str) -> None:
    """Refuses a method that does not fit, without the cost of planning."""
    if method == "conditional" and certain_answer(question) is None:
        sums.check_conditional(as_sum(question) if question.measure != "pmf" else None)


def make_plan(question: Question, method: str) -> Plan | Certain:
    model = question.model
    if (value := certain_answer(question)) is not None:
        return Certain(value)
    check_method(question, method)
    if isinstance(model, FractionalBrownian):
        from gpuq.estimators.fbm import fbm_plan

        return fbm_plan(model, question.level, method)
    problem = as_sum(question) if method != "crude" or isinstance(model, Sum) else None
    if problem:
        if method == "crude":
            return sums.crude_plan(problem, question.measure)
        if method == "conditional" or (
            method == "auto" and question.measure != "pmf" and sums.suits_conditional(problem)
        ):
            return sums.conditional_plan(problem)
        return sum_plan(problem, "pmf" if question.measure == "pmf" else "tail")
    if isinstance(model, Recursion):
        if method == "crude":
            return crude_plan(walk.of_recursion(question, model, ages=1))
        return guided_plan(walk.of_recursion(question, model))
    source = lone_source(model)
    if source and method != "crude" and (setup := walk.of_lone_source(question, source)):
        return guided_plan(setup)
    from gpuq.estimators.fluid.planner import fluid_plan

    return fluid_plan(question, method)


def certain_answer(question: Question) -> float | None:
    """The value, where it follows from the supports alone."""
    model, measure, level = question.model, question.measure, question.level
    if measure == "pmf":
        if level < 0 or level % _lattice_step(question) != 0:
            return 0.0
        least, most = _content_range(question)
        return float(least == level) if least == most else None if least <= level <= most else 0.0
    if level < 0:
        return 1.0
    if measure == "activity_period":
        assert isinstance(model, Fluid)
        varying = [source for source in model.sources if source._periods() and source._mean_rate()]
        lone = len(varying) == 1 and getattr(varying[0], "count", 0) == 1 and hasattr(varying[0], "on")
        return 0.0 if lone and level >= varying[0]._periods()["on"]._table.maximum else None
    if measure in LOSSES:
        offered = model._offered_and_served()[0]
        if isinstance(model, Recursion) and model.overflow == "before_drain":
            return 0.0 if offered == 0 or (never_fills(model) and model._peak() <= level) else None
        if never_fills(model):
            return 0.0
        always_full = _content_range(Question(model, measure, 1.0))[0] == 1
        return -model._drift() * question.loss_unit if always_full else None
    least, most = _content_range(question)
    if measure == "busy_period":
        return 0.0 if most == 0 else 1.0 if least > 0 else None
    return 0.0 if level * (1 + 1e-13) >= most else 1.0 if level * (1 + 1e-13) < least else None


def _content_range(question: Question) -> tuple[float, float]:
    model = question.model
    if never_fills(model):
        return 0.0, 0.0
    if isinstance(model, Sum):
        terms, count = model.terms._table, model.count._table
        return terms.minimum * count.minimum, terms.maximum * count.maximum if count.maximum else 0.0
    top = question.buffer
    if isinstance(model, Recursion):
        drain, dam = model._drain()._table, model.overflow == "before_drain"
        lightest = sum(min(law._table.minimum for law in stream.states) for stream in model._streams())
        least = max(top - dam * drain.maximum, 0) if lightest >= drain.maximum else 0.0
        return least, max(top - dam * drain.minimum, 0)
    if isinstance(model, Fluid):
        lightest = sum(source._least_rate() for source in model.sources)
        return top if lightest >= model.capacity else 0.0, top
    return 0.0, top


def _lattice_step(question: Question) -> int:
    """A number that divides every content."""
    model = question.model
    if isinstance(model, Fluid):
        amounts = [model.capacity, *(rate for source in model.sources for rate in source._rates())]
    else:
        laws = [model._drain(), *model._arrival_laws()] if isinstance(model, Recursion) else [vars(model)["terms"]]
        if any(law._table.sf.rows[:, 3:].any() for law in laws):
            return 1
        amounts = [edge for law in laws for edge in law._table.sf.edges[1:][np.diff(law._table.sf.rows[:, 2]) < 0]]
    return reduce(math.gcd, map(int, amounts), int(question.buffer) if math.isfinite(question.buffer) else 0) or 1
