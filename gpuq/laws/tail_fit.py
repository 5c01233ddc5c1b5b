"""The generalised Pareto fit to the largest values of a sample.

The threshold comes from ordered tests of fit with the ForwardStop rule (Bader, Yan and Zhang, 2018).
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from statistics import NormalDist

import numpy as np

from gpuq.arrays import geometric_grid
from gpuq.errors import InputError
from gpuq.laws.pareto_tail import ParetoTail
from gpuq.laws.samples import Samples
from gpuq.laws.tail_cells import Cells, origin_at

FEWEST_EXCEEDANCES = 10
FEWEST_AT_A_CANDIDATE = 25  # with fewer, a test of fit has no power
_SMALL_SAMPLE_TAIL = 150  # below this the variance outweighs any bias, so up to a quarter of the data is used
_CELL_RATIO = 1.05  # loses under 0.1% of the information
_FALSE_DISCOVERY_RATE = 0.05
_FEWEST_IN_A_CELL = 4  # of a test of fit
_CONFIDENCE = 0.95  # of the likelihood region within which a tail may move, to keep the mean or to suit all values
_FEWEST_FOR_ONE_LAW = 500  # a smaller sample passes the test of one law for all values too easily
_ONE_LAW_LEVEL = 0.1  # of its test of fit: stricter than usual, since passing it is taken as support
_ONE_LAW_CONFIDENCE = 0.99  # with which the largest values must contradict that law, since they are few
COARSE_GRID = 0.1  # of the threshold
CAP_REACH = 3  # a power law needs this ratio of cap to threshold to show


def _drop(confidence: float) -> float:
    """How far the log-likelihood falls at the ends of an interval."""
    return NormalDist().inv_cdf((1 + confidence) / 2) ** 2 / 2


@dataclass(frozen=True, eq=False)
class TailFit:
    samples: Samples
    tail: ParetoTail  # by maximum likelihood; its shape may be negative
    cells: Cells
    rejected: bool = False  # by the tests of fit, at every candidate threshold
    one_law: bool = False  # one fits all the values, and the shape is that law's

    @property
    def exceedances(self) -> float:
        return float(self.cells.counts.sum())

    @property
    def cut_off(self) -> bool:
        return math.isfinite(self.cells.end)

    @cached_property
    def log_likelihood(self) -> float:
        return self.cells.profile(self.cells.best_shape)[0]

    def _floor(self, confidence: float) -> float:
        return self.log_likelihood - _drop(confidence)

    def shape_interval(self, confidence: float) -> tuple[float, float]:
        """By profile likelihood."""
        sigmas = math.sqrt(2 * _drop(confidence))
        return self.cells.shape_at(-sigmas), self.cells.shape_at(sigmas)

    def _with_mean(self, shape: float) -> ParetoTail | None:
        """The tail of this shape that has the sample's mean."""
        from scipy.optimize import brentq

        cap, start = self.samples.cap, math.log(self.tail.scale)

        def gap(log_scale: float) -> float:
            return replace(self.tail, shape=shape, scale=math.exp(log_scale)).mean(cap) - self._mean

        if not gap(start - 15) < 0 < gap(start + 15):
            return None
        return replace(self.tail, shape=shape, scale=float(f"{math.exp(brentq(gap, start - 15, start + 15)):.7g}"))

    @cached_property
    def _mean(self) -> float:
        return self.samples.mean_above(self.tail.origin, self.samples.cap)

    def law(self, *, keep_mean: bool) -> ParetoTail:
        """The tail to extrapolate with. It never ends, since a sample cannot vouch for a bound.

        With `keep_mean`: of the likely tails that have the sample's mean, if any, the one nearest in shape.
        """
        best, floor = self.tail, self._floor(_ONE_LAW_CONFIDENCE if self.one_law else _CONFIDENCE)
        if best.shape <= 0:
            tail = self._with_mean(0.0) or replace(best, shape=0.0)
            return replace(tail, scale=max(tail.scale, tail.grid / 20))  # it is 0 if one step holds every value

        def likely(shape: float) -> ParetoTail | None:
            tail = self._with_mean(round(shape, 4)) if shape >= 0 else None
            return tail if tail and self.cells.log_likelihood(tail.shape, tail.scale) >= floor else None

        if kept := likely(best.shape) if keep_mean else best:
            return kept
        low, high = self.shape_interval(_CONFIDENCE)
        shapes = sorted(np.linspace(low, high, 80).tolist(), key=lambda shape: abs(shape - best.shape))
        return next(filter(None, map(likely, shapes)), best)


def fit_above(samples: Samples, threshold: float, *, cut_off: bool = False) -> TailFit:
    """With `cut_off`, the law is taken to go on beyond the largest value, where the data stops."""
    origin, step = origin_at(samples, threshold), samples.grid[0]
    count = samples.above(origin)
    if count < FEWEST_EXCEEDANCES:
        raise InputError(
            f"only {count:.0f} values lie above {threshold:g}; a tail needs at least {FEWEST_EXCEEDANCES}", "threshold"
        )
    if origin >= samples.cap:
        raise InputError(f"must be below {samples.cap:g}, where the values are capped", "threshold")
    least, largest = samples.at_rank(0.98 * count) - origin, samples.values[-1] - origin + step
    edges = geometric_grid(max(least, 1e-30 * largest) / _CELL_RATIO, largest * _CELL_RATIO, _CELL_RATIO)
    cells = Cells.of(samples, origin, origin + np.append(step / 2, edges), cut_off=cut_off)
    shape = cells.best_shape
    tail = ParetoTail(
        float(f"{origin - step / 2:.15g}") if step else origin,
        float(count) / samples.size,
        shape,
        cells.profile(shape)[1],
        step,
    )
    return TailFit(samples, tail, cells)


def fit_chance(samples: Samples, threshold: float, *, cut_off: bool = False) -> float:
    """The p-value of the likelihood-ratio test of fit, on cells of a fifth each that then halve towards the top."""
    from scipy.special import chdtrc

    origin = origin_at(samples, threshold)
    count = samples.above(origin)
    capped = samples.above(np.nextafter(samples.cap, 0))
    ranks = (count - capped) * np.append([0.8, 0.6, 0.4], 0.2 / 2.0 ** np.arange(40))
    edges = samples.at_rank(capped + ranks[ranks >= _FEWEST_IN_A_CELL])
    heaps = edges[samples.ties(edges) > _FEWEST_IN_A_CELL]  # each gets a cell of its own
    cells = Cells.of(samples, origin, np.concatenate([edges, samples.below(heaps)]), cut_off=cut_off)
    if len(cells.counts) < 4:
        return 1.0
    saturated = float(cells.counts @ np.log(cells.counts / count))
    return float(chdtrc(len(cells.counts) - 3, max(2 * (saturated - cells.profile(cells.best_shape)[0]), 0)))


def thresholds(samples: Samples, *, lower: int = 0, ratio: float = 2) -> list[float]:
    """The candidates, from the lowest. Each has 1 / ratio as many values above it as the last, not counting a cap.

    The first has n^(2/3): tests of fit miss a bias of one standard error, so they only ever raise the threshold.
    `lower` adds that many below it.
    """
    capped = samples.above(np.nextafter(samples.cap, 0))
    size = samples.above(0) - capped
    first = min(max(size ** (2 / 3), _SMALL_SAMPLE_TAIL), size / 4)
    ranks = first / ratio ** np.arange(-lower, 200.0)
    ranks = ranks[(ranks >= min(first, FEWEST_AT_A_CANDIDATE)) & (ranks < 0.7 * size)]
    found = samples.at_rank(ranks + capped)
    few = samples.above(found) - capped < np.maximum(ranks / 4, FEWEST_EXCEEDANCES)  # ties took most of them
    near = (samples.ties(found) > ranks / 10) & (samples.above(samples.below(found)) - capped < 2 * ranks)
    found = np.unique(np.where(few | near, samples.below(found), found))
    if capped and (reach := samples.cap / CAP_REACH) > samples.at_rank(samples.above(0) * 0.9):
        found = np.unique(np.minimum(found, samples.at_rank(samples.above(reach))))
    found = found[found < samples.below(samples.values[-1])]  # one value alone shows no decay
    short = {x: float(f"{x:.9g}") for x in found.tolist()}
    tidy = [
        y if samples.ties(x) == 1 and abs(samples.above(y) - samples.above(x)) <= 1 else x for x, y in short.items()
    ]
    return [x for x in tidy if samples.above(origin_at(samples, x)) - capped >= FEWEST_EXCEEDANCES]


def _with_shape_of_all(found: TailFit) -> TailFit:
    """Where one law fits every value, it gives a far better shape, within the interval of the largest values."""
    samples, step = found.samples, found.tail.grid
    least = float(samples.values[np.searchsorted(samples.values, 0, "right")]) - step
    if samples.above(0) < _FEWEST_FOR_ONE_LAW or least >= found.tail.threshold:
        return found
    if not _ONE_LAW_LEVEL < fit_chance(samples, least) < 1:
        return found
    shape = fit_above(samples, least).tail.shape
    if found.cells.profile(shape)[0] < found._floor(_ONE_LAW_CONFIDENCE):
        return found
    low, high = found.shape_interval(_CONFIDENCE)
    shape = min(max(shape, math.ceil(low * 1e4) / 1e4), math.floor(high * 1e4) / 1e4)
    return replace(found, tail=replace(found.tail, shape=shape, scale=found.cells.profile(shape)[1]), one_law=True)


@lru_cache(maxsize=2)  # a report and its law ask for the same fit
def fit_tail(samples: Samples, threshold: float | None) -> TailFit:
    if threshold is not None:
        found = fit_above(samples, threshold)  # a few steps of a grid say little about two parameters
        return _with_shape_of_all(found) if found.tail.grid > COARSE_GRID * threshold else found
    if not (candidates := thresholds(samples)):
        raise InputError(f"a tail needs at least {FEWEST_EXCEEDANCES} values above a threshold, and none has so many")
    total, rejected = 0.0, 0
    for tested, candidate in enumerate(candidates, 1):
        total -= math.log(max(1 - fit_chance(samples, candidate), 1e-300))
        rejected = tested if total <= _FALSE_DISCOVERY_RATE * tested else rejected
        if total > _FALSE_DISCOVERY_RATE * len(candidates):
            break
    found = fit_above(samples, candidates[min(rejected, len(candidates) - 1)])
    return replace(found, rejected=rejected == len(candidates)) if rejected else _with_shape_of_all(found)


def hill(samples: Samples, count: float) -> float:
    """Hill's estimate of the tail index from this many of the largest values; those at a cap count as censored."""
    base = float(samples.at_rank(count))
    row = np.searchsorted(samples.values, base, "right")
    total = float(samples.counts[row:] @ np.log(samples.values[row:] / base)) if base > 0 else 0.0
    uncensored = count - samples.above(np.nextafter(samples.cap, 0))
    return uncensored / total if total > 0 and uncensored > 0 else math.inf
