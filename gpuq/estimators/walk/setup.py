"""A question restated as a recursion with stages and phases."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np

from gpuq.arrays import Array
from gpuq.estimators.reductions import LoneSource, SumTail, just_above
from gpuq.estimators.walk.chain import Walk
from gpuq.estimators.walk.phases import Holding, Phases, spread_out
from gpuq.laws import Geometric
from gpuq.laws.base import Law
from gpuq.models.markov import MAX_STATES, stationary, stochastic
from gpuq.models.modulated import Modulated
from gpuq.models.question import LOSSES, Question
from gpuq.models.queues import Recursion
from gpuq.tables.tabulated import Tabulated

AGES_PER_STATE = 128
NO_BUFFER = 1e300


@dataclass(frozen=True)
class Stage:
    """One draw of each step."""

    scale: float
    laws: tuple[Tabulated, ...]  # by joint phase


@dataclass(frozen=True, eq=False)
class Setup:
    stages: tuple[Stage, ...]
    chains: tuple[Phases, ...]
    initial: Array
    measure: str  # tail, pmf, loss, or workload: P(Q + the stationary excess of an arrival > level)
    nominal_level: float
    factor: float = 1.0
    buffer: float = math.inf
    dam: bool = False
    paired: bool = True  # false for a sum
    empty_sum: float = 0.0

    @property
    def phases(self) -> int:
        return len(self.initial)

    @cached_property
    def matrix(self) -> Array:
        """Joint transitions; the first chain is the least significant digit."""
        return reduce(np.kron, [chain.matrix for chain in reversed(self.chains)], np.ones((1, 1)))

    @cached_property
    def lattice(self) -> bool:
        whole = all(law.lattice and stage.scale % 1 == 0 for stage in self.stages for law in stage.laws)
        return whole and min(self.buffer, NO_BUFFER) % 1 == 0 and self.measure != "workload"

    @cached_property
    def step(self) -> float:
        """The size of a typical arrival."""
        return max(law.scale for stage in self.stages if stage.scale > 0 for law in stage.laws) or 1.0

    @cached_property
    def level(self) -> float:
        return just_above(self.nominal_level, self.step, self.lattice)

    @cached_property
    def mean_change(self) -> Array:
        return sum((stage.scale * np.array([law.mean for law in stage.laws]) for stage in self.stages), np.zeros(1))

    @cached_property
    def drift(self) -> float:
        with np.errstate(invalid="ignore"):
            return -float(np.nan_to_num((self.initial * self.mean_change).sum(), nan=1))

    @cached_property
    def scored_share(self) -> Array:
        """By phase. The pmf of a sum is scored only by its last term."""
        return (
            1 - self.matrix.sum(axis=1).clip(0, 1)
            if self.measure == "pmf" and not self.paired
            else np.ones(self.phases)
        )

    @property
    def start(self) -> float:
        """Where both copies begin: the end of the buffer at which the queue spends its time."""
        return self.buffer if self.paired and self.drift < 0 else 0.0

    @property
    def tail_index(self) -> float:
        """Of the heaviest arrivals or holding times."""
        arrivals = [law for stage in self.stages if stage.scale > 0 for law in stage.laws]
        return min(law.tail_index for law in arrivals + [law for chain in self.chains for law in chain.laws if law])

    def walk(self) -> Walk:
        strides = np.cumprod([1] + [len(chain) for chain in self.chains])
        return Walk(
            buffer=min(self.buffer, NO_BUFFER),
            dam=int(self.dam),
            tolerance=1e-9 * self.step,
            phases=self.phases,
            pairs=(len(self.stages) + len(self.chains)) // 2 + 1,
            scale=np.array([stage.scale for stage in self.stages], dtype=float),
            chains=[
                c.chain(int(s), self.phases, stationary=self.paired)
                for c, s in zip(self.chains, strides[:-1], strict=True)
            ],
        )


def _holding(law: Law) -> Holding:
    if law._table.maximum == 1:
        return 1.0
    return law.p if isinstance(law, Geometric) and law.clip is None else law._table


def _heaviness(stream: Modulated) -> float:
    return max(float(law._table.isf(1e-15)) for law in stream.states)


def of_recursion(question: Question, model: Recursion, ages: int = AGES_PER_STATE) -> Setup:
    streams = sorted(model._streams(), key=_heaviness)  # the score integrates over the last
    step = max(law._table.scale for law in model._arrival_laws()) or 1.0
    holdings = [[_holding(law) for law in stream._holding()] if len(stream.states) > 1 else [1.0] for stream in streams]
    horizon = 100 * (question.level / step + 1)
    while True:
        spread = [
            spread_out(stochastic(stream.transitions), holding, ages, horizon)
            for stream, holding in zip(streams, holdings, strict=True)
        ]
        joint = math.prod(map(len, spread))
        if joint <= MAX_STATES or ages == 1:
            break
        ages = ages * 3 // 4 or 1
    stages, stride = [Stage(-1.0, (model._drain()._table,) * joint)], 1
    for stream, phases in zip(streams, spread, strict=True):
        states = phases.state[np.arange(joint) // stride % len(phases)]
        stages.append(Stage(1.0, tuple(stream.states[state]._table for state in states)))
        stride *= len(phases)
    chains = tuple(phases for phases in spread if len(phases) > 1)
    return Setup(
        stages=tuple(stages),
        chains=chains,
        initial=reduce(np.kron, [_stationary(chain) for chain in reversed(chains)], np.ones(1)),
        measure="loss" if question.measure in LOSSES else question.measure,
        nominal_level=question.level,
        factor=question.loss_unit,
        buffer=question.buffer,
        dam=model.overflow == "before_drain" and math.isfinite(question.buffer),
    )


def _stationary(chain: Phases) -> Array:
    return stationary(chain.matrix)


def of_lone_source(question: Question, source: LoneSource) -> Setup | None:
    """One step per on period, with content in units of on time."""
    setup = Setup(
        stages=(Stage(-source.fall / source.climb, (source.off._table,)), Stage(1.0, (source.on._table,))),
        chains=(),
        initial=np.ones(1),
        measure="tail",
        nominal_level=question.level / source.climb,
        buffer=question.buffer / source.climb,
        dam=math.isfinite(question.buffer),
    )
    if question.measure in LOSSES:
        return replace(setup, measure="loss", factor=question.loss_unit * source.climb / source.cycle)
    if question.measure == "tail" and math.isinf(question.buffer):
        return replace(setup, measure="workload", factor=source.busy)
    return setup if question.measure == "tail_at_onset" else None


def of_sum(problem: SumTail, measure: str) -> Setup:
    holding: Holding = problem.count if problem.ratio is None else 1 - problem.ratio
    chain = spread_out(np.zeros((1, 1)), [holding], AGES_PER_STATE, 100 * (problem.level / problem.terms.scale + 1))
    initial = np.zeros(len(chain))
    initial[0] = 1
    return Setup(
        stages=(Stage(1.0, (problem.terms,) * len(chain)),),
        chains=(chain,),
        initial=initial,
        measure=measure,
        nominal_level=problem.level,
        factor=problem.factor * float(problem.count.sf(0.0)),
        paired=False,
        empty_sum=(1 - float(problem.count.sf(0.0))) * (measure == "pmf" and problem.level == 0),
    )
