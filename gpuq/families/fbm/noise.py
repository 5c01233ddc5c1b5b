"""A slotted queue fed by fractional Gaussian noise: Q is the maximum over n of S_n - drift * n, up to the
horizon if there is one.

Let A_n be the event that the walk is above a barrier at time n, a little under the level, and N the number of such
times. Overflow implies N >= 1, so counting each path once at each of them gives

    P(Q > x) = (the sum of P(A_n)) * E[1{Q > x} / N],

where n is picked in proportion to P(A_n) and an exact path is conditioned on A_n. No score exceeds that sum, and every
time of overflow is covered. On a busy link that sum is far above 1, and a brief overflow is then seldom picked. So the
path before conditioning counts too, by the balance heuristic, which keeps each path's score under 1.
The code runs on NumPy and on CuPy.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from gpuq.arrays import Array
from gpuq.estimators.philox import Random
from gpuq.estimators.plan import Kernel, Tick
from gpuq.families.fbm.tuning import CONDITIONINGS


def noise_spectrum(hurst: float, length: int) -> Array:
    """Square roots of the eigenvalues of the circulant that embeds the covariance (Davies and Harte, 1987)."""
    lag, power = np.arange(2, length + 1, dtype=float), 2 * hurst
    # (|k+1|^p - 2|k|^p + |k-1|^p) / 2, without losing digits at long lags.
    covariance = lag**power * (np.expm1(power * np.log1p(1 / lag)) + np.expm1(power * np.log1p(-1 / lag))) / 2
    covariance = np.concatenate([[1, 2 ** (power - 1) - 1], covariance])
    return np.sqrt(np.fft.rfft(np.concatenate([covariance, covariance[-2:0:-1]])).real.clip(0))


def fractional_noise(spectrum: Any, real: Any, imaginary: Any, xp: Any = np) -> Any:
    """Rows of exact unit-variance noise, from two rows of standard normals as long as the spectrum."""
    length = spectrum.shape[-1] - 1
    white = real + 1j * imaginary
    white[..., ::length] = real[..., ::length] * np.sqrt(2)
    return xp.fft.irfft(white * (spectrum * np.sqrt(length)))[..., :length]


@dataclass(frozen=True, eq=False)
class NoisePlan(Kernel):
    """In units of the noise's standard deviation."""

    hurst: float
    drift: float
    level: float
    slack: float  # level less barrier
    horizon: int
    drawn: int  # at least as many slots: an even length that suits the FFT
    conditioned: bool

    def batch_size(self) -> int:
        return int(np.clip(65_536 // self.drawn, 1, 4096))

    @cached_property
    def _tables(self) -> tuple[Array, Array, Array, Array]:
        """The spectrum, n^2H from -horizon on, the barrier in standard deviations, and the summed probabilities."""
        from scipy.special import ndtr

        power = np.abs(np.arange(-self.horizon, self.horizon + 1.0)) ** (2 * self.hurst)
        barrier = (self.level - self.slack + self.drift * np.arange(1, self.horizon + 1)) / np.sqrt(
            power[self.horizon + 1 :]
        )
        return noise_spectrum(self.hurst, self.drawn), power, barrier, np.cumsum(ndtr(-barrier))

    def _walks(self, random: Random, spectrum: Any) -> Any:
        xp, half = random.xp, self.drawn // 2 + 1
        lane, draw = xp.arange(random.count, dtype=np.uint64)[:, None], xp.arange(half, dtype=np.uint64)[None, :]
        words = random.words(lane, np.uint64(0), draw)
        u, v = ((xp.concatenate(pair, axis=1)[:, : self.drawn + 1] + 0.5) * 2.0**-32 for pair in (words[:2], words[2:]))
        radius, angle = xp.sqrt(-2 * xp.log(u)), (2 * np.pi * v).astype(np.float32)
        noise = fractional_noise(spectrum, radius * xp.cos(angle), radius * xp.sin(angle), xp)
        return xp.cumsum(noise[:, : self.horizon], axis=1)

    def _score(self, path: Any, xp: Any) -> Any:
        overflows = path.max(axis=1) > self.level
        if not self.conditioned:
            return overflows * 1.0
        above, expected = xp.maximum(xp.count_nonzero(path > self.level - self.slack, axis=1), 1), self._tables[3][-1]
        return overflows * expected / (expected + CONDITIONINGS * above)

    def outcomes(self, random: Random, tick: Tick) -> Array:
        from scipy.special import ndtr, ndtri

        xp, horizon, lanes = random.xp, self.horizon, np.arange(random.count)
        spectrum, power, barrier, cumulative = self._tables
        walk = self._walks(random, xp.asarray(spectrum))
        net, power = walk - self.drift * xp.arange(1, horizon + 1), xp.asarray(power)
        score = self._score(net, xp)
        for stratum in range(CONDITIONINGS * self.conditioned):
            tick()
            u, v = random.pair(lanes, 1, stratum)
            time = np.minimum(np.searchsorted(cumulative, u * cumulative[-1]), horizon - 1)
            value = -ndtri(ndtr(-barrier[time]) * (stratum + v) / CONDITIONINGS) * (time + 1) ** self.hurst
            at, variance = xp.asarray(time), power[horizon + 1 :]
            # Twice the covariance of S_t and S_n is t^2H + n^2H - |t - n|^2H.
            path = variance - xp.lib.stride_tricks.as_strided(power, (horizon + 1, horizon), (8, 8))[horizon - at]
            path += variance[at, None]
            path *= ((xp.asarray(value) - walk[xp.asarray(lanes), at]) / (2 * variance[at]))[:, None]
            path += net
            score += self._score(path, xp)
        return np.column_stack([score if xp is np else score.get(), 0 * lanes, 0 * lanes + horizon])
