"""The chance of a passage from each node with each time left, by implicit Euler steps back from the deadline.

A step of the walk that lasts a fraction of an epoch ends, by that fraction, in the next epoch. So a solution costs
the same for any horizon. With as many epochs as steps it is exact in time.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from gpuq.arrays import Array
from gpuq.estimators.passage import tuning
from gpuq.estimators.passage.mesh import Mesh, Step
from gpuq.estimators.plan import OutOfReach, planning_tick
from gpuq.estimators.walk.sharing import dominant_solver


def epochs_for(mesh: Mesh, horizon: float) -> int:
    if mesh.passage.timed:
        return tuning.TIMED_EPOCHS
    unknowns = mesh.setup.phases * len(mesh.centres)
    _, epochs, exact = next(row for row in tuning.EPOCHS_BY_UNKNOWNS if unknowns <= row[0])
    return int(horizon) if horizon <= exact else epochs


def _solver(mesh: Mesh, step: Step, rest: float) -> Callable[[Array], Array]:
    """Solves h = step(h) + right, for right[phase, node, column]. The other outcomes have the mass `rest`."""
    from scipy import sparse
    from scipy.sparse.linalg import splu

    matrix, kind, count = mesh.setup.matrix, mesh.setup.kinds[1], len(mesh.centres)
    if np.count_nonzero(matrix) * count**2 > tuning.MOST_ENTRIES:
        raise OutOfReach(
            f"the streams have too many joint states for a horizon of over {tuning.EXACT_STEPS} slots; "
            'method = "crude" can take it'
        )
    # Each diagonal is a sum of the chances of leaving, and not 1 less that of staying, which would lose its digits.
    turns = matrix * (1 - np.eye(len(matrix)))
    own = step.mass * (np.diag(turns.sum(axis=1)) - turns) + (rest + 1e-15 * (len(matrix) > 1)) * np.eye(len(matrix))
    generators = step.leaving[..., None] * np.eye(count) - step.moves
    if len(matrix) * count <= tuning.MOST_DENSE_UNKNOWNS or (matrix > 0).mean() > tuning.DENSE_SHARE:
        system = np.einsum("pij,pq->piqj", generators[kind], matrix, order="C")
        system[:, np.arange(count), :, np.arange(count)] += own
        solve = dominant_solver(system.reshape(len(matrix) * count, -1))
    else:
        blocks = (
            sparse.kron(sparse.coo_array(matrix * (kind == k)[:, None]), sparse.coo_array(part), "csc")
            for k, part in enumerate(generators)
        )
        system = sum(blocks, sparse.kron(sparse.coo_array(own), sparse.identity(count), "csc"))
        solve = splu(system, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}).solve
    return lambda right: solve(right.reshape(len(matrix) * count, -1)).reshape(right.shape)


def endless(mesh: Mesh) -> Array:
    """h[phase, node] without a deadline."""
    step = mesh.whole_step
    return _solver(mesh, step, 0.0)(step.passing[mesh.setup.kinds[1], :, None])[..., 0]


class Backward:
    def __init__(self, mesh: Mesh, horizon: float, epochs: int) -> None:
        self.mesh, self.epochs, self.width = mesh, epochs, horizon / epochs
        if mesh.passage.timed:
            self.lags, self.steps, beyond = self._by_gap()
        else:
            self.lags, beyond = np.arange(2), 0.0
            self.steps = [mesh.whole_step * share for share in (1 - 1 / self.width, 1 / self.width)]
        rest = beyond + sum(step.mass for step in self.steps[1:])
        self._solve = _solver(mesh, self.steps[0], rest) if self.steps[0].mass else lambda right: right
        self.exact = not mesh.passage.timed and self.width == 1

    def _by_gap(self) -> tuple[Array, list[Step], float]:
        """Each cell of gaps is shared between two lags, in epochs. Also the chance of a gap beyond the horizon."""
        cells = self.mesh.capacities
        lag = cells.mean / self.width
        within = lag <= self.epochs * (1 + 1e-9)
        lags = np.unique(np.concatenate([[0, 1], np.floor(lag[within]), np.ceil(lag[within])]).clip(0, self.epochs))
        if len(lags) > tuning.MOST_LAGS:
            lags = np.unique(np.append(0, np.round(np.geomspace(1, lags[-1], tuning.MOST_LAGS))))
        masses = np.array([cells.mass * within * np.interp(lag, lags, hat) for hat in np.eye(len(lags))])
        kept = masses.any(axis=1) | (lags <= 1)
        return lags[kept].astype(int), [self.mesh.step(own) for own in masses[kept]], float(cells.mass[~within].sum())

    @cached_property
    def _carriers(self) -> Array:
        """For each kind, the transition matrices of the lags after 0, side by side."""
        identity = np.eye(len(self.mesh.centres))
        parts = [step.moves + (step.mass - step.leaving).clip(0)[..., None] * identity for step in self.steps[1:]]
        return np.concatenate(parts, axis=2)

    def sums(self, source: Callable[[int], Array], first: Array, passed: float = 0.0) -> Array:
        """[epoch, phase, node, column]: `first` at the deadline, plus the expected sum of source(epoch) over steps."""
        mesh, (_, kind) = self.mesh, self.mesh.setup.kinds
        values = np.zeros((self.epochs + 1, *first.shape))
        ahead = np.zeros((self.epochs + 2, *first.shape))  # expected over the chains' move; the last stays 0
        values[0], members = first, [np.flatnonzero(kind == k) for k in range(len(self._carriers))]
        for epoch in range(1, self.epochs + 1):
            planning_tick.get()()
            ahead[epoch - 1] = (mesh.setup.matrix @ values[epoch - 1].reshape(len(kind), -1)).reshape(first.shape)
            past = ahead[np.maximum(epoch - self.lags[1:], -1)].transpose(0, 2, 1, 3)
            past, right = past.reshape(-1, *past.shape[2:]), source(epoch).copy()
            for carrier, phases in zip(self._carriers, members, strict=True):
                carried = carrier @ past[:, phases].reshape(len(past), -1)
                right[phases] += carried.reshape(len(carried), len(phases), -1).transpose(1, 0, 2)
            values[epoch] = self._solve(right)
            if mesh.frame:
                self._impose_ends(values[epoch], epoch, passed)
        return values

    def _impose_ends(self, values: Array, epoch: int, passed: float) -> None:
        """In a moving frame the level and the floor move across the nodes."""
        mesh = self.mesh
        level = mesh.frame * self.width * epoch
        values[:, mesh.centres > level] = passed
        if mesh.passage.reflects:
            floor = min(int(np.searchsorted(mesh.centres, level - mesh.passage.depth)), len(mesh.centres) - 1)
            values[:, : max(floor - 1, 0)] = values[:, max(floor - 1, 0), None]

    def chances(self, gains: Array | None = None) -> Array:
        """h[epoch, phase, node], where a passage in each epoch counts gains[epoch] times."""
        mesh = self.mesh
        passing = np.cumsum([step.passing[mesh.setup.kinds[1], :, None] for step in self.steps], axis=0)
        within = np.searchsorted(self.lags, np.arange(self.epochs + 1), "right") - 1
        weights = np.ones(self.epochs + 1) if gains is None else gains
        first = np.zeros(passing.shape[1:]) + (mesh.centres[:, None] > 0) * bool(mesh.frame)
        return self.sums(lambda epoch: weights[epoch] * passing[within[epoch]], first, 1.0)[..., 0].clip(0)
