"""Philox4x32-10 in arrays. Twin of kernels/philox.h."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuq.arrays import Array

_LOW = np.uint64(0xFFFFFFFF)
_HALF = np.uint64(32)
_CACHE_SIZED = 8192


def philox(a: Any, b: Any, c: Any, d: Any, key0: int, key1: int) -> tuple[Any, Any, Any, Any]:
    """32-bit words in uint64 arrays of NumPy or CuPy."""
    for _ in range(10):
        first, second = a * np.uint64(0xD2511F53), c * np.uint64(0xCD9E8D57)
        a, c = (second >> _HALF) ^ b ^ np.uint64(key0), (first >> _HALF) ^ d ^ np.uint64(key1)
        b, d = second & _LOW, first & _LOW
        key0, key1 = (key0 + 0x9E3779B9) & 0xFFFFFFFF, (key1 + 0xBB67AE85) & 0xFFFFFFFF
    return a, b, c, d


def _uniform(high: Array, low: Array) -> Array:
    fraction = ((high << _HALF) | low) >> np.uint64(12)
    return (fraction | np.uint64(0x3FF0000000000000)).view(np.float64) - (1 - 2.0**-53)


@dataclass(frozen=True)
class Random:
    """The generator for a batch of replications; a lane is a position in the batch."""

    seed: int
    first: int
    count: int
    xp: Any = np

    def words(self, lane: Any, stream: Any, draw: Any) -> tuple[Any, Any, Any, Any]:
        replication = lane + np.uint64(self.first)
        top = (replication >> _HALF) | (draw >> _HALF << np.uint64(16))
        return philox(draw & _LOW, stream, replication & _LOW, top, self.seed & 0xFFFFFFFF, self.seed >> 32)

    def pair(self, lane: Any, stream: Any, draw: Any) -> tuple[Array, Array]:
        """Two uniforms, never 0 or 1, for each broadcast triple."""
        shape = np.broadcast_shapes(np.shape(lane), np.shape(stream), np.shape(draw))
        counters = np.empty((3, *shape), dtype=np.uint64)
        counters[0], counters[1], counters[2] = lane, stream, draw
        counters = counters.reshape(3, -1)
        made = np.empty((2, counters.shape[1]))
        for start in range(0, counters.shape[1], _CACHE_SIZED):
            part = slice(start, start + _CACHE_SIZED)
            a, b, c, d = self.words(*counters[:, part])
            made[0, part], made[1, part] = _uniform(a, b), _uniform(c, d)
        return made[0].reshape(shape), made[1].reshape(shape)

    def uniforms(self, lane: Array, stream: Any, first_pair: Any, pairs: int) -> Array:
        """A row of 2 * pairs consecutive uniforms for each lane."""
        draw = np.reshape(first_pair, (-1, 1)) + np.arange(pairs)
        return np.stack(self.pair(lane[:, None], np.reshape(stream, (-1, 1)), draw), axis=-1).reshape(len(lane), -1)
