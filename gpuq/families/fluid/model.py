"""The model."""

import math
from typing import Annotated

from pydantic import Field

from gpuq.errors import InputError
from gpuq.families.base import Model, is_whole
from gpuq.families.fluid.sources import MAX_SOURCES, AnySource, PoissonFlows
from gpuq.laws.markov import check_whole_period
from gpuq.spec import NonNegative, Unlimited

MAX_SOURCE_TABLES = 10_000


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
        return self.slotted and all(map(is_whole, amounts))

    def _horizon_unit(self) -> str:
        return "slots" if self.slotted else "time"

    def _offered_and_served(self) -> tuple[float, float]:
        return sum(source._mean_rate() for source in self.sources), self.capacity

    def _never_fills(self) -> bool:
        return sum(source._peak_rate() for source in self.sources) <= self.capacity * (1 + 1e-12)

    def _lattice_step(self) -> int:
        """A number that divides every content of a lattice model."""
        amounts = [self.capacity, self.buffer, *(rate for source in self.sources for rate in source._rates())]
        return math.gcd(*(int(amount) for amount in amounts if math.isfinite(amount))) or 1
