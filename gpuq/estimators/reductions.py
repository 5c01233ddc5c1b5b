"""Exact restatements of one model as a simpler one."""

from dataclasses import dataclass

from gpuq.laws import Geometric
from gpuq.laws.base import Law, memoryless
from gpuq.models.question import Question
from gpuq.models.queues import Fluid, Recursion, Sum
from gpuq.models.sources import ConstantRate, OnOff
from gpuq.tables.tabulated import Tabulated

INFINITY = float("inf")


@dataclass(frozen=True)
class LoneSource:
    """One on/off source in continuous time: content rises at `climb` and falls at `fall`."""

    on: Law
    off: Law
    climb: float
    fall: float

    @property
    def cycle(self) -> float:
        return self.on._table.mean + self.off._table.mean

    @property
    def load(self) -> float:
        """Of the GI/G/1 queue whose waiting time is the content as on periods begin."""
        return self.climb * self.on._table.mean / (self.fall * self.off._table.mean)

    @property
    def busy(self) -> float:
        """P(Q > 0) with an infinite buffer (Kella and Whitt, 1992)."""
        return self.on._table.mean * (1 + self.climb / self.fall) / self.cycle


def lone_source(model: object) -> LoneSource | None:
    if not isinstance(model, Fluid) or model.slotted:
        return None
    varying = [s for s in model.sources if not isinstance(s, ConstantRate) and s._mean_rate() > 0]
    if len(varying) != 1 or not isinstance(source := varying[0], OnOff) or source.count != 1:
        return None
    fall = model.capacity - sum(s.rate for s in model.sources if isinstance(s, ConstantRate))
    return LoneSource(source.on, source.off, source.peak_rate - fall, fall) if 0 < fall < source.peak_rate else None


@dataclass(frozen=True)
class SumTail:
    """The answer is factor * P(the sum of `count` terms > level)."""

    terms: Tabulated
    count: Tabulated
    level: float
    factor: float = 1.0
    ratio: float | None = None  # P(count > n) = ratio^n, where the count is geometric


def as_sum(question: Question) -> SumTail | None:
    """Sums themselves, and the queues that the Pollaczek-Khinchine formula turns into geometric sums."""
    model, level = question.model, question.level
    if isinstance(model, Sum):
        ratio = 1 - model.count.p if isinstance(model.count, Geometric) and model.count.clip is None else None
        return SumTail(model.terms._table, model.count._table, level, 1.0, ratio)
    if question.buffer < INFINITY:
        return None
    if isinstance(model, Recursion) and question.measure == "tail" and memoryless(model._drain()):
        laws = model._arrival_laws()
        return _geometric_sum(laws[0], model._load(), level, model._load()) if len(laws) == 1 else None
    source = lone_source(model)
    if source and memoryless(source.off) and question.measure in ("tail", "tail_at_onset"):
        factor = source.busy if question.measure == "tail" else source.load
        return _geometric_sum(source.on, source.load, level / source.climb, factor)
    return None


def _geometric_sum(service: Law, load: float, level: float, factor: float) -> SumTail:
    return SumTail(service._table.excess, Geometric(p=1 - load)._table, level, factor, load)


def just_above(level: float, scale: float, lattice: bool) -> float:
    """The level to compare with, so that a content which equals it but for rounding is not above it."""
    return float(level // 1) if lattice and level >= 0 else level * (1 + 1e-13) + 1e-9 * scale
