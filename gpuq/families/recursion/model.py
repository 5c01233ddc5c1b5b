"""The models."""

import math
from typing import Annotated, Literal

from gpuq.errors import InputError
from gpuq.families.base import CRITICAL_LOAD, Model, is_whole
from gpuq.families.recursion.modulated import Arrivals, Modulated, as_modulated
from gpuq.laws.base import Law, table_of
from gpuq.laws.building import AnyLaw
from gpuq.laws.markov import MAX_STATES
from gpuq.spec import Positive, Unlimited, Word


class Recursion(Model):
    """Q' = (Q + A - C)+, where C is `_drain_rate` times a value of `_drain`."""

    def _streams(self) -> tuple[Modulated, ...]:
        raise NotImplementedError

    def _drain(self) -> Law:
        raise NotImplementedError

    def _drain_rate(self) -> float:
        return 1.0

    def _limit(self) -> float:
        """The buffer."""
        return math.inf

    def _is_dam(self) -> bool:
        return False

    def _peak(self) -> float:
        return sum(max(table_of(law).maximum for law in stream.states) for stream in self._streams())

    def _never_fills(self) -> bool:
        return self._peak() <= self._drain_rate() * table_of(self._drain()).minimum * (1 + 2e-15)

    def _critical(self) -> bool:
        """What is always served, as with a large offset, adds nothing to the error of the means."""
        offered, served = self._offered_and_served()
        offset = (1 - 1e-4) * min(self._drain_rate() * table_of(self._drain()).offset, offered)
        return offered - offset > CRITICAL_LOAD * (served - offset)

    def _arrival_laws(self) -> list[Law]:
        return [law for stream in self._streams() for law in stream.states]

    def _lattice(self) -> bool:
        laws = [self._drain(), *self._arrival_laws()]
        return is_whole(self._limit()) and is_whole(self._drain_rate()) and all(table_of(law).lattice for law in laws)

    def _offered_and_served(self) -> tuple[float, float]:
        return sum(stream._mean() for stream in self._streams()), self._drain_rate() * table_of(self._drain()).mean


class Buffered(Recursion):
    """A queue, with or without a buffer limit."""

    buffer: Unlimited = math.inf
    overflow: Annotated[Literal["after_drain", "before_drain"], Word] = "after_drain"

    def _limit(self) -> float:
        return self.buffer

    def _is_dam(self) -> bool:
        return self.overflow == "before_drain"


class GG1(Buffered):
    """The waiting time in a first-come, first-served queue: W' = (W + service - interarrival)+."""

    _tag = ("type", "gg1")
    service: AnyLaw
    interarrival: AnyLaw

    def _streams(self) -> tuple[Modulated, ...]:
        return (as_modulated(self.service),)

    def _drain(self) -> Law:
        return self.interarrival

    def _horizon_unit(self) -> str:
        return "customers"


class Lindley(Buffered):
    """A slotted queue: Q' = (Q + arrivals - capacity)+."""

    _tag = ("type", "lindley")
    arrivals: Arrivals
    capacity: AnyLaw

    def _check(self) -> None:
        states = math.prod(len(stream.states) for stream in self._streams())
        if states > MAX_STATES:
            raise InputError(f"the streams have {states} joint states; the limit is {MAX_STATES}", "arrivals")

    def _streams(self) -> tuple[Modulated, ...]:
        return tuple(map(as_modulated, self.arrivals if isinstance(self.arrivals, tuple) else (self.arrivals,)))

    def _drain(self) -> Law:
        return self.capacity

    def _horizon_unit(self) -> str:
        return "slots"


class Risk(Recursion):
    """An insurer's largest excess of claims over premiums. Its tail at a reserve is the probability of ruin."""

    _tag = ("type", "risk")
    _labels = {
        "tail": ("reserve", "P(ruin)"),
        "quantile": ("chance of ruin", "reserve"),
        "shortfall": ("chance of ruin", "reserve + mean deficit"),
    }
    claims: AnyLaw
    interarrival: AnyLaw
    premium_rate: Positive

    def _check(self) -> None:
        if table_of(self.interarrival).maximum == 0:
            raise InputError("must not always be 0", "interarrival")

    def _streams(self) -> tuple[Modulated, ...]:
        return (as_modulated(self.claims),)

    def _drain(self) -> Law:
        return self.interarrival

    def _drain_rate(self) -> float:
        return self.premium_rate

    def _horizon_unit(self) -> str:
        return "time"
