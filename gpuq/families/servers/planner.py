"""Plans the tail of the delay at several servers."""

import math
from dataclasses import replace

import numpy as np

from gpuq.estimators.plan import Plan
from gpuq.families.servers import tuning
from gpuq.families.servers.coarsening import coarsening_of
from gpuq.families.servers.crude import crude_plan, window_of
from gpuq.families.servers.proposals import aimed_kernel
from gpuq.families.servers.stages import stages_of
from gpuq.families.servers.station import Station
from gpuq.families.servers.survey import survey


def _large_score(station: Station, level: float, chance: float) -> float:
    """One that a short run may well not have met. The scores are skewed, and such a run would read low."""
    stairs = tuning.NARROW_SCORE if station.service.constant or station.service.narrow else 1
    return tuning.LARGE_SCORE * stairs * max(-math.log(chance), 1) * max(chance - station.unaided(level), 0)


def servers_plan(station: Station, level: float, method: str) -> Plan:
    found = survey(station, level)
    stages = stages_of(station, level, found)
    forgets = tuning.CRUDE_MEMORIES * station.memory * station.rate <= window_of(station)
    if method == "auto" and found.chance > tuning.CRUDE_CHANCE and forgets:
        plan = crude_plan(station, level)
        unseen = float(stages.lost(np.array(plan.pilot * window_of(station) / tuning.CRUDE_SIGHTINGS)))
        if unseen < tuning.CRUDE_UNSEEN and not plan.caveat:
            return replace(plan, minimum=plan.pilot, doubt=0.0, relative_doubt=unseen)
    forgotten = tuning.FORGOTTEN_MARGIN * float(stages.lost(stages.edges[-1]))
    cut = coarsening_of(station, found, stages)
    caveat = ""
    if found.unplanted > tuning.MOST_UNCOVERED:
        caveat = f"this wait needs over {tuning.MOST_PLANTED} rare jobs at once, and no proposal staggers so many"
    elif found.left_out > tuning.MOST_UNCOVERED:
        caveat = "this wait has causes on more time scales than the proposals can cover"
    elif station.gaps.tail_index <= 2:
        caveat = "with gaps of infinite variance, customers do not come when the proposals expect them"
    return Plan(
        "importance",
        aimed_kernel(station, level, found, stages, cut),
        minimum=tuning.FEWEST_PATHS,
        pilot=tuning.PILOT,
        relative_doubt=cut.error + forgotten + tuning.ERROR_MARGIN * found.left_out,
        caveat=caveat,
        largest_score=_large_score(station, level, found.chance),
        lower_bound=station.lower_bound(level),
        cutoff=float(np.append(cut.cutoff[cut.cutoff > 0], 0)[0]),
    )
