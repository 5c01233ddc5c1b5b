"""A question with a horizon, restated as a first passage."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpuq.arrays import Array, geometric_grid
from gpuq.estimators.passage import tuning
from gpuq.estimators.walk.setup import Setup
from gpuq.estimators.walk.tuning import TINY
from gpuq.tables.tabulated import Tabulated


def clipped_moments(law: Tabulated, cap: float) -> tuple[float, float]:
    """The mean and variance of min(X, cap)."""
    values, masses = law.quadrature
    values = np.minimum(values, cap)
    mean = float((masses * values).sum())
    return mean, float((masses * (values - mean) ** 2).sum())


@dataclass(frozen=True, eq=False)
class Passage:
    """A walk from 0 with the setup's steps, which is to pass its level within the horizon.

    If it `reflects` at 0 it is the queue itself. Otherwise it is the queue's input, read backward from the horizon,
    and it is killed a buffer below the level: by Siegmund's duality it then passes when the queue ends above.
    """

    setup: Setup
    horizon: float
    reflects: bool = False
    timed: bool = False  # a step lasts as long as the value of its first stage, and not 1

    @cached_property
    def duration(self) -> float:
        """Of a step, on average, as far as the horizon can tell."""
        return clipped_moments(self.setup.stages[0].laws[0], self.horizon)[0] if self.timed else 1.0

    @property
    def steps(self) -> float:
        return self.horizon / self.duration

    @property
    def depth(self) -> float:
        """Of the floor below the level."""
        return self.setup.level if self.reflects else self.setup.buffer

    @cached_property
    def climb(self) -> tuple[float, float]:
        """The typical rise by the deadline, and its spread, without values too rare to be expected by then."""
        setup, steps = self.setup, self.steps
        means, variance = np.zeros(setup.phases), 0.0
        for stage in setup.stages:
            for law, share in setup.shares(stage):
                mean, own = clipped_moments(law, float(law.isf(min(0.5 / (steps * share + TINY), 0.5))))
                means += stage.scale * mean * np.array([other is law for other in stage.laws])
                variance += share * stage.scale**2 * own
        mean = float(setup.initial @ means)
        memory = np.eye(setup.phases) - (1 - 1 / min(steps + 1, tuning.LONGEST_SOLVED)) * setup.matrix
        variance += max(float(setup.initial @ ((means - mean) * np.linalg.solve(memory, means - mean))), 0)
        return float(f"{steps * mean:.12g}"), float(f"{math.sqrt(steps * variance):.3g}")

    @cached_property
    def frame(self) -> float:
        """The speed of the mesh. A fixed one would blur a steady climb that ends near the level."""
        rise, spread = self.climb
        listed = self.setup.lattice and self.setup.level <= tuning.NODES_ACROSS_SPAN and not self.timed
        moves = tuning.MOVING_FRAME * spread < rise < 2 * self.setup.level + 6 * spread
        return rise / self.horizon if moves and not (listed and self.horizon <= tuning.EXACT_STEPS) else 0.0

    def arrival_above(self, size: Array) -> Array:
        """A lower bound on the chance that one step's arrivals exceed each size."""
        by_stage = [[share * law.sf(size) for law, share in self.setup.shares(s)] for s in self.setup.stages[1:]]
        return np.max([np.sum(parts, axis=0) for parts in by_stage], axis=0)

    def lower_bound(self) -> float:
        """On the chance, from one arrival that is large enough by itself."""
        setup, drain = self.setup, self.setup.stages[0]
        independent = setup.independent and math.isinf(setup.buffer)
        counts = np.floor(geometric_grid(1, self.steps, 2)) if independent and not self.reflects else np.ones(1)
        # The first `counts` capacities are all within a cap, and by Markov's inequality their sum is within `total`.
        caps = drain.laws[0].isf(0.1 / counts)
        totals = np.minimum(4 * np.array([clipped_moments(drain.laws[0], cap)[0] for cap in caps]), caps) * counts
        chances = np.where(totals < caps * counts, 0.65, 0.9) * (totals <= self.horizon if self.timed else 1)
        heights = setup.level - drain.scale * totals * (1 + 1e-9)
        one = self.arrival_above(heights).clip(0, 1 - 1e-16) * (heights < setup.buffer)
        if self.reflects:
            chances, one, counts = np.ones(1), one * chances, np.array([self.horizon if setup.independent else 1])
        return float((chances * -np.expm1(counts * np.log1p(-one))).max())
