"""Queues that start empty, stepped forward in time: slotted sources with whole amounts, and Gaussian walks."""

import math
from functools import reduce
from typing import Any

import numpy as np
from scipy import stats

from experiments.audit.solvers.slots import Chain, chain_of
from gpuq.arrays import Array
from gpuq.theory.statement import require

_MOST_STATES = 450  # a horizon of 1e9 then takes a quarter of a second


def _after(start: Array, step: Array, count: int) -> Array:
    """The law after so many steps. Rows are kept at a sum of 1, so that small chances keep their digits."""
    while count:
        start = start @ step if count & 1 else start
        count >>= 1
        step = step @ step
        step /= step.sum(axis=1, keepdims=True)
        step[step < 1e-150] = 0
    return start


class SlottedFromEmpty:
    def __init__(self, sources: Any, capacity: int, top: float) -> None:
        """`top` is the longest period that must be right."""
        self.input = reduce(Chain.__add__, [chain_of(source, top) for source in sources])
        self.net = self.input.amounts.argmax(axis=1) - capacity

    def _law(self, most: int, slots: int, *, stays: bool) -> Array:
        """Of the content, capped at `most`; if it `stays`, it never leaves the cap."""
        phases = len(self.net)
        require((most + 1) * phases <= _MOST_STATES, "too many states")
        content = np.arange(most + 1)[:, None]
        following = np.where(stays & (content == most), most, np.clip(content + self.net, 0, most))
        step = np.zeros((most + 1, phases, most + 1, phases))
        step[content, np.arange(phases), following] = self.input.moves
        start = np.append(self.input.shares, np.zeros(most * phases))
        return _after(start, step.reshape(len(start), -1), slots).reshape(-1, phases).sum(axis=1)

    def overflow(self, level: int, slots: int) -> float:
        return float(self._law(level + 1, slots, stays=True)[-1])

    def tail(self, level: int, buffer: float, slots: int) -> float:
        most = min(buffer, level + 1 + slots * max(-self.net.min(), 0), slots * max(self.net.max(), 0))
        return float(self._law(int(most), slots, stays=False)[level + 1 :].sum())


def gaussian_tail_after(drift: float, level: float, slots: int) -> float:
    """T_n(x) = P(X > x) + the integral over y >= 0 of density(x - y) T_(n-1)(y), by Gauss-Legendre quadrature."""
    reach = level + 9 * math.sqrt(slots) + abs(drift) * slots
    reach = min(reach, level + 12 / drift + 9) if drift > 0 else reach
    require(reach < 150, "too wide for the nodes")
    nodes, weights = np.polynomial.legendre.leggauss(int(3 * reach) + 20)
    y, step = np.append(reach * (nodes + 1) / 2, level), stats.norm(-drift)
    # The last entry of the state is the constant 1, and the one before it is the level's.
    matrix = np.eye(len(y) + 1)
    matrix[:-1] = np.column_stack([step.pdf(np.subtract.outer(y, y)) * np.append(reach * weights / 2, 0), step.sf(y)])
    return float(np.linalg.matrix_power(matrix, slots)[-2, -1])
