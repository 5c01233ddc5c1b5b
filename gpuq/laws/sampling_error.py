"""How a fitted law might have come out from another sample.

The error of each law is a point in a space of independent standard normal coordinates. Where it can be, the distance
from the origin is the root of the deviance, so that a ball is a likelihood region, skewed as the likelihood is.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from gpuq.arrays import Array
from gpuq.errors import InputError
from gpuq.laws.base import Law
from gpuq.laws.discrete import Discrete
from gpuq.laws.empirical import Empirical, GivenTail, atoms_of, pooled_groups, tail_of
from gpuq.laws.mixture import Mixture
from gpuq.laws.pareto_tail import ParetoTail
from gpuq.laws.samples import Samples
from gpuq.laws.tail_cells import Cells
from gpuq.laws.tail_fit import TailFit, fit_tail, thresholds
from gpuq.spec import SUM_TOLERANCE

# No test of fit sees a bias in the shape of under one standard error, and Burr laws have that much. A normal interval
# that is this much wider keeps 95% with a bias of 0.8 standard errors.
BIAS_WIDENING = 1.25
_GROUP_ENDS = np.append(np.linspace(1, 0.1, 19), 0.1 / 1.6 ** np.arange(1, 30))  # chances; weights move in these groups
_CHANCES = np.append(np.linspace(1 - 1e-9, 0.1, 90, endpoint=False), np.geomspace(0.1, 1e-12, 166))
_POOLING_SIGMAS = 0.3  # the most that one pooled atom moves P(X > x), in its standard errors
_STEP = 1e-3  # of a finite difference in a key's logarithm
_FEWEST_CELLS = 4  # with fewer, a tail has no test of fit
_POWER_LAW_SIGMAS = 2.5  # data that is used as it is gets a tail, unless it rules out power laws this clearly


def quantiles(law: Law, chances: Array = _CHANCES) -> Array:
    """The least values with at most these chances above them. By bisection, which needs no table."""
    low, high = np.full(len(chances), -250.0), np.full(len(chances), 230.0)
    for _ in range(48):
        middle = (low + high) / 2
        above = law.sf(np.exp(middle)) > chances
        low, high = np.where(above, middle, low), np.where(above, high, middle)
    return np.exp(high)


def _tidy(value: float) -> float:
    """Machines round differently, and the shards of a run must agree on its laws."""
    return float(f"{value:.7g}")


def _tilted(shares: Array, observations: float, point: Array) -> Array:
    """Factors on multinomial shares, which move them towards `point` until the deviance is its square."""
    from scipy.optimize import brentq
    from scipy.special import logsumexp

    lean = point / np.sqrt(observations * shares)
    lean -= shares @ lean

    def excess(reach: float) -> float:
        return 2 * observations * float(logsumexp(reach * lean, b=shares)) - float(point @ point)

    if point @ point < 1e-6 or excess(1e3) <= 0:
        return np.ones(len(shares))
    logs = brentq(excess, 0, 1e3, xtol=1e-9) * lean
    return np.array([_tidy(factor) for factor in np.exp(logs - logsumexp(logs, b=shares))])


def _share_slopes(shares: Array, observations: float, parts: Array) -> Array:
    """`parts` has the survival function of each share in a row."""
    return np.sqrt(shares / observations)[:, None] * (parts - shares @ parts)


def _coarsened(law: Empirical, values: Array, beyond: Array, observations: float) -> tuple[Array, Array]:
    """Atoms pooled more finely than the data can tell, which makes each variant's tables cheap. The last stays."""
    if law.samples.grid[0]:
        return values, beyond
    sigmas = 2 * math.sqrt(observations) * np.arcsin(np.sqrt(beyond[:-1]))  # in which the standard error is always 1
    cuts = np.union1d([0, len(values) - 1], np.flatnonzero(np.diff(sigmas // _POOLING_SIGMAS)) + 1)
    means = pooled_groups(values, -np.diff(beyond), cuts, whole=False)[0]
    return np.clip(means, values[cuts], values[np.append(cuts[1:], 0) - 1]), np.append(beyond[cuts], 0)


class SamplingError(ABC):
    centre: Law  # at the origin

    @abstractmethod
    def slopes(self, x: Array) -> Array:
        """Of P(X > x): a row for each coordinate."""

    @abstractmethod
    def keys_at(self, point: Array) -> dict[str, Any]:
        """The keys of the law that differ there."""


class _OfKeys(SamplingError):
    """Of a formula's keys, by Fisher's information. It takes the formula to be right."""

    def __init__(self, law: Law, observations: float) -> None:
        self.centre = law
        own = {name: getattr(law, name) for name in type(law).model_fields if name not in Law.model_fields}
        self.keys = {name: value for name, value in own.items() if isinstance(value, float) and (value or name == "mu")}
        edges = np.append(-1, np.unique(quantiles(law)) * (1 - 1e-9))
        masses, slopes = -np.diff(law.sf(edges), append=0), -np.diff(self._key_slopes(edges), append=0)
        slopes = slopes[:, masses > 0] / np.sqrt(masses[masses > 0])
        # The 1 keeps a key that the data says nothing of from moving without bound.
        self.axes = np.linalg.inv(np.linalg.cholesky(observations * slopes @ slopes.T + np.eye(len(self.keys))))

    def _shifted(self, shifts: Array) -> dict[str, float]:
        return {
            name: value + shift if name == "mu" else value * math.exp(shift)
            for (name, value), shift in zip(self.keys.items(), shifts.tolist(), strict=True)
        }

    def _key_slopes(self, x: Array) -> Array:
        # Not validated: a key at the end of its range still has a slope.
        moved = [self.centre.model_copy(update=self._shifted(row)) for row in -_STEP * np.eye(len(self.keys))]
        return np.reshape([(self.centre.sf(x) - law.sf(x)) / _STEP for law in moved], (-1, len(x)))

    def slopes(self, x: Array) -> Array:
        return self.axes @ self._key_slopes(x)

    def keys_at(self, point: Array) -> dict[str, Any]:
        return {name: _tidy(value) for name, value in self._shifted(point @ self.axes).items()}


class _OfMixture(SamplingError):
    """Of its weights. Its laws have their own."""

    def __init__(self, law: Mixture, observations: float) -> None:
        self.centre, self.parts, self.observations = law, law._parts(), observations
        self.weights = np.array(law.weights) / sum(law.weights)

    def slopes(self, x: Array) -> Array:
        parts = np.array([part.sf(x) for part in self.parts])
        return _share_slopes(self.weights[self.weights > 0], self.observations, parts)

    def keys_at(self, point: Array) -> dict[str, Any]:
        weights, used = self.weights.copy(), self.weights > 0
        weights[used] *= _tilted(weights[used], self.observations, point)
        return {"weights": weights / weights.sum()}


class _OfAtoms(SamplingError):
    """Of their weights, by empirical likelihood. With `alone`, the last atom is a group by itself."""

    def __init__(self, law: Law, values: Array, beyond: Array, observations: float, *, alone: bool = False) -> None:
        self.centre, self.values, self.masses, self.observations = law, values, -np.diff(beyond), observations
        starts = np.searchsorted(-beyond, -np.append(_GROUP_ENDS, beyond[-2] if alone else 1))
        self.starts = np.union1d([0], starts[starts < len(values)])
        self.shares, self.beyond = np.add.reduceat(self.masses, self.starts), beyond[self.starts]

    def slopes(self, x: Array) -> Array:
        after = np.append(self.beyond[1:], 0)[:, None]
        parts = np.clip((self.centre.sf(x) - after) / self.shares[:, None], 0, 1)
        return _share_slopes(self.shares, self.observations, parts)

    def keys_at(self, point: Array) -> dict[str, Any]:
        factors = _tilted(self.shares, self.observations, point)
        masses = self.masses * np.repeat(factors, np.diff(self.starts, append=len(self.masses)))
        if isinstance(self.centre, Discrete):
            return {"values": self.values, "probabilities": masses / masses.sum()}
        return {"samples": Samples(self.values, masses), "best_fit": None}


class _OfBodyAndTail(SamplingError):
    """The coordinates are the tail's shape, its scale given the shape, and the weights of the body and of the tail."""

    def __init__(self, law: Empirical, tail: ParetoTail, cells: Cells, observations: float) -> None:
        self.tail, self.cells = tail, cells
        values, beyond = atoms_of(law)
        body = int(np.searchsorted(values, tail.origin, "right"))
        values, beyond = np.append(values[:body], values[-1]), np.append(beyond[: body + 1], 0)
        self.body = _OfAtoms(law, *_coarsened(law, values, beyond, observations), observations, alone=True)
        self.centre = self.body.centre = law._replace(**self.keys_at(np.zeros(2 + len(self.body.shares))))

    def _tail_at(self, shape_sigmas: float, scale_sigmas: float) -> ParetoTail:
        shape = self.cells.shape_at(BIAS_WIDENING * shape_sigmas)
        scale = self.cells.scale_at(shape, scale_sigmas)
        if shape < 0:  # a sample cannot vouch for a bound: the exponential tail with this mean
            shape, scale = 0.0, max(scale / (1 - shape), self.tail.grid / 20)
        return replace(self.tail, shape=round(shape, 4), scale=_tidy(scale))

    def slopes(self, x: Array) -> Array:
        far, rows = np.maximum(x, self.tail.threshold), []
        for axis in np.eye(2):
            # In the logarithm and over the whole interval, since the far tail moves by orders of magnitude.
            up, down = (np.log(np.maximum(self._tail_at(*side * axis).sf(far), 1e-300)) for side in (2, -2))
            rows.append(self.centre.sf(x) * (up - down) / 4 * (x >= self.tail.threshold))
        return np.vstack([*rows, self.body.slopes(x)])

    def keys_at(self, point: Array) -> dict[str, Any]:
        tail = self._tail_at(*point[:2])
        given = GivenTail(shape=tail.shape, scale=tail.scale, grid=tail.grid)
        return self.body.keys_at(point[2:]) | {"extrapolate": "pareto", "threshold": tail.threshold, "tail": given}


def allows_power_law(fitted: TailFit) -> bool:
    """Whether data that is used as it is might go on far beyond its largest value."""
    if math.isfinite(fitted.samples.cap) or len(fitted.cells.counts) < _FEWEST_CELLS:
        return False
    return fitted.cells.shape_at(-_POWER_LAW_SIGMAS if fitted.rejected else _POWER_LAW_SIGMAS) > 0


def _likelihood_of_tail(law: Empirical, observations: float) -> tuple[ParetoTail, Cells] | None:
    samples = law.samples
    if best := law.best_fit:
        share = float(samples.above(best.threshold + best.grid / 2)) / samples.size
        tail = ParetoTail(best.threshold, share, best.shape, best.scale, best.grid)
        return tail, Cells.expected(tail, share * observations, best.cap or math.inf)
    if law.tail and (given := tail_of(law)):
        cap = law.clip if law.clip and law.clip > given.origin else math.inf
        return given, Cells.expected(given, given.share * observations, cap)
    as_it_is = law.extrapolate == "none"
    if as_it_is and (law.observations or not thresholds(samples)):  # with `observations`, the values may be groups
        return None
    fitted = fit_tail(samples, law.threshold)
    if as_it_is and not allows_power_law(fitted):
        return None
    return fitted.tail, replace(fitted.cells, counts=fitted.cells.counts * (observations / samples.size))


def is_fitted(law: Law) -> bool:
    return isinstance(law, Empirical) or law.observations is not None


@lru_cache(maxsize=16)
def sampling_error(law: Law) -> SamplingError:
    """Of a law that `is_fitted`."""
    if isinstance(law, Empirical):
        weights = law.samples.weights
        if law.observations is None and weights is not None and abs(weights.sum() - 1) < SUM_TOLERANCE:
            raise InputError(
                "is needed for data_error, since probabilities do not tell how large the sample was", "observations"
            )
        observations = law.observations or law.samples.size
        if found := _likelihood_of_tail(law, observations):
            return _OfBodyAndTail(law, *found, observations)
        return _OfAtoms(law, *_coarsened(law, *atoms_of(law), observations), observations)
    assert law.observations is not None
    if isinstance(law, Discrete):
        return _OfAtoms(law, *law._atoms(), law.observations)
    return _OfMixture(law, law.observations) if isinstance(law, Mixture) else _OfKeys(law, law.observations)
