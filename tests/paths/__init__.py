"""Small questions that between them take every path through every kernel.

Each module here has PATHS, from a name to (model, measure, level, method) and perhaps a horizon; and KERNELS, from
each compiled kernel that it brings to the name of a question that takes it.
"""

import pkgutil
from functools import cache
from importlib import import_module

from gpuq.engine.loop import one_blas_thread
from gpuq.families.base import Question
from gpuq.families.measures import MEASURES
from gpuq.families.registry import make_plan

_MODULES = [import_module(f"{__name__}.{name}") for _, name, _ in pkgutil.iter_modules(__path__)]
PATHS = {name: question for module in _MODULES for name, question in module.PATHS.items()}
KERNELS = {kernel: name for module in _MODULES for kernel, name in module.KERNELS.items()}


@cache
def kernel_of(name):
    model, measure, level, method, *horizon = PATHS[name]
    with one_blas_thread():
        return make_plan(Question(model, MEASURES[measure], float(level), *map(float, horizon)), method).kernel


def kernel_class(name):
    return type(kernel_of(KERNELS[name]))
