"""A model with its true values, and the ways to choose its levels."""

import math
from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

from numpy.random import Generator

from gpuq.theory.statement import require

Table = dict[str, Any]  # as in a scenario file
RAREST = 1e-12


@dataclass(frozen=True)
class Case:
    model: Table
    estimate: Table  # the keywords of gpuq.estimate that state the question: the measure, the levels, ...
    values: list[float]
    doubt: float  # a bound on their relative error
    curve: Callable[[float], float] | None = None  # the value at any level


@dataclass(frozen=True)
class Solved:
    model: Table
    measure: str
    value: Callable[[float], float]  # of a level
    doubt: float = 1e-5

    def at(self, levels: list[float]) -> Case:
        found = {float(level): value for level in sorted(set(levels)) if (value := float(self.value(level))) > RAREST}
        require(found, "every level is too rare")
        return Case(
            self.model, {"measure": self.measure, "levels": list(found)}, list(found.values()), self.doubt, self.value
        )


def log_uniform(rng: Generator, low: float, high: float) -> float:
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def one_of(rng: Generator, *options: Any) -> Any:
    return options[rng.integers(len(options))]


def ladder(top: float, *, whole: bool = False) -> list[float]:
    """Levels with few binary digits, which the solvers reach in few steps."""
    steps = {m * 2.0**k for k in range(-6, math.ceil(math.log2(top))) for m in (1, 1.125, 1.25, 1.5, 1.75)}
    return sorted({math.floor(step) if whole else step for step in steps if step <= top})


def last_above(value: Callable[[float], float], levels: list[float], chance: float) -> float:
    return levels[max(bisect_left(levels, True, key=lambda level: value(level) < chance) - 1, 0)]


def rare_and_common(rng: Generator, solved: Solved, levels: list[float]) -> Case:
    """One level near 1e-8, or the highest; and one anywhere below it."""
    rare = last_above(cache(solved.value), levels, log_uniform(rng, 1e-11, 1e-5))
    return solved.at([one_of(rng, *levels[: levels.index(rare) + 1]), rare])


def two_routes(rng: Generator, solved: Callable[[float], Solved], levels: list[float]) -> Case:
    """`solved(r)` has a second route to overflow, in proportion to r <= 1. It is set to rival the first."""
    first, trial = solved(1e-30), 1e-7
    level = last_above(first.value, levels, log_uniform(rng, 1e-10, 1e-3))
    alone = first.value(level)
    added = solved(trial).value(level) - alone
    require(alone > RAREST and added > 0, "one of the routes does not reach the level")
    return solved(min(trial * alone / added * log_uniform(rng, 0.2, 20), 1)).at([level])
