"""The family of sums."""

import math

import numpy as np

from gpuq.arrays import Array
from gpuq.errors import InputError
from gpuq.estimators.plan import Plan
from gpuq.families.base import Family, Question, certain_within
from gpuq.families.measures import PMF, TAIL
from gpuq.families.sum.model import Sum, SumTail
from gpuq.families.sum.planner import check_conditional, sum_plan
from gpuq.families.sum.theory import heavy_or_light, one_big_term
from gpuq.families.sum.transform import transform_values
from gpuq.families.traces import DRAWS_AT_ONCE, MAX_DRAWS, Extent, draw_values
from gpuq.laws import Geometric, Poisson
from gpuq.laws.base import is_unclipped, table_of
from gpuq.theory.statement import Statement


def _as_sum(question: Question[Sum]) -> SumTail:
    count = question.model.count
    ratio = 1 - count.p if is_unclipped(count, Geometric) else None
    return SumTail(table_of(question.model.terms), table_of(count), question.level, 1.0, ratio)


class SumFamily(Family[Sum]):
    models = (Sum,)
    measures = (TAIL, PMF)

    def plan(self, question: Question[Sum], method: str) -> Plan:
        return sum_plan(_as_sum(question), method, point=question.measure.is_point)

    def check_conditional(self, question: Question[Sum]) -> None:
        check_conditional(None if question.measure.is_point else _as_sum(question))

    def certain(self, question: Question[Sum]) -> float | None:
        terms, count = table_of(question.model.terms), table_of(question.model.count)
        most = terms.maximum * count.maximum if terms.maximum and count.maximum else 0.0
        return certain_within(question, terms.minimum * count.minimum, most, terms.lattice_values)

    def scale(self, question: Question[Sum]) -> float:
        terms, count = table_of(question.model.terms), table_of(question.model.count)
        return count.mean * (terms.mean if math.isfinite(terms.mean) else terms.scale) or 1.0

    def tail_exponent(self, question: Question[Sum]) -> float:
        return min(table_of(question.model.terms).tail_index, table_of(question.model.count).tail_index)

    def has_density(self, question: Question[Sum]) -> bool:
        count = question.model.count  # gaps between its likely values would be stairs in the tail
        is_even = table_of(count).constant or is_unclipped(count, Poisson) or is_unclipped(count, Geometric)
        return is_even and table_of(question.model.terms).is_spread

    def asymptote(self, question: Question[Sum]) -> Statement:
        return heavy_or_light(question, one_big_term, _as_sum(question))

    def exact(self, question: Question[Sum], levels: list[float]) -> tuple[str, Array]:
        return "fast Fourier transform", transform_values(question.model, question.measure, levels)

    def facts(self, model: Sum) -> dict[str, float]:
        return {"mean": table_of(model.count).mean * table_of(model.terms).mean}

    def trace(self, model: Sum, extent: Extent, rng: np.random.Generator) -> dict[str, Array]:
        extent.check_unit_step()
        return {"sum": _sums(model, extent.rows, rng)}


def _sums(model: Sum, rows: int, rng: np.random.Generator) -> Array:
    ends = np.cumsum(draw_values(table_of(model.count), rows, rng))
    if ends[-1] > MAX_DRAWS:
        raise InputError(f"this trace would take {ends[-1]:.2g} terms; the limit is {MAX_DRAWS:g}", "rows")
    totals = np.zeros(rows)
    for start in range(0, int(ends[-1]), DRAWS_AT_ONCE):
        owner = np.searchsorted(ends, np.arange(start, min(start + DRAWS_AT_ONCE, ends[-1])), "right")
        np.add.at(totals, owner, draw_values(table_of(model.terms), len(owner), rng))
    return totals


FAMILY = SumFamily()
