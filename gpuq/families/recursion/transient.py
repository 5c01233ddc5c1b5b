"""First-order values and exact solutions with a horizon."""

import math

import numpy as np

from gpuq.arrays import Array
from gpuq.estimators.walk.setup import Setup
from gpuq.families.base import Question
from gpuq.families.measures import OVERFLOW
from gpuq.families.recursion.lattice import LatticeChain, most_drained, require_markov
from gpuq.families.recursion.model import Recursion, Risk
from gpuq.families.recursion.setup import of_recursion
from gpuq.families.recursion.theory import batches_and_spells
from gpuq.laws.base import Law, memoryless, table_of
from gpuq.tables.tabulated import Tabulated
from gpuq.theory.statement import Statement, require

_RENEWAL_POINTS, _MANY_GAPS = 4096, 200
_MOST_PRODUCTS = 1e11  # multiplications for one chain: a few seconds
_SLOWER_BY_VECTOR = 10  # a product with a vector waits for memory
_TRUNCATION = 1e-5  # of the answer


def _expected_claims(gaps: Law, horizon: float) -> float:
    """The renewal function."""
    from scipy.signal import lfilter

    law = table_of(gaps)
    if law.constant:
        return math.floor(horizon / law.mean * (1 + 1e-12))
    if memoryless(gaps) or horizon > _MANY_GAPS * law.mean:
        return horizon / law.mean
    require(horizon <= _MANY_GAPS * law.scale, "the gaps vary too widely")
    width = 1.0 if law.lattice and horizon < _RENEWAL_POINTS else horizon / _RENEWAL_POINTS
    points = np.arange(int(horizon / width) + 1)
    masses = -np.diff(law.sf(np.minimum((points + 0.5) * width, horizon)), prepend=1)
    return float(lfilter(masses, (points == 0) - masses, np.ones(len(points)))[-1])


def _sum_of_tail(law: Tabulated, start: float, slope: float, length: float) -> float:
    """The integral of P(X > start + slope * t) for t up to `length`."""
    if slope * length <= 1e-4 * start or not slope:
        return length * float(law.sf(start + slope * length / 2))
    return (law.stop_loss_at(start) - law.stop_loss_at(start + slope * length)) / slope


def one_big_jump(question: Question[Recursion]) -> Statement:
    """Or one long spell. With a load below 1, one that came t steps before the horizon has to be t drifts larger."""
    model, level, overflow = question.model, question.level, question.measure == OVERFLOW
    require(level < question.buffer, "the level is not below the buffer")
    require(math.isfinite(model._offered_and_served()[1]), "the capacity has an infinite mean")
    steps = _expected_claims(model.interarrival, question.horizon) if isinstance(model, Risk) else question.horizon
    drift = model._drift() if math.isfinite(model._drift()) else 0.0
    batches, spells = batches_and_spells(model)
    batches = [(share, law) for share, law in batches if law.subexponential]
    require(batches or spells, "the arrivals are not subexponential")
    if drift < 0:
        level, spells = level + drift * steps, [(rate, law, climb + drift) for rate, law, climb in spells]
        require(level > 0, "the mean overload reaches the level by the horizon")
    fall = max(drift, 0) * (not overflow)
    remembered = (question.buffer - level) / fall if fall else math.inf  # steps for which a full buffer stays above
    value = sum(share * _sum_of_tail(law, level, fall, min(steps, remembered)) for share, law in batches)
    spells = [(rate, law, climb) for rate, law, climb in spells if climb * steps > level]
    require(batches or spells, "no spell can reach the level by the horizon")
    for rate, law, climb in spells:
        length = min((steps - level / climb) / (1 + fall / climb), remembered)
        value += rate * (law.stop_loss_at(level / climb) + _sum_of_tail(law, level / climb, fall / climb, length))
    name = "one big jump" + ", or one long overloading spell" * bool(spells) + " within the horizon"
    return Statement(name, -math.expm1(-value) if overflow else value)


def _law_after(setup: Setup, top: int, steps: int, *, absorbing: bool) -> Array:
    """Of the content, from 0. Nothing is subtracted, so tiny chances keep their digits."""
    size = (top + 1) * setup.phases
    by_vector, by_squares = _SLOWER_BY_VECTOR * steps * size**2, steps.bit_length() * size**3
    require(min(by_vector, by_squares) <= _MOST_PRODUCTS, "the chain is too large for so long a horizon")
    moves, law = LatticeChain(setup, top, setup.buffer).moves(), np.zeros(size)
    law[: setup.phases] = setup.initial
    if absorbing:
        moves[-setup.phases :] = np.eye(size)[-setup.phases :]
    while steps > 1 and by_squares < by_vector:
        law, steps = law @ moves if steps % 2 else law, steps // 2
        moves = moves @ moves
        moves[moves < 1e-150] = 0  # their products would be subnormal, and slow
        moves /= moves.sum(axis=1, keepdims=True)
    for _ in range(steps):
        law = law @ moves
    return law.reshape(top + 1, -1).sum(axis=1)


def lattice_values_by(question: Question[Recursion], levels: list[float]) -> Array:
    model, steps, whole = question.model, int(question.horizon), [int(level) for level in levels]
    require(not isinstance(model, Risk), "there is no solver for ruin by a date")
    require(model._lattice(), "with a horizon, the solver needs whole amounts throughout")
    setup = of_recursion(Question(model, question.measure, max(levels)))
    require_markov(setup)
    if question.measure == OVERFLOW:
        return np.array([_law_after(setup, level + 1, steps, absorbing=True)[-1] for level in whole])
    # From this high the content cannot come down to a level in time. A lower top will do if it is seldom reached.
    enough, top = int(min(setup.buffer, max(whole) + 1 + steps * most_drained(setup))), 2 * max(whole) + 32
    while True:
        top = enough if enough <= 2 * top else top
        law = _law_after(setup, top, steps, absorbing=False)
        values = np.array([law[level + 1 :].sum() for level in whole])
        if top == enough or _law_after(setup, top, steps, absorbing=True)[-1] <= _TRUNCATION * values.min():
            return values
        top = top * 3 // 2
