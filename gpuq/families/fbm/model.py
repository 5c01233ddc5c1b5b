"""The model."""

from typing import Annotated

from pydantic import Field

from gpuq.families.base import Model
from gpuq.spec import NonNegative, Positive


class FractionalBrownian(Model):
    """A slotted queue fed by fractional Gaussian noise with this `mean` and `std` per slot."""

    _tag = ("type", "fbm")
    mean: NonNegative
    std: Positive
    hurst: Annotated[Positive, Field(lt=1)]
    capacity: Positive

    def _horizon_unit(self) -> str:
        return "slots"

    def _offered_and_served(self) -> tuple[float, float]:
        return self.mean, self.capacity
