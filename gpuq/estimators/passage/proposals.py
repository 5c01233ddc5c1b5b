"""The tables that the kernel samples from."""

import numpy as np

from gpuq.arrays import Array, coarsen
from gpuq.estimators.cells import Cells
from gpuq.estimators.passage import tuning
from gpuq.estimators.passage.guide import Guide
from gpuq.estimators.plan import planning_tick
from gpuq.estimators.sampler import Sampler
from gpuq.estimators.walk.sharing import without_cliffs
from gpuq.estimators.walk.tuning import DEFENSIVE_SHARE, TINY
from gpuq.tables.piecewise import LOWER_TAIL_RESOLUTION

_BODY = 0.02  # of a law is left out at its upper end when a tilt is fitted
_SIMPSON = np.array([1, 4, 1]) / 6


def between(knots: Array, x: Array) -> tuple[Array, Array]:
    """The knot below each x, and the way from it to the next, within the knots."""
    below = np.clip(np.searchsorted(knots, x, "right") - 1, 0, len(knots) - 2)
    return below, np.clip((x - knots[below]) / (knots[below + 1] - knots[below]), 0, 1)


def interpolated(values: Array, knots: Array, x: Array) -> Array:
    """Along the last axis."""
    below, way = between(knots, x)
    return values.take(below, axis=-1) + way * np.diff(values).take(below, axis=-1)


class Proposals:
    """Each cell gets probability in proportion to its mass times the importance where it lands.

    Epochs share their rows. Those of a row epoch are made for the most time left in it, which never rules a route out.
    """

    def __init__(self, guide: Guide) -> None:
        backward, gains = guide.backward, guide.gains
        self.backward, self.mesh, self.setup = backward, backward.mesh, backward.mesh.setup
        self.floor = max(tuning.ROW_FLOOR * guide.answer, TINY)
        exact = self.mesh.whole & (np.diff(self.mesh.edges)[self.mesh.live] <= 1)
        self.values = coarsen(without_cliffs(guide.chances, exact))
        self.last_epochs = self._last_epochs(gains)
        self.row_epoch = np.searchsorted(self.last_epochs, np.arange(backward.epochs + 1))
        self.gains, self.times = gains[self.last_epochs], self.last_epochs * backward.width
        ahead = coarsen(self.setup.matrix @ self.values[self.last_epochs - backward.exact])
        self.logs = np.log(ahead + self.floor)  # by row epoch, phase and live node
        self.leans = np.zeros((len(self.times), len(self.mesh.places), len(self.setup.stages)))
        self.rows = [self._rows(phase) for phase in range(self.setup.phases)]

    def _last_epochs(self, gains: Array) -> Array:
        """Row epochs are shorter near the deadline, and end where the gain changes."""
        mesh, setup = self.mesh, self.setup
        cells = sum(len(mesh.cells(law, index)) for index, stage in enumerate(setup.stages) for law in stage.laws)
        count = int(np.clip(tuning.ROW_ENTRIES / (cells * len(mesh.places)), *tuning.ROW_EPOCHS))
        crowding = tuning.ROW_CROWDING if gains.max() == 1 else 1
        ends = np.ceil(self.backward.epochs * (np.arange(1, count + 1) / count) ** crowding)
        first = [0] * mesh.passage.timed  # at the deadline itself, for gaps that end near it
        return np.unique(np.concatenate([first, ends, np.flatnonzero(np.diff(gains))])).astype(int)

    def _landings(self, cells: Cells, stage: int) -> Array:
        """Three points of each cell from each node. The far one errs toward the rare event."""
        mesh = self.mesh
        landings = (
            mesh.places[:, None]
            + mesh.shift(stage)
            + mesh.scale(stage) * np.stack([cells.low, cells.mean, cells.high])[:, None]
        )
        if stage:
            half = (np.diff(mesh.edges)[:, None] - mesh.whole).clip(0) / 2
            landings[2] += half * (cells.high > 4 * half)
        return landings

    def _after_step(self, phase: int, landing: Array) -> Array:
        """The importance at these positions, by row epoch."""
        mesh = self.mesh
        worth = np.exp(interpolated(self.logs[:, phase], mesh.centres, landing))
        worth[:, landing > mesh.top] = self.gains[:, None]
        if mesh.has_floor and not mesh.passage.reflects:
            worth[:, landing < mesh.floor] = self.floor
        return worth

    def _after_gap(self, cells: Cells, logs: Array) -> Array:
        """From the logarithm of the importance before the claim, by row epoch and node."""
        worth = interpolated(logs, self.mesh.places, self._landings(cells, 0)[1])
        below, way = between(self.times, self.times[:, None] - cells.mean)
        earlier, later = (np.take_along_axis(worth, (below + side)[:, None, :], axis=0) for side in range(2))
        in_time = cells.low <= self.times[:, None] * (1 + 1e-9)
        return np.where(in_time[:, None], np.exp(earlier + way[:, None] * (later - earlier)), self.floor)

    def _within_dam(self, phase: int, cells: Cells, worth: Array) -> Array:
        """What the capacity drawn leaves of its worth."""
        mesh = self.mesh
        if mesh.passage.reflects:
            tops = mesh.dam_tops + mesh.scale(0) * (cells.low - cells.mean)
            return np.minimum(worth, self._after_step(phase, np.minimum(tops, 1e200))[:, None])
        highest = mesh.edges[1:, None] + mesh.scale(0) * cells.low
        return np.where(highest > mesh.floor, worth, self.floor)

    def _rows(self, phase: int) -> list[Array]:
        """The cumulative rows of each stage, by row epoch and node."""
        planning_tick.get()()
        mesh, rows, logs = self.mesh, list[Array](), np.empty(0)
        for index, stage in reversed(list(enumerate(self.setup.stages))):
            cells = mesh.cells(stage.laws[phase], index)
            if not index and mesh.passage.timed:
                worth = self._after_gap(cells, logs)
            else:
                worth = np.zeros((len(self.times), len(mesh.places), len(cells)))
                for share, x in zip(_SIMPSON, self._landings(cells, index), strict=True):
                    worth += share * (
                        np.exp(interpolated(logs, mesh.places, x)) if rows else self._after_step(phase, x)
                    )
            if not index and self.setup.dam and mesh.has_floor:
                worth = self._within_dam(phase, cells, worth)
            logs = np.log((worth * cells.mass).sum(axis=-1))
            rows.append(cells.cumulative(worth, DEFENSIVE_SHARE))
            if self.setup.phases == 1:
                self.leans[..., index] = _tilt(cells, worth)
        return rows[::-1]

    def sampler(self) -> Sampler:
        return Sampler.of(
            [
                (stage.laws[phase], self.mesh.cells(stage.laws[phase], index), self.rows[phase][index])
                for index, stage in enumerate(self.setup.stages)
                for phase in range(self.setup.phases)
            ]
        )

    def importance(self) -> Array:
        """By epoch, node and phase."""
        live = self.mesh.live
        return np.pad(self.values, ((0, 0), (0, 0), (live.start, 1)), "edge").transpose(0, 2, 1)

    def unresolved_share(self, phase_chances: Array) -> float:
        """Of the answer: what the tables' error in the chance of a very small capacity or gap could change."""
        mesh = self.mesh
        node = min(int(np.searchsorted(mesh.edges, mesh.start, "right")), len(mesh.places)) - 1
        first = np.diff([rows[0][-1, node] for rows in self.rows])
        error = np.minimum(LOWER_TAIL_RESOLUTION / (1 - mesh.capacities.edges[:-1]), 1)
        return float((phase_chances[:, None] * first * error).sum())


def _tilt(cells: Cells, worth: Array) -> Array:
    """The slope of the logarithm of the worth over the body of a law."""
    body = np.flatnonzero(cells.edges[1:] > _BODY)
    body = np.append(body[0] - 1, body) if body[0] and len(body) < 3 else body
    mass, values = cells.mass[body], cells.mean[body]
    deviation = values - np.average(values, weights=mass)
    logs = np.log(worth[..., body] / worth[..., body[-1:]])
    return (logs * (mass * deviation)).sum(axis=-1) / ((mass * deviation**2).sum() + TINY)
