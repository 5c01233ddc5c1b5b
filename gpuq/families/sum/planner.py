"""Chooses the estimator for a sum, and lays out its strata."""

from typing import NamedTuple

import numpy as np

from gpuq.arrays import Array
from gpuq.estimators.cells import Cells
from gpuq.estimators.plan import Plan
from gpuq.estimators.sampler import Sampler
from gpuq.estimators.walk.planner import Leaping, guided_plan
from gpuq.estimators.walk.setup import geometric_sum_setup
from gpuq.families.base import refuse_conditional
from gpuq.families.sum import tuning
from gpuq.families.sum.bounds import Routes, count_cells
from gpuq.families.sum.kernel import TRUE_LAW, Strata, SumPlan
from gpuq.families.sum.model import SumTail
from gpuq.tables.piecewise import flat_rows


class _Stratum(NamedTuple):
    """Or several, as arrays."""

    share: Array | float  # of the replications, up to a factor
    count_cell: Array | int
    band_low: Array | float = 0.0
    band_high: Array | float = 1.0
    ranked: Array | bool = False
    row: Array | int = TRUE_LAW


def sum_plan(problem: SumTail, method: str, *, point: bool = False, leaping: Leaping | None = None) -> Plan:
    """Of the tail; with `point`, of the pmf."""
    problem = problem.without_offset()
    least = 0.0 if point else problem.factor * _one_term_alone(problem)
    if method == "crude":
        whole = Cells(*(np.array(part, dtype=float) for part in ([0, 1], [1], [0], [0], [0])))
        return Plan("crude", _kernel(problem, point, _Stratum(1.0, 0), whole, crude=True), lower_bound=least)
    routes = Routes(problem, point)
    if method == "conditional" or (method == "auto" and not point and not _refusal(problem)):
        plan, largest_score = _conditional_plan(problem, routes, least)
        if method == "conditional" or largest_score <= tuning.MODEST_SCORE:
            return plan
    if problem.ratio is not None and not point:
        setup = geometric_sum_setup(problem.terms, problem.ratio, problem.level, problem.factor)
        return guided_plan(setup, least, leaping)
    return _stratified_plan(problem, routes, least)


def check_conditional(problem: SumTail | None) -> None:
    if problem is None:
        refuse_conditional()
    if reason := _refusal(problem):
        refuse_conditional(reason)


def _refusal(problem: SumTail) -> str:
    terms = problem.terms
    if not terms.subexponential:
        shape = "capped" if np.isfinite(terms.maximum) else "light-tailed"
        return f"the law is {shape}, so overflow does not come from one big jump"
    depth = -np.log(terms.sf(terms.isf(1e-20) * np.array([0.5, 1])) + 1e-300)
    if np.isinf(terms.tail_index) and depth[1] > tuning.LIGHTEST_WEIBULL * depth[0]:
        return "the tail is lighter than a Weibull's of shape 0.58, where its intervals are too narrow"
    return "the number of terms varies too widely" if problem.count.subexponential else ""


def _one_term_alone(problem: SumTail) -> float:
    """A lower bound on the chance that the largest term is above the level."""
    counts, chance = count_cells(problem.count), min(float(problem.terms.sf(problem.threshold)), 1 - 1e-16)
    return float(-(counts.mass * np.expm1(counts.low * np.log1p(-chance))).sum())


def _pilot(problem: SumTail) -> int:
    return int(np.clip(tuning.PILOT_TERMS / problem.count.mean, *tuning.PILOT_RANGE))


def _kernel(
    problem: SumTail,
    point: bool,
    strata: _Stratum,
    counts: Cells,
    proposals: tuple[Cells, Array] | None = None,
    *,
    crude: bool = False,
) -> SumPlan:
    # Rare strata come first, where the cumulative chances have digits for them.
    columns = np.broadcast_arrays(*map(np.atleast_1d, strata))
    order = np.argsort(columns[0], kind="stable")
    share, cell, band_low, band_high, ranked, row = (column[order[columns[0][order] > 0]] for column in columns)
    cumulative = np.append(0, np.cumsum(share)) / share.sum()
    weight = problem.factor * counts.mass[cell] * share.sum() / share
    table = Strata(cumulative, weight, counts.edges[cell], counts.edges[cell + 1], band_low, band_high, ranked, row)
    cells, rows = proposals or (counts, np.empty(0))
    sampler = Sampler.of([(problem.terms, cells, rows)])
    return SumPlan(problem.threshold, int(point), int(crude), table, problem.count.isf, sampler, problem.terms.sf)


def _conditional_plan(problem: SumTail, routes: Routes, least: float) -> tuple[Plan, float]:
    """One untilted band. Also the largest score that may matter, as a multiple of the usual one."""
    counts, one_term = routes.counts, max(least / problem.factor, 1e-300)
    # A path whose score is made in band k scores at most the mean count times that band's lower edge.
    hidden = np.append(routes.all_up_to_band[0].sum(axis=1), 0)
    hidden = np.minimum(hidden, np.append(np.cumsum(routes.largest_in_band[0].sum(axis=1)[::-1])[::-1], 0))
    scores = problem.count.mean * routes.edges / one_term
    last = max(int(np.argmax(hidden < tuning.HIDDEN_SHARE * one_term)), int((scores <= tuning.MODEST_SCORE).sum()) - 1)
    largest = min(float(scores[last]), 1e15)
    strata = _Stratum(counts.mass * counts.mean, np.arange(len(counts)), ranked=True)
    plan = Plan(
        "conditional",
        _kernel(problem, False, strata, counts),
        minimum=500 if largest <= tuning.MODEST_SCORE else int(tuning.SAMPLES_PER_SCORE * largest),
        pilot=_pilot(problem),
        doubt=problem.factor * float(hidden[last]),
        lower_bound=least,
    )
    return plan, largest


def _mass_error(problem: SumTail) -> float:
    """A term's mass is a difference of two values of its table, which is less exact where two pieces meet."""
    table, count = problem.terms.sf, max(problem.count.mean, 1)
    piece = table.piece(np.array([problem.level]))
    if flat_rows(table.rows[piece])[0]:
        return 0.0
    edge = float(table.edges[piece[0]])
    reaches_edge = min(count * float(table((problem.level - edge) / count - 1)), 1)
    return count * float(table(edge)) * (tuning.JOINT_ERROR * reaches_edge + 1e-15)


def _stratified_plan(problem: SumTail, routes: Routes, least: float) -> Plan:
    """For each cell of the count: the top bands as one, then single bands, then all the lower ones unranked."""
    (ranked, ranked_tilt), (unranked, unranked_tilt) = routes.largest_in_band, routes.all_up_to_band
    counts, edges, band = routes.counts, routes.edges, np.arange(len(routes.first))[:, None]
    above = np.vstack([np.zeros(len(counts)), np.cumsum(ranked, axis=0)])
    total = above + np.vstack([unranked, np.zeros(len(counts))])
    split = np.argmax(total <= 1.05 * total.min(axis=0), axis=0)  # the first band that is unranked

    score = edges[:, None] * counts.high * counts.mass
    spread = np.sqrt(np.cumsum(ranked * (score[:-1] + score[1:]), axis=0))
    fits = (score[1:] <= tuning.JOINED_SCORE * above[1:]) & (spread <= tuning.JOINED_SPREAD * above[1:])
    joined = np.logical_and.accumulate(fits & (band < split), axis=0).sum(axis=0)

    bound = np.where(band < split, ranked * (band >= joined), unranked * (band == split))
    top = np.where(joined > 0, spread[joined - 1, np.arange(len(counts))], 0)
    empty = counts.mass * (counts.high == 0) * (routes.point and routes.level == 0)
    negligible = bound <= tuning.NEGLIGIBLE_STRATUM * (bound.sum() + top.sum())
    k, cell = np.nonzero(~negligible)
    is_ranked = k < split[cell]
    tilt = np.where(is_ranked, ranked_tilt[k, cell], unranked_tilt[k, cell])
    distinct, row = np.unique(k * len(routes.tilts) + tilt, return_inverse=True)
    parts = [
        _Stratum(bound[k, cell], cell, edges[k], np.where(is_ranked, edges[k + 1], 1), is_ranked, row),
        _Stratum(top + empty + 1e-300, np.arange(len(counts)), 0.0, edges[joined], True),
    ]
    strata = _Stratum(*map(np.concatenate, zip(*(np.broadcast_arrays(*part) for part in parts), strict=True)))
    low_side = routes.point and 0 < routes.level + 1 < problem.count.mean * problem.terms.mean
    unresolved = problem.terms.lower_tail_doubt(float(bound.sum())) if low_side else 0.0
    most_terms = np.zeros(len(distinct))
    np.maximum.at(most_terms, row, counts.high[cell])
    proposals = routes.cells, routes.proposals(*np.divmod(distinct, len(routes.tilts)), most_terms)
    return Plan(
        "importance",
        _kernel(problem, routes.point, strata, counts, proposals),
        pilot=_pilot(problem),
        doubt=problem.factor * (float(bound[negligible].sum()) + _mass_error(problem) * routes.point) + unresolved,
        lower_bound=least,
        largest_score=problem.factor * float(np.sum(strata.share)),
    )
