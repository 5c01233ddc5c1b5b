"""The exact delay where service is a mixture of exponentials, and gaps are a mixture of Erlang laws.

The number of customers is a quasi-birth-death process, whose phase is the stage of the gap and the number of jobs of
each kind in service. Let D1 hold the rates at which a job ends and the next begins, and D0 minus their sums. If
arrivals find all servers busy and n waiting with the chances p R^n, then (Asmussen and Moller, 2001)

    P(W > x) = p exp((D0 + R D1) x) (I - R)^-1 1.

Inverses are formed without subtraction, so rare phases keep their digits beside time scales many decades apart.
"""

import math
from itertools import combinations_with_replacement

import numpy as np

from gpuq.arrays import Array
from gpuq.families.servers import tuning
from gpuq.theory.markov_input import Erlang
from gpuq.theory.statement import require

_MOST_DOUBLINGS = 100
_LOST_PATHS = 1e-30  # the chance of the paths that the doubling has not yet covered
_TAYLOR_TERMS = 30
_MOST_SQUARINGS = 36  # each doubles the rounding error


def _occupancy(moves: Array, leaving: Array) -> Array:
    """The mean time in each state of a chain with these rates between states, and of leaving them all."""
    if len(moves) == 1:
        return 1 / leaving[:, None]
    half = len(moves) // 2
    across, back = moves[:half, half:], moves[half:, :half]
    first = _occupancy(moves[:half, :half], leaving[:half] + across.sum(axis=1))
    entered, returned = first @ across, back @ first
    second = _occupancy(moves[half:, half:] + back @ entered, leaving[half:] + returned @ leaving[:half])
    corner = entered @ second
    return np.concatenate([np.hstack([first + corner @ returned, corner]), np.hstack([second @ returned, second])])


def _descent(up: Array, within: Array, down: Array) -> Array:
    """The phase in which the level below is first reached, by logarithmic reduction (Latouche and Ramaswami)."""
    stay = _occupancy(within, (up + down).sum(axis=1))
    up, down = stay @ up, stay @ down
    descent, climbed = down, up
    for _ in range(_MOST_DOUBLINGS):
        if climbed.sum() < _LOST_PATHS:
            break
        twice_up, twice_down = up @ up, down @ down
        stay = _occupancy(up @ down + down @ up, (twice_up + twice_down).sum(axis=1))
        up, down = stay @ twice_up, stay @ twice_down
        descent, climbed = descent + climbed @ down, climbed @ up
    return descent


def _exponential(matrix: Array) -> Array:
    """Of a matrix with no negative entry off its diagonal, from terms that are all positive."""
    shift = -matrix.diagonal().min()
    squarings = max(math.ceil(math.log2(max(np.abs(matrix).sum(axis=1).max(), 1))), 0) + 1
    require(squarings <= _MOST_SQUARINGS, "the level is too many short services long for four digits")
    step, total = (matrix + shift * np.eye(len(matrix))) / 2**squarings, np.eye(len(matrix))
    for order in range(_TAYLOR_TERMS, 0, -1):
        total = np.eye(len(matrix)) + step @ total / order
    return np.linalg.matrix_power(total * math.exp(-shift / 2**squarings), 2**squarings)


def _gap_chain(gaps: list[Erlang]) -> tuple[Array, Array, Array]:
    """The chances of a gap's first stage, the rates between stages, and the rates of arrival."""
    rates = np.concatenate([np.full(part.stages, part.stages / part.mean) for part in gaps])
    last = np.cumsum([part.stages for part in gaps]) - 1
    first, arrive = np.zeros((2, len(rates)))
    first[np.append(0, last[:-1] + 1)], arrive[last] = [part.weight for part in gaps], rates[last]
    return first, np.diag((rates - arrive)[:-1], 1), arrive


def _changes(busy: int, weights: Array, rates: Array) -> tuple[Array, Array]:
    """The chances by which a job joins `busy` - 1 others, and the rates at which one of `busy` ends."""
    kinds = range(len(rates))
    fewer, more = (
        {jobs: i for i, jobs in enumerate(combinations_with_replacement(kinds, n))} for n in (busy - 1, busy)
    )
    joins, ends = np.zeros((len(fewer), len(more))), np.zeros((len(more), len(fewer)))
    for jobs, i in fewer.items():
        for kind in kinds:
            j = more[tuple(sorted((*jobs, kind)))]
            joins[i, j], ends[j, i] = weights[kind], (jobs.count(kind) + 1) * rates[kind]
    return joins, ends


class PhaseTypeStation:
    def __init__(self, service: list[Erlang], gaps: list[Erlang], servers: int) -> None:
        require(all(part.stages == 1 for part in service), "the service is not a mixture of exponentials")
        stages, kinds = sum(part.stages for part in gaps), len(service)
        phases, states = (stages * math.comb(servers + extra, servers) for extra in (kinds - 1, kinds))
        require(phases <= tuning.MOST_PHASES and states <= tuning.MOST_STATES, "the chain would need too many states")
        self._weights, self._rates = np.array([(part.weight, 1 / part.mean) for part in service]).T
        first, onward, arrive = _gap_chain(gaps)
        renew, same_stage = np.outer(arrive, first), np.eye(stages)
        changes = [_changes(busy, self._weights, self._rates) for busy in range(1, servers + 1)]

        turnover = changes[-1][1] @ changes[-1][0]
        same_jobs, ending = np.eye(len(turnover)), turnover.sum(axis=1)
        up, within = np.kron(renew, same_jobs), np.kron(onward, same_jobs)
        within = within + up @ _descent(up, within, np.kron(same_stage, turnover))
        arrivals = np.kron(arrive[:, None], same_jobs)
        ratio = np.kron(first, same_jobs) @ _occupancy(within, np.tile(ending, stages)) @ arrivals
        self._growth = ratio @ turnover - np.diag(ending)
        self._waiting = np.ones(len(ratio))  # (I - R)^-1 1, as the product of the I + R^(2^k)
        for _ in range(_MOST_DOUBLINGS):
            if ratio.sum() > _LOST_PATHS:
                self._waiting, ratio = self._waiting + ratio @ self._waiting, ratio @ ratio

        rises = []  # the chances of a level are those of the one below, times its rise
        for joins, ends in reversed(changes):
            down = np.kron(same_stage, ends)
            rises.append(np.kron(renew, joins) @ _occupancy(within, down.sum(axis=1)))
            within = np.kron(onward, np.eye(len(joins))) + rises[-1] @ down
        # An empty system's phase is the stage alone. Its time in each, between two visits to the last:
        chances = np.append(within[-1, :-1] @ _occupancy(within[:-1, :-1], within[:-1, -1]) if stages > 1 else [], 1)
        unhindered = 0.0
        for rise in reversed(rises):
            unhindered += float(arrive @ chances.reshape(stages, -1).sum(axis=1))
            chances, unhindered = chances @ rise / unhindered, 1.0
        found = chances @ arrivals
        self._found = found / (unhindered + found @ self._waiting)

    def wait_tail(self, level: float) -> float:
        return float(self._found @ _exponential(self._growth * level) @ self._waiting)

    def sojourn_tail(self, level: float) -> float:
        """P(S > x), plus the integral of the density of S at x - y times P(W > y)."""
        into_service = np.outer(self._waiting, self._weights * self._rates)
        joint = np.block([[self._growth, into_service], [0 * into_service.T, -np.diag(self._rates)]])
        return float((np.append(self._found, self._weights) @ _exponential(joint * level))[len(self._found) :].sum())
