"""What can be asked of a model."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Measure:
    name: str
    level_label: str
    value_label: str
    needs: str = ""  # the models that have it, for the error message
    ceiling: float = 1.0
    is_loss: bool = False  # a level is then a buffer size
    is_duration: bool = False  # a level is then a length of time
    is_point: bool = False  # a level is then one whole number, and the value need not fall as it grows
    after_silence: bool = False  # averaged over the moments at which input resumes
    is_chance: bool = False  # a level is then a chance, and the value is a content, read off the tail
    takes_horizon: bool = False


_BUFFERED = "a gg1, lindley or fluid model"
TAIL = Measure("tail", "level x", "P(Q > x)", takes_horizon=True)
PMF = Measure("pmf", "level x", "P(Q = x)", "a lattice model: slotted, with whole amounts throughout", is_point=True)
LOSS_RATE = Measure("loss_rate", "buffer size", "loss rate", _BUFFERED, ceiling=math.inf, is_loss=True)
LOSS_FRACTION = Measure("loss_fraction", "buffer size", "fraction of work lost", _BUFFERED, is_loss=True)
TAIL_AT_ONSET = Measure("tail_at_onset", "level x", "P(Q > x) at onset", "a fluid model", after_silence=True)
BUSY_PERIOD = Measure("busy_period", "duration t", "P(busy period > t)", "a fluid model", is_duration=True)
ACTIVITY_PERIOD = Measure(
    "activity_period", "duration t", "P(activity period > t)", "a fluid model", is_duration=True, after_silence=True
)
OVERFLOW = Measure("overflow", "level x", "P(overflow of x)", _BUFFERED, takes_horizon=True)
QUANTILE = Measure("quantile", "chance p", "quantile", ceiling=math.inf, is_chance=True, takes_horizon=True)
SHORTFALL = Measure("shortfall", "chance p", "shortfall", ceiling=math.inf, is_chance=True, takes_horizon=True)
_OF_CONTENT = (TAIL, PMF, QUANTILE, SHORTFALL, OVERFLOW, LOSS_RATE, LOSS_FRACTION, TAIL_AT_ONSET)
MEASURES = {measure.name: measure for measure in (*_OF_CONTENT, BUSY_PERIOD, ACTIVITY_PERIOD)}


def simulated(measure: Measure) -> Measure:
    """The measure that the families estimate for it."""
    return TAIL if measure.is_chance else measure
