"""How fast the tail of the content falls, and whether its law is smooth."""

import itertools
import math

import numpy as np

from gpuq.families.base import Question
from gpuq.families.recursion.model import Recursion
from gpuq.laws.base import Law, memoryless, table_of

_CRITICAL_CLIMB = 1e-9  # of the capacity: a smaller net rate cannot be told from 0
_HALVINGS = 46  # of a law's tail, down to 1e-14
_LEAST_RISE = 0.005  # of the value, from one halving to the next; with less, the law nearly has an atom there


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


def _is_spread(law: Law) -> bool:
    """Whether its positive values are nowhere bunched."""
    table = table_of(law)
    if table.lattice or math.isfinite(table.maximum):
        return False
    breaks = table.breaks[table.breaks > 0]
    if (table.sf(breaks * (1 - 1e-12)) > table.sf(breaks) * (1 + 1e-6)).any():
        return False
    values = table.isf(table.sf(0.0) * 0.5 ** np.arange(1, _HALVINGS + 1))
    return bool((values[1:] > (1 + _LEAST_RISE) * values[:-1]).all())


def has_density(question: Question[Recursion]) -> bool:
    model, laws = question.model, question.model._arrival_laws()
    if math.isinf(min(question.buffer, question.horizon)):
        return (memoryless(model._drain()) and len(laws) == 1) or all(map(_is_spread, laws))
    # Steady overload gathers the content near the buffer, or near the climb up to the horizon.
    busiest = sum(max(table_of(law).mean for law in stream.states) for stream in model._streams())
    if math.isfinite(busiest) and busiest >= model._offered_and_served()[1]:
        return False
    return all(map(_is_spread, laws + [model._drain()] * math.isfinite(question.buffer)))
