"""The outcome of a run."""

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from gpuq.arrays import Array
from gpuq.errors import InputError
from gpuq.files import check_writable
from gpuq.results.state import State

if TYPE_CHECKING:
    from gpuq.models.scenario import Scenario

NUMBERS = ("estimate", "stderr", "ci_low", "ci_high", "asymptotic", "replications")
TEXTS = ("method", "status", "note")
ATTRIBUTES = ("gpuq_version", "title", "measure", "confidence", "seed", "backend", "device", "seconds", "scenario")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """Arrays have one axis for each swept key, then one for the levels. `note` says why a status is not ok."""

    level: Array
    estimate: Array
    stderr: Array
    ci_low: Array
    ci_high: Array
    asymptotic: Array
    replications: Array
    method: Array
    status: Array
    note: Array
    sweep: dict[str, Array]
    title: str
    measure: str
    confidence: float
    seed: int
    backend: str
    device: str
    seconds: float
    scenario: str
    gpuq_version: str
    details: dict[str, Any] = field(default_factory=dict)  # what `size` and `replay` add
    _state: State | None = None

    def save(self, path: str | os.PathLike[str], *, force: bool = False) -> None:
        """Writes an HDF5 file. An earlier result there is replaced; any other file only with `force`."""
        from gpuq.results.hdf5 import holds_nothing_else, write_result

        write_result(self, check_writable(path, force or holds_nothing_else(path)))

    def plot(self, ax: Any = None) -> Any:
        """Draws estimates, intervals and theory, and returns the matplotlib axes."""
        from gpuq.results.plots import draw_results

        if ax is None:
            from matplotlib import pyplot

            ax = pyplot.subplots(layout="constrained")[1]
        draw_results(ax, [self])
        return ax

    def to_xarray(self) -> Any:
        try:
            import xarray
        except ImportError:
            raise ImportError("to_xarray needs xarray; install gpuq's extra 'xarray'") from None
        dimensions = (*self.sweep, "level")
        return xarray.Dataset(
            {name: (dimensions, getattr(self, name)) for name in NUMBERS + TEXTS},
            coords=self.sweep | {"level": self.level},
            attrs={name: getattr(self, name) for name in ATTRIBUTES},
        )

    def _scenario(self) -> "Scenario":
        from gpuq.models.scenario_file import parse_scenario

        if self._state is None:
            raise InputError("this is a replay, which has no scenario to run")
        return parse_scenario(self.scenario, Path(), self._state.samples)

    def __repr__(self) -> str:
        from gpuq.results.text import as_table

        return as_table(self)
