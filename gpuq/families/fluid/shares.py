"""How much each proposal matters."""

import math
from dataclasses import replace

import numpy as np

from gpuq.arrays import Array
from gpuq.families.fluid import tuning
from gpuq.families.fluid.goal import Goal
from gpuq.families.fluid.outlook import NEVER
from gpuq.families.fluid.proposals import Horizon, Proposal, natural
from gpuq.families.fluid.unbroken import unaimed_chance
from gpuq.families.measures import TAIL


def weigh(goal: Goal, horizons: list[Horizon], *, crude: bool) -> list[Proposal]:
    """Their proposals, in the order of their horizons, with importances that sum to 1."""
    times, chances = np.transpose([(horizon.outlook.target.horizon, horizon.chance + NEVER) for horizon in horizons])
    series = np.array([horizon.outlook.target.series for horizon in horizons])
    scale = np.ones(len(horizons))
    if goal.measure.is_duration:  # the needs of a duration are guesses, so their chances do not compare
        # Periods that are planted up to the last horizon may begin anywhere in the window, so it does for all.
        scale = np.array([tuning.EARLY_DURATION_SHARE if h.planted else 1.0 for h in horizons]) ** (times < times.max())
        scale *= (1 + 2 * (series == 0)) / np.bincount(series, chances * scale)[series] * (chances > 1e-100)
    elif goal.drift > 0:  # a late passage counts only if the content ends near the level, or stays below the buffer
        likely = times[np.argmax(chances > 0.5 * chances.max())]
        draining = (goal.buffer - goal.level) / goal.drift if not goal.measure.is_point else 0
        scale = np.minimum(2 * (likely + draining) / times, 1) ** (1 + goal.measure.is_loss)
        if goal.measure == TAIL and goal.averaged and not goal.is_common_content:
            scale *= _time_above(times, likely, goal.window)
    total = float(chances @ scale) + NEVER

    main, plain = [], []
    for position, horizon in enumerate(horizons):
        near = float(chances[(series == series[position]) & (np.abs(np.log(times / times[position])) < 0.35)].max())
        if horizon.planted:
            strict, loose = horizon.planted[0], horizon.planted[-1]
            # A loose proposal may count sets that just fail, so its own chance is no guide.
            shares = (
                min(strict.importance, horizon.chance),
                min(loose.importance, near) + 1e-3 * min(loose.importance, total / max(scale[position], 1)),
            )
            main += [
                replace(p, importance=0.6 * s * scale[position]) for p, s in zip((strict, loose), shares, strict=True)
            ]
        if horizon.tilted and not horizon.planted:
            main.append(replace(horizon.tilted, importance=horizon.chance * scale[position]))
        elif horizon.tilted:
            share = tuning.PLAIN_TILT_SHARE_IF_REPEATS if horizon.repeats else tuning.PLAIN_TILT_SHARE
            # Neyman's share is the root of chance times bound, but the chance leaves out a source's second long period.
            neyman = math.sqrt(horizon.bound * min(horizon.chance, horizon.bound))
            bound = max(neyman, min(horizon.bound, tuning.LEAST_GUARDED * float(chances.max())))
            plain.append((horizon.tilted, share, min(bound * scale[position], total)))
    main = _normalised(main, 1)
    main = [
        replace(own, importance=own.importance + cover.importance)
        for own, cover in zip(main, _normalised(main, tuning.COVER_SHARE, 0.5), strict=True)
    ]
    if plain:
        guards = [replace(p, importance=share * bound, is_guard=True) for p, share, bound in plain]
        main += _normalised(guards, min(sum(p.importance for p in guards) / total, max(share for _, share, _ in plain)))
    near_misses = [
        replace(h.near_miss, importance=h.near_miss.importance * own)
        for h, own in zip(horizons, scale, strict=True)
        if h.near_miss
    ]
    near_share = min(sum(proposal.importance for proposal in near_misses) / total, tuning.NEAR_MISS_SHARE)
    main += _normalised(near_misses, near_share, tuning.NEAR_MISS_POWER)
    main = [proposal for proposal in main if proposal.importance > 0]
    lates = _lates(goal, horizons)
    every = _normalised(main * (not crude) + _natural(goal, horizons, main, lates), 1)
    every = [replace(p, late=float(lates[np.searchsorted(lates, p.horizon)])) for p in every]
    return sorted(every, key=lambda proposal: proposal.horizon)


def _time_above(times: Array, likely: float, window: float) -> Array:
    """Roughly what a passage by each horizon scores over a window: one that has only just come scores little.

    Horizons far before the likely one belong to a faster route, which must not lose its share to the slower.
    """
    rising = np.clip((times / (tuning.FULL_WINDOW * (likely + window))) ** 2, tuning.LEAST_WINDOW_SHARE, 1)
    return np.where(times < tuning.FASTER_ROUTE * likely, 1, rising)


def _lates(goal: Goal, horizons: list[Horizon]) -> Array:
    """The horizons at which one set of proposals hands over to the next."""
    if goal.measure.is_duration:
        return np.array([max(horizons[-1].outlook.band.end, horizons[-1].outlook.target.horizon)])
    lates = [horizons[-1].outlook.target.horizon + goal.window]
    for time in [horizon.outlook.target.horizon for horizon in reversed(horizons)]:
        if 2 * goal.window < time < lates[-1] / (1.5 if goal.is_passage else 2):
            lates.append(time)
    return np.array(lates[::-1])


def _normalised(proposals: list[Proposal], total: float, power: float = 1) -> list[Proposal]:
    weights = np.array([proposal.importance for proposal in proposals]) ** power
    weights *= total / max(weights.sum(), 1e-300)
    return [replace(proposal, importance=float(weight)) for proposal, weight in zip(proposals, weights, strict=True)]


def _natural(goal: Goal, horizons: list[Horizon], others: list[Proposal], lates: Array) -> list[Proposal]:
    """Enough proposals under the true law to answer for every passage."""
    outlooks = list({np.searchsorted(lates, h.outlook.target.horizon): h.outlook for h in horizons}.values())
    times, shares = np.reshape([(proposal.horizon, proposal.importance) for proposal in others], (-1, 2)).T
    nearby = [shares[np.abs(np.log(times / outlook.target.horizon)) < 0.7].sum() + 1e-6 for outlook in outlooks]
    is_guard = unaimed_chance(goal) < 1 / tuning.UNAIMED_PATIENCE
    every = [replace(natural(*pair), is_guard=is_guard) for pair in zip(outlooks, nearby, strict=True)]
    return _normalised(every, tuning.NATURAL_SHARE if is_guard else tuning.UNAIMED_NATURAL_SHARE)
