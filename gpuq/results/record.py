"""The contents of a result, which files, tables and plots are made from."""

import tomllib
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from gpuq.arrays import Array
from gpuq.errors import InputError
from gpuq.families.base import labelled
from gpuq.families.measures import MEASURES, Measure
from gpuq.families.registry import FAMILIES
from gpuq.results.state import State
from gpuq.scenario.scenario import Scenario
from gpuq.scenario.text import parse_scenario

NUMBERS = ("estimate", "stderr", "ci_low", "ci_high", "asymptotic", "replications")
TEXTS = ("method", "status", "note")
# The datasets since format 1, and their value where none is given.
ADDED = {"allowance": 0.0, "cutoff": 0.0, "data_low": np.nan, "data_high": np.nan}
DATASETS = (*NUMBERS, *TEXTS, *ADDED)
ATTRIBUTES = ("gpuq_version", "title", "measure", "confidence", "seed", "backend", "device", "seconds", "scenario")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Record:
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
    allowance: Array = None  # type: ignore[assignment]
    cutoff: Array = None  # type: ignore[assignment]
    data_low: Array = None  # type: ignore[assignment]
    data_high: Array = None  # type: ignore[assignment]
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

    def __post_init__(self) -> None:
        for name, value in ADDED.items():
            if getattr(self, name) is None:
                object.__setattr__(self, name, np.full(np.shape(self.estimate), value))


def state_of(result: Record) -> State | None:
    """What merging and resuming need. A replay has none."""
    return result._state


def measure_of(result: Record) -> Measure:
    """Its measure, with labels that fit its model and horizon."""
    measure, table = MEASURES[result.measure], tomllib.loads(result.scenario) if result._state else None
    if table is None:
        return measure
    measure = labelled((model for family in FAMILIES for model in family.models), table["model"]["type"], measure)
    horizon = table["estimate"].get("horizon")
    return (
        measure if horizon is None else replace(measure, value_label=f"{measure.value_label}, horizon {horizon:.10g}")
    )


def scenario_of(result: Record) -> Scenario:
    if result._state is None:
        raise InputError("this is a replay, which has no scenario to run")
    return parse_scenario(result.scenario, Path(), result._state.samples)
