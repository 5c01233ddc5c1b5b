"""From a goal to its proposals and stages, and what those leave out."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from gpuq.arrays import Array
from gpuq.estimators.plan import OutOfReach
from gpuq.families.fluid import tuning
from gpuq.families.fluid.coarsening import (
    Sensitivity,
    Stage,
    Stages,
    coarse_stage,
    exact_stage,
    judged_again,
    plan_stages,
)
from gpuq.families.fluid.goal import Goal
from gpuq.families.fluid.outlook import NEVER
from gpuq.families.fluid.proposals import UNTILTED, Horizon, Proposal, Refinement, natural, sensitivity, untilted
from gpuq.families.fluid.shares import weigh
from gpuq.families.fluid.survey import Survey, TimeGrid
from gpuq.families.fluid.tilting import Tilts
from gpuq.families.fluid.traffic import Traffic
from gpuq.families.fluid.unbroken import busy_by_luck
from gpuq.families.measures import BUSY_PERIOD, TAIL, TAIL_AT_ONSET

BLIND = "much of the answer may lie in paths that are too long, or have too many unlike sources, to aim at"
TOO_LONG = f"a path would need over {tuning.MOST_EVENTS:.0e} periods, and too few can be left out"
_HORIZONS_PER_PASSAGE = 5.0  # about this many count each one
_RUN_IN = 1.1  # a queue starts at least this many times as far back as the oldest busy period that is counted


@dataclass(frozen=True, eq=False)
class Design:
    goal: Goal
    grid: TimeGrid
    stages: Stages
    proposals: list[Proposal]
    bias: float  # at most, as a share of the answer
    tilts: Tilts | None = None
    prompt: float = 0.0  # proposals up to this horizon answer for passages from time 0 on
    tilted_responsibility: tuple[float, ...] = tuning.TILTED_RESPONSIBILITY
    likeliest: float = 0.0  # the chance of the likeliest target, on the high side
    sure: float = 0.0  # the same without rare luck from the short periods
    tilted_bound: float = 0.0  # Chernoff's, summed over the horizons that have only a tilt


def _first_stage_end(goal: Goal, peak: float) -> float:
    if goal.measure == TAIL_AT_ONSET:
        return 2 * goal.window or 16 * goal.traffic.period
    if goal.is_macroscopic and goal.drift > 0 and not goal.is_rise:
        return min(peak, max(goal.depth / goal.drift, 16 * goal.traffic.period))
    return 2 * max(peak, goal.window)


def _stages(
    goal: Goal, first_end: float, first: Stage | None, end: float, felt: Sensitivity, caps: Array, exact: bool
) -> Stages:
    if exact:
        return Stages.uniform(exact_stage(goal), first_end)
    if goal.is_rise:  # it may begin at any time, so every stage must be fine enough for a whole one
        own_caps = caps[felt.times > (first_end if first else 0)].min(axis=0, initial=math.inf)
        stage = coarse_stage(goal, 0, float(felt.times[-1]), felt, goal.coarsening_error, own_caps)
        stages = Stages.uniform(first or stage, first_end)
        return (
            replace(stages, stages=[first, stage])
            if first and stage.events_per_time < first.events_per_time
            else stages
        )
    return plan_stages(goal, first_end, first or (None if goal.is_macroscopic else exact_stage(goal)), end, felt, caps)


class _Past:
    """How far back a queue must start for its being empty now to be right."""

    def __init__(self, traffic: Traffic, buffer: float) -> None:
        survey = Survey(Goal(traffic, TAIL, 0.0, buffer))
        survey.finish(1.0)
        self.bounds = np.array([outlook.bound for outlook in survey.outlooks])
        self.felt = sensitivity([untilted(outlook) for outlook in survey.outlooks], _HORIZONS_PER_PASSAGE)[0]

    def affordable(self, stages: Stages, start: float) -> tuple[float, float]:
        """A time at least `start` back, and about the chance that an earlier passage matters."""
        events = stages.events(start + self.felt.times) - stages.events(np.array([start]))
        last = max(int(np.count_nonzero(events < tuning.TILTED_EVENTS)) - 1, 0)
        return start + float(self.felt.times[last]), 2 * float(self.bounds[last:].max())

    def telescope(self, proposals: list[Proposal], goal: Goal, last: float) -> list[Proposal]:
        """A queue that starts just before the periods that are counted, and corrections for earlier starts.

        Each correction is drawn in proportion to the square root of the chance that it is not 0.
        """
        first, middle = _RUN_IN * goal.reach, goal.reach - goal.window / 2
        steps = math.ceil(math.log(last / first, tuning.START_RATIO) - 1e-9)
        starts = np.geomspace(first, last, steps + 1)
        chances = [self.bounds[self.felt.times >= start - middle].max(initial=0) for start in starts[:-1]]
        shares = np.append(1, tuning.CORRECTION_SHARE * np.sqrt(np.clip(chances, tuning.LATE_SHARE, 1)))
        return [
            replace(proposal, importance=proposal.importance * share, late=float(start), corrects=start > first)
            for proposal in proposals
            for start, share in zip(starts, shares / shares.sum(), strict=True)
        ]


_past = lru_cache(maxsize=2)(_Past)  # the levels of a run share it


def _mattering(goal: Goal, horizons: list[Horizon], likeliest: float) -> tuple[list[Horizon], float]:
    """From the first horizon that matters to the last, and the bounds of those that do not, summed."""
    bounds = np.array([horizon.bound for horizon in horizons])
    matters = (bounds >= min(tuning.NEGLIGIBLE_SHARE * likeliest, bounds.max())) | goal.measure.is_duration
    first, last = np.flatnonzero(matters)[[0, -1]]
    kept = [
        h if own else h._replace(planted=(), tilted=None, near_miss=None)
        for h, own in zip(horizons, matters, strict=True)
    ]
    return kept[first : last + 1], float(bounds[~matters].sum())


def _tilted_bound(horizons: list[Horizon]) -> float:
    """Where a duration has several needs, they are guesses and bound nothing: see unbroken.py."""
    if any(horizon.outlook.target.series for horizon in horizons):
        return 0.0
    return sum(horizon.chance for horizon in horizons if horizon.tilted and not horizon.planted)


def _first_survey(goal: Goal) -> Survey:
    """A long window suits only an answer that long periods carry, and that falls slowly with the level."""
    survey = Survey(goal)
    survey.pass_peak()
    if goal.measure == BUSY_PERIOD and goal.level > 0:
        luck = busy_by_luck(goal.traffic, goal.level)
        gain = -math.log(luck) * goal.window / goal.reach  # a tilt is spread over the whole reach
        if gain > tuning.MOST_BUSY_WINDOW_GAIN and luck > tuning.NEGLIGIBLE_LUCK * max(o.sure for o in survey.outlooks):
            return Survey(replace(goal, longest_window=goal.level * tuning.MOST_WINDOW_GAIN / -math.log(luck)))
    if goal.is_passage or goal.is_common_content or goal.measure.is_duration:
        return survey
    gain = 0.0
    if goal.height < goal.level:
        at_level = Survey(Goal(goal.traffic, TAIL, goal.level, math.inf))
        at_level.pass_peak()
        gain = math.log((survey.peak + NEVER) / (at_level.peak + NEVER))
    lucky, steep = survey.lucky_share > tuning.MOST_AVERAGED_LUCK, gain > tuning.MOST_WINDOW_GAIN
    if not (lucky or steep):
        return survey
    return Survey(replace(goal, averaged=False, lucky=lucky, longest_window=goal.window / max(gain, 1)))


def design_for(goal: Goal, *, crude: bool) -> Design:
    """`crude` draws every period, from its true law; only the horizons are still stratified."""
    survey = _first_survey(goal)
    goal = survey.goal
    if goal.measure == BUSY_PERIOD and survey.outlooks[0].sure > tuning.COMMON_BUSY_PERIOD:
        return counting_design(goal, crude=crude)
    refined = Refinement(survey, crude=crude)
    likeliest = max(horizon.chance for horizon in refined.horizons.values()) + NEVER
    horizons, left_out = _mattering(goal, list(refined.horizons.values()), likeliest)
    bias = (survey.later + tuning.CHERNOFF_LOOSENESS * left_out + refined.unsure) / (likeliest * goal.scoring_share)

    felt, caps = sensitivity(horizons, sum(horizon.chance for horizon in horizons) + NEVER, refined.tilts)
    times, likely = felt.times, felt.times[felt.shares >= 0.7 * felt.shares.max()]
    peak, end = float(likely[likely <= 5 * likely[0]][-1]), 4 * max(horizon.outlook.band.end for horizon in horizons)
    if past := _past(goal.traffic, goal.buffer) if goal.measure == BUSY_PERIOD else None:
        older, end = past.felt.times > times[-1], end + past.felt.times[-1]
        felt = Sensitivity(*(np.append(own, other[older]) for own, other in zip(felt, past.felt, strict=True)))
        caps = np.pad(caps, ((0, older.sum()), (0, 0)), constant_values=math.inf)
    first_end = max(_first_stage_end(goal, peak), 1.01 * refined.tilts.times[-1] if refined.tilts else 0)
    tilted_stage = refined.stage and judged_again(goal, refined.stage, 2 * first_end, felt)
    stages = _stages(goal, first_end, tilted_stage, end, felt, caps, crude)
    start, unsettled = past.affordable(stages, _RUN_IN * goal.reach) if past else (0.0, 0.0)

    affordable = int(np.count_nonzero(stages.events(times) < tuning.MOST_EVENTS))
    if times[:affordable].max(initial=0) < peak:
        raise OutOfReach(TOO_LONG)
    bias += unsettled + stages.error + 2 * max((h.bound for h in horizons[affordable:]), default=0.0) / likeliest
    # Passages far earlier than their horizons matter only if they are likely from the very start.
    prompt = peak if refined.horizons[survey.outlooks[0]].chance > 0.02 * likeliest else float(times[0])
    proposals = weigh(goal, horizons[:affordable], crude=crude)
    if past:
        proposals = past.telescope(proposals, goal, start)
    tilted_share = sum(p.importance for p in proposals if p.columns[0] != UNTILTED and not p.is_guard)
    tilts_matter = max(refined.lucky_share, tilted_share) > tuning.MINOR_TILTS
    responsibility = tuning.TILTED_RESPONSIBILITY if tilts_matter else tuning.MINOR_TILTED_RESPONSIBILITY
    sure = max(outlook.sure for outlook in survey.outlooks)
    bound = _tilted_bound(horizons[:affordable])
    return Design(
        goal, survey.grid, stages, proposals, bias, refined.tilts, prompt, responsibility, likeliest, sure, bound
    )


def counting_design(goal: Goal, *, crude: bool) -> Design:
    """Counts busy periods under the true law, over a long window. All are longer than a negative level."""
    goal, past = replace(goal, common=True), _past(goal.traffic, goal.buffer)
    survey, caps = Survey(goal), np.full((len(past.felt.times), len(goal.members)), math.inf)
    first = _RUN_IN * goal.reach
    stages = _stages(goal, first, exact_stage(goal), 4 * first + past.felt.times[-1], past.felt, caps, crude)
    start, unsettled = past.affordable(stages, first)
    proposals = past.telescope([natural(survey.outlooks[0], 1.0)], goal, start)
    return Design(goal, survey.grid, stages, proposals, unsettled + stages.error)
