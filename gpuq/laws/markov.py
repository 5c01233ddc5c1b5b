"""Transition matrices: their checks and stationary laws."""

from typing import Annotated

import numpy as np
from pydantic import AfterValidator, BeforeValidator

from gpuq.arrays import Array
from gpuq.errors import InputError
from gpuq.laws.base import Law, finite_mean, table_of
from gpuq.spec import SUM_TOLERANCE, Amounts, plain_list

MAX_STATES = 256
_ROUNDING = 1e-13  # of a tail that is summed from a mass function


def _check_matrix(rows: tuple[tuple[float, ...], ...]) -> tuple[tuple[float, ...], ...]:
    if not 1 <= len(rows) <= MAX_STATES:
        raise ValueError(f"must have 1 to {MAX_STATES} states, not {len(rows)}")
    for index, row in enumerate(rows):
        if len(row) != len(rows):
            raise ValueError(f"row {index} has {len(row)} entries; a square matrix needs {len(rows)}")
        if abs(sum(row) - 1) > SUM_TOLERANCE:
            raise ValueError(f"is not stochastic: row {index} sums to {sum(row):.9g}, not 1")
    links = np.array(rows) > 0
    for graph, wording in ((links, "cannot be reached from"), (links.T, "cannot reach")):
        seen = np.arange(len(rows)) == 0
        while (grown := seen | graph[seen].any(axis=0)).sum() > seen.sum():
            seen = grown
        if not seen.all():
            cut_off = np.flatnonzero(~seen)
            listed = ", ".join(map(str, cut_off[:12])) + (", ..." if len(cut_off) > 12 else "")
            raise ValueError(f"is not irreducible: state{'s' * (len(cut_off) > 1)} {listed} {wording} state 0")
    return rows


Transitions = Annotated[tuple[Amounts, ...], BeforeValidator(plain_list), AfterValidator(_check_matrix)]


def stochastic(rows: tuple[tuple[float, ...], ...]) -> Array:
    matrix = np.array(rows, dtype=float)
    return matrix / matrix.sum(axis=1, keepdims=True)


def stationary(matrix: Array, *, overwrite: bool = False) -> Array:
    """Grassmann-Taksar-Heyman elimination: it never subtracts, so tiny probabilities keep their digits."""
    work, base = matrix if overwrite else np.array(matrix, dtype=float), 0
    for last in range(len(work) - 1, 0, -1):
        if not (onward := np.flatnonzero(work[last, :last])).size:
            base = last  # the states below it are never seen again
            break
        into = np.flatnonzero(work[:last, last])
        rows, columns = slice(into[0] if into.size else last, last), slice(onward[0], last)
        work[rows, last] /= work[last, columns].sum()
        work[rows, columns] += np.outer(work[rows, last], work[last, columns])
    law = np.zeros(len(work))
    law[base] = 1
    for state in range(base + 1, len(work)):
        law[state] = (law[base:state] * work[base:state, state]).sum()
        if law[state] > 1e100:
            law /= law[state]
    return law / law.sum()


def per_state(holding: Law | tuple[Law, ...], states: int) -> tuple[Law, ...]:
    """The holding law of each state, checked."""
    laws = holding if isinstance(holding, tuple) else (holding,) * states
    if len(laws) != states:
        raise InputError(f"has {len(laws)} laws for {states} states", "holding")
    for index, law in enumerate(laws):
        check_period(law, f"holding.{index}" if isinstance(holding, tuple) else "holding")
    return laws


def check_period(law: Law, key: str) -> None:
    if finite_mean(law, key) == 0:
        raise InputError("must not always be 0", key)


def check_whole_period(law: Law, key: str) -> None:
    if not table_of(law).lattice or table_of(law).sf(0.0) < 1 - _ROUNDING:
        raise InputError("must give whole numbers of slots, at least 1", key)


def time_shares(matrix: Array, holding: tuple[Law, ...]) -> Array:
    """The share of time that a semi-Markov process spends in each state."""
    shares = stationary(matrix) * [table_of(law).mean for law in holding]
    return shares / shares.sum()
