"""A whole scenario: model, measure, levels, run options and sweep."""

import copy
import itertools
import math
from collections.abc import Mapping
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, PlainValidator, TypeAdapter, ValidationError

from gpuq.arrays import Array
from gpuq.errors import InputError, suggest, within
from gpuq.families.base import Model, Question, Unstable
from gpuq.families.measures import MEASURES, PMF, Measure, simulated
from gpuq.families.registry import AnyModel, as_model, check_measure
from gpuq.laws.base import Law
from gpuq.laws.empirical import Empirical
from gpuq.spec import (
    MAX_MAGNITUDE,
    Finite,
    Fraction,
    Positive,
    Spec,
    Unlimited,
    Whole,
    Word,
    normal_word,
    parts_of,
    plain,
    plain_list,
    replaced,
    tag_of,
)

MAX_LEVELS = 10_000
MAX_CELLS = 100_000
MAX_REPLICATIONS = 2**48
LEAST_CHANCE = 1e-30  # a shortfall needs the tail far below its chance, and tails end at 1e-50
DEFAULT_RTOL = 0.01
DEFAULT_SECONDS = 600.0


class _Range(Spec):
    first: Annotated[Positive, Field(alias="from")]
    to: Positive
    points: Annotated[Whole, Field(ge=1, le=MAX_LEVELS)]


def _as_levels(value: Any) -> tuple[float, ...]:
    value = plain_list(value)
    if isinstance(value, Mapping):
        span = _Range(**value)
        return tuple(float(f"{x:.13g}") for x in np.geomspace(span.first, span.to, span.points))
    levels = [value] if isinstance(value, int | float | str | np.number) else value
    if not isinstance(levels, list | tuple | range) or not 1 <= len(levels) <= MAX_LEVELS:
        raise InputError(f"must be a list of 1 to {MAX_LEVELS:,} numbers, or a table with from, to and points")
    try:
        return TypeAdapter(tuple[Finite, ...]).validate_python(tuple(levels))
    except ValidationError as error:
        raise Spec._explain(error) from None


def _as_measure(value: Any) -> Any:
    if not isinstance(value, str) or normal_word(value) not in MEASURES:
        raise InputError(f"unknown measure {value!r}; {suggest(value, MEASURES)}")
    return normal_word(value)


def _as_horizon(value: float | None) -> float | None:
    if value is not None and MAX_MAGNITUDE < value < math.inf:
        raise InputError(f"must be at most {MAX_MAGNITUDE:g}, or inf for the steady state")
    return None if value == math.inf else value


class Estimate(Spec):
    measure: Annotated[str, BeforeValidator(_as_measure)] = "tail"
    levels: Annotated[tuple[float, ...], PlainValidator(_as_levels)]
    horizon: Annotated[Unlimited | None, AfterValidator(_as_horizon)] = None

    def __init__(self, /, **keys: Any) -> None:
        if isinstance(keys.get("levels"), Mapping) and normal_word(keys.get("measure")) == PMF.name:
            spread = Estimate(levels=keys["levels"]).levels
            keys["levels"] = list(dict.fromkeys(round(level) for level in spread))
        super().__init__(**keys)

    def _check(self) -> None:
        if MEASURES[self.measure].is_loss and min(self.levels) < 0:
            raise InputError(f"are buffer sizes, which cannot be {min(self.levels):g}", "levels")
        if MEASURES[self.measure].is_chance:
            for chance in self.levels:
                if not LEAST_CHANCE <= chance < 1:
                    raise InputError(
                        f"are chances for {self.measure}, so each must be below 1 and at least {LEAST_CHANCE:g}, not "
                        f"{chance:g}; the 99.5th percentile is 0.005",
                        "levels",
                    )


class Run(Spec):
    rtol: Fraction | None = None
    confidence: Fraction = 0.95
    max_seconds: Annotated[Unlimited, Field(gt=0)] | None = None
    replications: Annotated[Whole, Field(ge=1, le=MAX_REPLICATIONS)] | None = None
    seed: Annotated[Whole, Field(lt=2**63)] | None = None
    method: Annotated[Literal["auto", "conditional", "importance", "crude"], Word] = "auto"
    backend: Annotated[Literal["auto", "cuda", "cpu", "numpy"], Word] = "auto"
    data_error: Annotated[bool, BeforeValidator(plain), Field(strict=True)] = False

    def _check(self) -> None:
        if self.rtol is not None and self.replications is not None:
            raise InputError("give 'rtol' or 'replications', not both")

    def overridden(self, **options: Any) -> "Run":
        """A new stopping rule replaces the old one, whichever kind that was."""
        given = {key: value for key, value in options.items() if value is not None}
        kept = plain(self)
        if given.keys() & {"rtol", "replications"}:
            kept |= {"rtol": None, "replications": None}
        return Run(**kept | given)

    def with_defaults(self) -> "Run":
        fixed = self.replications is not None
        return replaced(
            self,
            rtol=None if fixed else self.rtol or DEFAULT_RTOL,
            max_seconds=self.max_seconds or (math.inf if fixed else DEFAULT_SECONDS),
        )


def _as_sweep(value: Any, prefix: str = "") -> dict[str, list[Any]]:
    if not isinstance(value, Mapping):
        raise InputError("must be a table of lists")
    sweep: dict[str, list[Any]] = {}
    for key, values in value.items():
        values = plain_list(values)
        if isinstance(values, Mapping):  # TOML reads an unquoted dotted key as nested tables
            sweep |= _as_sweep(values, f"{prefix}{key}.")
        elif isinstance(values, list | tuple) and values:
            sweep[f"{prefix}{key}"] = list(values)
        else:
            raise InputError("must be a list of at least one value", f"{prefix}{key}")
    return sweep


def _as_title(value: Any) -> Any:
    if isinstance(value, str) and ("\0" in value or len(value) > 10_000):
        raise InputError("must be at most 10,000 characters, none of them NUL")
    return value


class Scenario(Spec):
    title: Annotated[str, BeforeValidator(_as_title)] = ""
    model: AnyModel
    estimate: Estimate
    run: Run = Field(default_factory=Run)
    sweep: Annotated[dict[str, list[Any]], PlainValidator(lambda value: _as_sweep(value))] = Field(default_factory=dict)

    @property
    def measure(self) -> Measure:
        return MEASURES[self.estimate.measure]

    @property
    def horizon(self) -> float:
        return math.inf if self.estimate.horizon is None else self.estimate.horizon

    @property
    def shape(self) -> tuple[int, ...]:
        return (*map(len, self.sweep.values()), len(self.estimate.levels))

    def _check(self) -> None:
        if math.prod(self.shape) > MAX_CELLS:
            raise InputError(f"{math.prod(self.shape):,} points times levels; the limit is {MAX_CELLS:,}", "sweep")

    def questions(self) -> list[Question | Unstable]:
        """One per cell of the result, in order. A point of a sweep with no steady state gives its error instead."""
        cells: list[Question | Unstable] = []
        for values in itertools.product(*self.sweep.values()):
            try:
                model = with_values(self.model, dict(zip(self.sweep, values, strict=True)))
            except InputError as error:
                raise within("sweep", error) from None
            try:
                check_measure(model, simulated(self.measure), self.horizon)
                cells += [Question(model, self.measure, level, self.horizon) for level in self.estimate.levels]
            except Unstable as error:
                cells += [error] * len(self.estimate.levels)
        if isinstance(cells[0], Unstable) and all(isinstance(cell, Unstable) for cell in cells):
            raise cells[0]
        return cells

    def samples(self) -> dict[str, Array]:
        """The data of its empirical laws, by reference."""
        return stored_samples([self.model, *self.sweep.values()])


def stored_samples(value: Any) -> dict[str, Array]:
    return {key: data for law in parts_of(value, Empirical) for key, data in law.samples.stored().items()}


def _opened(value: Any) -> Any:
    """One level of a model as a table or list, with the parts below left as objects."""
    if isinstance(value, Spec) and tag_of(value):
        return tag_of(value) | {name: getattr(value, name) for name in type(value).model_fields}
    return list(value) if isinstance(value, tuple) else copy.copy(value)


def _position(container: Any, part: str, key: str) -> Any:
    if isinstance(container, dict):
        if part not in container:
            raise InputError(f"has no key {part!r}; {suggest(part, container)}", key)
        return part
    if not isinstance(container, list):
        raise InputError(f"has no key {part!r}: it is a plain value", key)
    names = [
        getattr(item, "name", None) or (item.get("name") if isinstance(item, dict) else None) for item in container
    ]
    if part in names:
        return names.index(part)
    if not part.isdigit() or int(part) >= len(container):
        raise InputError(
            f"has no entry {part!r}; {suggest(part, [name or str(i) for i, name in enumerate(names)])}", key
        )
    return int(part)


def _path(key: str) -> list[str]:
    parts = key.split(".")
    if parts[0] != "model" or len(parts) < 2:
        raise InputError("must be a key of the model, such as model.capacity", key)
    return parts[1:]


def value_at(model: Model, key: str) -> Any:
    value: Any = model
    for part in _path(key):
        value = _opened(value)
        value = value[_position(value, part, key)]
    return plain(value) if isinstance(value, Law) else value


def with_values(model: Model, values: Mapping[str, Any]) -> Model:
    """The model with dotted keys, such as model.sources.video.count, set to new values."""
    if not values:
        return model
    table = _opened(model)
    for key, value in values.items():
        *parents, last = _path(key)
        container = table
        for part in parents:
            position = _position(container, part, key)
            container[position] = _opened(container[position])
            container = container[position]
        container[_position(container, last, key)] = value
    try:
        return as_model(table)
    except InputError as error:
        raise within("model", error) from None
