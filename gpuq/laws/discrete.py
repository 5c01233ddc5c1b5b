"""Laws made of atoms."""

from typing import Annotated

import numpy as np
from pydantic import Field

from gpuq.arrays import Array
from gpuq.errors import InputError
from gpuq.laws.base import Law
from gpuq.laws.incomplete_gamma import gamma_tail
from gpuq.spec import Amounts, NonNegative, Positive, Probabilities, Whole
from gpuq.tables.tabulated import atom_tails

MAX_ATOMS = 200_000


class _Counting(Law):
    def _lattice(self) -> bool:
        return True


class Geometric(_Counting):
    """P(X = k) = p (1 - p)^(k - 1) for k >= 1."""

    _tag = ("law", "geometric")
    p: Annotated[Positive, Field(le=1)]

    def _sf(self, x: Array) -> Array:
        return np.where(x < 1, 1.0, np.exp(x * np.log1p(-self.p)))

    def _breaks(self) -> Array:
        return np.ones(1)

    def _maximum(self) -> float:
        return 1.0 if self.p == 1 else np.inf


class Poisson(_Counting):
    """P(X = k) = exp(-mean) mean^k / k!."""

    _tag = ("law", "poisson")
    mean: Annotated[NonNegative, Field(le=1e9)]

    def _sf(self, x: Array) -> Array:
        return gamma_tail(x + 1, self.mean, upper=False)

    def _maximum(self) -> float:
        return np.inf if self.mean else 0.0


class DiscretePareto(_Counting):
    """P(X >= k) = k^-alpha for k >= 1."""

    _tag = ("law", "discrete_pareto")
    alpha: Positive

    def _sf(self, x: Array) -> Array:
        return (x + 1) ** -self.alpha

    def _breaks(self) -> Array:
        return np.ones(1)

    def _tail_index(self) -> float:
        return self.alpha


class Zipf(_Counting):
    """P(X = k) proportional to k^-exponent from `minimum` to `maximum`."""

    _tag = ("law", "zipf")
    exponent: Annotated[NonNegative, Field(le=100)]
    minimum: Annotated[Whole, Field(ge=1, le=10**15)] = 1
    maximum: Annotated[Whole, Field(le=10**15)] | None = None

    def _check(self) -> None:
        if self.maximum is None and self.exponent <= 1:
            raise InputError("must be above 1 unless there is a 'maximum'", "exponent")
        if self._maximum() < self.minimum:
            raise InputError(f"must be at least 'minimum', {self.minimum}", "maximum")

    def _mass_from(self, first: Array) -> Array:
        """The sum of (k / minimum)^-exponent from `first` on: term by term below 512, then by Euler-Maclaurin."""
        s, end = self.exponent, self._maximum() + 1
        k = np.arange(self.minimum, min(512, end), dtype=float)
        head = np.append(np.cumsum(((k / self.minimum) ** -s)[::-1])[::-1], 0)
        start = np.clip(first, min(512, end), end)
        log_ratio = np.log1p((end - start) / start)

        def fall(power: float) -> Array:  # 1 - (start / end)^power
            return -np.expm1(-power * log_ratio) if power else 0 * start

        rest = start * (log_ratio if s == 1 else fall(s - 1) / (s - 1)) + fall(s) / 2 + s * fall(s + 1) / (12 * start)
        rest -= s * (s + 1) * (s + 2) * fall(s + 3) / (720 * start**3)
        position = np.clip(np.nan_to_num(first) - self.minimum, 0, len(k)).astype(int)
        return head[position] + rest * (start / self.minimum) ** -s

    def _sf(self, x: Array) -> Array:
        return self._mass_from(np.maximum(x + 1, self.minimum)) / self._mass_from(np.array(float(self.minimum)))

    def _breaks(self) -> Array:
        return np.array([float(self.minimum)])

    def _maximum(self) -> float:
        return np.inf if self.maximum is None else float(self.maximum)

    def _tail_index(self) -> float:
        return self.exponent - 1 if self.maximum is None else np.inf


class Discrete(Law):
    """The given `values` with the given `probabilities`."""

    _tag = ("law", "discrete")
    values: Annotated[Amounts, Field(max_length=MAX_ATOMS)]
    probabilities: Probabilities

    def _check(self) -> None:
        if len(self.values) != len(self.probabilities):
            raise InputError(f"has {len(self.probabilities)} entries for {len(self.values)} values", "probabilities")

    def _atoms(self) -> tuple[Array, Array]:
        return atom_tails(np.array(self.values), np.array(self.probabilities))

    def _sf(self, x: Array) -> Array:
        values, beyond = self._atoms()
        return beyond[np.searchsorted(values, x, "right")]

    def _breaks(self) -> Array:
        return self._atoms()[0]

    def _maximum(self) -> float:
        return float(self._breaks()[-1])

    def _lattice(self) -> bool:
        return not (self._breaks() % 1).any()
