"""A question in the form that the walk estimators and the lattice solver take."""

import math
from functools import reduce

import numpy as np

from gpuq.arrays import Array
from gpuq.estimators.passage.tuning import LONG_SPELL, UNRESOLVED_SPELLS
from gpuq.estimators.walk.phases import Holding, spread_out
from gpuq.estimators.walk.setup import NO_BUFFER, Setup, Stage
from gpuq.estimators.walk.tuning import AGE_HORIZON, AGES_PER_STATE, CLIMB_HORIZON
from gpuq.families.base import Question
from gpuq.families.measures import TAIL
from gpuq.families.recursion.model import Recursion
from gpuq.families.recursion.modulated import Modulated
from gpuq.families.sum.model import SumTail, geometric_sum
from gpuq.laws import Geometric
from gpuq.laws.base import Law, is_unclipped, memoryless, table_of
from gpuq.laws.markov import MAX_STATES, stationary, stochastic
from gpuq.tables.tabulated import Tabulated


def _holding(law: Law) -> Holding:
    if table_of(law).maximum == 1:
        return 1.0
    return law.p if is_unclipped(law, Geometric) else table_of(law)


def _longest_spell(holding: Tabulated, usual: float) -> float:
    """That matters with a horizon: spells far longer than a climb bring late passages, and make overflows clump."""
    beyond = float(holding.excess.sf(LONG_SPELL * usual))
    return float(holding.excess.isf(UNRESOLVED_SPELLS * beyond)) if holding.long_tailed and beyond else 0.0


def _transitions(stream: Modulated, backward: bool) -> Array:
    """Read backward, a stationary semi-Markov chain has the same holding times."""
    matrix = stochastic(stream.transitions)
    if not backward:
        return matrix
    flow = (stationary(matrix)[:, None] * matrix).T
    return flow / flow.sum(axis=1, keepdims=True)


def of_recursion(question: Question[Recursion], ages: int = AGES_PER_STATE, phases: int = MAX_STATES) -> Setup:
    """With up to `ages` phases for each state, and `phases` in all. For a tail at a horizon, time runs backward."""
    model = question.model
    streams, backward = model._streams(), question.measure == TAIL and math.isfinite(question.horizon)
    drain, rate = table_of(model._drain()), model._drain_rate()
    step = min(max(table_of(law).scale for law in model._arrival_laws()), 8 * rate * drain.scale) or 1.0
    holdings = [[_holding(law) for law in stream._holding()] if len(stream.states) > 1 else [1.0] for stream in streams]
    horizon = AGE_HORIZON[0] * question.level / step + AGE_HORIZON[1]
    means = [np.unique([table_of(law).mean for law in stream.states]) for stream in streams]
    climbs = np.asarray(reduce(np.add.outer, means)) - min(rate * drain.mean, NO_BUFFER)
    horizon = max(horizon, CLIMB_HORIZON * question.level / climbs[climbs > 1e-9 * step].min(initial=math.inf))
    if math.isfinite(question.horizon):
        timed = [law for own in holdings for law in own if isinstance(law, Tabulated)]
        horizon = max([horizon, *(min(_longest_spell(law, horizon), question.horizon) for law in timed)])
    while True:
        spread = [
            spread_out(_transitions(stream, backward), holding, ages, horizon)
            for stream, holding in zip(streams, holdings, strict=True)
        ]
        joint = math.prod(map(len, spread))
        if joint <= phases or ages == 1:
            break
        ages = ages * 3 // 4 or 1
    stages, stride = [Stage(-rate, (drain,) * joint)], 1
    for stream, own in zip(streams, spread, strict=True):
        states = own.state[np.arange(joint) // stride % len(own)]
        stages.append(Stage(1.0, tuple(table_of(stream.states[state]) for state in states)))
        stride *= len(own)
    chains = tuple(own for own in spread if len(own) > 1)
    return Setup(
        stages=(stages[0], *sorted(stages[1:], key=Stage.reach)),
        chains=chains,
        initial=reduce(np.kron, [stationary(chain.matrix) for chain in reversed(chains)], np.ones(1)),
        measure="loss" if question.measure.is_loss else question.measure.name,
        nominal_level=question.level,
        factor=question.loss_unit,
        buffer=question.buffer,
        dam=model._is_dam() and math.isfinite(question.buffer),
        memoryless=memoryless(model._drain()),
    )


def as_geometric_sum(question: Question[Recursion]) -> SumTail | None:
    model = question.model
    laws = model._arrival_laws()
    if (
        question.measure == TAIL
        and math.isinf(min(question.buffer, question.horizon))
        and memoryless(model._drain())
        and len(laws) == 1
    ):
        return geometric_sum(laws[0], model._load(), question.level, model._load())
    return None
