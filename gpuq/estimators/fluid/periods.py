"""Periods drawn under a mixture of proposals. Twin of kernels/periods.h."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpuq.arrays import Array, search_between
from gpuq.estimators.sampler import Sampler

MODES = 8


@dataclass(frozen=True, eq=False)
class Periods:
    sampler: Sampler
    modes: Array
    horizon: float
    epoch_offset: float
    epochs: int
    first_move: Array
    target: Array
    move_cumulative: Array
    move_density: Array
    first_cell: Array
    cell_density: Array
    boost_fade: float
    boost: Array
    boost_span: Array
    boost_below: Array

    @cached_property
    def branches(self) -> Array:
        """Whether each kind has more than one move."""
        return np.diff(self.first_move) > 1

    def _epoch(self, now: Array) -> Array:
        buckets = np.append(self.epoch_offset, now + self.epoch_offset).view(np.int64) >> 49
        return np.where(now < self.horizon, buckets[1:] - buckets[0], self.epochs - 1)

    def choose(self, ended: Array, index: Array, now: Array, v: Array, mode: Array) -> tuple[Array, Array, Array]:
        """The move, the row of proposals, and the chance that mode 0 gives to row 1."""
        span = self.boost_span[ended]
        chance = self.boost[ended] * np.where(index > span, self.boost_fade * span / np.maximum(index, 1), 1)
        row, move = (v < chance).astype(np.int64), self.first_move[ended]
        if self.horizon:
            row = np.where(mode > 0, (2 + (mode - 1) * self.epochs + self._epoch(now)) * (now < self.horizon), row)
        if self.branches[ended].any():
            v = np.where(
                mode > 0, v, np.where(row, v, v - chance) / np.where(row, np.maximum(chance, 1e-300), 1 - chance)
            )
            base = row * len(self.target)
            move = search_between(self.move_cumulative, base + move, base + self.first_move[ended + 1] - 1, v) - base
        return move, row, chance

    def draw(
        self, ended: Array, index: Array, now: Array, u: Array, v: Array, mode: Array
    ) -> tuple[Array, Array, Array]:
        """Kind, length, and the logarithm of each mode's density over the true one."""
        move, row, chance = self.choose(ended, index, now, v, mode)
        kind, u, modes = self.target[move], u.copy(), len(self.modes) - 1
        densities = np.ones((len(kind), modes))
        densities[:, 0] -= chance
        if (slow := np.flatnonzero((row > 0) | (now < self.horizon) | (u < self.boost_below[kind]))).size:
            cell, biased = self.sampler.cell_of(kind[slow], u[slow]), row[slow] > 0
            at = slow[biased]
            u[at], _, cell[biased] = self.sampler.bias(kind[at], row[at], u[at])
            epoch = self._epoch(now[slow])
            density = self.move_density[move[slow], epoch, :modes]
            density *= self.cell_density[self.first_cell[kind[slow]] + cell, epoch, :modes]
            densities[slow, 0] += chance[slow] * density[:, 0]
            densities[slow, 1:] = density[:, 1:]
        return kind, self.sampler.value(kind, u), np.log(np.maximum(densities, 1e-300))

    def weight(self, log_densities: Array) -> Array:
        return 1 / (np.exp(np.minimum(log_densities, 700)) * np.diff(self.modes)).sum(axis=1)
