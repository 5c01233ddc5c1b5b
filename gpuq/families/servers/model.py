"""The model."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator

from gpuq.errors import InputError
from gpuq.families.base import Model
from gpuq.laws.base import finite_mean, table_of
from gpuq.laws.building import AnyLaw
from gpuq.spec import Word

MAX_SERVERS = 1024


def _server_count(value: Any) -> int:
    if isinstance(value, bool | str) or not hasattr(value, "real") or value not in range(1, MAX_SERVERS + 1):
        raise ValueError(f"must be a whole number from 1 to {MAX_SERVERS:,}, not {value!r:.40}")
    return int(value)


ServerCount = Annotated[int, BeforeValidator(_server_count)]
Delay = Annotated[Literal["wait", "sojourn"], Word]


class GGc(Model):
    """A customer's delay at like servers, first come first served: the wait, or the sojourn, which adds the service."""

    _tag = ("type", "ggc")
    _labels = {"tail": ("delay x", "P(delay > x)")}
    service: AnyLaw
    interarrival: AnyLaw
    servers: ServerCount
    delay: Delay = "wait"

    def _check(self) -> None:
        if self.servers > 1 and not finite_mean(self.interarrival, "interarrival"):
            raise InputError("is always 0, so all customers come at once", "interarrival")

    def _offered_and_served(self) -> tuple[float, float]:
        return table_of(self.service).mean, self.servers * table_of(self.interarrival).mean

    def _never_fills(self) -> bool:
        """Whether nobody ever waits."""
        return table_of(self.service).maximum <= self.servers * table_of(self.interarrival).minimum * (1 + 2e-15)

    def _lattice(self) -> bool:
        return table_of(self.service).lattice and table_of(self.interarrival).lattice

    def _erlangs(self) -> float:
        """The offered load: the mean number of busy servers."""
        return self.servers * self._load()
