"""The bias of drawing each step's phase afresh, which lets a path leap where a chain forgets its state far sooner."""

import math

import numpy as np

from gpuq.arrays import Array
from gpuq.estimators.passage.guide import Guide
from gpuq.estimators.passage.problem import clipped_moments
from gpuq.estimators.walk.setup import Setup
from gpuq.estimators.walk.tuning import TINY

_JUMP_SHARES = (1, 1 / 2, 1 / 8, 1 / 32)  # of the level: sizes of arrivals whose clustering could matter


def _memory(setup: Setup, values: Array) -> tuple[float, float]:
    """For a sum of values[phase]: what the chain adds to its variance in a step, and the range of its lead."""
    centred = values - setup.initial @ values
    lead = setup.bias_of(centred)
    return 2 * abs(float(setup.initial @ (centred * (lead - centred)))), float(np.ptp(lead))


def shift_of_chains(setup: Setup) -> tuple[float, float]:
    """The same for the work. Both are infinite if a holding time has a long tail."""
    if any(law and law.long_tailed for chain in setup.chains for law in chain.laws):
        return math.inf, math.inf
    laws = {law for stage in setup.stages[1:] for law in stage.laws}
    mean = {law: clipped_moments(law, setup.level)[0] for law in laws}
    return _memory(setup, np.sum([[mean[law] for law in stage.laws] for stage in setup.stages[1:]], axis=0))


def averaging_bias(setup: Setup, averaged: Guide) -> float:
    """As a share of the answer, from the variance and lead that are lost, and from large arrivals that cluster."""
    (variance, lead), steps, passage = shift_of_chains(setup), averaged.steps, averaged.mesh.passage
    spread, drift = math.sqrt(variance * steps), abs(passage.climb[0]) / passage.steps
    bias = averaged.effect_of_shift(2 * lead + setup.drain + min(variance / (drift + TINY), spread))
    bias += min(averaged.effect_of_shift(spread), 1) ** 2
    for share in _JUMP_SHARES:
        chances = np.sum([[law.sf(share * setup.level) for law in stage.laws] for stage in setup.stages[1:]], axis=0)
        if (mean := float(setup.initial @ chances)) > 0:
            bias += _memory(setup, chances / mean)[0] / max(steps, 1)
    return float(f"{bias:.2g}")
