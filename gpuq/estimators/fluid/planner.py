"""Finds how a fluid buffer fills, and chooses the window, proposals and control variate to match."""

import math
from dataclasses import dataclass, replace

import numpy as np

from gpuq.estimators.fluid import meter
from gpuq.estimators.fluid.kinds import Layout
from gpuq.estimators.fluid.long_periods import Goal, Planting, plan_planting
from gpuq.estimators.fluid.simulate import FluidPlan
from gpuq.estimators.fluid.tilting import Cutter, Tilts, plan_tilts, survey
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
_NONE = 1e300
_MAX_TILTED_STATES = 400
_RARE_EXPONENT = 1.0


@dataclass(frozen=True)
class _Strategy:
    window: float
    planting: Planting | None = None
    tilts: Tilts | None = None
    planted_share: float = 1.0
    controlled: bool = False
    far: float = _NONE


def fluid_plan(question: Question, method: str) -> Plan:
    assert isinstance(question.model, Fluid)
    traffic = Traffic.of(question.model)
    goal = Goal(traffic, question.measure, question.level, question.buffer)
    sources = sum(group.count for group in traffic.groups)
    plain = _Strategy(window=max(256, 16 * sources) / traffic.events_per_time)
    strategy = plain if method == "crude" or goal.drift <= 0 else _choose(goal, plain)
    kernel = _kernel(question, goal, strategy)
    denominator = None
    if question.measure == "busy_period":  # busy periods per unit of time: those longer than a negative duration
        counting = _kernel(question, goal, replace(plain, far=_far(goal, 4)))
        denominator = replace(counting, meter=replace(counting.meter, level=-0.5))
    if method == "crude":
        heaviest = min(g.tables[state].tail_index for g in traffic.groups for state in np.flatnonzero(g.rates))
        averaged = question.measure in (*LOSSES, "tail", "tail_at_onset") and heaviest <= 2
        return Plan("crude", kernel, minimum=512, caveat=INFINITE_VARIANCE * averaged, denominator=denominator)
    # Long paths average their own noise, so fewer of them make a sample to be believed.
    events = sources + 16 * strategy.window * traffic.events_per_time
    minimum = int(np.clip(3e7 / events, 64, 2048)) if strategy.controlled else 2048
    return Plan("importance", kernel, minimum=minimum, denominator=denominator)


def _far(goal: Goal, multiple: float) -> float:
    height = goal.size * (goal.traffic.drift if goal.is_duration else 1)
    return multiple * height + 20 * goal.traffic.peak * goal.traffic.period if goal.traffic.drift > 0 else _NONE


def _choose(goal: Goal, plain: _Strategy) -> _Strategy:
    traffic, planting = goal.traffic, plan_planting(goal)
    can_tilt = sum(len(group.rates) for group in traffic.groups) <= _MAX_TILTED_STATES
    if planting:
        # Could periods of a quarter of the length do it instead, in numbers?
        caps = {member: length / 4 for member, (_, length) in planting.expected.items()}
        crowd = math.exp(-survey(goal, planting.length, caps).exponent) if can_tilt else 0
        if not can_tilt or (crowd < 0.05 * planting.probability and planting.steepness < 6 * planting.overlap):
            controlled = planting.overlap == 1 and planting.probability < 0.1
            share = 1 if goal.measure == "pmf" else 0.25 if controlled else 0.125
            return _Strategy(share * planting.length, planting, controlled=controlled, far=_far(goal, 1.5 if controlled else 4))
    if not can_tilt:
        return replace(plain, far=_far(goal, 4))
    rough = survey(goal, planting.length if planting else 0, {})
    if rough.exponent < _RARE_EXPONENT:
        return _Strategy(max(rough.memory, traffic.period), planting, far=_far(goal, 8))
    marks = tuple({length for _, length in planting.expected.values()}) if planting else ()
    tilts = plan_tilts(goal, rough, marks)
    window = min(tilts.time / 4, 1 / (tilts.theta * goal.drift))
    likely = planting is not None and planting.probability > 1e-3 * math.exp(-tilts.exponent)
    return _Strategy(window, planting, tilts, planted_share=0.3 if likely else 0.1, far=_far(goal, 4))


def _kernel(question: Question, goal: Goal, strategy: _Strategy) -> FluidPlan:
    traffic, measure, planting, tilts = goal.traffic, goal.measure, strategy.planting, strategy.tilts
    window = math.ceil(strategy.window) if traffic.slotted else float(f"{strategy.window:.3g}")
    cutter = tilts.cutter if tilts else None
    if planting and not tilts:
        lengths = tuple({length for _, length in planting.expected.values()})
        cutter = Cutter(min(lengths) / 8, 2 * max(lengths), 0.7, traffic.slotted, lengths)
    layout = Layout(traffic, window, cutter, planting, tilts)

    control, control_mean = np.tile([_NONE, 0, _NONE, 0, 0], (len(layout.kinds), 1)), 0.0
    for group, state in planting.expected if planting and strategy.controlled else ():
        if (climb := goal.surplus(group)[state] - goal.drift) > 1e-9 * goal.drift:
            limit, law = goal.limit_score(climb), group.tables[state]
            control[[kind.member == (group, state) for kind in layout.kinds]] = limit
            mean = limit[1] * law.integral(np.array(limit[0])) + limit[3] * law.integral(np.array(limit[2]))
            control_mean += group.count * group.starts[state] * float(mean + limit[4] * law.sf(limit[0]))

    per_onset = measure in ("tail_at_onset", "activity_period")
    remainder = 1 / traffic.drift if math.isinf(goal.buffer) and measure in ("tail", "pmf", "tail_at_onset") else 0.0
    scale = traffic.period * (1 if goal.is_duration else traffic.peak)
    roots, census, veteran, periods_per_time = map(np.array, zip(*layout.sources, strict=True))
    return FluidPlan(
        periods=layout.periods(strategy.planted_share),
        meter=meter.Meter(
            measure=_METERS[measure],
            slotted=int(traffic.slotted),
            level=just_above(goal.level * (1 + 1e-11), scale, question.model._lattice()),
            buffer=min(goal.buffer, _NONE),
            tolerance=1e-9 * traffic.period * traffic.peak,
        ),
        capacity=traffic.capacity,
        rate_tolerance=1e-10 * max(abs(traffic.capacity), traffic.peak),
        window=window,
        factor=1 / max(traffic.onset_rate, 1e-200) if per_onset else question.loss_unit,
        control_mean=control_mean,
        far=strategy.far if math.isinf(goal.buffer) else _NONE,
        remainder_score=remainder * (traffic.onset_rate if per_onset else measure == "tail"),
        remainder_divisor=remainder,
        leaves=max(len(roots) + layout.flow_slots, 2),
        roots=roots,
        rate=np.array([kind.rate for kind in layout.kinds]),
        active=np.array([int(kind.rate > 0) for kind in layout.kinds]),
        whole=np.array([int(kind.whole) for kind in layout.kinds]),
        spawn=np.array([kind.spawn for kind in layout.kinds]),
        census=census,
        veteran=veteran,
        control=control.ravel(),
        events_per_time=traffic.events_per_time,
        periods_per_time=periods_per_time,
    )
