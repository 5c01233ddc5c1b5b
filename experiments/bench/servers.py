"""Customers a second at several servers, on one core and by its own clock: gpuq beside other tools.

Each entrant serves lognormal jobs that come as a Poisson process, and returns the share that waits over LEVEL.
"""

import math
import random
import time
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from experiments.bench.timing import Table, plan_of
from gpuq import laws
from gpuq.backends.base import Pace
from gpuq.backends.choice import open_backend
from gpuq.families.servers.model import GGc

SIGMA, LOAD, LEVEL = 1.0, 0.85, 0.1  # the jobs have a mean of 1
_MU = -(SIGMA**2) / 2
_SERVERS, _ROUNDS = (8, 64), 3
_NUMBA_LOOPS = ("Numba loop, with a heap", "Numba loop, with a sorted array")


def with_ciw(servers: int, customers: int) -> float:
    import ciw

    network = ciw.create_network(
        arrival_distributions=[ciw.dists.Exponential(LOAD * servers)],
        service_distributions=[ciw.dists.Lognormal(_MU, SIGMA)],
        number_of_servers=[servers],
    )
    simulation = ciw.Simulation(network)
    simulation.simulate_until_max_customers(customers)
    return float(np.mean([record.waiting_time > LEVEL for record in simulation.get_all_records()]))


def with_simpy(servers: int, customers: int) -> float:
    import simpy

    world, late = simpy.Environment(), []
    pool = simpy.Resource(world, servers)

    def customer() -> Any:
        came = world.now
        with pool.request() as turn:
            yield turn
            late.append(world.now - came > LEVEL)
            yield world.timeout(random.lognormvariate(_MU, SIGMA))

    def arrivals() -> Any:
        for _ in range(customers):
            yield world.timeout(random.expovariate(LOAD * servers))
            world.process(customer())

    world.process(arrivals())
    world.run()
    return float(np.mean(late))


def _heap_loop(servers: int, customers: int, rng: np.random.Generator) -> float:
    free, now, late, gap = np.zeros(servers + 1), 0.0, 0, 1 / (LOAD * servers)
    free[servers] = 1e300
    for _ in range(customers):
        now += gap * rng.standard_exponential()
        late += free[0] - now > LEVEL
        end, hole, child = max(free[0], now) + math.exp(_MU + SIGMA * rng.standard_normal()), 0, 1
        while child < servers:
            child += free[child + 1] < free[child]
            if free[child] >= end:
                break
            free[hole], hole, child = free[child], child, 2 * child + 1
        free[hole] = end
    return late / customers


def _sorted_loop(servers: int, customers: int, rng: np.random.Generator) -> float:
    free, now, late, gap = np.zeros(servers + 1), 0.0, 0, 1 / (LOAD * servers)
    free[servers] = 1e300
    for _ in range(customers):
        now += gap * rng.standard_exponential()
        late += free[0] - now > LEVEL
        end = max(free[0], now) + math.exp(_MU + SIGMA * rng.standard_normal())
        for place in range(servers):
            free[place] = min(free[place + 1], max(free[place], end))
    return late / customers


def _with_numba(loop: Callable[..., float]) -> Callable[[int, int], float]:
    import numba

    compiled = numba.njit(fastmath=True)(loop)
    return lambda servers, customers: compiled(servers, customers, np.random.default_rng(1))


@cache
def _crude_kernel(servers: int) -> Any:
    gaps = laws.Exponential(rate=LOAD * servers)
    model = GGc(service=laws.Lognormal(sigma=SIGMA, mean=1), interarrival=gaps, servers=servers)
    return plan_of(model, LEVEL, "crude").kernel


def with_gpuq(servers: int, customers: int) -> float:
    """Only the customers in the windows count, not those that the second copy adds."""
    kernel = _crude_kernel(servers)
    return float(open_backend("cpu", 1).run(kernel, 1, 0, -(-customers // kernel.window), Pace())[:, 0].mean())


def several_servers() -> Table:
    entrants: dict[str, tuple[Callable[[int, int], float], int]] = {
        "Ciw": (with_ciw, 5_000),
        "SimPy": (with_simpy, 20_000),
        _NUMBA_LOOPS[0]: (_with_numba(_heap_loop), 2**23),
        _NUMBA_LOOPS[1]: (_with_numba(_sorted_loop), 2**23),
        "gpuq crude, cpu": (with_gpuq, 2**23),
    }
    rows = [[name] for name in entrants]
    for servers in _SERVERS:
        rates, shares = dict.fromkeys(entrants, 0.0), {}
        for _ in range(_ROUNDS):  # in turn, so that a slow spell of the machine falls on all alike
            for name, (serve, customers) in entrants.items():
                began = time.process_time()
                shares[name] = serve(servers, customers)
                rates[name] = max(rates[name], customers / (time.process_time() - began))
        numba_rate = max(rates[name] for name in _NUMBA_LOOPS)
        for row, name in zip(rows, entrants, strict=True):
            row += [f"{rates[name]:.2g}", f"{rates[name] / numba_rate:.2g}", f"{shares[name]:.3f}"]
    header = [part for servers in _SERVERS for part in (f"{servers} servers", "Over Numba's best", "Share late")]
    return [["Simulator", *header], *rows]
