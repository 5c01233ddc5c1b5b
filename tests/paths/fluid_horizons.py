"""Fluid queues within a horizon."""

from gpuq import Fluid, OnOff, laws
from tests.paths.steady import FLOWS, HEAVY, LIGHT, MIXED, SLOTTED, SLOTTED_FLOWS, UNIT, WILD

TILTED = Fluid(capacity=1.2, sources=(LIGHT,))
SLOW = OnOff(peak_rate=2, on=laws.Exponential(mean=1e5), off=laws.Exponential(mean=1e11))
COARSE = Fluid(capacity=2.5, sources=(HEAVY._replace(on=WILD), FLOWS, LIGHT))

PATHS = {
    "fluid tail at a horizon": (TILTED, "tail", 5, "importance", 6.3),
    "fluid overloaded": (MIXED._replace(capacity=1), "tail", 4, "importance", 20),
    "overflow crude": (MIXED, "overflow", 2, "crude", 30),
    "overflow within a climb": (MIXED, "overflow", 25, "importance", 60),
    "overflow tilted": (TILTED, "overflow", 9, "importance", 1e6),
    "overflow coarsened": (COARSE, "overflow", 1e9, "importance", 1e12),
    "overflow under a slow source": (TILTED._replace(sources=(LIGHT, SLOW)), "overflow", 1e5, "importance", 1e7),
    "overflow of flows": (
        Fluid(capacity=2.5, sources=(FLOWS._replace(duration=UNIT),)),
        "overflow",
        6,
        "importance",
        1e4,
    ),
    "overflow slotted": (
        Fluid(capacity=2, slotted=True, sources=(SLOTTED._replace(count=2), SLOTTED_FLOWS)),
        "overflow",
        200,
        "importance",
        1000,
    ),
}

KERNELS = {"OverflowKernel": "overflow crude"}
