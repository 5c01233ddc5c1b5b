"""Markov fluid queues within a horizon, by inverting the Laplace transform of a passage time.

E exp(-s * time) is the chance of a passage before a clock of rate s rings. The clock is one more phase, which falls and
is never left, so that the bands of gpuq/theory/bands.py give the transform without a subtraction.
"""

import math
from collections.abc import Callable
from dataclasses import astuple, dataclass

import numpy as np

from gpuq.arrays import Array
from gpuq.theory.bands import Band, Bands, absorbed, fluid_bands
from gpuq.theory.markov_fluid import MarkovFluid
from gpuq.theory.statement import NotApplicable, require

Transform = Callable[[Array], Array]
_AVERAGED = 8  # partial sums, in Euler's summation
_MOST_WORK = 2e8  # terms times phases cubed: some seconds
_DEPTH = 8  # horizons of the fastest fall, which stand for no lower barrier


def _euler_sum(transform: Transform, time: float, shift: float, error: float, most_terms: float) -> float:
    """Abate and Whitt's inversion. It adds exp(-shift) times the value at three times the time."""
    values, weights = np.empty(0), np.array([math.comb(_AVERAGED, k) for k in range(_AVERAGED + 1)]) / 2**_AVERAGED
    for count in (20, 40, 80, 160, 320):
        rates = (shift + 2j * math.pi * np.arange(len(values), count)) / (2 * time)
        values = np.append(values, (transform(rates) / rates).real)
        sums = (np.cumsum(values * (-1.0) ** np.arange(count)) - values[0] / 2) * math.exp(shift / 2) / time
        averages = np.convolve(sums, weights, "valid")[count // 2 - 2 :]
        if np.ptp(averages) <= error * averages[-1]:
            return float(averages[-1])
        if 2 * count > most_terms:
            break
    raise NotApplicable("the chance has a kink too near the horizon")


def _inverse(transform: Transform, time: float, error: float, most_terms: float) -> float:
    """A distribution function, from the transform of its law."""
    guess, slow = transform(np.array([4, 1]) / time).real
    require(guess > 1e-100, "the value is too small")
    later = min(slow * math.e**3, 1)  # Chernoff's bound at three times the time
    while (value := _euler_sum(transform, time, math.log(10 * later / guess / error), error, most_terms)) < guess / 10:
        require(value > 1e-40 * later, "the chance grows too steeply at the horizon")
        guess = value / 10
    return min(value, 1.0)


@dataclass(frozen=True)
class Transient:
    queue: MarkovFluid
    error: float = 3e-5
    most_work: float = _MOST_WORK

    def _clocked(self, moves: Array, rates: Array) -> tuple[Bands, Array, Array, int]:
        """The bands; the moves between moving phases; the first such phase from a stationary start; how many rise."""
        drift, size = np.append(self.queue.drift, -1), len(moves)
        clocked = np.zeros((len(rates), size + 1, size + 1), dtype=rates.dtype)
        clocked[:, :size, :size], clocked[:, :size, size] = moves, rates[:, None]
        rising, still = np.flatnonzero(drift > 0), np.flatnonzero(drift == 0)
        moving = np.append(rising, np.flatnonzero(drift < 0))
        first = np.tile(np.eye(size + 1, dtype=rates.dtype)[:, moving], (len(rates), 1, 1))
        first[:, still] = absorbed(clocked[:, still][..., still], clocked[:, still][..., moving])
        between = clocked[:, moving] @ first
        return fluid_bands(between, drift[moving]), between, self.queue.source.shares @ first[:, :size], len(rising)

    def tail_transform(self, level: float, depth: float, rates: Array) -> Array:
        bands, moves, start, ups = self._clocked(self.queue.source.backwards(), rates)
        above = Band.of(np.concatenate(astuple(bands(level)), axis=-2) + 0 * moves, ups)
        return np.asarray((start * bands(depth).exits_under(above).at_top()).sum(axis=-1))

    def overflow_transform(self, level: float, rates: Array) -> Array:
        bands, moves, start, ups = self._clocked(self.queue.source.moves, rates)
        # At 0 a falling phase waits for a rising one, or for the clock.
        resumed = absorbed(moves[:, ups:-1, ups:-1], np.delete(moves[:, ups:-1], np.s_[ups:-1], axis=-1))
        left = np.broadcast_to(bands(level).rising, moves[:, :ups].shape)
        back = left[..., ups:-1] @ resumed
        ends = np.stack([left[..., :ups].sum(axis=-1), left[..., -1] + back[..., -1]], axis=-1)
        rising = start[:, :ups] + (start[:, None, ups:-1] @ resumed)[:, 0, :ups]
        return np.asarray((rising * absorbed(back[..., :ups], ends)[..., 0]).sum(axis=-1))

    def _value(self, transform: Transform, horizon: float) -> float:
        return _inverse(transform, horizon, self.error, self.most_work / len(self.queue.drift) ** 3)

    def tail(self, level: float, buffer: float, horizon: float) -> float:
        depth = min(buffer - level, -_DEPTH * self.queue.drift.min() * horizon)
        return self._value(lambda rates: self.tail_transform(level, depth, rates), horizon)

    def overflow(self, level: float, horizon: float) -> float:
        return self._value(lambda rates: self.overflow_transform(level, rates), horizon)
