"""The two tails of a gamma law. From shapes of about 1e6 on, SciPy cuts its series short beyond 4.5 deviations."""

import numpy as np

from gpuq.arrays import Array

_LARGE_SHAPE = 1e5  # the expansion then holds down to a chance of 1e-70


def gamma_tail(shape: Array | float, x: Array | float, *, upper: bool) -> Array:
    """P(X > x), or P(X <= x), at a scale of 1. Large shapes take Temme's uniform expansion, as a series in eta."""
    from scipy.special import gammainc, gammaincc, ndtr

    plain = np.asarray((gammaincc if upper else gammainc)(shape, x))
    if np.all(shape < _LARGE_SHAPE):
        return plain
    excess, side = np.clip((x - shape) / shape, -0.5, 0.5), -1 if upper else 1
    eta = np.sign(excess) * np.sqrt(2 * np.maximum(excess - np.log1p(excess), 0))
    series = -1 / 3 + eta / 12 - 2 * eta**2 / 135 + eta**3 / 864 - 1 / (540 * shape)
    correction = series * np.exp(-shape * eta**2 / 2) / np.sqrt(2 * np.pi * shape)
    return np.where(shape < _LARGE_SHAPE, plain, ndtr(side * eta * np.sqrt(shape)) - side * correction)
