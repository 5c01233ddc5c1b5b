"""The tail of a compound sum by the fast Fourier transform.

On a grid, with t(z) = sum of P(X > k) z^k and G the count's generating function, the sum's own such series is
(1 - G(1 - (1 - z) t(z))) / (1 - z). It is evaluated on a circle inside the unit one, so that the far tail does not wrap
around. Terms off a lattice are shared between two grid points, keeping their mean, and the grid is halved until two
answers agree.
"""

import math

import numpy as np

from gpuq.arrays import Array
from gpuq.families.measures import PMF, Measure
from gpuq.families.sum.model import Sum
from gpuq.laws import Geometric, Poisson
from gpuq.laws.base import Law, is_unclipped, table_of
from gpuq.theory.statement import NotApplicable, require

_PADDING = 4  # the grid is this many times as long as the level
_WRAPPED = 1e-7  # of a value, at most, comes from one grid's length further out
_ROUNDING = 1e-14  # of a value, for each term of the sum: the transform subtracts
_ACCURACY = 3e-5
_FEWEST_POINTS, _MOST_POINTS = 2**8, 2**20  # up to the level
_MOST_PRODUCTS = 3e8  # of grid points and values of a count with no closed form


def _log1p(z: Array) -> Array:
    """NumPy's loses the digits of a small complex number."""
    return np.log1p(z.real * (2 + z.real) + z.imag**2 + 1e-300) / 2 + 1j * np.arctan2(z.imag, 1 + z.real)


def _one_less_generating(count: Law, deficit: Array) -> Array:
    """1 - G(1 - deficit)."""
    table = table_of(count)
    if table.constant:
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.nan_to_num(-np.expm1(table.mean * _log1p(-deficit)), nan=1)
    if is_unclipped(count, Poisson):
        return -np.expm1(-table.mean * deficit)
    if is_unclipped(count, Geometric):
        return deficit / (count.p + (1 - count.p) * deficit)
    most = int(table.isf(1e-17))
    require(most * len(deficit) <= _MOST_PRODUCTS, "the count has too many values for the transform")
    return deficit * np.polynomial.polynomial.polyval(1 - deficit, table.sf(np.arange(most + 1.0)))


def _tails(survival: Array, count: Law) -> Array:
    """P(S > k) from P(X > k), for k = 0, 1, ..."""
    from scipy import fft

    size = fft.next_fast_len(_PADDING * len(survival), real=True)
    log_radius = math.log(_WRAPPED) / size
    damping = np.exp(log_radius * np.arange(len(survival)))
    one_less = -np.expm1(log_radius - 2j * np.pi * np.arange(size // 2 + 1) / size)
    series = _one_less_generating(count, one_less * fft.rfft(survival * damping, size)) / one_less
    return fft.irfft(series, size)[: len(survival)] / damping


def _tail_off_lattice(model: Sum, level: float) -> float:
    terms, points, answers = table_of(model.terms), _FEWEST_POINTS, [math.nan, math.nan]
    if not level:
        return float(_tails(terms.sf(np.zeros(1)), model.count)[0])
    while points <= _MOST_POINTS:
        step = level / (points - 0.5)
        answers.append(
            float(_tails(-np.diff(terms.partial_integral(step * np.arange(points + 1))) / step, model.count)[-1])
        )
        if abs(answers[-1] - answers[-2]) <= _ACCURACY * answers[-1] >= abs(answers[-2] - answers[-3]) / 5:
            return answers[-1] + (answers[-1] - answers[-2]) / 3
        require(answers[-1] > _ROUNDING / _ACCURACY, "a value is lost in the transform's rounding")
        points *= 2
    raise NotApplicable("the transform does not reach four digits on an affordable grid")


def transform_values(model: Sum, measure: Measure, levels: list[float]) -> Array:
    terms = table_of(model.terms)
    if terms.lattice:
        require(max(levels) < _MOST_POINTS, f"the transform would need over {_MOST_POINTS:,} points")
        tails = np.append(1, _tails(terms.sf(np.arange(max(levels) // 1 + 1)), model.count))
        whole = np.array(levels).astype(np.int64)
        values = tails[whole] - tails[whole + 1] if measure == PMF else tails[whole + 1]
    else:
        require(not terms.has_atoms, "terms with atoms must be whole numbers")
        values = np.array([_tail_off_lattice(model, level) for level in levels])
    require(values.min() > _ROUNDING / _ACCURACY, "a value is lost in the transform's rounding")
    return values
