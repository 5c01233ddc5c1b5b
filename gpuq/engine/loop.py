"""The run loop: visits the levels in turn, or on a GPU together, until each is good enough or time is up."""

import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from gpuq.backends.base import Pace
from gpuq.engine.level import Level
from gpuq.engine.origins import adopt
from gpuq.engine.signals import Flags
from gpuq.engine.workers import Workers
from gpuq.estimators.plan import Abandoned, Certain, OutOfReach, Plan, planning_tick, table_bytes
from gpuq.families.base import Question
from gpuq.families.registry import make_plan
from gpuq.results.state import Cell
from gpuq.scenario.scenario import Run

CHECKPOINT_SECONDS = 10.0
_FIRST_CHECKPOINT_SECONDS = 0.5
_WORK_PER_CHECKPOINT = 20  # times as long as writing one takes
_FIRST_VISIT_SECONDS = 10.0
_PLANNING_GRACE_SECONDS = 1.0
_PLAN_BYTES, _MOST_PLANS = 64 * 2**20, 48
_GROUP_BYTES, _MOST_IN_GROUP = 512 * 2**20, 1024  # of the plans that go to a device together
_GROUP_PLANNING = 0.25  # of the time left; what is planned by then is run first
_SPARE_WIDTHS = 4  # replications for each lane of a device: the longest of a round takes several times the mean anyway

Group = dict[Level, Plan]


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """The planners' matrices are small, and idle BLAS threads spin on the cores that the kernels need."""
    from threadpoolctl import threadpool_limits

    with threadpool_limits(1, user_api="blas"):
        yield


_plans: dict[tuple[Question, str], tuple[Plan | Certain, int]] = {}  # with their bytes; the most recently used last


def _plan(question: Question, method: str) -> Plan | Certain:
    """Plans are kept for later visits and runs, within a bound on their memory."""
    if (kept := _plans.pop((question, method), None)) is None:
        plan = make_plan(question, method)
        kept = plan, table_bytes(plan.kernel) if isinstance(plan, Plan) else 0
    _plans[question, method] = kept
    for key in list(_plans)[:-1]:
        if len(_plans) > _MOST_PLANS or sum(size for _, size in list(_plans.values())) > _PLAN_BYTES:
            _plans.pop(key, None)
    return kept[0]


class Loop:
    def __init__(
        self,
        options: Run,
        workers: Workers,
        flags: Flags,
        checkpoint: Callable[[], object] | None = None,
        bar: Any = None,
    ) -> None:
        assert options.seed is not None and options.max_seconds is not None
        self.options, self.workers, self.flags, self.checkpoint, self.bar = options, workers, flags, checkpoint, bar
        self.deadline = time.monotonic() + options.max_seconds
        self.next_checkpoint = time.monotonic() + _FIRST_CHECKPOINT_SECONDS
        self.visit_seconds, self.shown = _FIRST_VISIT_SECONDS, True
        self.reserve = 0.0  # seconds that are held back from the deadline, and go to planning alone

    @contextmanager
    def limited(self, seconds: float) -> Iterator[None]:
        """Brings the deadline forward, to allow so much time apart from planning."""
        deadline, self.visit_seconds = self.deadline, _FIRST_VISIT_SECONDS
        self.deadline = min(deadline, time.monotonic() + seconds)
        self.reserve = deadline - self.deadline if self.deadline < deadline else 0.0
        try:
            yield
        finally:
            self.deadline, self.reserve = self.deadline + self.reserve, 0.0

    def over(self, grace: float = 0.0) -> bool:
        return bool(self.flags.stop) or time.monotonic() > self.deadline + grace

    def run(self, levels: list[Level]) -> None:
        while (levels := [level for level in levels if not level.finished]) and not self.over():
            self.visit(levels)

    def visit(self, levels: list[Level], *, shown: bool = True) -> None:
        """Works on each level once, until it is finished or has had its share of the time."""
        waiting, self.shown = deque(levels), shown and self.bar is not None and not self.bar.disable
        while waiting and not self.over():
            groups = self._next_groups(waiting)
            while groups and not self.over():
                group = groups.pop()
                self._visit(group, self.visit_seconds, len(group) + sum(map(len, groups)) + len(waiting))
        self.visit_seconds *= 1 if all(level.finished for level in levels) else 2

    def _next_groups(self, waiting: deque[Level]) -> list[Group]:
        """Plans the next level; for a device, as many as memory and time allow, grouped by kernel."""
        groups: dict[object, Group] = {}
        now, held = time.monotonic(), 0
        for _ in range(min(len(waiting), _MOST_IN_GROUP)):
            level = waiting.popleft()
            try:
                plan = self._planned(level.question, level.cell)
            except Abandoned:
                break
            if plan is None:
                self._finish(level)
            elif not (width := self.workers.width(plan)):
                return [{level: plan}, *groups.values()]
            else:
                groups.setdefault((plan.kernel.struct, width), {})[level] = plan
                held += table_bytes(plan.kernel)
            if held > _GROUP_BYTES or self.over() or time.monotonic() - now > _GROUP_PLANNING * (self.deadline - now):
                break
        return list(groups.values())

    def _finish(self, level: Level) -> None:
        level.finished = True
        self._show(level, 1.0)

    def _planned(self, question: Question, cell: Cell) -> Plan | None:
        def tick() -> None:
            if self.over(_PLANNING_GRACE_SECONDS + self.reserve):
                raise Abandoned

        token, began = planning_tick.set(tick), time.monotonic()
        try:
            plan = _plan(question, self.options.method)
        except OutOfReach as reason:
            cell.method, cell.caveat = "none", str(reason)
            return None
        finally:
            planning_tick.reset(token)
            spent = min(time.monotonic() - began, self.reserve)
            self.deadline, self.reserve = self.deadline + spent, self.reserve - spent
        if isinstance(plan, Certain):
            cell.method, cell.certain = "certain", plan.value
            return None
        adopt(cell, plan)
        began = time.monotonic()
        self.workers.prepare(plan)
        self.deadline += time.monotonic() - began  # compiling happens once, and is not the run's time
        return plan

    def _visit(self, group: Group, seconds: float, levels_left: int) -> None:
        """Works on some levels for their share of the time."""
        now = time.monotonic()
        share = max(self.deadline - now, 0) * len(group) / levels_left
        share = max(share, min(0.05, self.deadline - now))
        soft, hard = now + min(seconds * len(group), 0.9 * share), now + share

        def wind_down() -> bool:
            due = self.checkpoint is not None and (self.flags.checkpoint or time.monotonic() > self.next_checkpoint + 1)
            return due or time.monotonic() > soft

        pace = Pace(wind_down, lambda: bool(self.flags.stop) or time.monotonic() > hard)
        while group := {level: plan for level, plan in group.items() if not level.finished}:
            self._step(group, pace)
            self._save_if_due()
            if self.flags.stop or time.monotonic() > soft or self.workers.must_prepare():
                return

    def _save_if_due(self) -> None:
        began = time.monotonic()
        if self.checkpoint and (self.flags.checkpoint or began > self.next_checkpoint):
            self.flags.checkpoint = False
            self.checkpoint()
            self.next_checkpoint = time.monotonic() + max(
                CHECKPOINT_SECONDS, _WORK_PER_CHECKPOINT * (time.monotonic() - began)
            )

    def _step(self, group: Group, pace: Pace) -> None:
        """One call to the workers, for every level of the group that wants more."""
        spare = -(-_SPARE_WIDTHS * self.workers.width(next(iter(group.values()))) // len(group))
        requests = {level: request for level, plan in group.items() if (request := level.request(plan, spare))}
        total = sum(request.size for request in requests.values())
        ends = {level: (level.cell.moments.count, level.forecast()) for level in requests if self.shown}

        def report(done: int) -> None:
            for level, (count, forecast) in ends.items():
                size = requests[level].size
                self._show(level, (count + size * done / total) / max(forecast, count + size))

        if requests:
            tallies = self.workers.tally(list(requests.values()), replace(pace, report=report))
            for (level, request), rows in zip(requests.items(), tallies, strict=True):
                level.take(request, rows)
                if level in ends:
                    self._show(level, level.cell.moments.count / max(ends[level][1], ends[level][0] + request.size))
        for level, plan in group.items():
            if level.is_finished(plan):
                self._finish(level)

    def _show(self, level: Level, fraction: float) -> None:
        if self.shown:
            self.bar.set_postfix_str(f"level {level.question.level:g}", refresh=False)
            self.bar.update(max(fraction - level.progress, 0))
            level.progress = max(level.progress, fraction)
