"""M/G/1 with Pareto service in other tools. Each function serves `customers`, and returns the share above LEVEL."""

import random
from typing import Any

import numba
import numpy as np

ALPHA, MINIMUM, LEVEL = 2.5, 0.48, 10.0  # load 0.8 with one arrival per unit of time


def with_ciw(customers: int) -> float:
    import ciw

    class Pareto(ciw.dists.Distribution):
        def sample(self, t: Any = None, ind: Any = None) -> float:
            return MINIMUM * random.paretovariate(ALPHA)

    network = ciw.create_network(
        arrival_distributions=[ciw.dists.Exponential(1)], service_distributions=[Pareto()], number_of_servers=[1]
    )
    simulation = ciw.Simulation(network)
    simulation.simulate_until_max_customers(customers)
    return float(np.mean([record.waiting_time > LEVEL for record in simulation.get_all_records()]))


def with_simpy(customers: int) -> float:
    import simpy

    world, late = simpy.Environment(), []
    server = simpy.Resource(world)

    def customer() -> Any:
        came = world.now
        with server.request() as turn:
            yield turn
            late.append(world.now - came > LEVEL)
            yield world.timeout(MINIMUM * random.paretovariate(ALPHA))

    def arrivals() -> Any:
        for _ in range(customers):
            yield world.timeout(random.expovariate(1))
            world.process(customer())

    world.process(arrivals())
    world.run()
    return float(np.mean(late))


def with_numpy(customers: int, block: int = 32_768) -> float:
    rng, wait, late = np.random.default_rng(1), 0.0, 0
    for _ in range(-(-customers // block)):
        total = np.cumsum(MINIMUM * rng.random(block) ** (-1 / ALPHA) - rng.standard_exponential(block))
        waits = total - np.minimum(np.minimum.accumulate(total), -wait)
        wait, late = waits[-1], late + int(np.count_nonzero(waits > LEVEL))
    return late / customers


@numba.njit(fastmath=True)
def _lindley(customers: int, rng: np.random.Generator) -> float:
    wait, late = 0.0, 0
    for _ in range(customers):
        wait = max(wait + MINIMUM * np.exp(rng.standard_exponential() / ALPHA) - rng.standard_exponential(), 0.0)
        late += wait > LEVEL
    return late / customers


def with_numba(customers: int) -> float:
    return _lindley(customers, np.random.default_rng(1))


@numba.njit(fastmath=True)
def asmussen_kroese(replications: int, level: float, rng: np.random.Generator) -> tuple[float, float]:
    """The plain estimator for Lomax service with alpha 2.5 and mean 0.8: its mean and relative variance."""
    load, scale, index, total, squares = 0.8, 1.2, 1.5, 0.0, 0.0
    for _ in range(replications):
        terms, partial, largest = rng.geometric(1 - load), 0.0, 0.0
        for _ in range(terms - 1):
            term = scale * np.expm1(rng.standard_exponential() / index)
            partial, largest = partial + term, max(largest, term)
        score = load * terms * (1 + max(largest, level - partial) / scale) ** -index
        total, squares = total + score, squares + score * score
    mean = total / replications
    return mean, squares / replications / mean**2 - 1
