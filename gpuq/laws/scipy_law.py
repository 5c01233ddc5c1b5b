"""SciPy distributions as laws."""

from functools import lru_cache
from typing import Any

import numpy as np

from gpuq.arrays import Array
from gpuq.errors import InputError
from gpuq.laws.base import Law, table_of
from gpuq.laws.discrete import Discrete
from gpuq.spec import Finite, Positive, Real
from gpuq.tables.piecewise import tail_integral
from gpuq.tables.tabulated import DEEPEST, LARGEST, power_remainder, tabulate

_TRUSTED_DOWN_TO = 1e-3  # many of SciPy's survival functions are 1 - cdf; further out the density is summed instead
_GAP_PROBES = 2.0 ** (np.arange(320) / 16)  # multiples of the tail's apparent end, where a further mode may lie
_MISSING_MASS = 1e-7  # between the summed density and the survival function; SciPy's own quadrature errs by 1e-8


class ScipyLaw(Law):
    """A distribution of scipy.stats by name, which a scenario can repeat, or any other held in `source`."""

    _tag = ("law", "scipy")
    name: str
    shapes: tuple[Real, ...] = ()
    loc: Finite = 0.0
    scale: Positive = 1.0
    source: Any = None

    @classmethod
    def wrap(cls, distribution: Any) -> Law:
        from scipy import stats

        family: Any = getattr(distribution, "dist", distribution)
        if hasattr(family, "xk"):
            shift = distribution.support()[0] - family.xk[0]
            return Discrete(values=family.xk + shift, probabilities=family.pk)
        name = str(getattr(family, "name", type(family).__name__))
        if family is distribution and getattr(family, "numargs", False):
            raise InputError(f"give scipy.stats.{name} its parameters: {family.shapes}")
        if type(getattr(stats, name, None)) is not type(family):
            return cls(name=name, source=distribution)
        shapes = (getattr(family, "shapes", None) or "").replace(",", " ").split()
        given = dict(zip([*shapes, "loc", "scale"], getattr(distribution, "args", ()), strict=False))
        given |= getattr(distribution, "kwds", {})
        return cls(name=name, shapes=[given.pop(shape) for shape in shapes], **given)

    def _check(self) -> None:
        low = float(_frozen(self).support()[0])
        if np.isnan(low):
            raise InputError(f"SciPy rejects these parameters of {self.name}")
        if low < 0:
            raise InputError(f"{self.name} can be negative here, and amounts cannot")
        if self._lattice() and low % 1:
            raise InputError("must be whole for a discrete distribution", "loc")

    def _keys(self) -> dict[str, Any]:
        # Such an object has no text form; the label tells runs of different objects apart.
        label = {"source": f"a Python object with mean {table_of(self).mean:.9g}"} if self.source is not None else {}
        return super()._keys() | label

    def _lattice(self) -> bool:
        return _is_discrete(self)

    def _direct_sf(self, x: Array) -> Array:
        frozen = _frozen(self)
        return frozen.sf(x) if hasattr(frozen, "sf") else frozen.ccdf(x)

    def _density(self, x: Array) -> Array:
        with np.errstate(all="ignore"):
            values = _frozen(self).pmf(x) if self._lattice() else _frozen(self).pdf(x)
        return np.nan_to_num(np.asarray(values, dtype=float), posinf=0)

    def _sf(self, x: Array) -> Array:
        if not _sums_density(self):
            return self._direct_sf(x)
        start, integral = _far_tail(self)
        x = np.asarray(x)
        if self._lattice():
            return np.minimum(integral(np.asarray(x + 1)), 1)
        return np.where(x < start, self._direct_sf(np.minimum(x, start)), integral(x))

    def _breaks(self) -> Array:
        joint = [_far_tail(self)[0]] if _sums_density(self) and not self._lattice() else []
        return np.array([float(_frozen(self).support()[0]), *joint, *self._bin_edges()])

    def _bin_edges(self) -> Array:
        """Of a histogram, whose far bins are too narrow to be found by probing."""
        edges = getattr(getattr(self.source, "dist", self.source), "_hbins", None)
        return np.empty(0) if edges is None else np.interp(edges, edges[[0, -1]], self.source.support())

    def _maximum(self) -> float:
        return float(_frozen(self).support()[1])

    def _depths(self) -> tuple[Array, Array]:
        """Points of the far tail, an octave apart, and -ln P(X > x) at them."""
        x = max(float(_frozen(self).median()), 1.0 if self._lattice() else 1e-100) * 2.0 ** np.arange(160)
        sf = self._sf(x)
        return x[sf > 1e-55], -np.log(sf[sf > 1e-55])

    def _tail_index(self) -> float:
        slopes = np.diff(self._depths()[1]) / np.log(2) if np.isinf(self._maximum()) else np.empty(0)
        steady = len(slopes) > 6 and abs(slopes[-1] - slopes[-4]) < 1e-3 * slopes[-4]
        return float(np.round(slopes[-1], 6)) if steady else np.inf

    def _subexponential(self) -> bool:
        depth = self._depths()[1] if np.isinf(self._maximum()) else np.empty(0)
        return len(depth) > 3 and depth[-1] - depth[-2] < 1.9 * (depth[-2] - depth[-3])


@lru_cache(maxsize=256)
def _frozen(law: ScipyLaw) -> Any:
    from scipy import stats

    if law.source is not None:
        if not hasattr(law.source, "support"):
            raise InputError(f"{law.name!r} was {law.source}, which a scenario cannot rebuild")
        return law.source
    family = getattr(stats, law.name, None)
    if not isinstance(family, stats.rv_continuous | stats.rv_discrete):
        raise InputError(f"scipy.stats has no distribution {law.name!r}", "name")
    if len(law.shapes) != family.numargs:
        raise InputError(f"{law.name} takes {family.numargs}: {family.shapes}", "shapes")
    scale = {"scale": law.scale} if isinstance(family, stats.rv_continuous) else {}
    return family(*law.shapes, loc=law.loc, **scale)


@lru_cache(maxsize=256)
def _is_discrete(law: ScipyLaw) -> bool:
    """The newer classes have both a pdf and a pmf, and the pmf of a transformed one recurses without end."""
    frozen = _frozen(law)
    if not hasattr(frozen, "pmf"):
        return False
    median = frozen.median()
    return bool((not hasattr(frozen, "pdf") or np.isinf(frozen.pdf(median))) and frozen.pmf(median) > 0)


@lru_cache(maxsize=256)
def _sums_density(law: ScipyLaw) -> bool:
    """A bounded law keeps SciPy's survival function if its density has a pole at the top, or is too noisy to sum."""
    low, top = map(float, _frozen(law).support())
    if np.isinf(top):
        return True
    near, nearer = law._density(top - np.maximum((top - low) * np.array([1e-8, 1e-12]), np.spacing(top)))
    try:
        return bool((law._lattice() or nearer <= 1.001 * near) and _far_tail(law))
    except InputError:
        return False


def _end_of_density(law: ScipyLaw, end: float) -> float:
    """A point from `end` on, beyond which it is negligible."""
    if np.isfinite(law._maximum()):
        return law._maximum() + law._lattice()
    while end < LARGEST:
        probes = np.floor(end * _GAP_PROBES) if law._lattice() else end * _GAP_PROBES
        probes = probes[(probes * law._density(probes) > DEEPEST / 1000) & (probes < LARGEST)]
        if not probes.size:
            break
        end = 2 * float(probes[-1])
    return end


@lru_cache(maxsize=256)
def _far_tail(law: ScipyLaw) -> tuple[float, Any]:
    """Where the density takes over, and its integral from any point on."""
    frozen, lattice = _frozen(law), law._lattice()
    quantile = frozen.isf if hasattr(frozen, "isf") else frozen.iccdf
    start = float(frozen.support()[0] if lattice else quantile(_TRUSTED_DOWN_TO))
    low = max(start, 1.0) if lattice else start
    peak = max(low, float(frozen.median()))  # an edge there shows the fit a law that is narrow beside its size
    end = _end_of_density(law, peak)
    floor = DEEPEST / 1e6 / end
    table = tabulate(
        lambda x: np.where(x < start, 0, np.maximum(law._density(np.maximum(x, start)), floor)),
        np.append([start, peak], law._bin_edges()),
        low,
        end,
        lattice,
        tolerance=5e-9,
    )
    integral = tail_integral(table, power_remainder(table, np.inf) if end >= LARGEST else 0.0)
    summed, stated = float(integral(np.array(start))), 1.0 if lattice else float(law._direct_sf(np.array(start)))
    if abs(summed - stated) > _MISSING_MASS:
        raise InputError(
            f"{law.name} has a chance of {stated:.7g} from {start:g} on, but its density sums to {summed:.7g} there; "
            "if it has narrow peaks, write it as a mixture"
        )
    return start, integral
