"""Turns ranges of replications into moments, on this machine."""

import numpy as np

from gpuq.backends.base import Backend, Pace
from gpuq.errors import RunFailure
from gpuq.estimators.plan import Plan
from gpuq.results.moments import Moments

_DENOMINATOR_KEY = 1 << 63  # seeds are below this, so the denominator's random numbers are its own


class Workers:
    name: str
    device: str
    chunk = 2**20  # replications in one call; this bounds the memory

    def prepare(self, plan: Plan) -> None:
        pass

    def tally(self, plan: Plan, seed: int, first: int, count: int, pace: Pace) -> Moments:
        """Of the replications from `first` on: all `count`, or as many in a row as `pace` allows."""
        raise NotImplementedError


class LocalWorkers(Workers):
    def __init__(self, backend: Backend) -> None:
        self.backend, self.name, self.device = backend, backend.name, backend.device

    def prepare(self, plan: Plan) -> None:
        self.backend.prepare(plan.kernel)

    def tally(self, plan: Plan, seed: int, first: int, count: int, pace: Pace) -> Moments:
        outcomes = self.backend.run(plan.kernel, seed, first, min(count, self.chunk), pace)
        divisor = 1 + outcomes[:, 1]
        if plan.denominator and len(outcomes):
            second = Pace(abandon=pace.abandon)
            divisor = self.backend.run(plan.denominator, seed | _DENOMINATOR_KEY, first, len(outcomes), second)[:, 0]
        score = outcomes[: len(divisor), 0]
        if not (np.isfinite(score).all() and np.isfinite(divisor).all()):
            bad = first + int(np.argmin(np.isfinite(score + divisor)))
            raise RunFailure(f"replication {bad} of seed {seed} gave no finite score; please report this scenario")
        return Moments.of(score, divisor)
