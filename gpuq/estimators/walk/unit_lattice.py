"""Amounts that are all multiples of one step, restated in that step, since the guide resolves only the unit lattice."""

import math
from dataclasses import replace

import numpy as np

from gpuq.arrays import Array
from gpuq.estimators.walk import tuning
from gpuq.estimators.walk.setup import Setup, Stage
from gpuq.tables.tabulated import Tabulated

_ROUNDING = 1e-14  # of a ratio of two amounts
_MOST_STEPS = 1e11  # in any amount: beyond this, rounding could pass for a whole number of them


def _common_step(amounts: Array) -> float:
    """The largest that divides them all but for rounding; 1 if there is none."""
    amounts = amounts[(amounts > 0) & np.isfinite(amounts)]
    for parts in range(1, tuning.MOST_LATTICE_PARTS + 1) if amounts.size else ():
        step = float(amounts.min()) / parts
        steps = amounts / step
        if steps.max() < _MOST_STEPS and (np.abs(steps - np.rint(steps)) <= _ROUNDING * steps).all():
            return step
    return 1.0


def _in_steps(law: Tabulated, step: float) -> Tabulated:
    atoms = np.rint(law.atoms / step)
    return Tabulated.of_function(lambda k: law.sf((k + 0.5) * step), atoms, maximum=float(atoms[-1]), lattice=True)


def on_unit_lattice(setup: Setup) -> tuple[Setup, float]:
    """The same question in steps, and the step; or as it was, and 1."""
    scaled = [(abs(stage.scale), law) for stage in setup.stages for law in set(stage.laws)]
    if setup.measure == "workload" or not all(law.atoms.size for _, law in scaled):
        return setup, 1.0
    step = _common_step(np.concatenate([[setup.buffer], *(scale * law.atoms for scale, law in scaled)]))
    if step == 1 or (setup.measure == "pmf" and setup.level % step):
        return setup, 1.0
    stages = []
    for stage in setup.stages:
        whole = {law: _in_steps(law, step / abs(stage.scale)) for law in set(stage.laws)}
        stages.append(Stage(math.copysign(1, stage.scale), tuple(whole[law] for law in stage.laws)))
    restated = replace(
        setup,
        stages=tuple(stages),
        nominal_level=setup.level // step,
        buffer=float(np.rint(setup.buffer / step)),
        factor=setup.factor * (step if setup.measure == "loss" else 1),
        offset=setup.offset / step,
    )
    return restated, step
