"""The walk on some hundred nodes, for finding where its passages come from."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpuq.arrays import Array, geometric_grid
from gpuq.estimators.cells import Cells, thresholds
from gpuq.estimators.passage import tuning
from gpuq.estimators.passage.problem import Passage
from gpuq.estimators.plan import planning_tick
from gpuq.estimators.walk.sharing import Atoms, moves_between, neutral_tilt, pooled
from gpuq.tables.tabulated import Tabulated


@dataclass(frozen=True)
class Step:
    """Some of a step's outcomes. The arrays are by kind of phase and live node."""

    mass: float
    moves: Array  # to each other node
    passing: Array
    leaving: Array  # to another node, or past either end

    def __mul__(self, share: float) -> "Step":
        return Step(share * self.mass, share * self.moves, share * self.passing, share * self.leaving)

    def __add__(self, other: "Step") -> "Step":
        return Step(*(mine + theirs for mine, theirs in zip(vars(self).values(), vars(other).values(), strict=True)))


class Mesh:
    """A position is the height above the level, plus the frame's speed times the time left.

    The nodes between the floor and the top are `live`. Those below serve a path between two stages of a step.
    """

    def __init__(self, passage: Passage) -> None:
        self.passage = passage
        self.setup = setup = passage.setup
        self.frame, (rise, spread) = passage.frame, passage.climb
        self.whole = setup.lattice and not self.frame
        self.start = self.frame * passage.horizon - setup.level
        sizes = [abs(stage.scale) * law.scale for stage in setup.stages for law in set(stage.laws) if law.scale]
        self.least_step = min(max(min(sizes), setup.step / 30), setup.step)
        if self.frame:
            self.span = max(max(-self.start, 0) + 4 * spread, setup.step)
            self.finest, self.zone = spread / 24, (min(self.start, 0) - 3 * spread, 3 * spread)
        else:
            self.span = max(setup.level, setup.step)
            self.finest, self.zone = min(self.least_step, (setup.level or math.inf) / 8) / 3, (-1.2 * self.span, 0)
        least_share = tuning.FINEST_NODE_AT_ATOMS if self.has_large_atoms else tuning.FINEST_NODE
        self.finest = max(self.finest, least_share * self.span, self.whole)
        margin = 0.5 if self.whole else 1e-6 * self.finest
        self.top = self.frame * passage.horizon + margin
        self.reach = 2 * self.span + abs(rise) * (not self.frame) + 8 * spread + setup.drain
        deepest = max(
            min(tuning.DEPTH * self.reach, 10 * tuning.LONGEST_SOLVED * abs(rise) / passage.steps), self.reach
        )
        self.has_floor = not self.frame and passage.depth < deepest
        self.floor = -passage.depth + (-margin if passage.reflects else margin) if self.has_floor else -deepest
        self.detail, most = 1.0, tuning.MOST_UNKNOWNS / setup.phases
        if passage.steps > tuning.EXACT_STEPS:
            most = min(most, math.sqrt(tuning.MOST_ENTRIES / 2 / np.count_nonzero(setup.matrix)))
        while len(edges := self._edges()) > max(most, tuning.FEWEST_NODES) and self.detail > tuning.LEAST_DETAIL:
            self.detail *= 0.8
        self.edges = np.append(edges, self.top + self.finest)
        self.places = (self.edges[:-1] + self.edges[1:]) / 2
        # The centre of a node just under a far floor may round to the floor itself.
        self.live = slice(int(np.searchsorted(self.places, self.floor, "right")), len(self.places) - 1)
        self.centres = self.places[self.live]
        self._cells: dict[tuple[Tabulated, int], Cells] = {}

    @cached_property
    def has_large_atoms(self) -> bool:
        """Among arrivals that may land near the level. Sizes closer together than the finest node count as one."""
        chances = geometric_grid(tuning.RAREST_ATOM, 1, 1 / (1 - tuning.ATOM_SHARE))
        for law in {law for stage in self.setup.stages[1:] for law in stage.laws}:
            sizes = law.isf(chances[chances < 1]).clip(0, 2 * self.span) / self.span
            large = (sizes[1:] > tuning.LEAST_ATOM) & (sizes[1:] < 2)
            if (large & (np.abs(np.diff(sizes)) < tuning.FINEST_NODE)).any():
                return True
        return False

    @property
    def unresolved_height(self) -> float:
        """If the nodes at the level are wider than a step, paths that land just under it and climb on are not drawn."""
        return 2 * self.finest if not self.frame and self.finest > max(self.least_step, self.whole) else 0.0

    def _edges(self) -> Array:
        capacity = self.setup.stages[0]
        bottom = self.floor - self.has_floor * min(-capacity.scale * float(capacity.laws[0].isf(1e-6)), 4 * self.span)
        ends = [self.top, self.floor, bottom]
        foci = np.array([self.start, 0] + [self.floor] * self.has_floor)
        edges, growth = [self.top], tuning.NODE_GROWTH / self.detail
        while (here := edges[-1]) > bottom:
            outside = max(self.zone[0] - here, here - self.zone[1], 0)
            width = min(
                growth * np.abs(foci - here).min(), self.span / (tuning.NODES_ACROSS_SPAN * self.detail) + outside
            )
            width = width / (1 + growth) if here > 0 else width  # a focus lies ahead
            width = max(2 * -here if -here > self.reach else width, self.finest, 1e-11 * abs(here))
            width = 2 * math.floor((width - 1) / 2) + 1 if self.whole else width  # so that it has a whole centre
            crossed = [end for end in ends if here - 1.4 * width < end < here]
            edges.append(max(crossed, default=here - width))
        if sum(edge >= self.floor for edge in edges) < 3:
            edges.insert(1, (self.top + self.floor) / 2)
        return np.array(edges[::-1])

    def scale(self, stage: int) -> float:
        """What a unit of a stage's value adds to the position."""
        return self.setup.stages[stage].scale - self.frame * (self.passage.timed and stage == 0)

    def shift(self, stage: int) -> float:
        """What the stage adds besides."""
        return -self.frame * (not self.passage.timed and stage == 0)

    @cached_property
    def _body(self) -> Array:
        """Chances that cut a law finely. A long climb under a tilt adds up the variance that is left within cells."""
        spacing = 1 / (tuning.CELLS_PER_E_FOLD * self.detail * min(self.passage.steps / 30, 1))
        return np.append(np.exp(-np.arange(spacing, 7, spacing)), -np.expm1(-np.arange(1, 5, 2 * spacing)))

    def cells(self, law: Tabulated, stage: int) -> Cells:
        if (law, stage) not in self._cells:
            scale, horizon = abs(self.scale(stage)), self.passage.horizon
            far = 2 * min(self.reach, self.top - self.floor) / scale
            cuts = [thresholds(law, self.span / scale, far, max(0.8 * self.detail, 0.5))]
            if not law.constant:
                cuts.append(law.isf(self._body))
                cuts.append(geometric_grid(far, (self.top - self.floor) / scale, 8))
                cuts.append(geometric_grid(max(self.finest, self.setup.level / 16) / scale, law.scale, 1.4))
                if self.passage.timed and stage == 0:
                    cuts.append(horizon * np.append(geometric_grid(1 / 256, 1, 1.4), [0.8, 0.9]))
            self._cells[law, stage] = Cells.cut(law, np.concatenate(cuts))
        return self._cells[law, stage]

    @cached_property
    def capacities(self) -> Cells:
        return self.cells(self.setup.stages[0].laws[0], 0)

    @cached_property
    def _changes(self) -> list[tuple[Array, Array]]:
        """For each kind of phase, the values of a step's change, and their chances given each cell of capacity."""
        cuts = np.union1d(
            geometric_grid(self.least_step / 8, 4 * (self.top - self.floor), 1.2), np.linspace(0, self.span, 65)
        )
        drained, changes = self.scale(0) * self.capacities.mean + self.shift(0), []
        for laws in self.setup.kinds[0]:
            arrivals: Atoms = np.zeros(1), np.ones(1)
            for stage, law in enumerate(laws[1:], start=1):
                cells = self.cells(law, stage)
                sums = np.add.outer(arrivals[0], cells.mean).ravel(), np.outer(arrivals[1], cells.mass).ravel()
                arrivals = pooled(sums, cuts)[0]
            sums = np.add.outer(drained, arrivals[0]).ravel(), np.outer(self.capacities.mass, arrivals[1]).ravel()
            (values, _), group = pooled(sums, cuts)
            given = np.zeros((len(drained), len(values)))
            np.add.at(given, (np.arange(len(group)) // len(arrivals[0]), group), np.tile(arrivals[1], len(drained)))
            changes.append((values, given))
        return changes

    @cached_property
    def theta(self) -> float:
        change = [(values, self.capacities.mass @ given) for values, given in self._changes]
        return neutral_tilt(change, self.setup.kinds[1], self.setup.matrix, self.span, 1)

    def step(self, masses: Array, ceiling: float = math.inf) -> Step:
        """For capacities with these masses by cell, after which the position is at most `ceiling`."""
        planning_tick.get()()
        reflects = self.passage.reflects and self.has_floor
        centres = np.concatenate([[self.floor][reflects:], self.centres, [self.top]])
        chances = np.tile(masses, (len(centres), 1))
        if self.setup.dam and self.has_floor and not reflects:
            chances *= centres[:, None] + self.scale(0) * self.capacities.mean > self.floor
        distant = (centres < self.zone[0]) | (centres > self.zone[1])
        matrices = []
        for values, given in self._changes:
            used = masses @ given > 0
            limited = np.minimum(values[used], ceiling - centres[:, None]) if ceiling < 0 else values[used]
            matrices.append(moves_between(centres, limited, chances @ given[:, used], self.theta, distant))
        live = slice(1 - reflects, -1)
        moves, killed = np.array(matrices)[:, live], (masses - chances).sum(axis=1)[live]
        return Step(float(masses.sum()), moves[..., live].copy(), moves[..., -1], moves.sum(axis=2) + killed)

    @cached_property
    def dam_tops(self) -> Array:
        """The highest position after each cell of capacity."""
        capped = self.setup.dam and self.passage.reflects and not self.frame
        return self.scale(0) * self.capacities.mean + (self.setup.buffer - self.setup.level if capped else math.inf)

    @cached_property
    def whole_step(self) -> Step:
        masses, capped = self.capacities.mass, np.flatnonzero(self.dam_tops <= 0)
        parts = [self.step(masses * (self.dam_tops > 0))] if len(capped) < len(masses) else []
        for cells in np.array_split(capped, min(tuning.DAM_CLASSES, len(capped))) if len(capped) else ():
            ceiling = min(float(np.average(self.dam_tops[cells], weights=masses[cells])), -1e-300)
            parts.append(self.step(masses * np.isin(np.arange(len(masses)), cells), ceiling))
        return sum(parts[1:], parts[0])

    def from_start(self, values: Array) -> Array:
        """values[..., phase, live node] for the walk as it begins."""
        return (self.at_start(values) * self.setup.initial).sum(axis=-1)

    def at_start(self, values: Array) -> Array:
        """values[..., live node] where the walk begins."""
        above = int(np.clip(np.searchsorted(self.centres, self.start), 1, len(self.centres) - 1))
        low, high = self.centres[above - 1 : above + 1]
        share = np.clip((self.start - low) / (high - low), 0, 1)
        return (1 - share) * values[..., above - 1] + share * values[..., above]
