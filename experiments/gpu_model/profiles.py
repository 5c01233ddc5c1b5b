"""What a plan's replications cost a warp, as a function of the steps that they report."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from experiments.gpu_model.trace import Counts, Warp, resources
from gpuq.arrays import Array
from gpuq.backends.blocks import BLOCK_SIZE, Batch
from gpuq.backends.layout import WARP, team_size
from gpuq.estimators.plan import Kernel
from gpuq.families.fluid.twin.replication import FluidPlan

_TRACED_CALLS = 100  # of `step`, by each lane
_STRATUM_RATIO, _PER_STRATUM = 3, 4  # replications that are traced for each such factor in their steps
_LONGEST_TRACED = 1e5  # steps; a longer replication is taken to cost in proportion


class Part(NamedTuple):
    """One plan's share of a round."""

    batch: Batch
    steps: Array
    core_seconds: float


class Profile:
    def __init__(self, part: Part) -> None:
        self.team = team_size(part.batch.kernel)
        self.registers, self.spilled_bytes = resources(part.batch.kernel.struct, self.team)

    def total(self, steps: Array, at_once: int) -> Counts:
        """Over all warps, if so many replications are under way at a time."""
        raise NotImplementedError

    def alone(self, steps: float) -> Counts:
        """Of one replication that has a warp to itself."""
        raise NotImplementedError


class LaneProfile(Profile):
    """Each lane has a replication of its own."""

    def __init__(self, part: Part) -> None:
        super().__init__(part)
        batch = part.batch._replace(first=2**20)  # where blocks are full
        warp = Warp(batch._replace(size=BLOCK_SIZE), 1)
        calls = warp.run()[1]
        # A kernel may report its work in other units than calls of `step`.
        self.calls_per_step = (calls - BLOCK_SIZE + 1) / (warp.outcomes[:, 2].sum() - BLOCK_SIZE + 1)
        warp = Warp(batch._replace(size=2**20), 1)
        warp.run(1 + 4 * calls // BLOCK_SIZE)  # so that the lanes are out of step
        self.per_call = warp.run(_TRACED_CALLS)[0] / _TRACED_CALLS

    def total(self, steps: Array, at_once: int) -> Counts:
        calls = 1 + (steps - 1) * self.calls_per_step
        last = calls[-at_once:]  # after these, a lane that ends stays idle
        unfilled = np.maximum.reduceat(last, np.arange(0, len(last), WARP)).sum()
        return Counts(*self.per_call * (calls[:-at_once].sum(dtype=float) / WARP + unfilled))

    def alone(self, steps: float) -> Counts:
        own = Counts(*self.per_call * (1 + (steps - 1) * self.calls_per_step) * Counts(*self.per_call).busy)
        return own._replace(lines=own.lines / WARP)


class WarpProfile(Profile):
    """A warp has one replication. Some of every length are traced."""

    def __init__(self, part: Part) -> None:
        super().__init__(part)
        strata = np.ceil(np.log(part.steps) / np.log(_STRATUM_RATIO))
        traced = part.steps <= max(_LONGEST_TRACED, part.steps.min())
        chosen = [np.flatnonzero(traced & (strata == own))[:_PER_STRATUM] for own in np.unique(strata[traced])]
        self.steps = np.array([0, *(part.steps[own].mean() for own in chosen)])
        counts = [np.mean([self._traced(part.batch, int(index)) for index in own], axis=0) for own in chosen]
        self.counts = np.array([counts[0], *counts])

    @staticmethod
    def _traced(batch: Batch, index: int) -> Array:
        return Warp(batch._replace(first=batch.first + index, size=1), WARP).run()[0]

    def total(self, steps: Array, at_once: int) -> Counts:
        beyond = np.maximum(steps / self.steps[-1], 1)
        return Counts(*(np.interp(steps, self.steps, column) @ beyond for column in self.counts.T))

    def alone(self, steps: float) -> Counts:
        return self.total(np.array([steps]), 1)


def profile(part: Part) -> Profile:
    return (WarpProfile if part.batch.kernel.warp_words() else LaneProfile)(part)


def drawn_at_once(kernel: Kernel) -> int:
    """The steps of one replication that are taken side by side."""
    if not (isinstance(kernel, FluidPlan) and kernel.warp_words()):
        return 1
    return min(int(kernel.input.source_counts.sum()) or WARP, WARP)


def with_room(kernel: Kernel) -> Kernel:
    """One that reports the steps of a warp, which never draws a path again for want of memory."""
    words = kernel.warp_words()
    return replace(kernel, switch_words=words.longest) if isinstance(kernel, FluidPlan) and words else kernel
