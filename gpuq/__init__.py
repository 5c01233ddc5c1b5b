"""Overflow probabilities of queues with heavy-tailed input.

The public names are those in `__all__` here and in `gpuq.laws`. Every other module is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# Loaded on first use, so that `gpuq --help` need not import NumPy.
_HOMES = {
    "ConstantRate": "families.fluid.sources",
    "Fluid": "families.fluid.model",
    "FractionalBrownian": "families.fbm.model",
    "GG1": "families.recursion.model",
    "GGc": "families.servers.model",
    "InputError": "errors",
    "Lindley": "families.recursion.model",
    "Modulated": "families.recursion.modulated",
    "OnOff": "families.fluid.sources",
    "PoissonFlows": "families.fluid.sources",
    "Result": "results.result",
    "Risk": "families.recursion.model",
    "SemiMarkov": "families.fluid.sources",
    "Sum": "families.sum.model",
    "asymptotic": "engine.theory",
    "estimate": "engine.api",
    "exact": "engine.theory",
    "fit": "data.fitting",
    "load": "results.result",
    "merge": "engine.merging",
    "replay": "data.replaying",
    "run": "engine.api",
    "size": "engine.sizing",
}
__all__ = [*_HOMES, "laws"]

if TYPE_CHECKING:
    from gpuq import laws as laws
    from gpuq.data.fitting import fit as fit
    from gpuq.data.replaying import replay as replay
    from gpuq.engine.api import estimate as estimate
    from gpuq.engine.api import run as run
    from gpuq.engine.merging import merge as merge
    from gpuq.engine.sizing import size as size
    from gpuq.engine.theory import asymptotic as asymptotic
    from gpuq.engine.theory import exact as exact
    from gpuq.errors import InputError as InputError
    from gpuq.families.fbm.model import FractionalBrownian as FractionalBrownian
    from gpuq.families.fluid.model import Fluid as Fluid
    from gpuq.families.fluid.sources import ConstantRate as ConstantRate
    from gpuq.families.fluid.sources import OnOff as OnOff
    from gpuq.families.fluid.sources import PoissonFlows as PoissonFlows
    from gpuq.families.fluid.sources import SemiMarkov as SemiMarkov
    from gpuq.families.recursion.model import GG1 as GG1
    from gpuq.families.recursion.model import Lindley as Lindley
    from gpuq.families.recursion.model import Risk as Risk
    from gpuq.families.recursion.modulated import Modulated as Modulated
    from gpuq.families.servers.model import GGc as GGc
    from gpuq.families.sum.model import Sum as Sum
    from gpuq.results.result import Result as Result
    from gpuq.results.result import load as load


def __getattr__(name: str) -> Any:
    if name == "laws":
        return import_module("gpuq.laws")
    if name not in _HOMES:
        raise AttributeError(f"module 'gpuq' has no attribute {name!r}")
    return getattr(import_module(f"gpuq.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
