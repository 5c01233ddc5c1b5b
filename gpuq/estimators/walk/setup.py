"""A question restated as a recursion with stages and phases."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np

from gpuq.arrays import Array, coarsen
from gpuq.estimators.plan import just_above
from gpuq.estimators.walk.chain import Walk
from gpuq.estimators.walk.phases import Phases, spread_out
from gpuq.estimators.walk.tuning import DEFENSIVE_SHARE, TINY
from gpuq.tables.tabulated import Tabulated, rounding_scale

NO_BUFFER = 1e300


@dataclass(frozen=True)
class Stage:
    """One draw of each step."""

    scale: float
    laws: tuple[Tabulated, ...]  # by joint phase

    def reach(self) -> float:
        """The stage that reaches furthest goes last, since the score integrates over the last."""
        return max(float(law.isf(1e-15)) for law in self.laws)


@dataclass(frozen=True, eq=False)
class Setup:
    stages: tuple[Stage, ...]
    chains: tuple[Phases, ...]
    initial: Array
    measure: str  # tail, pmf, loss, or workload: P(Q + `residual` > level)
    nominal_level: float
    factor: float = 1.0
    buffer: float = math.inf
    dam: bool = False
    paired: bool = True  # false for a geometric sum
    ceiling: bool = False  # the buffer stands in for an infinite one
    memoryless: bool = False  # the capacity is exponential
    residual: Tabulated | None = None
    extrapolates: bool = False  # the grid adds the capacities that are too rare for the tables, to see their effect
    offset: float = 0.0  # what was taken from both arrivals and capacity

    @property
    def phases(self) -> int:
        return len(self.initial)

    @cached_property
    def matrix(self) -> Array:
        """Joint transitions; the first chain is the least significant digit."""
        return reduce(np.kron, [chain.matrix for chain in reversed(self.chains)], np.ones((1, 1)))

    @cached_property
    def kinds(self) -> tuple[list[tuple[Tabulated, ...]], Array]:
        """Each choice of the stages' laws once, and the position of each phase's. Phases of a kind share much work."""
        keys = [tuple(stage.laws[phase] for stage in self.stages) for phase in range(self.phases)]
        kinds = {key: index for index, key in enumerate(dict.fromkeys(keys))}
        return list(kinds), np.array([kinds[key] for key in keys])

    @cached_property
    def lattice(self) -> bool:
        whole = all(law.lattice and stage.scale % 1 == 0 for stage in self.stages for law in stage.laws)
        return whole and min(self.buffer, NO_BUFFER) % 1 == 0 and self.measure != "workload"

    @cached_property
    def step(self) -> float:
        """The size of a typical arrival, as far as the question can tell it from a larger one."""
        size = max(law.scale for stage in self.stages if stage.scale > 0 for law in stage.laws) or 1.0
        return min(size, max(self.nominal_level, 8 * self.drain * self.paired) or size)

    @cached_property
    def drain(self) -> float:
        """The size of a typical capacity."""
        return -self.stages[0].scale * self.stages[0].laws[0].scale

    @cached_property
    def rounding(self) -> float:
        """A billionth of this is more than rounding, and less than any real difference between contents."""
        scale = rounding_scale({law for stage in self.stages for law in stage.laws})
        if any(abs(stage.scale) != 1 for stage in self.stages):  # the laws are in different units
            own = [abs(stage.scale) * rounding_scale(set(stage.laws)) for stage in self.stages]
            scale = min(filter(None, own), default=0.0)
        return scale + 1e-5 * self.offset * (not self.lattice)

    @cached_property
    def level(self) -> float:
        return just_above(self.nominal_level, self.rounding, self.lattice)

    @property
    def independent(self) -> bool:
        """Whether each step's phase is drawn afresh."""
        return all(chain.markov for chain in self.chains) and bool((self.matrix == self.matrix[0]).all())

    @property
    def restarts_exactly(self) -> bool:
        """Whether every descent passes a level with the same undershoot, from whatever height."""
        return self.memoryless or (self.lattice and -self.stages[0].scale * self.stages[0].laws[0].maximum <= 1)

    def shares(self, stage: Stage) -> list[tuple[Tabulated, float]]:
        """Each law of a stage, with the share of the steps that draw from it."""
        return [(law, float(self.initial @ [own is law for own in stage.laws])) for law in dict.fromkeys(stage.laws)]

    @cached_property
    def mean_change(self) -> Array:
        return sum((stage.scale * np.array([law.mean for law in stage.laws]) for stage in self.stages), np.zeros(1))

    @cached_property
    def drift(self) -> float:
        with np.errstate(invalid="ignore"):
            return -float(np.nan_to_num((self.initial * self.mean_change).sum(), nan=1))

    @cached_property
    def phase_bias(self) -> Array:
        """The work beyond the mean that is still to come from each phase."""
        return self.bias_of(self.mean_change + self.drift)

    def bias_of(self, centred: Array) -> Array:
        """The sum of centred[phase] that is still to come from each phase: the solution of Poisson's equation."""
        moves = self.matrix * (1 - np.eye(self.phases))
        leaving = np.diag(moves.sum(axis=1))  # not 1 - P(stay), which loses the digits of a slow chain
        scale = leaving.diagonal()[:, None] if self.phases > 1 else np.ones((1, 1))
        peers = (self._lags[:, None] == self._lags) * self.initial
        system = (leaving - moves) / scale + np.eye(self.phases)[np.argmax(peers, axis=1)]
        bias = np.linalg.solve(system, centred / scale[:, 0])
        return bias - peers @ bias / peers.sum(axis=1)

    @cached_property
    def _lags(self) -> Array:
        """A label that the phases of any one path share. Periodic streams keep the lags with which they start."""
        if len(self.chains) < 2:
            return np.zeros(self.phases)
        from scipy.sparse.csgraph import connected_components

        return np.asarray(connected_components(self.matrix > 0, directed=False)[1])

    def by_lag(self) -> list[tuple[float, "Setup"]]:
        """The chance of each set of lags, and the question given it. For Markov chains only."""
        if not self._lags.any():
            return [(1.0, self)]
        parts = []
        for lag in np.unique(self._lags):
            own = np.flatnonzero(self._lags == lag)
            share, chain = (
                float(self.initial[own].sum()),
                spread_out(self.matrix[np.ix_(own, own)], [1.0] * len(own), 1, 1),
            )
            stages = tuple(Stage(stage.scale, tuple(stage.laws[phase] for phase in own)) for stage in self.stages)
            parts.append((share, replace(self, stages=stages, chains=(chain,), initial=self.initial[own] / share)))
        return parts

    @cached_property
    def largest_arrival(self) -> float:
        """Of a stage before the last. What it brings beyond this is lost for certain, and is counted by its mean."""
        return min(self.buffer - self.stages[0].scale * float(self.stages[0].laws[0].isf(1e-6)), NO_BUFFER)

    @cached_property
    def clipped_work(self) -> Array:
        """That mean, by phase."""
        early = [stage.laws for stage in self.stages[:-1] if stage.scale > 0 and math.isfinite(self.buffer)]
        means = [[law.stop_loss_at(self.largest_arrival) for law in laws] for laws in early]
        return np.nan_to_num(np.sum(means, axis=0), posinf=0) + np.zeros(self.phases)

    @property
    def top(self) -> float:
        """The most that is left after a step."""
        return max(self.buffer + self.dam * self.stages[0].scale * self.stages[0].laws[0].minimum, 0)

    @property
    def start(self) -> float:
        """Where both copies begin: the end of the buffer at which the queue spends its time."""
        return self.top if self.paired and self.drift < 0 else 0.0

    @property
    def falls(self) -> bool:
        """Whether the rare way is down from a full buffer. Only a pmf is then small."""
        return self.start > 0 and self.measure == "pmf"

    @property
    def tail_index(self) -> float:
        """Of the heaviest arrivals or holding times."""
        arrivals = [law for stage in self.stages if stage.scale > 0 for law in stage.laws]
        return min(law.tail_index for law in arrivals + [law for chain in self.chains for law in chain.laws if law])

    def clipped_step(self, cap: float) -> tuple[float, float]:
        """The mean fall in a step and its variance, with each value cut off at the cap, and no chain's memory."""
        fall = variance = 0.0
        for stage in self.stages:
            for law, share in self.shares(stage):
                values, masses = law.quadrature
                values = np.minimum(abs(stage.scale) * values, cap)
                mean = float((masses * values).sum())
                fall -= share * math.copysign(mean, stage.scale)
                variance += share * float((masses * (values - mean) ** 2).sum())
        return fall, variance

    def crossing_steps(self, width: float) -> float:
        """About how many steps the walk takes to leave a band this wide (Pruitt's estimate)."""
        fall, variance = self.clipped_step(width)
        return width**2 / (abs(fall) * width + variance + TINY)

    def work_above(self, height: float) -> float:
        """A lower bound on the mean work that one step brings above this height, by Jensen's inequality."""
        capacity = -self.stages[0].scale * self.stages[0].laws[0].mean
        laws = [pair for stage in self.stages[1:] for pair in self.shares(stage)]
        return sum(share * law.stop_loss_at(height + capacity) for law, share in laws) if capacity < 1e100 else 0.0

    def lower_bound(self) -> float:
        """On the answer, from single arrivals. Their work above the level has to be lost, or else drained there."""
        if self.measure == "loss":
            return self.factor * self.work_above(self.buffer)
        if not self.paired or self.measure == "pmf" or math.isfinite(self.buffer):
            return 0.0
        work = self.work_above(self.level)
        drained = self.drift + work if self.phases == 1 else -self.stages[0].scale * self.stages[0].laws[0].mean
        return self.factor * work / drained

    def unresolved_chance(self, answer: float) -> float:
        """What the tables' error in the chance of very small arrivals could add to a pmf, if it takes those."""
        if self.measure != "pmf" or self.drift > 0:
            return 0.0
        return max(law.lower_tail_doubt(answer) for stage in self.stages[1:] for law in stage.laws)

    def without_offset(self) -> "Setup":
        """The same question, less what always arrives and is always served, if that hides the scale of the rest."""
        if not self.paired or self.measure == "workload":
            return self
        floors = [min(law.offset for law in stage.laws) for stage in self.stages]
        scale = -self.stages[0].scale
        common = left = min(floors[0] * scale, sum(floors[1:]))
        if not self.stages[0].laws[0].takes_any_shift:
            common = left = scale * math.floor(common / scale)
        if not common > self.step / 2 or (self.dam and common >= self.buffer):
            return self
        stages = []
        for stage, floor in zip(self.stages, floors, strict=True):
            amount = common / scale if stage.scale < 0 else min(floor, left)
            left -= amount * (stage.scale > 0)
            if amount % 1 and not all(law.takes_any_shift for law in stage.laws):
                return self
            lowered = {law: law.lowered(amount) for law in set(stage.laws)}
            stages.append(Stage(stage.scale, tuple(lowered[law] for law in stage.laws)))
        stages[1:] = sorted(stages[1:], key=Stage.reach)
        return replace(self, stages=tuple(stages), buffer=self.buffer - self.dam * common, offset=common)

    def outlook(self, importance: Array) -> Array:
        """For each chain, importance[..., phase] expected over the moves of the chains after it."""
        leading = importance.shape[:-1]
        tensor, outlooks = importance.reshape(*leading, *(len(chain) for chain in reversed(self.chains))), []
        for axis, chain in enumerate(reversed(self.chains), start=len(leading)):
            outlooks.append(coarsen(tensor).ravel())
            tensor = np.moveaxis(np.tensordot(chain.matrix, tensor, axes=(1, axis)), 0, axis)
        return np.concatenate([np.empty(0), *outlooks[::-1]])

    def first_phases(self, worth: Array) -> tuple[Array, Array]:
        """Cumulative chances that lean toward the phases of most worth, and their likelihood ratios."""
        leaning = self.initial * (worth + DEFENSIVE_SHARE * (self.initial * worth).sum() + TINY)
        order = np.append(0, np.cumsum(leaning)) / leaning.sum()
        return order, self.initial / np.maximum(np.diff(order), TINY)

    @property
    def caveat(self) -> str:
        """Why no guide for it can be trusted, if so."""
        if all(chain.resolves_ages for chain in self.chains):
            return ""
        return "so many streams leave too few phases to tell long holding times from short ones"

    def walk(self) -> Walk:
        strides = np.cumprod([1] + [len(chain) for chain in self.chains])
        return Walk(
            buffer=min(self.buffer, NO_BUFFER),
            dam=int(self.dam),
            tolerance=1e-9 * self.rounding,
            phases=self.phases,
            pairs=(len(self.stages) + len(self.chains)) // 2 + 1,
            scale=np.array([stage.scale for stage in self.stages], dtype=float),
            chains=[
                c.chain(int(s), self.phases, stationary=self.paired)
                for c, s in zip(self.chains, strides[:-1], strict=True)
            ],
        )


def geometric_sum_setup(terms: Tabulated, ratio: float, level: float, factor: float) -> Setup:
    """One copy that only rises, and after each term goes on with the chance `ratio`."""
    chain = spread_out(np.zeros((1, 1)), [1 - ratio], 1, 1)
    return Setup((Stage(1.0, (terms,)),), (chain,), np.ones(1), "tail", level, factor, paired=False)
