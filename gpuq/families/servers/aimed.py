"""The delay of one customer, with those ahead drawn from a mixture of proposals. Twin of aimed_servers.h.

The customers ahead come in stages. Within a stage a proposal gives each cell of a law its own chance, so the counts
of the cells give the path's density under every proposal, and the weight is 1 / (their mixture). A stage is a span of
time where jobs come as a Poisson process, and else a number of customers.
"""

from dataclasses import dataclass

import numpy as np

from gpuq.arrays import Array
from gpuq.estimators.philox import Random
from gpuq.estimators.plan import Kernel, Tick
from gpuq.estimators.sampler import Sampler
from gpuq.families.servers.free_times import restart_clock, serve
from gpuq.families.servers.pool import Pool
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
    first_density: Array  # the log of its share, less the jobs that it adds to the Poisson stages on average
    length: Array  # by stage, the earliest first
    fluid: Array  # the rate, in each coarse stage; they come first
    lump: Array  # likewise; the last cell of the service stands for it there
    small_jobs: int  # in service as the coarse stages end,
    rest: float  # each with this much left
    gap: Array  # by proposal and stage: the mean time between jobs, where they are Poisson
    log_ratio: Array  # of proposal to true law, by stage, cell and proposal
    sampler: Sampler  # a row for each proposal and stage
    exponential: Table  # the quantiles of that law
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
        room = self.level - paths.free.min(axis=1)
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

    def _draw(self, choice: int, stage: int, lanes: Array, u: Array) -> tuple[Array, Array]:
        """Values from each lane's proposal, and their cells, which are counted."""
        sampler, rows = self.plan.sampler, self.proposal[lanes] * len(self.plan.length) + stage
        uniform, _, cell = sampler.bias(np.full(u.shape, choice), rows, u)
        place = lanes * self.counts.shape[1] + cell + sampler.cells[:choice].sum()
        np.add.at(self.counts.reshape(-1), place.ravel(), 1.0)
        return sampler.quantiles[sampler.law[choice]](uniform), cell

    def coarse(self, stage: int) -> None:
        plan, lanes, draw = self.plan, self.lanes, 0
        length, now = plan.length[stage], np.zeros(len(lanes))
        while lanes.size:
            self.tick()
            u, v = self.random.pair(lanes, 1 + stage, draw)
            following = np.minimum(now + plan.exponential(u) * plan.gap[self.proposal[lanes], stage], length)
            self.pool.flow(lanes, now, following - now, plan.fluid[stage])
            self.steps[lanes] += 1
            comes, draw = following < length, draw + 1
            lanes, now = lanes[comes], following[comes]
            sizes, cell = self._draw(SERVICE, stage, lanes, v[comes])
            is_lump = cell == plan.sampler.cells[SERVICE] - 1
            self.pool.pour(lanes[is_lump], plan.lump[stage])
            self.pool.take(lanes[~is_lump], sizes[~is_lump])
        self.free = np.maximum(self.pool.dissolved(plan.small_jobs, plan.rest) - length, 0)
        self.pool.restart_clock(length)

    def timed(self, stage: int) -> None:
        length, gap = self.plan.length[stage], self.plan.gap[self.proposal, stage]
        lanes, now, draw = self.lanes, np.zeros(len(self.lanes)), 0
        while lanes.size:
            self.tick()
            at_once = int(min(np.median((length - now) / gap[lanes]), _DRAWS_AT_ONCE / len(lanes))) + 2
            u, v = self.random.pair(lanes[:, None], 1 + stage, draw + np.arange(at_once))
            arrivals = np.cumsum(np.column_stack([now, self.plan.exponential(u) * gap[lanes, None]]), axis=1)[:, 1:]
            comes, sizes, free = arrivals < length, np.zeros(u.shape), self.free[lanes]
            sizes[comes], _ = self._draw(SERVICE, stage, lanes[comes.nonzero()[0]], v[comes])
            serve(free, arrivals * comes, sizes)  # no work at time 0 changes nothing
            self.free[lanes], self.steps[lanes] = free, self.steps[lanes] + comes.sum(axis=1)
            lanes, now, draw = lanes[comes[:, -1]], arrivals[comes[:, -1], -1], draw + at_once
        self.free = np.maximum(self.free - length, 0)

    def counted(self, stage: int) -> None:
        lanes, now = self.lanes[:, None], np.zeros(len(self.lanes))
        customers, at_once = int(self.plan.length[stage]), _DRAWS_AT_ONCE // len(lanes) + 1
        for first in range(0, customers, at_once):
            self.tick()
            u, v = self.random.pair(lanes, 1 + stage, np.arange(first, min(first + at_once, customers)))
            arrivals = np.cumsum(np.column_stack([now, self._draw(GAPS, stage, lanes, u)[0]]), axis=1)
            serve(self.free, arrivals[:, :-1], self._draw(SERVICE, stage, lanes, v)[0])
            now = arrivals[:, -1]
        self.free, self.steps = restart_clock(self.free, now), self.steps + customers
