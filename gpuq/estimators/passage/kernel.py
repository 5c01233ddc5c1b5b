"""A guided walk with a clock. Twin of kernels/passage/passage.h.

Each step scores the chance that its last stage passes the level in time, and then goes on given that it does not.
Draws lean toward where the mesh expects passages with the time that is left, and carry their likelihood ratio.
"""

from dataclasses import dataclass

import numpy as np

from gpuq.arrays import Array, Integers, search_between
from gpuq.estimators.passage.leaps import Leaps
from gpuq.estimators.philox import Random
from gpuq.estimators.plan import Kernel, Tick
from gpuq.estimators.sampler import Sampler, look_up
from gpuq.estimators.walk.chain import Walk
from gpuq.estimators.walk.window import Paths, scratch_words
from gpuq.tables.piecewise import Table

_BELOW_ONE = 1 - 2.0**-53
_LEAP_WORDS = 6


@dataclass
class _Paths(Paths):
    room: Array  # up to the level
    left: Array  # of the time


@dataclass
class _Leap:
    """What becomes of each path if the step that ends its leap has a large value, and if it has none."""

    reached: Array  # the weight's factor in the first case
    room: Array
    left: Array
    factor: Array


@dataclass(frozen=True, eq=False)
class PassagePlan(Kernel):
    compiled_name, header = "PassageKernel", "passage/passage.h"
    walk: Walk
    sampler: Sampler  # choice = stage * phases + phase; row = row epoch * nodes + node
    leaps: Leaps
    level: float
    horizon: float
    timed: int
    reflects: int
    window: float  # a passage with less time left than this counts `gain` times; the divisor is survival within it
    gain: float
    frame: float
    epochs_per_time: float
    window_centre: float  # weight * importance is kept near this
    last_law: Integers  # by phase
    survival: list[Table]  # of the last stage; without any, a passage scores when it happens
    initial: Array
    initial_ratio: Array
    edges: Array  # of the nodes
    row_epoch: Integers  # by epoch
    importance: Array  # by epoch, node and phase
    outlook: Array  # the same, for each chain

    def scratch_words(self) -> int:
        return _LEAP_WORDS + scratch_words(len(self.walk.chains))

    def outcomes(self, random: Random, tick: Tick) -> Array:
        outcomes, (phase, ages) = np.zeros((random.count, 3)), self.walk.begin(self.initial, random)
        zero, start = (
            np.zeros(random.count, dtype=np.int64),
            np.outer([self.level, self.horizon], np.ones(random.count)),
        )
        waiting = [_Paths(np.arange(random.count), zero, self.initial_ratio[phase], zero, phase, zero, ages, *start)]
        while waiting:
            paths = waiting.pop()
            while len(paths):
                tick()
                paths = self._step(paths.at_most_a_batch(waiting), random, outcomes)
        return outcomes

    def _epoch(self, paths: _Paths) -> Array:
        return np.clip(np.ceil(paths.left * self.epochs_per_time), 0, len(self.row_epoch) - 1).astype(np.int64)

    def _node(self, paths: _Paths) -> Array:
        return np.maximum(np.searchsorted(self.edges[:-1], self.frame * paths.left - paths.room, "right") - 1, 0)

    def _collect(self, paths: _Paths, mass: Array, outcomes: Array) -> None:
        np.add.at(outcomes[:, 0], paths.lane, np.where(paths.left < self.window, mass * self.gain, mass))
        if self.window:
            np.add.at(outcomes[:, 1], paths.lane, -mass * np.minimum(paths.left / self.window, 1))

    def _leap(self, paths: _Paths, tier: Array, row: Array, random: Random) -> _Leap:
        """Moves each path that leaps to one step of its leap."""
        leaps, stages, who = self.leaps, len(self.walk.scale), np.flatnonzero(tier)
        leap = _Leap(np.ones(len(paths)), paths.room.copy(), paths.left.copy(), np.ones(len(paths)))
        if not who.size:
            return leap
        u = random.uniforms(paths.lane[who], paths.stream[who], paths.slot[who], stages + 1)
        paths.slot = paths.slot + (stages + 1) * (tier > 0)
        length, log_ratio = leaps.length[tier[who]], np.zeros(len(who))
        (before, ratio), start = leaps.pick_step(tier[who], u[:, 0]), paths.room[who]
        for stage, scale in enumerate(self.walk.scale):
            entry, lean = tier[who] * stages + stage, leaps.lean[row[who] * stages + stage]
            z, own = leaps.normal(entry, lean, length, u[:, 2 * stage + 2].copy())
            log_ratio += own
            for count, moved in ((before, paths), (length, leap)):
                amount = leaps.sum(entry, count, z, u[:, 2 * stage + 3])
                moved.room[who] -= scale * amount
                if stage == 0:
                    moved.left[who] -= amount if self.timed else count
        for count, moved in ((before, paths), (length, leap)) if leaps.off_floor else ():
            content = leaps.from_lowest(tier[who], count, start - moved.room[who], u[:, 1].copy())
            moved.room[who] = np.minimum(moved.room[who], self.level - content)
        leap.reached[who] = ratio * leaps.exp(log_ratio + before * leaps.log_small[tier[who]])
        leap.factor[who] = leaps.exp(log_ratio + (length - 1) * leaps.log_small[tier[who]])
        return leap

    def _draw(
        self, choice: Array, row: Array, v: Array, passing: Array, cell: Array, boost: Array
    ) -> tuple[Array, ...]:
        """A uniform above `passing`, its likelihood ratio, and whether it is before `cell`, which `boost` favours."""
        sampler = self.sampler
        count, edge = sampler.cells[choice], sampler.first_edge[choice]
        sums, low = sampler.first_row[choice] + row * (count + 1), np.zeros(len(v))
        if passing.any():
            at = search_between(sampler.edges, edge, edge + count - 1, passing)
            share = (passing - sampler.edges[at]) / (sampler.edges[at + 1] - sampler.edges[at])
            before, after = (sampler.cumulative[sums + (at - edge) + side] for side in range(2))
            low = before + share * (after - before)
        low = np.where(count > 1, low, 0)
        cut = np.maximum(sampler.cumulative[sums + cell], low)
        favoured = boost * (cut - low)
        total = favoured + (1 - cut)
        large = v * total < favoured
        v = np.minimum(np.where(large, low + v * total / boost, cut + (v * total - favoured)), _BELOW_ONE)
        u, ratio, _ = sampler.bias(choice, row, v)
        return u, np.where(count > 1, ratio * np.where(large, total / boost, total), 1), large

    def _step(self, paths: _Paths, random: Random, outcomes: Array) -> _Paths:
        walk, leaps, nodes, stages = self.walk, self.leaps, len(self.edges) - 1, len(self.walk.scale)
        np.add.at(outcomes[:, 2], paths.lane, 1.0)
        rows, depth = self.row_epoch[self._epoch(paths)] * nodes, self.level if self.reflects else walk.buffer
        row = rows + self._node(paths)
        tier = leaps.tier(row, paths.room, depth)
        leap = self._leap(paths, tier, row, random)
        u = random.uniforms(paths.lane, paths.stream, paths.slot, walk.pairs)
        paths.slot = paths.slot + walk.pairs
        alive, least, passing = np.ones(len(paths), dtype=bool), np.full(len(paths), -np.inf), np.zeros(len(paths))
        for stage, scale in enumerate(walk.scale):
            choice, cell = stage * walk.phases + paths.phase, leaps.first_small[tier * stages + stage]
            if stage == stages - 1 and self.survival:
                passing = look_up(self.survival, self.last_law[paths.phase], paths.room) * (alive & (least < 0))
                rare = self.sampler.edges[self.sampler.first_edge[choice] + cell]
                passing = np.where(tier > 0, np.minimum(passing, rare), passing)
                self._collect(paths, paths.weight * leap.reached * passing, outcomes)
            v = u[:, stage].copy()
            if self.sampler.cells[choice].max() > 1:
                v, ratio, large = self._draw(
                    choice, rows + self._node(paths), v, passing, cell, leaps.boost[tier * stages + stage]
                )
                paths.weight, tier = paths.weight * ratio, tier * ~large
            amount = self.sampler.value(choice, v)
            paths.room = paths.room - scale * amount
            if stage == 0:
                paths.left = paths.left - (amount if self.timed else 1)
                alive = paths.left >= 0
                if walk.dam and self.reflects:
                    least = self.level - walk.buffer - scale * amount
                elif walk.dam:
                    alive &= paths.room < walk.buffer
        leapt = tier > 0
        paths.weight = paths.weight * np.where(leapt, leap.factor, leap.reached)
        paths.room = np.where(leapt, leap.room, np.maximum(paths.room, least))
        paths.left = np.where(leapt, leap.left, paths.left)
        alive = np.where(leapt, paths.left >= 0, alive)
        if (scoring := alive & (paths.room < 0) & (leapt | (not self.survival))).any():
            self._collect(paths, paths.weight * scoring, outcomes)
        if self.reflects:
            paths.room = np.minimum(paths.room, self.level)
        alive &= (paths.room >= 0) & (paths.left >= 1 - self.timed) & (bool(self.reflects) | (paths.room < walk.buffer))

        here = (self._epoch(paths) * nodes + self._node(paths)) * walk.phases
        for i, chain in enumerate(walk.chains):
            row, v = i * len(self.importance) + here, u[:, stages + i]
            paths.phase, paths.ages[:, i], ratio = chain.advance(paths.phase, paths.ages[:, i], self.outlook, row, v)
            paths.weight = paths.weight * ratio
        worth, spare = paths.weight * self.importance[here + paths.phase], u[:, stages + len(walk.chains)]
        return paths.within_window(alive & (paths.weight > 0), worth, self.window_centre, spare)
