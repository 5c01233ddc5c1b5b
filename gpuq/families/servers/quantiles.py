"""Exponential draws without a table. Twin of kernels/servers/quantiles.h."""

import math

import numpy as np

from gpuq.arrays import Array


def unit_exponential(u: Array) -> Array:
    """-ln u, to 12 digits. With u = 2^k m and m within a factor of sqrt 2 of 1, ln m = 2 artanh((m - 1) / (m + 1))."""
    m, k = np.frexp(u)
    low = m < math.sqrt(0.5)
    m, k = m * (1 + low), k - low
    z = (m - 1) / (m + 1)
    s = z * z
    s2 = s * s
    series = (2 + s * (2 / 3)) + s2 * (2 / 5 + s * (2 / 7)) + s2 * s2 * ((2 / 9 + s * (2 / 11)) + s2 * (2 / 13))
    return np.asarray(k * -math.log(2) - z * series)
