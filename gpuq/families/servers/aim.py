"""What the two kinds of proposal share."""

from dataclasses import dataclass

import numpy as np

from gpuq.arrays import Array
from gpuq.families.servers import tuning

_LARGEST_EXPONENT = 9  # a route of a millionth of the answer then still counts as small


def mistiming(luck: Array, ratio: float) -> Array:
    """Roughly, the relative variance that comes of windows which can open only at times this far apart."""
    return np.asarray(np.expm1(np.minimum((1 + tuning.MISTIMED_LUCK * luck) * np.log(ratio), _LARGEST_EXPONENT)))


@dataclass(frozen=True, eq=False)
class Aim:
    """One way to a wait above `level`: all servers stay busy from `horizon` before the customer comes.

    The window runs from then to the deadline, which is `level` after the customer comes.
    """

    level: float
    horizon: float
    log_chance: float  # a rough estimate
    luck: float  # how much of minus that is owed to the tilt
    price: float  # the rise of the log chance for each unit of work that small jobs add

    @property
    def window(self) -> float:
        return self.horizon + self.level

    def weights(self, start: Array, size: Array) -> Array:
        """How much likelier, on this way, is a job that starts so long after the window opens. At least 1."""
        raise NotImplementedError
