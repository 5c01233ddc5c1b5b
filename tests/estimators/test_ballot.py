"""The busy period of one source with exponential silences.

Each estimate may be 4.5 standard errors off: a false alarm in 150,000, or in 6,000 for the whole file.
"""

import numpy as np
import pytest
from scipy import integrate, special

import gpuq
from gpuq import ConstantRate, Fluid, OnOff, laws
from gpuq.families.base import Question
from gpuq.families.fluid.ballot_kernel import BallotPlan
from gpuq.families.measures import BUSY_PERIOD
from gpuq.families.registry import make_plan
from gpuq.laws.base import table_of
from tests.estimators.test_accuracy import assert_agrees

STRETCH = 4  # a busy period lasts this many times the sum of its on periods


def link(on, load):
    source = OnOff(peak_rate=2, on=on, off=laws.Exponential(mean=3 * table_of(on).mean / load))
    return Fluid(capacity=0.75, sources=[source, ConstantRate(rate=0.25)])


def estimate(on, load, sums):
    return gpuq.estimate(link(on, load), STRETCH * np.array(sums), measure="busy_period", rtol=0.03, seed=1)


def mm1_tail(load, time):
    def density(t):
        return special.ive(1, 2 * t * load**0.5) * np.exp(-((1 - load**0.5) ** 2) * t) / (t * load**0.5)

    return integrate.quad(density, time, np.inf, epsabs=0, epsrel=1e-8)[0]


def lattice_tail(on, load, time):
    """Follows the law of the work in hand, one unit of time after another."""
    above = table_of(on).sf(np.arange(time + 1.0))
    job = np.concatenate([[0], -np.diff(above), above[-1:]])  # any longer one outlasts the time
    rate, arriving = load / table_of(on).mean, np.zeros(4 * time + 200)
    arriving[0] = np.exp(-rate)
    for amount in range(1, len(arriving)):  # Panjer's recursion
        sizes = np.arange(1, min(amount, time + 1) + 1)
        arriving[amount] = rate / amount * (sizes * job[sizes]) @ arriving[amount - sizes]
    at_least, work, lasting = np.cumsum(arriving[::-1])[::-1], job[:-1], job[-1]
    for left in range(time, 0, -1):
        lasting += work[1:] @ at_least[left:0:-1]
        work = np.convolve(work[1:], arriving[:left])[:left]
    return lasting


@pytest.mark.parametrize(("load", "sums"), [(0.1, [0.01, 60]), (0.9, [5, 3000])])
@pytest.mark.parametrize("unit", [1, 1e-7])
def test_exponential_periods(load, sums, unit):
    result = estimate(laws.Exponential(mean=unit), load, unit * np.array(sums))
    assert_agrees(result, [mm1_tail(load, time) for time in sums])


@pytest.mark.parametrize(
    ("on", "load"),
    [
        (laws.DiscretePareto(alpha=1.1), 0.5),
        (laws.DiscretePareto(alpha=2.5), 0.9),
        (laws.DiscretePareto(alpha=2, clip=20), 0.3),
        (laws.Discrete(values=[1], probabilities=[1]), 0.6),
        (laws.Discrete(values=[1, 2, 70], probabilities=[0.7, 0.3 - 1e-7, 1e-7]), 0.4),
    ],
)
def test_whole_periods_that_tie_with_the_level(on, load):
    assert_agrees(estimate(on, load, [3, 150]), [lattice_tail(on, load, time) for time in (3, 150)])


LOMAX = laws.Lomax(alpha=2.5, mean=1)
LINK = link(LOMAX, 0.5)


@pytest.mark.parametrize(
    ("model", "level", "method", "is_ballot"),
    [
        (LINK, 30, "auto", True),
        (LINK, 30, "crude", False),
        (LINK, 1e8, "auto", False),
        (LINK._replace(buffer=5), 30, "auto", False),
        (LINK._replace(sources=[LINK.sources[0]._replace(off=laws.Gamma(shape=2, mean=6))]), 30, "auto", False),
    ],
)
def test_other_questions_take_the_general_estimator(model, level, method, is_ballot):
    assert isinstance(make_plan(Question(model, BUSY_PERIOD, level), method).kernel, BallotPlan) == is_ballot
