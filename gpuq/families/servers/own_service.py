"""The part of a sojourn that is the customer's own service. It is drawn first, and the wait must supply the rest."""

from dataclasses import dataclass

import numpy as np

from gpuq.arrays import Array
from gpuq.estimators.cells import Cells
from gpuq.families.servers import tuning
from gpuq.families.servers.renewals import size_thresholds
from gpuq.families.servers.station import Station
from gpuq.tables.tabulated import LARGEST

_LARGEST_EXPONENT = 200


@dataclass(frozen=True)
class OwnService:
    cells: Cells
    masses: Array  # 0 above the level, where the wait does not matter
    waits: Array  # that each cell needs

    @classmethod
    def of(cls, station: Station, level: float) -> "OwnService":
        top = station.threshold(level)
        shares = np.append(tuning.OWN_SERVICE_WAITS, np.linspace(0, 1, tuning.OWN_SERVICE_CELLS))
        sizes = size_thresholds(station.service, LARGEST)
        cells = Cells.cut(station.service, np.append(sizes[sizes < top], top * (1 - shares)))
        below = cells.edges[1:] - cells.mass / 2 > station.unaided(level)
        return cls(cells, cells.mass * below, np.maximum(level - cells.mean, 0))

    def chances(self, levels: Array, log_chances: Array) -> Array:
        """By level and cell: that of the service, times that of the wait it needs over that of the level.

        The two nearest levels share each cell.
        """
        nearness = np.array([np.interp(self.waits, levels, row) for row in np.eye(len(levels))])
        rise = np.interp(self.waits, levels, log_chances) - log_chances[:, None]
        return np.asarray(self.masses * nearness * np.exp(np.minimum(rise, _LARGEST_EXPONENT)))
