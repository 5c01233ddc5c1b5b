"""Questions on several servers: each width of the sorted free times, the heap, and each kind of stage."""

from gpuq import laws
from gpuq.families.servers.model import GGc

UNIT, LOMAX = laws.Exponential(mean=1), laws.Lomax(alpha=2.5, mean=1)
TWO_SCALES = laws.Mixture(weights=(0.9999, 0.0001), laws=(UNIT, laws.Exponential(mean=3000)))
BATCHES = laws.Discrete(values=(0, 1), probabilities=(0.5, 0.5))


def poisson(service, rate, servers, **keys):
    return GGc(service=service, interarrival=laws.Exponential(rate=rate), servers=servers, **keys)


PATHS = {
    "crude servers": (poisson(LOMAX._replace(clip=30), 2, 3), "tail", 1, "crude"),
    "crude servers on a lattice": (
        GGc(service=laws.Poisson(mean=8), interarrival=BATCHES, servers=20, delay="sojourn"),
        "tail",
        9,
        "crude",
    ),
    "servers in timed stages": (poisson(UNIT, 5, 9), "tail", 2, "importance"),
    "servers in a heap": (poisson(laws.Uniform(low=0.5, high=1.5), 100, 130), "tail", 0.05, "importance"),
    "servers in counted stages": (
        GGc(service=LOMAX, interarrival=laws.Gamma(shape=2, mean=0.7), servers=2, delay="sojourn"),
        "tail",
        20,
        "importance",
    ),
    "servers in coarse stages": (poisson(LOMAX, 2.5, 4), "tail", 1e6, "importance"),
    "servers on two time scales": (poisson(TWO_SCALES, 0.3, 2), "tail", 100, "importance"),
}
KERNELS = {"CrudeServersKernel": "crude servers", "AimedServersKernel": "servers in timed stages"}
