"""A semi-Markov chain spread out into phases: a state and a range of ages."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from gpuq.arrays import Array
from gpuq.estimators.sampler import distinct, starts
from gpuq.estimators.walk.chain import Chain
from gpuq.estimators.walk.tuning import BLIND_PHASE, HIDDEN_SPELLS, STEEP_PHASE, WIDEST_AGES
from gpuq.tables.tabulated import Tabulated

Holding = Tabulated | float  # a law, or the constant chance of a transition after each slot


@dataclass(frozen=True, eq=False)
class Phases:
    state: Array
    first_age: Array
    end_age: Array
    laws: Sequence[Tabulated | None]  # the holding law of each phase that is wider than one slot
    moves: Array  # where a phase has a law, given that the holding time ends
    matrix: Array = field(repr=False)  # the same chain, with wide phases taken as memoryless
    resolves_ages: bool = True  # whether that is near enough for a guide

    def __len__(self) -> int:
        return len(self.state)

    @property
    def markov(self) -> bool:
        return not any(self.laws)

    @property
    def survival(self) -> Array:
        """Of each phase, from its first age to its last, where another follows. No proposal can raise that chance."""
        chances = np.ones(len(self))
        for phase, law in enumerate(self.laws):
            if law and self.end_age[phase] < law.maximum:
                chances[phase] = _survival(law, np.array([self.first_age[phase], self.end_age[phase]]))[0]
        return chances

    def ending_in(self, chosen: Array) -> "Phases":
        """For a guide: the same chain, if no holding time outlasted the chosen phases."""
        matrix = self.matrix.copy()
        for phase in np.flatnonzero(chosen):
            following = phase + 1  # a later age of the same state, to which no transition leads
            matrix[phase] += matrix[phase, following] * self.moves[phase]
            matrix[phase, following] = 0
        return replace(self, matrix=matrix)

    def chain(self, stride: int, joint: int, *, stationary: bool) -> Chain:
        timed = np.array([law is not None for law in self.laws])
        laws, index = distinct([law for law in self.laws if law])
        holding = np.full(len(self), -1)
        holding[timed] = index
        bounds = np.zeros((len(self), 2))
        for phase, law in enumerate(self.laws):
            if law and stationary:
                bounds[phase] = law.excess.sf(np.minimum([self.first_age[phase], self.end_age[phase]], 1e200))
        source, target = np.nonzero(self.moves)
        return Chain(
            stride=stride,
            digit=np.arange(joint) // stride % len(self),
            first_move=starts(np.count_nonzero(self.moves, axis=1).tolist()),
            target=target,
            chance=self.moves[source, target],
            holding=holding,
            first_age=self.first_age,
            end_age=self.end_age,
            first_uniform=bounds[:, 0],
            end_uniform=bounds[:, 1],
            survival=[law.sf for law in laws],
            excess_quantile=[law.excess.isf for law in laws] if stationary else [],
        )


def _survival(law: Tabulated, edges: Array) -> Array:
    return law.sf(edges[1:] - 1) / law.sf(edges[:-1])


def _age_edges(law: Tabulated, budget: int, horizon: float) -> Array:
    """A proposal can favour only a step from one phase to the next, so a steep fall in survival must be such a step."""
    if law.maximum <= budget:
        return np.arange(law.maximum + 1)
    last = max(min(law.maximum - 1, float(law.isf(1e-40)) - 1, horizon), 1)
    edges = _even_edges(law, budget, last)
    if (_survival(law, edges[:-1]) >= STEEP_PHASE).all():
        return edges
    falls = [0.0]
    while len(falls) <= budget // 2 and (age := float(law.isf(STEEP_PHASE * law.sf(falls[-1])))) <= last:
        falls.append(age)
    steep = np.union1d(_even_edges(law, budget + 1 - len(falls), last), falls)
    return steep if _resolves(law, steep, horizon) else edges


def _even_edges(law: Tabulated, budget: int, last: float) -> Array:
    if last < budget:
        inner = np.arange(1, min(last + 1, budget))
    elif law.subexponential:
        inner = np.geomspace(1, last, min(budget - 1, int(5 * np.log(last))))
    else:
        inner = np.append(np.geomspace(1, last, (budget - 1) // 3), np.linspace(last, 0, 2 * (budget - 1) // 3, False))
    return np.unique(np.concatenate([[0], np.round(inner), [law.maximum]]))


def _hides_long_spells(law: Tabulated, ages: Array, horizon: float) -> bool:
    """Whether some are too rare to be drawn, and yet far likelier than a memoryless phase makes them."""
    first, last = ages[:-1], np.minimum(ages[1:] - 1, min(horizon, float(law.isf(1e-20)) - 1))
    first, last = first[last > first, None], last[last > first, None]
    steps = np.round((last - first) ** np.linspace(0, 1, 32))
    length = (law.partial_integral(first) - law.partial_integral(last + 1)) / law.sf(first)
    survival = law.sf(first + steps) / law.sf(first)
    return bool(((survival < BLIND_PHASE) & (survival > HIDDEN_SPELLS * (1 - 1 / length).clip(0) ** steps)).any())


def _resolves(holding: Holding, ages: Array, horizon: float) -> bool:
    if not isinstance(holding, Tabulated):
        return True
    if _hides_long_spells(holding, ages, horizon):
        return False
    if holding.isf(1e-12) < 40 * holding.mean:  # no heavier than geometric
        return True
    ages = np.clip(ages, max(float(holding.isf(0.1)), 1), max(min(horizon / 10, float(holding.isf(1e-20))), 1))
    return bool((ages[1:] <= WIDEST_AGES * ages[:-1]).all())


def spread_out(transitions: Array, holdings: Sequence[Holding], budget: int, horizon: float) -> Phases:
    """At most `budget` phases a state, with ages told apart up to `horizon`. Rows may sum to less than 1."""
    edges = [_age_edges(h, budget, horizon) if isinstance(h, Tabulated) else np.array([0, np.inf]) for h in holdings]
    first = starts([len(ages) - 1 for ages in edges])
    moves, matrix = np.zeros((2, first[-1], first[-1]))
    laws: list[Tabulated | None] = []
    for state, (holding, ages) in enumerate(zip(holdings, edges, strict=True)):
        if isinstance(holding, Tabulated):
            bounded = np.minimum(ages, 1e200)
            sf = np.minimum.accumulate(holding.sf(bounded))
            slots = np.where(np.diff(ages) == 1, sf[:-1], -np.diff(holding.partial_integral(bounded)))
            slots = np.maximum(slots, sf[:-1])
            leave, age = -np.diff(sf) / slots, sf[1:] / slots
        else:
            leave, age = np.array([holding]), np.zeros(1)
        for offset, phase in enumerate(range(first[state], first[state + 1])):
            exact = ages[offset + 1] - ages[offset] == 1
            matrix[phase, first[:-1]] = leave[offset] * transitions[state]
            matrix[phase, phase] += 0 if exact else max(1 - leave[offset] - age[offset], 0)
            if age[offset] > 0:
                matrix[phase, phase + 1] += age[offset]
            if isinstance(holding, Tabulated) and not exact:
                moves[phase, first[:-1]] = transitions[state]
                laws.append(holding)
            else:
                moves[phase] = matrix[phase]
                laws.append(None)
    return Phases(
        state=np.repeat(np.arange(len(edges)), np.diff(first)),
        first_age=np.concatenate([ages[:-1] for ages in edges]).astype(float),
        end_age=np.concatenate([ages[1:] for ages in edges]).astype(float),
        laws=laws,
        moves=moves,
        matrix=matrix,
        resolves_ages=all(_resolves(*own, horizon) for own in zip(holdings, edges, strict=True)),
    )
