"""Runs the levels that the search along a curve asks for, and reads the answers off their cells."""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import replace

from gpuq.engine.curve import tuning
from gpuq.engine.curve.points import Point, Shape, Wanted
from gpuq.engine.curve.reader import Reader
from gpuq.engine.interval import interval
from gpuq.engine.level import Level
from gpuq.engine.loop import Loop
from gpuq.engine.origins import origin_of
from gpuq.engine.shards import WHOLE, Shard
from gpuq.families.base import Question
from gpuq.results.state import Cell, Curve
from gpuq.scenario.scenario import Run
from gpuq.spec import replaced


def points_of(curve: Curve, confidence: float, ceiling: float) -> list[Point]:
    points = []
    for level, cell in sorted(curve.items()):
        moments = cell.moments
        if cell.method and (moments.count > 1 or cell.method in ("certain", "none")):
            found = interval(cell, moments, confidence, ceiling)
            ends = (found.estimate, found.low, found.high) if found.estimate > 0 else (0.0, 0.0, 0.0)
            points.append(Point(level, *ends, found.lasting, moments.count, found.distrust))
    return points


def seed_at(seed: int, level: float) -> int:
    """Each level has its own random numbers, so that their errors average out."""
    return int.from_bytes(hashlib.sha256(f"{seed} {float(level).hex()}".encode()).digest()[:8]) >> 1


class CurveRun:
    """`starts` has, for each target, a level to begin at or NaN. No level gets more precise than `finest`."""

    def __init__(
        self,
        question: Question,
        curve: Curve,
        reader: Reader,
        starts: dict[float, float],
        options: Run,
        shard: Shard = WHOLE,
        finest: float = 0.0,
    ) -> None:
        self.question, self.curve, self.reader, self.starts = question, curve, reader, starts
        self.options, self.shard, self.finest = options, shard, finest
        # Work that must add up across shards cannot follow its own sample, so it takes its levels from a pilot.
        self.searched = curve if shard == WHOLE and options.rtol else Curve()
        self.running: dict[float, tuple[Level, float]] = {}
        self.main: list[Level] | None = None
        self.finished = False
        self.rtol, self.slack = _precision(options, shard, reader.shape, reader.integrates)

    def points(self) -> list[Point]:
        begun = self.running.keys() - self.reader.done.keys()
        settled = {level: cell for level, cell in self.searched.items() if level not in begun}
        return points_of(settled, self.options.confidence, self.question.measure.ceiling)

    def _level(self, curve: Curve, level: float, seed: int, shard: Shard, noise: float | None) -> Level:
        options = replaced(
            self.options,
            seed=seed_at(seed, level),
            rtol=noise,
            replications=None if noise else self.options.replications,
        )
        cell, question = curve.setdefault(level, Cell(origin=origin_of())), replace(self.question, level=level)
        return Level(question, cell, options, shard, glance=noise == tuning.GLANCE, most=self.options.replications)

    def _main_levels(self, points: list[Point]) -> list[Level]:
        noises: Wanted = dict.fromkeys((point.level for point in points), tuning.GLANCE)
        for point in (point for target in self.starts for point in self.reader.read(points, target).basis):
            sampling = tuning.PILOT_MARGIN * (point.noise - point.lasting) / self.slack
            noises[point.level] = min(point.lasting + sampling, tuning.GLANCE) or tuning.GLANCE
        seed, fixed = self.options.seed or 0, self.options.rtol is None
        return [self._level(self.curve, x, seed, self.shard, None if fixed else noise) for x, noise in noises.items()]

    def next_levels(self) -> list[Level]:
        """Empty once it has all that it wants."""
        if self.main is not None:
            return [level for level in self.main if not level.finished]
        self.reader.done |= {level: noise for level, (run, noise) in self.running.items() if run.finished}
        self.running = {level: own for level, own in self.running.items() if not own[0].finished}
        # A pilot waits for all its levels, so that it does not depend on the clock.
        if self.searched is self.curve or not self.running:
            points, seed = self.points(), self.options.seed if self.searched is self.curve else tuning.SHARED_SEED
            wanted = self.reader.wanted(points, self.starts, self.rtol, slack=self.slack, finest=self.finest)
            for level in wanted.keys() - self.running.keys():
                self.running[level] = self._level(self.searched, level, seed or 0, WHOLE, wanted[level]), wanted[level]
            if not self.running and self.searched is not self.curve:
                self.main = self._main_levels(points)
                return self.main
        return [run for _, (run, _) in sorted(self.running.items())]

    def progress(self) -> float:
        """In targets, each by the square of how near its interval is to what is asked."""
        points, total = self.points(), 0.0
        for found in (self.reader.read(points, target) for target in self.starts):
            total += 1 if found.meets(self.rtol) else (2 * self.rtol * found.estimate / (found.high - found.low)) ** 2
        return 0.0 if math.isnan(total) else total


def _precision(options: Run, shard: Shard, shape: Shape, integrates: bool) -> tuple[float, float]:
    """The rtol that the levels are placed for, and how many times more noise their search may have."""
    if options.rtol is None:
        factor, least, most = tuning.FIXED_RTOL
        return min(max(factor / math.sqrt(options.replications or 1), least), most), 1.0
    slack = min(shard.total, max(tuning.PILOT_RTOL_SCALE / options.rtol, 1)) ** 0.5
    return options.rtol, slack if shape.smooth or integrates else 1.0


def run_curves(loop: Loop, runs: Sequence[CurveRun]) -> None:
    """Steps all of them together, so that a device can take their levels in one launch."""
    shown = 0.0
    while True:
        levels: list[Level] = []
        for run in (run for run in runs if not run.finished):
            levels += (own := run.next_levels())
            run.finished = not own
        if not levels or loop.over():
            return
        loop.visit(levels, shown=False)
        if loop.bar is not None and not loop.bar.disable:
            progress = max(sum(run.progress() for run in runs), shown)
            loop.bar.update(progress - shown)
            shown = progress
