"""Proposals that plant k long jobs, and tilt the short ones by just enough to fill what those leave of the window.

All c servers are busy through a window D only if the jobs' overlaps with it add up to c D. An overlap is long if it is
rare. The sum of k long ones has a convolution as its law, so staggered jobs count as well as those that span the
window. Each overlap is made likelier by the chance that the others then fill the rest, which is Palm's formula.
"""

import math
import operator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpuq.arrays import Array
from gpuq.estimators.cells import Cells
from gpuq.families.servers import tuning
from gpuq.families.servers.aim import Aim
from gpuq.families.servers.arrivals import arrivals_of
from gpuq.families.servers.station import Station
from gpuq.families.servers.tilting import chance_from_bound

_BINS = 64  # of the window; overlaps are rounded up
_TILTS = np.append(0, np.geomspace(1e-4, 1e3, 48))  # times the largest short job
_LARGEST_EXPONENT = 200
_LEAST_CHANCE = 1e-250
_DROPS = np.arange(_BINS) - np.arange(_BINS)[:, None]
_SKIRT = tuning.SKIRT**_DROPS * ((_DROPS >= 0) & (_DROPS <= tuning.SKIRT_BINS))


@dataclass(frozen=True, eq=False)
class Planting(Aim):
    long: int  # the first bin of the long overlaps
    boosts: Array  # by bin
    tilt: float  # of the short ones

    def weights(self, start: Array, size: Array) -> Array:
        overlap = np.maximum(np.minimum(start + size, self.window) - np.maximum(start, 0), 0)
        bins = np.minimum(overlap * (_BINS / self.window), _BINS - 1).astype(int)
        short = np.exp(np.minimum(self.tilt * overlap, _LARGEST_EXPONENT))
        return np.where(bins < self.long, short, self.boosts[bins])


def _luck(station: Station, cells: Cells, horizon: float, longest: float, needed: Array) -> tuple[Array, Array]:
    """The chance that the short jobs bring so much work, and the tilt under which they do."""
    arrivals, short = arrivals_of(station.gaps), cells.mean <= longest
    sizes, masses = cells.mean[short], cells.mass[short]
    # What is left of the jobs in service as the window opens.
    edges, rate = np.append(0, longest * np.geomspace(1e-3, 1, 24)), station.rate_within(horizon + longest)
    rests, counts = (edges[:-1] + edges[1:]) / 2, -rate * np.diff(station.service.integral(edges))
    tilts = _TILTS / (sizes.max(initial=0) or longest)
    change, rest_change = (np.expm1(np.minimum(np.outer(tilts, part), _LARGEST_EXPONENT)) for part in (sizes, rests))
    gains = np.log1p(change @ masses)
    work = horizon * arrivals.rate(gains) * ((1 + change) @ (masses * sizes)) * np.exp(-gains)
    work = np.maximum.accumulate(work + (1 + rest_change) @ (counts * rests))
    cost = np.maximum.accumulate(tilts * work - horizon * arrivals.growth(gains) - rest_change @ counts)
    below = np.maximum(np.searchsorted(work, needed) - 1, 0)  # the cost is convex, so it lies above this tangent
    tangent = cost[below] + tilts[below] * (needed - work[below])
    depth = np.maximum(np.interp(needed, work, np.sqrt(cost), right=1e3) ** 2, tangent)
    return np.exp(chance_from_bound(-depth)), np.interp(needed, work, tilts)


class _Route(NamedTuple):
    """Each field is a chance times its name. Numbers of long jobs that need about the same luck are added up."""

    chance: float
    jobs: float
    tilt: float
    luck: float
    boosts: Array


def _routes(masses: Array, luck: Array, tilts: Array) -> list[_Route] | None:
    routes: list[_Route] = []
    fewer, sums, best, depths = np.ones(1), np.ones(1), _LEAST_CHANCE, -np.log(luck + 1e-300)
    for jobs in range(tuning.MOST_PLANTED + 1):
        joint = sums * luck[: len(sums)]
        if (chance := float(joint.sum())) > _LEAST_CHANCE:
            helped = np.correlate(luck[1 : len(sums)], fewer, "valid") if jobs else np.zeros(_BINS)
            tilt, depth = (float(joint @ part[: len(sums)]) for part in (tilts, depths))
            route = _Route(chance, chance * jobs, tilt, depth, helped)
            if (
                routes
                and abs(math.sqrt(routes[-1].luck / routes[-1].chance) - math.sqrt(route.luck / chance)) < tuning.ALIKE
            ):
                route = _Route(*map(operator.add, routes.pop(), route))
            routes.append(route)
        if sums.sum() < tuning.NEGLIGIBLE_PLANTING * (best := max(best, chance)):
            return routes
        fewer, sums = sums, np.convolve(sums, np.append(0, masses)) / (jobs + 1)
    return routes if best > max(chance / tuning.NEGLIGIBLE_PLANTING, _LEAST_CHANCE) else None


def plantings(station: Station, cells: Cells, level: float, horizon: float) -> list[Planting] | None:
    """One for each way to share the window between long jobs and luck. None if they are not rare, or too many."""
    service, window = station.service, level + horizon
    shares = np.arange(_BINS) / _BINS
    rate = float(station.rate_within(window))
    above = rate * (service.integral(window * shares) + horizon * service.sf(window * shares) * (1 - shares))
    hazard = float(station.hazard(np.array(window)))
    span = horizon + min(1 / hazard, window)  # in which the long jobs come
    bursty = not station.poisson and rate * span < tuning.FEWEST_BURSTS * max(float(station.gap_variation(span)), 1)
    if above[-1] > tuning.RARE_COUNT or bursty:
        return None
    long = max(int(np.argmax(above <= tuning.RARE_COUNT)), 1)
    masses = np.maximum(-np.diff(above, append=0), 0) * (np.arange(_BINS) >= long)
    needed = window * (station.servers - np.arange(tuning.MOST_PLANTED * _BINS + 1) / _BINS)
    if (routes := _routes(masses, *_luck(station, cells, horizon, window * long / _BINS, needed))) is None:
        return None
    # Work that is missing takes the longer to make up, the slower the climb; and the long jobs must last that long.
    least_climb = max(station.least_drift(window), level / window, 1 / _BINS)
    found = []
    for route in routes:
        jobs, tilt, luck = (part / route.chance for part in (route.jobs, route.tilt, route.luck))
        boosts = route.boosts / route.chance
        skirt = (boosts * _SKIRT).max(axis=1) - boosts
        boosts = np.maximum(boosts + skirt / max(skirt @ masses / tuning.SKIRT_JOBS, 1), 1)
        needed_jobs = max(jobs - masses.sum(), 0)
        price = max(tilt, (2 / window + needed_jobs * hazard) / max(least_climb, needed_jobs - station.spare))
        log_chance = math.log(route.chance) - float(masses.sum())
        found.append(Planting(level, horizon, log_chance, luck, price, long, boosts, tilt))
    return found
