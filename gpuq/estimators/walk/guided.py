"""Guided importance sampling with splitting and roulette. Twin of kernels/walk/guided_walk.h.

Two copies of the queue start one slot apart on the same stationary input. The newer is the older, delayed, so the sum
of f(older) - f(newer) until they meet telescopes, and has the mean E f(Q), with no warm-up. Any proposal keeps
that mean, since each path carries its likelihood ratio; so do splitting and roulette in a weight window.
"""

from dataclasses import dataclass

import numpy as np

from gpuq.arrays import Array, reflected_walk
from gpuq.estimators.philox import Random
from gpuq.estimators.plan import Kernel, Tick
from gpuq.estimators.sampler import Sampler
from gpuq.estimators.walk.chain import Walk
from gpuq.estimators.walk.score import WalkScore
from gpuq.estimators.walk.tuning import WINDOW_RATIO
from gpuq.estimators.walk.window import Paths, scratch_words

WIDE_GAP, NARROW_GAP, FIRST_SLOT = range(3)
_FEW_PATHS = 32


@dataclass
class _Paths(Paths):
    older: Array
    newer: Array


@dataclass(frozen=True, eq=False)
class GuidedWalkPlan(Kernel):
    compiled_name, header = "GuidedWalkKernel", "walk/guided_walk.h"
    walk: Walk
    score: WalkScore
    sampler: Sampler  # choice = stage * phases + phase; row = gap_class * nodes + node
    start: float
    paired: int
    rest: float  # 0; or the top, if the rare way is down. The copy further from it leads
    largest_arrival: float  # of a stage before the last
    clipped_work: float  # the mean of what those bring beyond it
    window_centre: float  # weight * importance is kept near this
    initial: Array
    initial_ratio: Array
    edges: Array  # of the nodes
    importance: Array  # by node and phase: base, whole, per unit of gap
    outlook: Array  # by chain, gap_class, node and phase

    def scratch_words(self) -> int:
        return scratch_words(len(self.walk.chains))

    def outcomes(self, random: Random, tick: Tick) -> Array:
        outcomes = np.tile(np.array([self.score.loss, self.score.divisor, 0]) * self.clipped_work, (random.count, 1))
        phase, ages = self.walk.begin(self.initial, random)
        start, zero = np.full(random.count, self.start), np.zeros(random.count, dtype=np.int64)
        paths = _Paths(np.arange(random.count), zero, self.initial_ratio[phase], zero, phase, zero, ages, start, start)
        waiting, leap = [paths], 8
        while waiting:
            paths = waiting.pop()
            while len(paths):
                tick()
                paths = paths.at_most_a_batch(waiting)
                if len(paths) <= _FEW_PATHS and self.walk.phases == 1 and self.paired and paths.slot.min() > 64:
                    leap = min(max(2 * self._leap(paths, leap, random, outcomes), 16), 16_384 // len(paths))
                paths = self._step(paths, random, outcomes)
        return outcomes

    def _lead(self, paths: _Paths) -> Array:
        return np.where(paths.older < self.rest, paths.older, np.maximum(paths.older, paths.newer))

    def _gap_class(self, paths: _Paths) -> Array:
        return (2 * np.abs(paths.older - paths.newer) < np.abs(self._lead(paths) - self.rest)).astype(np.int64)

    def _node(self, position: Array) -> Array:
        return np.maximum(np.searchsorted(self.edges[:-1], position, "right") - 1, 0)

    def _scores(self, phase: Array, q: Array, change: Array, top: Array) -> Array:
        divisor = self.score.divisor * self.score.lost(phase, q + change, top) if self.score.divisor else 0 * q
        return np.column_stack([self.score(phase, q, q + change, top), divisor])

    def _draw(self, paths: _Paths, u: Array) -> tuple[Array, Array, Array, Array]:
        """One slot's change, top, score and divisor (for weight 1), and likelihood ratio."""
        walk, both = self.walk, (paths.slot > 0) & bool(self.paired)
        rows = np.where(both, self._gap_class(paths), FIRST_SLOT if self.paired else WIDE_GAP) * (len(self.edges) - 1)
        change, ratio, top = np.zeros(len(paths)), np.ones(len(paths)), np.full(len(paths), walk.buffer)
        for stage, scale in enumerate(walk.scale):
            if stage == len(walk.scale) - 1:
                score = self._scores(paths.phase, paths.older, change, top)
                if both.any():
                    score -= both[:, None] * self._scores(paths.phase, paths.newer, change, top)
                score *= ratio[:, None]
            choice, v = stage * walk.phases + paths.phase, u[:, stage].copy()
            if self.sampler.cells[choice].max() > 1:
                v, factor, _ = self.sampler.bias(choice, rows + self._node(self._lead(paths) + change), v)
                ratio = ratio * factor
            amount = scale * self.sampler.value(choice, v)
            change = change + (amount if stage == len(walk.scale) - 1 else np.minimum(amount, self.largest_arrival))
            if stage == 0 and walk.dam:
                top = top + change
        return change, top, score, ratio

    def _worth(self, paths: _Paths, node: Array) -> Array:
        guide = self.importance.reshape(-1, 3)[node * self.walk.phases + paths.phase]
        return paths.weight * (guide[:, 0] + np.minimum(guide[:, 1], guide[:, 2] * np.abs(paths.older - paths.newer)))

    def _step(self, paths: _Paths, random: Random, outcomes: Array) -> _Paths:
        walk, nodes = self.walk, len(self.edges) - 1
        u = random.uniforms(paths.lane, paths.stream, walk.pairs * paths.slot, walk.pairs)
        change, top, score, ratio = self._draw(paths, u)
        np.add.at(outcomes[:, :2], paths.lane, paths.weight[:, None] * score)
        np.add.at(outcomes[:, 2], paths.lane, 1.0)
        paths.older, paths.weight = walk.settle(paths.older + change, top), paths.weight * ratio
        if self.paired:
            paths.newer = np.where(paths.slot > 0, walk.settle(paths.newer + change, top), paths.newer)
        paths.slot = paths.slot + 1
        alive = np.abs(paths.older - paths.newer) > walk.tolerance if self.paired else paths.older <= self.score.level

        node = self._node(self._lead(paths))
        for i, chain in enumerate(walk.chains):
            row = ((2 * i + self._gap_class(paths)) * nodes + node) * walk.phases
            v = u[:, len(walk.scale) + i]
            paths.phase, paths.ages[:, i], ratio = chain.advance(paths.phase, paths.ages[:, i], self.outlook, row, v)
            paths.weight = paths.weight * ratio
        alive &= paths.weight > 0

        spare = u[:, len(walk.scale) + len(walk.chains)]
        return paths.within_window(alive, self._worth(paths, node), self.window_centre, spare)

    def _leap(self, paths: _Paths, length: int, random: Random, outcomes: Array) -> int:
        """Takes up to `length` slots of a few long paths at once, and returns how many it managed.

        Slots are drawn as if each path stood still, then again from the places that gives. While both draws agree, and
        no path ends, splits or plays roulette, they are exactly the slots that `_step` would take.
        """
        count = len(paths)
        block = paths[np.repeat(np.arange(count), length)]
        block.slot = block.slot + np.tile(np.arange(length), count)
        u = random.uniforms(block.lane, block.stream, self.walk.pairs * block.slot, self.walk.pairs)
        change, top = (part.reshape(count, length) for part in self._draw(block, u)[:2])
        older, newer = (self.walk.settle(reflected_walk(q, change, top), top) for q in (paths.older, paths.newer))
        block.older = np.column_stack([paths.older, older[:, :-1]]).ravel()
        block.newer = np.column_stack([paths.newer, newer[:, :-1]]).ravel()
        again, _, score, ratio = (part.reshape(count, length, *part.shape[1:]) for part in self._draw(block, u))
        weight = np.cumprod(np.column_stack([paths.weight, ratio]), axis=1)
        block.older, block.newer, block.weight = older.ravel(), newer.ravel(), weight[:, 1:].ravel()
        worth = self._worth(block, self._node(self._lead(block))).reshape(count, length)
        quiet = (again == change) & (np.abs(older - newer) > self.walk.tolerance)
        quiet &= (worth * WINDOW_RATIO >= self.window_centre) & (worth <= WINDOW_RATIO * self.window_centre)
        quiet = np.logical_and.accumulate(quiet, axis=1)
        taken, row = quiet.sum(axis=1), np.arange(count)
        np.add.at(outcomes[:, :2], paths.lane, ((weight[:, :-1] * quiet)[..., None] * score).sum(axis=1))
        np.add.at(outcomes[:, 2], paths.lane, taken)
        paths.older = np.column_stack([paths.older, older])[row, taken]
        paths.newer = np.column_stack([paths.newer, newer])[row, taken]
        paths.weight, paths.slot = weight[row, taken], paths.slot + taken
        return int(taken.max())
