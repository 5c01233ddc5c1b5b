"""The answer of gpuq.size."""

import math
from dataclasses import dataclass, replace
from typing import Any

from gpuq.results.record import measure_of
from gpuq.results.result import Result


@dataclass(frozen=True, kw_only=True)
class Size:
    """`value` of `vary` just meets `target`; the true answer lies from `ci_low` to `ci_high`. NaN if none meets it."""

    value: float
    ci_low: float
    ci_high: float
    vary: str
    target: float
    status: str  # ok, imprecise, unreliable or unreachable
    note: str
    runs: int
    seconds: float
    result: Result | None  # the run nearest to the answer
    data_low: float = math.nan  # with data_error: an interval that includes the sampling error of the data
    data_high: float = math.nan
    _safer: int = 1  # -1 if less of the key is safer
    _label: str = ""  # of what the target is for, if that is not the result's measure

    def __repr__(self) -> str:
        label = self._label or (measure_of(self.result).value_label if self.result else "the measure")
        goal = f"{label} <= {self.target:g}"
        if math.isnan(self.value):
            return f"no value of {self.vary} was found with {goal}: {self.note}"
        share = f"{100 * self.result.confidence:g}% " if self.result else ""
        lines = [
            f"{self.vary} = {self.value:.6g} for {goal}",
            f"{share}interval: {self.ci_low:.6g} to {self.ci_high:.6g}",
        ]
        if not math.isnan(self.data_low):
            lines.append(f"with the data's error: {self.data_low:.6g} to {self.data_high:.6g}")
        return "\n".join(
            [*lines, f"{self.status}{': ' * bool(self.note)}{self.note} ({self.runs} runs, {self.seconds:.2f} s)"]
        )


def size_summary(size: Size) -> dict[str, Any]:
    return {name: value for name, value in vars(size).items() if name != "result" and not name.startswith("_")}


def safer_side(size: Size) -> int:
    return size._safer


def with_result(size: Size, result: Result) -> Size:
    """The result records the answer, so that its file does."""
    unasked = ("data_low", "data_high") * math.isnan(size.data_low)
    details = {f"size_{name}": item for name, item in size_summary(size).items() if item != "" and name not in unasked}
    return replace(size, result=replace(result, details=details))
