"""Periods drawn under a mixture of proposals. Twin of kernels/periods.h."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpuq.arrays import Array, search_between
from gpuq.estimators.sampler import Sampler

EPOCHS = 32


@dataclass(frozen=True, eq=False)
class Periods:
    sampler: Sampler
    rows: int
    modes: Array
    epochs_per_time: Array
    horizon: float
    first_move: Array
    target: Array
    move_cumulative: Array
    move_density: Array
    first_cell: Array
    cell_density: Array
    boost: Array
    boost_span: Array
    boost_below: Array

    @cached_property
    def branches(self) -> Array:
        """Whether each kind has more than one move."""
        return np.diff(self.first_move) > 1

    def _tilt_row(self, tilt: Array, now: Array) -> Array:
        epoch = np.minimum(now * self.epochs_per_time[tilt], EPOCHS).astype(np.int64)
        return np.where(epoch < EPOCHS, 2 + tilt * EPOCHS + epoch, 0)

    def choose(self, ended: Array, index: Array, now: Array, v: Array, mode: Array) -> tuple[Array, Array, Array]:
        """The move, the row of proposals, and the chance that mode 0 gives to row 1."""
        chance = self.boost[ended] * np.minimum(self.boost_span[ended] / np.maximum(index, 1), 1)
        row, move = (v < chance).astype(np.int64), self.first_move[ended]
        if len(self.epochs_per_time):
            row = np.where(mode > 0, self._tilt_row(mode - 1, now), row)
        if self.branches[ended].any():
            v = np.where(mode > 0, v, np.where(row, v, v - chance) / np.where(row, np.maximum(chance, 1e-300), 1 - chance))
            base = row * len(self.target)
            move = search_between(self.move_cumulative, base + move, base + self.first_move[ended + 1] - 1, v) - base
        return move, row, chance

    def draw(self, ended: Array, index: Array, now: Array, u: Array, v: Array, mode: Array) -> tuple[Array, Array, Array]:
        """Kind, length, and the logarithm of each mode's density over the true one."""
        move, row, chance = self.choose(ended, index, now, v, mode)
        kind, u, tilts = self.target[move], u.copy(), np.arange(len(self.epochs_per_time))
        densities = np.ones((len(kind), 1 + len(tilts)))
        densities[:, 0] -= chance
        if (slow := np.flatnonzero((row > 0) | (now < self.horizon) | (u < self.boost_below[kind]))).size:
            cell, biased = self.sampler.cell_of(kind[slow], u[slow]), row[slow] > 0
            at = slow[biased]
            u[at], _, cell[biased] = self.sampler.bias(kind[at], row[at], u[at])
            own = np.column_stack([np.ones(len(slow), dtype=np.int64), self._tilt_row(tilts, now[slow, None])])
            density = self.move_density[move[slow, None] * self.rows + own]
            density *= self.cell_density[(self.first_cell[kind[slow]] + cell)[:, None] * self.rows + own]
            densities[slow, 0] += chance[slow] * density[:, 0]
            densities[slow, 1:] = density[:, 1:]
        return kind, self.sampler.value(kind, u), np.log(np.maximum(densities, 1e-300))

    def weight(self, log_densities: Array) -> Array:
        return 1 / (np.exp(np.minimum(log_densities, 700)) * np.diff(self.modes)).sum(axis=1)
