"""The delay of one customer, with those ahead drawn from a mixture of proposals. Twin of aimed_servers.h.

The customers ahead come in stages. Within a stage a proposal gives each cell of a law its own chance, so the counts
of the cells give the path's density under every proposal, and the weight is 1 / (their mixture).

With Poisson arrivals a stage holds the jobs that start within a span of time, so a path that has built a long wait
hurries on, and ends once the level is sure to be passed. Otherwise it holds a number of customers.

A proposal has chances of its own only until its window opens. From then on it is steered, like all that have opened.
"""

from dataclasses import dataclass

import numpy as np

from gpuq.arrays import Array, Integers
from gpuq.estimators.philox import Random
from gpuq.estimators.plan import Kernel, Tick
from gpuq.estimators.sampler import Sampler
from gpuq.families.servers.free_times import restart_clock, serve
from gpuq.families.servers.pool import Pool
from gpuq.families.servers.quantiles import unit_exponential
from gpuq.families.servers.steering import Steering

SERVICE, GAPS, OWN_SERVICE = 0, 1, 2  # the sampler's choices
LARGEST_EXPONENT = 700
_DRAWS_AT_ONCE = 65_536


@dataclass(frozen=True, eq=False)
class AimedServersPlan(Kernel):
    compiled_name, header = "AimedServersKernel", "servers/aimed_servers.h"
    servers: int
    free_words: int
    poisson: int
    mean_gap: float
    level: float
    unaided: float  # the chance that the customer's own service passes the level
    cumulative_share: Array  # by proposal, from 0
    first_density: Array  # the log of its share
    own_log_ratio: Array  # of proposal to true law, by cell of the customer's own service and proposal; for the sojourn
    first_ahead: float  # with Poisson arrivals, the time from the first stage to the customer; else 0
    customers: Array  # by stage, the earliest first: how many are ahead as it begins
    # With Poisson arrivals the time from its end to the customer, or minus the share of the level after that.
    # Else its customers, or its length if it is coarse.
    extent: Array
    fluid: Array  # by coarse stage, and those come first: the rate of its fluid,
    large: Integers  # the number of cells that are drawn one by one,
    lump: Array  # the size of a lump, for which the last cell of the service stands,
    lumps: Array  # and their number in a mean gap
    small_jobs: int  # in service as the coarse stages end,
    rest: float  # each with this much left
    first_row: Integers  # by stage. The first few proposals have a row each, and the others are steered
    log_ratio: Array  # by stage, cell and proposal with a row; the last cell counts time where jobs are Poisson
    sampler: Sampler  # those rows, then the steering's. Where jobs are Poisson, a row adds up to those in a mean gap
    steering: Steering

    def scratch_words(self) -> int:
        return self.free_words + len(self.first_density) + 2 * int(self.sampler.cells[:OWN_SERVICE].sum())

    def batch_size(self) -> int:
        return 1024

    def outcomes(self, random: Random, tick: Tick) -> Array:
        paths = _Paths(self, random, tick)
        for stage in range(len(self.extent)):
            paths.run(stage)
        is_late = paths.free.min(axis=1) > paths.level + paths.ahead
        mixture = np.exp(paths.log_densities.clip(-LARGEST_EXPONENT, LARGEST_EXPONENT)).sum(axis=1)
        return np.column_stack([self.unaided + is_late / mixture, 0 * mixture, paths.steps + 1])


class _Paths:
    """A batch of them, with a method for each kind of stage."""

    def __init__(self, plan: AimedServersPlan, random: Random, tick: Tick) -> None:
        self.plan, self.random, self.tick, self.lanes = plan, random, tick, np.arange(random.count)
        u, v = random.pair(self.lanes, 0, 0)
        self.proposal = np.searchsorted(plan.cumulative_share, u, "right") - 1
        self.log_densities = np.tile(plan.first_density, (random.count, 1))
        self.level, self.ahead = np.full(random.count, plan.level), np.full(random.count, plan.first_ahead)
        if plan.own_log_ratio.size:
            uniform, _, cell = plan.sampler.bias(np.full(random.count, OWN_SERVICE), self.proposal, v)
            self.level -= plan.sampler.quantiles[0](uniform)
            self.log_densities += plan.own_log_ratio[cell]
        self.pool, self.free = Pool(random.count, plan.servers), np.zeros((random.count, plan.servers))
        self.sizes = int(plan.sampler.cells[SERVICE])
        self.counts = np.zeros((random.count, self.sizes + plan.sampler.cells[GAPS]))
        self.steps, self.now, self.length, self.latest, self.jobs = np.zeros((5, random.count))
        self.choices = np.zeros((3, random.count), dtype=np.int64)
        self.gap_tilt, self.steered_row = self.choices[1:]
        self.rows = np.zeros((2, random.count), dtype=np.int64)  # of the service and of the gaps

    def run(self, stage: int) -> None:
        plan, is_coarse = self.plan, stage < len(self.plan.fluid)
        extent, (first_row, last_row) = plan.extent[stage], plan.first_row[stage : stage + 2]
        self.latest[:] = self.ahead - extent * (self.level if extent < 0 else 1) if plan.poisson else np.inf
        self.length[:] = np.minimum(self.latest, self.ahead) if plan.poisson else extent
        self.counts[:], self.now[:] = 0, 0
        free = self.pool.dissolved(0, 0) if is_coarse else self.free
        lanes, own = self.lanes[(self.length > 0) & (free.min(axis=1) <= self.latest)], last_row - first_row
        if own < len(plan.first_density):
            self._steer(stage, lanes, free[lanes])
        steered = plan.first_row[-1] + np.array([self.steered_row, self.gap_tilt])
        self.rows = np.where(self.proposal < own, first_row + self.proposal, steered)
        own_jobs = self._sum(SERVICE, self.rows[SERVICE], self.sizes)
        self.jobs = np.where(self.proposal < own, own_jobs, self._steered_jobs(stage))

        (self._coarse if is_coarse else self._timed if plan.poisson else self._counted)(stage, lanes)

        self.log_densities[:, own:] += self._steered_log_ratio(stage)[:, None]
        if is_coarse or plan.poisson:
            self.counts[:, -1] = self.now
        cells = self.counts.shape[1]
        self.log_densities[:, :own] += self.counts @ plan.log_ratio[first_row * cells : last_row * cells].reshape(
            cells, -1
        )
        if plan.poisson:
            self.ahead = np.where((self.now == self.length) & (self.now > 0), max(extent, 0), self.ahead - self.now)
        if is_coarse:
            self.pool.restart_clock(self.now)
            self.free = self.pool.dissolved(plan.small_jobs, plan.rest)
        else:
            self.free = restart_clock(self.free, self.now)

    def _steer(self, stage: int, lanes: Array, free: Array) -> None:
        plan, state = self.plan, (self.choices[:, lanes], free, self.level[lanes])
        if plan.poisson:
            self.choices[:, lanes] = plan.steering.timed(*state, self.ahead[lanes], self.latest[lanes])
        else:
            customers, after = plan.customers[stage : stage + 2]
            self.choices[:, lanes] = plan.steering.counted(*state, customers, customers - after)

    def _sum(self, choice: int, rows: Array, cell: int) -> Array:
        """Of the cells before this one."""
        sampler = self.plan.sampler
        return np.asarray(sampler.cumulative[sampler.first_row[choice] + rows * (sampler.cells[choice] + 1) + cell])

    def _lump_log_ratio(self, stage: int) -> Array:
        return np.asarray(np.minimum(self.plan.steering.price[self.steered_row] * self.plan.lump[stage], 1))

    def _steered_jobs(self, stage: int) -> Array:
        """For each true customer: those that are drawn one by one, and the lumps."""
        plan, rows = self.plan, self.plan.first_row[-1] + self.steered_row
        if stage >= len(plan.fluid):
            return self._sum(SERVICE, rows, self.sizes)
        return np.asarray(
            self._sum(SERVICE, rows, plan.large[stage]) + plan.lumps[stage] * np.exp(self._lump_log_ratio(stage))
        )

    def _steered_log_ratio(self, stage: int) -> Array:
        """Of the stage that has just ended, to the true law."""
        plan, seen, jobs, is_coarse = self.plan, self.counts, self._steered_jobs(stage), stage < len(self.plan.fluid)
        drawn = plan.large[stage] if is_coarse else self.sizes
        total: Array = (seen[:, :drawn] * plan.steering.size_log_ratio[self.steered_row, :drawn]).sum(axis=1)
        if is_coarse:
            total += seen[:, self.sizes - 1] * self._lump_log_ratio(stage)
            total -= self.now / plan.mean_gap * (jobs - (plan.sampler.edges[drawn] + plan.lumps[stage]))
        elif plan.poisson:
            total -= self.now / plan.mean_gap * (jobs - 1)
        else:
            total += (seen[:, drawn:] * plan.steering.gap_log_ratio[self.gap_tilt]).sum(axis=1)
            total -= self.length * np.log(jobs)
        return total

    def _draw(self, choice: int, lanes: Array, u: Array, total: Array | None = None) -> tuple[Array, Array]:
        """Values from each lane's proposal, and their cells."""
        sampler, rows = self.plan.sampler, self.rows[choice, lanes]
        total = self._sum(choice, rows, sampler.cells[choice]) if total is None else total
        uniform, _, cell = sampler.bias(np.full(u.shape, choice), rows, u * total)
        return sampler.quantiles[sampler.law[choice]](uniform), cell + sampler.cells[:choice].sum()

    def _count(self, lanes: Array, cells: Array | int) -> None:
        np.add.at(self.counts.reshape(-1), (lanes * self.counts.shape[1] + cells).ravel(), 1.0)

    def _coarse(self, stage: int, lanes: Array) -> None:
        plan, pool, now, length, draw = self.plan, self.pool, self.now, self.length, 0
        gap, large = plan.mean_gap / self.jobs, self._sum(SERVICE, self.rows[SERVICE], plan.large[stage])
        while (lanes := lanes[pool.earliest(lanes) <= self.latest[lanes]]).size:
            self.tick()
            u, v = self.random.pair(lanes, 1 + stage, draw)
            following = np.minimum(now[lanes] + unit_exponential(u) * gap[lanes], length[lanes])
            pool.flow(lanes, now[lanes], following - now[lanes], plan.fluid[stage])
            now[lanes], self.steps[lanes], draw = following, self.steps[lanes] + 1, draw + 1
            lanes, v = lanes[comes := following < length[lanes]], v[comes]
            is_lump = v * self.jobs[lanes] >= large[lanes]
            self._count(lanes[is_lump], self.sizes - 1)
            pool.pour(lanes[is_lump], plan.lump[stage])
            sizes, cells = self._draw(SERVICE, taken := lanes[~is_lump], v[~is_lump], self.jobs[taken])
            self._count(taken, cells)
            pool.take(taken, sizes)

    def _timed(self, stage: int, lanes: Array) -> None:
        now, length, latest, gap, draw = self.now, self.length, self.latest, self.plan.mean_gap / self.jobs, 0
        while lanes.size:
            self.tick()
            at_once = int(min(np.median(((length - now) / gap)[lanes]), _DRAWS_AT_ONCE / len(lanes))) + 2
            u, v = self.random.pair(lanes[:, None], 1 + stage, draw + np.arange(at_once))
            times = np.cumsum(np.column_stack([now[lanes], unit_exponential(u) * gap[lanes, None]]), axis=1)
            comes, free = times[:, 1:] < length[lanes, None], self.free[lanes]
            sizes, cells = self._draw(SERVICE, lanes[:, None], v)
            # No work at time 0 changes nothing.
            served = comes & (serve(free, times[:, 1:] * comes, sizes * comes, latest[lanes]) <= latest[lanes, None])
            self._count(lanes[served.nonzero()[0]], cells[served])
            count, passed = served.sum(axis=1), free.min(axis=1) > latest[lanes]
            now[lanes] = np.where(passed | comes[:, -1], times[np.arange(len(lanes)), count], length[lanes])
            self.free[lanes], self.steps[lanes] = free, self.steps[lanes] + count
            lanes, draw = lanes[comes[:, -1] & ~passed], draw + at_once

    def _counted(self, stage: int, lanes: Array) -> None:
        lanes, customers, at_once = lanes[:, None], int(self.plan.extent[stage]), _DRAWS_AT_ONCE // len(lanes) + 1
        for first in range(0, customers, at_once):
            self.tick()
            u, v = self.random.pair(lanes, 1 + stage, np.arange(first, min(first + at_once, customers)))
            (gaps, gap_cells), (sizes, cells) = self._draw(GAPS, lanes, u), self._draw(SERVICE, lanes, v)
            self._count(lanes, np.hstack([gap_cells, cells]))
            arrivals = np.cumsum(np.column_stack([self.now, gaps]), axis=1)
            serve(self.free, arrivals[:, :-1], sizes)
            self.now = arrivals[:, -1]
        self.steps += customers
