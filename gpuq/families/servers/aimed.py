"""The delay of one customer, with those ahead drawn from a mixture of proposals. Twin of aimed_servers.h.

The customers ahead come in stages. Within a stage a proposal gives each cell of a law its own chance, so the counts
of the cells give the path's density under every proposal, and the weight is 1 / (their mixture).

With Poisson arrivals a stage holds the jobs that start within a span of time, so a path that has built a long wait
hurries on, and ends once the level is sure to be passed. Otherwise it holds a number of customers.
"""

from dataclasses import dataclass

import numpy as np

from gpuq.arrays import Array
from gpuq.estimators.philox import Random
from gpuq.estimators.plan import Kernel, Tick
from gpuq.estimators.sampler import Sampler
from gpuq.families.servers.free_times import restart_clock, serve
from gpuq.families.servers.pool import Pool
from gpuq.families.servers.quantiles import unit_exponential
from gpuq.tables.piecewise import Table

SERVICE, GAPS = 0, 1  # the sampler's choices
LARGEST_EXPONENT = 700
_INDEX_WORDS = 64  # CellIndex::kWords
_DRAWS_AT_ONCE = 65_536


@dataclass(frozen=True, eq=False)
class AimedServersPlan(Kernel):
    compiled_name, header = "AimedServersKernel", "servers/aimed_servers.h"
    servers: int
    free_words: int
    poisson: int
    level: float
    unaided: float  # the chance that the customer's own service passes the level
    cumulative_share: Array  # by proposal, from 0
    first_density: Array  # the log of its share
    first_ahead: float  # with Poisson arrivals, the time from the first stage to the customer; else 0
    extent: Array  # by stage, the earliest first: with Poisson arrivals that time from its end; else its customers,
    fluid: Array  # or its length if it is coarse. Those come first, and this is the rate of their fluid
    lump: Array  # likewise; the last cell of the service stands for it there
    small_jobs: int  # in service as the coarse stages end,
    rest: float  # each with this much left
    gap: Array  # by proposal and stage: the mean time between jobs, where they are Poisson
    log_ratio: (
        Array  # of proposal to true law, by stage, cell and proposal; the last cell counts time where jobs are Poisson
    )
    sampler: Sampler  # a row for each proposal and stage
    own_service: list[Table]  # its survival function, if it counts

    def scratch_words(self) -> int:
        return self.free_words + len(self.first_density) + 2 * (int(self.sampler.cells.sum()) + _INDEX_WORDS)

    def batch_size(self) -> int:
        return 1024

    def outcomes(self, random: Random, tick: Tick) -> Array:
        paths = _Paths(self, random, tick)
        log_densities = np.tile(self.first_density, (random.count, 1))
        for stage, ratios in enumerate(self.log_ratio):
            paths.counts[:] = 0
            (paths.coarse if stage < len(self.fluid) else paths.timed if self.poisson else paths.counted)(stage)
            log_densities += paths.counts @ ratios
        room = self.level + paths.ahead - paths.free.min(axis=1)
        chance = self.own_service[0](room) - self.unaided if self.own_service else room < 0
        mixture = np.exp(log_densities.clip(-LARGEST_EXPONENT, LARGEST_EXPONENT)).sum(axis=1)
        return np.column_stack([self.unaided + chance / mixture, 0 * room, paths.steps + 1])


class _Paths:
    """A batch of them, with a method for each kind of stage."""

    def __init__(self, plan: AimedServersPlan, random: Random, tick: Tick) -> None:
        self.plan, self.random, self.tick, self.lanes = plan, random, tick, np.arange(random.count)
        self.proposal = np.searchsorted(plan.cumulative_share, random.pair(self.lanes, 0, 0)[0], "right") - 1
        self.pool, self.free = Pool(random.count, plan.servers), np.zeros((random.count, plan.servers))
        self.counts, self.steps = np.zeros((random.count, plan.sampler.cells.sum())), np.zeros(random.count)
        self.ahead = np.full(random.count, plan.first_ahead)

    def _draw(self, choice: int, stage: int, lanes: Array, u: Array) -> tuple[Array, Array]:
        """Values from each lane's proposal, and their cells."""
        sampler, rows = self.plan.sampler, self.proposal[lanes] * len(self.plan.extent) + stage
        uniform, _, cell = sampler.bias(np.full(u.shape, choice), rows, u)
        return sampler.quantiles[sampler.law[choice]](uniform), cell + sampler.cells[:choice].sum()

    def _count(self, lanes: Array, cells: Array) -> None:
        np.add.at(self.counts.reshape(-1), (lanes * self.counts.shape[1] + cells).ravel(), 1.0)

    def _limits(self, stage: int) -> tuple[Array, Array]:
        """The stage ends after so much time, or if no job can start by the second."""
        extent = np.full(len(self.lanes), self.plan.extent[stage])
        latest = self.ahead - extent
        return (np.minimum(latest, self.ahead), latest) if self.plan.poisson else (extent, np.inf * extent)

    def _pass_time(self, stage: int, now: Array, length: Array) -> None:
        self.counts[:, -1] = now
        if self.plan.poisson:
            self.ahead = np.where((now == length) & (now > 0), max(self.plan.extent[stage], 0), self.ahead - now)

    def coarse(self, stage: int) -> None:
        plan, pool, (length, latest) = self.plan, self.pool, self._limits(stage)
        lanes, now, draw = self.lanes[length > 0], np.zeros(len(length)), 0
        while (lanes := lanes[pool.earliest(lanes) <= latest[lanes]]).size:
            self.tick()
            u, v = self.random.pair(lanes, 1 + stage, draw)
            following = np.minimum(
                now[lanes] + unit_exponential(u) * plan.gap[self.proposal[lanes], stage], length[lanes]
            )
            pool.flow(lanes, now[lanes], following - now[lanes], plan.fluid[stage])
            now[lanes], self.steps[lanes], draw = following, self.steps[lanes] + 1, draw + 1
            lanes = lanes[comes := following < length[lanes]]
            sizes, cells = self._draw(SERVICE, stage, lanes, v[comes])
            self._count(lanes, cells)
            is_lump = cells == plan.sampler.cells[SERVICE] - 1
            pool.pour(lanes[is_lump], plan.lump[stage])
            pool.take(lanes[~is_lump], sizes[~is_lump])
        self._pass_time(stage, now, length)
        pool.restart_clock(now)
        self.free = pool.dissolved(plan.small_jobs, plan.rest)

    def timed(self, stage: int) -> None:
        (length, latest), gap = self._limits(stage), self.plan.gap[self.proposal, stage]
        lanes, now, draw = self.lanes[(length > 0) & (self.free.min(axis=1) <= latest)], np.zeros(len(length)), 0
        while lanes.size:
            self.tick()
            at_once = int(min(np.median(((length - now) / gap)[lanes]), _DRAWS_AT_ONCE / len(lanes))) + 2
            u, v = self.random.pair(lanes[:, None], 1 + stage, draw + np.arange(at_once))
            times = np.cumsum(np.column_stack([now[lanes], unit_exponential(u) * gap[lanes, None]]), axis=1)
            comes, free = times[:, 1:] < length[lanes, None], self.free[lanes]
            sizes, cells = self._draw(SERVICE, stage, lanes[:, None], v)
            # No work at time 0 changes nothing.
            served = comes & (serve(free, times[:, 1:] * comes, sizes * comes, latest[lanes]) <= latest[lanes, None])
            self._count(lanes[served.nonzero()[0]], cells[served])
            count, passed = served.sum(axis=1), free.min(axis=1) > latest[lanes]
            now[lanes] = np.where(passed | comes[:, -1], times[np.arange(len(lanes)), count], length[lanes])
            self.free[lanes], self.steps[lanes] = free, self.steps[lanes] + count
            lanes, draw = lanes[comes[:, -1] & ~passed], draw + at_once
        self._pass_time(stage, now, length)
        self.free = restart_clock(self.free, now)

    def counted(self, stage: int) -> None:
        lanes, now = self.lanes[:, None], np.zeros(len(self.lanes))
        customers, at_once = int(self.plan.extent[stage]), _DRAWS_AT_ONCE // len(lanes) + 1
        for first in range(0, customers, at_once):
            self.tick()
            u, v = self.random.pair(lanes, 1 + stage, np.arange(first, min(first + at_once, customers)))
            (gaps, gap_cells), (sizes, cells) = self._draw(GAPS, stage, lanes, u), self._draw(SERVICE, stage, lanes, v)
            self._count(lanes, np.hstack([gap_cells, cells]))
            arrivals = np.cumsum(np.column_stack([now, gaps]), axis=1)
            serve(self.free, arrivals[:, :-1], sizes)
            now = arrivals[:, -1]
        self.free, self.steps = restart_clock(self.free, now), self.steps + customers
