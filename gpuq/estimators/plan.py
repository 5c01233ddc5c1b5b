"""What an estimator hands to a back end."""

from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass, is_dataclass
from typing import ClassVar

from gpuq.arrays import Array
from gpuq.errors import InputError
from gpuq.estimators.philox import Random

Tick = Callable[[], None]  # called often by long loops; raises to abandon them
planning_tick: ContextVar[Tick] = ContextVar("planning_tick", default=lambda: None)


class Abandoned(Exception):
    """What a tick raises."""


class Kernel:
    """A dataclass whose fields are those of a plan struct in kernels/, with the NumPy twin of that kernel."""

    compiled_name: ClassVar[str | None] = None

    def outcomes(self, random: Random, tick: Tick) -> Array:
        """Score, divisor and steps of each replication, as in kernels/portable.h."""
        raise NotImplementedError

    def batch_size(self) -> int:
        """Replications that the twin should take at once."""
        return 16_384

    def scratch_words(self, source_words: int) -> int:
        return 0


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
    doubt: float = 0.0  # size of a part of the answer that no affordable run would sample
    caveat: str = ""  # if set, why no interval from this plan can be trusted
    denominator: Kernel | None = None  # its mean score divides the estimate


@dataclass(frozen=True)
class Certain:
    """An answer that needs no simulation."""

    value: float


class OutOfReach(Exception):
    """Why no plan can be made for one level. The other levels go on."""


class Unsuited(InputError):
    """The method asked for does not fit the model."""
