"""The limit where several long periods must overlap (Zwart, Borst and Mandjes, 2004).

Period i adds r_i to the mean rate, and together they fill the buffer at eta = sum(r_i) - drift. If they ended u_i ago,
the content exceeds x when all began more than T = (x + sum(r_i u_i)) / eta ago. With a_i such periods per unit of time,
those with r_i u_i <= w number a_i E(length - T + w / r_i)+. The tail is an integral over T of their convolution.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

import numpy as np

from gpuq.families.base import Question, require_room
from gpuq.families.fluid.members import Member, members_of
from gpuq.families.fluid.model import Fluid
from gpuq.families.fluid.traffic import Traffic
from gpuq.families.measures import TAIL
from gpuq.theory.statement import NotApplicable, Statement, require

_TIE = 1e-5  # rates that differ by a smaller share are taken to be equal
_CELLS, _NODES = 512, 64  # of the convolution and of the integral: about four digits
_MOST_PERIODS, _MOST_TRIED, _MOST_SETS = 40, 20_000, 50  # keep it to about a second


def _power_laws(traffic: Traffic) -> list[Member]:
    return [member for member in members_of(traffic) if math.isfinite(member.law.tail_index) and member.surplus > 0]


def overlap_exponent(traffic: Traffic, margin: float = _TIE) -> tuple[float, int]:
    """The least sum of (tail index - 1) over sets of long periods that fill the buffer, and that set's size."""
    members = _power_laws(traffic)
    require(members, "no source has power-law periods above its mean rate")
    from scipy.optimize import LinearConstraint, milp

    cost = np.array([member.law.tail_index - 1 for member in members])
    rules = [LinearConstraint([[member.surplus / traffic.drift for member in members]], lb=1 + margin)]
    rules += [
        LinearConstraint([[member.group is group for member in members]], ub=group.count)
        for group in traffic.groups
        if not group.arrival_rate
    ]
    best = milp(cost, constraints=rules, integrality=np.ones(len(cost)))
    require(best.success, "the sources with power-law periods cannot fill the buffer by themselves")
    return float(cost @ np.round(best.x)), round(best.x.sum())


def tail_exponent(traffic: Traffic) -> float:
    """Of an infinite buffer. NaN if a cheaper set just fills the link, since the noise of the rest then decides."""
    exponents = [math.inf, math.inf]
    for side, margin in enumerate((-_TIE, _TIE)):
        with suppress(NotApplicable):
            exponents[side] = overlap_exponent(traffic, margin)[0]
    return exponents[1] if math.isclose(*exponents) else math.nan


def _sets(members: list[Member], exponent: float, chosen: tuple[Member, ...] = ()) -> Iterator[tuple[Member, ...]]:
    """Every set whose indices less 1 sum to at most `exponent`."""
    yield chosen
    for position, member in enumerate(members):
        left = exponent - (member.law.tail_index - 1)
        if left > -1e-6 and _free_sources(member, chosen):
            yield from _sets(members[position:], left, (*chosen, member))


def _free_sources(member: Member, chosen: tuple[Member, ...]) -> float:
    return 1 if member.group.arrival_rate else member.sources - sum(other.group is member.group for other in chosen)


def _tail_of_set(periods: tuple[Member, ...], climb: float, level: float) -> float:
    """The part of the tail in which some period has ended, per unit of the product of the a_i."""
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    power = 2 / min(sum(period.law.tail_index - 1 for period in periods), 2)  # makes the integrand smooth
    times = level / climb * ((nodes + 1) / 2) ** -min(power, 20)
    widths = (climb * times - level) / _CELLS
    edges = np.outer(widths, np.arange(_CELLS + 1) + 0.5)
    masses = np.ones((_NODES, 1))
    for period in periods:
        lasting = np.maximum(times[:, None] - edges / period.surplus, 0)
        own = np.diff(period.law.mean * period.law.excess.sf(lasting), prepend=0)
        masses = np.array([np.convolve(*pair)[: _CELLS + 1] for pair in zip(masses, own, strict=True)])
    return float(weights @ (masses[:, -1] / widths * climb * times * min(power, 20) / (nodes + 1)))


def overlapping_periods(question: Question[Fluid]) -> Statement:
    require_room(question)
    traffic, level, is_loss = Traffic.of(question.model), question.level, question.measure.is_loss
    require(
        is_loss or (question.measure == TAIL and math.isinf(question.buffer)),
        "for several overlapping periods, the limit is known only for losses and the tail of an infinite buffer",
    )
    exponent, size = overlap_exponent(traffic)
    require(level >= traffic.period * traffic.peak, "the level is below one period's worth")
    require(size <= _MOST_PERIODS, f"{size} long periods must overlap, so the limit lies beyond any useful level")
    tried = list(islice(_sets(_power_laws(traffic), exponent), _MOST_TRIED))
    climbs = {periods: sum(period.surplus for period in periods) - traffic.drift for periods in tried}
    require(all(abs(climb) > _TIE * traffic.drift for climb in climbs.values()), "a set of periods just fills the link")
    filling = {periods: climb for periods, climb in climbs.items() if climb > 0}
    require(len(tried) < _MOST_TRIED and len(filling) <= _MOST_SETS, "too many sets of unlike periods fill the buffer")
    value = 0.0
    for periods, climb in filling.items():
        ways = math.prod(
            period.starts * _free_sources(period, periods[:i]) / periods[: i + 1].count(period)
            for i, period in enumerate(periods)
        )
        under_way = math.prod(period.law.stop_loss_at(level / climb) for period in periods)
        value += ways * (climb * under_way if is_loss else under_way + _tail_of_set(periods, climb, level))
    return Statement(f"{size} overlapping long periods (Zwart, Borst and Mandjes)", value * question.loss_unit)
