"""Plain simulation of several servers. Twin of kernels/servers/crude_servers.h.

One copy starts empty at customer 0 and another at customer `window`. The long delays of the first, less those of the
second, until the two meet, have the mean window * (their steady-state chance): there is no warm-up bias.
"""

import math
from dataclasses import dataclass

import numpy as np

from gpuq.arrays import Array
from gpuq.estimators.philox import Random
from gpuq.estimators.plan import Kernel, Plan, Tick
from gpuq.estimators.walk.crude import INFINITE_VARIANCE
from gpuq.families.servers import tuning
from gpuq.families.servers.free_times import restart_clock, serve, words_for
from gpuq.families.servers.quantiles import unit_exponential
from gpuq.families.servers.station import Station
from gpuq.tables.piecewise import Table

_ROUND = 128  # kRound in the kernel


@dataclass(frozen=True, eq=False)
class CrudeServersPlan(Kernel):
    compiled_name, header = "CrudeServersKernel", "servers/crude_servers.h"
    servers: int
    copy_words: int
    window: int
    level: float
    own_service: float  # 1 for the sojourn, 0 for the wait
    poisson_gap: float  # the mean gap if arrivals are Poisson, else 0
    gaps: Table
    service: Table

    def scratch_words(self) -> int:
        return 2 * self.copy_words

    def batch_size(self) -> int:
        return 512

    def outcomes(self, random: Random, tick: Tick) -> Array:
        outcomes, lanes, customers = np.zeros((random.count, 3)), np.arange(random.count), 0
        copies = [np.zeros((random.count, self.servers))]
        while lanes.size:
            tick()
            if customers == self.window:
                copies.append(np.zeros_like(copies[0]))
            u, v = random.pair(lanes[:, None], 0, customers + np.arange(_ROUND))
            gaps = unit_exponential(u) * self.poisson_gap if self.poisson_gap else self.gaps(u)
            arrivals, sizes = np.cumsum(gaps, axis=1), self.service(v)
            for sign, free in zip((1, -1), copies, strict=False):
                delays = serve(free, arrivals, sizes) - arrivals + self.own_service * sizes
                outcomes[lanes, 0] += sign * (delays > self.level).sum(axis=1)
            copies, customers = [restart_clock(free, arrivals[:, -1]) for free in copies], customers + _ROUND
            if len(copies) == 2:
                outcomes[lanes, 2] = customers
                apart = (np.sort(copies[0]) != np.sort(copies[1])).any(axis=1)
                lanes, copies = lanes[apart], [free[apart] for free in copies]
        return outcomes / [self.window, 1, 1]


def window_of(station: Station) -> int:
    return _ROUND * math.ceil(
        np.clip(tuning.WINDOW_MEMORIES * station.memory * station.rate, *tuning.WINDOW_RANGE) / _ROUND
    )


def crude_plan(station: Station, level: float) -> Plan:
    service = station.service
    kernel = CrudeServersPlan(
        servers=station.servers,
        copy_words=words_for(station.servers),
        window=window_of(station),
        level=station.threshold(level),
        own_service=float(station.sojourn),
        poisson_gap=station.gaps.mean * station.poisson,
        gaps=station.gaps.isf,
        service=service.isf,
    )
    # Jobs too rare to be met can still bring much of the work.
    unseen = service.stop_loss_at(tuning.CRUDE_REACH * (level + service.scale)) / station.gaps.mean
    return Plan(
        "crude",
        kernel,
        minimum=100,
        pilot=tuning.CRUDE_PILOT,
        doubt=unseen / (station.spare + unseen),
        caveat=INFINITE_VARIANCE if service.tail_index <= 2 else "",
        lower_bound=station.lower_bound(level),
    )
