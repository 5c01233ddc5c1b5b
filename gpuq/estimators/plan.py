"""What an estimator hands to a back end."""

from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass, is_dataclass
from typing import ClassVar, NamedTuple

from gpuq.arrays import Array
from gpuq.estimators.philox import Random

Tick = Callable[[], None]  # called often by long loops; raises to abandon them
planning_tick: ContextVar[Tick] = ContextVar("planning_tick", default=lambda: None)


class Abandoned(Exception):
    """What a tick raises."""


class WarpWords(NamedTuple):
    """The memory that a warp needs."""

    state: int  # of any replication
    longest: int  # for the longest path; one that outgrows a warp's own memory takes a room of kernels/rooms.h


class Kernel:
    """A dataclass of flat arrays, and the NumPy twin of the kernel that reads them.

    The C++ structs get their fields from these dataclasses: see `compile_flags` in gpuq/backends/lanes.py.
    """

    compiled_name: ClassVar[str | None] = (
        None  # a struct with `start` and `step`; without one, the twin runs everywhere
    )
    header: ClassVar[str] = ""  # where in kernels/ it stands

    @property
    def struct(self) -> type:
        """All plans of one class share one compiled kernel."""
        return type(self)

    def outcomes(self, random: Random, tick: Tick) -> Array:
        """Score, divisor and steps of each replication, as in kernels/portable.h."""
        raise NotImplementedError

    def batch_size(self) -> int:
        """Replications that the twin should take at once."""
        return 16_384

    def scratch_words(self) -> int:
        return 0

    def warp_words(self) -> "WarpWords | None":
        """None unless a GPU should give each replication a warp, and not a lane: see kernels/team.h."""
        return None


def table_bytes(part: object) -> int:
    """The memory of a kernel's arrays, apart from the laws' tables, which plans share."""
    fields = vars(part).values() if is_dataclass(part) else ()
    return int(getattr(part, "nbytes", 0)) + sum(map(table_bytes, fields))


@dataclass(frozen=True, eq=False)
class Plan:
    method: str
    kernel: Kernel
    minimum: int = 500  # replications before an interval is believed
    pilot: int = 4096  # and before a run may stop of its own accord
    growth: int = 16  # the most by which one round multiplies the sample
    doubt: float = 0.0  # a bound on the bias, either way: from paths that are left out, and from `cutoff`
    relative_doubt: float = 0.0  # more of the same, as a share of the answer
    caveat: str = ""  # if set, why no interval from this plan can be trusted
    denominator: Kernel | None = None  # its mean score divides the estimate
    lower_bound: float = 0.0  # proven, on the answer; an interval that lies clearly under it is not trusted
    largest_score: float = 0.0  # where one is known, the interval allows for such a score being yet to come
    cutoff: float = 0.0  # periods or steps shorter than this were approximated; 0 if the simulation is exact
    is_hazard: bool = False  # the mean score and its bounds are then a cumulative hazard H, and the answer 1 - exp(-H)


@dataclass(frozen=True)
class Certain:
    """An answer that needs no simulation."""

    value: float


class OutOfReach(Exception):
    """Why no plan can be made for one level. The other levels go on."""


def just_above(level: float, scale: float, lattice: bool) -> float:
    """The level to compare with, so that a content which equals it but for rounding is not above it."""
    return float(level // 1) if lattice and level >= 0 else level * (1 + 1e-13) + 1e-9 * scale
