"""A law as the kernels see it: survival function, stop-loss transform, quantiles, and its stationary excess."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gpuq.arrays import Array, geometric_grid
from gpuq.tables.piecewise import (
    LOWER_TAIL_RESOLUTION,
    Table,
    bucket_edges,
    constant_row,
    fit_pieces,
    flat_rows,
    quintic,
    tail_integral,
)

DEEPEST = 1e-70  # the tables end where the survival function falls below this
LARGEST = 1e150  # or here, far above any level; what mass is left then stands at the end
_SURVIVAL_TOLERANCE = 2e-10
_QUANTILE_TOLERANCE = 1e-13  # small, so that a narrow law far from 0 keeps its shape; the next one usually decides
_QUANTILE_SLACK = 2e-9  # a quantile may be that of a chance which is off by this share
_HALVINGS = 66  # of a tail, down to 1e-20
# Rises of ln(value) between halvings. Under the first is nearly an atom; under the second, if sudden, a narrow peak.
_LEAST_RISE, _SUDDEN_RISE = 0.004, 0.15
_ROUNDING = 1e-9  # of an atom: more than adding up a million of them can lose


def table_range(function: Callable[[Array], Array], top: float) -> tuple[float, float]:
    """Powers of two below which a survival function is flat, and above which it is negligible."""
    probe = 2.0 ** np.arange(-498, 499)
    probe = probe[probe < top]
    values = function(probe)
    flat = probe[values >= function(np.zeros(1))[0] * (1 - LOWER_TAIL_RESOLUTION)]
    gone = probe[values < DEEPEST]
    high = gone[0] if gone.size else min(top, LARGEST)
    return float(min(flat[-1] if flat.size else 2.0**-498, high / 2)), float(high)


def tabulate(
    function: Callable[[Array], Array],
    breaks: Array,
    low: float,
    high: float,
    lattice: bool,
    tolerance: float = _SURVIVAL_TOLERANCE,
) -> Table:
    """`function` on [0, high), with 1 before and 0 after."""
    edges = np.concatenate([[0, low, high], breaks[breaks < high], bucket_edges(low, high) if high > 0 else []])
    edges = np.unique(np.ceil(edges) if lattice else edges)
    left, rows = fit_pieces(function, edges, tolerance, lattice=lattice, chance="value")
    rows = np.concatenate([constant_row(1), rows, constant_row(0)])
    return Table.build(np.concatenate([[-np.inf], left, edges[-1:]]), rows, floor_argument=lattice)


def power_remainder(table: Table, index: float) -> float:
    """The integral beyond the table's end of a power law with this index, or with the local one."""
    end = table.edges[-1]
    near, far = table(np.array([0.9, 0.99]) * end)
    if not far > (DEEPEST if np.isinf(index) else 0):
        return 0.0
    if np.isinf(index):
        index = np.log(near / far) / np.log(1.1)
    return float(far * 0.99**index * end / (index - 1)) if index > 1 else np.inf


@dataclass(frozen=True, eq=False)
class Tabulated:
    sf: Table
    breaks: Array  # atoms and kinks
    maximum: float
    tail_index: float  # infinite unless the tail is a power law
    subexponential: bool
    far_integral: Callable[[Array], Array] | None = None  # E(X - x)+ past the table, if no one power law gives it

    @classmethod
    def of_function(
        cls,
        sf: Callable[[Array], Array],
        breaks: Array,
        *,
        maximum: float,
        lattice: bool,
        tail_index: float = np.inf,
        subexponential: bool = False,
        far_integral: Callable[[Array], Array] | None = None,
    ) -> "Tabulated":
        def guarded(x: Array) -> Array:
            with np.errstate(all="ignore"):
                return np.maximum(np.nan_to_num(sf(np.floor(x) if lattice else x)), DEEPEST / 10)

        if lattice:  # the step before an atom gets a piece of its own, so that rounding up cannot pass the atom
            breaks = np.union1d(breaks, np.maximum(breaks - 1, 0))
        low, high = table_range(guarded, maximum) if maximum > 0 else (0.0, 0.0)
        table = tabulate(guarded, breaks, low, high, lattice)
        return cls(table, breaks, maximum, tail_index, subexponential, far_integral)

    @property
    def lattice(self) -> bool:
        return bool(self.sf.floor_argument)

    @cached_property
    def minimum(self) -> float:
        """The least value, exactly where that is an atom, else a lower bound."""
        falls = (self.sf.rows[:, 2] < 1) | ~flat_rows(self.sf.rows)
        start = self.sf.edges[np.argmax(falls)]
        return float(np.max(self.breaks[self.breaks <= start], initial=0))

    @property
    def lattice_values(self) -> list[float]:
        """Whole numbers whose common divisors are those of a lattice law's values."""
        if not self.lattice or self.sf.rows[:, 3:].any():
            return [1.0]
        return list(self.sf.edges[1:][np.diff(self.sf.rows[:, 2]) < 0])

    @cached_property
    def atoms(self) -> Array:
        """All its values, if the table lists them; else none."""
        listed = self.end >= self.maximum and flat_rows(self.sf.rows).all()
        return self.sf.edges[1:][(np.diff(self.sf.rows[:, 2]) < 0) & listed]

    def stop_loss_at(self, x: float) -> float:
        return float(self.integral(np.array(x))) if x < self.maximum else 0.0

    @property
    def end(self) -> float:
        """Of the survival function's table."""
        return float(self.sf.edges[-1])

    @cached_property
    def offset(self) -> float:
        """A value that X all but surely reaches: the tables cannot tell the chance of less from 0."""
        falls = self.sf.rows[:, 2] < 1 - LOWER_TAIL_RESOLUTION / 2
        return max(float(self.sf.edges[np.argmax(falls)]), 0.0)

    def lower_tail_doubt(self, answer: float) -> float:
        """How wrong a chance may be that rests on the least values of a lattice law."""
        error = LOWER_TAIL_RESOLUTION / max(1 - float(self.sf(self.offset)), LOWER_TAIL_RESOLUTION)
        return LOWER_TAIL_RESOLUTION if error > 1e-2 else min(LOWER_TAIL_RESOLUTION, error * answer)

    @property
    def takes_any_shift(self) -> bool:
        """A lattice law does not, unless its table lists every step."""
        return not self.lattice or bool(flat_rows(self.sf.rows).all())

    def lowered(self, amount: float) -> "Tabulated":
        """The law of X - amount, for an amount up to `offset`: a whole one, unless it takes any shift."""
        if not amount:
            return self
        return self._from_edge(self.offset, amount, 1.0)

    def edge_below(self, x: float) -> float:
        """The start of the table's piece that holds x >= 0."""
        return float(self.sf.edges[self.sf.piece(np.array(x))])

    def given_at_least(self, edge: float) -> tuple[float, "Tabulated"]:
        """P(X >= edge), and the law of X given that. `edge` is one of `edge_below`, and the chance must not be 0."""
        chance = float(self.sf(np.nextafter(edge, -np.inf)))
        return chance, self._from_edge(edge, 0.0, chance)

    def _from_edge(self, edge: float, shift: float, chance: float) -> "Tabulated":
        kept = self.sf.edges >= edge
        edges = self.sf.edges[kept] - shift
        rows = (self.sf.rows[kept] - np.r_[shift, np.zeros(7)]) / np.r_[1, 1, np.full(6, chance)]
        if edges[0] > 0:
            edges, rows = np.append(0, edges), np.vstack([[edges[0], 1 / edges[0], 1, 0, 0, 0, 0, 0], rows])
        lattice = self.lattice and shift % 1 == 0
        sf = Table.build(np.append(-np.inf, edges), np.vstack([constant_row(1), rows]), floor_argument=lattice)
        return replace(
            self,
            sf=sf,
            breaks=np.union1d(self.breaks[self.breaks >= edge], [edge]) - shift,
            maximum=self.maximum - shift,
            far_integral=lambda x: self.integral(x) / chance,
        )

    @property
    def constant(self) -> bool:
        return self.minimum == self.maximum

    @cached_property
    def remainder(self) -> float:
        """E(X - end)+. With a tail index near 1 it is much of the mean."""
        if self.end >= self.maximum:
            return 0.0
        if self.far_integral:
            return float(self.far_integral(np.array(self.end)))
        return power_remainder(self.sf, self.tail_index)

    @cached_property
    def partial_integral(self) -> Callable[[Array], Array]:
        """The integral of the survival function from x to the table's end."""
        return tail_integral(self.sf, 0.0)

    def integral(self, x: Array) -> Array:
        """E(X - x)+ for x >= 0."""
        remainder: Array | float = self.remainder
        if 0 < self.remainder < np.inf and np.any(x > self.end):
            far = np.asarray(np.maximum(x, self.end))
            power = 1 - min(self.tail_index, 100)
            remainder = self.far_integral(far) if self.far_integral else remainder * (far / self.end) ** power
        return self.partial_integral(x) + remainder

    @cached_property
    def mean(self) -> float:
        return self.maximum if self.constant else float(self.integral(np.zeros(1))[0])

    @cached_property
    def scale(self) -> float:
        """A typical positive value; finite even when the mean is not."""
        positive = float(self.sf(0.0))
        return float(self.isf(positive / 3)) if positive > 0 else 0.0

    @cached_property
    def narrow(self) -> bool:
        """Whether it varies, but by little beside its size."""
        low, high = self.isf(np.array([0.84, 0.16]))
        return bool(0 < high - low < low / 2)

    @cached_property
    def has_atoms(self) -> bool:
        """Above 0."""
        breaks = self.breaks[(self.breaks > 0) & ((self.breaks < self.end) | (self.breaks == self.maximum))]
        return self.lattice or bool((self.sf(breaks * (1 - 1e-12)) > self.sf(breaks) * (1 + 1e-6) + 1e-30).any())

    @cached_property
    def is_spread(self) -> bool:
        """Whether its positive values are nowhere bunched, however far out: no atom, no cap and no narrow peak."""
        if self.has_atoms or self.narrow or np.isfinite(self.maximum):
            return False
        rises = np.diff(np.log(self.isf(self.sf(0.0) * 0.5 ** np.arange(1, _HALVINGS + 1)) + 1e-300))
        sudden = (rises[1:] < _SUDDEN_RISE) & (rises[1:] < rises[:-1] / 2)
        return bool((rises > _LEAST_RISE).all() and not sudden.any())

    @cached_property
    def long_tailed(self) -> bool:
        """Also true of a capped law that is heavy up to its cap: one large value beats two of half the size."""
        size = 0.99 * min(float(self.isf(1e-8)), self.maximum)
        return self.subexponential or bool(size > 8 * self.scale and self.sf(size) > 10 * self.sf(size / 2) ** 2)

    @cached_property
    def quadrature(self) -> tuple[Array, Array]:
        """Values and masses that integrate smooth functions of X, far tail first."""
        nodes, weights = np.polynomial.legendre.leggauss(3)
        edges = np.append(np.maximum(self.isf.edges, 0), 1)
        widths = np.diff(edges)[:, None]
        return self.isf(edges[:-1, None] + widths * (1 + nodes) / 2).ravel(), (widths * weights / 2).ravel()

    @cached_property
    def stop_loss(self) -> Table:
        """E(X - x)+ for any real x. Needs a finite mean."""
        edges = self.sf.edges[1:]
        if self.remainder > 0:  # the excess has a heavier tail than the law, so its table goes further
            octaves = np.minimum(geometric_grid(self.end, LARGEST, 2), self.maximum)
            edges = np.union1d(edges, octaves[self.integral(octaves) > DEEPEST * self.mean])
        edges = np.union1d(edges, bucket_edges(edges[1], edges[-1])) if len(edges) > 1 else edges
        left, rows = fit_pieces(self.integral, edges, _SURVIVAL_TOLERANCE)
        rows = np.concatenate([[[0, 1, self.mean, 1, 0, 0, 0, 0]], rows, constant_row(0)])
        return Table.build(np.concatenate([[-np.inf], left, edges[-1:]]), rows)

    @cached_property
    def excess(self) -> "Tabulated":
        """The stationary excess, with survival function E(X - x)+ / E X. Its ceiling is the lattice excess."""
        rows = self.stop_loss.rows * np.r_[1, 1, np.full(6, 1 / self.mean)]
        rows[0] = constant_row(1)
        kinks = np.union1d(self.breaks, self._steps)
        sf = Table.build(self.stop_loss.edges, rows)
        return Tabulated(sf, kinks, self.maximum, self.tail_index - 1, self.subexponential)

    @cached_property
    def _steps(self) -> Array:
        flat = flat_rows(self.sf.rows)
        return self.sf.edges[1:][flat[1:] | flat[:-1]]

    @cached_property
    def isf(self) -> Table:
        """u -> the least x with P(X > x) <= u."""
        edges, rows = self.sf.edges[1:], self.sf.rows[1:]
        # Survival at the two ends of each piece, in order; rounding must not make it rise.
        ends = np.minimum.accumulate(np.column_stack([rows[:, 2:].sum(axis=1), rows[:, 2]]).ravel().clip(0, 1))
        at_left, at_right = ends[0::2], ends[1::2]
        real = np.isin(edges, self.breaks) | np.isin(edges, self._steps)
        kinks = np.concatenate([at_left[real], np.append(1, at_right[:-1])[real]])
        least = max(float(np.min(ends[ends > 0], initial=1)) / 2, DEEPEST)
        if (at_right[~flat_rows(rows)] == 0).any():  # the survival function slopes down to 0, as a uniform law's does
            least = min(least, 1e-18)
        cuts = np.unique(np.concatenate([[least, 1], kinks[kinks > least], bucket_edges(least, 1)]))

        def invert(u: Array) -> Array:
            index = np.searchsorted(-at_right, -u, "left")
            x = edges[index]
            inside = u < at_left[index]
            row = rows[index[inside]]
            t = _solve(row[:, 2:], u[inside])
            x[inside] = np.maximum(row[:, 0] - t / row[:, 1], x[inside])
            return x

        left, fitted = fit_pieces(invert, cuts, _QUANTILE_TOLERANCE, slack=_QUANTILE_SLACK, chance="argument")
        fitted = np.concatenate([constant_row(invert(np.array([least]))[0]), fitted])
        return Table.build(np.append(-np.inf, left), fitted, ceil_value=self.lattice)


def rounding_scale(laws: Collection[Tabulated]) -> float:
    """A size whose billionth is more than sums of the laws' atoms lose to rounding, and less than values differ by."""
    breaks = [
        (law, law.breaks[(law.breaks > 0) & ((law.breaks < law.end) | (law.breaks == law.maximum))]) for law in laws
    ]
    atoms = np.unique(
        np.concatenate([x[law.sf(x * (1 - 1e-13)) > law.sf(x) * (1 + 1e-6) + 1e-40] for law, x in breaks])
    )
    if not atoms.size:
        return 0.0
    gaps = np.diff(atoms)
    least_gap = gaps[gaps > 1e-11 * atoms[1:]].min(initial=np.inf)
    bodies = np.array([law.isf(np.array([0.999, 0.001]) * law.sf(0.0)) for law in laws])
    sizes = np.append(bodies[:, 0], np.diff(bodies))  # a small value of each law, and its spread
    small = sizes[sizes > 0].min(initial=np.inf)
    least = 1e-5 * min(atoms[0], bodies.max())  # a far cap is in no sum that ties with a level
    return float(min(np.clip(small, least, atoms[0]), 1e-3 * least_gap / _ROUNDING))


def atom_tails(values: Array, masses: Array) -> tuple[Array, Array]:
    """The distinct values of positive mass, and the mass from each on, ending with 0."""
    distinct, index = np.unique(values[masses > 0], return_inverse=True)
    beyond = np.cumsum(np.bincount(index, masses[masses > 0])[::-1])[::-1]
    return distinct, np.append(beyond / beyond[0], 0)


def _solve(c: Array, target: Array) -> Array:
    """The t in [0, 1] at which rising quintics reach `target`: Newton's method inside a shrinking bracket."""
    slope = np.column_stack([c[:, 1:] * np.arange(1, 6), np.zeros(len(c))])
    low, high, active = np.zeros(len(c)), np.ones(len(c)), np.arange(len(c))
    with np.errstate(all="ignore"):
        t = np.nan_to_num((target - c[:, 0]) / c[:, 1:].sum(axis=1)).clip(0, 1)
        for _ in range(60):
            now = t[active]
            gap = quintic(c[active], now) - target[active]
            low[active] = np.where(gap < 0, now, low[active])
            high[active] = np.where(gap < 0, high[active], now)
            step = now - gap / quintic(slope[active], now)
            step = np.where((step >= low[active]) & (step <= high[active]), step, (low[active] + high[active]) / 2)
            t[active] = step
            active = active[(np.abs(step - now) > 1e-9) & (np.abs(gap) > 4e-16 * target[active])]
            if not active.size:
                break
    return t
