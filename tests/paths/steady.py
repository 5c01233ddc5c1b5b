"""Steady-state questions on sums, recursions and fluid queues."""

from gpuq import GG1, ConstantRate, Fluid, Lindley, Modulated, OnOff, PoissonFlows, SemiMarkov, Sum, laws

UNIT = laws.Exponential(mean=1)
LOMAX = laws.Lomax(alpha=2.5, mean=0.7)
WILD = laws.Pareto(alpha=1.5, mean=0.7)
ZIPF = laws.Mixture(weights=(0.6, 0.4), laws=(0, laws.Zipf(exponent=3.5)))
CAPPED = laws.Mixture(weights=(0.7, 0.3), laws=(0, laws.Zipf(exponent=3, clip=20)))
COIN = laws.Discrete(values=(0, 2), probabilities=(0.6, 0.4))
CHAIN = Modulated(transitions=[[0.9, 0.1], [0.3, 0.7]], states=(laws.Poisson(mean=0.2), ZIPF))
SPELLS = Modulated(
    transitions=[[0, 1], [1, 0]],
    states=(0, laws.Poisson(mean=1.6)),
    holding=(laws.Geometric(p=0.1), laws.DiscretePareto(alpha=2.5)),
)
MG1 = GG1(service=LOMAX, interarrival=UNIT)
HEAVY = OnOff(peak_rate=2, on=LOMAX, off=laws.Gamma(shape=2, mean=3))
LIGHT = OnOff(count=5, peak_rate=0.5, on=UNIT, off=laws.Exponential(mean=3))
SLOTTED = OnOff(count=6, peak_rate=2, on=laws.DiscretePareto(alpha=2.5), off=laws.Geometric(p=0.08))
FLOWS = PoissonFlows(arrival_rate=0.6, peak_rate=1, duration=LOMAX)
SLOTTED_FLOWS = PoissonFlows(arrival_rate=0.3, peak_rate=1, duration=laws.DiscretePareto(alpha=2.5))
THREE_STATES = SemiMarkov(
    count=2,
    rates=(0, 0.5, 2),
    transitions=[[0, 0.7, 0.3], [0.5, 0.2, 0.3], [1, 0, 0]],
    holding=(laws.Exponential(mean=2), UNIT, LOMAX),
)
MIXED = Fluid(capacity=2, sources=(HEAVY, LIGHT, ConstantRate(rate=0.3)))
STEEP = HEAVY._replace(peak_rate=3.5, off=laws.Exponential(mean=9))
BUSY_LINK = Fluid(capacity=0.5, sources=(FLOWS._replace(duration=laws.Lomax(alpha=3.5, mean=0.7)),))

PATHS = {
    "conditional": (MG1, "tail", 1e4, "conditional"),
    "conditional with ties": (
        Sum(terms=laws.Zipf(exponent=3), count=laws.Poisson(mean=40)),
        "tail",
        500,
        "conditional",
    ),
    "crude sum": (Sum(terms=LOMAX, count=laws.Geometric(p=0.1)), "tail", 10, "crude"),
    "crude sum pmf": (Sum(terms=COIN, count=10), "pmf", 8, "crude"),
    "crude walk": (MG1, "tail", 3, "crude"),
    "crude finite pmf": (Lindley(arrivals=ZIPF, capacity=1, buffer=6), "pmf", 2, "crude"),
    "crude loss": (MG1, "loss_rate", 3, "crude"),
    "crude dam": (MG1._replace(overflow="before_drain"), "loss_rate", 3, "crude"),
    "crude streams": (Lindley(arrivals=(CHAIN, SPELLS), capacity=1), "tail", 2, "crude"),
    "guided geometric sum": (
        GG1(service=laws.Weibull(shape=0.7, mean=0.6), interarrival=UNIT),
        "tail",
        40,
        "importance",
    ),
    "stratified capped sum": (Sum(terms=CAPPED, count=12), "tail", 45, "importance"),
    "stratified pmf, heavy count": (Sum(terms=COIN, count=laws.DiscretePareto(alpha=2.5)), "pmf", 200, "importance"),
    "tilted sum": (Sum(terms=UNIT, count=200), "tail", 280, "importance"),
    "stratified heavy sum": (Sum(terms=LOMAX, count=laws.Poisson(mean=50)), "tail", 120, "importance"),
    "guided pooled": (GG1(service=WILD, interarrival=laws.Pareto(alpha=2.5, mean=1)), "tail", 1e4, "importance"),
    "dual passage": (GG1(service=LOMAX, interarrival=laws.Pareto(alpha=1.5, mean=1)), "tail", 1e3, "importance"),
    "guided clipped stream": (Lindley(arrivals=(ZIPF, ZIPF), capacity=2), "tail", 20, "importance"),
    "guided Wald": (GG1(service=LOMAX, interarrival=laws.Gamma(shape=2, mean=1)), "tail", 300, "importance"),
    "guided stairs": (Lindley(arrivals=CAPPED, capacity=1), "tail", 45, "importance"),
    "guided pmf": (Lindley(arrivals=ZIPF, capacity=laws.Poisson(mean=1), buffer=40), "pmf", 30, "importance"),
    "guided dam": (MG1._replace(overflow="before_drain"), "loss_fraction", 30, "importance"),
    "guided overload": (Lindley(arrivals=laws.Poisson(mean=1.3), capacity=1, buffer=20), "pmf", 3, "importance"),
    "guided modulated Wald": (Lindley(arrivals=CHAIN, capacity=1, buffer=300), "tail", 100, "importance"),
    "guided long spells": (Lindley(arrivals=SPELLS, capacity=1), "tail", 40, "importance"),
    "guided streams": (Lindley(arrivals=(CHAIN, CHAIN, COIN), capacity=2), "loss_rate", 25, "importance"),
    "guided lone source": (Fluid(capacity=1, sources=(HEAVY,)), "tail", 50, "importance"),
    "ballot": (Fluid(capacity=1, sources=(HEAVY._replace(off=UNIT),)), "busy_period", 200, "importance"),
    "ballot with ties": (
        Fluid(capacity=1, sources=(OnOff(peak_rate=2, on=laws.Zipf(exponent=3, clip=20), off=UNIT._replace(mean=2)),)),
        "busy_period",
        120,
        "importance",
    ),
    "fluid crude": (MIXED, "tail", 1, "crude"),
    "fluid planted": (MIXED, "tail", 60, "importance"),
    "fluid loss": (MIXED, "loss_rate", 30, "importance"),
    "fluid finite": (MIXED._replace(buffer=25), "tail", 20, "importance"),
    "fluid onset": (MIXED, "tail_at_onset", 20, "importance"),
    "fluid busy": (MIXED, "busy_period", 60, "importance"),
    "fluid common busy": (MIXED, "busy_period", 2, "importance"),
    "fluid coarsened": (
        MIXED._replace(sources=(HEAVY._replace(on=WILD), FLOWS, LIGHT), capacity=2.5),
        "tail",
        1e9,
        "importance",
    ),
    "fluid overlap": (Fluid(capacity=3, sources=(HEAVY._replace(count=2),)), "tail", 20, "importance"),
    "fluid tilted": (Fluid(capacity=1.2, sources=(LIGHT,)), "tail", 6, "importance"),
    "fluid common": (BUSY_LINK, "tail", 2, "importance"),
    "fluid planted and tilted": (BUSY_LINK, "tail", 90, "importance"),
    "fluid unlike climbs": (MIXED._replace(capacity=2.6, sources=(HEAVY, STEEP, LIGHT)), "tail", 80, "importance"),
    "fluid semi-Markov": (Fluid(capacity=2, sources=(THREE_STATES,)), "tail", 30, "importance"),
    "fluid semi-Markov tilted": (
        Fluid(capacity=2, sources=(THREE_STATES._replace(holding=UNIT),)),
        "tail",
        15,
        "importance",
    ),
    "fluid slotted": (Fluid(capacity=2, slotted=True, sources=(SLOTTED,)), "tail", 80, "importance"),
    "fluid slotted pmf": (Fluid(capacity=3, slotted=True, sources=(SLOTTED, SLOTTED_FLOWS)), "pmf", 20, "importance"),
    "fluid slotted busy": (Fluid(capacity=2, slotted=True, sources=(SLOTTED,)), "busy_period", 30, "importance"),
    "flows": (Fluid(capacity=1, sources=(FLOWS,)), "tail", 40, "importance"),
    "flows activity": (Fluid(capacity=1, sources=(FLOWS,)), "activity_period", 30, "importance"),
    "flows slotted onset": (
        Fluid(capacity=1, slotted=True, sources=(SLOTTED_FLOWS,)),
        "tail_at_onset",
        10,
        "importance",
    ),
    "flows tilted": (
        Fluid(capacity=1.5, sources=(FLOWS._replace(duration=UNIT), LIGHT._replace(count=1))),
        "loss_rate",
        12,
        "importance",
    ),
}

KERNELS = {
    "SumKernel": "conditional",
    "CrudeWalkKernel": "crude walk",
    "GuidedWalkKernel": "guided stairs",
    "BallotKernel": "ballot",
    "FluidKernel": "fluid crude",
}
