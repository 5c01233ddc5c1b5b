"""What the two kinds of proposal share."""

from dataclasses import dataclass

from gpuq.arrays import Array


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
