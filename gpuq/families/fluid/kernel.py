"""Turns a design into the kernel's plan: who answers for which passage, how far to draw, and how often."""

import math
from typing import NamedTuple

import numpy as np

from gpuq.arrays import Array
from gpuq.estimators.plan import just_above
from gpuq.families.base import Question
from gpuq.families.fluid import tuning
from gpuq.families.fluid.coarsening import FOREVER
from gpuq.families.fluid.design import Design
from gpuq.families.fluid.goal import Goal
from gpuq.families.fluid.model import Fluid
from gpuq.families.fluid.outlook import NEVER
from gpuq.families.fluid.packing import number_tilts, pack_input, pack_planting
from gpuq.families.fluid.proposals import UNTILTED, Proposal
from gpuq.families.fluid.roulette import allocate, forecast_of, redraws
from gpuq.families.fluid.twin import scans
from gpuq.families.fluid.twin.long_periods import AMOUNT, MEAN_COUNT
from gpuq.families.fluid.twin.replication import FluidPlan, Proposals, room_for, words_for
from gpuq.families.fluid.twin.resampling import Resampling
from gpuq.families.measures import ACTIVITY_PERIOD, BUSY_PERIOD, PMF, TAIL, TAIL_AT_ONSET

_KINDS = {
    TAIL: scans.TAIL,
    PMF: scans.PMF,
    TAIL_AT_ONSET: scans.ONSET,
    BUSY_PERIOD: scans.BUSY,
    ACTIVITY_PERIOD: scans.ACTIVITY,
}


def _windows(design: Design) -> tuple[Array, Array, Array]:
    """For each proposal: the trapezoids of passage times that it answers for, untilted and tilted; and the two times
    that a scan needs."""
    goal, proposals = design.goal, design.proposals
    times = np.array([proposal.horizon for proposal in proposals])
    if goal.is_passage:
        corners = times[:, None, None] * np.array([tuning.RESPONSIBILITY, design.tilted_responsibility])
        always_tilted, unplanted = np.transpose([(p.columns[0] != UNTILTED, p.planting is None) for p in proposals])
        corners[always_tilted, 0] = corners[always_tilted, 1]
        corners[times <= design.prompt, :, :2] = corners[np.argmax(unplanted & ~always_tilted), :, :2] = -2, -1
        early, late = np.zeros(len(times)), np.minimum(corners[:, 0, 3], goal.deadline)
    else:
        late = np.array([proposal.late for proposal in proposals])
        late = np.ceil(late) if goal.traffic.slotted else late
        ends = np.unique(late)
        early, corners = (
            np.append(0, ends)[np.searchsorted(ends, late)],
            late[:, None, None] * np.tile([0.99, 0.999, 1.001, 1.01], (2, 1)),
        )
    first, top, falls, last = np.moveaxis(corners, -1, 0)
    return np.stack([first, 1 / (top - first), last, 1 / (last - falls)], axis=-1), early, late


def statistic_of(question: Question[Fluid], goal: Goal) -> scans.Statistic:
    traffic, measure = goal.traffic, goal.measure
    rounding = 1e-9 * min(traffic.period * traffic.peak, max(question.level, goal.first_horizon * traffic.peak))
    upper = just_above(goal.level * (1 + 1e-11), 1e9 * rounding / (traffic.peak if measure.is_duration else 1), False)
    lower = max(upper - goal.buffer, -FOREVER)
    if measure.is_loss and goal.is_passage:
        upper, lower = (goal.level, 0.0) if traffic.slotted else (goal.level - rounding, -rounding)
    elif measure == PMF:
        step = question.model._lattice_step()
        upper, lower = goal.level + step / 2, goal.level - step / 2
    rate_tolerance = 1e-12 * max(abs(traffic.capacity), traffic.peak)
    return scans.Statistic(
        kind=_KINDS.get(measure, scans.LOSS),
        windowed=int(not goal.is_passage),
        slotted=int(traffic.slotted),
        upper=upper,
        lower=lower,
        least_counted=-1.0
        if measure.is_duration
        else (lower if measure == PMF else goal.level) * (1 - 1e-9) - rounding,
        buffer=min(goal.buffer, FOREVER),
        window=goal.window,
        tolerance=rounding,
        rate_tolerance=rate_tolerance,
        silent_rate=min(float(group.rates[group.rates > 0].min()) for group in traffic.groups) / 2 - traffic.capacity,
    )


def _most_switches(events: Array, drawn: Array) -> int:
    """The least memory with which drawing the longer paths again, once for each part that fits, adds little work."""
    sizes = np.unique(room_for(events))
    redrawn = redraws(events, sizes[:, None]) @ (drawn * events)
    return int(sizes[np.argmax(redrawn <= max(tuning.REDRAWN_WORK * drawn @ events, redrawn[-1]))])


def _least_resampled(design: Design, proposal: Proposal, events: float) -> float:
    """The flows that add most hold nearly all the variance, and the others are most of the work."""
    goal, tilts = design.goal, design.tilts
    if not (tilts and goal.is_passage) or goal.is_rise or proposal.is_guard or (proposal.columns == UNTILTED).all():
        return math.inf
    if events < tuning.LEAST_RESAMPLED_EVENTS:
        return math.inf
    parts = [
        tilts.flow_rectangles(
            position, proposal.horizon, proposal.band.thresholds[position] if proposal.band else math.inf
        )
        for position, member in enumerate(goal.members)
        if member.group.arrival_rate
    ]
    flows = np.concatenate([np.zeros((1, 8)), *parts])
    amounts, counts = flows[np.argsort(flows[:, AMOUNT])][:, [AMOUNT, MEAN_COUNT]].T
    variances = np.cumsum(counts * amounts**2)
    least = amounts[np.searchsorted(variances, tuning.UNRESAMPLED_VARIANCE * variances[-1])]
    return max(float(least), 1e-300)


class LookBack(NamedTuple):
    """How far a path goes on after the passages that it answers for."""

    lengths: Array = np.zeros(1)
    chances: Array = np.ones(1)  # that it goes at least so far
    end: float = math.inf  # of any path


def first_round(kernel: FluidPlan) -> int:
    """The replications before a run may stop."""
    drawn = kernel.proposals.drawn_shares()
    affordable = np.clip(tuning.PILOT_EVENTS * 100 / (drawn @ kernel.proposals.events), 1000, 16_384)
    return int(max(affordable, tuning.PILOT_PATHS / drawn.sum()))


def build_kernel(
    design: Design, statistic: scans.Statistic, factor: float, look_back: LookBack | None = None
) -> FluidPlan:
    goal, grid, stages, proposals, tilts = design.goal, design.grid, design.stages, design.proposals, design.tilts
    times = np.array([proposal.horizon for proposal in proposals])
    windows, early, late = _windows(design)
    overlap = (windows[:, None, 0, 0] < windows[:, 0, 2]) & (windows[:, 0, 0] < windows[:, None, 0, 2])
    first_rival, end_rival = overlap.argmax(axis=1), len(times) - overlap[:, ::-1].argmax(axis=1)
    # A tilt's density needs the input up to its horizon.
    tilted = np.array([(proposal.columns != UNTILTED).any() for proposal in proposals])
    asks = overlap & tilted & (windows[:, 1, 0] < windows[:, None, 0, 2])
    foresight = 1 / design.tilted_responsibility[0] if goal.is_passage and tilts else 1.0
    least_foresight = float(times[tilted & (windows[:, 1, 0] < 0)].max(initial=0))
    known = np.minimum(np.maximum(late * foresight, least_foresight), times[end_rival - 1])
    ends = np.maximum(np.maximum(late, known), (asks * times).max(axis=1))
    lengths, chances, last = look_back or LookBack()
    ends = np.maximum(ends[:, None], np.minimum(late[:, None] + lengths, min(last, goal.deadline)))
    ends = np.ceil(ends) if goal.traffic.slotted else ends
    reach_events, reach_chances = stages.events(ends.ravel()), -np.diff(chances, append=0)
    events = reach_events.reshape(ends.shape) @ reach_chances

    forecasts = [forecast_of(goal, *pair, statistic.silent_rate) for pair in zip(proposals, events, strict=True)]
    shares, run_chance, least_doubt, drawn = allocate(goal, proposals, forecasts, events)
    least_resampled = np.array([_least_resampled(design, *pair) for pair in zip(proposals, events, strict=True)])
    switches = reach_events * np.repeat(1 + np.isfinite(least_resampled), len(chances))
    numbering = number_tilts(proposals)
    planting = pack_planting(goal, proposals, numbering, tilts)
    thresholds = planting.members[..., 0]
    flow_counts = [
        sum(
            float(part.rectangles[..., MEAN_COUNT].sum(axis=1).sum())
            for part in p.outlook.cells
            if part.member.group.arrival_rate
        )
        if p.band
        else 0.0
        for p in proposals
    ]
    bins = np.clip(reach_events / tuning.SWITCHES_PER_BIN, 3, tuning.MOST_BINS).astype(np.int64)
    return FluidPlan(
        input=pack_input(goal, grid, stages, proposals, ends, numbering, tilts),
        planting=planting,
        proposals=Proposals(
            share=shares,
            cumulative=np.append(0, np.cumsum(shares)),
            horizon=times,
            windows=windows,
            early=early,
            late=late,
            end=ends.ravel(),
            first_rival=first_rival,
            end_rival=end_rival,
            notable=np.array(
                [thresholds[first:end].min(axis=0) for first, end in zip(first_rival, end_rival, strict=True)]
            ),
            log_factor=-np.array(flow_counts),
            run_chance=run_chance,
            noise=np.array([forecast.noise for forecast in forecasts]),
            least_doubt=least_doubt,
            typical_excess=np.array([forecast.excess for forecast in forecasts]),
            least_resampled=least_resampled,
            bins=bins,
            switches=switches,
            events=events,
        ),
        statistic=statistic,
        resampling=Resampling(tuning.SLACK_PER_BEND, tuning.DEFENSIVE_PICKS),
        drift=goal.drift,
        factor=factor / (goal.window or 1),
        prior_forecast=0.0,
        noise_nodes=np.array(tuning.NOISE_NODES),
        noise_weights=np.array(tuning.NOISE_WEIGHTS),
        typical_score=goal.typical_score,
        typical_weight=tuning.TYPICAL_WEIGHT * design.likeliest + NEVER,
        least_weight=tuning.LEAST_WEIGHT,
        most_weight=tuning.MOST_WEIGHT,
        foresight=foresight,
        least_foresight=least_foresight,
        most_rivals=int((end_rival - first_rival).max()),
        switch_words=words_for(_most_switches(switches, np.outer(drawn, reach_chances).ravel())),
    )
