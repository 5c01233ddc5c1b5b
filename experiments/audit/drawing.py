"""The families by name, and the case that a name and a seed stand for."""

import contextlib
import pkgutil
import zlib
from importlib import import_module

import numpy as np

from experiments.audit import families
from experiments.audit.case import Case, log_uniform
from experiments.audit.units import rescaled
from gpuq import InputError
from gpuq.theory.statement import NotApplicable

_FILES = {name: import_module(f"{families.__name__}.{name}") for _, name, _ in pkgutil.iter_modules(families.__path__)}
_MODULES = {name: module for name, module in _FILES.items() if hasattr(module, "FAMILIES")}
GROUPS = {name: [f.__name__.replace("_", "-") for f in module.FAMILIES] for name, module in _MODULES.items()}
FAMILIES = {f.__name__.replace("_", "-"): f for module in _MODULES.values() for f in module.FAMILIES}
_TRIES = 200


def draw(family: str, seed: int) -> Case:
    """A third of the cases are put in other units. Only the solver can turn a draw down, never the estimator."""
    rng = np.random.default_rng([zlib.crc32(family.encode()), seed])
    for _ in range(_TRIES):
        try:
            case = FAMILIES[family](rng)
        except NotApplicable:
            continue
        except InputError as error:
            if not str(error).startswith("no exact solution"):
                raise
            continue
        with contextlib.suppress(NotApplicable):
            return rescaled(case, log_uniform(rng, 1e-6, 1e6), log_uniform(rng, 1e-9, 1e12)) if seed % 3 == 0 else case
        return case
    raise RuntimeError(f"{family} gave no solvable model in {_TRIES} draws")
