"""Looks at horizons on every time scale, and keeps each proposal that may carry a part of the answer."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpuq.arrays import Array
from gpuq.estimators.cells import Cells
from gpuq.estimators.plan import OutOfReach, planning_tick
from gpuq.families.servers import tuning
from gpuq.families.servers.aim import Aim, mistiming
from gpuq.families.servers.own_service import OwnService
from gpuq.families.servers.planting import Planting, plantings
from gpuq.families.servers.renewals import renewals_of, size_thresholds
from gpuq.families.servers.station import Station
from gpuq.families.servers.tilting import Tilt, best_tilts
from gpuq.tables.tabulated import LARGEST

_NEVER = -1e4  # a log chance
_WIDEST = 2**tuning.HORIZON_HALVINGS  # steps of the grid between two horizons
_TURNOVER = 2  # long jobs, any of which may be too young for a later horizon
_AT_ONCE = 8  # of the widest strides


@dataclass(frozen=True)
class Survey:
    aims: list[Aim]
    parts: Array  # of the answer, roughly; 0 for a guard
    shares: Array  # of the replications
    levels: Array  # the waits aimed at,
    log_chances: Array  # and theirs, roughly
    chance: float  # the answer, roughly
    left_out: float  # the part of proposals that found no room
    unplanted: float  # the part that needs more long jobs than can be planted, or is beyond both kinds of proposal

    @property
    def luck(self) -> float:
        """That of the answer's usual route."""
        return float(np.array([aim.luck for aim in self.aims]) @ self.parts / self.parts.sum())


class _Horizon(NamedTuple):
    """The two kinds of proposal each overrate the chance somewhere, so the lower estimate counts."""

    log_chance: float
    chosen: Sequence[Aim]
    guards: Sequence[Aim]
    sound: bool

    @property
    def luck(self) -> float:
        return max(self.chosen, key=lambda aim: aim.log_chance).luck if self.chosen else 0.0


def _log_total(aims: Sequence[Aim]) -> float:
    return float(np.logaddexp.reduce([aim.log_chance for aim in aims], initial=_NEVER))


def _compare(station: Station, tilt: Tilt | None, planted: list[Planting] | None) -> _Horizon:
    if tilt is None:
        return _Horizon(_log_total(planted or []), planted or [], [], True)
    if planted is None:  # a tilt that rests on rare jobs which span the window misses those that are staggered
        boost = float(tilt.weights(np.array(-tilt.window), np.array(3 * tilt.window)))
        usual = station.rate * station.service.stop_loss_at(tilt.window)
        many_rare = boost > tuning.SOUND_BOOST and usual < tuning.RARE_COUNT and boost * usual > tuning.MOST_PLANTED / 2
        return _Horizon(tilt.log_chance, [tilt], [], not (many_rare and station.service.long_tailed))
    best = sorted(planted, key=lambda aim: aim.log_chance)[-1:]
    credible = tilt.log_chance + 2 * math.log(tuning.PLANTING_HANDICAP)
    by_long_jobs = any(aim.luck < tuning.LITTLE_LUCK and aim.log_chance < credible for aim in best)
    if _log_total(planted) < (log_chance := tilt.log_chance + by_long_jobs * math.log(tuning.PLANTING_HANDICAP)):
        return _Horizon(_log_total(planted), planted, [tilt], True)
    return _Horizon(log_chance, [tilt], best, True)


class _Surveyor:
    def __init__(self, station: Station, level: float) -> None:
        self.station, self.unaided = station, station.unaided(level)
        self.levels, self.own = np.array([level]), OwnService.of(station, level) if station.sojourn else None
        if self.own:  # the waits to aim at
            needed = self.own.waits[self.own.masses > 0]
            self.levels = np.unique(np.clip(level * np.array(tuning.SOJOURN_LEVELS), needed.min(), needed.max()))
        self.cells = Cells.cut(station.service, size_thresholds(station.service, LARGEST))
        self.first = max(
            tuning.FIRST_HORIZON * min(station.gaps.mean, station.service.scale), tuning.FIRST_OF_LEVEL * level
        )
        self.seen: list[dict[int, _Horizon]] = [{} for _ in self.levels]  # by step of the grid

    def time(self, step: int) -> float:
        return self.first * tuning.HORIZON_RATIO**step

    def look_at(self, places: list[tuple[int, int]]) -> None:
        """Each is a position among the levels, and a step."""
        levels, horizons = np.array([(self.levels[i], self.time(step)) for i, step in places]).T
        near = levels + horizons < renewals_of(self.station.service).reach
        tilts = iter(best_tilts(self.station, levels[near], horizons[near]) if near.any() else [])
        for (i, step), level, horizon, is_near in zip(places, levels, horizons, near, strict=True):
            planning_tick.get()()
            planted = plantings(self.station, self.cells, level, horizon)
            self.seen[i][step] = _compare(self.station, next(tilts) if is_near else None, planted)

    def log_chances(self) -> Array:
        return np.array([max(horizon.log_chance for horizon in seen.values()) for seen in self.seen])

    def factors(self) -> Array:
        """By level: what the customer's own service makes of its chance."""
        return self.own.chances(self.levels, self.log_chances()).sum(axis=1) if self.own else np.ones(1)

    def chance(self) -> float:
        return max(float(self.factors() @ np.exp(self.log_chances())) + self.unaided, 1e-300)

    def parts(self, i: int) -> tuple[Array, Array]:
        """Steps, and their parts of the answer. Horizons share one event unless its chance, or its jobs, change."""
        steps = np.array(sorted(self.seen[i]))
        logs, times = (
            np.array([self.seen[i][step].log_chance for step in steps]),
            steps * math.log(tuning.HORIZON_RATIO),
        )
        change = np.maximum(*(np.abs(np.interp(times + side, times, logs) - logs) for side in (-0.7, 0.7)))
        horizons = self.first * np.exp(times)
        change = np.maximum(change, _TURNOVER * horizons * self.station.hazard(horizons + self.levels[i])).clip(0, 1)
        return steps, self.factors()[i] * np.exp(logs) / self.chance() * change * np.gradient(times)

    def reach_out(self) -> None:
        """Until the chance has died away, and no job can be long enough to revive it."""
        station = self.station
        for start in range(0, 10**6, _AT_ONCE * _WIDEST):
            steps = range(start, start + _AT_ONCE * _WIDEST, _WIDEST)
            self.look_at([(i, step) for i in range(len(self.levels)) for step in steps])
            last, least = self.time(steps[-1]), tuning.LEAST_PART * max(self.chance(), tuning.LEAST_CHANCE)
            chances = [math.exp(seen[steps[-1]].log_chance) for seen in self.seen]
            longer = station.rate * station.service.stop_loss_at(last * min(station.spare, 1) / tuning.REVIVAL)
            if max(*chances, longer) < least and last > tuning.REVIVAL * self.levels[-1]:
                return
            if last > station.oldest:
                return

    def drop_like_levels(self) -> None:
        """One set of proposals serves waits whose chances differ little."""
        logs = self.log_chances()
        kept = np.unique((logs[0] - np.minimum.accumulate(logs)) // tuning.LIKE_LEVELS, return_index=True)[1]
        self.levels, self.seen = self.levels[kept], [self.seen[i] for i in kept]

    def refine(self) -> None:
        """Halves the spans between horizons where that matters most, while a plan has room for their proposals."""
        for stride in _WIDEST >> np.arange(tuning.HORIZON_HALVINGS):
            spans: list[tuple[float, int, tuple[int, int]]] = []  # the cost, proposals and place of each
            room = tuning.REFINED_PROPOSALS
            for i, seen in enumerate(self.seen):
                steps, parts = self.parts(i)
                luck, proposals = np.array([(seen[step].luck, len(seen[step].chosen)) for step in steps]).T
                room -= int(proposals @ (parts > tuning.LEAST_PART))
                costs = parts / max(parts.sum(), 1) * mistiming(luck, tuning.HORIZON_RATIO**stride)
                costs = np.maximum(costs[:-1], costs[1:]) * (np.diff(steps) == stride)
                for k in np.flatnonzero(costs > tuning.MOST_MISTIMING):
                    spans.append((costs[k], proposals[k], (i, int(steps[k] + stride // 2))))
            spans.sort(reverse=True)
            if fitting := int((np.cumsum([span[1] for span in spans]) <= room).sum()):
                self.look_at([span[2] for span in spans[:fitting]])


def survey(station: Station, level: float) -> Survey:
    surveyor = _Surveyor(station, level)
    surveyor.reach_out()
    surveyor.drop_like_levels()
    surveyor.refine()
    found: list[tuple[Aim, float, float]] = []  # with its part, and its claim to replications
    unplanted = 0.0
    for i, seen in enumerate(surveyor.seen):
        for step, part in zip(*surveyor.parts(i), strict=True):
            log_chance, chosen, guards, sound = seen[step]
            unplanted += part * (not sound)
            found += [
                (aim, own, own) for aim in chosen if (own := part * math.exp(aim.log_chance - _log_total(chosen)))
            ]
            guarded = part * tuning.GUARD_SHARE * (part > tuning.GUARDED_PART)
            found += [
                (aim, 0.0, guarded * math.exp(-tuning.GUARD_DECAY * abs(log_chance - aim.log_chance))) for aim in guards
            ]
    found.sort(key=lambda entry: -entry[2])
    if not found or not found[0][2]:
        raise OutOfReach("the value is far below 1e-50, where the tables of the laws give out")
    count = int(np.clip(sum(claim > tuning.LEAST_PART for *_, claim in found), 1, tuning.MOST_PROPOSALS))
    parts, claims = np.array([entry[1:] for entry in found]).T
    parts /= max(parts.sum(), 1)
    flat = np.sqrt(claims[:count])
    shares = (1 - tuning.FLAT_SHARE) * claims[:count] / claims[:count].sum() + tuning.FLAT_SHARE * flat / flat.sum()
    aims = [entry[0] for entry in found[:count]]
    levels = surveyor.levels, surveyor.log_chances()
    return Survey(aims, parts[:count], shares, *levels, surveyor.chance(), float(parts[count:].sum()), unplanted)
