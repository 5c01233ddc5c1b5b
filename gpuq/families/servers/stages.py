"""Cuts the customers ahead into stages, and decides how far back they begin."""

from dataclasses import dataclass

import numpy as np

from gpuq.arrays import Array, geometric_grid
from gpuq.estimators.cells import Cells
from gpuq.families.servers import tuning
from gpuq.families.servers.aim import Aim, mistiming
from gpuq.families.servers.arrivals import arrivals_of
from gpuq.families.servers.planting import Planting
from gpuq.families.servers.renewals import size_thresholds
from gpuq.families.servers.station import Station
from gpuq.families.servers.survey import Survey

_REACHES = np.append(0, np.geomspace(0.01, 1, 9))  # shares of the window
_GOLDEN = 0.618034  # its multiples spread evenly modulo 1
_GAINS = np.geomspace(1e-30, 60, 200)


class Timeline:
    """When, under one proposal, the customers ahead come and start. They crowd together where it rewards them.

    With Poisson arrivals the kernel goes by the true starts. A "customer" is then just a mean gap between a job's
    start and the customer's coming, and may be negative.
    """

    def __init__(self, station: Station, cells: Cells, aim: Aim, steers_early: bool) -> None:
        span = max(aim.window, station.service.scale)
        before = geometric_grid(span / 1e3, 100 * max(span, station.memory), 1.5)
        self._times = np.concatenate([np.linspace(0, aim.horizon, 5), aim.horizon + before])
        self._horizon, self._stretch = aim.horizon, 1 if station.poisson else aim.window / aim.horizon
        starts = self.start((self._times[:-1] + self._times[1:]) / 2)
        weights, spans, inside = aim.weights(starts[:, None], cells.mean), np.diff(self._times), starts > 0
        added = (weights - 1) @ cells.mass
        rates = arrivals_of(station.gaps).rate(np.log1p(added)) * (added > 1e-9)
        # Bursts can bring any number at once, but no more are wanted than fill the servers.
        work = (weights * np.minimum(cells.mean, (aim.window - starts)[:, None])) @ cells.mass / (1 + added)
        most = tuning.MOST_CROWDING * station.servers / np.where(inside, work * aim.horizon / aim.window, np.inf)
        jobs = np.cumsum(~inside * rates * spans * added / (1 + added))
        fitting = np.diff(np.minimum(jobs, tuning.MOST_CROWDING * station.servers), prepend=0)
        rates = np.where(inside, np.minimum(rates, most), fitting * (1 + added) / np.maximum(added * spans, 1e-300))
        usual = station.rate_within(aim.level + np.maximum(self._times[1:], aim.horizon))
        rates = np.maximum(rates, usual)
        self.crowded = rates[0] > tuning.CROWDED * usual[0]  # within the window
        rates = np.full(len(rates), station.rate) if station.poisson else rates
        self._counts, self._gap = np.append(0, np.cumsum(rates * spans)), 1 / float(usual[-1])
        # Customers who bring long jobs just before the window may be left to steering, which sees the state.
        # That suits bursts, and planned times suit regular gaps, so proposals take turns.
        busy = int(np.flatnonzero(inside | (added > tuning.MOST_ADDED))[-1]) + 1
        self.steers_early = steers_early and not station.poisson
        self.opening = float(self._counts[busy]) if self.steers_early else self.customers(aim.horizon)

    def ahead(self, customers: Array) -> Array:
        """The time that so many take."""
        beyond = customers - np.clip(customers, 0, self._counts[-1])
        return np.asarray(np.interp(customers, self._counts, self._times) + beyond * self._gap)

    def start(self, ahead: Array) -> Array:
        """After the window opens. Where the true start is not known, the wait is taken to grow evenly in it."""
        return np.asarray((self._horizon - ahead) * np.where(ahead < self._horizon, self._stretch, 1))

    def customers(self, time: float) -> float:
        return float(np.interp(time, self._times, self._counts) + max(time - self._times[-1], 0) / self._gap)


@dataclass(frozen=True)
class Stages:
    edges: Array  # customers ahead, from the last back
    timelines: list[Timeline]
    openings: Array  # by proposal: the customers ahead when steering takes over
    cells: Cells  # of the service
    starts: Array  # more numbers of customers,
    losses: Array  # and the part of the answer that an empty start so far back would lose

    def lost(self, customers: Array) -> Array:
        return np.asarray(np.interp(customers, self.starts, self.losses))


def _lost(station: Station, aim: Aim, times: Array) -> Array:
    """The part of an aim's chance that an empty start so long ago would lose, with the jobs that came earlier."""
    reaches, ages = aim.window * _REACHES, np.maximum(times - aim.horizon, 0)
    boosts = aim.weights(np.array(-aim.window), aim.window + np.append(reaches[1:], 2 * aim.window))
    rates = station.rate_within(aim.window + ages)
    jobs = -rates * (np.diff(station.service.integral(ages[:, None] + reaches), append=0) @ boosts)
    return np.where(ages > 0, jobs.clip(0, 1), 1)


def _enough_for(station: Station, time: float) -> float:
    """So many customers all but surely take longer than this, by Chernoff's bound."""
    return float(((arrivals_of(station.gaps).growth(_GAINS) * time - np.log(tuning.FORGOTTEN)) / _GAINS).min())


def _first_edge(station: Station, aim: Aim, timeline: Timeline, share: float) -> float:
    span = max(aim.horizon if timeline.crowded else aim.window, station.service.scale / station.servers**0.5)
    return timeline.customers(share * span)


def _spaced(points: Array, strides: Array) -> Array:
    """Every so many of the points, and the last."""
    kept = np.unique(np.cumsum(1 / strides).astype(int), return_index=True)[1]
    return np.union1d(points[kept], points[-1:])


def _openings(station: Station, found: Survey, timelines: list[Timeline]) -> Array:
    """In customers. Where they are few, one more or less is another route, so the proposals spread over the counts."""
    delays = np.array([tuning.PLANTED_OPENING if isinstance(aim, Planting) else 1 for aim in found.aims])
    openings: Array = delays * [line.opening for line in timelines]
    if station.poisson:
        return openings
    spread = (openings < tuning.FEW_CUSTOMERS) * [line.steers_early for line in timelines] * np.sqrt(openings)
    return np.asarray(np.round(openings + spread * (2 * (np.arange(len(openings)) * _GOLDEN % 1) - 1)).clip(1))


def _with_openings(edges: Array, openings: Array, detail: int) -> Array:
    """They replace the edges that lie near them."""
    openings = openings[(edges[1] < openings) & (openings < edges[-1])]
    distances = np.abs(np.log(edges[1:-1, None] / openings)).min(axis=1, initial=np.inf)
    return np.union1d(np.delete(edges, 1 + np.flatnonzero(distances * detail < np.log(tuning.NEAR_EDGE))), openings)


def _late_edges(station: Station, level: float, least: float, ratio: float) -> Array:
    """For the jobs that start after the customer comes: finer toward the deadline."""
    deadline = station.rate * station.threshold(level)
    return np.append(0, geometric_grid(min(least, deadline), deadline, ratio)[:-1]) - deadline


def stages_of(station: Station, level: float, found: Survey) -> Stages:
    service, parts = station.service, found.parts
    oldest = float(service.excess.isf(max(tuning.FORGOTTEN * found.chance / station.servers, 1e-65)))
    far = min(4 * (oldest + max(aim.window for aim in found.aims)), station.oldest)
    detail = 1 + (station.servers >= tuning.MANY_SERVERS)
    luck = np.array([aim.luck for aim in found.aims])
    is_sharp = found.luck > tuning.SHARP_LUCK
    size_detail, first_share = max(detail, 1 + is_sharp), tuning.SHARP_FIRST_STAGE if is_sharp else tuning.FIRST_STAGE
    sizes = size_thresholds(service, far, size_detail)
    plain = Cells.cut(service, sizes[::size_detail])
    timelines = [Timeline(station, plain, aim, steers_early=j % 2 == 1) for j, aim in enumerate(found.aims)]
    lines = list(zip(found.aims, timelines, parts, strict=True))
    first = min(_first_edge(station, aim, line, first_share) for aim, line, part in lines if part >= 0.01 * parts.max())
    last = max(line.customers(far) for line in timelines) + 2
    whole = np.positive if station.poisson else np.ceil
    grid = np.unique(whole(geometric_grid(first, last, tuning.STAGE_RATIO ** (1 / detail))))
    lost = np.sum([part * _lost(station, aim, line.ahead(grid)) for aim, line, part in lines if part], axis=0)
    end = int(np.argmax(np.append(lost[:-1] < tuning.FORGOTTEN, True)))

    strides = np.exp2(np.searchsorted(-np.array(tuning.WIDER_STAGES_BELOW), -lost[: end + 1]))
    strides *= max((1 / strides).sum() / tuning.MOST_STAGES, 1)
    edges = np.append(0, _spaced(grid[: end + 1], strides))
    openings = _openings(station, found, timelines)
    edges = _with_openings(edges, openings[parts * mistiming(luck, tuning.STAGE_RATIO) > tuning.OWN_EDGE_COST], detail)
    memory = float(timelines[0].ahead(edges[-1]))
    if station.poisson:
        least = station.rate * first_share * max(level, service.scale / station.servers**0.5)
        edges = np.union1d(edges, _late_edges(station, level, least, tuning.STAGE_RATIO ** (1 / detail)))
    else:
        spare = _enough_for(station, memory) - float(station.rate_within(memory)) * memory
        edges = np.union1d(edges, [np.ceil(edges[-1] + max(spare, 0))])

    sizes = sizes[(sizes < 2 * (memory + found.aims[0].level)) & (service.sf(sizes) * edges[-1] > found.chance * 1e-7)]
    if sizes.size:
        far_back = sizes > max(aim.level for aim in found.aims) + station.memory
        sizes = _spaced(sizes, np.where(far_back, np.interp(station.rate * sizes, grid[: end + 1], strides), 1))
    return Stages(edges, timelines, openings, Cells.cut(service, sizes), grid, lost)
