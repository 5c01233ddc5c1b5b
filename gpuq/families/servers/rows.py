"""Rows of the sampler: a proposal's chances for the cells of one law."""

import numpy as np

from gpuq.arrays import Array
from gpuq.estimators.cells import Cells
from gpuq.families.servers import tuning
from gpuq.families.servers.aimed import LARGEST_EXPONENT
from gpuq.families.servers.arrivals import tilted_gaps
from gpuq.families.servers.station import Station

BITS = 12  # kept of each weight, so that a plan does not depend on how BLAS orders its sums


def summed(chances: Array, masses: Array) -> tuple[Array, Array]:
    """Cumulative chances from 0, and the log ratios to the true law that follow from them after rounding."""
    sums = np.zeros((*chances.shape[:-1], chances.shape[-1] + 1))
    np.cumsum(chances, axis=-1, out=sums[..., 1:])
    with np.errstate(divide="ignore"):
        return sums, np.log(np.diff(sums) / np.maximum(masses, 1e-300)).clip(-LARGEST_EXPONENT)


def gap_rows(cells: Cells, theta: Array, untilted: Array) -> tuple[Array, Array]:
    """Tilted gaps, but for a share that keeps the true law."""
    untilted = np.minimum(untilted, 1)[..., None]
    return summed((1 - untilted) * tilted_gaps(cells, theta) + untilted * cells.mass, cells.mass)


def wild_jobs(station: Station, cells: Cells, left: Array) -> Array:
    """By time left and cell: the chances of a job that is long for that time, with each order of rarity alike."""
    rarity = np.maximum(np.maximum(cells.edges[1:], station.service.sf(left)[:, None]), 1e-300)
    chances = cells.mass / rarity * ((cells.high > tuning.WILD_SIZE * left[:, None]) | (cells.edges[:-1] == 0))
    return np.asarray(chances / chances.sum(axis=1, keepdims=True))
