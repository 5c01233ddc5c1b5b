"""What a family of models provides. Only `models` and `plan` are required."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Generic, NoReturn, TypeVar

import numpy as np

from gpuq.arrays import Array
from gpuq.errors import InputError
from gpuq.estimators.plan import Plan
from gpuq.families.measures import ACTIVITY_PERIOD, LOSS_FRACTION, TAIL, Measure
from gpuq.families.traces import Extent
from gpuq.laws.base import Law, table_of
from gpuq.spec import Spec, parts_of
from gpuq.theory.statement import NotApplicable, Statement, require

CRITICAL_LOAD = 1 - 1e-9  # means are known to about 1e-10


class Model(Spec):
    # By measure: what tables and plots call a level and a value, where its users have words of their own.
    _labels: ClassVar[Mapping[str, tuple[str, str]]] = {}

    def _lattice(self) -> bool:
        """Whether all its amounts are whole numbers."""
        return False

    def _horizon_unit(self) -> str:
        """What a horizon counts: "time", or whole "customers" or "slots". Empty if the model takes none."""
        return ""

    def _offered_and_served(self) -> tuple[float, float]:
        """Mean work per customer, slot or unit of time; NaN if the model is no queue."""
        return math.nan, math.nan

    def _load(self) -> float:
        offered, served = self._offered_and_served()
        return offered / served if served else math.inf if offered else 0.0

    def _critical(self) -> bool:
        """Whether the load is not clearly below 1."""
        return self._load() > CRITICAL_LOAD

    def _drift(self) -> float:
        offered, served = self._offered_and_served()
        return served - offered

    def _never_fills(self) -> bool:
        """Whether the most that can arrive is always served at once."""
        return False


def labelled(models: Iterable[type[Model]], kind: str, measure: Measure) -> Measure:
    """The measure in the words of whichever model has this type."""
    labels = next((model._labels for model in models if model._tag == ("type", kind)), {})
    level, value = labels.get(measure.name, (measure.level_label, measure.value_label))
    return replace(measure, level_label=level, value_label=value)


def load_of(model: Model) -> float:
    return model._load()


def is_lattice(model: Model) -> bool:
    return model._lattice()


def is_whole(amount: float) -> bool:
    return math.isinf(amount) or amount == math.floor(amount)


class Unstable(InputError):
    """No steady state. In a sweep this marks one point instead of stopping the run."""


ModelT = TypeVar("ModelT", bound=Model, covariant=True)


@dataclass(frozen=True)
class Question(Generic[ModelT]):
    """The unit that estimators and formulas answer."""

    model: ModelT
    measure: Measure
    level: float
    horizon: float = math.inf  # since an empty start; infinite in the steady state

    @property
    def buffer(self) -> float:
        return self.level if self.measure.is_loss else getattr(self.model, "buffer", math.inf)

    @property
    def loss_unit(self) -> float:
        """What a unit of lost work counts for."""
        return 1 / self.model._offered_and_served()[0] if self.measure == LOSS_FRACTION else 1.0


class Family(Generic[ModelT]):
    models: ClassVar[tuple[type[Model], ...]]
    measures: ClassVar[tuple[Measure, ...]] = (TAIL,)
    # Bounds and approximations for the tail of an infinite buffer, by name.
    bounds: ClassVar[Mapping[str, Callable[[Any], Statement]]] = {}

    def plan(self, question: Question[ModelT], method: str) -> Plan:
        raise NotImplementedError

    def check(self, question: Question[ModelT]) -> None:
        """Refuses a model that has no value of this measure at any level."""
        check_stable(question)

    def check_conditional(self, question: Question[ModelT]) -> None:
        """Refuses method = "conditional" where it does not fit, without the cost of planning."""
        refuse_conditional()

    def certain(self, question: Question[ModelT]) -> float | None:
        """The value at a level of at least 0, where it follows from the supports alone."""
        return None

    def asymptote(self, question: Question[ModelT]) -> Statement:
        raise NotApplicable("no first-order form is known")

    def scale(self, question: Question[ModelT]) -> float:
        """A content that is not rare, for a search to start from."""
        return max((table_of(law).scale for law in parts_of(question.model, Law)), default=0.0) or 1.0

    def tail_exponent(self, question: Question[ModelT]) -> float:
        """The b with P(Q > x) = x^(-b + o(1)): infinite if the tail is lighter than any power, NaN if not known."""
        return math.nan

    def has_density(self, question: Question[ModelT]) -> bool:
        """Whether Q surely has no atoms, nor nearly so, apart from those at 0 and at the buffer."""
        return False

    def exact(self, question: Question[ModelT], levels: list[float]) -> tuple[str, Array]:
        """A solver's name, and values good to four digits, at these levels in place of the question's."""
        raise NotApplicable("there is no solver for this kind of model")

    def facts(self, model: ModelT) -> dict[str, float]:  # type: ignore[misc]
        """What can be said of the model as a whole."""
        return {"load": model._load()}

    def trace(self, model: ModelT, extent: Extent, rng: np.random.Generator) -> dict[str, Array]:  # type: ignore[misc]
        """Columns of synthetic data, by name."""
        raise InputError("this model has no trace", "model")


def refuse_conditional(
    reason: str = "it needs the tail of a sum, of an M/G/1 queue, or of one on/off source with exponential silences",
) -> NoReturn:
    raise InputError(f"conditional does not fit: {reason}; use auto or importance", "method")


def check_stable(question: Question[Model]) -> None:
    model, limited = question.model, math.isfinite(min(question.buffer, question.horizon))
    offered, served = model._offered_and_served()
    if math.isinf(offered) and (question.measure.is_loss or not limited):
        raise Unstable("the arriving work has an infinite mean (tail index at most 1); a finite one is needed", "model")
    if not limited and model._critical() and not model._never_fills():
        raise Unstable(
            f"the queue is unstable: its load is {model._load():.6g} (work {offered:.6g} against {served:.6g} served); "
            "an infinite buffer needs a load below 1",
            "model",
        )


def certain_within(question: Question[Model], least: float, most: float, amounts: Iterable[float]) -> float | None:
    """The tail or pmf of a content that lies between two values and, on a lattice, is made of these amounts."""
    level = question.level
    if not question.measure.is_point:
        return 0.0 if level * (1 + 1e-13) >= most else 1.0 if level * (1 + 1e-13) < least else None
    if level % (math.gcd(*map(int, amounts), int(question.buffer) if math.isfinite(question.buffer) else 0) or 1):
        return 0.0
    return float(least == level) if least == most else None if least <= level <= most else 0.0


def require_room(question: Question[Model]) -> None:
    """What the first-order formulas of every queue need."""
    measure = question.measure
    require(measure == ACTIVITY_PERIOD or question.model._drift() > 0, "the load is not below 1")
    require(
        measure.is_loss or measure.is_duration or question.level < question.buffer, "the level is not below the buffer"
    )
