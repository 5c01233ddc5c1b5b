"""Turns the proposals into the kernel's tables: the chance of each cell of the two laws, in each stage."""

import math

import numpy as np

from gpuq.arrays import Array, coarsen
from gpuq.estimators.cells import Cells
from gpuq.estimators.plan import planning_tick
from gpuq.estimators.sampler import Sampler
from gpuq.families.servers import tuning
from gpuq.families.servers.aim import Aim
from gpuq.families.servers.aimed import LARGEST_EXPONENT, AimedServersPlan
from gpuq.families.servers.arrivals import arrivals_of, gap_cells, tilted_gaps
from gpuq.families.servers.coarsening import Coarsening
from gpuq.families.servers.free_times import words_for
from gpuq.families.servers.stages import Stages, Timeline
from gpuq.families.servers.station import Station
from gpuq.families.servers.survey import Survey

_BITS = 12  # kept of each weight, so that a plan does not depend on how BLAS orders its sums


def _weights(station: Station, stages: Stages, aim: Aim, timeline: Timeline, lump: Array) -> Array:
    """By stage and cell, with lumps in place of small jobs. The edges of both count too, and the spread of the gaps."""
    cells, edges = stages.cells, stages.edges
    middle = timeline.ahead((edges[:-1] + edges[1:]) / 2)
    spread = 0 if station.poisson else np.sqrt(station.gap_variation(middle) / edges[1:])
    late = np.minimum(timeline.ahead(edges[:-1]), middle / (1 + spread))
    early = np.maximum(timeline.ahead(edges[1:]), middle * (1 + spread))
    central, *outer = (
        aim.weights(timeline.start(ahead)[:, None], np.maximum(sizes, lump[:, None]))
        for ahead, sizes in ((middle, cells.mean), (late, cells.high), (early, cells.mean))
    )
    return np.asarray(central + tuning.EDGE_WEIGHT * (outer[0] + outer[1] - 2 * central))


def _wild(station: Station, stages: Stages, aim: Aim, timeline: Timeline) -> Array:
    """By stage and cell: the chances of a job that is long for its stage, with each order of rarity alike."""
    cells, left = stages.cells, aim.level + timeline.ahead(stages.edges[1:])[:, None]
    rarity = np.maximum(np.maximum(cells.edges[1:], station.service.sf(left)), 1e-300)
    chances = cells.mass / rarity * ((cells.high > tuning.WILD_SIZE * left) | (cells.edges[:-1] == 0))
    return np.asarray(chances / chances.sum(axis=1, keepdims=True))


def _rows(chances: Array, masses: Array) -> tuple[Array, Array]:
    """Cumulative chances up to 1, and the log ratios to the true law that follow from them."""
    sums = np.cumsum(chances, axis=-1)
    rows = np.concatenate([0 * sums[..., :1], sums / sums[..., -1:]], axis=-1)
    with np.errstate(divide="ignore"):
        return rows, np.log(np.diff(rows) * sums[..., -1:] / np.maximum(masses, 1e-300)).clip(-LARGEST_EXPONENT)


def _extra_jobs(station: Station, found: Survey, stages: Stages, cut: Coarsening, masses: Array) -> Array:
    """By proposal, stage and cell: the jobs that it adds for each true customer. The true law is the last."""
    extra, customers = np.zeros((len(found.aims) + 1, *masses.shape)), np.diff(stages.edges)[:, None]
    for j, line in enumerate(zip(found.aims, stages.timelines, strict=True)):
        planning_tick.get()()
        extra[j] = masses * (_weights(station, stages, *line, cut.cutoff) - 1)
        crowding = 1 + extra[j].sum(axis=1, keepdims=True) * (not station.poisson)
        extra[j] += (
            tuning.WILD_JOBS / len(customers) / customers * crowding * _wild(station, stages, *line) * (masses > 0)
        )
    return coarsen(extra, _BITS)


def _gap_proposals(station: Station, stages: Stages, gains: Array) -> tuple[Cells, Array, Array]:
    """Cells, rows and log ratios. Poisson arrivals need none: their rate changes."""
    arrivals, customers = arrivals_of(station.gaps), np.diff(stages.edges)
    planned = [customers / np.maximum(np.diff(line.ahead(stages.edges)), 1e-300) for line in stages.timelines]
    most = arrivals.gain(tuning.MOST_CROWDING * np.array([*planned, 0 * customers]))
    theta = coarsen(arrivals.growth(np.minimum(gains, most)) * (gains > 0), _BITS)
    cells = Cells.cut(station.gaps, np.empty(0)) if station.poisson else gap_cells(station.gaps, float(theta.max()))
    untilted = np.minimum(tuning.WILD_JOBS / len(customers) / customers, 1)[:, None]
    return cells, *_rows((1 - untilted) * tilted_gaps(cells, theta) + untilted * cells.mass, cells.mass)


def aimed_kernel(station: Station, level: float, found: Survey, stages: Stages, cut: Coarsening) -> AimedServersPlan:
    """Stages run from now back, until they go into the plan."""
    cells, customers, coarse = stages.cells, np.diff(stages.edges), cut.cutoff > 0
    timed, drawn = coarse | station.poisson, np.arange(len(cells)) < cut.large[:, None]
    masses = cells.mass * drawn
    masses[coarse, -1] = cut.lumps[coarse]
    extra = _extra_jobs(station, found, stages, cut, masses)
    added = extra.sum(axis=2)
    size_rows, size_ratios = _rows((masses + extra) / (1 + added * ~timed)[..., None], masses)
    gaps, gap_rows, gap_ratios = _gap_proposals(station, stages, np.log1p(added * ~timed))
    gap_ratios[:, timed, -1] = -station.rate * added[:, timed]

    mean_gap = station.gaps.mean
    ends = np.append(-station.threshold(level), stages.edges[1:-1] * mean_gap)
    shares = coarsen(np.append(found.shares * (1 - tuning.TRUE_LAW_SHARE), tuning.TRUE_LAW_SHARE), _BITS)
    small, squares = (((cells.mass * cells.mean**power * ~drawn).sum(axis=1))[coarse] for power in (1, 2))
    small_jobs = math.ceil(station.rate * small[0]) if coarse.any() else 0
    return AimedServersPlan(
        servers=station.servers,
        free_words=words_for(station.servers),
        poisson=int(station.poisson),
        level=station.threshold(level),
        unaided=station.unaided(level),
        cumulative_share=np.append(0, np.cumsum(shares[:-1])) / shares.sum(),
        first_density=np.log(shares / shares.sum()),
        first_ahead=stages.edges[-1] * mean_gap * station.poisson,
        extent=(ends if station.poisson else np.where(coarse, customers * mean_gap, customers))[::-1],
        fluid=station.rate * np.maximum(small - (cut.lumps * cut.cutoff)[coarse], 0)[::-1],
        lump=cut.cutoff[coarse][::-1],
        small_jobs=small_jobs,
        rest=small_jobs and station.rate * squares[0] / (2 * small_jobs),
        gap=(mean_gap / (masses.sum(axis=1) + added))[:, ::-1],
        log_ratio=np.concatenate([size_ratios, gap_ratios], axis=2).transpose(1, 2, 0)[::-1].copy(),
        sampler=Sampler.of([(station.service, cells, size_rows[:, ::-1]), (station.gaps, gaps, gap_rows[:, ::-1])]),
        own_service=[station.service.sf] * station.sojourn,
    )
