"""What the mesh says of a horizon far beyond the time that the queue takes to settle."""

import math
from dataclasses import dataclass

import numpy as np

from gpuq.arrays import Array, coarsen
from gpuq.estimators.passage import tuning
from gpuq.estimators.passage.backward import Backward, endless, epochs_for
from gpuq.estimators.passage.guide import Guide
from gpuq.estimators.passage.mesh import Mesh
from gpuq.estimators.walk.setup import Setup

_TARGET_EPOCHS = 24
_RUNG_RATIO = 4  # each rung of the search tries horizons from an eighth to a half of its epochs


def late_passages(guide: Guide) -> float:
    """The chance of a first passage after the deadline; infinite where that is plainly not small."""
    mesh, chances = guide.mesh, guide.chances
    setup, passage = mesh.setup, mesh.passage
    earlier, by_then = mesh.from_start(chances[[len(chances) * 3 // 4, -1]])
    if mesh.frame or by_then - earlier > 10 * tuning.LATE_SHARE * by_then or by_then <= 0:
        return math.inf
    late = abs(float(mesh.from_start(endless(mesh))) - by_then)
    if mesh.has_floor:
        return late
    if not 0 < setup.drift < math.inf or math.isfinite(passage.depth):
        return math.inf
    # From below the mesh, it takes one arrival or one spell in an overloading phase.
    climb = float(setup.mean_change.max())
    spells = {law for chain in setup.chains for law in chain.laws if law and climb > 0}
    late += sum(float(law.excess.sf(-mesh.floor / climb)) * (1 + climb / setup.drift) for law in spells)
    return late + setup.work_above(-mesh.floor) / setup.drift


@dataclass(frozen=True)
class Extrapolation:
    simulated: float  # steps
    mismatch: float  # as a share of the cumulative hazard


def _cumulative_hazard(mesh: Mesh, horizon: float) -> float:
    """Infinite if the chance is too near 1 to tell."""
    survival = 1 - (chance := float(mesh.from_start(Backward(mesh, horizon, _TARGET_EPOCHS).chances()[-1])))
    if survival <= 0:
        return math.inf
    hazard = _TARGET_EPOCHS * math.expm1(-math.log1p(-chance) / _TARGET_EPOCHS)  # undoes the implicit steps
    return hazard if hazard < tuning.SURE_HAZARD else math.inf


def _extrapolated(chances: Array, width: float, horizon: float) -> tuple[Array, Array]:
    """Each simulated horizon in epochs, and the mean score over the mean divisor that it would give."""
    ends = np.arange(4, len(chances), 4)
    starts = ends - np.round(tuning.WINDOW_SHARE * ends).astype(int)
    survival = np.maximum(1 - (chances[starts] + chances[ends]) / 2, 1e-9)
    rate = (chances[ends] - chances[starts]) / ((ends - starts) * width)
    return ends, (chances[ends] + rate * (horizon - ends * width)) / survival


def _longest_solved(mesh: Mesh) -> float:
    """Steps. Without a chain, they are far more than a walk needs to cross the mesh."""
    moves_per_step = 1.0 if mesh.setup.phases > 1 else float(mesh.whole_step.leaving.max())
    return tuning.LONGEST_SOLVED / max(moves_per_step, 1e-100)


def _settles_within(setup: Setup, steps: float) -> bool:
    return 0 < setup.drift < math.inf and setup.level + float(np.ptp(setup.phase_bias)) < steps * setup.drift


def extrapolation(mesh: Mesh) -> Extrapolation | None:
    """The least horizon whose last hazard, kept up, gives the mesh's own chance of an overflow; if there is one.

    Overflows that clump, as in a rare slow regime, break the exponential law. They show here as a mismatch.
    """
    full = mesh.passage.horizon
    horizon, longest = min(full, _longest_solved(mesh)), full / (tuning.LEAST_EXTRAPOLATION * tuning.SETTLING_MARGIN)
    if horizon < full and mesh.setup.phases > 1 and not _settles_within(mesh.setup, horizon / 100):
        return None
    if mesh.frame or full <= tuning.EXACT_STEPS or not (target := _cumulative_hazard(mesh, horizon)) > 0:
        return None
    width, epochs = 1.0, epochs_for(mesh, math.inf)
    while width * epochs / (2 * _RUNG_RATIO) < min(longest, horizon / 10):
        chances = mesh.from_start(Backward(mesh, width * epochs, epochs).chances())
        ends, hazards = _extrapolated(chances, width, horizon)
        for index, end in enumerate(ends[: len(ends) // 2].tolist()):
            if chances[2 * end] > tuning.MOST_EARLY_CHANCE or end * width > longest:
                return None
            later = hazards[index : 2 * index + 2]  # one match could be a crossing
            sure = math.isinf(target)
            mismatch = float(np.abs(later / (max(later[-1], tuning.SURE_HAZARD) if sure else target) - 1).max())
            if mismatch <= (tuning.SURE_MISMATCH if sure else tuning.MISMATCH):
                simulated = 4 * math.ceil(tuning.SETTLING_MARGIN * end * width / 4)
                return Extrapolation(float(simulated), float(coarsen(np.round(mismatch, 7), 8)))
        width *= _RUNG_RATIO
    return None
