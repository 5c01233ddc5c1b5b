"""Random fluid models, each with an equivalent model that gpuq.exact solves."""

import math
from typing import Any

import numpy as np

import gpuq
from gpuq import laws

Drawn = tuple[Any, Any, str, list[float]]  # the model, its equivalent, the measure and the levels


def _levels(rng: np.random.Generator, low: float, high: float) -> list[float]:
    middle = math.sqrt(low * high)
    return [math.ceil(math.exp(rng.uniform(*np.log(ends)))) for ends in ((low, middle), (middle + 1, high + 1))]


def _disguised_source(rng: np.random.Generator) -> Drawn:
    """As a semi-Markov source, one on/off source goes to the fluid kernel and not to a recursion."""
    on, top = [
        (laws.Lomax(alpha=rng.uniform(1.3, 4.5), mean=1), 3000),
        (laws.Pareto(alpha=rng.uniform(1.3, 4.5), mean=1), 3000),
        (laws.Lognormal(sigma=rng.uniform(0.8, 2), mean=1), 500),
        (laws.Weibull(shape=rng.uniform(0.25, 0.8), mean=1), 150),
        (laws.Gamma(shape=rng.uniform(0.5, 3), mean=1), 30),
    ][rng.integers(5)]
    peak, load = rng.uniform(1.3, 4), rng.uniform(0.3, 0.95)
    off = laws.Exponential(mean=peak / load - 1)
    disguised = gpuq.SemiMarkov(rates=(0, peak), transitions=[[0, 1], [1, 0]], holding=(off, on))
    model, plain = (
        gpuq.Fluid(capacity=1, sources=[s]) for s in (disguised, gpuq.OnOff(peak_rate=peak, on=on, off=off))
    )
    measure = str(rng.choice(["tail", "loss_rate", "tail_at_onset"], p=[0.5, 0.3, 0.2]))
    return model, plain, measure, _levels(rng, 1, top * (peak - 1))


def _exponential_sources(rng: np.random.Generator) -> Drawn:
    count, silence = int(rng.integers(2, 40)), rng.uniform(1, 6)
    sources = gpuq.OnOff(count=count, peak_rate=1, on=laws.Exponential(mean=1), off=laws.Exponential(mean=silence))
    model = gpuq.Fluid(capacity=count / (1 + silence) / rng.uniform(0.55, 0.96), sources=[sources])
    return model, model, "tail", _levels(rng, 1, 40)


def _slotted_sources(rng: np.random.Generator) -> Drawn:
    """The first has power-law periods, capped so that the chain is finite."""
    ons = [laws.DiscretePareto(alpha=rng.uniform(1.2, 3), clip=int(rng.integers(5, 30)))]
    ons += [laws.Geometric(p=rng.uniform(0.3, 0.8)) for _ in range(rng.integers(1, 3))]
    capacity, load = int(rng.integers(1, 3)), rng.uniform(0.4, 0.95)
    sources, streams = [], []
    for on in ons:
        peak = int(rng.integers(2, 5))
        silence = max(float(on.stop_loss(0)) * (peak * len(ons) / (load * capacity) - 1), 1.1)
        off = laws.Geometric(p=1 / silence)
        sources.append(gpuq.OnOff(peak_rate=peak, on=on, off=off))
        streams.append(gpuq.Modulated(transitions=[[0, 1], [1, 0]], states=(0, peak), holding=(off, on)))
    measure = str(rng.choice(["tail", "pmf", "loss_fraction"], p=[0.6, 0.1, 0.3]))
    levels = _levels(rng, 2, 100)
    buffer = levels[1] + int(rng.integers(1, 20)) if measure != "loss_fraction" and rng.random() < 0.4 else math.inf
    model = gpuq.Fluid(capacity=capacity, slotted=True, sources=sources, buffer=buffer)
    return model, gpuq.Lindley(arrivals=streams, capacity=capacity, buffer=buffer), measure, levels


def draw_fluid(seed: int) -> Drawn:
    rng = np.random.default_rng(seed)
    return [_disguised_source, _exponential_sources, _slotted_sources][rng.choice(3, p=[0.6, 0.15, 0.25])](rng)
