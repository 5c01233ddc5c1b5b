"""Plain simulation of a Lindley recursion. Twin of kernels/walk/crude_walk.h.

One copy starts at slot 0 and another at slot `window`, on the same stationary input. What the first observes, less
what the second does, until they meet, has the mean window * (the steady-state value): there is no warm-up bias.
"""

from dataclasses import dataclass, replace

import numpy as np

from gpuq.arrays import Array, Integers, reflected_walk
from gpuq.estimators.philox import Random
from gpuq.estimators.plan import Kernel, Plan, Tick
from gpuq.estimators.sampler import distinct, look_up
from gpuq.estimators.walk import tuning
from gpuq.estimators.walk.chain import Walk
from gpuq.estimators.walk.setup import NO_BUFFER, Setup
from gpuq.estimators.walk.unseen import Unseen
from gpuq.tables.piecewise import Table

INFINITE_VARIANCE = "with a tail index of 2 or less, crude time averages have infinite variance"


@dataclass(frozen=True, eq=False)
class CrudeWalkPlan(Kernel):
    compiled_name, header = "CrudeWalkKernel", "walk/crude_walk.h"
    walk: Walk
    start: float
    window: int
    low: float  # a content in (low, high] scores `inside`
    high: float
    inside: float
    loss: float  # and each unit of lost work this
    initial: Array
    flat: Array
    law: Integers  # by stage and phase
    quantiles: list[Table]

    def scratch_words(self) -> int:
        return len(self.walk.chains)

    def batch_size(self) -> int:
        return 2048 if self.walk.chains else 256

    def _observe(self, content: Array, change: Array, top: Array | float) -> tuple[Array, Array]:
        """The content after each slot of a block, and each slot's score."""
        after = self.walk.settle(reflected_walk(content, change, top), NO_BUFFER)
        score = ((after > self.low) & (after <= self.high)) * self.inside
        if self.loss:
            score += self.loss * np.maximum(np.column_stack([content, after[:, :-1]]) + change - top, 0)
        return after, score

    def outcomes(self, random: Random, tick: Tick) -> Array:
        walk, stages = self.walk, len(self.walk.scale)
        outcomes = np.zeros((random.count, 3))
        lanes, slot = np.arange(random.count), 0
        phase, ages = walk.begin(self.initial, random)
        older, newer = np.full((2, len(lanes)), self.start)
        while lanes.size:
            tick()
            length = max(32_768 // len(lanes), 8)
            length = min(length, self.window - slot if slot < self.window else 2 * (slot - self.window) + 8)
            u = random.uniforms(lanes, 0, walk.pairs * slot, walk.pairs * length).reshape(len(lanes), length, -1)
            phases = np.zeros((len(lanes), length), dtype=np.int64)
            for column in range(length if walk.chains else 0):
                phases[:, column] = phase
                for i, chain in enumerate(walk.chains):
                    phase, ages[:, i], _ = chain.advance(
                        phase, ages[:, i], self.flat, 0 * phase, u[:, column, stages + i]
                    )
            parts = [
                scale * look_up(self.quantiles, self.law[stage * walk.phases + phases], u[..., stage].copy())
                for stage, scale in enumerate(walk.scale)
            ]
            change, top = sum(parts[1:], parts[0]), walk.buffer + parts[0] if walk.dam else walk.buffer
            path, score = self._observe(older, change, top)
            older, going = path[:, -1], np.ones(len(lanes), dtype=bool)
            if slot >= self.window:
                other, lost = self._observe(newer, change, top)
                apart = np.logical_and.accumulate(np.abs(path - other) > walk.tolerance, axis=1)
                score = (score - lost) * np.column_stack([going, apart[:, :-1]])
                outcomes[lanes, 2] = slot + apart.sum(axis=1) + 1
                newer, going = other[:, -1], apart[:, -1]
            outcomes[lanes, 0] += score.sum(axis=1) / self.window
            lanes, older, newer, phase, ages = (part[going] for part in (lanes, older, newer, phase, ages))
            slot += length
        return outcomes


def _score_of_a_spell(setup: Setup) -> float:
    """About what one replication scores if it meets the phase with the most work to come, however rare that is."""
    if not setup.chains or not np.isfinite(setup.mean_change).all():
        return 0.0
    work = float(setup.phase_bias.max()) / tuning.CRUDE_WINDOW
    if setup.measure == "loss":
        return setup.factor * min(work, max(float(setup.mean_change.max()), setup.step))
    return setup.factor * min(work / max(abs(setup.drift), tuning.TINY), 1)


def crude_plan(setup: Setup) -> Plan:
    lower_bound, setup = setup.lower_bound(), setup.without_offset()
    laws, index = distinct([law for stage in setup.stages for law in stage.laws])
    walk = setup.walk()
    kernel = CrudeWalkPlan(
        walk=replace(walk, pairs=(len(setup.stages) + len(setup.chains) + 1) // 2),
        start=setup.start,
        window=tuning.CRUDE_WINDOW,
        low=setup.level - 0.5 if setup.measure == "pmf" else setup.level,
        high=setup.level + 0.5 if setup.measure == "pmf" else NO_BUFFER,
        inside=setup.factor * (setup.measure != "loss"),
        loss=setup.factor * (setup.measure == "loss"),
        initial=np.append(0, np.cumsum(setup.initial)),
        flat=np.ones(setup.phases),
        law=index,
        quantiles=[law.isf for law in laws],
    )
    unbounded = setup.measure == "loss" or (setup.measure == "tail" and np.isinf(setup.buffer))
    unseen = Unseen(setup)
    far, least = unseen.beyond_reach(), unseen.least_replications()
    return Plan(
        "crude",
        kernel,
        minimum=max(100, least),
        pilot=max(tuning.CRUDE_PILOT, least),
        doubt=setup.factor * far * (setup.measure != "pmf"),
        relative_doubt=far * (setup.measure == "pmf"),
        caveat=INFINITE_VARIANCE if unbounded and setup.tail_index <= 2 else "",
        lower_bound=lower_bound,
        largest_score=max(_score_of_a_spell(setup), unseen.largest_score()),
    )
