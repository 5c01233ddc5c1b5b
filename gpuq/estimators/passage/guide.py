"""A passage as the mesh sees it."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gpuq.arrays import Array, coarsen
from gpuq.estimators.passage import tuning
from gpuq.estimators.passage.backward import Backward, epochs_for
from gpuq.estimators.passage.mesh import Mesh
from gpuq.estimators.walk.tuning import TINY

_LOWER_LEVEL = 0.9  # of the level, to find how fast the answer falls


@dataclass(frozen=True, eq=False)
class Guide:
    mesh: Mesh
    gain: float = 1.0  # a passage in the last part of the horizon counts this many times

    @cached_property
    def backward(self) -> Backward:
        horizon = self.mesh.passage.horizon
        return Backward(self.mesh, horizon, epochs_for(self.mesh, horizon))

    @cached_property
    def gains(self) -> Array:
        """By epoch."""
        epochs = self.backward.epochs
        return np.where(np.arange(epochs + 1) <= tuning.WINDOW_SHARE * epochs, self.gain, 1.0)

    @cached_property
    def chances(self) -> Array:
        """By epoch, phase and live node."""
        return self.backward.chances(self.gains)

    @cached_property
    def answer(self) -> float:
        return float(coarsen(np.array(max(self.mesh.from_start(self.chances[-1]), TINY)), 10))

    def along_paths(self, rates: Array) -> Array:
        """The mean sums of rates[epoch, node, column] over the steps of the paths that pass."""
        first = np.zeros((*self.chances.shape[1:], rates.shape[-1]))
        sums = self.backward.sums(lambda epoch: self.chances[epoch, ..., None] * rates[epoch], first)[-1]
        return coarsen(self.mesh.from_start(sums.transpose(2, 0, 1)) / self.answer, 10)

    @cached_property
    def steps(self) -> float:
        """Of a path that passes, on average."""
        steps = self.mesh.passage.steps
        if steps <= tuning.SHORTEST_LEAPT_PATH:
            return steps
        return float(self.along_paths(np.ones((len(self.chances), 1, 1)))[0])

    @cached_property
    def _mean_fall(self) -> float:
        mesh, passage = self.mesh, self.mesh.passage
        if passage.reflects and not mesh.frame:
            lower = replace(mesh.setup, nominal_level=_LOWER_LEVEL * mesh.setup.nominal_level)
            answer = Guide(Mesh(replace(passage, setup=lower)), self.gain).answer
            return abs(math.log(answer / self.answer)) / (mesh.setup.level - lower.level + TINY)
        logs, near = np.log(mesh.setup.initial @ self.chances[-1] + TINY), 2 * mesh.finest
        reach = np.array([max(mesh.span / 64, near)] + [near] * mesh.has_large_atoms)[:, None]  # an atom makes a cliff
        around = np.interp(mesh.start + reach * np.arange(-1, 2), mesh.centres, logs)
        return float(coarsen((np.abs(np.diff(around)) / reach).max(), 8))

    def effect_of_shift(self, shift: float) -> float:
        """The share by which the answer may change if the content is misplaced by this much."""
        if not shift:
            return 0.0
        passage = self.mesh.passage
        near = passage.arrival_above(np.maximum(self.mesh.setup.level - np.array([shift, 0]), 0))
        one_jump = (near[0] - near[1]) / max(near[1], self.answer / (self.gain * passage.steps))  # soars under a cap
        return max(self._mean_fall * shift, float(one_jump))
