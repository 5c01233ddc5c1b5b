"""Estimates against values found without gpuq. Each level may be 4.5 standard errors off: a false alarm in 150,000."""

import dataclasses
from functools import partial

import numpy as np
import pytest
from scipy import stats

import gpuq
from experiments.audit.families.queues import gaussian_walk_tail
from experiments.known import CASES
from gpuq import laws
from gpuq.engine.interval import student_quantile
from gpuq.engine.workers import LocalWorkers
from gpuq.results.moments import Moments
from tests.paths.steady import COIN, MG1, UNIT

GAUSSIAN = gpuq.FractionalBrownian(mean=1, std=1, hurst=0.5, capacity=2)


def sigmas(result, truth, doubt=0.0):
    return np.abs(result.estimate - truth) / np.hypot(result.stderr, doubt + 1e-12 * np.asarray(truth) + 1e-300)


def assert_agrees(result, truth, doubt=0.0):
    assert (result.status == "ok").all(), result
    assert sigmas(result, truth, doubt).max() < 4.5, f"over 4.5 standard errors off {truth}:\n{result}"


@pytest.mark.parametrize("name", CASES)
def test_known_values(name):
    case = CASES[name]
    assert_agrees(case.estimate(rtol=0.1, seed=1, max_seconds=60), case.values, case.doubt)


@pytest.mark.parametrize("name", ["mg1-lomax", "onoff-pme2-heavy-load", "sum-of-20"])
@pytest.mark.parametrize("method", ["conditional", "importance"])
def test_each_method_on_sums(name, method):
    case = CASES[name]
    result = case.estimate(method=method, rtol=0.02, seed=2)
    assert (result.method == method).all()
    assert_agrees(result, case.values, case.doubt)


@pytest.mark.parametrize(
    "name", ["mm1", "lindley-zipf", "two-streams", "modulated-long-holding", "exponential-sources"]
)
def test_crude_at_a_level_that_it_reaches(name):
    case = CASES[name]
    assert_agrees(case.estimate(levels=case.levels[:1], method="crude", rtol=0.05, seed=3), case.values[:1])


def known(name, index):
    case = CASES[name]
    return case.model, case.levels[index], case.values[index]


@pytest.mark.parametrize(
    ("method", "model", "level", "truth"),
    [
        pytest.param("conditional", *known("mg1-lomax", 1), id="conditional"),
        pytest.param("importance", *known("gg1-erlang-gaps", 1), id="guided walk"),
        pytest.param("crude", *known("mm1", 0), id="crude walk"),
        pytest.param("importance", *known("reduced-load", 1), id="fluid with long periods"),
        pytest.param("importance", *known("exponential-sources", 0), id="fluid with many sources"),
        pytest.param("importance", GAUSSIAN, 3, gaussian_walk_tail(1, 3), id="fbm"),
    ],
)
def test_the_check_that_an_estimator_passes_catches_scores_3_percent_too_large(
    method, model, level, truth, monkeypatch
):
    """At this precision 3% is over 8.1 standard errors, so the control slips through once in 6,000 at most."""
    run, tally = partial(gpuq.estimate, model, [level], method=method, rtol=0.007, seed=1), LocalWorkers.tally
    assert_agrees(run(), [truth])

    def too_large(*arguments):
        tallies = tally(*arguments)
        for rows in tallies:
            rows[:, [field.name for field in dataclasses.fields(Moments)].index("unit")] *= 1.03
        return tallies

    monkeypatch.setattr(LocalWorkers, "tally", too_large)
    with pytest.raises(AssertionError, match="^over 4.5 standard errors off"):
        assert_agrees(run(), [truth])


@pytest.mark.parametrize(("name", "index"), [("mg1-lomax", 2), ("dg1-weibull", 2), ("two-long-periods-loss", 0)])
def test_intervals_cover(name, index):
    """Of 200 intervals that each cover 95% of the time, fewer than 177 do so once in 20,000."""
    case = CASES[name]
    runs = [case.estimate(levels=case.levels[[index]], rtol=0.1, seed=seed) for seed in range(200)]
    assert sum(run.ci_low[0] <= case.values[index] <= run.ci_high[0] for run in runs) >= 177


@pytest.mark.parametrize("degrees", [5, 999, 1000, 10**6])
@pytest.mark.parametrize("probability", [0.75, 0.975, 0.9995, 1 - 1e-9])
def test_student_quantile(degrees, probability):
    assert student_quantile(degrees, probability) == pytest.approx(stats.t(degrees).ppf(probability), rel=1e-7)


@pytest.mark.parametrize(
    ("model", "measure", "levels", "truth"),
    [
        (gpuq.Sum(terms=UNIT, count=10), "tail", [5, 40], stats.gamma(10).sf),
        (gpuq.Sum(terms=UNIT, count=1000), "tail", [1000, 1200], stats.gamma(1000).sf),
        (gpuq.Sum(terms=UNIT, count=laws.Geometric(p=0.1)), "tail", [200], stats.expon(scale=10).sf),
        (gpuq.Sum(terms=COIN, count=60), "pmf", [30, 48, 110], lambda x: stats.binom(60, 0.4).pmf(np.array(x) / 2)),
        (
            gpuq.Sum(terms=COIN, count=laws.Poisson(mean=5)),
            "pmf",
            [0, 4, 30],
            lambda x: stats.poisson(2).pmf(np.array(x) / 2),
        ),
        (
            gpuq.Sum(terms=COIN, count=laws.Poisson(mean=500)),
            "tail",
            [560],
            lambda x: stats.poisson(200).sf(np.array(x) / 2),
        ),
        (gpuq.Sum(terms=stats.levy(), count=5), "tail", [10, 1e16], stats.levy(scale=25).sf),
    ],
)
def test_sums_with_closed_forms(model, measure, levels, truth):
    assert_agrees(gpuq.estimate(model, levels, measure=measure, rtol=0.03, seed=1), truth(levels))


def test_capped_sum_falls_in_stairs():
    terms, pmf = laws.Zipf(exponent=3, clip=100), np.ones(1)
    for _ in range(8):
        pmf = np.convolve(pmf, -np.diff(terms.sf(np.arange(-1, 101))))
    levels = [90, 150, 250, 401, 450]
    assert_agrees(
        gpuq.estimate(gpuq.Sum(terms=terms, count=8), levels, rtol=0.03, seed=1), [pmf[x + 1 :].sum() for x in levels]
    )


def test_long_holding_times_match_the_same_fluid_source():
    on, off = laws.DiscretePareto(alpha=2.5), laws.Geometric(p=0.2)
    spells = gpuq.Modulated(transitions=[[0, 1], [1, 0]], states=[0, 2], holding=[off, on])
    slots = gpuq.estimate(gpuq.Lindley(arrivals=spells, capacity=1), [5, 200], rtol=0.03, seed=1)
    fluid = gpuq.estimate(
        gpuq.Fluid(capacity=1, slotted=True, sources=[gpuq.OnOff(peak_rate=2, on=on, off=off)]),
        [5, 200],
        rtol=0.03,
        seed=2,
    )
    assert_agrees(slots, fluid.estimate, fluid.stderr)


def test_eight_streams_make_256_states():
    def stream(i):
        return gpuq.Modulated(
            transitions=[[0.98, 0.02], [0.2 + i / 40, 0.8 - i / 40]],
            states=[0, laws.Discrete(values=[0, 2], probabilities=[0.5, 0.5])],
        )

    model = gpuq.Lindley(arrivals=[stream(i) for i in range(8)], capacity=2, buffer=20)
    assert_agrees(gpuq.estimate(model, [15], rtol=0.05, seed=1), gpuq.exact(model, [15]))


def test_rounding_does_not_put_a_content_above_its_level():
    tenths = gpuq.Lindley(arrivals=laws.Discrete(values=[0, 0.2], probabilities=[0.6, 0.4]), capacity=0.1)
    for method in ("importance", "crude"):
        assert_agrees(gpuq.estimate(tenths, [0.3, 0.7], method=method, rtol=0.03, seed=1), [(2 / 3) ** 4, (2 / 3) ** 8])


def test_idle_sources_change_nothing():
    source = gpuq.OnOff(peak_rate=2, on=UNIT, off=laws.Exponential(mean=3))
    idle = [source._replace(count=0), gpuq.PoissonFlows(arrival_rate=0, peak_rate=5, duration=1)]
    assert_agrees(gpuq.estimate(gpuq.Fluid(capacity=1, sources=[source, *idle]), [12], seed=1), [np.exp(-8) / 2])


def test_crude_does_not_call_an_unseen_level_zero():
    result = gpuq.estimate(MG1, [1, 1e7], method="crude", replications=3000, seed=1)
    assert result.status.tolist() == ["ok", "unreliable"]
    assert result.ci_low[1] == 0 and result.ci_high[1] == result.ci_high[0]


def test_auto_keeps_conditional_for_one_big_jump():
    borderline = gpuq.GG1(service=laws.Weibull(shape=0.75, mean=0.8), interarrival=UNIT)
    assert gpuq.estimate(borderline, [120], rtol=0.1, seed=1).method[0] == "importance"
    assert gpuq.estimate(MG1, [1e6], rtol=0.1, seed=1).method[0] == "conditional"


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (gpuq.GG1(service=laws.Exponential(mean=0.5), interarrival=UNIT), "light-tailed"),
        (gpuq.GG1(service=laws.Weibull(shape=0.75, mean=0.5), interarrival=UNIT), "Weibull"),
        (gpuq.Sum(terms=laws.Pareto(alpha=2, minimum=1, clip=50), count=3), "capped"),
        (gpuq.GG1(service=laws.Lomax(alpha=2, mean=0.5), interarrival=1), "M/G/1"),
    ],
)
def test_conditional_is_refused_where_it_would_lie(model, reason):
    with pytest.raises(gpuq.InputError, match=f"method: conditional does not fit.*{reason}"):
        gpuq.estimate(model, [60], method="conditional")


@pytest.mark.parametrize(
    ("model", "measure", "level", "value"),
    [
        (MG1, "tail", -1, 1),
        (gpuq.GG1(service=laws.Uniform(low=0, high=1), interarrival=1), "tail", 0, 0),
        (gpuq.GG1(service=1, interarrival=1), "loss_rate", 3, 0),
        (MG1._replace(buffer=5), "tail", 5, 0),
        (gpuq.Lindley(arrivals=3, capacity=1, buffer=5), "tail", 4, 1),
        (gpuq.Lindley(arrivals=COIN, capacity=laws.Discrete(values=[0, 4], probabilities=[0.5, 0.5])), "pmf", 3, 0),
        (gpuq.Sum(terms=COIN, count=4), "tail", 8, 0),
        (gpuq.Sum(terms=UNIT, count=0), "tail", 0, 0),
        (gpuq.Fluid(capacity=2, sources=[gpuq.OnOff(count=2, peak_rate=1, on=UNIT, off=UNIT)]), "tail", 0, 0),
        (gpuq.Fluid(capacity=1, sources=[gpuq.ConstantRate(rate=1)]), "busy_period", 1, 0),
        (gpuq.Fluid(capacity=1, sources=[gpuq.ConstantRate(rate=3)]), "loss_rate", 1, 2),
    ],
)
def test_certain_answers(model, measure, level, value):
    result = gpuq.estimate(model, [level], measure=measure)
    assert (result.status[0], result.ci_low[0], result.estimate[0], result.ci_high[0]) == ("ok", value, value, value)
