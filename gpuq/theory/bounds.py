"""Bounds, and approximations that are not limits. All are for the tail of an infinite buffer."""

import math
from functools import lru_cache

import numpy as np

from gpuq.errors import InputError
from gpuq.estimators.reductions import as_sum
from gpuq.laws.base import memoryless
from gpuq.models.question import Question
from gpuq.models.queues import Fluid, FractionalBrownian, Recursion
from gpuq.models.sources import OnOff
from gpuq.models.traffic import Traffic
from gpuq.theory import light_tails
from gpuq.theory.geometric_sums import geometric_tail
from gpuq.theory.statement import Statement, require

_decay_rate = lru_cache(maxsize=4)(light_tails.decay_rate)


def _plain_tail(question: Question) -> None:
    require(
        question.measure == "tail" and math.isinf(question.buffer) and question.level >= 0,
        "it is for the tail of an infinite buffer",
    )


def _traffic(question: Question) -> Traffic:
    _plain_tail(question)
    require(isinstance(question.model, Fluid), "it is for fluid models")
    return Traffic.of(question.model)  # type: ignore[arg-type]


def sources_on_together(question: Question) -> Statement:
    """Choudhury and Whitt's Theorems 1 and 3: some m sources have all been at their peak for long enough."""
    traffic, best = _traffic(question), 0.0
    groups = [group for group in traffic.groups if not group.arrival_rate]
    require(groups, "it is for on/off and semi-Markov sources")
    quiet = sum(group.count * group.rates.min() for group in groups) - traffic.capacity
    by_rise = sorted(groups, key=lambda group: -np.ptp(group.rates))
    for order in [by_rise, *([group] for group in groups)]:
        members = [group for group in order for _ in range(min(int(group.count), 200))][:200]
        for size, climb in enumerate(quiet + np.cumsum([np.ptp(group.rates) for group in members]), start=1):
            if climb > 0:
                chance = {
                    g: g.shares[top] * float(g.tables[top].excess.sf(question.level / climb))
                    for g in order
                    for top in [int(g.rates.argmax())]
                }
                best = max(best, math.prod(chance[group] for group in members[:size]))
    require(best > 0, "no set of up to 200 sources stays above the capacity for long enough")
    return Statement("lower bound (Choudhury and Whitt)", best)


def two_state_bound(question: Question) -> Statement:
    """Their section 5: one source keeps its two states, and all others are held at their peak."""
    traffic, best = _traffic(question), math.inf
    require(
        not traffic.slotted and not any(group.arrival_rate for group in traffic.groups),
        "it is for sources in continuous time",
    )
    peak = sum(group.count * group.rates.max() for group in traffic.groups)
    for group in traffic.groups:
        low, high = int(group.rates.argmin()), int(group.rates.argmax())
        if len(group.rates) != 2 or low == high or group.matrix.trace() or not memoryless(group.laws[low]):
            continue
        rise = float(np.ptp(group.rates))
        try:
            source = OnOff(peak_rate=rise, on=group.laws[high], off=group.laws[low])
            bounding = Fluid(capacity=traffic.capacity - peak + rise, sources=(source,))
        except InputError:
            continue
        if bounding._load() < 1 and (problem := as_sum(Question(bounding, "tail", question.level))):
            best = min(best, problem.factor * geometric_tail(problem.terms, problem.ratio or 0, (problem.level,))[0])
    require(
        best < math.inf, "no source with exponential silences leaves the queue stable with the others at their peak"
    )
    return Statement("upper bound (Choudhury and Whitt)", best)


def poisson_approximation(question: Question) -> Statement:
    """Jelenkovic's equation 10.22: N like sources treated as Poisson flows."""
    traffic = _traffic(question)
    require(
        len(traffic.groups) == 1 and traffic.groups[0].count > 1 and not traffic.groups[0].arrival_rate,
        "it is for several like sources",
    )
    group = traffic.groups[0]
    require(
        len(group.rates) == 2 and group.rates[0] == 0 and group.tables[1].subexponential,
        "it is for subexponential on periods",
    )
    rate = float(group.rates[1])
    require(rate > traffic.drift, "one long period does not fill the buffer")
    stop_loss = float(group.laws[1].stop_loss(question.level / (rate - traffic.drift)))
    return Statement("M/G/infinity approximation", group.count * group.starts[1] * rate / traffic.drift * stop_loss)


def exponential_estimate(question: Question) -> Statement:
    _plain_tail(question)
    model = question.model
    independent = isinstance(model, Recursion) and len(model._arrival_laws()) == len(model._streams())
    name = "upper bound (Kingman)" if independent else "effective-bandwidth approximation"
    return Statement(name, math.exp(-_decay_rate(model) * question.level))


def norros_bound(question: Question) -> Statement:
    """The likeliest single time of overflow; in slotted time, the better of the two whole times beside it."""
    model = question.model
    _plain_tail(question)
    require(isinstance(model, FractionalBrownian), "it is for fbm")
    assert isinstance(model, FractionalBrownian)
    time = question.level * model.hurst / ((1 - model.hurst) * model._drift())
    distance = min(
        (question.level + model._drift() * t) / (model.std * t**model.hurst) for t in (max(time // 1, 1), time // 1 + 1)
    )
    return Statement("lower bound (Norros)", math.erfc(distance / math.sqrt(2)) / 2)


BOUNDS = {
    "Choudhury and Whitt's lower bound": sources_on_together,
    "the two-state upper bound": two_state_bound,
    "the M/G/infinity approximation": poisson_approximation,
    "exponential decay": exponential_estimate,
    "Norros's bound": norros_bound,
}
