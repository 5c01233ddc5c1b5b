"""The models whose tails gpuq estimates."""

import math
from typing import Annotated, Any, Literal

from pydantic import Field, PlainValidator

from gpuq.errors import InputError
from gpuq.laws.base import AnyLaw, Law
from gpuq.models.markov import MAX_STATES, check_whole_period
from gpuq.models.modulated import Arrivals, Modulated, as_modulated
from gpuq.models.sources import MAX_SOURCES, AnySource, PoissonFlows
from gpuq.spec import NonNegative, Positive, Spec, Unlimited, Word, build_tagged

MAX_TERMS = 10**9
MAX_SOURCE_TABLES = 10_000


def _is_whole(amount: float) -> bool:
    return math.isinf(amount) or amount == math.floor(amount)


class Model(Spec):
    def _lattice(self) -> bool:
        return False

    def _offered_and_served(self) -> tuple[float, float]:
        """Mean work per customer, slot or unit of time."""
        raise NotImplementedError

    def _load(self) -> float:
        offered, served = self._offered_and_served()
        return offered / served if served else math.inf if offered else 0.0

    def _drift(self) -> float:
        offered, served = self._offered_and_served()
        return served - offered


class Recursion(Model):
    """Q' = (Q + A - C)+, with or without a buffer limit."""

    buffer: Unlimited = math.inf
    overflow: Annotated[Literal["after_drain", "before_drain"], Word] = "after_drain"

    def _streams(self) -> tuple[Modulated, ...]:
        raise NotImplementedError

    def _drain(self) -> Law:
        raise NotImplementedError

    def _peak(self) -> float:
        return sum(max(law._table.maximum for law in stream.states) for stream in self._streams())

    def _arrival_laws(self) -> list[Law]:
        return [law for stream in self._streams() for law in stream.states]

    def _lattice(self) -> bool:
        return _is_whole(self.buffer) and all(law._table.lattice for law in [self._drain(), *self._arrival_laws()])

    def _offered_and_served(self) -> tuple[float, float]:
        return sum(stream._mean() for stream in self._streams()), self._drain()._table.mean


class GG1(Recursion):
    """The waiting time in a first-come, first-served queue: W' = (W + service - interarrival)+."""

    _tag = ("type", "gg1")
    service: AnyLaw
    interarrival: AnyLaw

    def _streams(self) -> tuple[Modulated, ...]:
        return (as_modulated(self.service),)

    def _drain(self) -> Law:
        return self.interarrival


class Lindley(Recursion):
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


class Fluid(Model):
    """A buffer filled by `sources` and drained at rate `capacity`."""

    _tag = ("type", "fluid")
    capacity: NonNegative
    slotted: Annotated[bool, Field(strict=True)] = False
    buffer: Unlimited = math.inf
    sources: Annotated[tuple[AnySource, ...], Field(min_length=1, max_length=MAX_SOURCE_TABLES)]

    def _check(self) -> None:
        names: set[str] = set()
        for index, source in enumerate(self.sources):
            if source.name is not None:
                if source.name in names or source.name.isdigit() or "." in source.name:
                    raise InputError("must be unique, not a number, and without dots", f"sources.{index}.name")
                names.add(source.name)
            for key, law in source._periods().items() if self.slotted else ():
                check_whole_period(law, f"sources.{index}.{key}")
        total = sum(s._mean_flows() if isinstance(s, PoissonFlows) else getattr(s, "count", 0) for s in self.sources)
        if total > MAX_SOURCES:
            raise InputError(f"{total:.0f} sources and flows at a time; the limit is {MAX_SOURCES}", "sources")

    def _lattice(self) -> bool:
        amounts = [self.capacity, self.buffer, *(rate for source in self.sources for rate in source._rates())]
        return self.slotted and all(map(_is_whole, amounts))

    def _offered_and_served(self) -> tuple[float, float]:
        return sum(source._mean_rate() for source in self.sources), self.capacity


class Sum(Model):
    """The sum of `count` independent `terms`."""

    _tag = ("type", "sum")
    terms: AnyLaw
    count: AnyLaw

    def _check(self) -> None:
        if not self.count._table.lattice:
            raise InputError("must be a whole number, or a law of whole numbers", "count")
        if self.count._table.mean > MAX_TERMS:
            raise InputError(f"needs a finite mean of at most {MAX_TERMS:,}, not {self.count._table.mean:g}", "count")

    def _lattice(self) -> bool:
        return self.terms._table.lattice


class FractionalBrownian(Model):
    """A slotted queue fed by fractional Gaussian noise with this `mean` and `std` per slot."""

    _tag = ("type", "fbm")
    mean: NonNegative
    std: Positive
    hurst: Annotated[Positive, Field(lt=1)]
    capacity: Positive

    def _offered_and_served(self) -> tuple[float, float]:
        return self.mean, self.capacity


def as_model(value: Any) -> Model:
    return build_tagged(value, "type", (GG1, Lindley, Fluid, Sum, FractionalBrownian))


AnyModel = Annotated[Model, PlainValidator(as_model)]
