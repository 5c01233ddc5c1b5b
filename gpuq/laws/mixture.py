"""A law drawn from several."""

import numpy as np

from gpuq.arrays import Array
from gpuq.errors import InputError
from gpuq.laws.base import AnyLaw, Law
from gpuq.spec import Probabilities


class Mixture(Law):
    """laws[i] with probability weights[i]."""

    _tag = ("law", "mixture")
    weights: Probabilities
    laws: tuple[AnyLaw, ...]

    def _check(self) -> None:
        if len(self.weights) != len(self.laws):
            raise InputError(f"has {len(self.weights)} entries for {len(self.laws)} laws", "weights")

    def _parts(self) -> list[Law]:
        return [law for weight, law in zip(self.weights, self.laws, strict=True) if weight]

    def _sf(self, x: Array) -> Array:
        total, lattice = np.zeros_like(x), self._lattice()
        for weight, law in zip(self.weights, self.laws, strict=True):
            total = total + weight * (law._smooth_sf(np.asarray(x)) if law._lattice() and not lattice else law.sf(x))
        return total / sum(self.weights)

    def _breaks(self) -> Array:
        lattice = self._lattice()
        parts = [
            law._table.sf.edges[1:] if law._lattice() and not lattice else law._table.breaks for law in self._parts()
        ]
        return np.unique(np.concatenate(parts))

    def _maximum(self) -> float:
        return max(law._table.maximum for law in self._parts())

    def _lattice(self) -> bool:
        return all(law._table.lattice for law in self._parts())

    def _tail_index(self) -> float:
        return min(law._table.tail_index for law in self._parts())

    def _subexponential(self) -> bool:
        return any(law._table.subexponential for law in self._parts())
