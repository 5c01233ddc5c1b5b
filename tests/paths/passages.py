"""Questions on recursions with a horizon."""

from gpuq import GG1, Lindley, laws
from gpuq.families.recursion.model import Risk
from tests.paths.steady import CAPPED, CHAIN, COIN, LOMAX, MG1, SPELLS, UNIT, WILD, ZIPF

RISK = Risk(claims=WILD, interarrival=laws.Gamma(shape=2, mean=0.5), premium_rate=1.8)
DAM = MG1._replace(buffer=12, overflow="before_drain")

PATHS = {
    "passage stairs": (Lindley(arrivals=CAPPED, capacity=1), "tail", 45, "importance", 30),
    "passage ruin": (RISK, "tail", 30, "importance", 4),
    "passage leaps in time": (RISK, "tail", 1e6, "importance", 1e7),
    "passage leaps of streams": (
        Lindley(arrivals=(ZIPF, ZIPF), capacity=1, buffer=1.5e6),
        "tail",
        1e6,
        "importance",
        1e6,
    ),
    "passage moving frame": (Lindley(arrivals=COIN, capacity=0.5), "tail", 3.15e4, "importance", 1e5),
    "passage dam": (DAM, "tail", 9, "importance", 12),
    "passage dam overflow": (DAM, "overflow", 11, "importance", 40),
    "passage extrapolated": (GG1(service=LOMAX, interarrival=2), "overflow", 1e5, "importance", 1e9),
    "passage leaps off the floor": (MG1, "overflow", 1e4, "importance", 1e5),
    "passage chains": (Lindley(arrivals=(CHAIN, SPELLS), capacity=1), "tail", 12, "importance", 25),
    "passage crude": (Lindley(arrivals=SPELLS, capacity=1, buffer=9), "overflow", 2, "crude", 30),
    "passage crude ruin": (RISK._replace(interarrival=UNIT), "tail", 1, "crude", 10),
}

KERNELS = {"PassageKernel": "passage stairs"}
