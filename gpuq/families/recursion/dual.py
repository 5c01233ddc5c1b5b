"""The steady-state tail as a passage without a deadline, whose paths leap where the guided walk takes every step.

By Siegmund's duality P(Q > x) is the chance that the free walk passes x before it falls to x - buffer. An infinite
buffer is made finite in two moves, each with its bias in the allowance: arrivals above a cap take their mean size,
and the buffer is one that the queue then all but never reaches.
"""

import math
from dataclasses import replace
from itertools import islice

import numpy as np

from gpuq.arrays import geometric_grid
from gpuq.estimators.passage.backward import endless
from gpuq.estimators.passage.kernel import PassagePlan
from gpuq.estimators.passage.mesh import Mesh
from gpuq.estimators.passage.planner import passage_plan
from gpuq.estimators.passage.problem import Passage, clipped_moments
from gpuq.estimators.plan import Plan
from gpuq.estimators.walk import tuning
from gpuq.estimators.walk.setup import Setup, Stage
from gpuq.estimators.walk.sharing import one_lapack_thread
from gpuq.estimators.walk.unit_lattice import on_unit_lattice
from gpuq.tables.piecewise import Table, constant_row
from gpuq.tables.tabulated import Tabulated

_NO_DEADLINE = 1e200


def dual_plan(setup: Setup, expected: float) -> Plan | None:
    """None where it cannot be vouched for. `expected` is the answer on the guided walk's grid."""
    if setup.measure != "tail" or setup.phases > 1:
        return None
    lower_bound = setup.lower_bound()
    setup, unit = on_unit_lattice(setup.without_offset())
    with one_lapack_thread():
        finite, doubt = (setup, 0.0) if math.isfinite(setup.buffer) else _with_buffer(setup, expected)
        if not finite or not (mesh := _mesh(finite)):
            return None
        # The mesh is the coarser, and may blur a cliff, as just under a cap.
        if not expected / tuning.DUAL_MISMATCH < mesh.from_start(endless(mesh)) < expected * tuning.DUAL_MISMATCH:
            return None
        plan = passage_plan(mesh.passage, lambda: None, lambda: mesh.passage)
    if plan.relative_doubt > tuning.MOST_DOUBT:
        return None
    assert isinstance(plan.kernel, PassagePlan)
    return replace(
        plan,
        kernel=replace(plan.kernel, horizon=_NO_DEADLINE),  # paths then follow the guide's last epoch throughout
        doubt=doubt,
        lower_bound=lower_bound,
        cutoff=unit * plan.cutoff,
    )


def _mesh(setup: Setup) -> Mesh | None:
    """With a horizon by which the walk has surely left the buffer, and so long that the mesh stands still."""
    steps = max(setup.crossing_steps(setup.buffer), 1)
    for times in tuning.DUAL_HORIZONS:
        mesh = Mesh(Passage(setup, float(math.ceil(float(f"{times * steps:.1g}")))))
        if mesh.has_floor:
            return mesh
    return None


def _work_above(setup: Setup, size: float) -> float:
    return sum(stage.laws[0].stop_loss_at(size) for stage in setup.stages[1:])


def _one_jump(setup: Setup, depth: float) -> float:
    """The chance that one arrival ever lifts the walk from this depth. Gaps beyond it do not yet help the fall."""
    drift = setup.clipped_step(depth)[0]
    return _work_above(setup, depth) / drift if drift > 0 else math.inf


def _cap_bias(setup: Setup, cap: float) -> float:
    """Capping keeps the work above the cap, so it changes nothing if the walk spends equal time at all greater depths.

    That time is the renewal density of the descending ladder heights, whose tail is at most that of a capacity C. It
    is uneven by about E[C min(C / cap, 1)] / drift.
    """
    scale, law = -setup.stages[0].scale, setup.stages[0].laws[0]
    mean, variance = clipped_moments(law, cap / scale)
    uneven = scale * (law.stop_loss_at(cap / scale) + scale * (variance + mean**2) / cap) / setup.drift
    return _one_jump(setup, cap) * uneven if uneven < tuning.MOST_UNEVEN else math.inf


def _capped(law: Tabulated, cap: float) -> Tabulated:
    """Values from about the cap on are replaced by their mean."""
    if not law.tail_index < math.inf or cap >= law.end:
        return law
    edge = law.edge_below(cap)
    chance = float(law.sf(edge))
    top = edge + law.stop_loss_at(edge) / chance
    top, kept = float(round(top)) if law.lattice else top, law.sf.edges < edge
    rows = np.vstack([law.sf.rows[kept], [top, 1 / (top - edge), chance, 0, 0, 0, 0, 0], constant_row(0)])
    sf = Table.build(np.append(law.sf.edges[kept], [edge, top]), rows, floor_argument=law.lattice)
    return Tabulated(sf, np.append(law.breaks[law.breaks < edge], [edge, top]), top, math.inf, False)


def _with_cap(setup: Setup, caps: list[float], allowed: float) -> tuple[Setup, float]:
    """The lowest whose bias is allowed, and that bias; or the setup as it was."""
    for cap in caps if setup.tail_index < math.inf and setup.drift < 1e100 else ():
        if (bias := _cap_bias(setup, cap)) < allowed:
            arrivals = (Stage(1.0, (_capped(stage.laws[0], cap),)) for stage in setup.stages[1:])
            return replace(setup, stages=(setup.stages[0], *arrivals)), bias
    return setup, 0.0


def _may_suffice(setup: Setup, depth: float, allowed: float) -> bool:
    """Whether neither one arrival nor a Brownian motion returns from this depth too often; it saves meshes."""
    drift, variance = setup.clipped_step(depth)
    return _one_jump(setup, depth) < allowed and 2 * drift * depth > variance


def _from_halfway(setup: Setup) -> float:
    """The mesh's chance of a passage from the middle of the buffer."""
    mesh = _mesh(setup)
    return float(endless(mesh)[0, np.searchsorted(mesh.centres, -setup.buffer / 2)]) if mesh else math.inf


def _with_buffer(setup: Setup, answer: float) -> tuple[Setup | None, float]:
    """And the bias. A walk that falls to x - B still passes x with the chance P(Q > B)."""
    least = tuning.DUAL_HEADROOM * max(setup.level, setup.step, setup.drain)
    most = min(tuning.DEEPEST_DUAL * setup.step, tuning.LARGEST_DUAL)
    sizes = [float(math.ceil(x) if setup.lattice else x) for x in geometric_grid(least, most, 4) if x <= most]
    allowed = tuning.CEILING_BIAS * answer / (2 * tuning.DUAL_ALLOWANCE)
    setup, cap_bias = _with_cap(setup, sizes, allowed)
    for buffer in islice((size for size in sizes if _may_suffice(setup, size / 2, allowed)), tuning.CEILING_TRIALS):
        finite = replace(setup, buffer=buffer)
        if (bias := max(_one_jump(setup, buffer / 2), _from_halfway(finite))) < allowed:
            return finite, float(f"{tuning.DUAL_ALLOWANCE * (bias + cap_bias):.2g}")
    return None, 0.0
