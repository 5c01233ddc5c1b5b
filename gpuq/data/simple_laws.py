"""The closed-form law nearest to a whole sample."""

import math
from dataclasses import dataclass

import numpy as np

from gpuq import laws
from gpuq.arrays import Array
from gpuq.errors import InputError
from gpuq.laws.base import Law
from gpuq.laws.samples import Samples
from gpuq.laws.tail_fit import fit_above
from gpuq.spec import replaced

_MOST_POINTS = 20_000  # a larger sample is represented by this many quantiles
_POOR = 1.63  # the 1% point of Kolmogorov's law
_Candidate = tuple[type[Law], dict[str, float]]


@dataclass(frozen=True)
class SimpleLaw:
    law: Law
    gap: float  # the largest between its distribution function and the sample's
    poor: bool


def rounded(value: float) -> float:
    return float(f"{value:.5g}")


def _continuous(data: Array) -> list[_Candidate]:
    """Each by maximum likelihood."""
    from scipy.optimize import brentq

    logs = np.log(data)
    top = logs - logs[-1]
    shape = brentq(lambda k: np.average(top, weights=np.exp(k * top)) - top.mean() - 1 / k, 1e-3, 1e9)
    found: list[_Candidate] = [
        (laws.Exponential, {"mean": data.mean()}),
        (laws.Pareto, {"alpha": 1 / (logs - logs[0]).mean(), "minimum": data[0]}),
        (laws.Lognormal, {"mu": logs.mean(), "sigma": logs.std()}),
        (laws.Weibull, {"shape": shape, "scale": data[-1] * np.exp(shape * top).mean() ** (1 / shape)}),
    ]
    tail = fit_above(Samples(data.copy()), 0.0).tail
    return found + ([(laws.Lomax, {"alpha": tail.index, "scale": tail.scale * tail.index})] if tail.index < 50 else [])


def _counting(data: Array) -> list[_Candidate]:
    from scipy.optimize import minimize_scalar
    from scipy.special import zeta

    values, counts = np.unique(data, return_counts=True)
    logs, steps = np.log(values), np.log1p(1 / values)
    alpha = minimize_scalar(lambda a: counts @ (a * logs - np.log(-np.expm1(-a * steps))), bounds=(0.01, 30)).x
    exponent = minimize_scalar(lambda s: counts @ (s * logs + math.log(zeta(s))), bounds=(1.01, 30)).x
    return [
        (laws.Geometric, {"p": 1 / data.mean()}),
        (laws.DiscretePareto, {"alpha": alpha}),
        (laws.Zipf, {"exponent": exponent}),
    ]


def nearest_simple_law(samples: Samples) -> SimpleLaw | None:
    positive = samples.above(0)
    points = int(min(positive, _MOST_POINTS))
    if points < 10 or math.isfinite(samples.cap):
        return None
    data = samples.at_rank((np.arange(points)[::-1] + 0.5) * positive / points)
    if data[-1] < data[0] * (1 + 1e-6):
        return None
    marks = np.unique(data[:: points // 2000 + 1])
    marks = np.concatenate([marks, np.nextafter(marks, 0)])
    best: tuple[Law, float] | None = None
    for family, keys in (_counting(data) if samples.whole and data[points // 2] < 100 else []) + _continuous(data):
        try:
            law = family(**{key: rounded(value) for key, value in keys.items()})
        except InputError:
            continue
        gap = float(np.abs(law.sf(marks) - samples.above(marks) / positive).max())
        if best is None or gap < best[1] - 0.2 / math.sqrt(points):
            best = law, gap
    if best is None:
        return None
    law, zeros = replaced(best[0], observations=round(positive)), rounded(1 - positive / samples.size)
    if zeros:
        law = laws.Mixture(weights=(zeros, round(1 - zeros, 12)), laws=(0, law), observations=round(samples.size))
    return SimpleLaw(law, best[1], best[1] > _POOR / math.sqrt(points))
