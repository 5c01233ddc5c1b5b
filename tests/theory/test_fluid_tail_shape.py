"""What the quantiles and the shortfall need to know of a fluid queue's tail."""

import math

import pytest

from gpuq import Fluid, OnOff, PoissonFlows, laws
from gpuq.families.base import Question
from gpuq.families.fluid.family import FAMILY
from gpuq.families.measures import TAIL

SILENCE = laws.Exponential(mean=3)
HEAVY = OnOff(count=3, peak_rate=1, on=laws.Lomax(alpha=1.6, mean=1), off=SILENCE)  # each adds 0.75 to a mean of 0.75
LIGHT = OnOff(count=8, peak_rate=1, on=laws.Exponential(mean=1), off=SILENCE)
FLOWS = PoissonFlows(arrival_rate=1, peak_rate=1, duration=laws.Pareto(alpha=1.25, mean=1))


@pytest.mark.parametrize(
    ("model", "horizon", "exponent"),
    [
        (Fluid(capacity=1.2, sources=(HEAVY,)), math.inf, 0.6),
        (Fluid(capacity=2, sources=(HEAVY,)), math.inf, 1.2),
        (Fluid(capacity=1.5, sources=(HEAVY,)), math.inf, math.nan),  # one long period just fills the link
        (Fluid(capacity=5.5, sources=(HEAVY, LIGHT)), math.inf, math.inf),  # all three still need the light ones
        (Fluid(capacity=4.5, sources=(FLOWS,)), math.inf, 1.0),
        (Fluid(capacity=1.2, sources=(HEAVY,), buffer=100), math.inf, math.inf),
        (Fluid(capacity=1.2, sources=(HEAVY,)), 100, math.inf),
    ],
)
def test_tail_exponent(model, horizon, exponent):
    assert FAMILY.tail_exponent(Question(model, TAIL, 0.0, horizon)) == pytest.approx(exponent, nan_ok=True)


@pytest.mark.parametrize(
    ("on", "horizon", "expected"),
    [
        (FLOWS.duration, math.inf, True),
        (laws.Uniform(low=0, high=2), math.inf, False),
        (FLOWS.duration, 10, False),
        (laws.Lomax(alpha=2, mean=1, clip=30), math.inf, False),
        (1.5, math.inf, False),
    ],
)
def test_has_density(on, horizon, expected):
    model = Fluid(capacity=1, sources=(HEAVY._replace(on=on),))
    assert FAMILY.has_density(Question(model, TAIL, 0.0, horizon)) == expected
