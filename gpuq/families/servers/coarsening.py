"""Chooses, stage by stage, a cutoff under which jobs are not drawn one by one.

They become a fluid with the same mean, plus Poisson lumps of the cutoff's size that keep their variance v per unit of
time. The larger jobs come as a Poisson process. A proposal whose log chance rises by `price` for each unit of work,
over a horizon t with a drift mu, is then off by a share of about

    price v (1 + sqrt(a)) / 2a         since a small jobs in service vary in the work that they hold;
    price^2 k3 (price t + 1 / mu) / 6  for the error k3 in the third cumulant;
    price u (price t + 1 / mu) / 2     for any variance u that lumps cannot keep, as with regular gaps;
    (price a t + k) r                  with k long jobs, where customers come faster by a share r between rare pauses.
"""

from typing import NamedTuple

import numpy as np

from gpuq.arrays import Array, geometric_grid
from gpuq.families.servers import tuning
from gpuq.families.servers.stages import Stages
from gpuq.families.servers.station import Station, capped_moment
from gpuq.families.servers.survey import Survey

_WORTHS = np.geomspace(1e4, 1e14, 61)  # steps that one would pay to remove a relative error of 1


class Coarsening(NamedTuple):
    """The arrays are by stage, from now back."""

    cutoff: Array  # 0 in an exact stage
    large: Array  # how many of the cells are drawn one by one
    lumps: Array  # in a mean gap
    error: float  # a bound, as a share of the answer


def _sensitivities(station: Station, found: Survey, times: Array, variance: float) -> Array:
    """By stage: the errors for a unit of held work, of lost variance, of the third cumulant, and of load."""
    total = np.zeros((4, times.shape[1] - 1, 1))
    for aim, own, part in zip(found.aims, times, found.parts, strict=True):
        horizon = tuning.HORIZON_MARGIN * aim.horizon
        inside = np.diff(np.clip(own, -aim.level, horizon))[:, None]
        share = part * aim.price * inside / (horizon + aim.level * station.poisson)
        drift = max(station.least_drift(aim.window), np.sqrt(variance / horizon))  # or what noise does in its place
        reach = aim.price * horizon + 1 / drift
        total += [share, share * reach / 2, share * aim.price * reach / 6, part * aim.price * inside]
    return total


def coarsening_of(station: Station, level: float, found: Survey, stages: Stages) -> Coarsening:
    """The cheapest whose error is small enough. Where paths stay long, a larger error is the price of an answer."""
    cells, customers, rate, mean = stages.cells, np.diff(stages.edges), station.rate, station.service.mean
    times = np.array([line.ahead(stages.edges) for line in stages.timelines])
    levels = np.array([[aim.level] for aim in found.aims])
    times *= np.where(times < 0, levels / max(level, 1e-300), 1)  # late stages shrink with the wait that is needed
    left = (levels + np.maximum(times[:, :-1], 0))[found.parts >= tuning.PROTECTED_PART * found.parts.max()].min(
        axis=0
    )[:, None]
    cutoffs = geometric_grid(station.service.scale / 2, tuning.LARGEST_CUTOFF * left.max(), tuning.SIZE_RATIO)
    large = np.maximum((cells.high > cutoffs[:, None]).sum(axis=1), 1)

    # Of the small jobs, per unit of time: the mean, and the second and third cumulants.
    load, variance, skew = (
        rate * np.append(np.cumsum((cells.mass * cells.mean**power)[::-1])[::-1], 0)[large] for power in (1, 2, 3)
    )
    variation, irregular = station.gap_variation(left), rate * (not station.poisson)
    variance = variance + irregular * mean**2 * (variation - 1)
    kept = np.clip(variance, 0, load * cutoffs)
    gap_cubes = capped_moment(station.gaps, 3, np.maximum(left, 8 / rate)) * rate**3
    skew = np.abs(skew - kept * cutoffs) + irregular * mean**3 * (gap_cubes + 3 * variation**2)
    held = np.abs(variance) / 2 * (1 + np.sqrt(load)) / np.maximum(load, 1e-3) + irregular / rate * mean * (
        1 + variation
    )
    weights = _sensitivities(station, found, times, rate * mean**2)
    errors = tuning.ERROR_MARGIN * (weights[0] * held + weights[1] * np.abs(variance - kept) + weights[2] * skew)

    at_stake = stages.lost(stages.edges[:-1])[:, None]
    # Coarse stages run at the mean rate. Up to one long job for each server comes in them.
    faster = station.rate_within(left) / rate - 1
    in_stage = -np.diff(at_stake, axis=0, append=0).clip(max=0)
    errors += tuning.ERROR_MARGIN * faster.clip(0) * (weights[3] * rate * mean + station.servers * in_stage)
    errors = np.minimum(errors, tuning.FORGOTTEN_MARGIN * at_stake)
    calm = (variance <= tuning.LARGEST_CUTOFF * left) & (rate * left >= tuning.FEWEST_COARSE * (1 + variation))
    allowed = (
        (cutoffs <= tuning.LARGEST_CUTOFF * left) & (large < len(cells)) & (calm | (at_stake < tuning.DECISIVE_PART))
    )
    lumps = kept / rate / cutoffs**2
    steps = tuning.LARGE_JOB_STEPS * (1 + np.log2(station.servers)) * (cells.edges[large] + lumps) * customers[:, None]
    errors, steps = np.where(allowed, errors, np.inf), steps + 1
    stage, options = np.arange(len(customers)), list[tuple[float, Coarsening]]()
    for worth in (*_WORTHS, np.inf):
        costs = steps / worth + errors
        best = costs.argmin(axis=1)
        savings = np.cumsum((customers / worth - costs[stage, best])[::-1])[::-1]  # the coarse stages come first
        coarse = stage >= np.argmax(np.append(savings, 1e-300))
        error = float(errors[stage, best][coarse].sum())
        length = np.where(coarse, steps[stage, best], customers).sum()
        if error <= np.clip(tuning.USUAL_ERROR * length / tuning.LONG_PATH, tuning.USUAL_ERROR, tuning.MOST_ERROR):
            drawn = np.where(coarse, large[best], len(cells))
            cut = Coarsening(coarse * cutoffs[best], drawn, coarse * lumps[stage, best], error)
            if error > tuning.USUAL_ERROR and not options:
                return cut
            room = max(1 - error / tuning.USUAL_RTOL, 1e-9)  # that it leaves to sampling
            options.append(((length + tuning.STAGE_STEPS * len(stage)) / room**2, cut))
    return min(options, key=lambda option: option[0])[1]
