"""Piecewise quintics with relative accuracy, indexed by the leading bits of the argument. Twin of kernels/table.h."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from gpuq.arrays import Array, Integers
from gpuq.errors import InputError

BUCKET_SHIFT = 48  # 16 buckets an octave
MAX_PIECES = 600_000
# On a lattice, narrower pieces are split into single steps; wider ones are smooth to 1e-6 between the integers.
NARROWEST_LATTICE_PIECE = 128
# A chance near 1 is also held to this share of its complement, or to LOWER_TAIL_RESOLUTION, for lower tails.
_COMPLEMENT_TOLERANCE = 1e-6
LOWER_TAIL_RESOLUTION = 4e-15
_HALVINGS_FOR_COMPLEMENT = 4  # each gains a factor of 64; what is still amiss then is the function's own noise
_FEW_ARGUMENTS = 256  # NumPy's own search is quicker than the buckets for fewer

_FIT_POINTS = (1 - np.cos(np.pi * (np.arange(6) + 0.5) / 6)) / 2
_POINTS = np.concatenate([_FIT_POINTS, [1e-9, 0.25, 0.5, 0.75, 1 - 1e-9]])
_FROM_VALUES = np.linalg.inv(np.vander(_FIT_POINTS, increasing=True))


def quintic(c: Array, t: Array) -> Array:
    square = t * t
    return (c[..., 0] + c[..., 1] * t) + square * ((c[..., 2] + c[..., 3] * t) + square * (c[..., 4] + c[..., 5] * t))


@dataclass(frozen=True, eq=False)
class Table:
    """Piece i starts at edges[i] and is a quintic in t = (rows[i, 0] - x) * rows[i, 1], with t = 0 at its right end."""

    floor_argument: int
    ceil_value: int
    first_bucket: int
    direct_low: float  # from here to direct_high, bucket i is piece i
    direct_high: float
    buckets: Integers  # first and last piece of each
    shortcuts: Integers  # for a bucket of one or two pieces, the first and the bits of the edge between; else -1
    edges: Array
    rows: Array  # right end, 1 / width, six coefficients

    @classmethod
    def build(cls, edges: Array, rows: Array, *, floor_argument: bool = False, ceil_value: bool = False) -> "Table":
        positive = edges[edges > 0]
        span = (positive[[0, -1]] if positive.size else np.ones(2)).view(np.int64) >> BUCKET_SHIFT
        first_bucket = max(int(span[0]) - 1, 0)
        starts = (np.arange(first_bucket + 1, span[1] + 1) << BUCKET_SHIFT).view(np.float64)
        first = np.concatenate([[0], np.searchsorted(edges, starts, "right") - 1])
        last = np.concatenate([np.searchsorted(edges, starts, "left") - 1, [len(edges) - 1]])
        between = np.where(last > first, edges[last], np.inf).view(np.int64)
        buckets, shortcuts = np.stack([first, last], 1), np.stack([np.where(last - first > 1, -1, first), between], 1)
        direct = _direct_range(edges, starts)
        return cls(int(floor_argument), int(ceil_value), first_bucket, *direct, buckets, shortcuts, edges, rows)

    def piece(self, x: Array) -> Array:
        x = np.asarray(x, float)
        if x.size < _FEW_ARGUMENTS:
            return np.asarray(np.maximum(self.edges.searchsorted(x, "right") - 1, 0))
        shortcut = self.shortcuts.take((x.view(np.int64) >> BUCKET_SHIFT) - self.first_bucket, axis=0, mode="clip")
        piece, crowded = shortcut[..., 0] + (x >= shortcut.view(np.float64)[..., 1]), shortcut[..., 0] < 0
        piece[crowded] = np.maximum(self.edges.searchsorted(x[crowded], "right") - 1, 0)
        return np.asarray(piece)

    def polynomial(self, x: Array) -> Array:
        """The value without rounding of argument or result."""
        row = self.rows.take(self.piece(x), axis=0)
        return quintic(row[..., 2:], (row[..., 0] - x) * row[..., 1])

    def __call__(self, argument: Array | float) -> Array:
        x = np.asarray(argument, dtype=np.float64)
        value = self.polynomial(np.asarray(np.floor(x)) if self.floor_argument else x)
        return np.ceil(value) if self.ceil_value else value


def _direct_range(edges: Array, starts: Array) -> tuple[float, float]:
    """Bucket i starts at starts[i - 1]. Buckets 0 and 1 hold the table's lower end, and are left out."""
    edges, starts = (np.append(part, np.inf) for part in (edges[2:], starts[1:]))
    size = min(len(edges), len(starts))
    same = int(np.argmin(np.append(edges[: size - 1] == starts[: size - 1], False)))
    return (float(edges[0]), float(min(edges[same], starts[same]))) if same else (0.0, 0.0)


def flat_rows(rows: Array) -> Array:
    return np.asarray(~rows[:, 3:].any(axis=1))


def constant_row(value: float) -> Array:
    return np.array([[0, 0, value, 0, 0, 0, 0, 0]], dtype=float)


def bucket_edges(low: float, high: float) -> Array:
    """The starts of the buckets between two positive numbers."""
    first, last = np.array([low, high], dtype=float).view(np.int64) >> BUCKET_SHIFT
    return (np.arange(first + 1, last + 1) << BUCKET_SHIFT).view(np.float64)


def _complement_error(chance: Array) -> Array:
    return _COMPLEMENT_TOLERANCE * np.abs(1 - chance) + LOWER_TAIL_RESOLUTION / 2


def fit_pieces(
    function: Callable[[Array], Array],
    edges: Array,
    tolerance: float,
    *,
    lattice: bool = False,
    slack: float = 4e-16,
    chance: Literal["value", "argument", ""] = "",
) -> tuple[Array, Array]:
    """Left edges and rows that match `function` between `edges`, halving pieces until they do.

    The value may be off by `tolerance` of itself, plus what moving the argument by `slack` of itself would change.
    On a lattice only whole arguments count. `chance` says which of the two is a probability.
    """
    left, right, spare = edges[:-1], edges[1:], np.full(len(edges[1:]), _HALVINGS_FOR_COMPLEMENT)
    lefts, rows = [np.empty(0)], [np.empty((0, 8))]
    while left.size:
        if left.size + sum(map(len, lefts)) > MAX_PIECES:
            raise InputError("this law is too irregular to tabulate accurately")
        width = right - left
        x = np.minimum(right[:, None] - width[:, None] * _POINTS, np.nextafter(right, -np.inf)[:, None])
        x = np.maximum(np.floor(x) if lattice else x, left[:, None])
        values, t = function(x), (right[:, None] - x) / width[:, None]
        unresolved = width < (LOWER_TAIL_RESOLUTION if chance == "argument" else 1e-13) * right
        narrow = unresolved | (lattice & (width < NARROWEST_LATTICE_PIECE))
        if lattice:
            coefficients = np.zeros((len(left), 6))
            powers = t[~narrow, :6, None] ** np.arange(6)
            coefficients[~narrow] = np.linalg.solve(powers, values[~narrow, :6, None])[..., 0]
        else:
            coefficients = np.einsum("kj,ij->ik", _FROM_VALUES, values[:, :6] - values[:, :1])
            coefficients[:, 0] += values[:, 0]
        spread = np.ptp(values, axis=1)
        error, slope = np.abs(quintic(coefficients[:, None], t) - values), (spread / width)[:, None]
        of_value, of_argument = tolerance * np.abs(values), slack * right[:, None] * slope
        close = (error <= of_value + of_argument).all(axis=1) & ~narrow
        if chance:
            strict = _complement_error(values) + of_argument
            strict = of_value + _complement_error(x) * slope if chance == "argument" else strict
            spare = spare - (close & ((chance == "value") | (width < 1 - right)))  # not while a piece nearly touches 1
            close &= (error <= strict).all(axis=1) | (spare < 0)
        flat = (spread == 0) | unresolved
        coefficients[flat] = 0
        coefficients[flat, 0] = values[flat, -1]
        done = close | flat
        lefts.append(left[done])
        rows.append(np.column_stack([right, 1 / width, coefficients])[done])
        left, right, spare = left[~done], right[~done], np.tile(spare[~done], 2)
        middle = np.floor((left + right) / 2) if lattice else (left + right) / 2
        left, right = np.concatenate([left, middle]), np.concatenate([middle, right])
    order = np.argsort(np.concatenate(lefts))
    return _join_equal_steps(np.concatenate(lefts)[order], np.concatenate(rows)[order], edges[-1])


def _join_equal_steps(left: Array, rows: Array, end: float) -> tuple[Array, Array]:
    flat = flat_rows(rows)
    keep = np.ones(len(left), dtype=bool)
    keep[1:] = ~(flat[1:] & flat[:-1] & (rows[1:, 2] == rows[:-1, 2]))
    left, rows = left[keep], rows[keep]
    rows[:, 0] = np.append(left[1:], end)[: len(left)]
    rows[:, 1] = 1 / (rows[:, 0] - left)
    return left, rows


def tail_integral(table: Table, remainder: float) -> Callable[[Array], Array]:
    """x -> the integral of the table from x on, summed from the right so that no digits cancel.

    With a floored argument this is a sum over integers; the Euler-Maclaurin terms make it so.
    """
    inner = table.rows[1:-1]

    def within(rows: Array, t: Array) -> Array:
        c, inverse_width = rows[..., 2:], rows[..., 1]
        area = t * quintic(c / np.arange(1, 7), t) / inverse_width
        if table.floor_argument:
            slope_change = t * (2 * c[..., 2] + t * (3 * c[..., 3] + t * (4 * c[..., 4] + t * 5 * c[..., 5])))
            area += (quintic(c, t) - c[..., 0]) / 2 + slope_change * inverse_width / 12
        return area

    beyond = np.append(np.cumsum(within(inner, np.ones(len(inner)))[::-1])[::-1][1:], 0) + remainder

    def integral(x: Array) -> Array:
        if not len(inner):
            return np.full(x.shape, remainder)
        index = np.clip(table.piece(x) - 1, 0, len(inner) - 1)
        rows = inner[index]
        return beyond[index] + within(rows, np.clip((rows[..., 0] - x) * rows[..., 1], 0, 1))

    return integral
