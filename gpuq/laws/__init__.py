"""Probability laws of non-negative amounts. Wherever a law is wanted, a number or a SciPy distribution also serves."""

from gpuq.laws.continuous import (
    PME,
    AlmostExponential,
    Benktander1,
    Benktander2,
    Burr,
    Exponential,
    Gamma,
    Lognormal,
    Lomax,
    Pareto,
    Uniform,
    Weibull,
)
from gpuq.laws.discrete import Discrete, DiscretePareto, Geometric, Poisson, Zipf
from gpuq.laws.empirical import Empirical
from gpuq.laws.mixture import Mixture

__all__ = [
    "PME",
    "AlmostExponential",
    "Benktander1",
    "Benktander2",
    "Burr",
    "Discrete",
    "DiscretePareto",
    "Empirical",
    "Exponential",
    "Gamma",
    "Geometric",
    "Lognormal",
    "Lomax",
    "Mixture",
    "Pareto",
    "Poisson",
    "Uniform",
    "Weibull",
    "Zipf",
]
