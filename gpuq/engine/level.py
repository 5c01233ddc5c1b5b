"""The stopping rule of one level. It sees only the replications that it asked for, however far a device ran ahead."""

import math
from dataclasses import replace

import numpy as np

from gpuq.arrays import Array
from gpuq.backends.blocks import block_end
from gpuq.engine.interval import SMALLEST, Interval, interval
from gpuq.engine.origins import generator_key
from gpuq.engine.shards import WHOLE, Shard
from gpuq.engine.workers import Request
from gpuq.errors import RunFailure
from gpuq.estimators.plan import Plan
from gpuq.families.base import Question
from gpuq.results.moments import Moments
from gpuq.results.state import Cell, Segment
from gpuq.scenario.scenario import MAX_REPLICATIONS, Run

_PILOT_KEY = 0x70696C6F74 | 1 << 62  # the same for all shards, so that they choose equal shares
_SHARD_MARGIN = 1.5
_GLANCE_SAVING = 4  # its first round is this many times smaller
_GLANCE_PILOTS = (1, 64)  # the latter for crude sampling, whose first rounds may have no hit
_HOPELESS_PILOTS = 256  # importance sampling that has never scored in this many pilots will not
_HOPELESS_SCORE = 1e8  # times the estimate: to rule out such a score would take over 1e10 replications
_FIRST_MARGIN, _LATER_MARGIN = 1.3, 2.0  # a device runs this many times the forecast, so that it is seldom asked again
_FURTHEST_FORECAST = 1024  # times the sample that it rests on


class Level:
    """With `glance` it stops within a round or two, trusted or not; and it never runs more than `most` replications."""

    def __init__(
        self,
        question: Question,
        cell: Cell,
        options: Run,
        shard: Shard,
        *,
        glance: bool = False,
        most: int | None = None,
    ) -> None:
        self.question, self.cell, self.options, self.shard = question, cell, options, shard
        self.glance, self.most = glance, most or math.inf
        self.finished, self.progress = False, 0.0
        self.span = shard.span(options.replications)
        # A shard sizes its share from a separate sample: stopping on its own would bias all shares alike.
        self.pilot = Cell() if shard != WHOLE and options.rtol else None
        self.target = 0  # the count at which the present round of the pilot, or else of the cell, ends
        self.requests = 0

    def _interval(self, moments: Moments) -> Interval:
        # More work cures neither a caveat nor a broken bound.
        judged = replace(self.cell, caveat="", lower_bound=0.0, earlier=self.cell.earlier if moments.count else [])
        return interval(judged, moments, self.options.confidence, self.question.measure.ceiling)

    def _next_round(self, plan: Plan, moments: Moments, rtol: float) -> float:
        """The count to run to; no more than the present count when it is time to stop."""
        count = moments.count
        if count < (first := max(plan.minimum, plan.pilot // _GLANCE_SAVING) if self.glance else plan.pilot):
            return min(first, plan.pilot)
        found = self._interval(moments)
        unseen = found.estimate == 0 or plan.largest_score > _HOPELESS_SCORE * found.estimate
        hopeless = plan.method != "crude" and unseen and count >= _HOPELESS_PILOTS * plan.pilot
        if hopeless or 0 < found.estimate < SMALLEST:
            return count
        needed = found.needs(rtol)
        if found.distrust:
            return min(max(needed, 1.3 * count), 4 * count)
        if found.relative_half_width <= rtol or (found.out_of_reach(rtol) and count >= needed):
            return count
        # Large steps while the variance is roughly known, and never tiny ones, which would stop on a lucky dip.
        return min(max(needed * (1.03 if needed < 4 * count else 0.7), 1.08 * count), plan.growth * count)

    def _rest_of_round(self, plan: Plan, moments: Moments, rtol: float) -> int:
        if moments.count >= self.target:
            glance = _GLANCE_PILOTS[plan.method == "crude"] * plan.pilot if self.glance else math.inf
            goal = math.ceil(min(self._next_round(plan, moments, rtol), glance, self.most))
            self.target = block_end(goal) if goal > moments.count else goal
        return self.target - moments.count

    def _wanted(self, plan: Plan) -> tuple[Cell, Request | None]:
        """What the rule asks for now, and the sample that it is to join."""
        moments, rtol = self.cell.moments, self.options.rtol
        if rtol is None:
            more = self.span[1] - self.span[0] - moments.count
        elif self.pilot is None:
            more = self._rest_of_round(plan, moments, rtol)
        else:
            pilot = self.pilot.moments
            if more := self._rest_of_round(plan, pilot, max(0.2, 2 * rtol * math.sqrt(self.shard.total))):
                return self.pilot, Request(plan, _PILOT_KEY, pilot.count, more)
            needed = _SHARD_MARGIN * self._interval(pilot).needs(rtol)
            share = max(needed if math.isfinite(needed) and not self.glance else 0, pilot.count) / self.shard.total
            more = max(math.ceil(share), plan.minimum) - moments.count
        key = generator_key(self.cell, self.options.seed or 0)
        start, stop = self.cell.first_gap(key, *self.span)
        return self.cell, Request(plan, key, start, min(more, stop - start)) if more > 0 and stop > start else None

    def is_finished(self, plan: Plan) -> bool:
        return self._wanted(plan)[1] is None

    def forecast(self) -> float:
        """The replications that the level should have in the end."""
        if self.options.rtol is None:
            return self.span[1] - self.span[0]
        needed = self._interval(self.cell.moments).needs(self.options.rtol)
        return needed if self.pilot is None else needed * _SHARD_MARGIN / self.shard.total

    def request(self, plan: Plan, spare: int) -> Request | None:
        """With `spare` replications to be had for nothing, it runs ahead of the rule."""
        sample, request = self._wanted(plan)
        # Rounds and blocks end together only where the sample is all the replications from 0 on.
        in_rounds = self.options.rtol and sample is (self.pilot or self.cell)
        if not (request and spare and in_rounds and all(s[:2] == (request.key, 0) for s in sample.segments)):
            return request
        self.requests += 1
        forecast = min(self.forecast(), _FURTHEST_FORECAST * request.first) if sample is self.cell else 0
        goal = max(self.target, forecast) * (_FIRST_MARGIN if self.requests <= 2 else _LATER_MARGIN)
        end = min(block_end(math.ceil(max(goal, request.first + spare))), MAX_REPLICATIONS)
        return request._replace(size=end - request.first)

    def take(self, request: Request, rows: Array) -> None:
        """Adds the rows that the rule asks for, round by round, and drops the rest."""
        ends, used, start = request.first + np.cumsum(rows[:, 0]).astype(np.int64), 0, request.first
        while used < len(rows):
            sample, wanted = self._wanted(request.plan)
            if wanted is None or (wanted.key, wanted.first) != (request.key, start):
                return
            until = int(np.searchsorted(ends, start + wanted.size, side="right"))
            if not np.isfinite(rows[used:until]).all():
                raise RunFailure(
                    f"a replication of seed {self.options.seed} at level {self.question.level:g} gave no finite score; "
                    "please report this scenario"
                )
            sample.add(Segment(request.key, start, Moments.pooled(rows[used:until])))
            used, start = until, int(ends[until - 1])
