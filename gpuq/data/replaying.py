"""gpuq.replay: a recorded trace through a queue that starts empty."""

import heapq
import math
import os
import time as clock
from typing import Annotated, Any, Literal

import numpy as np
import tomli_w

from gpuq import __version__
from gpuq.arrays import Array, reflected_walk
from gpuq.errors import InputError
from gpuq.families.measures import MEASURES
from gpuq.families.servers.model import Delay, ServerCount
from gpuq.readers.distributions import check_not_a_distribution
from gpuq.readers.options import Dialect, counted, option, remark
from gpuq.readers.reader import Data, check_amounts, in_time_order, open_data, weighted
from gpuq.results.result import Result
from gpuq.scenario.scenario import Estimate
from gpuq.spec import Positive, Spec, Unlimited, Word, plain

_BLOCK = 4096
_SLOT_JITTER = 0.11  # months differ in length by this much
_WHOLE_SLOTS = 0.75  # of the gaps; the others may span several slots, as weekends and outages do
_NOTE = "observed in one trace, whose rows are not independent, so there is no interval"

_Observed = tuple[Array, Array, dict[str, float]]  # the levels, their values, and the totals


class _Queue(Spec):
    capacity: Positive
    buffer: Unlimited = math.inf
    measure: Annotated[Literal["tail", "loss_rate", "loss_fraction"], Word] = "tail"
    per: Annotated[Literal["slot", "row", "second", "time"], Word] | None = None
    servers: ServerCount | None = None
    delay: Delay | None = None

    def _check(self) -> None:
        if MEASURES[self.measure].is_loss and math.isfinite(self.buffer):
            raise InputError(f"the levels of {self.measure} are buffer sizes; leave this out", "buffer")
        if self.servers is None:
            if self.delay:
                raise InputError("is that of a customer, so it needs a number of servers", "delay")
        elif self.measure != "tail" or math.isfinite(self.buffer):
            raise InputError(
                "servers have unlimited room and lose nothing; leave this out",
                "buffer" if self.measure == "tail" else "measure",
            )
        elif self.per in ("slot", "row"):
            raise InputError("servers need timed arrivals, not slots", "per")


class _Trace:
    """Work per slot follows Q' = min((Q + A - capacity)+, B). Timed work arrives at once, and drains steadily."""

    def __init__(self, work: Array, times: Array | None, capacity: float) -> None:
        self.work, self.capacity, self.timed = work, capacity, times is not None
        self.duration = float(len(work) if times is None else times[-1] - times[0])
        self.drained = (
            np.broadcast_to(capacity, len(work)) if times is None else capacity * np.diff(times, append=times[-1])
        )
        if not self.duration:
            raise InputError("the trace must span some time", "time")

    def run(self, buffer: float) -> tuple[Array, float]:
        """The content after each slot, or just after each arrival; and the work lost."""
        contents, content, lost = np.empty(len(self.work)), np.zeros(()), 0.0
        for start in range(0, len(self.work), _BLOCK):
            work, drained = self.work[start : start + _BLOCK], self.drained[start : start + _BLOCK]
            after = reflected_walk(content, work - drained, buffer - drained * self.timed)
            offered = np.append(content, after[:-1]) + work - drained * (not self.timed)
            lost += float(np.maximum(offered - buffer, 0).sum())
            contents[start : start + _BLOCK], content = (
                np.minimum(offered, buffer) if self.timed else after,
                after[-1:].reshape(()),
            )
        return contents, lost

    def tails(self, contents: Array, levels: Array) -> Array:
        if not self.timed:
            return 1 - np.searchsorted(np.sort(contents), levels * (1 + 1e-12) + 1e-9 * self.capacity, "right") / len(
                contents
            )
        # Falling from a peak p to a trough t, the content spends ((p - x)+ - (t - x)+) / capacity above x.
        time = _total_excess(contents, levels) - _total_excess(contents - self.drained, levels)
        return np.where(levels < 0, 1, np.clip(time / (self.capacity * self.duration), 0, 1))


def _waits(services: Array, times: Array, servers: int) -> Array:
    """First come first served: each customer takes the server that falls free first."""
    free, starts, times = [0.0] * servers, np.empty(len(times)), times - times[0]
    for first in range(0, len(times), _BLOCK):
        block, earliest = slice(first, first + _BLOCK), []
        for time, service in zip(times[block].tolist(), services[block].tolist(), strict=True):
            earliest.append(heapq.heapreplace(free, (free[0] if free[0] > time else time) + service))
        starts[block] = earliest
    return np.asarray(np.maximum(starts - times, 0))


def _spread_levels(peak: float, count: int) -> Array:
    spread = np.geomspace(peak / 1000, peak, count, endpoint=False) if peak else [0]
    return np.array([float(f"{level:.3g}") for level in spread])


def _at_servers(queue: _Queue, trace: _Trace, times: Array, levels: Array | None) -> _Observed:
    """The share of the customers whose delay is above each level."""
    services, servers = trace.work / queue.capacity, queue.servers or 1
    waits = _waits(services, times, servers)
    delays = np.sort(waits + services * (queue.delay == "sojourn"))
    rounding = 4 * np.spacing(np.abs(times).max() + delays[-1])  # of the times themselves
    levels = _spread_levels(delays[-1], 24) if levels is None else levels
    details = {
        "load": float(services.sum()) / trace.duration / servers,
        "servers": servers,
        "share_that_waits": float((waits > rounding).mean()),
        f"mean_{queue.delay or 'wait'}": float(delays.mean()),
        f"longest_{queue.delay or 'wait'}": float(delays[-1]),
    }
    return levels, 1 - np.searchsorted(delays, levels * (1 + 1e-12) + rounding, "right") / len(delays), details


def _in_buffer(queue: _Queue, trace: _Trace, levels: Array | None) -> _Observed:
    (contents, lost), offered = trace.run(queue.buffer), float(trace.work.sum())
    peak = float(contents.max())
    levels = _spread_levels(peak, 24 if queue.measure == "tail" else 6) if levels is None else levels
    details = {"load": offered / trace.duration / queue.capacity, "largest_content": peak}
    if queue.measure == "tail":
        losses = {"loss_rate": lost / trace.duration, "loss_fraction": lost / (offered or 1)}
        return levels, trace.tails(contents, levels), details | losses
    values = np.array([trace.run(size)[1] if size < peak else 0.0 for size in levels])
    return levels, values / (trace.duration if queue.measure == "loss_rate" else offered or 1), details


def _total_excess(values: Array, levels: Array) -> Array:
    ordered = np.sort(values[values > 0])[::-1]
    above = len(ordered) - np.searchsorted(ordered[::-1], levels, "right")
    return np.append(0, np.cumsum(ordered))[above] - above * levels


def _slot_length(times: Array) -> float | None:
    """If the times are evenly spaced, but for some missing slots."""
    gaps = np.diff(np.sort(times[~np.isnan(times)]))
    if len(gaps) < 2 or not (usual := float(np.median(gaps))):
        return None
    slots = gaps / usual
    single, whole = np.abs(slots - 1) <= _SLOT_JITTER, (np.abs(slots - np.round(slots)) < 0.02) & (slots > 0.5)
    return usual if single.mean() >= 0.98 or single.mean() >= _WHOLE_SLOTS and (single | whole).all() else None


def _is_dated(data: Data) -> bool:
    return bool(data.stamps) or "time" in data.table.defaults


def _read(data: Data, column: Any, time: Any, weights: Any, per: str | None) -> tuple[Array, Array | None, str]:
    """The work; its times, unless each row is a slot; and the unit of the capacity."""
    if column is None and time is None and weights is None:
        check_not_a_distribution(data)
    by_slot, by_time = per in ("slot", "row"), per in ("second", "time")
    dated = _is_dated(data)
    wanted = {"column": column} | ({} if weights is None else {"weights": weights})
    chosen = data.choose(wanted | ({"time": time} if time is not None or by_time or dated and not by_slot else {}))
    columns = data.read_all(chosen)
    if "time" in columns and time is None and per is None:
        if "time" not in data.table.defaults and (length := _slot_length(columns["time"])):
            skips = (np.diff(np.sort(columns["time"])) > 1.5 * length).sum()
            but = f", but for {counted(skips, 'longer gap')}" * bool(skips)
            data.say(
                f"the dates are {length:,.10g} s apart{but}, so each row "
                f"is a slot and the capacity is per slot; {option('per', 'second')} takes them as times"
            )
            by_slot = True
        else:
            data.say(f"the rows are timed, so the capacity is per second; {option('per', 'slot')} makes each a slot")
    if "time" in columns and by_slot:
        columns = {key: values for key, values in in_time_order(columns).items() if key != "time"}
    columns = weighted(data.complete(columns, as_zero="time" not in columns))
    if "time" not in columns:
        return columns["column"], None, "per slot (row)"
    columns = in_time_order(columns)
    in_seconds = "time" in data.in_seconds or chosen["time"] is data.table.defaults.get("time")
    unit = "per second" if in_seconds else "per unit of the time column"
    return columns["column"], check_amounts(columns["time"], signed=True), unit


def _mention_index(trace: Any) -> None:
    """A pandas series is its values alone, even where its index holds their times."""
    index: Any = getattr(trace, "index", None)
    dated = getattr(trace, "ndim", 0) == 1 and getattr(getattr(index, "dtype", None), "kind", "") == "M"
    if dated and len(index) > 2 and not _slot_length(np.asarray((index - index.min()).total_seconds())):
        remark("the dates of the index are not evenly spaced, yet each row is a slot; time=series.index uses them")


def replay(
    trace: Any,
    *,
    capacity: float | None = None,
    servers: int | None = None,
    delay: str | None = None,
    buffer: float = math.inf,
    levels: Any = None,
    measure: str = "tail",
    column: int | str | None = None,
    time: Any = None,
    weights: Any = None,
    per: str | None = None,
    title: str | None = None,
    **dialect: Any,
) -> Result:
    """The tail or loss observed when `trace`, an array, a data frame or a data file, feeds a queue.

    Without `time` the trace is work per slot, and `capacity` is per slot. With `time` (an array, or a column)
    it is the sizes of timed arrivals, and `capacity` is per unit of time. Dates that are not evenly spaced serve as
    `time`, unless `per` is "slot"; with `per` "second", any dates do. The result's `details` hold the totals.

    With `servers`, the rows are timed jobs, each served by one server at the rate `capacity`, which is 1 by default.
    The tail is then the share of the jobs whose `delay`, "wait" (default) or "sojourn", is above the level.
    """
    if capacity is None and servers is None:
        raise InputError("is required, unless a number of servers is given", "capacity")
    began, hints, capacity = clock.monotonic(), Dialect(**dialect), 1 if capacity is None else capacity
    queue = _Queue(capacity=capacity, buffer=buffer, measure=measure, per=per, servers=servers, delay=delay)
    chosen = None if levels is None else np.array(Estimate(measure=queue.measure, levels=levels).levels)
    name = os.path.basename(trace) if isinstance(trace, str | os.PathLike) else "a trace"
    if time is None and queue.per is None and not queue.servers:
        _mention_index(trace)
    with open_data(trace, hints, "trace") as data:
        if queue.servers and time is None and not _is_dated(data):
            raise InputError("is required with servers, unless the rows have dates", "time")
        work, times, unit = _read(data, column, time, weights, "time" if queue.servers else queue.per)

    recorded, offered = _Trace(work, times, queue.capacity), float(work.sum())
    if queue.servers and times is not None:
        chosen, values, totals = _at_servers(queue, recorded, times, chosen)
    else:
        chosen, values, totals = _in_buffer(queue, recorded, chosen)
    details = {
        "rows": len(work),
        "capacity": queue.capacity,
        "capacity_unit": unit,
        "duration": recorded.duration,
        "mean_size": offered / len(work),
        "largest_size": float(work.max()),
        "mean_rate": offered / recorded.duration,
    } | totals
    nothing = np.full(len(chosen), np.nan)
    return Result(
        level=chosen,
        estimate=values,
        stderr=nothing,
        ci_low=nothing,
        ci_high=nothing,
        asymptotic=nothing,
        replications=np.ones(len(chosen), dtype=np.int64),
        method=np.full(len(chosen), "replay"),
        status=np.full(len(chosen), "unreliable"),
        note=np.full(len(chosen), _NOTE),
        sweep={},
        title=f"Replay of {name}".encode(errors="replace").decode() if title is None else title,
        measure=queue.measure,
        confidence=math.nan,
        seed=0,
        backend="numpy",
        device=f"NumPy {np.__version__}",
        seconds=clock.monotonic() - began,
        scenario=tomli_w.dumps({"replay": plain(queue)}),
        gpuq_version=__version__,
        details=details,
    )
