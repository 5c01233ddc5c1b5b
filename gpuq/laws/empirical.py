"""Measured data as a law."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from functools import lru_cache
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field, PlainValidator, StrictBool

from gpuq.arrays import Array, ragged_range
from gpuq.errors import InputError
from gpuq.laws.base import Law
from gpuq.laws.pareto_tail import ParetoTail
from gpuq.laws.samples import REFERENCE, Samples
from gpuq.laws.tail_cells import SHAPES
from gpuq.laws.tail_fit import fit_tail
from gpuq.readers.options import Dialect
from gpuq.spec import Finite, NonNegative, Positive, Spec, Word
from gpuq.tables.tabulated import atom_tails

EXACT_ATOMS = 32_768  # this many of the largest distinct values stay exact; the rest pool into as many groups

_context: ContextVar[tuple[Path, Mapping[str, Array]] | None] = ContextVar("data_context", default=None)


@contextmanager
def data_context(folder: Path, stored: Mapping[str, Array]) -> Iterator[None]:
    """While a scenario is read: the folder its file names are relative to, and the samples its result file holds."""
    token = _context.set((folder, stored))
    try:
        yield
    finally:
        _context.reset(token)


def table_samples(values: Array, cumulative: Array) -> Samples:
    """Atoms along the straight lines that join the rows of a distribution function. They keep its mean."""
    masses, left = np.diff(cumulative, prepend=0), np.append(values[0], values[:-1])
    pieces = np.where(values > left, max(EXACT_ATOMS // 4 // len(values), 1), 1)
    row, piece = ragged_range(pieces)
    return Samples(left[row] + (values - left)[row] * (piece + 0.5) / pieces[row], (masses / pieces)[row])


def _stored(reference: Any, key: str) -> Array:
    stored = (_context.get() or (None, {}))[1]
    if not isinstance(reference, str) or reference not in stored:
        raise InputError("refers to data inside a result file; give that file in place of the scenario", key)
    return np.array(stored[reference], dtype=float)


def _read(key: str, source: Any, column: Any, weights: Any, dialect: Dialect, *, extrapolated: bool) -> Samples:
    from gpuq.readers.distributions import read_distribution
    from gpuq.readers.reader import open_data

    if key == "samples" and isinstance(source, str):
        if source.startswith(REFERENCE):
            return Samples(_stored(source, key), None if weights is None else _stored(weights, "weights"))
        raise InputError("must be a list of numbers; the name of a file goes in 'file'", key)
    if key == "file" and source != "-":
        source = (_context.get() or (Path(), None))[0] / str(source)
    try:
        with open_data(source, dialect, key) as data:
            found = read_distribution(data, column, weights)
    except InputError as error:
        raise InputError(str(error).removeprefix(f"{key}: "), key) from None
    if found.cumulative is None:
        return Samples(found.values, found.weights)
    if extrapolated:
        raise InputError("a table of the distribution function holds no sample to fit a tail to", "extrapolate")
    return table_samples(found.values, found.cumulative)


class GivenTail(Spec):
    """A tail that was fitted earlier, to more detail than `samples` now holds."""

    shape: NonNegative
    scale: Positive
    grid: NonNegative = 0.0


class BestFit(Spec):
    """The tail of greatest likelihood, about which the sampling error lies. The law's own may differ, or be absent."""

    threshold: NonNegative
    shape: Annotated[Finite, Field(ge=SHAPES[0], le=SHAPES[1])]
    scale: Positive
    grid: NonNegative = 0.0
    cap: Positive | None = None


class RateErrors(Spec):
    """The relative standard errors of the rates that were fitted with a law, in the source that holds it."""

    arrival_rate: NonNegative | None = None
    peak_rate: NonNegative | None = None


def _table(kind: type[Spec], keys: str) -> PlainValidator:
    def build(value: Any) -> Spec | None:
        if not (value is None or isinstance(value, Mapping | kind)):
            raise InputError(f"must be a table with {keys}")
        return kind(**value) if isinstance(value, Mapping) else value

    return PlainValidator(build)


class Empirical(Law):
    """The data in `samples` or in a column of `file`; optionally with a generalised Pareto tail above `threshold`."""

    _tag = ("law", "empirical")
    samples: Samples
    extrapolate: Annotated[Literal["none", "pareto"], Word] = "none"
    threshold: NonNegative | None = None
    keep_mean: StrictBool | None = None
    tail: Annotated[GivenTail | None, _table(GivenTail, "'shape' and 'scale'")] = None
    best_fit: Annotated[BestFit | None, _table(BestFit, "'threshold', 'shape' and 'scale'")] = None
    rate_errors: Annotated[RateErrors | None, _table(RateErrors, "'arrival_rate' or 'peak_rate'")] = None
    # These only serve to read the samples, and are None afterwards.
    file: None = None
    column: None = None
    weights: None = None
    decimal: None = None
    encoding: None = None
    missing: None = None
    dates: None = None
    sheet: None = None

    def __init__(self, /, **keys: Any) -> None:
        sources = {key: source for key in ("file", "samples") if (source := keys.pop(key, None)) is not None}
        if len(sources) != 1:
            raise InputError(f"give exactly one of 'file' and 'samples', not {'both' if sources else 'neither'}")
        ((key, source),), column, weights = sources.items(), keys.pop("column", None), keys.pop("weights", None)
        dialect = Dialect(**{name: hint for name in Dialect.model_fields if (hint := keys.pop(name, None)) is not None})
        if unknown := keys.keys() - type(self).model_fields.keys():  # it may be why the data cannot be read
            super().__init__(**dict.fromkeys(unknown))
        extrapolated = str(keys.get("extrapolate")).strip().lower() == "pareto"
        if not isinstance(source, Samples):
            source = _read(key, source, column, weights, dialect, extrapolated=extrapolated)
        super().__init__(samples=source, **keys)

    def _check(self) -> None:
        for key in ("threshold", "tail"):
            if self.extrapolate == "none" and getattr(self, key) is not None:
                raise InputError('needs extrapolate = "pareto"', key)
        if self.tail and not (self.threshold is not None and self.threshold + self.tail.grid / 2 < self._largest()):
            raise InputError("must be given with 'tail', and lie below the largest sample", "threshold")
        if (best := self.best_fit) and not best.threshold + best.grid / 2 < min(self._largest(), best.cap or np.inf):
            raise InputError("must lie below the largest sample, and below 'cap'", "best_fit.threshold")
        tail_of(self)

    def _largest(self) -> float:
        return float(self.samples.values[-1])

    def _keys(self) -> dict[str, Any]:
        # Stating keep_mean also keeps runs apart from those of release 0.1, which fitted another tail.
        fitted = {"keep_mean": self.keep_mean is not False} if self.extrapolate == "pareto" else {}
        return super()._keys() | self.samples.references | fitted

    def _sf(self, x: Array) -> Array:
        (values, beyond), tail = atoms_of(self), tail_of(self)
        steps = beyond[np.searchsorted(values, x, "right")]
        return steps if tail is None else np.where(x < tail.threshold, steps, tail.sf(x, lattice=self._lattice()))

    def _breaks(self) -> Array:
        values, tail = atoms_of(self)[0], tail_of(self)
        if tail is None:
            return values
        steps = tail.steps[: 1 if self._lattice() and tail.grid == 1 else None]
        return np.append(values[values < tail.threshold], steps[steps >= 0])

    def _maximum(self) -> float:
        return self._largest() if tail_of(self) is None else np.inf

    def _lattice(self) -> bool:
        tail = tail_of(self)
        return self.samples.whole and (tail is None or tail.grid > 0 and not (tail.grid % 1 or tail.threshold % 1))

    def _tail_index(self) -> float:
        tail = tail_of(self)
        return np.inf if tail is None else tail.index


@lru_cache(maxsize=16)
def tail_of(law: Empirical) -> ParetoTail | None:
    if law.extrapolate == "none":
        return None
    if law.tail is None or law.threshold is None:
        return fit_tail(law.samples, law.threshold).law(keep_mean=law.keep_mean is not False)
    share = float(law.samples.above(law.threshold + law.tail.grid / 2)) / law.samples.size
    return ParetoTail(law.threshold, share, law.tail.shape, law.tail.scale, law.tail.grid)


@lru_cache(maxsize=16)
def atoms_of(law: Empirical) -> tuple[Array, Array]:
    """The values, and the mass from each on."""
    data, tail = law.samples.values, tail_of(law)
    starts = np.flatnonzero(np.diff(data, prepend=-1))
    values, masses = data[starts], np.add.reduceat(law.samples.counts, starts)
    body = len(values) - EXACT_ATOMS
    if body > EXACT_ATOMS:
        cuts = np.unique(np.linspace(0, body, EXACT_ATOMS, endpoint=False).astype(int))
        if tail is not None and 0 < (cut := np.searchsorted(values, tail.origin, "right")) < body:
            cuts = np.union1d(cuts, [cut])
        means, pooled = pooled_groups(values[:body], masses[:body], cuts, whole=law.samples.whole)
        values, masses = np.r_[means, values[body:]], np.r_[pooled, masses[body:]]
    return atom_tails(values, masses)


def pooled_groups(values: Array, masses: Array, cuts: Array, *, whole: bool) -> tuple[Array, Array]:
    """The mean and mass of each group. Sharing one between two integers keeps both the lattice and the mean."""
    pooled = np.add.reduceat(masses, cuts)
    means = np.add.reduceat(values * masses, cuts) / pooled
    if not whole:
        return means, pooled
    share = means % 1
    return np.r_[means - share, means - share + 1], np.r_[pooled * (1 - share), pooled * share]
