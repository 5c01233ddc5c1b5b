"""The option data_error: the same question is put to each variant of the model, and their answers span an interval."""

import logging
import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpuq.engine.curve.reader import curve_of
from gpuq.errors import InputError
from gpuq.families.base import Model, Question, Unstable
from gpuq.families.measures import simulated
from gpuq.families.registry import check_measure, check_method
from gpuq.families.variants import COUNT, DIRECTIONS, SIDES, Variants, fitted_laws, variants_of
from gpuq.scenario.scenario import Run, Scenario
from gpuq.spec import replaced

_ROUGHNESS = 3  # times rtol, so that all the variants together need fewer replications than the model itself
_ROUGHEST = 0.2
LEAST_SECONDS = 10.0  # the variants get time in proportion to the model, but so much in any case
_LEFT_OUT = (
    "the interval leaves out the sampling error of the data, which is often far larger; to include it, give "
    "--data-error, or data_error = true under [run], or data_error=True in Python"
)


def check_data(models: Iterable[Model], options: Run, *, remark: bool = True) -> None:
    """Refuses the option where there is no data, and names it where there is."""
    fitted = (remark or options.data_error) and any(map(fitted_laws, models))
    if options.data_error and not fitted:
        raise InputError(
            "the model holds no data; it needs an empirical law, a law from fit, or a law with 'observations'",
            "data_error",
        )
    if fitted and not options.data_error:
        logging.getLogger("gpuq").warning(_LEFT_OUT)


def rough(options: Run) -> Run:
    """The options of a variant."""
    rtol = options.rtol and max(min(_ROUGHNESS * options.rtol, _ROUGHEST), options.rtol)
    return replaced(options, rtol=rtol, data_error=False)


def variants_at(question: Question, options: Run) -> Variants:
    return variants_of(question.model, options.confidence, question.horizon)


def _put_to(model: Model | InputError, question: Question, method: str) -> Question | InputError:
    if isinstance(model, InputError):
        return model
    try:
        check_measure(model, simulated(question.measure), question.horizon)
        check_method(curve_of(varied := replace(question, model=model)), method)
    except InputError as error:
        return error
    return varied


def questions_of(scenario: Scenario) -> list[Question | InputError]:
    """One for each cell of the state: the scenario's own, then those of each variant. An error has no answer."""
    own = scenario.questions()
    by_cell = [
        [_put_to(model, question, scenario.run.method) for model in variants_at(question, scenario.run).models]
        if isinstance(question, Question)
        else [question] * COUNT
        for question in own * scenario.run.data_error
    ]
    return [*own, *(question for column in zip(*by_cell, strict=True) for question in column)]


class Answer(NamedTuple):
    """Of one variant."""

    low: float
    high: float
    lacking: str = ""  # why the data's interval is open on this variant's side, if it is
    unstable: bool = False  # then it is open on the congested side, whichever the variant's is
    doubted: bool = False

    @classmethod
    def refused(cls, error: InputError) -> "Answer":
        reason = str(error).removeprefix("model: ").split(";")[0].split(": its load")[0]
        return cls(math.nan, math.nan, f"the data allows a model in which {reason}", isinstance(error, Unstable))

    @classmethod
    def distrusted(cls, estimate: float, reason: str) -> "Answer":
        seen = estimate if estimate > 0 else math.nan
        return cls(seen, seen, f"a run at the edge of what the data allows is unreliable: {reason}", doubted=True)


class DataInterval(NamedTuple):
    low: float = math.nan
    high: float = math.nan
    note: str = ""
    doubted: bool = False  # the congested end is open for want of a sound run, not because the data leaves it so


def spanned(variants: Variants, answers: Sequence[Answer], own: Answer, ceiling: float, rising: int) -> DataInterval:
    """`rising` is 1 if congestion raises the answer, -1 if it lowers it, and 0 if it may do either."""
    low, high = variants.span([answer.low for answer in answers], [answer.high for answer in answers])
    low, high = float(np.fmin(low, own.low)), float(np.fmax(high, own.high))
    sides = [*np.repeat(SIDES, len(DIRECTIONS)).tolist(), 1]
    causes: dict[int, Answer] = {}  # by the end that is open; the data's own reasons come first
    for side, answer in sorted(zip(sides, [*answers, own], strict=True), key=lambda pair: pair[1].doubted):
        if answer.lacking:
            for end in [(1 if answer.unstable else side) * rising] if rising else SIDES:
                causes.setdefault(end, answer)
    if math.isinf(high) and math.isfinite(own.high):
        causes.setdefault(1, Answer(high, high, "the data allows a tail so heavy that this has an infinite mean"))
    ends = {1: "data_high is " + ("infinite" if math.isinf(ceiling) else f"{ceiling:g}"), -1: "data_low is 0"}
    return DataInterval(
        0.0 if -1 in causes or math.isnan(low) else min(low, ceiling),
        ceiling if 1 in causes or math.isnan(high) else min(high, ceiling),
        "; ".join(f"{ends[end]}, since {cause.lacking}" for end, cause in causes.items()),
        causes.get(rising or 1, own).doubted,
    )
