"""What a crude run may not have met: a rare batch, a rare capacity that empties a full buffer, or a rare spell.

Each is one event whose rate is known, and whose effect is about the time that the queue takes to undo it. The interval
allows for the largest such effect that matters, so a run goes on until one event more would change little.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpuq.arrays import Array
from gpuq.estimators.walk import tuning
from gpuq.estimators.walk.setup import Setup


class _Events(NamedTuple):
    rate: Array  # per slot
    slots: Array  # for which one displaces the content, as far as one replication sees it
    lost: Array  # the work by which it changes the loss


@dataclass(frozen=True)
class Unseen:
    setup: Setup

    @property
    def reach(self) -> float:
        """Arrivals beyond this are not waited for. Their work is doubt."""
        return tuning.CRUDE_REACH * (self.setup.level + self.setup.step)

    @cached_property
    def _slots_per_work(self) -> float:
        setup = self.setup
        if math.isinf(setup.buffer) and setup.drift < 1e100:
            return 1 / setup.drift
        width = max(self.reach if math.isinf(setup.buffer) else setup.buffer, setup.step)
        return min(setup.crossing_steps(width), tuning.LONGEST_PATH) / width

    @cached_property
    def _stays_full(self) -> bool:
        return math.isfinite(self.setup.buffer) and self.setup.clipped_step(self.setup.buffer)[0] <= 0

    def _draws(self) -> Iterator[_Events]:
        setup = self.setup
        for stage in setup.stages[not self._stays_full :]:
            for law, share in setup.shares(stage):
                values, masses = law.quadrature
                work = np.minimum(abs(stage.scale) * values, self.reach if stage.scale > 0 else setup.buffer)
                yield _Events(share * masses, np.minimum(work, setup.buffer) * self._slots_per_work, work)

    @cached_property
    def _excess(self) -> Array:
        """By phase, the mean work above each stream's overall mean. It rises with a state's rate and its spread."""
        total = np.zeros(self.setup.phases)
        for stage in self.setup.stages[1:]:
            usual = sum(share * min(law.mean, self.reach) for law, share in self.setup.shares(stage))
            above = {
                law: float((np.minimum(law.quadrature[0], self.reach) - usual).clip(0) @ law.quadrature[1])
                for law in set(stage.laws)
            }
            total += [above[law] for law in stage.laws]
        return total

    def _stays(self, phases: Array, rate: Array, length: Array) -> Iterator[_Events]:
        """Within a set of phases. Quiet ones only dilute the answer, unless the rare way is down."""
        setup, seen = self.setup, np.minimum(length, tuning.CRUDE_WINDOW)
        excess = float(np.average(self._excess[phases], weights=setup.initial[phases] + tuning.TINY))
        if self._stays_full or excess > setup.initial @ self._excess:
            climb = float(np.clip(np.nan_to_num(setup.mean_change[phases]).max(), 0, self.reach))
            slots = seen + np.minimum(climb * seen, setup.buffer) * self._slots_per_work
            yield _Events(rate * length / seen, slots, seen * max(climb, excess))

    def _spells(self) -> Iterator[_Events]:
        setup, stride = self.setup, 1
        for chain in setup.chains:
            own = np.arange(setup.phases) // stride % len(chain)
            stride *= len(chain)
            for phase, law in enumerate(chain.laws):
                share = float(setup.initial[own == phase].sum())
                if law:
                    values, masses = law.quadrature
                    yield from self._stays(own == phase, share / law.mean * masses, np.maximum(values, 1))
                # A visit may pass through other states and return, so it can last far longer than one holding time.
                visit = max(float(setup.bias_of((own == phase) - share)[own == phase].max()), 1)
                yield from self._stays(own == phase, np.array([share / visit]), np.array([visit]))

    @cached_property
    def _draws_and_spells(self) -> tuple[_Events, _Events]:
        nothing = _Events(*np.zeros((3, 1)))
        draws, spells = (
            _Events(*map(np.concatenate, zip(nothing, *own, strict=True))) for own in (self._draws(), self._spells())
        )
        return draws, spells

    def largest_score(self) -> float:
        """Of one replication that meets an event which the first round may have missed."""
        setup, (draws, spells) = self.setup, self._draws_and_spells
        if setup.measure == "loss":
            unit, effects, passes = setup.step, (draws.lost, spells.lost), setup.buffer
        else:
            unit, effects, passes = 1.0, (draws.slots, spells.slots), setup.level * self._slots_per_work
        if setup.measure == "pmf":  # the way back crosses the level once
            effects, passes = (np.minimum(draws.slots, max(self._slots_per_work, 1)), spells.slots), math.inf
        largest = 0.0
        for events, effect in zip((draws, spells), effects, strict=True):
            alone = float(events.rate @ (effect - passes).clip(0))
            negligible = max(tuning.CRUDE_LEFT * alone, tuning.CRUDE_LEAST * unit)
            largest = max(largest, _largest_rare(events.rate, effect, negligible))
        return tuning.CRUDE_UNSEEN * setup.factor * largest / tuning.CRUDE_WINDOW

    def least_replications(self) -> int:
        """Events that take up time dilute a pmf, which no score shows, so the run must be long beside them."""
        draws = self._draws_and_spells[0]
        longest = _largest_rare(draws.rate, draws.slots, tuning.CRUDE_LEFT) * (self.setup.measure == "pmf")
        return int(longest / tuning.CRUDE_LEFT / tuning.CRUDE_WINDOW)

    def beyond_reach(self) -> float:
        """The work, or else the share of the time, that arrivals bring beyond the reach."""
        setup = self.setup
        if setup.measure == "loss":
            return setup.work_above(self.reach)
        if math.isinf(setup.buffer):
            slots = setup.work_above(self.reach) / setup.drift
        else:
            slots = sum(
                share * float((law.quadrature[0].clip(0, setup.buffer) - self.reach).clip(0) @ law.quadrature[1])
                for stage in setup.stages[1:]
                for law, share in setup.shares(stage)
            )
            slots *= self._slots_per_work
        return slots / (1 + slots)


def _largest_rare(rate: Array, effect: Array, negligible: float) -> float:
    """The largest effect, but for those that add up to a negligible amount; 0 if a first round often meets it."""
    order = np.argsort(-effect)
    rate, effect = rate[order], effect[order]
    matters = np.flatnonzero(np.cumsum(rate * effect) > negligible)
    if not matters.size:
        return 0.0
    largest = float(effect[matters[0]])
    meetings = rate[effect >= largest].sum() * tuning.CRUDE_PILOT * tuning.CRUDE_WINDOW
    return largest if meetings < tuning.CRUDE_MEETINGS else 0.0
