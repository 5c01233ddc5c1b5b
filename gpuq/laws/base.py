"""What every law shares. A new law gives its keys, `_sf`, and whichever traits differ from the defaults."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Annotated, Any, TypeGuard, TypeVar

import numpy as np
from pydantic import Field

from gpuq.arrays import Array
from gpuq.errors import InputError
from gpuq.spec import Finite, NonNegative, Spec
from gpuq.tables.tabulated import LARGEST, Tabulated

_LEAST_VALUE, _MOST_UNDERFLOW = 1e-290, 1e-9  # with a larger share under it, a table would need subnormal pieces


class Law(Spec):
    clip: NonNegative | None = None
    observations: Annotated[Finite, Field(ge=2)] | None = None  # that its keys were fitted to; for data_error

    def _sf(self, x: Array) -> Array:
        """P(X > x) before clipping, for x >= 0 (whole, if the law is a lattice law). Never as 1 - cdf."""
        raise NotImplementedError

    def _breaks(self) -> Array:
        """Kinks and atoms, apart from the endless steps of a lattice law."""
        return np.empty(0)

    def _maximum(self) -> float:
        return np.inf

    def _lattice(self) -> bool:
        return False

    def _tail_index(self) -> float:
        return np.inf

    def _subexponential(self) -> bool:
        return np.isfinite(self._tail_index())

    def _memoryless(self) -> bool:
        return False

    def _far_integral(self) -> Callable[[Array], Array] | None:
        """E(X - x)+ in the far tail, where that is not of one power law."""
        return None

    def _smooth_sf(self, x: Array) -> Array:
        """For use off the lattice: far out, where steps are under 0.2% apart, they give way to their mean curve."""
        if not table_of(self).lattice:
            return table_of(self).sf(x)
        rows = table_of(self).sf.rows[table_of(self).sf.piece(x)]
        return np.polynomial.polynomial.polyval(
            (rows[..., 0] - x + 0.5) * rows[..., 1], np.moveaxis(rows[..., 2:], -1, 0), tensor=False
        )

    def sf(self, x: Any) -> Array:
        """P(X > x)."""
        points = np.asarray(x, dtype=float)
        with np.errstate(all="ignore"):
            inside = self._sf(np.maximum(np.floor(points) if self._lattice() else points, 0))
        top = min(self._maximum(), np.inf if self.clip is None else self.clip)
        return np.where(points < 0, 1.0, np.where(points >= top, 0.0, inside))[()]

    def stop_loss(self, x: Any) -> Array:
        """E(X - x)+. At 0 it is the mean."""
        points, table = np.asarray(x, dtype=float), table_of(self)
        inside = np.asarray(np.clip(points, 0, LARGEST))
        whole = np.asarray(np.floor(inside)) if table.lattice else inside
        return (table.integral(whole) - (inside - whole) * table.sf(whole) + np.maximum(-points, 0))[()]


LawT = TypeVar("LawT", bound=Law)


@lru_cache(maxsize=1024)
def table_of(law: Law) -> Tabulated:
    clipped = law.clip is not None and law.clip < law._maximum()
    top = float(law.clip or 0) if clipped else law._maximum()
    if law.sf(0.0) - law.sf(_LEAST_VALUE) > _MOST_UNDERFLOW * law.sf(0.0):
        raise InputError(f"too much of {law!r} lies under {_LEAST_VALUE:g} to compute with; use a larger shape")
    sf, breaks, lattice = law._sf, law._breaks(), law._lattice()
    if lattice and top != np.floor(top):
        whole = law._replace(clip=np.ceil(top))
        sf, breaks, lattice = whole._smooth_sf, table_of(whole).sf.edges[1:], False
    return Tabulated.of_function(
        sf,
        np.append(breaks[breaks < top], [top] if np.isfinite(top) else []),
        maximum=top,
        lattice=lattice,
        tail_index=np.inf if clipped else law._tail_index(),
        subexponential=not clipped and bool(law._subexponential()),
        far_integral=partial(_integral_up_to_clip, law) if clipped else law._far_integral(),
    )


def _integral_up_to_clip(law: Law, x: Array) -> Array:
    whole, clip = table_of(law._replace(clip=None)), np.array(law.clip)
    if np.isinf(whole.mean):
        return 0 * x
    return whole.integral(np.asarray(np.minimum(x, clip))) - whole.integral(clip)


class Constant(Law):
    """A bare number."""

    value: NonNegative

    def _sf(self, x: Array) -> Array:
        return (x < self.value).astype(float)

    def _maximum(self) -> float:
        return self.value

    def _lattice(self) -> bool:
        return self.value == np.floor(self.value)

    def _keys(self) -> Any:
        return min(self.value, np.inf if self.clip is None else self.clip)

    def __repr__(self) -> str:
        return f"{self._keys():g}"


def is_unclipped(law: Law, kind: type[LawT]) -> TypeGuard[LawT]:
    """Whether the closed forms of that kind of law hold for it."""
    return isinstance(law, kind) and law.clip is None


def memoryless(law: Law) -> bool:
    return law.clip is None and law._memoryless()


def finite_mean(law: Law, key: str) -> float:
    if np.isinf(table_of(law).mean):
        raise InputError(
            f"has an infinite mean (tail index {table_of(law).tail_index:g}), and a finite one is needed", key
        )
    return table_of(law).mean
