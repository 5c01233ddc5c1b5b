"""Plans the tail of the delay at several servers."""

import math
from dataclasses import replace

import numpy as np

from gpuq.estimators.plan import Plan
from gpuq.families.servers import tuning
from gpuq.families.servers.coarsening import coarsening_of
from gpuq.families.servers.crude import crude_plan, window_of
from gpuq.families.servers.proposals import aimed_kernel
from gpuq.families.servers.stages import Stages, stages_of
from gpuq.families.servers.station import Station
from gpuq.families.servers.survey import Survey, survey
from gpuq.families.servers.tilting import Tilt


def _unevenness(station: Station, found: Survey, stages: Stages) -> float:
    """How many times their usual size the largest scores may be."""
    if station.poisson:
        return tuning.STAIRS_UNEVENNESS if station.has_stairs else 1
    few = stages.openings < tuning.FEW_CUSTOMERS * (1 + station.gap_variation(station.memory)) + station.servers
    return float(tuning.COUNTED_UNEVENNESS + tuning.FEW_UNEVENNESS * found.parts[few].sum() / found.parts.sum())


def _part_between_pauses(station: Station, found: Survey) -> float:
    """Of the answer: long jobs within one burst, aimed at by a tilt alone, whose scores are then very skewed."""
    windows, gaps = np.array([aim.window for aim in found.aims]), station.gaps
    is_tilt = np.array([isinstance(aim, Tilt) for aim in found.aims])
    in_burst = (gaps.sf(windows) < tuning.BURST_END) & (gaps.integral(windows) > tuning.PAUSED_TIME * gaps.mean)
    by_long_jobs = station.hazard(windows) * station.service.mean < tuning.LONG_JOB_HAZARD
    return float(found.parts @ (is_tilt & in_burst & by_long_jobs) / found.parts.sum())


def servers_plan(station: Station, level: float, method: str) -> Plan:
    found = survey(station, level)
    stages = stages_of(station, level, found)
    uneven = _unevenness(station, found, stages)
    forgets = tuning.CRUDE_MEMORIES * station.memory * station.rate <= window_of(station)
    if method == "auto" and found.chance * math.sqrt(uneven) > tuning.CRUDE_CHANCE and forgets:
        plan = crude_plan(station, level)
        unseen = float(stages.lost(np.array(plan.pilot * window_of(station) / tuning.CRUDE_SIGHTINGS)))
        if unseen < tuning.CRUDE_UNSEEN and not plan.caveat:
            return replace(plan, minimum=plan.pilot, doubt=0.0, relative_doubt=unseen)
    forgotten = tuning.FORGOTTEN_MARGIN * float(stages.lost(stages.edges[-1]))
    cut = coarsening_of(station, level, found, stages)
    caveat, aided = "", max(found.chance - station.unaided(level), 0)
    if found.unplanted > tuning.MOST_UNCOVERED:
        caveat = f"this wait needs over {tuning.MOST_PLANTED} rare jobs at once, and no proposal staggers so many"
    elif found.left_out > tuning.MOST_UNCOVERED:
        caveat = "this wait has causes on more time scales than the proposals can cover"
    elif station.gaps.tail_index <= 2:
        caveat = "with gaps of infinite variance, customers do not come when the proposals expect them"
    elif not station.poisson and _part_between_pauses(station, found) > tuning.MOST_BETWEEN_PAUSES:
        caveat = "this wait comes of long jobs in a burst between long pauses, where the estimate tends to be low"
    return Plan(
        "importance",
        aimed_kernel(station, level, found, stages, cut),
        minimum=round(tuning.FEWEST_PATHS * uneven),
        pilot=round(tuning.PILOT * uneven),
        relative_doubt=cut.error + forgotten + tuning.ERROR_MARGIN * found.left_out,
        caveat=caveat,
        largest_score=tuning.LARGE_SCORE * uneven * aided * (1 + found.luck / tuning.DOUBLING_LUCK),
        lower_bound=station.lower_bound(level),
        cutoff=float(np.append(cut.cutoff[cut.cutoff > 0], 0)[0]),
    )
