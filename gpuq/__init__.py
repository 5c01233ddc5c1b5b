"""Overflow probabilities of queues with heavy-tailed input.

The public names are those in `__all__` here and in `gpuq.laws`. Every other module is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# Loaded on first use, so that `gpuq --help` need not import NumPy.
_HOMES = {
    "ConstantRate": "models.sources",
    "Fluid": "models.queues",
    "FractionalBrownian": "models.queues",
    "GG1": "models.queues",
    "InputError": "errors",
    "Lindley": "models.queues",
    "Modulated": "models.modulated",
    "OnOff": "models.sources",
    "PoissonFlows": "models.sources",
    "Result": "results.result",
    "SemiMarkov": "models.sources",
    "Sum": "models.queues",
    "asymptotic": "theory.api",
    "estimate": "engine.api",
    "exact": "theory.api",
    "fit": "traces.fitting",
    "load": "results.hdf5",
    "merge": "engine.merging",
    "replay": "traces.replaying",
    "run": "engine.api",
    "size": "engine.sizing",
}
__all__ = [*_HOMES, "laws"]

if TYPE_CHECKING:
    from gpuq import laws as laws
    from gpuq.engine.api import estimate as estimate
    from gpuq.engine.api import run as run
    from gpuq.engine.merging import merge as merge
    from gpuq.engine.sizing import size as size
    from gpuq.errors import InputError as InputError
    from gpuq.models.modulated import Modulated as Modulated
    from gpuq.models.queues import GG1 as GG1
    from gpuq.models.queues import Fluid as Fluid
    from gpuq.models.queues import FractionalBrownian as FractionalBrownian
    from gpuq.models.queues import Lindley as Lindley
    from gpuq.models.queues import Sum as Sum
    from gpuq.models.sources import ConstantRate as ConstantRate
    from gpuq.models.sources import OnOff as OnOff
    from gpuq.models.sources import PoissonFlows as PoissonFlows
    from gpuq.models.sources import SemiMarkov as SemiMarkov
    from gpuq.results.hdf5 import load as load
    from gpuq.results.result import Result as Result
    from gpuq.theory.api import asymptotic as asymptotic
    from gpuq.theory.api import exact as exact
    from gpuq.traces.fitting import fit as fit
    from gpuq.traces.replaying import replay as replay


def __getattr__(name: str) -> Any:
    if name == "laws":
        return import_module("gpuq.laws")
    if name not in _HOMES:
        raise AttributeError(f"module 'gpuq' has no attribute {name!r}")
    return getattr(import_module(f"gpuq.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
