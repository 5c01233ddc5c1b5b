"""Turns a strategy into the fluid kernel's plan."""

import math
from dataclasses import replace

import numpy as np

from gpuq.estimators.fluid import meter
from gpuq.estimators.fluid.kinds import Layout
from gpuq.estimators.fluid.long_periods import Goal
from gpuq.estimators.fluid.simulate import FluidPlan, Turn
from gpuq.estimators.fluid.strategy import NEVER, Strategy, choose_strategy, plain_strategy
from gpuq.estimators.fluid.tilting import Cutter
from gpuq.estimators.plan import Plan
from gpuq.estimators.reductions import just_above
from gpuq.estimators.walk.crude import INFINITE_VARIANCE
from gpuq.models.question import LOSSES, Question
from gpuq.models.queues import Fluid
from gpuq.models.traffic import Traffic

_METERS = {
    "tail": meter.TAIL,
    "pmf": meter.PMF,
    "loss_rate": meter.LOSS,
    "loss_fraction": meter.LOSS,
    "tail_at_onset": meter.ONSET,
    "busy_period": meter.BUSY,
    "activity_period": meter.ACTIVITY,
}


def fluid_plan(question: Question, method: str) -> Plan:
    assert isinstance(question.model, Fluid)
    traffic = Traffic.of(question.model)
    goal = Goal(traffic, question.measure, question.level, question.buffer)
    strategy = replace(plain_strategy(goal), far=NEVER) if method == "crude" else choose_strategy(goal)
    kernel, denominator = _kernel(question, goal, strategy), None
    if question.measure == "busy_period":  # busy periods per unit of time: those longer than a negative duration
        plain = plain_strategy(goal)
        window = np.clip((strategy.window + strategy.path) / 8, plain.window / 4, plain.window)
        counting = _kernel(question, goal, replace(plain, window=float(window)))
        denominator = replace(counting, meter=replace(counting.meter, level=-0.5))
    if method == "crude":
        heaviest = min(g.tables[state].tail_index for g in traffic.groups for state in np.flatnonzero(g.rates))
        averaged = question.measure in (*LOSSES, "tail", "tail_at_onset") and heaviest <= 2
        return Plan("crude", kernel, pilot=512, caveat=INFINITE_VARIANCE * averaged, denominator=denominator)
    # Short paths are cheap and their scores skewed, so take many; long controlled ones average their own noise.
    events = len(kernel.roots) + 10 + (strategy.window + strategy.path) * traffic.events_per_time
    fewest = 32 if strategy.controlled and question.measure != "pmf" else 1024
    pilot = int(np.clip(1.5e6 / events, fewest, 32_768))
    return Plan(
        "importance", kernel, minimum=min(pilot, 500), pilot=pilot, caveat=strategy.caveat, denominator=denominator
    )


def _kernel(question: Question, goal: Goal, strategy: Strategy) -> FluidPlan:
    traffic, measure, tilts, marks = goal.traffic, goal.measure, strategy.tilts, strategy.boost.marks
    window = math.ceil(strategy.window) if traffic.slotted else float(f"{strategy.window:.3g}")
    cutter = (
        tilts.cutter
        if tilts
        else Cutter(min(marks) / 4, 2 * max(marks), 0.7, traffic.slotted, marks)
        if marks
        else None
    )
    layout = Layout(traffic, window, cutter, strategy.boost, tilts)

    control, control_mean = np.tile([NEVER, 0, NEVER, 0, 0], (len(layout.kinds), 1)), 0.0
    for group, state in strategy.boost.lengths if strategy.controlled else ():
        if (climb := goal.surplus(group)[state] - goal.drift) > 1e-9 * goal.drift:
            limit, law = goal.limit_score(climb), group.tables[state]
            control[[kind.member == (group, state) for kind in layout.kinds]] = limit
            mean = limit[1] * law.integral(np.array(limit[0])) + limit[3] * law.integral(np.array(limit[2]))
            control_mean += group.count * group.starts[state] * float(mean + limit[4] * law.sf(limit[0]))

    per_onset = measure in ("tail_at_onset", "activity_period")
    remainder = 1 / traffic.drift if math.isinf(goal.buffer) and measure in ("tail", "pmf", "tail_at_onset") else 0.0
    scale = traffic.period * (1 if goal.is_duration else traffic.peak)
    above, promised = 0.0, 1.0 * (strategy.climb > 0 and measure in LOSSES)
    if strategy.climb > 0 and remainder and measure != "pmf":
        above = remainder * (traffic.onset_rate if per_onset else 1)
        promised = above + (measure == "tail") / strategy.climb
    surprise, turns = layout.surprises(window), []
    for kind, (_, _, expected) in zip(layout.kinds, surprise, strict=True):
        then = layout.kinds[following := layout.next_kind(kind)]
        activity = (then.rate > 0) - (kind.rate > 0)
        turns.append(Turn(following, kind.spawn, activity, then.rate - kind.rate, then.surplus, then.later - expected))
    roots, census, veteran, periods_per_time = map(np.array, zip(*layout.sources, strict=True))
    return FluidPlan(
        periods=layout.periods(strategy.planted_share),
        meter=meter.Meter(
            measure=_METERS[measure],
            slotted=int(traffic.slotted),
            level=just_above(goal.level * (1 + 1e-11), scale, question.model._lattice()),
            buffer=min(goal.buffer, NEVER),
            tolerance=1e-9 * traffic.period * traffic.peak,
        ),
        capacity=traffic.capacity,
        rate_tolerance=1e-10 * max(abs(traffic.capacity), traffic.peak),
        window=window,
        factor=1 / max(traffic.onset_rate, 1e-200) if per_onset else question.loss_unit,
        control_mean=control_mean,
        far=strategy.far if math.isinf(goal.buffer) else NEVER,
        remainder_score=remainder * (traffic.onset_rate if per_onset else measure == "tail"),
        remainder_divisor=remainder,
        leverage_above=above,
        leverage_promised=promised,
        longest_surprise=window,
        surprise=surprise.ravel(),
        leaves=2 ** max(len(roots) + layout.flow_slots - 1, 1).bit_length(),
        roots=roots,
        rate=np.array([kind.rate for kind in layout.kinds]),
        active=np.array([int(kind.rate > 0) for kind in layout.kinds]),
        whole=np.array([int(kind.whole) for kind in layout.kinds]),
        turns=turns,
        next_kind=np.array([turn.kind for turn in turns]),
        spawn=np.array([kind.spawn for kind in layout.kinds]),
        census=census,
        veteran=veteran,
        control=control.ravel(),
        events_per_time=traffic.events_per_time,
        periods_per_time=periods_per_time,
    )
