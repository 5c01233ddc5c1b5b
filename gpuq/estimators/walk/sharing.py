"""A walk's steps as moves between the nodes of a grid, and the linear systems that they give."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from gpuq.arrays import Array
from gpuq.estimators.walk import tuning
from gpuq.estimators.walk.tuning import TINY

Atoms = tuple[Array, Array]  # values and masses


def pooled(atoms: Atoms, cuts: Array) -> tuple[Atoms, Array]:
    """Few enough atoms, and the one that each of the given joins. `cuts` run from 0 up, and are mirrored below it."""
    values, masses = atoms
    if len(values) <= tuning.MOST_ATOMS:
        values, group = np.unique(values, return_inverse=True)
        return (values, np.bincount(group, masses)), group
    group = np.searchsorted(np.concatenate([-cuts[:0:-1], cuts]), values)
    total = np.bincount(group, masses)
    kept = total > 0
    return (np.bincount(group, masses * values)[kept] / total[kept], total[kept]), (np.cumsum(kept) - 1).clip(0)[group]


def neutral_tilt(change: list[Atoms], kind: Array, matrix: Array, span: float, sign: int) -> float:
    """The tilt at which the walk neither grows nor dies: the Cramer-Lundberg root of its changes, cut off at `span`."""
    low, high, identity = 1e-3 / span, 300 / span, np.eye(len(matrix))
    for _ in range(16):
        middle = math.sqrt(low * high)
        exponents = [np.log(masses + TINY) + sign * middle * values.clip(-span, span) for values, masses in change]
        growth = np.exp(np.array([np.logaddexp.reduce(row) for row in exponents])[kind])[:, None] * matrix
        with np.errstate(all="ignore"):
            try:
                dies = (np.linalg.solve(identity - growth, np.ones(len(growth))) > 0).all()
            except np.linalg.LinAlgError:
                dies = np.False_
        low, high = (middle, high) if dies else (low, middle)
    return sign * low


def moves_between(centres: Array, values: Array, chances: Array, theta: float, distant: Array) -> Array:
    """The chance of a move from each node to each other one, given chances[node, atom]. The end nodes stop a move.

    Sharing a landing between its neighbours keeps both 1 and exp(theta q) exact, so a wide grid does not change the
    decay rate. At the `distant` nodes, which are far wider than 1 / theta, it keeps the mean instead.
    """
    count = len(centres)
    node = np.arange(count)[:, None]
    below = np.searchsorted(centres, centres[:, None] + values, "right") - 1
    below = np.clip(below - ((below == node) & (values < 0)), 0, count - 2)
    spacing = centres[below + 1] - centres[below]
    past = np.clip((centres[:, None] - centres[below]) + values, 0, spacing)
    short = np.clip((centres[below + 1] - centres[:, None]) - values, 0, spacing)
    small = (below == node) | (below == node - 1)
    widest = np.maximum(np.diff(centres, prepend=centres[0]), np.diff(centres, append=centres[-1]))
    own_rate = np.sign(theta) * np.minimum(abs(theta), np.where(distant, 0.1, 4) / widest)
    rate = np.where(small, own_rate[:, None], own_rate[below])
    upward = chances * np.expm1(rate * past) / np.expm1(rate * spacing)
    downward = chances * np.expm1(-rate * short) / np.expm1(-rate * spacing)
    flat = (node * count + below).ravel()
    moves = np.bincount(flat, downward.ravel(), count**2) + np.bincount(flat + 1, upward.ravel(), count**2)
    moves = moves.reshape(count, count).astype(float, copy=False)  # a count of no atoms is whole

    # Sharing also adds variance to small steps; take it back from the moves to either side.
    up, down = (upward * (below == node)).sum(axis=1)[1:-1], (downward * (below == node - 1)).sum(axis=1)[1:-1]
    right, left = np.diff(centres)[1:], np.diff(centres)[:-1]
    added = up * right**2 + down * left**2 - (chances * small * values**2).sum(axis=1)[1:-1]
    balance = -np.expm1(own_rate[1:-1] * right) / np.expm1(-own_rate[1:-1] * left)
    taken = np.clip(added / (right**2 + balance * left**2), 0, np.minimum(up, down / balance) * (1 - 1e-9))
    inner = np.arange(1, count - 1)
    moves[inner, inner + 1] -= taken
    moves[inner, inner - 1] -= taken * balance

    np.fill_diagonal(moves, 0)
    return moves


def without_cliffs(values: Array, exact: Array) -> Array:
    """Caps make cliffs, which a grid may put a node too high. Valuing a state too little is what loses paths, so each
    node, along the last axis, gets a share of its neighbours' values. An `exact` node, of one lattice point, has its
    cliffs in place, and raising it would draw paths away from the true routes."""
    padded = np.pad(np.clip(np.nan_to_num(values), TINY, 1e100), [(0, 0)] * (values.ndim - 1) + [(1, 1)])
    return np.maximum(padded[..., 1:-1], np.maximum(padded[..., :-2], padded[..., 2:]) / 4 * ~exact)


def dominant_solver(system: Array) -> Callable[[Array], Array]:
    """The transpose of a row-dominant matrix factors without pivoting, which keeps tiny components accurate."""
    from scipy.linalg.lapack import dgetrf, dgetrs

    factors, pivots, _ = dgetrf(system.T)
    return lambda right: dgetrs(factors, pivots, right, trans=1)[0]


def one_lapack_thread() -> AbstractContextManager[Any]:
    """SciPy has a BLAS of its own, which may not have been loaded when the run limited the others."""
    import scipy.linalg  # noqa: F401
    from threadpoolctl import threadpool_limits

    return threadpool_limits(1, user_api="blas")
