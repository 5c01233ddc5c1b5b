"""The tables of the steered stages: every tilt on a grid, at every time left to the deadline."""

import math

import numpy as np

from gpuq.arrays import Array, coarsen, geometric_grid
from gpuq.estimators.cells import Cells
from gpuq.estimators.plan import planning_tick
from gpuq.families.servers import tuning
from gpuq.families.servers.arrivals import tilted_gaps
from gpuq.families.servers.renewals import renewals_of
from gpuq.families.servers.rows import BITS, gap_rows, summed, wild_jobs
from gpuq.families.servers.stages import Stages
from gpuq.families.servers.station import Station
from gpuq.families.servers.steering import Buckets, Steering
from gpuq.families.servers.survey import Survey

_LARGEST_EXPONENT = 300


def steered_times(station: Station, found: Survey) -> Buckets:
    windows = np.array([aim.window for aim in found.aims])
    main = windows[found.parts >= tuning.STEERED_PART * found.parts.max()]
    longest = min(2 * main.max(), tuning.STEERED_RANGE * main.min(), renewals_of(station.service).reach)
    shortest = min(tuning.SHARP_FIRST_STAGE * main.min(), longest) / 2
    return Buckets.over(shortest, longest, tuning.NARROW_TIME_BITS if station.has_stairs else tuning.TIME_BITS)


def _curves(station: Station, gains: Array, times: Array) -> Array:
    """G, by gain and then as the times are."""
    renewals = renewals_of(station.service)
    curves, (piece, part) = renewals.curves(gains), renewals.place(times)
    return np.asarray((curves[:, piece] * (1 - part) + curves[:, piece + 1] * part) * (times >= 0))


def _slopes(station: Station, gains: Array, low: Array, high: Array) -> Array:
    """Of G, by row."""
    return coarsen((_curves(station, gains, high) - _curves(station, gains, low)) / (high - low), BITS).ravel()


def _lines(station: Station, gains: Array, times: Buckets) -> Array:
    """A server's mean starts, dG / d gain, as a line within each bucket."""
    edges, step = np.append(0, times.edges[1:]), math.sqrt(tuning.TILT_RATIO)
    rise = _curves(station, gains * step, edges) - _curves(station, gains / step, edges)
    starts = coarsen(np.minimum.accumulate(np.maximum(rise / (gains * (step - 1 / step))[:, None], 1)), BITS)
    slopes = np.diff(starts) / np.diff(edges)
    return np.stack([starts[:, :-1] - slopes * edges[:-1], slopes], axis=-1).reshape(-1, 2)


def _extra_jobs(station: Station, stages: Stages, gains: Array, times: Buckets) -> Array:
    """By row and cell, for each true customer. A stage's jobs start at many times, so nearby ones count too."""
    cells, middle, spread = stages.cells, times.middles[:, None], math.sqrt(tuning.STAGE_RATIO)
    longest = np.where(cells.high > tuning.LONG_SHARE * middle, cells.high, cells.mean)
    extra = np.zeros((len(gains), times.count, len(cells)))
    for left, sizes, share in (
        (middle, cells.mean, 1 - 2 * tuning.EDGE_WEIGHT),
        (middle / spread, longest, tuning.EDGE_WEIGHT),
        (middle * spread, cells.mean, tuning.EDGE_WEIGHT),
    ):
        planning_tick.get()()
        rise = _curves(station, gains, left) - _curves(station, gains, left - sizes)
        extra += share * cells.mass * np.expm1(rise.clip(0, _LARGEST_EXPONENT))
    # Cells that are too wide for a tilt would overdo it.
    extra /= np.maximum(extra.sum(axis=2) / (tuning.MOST_OVERDONE * np.expm1(gains))[:, None], 1)[..., None]
    in_stage = 1 + (tuning.STAGE_RATIO - 1) * middle * station.servers / station.service.mean
    wild = tuning.WILD_JOBS / len(stages.edges) / in_stage
    crowding = extra.sum(axis=2, keepdims=True) * (not station.poisson)  # counted customers take each other's place
    extra += wild * ((1 + crowding) * wild_jobs(station, cells, times.middles) + crowding * cells.mass)
    return coarsen(extra, BITS).reshape(-1, len(cells))


def steered_rows(station: Station, stages: Stages, times: Buckets, gaps: Cells) -> tuple[Steering, Array, Array]:
    """Also the sampler's rows, of the service and of the gaps."""
    cells, left, longest = stages.cells, times.middles, times.edges[-1]
    weakest = tuning.WEAKEST_TILT / (1 + longest * station.servers / station.service.mean)
    gains = geometric_grid(weakest, tuning.LARGEST_GAIN / tuning.TILT_RATIO, tuning.TILT_RATIO)
    tested = gains * math.sqrt(tuning.TILT_RATIO)  # each tilt is taken if the gain needed is under this
    size_rows, size_ratios = summed(cells.mass + _extra_jobs(station, stages, gains, times), cells.mass)

    reach = np.maximum(tuning.LARGEST_CUTOFF * left, station.has_stairs * station.service.mean / 2)  # over one stair
    rise = _slopes(station, gains, left - reach, left + reach) * (not station.poisson)
    least = tuning.WEAKEST_TILT / longest
    strongest = max(least, tuning.STRONGEST_GAP_TILT * station.servers * rise.max())
    gap_tilts = Buckets.over(least, strongest, tuning.GAP_TILT_BITS)
    theta = gap_tilts.middles  # a stage then has about rate / theta customers, or more
    rows, gap_ratios = gap_rows(gaps, theta, tuning.WILD_JOBS / len(stages.edges) * np.minimum(theta / station.rate, 1))
    mean = (chances := tilted_gaps(gaps, theta)) @ gaps.mean
    variance = (chances * (gaps.mean - mean[:, None]) ** 2).sum(axis=1)
    spare = tuning.SPARE_ARRIVALS if station.poisson else -tuning.SPARE_STARTS
    steering = Steering(
        times=times,
        earliness=tuning.DEADLINE_SPREAD,
        gains=gains,
        rate=station.rate * np.exp(tested),
        margin=tuning.SADDLE_MARGIN / np.expm1(tested) + spare,
        lines=_lines(station, tested, times),
        rise=rise,
        gap_tilts=gap_tilts,
        price=_slopes(station, gains, left * (1 - tuning.LARGEST_CUTOFF), left),
        size_log_ratio=size_ratios,
        gap=coarsen(mean, 2 * BITS),
        gap_spread=coarsen(np.sqrt(variance), BITS),
        gap_log_ratio=gap_ratios,
    )
    return steering, size_rows, rows
