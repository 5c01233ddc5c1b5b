"""Laws with a density."""

import math
from typing import Annotated

import numpy as np
from pydantic import Field

from gpuq.arrays import Array
from gpuq.errors import InputError
from gpuq.laws.base import Law
from gpuq.laws.incomplete_gamma import gamma_tail
from gpuq.spec import MAX_MAGNITUDE, Finite, NonNegative, Positive


class _Scaled(Law):
    """A family whose size is set by `mean` or by `scale`."""

    mean: Positive | None = None
    scale: Positive | None = None

    def _log_unit_mean(self) -> float:
        raise NotImplementedError

    def _check(self) -> None:
        self._exactly_one("mean", "scale")
        if self.mean is not None:
            _require_finite_mean(self._tail_index(), "scale")
            if abs(math.log(self.mean) - self._log_unit_mean()) > math.log(MAX_MAGNITUDE):
                raise InputError("with this shape, the scale would be too extreme to compute with", "mean")

    def _unit(self, x: Array) -> Array:
        return x / (self.scale or (self.mean or 1) * math.exp(-self._log_unit_mean()))


def _require_finite_mean(tail_index: float, instead: str = "") -> None:
    if tail_index <= 1:
        advice = f"; give {instead!r} instead" if instead else ""
        raise InputError(f"a tail index of {tail_index:g} means an infinite mean{advice}", "mean")


class Exponential(Law):
    """P(X > x) = exp(-x / mean)."""

    _tag = ("law", "exponential")
    mean: Positive | None = None
    rate: Positive | None = None

    def _check(self) -> None:
        self._exactly_one("mean", "rate")

    def _sf(self, x: Array) -> Array:
        return np.exp(-x / self.mean if self.mean else -x * (self.rate or 1))

    def _memoryless(self) -> bool:
        return True


class Gamma(_Scaled):
    """Density proportional to x^(shape - 1) exp(-x / scale)."""

    _tag = ("law", "gamma")
    shape: Positive

    def _log_unit_mean(self) -> float:
        return math.log(self.shape)

    def _sf(self, x: Array) -> Array:
        return gamma_tail(self.shape, self._unit(x), upper=True)

    def _memoryless(self) -> bool:
        return self.shape == 1


class Uniform(Law):
    """Evenly spread between `low` and `high`."""

    _tag = ("law", "uniform")
    low: NonNegative
    high: Positive

    def _check(self) -> None:
        if self.high <= self.low:
            raise InputError(f"must be above 'low', {self.low:g}", "high")

    def _sf(self, x: Array) -> Array:
        return np.clip((self.high - x) / (self.high - self.low), 0, 1)

    def _breaks(self) -> Array:
        return np.array([self.low])

    def _maximum(self) -> float:
        return self.high


class Pareto(Law):
    """P(X > x) = (minimum / x)^alpha from `minimum` on."""

    _tag = ("law", "pareto")
    alpha: Positive
    minimum: Positive | None = None
    mean: Positive | None = None

    def _check(self) -> None:
        self._exactly_one("minimum", "mean")
        if self.mean is not None:
            _require_finite_mean(self.alpha, "minimum")

    def _breaks(self) -> Array:
        return np.array([self.minimum or (self.mean or 1) * (self.alpha - 1) / self.alpha])

    def _sf(self, x: Array) -> Array:
        return np.maximum(x / self._breaks()[0], 1) ** -self.alpha

    def _tail_index(self) -> float:
        return self.alpha


class Lomax(_Scaled):
    """P(X > x) = (1 + x / scale)^-alpha."""

    _tag = ("law", "lomax")
    alpha: Positive

    def _log_unit_mean(self) -> float:
        return -math.log(self.alpha - 1)

    def _sf(self, x: Array) -> Array:
        return np.exp(-self.alpha * np.log1p(self._unit(x)))

    def _tail_index(self) -> float:
        return self.alpha


class Burr(_Scaled):
    """P(X > x) = (1 + (x / scale)^c)^-k."""

    _tag = ("law", "burr")
    c: Positive
    k: Positive

    def _log_unit_mean(self) -> float:
        return math.lgamma(self.k - 1 / self.c) + math.lgamma(1 + 1 / self.c) - math.lgamma(self.k)

    def _sf(self, x: Array) -> Array:
        return np.exp(-self.k * np.logaddexp(0, self.c * np.log(self._unit(x))))

    def _tail_index(self) -> float:
        return self.c * self.k


class Lognormal(Law):
    """ln X is normal with mean `mu` and standard deviation `sigma`."""

    _tag = ("law", "lognormal")
    sigma: Annotated[Positive, Field(le=12)]
    mu: Annotated[Finite, Field(ge=-200, le=200)] | None = None
    mean: Positive | None = None

    def _check(self) -> None:
        self._exactly_one("mu", "mean")

    def _sf(self, x: Array) -> Array:
        from scipy.special import ndtr

        mu = math.log(self.mean) - self.sigma**2 / 2 if self.mean else self.mu or 0
        return ndtr((mu - np.log(x)) / self.sigma)

    def _subexponential(self) -> bool:
        return True


class Weibull(_Scaled):
    """P(X > x) = exp(-(x / scale)^shape)."""

    _tag = ("law", "weibull")
    shape: Positive

    def _log_unit_mean(self) -> float:
        return math.lgamma(1 + 1 / self.shape)

    def _sf(self, x: Array) -> Array:
        return np.exp(-(self._unit(x) ** self.shape))

    def _subexponential(self) -> bool:
        return self.shape < 1

    def _memoryless(self) -> bool:
        return self.shape == 1


class PME(Law):
    """An exponential whose mean is Pareto with this `alpha` and `mean`."""

    _tag = ("law", "pme")
    alpha: Annotated[Positive, Field(le=100)]
    mean: Positive

    def _check(self) -> None:
        _require_finite_mean(self.alpha)

    def _sf(self, x: Array) -> Array:
        from scipy.special import gammainc, hyp1f1

        # alpha z^-alpha * (lower incomplete gamma of alpha at z); the series form avoids 0 * inf near 0.
        z, alpha = x * self.alpha / (self.mean * (self.alpha - 1)), self.alpha
        near = np.exp(-z) * hyp1f1(1, alpha + 1, np.minimum(z, 1))
        return np.where(z < 1, near, np.exp(math.lgamma(alpha + 1) - alpha * np.log(z)) * gammainc(alpha, z))

    def _tail_index(self) -> float:
        return self.alpha


class Benktander1(Law):
    """P(X > x) = (1 + 2 (b / a) ln x) x^-(a + 1 + b ln x) from 1 on."""

    _tag = ("law", "benktander1")
    a: Positive
    b: Positive

    def _check(self) -> None:
        if self.b > self.a * (self.a + 1) / 2:
            raise InputError(f"must be at most a (a + 1) / 2 = {self.a * (self.a + 1) / 2:g}", "b")

    def _sf(self, x: Array) -> Array:
        log = np.log(np.maximum(x, 1))
        return (1 + 2 * self.b / self.a * log) * np.exp(-(self.a + 1 + self.b * log) * log)

    def _breaks(self) -> Array:
        return np.ones(1)

    def _subexponential(self) -> bool:
        return True


class Benktander2(Law):
    """P(X > x) = x^(b - 1) exp(a (1 - x^b) / b) from 1 on."""

    _tag = ("law", "benktander2")
    a: Positive
    b: Annotated[Positive, Field(le=1)]

    def _sf(self, x: Array) -> Array:
        log = np.log(np.maximum(x, 1))
        return np.exp((self.b - 1) * log - self.a * np.expm1(self.b * log) / self.b)

    def _breaks(self) -> Array:
        return np.ones(1)

    def _subexponential(self) -> bool:
        return self.b < 1


class AlmostExponential(Law):
    """P(X > x) = exp(-x / ln(e^a + x)^a)."""

    _tag = ("law", "almost_exponential")
    a: Annotated[Positive, Field(le=30)]

    def _sf(self, x: Array) -> Array:
        return np.exp(-x / (self.a + np.log1p(x * math.exp(-self.a))) ** self.a)

    def _subexponential(self) -> bool:
        return True
