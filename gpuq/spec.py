"""The base of laws, models and options: one definition serves Python keywords and scenario keys."""

from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, TypeVar

import numpy as np
from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from gpuq.errors import InputError, suggest, within

MAX_MAGNITUDE = 1e100
SUM_TOLERANCE = 1e-6


def _number(value: Any) -> Any:
    if isinstance(value, bool | np.bool_) or not isinstance(value, int | float | np.integer | np.floating):
        raise ValueError(f"must be a number, not {_brief(value)}")
    if value != value:
        raise ValueError("must be a number, not NaN")
    return value.item() if isinstance(value, np.generic) else value


def _finite(value: Any) -> Any:
    if abs(_number(value)) > MAX_MAGNITUDE:
        raise ValueError(f"must be finite and at most {MAX_MAGNITUDE:g} in size")
    return _number(value)


def _brief(value: Any) -> str:
    text = repr(value)
    return text if len(text) <= 40 else text[:37] + "..."


def plain_list(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray) else value


def normal_word(value: Any) -> Any:
    """`Lomax`, ` lomax ` and `on-off` read as `lomax` and `on_off`."""
    return value.strip().lower().replace("-", "_").replace(" ", "_") if isinstance(value, str) else value


def _sums_to_one(values: tuple[float, ...]) -> tuple[float, ...]:
    if abs(sum(values) - 1) > SUM_TOLERANCE:
        raise ValueError(f"must sum to 1, not {sum(values):.9g}")
    return values


Finite = Annotated[float, BeforeValidator(_finite)]
Positive = Annotated[Finite, Field(gt=0)]
NonNegative = Annotated[Finite, Field(ge=0)]
Real = Annotated[float, BeforeValidator(_number)]  # may be infinite
Unlimited = Annotated[Real, Field(ge=0)]
Whole = Annotated[int, BeforeValidator(_finite), Field(ge=0)]
Amounts = Annotated[tuple[NonNegative, ...], BeforeValidator(plain_list), Field(min_length=1)]
Probabilities = Annotated[Amounts, AfterValidator(_sums_to_one)]
Word = BeforeValidator(normal_word)


# Type checkers would take each field's type for its keyword's; the keywords accept more, such as a number for a law.
_Validated: Any = BaseModel


class Spec(_Validated):
    """Immutable, keyword-only, and validated when built."""

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True, arbitrary_types_allowed=True)
    _tag: ClassVar[tuple[str, str] | None] = None  # such as ("law", "lomax")

    def __init__(self, /, **keys: Any) -> None:
        try:
            super().__init__(**keys)
        except ValidationError as error:
            raise self._explain(error) from None
        self._check()

    def _check(self) -> None:
        """Rules that involve several keys."""

    def _exactly_one(self, first: str, second: str) -> None:
        given = [getattr(self, name) is not None for name in (first, second)]
        if sum(given) != 1:
            raise InputError(f"give exactly one of {first!r} and {second!r}, not {'both' if all(given) else 'neither'}")

    @classmethod
    def _explain(cls, error: ValidationError) -> InputError:
        # A misspelt key also causes a missing one; the spelling is the useful report.
        fault = min(error.errors(), key=lambda item: item["type"] != "extra_forbidden")
        key = ".".join(str(part) for part in fault["loc"])
        cause = fault.get("ctx", {}).get("error")
        if isinstance(cause, InputError):
            return within(key, cause)
        if cause is not None:
            return InputError(str(cause), key)
        if fault["type"] == "extra_forbidden":
            known = [field.alias or name for name, field in cls.model_fields.items()]
            return InputError(f"unknown key; {suggest(key, known)}", key)
        if fault["type"] == "missing":
            return InputError("is required", key)
        reason = fault["msg"].replace("Input should", "must").replace("Tuple should", "must")
        reason = reason.replace("a valid tuple", "a list").replace(" after validation", "")
        return InputError(reason if ", not " in reason else f"{reason}, not {_brief(fault['input'])}", key)

    def _keys(self) -> dict[str, Any]:
        """The scenario table that builds this object again."""
        table: dict[str, Any] = {**tag_of(self)}
        for name, field in type(self).model_fields.items():
            if (value := getattr(self, name)) is not None:
                table[field.alias or name] = plain(value)
        return table

    def _replace(self: "SpecT", **changes: Any) -> "SpecT":
        return type(self)(**{name: getattr(self, name) for name in type(self).model_fields} | changes)

    def __repr_args__(self) -> Any:
        return [(name, value) for name, value in super().__repr_args__() if value is not None]

    def __str__(self) -> str:
        return repr(self)


SpecT = TypeVar("SpecT", bound=Spec)


def plain(value: Any) -> Any:
    """As tables, lists and numbers."""
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, Spec):
        return value._keys()
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    return [plain(item) for item in value] if isinstance(value, tuple | list) else value


def parts_of(value: Any, kind: type[SpecT]) -> list[SpecT]:
    """The outermost objects of that kind within it."""
    if isinstance(value, kind):
        return [value]
    items = [getattr(value, name) for name in type(value).model_fields] if isinstance(value, Spec) else value
    return [part for item in items for part in parts_of(item, kind)] if isinstance(items, list | tuple) else []


def build_tagged(value: Any, tag: str, classes: tuple[type[SpecT], ...]) -> SpecT:
    """An instance of one of `classes`, from an instance or from a table whose `tag` key names the class."""
    if isinstance(value, classes):
        return value
    by_name = {cls._tag[1]: cls for cls in classes if cls._tag}
    if not isinstance(value, Mapping):
        raise InputError(f"must be a table whose {tag!r} is one of {', '.join(by_name)}, not {_brief(value)}")
    keys = {str(key): item for key, item in value.items()}
    if tag not in keys:
        raise InputError(f"is required; choose from {', '.join(by_name)}", tag)
    name = keys.pop(tag)
    for known, cls in by_name.items():
        if str(normal_word(name)).replace("_", "") in (known.replace("_", ""), cls.__name__.lower()):
            return cls(**keys)
    raise InputError(f"unknown {tag} {_brief(name)}; {suggest(name, by_name)}", tag)


Fraction = Annotated[Positive, Field(lt=1)]


def replaced(spec: SpecT, **changes: Any) -> SpecT:
    """A copy with other values for some keys, validated again."""
    return spec._replace(**changes)


def tag_of(spec: Spec) -> dict[str, str]:
    """Such as {"law": "lomax"}."""
    return dict([spec._tag]) if spec._tag else {}
