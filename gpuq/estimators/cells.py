"""Cutting a law into cells, the units that proposals reweight and coarse solutions work with."""

from dataclasses import dataclass

import numpy as np

from gpuq.arrays import Array, geometric_grid
from gpuq.tables.piecewise import LOWER_TAIL_RESOLUTION
from gpuq.tables.tabulated import Tabulated

_LISTED_ATOMS = 96


@dataclass(frozen=True, eq=False)
class Cells:
    """Cell i holds the uniforms from edges[i] to edges[i + 1]; cell 0 is the far tail."""

    edges: Array
    mass: Array
    low: Array
    mean: Array
    high: Array

    @classmethod
    def cut(cls, law: Tabulated, thresholds: Array) -> "Cells":
        points = np.concatenate([thresholds, [0]])
        if len(law.breaks) <= _LISTED_ATOMS:
            points = np.concatenate([points, law.breaks, law.breaks * (1 - 1e-12)])
        points = np.unique(np.floor(points) if law.lattice else points)[::-1]
        sf = np.maximum.accumulate(law.sf(points).clip(0, 1))
        # Keep the least threshold of each survival value; drop cells that are only rounding.
        keep = (sf > 1e-65) & (np.diff(sf, append=1) > np.minimum(1e-11 * sf, 1e-5 * (1 - sf) + LOWER_TAIL_RESOLUTION))
        points, sf = np.append(points[keep], 0), np.append(sf[keep], 1)
        edges = np.append(0, sf)
        mass = np.diff(edges)
        low, high = law.isf(edges[1:] - 1e-6 * mass), law.isf(edges[:-1] + 1e-6 * mass)
        high[0] = min(high[0], 4 * low[0]) if np.isinf(law.maximum) else high[0]
        moment = points * sf + law.partial_integral(points)  # E[X; X > point]
        return cls(edges, mass, low, np.clip(np.diff(moment, prepend=0) / mass, low, np.maximum(low, high)), high)

    def __len__(self) -> int:
        return len(self.mass)

    def capped(self, most: float) -> "Cells":
        return Cells(self.edges, self.mass, *(np.minimum(part, most) for part in (self.low, self.mean, self.high)))

    def cumulative(self, weights: Array, defensive: float = 0.0) -> Array:
        """Rows of cumulative probabilities in proportion to mass * weights, mixed with a share of the true law."""
        leaning = self.mass * weights
        total = leaning.sum(axis=-1, keepdims=True)
        leaning = np.where(total > 0, leaning / np.where(total > 0, total, 1), self.mass)
        sums = np.cumsum(leaning + defensive * self.mass, axis=-1)
        return np.concatenate([np.zeros_like(total), sums / sums[..., -1:]], axis=-1)


def thresholds(law: Tabulated, span: float, far: float, detail: float = 1.0) -> Array:
    """Quantiles in the body, even steps across `span`, and geometric steps out to `far`."""
    if law.constant:
        return np.empty(0)
    scale = law.scale
    body = np.linspace(0, 1, int(12 * detail) + 2)[1:-1] * law.sf(0.0)
    if law.narrow:  # steps in proportion to its size would pass over its whole upper tail
        body = np.append(body, 3.0 ** -np.arange(3, 40))
    return np.concatenate(
        [
            law.isf(np.concatenate([body, 1 - 8.0 ** -np.arange(2, 16)])),
            np.linspace(0, span, int(48 * detail) + 1),
            geometric_grid(scale, max(2 * span, 16 * scale), 1 + 0.25 / detail),
            geometric_grid(max(2 * span, 16 * scale), far, 2),
        ]
    )
