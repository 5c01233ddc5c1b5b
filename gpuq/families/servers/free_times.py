"""The recursion of Kiefer and Wolfowitz, for many queues side by side. Twin of kernels/servers/free_times.h."""

import numpy as np

from gpuq.arrays import Array

_MOST_SORTED = 128  # kMostSorted with the widest vectors


def words_for(servers: int) -> int:
    """The memory of one set of free times in a kernel."""
    return max(servers + 1, _MOST_SORTED)


def serve(free: Array, arrivals: Array, sizes: Array, latest: Array | float = np.inf) -> Array:
    """The starts of service. A row is a queue; `free`, the times at which its servers fall free, is updated.

    A job that would start after `latest` is left out.
    """
    starts, flat, first = np.empty(arrivals.shape), free.reshape(-1), np.arange(len(free)) * free.shape[1]
    for customer in range(arrivals.shape[1]):
        earliest = first + free.argmin(axis=1)
        starts[:, customer] = start = np.maximum(flat[earliest], arrivals[:, customer])
        flat[earliest] = start + sizes[:, customer] * (start <= latest)
    return starts


def restart_clock(free: Array, now: Array) -> Array:
    return np.maximum(free - now[:, None], 0)
