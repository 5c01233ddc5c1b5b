"""The values of a law that a leap adds up without drawing them."""

import math
from typing import NamedTuple

import numpy as np

from gpuq.arrays import Array
from gpuq.estimators.cells import Cells
from gpuq.estimators.passage import tuning
from gpuq.estimators.passage.leaps import cubic
from gpuq.tables.tabulated import Tabulated

POWERS = np.arange(2, 7)  # of the cumulants whose errors are counted
_COMMON = 0.1  # a value that is expected less often than this by the deadline does not break the lattice
_WHOLE_MEANS = 1e4  # times the cutoff: a larger mean leaves too few digits when its large values are taken off


class Small(NamedTuple):
    """One stage's values below a tier's cutoff. A kernel reads the first six fields."""

    base: float  # a value on their lattice
    mean: float = 0.0  # less the base
    variance: float = 0.0
    bend: float = 0.0  # of the cubic, for the third cumulant
    twist: float = 0.0  # and for the fourth
    grain: float = 0.0  # of the lattice, or 0
    cell: int = 0  # the first that is small
    chance: float = 0.0  # of a large value
    cutoff: float = 0.0
    errors: tuple[float, ...] = (0.0,) * 6  # of a step's log moment generating function, by power of the tilt from 1


def _lattice(law: Tabulated, cells: Cells, first: int, steps: float) -> tuple[float, float]:
    """A base and a grain."""
    common = (np.arange(len(cells)) >= first) & (cells.mass >= min(_COMMON / steps, cells.mass[first:].max()))
    values, grain = cells.low[common], 0.0
    if (cells.high[common] > values * (1 + 1e-13)).any():
        return float(values.min()), float(law.lattice)
    for other in np.abs(np.diff(values)).tolist():
        while other > 1e-9 * values.max():
            grain, other = other, abs(math.remainder(grain, other))
    steps_across = round(np.ptp(values) / grain) if grain else 0
    return float(values.min()), float(np.ptp(values) / steps_across if 0 < steps_across < 1e6 else law.lattice)


def _cumulants(centred: Array, masses: Array) -> Array:
    """From the second to the sixth."""
    m2, m3, m4, m5, m6 = ((masses * np.clip(centred, -1e45, 1e45) ** power).sum() for power in POWERS)
    return np.array([m2, m3, m4 - 3 * m2**2, m5 - 10 * m2 * m3, m6 - 15 * m4 * m2 - 10 * m3**2 + 30 * m2**3])


def _errors(cumulants: Array, bend: float, twist: float, grain: float, length: float) -> Array:
    """Those of a whole leap, and of one that a large value cuts short."""
    z, masses = np.polynomial.hermite_e.hermegauss(10)
    errors = np.zeros(len(POWERS))
    for count, share in ((length, 1), (length / 8, tuning.LARGE_PER_LEAP / 4)):
        made = _cumulants(cubic(cumulants[0] * count, np.array(bend), np.array(twist), z), masses / masses.sum())
        errors += share * np.abs(made - count * cumulants) / length
    # Rounding adds the variance that is allowed for only where the sum is spread over several grains.
    errors[0] += grain**2 / (12 * length) * min(0.1 * grain**2 / (cumulants[0] * length + 1e-300), 1)
    return errors / np.cumprod(POWERS)


def small_values(law: Tabulated, cells: Cells, lengths: Array, rarity: float, steps: float) -> list[Small]:
    """For each length; large values have a chance of at most `rarity` over it."""
    if law.constant:
        return [Small(law.maximum, cutoff=law.maximum)] * len(lengths)
    nodes, weights = np.polynomial.legendre.leggauss(4)
    edges = np.union1d(np.maximum(law.isf.edges, 0), cells.edges)
    uniforms = (edges[:-1, None] + np.diff(edges)[:, None] * (1 + nodes) / 2).ravel()
    values, masses, tiers = law.isf(uniforms), (np.diff(edges)[:, None] * weights / 2).ravel(), []
    for length in lengths.tolist():
        cell = int(np.searchsorted(cells.edges, rarity / length, "right")) - 1
        chance, cutoff = float(cells.edges[cell]), float(cells.high[cell])
        x, mass = values[uniforms > chance], masses[uniforms > chance] / (1 - chance)
        mean = float((mass * x).sum())
        if law.mean < _WHOLE_MEANS * cutoff:  # the survival function has more digits than the quantiles
            edge = float(law.isf(chance))
            mean = (law.mean - chance * edge - law.stop_loss_at(edge) * (chance > 0)) / (1 - chance)
        cumulants = _cumulants(x - mean, mass)
        cumulants *= cumulants[0] > (1e-9 * mean) ** 2  # else it is rounding
        variance, third, fourth = cumulants[:3].tolist()
        bend = third / (6 * variance + 1e-300)
        twist = fourth / (24 * variance + 1e-300) - 2 * bend**2
        base, grain = _lattice(law, cells, cell, steps)
        errors = tuning.MEAN_ERROR * mean, *_errors(cumulants, bend, twist, grain, length).tolist()
        tiers.append(Small(base, mean - base, variance, bend, twist, grain, cell, chance, cutoff, errors))
    return tiers
