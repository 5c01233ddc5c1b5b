"""What the draws of some paths need to know, and what they add to. Twin of kernels/fluid/drawing.h."""

from dataclasses import dataclass, field

import numpy as np

from gpuq.arrays import Array
from gpuq.families.fluid.twin.long_periods import LongPeriods
from gpuq.families.fluid.twin.resampling import SHARED, TAGS
from gpuq.families.fluid.twin.scans import Switches


@dataclass
class Drawing:
    """The arrays are by path."""

    lane: Array
    reach: Array
    horizon: Array
    end: Array
    tilt: Array
    theta: Array
    notable: Array
    last_horizon: Array
    least_resampled: Array
    switches: list[Switches] = field(default_factory=list)
    tags: list[Array] = field(default_factory=list)  # of the switches
    found: list[LongPeriods] = field(default_factory=list)

    def __post_init__(self) -> None:
        paths = len(self.lane)
        self.ratios, self.log_ratios, self.draws = np.ones((paths, TAGS)), np.zeros((paths, TAGS)), np.zeros(paths)

    @property
    def resamples(self) -> Array:
        return np.isfinite(self.least_resampled)

    def add(self, path: Array, time: Array, change: Array, tag: Array | int = SHARED) -> None:
        self.switches.append(Switches(path, time, change))
        self.tags.append(np.broadcast_to(tag, path.shape))

    def is_notable(self, path: Array, time: Array, length: Array, member: Array) -> Array:
        """Whether a rival may call a period long that begins at this time, in the direction in which it is drawn."""
        return np.asarray((member >= 0) & (length > self.notable[path, member]) & (time < self.last_horizon[path]))
