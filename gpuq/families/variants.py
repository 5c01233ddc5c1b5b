"""The variants of a fitted model: those at the edge of what its data allows, and the interval that their answers span.

An answer depends on the data mostly through the load, the bulk of each law, its near tail and its far tail. Each of
these gives a direction among the coordinates of `laws/sampling_error.py`, and a variant at either end of it.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from gpuq.arrays import Array
from gpuq.errors import InputError, within
from gpuq.families.base import Model, is_lattice, load_of
from gpuq.laws.base import Law
from gpuq.laws.discrete import Discrete
from gpuq.laws.empirical import Empirical
from gpuq.laws.mixture import Mixture
from gpuq.laws.sampling_error import is_fitted, quantiles, sampling_error
from gpuq.spec import Spec, plain, replaced

LOAD, BULK, NEAR_TAIL, FAR_TAIL = DIRECTIONS = range(4)
SIDES = (1, -1)  # towards more congestion, and towards less
COUNT = len(SIDES) * len(DIRECTIONS)
_NEAR_CHANCE = 0.01  # midway, in the logarithm, between the bulk and the end of a usual sample
# A short sum can hang on P(X > x) at any one x, whose error correlates only about 0.7 with the nearest direction.
_SHORT_SUM_WIDENING = 1.4
_NUDGE = 1.01  # of a mean, to see how the load follows


def _specs(value: Any, key: str) -> Iterator[tuple[str, Spec]]:
    if isinstance(value, Spec):
        yield key, value
        for name in type(value).model_fields:
            yield from _specs(getattr(value, name), f"{key}.{name}")
    elif isinstance(value, tuple) and not (value and isinstance(value[0], float)):
        for index, item in enumerate(value):
            yield from _specs(item, f"{key}.{getattr(item, 'name', None) or index}")


def fitted_laws(model: Model) -> dict[Law, str]:
    """With their keys. Equal laws come from the same data, so they are one, and err together."""
    return {law: key for key, law in _specs(model, "model") if isinstance(law, Law) and is_fitted(law)}


def _rebuilt(value: Any, change: Callable[[Spec, dict[str, Any]], Any]) -> Any:
    """`change` gets each part, and those of its keys that have changed already."""
    if isinstance(value, Spec):
        old = {name: getattr(value, name) for name in type(value).model_fields}
        new = {name: _rebuilt(item, change) for name, item in old.items()}
        return change(value, {name: item for name, item in new.items() if item is not old[name]})
    if isinstance(value, tuple) and not (value and isinstance(value[0], float)):
        items = tuple(_rebuilt(item, change) for item in value)
        return value if all(a is b for a, b in zip(items, value, strict=True)) else items
    return value


class _Rate(NamedTuple):
    """A key of the sources that hold this law."""

    law: Law
    name: str
    error: float  # relative

    def is_in(self, spec: Spec) -> bool:
        fields = type(spec).model_fields
        return self.name in fields and any(getattr(spec, name) == self.law for name in fields)


def _rates(model: Model, held: str) -> list[_Rate]:
    rates = [
        _Rate(law, name, error)
        for law in fitted_laws(model)
        if isinstance(law, Empirical) and law.rate_errors
        for name, error in plain(law.rate_errors).items()
        if not (name == "peak_rate" and is_lattice(model))  # a whole rate was chosen, not fitted
    ]
    return [
        rate
        for rate in rates
        if any(rate.is_in(spec) and f"{key}.{rate.name}" != held for key, spec in _specs(model, "model"))
    ]


@lru_cache(maxsize=16)
def _gradients(law: Law) -> tuple[float, Array]:
    """The law's mean, kept finite, and a row for each direction: the gradient of a feature's logarithm."""
    error = sampling_error(law)
    edges = np.unique(np.append(0, quantiles(error.centre)))
    x, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
    sf, slopes = error.centre.sf(x), error.slopes(x)
    if not sf.any():
        return 0.0, np.zeros((len(DIRECTIONS), len(slopes)))
    typical = float(widths @ np.minimum(sf, sf[0] / 2 * (sf >= sf[0] / 4))) / (sf[0] / 2)  # the upper quartile
    features = np.zeros((len(DIRECTIONS), len(x)))
    features[LOAD], features[BULK] = widths, -np.diff(np.exp(-edges / typical))
    features[NEAR_TAIL, np.flatnonzero(sf >= _NEAR_CHANCE * sf[0])[-1]] = 1
    features[FAR_TAIL, np.flatnonzero(sf)[-1]] = 1
    return float(widths @ sf), features @ slopes.T / (features @ sf)[:, None]


def _with_mean(mean: float) -> Law:
    """A cheap stand-in that any model takes, since it is whole."""
    whole, part = divmod(mean, 1)
    return Discrete(values=(whole, whole + 1), probabilities=(1 - part, part))


def _effect_on_load(model: Model, part: Law | _Rate) -> float:
    """The elasticity of the load in a law's mean, or in a rate; 1 in a model that has no load."""
    means = {law: _gradients(law)[0] for law in fitted_laws(model) if law == part or not isinstance(law, Mixture)}

    def load(factor: float) -> float:
        def change(spec: Spec, keys: dict[str, Any]) -> Spec:
            if isinstance(spec, Law) and spec in means:
                mean = means[spec] * (factor if spec == part else 1)
                return _with_mean(mean) if mean >= 1 else Discrete(values=(mean,), probabilities=(1,))
            if isinstance(part, _Rate) and part.is_in(spec):
                keys[part.name] = getattr(spec, part.name) * factor
            return spec.model_copy(update=keys)  # not validated: only its load is asked

        return load_of(_rebuilt(model, change))

    before, after = load(1), load(_NUDGE)
    return round(math.log(after / before) / math.log(_NUDGE), 6) if 0 < before * after < math.inf else 1.0


def _unit(vector: Array) -> Array:
    return vector / (np.linalg.norm(vector) or 1)


def _directions(blocks: list[Array], effects: list[float]) -> list[Array]:
    """For each part, its coordinates in each direction.

    The load and the bulk add up over the parts, which therefore share one radius. Any one tail may decide the answer
    alone, so each tail that brings work gets the whole radius. Gaps and silences get it only if there is no such tail.
    """
    pulls = [effect * block for effect, block in zip(effects, blocks, strict=True)]
    if not any(pull[LOAD].any() for pull in pulls):
        pulls = [block.copy() for block in blocks]
    lengths = np.linalg.norm(np.hstack(pulls), axis=1)
    any_work = any(effect >= 0 and block[FAR_TAIL].any() for effect, block in zip(effects, blocks, strict=True))
    for pull, block, effect in zip(pulls, blocks, effects, strict=True):
        for row in (LOAD, BULK):
            pull[row] /= lengths[row] or 1
        for row in (NEAR_TAIL, FAR_TAIL):
            pull[row] = _unit(block[row]) * (1 if effect >= 0 else 0 if any_work else -1)
    return [pull.round(4) for pull in pulls]


@lru_cache(maxsize=8 * COUNT)
def _keys_at(law: Law, point: tuple[float, ...]) -> dict[str, Any]:
    return sampling_error(law).keys_at(np.array(point)) if any(point) else {}


@dataclass(frozen=True, eq=False)
class Variants:
    models: tuple[Model | InputError, ...]  # by side, then by direction; an error where the model refuses such laws
    cosines: Array  # between the directions

    def _reach(self, changes: Array) -> float:
        """The greatest change between the directions, given that along each. It is taken to be linear there."""
        best = max(float(changes.max()), 0.0)
        rising = np.flatnonzero((changes > 0) & math.isfinite(best))
        for size in range(2, len(rising) + 1):
            for chosen in map(list, itertools.combinations(rising, size)):
                weights = np.linalg.solve(self.cosines[np.ix_(chosen, chosen)] + 1e-6 * np.eye(size), changes[chosen])
                if (weights >= 0).all():
                    best = max(best, math.sqrt(weights @ changes[chosen]))
        return best

    def span(self, lows: Sequence[float], highs: Sequence[float]) -> tuple[float, float]:
        """The interval for an answer, from the ends of its variants' own intervals. NaN ends are left out."""
        ends = np.maximum(np.reshape([lows, highs], (2, len(SIDES), -1)), 0)
        with np.errstate(all="ignore"):
            logs = np.log(ends)
            # The model itself may lie off the centre, to keep its mean; the bulk's variants lie evenly about it.
            centre = float(logs[:, :, BULK].mean())
            if not math.isfinite(centre):
                return float(np.fmin.reduce(ends[0], None)), float(np.fmax.reduce(ends[1], None))
            down, up = np.where(np.isnan(logs), 0, logs - centre)
            low, high = np.exp([centre - max(map(self._reach, -down)), centre + max(map(self._reach, up))])
            low, high = float(f"{low:.12g}"), float(f"{high:.12g}")
            whole = not (ends % 1 > 0).any()
        return (float(np.floor(low)), float(np.ceil(high))) if whole else (low, high)


@lru_cache(maxsize=256)  # each checkpoint asks again, for every point of a sweep
def variants_of(model: Model, confidence: float, horizon: float = math.inf, held: str = "") -> Variants:
    """`held` is the key of a rate that is being chosen, and so has no error."""
    laws, rates = fitted_laws(model), _rates(model, held)
    blocks = []
    for law, key in laws.items():
        try:
            blocks.append(_gradients(law)[1])
        except InputError as error:
            raise within(key, error) from None
    # A peak rate also sets how fast a long period fills the buffer, so it goes with the tails too.
    blocks += [rate.error * np.array([[1], [1], [0], [rate.name == "peak_rate"]]) for rate in rates]
    if not blocks:
        return Variants((model,) * COUNT, np.ones((len(DIRECTIONS), len(DIRECTIONS))))
    parts: list[Law | _Rate] = [*laws, *rates]
    moves = dict(zip(parts, _directions(blocks, [_effect_on_load(model, part) for part in parts]), strict=True))
    radii = np.full(len(DIRECTIONS), NormalDist().inv_cdf((1 + confidence) / 2))
    if math.isfinite(horizon) or math.isnan(load_of(model)):
        radii[[BULK, NEAR_TAIL]] *= _SHORT_SUM_WIDENING

    def variant(side: int, direction: int) -> Model | InputError:
        def change(spec: Spec, keys: dict[str, Any]) -> Spec:
            if isinstance(spec, Law) and spec in laws:
                keys |= _keys_at(spec, tuple((side * radii[direction] * moves[spec][direction]).tolist()))
            for rate in rates:
                if rate.is_in(spec) and (shift := side * radii[direction] * rate.error * moves[rate][direction, 0]):
                    keys[rate.name] = float(f"{getattr(spec, rate.name) * math.exp(shift):.7g}")
            return replaced(spec, **keys) if keys else spec

        try:
            return _rebuilt(model, change)
        except InputError as error:
            return error

    units = np.array([_unit(row) for row in np.hstack(list(moves.values()))])
    cosines = np.where(np.outer(units.any(axis=1), units.any(axis=1)), np.clip(units @ units.T, 0, 1), 1)
    return Variants(tuple(itertools.starmap(variant, itertools.product(SIDES, DIRECTIONS))), cosines)
