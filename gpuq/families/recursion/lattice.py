"""Lattice queues as finite Markov chains, solved without subtraction."""

import math
from functools import reduce

import numpy as np

from gpuq.arrays import Array
from gpuq.estimators.walk.ceiling import descent_error
from gpuq.estimators.walk.setup import Setup
from gpuq.families.base import Question
from gpuq.families.measures import PMF, Measure
from gpuq.families.recursion.model import Recursion
from gpuq.families.recursion.setup import of_recursion
from gpuq.laws.markov import stationary
from gpuq.tables.tabulated import Tabulated
from gpuq.theory.statement import require

MAX_STATES = 6500
_AGREEMENT = 1e-6
_OTHER_PHASE = 1e-4
Amount = tuple[Array, Array, Array]  # P(A = k), P(A > k) and E(A - k)+ for k = 0, 1, ...


def _amount(law: Tabulated, size: int) -> Amount:
    k = np.arange(size, dtype=float)
    sf = law.sf(k)
    return np.maximum(-np.diff(sf, prepend=1), 0), sf, law.integral(k)


def _added(first: Amount, second: Amount) -> Amount:
    pmf, sf, stop_loss = (np.convolve(first[0], part)[: len(part)] for part in second)
    return pmf, sf + first[1], stop_loss + first[2] + first[1] * second[2][0]


def most_drained(setup: Setup) -> int:
    return int(-setup.stages[0].scale * setup.stages[0].laws[0].isf(1e-25))


def require_markov(setup: Setup) -> None:
    require(
        all(chain.markov for chain in setup.chains), "the holding times are neither geometric nor short enough to list"
    )


class LatticeChain:
    """States are (content, phase) for contents up to `top`, which stands for any more that the buffer holds."""

    def __init__(self, setup: Setup, top: int, buffer: float) -> None:
        require((top + 1) * setup.phases <= MAX_STATES, f"the chain would need over {MAX_STATES:,} states")
        drain, rate = setup.stages[0].laws[0], round(-setup.stages[0].scale)
        self.setup, self.top, self.buffer, self.reach = setup, top, buffer, most_drained(setup)
        require(self.reach <= 2000, "the capacity varies too widely")
        self.drains = [(rate * c, p) for c, p in enumerate(_amount(drain, self.reach // rate + 1)[0].tolist()) if p > 0]
        laws = [tuple(stage.laws[phase] for stage in setup.stages[1:]) for phase in range(setup.phases)]
        amounts = {key: reduce(_added, [_amount(law, top + self.reach + 2) for law in key]) for key in set(laws)}
        self.arrivals = [amounts[key] for key in laws]

    def moves(self) -> Array:
        setup, top = self.setup, self.top
        moves = np.zeros((top + 1, setup.phases, top + 1, setup.phases))
        for phase, (pmf, sf, _) in enumerate(self.arrivals):
            step = self._content_moves(pmf, sf)
            for target in np.flatnonzero(setup.matrix[phase]):
                moves[:, phase, :, target] = step * setup.matrix[phase, target]
        return moves.reshape((top + 1) * setup.phases, -1)

    def _content_moves(self, pmf: Array, sf: Array) -> Array:
        size, step = self.top + 1, np.zeros((self.top + 1, self.top + 1))
        content, at_most = np.arange(size), np.cumsum(pmf)
        padded = np.lib.stride_tricks.sliding_window_view(np.concatenate([np.zeros(size), pmf]), size)
        for drain, chance in self.drains:
            ceiling = int(max(min(self.buffer - drain * self.setup.dam, self.top), 0))
            if not ceiling:
                step[:, 0] += chance
                continue
            step[:, 1:ceiling] += chance * padded[drain + 1 : drain + size + 1][::-1, 1:ceiling]
            step[:, 0] += chance * np.where(drain >= content, at_most[np.maximum(drain - content, 0)], 0)
            needed = ceiling + drain - content - 1
            step[:, ceiling] += chance * np.where(needed >= 0, sf[np.maximum(needed, 0)], 1)
        return step


class _Chain(LatticeChain):
    """In its steady state, with `top` for a buffer."""

    def __init__(self, setup: Setup, top: int) -> None:
        super().__init__(setup, top, top)
        self.law = stationary(self.moves(), overwrite=True).reshape(top + 1, -1)

    def loss_rate(self) -> float:
        room = self.top - np.arange(self.top + 1)
        lost = (
            chance * (self.law[:, phase] * self.arrivals[phase][2][room + drain * (not self.setup.dam)]).sum()
            for phase in range(self.setup.phases)
            for drain, chance in self.drains
        )
        return float(sum(lost))

    def unbounded_tail(self, level: int) -> float:
        """P(Q > level) over the normalising constant, from the identity behind the guided estimator's Wald score.

        It reads the law only to one slot's capacity above the level, where a high top does not change its shape.
        """
        setup, content, total = self.setup, np.arange(min(level + self.reach, self.top) + 1), 0.0
        kappa = setup.matrix @ np.linalg.solve(
            np.eye(setup.phases) - setup.matrix + setup.initial, setup.mean_change + setup.drift
        )
        for phase, (pmf, sf, stop_loss) in enumerate(self.arrivals):
            at_most = np.cumsum(pmf)
            shortfall = np.append(0, np.cumsum(at_most))  # E(k - A)+
            for drain, chance in self.drains:
                room = level - content + drain
                k = np.maximum(room, 0)
                below, above = (
                    stop_loss[k] + kappa[phase] * sf[k],
                    (shortfall[k] - kappa[phase] * at_most[k]) * (room >= 0),
                )
                total += chance * (self.law[content, phase] * np.where(content <= level, below, above)).sum()
        return float(total / setup.drift)


def lattice_values(model: Recursion, measure: Measure, levels: list[float]) -> Array:
    setup = of_recursion(Question(model, measure, max(levels)))
    require_markov(setup)
    return np.sum([share * _values(part, measure, levels) for share, part in setup.by_lag()], axis=0)


def _values(setup: Setup, measure: Measure, levels: list[float]) -> Array:
    if measure.is_loss:
        require(not any(level % 1 for level in levels), "the buffer sizes are not whole")
        return np.array([_Chain(setup, int(level)).loss_rate() * setup.factor for level in levels])
    whole = [int(level) for level in levels]
    if math.isfinite(setup.buffer):
        law = _Chain(setup, int(setup.buffer)).law.sum(axis=1)
        return np.array([law[x] if measure == PMF else law[x + 1 :].sum() for x in whole])
    require(math.isfinite(setup.drift), "the capacity has an infinite mean")
    margin, previous = 4 + 2 * min(most_drained(setup), 2000), np.nan
    while True:
        chain = _Chain(setup, max(whole) + margin)
        law, tails = chain.law.sum(axis=1), np.array([chain.unbounded_tail(x) for x in whole])
        values = (law[whole] if measure == PMF else tails) / (np.cumsum(law)[whole] + tails)
        # Work cut off at the top must come down as it would have: in the same phase, and at the same content modulo
        # the steps. The first is bounded; the second shows when two tops a prime apart agree.
        other_phase = descent_error(setup, margin)[1] * chain.loss_rate() / setup.drift
        if np.allclose(values, previous, rtol=_AGREEMENT, atol=0) and other_phase <= _OTHER_PHASE * tails.min():
            return values
        most = MAX_STATES // setup.phases - 1 - max(whole)
        rise = most - margin if 1.3 * margin < most < 2 * margin + 4 else margin + 4
        margin, previous = margin + _prime_up_to(rise), values


def _prime_up_to(limit: int) -> int:
    return next(n for n in range(max(limit, 2), 1, -1) if all(n % d for d in range(2, math.isqrt(n) + 1)))
