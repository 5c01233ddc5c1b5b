"""Central moments of scores, which pool exactly and in any order (Pebay, 2008)."""

import math
from dataclasses import astuple, dataclass

import numpy as np

from gpuq.arrays import Array


@dataclass(frozen=True)
class Moments:
    """Of a score y and a divisor d. Scores are in multiples of `unit`, so that fourth powers cannot underflow."""

    count: int = 0
    hits: int = 0  # scores that are not 0
    unit: float = 0.0
    mean: float = 0.0
    square: float = 0.0  # sums of powers of y - mean
    cube: float = 0.0
    fourth: float = 0.0
    divisor_mean: float = 0.0
    divisor_square: float = 0.0
    cross: float = 0.0

    @classmethod
    def of(cls, score: Array, divisor: Array) -> "Moments":
        if not len(score):
            return cls()
        largest = float(np.abs(score).max())
        unit = math.ldexp(1, max(math.frexp(largest)[1], -1000)) if largest else 0.0
        y = score / (unit or 1)
        mean, divisor_mean = float(y.mean()), float(divisor.mean())
        y, d = y - mean, divisor - divisor_mean
        square = y * y
        sums = (float(part.sum()) for part in (square, square * y, square * square, d * d, y * d))
        second, third, fourth, divisor_square, cross = sums
        hits = int(np.count_nonzero(score))
        return cls(len(y), hits, unit, mean, second, third, fourth, divisor_mean, divisor_square, cross)

    def _in_units(self, unit: float) -> "Moments":
        r = self.unit / unit if unit else 0.0
        scaled = (self.mean * r, self.square * r**2, self.cube * r**3, self.fourth * r**4)
        return Moments(self.count, self.hits, unit, *scaled, self.divisor_mean, self.divisor_square, self.cross * r)

    def __add__(self, other: "Moments") -> "Moments":
        if not (self.count and other.count):
            return self if self.count else other
        unit = max(self.unit, other.unit)
        a, b, count = self._in_units(unit), other._in_units(unit), self.count + other.count
        p, q = a.count / count, b.count / count
        gap, divisor_gap, pairs = b.mean - a.mean, b.divisor_mean - a.divisor_mean, count * p * q
        fourth = a.fourth + b.fourth + gap**4 * pairs * (p * p - p * q + q * q)
        fourth += 6 * gap**2 * (p * p * b.square + q * q * a.square) + 4 * gap * (p * b.cube - q * a.cube)
        return Moments(
            count=count,
            hits=a.hits + b.hits,
            unit=unit,
            mean=a.mean + q * gap,
            square=a.square + b.square + gap**2 * pairs,
            cube=a.cube + b.cube + gap**3 * pairs * (p - q) + 3 * gap * (p * b.square - q * a.square),
            fourth=fourth,
            divisor_mean=a.divisor_mean + q * divisor_gap,
            divisor_square=a.divisor_square + b.divisor_square + divisor_gap**2 * pairs,
            cross=a.cross + b.cross + gap * divisor_gap * pairs,
        )

    def as_row(self) -> tuple[float, ...]:
        return astuple(self)

    @classmethod
    def from_row(cls, row: list[float]) -> "Moments":
        return cls(int(row[0]), int(row[1]), *row[2:])
