"""A lattice that the walk all but keeps to, and that leaps do not: values with a slight jitter, or rare odd ones.

The answer is then a staircase in the level, and leaps would smooth it. After n steps, a period p is left with the
amplitude |E exp(2 pi i step / p)|^n.
"""

from collections.abc import Callable

import numpy as np

from gpuq.arrays import Array, geometric_grid
from gpuq.estimators.passage import tuning
from gpuq.estimators.walk.setup import Stage

_NEGLIGIBLE = 1e-3  # values that a path meets less often than this are left out
_ON_LATTICE = 1e-3  # of a period


def _deviations(stage: Stage, steps: float) -> tuple[Array, Array]:
    """From the median, in the walk's units; and their masses."""
    law = stage.laws[0]
    values, masses = law.quadrature
    met = np.cumsum(masses) > _NEGLIGIBLE / steps
    values, position = np.unique(values[met], return_inverse=True)
    return abs(stage.scale) * (values - float(law.isf(0.5))), np.bincount(position, masses[met]) / masses[met].sum()


def _frequencies(deviations: Array, masses: Array, steps: float, matters: Callable[[float], bool]) -> Array:
    """Those at which a deviation that a path meets often is a whole number of periods, each fitted to the others."""
    order = np.argsort(-np.abs(deviations))
    chances = geometric_grid(min(tuning.PERIOD_SIGHTINGS / steps, 0.5), 0.5, 4)
    sizes = np.unique(np.abs(deviations[order[np.searchsorted(np.cumsum(masses[order])[:-1], chances)]]))
    frequencies = np.outer(
        1 / np.array([*filter(matters, sizes.tolist())]), np.arange(1, tuning.MOST_PERIODS + 1)
    ).ravel()
    turns = np.outer(frequencies, deviations)
    residues = turns - np.rint(turns)
    near = residues**2 @ masses < tuning.WIDEST_JITTER**2
    weights = masses * (np.abs(residues[near]) < 3 * tuning.WIDEST_JITTER)
    centred = deviations - (weights @ deviations / weights.sum(axis=1))[:, None]
    slopes = (weights * centred * residues[near]).sum(axis=1) / ((weights * centred**2).sum(axis=1) + 1e-300)
    return frequencies[near] - slopes.clip(-frequencies[near] / 4, frequencies[near] / 4)


def lost_period(
    stages: tuple[Stage, ...],
    grains: Array,
    variances: Array,
    steps: float,
    scatter: float,
    matters: Callable[[float], bool],
) -> float:
    """The most that a period, times the amplitude that leaps take from it, comes to.

    The arrays are the leaps' own, by stage. `matters` tells whether a period is long enough to be sought. A lattice
    that shifts with each step, as parity does, is also lost over `scatter`, the spread of the passage's time in steps.
    """
    atoms = [_deviations(stage, steps) for stage in stages]
    frequencies = np.concatenate([_frequencies(*own, steps, matters) for own in atoms])
    true, leapt = np.ones((2, len(frequencies)))
    shift = np.zeros(len(frequencies))  # of the lattice in a step, in periods
    for stage, (deviations, masses), grain, variance in zip(stages, atoms, grains, variances, strict=True):
        angles = 2 * np.pi * np.outer(frequencies, deviations)
        fall, turn = 2 * np.sin(angles / 2) ** 2 @ masses, np.sin(angles) @ masses
        true *= np.exp(-steps * np.maximum(fall - (fall**2 + turn**2) / 2, 0))  # 1 - |phi|^2, without cancellation
        shift += frequencies * stage.scale * float(stage.laws[0].isf(0.5))
        shift += np.sign(stage.scale) * np.arctan2(turn, 1 - fall) / (2 * np.pi)
        periods = frequencies * abs(stage.scale) * grain
        kept = (periods > 0.5) & (np.abs(periods - np.rint(periods)) < _ON_LATTICE)
        spread = np.minimum(2 * np.pi * frequencies * abs(stage.scale) * np.sqrt(variance * steps), 10)
        leapt *= np.where(kept, 1, np.exp(-(spread**2) / 2))
    lost = (true - leapt) / np.hypot(1, 2 * np.pi * (shift - np.rint(shift)) * scatter)
    return float((lost.round(4) / frequencies).max(initial=0))
