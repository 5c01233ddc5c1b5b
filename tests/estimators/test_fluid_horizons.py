"""Fluid and fbm queues within a horizon. A comparison allows 4.5 standard errors: a false alarm in 150,000."""

import math

import numpy as np
import pytest

import gpuq
from experiments.audit.solvers.horizons import SlottedFromEmpty, gaussian_tail_after
from gpuq import ConstantRate, Fluid, FractionalBrownian, OnOff, PoissonFlows, laws
from gpuq.families.base import Question
from gpuq.families.measures import OVERFLOW
from gpuq.families.registry import make_plan


def exponential_source(count, peak, on, off):
    return OnOff(count=count, peak_rate=peak, on=laws.Exponential(mean=on), off=laws.Exponential(mean=off))


FAST = exponential_source(5, 1, 1, 3)
LIGHT = Fluid(capacity=2.4, sources=(FAST,))
FLOWS = Fluid(
    capacity=1.6, sources=(PoissonFlows(arrival_rate=1, peak_rate=1, duration=laws.Pareto(alpha=1.5, mean=1)),)
)


def estimate(model, level, measure, horizon, rtol=0.08, **options):
    return gpuq.estimate(model, [level], measure=measure, horizon=horizon, rtol=rtol, seed=1, threads=1, **options)


def assert_near(result, truth):
    assert result.status[0] == "ok", result.note[0]
    assert abs(result.estimate[0] - truth) < 4.5 * result.stderr[0]


@pytest.mark.parametrize(
    ("model", "level", "measure", "horizon"),
    [
        (LIGHT, 12, "tail", 10),  # the horizon binds
        (LIGHT, 8, "overflow", 30),
        (LIGHT, 15, "overflow", 1e9),  # a hazard of a half
        (LIGHT._replace(capacity=1), 30, "overflow", 20),
        (LIGHT._replace(capacity=1, buffer=6), 5, "tail", 15),
        (Fluid(capacity=2.4, sources=(FAST, exponential_source(1, 2, 1e6, 1e9))), 1e5, "overflow", 1e7),
    ],
)
def test_markov_sources_agree_with_the_solver(model, level, measure, horizon):
    truth = gpuq.exact(model, [level], measure=measure, horizon=horizon)[0]
    assert_near(estimate(model, level, measure, horizon), truth)


@pytest.mark.parametrize("measure", ["tail", "overflow"])
def test_the_solver_and_crude_runs_agree_with_a_forward_simulation(measure):
    paths, horizon, level, rng = 100_000, 6.0, 1.0, np.random.default_rng(1)
    on, left, (content, highest) = rng.binomial(5, 0.25, paths), np.full(paths, horizon), np.zeros((2, paths))
    while left.any():
        switching = on + (5 - on) / 3
        step = np.minimum(rng.exponential(1 / switching), left)
        content = np.maximum(content + (on - 2) * step, 0)
        highest, left = np.maximum(highest, content), left - step
        on += np.where(rng.random(paths) * switching < on, -1, 1)
    chance = np.mean((content if measure == "tail" else highest) > level)
    model = LIGHT._replace(capacity=2)  # two sources on leave the content at rest
    truth = gpuq.exact(model, [level], measure=measure, horizon=horizon)[0]
    assert abs(chance - truth) < 4.5 * math.sqrt(truth * (1 - truth) / paths)
    crude = estimate(model, level, measure, horizon, rtol=0.03, method="crude")
    assert_near(crude, truth)
    assert crude.cutoff[0] == 0


def test_the_solver_is_not_misled_by_later_times():
    """At three times the horizon the chance is near 1, and here it is under Chernoff's bound of about 1e-40."""
    model = Fluid(capacity=2, sources=(exponential_source(29, 0.365, 0.93, 1.4),))
    try:
        assert gpuq.exact(model, [256], measure="overflow", horizon=61)[0] < 1e-40
    except gpuq.InputError as refusal:
        assert "no exact solution" in str(refusal)


@pytest.mark.parametrize(("measure", "level", "slots"), [("tail", 9, 5), ("overflow", 9, 5), ("overflow", 20, 10**5)])
def test_the_last_slot_counts_and_no_later_one(measure, level, slots):
    source = OnOff(count=4, peak_rate=1, on=laws.Geometric(p=0.5), off=laws.Geometric(p=0.1))
    queue = SlottedFromEmpty([source], 2, 1)
    truth = queue.tail(level, math.inf, slots) if measure == "tail" else queue.overflow(level, slots)
    assert_near(estimate(Fluid(capacity=2, slotted=True, sources=(source,)), level, measure, slots), truth)


@pytest.mark.parametrize(
    ("buffer", "measure", "horizon"),
    [(math.inf, "tail", 5e10), (1.5e10, "tail", 5e11), (math.inf, "overflow", 4e10), (math.inf, "overflow", 1e15)],
)
def test_high_levels_reach_the_limit_for_one_long_period(buffer, measure, horizon):
    model = FLOWS._replace(buffer=buffer)
    limit = gpuq.asymptotic(model, [1e10], measure=measure, horizon=horizon)[0]
    assert_near(estimate(model, 1e10, measure, horizon, rtol=0.02), limit)


def test_the_work_does_not_grow_with_the_horizon():
    proposals = make_plan(Question(LIGHT, OVERFLOW, 25.0, 1e12), "auto").kernel.proposals
    assert proposals.share @ proposals.events < 300  # the climb itself takes about 60


@pytest.mark.parametrize(
    ("sources", "level"),
    [
        ((FAST, exponential_source(1, 0.6, 1e6, 1e9)), 15.0),  # each long period brings some overflows
        ((OnOff(count=6, peak_rate=0.55, on=1, off=99),), 0.1),  # sources that meet once meet in every cycle
    ],
)
def test_clumps_that_no_path_can_span_are_not_trusted(sources, level):
    assert "clumps" in make_plan(Question(Fluid(capacity=2.4, sources=sources), OVERFLOW, level, 1e7), "auto").caveat


@pytest.mark.parametrize("measure", ["tail", "overflow"])
def test_an_overloaded_link_is_not_simulated_for_all_of_a_long_horizon(measure):
    result = estimate(LIGHT._replace(capacity=0.5), 20, measure, 1e12)
    assert result.status[0] == "ok" and result.ci_low[0] > 0.99 and result.ci_high[0] == 1


@pytest.mark.parametrize("measure", ["tail", "overflow"])
def test_what_the_rates_alone_decide(measure):
    model = Fluid(capacity=1, sources=(ConstantRate(rate=2), exponential_source(1, 1, 1, 1)))
    result = gpuq.estimate(model, [9.9, 20], measure=measure, horizon=10)
    assert result.estimate.tolist() == [1, 0] and set(result.method) == {"certain"}


def test_conditional_is_refused():
    with pytest.raises(gpuq.InputError, match="conditional does not fit"):
        estimate(Fluid(capacity=0.5, sources=(FAST._replace(count=1),)), 5, "tail", 100, method="conditional")


@pytest.mark.parametrize(("drift", "level", "slots"), [(0.5, 5, 1), (0.1, 25, 21), (-0.5, 45, 30), (-0.5, 15, 30)])
def test_fbm_with_hurst_one_half_is_the_gaussian_walk(drift, level, slots):
    model = FractionalBrownian(mean=2, std=1, hurst=0.5, capacity=2 + drift)
    assert_near(estimate(model, level, "tail", slots), gaussian_tail_after(drift, level, slots))


def test_overloaded_fbm_over_a_long_horizon():
    result = estimate(FractionalBrownian(mean=2, std=1, hurst=0.8, capacity=1), 1e7, "tail", 1e9)
    assert result.status[0] == "ok" and result.ci_low[0] > 0.99


@pytest.mark.parametrize(("level", "horizon", "truth"), [(0.005, 100, 201e-10 * math.exp(-0.02)), (0, 0.3, 1.6e-10)])
def test_overlaps_that_are_far_briefer_than_a_period(level, horizon, truth):
    """Both sources are on with a chance of 1e-10, and come to be at the rate 2e-10."""
    model = Fluid(capacity=1.5, sources=(exponential_source(2, 1, 1, 1e5),))
    assert_near(estimate(model, level, "overflow", horizon, rtol=0.04), truth)


def test_sources_whose_unlike_cycles_share_a_factor_stay_out_of_step():
    """Three phases modulo 10 lie within 0.1 of each other with a chance of 3e-4, however long the horizon."""
    source = OnOff(count=3, peak_rate=1, on=1, off=laws.Discrete(values=(9, 19, 29, 39), probabilities=(0.25,) * 4))
    result = estimate(Fluid(capacity=2, sources=(source,)), 0.9, "overflow", 1e6, rtol=None, replications=2000)
    assert result.status[0] == "unreliable" and "clumps" in result.note[0]


def test_a_silence_of_the_fast_source_does_not_end_a_clump():
    """Any on period of the slow source soon meets one of the fast source, and then thousands more."""
    fast = OnOff(peak_rate=1, on=1, off=laws.Geometric(p=1 / 4.3))
    slow = OnOff(peak_rate=1, on=laws.Geometric(p=1 / 12_000), off=laws.Geometric(p=1e-9))
    result = estimate(
        Fluid(capacity=1, slotted=True, sources=(fast, slow)), 0, "overflow", 9200, None, replications=2000
    )
    assert result.status[0] == "unreliable" and "too few paths see one begin" in result.note[0]
