"""How fast the tail of the content falls, and whether its law is smooth."""

import itertools
import math

import numpy as np

from gpuq.families.base import Question
from gpuq.families.recursion.model import Recursion
from gpuq.laws.base import table_of

_CRITICAL_CLIMB = 1e-9  # of the capacity: a smaller net rate cannot be told from 0


def tail_exponent(question: Question[Recursion]) -> float:
    model = question.model
    if math.isfinite(question.buffer) or model._never_fills():
        return math.inf
    index = min(table_of(law).tail_index for law in model._arrival_laws())
    if math.isfinite(question.horizon):  # no spell outlasts it
        return index
    # By the time the walk has fallen by x it has taken x^g steps, where g is 1 unless the capacity has no mean.
    return _least_cost(model, index - min(table_of(model._drain()).tail_index, 1))


def _least_cost(model: Recursion, one_jump: float) -> float:
    """Of one big jump, or of long spells of several streams at once that overload the queue between them."""
    served = model._offered_and_served()[1]
    if math.isinf(served):
        return one_jump
    choices = [
        [(0.0, stream._mean())]
        + [
            (table_of(holding).tail_index - 1, table_of(law).mean)
            for law, holding in zip(stream.states, stream._holding(), strict=True)
            if len(stream.states) > 1 and math.isfinite(table_of(holding).tail_index)
        ]
        for stream in model._streams()
    ]
    cost, rate = np.array([np.sum(spells, axis=0) for spells in itertools.product(*choices)]).T
    least, doubtful = (
        cost[(cost > 0) & (rate > served * (1 + side * _CRITICAL_CLIMB))].min(initial=one_jump) for side in (1, -1)
    )
    return float(least) if least == doubtful else math.nan


def has_density(question: Question[Recursion]) -> bool:
    model, laws = question.model, question.model._arrival_laws()
    holdings = [table_of(law) for stream in model._streams() for law in stream._holding()]
    if any(1 < law.maximum < math.inf for law in holdings) or not all(table_of(law).is_spread for law in laws):
        return False
    if math.isinf(min(question.buffer, question.horizon)):
        return True
    # Steady overload gathers the content near the buffer, or near the climb up to the horizon.
    busiest = sum(max(table_of(law).mean for law in stream.states) for stream in model._streams())
    if math.isfinite(busiest) and busiest >= model._offered_and_served()[1]:
        return False
    return math.isinf(question.buffer) or table_of(model._drain()).is_spread
