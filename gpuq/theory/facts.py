"""What can be said of a model as a whole."""

import math
from contextlib import suppress

import numpy as np

from gpuq.arrays import Array
from gpuq.models.queues import Fluid, FractionalBrownian, Model, Sum
from gpuq.models.traffic import Group, Traffic
from gpuq.theory.asymptotics import overlap_exponent
from gpuq.theory.light_tails import decay_rate, input_growth
from gpuq.theory.statement import NotApplicable


def autocorrelation_tail(group: Group, lag: Array) -> Array:
    """To first order, the rate at a long lag is correlated only if one period spans the lag."""
    weights = group.shares * group.surplus**2
    return sum(
        (weight * law.excess.sf(lag) for weight, law in zip(weights / weights.sum(), group.tables, strict=True)),
        0 * lag,
    )


def _source_facts(group: Group, capacity: float) -> dict[str, float]:
    facts = {"mean rate": group.mean_rate, "load": group.mean_rate / capacity if capacity else math.inf}
    if np.ptp(group.rates) or group.arrival_rate:
        index = min(law.tail_index for law, surplus in zip(group.tables, group.surplus, strict=True) if surplus)
        facts["Hurst parameter"] = (3 - min(index, 2)) / 2
        if math.isfinite(index):
            lag = np.array(1e6 * max(law.mean for law in group.tables))
            facts["autocorrelation ~ c / lag^b: b"] = index - 1
            facts["autocorrelation ~ c / lag^b: c"] = float(
                autocorrelation_tail(group, lag) * lag ** min(index - 1, 20)
            )
    return facts


def model_facts(model: Model) -> dict[str, float]:
    if isinstance(model, Sum):
        return {"mean": model.count._table.mean * model.terms._table.mean}
    facts = {"load": model._load()}
    if isinstance(model, FractionalBrownian):
        return facts | {"Hurst parameter": model.hurst, "-ln P(Q > x) grows as x to the power": 2 - 2 * model.hurst}
    if isinstance(model, Fluid):
        for position, source in enumerate(model.sources):
            for group in Traffic.of(model._replace(sources=(source,))).groups:
                facts |= {
                    f"source {source.name or position}: {k}": v for k, v in _source_facts(group, model.capacity).items()
                }
        with suppress(NotApplicable):
            if model._drift() > 0:
                exponent, size = overlap_exponent(Traffic.of(model))
                facts |= {"long periods that must overlap": size, "P(Q > x) falls as x to the power": -exponent}
    with suppress(NotApplicable):
        theta = facts["Cramer-Lundberg decay rate"] = decay_rate(model)
        for position, growth in enumerate(input_growth(model, theta * (1 - 1e-9))):
            facts[f"effective bandwidth of input {position} at that rate"] = growth / theta
    return facts
