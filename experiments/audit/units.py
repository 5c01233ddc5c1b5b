"""The same question in other units of time and of work."""

from typing import Any

from experiments.audit.case import Case, Table
from gpuq.families.measures import MEASURES
from gpuq.theory.statement import require

_SCALABLE = {"exponential", "gamma", "uniform", "pareto", "lomax", "lognormal", "weibull", "discrete", "mixture"}
_SIZES = {"mean", "scale", "minimum", "low", "high", "clip", "values", "laws", "states"}


def _times(value: Any, factor: float) -> Any:
    """Of a number, a law, modulated arrivals, or a list of these."""
    if factor == 1:
        return value
    if isinstance(value, list):
        return [_times(item, factor) for item in value]
    if not isinstance(value, dict):
        return value * factor
    require("type" in value or value["law"] in _SCALABLE and not {"rate", "mu"} & set(value), "a law has no scale")
    return {key: _times(item, factor if key in _SIZES else 1) for key, item in value.items()}


def _scaled(table: Table, factors: dict[str, float]) -> Table:
    return {key: _times(value, factors.get(key, 1)) for key, value in table.items()}


def rescaled(case: Case, time: float, work: float) -> Case:
    """Durations grow `time` times, and amounts `work` times. Slots and customers stay as they are."""
    model, measure = case.model, MEASURES[case.estimate["measure"]]
    require(not measure.is_point, "the amounts must stay whole")
    time = time if model["type"] in ("fluid", "risk") and not model.get("slotted") else 1
    factors = dict.fromkeys(["buffer", "service", "claims", "arrivals", "terms", "mean", "std"], work)
    factors |= {"interarrival": time if model["type"] == "risk" else work}
    factors |= dict.fromkeys(["capacity", "peak_rate", "premium_rate", "rate", "rates"], work / time)
    factors |= dict.fromkeys(["on", "off", "holding", "duration"], time) | {"arrival_rate": 1 / time}
    sources = {"sources": [_scaled(source, factors) for source in model["sources"]]} if "sources" in model else {}
    level = 1 if measure.is_chance else time if measure.is_duration else work
    return Case(
        _scaled(model, factors) | sources,
        _scaled(case.estimate, {"levels": level, "horizon": time}),
        _times(case.values, work / time if measure.name == "loss_rate" else work if measure.is_chance else 1),
        case.doubt,
    )
