"""Turns the proposals into the kernel's tables: the chance of each cell of the laws, in each stage."""

import math

import numpy as np

from gpuq.arrays import Array, coarsen
from gpuq.estimators.cells import Cells
from gpuq.estimators.plan import planning_tick
from gpuq.estimators.sampler import Sampler, starts
from gpuq.families.servers import tuning
from gpuq.families.servers.aim import Aim
from gpuq.families.servers.aimed import AimedServersPlan
from gpuq.families.servers.arrivals import arrivals_of, gap_cells
from gpuq.families.servers.coarsening import Coarsening
from gpuq.families.servers.free_times import words_for
from gpuq.families.servers.own_service import OwnService
from gpuq.families.servers.rows import BITS, gap_rows, summed, wild_jobs
from gpuq.families.servers.stages import Stages, Timeline
from gpuq.families.servers.station import Station
from gpuq.families.servers.steered_rows import steered_rows, steered_times
from gpuq.families.servers.survey import Survey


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


def _extra_jobs(station: Station, found: Survey, stages: Stages, cut: Coarsening, masses: Array) -> Array:
    """By proposal, stage and cell: the jobs that it adds for each true customer. The true law is the last."""
    extra, customers = np.zeros((len(found.aims) + 1, *masses.shape)), np.diff(stages.edges)[:, None]
    for j, (aim, timeline) in enumerate(zip(found.aims, stages.timelines, strict=True)):
        planning_tick.get()()
        extra[j] = masses * (_weights(station, stages, aim, timeline, cut.cutoff) - 1)
        if timeline.steers_early:  # an ordinary customer must stay likely
            extra[j] /= np.maximum(extra[j].sum(axis=1, keepdims=True) / tuning.MOST_ADDED, 1)
        crowding = 1 + extra[j].sum(axis=1, keepdims=True) * (not station.poisson)
        wild = wild_jobs(station, stages.cells, aim.level + timeline.ahead(stages.edges[1:]).clip(0))
        extra[j] += tuning.WILD_JOBS / len(customers) / customers * crowding * wild * (masses > 0)
    return coarsen(extra, BITS)


def _gap_tilts(station: Station, stages: Stages, gains: Array) -> Array:
    """By proposal and stage. Poisson arrivals need none: their rate changes."""
    arrivals, customers = arrivals_of(station.gaps), np.diff(stages.edges)
    planned = [customers / np.maximum(np.diff(line.ahead(stages.edges)), 1e-300) for line in stages.timelines]
    most = arrivals.gain(tuning.MOST_CROWDING * np.array([*planned, 0 * customers]))
    return coarsen(arrivals.growth(np.minimum(gains, most)) * (gains > 0), BITS)


def _unsteered(found: Survey, stages: Stages, longest: float) -> Array:
    """By proposal and stage: whether its window is yet to open, or is still too long for the steering's tables."""
    reach = [
        line.customers(max(longest - aim.level, 0)) for aim, line in zip(found.aims, stages.timelines, strict=True)
    ]
    return np.asarray(stages.edges[1:] > np.append(np.minimum(stages.openings, reach), -np.inf)[:, None])


def _own_service(station: Station, level: float, found: Survey) -> tuple[Cells, Array, Array]:
    """Cells; and rows and log ratios by proposal."""
    own = OwnService.of(station, level)
    chances = own.chances(found.levels, found.log_chances)[
        np.searchsorted(found.levels, [aim.level for aim in found.aims])
    ]
    true, even = own.masses / own.masses.sum(), (own.masses > 0) / np.count_nonzero(own.masses)
    chances = coarsen(chances / chances.sum(axis=1, keepdims=True).clip(1e-300) + tuning.ANY_OWN_SERVICE * even, BITS)
    return own.cells, *summed(np.vstack([chances / chances.sum(axis=1, keepdims=True), true]), own.cells.mass)


def aimed_kernel(station: Station, level: float, found: Survey, stages: Stages, cut: Coarsening) -> AimedServersPlan:
    """Stages run from now back, until they go into the plan."""
    cells, customers, coarse = stages.cells, np.diff(stages.edges), cut.cutoff > 0
    timed, drawn = coarse | station.poisson, np.arange(len(cells)) < cut.large[:, None]
    masses = cells.mass * drawn
    masses[coarse, -1] = cut.lumps[coarse]
    extra = _extra_jobs(station, found, stages, cut, masses)
    added = extra.sum(axis=2)
    size_rows, size_ratios = summed((masses + extra) / (1 + added * ~timed)[..., None], masses)
    theta, times = _gap_tilts(station, stages, np.log1p(added * ~timed)), steered_times(station, found)
    strongest = max(theta.max(), tuning.STRONGEST_GAP_TILT * station.servers * found.aims[0].price)
    gaps = Cells.cut(station.gaps, np.empty(0)) if station.poisson else gap_cells(station.gaps, strongest)
    gaps_rows, gap_ratios = gap_rows(gaps, theta, tuning.WILD_JOBS / len(customers) / customers)
    gap_ratios[:, timed, -1] = -station.rate * added[:, timed]
    ratios = np.concatenate([size_ratios, gap_ratios], axis=2)

    # Proposals go in the order in which they keep their own rows longest, so those that do are the first in any stage.
    unsteered = _unsteered(found, stages, times.edges[-1])
    order = np.argsort(-unsteered.sum(axis=1), kind="stable")
    own = [(order[:count], stage) for stage, count in enumerate(unsteered.sum(axis=0))][::-1]
    steering, steered_sizes, steered_gaps = steered_rows(station, stages, times, gaps)
    choices = [
        (station.service, cells, np.vstack([*(size_rows[place] for place in own), steered_sizes])),
        (station.gaps, gaps, np.vstack([*(gaps_rows[place] for place in own), steered_gaps])),
    ]
    own_ratios = np.empty((len(order), 0))
    if station.sojourn:
        own_cells, own_rows, own_ratios = _own_service(station, level, found)
        choices.append((station.service, own_cells, own_rows[order]))

    mean_gap, threshold = station.gaps.mean, station.threshold(level)
    ends = stages.edges[:-1] * mean_gap
    ends = np.append(-1, (ends / np.where(ends < 0, max(threshold, 1e-300), 1))[1:])
    shares = coarsen(np.append(found.shares * (1 - tuning.TRUE_LAW_SHARE), tuning.TRUE_LAW_SHARE), BITS)[order]
    small, squares = (((cells.mass * cells.mean**power * ~drawn).sum(axis=1))[coarse] for power in (1, 2))
    small_jobs = math.ceil(station.rate * small[0]) if coarse.any() else 0
    return AimedServersPlan(
        servers=station.servers,
        free_words=words_for(station.servers),
        poisson=int(station.poisson),
        mean_gap=mean_gap,
        level=threshold,
        unaided=station.unaided(level),
        cumulative_share=np.append(0, np.cumsum(shares[:-1])) / shares.sum(),
        first_density=np.log(shares / shares.sum()),
        own_log_ratio=own_ratios[order].T.copy(),
        first_ahead=stages.edges[-1] * mean_gap * station.poisson,
        customers=stages.edges[::-1],
        extent=(ends if station.poisson else np.where(coarse, customers * mean_gap, customers))[::-1],
        fluid=station.rate * np.maximum(small - (cut.lumps * cut.cutoff)[coarse], 0)[::-1],
        large=cut.large[coarse][::-1],
        lump=cut.cutoff[coarse][::-1],
        lumps=cut.lumps[coarse][::-1],
        small_jobs=small_jobs,
        rest=small_jobs and station.rate * squares[0] / (2 * small_jobs),
        first_row=starts([len(proposals) for proposals, _ in own]),
        log_ratio=np.concatenate([ratios[place].T.ravel() for place in own]),
        sampler=Sampler.of(choices),
        steering=steering,
    )
