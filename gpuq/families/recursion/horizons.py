"""Questions with a horizon."""

import math
from collections.abc import Callable
from dataclasses import replace

from gpuq.estimators.passage.planner import crude_passage_plan, passage_plan
from gpuq.estimators.passage.problem import Passage
from gpuq.estimators.passage.tuning import MOST_PHASES
from gpuq.estimators.plan import Plan
from gpuq.families.base import Question, certain_within
from gpuq.families.measures import OVERFLOW
from gpuq.families.recursion.model import Recursion, Risk
from gpuq.families.recursion.setup import of_recursion
from gpuq.laws import Mixture
from gpuq.laws.base import table_of


def as_passage(question: Question[Recursion], ages: int = MOST_PHASES) -> Passage:
    setup, timed = of_recursion(question, ages, MOST_PHASES), isinstance(question.model, Risk)
    if setup.caveat and ages > 1:
        setup = of_recursion(question, ages)
    return Passage(setup if timed else setup.without_offset(), question.horizon, question.measure == OVERFLOW, timed)


def _averaged(question: Question[Recursion]) -> Question[Recursion]:
    """Each stream as the mixture of its states."""
    streams = question.model._streams()
    laws = tuple(Mixture(weights=tuple(stream._shares().tolist()), laws=stream.states) for stream in streams)
    return replace(question, model=question.model._replace(arrivals=laws))


def plan(question: Question[Recursion], method: str, steady_plan: Callable[[], Plan | None]) -> Plan:
    if method == "crude":
        return crude_passage_plan(as_passage(question, ages=1))
    return passage_plan(as_passage(question), steady_plan, lambda: as_passage(_averaged(question)))


def certain(question: Question[Recursion]) -> float | None:
    """From the least and the most that the content can have risen."""
    model, horizon = question.model, question.horizon
    drain, rate, dam = table_of(model._drain()), model._drain_rate(), model._is_dam()
    least_work = sum(min(table_of(law).minimum for law in stream.states) for stream in model._streams())
    bounds = []
    for work, gap in ((least_work, drain.maximum), (model._peak(), drain.minimum)):
        steps = horizon
        if isinstance(model, Risk):
            steps = math.floor(horizon / gap * (1 + 1e-12)) if gap > 1e-200 * horizon else math.inf
        rise = steps * (work - rate * gap) if steps and work > rate * gap * (1 + 2e-15) else 0.0
        bounds.append(max(min(rise, question.buffer - gap if dam and rise else question.buffer), 0))
    return certain_within(question, bounds[0], bounds[1], ())
