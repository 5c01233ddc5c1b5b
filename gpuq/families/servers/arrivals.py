"""How the stream of arrivals answers to a reward for each customer.

If a customer multiplies a path's weight by exp(gain) on average, the weight grows with time at the rate theta for
which E exp(-theta gap) = exp(-gain). Under that weight the gaps are tilted by exp(-theta gap).
"""

from functools import lru_cache

import numpy as np

from gpuq.arrays import Array, geometric_grid
from gpuq.estimators.cells import Cells
from gpuq.families.servers import tuning
from gpuq.families.servers.renewals import size_thresholds
from gpuq.tables.tabulated import LARGEST, Tabulated

_TILTS = geometric_grid(1e-24, 1e16, 1.1)  # times the rate of arrivals


def gap_cells(gaps: Tabulated, strongest_tilt: float) -> Cells:
    """As fine among the short gaps as this tilt needs."""
    body = size_thresholds(gaps, LARGEST)
    body = body[gaps.sf(body) > tuning.RAREST_GAP]
    short = gaps.isf(1 - tuning.SHORT_GAP_CHANCES)
    return Cells.cut(gaps, np.append(body, short[(short - gaps.offset) * strongest_tilt > tuning.FLAT_TILT]))


def tilted_gaps(cells: Cells, theta: Array) -> Array:
    """The chances of the cells, along a new last axis."""
    chances = cells.mass * np.exp(-theta[..., None] * (cells.mean - cells.mean.min()))
    return np.asarray(chances / chances.sum(axis=-1, keepdims=True))


class Arrivals:
    def __init__(self, gaps: Tabulated) -> None:
        cells = Cells.cut(gaps, gaps.isf(np.append(1 - tuning.SHORT_GAP_CHANCES, 0.8 ** np.arange(1, 250))))
        theta, least = _TILTS / gaps.mean, cells.mean.min()
        exponents = -np.outer(theta, cells.mean - least)
        change = np.expm1(exponents) @ cells.mass
        log_mean = np.where(change > -0.5, np.log1p(change.clip(-0.5)), np.log(np.exp(exponents) @ cells.mass))
        self._gain = np.maximum.accumulate(theta * least - log_mean)
        self._ratio = theta / self._gain
        self._rate = 1 / np.maximum(tilted_gaps(cells, theta) @ cells.mean, 1 / theta[-1])
        self._spread = float(np.clip(cells.mass @ (cells.mean / gaps.mean - 1) ** 2, 1e-6, 1))

    def growth(self, gain: Array) -> Array:
        """Theta. Long gaps may have no moment generating function, so a loss is taken to second order."""
        loss = np.expm1(self._spread * np.minimum(gain, 0)) / self._spread
        return np.asarray((np.maximum(gain, 0) + loss) * np.interp(gain, self._gain, self._ratio))

    def gain(self, rate: Array) -> Array:
        """The most under which arrivals come no faster."""
        return np.asarray(np.interp(rate, np.maximum.accumulate(self._rate), self._gain))

    def rate(self, gain: Array) -> Array:
        """Of arrivals under the tilt: the slope of `growth`."""
        return np.asarray(np.exp(self._spread * np.minimum(gain, 0)) * np.interp(gain, self._gain, self._rate))


arrivals_of = lru_cache(maxsize=8)(Arrivals)
