"""Laws from what users write: a table of keys, a number or a SciPy distribution."""

from typing import Annotated, Any

import numpy as np
from pydantic import PlainValidator

from gpuq.errors import InputError, within
from gpuq.laws.base import Constant, Law
from gpuq.laws.scipy_law import ScipyLaw
from gpuq.spec import MAX_MAGNITUDE, build_tagged


def as_law(value: Any) -> Law:
    if isinstance(value, Law):
        return value
    if isinstance(value, int | float | np.integer | np.floating) and not isinstance(value, bool):
        if not 0 <= value <= MAX_MAGNITUDE:
            raise InputError(f"must be a finite number of at least 0, not {value}")
        return Constant(value=value)
    if hasattr(value, "support") and hasattr(value, "components"):  # SciPy's mixture; each part gets its own table
        value = {"law": "mixture", "weights": value.weights.tolist(), "laws": value.components}
    if hasattr(value, "support"):
        return ScipyLaw.wrap(value)
    return build_tagged(value, "law", tuple(sorted(_tagged(Law), key=lambda law: law.__name__)))


def as_laws(value: Any) -> Law | tuple[Law, ...]:
    """One law, or a list of them."""
    if not isinstance(value, list | tuple | np.ndarray):
        return as_law(value)
    built = []
    for position, item in enumerate(value):
        try:
            built.append(as_law(item))
        except InputError as error:
            raise within(str(position), error) from None
    return tuple(built)


AnyLaw = Annotated[Law, PlainValidator(as_law)]

LawOrLaws = Annotated[Law | tuple[Law, ...], PlainValidator(as_laws)]


def _tagged(base: type[Law]) -> set[type[Law]]:
    """The package's own laws: importing it has defined them all."""
    own = {law for law in base.__subclasses__() if law.__module__.startswith("gpuq.")}
    return {law for law in own if law._tag}.union(*map(_tagged, own))
