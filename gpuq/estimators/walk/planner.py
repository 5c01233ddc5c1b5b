"""Chooses the score and the guide for a recursion or a sum."""

from dataclasses import replace

import numpy as np

from gpuq.arrays import geometric_grid
from gpuq.estimators.cells import Cells, thresholds
from gpuq.estimators.plan import Plan
from gpuq.estimators.reductions import SumTail
from gpuq.estimators.sampler import Sampler
from gpuq.estimators.walk.coarse import TINY, Coarse
from gpuq.estimators.walk.guide import Guide, mean_score
from gpuq.estimators.walk.guided import GuidedWalkPlan
from gpuq.estimators.walk.proposals import Proposals
from gpuq.estimators.walk.score import WalkScore, plain_score, wald_applies, wald_score
from gpuq.estimators.walk.setup import AGES_PER_STATE, Setup, of_sum

_FLOOR_SHARE = 0.1  # of the answer: the importance of any path that is still alive
_LONGEST_PATH = 3e7


def _first_score(coarse: Coarse, score: WalkScore) -> float:
    """The mean size of f at the start."""
    return float((coarse.setup.initial * np.abs(mean_score(coarse, score, np.array([coarse.setup.start]))[:, 0])).sum())


def guided_plan(setup: Setup, theta: float | None = None) -> Plan:
    coarse, score = Coarse(setup), plain_score(setup)
    theta = theta or coarse.theta
    guide = Guide.for_score(coarse, score, theta)
    first, correction = _first_score(coarse, score), guide.after_first_step()
    answer = first + correction
    if wald_applies(setup) and setup.level > 0:
        wald = wald_score(setup, min(answer / setup.factor, 1))
        wald_first = _first_score(coarse, wald)
        must = setup.tail_index <= 2.5 and setup.phases == 1 and np.isinf(setup.buffer)
        if must or 0.2 * answer < wald_first < 4 * answer:
            wald_guide = Guide.for_score(coarse, wald, theta)
            if must or wald_guide.after_first_step() < 3 * answer:
                score, guide, first, correction = wald, wald_guide, wald_first, wald_guide.after_first_step()

    # Where the first score is nearly the whole answer and the rest needs very long paths, those are left at their
    # natural rarity, and the interval is widened by the guide's bound on what they would add.
    doubt, path = 0.0, setup.level / max(setup.drift, TINY) * setup.paired
    if setup.drift > 0 and correction < first * (0.5 if path > _LONGEST_PATH else min(2e-9 * path, 1e-3)):
        guide, doubt, correction = Guide(coarse, None, None), correction, 0.0
    guide = replace(guide, floor=max(_FLOOR_SHARE * answer, TINY))
    kernel = Proposals(guide, score).kernel(reference=max(guide.after_first_step(), answer / 4, TINY))
    # Where paths are short, a larger first sample costs little and is likelier to meet whatever the guide misjudged.
    steps = 20 + min(correction / kernel.reference, 1) * min(path, 100 * setup.level / setup.step)
    pilot = int(np.clip(4e5 / steps, 600, 16_384)) if setup.paired else 4096
    return Plan("importance", kernel, pilot=pilot, doubt=doubt)


def _saddle_point(problem: SumTail, cells: Cells) -> float:
    """The tilt of the terms, cut off at the level, that minimises Chernoff's bound."""
    level, count = max(problem.level, 1e-3 * problem.terms.scale), problem.count
    counts = Cells.cut(count, thresholds(count, float(count.isf(1e-30)), 0, detail=4))
    thetas = geometric_grid(1e-3 / level, max(300 / level, 30 / problem.terms.scale), 1.02)
    growth = np.logaddexp.reduce(np.log(cells.mass) + np.outer(thetas, np.minimum(cells.mean, level)), axis=1)
    bound = np.logaddexp.reduce(np.log(counts.mass) + np.outer(growth, counts.mean), axis=1) - thetas * level
    return float(thetas[np.argmin(bound)])


def sum_plan(problem: SumTail, measure: str) -> Plan:
    setup, terms = of_sum(problem, measure), problem.terms
    if problem.ratio is not None:
        return guided_plan(setup)
    cells = Cells.cut(terms, thresholds(terms, min(problem.level, terms.maximum), 0, detail=4))
    theta = _saddle_point(problem, cells)
    if problem.count.subexponential or problem.count.isf(1e-12) <= AGES_PER_STATE:
        return guided_plan(setup, min(theta, 300 / max(problem.level, terms.scale)))
    # With many terms a grid in both count and sum is too blunt; one tilt for all terms does better.
    exponent = theta * np.minimum(cells.mean, problem.level)
    row = cells.cumulative(np.exp(exponent - exponent.max()) + TINY, 0.1 / problem.count.mean)
    walk = setup.walk()
    kernel = GuidedWalkPlan(
        walk=walk,
        score=plain_score(setup),
        sampler=Sampler.of([(terms, cells, row)] * setup.phases),
        start=0.0,
        paired=0,
        empty_sum=setup.empty_sum,
        reference=0.0,
        initial=np.append(0, np.ones(setup.phases)),
        initial_ratio=setup.initial,
        edges=np.array([0, np.inf]),
        importance=np.zeros(3 * setup.phases),
        outlook=np.ones(2 * setup.phases),
    )
    return Plan("importance", kernel, minimum=2000, pilot=8192)
