"""Proposals that tilt every job and gap, and Chernoff's bound for each.

The wait passes the level if more customers come within the horizon t than the c servers start within the window D.
Penalise each start by exp(-gain), and reward each arrival by as much. A job that is still in service, for a time u, as
the window opens then counts exp(G(D) - G(D - u)), times a factor y <= 1 that keeps their number to c. So

    ln P <= theta(gain) t - c G(D) - c ln y + the integral of theta(their mean gain) over the time before the window.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gpuq.arrays import Array, geometric_grid
from gpuq.families.servers.aim import Aim
from gpuq.families.servers.arrivals import arrivals_of
from gpuq.families.servers.renewals import Renewals, renewals_of
from gpuq.families.servers.station import Station

# Shares of the window by which jobs reach into it; finer near both ends, where G bends.
_REACHES = np.concatenate([[0], np.geomspace(1e-4, 0.5, 22), 1 - np.geomspace(0.4, 0.01, 8), [1]])
_AGE_RATIO = 2.0
_GOLDEN_STEPS, _ROOT_STEPS = 15, 5
_LARGEST_EXPONENT = 300


@dataclass(frozen=True, eq=False)
class Tilt(Aim):
    renewals: Renewals
    curve: Array  # G
    log_factor: float  # ln y

    def weights(self, start: Array, size: Array) -> Array:
        times, end = self.renewals.times, start + size
        rise = np.interp(self.window - np.maximum(start, 0), times, self.curve)
        rise = rise - np.interp(self.window - end, times, self.curve, left=0) + self.log_factor * (start < 0)
        return np.asarray(np.exp(np.clip(rise * ((end > 0) & (start < self.window)), 0, _LARGEST_EXPONENT)))


def _least(function: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """Where each of several functions with one minimum has it, by golden sections."""
    kept = low + 0.382 * (high - low)
    value = function(kept)
    for _ in range(_GOLDEN_STEPS):
        rightward = high - kept > kept - low
        trial = kept + 0.382 * (np.where(rightward, high, low) - kept)
        found = function(trial)
        loser, kept = np.where(found < value, kept, trial), np.where(found < value, trial, kept)
        low, high = np.where(loser < kept, loser, low), np.where(loser < kept, high, loser)
        value = np.minimum(found, value)
    return kept


class _Bounds:
    """For several horizons at once, each with its own gain."""

    def __init__(self, station: Station, levels: Array, horizons: Array) -> None:
        service, windows = station.service, (levels + horizons)[:, None]
        self.servers, self.horizons = station.servers, horizons
        self.renewals, self.arrivals = renewals_of(service), arrivals_of(station.gaps)
        oldest = min(service.end, 1e3 * max(float(windows.max()), station.memory))
        ages = np.append(0, geometric_grid(service.scale / 16, oldest, _AGE_RATIO))
        self.spans, reaches = np.diff(ages), windows * _REACHES
        # The chance that a job of each age outlasts each reach, scaled so that it sums to the exact stop-loss.
        beyond = service.sf(reaches[:, None, :] + (ages[:-1] + self.spans / 2)[:, None])
        if station.has_stairs:  # the chance then falls to 0 within a span of ages
            beyond = np.maximum(-np.diff(service.integral(reaches[:, None, :] + ages[:, None]), axis=1), 0)
            beyond /= self.spans[:, None]
        beyond[:, 0] += 1e-20 * service.sf(reaches)
        beyond *= (service.integral(reaches) / np.maximum(self.spans @ beyond, 1e-200))[:, None, :]
        self.masses = np.maximum(-np.diff(beyond, append=0), 0)
        self.present = np.minimum(self.masses.sum(axis=2), 1 - 1e-12)
        self.places = self.renewals.place(windows * (1 - np.append(0, (_REACHES[:-1] + _REACHES[1:]) / 2)))

    def _early_gains(self, excess: Array, log_factor: Array) -> Array:
        return np.asarray(np.log1p(np.exp(log_factor)[:, None] * excess + np.expm1(log_factor)[:, None] * self.present))

    def _log_factor(self, excess: Array, low: Array) -> Array:
        """The ln y that leaves c jobs in service as the window opens, by false position; or 0."""

        def surplus(log_factor: Array) -> Array:
            gains = self._early_gains(excess, log_factor)
            jobs = self.arrivals.rate(gains) * (excess + self.present) * np.exp(log_factor[:, None] - gains)
            return np.asarray(np.log(jobs @ self.spans / self.servers + 1e-300))

        high = 0 * low
        if not (crowded := (above := surplus(high)) > 0).any():
            return high
        below = surplus(low)
        for _ in range(_ROOT_STEPS):
            trial = low + (high - low) * np.clip(below / np.minimum(below - above, -1e-300), 0.1, 0.9)
            over = (found := surplus(trial)) > 0
            low, below = np.where(over, low, trial), np.where(over, below, found)
            high, above = np.where(over, trial, high), np.where(over, found, above)
        return np.asarray(crowded * (low + (high - low) * np.clip(below / np.minimum(below - above, -1e-300), 0, 1)))

    def __call__(self, gain: Array) -> tuple[Array, Array]:
        """The log bound, and ln y."""
        curve = self.renewals.at(gain, *self.places)
        whole = curve[:, 0]
        rises = np.clip(whole[:, None] - np.column_stack([curve[:, 1:], 0 * whole]), 0, _LARGEST_EXPONENT)
        excess = (self.masses @ np.expm1(rises)[..., None])[..., 0]
        log_factor = self._log_factor(excess, -np.log1p(excess / np.maximum(self.present, 1e-200)).max(axis=1))
        early = self.arrivals.growth(self._early_gains(excess, log_factor)) @ self.spans
        return self.arrivals.growth(gain) * self.horizons - self.servers * (whole + log_factor) + early, log_factor


def chance_from_bound(log_bound: Array) -> Array:
    """The logarithm of a chance, from that of its Chernoff bound, as for a normal law."""
    return np.asarray(log_bound - np.log1p(np.sqrt(-4 * math.pi * np.minimum(log_bound, 0))))


def best_tilts(station: Station, levels: Array, horizons: Array) -> list[Tilt]:
    """One for each level and horizon. The windows must be within the reach of the renewal equation."""
    bounds = _Bounds(station, levels, horizons)
    renewals = bounds.renewals
    low, high = (np.full(len(levels), math.log(end)) for end in renewals.gains[[0, -1]])
    gains = np.exp(_least(lambda log_gain: bounds(np.exp(log_gain))[0], low, high))
    log_bounds, log_factors = bounds(gains)
    tilts = []
    log_chances = chance_from_bound(np.minimum(log_bounds, 0))
    for level, horizon, curve, log_chance, log_factor in zip(
        levels, horizons, renewals.curves(gains), log_chances, log_factors, strict=True
    ):
        price = (np.interp(level + horizon, renewals.times, curve) - curve[0]) / (level + horizon)
        tilts.append(Tilt(level, horizon, log_chance, -log_chance, price, renewals, curve, log_factor))
    return tilts
