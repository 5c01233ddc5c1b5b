"""Many small steps as one draw, so that the cost of a path grows only as the logarithm of its length.

Twin of kernels/passage/leaps.h. A tier has a length m, and for each stage a cutoff above which a value is large and
rare in m steps. A leap is the run of steps without a large value, up to m; the step that ends it is an exact one.
Only the sum of the small values is approximated: by a cubic in a normal value, with their first four cumulants,
rounded at random to their lattice. A path leaps only while it is too far from either end to reach it that way.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from gpuq.arrays import Array, Integers
from gpuq.tables.piecewise import Table
from gpuq.tables.tabulated import Tabulated

NORMAL_OFFSET, EXPONENT_OFFSET = 10, 32  # tables take and give no negative numbers
FIELDS = 6  # of small_values.Small, that a kernel reads


def cubic(variance: Array, bend: Array, twist: Array, z: Array) -> Array:
    """Of a normal value, with the mean 0 and this variance."""
    deviation = np.sqrt(variance)
    bend = np.clip(bend, -deviation / 2, deviation / 2)
    twist = np.clip(twist, -variance / 16, variance / 16) / (deviation + 1e-300)
    return np.sqrt(variance - 2 * bend * bend - 6 * twist * twist) * z + bend * (z * z - 1) + twist * z * (z * z - 3)


@cache
def function_tables() -> list[Table]:
    """The quantiles of a normal law, exp(-x), and -ln(u)."""
    from scipy.special import ndtr

    normal, exponential = (
        Tabulated.of_function(sf, np.empty(0), maximum=np.inf, lattice=False)
        for sf in (lambda x: ndtr(NORMAL_OFFSET - x), lambda x: np.exp(-x))
    )
    return [normal.isf, exponential.sf, exponential.isf]


@dataclass(frozen=True, eq=False)
class Leaps:
    """Tier 0 is the exact step."""

    off_floor: float  # if not 0, leaps are reflected at the floor, and a path counts as at least this far from it
    length: Array  # by tier, as are the next three
    variance: Array  # of a step without large values
    clearance: Array  # the least distance from the level and the floor
    log_small: Array  # of the chance that a step has no large value
    first_small: Integers  # by tier and stage: a cell
    boost: Array  # likewise: how many times a leap raises the odds of a large value
    small: Array  # likewise: FIELDS numbers
    highest: Integers  # the tier, by row epoch and node
    lean: Array  # the tilt, per unit of value; by row epoch, node and stage
    functions: list[Table]

    @classmethod
    def none(cls, stages: int) -> "Leaps":
        nothing, zero = np.zeros(0), np.zeros(1)
        return cls(
            0.0, np.ones(1), zero, zero, zero, np.zeros(stages, int), np.ones(stages), nothing, nothing, nothing, []
        )

    def tier(self, row: Array, room: Array, depth: float) -> Array:
        if len(self.length) == 1:
            return np.zeros(len(row), dtype=np.int64)
        distance = np.minimum(room, np.maximum(depth - room, self.off_floor))
        return np.minimum(self.highest[row], np.maximum(np.searchsorted(self.clearance, distance, "right") - 1, 0))

    def pick_step(self, tier: Array, u: Array) -> tuple[Array, Array]:
        """The steps before a large value, about as they are distributed, and the likelihood ratio for one."""
        warp = self.log_small[tier] * self.length[tier] / 2
        return np.floor((u + warp * u * (1 - u)) * self.length[tier]), self.length[tier] * (1 + warp * (1 - 2 * u))

    def exp(self, exponent: Array) -> Array:
        return self.functions[1](EXPONENT_OFFSET - exponent) * float.fromhex("0x1.1f43fcc4b662cp+46")

    def normal(self, entry: Array, lean: Array, length: Array, u: Array) -> tuple[Array, Array]:
        """A tilted normal value, and the logarithm of its likelihood ratio."""
        tilt = np.clip(lean * np.sqrt(self.small[FIELDS * entry + 2] * length), -1, 1)
        z = self.functions[0](u) - NORMAL_OFFSET
        return z + tilt, -tilt * (z + tilt / 2)

    def from_lowest(self, tier: Array, count: Array, rise: Array, u: Array) -> Array:
        """How far a Brownian bridge with this rise ends above its minimum."""
        return (rise + np.sqrt(rise * rise + 2 * self.variance[tier] * count * self.functions[2](u))) / 2

    def sum(self, entry: Array, count: Array, z: Array, u: Array) -> Array:
        """Of `count` small values."""
        base, mean, variance, bend, twist, grain = self.small.reshape(-1, FIELDS)[entry].T
        variance = np.maximum(variance * count - grain * grain / 6, 0)  # rounding adds that back
        rest = count * mean + cubic(variance, bend, twist, z)
        return count * base + np.where(grain > 0, grain * np.floor(rest / np.where(grain > 0, grain, 1) + u), rest)
