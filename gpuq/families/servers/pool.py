"""Several servers with small jobs as a fluid, for many queues side by side. Twin of kernels/servers/pool.h."""

import numpy as np

from gpuq.arrays import Array


class Pool:
    """The servers that no large job holds share the fluid, so they all fall free at one `level`."""

    def __init__(self, queues: int, servers: int) -> None:
        self.held = np.full((queues, servers), np.inf)  # until when; infinite for a server in the pool
        self.size, self.level = np.full(queues, servers), np.zeros(queues)

    def flow(self, queues: Array, now: Array, span: Array, load: float) -> None:
        """Lets fluid come at the rate `load` for a `span` of time. Leaves at least one server in the pool."""
        while queues.size:
            server, size, level = self.held[queues].argmin(axis=1), self.size[queues], self.level[queues]
            first = self.held[queues, server]
            room = (first - level) * size
            with np.errstate(all="ignore"):
                until = np.maximum(np.minimum(np.where(room > 0, room / load, 0), first - now), 0)
            joins = until <= span
            self.level[queues] = np.where(joins, first, np.maximum(level + load * span / size.clip(1), now + span))
            queues, now, span = queues[joins], (now + until)[joins], (span - until)[joins]
            self._release(queues, server[joins])

    def earliest(self, queues: Array) -> Array:
        return np.where(self.size[queues] > 0, self.level[queues], self.held[queues].min(axis=1))

    def pour(self, queues: Array, lump: float) -> None:
        """Adds so much fluid at once."""
        work = np.full(len(queues), lump)
        while queues.size:
            server, size, level = self.held[queues].argmin(axis=1), self.size[queues], self.level[queues]
            first = self.held[queues, server]
            room = (first - level) * size
            joins = room <= work
            self.level[queues] = np.where(joins, first, level + work / size)
            queues, work = queues[joins], (work - room)[joins]
            self._release(queues, server[joins])

    def _release(self, queues: Array, servers: Array) -> None:
        self.held[queues, servers] = np.inf
        self.size[queues] += 1

    def take(self, queues: Array, sizes: Array) -> None:
        self.held[queues, self.held[queues].argmax(axis=1)] = self.level[queues] + sizes
        self.size[queues] -= 1

    def restart_clock(self, now: Array) -> None:
        self.held, self.level = np.maximum(self.held - now[:, None], 0), np.maximum(self.level - now, 0)

    def dissolved(self, small_jobs: int, rest: float) -> Array:
        """All the free times. Some of the pool's servers, but never the first, have the rest of a small job to do."""
        rank = np.cumsum(pooled := np.isinf(self.held), axis=1) - 1
        return np.where(pooled, self.level[:, None] + rest * ((rank > 0) & (rank <= small_jobs)), self.held)
