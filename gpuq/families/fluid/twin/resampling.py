"""Picks a path that ends near the level. Twin of kernels/fluid/resampling.h.

Under a tilt the input at the horizon is spread over many times 1 / theta, so most paths fall short, or overshoot and
get a tiny weight. Sources are independent, so they are dealt into six parts, and each part is drawn twice. Any of the
64 combinations is then a path from the proposal, and their mean score has about a tenth of the variance of one. That
mean is estimated from one combination, picked in proportion to what its input at 32 times promises. A misjudged
promise costs variance, not bias.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gpuq.arrays import Array
from gpuq.families.fluid.twin.long_periods import pick_weighted
from gpuq.families.fluid.twin.scans import LOSS, Statistic, Switches

PARTS, NODES = 6, 32
SHARED = 2 * PARTS  # the tag of a switch that is drawn only once; the others have 2 * part + alternative
TAGS = SHARED + 1
_ALTERNATIVES = np.arange(2**PARTS)[:, None] >> np.arange(PARTS) & 1
_KEPT = np.pad(
    np.stack([1 - _ALTERNATIVES, _ALTERNATIVES], axis=-1).reshape(-1, SHARED), ((0, 0), (0, 1)), constant_values=1
)


def tag_of(identity: Array) -> Array:
    return np.where(identity < 0, SHARED, identity & 15)


def tag_from(uniform: Array) -> Array:
    """From the last bits of a uniform, on which nothing else depends."""
    bits = (uniform + (1 - 2.0**-53)).view(np.int64)
    return np.asarray(2 * ((bits >> 1 & 255) * PARTS >> 8) + (bits & 1))


def _combine(by_tag: Array) -> Array:
    """From the tags along the first axis to the combinations."""
    totals = by_tag[SHARED:]
    for part in range(PARTS):
        totals = np.concatenate([totals + by_tag[2 * part], totals + by_tag[2 * part + 1]])
    return totals


@dataclass(frozen=True, eq=False)
class Resampling:
    slack_per_bend: float
    defensive_share: float

    def promises(
        self,
        switches: Switches,
        tags: Array,
        last_node: Array,
        theta: Array,
        wanted: Statistic,
        responsibility: Callable[[Array], Array],
    ) -> Array:
        """By combination and path."""
        paths, per_time = len(last_node), NODES / last_node
        node = np.ceil((switches.time * per_time[switches.path]).clip(0, NODES + 1)).astype(np.int64)
        at = (node * TAGS + tags) * paths + switches.path
        rates, moments = (
            np.bincount(at, part, (NODES + 2) * TAGS * paths).reshape(-1, TAGS, paths).cumsum(axis=0)
            for part in (switches.change, switches.change * switches.time)
        )
        highest, times = np.zeros((2, len(_KEPT), paths))
        lives, first = np.ones(highest.shape, dtype=bool), [np.zeros(paths)]
        for position in range(1, NODES + 1):
            time = position / per_time
            inputs = _combine(rates[position] * time - moments[position])
            lives &= inputs > wanted.lower
            np.copyto(times, time, where=lives & (inputs > highest + wanted.tolerance) & (highest <= wanted.upper))
            np.maximum(highest, inputs, out=highest, where=lives)
            first.append(inputs[0])
        slack = self.slack_per_bend * np.abs(np.diff(first, 2, axis=0)).mean(axis=0) + 1e-300
        beyond, rate_now = highest - wanted.upper, _combine(rates[0])
        worth = rate_now * (rate_now > wanted.rate_tolerance) if wanted.kind == LOSS else 1
        with np.errstate(over="ignore"):
            exponent = np.minimum(beyond / slack, -theta * beyond).clip(-700)
        return np.asarray(worth * responsibility(times) * np.exp(exponent))

    def pick(self, promises: Array, uniform: Array) -> tuple[Array, Array]:
        """For each path, which tags it keeps, and the weight that makes the pick stand for the mean of all."""
        picked, inverse = pick_weighted((promises + self.defensive_share * (promises.mean(axis=0) + 1e-280)).T, uniform)
        return _KEPT[picked] > 0, inverse / len(_KEPT)
