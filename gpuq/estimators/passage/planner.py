"""Plans a passage: the horizon to simulate, the guide, and the leaps."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gpuq.estimators.cells import Cells
from gpuq.estimators.passage import tuning
from gpuq.estimators.passage.averaging import averaging_bias, shift_of_chains
from gpuq.estimators.passage.guide import Guide
from gpuq.estimators.passage.kernel import PassagePlan
from gpuq.estimators.passage.leaps import Leaps
from gpuq.estimators.passage.long_horizons import Extrapolation, extrapolation, late_passages
from gpuq.estimators.passage.mesh import Mesh
from gpuq.estimators.passage.problem import Passage
from gpuq.estimators.passage.proposals import Proposals
from gpuq.estimators.passage.tiers import pace
from gpuq.estimators.plan import Plan
from gpuq.estimators.sampler import Sampler, distinct
from gpuq.estimators.walk.sharing import one_lapack_thread
from gpuq.estimators.walk.tuning import PILOT_RANGE

_DEADLINE_ROUNDING = 1e-12  # gaps that add up to the horizon but for rounding end within it


def _unguided(passage: Passage) -> PassagePlan:
    setup, everything = passage.setup, np.array([0.0, 1.0])
    one_cell, flat = Cells(everything, *np.ones((4, 1))), np.ones((1, 1, setup.phases))
    return PassagePlan(
        walk=setup.walk(),
        sampler=Sampler.of([(law, one_cell, everything) for stage in setup.stages for law in stage.laws]),
        leaps=Leaps.none(len(setup.stages)),
        level=setup.level,
        horizon=passage.horizon * (1 + _DEADLINE_ROUNDING * passage.timed),
        timed=int(passage.timed),
        reflects=int(passage.reflects),
        window=0.0,
        gain=1.0,
        frame=0.0,
        epochs_per_time=0.0,
        window_centre=1.0,
        last_law=np.zeros(0, dtype=np.int64),
        survival=[],
        initial=np.append(0, np.cumsum(setup.initial)),
        initial_ratio=np.ones(setup.phases),
        edges=np.array([-np.inf, np.inf]),
        row_epoch=np.zeros(1, dtype=np.int64),
        importance=flat.ravel(),
        outlook=np.ones(len(setup.chains) * setup.phases),
    )


def crude_passage_plan(passage: Passage) -> Plan:
    return Plan("crude", _unguided(passage), minimum=100, pilot=512, lower_bound=passage.lower_bound())


def passage_plan(passage: Passage, steady_plan: Callable[[], Plan | None], averaged: Callable[[], Passage]) -> Plan:
    """`steady_plan` is for the same tail without a horizon, and `averaged` has each step's phase drawn afresh.

    Either is taken only where it saves work and all but agrees.
    """
    with one_lapack_thread():
        guide, found = _solve(passage)
        steady, hesitant = _settled_plan(guide, steady_plan)
        if steady and not hesitant:
            plan = steady
        else:
            plan = _averaged_plan(guide, averaged) or _guided_plan(guide, found)
            plan = steady if steady and not plan.cutoff else plan
    bound = passage.lower_bound()
    bound = -math.log1p(-min(bound, 0.999)) if plan.is_hazard else bound
    return replace(plan, lower_bound=max(bound, plan.lower_bound), caveat=plan.caveat or passage.setup.caveat)


def _solve(passage: Passage) -> tuple[Guide, Extrapolation | None]:
    """A passage in the last part of a short horizon can stand for those that the rest of a long one would bring."""
    mesh = Mesh(passage)
    if not passage.reflects or not (found := extrapolation(mesh)):
        return Guide(mesh), None
    gain = 1 + (passage.horizon - found.simulated) / (tuning.WINDOW_SHARE * found.simulated)
    return Guide(Mesh(replace(passage, horizon=found.simulated)), gain), found


def _settled_plan(guide: Guide, steady_plan: Callable[[], Plan | None]) -> tuple[Plan | None, bool]:
    """The steady state's plan, if it may stand in; and whether leaps would do better."""
    share = math.inf if guide.mesh.passage.reflects else round(late_passages(guide) / guide.answer, 7)
    if share > tuning.SLOW_LATE_SHARE:
        return None, False
    rough = share > tuning.LATE_SHARE
    if (rough and guide.steps <= tuning.LONG_PATH) or not (plan := steady_plan()):
        return None, False
    slow = plan.pilot <= PILOT_RANGE[0] and guide.steps > tuning.LONG_PATH  # a first round is least for long paths
    share *= tuning.LATE_ALLOWANCE
    doubt, relative_doubt = plan.doubt + share * guide.answer, plan.relative_doubt + share
    return replace(
        plan, doubt=doubt, relative_doubt=relative_doubt
    ), rough or slow or plan.doubt > tuning.SLOW_LATE_SHARE * guide.answer


def _averaged_plan(exact: Guide, averaged: Callable[[], Passage]) -> Plan | None:
    setup = exact.mesh.setup
    if setup.phases == 1 or shift_of_chains(setup)[1] > tuning.AVERAGING_BIAS * setup.level:
        return None
    if exact.steps <= tuning.LONG_PATH:
        return None
    guide, found = _solve(averaged())
    if (bias := averaging_bias(setup, guide)) > tuning.AVERAGING_BIAS:
        return None
    plan = _guided_plan(guide, found)
    return replace(plan, relative_doubt=plan.relative_doubt + bias) if plan.cutoff else None


def _guided_plan(guide: Guide, found: Extrapolation | None) -> Plan:
    mesh, setup, proposals = guide.mesh, guide.mesh.setup, Proposals(guide)
    answer = max(guide.answer, mesh.passage.lower_bound())
    own_pace, importance = pace(guide, proposals), proposals.importance()
    initial, initial_ratio = setup.first_phases(mesh.at_start(proposals.values[-1]))
    mismatch = tuning.MISMATCH_ALLOWANCE * found.mismatch if found else 0.0
    unresolved = float(f"{guide.effect_of_shift(mesh.unresolved_height):.2g}")
    last_laws, last_law = distinct(setup.stages[-1].laws)
    kernel = replace(
        _unguided(mesh.passage),
        sampler=proposals.sampler(),
        leaps=own_pace.leaps,
        frame=mesh.frame,
        epochs_per_time=1 / guide.backward.width,
        window=tuning.WINDOW_SHARE * found.simulated if found else 0.0,
        gain=guide.gain,
        window_centre=tuning.WINDOW_CENTRE * answer,
        last_law=last_law,
        survival=[law.sf for law in last_laws],
        initial=initial,
        initial_ratio=initial_ratio,
        edges=np.append(mesh.edges[:-1], np.inf),
        row_epoch=proposals.row_epoch,
        importance=importance.ravel(),
        outlook=setup.outlook(importance),
    )
    return Plan(
        "importance",
        kernel,
        pilot=int(np.clip(tuning.PILOT_STEPS / (own_pace.steps + 20), *tuning.PILOT_RANGE)),
        relative_doubt=own_pace.bias + mismatch + unresolved + proposals.unresolved_share(np.diff(initial)),
        is_hazard=found is not None,
        largest_score=tuning.LARGEST_SCORE * answer,
        cutoff=own_pace.cutoff,
    )
