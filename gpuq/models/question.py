"""A model, a measure and a level: the unit that estimators and formulas answer."""

import math
from dataclasses import dataclass
from typing import Literal, get_args

from gpuq.errors import InputError
from gpuq.models.queues import Fluid, Model, Recursion, Sum
from gpuq.models.sources import ConstantRate

Measure = Literal["tail", "pmf", "loss_rate", "loss_fraction", "tail_at_onset", "busy_period", "activity_period"]
MEASURES = get_args(Measure)
LOSSES = ("loss_rate", "loss_fraction")
FLUID_ONLY = ("tail_at_onset", "busy_period", "activity_period")
CRITICAL_LOAD = 1 - 1e-9  # means are known to about 1e-10


class Unstable(InputError):
    """No steady state. In a sweep this marks one point instead of stopping the run."""


@dataclass(frozen=True)
class Question:
    model: Model
    measure: str
    level: float

    @property
    def buffer(self) -> float:
        return self.level if self.measure in LOSSES else getattr(self.model, "buffer", math.inf)

    @property
    def loss_unit(self) -> float:
        """What a unit of lost work counts for."""
        return 1 / self.model._offered_and_served()[0] if self.measure == "loss_fraction" else 1.0


def check_measure(model: Model, measure: str) -> None:
    """Refuse a measure that the model does not have."""
    kind = (model._tag or ("", ""))[1]
    if measure in FLUID_ONLY and not isinstance(model, Fluid):
        raise InputError(f"{measure} needs a fluid model, not {kind}", "measure")
    if measure == "pmf" and not model._lattice():
        raise InputError("pmf needs a lattice model: slotted, with whole amounts throughout", "measure")
    if measure in LOSSES:
        if not isinstance(model, Recursion | Fluid):
            raise InputError(f"{measure} needs a gg1, lindley or fluid model, not {kind}", "measure")
        if math.isfinite(model.buffer):
            raise InputError(f"the levels of {measure} are buffer sizes; remove this key", "model.buffer")
    if isinstance(model, Fluid) and measure in ("tail_at_onset", "activity_period"):
        _check_silences(model, measure)
    if isinstance(model, Sum) or measure == "activity_period":
        return
    offered, served = model._offered_and_served()
    limited = measure in LOSSES or math.isfinite(getattr(model, "buffer", math.inf))
    if math.isinf(offered) and (measure in LOSSES or not limited):
        raise Unstable("the arriving work has an infinite mean (tail index at most 1); a finite one is needed", "model")
    if not limited and model._load() > CRITICAL_LOAD and not never_fills(model):
        raise Unstable(
            f"the queue is unstable: its load is {model._load():.6g} (work {offered:.6g} against {served:.6g} served); "
            "an infinite buffer needs a load below 1",
            "model",
        )


def _check_silences(model: Fluid, measure: str) -> None:
    varying = [(i, s) for i, s in enumerate(model.sources) if not isinstance(s, ConstantRate) and s._mean_rate() > 0]
    if not varying:
        raise InputError(f"{measure} needs a source that switches on and off", "measure")
    for index, source in varying:
        if source._least_rate() > 0:
            raise InputError(f"is never silent, so {measure} has no meaning", f"model.sources.{index}")
        for key, law in source._periods().items():
            if law._table.sf(0.0) < 1 - 1e-9:
                raise InputError(f"{measure} needs periods that are never 0", f"model.sources.{index}.{key}")


def never_fills(model: Model) -> bool:
    """Whether the most that can arrive is always served at once."""
    if isinstance(model, Recursion):
        return model._peak() <= model._drain()._table.minimum * (1 + 1e-12)
    if isinstance(model, Fluid):
        return sum(source._peak_rate() for source in model.sources) <= model.capacity * (1 + 1e-12)
    return isinstance(model, Sum) and model.terms._table.maximum == 0
