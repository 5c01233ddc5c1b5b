"""A ceiling B in place of an infinite buffer, so that no path, and no score, is larger than the question needs.

Work that spills over B would have taken 1 / drift slots a unit to drain, all of them above the level x. So if the
queue with the ceiling loses work at the rate L, the infinite one has

    P(Q > x) = (P_B(Q > x) + L / drift) / (1 + L / drift),    P(Q = x) = P_B(Q = x) / (1 + L / drift).

By Wald's identity this is exact if a descent passes x in the same way whether it began at B or higher: with the same
undershoot, in the same phase. That holds with exponential gaps, or a capacity of 1 on a lattice. Otherwise each such
descent is wrong by at most the mean undershoot and the phases' spread, in units of work, which bounds the bias.
"""

import math

import numpy as np

from gpuq.arrays import Array, geometric_grid
from gpuq.estimators.walk.setup import Setup

_LATTICE_PERIODS = 5040  # has every small divisor
_SLOWEST_DRAIN = 0.01  # of a typical capacity: at a lesser drift, noise ends a descent


def descent_error(setup: Setup, headroom: float) -> tuple[float, float]:
    """The work by which a descent from the ceiling may be wrong, and the most that a further unit of height adds."""
    if setup.drift > 1e100:
        return headroom, 0.0
    heights = np.append(0, geometric_grid(1e-3 * min(setup.drain, headroom), headroom, 1.3))
    beyond = np.zeros(len(heights))  # P(undershoot > height) is at most E(capacity - height)+ / drift
    for stage in setup.stages:
        for law, share in setup.shares(stage) if stage.scale < 0 else ():
            beyond -= stage.scale * share * law.integral(heights / -stage.scale) / setup.drift
    beyond = np.minimum(beyond, 1) * (not setup.restarts_exactly)
    # A descent ends in a phase in proportion to the work that it drains; in one that overloads, only by chance.
    bias = setup.phase_bias - np.median(setup.phase_bias[setup.initial >= setup.initial.max() / 2])
    drains = np.maximum(-setup.mean_change, setup.drain**2 / (setup.drain + np.abs(bias)))
    ending = setup.initial * drains / (setup.initial * drains).sum()
    beyond += (ending * (np.abs(bias) > heights[:, None])).sum(axis=1)
    return float(np.diff(heights) @ beyond[:-1]), float(beyond[-1])


def _periodicity(setup: Setup, headroom: float) -> float:
    """How much a lattice walk still remembers, after a descent, of where it began modulo any step that it can take."""
    reach = -setup.stages[0].scale * float(setup.stages[0].laws[0].isf(1e-3))
    if reach <= 1 or reach > _LATTICE_PERIODS / 4:
        return float(reach > 1)
    log_modulus = np.zeros(_LATTICE_PERIODS // 2 + 1)
    for stage in setup.stages:
        for law, share in setup.shares(stage):
            sf = law.sf(np.arange(-1.0, _LATTICE_PERIODS))
            log_modulus += share * np.log(np.minimum(np.abs(np.fft.rfft(-np.diff(sf))) + sf[-1], 1) + 1e-300)
    return math.exp(headroom / 2 / reach * log_modulus[int(_LATTICE_PERIODS / reach) :].max())


def _slow_draining(setup: Setup, headroom: float, spills: Array) -> float:
    """By what share the time to drain is wrong, if work spills mostly in a rare phase that lasts while it drains."""
    if setup.drift > 1e100:
        return 0.0
    rates = np.maximum(-setup.mean_change, _SLOWEST_DRAIN * setup.drain)
    lasting = (setup.mean_change < 0) & (setup.phase_bias > headroom / 4)
    blame = np.maximum(spills / max(spills.sum(), 1e-300) - 2 * setup.initial, 0)
    return float((blame * lasting) @ np.abs(setup.drift / rates - 1))


def ceiling_bias(setup: Setup, answer: float, halfway: float, spilt: float, spills: Array) -> float:
    """`halfway` is P_B(Q > (x + B) / 2), `spilt` is L / drift, and `spills` splits it by the phase where it began."""
    headroom = setup.buffer - setup.level
    work, per_height = descent_error(setup, headroom)
    per_height += _slow_draining(setup, headroom, spills)
    descents = 2 * halfway / headroom  # per unit of work drained, since each spends half its time above halfway
    time_above = descents * work + per_height * spilt / (1 + spilt)
    if setup.measure != "pmf":
        return setup.factor * time_above
    return answer * time_above + descents * min(work / headroom + _periodicity(setup, headroom), 1)
