"""Ruin in unlimited time, and the shape of the content's law."""

import math

import numpy as np
import pytest

import gpuq
from gpuq import GG1, Lindley, Modulated, laws
from gpuq.families.base import Question
from gpuq.families.measures import TAIL
from gpuq.families.recursion.family import FAMILY
from gpuq.families.recursion.model import Risk
from gpuq.families.registry import model_trace
from gpuq.families.traces import Extent

UNIT = laws.Exponential(mean=1)
LOMAX = laws.Lomax(alpha=2.5, mean=0.7)
BATCHES = laws.Discrete(values=(0, 2, 9), probabilities=(0.3, 0.5, 0.2))


@pytest.mark.parametrize(
    ("claims", "gaps", "rate", "gaps_times_rate"),
    [
        (UNIT, laws.Exponential(mean=1e-3), 1250, laws.Exponential(mean=1.25)),
        (UNIT, laws.Gamma(shape=3, mean=50), 0.03, laws.Gamma(shape=3, mean=1.5)),
        (
            BATCHES,
            laws.Discrete(values=(1, 2), probabilities=(0.5, 0.5)),
            3,
            laws.Discrete(values=(3, 6), probabilities=(0.5, 0.5)),
        ),
    ],
)
def test_ruin_is_a_wait_with_gaps_times_the_premium_rate(claims, gaps, rate, gaps_times_rate):
    """4.9 standard errors at each of six levels: a false alarm in 170,000 runs."""
    risk, levels = Risk(claims=claims, interarrival=gaps, premium_rate=rate), [0, 40]
    truth = gpuq.exact(GG1(service=claims, interarrival=gaps_times_rate), levels)
    np.testing.assert_allclose(gpuq.exact(risk, levels), truth, rtol=1e-6)
    result = gpuq.estimate(risk, levels, rtol=0.05, seed=1, threads=1)
    assert (result.status == "ok").all() and (np.abs(result.estimate - truth) < 4.9 * result.stderr).all()


@pytest.mark.parametrize(
    ("keys", "question", "message"),
    [
        ({"premium_rate": 0.6}, {}, "ruin is certain.*give a horizon"),
        ({"premium_rate": 0}, {}, "premium_rate"),
        ({"interarrival": 0}, {}, "interarrival.*always be 0"),
        ({"buffer": 5}, {}, "unknown key"),
        ({}, {"measure": "loss_rate"}, "not risk"),
        ({}, {"measure": "overflow", "horizon": 5}, "not risk"),
    ],
)
def test_bad_risk_questions_are_refused(keys, question, message):
    with pytest.raises(gpuq.InputError, match=message):
        gpuq.asymptotic(Risk(**{"claims": LOMAX, "interarrival": UNIT, "premium_rate": 1} | keys), [1], **question)


def test_a_trace_lists_the_times_and_sizes_of_claims():
    trace = model_trace(Risk(claims=7, interarrival=2, premium_rate=5), Extent(rows=3, seed=1))
    assert {name: column.tolist() for name, column in trace.items()} == {"time": [2, 4, 6], "size": [7, 7, 7]}


def spells(peak, alpha):
    holding = laws.Geometric(p=0.01), laws.DiscretePareto(alpha=alpha)
    return Modulated(transitions=[[0, 1], [1, 0]], states=(0, peak), holding=holding)


@pytest.mark.parametrize(
    ("model", "horizon", "exponent"),
    [
        (GG1(service=LOMAX, interarrival=1), math.inf, 1.5),
        (GG1(service=LOMAX, interarrival=1), 100, 2.5),
        (GG1(service=LOMAX, interarrival=1, buffer=50), math.inf, math.inf),
        (GG1(service=LOMAX, interarrival=laws.Pareto(alpha=0.5, minimum=1)), math.inf, 2),
        (GG1(service=laws.Lognormal(sigma=1, mean=0.5), interarrival=1), math.inf, math.inf),
        (Lindley(arrivals=(spells(2, 1.8), LOMAX), capacity=2), math.inf, 0.8),
        (Lindley(arrivals=(spells(1, 1.8), LOMAX), capacity=2), math.inf, 1.5),
        (Lindley(arrivals=(spells(2, 1.8), spells(2, 1.5)), capacity=3), math.inf, 1.3),
        (Lindley(arrivals=spells(2, 1.8), capacity=1), 100, math.inf),
        (Lindley(arrivals=(spells(1, 1.2), spells(1, 1.2), spells(4, 3)), capacity=2), math.inf, 0.4),
    ],
)
def test_tail_exponents(model, horizon, exponent):
    assert FAMILY.tail_exponent(Question(model, TAIL, 0.0, horizon)) == pytest.approx(exponent)


@pytest.mark.parametrize(
    ("model", "horizon", "smooth"),
    [
        (GG1(service=LOMAX, interarrival=1), 10, True),
        (GG1(service=0.5, interarrival=UNIT), math.inf, False),
        (GG1(service=0.5, interarrival=UNIT), 10, False),
        (GG1(service=BATCHES, interarrival=4), math.inf, False),
        (GG1(service=LOMAX, interarrival=1, buffer=5, overflow="before_drain"), math.inf, False),
        (GG1(service=LOMAX, interarrival=0.5), 1e6, False),
    ],
)
def test_densities_are_claimed_only_where_nothing_is_bunched(model, horizon, smooth):
    assert FAMILY.has_density(Question(model, TAIL, 0.0, horizon)) == smooth
