"""First-order values, decay rates and exact solutions of recursions."""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from gpuq.arrays import Array
from gpuq.families.base import Question, require_room
from gpuq.families.measures import LOSS_RATE, PMF, TAIL, Measure
from gpuq.families.recursion.lattice import lattice_values
from gpuq.families.recursion.model import Recursion
from gpuq.laws.base import memoryless, table_of
from gpuq.laws.markov import stochastic
from gpuq.tables.tabulated import Tabulated
from gpuq.theory.geometric_sums import dam_values
from gpuq.theory.light_tails import convex_root, growth_rate, log_mgf
from gpuq.theory.markov_fluid import resolved
from gpuq.theory.markov_input import Parts, erlang_parts
from gpuq.theory.phase_type import PhaseTypeQueue
from gpuq.theory.statement import Statement, first_that_applies, require


def batches_and_spells(model: Recursion) -> tuple[list[tuple[float, Tabulated]], list[tuple[float, Tabulated, float]]]:
    """Each law of arrivals with its share of the slots; and for each overloading state with a heavy-tailed holding
    time, its spells per slot, that law, and its rate of climb."""
    batches, spells = [], []
    for stream in model._streams():
        for share, law, holding in zip(stream._shares(), stream.states, stream._holding(), strict=True):
            batches.append((share, table_of(law)))
            climb = table_of(law).mean - stream._mean() - model._drift()
            if table_of(holding).subexponential and climb > 0:
                spells.append((share / table_of(holding).mean, table_of(holding), climb))
    return batches, spells


def big_jumps(question: Question[Recursion]) -> Statement:
    model = question.model
    require_room(question)
    level, buffer, drift, measure = question.level, question.buffer, model._drift(), question.measure
    require(math.isfinite(drift), "the capacity has an infinite mean")
    batches, spells = batches_and_spells(model)
    if not spells and not any(law.subexponential for _, law in batches):
        return _stairs(question, batches, drift)

    def score(law: Tabulated, climb: float, rise: float) -> float:
        """`rise` is the time that the climb spends per unit of height: 0 for a jump."""
        if measure.is_loss:
            return question.loss_unit * climb * law.stop_loss_at(level / climb)
        if measure == PMF:
            return (rise + 1 / drift) * float(law.sf(level / climb))
        return climb * ((rise + 1 / drift) * law.stop_loss_at(level / climb) - law.stop_loss_at(buffer / climb) / drift)

    value = sum(share * score(law, 1, 0) for share, law in batches if law.subexponential)
    value += sum(rate * score(law, climb, 1 / climb) for rate, law, climb in spells)
    if measure.is_loss:
        name = "finite-buffer loss (Jelenkovic)"
    else:
        name = "Pakes" + ", Markov-modulated (Jelenkovic and Lazar)" * (len(batches) > len(model._streams()))
    return Statement(name + ", with one long overloading spell" * bool(spells), value)


def _stairs(question: Question, batches: list[tuple[float, Tabulated]], drift: float) -> Statement:
    """With jumps capped at B, a level between kB and (k + 1)B takes k + 1 of them."""
    law = max((law for _, law in batches), key=lambda law: law.maximum)
    require(
        math.isfinite(law.maximum) and law.long_tailed, "the arrivals are not subexponential, nor heavy up to a cap"
    )
    require(
        question.measure == TAIL and math.isinf(question.buffer),
        "the stairs are known for the tail of an infinite buffer",
    )
    whole, part = divmod(question.level, law.maximum)
    require(part > 0 and whole < 20, "the level is at the edge of a stair, or over 20 caps high")
    # Each jump falls short of the cap by some u, with density P(A > B - u) / drift; together by less than B - part.
    steps = 2048
    edges = law.maximum - (law.maximum - part) * np.arange(steps + 1) / steps
    density: Any = sum(share * np.diff(other.partial_integral(edges)) for share, other in batches) / drift
    total = density
    for _ in range(int(whole)):
        total = np.convolve(np.convolve(total, density)[:steps], [0.5, 0.5])[:steps]
    return Statement("stairs of a capped tail (Jelenkovic)", float(np.sum(total)))


def input_growth(model: Recursion, theta: float) -> list[float]:
    """lim ln E exp(theta * input) / time, for each stream. Over theta it is the effective bandwidth."""
    return [
        growth_rate(
            np.array([log_mgf(table_of(law), theta) for law in stream.states]),
            [table_of(law) for law in stream._holding()],
            stochastic(stream.transitions),
        )
        for stream in model._streams()
    ]


@lru_cache(maxsize=4)
def decay_rate(model: Recursion) -> float:
    """The theta with P(Q > x) = exp(-theta x + o(x))."""
    require(model._drift() > 0, "it needs a queue with a load below 1")
    drain, scale = table_of(model._drain()), max(table_of(law).scale for law in model._arrival_laws())
    require(scale, "nothing arrives")
    return convex_root(
        lambda theta: sum(input_growth(model, theta)) + log_mgf(drain, -theta * model._drain_rate()), 1e-3 * scale
    )


def exponential_estimate(question: Question[Recursion]) -> Statement:
    model = question.model
    independent = len(model._arrival_laws()) == len(model._streams())
    name = "upper bound (Kingman)" if independent else "effective-bandwidth approximation"
    return Statement(name, math.exp(-decay_rate(model) * question.level))


def phase_type_queue(model: Recursion, limited: bool, parts: Parts = erlang_parts) -> PhaseTypeQueue:
    stream, *others = model._streams()
    require(
        not others and all(table_of(law).maximum == 1 for law in stream._holding()),
        "several streams, or holding times, need whole amounts",
    )
    work = list(map(parts, stream.states))
    dam = model._is_dam() or not limited  # without a limit the two agree, and a dam has fewer states
    drain = [part._replace(mean=model._drain_rate() * part.mean) for part in parts(model._drain())]
    return PhaseTypeQueue(work, stochastic(stream.transitions), drain, dam=dam)


def solve(model: Recursion, measure: Measure, levels: list[float]) -> tuple[str, Array]:
    if model._lattice():
        return "Markov chain", lattice_values(model, measure, levels)
    dam, buffer = model._is_dam(), model._limit()
    limited = measure.is_loss or math.isfinite(buffer)

    def phase_type() -> Array:
        queue = phase_type_queue(model, limited)
        return resolved([queue.loss_fraction(x) if measure.is_loss else queue.tail(x, buffer) for x in levels])

    def poisson() -> Array:
        require(memoryless(model._drain()) and len(model._arrival_laws()) == 1, "the queue is not M/G/1")
        require(dam or not limited, 'M/G/1 with a finite buffer needs overflow = "before_drain"')
        return dam_values(table_of(model._arrival_laws()[0]), model._load(), measure.is_loss, levels, buffer)

    name, values = first_that_applies({"phase-type queue": phase_type, "Pollaczek-Khinchine": poisson})
    return name, values * (model._offered_and_served()[0] if measure == LOSS_RATE else 1)
