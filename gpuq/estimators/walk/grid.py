"""The recursion on a grid of some hundred nodes, for finding where the score lies. It only ever steers sampling."""

import math
from functools import cached_property, reduce

import numpy as np

from gpuq.arrays import Array, coarsen, geometric_grid
from gpuq.estimators.cells import Cells, thresholds
from gpuq.estimators.plan import planning_tick
from gpuq.estimators.walk import tuning
from gpuq.estimators.walk.setup import Setup
from gpuq.estimators.walk.sharing import (
    Atoms,
    dominant_solver,
    moves_between,
    neutral_tilt,
    one_lapack_thread,
    pooled,
    without_cliffs,
)
from gpuq.tables.piecewise import LOWER_TAIL_RESOLUTION
from gpuq.tables.tabulated import Tabulated

_NOTHING: Atoms = np.zeros(1), np.ones(1)


class Grid:
    """Node i covers [edges[i], edges[i + 1]) and stands at its middle, which on a lattice is a half-integer."""

    def __init__(self, setup: Setup) -> None:
        self.setup = setup
        self.detail = next(detail for most, detail in tuning.DETAIL_BY_PHASES if setup.phases <= most)
        self.top = max(setup.top, 1e-6 * setup.step) if setup.paired else setup.level
        self.top += (setup.lattice or self.top == 0) and not setup.paired
        self.span = max(self.top if setup.falls else min(setup.level, self.top), setup.step)
        # A level far below a typical arrival, as when one state sends far more than the others, sets the finest scale.
        self.reach = max(min(setup.nominal_level, self.top) or self.span, 1e-12 * self.span)
        self._cells: dict[tuple[Tabulated, float], Cells] = {}
        self.edges = self._grid()
        self.widths = np.diff(self.edges)
        self.centres = self.edges[:-1] + self.widths / 2
        kinds, self.kind = setup.kinds
        self.partial = [self._sum(key[:-1]) for key in kinds]
        self.change = [self._add(partial, key[-1], 1.0) for partial, key in zip(self.partial, kinds, strict=True)]

    def cells(self, law: Tabulated, scale: float) -> Cells:
        if (law, scale) not in self._cells:
            cuts = thresholds(law, self.span / abs(scale), 2 * self.top / abs(scale), self.detail)
            if 4 * self.reach < self.span:
                cuts = np.append(cuts, geometric_grid(self.reach / 16, self.span, 1.4) / abs(scale))
            if scale < 0 and law.narrow and self.setup.lattice:  # its lower tail has many values in few quantiles
                least, middle = law.isf(np.array([1 - LOWER_TAIL_RESOLUTION, 0.5]))
                cuts = np.append(cuts, np.linspace(least, middle, int(tuning.NARROW_CELLS * self.detail)))
            self._cells[law, scale] = Cells.cut(law, cuts)
        return self._cells[law, scale]

    def _grid(self) -> Array:
        setup = self.setup
        sizes = [abs(stage.scale) * law.scale for stage in setup.stages for law in set(stage.laws) if law.scale]
        finest = 1.0 if setup.lattice else min(max(min(sizes), setup.step / 30), self.reach / 8) / 4
        anchors = np.array([0, min(setup.level, self.top), self.top])
        growth = max(tuning.NODE_GROWTH, math.log(self.top / finest + 1) / tuning.NODES_PER_END) / self.detail
        edges = [0.0]
        while (here := edges[-1]) < self.top:
            widest = self.span / (tuning.NODES_ACROSS_LEVEL * self.detail) + max(here - 1.2 * self.span, 0) / 2
            width = max(min(growth * np.abs(anchors - here).min(), widest), finest, 1e-11 * here)
            following = here + (math.floor(width) if setup.lattice else width)
            crossed = anchors[(anchors > here) & (anchors < following + 0.4 * width)]
            edges.append(float(crossed.min()) if crossed.size else following)
        return np.array(edges)

    @cached_property
    def first_change(self) -> list[Atoms]:
        """From the start. A full dam has next to no room, so it falls by the capacity whatever arrives."""
        setup = self.setup
        if not (setup.dam and setup.start):
            return self.change
        changes = []
        for capacity, *arrivals in setup.kinds[0]:
            values, masses = reduce(lambda atoms, law: self._add(atoms, law, 1.0), arrivals, _NOTHING)
            changes.append(
                self._add((np.minimum(values, setup.buffer - setup.top), masses), capacity, setup.stages[0].scale)
            )
        return changes

    def _sum(self, laws: tuple[Tabulated, ...]) -> Atoms:
        atoms = _NOTHING
        for law, stage in zip(laws, self.setup.stages, strict=False):
            atoms = self._add(atoms, law, stage.scale)
        return atoms

    def _add(self, atoms: Atoms, law: Tabulated, scale: float) -> Atoms:
        cells = self.cells(law, scale)
        means, chances = cells.mean, cells.mass
        if scale < 0 and self.setup.extrapolates:
            least, rare = unresolved_capacities(self.setup)
            means, chances = np.append(means, least), np.append(chances, rare)
        values, masses = np.add.outer(atoms[0], scale * means).ravel(), np.outer(atoms[1], chances).ravel()
        cuts = np.union1d(geometric_grid(self.widths[0] / 4, 4 * self.top, 1.15), np.linspace(0, self.span, 65))
        return pooled((values, masses), cuts)[0]

    @cached_property
    def theta(self) -> float:
        sign = -1 if self.setup.paired and self.setup.drift < 0 else 1
        return neutral_tilt(self.change, self.kind, self.setup.matrix, self.span, sign)

    def _generator(self, atoms: Atoms, theta: float, top_survival: float) -> Array:
        """I - T for a walk killed below 0, and with chance 1 - top_survival above the top; mirrored if it falls."""
        values, masses = atoms
        if len(self.centres) == 1:
            inside = np.abs(values) < self.widths[0] / 2
            return np.array([[masses[~inside].sum() * (1 - top_survival / 2) + 1e-12]])
        landing = self.centres[:, None] + values
        at_bottom, at_top = (top_survival, 0) if self.setup.falls else (0, top_survival)
        survives = masses * np.where(landing < 0, at_bottom, np.where(landing > self.top, at_top, 1))
        moves = moves_between(self.centres, values, survives, theta, self.centres > 1.2 * self.span)
        return np.diag(moves.sum(axis=1) + (masses - survives).sum(axis=1)) - moves

    def solve(self, sources: list[Array], top_survival: float) -> Array:
        """For each source[phase, node], its expected sum until the walk is killed."""
        generators = np.stack([self._generator(atoms, self.theta, top_survival) for atoms in self.change])
        matrix, (phases, count), source = self.setup.matrix, sources[0].shape, np.stack(sources)
        leak = np.eye(phases) * (1 + 1e-15 * (phases > 1)) - matrix
        if phases * count <= tuning.MOST_DENSE_UNKNOWNS:
            system = np.einsum("jik,jl->ijkl", generators[self.kind], matrix)
            system[np.arange(count), :, np.arange(count), :] += leak
            solution = _solve_dominant(system.reshape(phases * count, -1), source.T.reshape(phases * count, -1))
            solution = solution.reshape(count, phases, -1)
        else:
            solution = _eliminate_downward(generators, self.kind, matrix, leak, source.T)
        return coarsen(without_cliffs(solution.T, self.setup.lattice & (self.widths <= 1)))


def unresolved_capacities(setup: Setup) -> Atoms:
    """The lower tail beyond the table, falling on as it last did. That is too high for a log-concave law."""
    stage, decades = setup.stages[0], np.arange(tuning.UNRESOLVED_DECADES)
    last, earlier = stage.laws[0].isf(1 - LOWER_TAIL_RESOLUTION * np.array([1e1, 1e5]))
    values = np.maximum(last - (decades + 2) * (earlier - last) / 4, setup.offset / stage.scale)
    return np.floor(values) if setup.lattice else values, LOWER_TAIL_RESOLUTION * 0.1**decades


def _solve_dominant(system: Array, right: Array) -> Array:
    with one_lapack_thread():
        return dominant_solver(system)(right)


def _eliminate_downward(generators: Array, kind: Array, matrix: Array, leak: Array, source: Array) -> Array:
    """Block elimination from the top node, which only has to store each node's dependence on the few below it."""
    count, phases, sources = source.shape
    weight = np.abs(generators).max(axis=0)
    falls = np.cumsum(np.tril(weight, -1), axis=1) > 1e-5 * weight.diagonal()[:, None]
    band = min(int(np.tril(falls, -1).sum(axis=1).max()), max(int(1.5e7 / (count * phases**2)), 1))
    constant, links = np.zeros(source.shape), np.zeros((count, phases, band * phases))
    for node in range(count - 1, -1, -1):
        planning_tick.get()()
        row = np.pad(generators[kind, node], ((0, 0), (band, 0)))  # column k + band is node k
        row[:, node] += row[:, :node].sum(axis=1)  # falls beyond the band stop at its edge
        right, window = source[node].copy(), np.zeros((phases, band * phases))
        right -= np.einsum("pn,nps->ps", row[:, node + band + 1 :], matrix @ constant[node + 1 :])
        for other in range(int(np.flatnonzero(weight[node]).max(initial=node)), node, -1) if band else ():
            carried = window[:, -phases:]
            right -= carried @ constant[other]
            block = carried + row[:, other + band, None] * matrix
            window = np.hstack([np.zeros((phases, phases)), window[:, :-phases]]) + block @ links[other]
        blocks = (row[:, node : node + band + 1, None] * matrix[:, None, :]).reshape(phases, -1)
        blocks[:, phases:] += window
        solved = _solve_dominant(blocks[:, -phases:] + leak, np.column_stack([right, -blocks[:, :-phases]]))
        constant[node], links[node] = solved[:, :sources], solved[:, sources:]
    solution = np.zeros((count + band, phases, sources))
    for node in range(count):
        solution[node + band] = constant[node] + links[node] @ solution[node : node + band].reshape(-1, sources)
    return solution[band:]
