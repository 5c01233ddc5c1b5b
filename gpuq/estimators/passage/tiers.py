"""Where a path may leap, how far, and with what bias."""

from dataclasses import dataclass

import numpy as np

from gpuq.arrays import Array, coarsen
from gpuq.estimators.passage import tuning
from gpuq.estimators.passage.guide import Guide
from gpuq.estimators.passage.leaps import FIELDS, Leaps, function_tables
from gpuq.estimators.passage.periods import lost_period
from gpuq.estimators.passage.proposals import Proposals, interpolated
from gpuq.estimators.passage.small_values import POWERS, small_values
from gpuq.estimators.walk.tuning import TINY

_FOURTH_DIFFERENCE = np.array([1, -4, 6, -4, 1])
_LONGEST_LEAP = 2.0**200


@dataclass(frozen=True)
class Pace:
    leaps: Leaps
    steps: float  # of a path that passes, on average
    bias: float = 0.0  # as a share of the answer
    cutoff: float = 0.0


def _roughness(proposals: Proposals) -> tuple[Array, Array]:
    """By row epoch and live node: the importance's relative slope, and the fourth root of its fourth derivative.

    The second sees a small steep part, such as a light-tailed route beside a big jump, which the slope does not.
    """
    mesh, logs = proposals.mesh, proposals.logs[:, 0]
    slope = np.pad(np.abs(np.diff(logs)) / np.diff(mesh.centres), ((0, 0), (1, 1)))
    slope = np.maximum(slope[:, :-1], slope[:, 1:])
    spacing = np.maximum(1.5 * np.diff(mesh.edges)[mesh.live], mesh.span / 64)
    below = np.inf if mesh.passage.reflects else mesh.centres - mesh.floor
    spacing = np.minimum(spacing, np.minimum(mesh.top - mesh.centres, below) / 2.1)
    stencil = mesh.centres[:, None] + spacing[:, None] * np.arange(-2, 3)
    around = interpolated(logs, mesh.centres, np.maximum(stencil, 2 * mesh.floor - stencil))
    fourth = np.abs((np.exp(around - logs[..., None]) * _FOURTH_DIFFERENCE).sum(axis=-1)) ** 0.25 / spacing
    fourth = np.pad(fourth, ((0, 0), (1, 1)), "edge")
    return slope, np.max([slope, fourth[:, :-2], fourth[:, 1:-1], fourth[:, 2:]], axis=0)


class _Tiers:
    def __init__(self, proposals: Proposals) -> None:
        self.proposals, self.mesh = proposals, proposals.mesh
        mesh, stages, steps = self.mesh, proposals.setup.stages, self.mesh.passage.steps
        longest = min(steps / tuning.LEAPS_PER_HORIZON, _LONGEST_LEAP)
        self.lengths = tuning.SHORTEST_LEAP * 2.0 ** np.arange(int(np.log2(longest / tuning.SHORTEST_LEAP)) + 1)
        rarity = tuning.LARGE_PER_LEAP / len(stages)
        by_stage = [
            small_values(stage.laws[0], mesh.cells(stage.laws[0], index), self.lengths, rarity, steps)
            for index, stage in enumerate(stages)
        ]
        self.errors = np.array([[small.errors for small in own] for own in by_stage])  # by stage, tier and power
        self.fields = np.array([[small[:-1] for small in own] for own in by_stage]).T  # by field, tier and stage
        base, mean, self.variance, self.bend, _, self.grain, self.cell, self.chance, cutoff = self.fields
        self.mean, self.scales = base + mean, np.array([stage.scale for stage in stages])
        self.total_variance = (self.variance * self.scales**2).sum(axis=1)
        self.cutoffs = (cutoff * np.abs(self.scales)).max(axis=1)

    def clearance(self) -> Array:
        drift = np.abs((self.mean * self.scales).sum(axis=1))
        parts = drift * self.lengths, np.sqrt(self.total_variance * self.lengths), self.cutoffs
        return np.maximum.accumulate(sum(times * part for times, part in zip(tuning.CLEARANCE, parts, strict=True)))

    def reflection_shifts(self) -> Array:
        """How far a Brownian reflection may misplace the content: the undershoot, the skew and the lattice."""
        undershoot = (self.variance[:, 0] + self.mean[:, 0] ** 2) / (2 * self.mean[:, 0] + TINY)
        skew = (np.abs(self.bend) * self.variance).sum(axis=1) / (self.total_variance + TINY)
        return undershoot + 2 * skew + self.grain.max(axis=1) / 2

    def limits(self) -> tuple[Array, Array]:
        """The highest tier by row epoch and live node; and each tier's relative error there, per step."""
        proposals, mesh, passage = self.proposals, self.mesh, self.mesh.passage
        slope, roughness = (part[..., None] for part in _roughness(proposals))
        scales = np.array([mesh.scale(stage) for stage in range(len(self.scales))])
        drift = np.abs((self.mean * scales).sum(axis=1) + mesh.shift(0))
        error, variance, gain = np.zeros((3, *slope.shape[:2], len(self.lengths)))
        for stage, scale in enumerate(np.abs(scales)):
            lean = np.abs(proposals.leans[:, mesh.live, stage, None]) * (passage.timed and not stage)
            first, tilt = np.maximum(scale * slope, lean), np.minimum(np.maximum(scale * roughness, lean), 1e30)
            error += first * self.errors[stage, :, 0]
            error += sum(tilt**power * self.errors[stage, :, power - 1] for power in POWERS)
            variance += tilt**2 * self.variance[:, stage]
            gain += first**2 * self.variance[:, stage]
        duration = self.mean[:, 0] if passage.timed else 1
        fits = error <= tuning.LEAP_ERROR * (gain + slope * drift + 1 / passage.steps) + slope * (
            self.errors[..., 0] * np.abs(scales)[:, None]
        ).sum(axis=0)
        fits &= (variance * self.lengths <= tuning.LEAP_SPREAD**2) & (slope * drift * self.lengths <= tuning.LEAP_DRIFT)
        fits &= tuning.LEAPS_PER_HORIZON * duration * self.lengths <= proposals.times[:, None, None]
        return (fits * np.arange(1, len(self.lengths) + 1)).max(axis=-1), error

    def _boosts(self) -> Array:
        """So that, without a tilt, each stage ends a leap as often as it would."""
        rate = -np.log1p(-self.chance).sum(axis=1, keepdims=True) + TINY
        steps = -np.expm1(-rate * self.lengths[:, None]) / rate
        later = self.chance.sum(axis=1, keepdims=True) - np.cumsum(self.chance, axis=1)
        return steps / (1 - steps * (rate - later))

    def leaps(self, highest: Array, off_floor: float) -> Leaps:
        def from_tier_0(values: Array, first: float = 0.0) -> Array:
            return np.concatenate([np.full((1, *values.shape[1:]), first), values]).ravel()

        return Leaps(
            off_floor=off_floor,
            variance=from_tier_0(self.total_variance),
            length=from_tier_0(self.lengths, 1),
            clearance=from_tier_0(self.clearance()),
            log_small=from_tier_0(np.log1p(-self.chance).sum(axis=1)),
            first_small=from_tier_0(self.cell).astype(np.int64),
            boost=from_tier_0(self._boosts(), 1),
            small=from_tier_0(self.fields[:FIELDS].transpose(1, 2, 0)),
            highest=np.pad(highest, ((0, 0), (self.mesh.live.start, 1)), "edge").ravel(),
            lean=coarsen(self.proposals.leans).ravel(),
            functions=function_tables(),
        )


def _reflected_tier(guide: Guide, tiers: _Tiers) -> tuple[int, float]:
    """The highest tier that may be reflected at 0, and its bias."""
    shifts = tiers.reflection_shifts()
    if not guide.mesh.passage.reflects or shifts[0] > tuning.FLOOR_BIAS * guide.mesh.setup.level:
        return 0, 0.0
    biases = np.maximum.accumulate([guide.effect_of_shift(shift) for shift in shifts.tolist()])
    # Leaps far shorter than this would cost more, and longer ones would gain little.
    enough = int(np.searchsorted(tiers.lengths, guide.steps / tuning.SHORTEST_LEAPT_PATH)) + 3
    tier = min(int(np.searchsorted(biases, tuning.FLOOR_BIAS, "right")), enough)
    return tier, float(biases[tier - 1]) if tier else 0.0


def _period_bias(guide: Guide, tiers: _Tiers) -> float:
    """Smoothing a staircase misplaces the walk by up to half a period."""
    setup = guide.mesh.setup
    climb = min(guide.steps, setup.crossing_steps(guide.mesh.span))
    steps = tuning.PERIOD_STEPS * max(climb, tuning.SHORTEST_LEAPT_PATH)
    tier = int(np.searchsorted(tiers.lengths[:-1], steps))
    drift, scatter = abs(float(tiers.mean[tier] @ tiers.scales)), 0.0
    if climb < tuning.UNHURRIED_CLIMB * guide.mesh.passage.steps:
        scatter = min(float(np.sqrt(tiers.total_variance[tier] * steps)) / (drift + TINY), steps)

    def matters(period: float) -> bool:
        return guide.effect_of_shift(period / 2) > tuning.CROSSING_ERROR

    period = lost_period(setup.stages, tiers.grain[tier], tiers.variance[tier], steps, scatter, matters)
    return float(f"{guide.effect_of_shift(period / 2):.2g}")


def pace(guide: Guide, proposals: Proposals) -> Pace:
    """With leaps, where the steps are independent and leaps save enough of them."""
    mesh, backward = guide.mesh, guide.backward
    exact = Pace(Leaps.none(len(mesh.setup.stages)), guide.steps)
    if guide.steps <= tuning.SHORTEST_LEAPT_PATH or mesh.setup.phases > 1:
        return exact
    tiers = _Tiers(proposals)
    (highest, error), clearance = tiers.limits(), tiers.clearance()
    reflected, floor_bias = _reflected_tier(guide, tiers)
    off_floor = float(clearance[reflected - 1]) if reflected else 0.0
    room = mesh.frame * backward.width * np.arange(backward.epochs + 1)[:, None] - mesh.centres
    clear = np.searchsorted(clearance, np.minimum(room, np.maximum(mesh.passage.depth - room, off_floor)), "right")
    tier = np.minimum(highest[proposals.row_epoch], clear)
    own_error = error[proposals.row_epoch[:, None], np.arange(len(mesh.centres)), tier - 1] * (tier > 0)
    cost = np.where(tier > 0, tuning.LEAP_COST / tiers.lengths[tier - 1], 1)
    steps, bias = guide.along_paths(np.stack([cost, own_error], axis=-1)).tolist()
    # Within an epoch a moving level may be far from a node for most of the steps, so the saving is not seen there.
    if guide.steps < tuning.LEAST_SAVING * steps and not mesh.frame:
        return exact
    if (period_bias := _period_bias(guide, tiers)) > tuning.PERIOD_BIAS:
        return exact
    cutoff = float(tiers.cutoffs[max(tier[-1, np.abs(mesh.centres - mesh.start).argmin()] - 1, 0)])
    bias = tuning.LEAP_ALLOWANCE * bias + tuning.CROSSING_ERROR + floor_bias + period_bias
    return Pace(tiers.leaps(highest, off_floor), min(steps, 10 * tuning.SHORTEST_LEAPT_PATH), bias, cutoff)
