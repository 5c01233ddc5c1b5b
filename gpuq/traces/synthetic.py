"""Synthetic traffic from any model, started in its stationary state; and from chaotic maps."""

import math
from bisect import bisect_right
from collections.abc import Sequence
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from gpuq.arrays import Array
from gpuq.errors import InputError
from gpuq.estimators.fbm import fractional_noise, noise_spectrum
from gpuq.laws.base import Law
from gpuq.models.markov import stochastic
from gpuq.models.queues import GG1, Fluid, FractionalBrownian, Model, Recursion, Sum
from gpuq.models.scenario import Fraction
from gpuq.models.traffic import Group, Traffic
from gpuq.spec import Finite, NonNegative, Positive, Spec, Whole, Word
from gpuq.tables.tabulated import Tabulated

MAX_ROWS = 50_000_000
MAX_DRAWS = 2e9
_BLOCK = 2**20


class Extent(Spec):
    rows: Annotated[Whole, Field(ge=1, le=MAX_ROWS)]
    step: Positive = 1.0
    seed: Whole


def _draw(law: Tabulated, count: int, rng: np.random.Generator) -> Array:
    return law.isf(1 - rng.random(count))


def _spells(
    matrix: Array, shares: Array, holding: Sequence[Law], end: float, whole: bool, rng: np.random.Generator
) -> tuple[Array, Array]:
    """States, and the times at which they end, of a semi-Markov process up to `end`."""
    states = [np.array([rng.choice(len(shares), p=shares)])]
    first = _draw(holding[states[0][0]]._table.excess, 1, rng)
    ends, rows = [np.maximum(np.ceil(first), 1) if whole else first], np.cumsum(matrix, axis=1)[:, :-1].tolist()
    often = float((shares / [law._table.mean for law in holding]).sum())
    while ends[-1][-1] < end:
        count, state = min(int((end - ends[-1][-1]) * often * 1.1) + 8, _BLOCK), int(states[-1][-1])
        if len(matrix) == 1 or (len(matrix) == 2 and not matrix.trace()):
            path = (state + 1 + np.arange(count)) % len(matrix)
        else:
            path = np.array([state := bisect_right(rows[state], u) for u in rng.random(count).tolist()])
        states.append(path)
        ends.append(ends[-1][-1] + np.cumsum(_by_state(holding, path, rng)))
    return np.concatenate(states), np.concatenate(ends)


def _by_state(laws: Sequence[Law], states: Array, rng: np.random.Generator) -> Array:
    values = np.empty(len(states))
    for state, law in enumerate(laws):
        values[states == state] = _draw(law._table, int((states == state).sum()), rng)
    return values


def _slot_arrivals(model: Recursion, rows: int, rng: np.random.Generator) -> Array:
    total = np.zeros(rows)
    for stream in model._streams():
        states, ends = _spells(stochastic(stream.transitions), stream._shares(), stream._holding(), rows, True, rng)
        total += _by_state(stream.states, states[np.searchsorted(ends, np.arange(rows), "right")], rng)
    return total


def _add_sending(changes: Array, parts: Array, times: Array, rates: Array) -> None:
    """From each time on, in units of slots, the rate is higher by the amount in `rates`."""
    times, rates = times[times < len(changes)], rates[times < len(changes)]
    np.add.at(changes, times.astype(np.int64), rates)
    np.add.at(parts, times.astype(np.int64), rates * (times % 1))


def _flows(group: Group, end: float, whole: bool, rng: np.random.Generator) -> tuple[Array, Array]:
    law, veterans, arrivals = group.tables[0], rng.poisson(group.count), rng.poisson(group.arrival_rate * end)
    starts = np.concatenate([np.zeros(veterans), end * (1 - rng.random(arrivals))])
    lengths = np.concatenate([_draw(law.excess, veterans, rng), _draw(law, arrivals, rng)])
    return (np.ceil(starts), np.ceil(starts) + np.ceil(lengths)) if whole else (starts, starts + lengths)


def _fluid_work(model: Fluid, extent: Extent, rng: np.random.Generator) -> Array:
    traffic, end = Traffic.of(model), extent.rows * extent.step
    if traffic.events_per_time * end > MAX_DRAWS / 10:
        raise InputError(
            f"this trace would take {traffic.events_per_time * end:.2g} periods; the limit is {MAX_DRAWS / 10:g}",
            "rows",
        )
    changes, parts = np.zeros((2, extent.rows))
    for group in traffic.groups:
        if group.arrival_rate:
            for times, sign in zip(_flows(group, end, model.slotted, rng), (1, -1), strict=True):
                _add_sending(changes, parts, times / extent.step, np.full(len(times), sign * group.rates[0]))
        for _ in range(0 if group.arrival_rate else int(group.count)):
            states, ends = _spells(group.matrix, group.shares, group.laws, end, model.slotted, rng)
            _add_sending(changes, parts, np.append(0, ends[:-1]) / extent.step, np.diff(group.rates[states], prepend=0))
    work = np.cumsum(changes) - parts
    return (np.where(work > 1e-9 * np.abs(work).max(), work, 0) + model.capacity - traffic.capacity) * extent.step


def _sums(model: Sum, rows: int, rng: np.random.Generator) -> Array:
    ends = np.cumsum(_draw(model.count._table, rows, rng))
    if ends[-1] > MAX_DRAWS:
        raise InputError(f"this trace would take {ends[-1]:.2g} terms; the limit is {MAX_DRAWS:g}", "rows")
    totals = np.zeros(rows)
    for start in range(0, int(ends[-1]), _BLOCK):
        owner = np.searchsorted(ends, np.arange(start, min(start + _BLOCK, ends[-1])), "right")
        np.add.at(totals, owner, _draw(model.terms._table, len(owner), rng))
    return totals


def model_trace(model: Model, extent: Extent) -> dict[str, Array]:
    """Columns by name."""
    rng, rows = np.random.Generator(np.random.Philox(extent.seed)), extent.rows
    if isinstance(model, Fluid):
        return {"work": _fluid_work(model, extent, rng)}
    if extent.step != 1:
        raise InputError("only fluid models take a step", "step")
    if isinstance(model, GG1):
        return {
            "time": np.cumsum(_draw(model.interarrival._table, rows, rng)),
            "size": _draw(model.service._table, rows, rng),
        }
    if isinstance(model, Recursion):
        return {"work": _slot_arrivals(model, rows, rng)}
    if isinstance(model, Sum):
        return {"sum": _sums(model, rows, rng)}
    assert isinstance(model, FractionalBrownian)
    from scipy.fft import next_fast_len

    spectrum = noise_spectrum(model.hurst, next_fast_len(max(rows, 2), real=True))
    return {
        "work": model.mean + model.std * fractional_noise(spectrum, *rng.standard_normal((2, len(spectrum))))[:rows]
    }


class ChaoticMap(Spec):
    """An on/off source driven by a map of (0, 1): on while x > d (Boxma and Dumas, section 2.2).

    `intermittent` has power-law silences through x -> epsilon + x + c x^m. `pruthi` has them through m, and
    power-law on periods through m_on; exponent m gives tail index 1 / (m - 1), and 1 gives geometric periods.
    """

    map: Annotated[Literal["bernoulli", "intermittent", "pruthi"], Word]
    d: Fraction = 0.5
    m: Annotated[Finite, Field(ge=1, le=10)] = 1.7
    m_on: Annotated[Finite, Field(ge=1, le=10)] = 1.7
    epsilon: NonNegative = 0.0
    peak_rate: Positive = 1.0

    def _check(self) -> None:
        if self.epsilon + self.d >= 1:
            raise InputError("epsilon + d must be below 1", "epsilon")

    def trace(self, extent: Extent) -> dict[str, Array]:
        rng, d, exponents = np.random.Generator(np.random.Philox(extent.seed)), self.d, (self.m, self.m_on)

        def escape(x: float, width: float, m: float) -> float:
            """Away from 0, taking `width` to 1."""
            return x / width if m == 1 else x / (1 - (width ** (1 - m) - 1) * x ** (m - 1)) ** (1 / (m - 1))

        off, on = exponents if self.map == "pruthi" else (1, 1)
        x, work, push = rng.random(), np.zeros(extent.rows), (1 - self.epsilon - d) / d**self.m
        # Doubling uses up a float's bits, after which the orbit would stick at 0; noise in the last bit renews them.
        for slot, noise in enumerate(rng.random(extent.rows) * 2.0**-50):
            if x > d:
                work[slot], x = self.peak_rate, 1 - escape(1 - x, 1 - d, on)
            else:
                x = self.epsilon + x + push * x**self.m if self.map == "intermittent" else escape(x, d, off)
            x = min(max(x, 0) + noise, math.nextafter(1, 0))
        return {"work": work}
