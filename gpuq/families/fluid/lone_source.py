"""One on/off source in continuous time is a GI/G/1 queue in disguise (Kella and Whitt, 1992)."""

import math
from dataclasses import dataclass, replace

import numpy as np

from gpuq.estimators.plan import Plan, just_above
from gpuq.estimators.walk.setup import Setup, Stage
from gpuq.families.base import Question
from gpuq.families.fluid.ballot import ballot_plan
from gpuq.families.fluid.model import Fluid
from gpuq.families.fluid.sources import ConstantRate, OnOff
from gpuq.families.measures import BUSY_PERIOD, TAIL, TAIL_AT_ONSET
from gpuq.families.sum.model import SumTail, geometric_sum
from gpuq.laws.base import Law, memoryless, table_of
from gpuq.tables.tabulated import rounding_scale


@dataclass(frozen=True)
class LoneSource:
    """One on/off source in continuous time: content rises at `climb` and falls at `fall`."""

    on: Law
    off: Law
    climb: float
    fall: float

    @property
    def cycle(self) -> float:
        return table_of(self.on).mean + table_of(self.off).mean

    @property
    def load(self) -> float:
        """Of the GI/G/1 queue whose waiting time is the content as on periods begin."""
        return self.climb * table_of(self.on).mean / (self.fall * table_of(self.off).mean)

    @property
    def busy(self) -> float:
        """P(Q > 0) with an infinite buffer (Kella and Whitt, 1992)."""
        return table_of(self.on).mean * (1 + self.climb / self.fall) / self.cycle


def lone_source(model: Fluid) -> LoneSource | None:
    if model.slotted:
        return None
    varying = [s for s in model.sources if not isinstance(s, ConstantRate) and s._mean_rate() > 0]
    if len(varying) != 1 or not isinstance(source := varying[0], OnOff) or source.count != 1:
        return None
    fall = model.capacity - sum(s.rate for s in model.sources if isinstance(s, ConstantRate))
    return LoneSource(source.on, source.off, source.peak_rate - fall, fall) if 0 < fall < source.peak_rate else None


def of_lone_source(question: Question[Fluid], source: LoneSource) -> Setup | None:
    """One step per on period, with content in units of on time."""
    setup = Setup(
        stages=(Stage(-source.fall / source.climb, (table_of(source.off),)), Stage(1.0, (table_of(source.on),))),
        chains=(),
        initial=np.ones(1),
        measure="tail",
        nominal_level=question.level / source.climb,
        buffer=question.buffer / source.climb,
        dam=math.isfinite(question.buffer),
        memoryless=memoryless(source.off),
    )
    if question.measure.is_loss:
        return replace(setup, measure="loss", factor=question.loss_unit * source.climb / source.cycle)
    if question.measure == TAIL and math.isinf(question.buffer):
        return replace(setup, measure="workload", factor=source.busy, residual=table_of(source.on).excess)
    return setup if question.measure == TAIL_AT_ONSET else None


def as_geometric_sum(question: Question[Fluid]) -> SumTail | None:
    source = lone_source(question.model)
    if (
        source
        and memoryless(source.off)
        and math.isinf(min(question.buffer, question.horizon))
        and question.measure in (TAIL, TAIL_AT_ONSET)
    ):
        factor = source.busy if question.measure == TAIL else source.load
        return geometric_sum(source.on, source.load, question.level / source.climb, factor)
    return None


def lone_busy_period(question: Question[Fluid], source: LoneSource) -> Plan | None:
    """Its on periods are the jobs of an M/G/1 busy period, and take a fixed share of its length."""
    on = table_of(source.on)
    fits = question.measure == BUSY_PERIOD and math.isinf(question.buffer) and memoryless(source.off)
    if not fits or on.sf(0.0) < 1 - 1e-12:  # a period of 0 begins no busy period
        return None
    level = question.level * source.fall / (source.climb + source.fall)
    return ballot_plan(on, source.load / on.mean, just_above(level * (1 + 1e-11), rounding_scale([on]), False))
