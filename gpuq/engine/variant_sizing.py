"""The option data_error in `size`: the same search for each variant of the model."""

import math
import time
from collections.abc import Callable
from dataclasses import replace

from gpuq.engine.data_error import LEAST_SECONDS, Answer, rough, spanned
from gpuq.errors import InputError
from gpuq.families.base import Model
from gpuq.families.variants import COUNT, variants_of
from gpuq.results.size import Size, safer_side, with_result
from gpuq.scenario.scenario import Scenario, with_values
from gpuq.spec import replaced

_MOST_EFFORT = 3  # for one variant, times the model's own: one that is barely stable could take any time
Solver = Callable[[Scenario], tuple[Size, int]]  # the answer, and the signal that cut it short


def _answer(size: Size) -> Answer:
    if size.status == "unreachable":
        return Answer(math.nan, math.nan, "the data allows a model in which the target cannot be met", unstable=True)
    if size.status == "unreliable" or math.isnan(size.value):
        return Answer.distrusted(size.value, size.note)
    return Answer(size.ci_low, size.ci_high)


def size_with_data_error(scenario: Scenario, solve: Solver) -> tuple[Size, int]:
    options, began = scenario.run, time.monotonic()
    seconds = options.max_seconds or math.inf
    own, signal = solve(replaced(scenario, run=replaced(options, data_error=False, max_seconds=seconds / 2)))
    # Which laws matter most may depend on the key, so the variants are those of the model that was found.
    chosen = {own.vary: own.value} if own.vary != "level" and own.value > 0 else {}
    variants = variants_of(with_values(scenario.model, chosen), options.confidence, scenario.horizon, own.vary)
    effort, sizes, answers = max(_MOST_EFFORT * own.seconds, LEAST_SECONDS), [own], list[Answer]()

    def answer(model: Model | InputError) -> Answer:
        nonlocal signal
        share = (began + seconds - time.monotonic()) / (COUNT - len(answers))
        if isinstance(model, InputError):
            return Answer.refused(model)
        if signal or share <= 0:
            return Answer.distrusted(math.nan, "the search was cut short")
        run = replaced(rough(options), max_seconds=min(share, effort))
        try:
            found, signal = solve(replaced(scenario, model=model, run=run))
        except InputError as error:
            return Answer.refused(error)
        sizes.append(found)
        return _answer(found)

    for model in variants.models:
        answers.append(answer(model))
    data = spanned(variants, answers, _answer(own), math.inf, safer_side(own))
    found = replace(
        own,
        data_low=data.low,
        data_high=data.high,
        status="imprecise" if own.status == "ok" and (data.doubted or signal) else own.status,
        note="; ".join(filter(None, (own.note, data.note))),
        runs=sum(size.runs for size in sizes),
        seconds=time.monotonic() - began,
    )
    return with_result(found, found.result) if found.result else found, signal
