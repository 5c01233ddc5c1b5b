"""Several servers. A value may be 4.9 standard errors off: a false alarm in a million for each."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy import special

import gpuq
from gpuq import laws
from gpuq.backends.base import Pace
from gpuq.backends.choice import open_backend
from gpuq.estimators.plan import OutOfReach
from gpuq.families.base import Question
from gpuq.families.measures import TAIL
from gpuq.families.registry import family_of, make_plan
from gpuq.families.servers.model import GGc
from tests.paths.servers import LOMAX, UNIT, poisson

ERLANG_GAPS = laws.Gamma(shape=2, mean=0.4)
BURSTS = laws.Mixture(weights=(0.95, 0.05), laws=(laws.Exponential(mean=0.3), laws.Exponential(mean=6)))


def two_kinds(long, chance):
    return laws.Mixture(weights=(1 - chance, chance), laws=(UNIT, laws.Exponential(mean=long)))


def plan_of(model, level, method="auto"):
    return make_plan(Question(model, TAIL, float(level)), method)


def check(model, level, truth, rtol=0.1, **options):
    result = gpuq.estimate(model, [level], rtol=rtol, seed=1, threads=1, progress=False, **options)
    assert result.status[0] == "ok" and abs(result.estimate[0] - truth) < 4.9 * result.stderr[0]
    return result


@pytest.mark.parametrize(
    "model, level, method",
    [
        (poisson(UNIT, 2.4, 3), 1, "crude"),
        (poisson(UNIT, 0.01, 3), 2, "importance"),
        (poisson(UNIT, 1.4, 2, delay="sojourn"), 30, "importance"),
        (poisson(two_kinds(5, 0.1), 0.5, 1, delay="sojourn"), 100, "importance"),
    ],
    ids=["not rare", "light traffic", "sojourn", "sojourn at one server"],
)
def test_estimates_agree_with_the_solvers(model, level, method):
    assert check(model, level, gpuq.exact(model, [level])[0]).method[0] == method


def test_rare_jobs_a_million_times_as_long_are_found_in_coarse_stages():
    model = poisson(two_kinds(1e6, 1e-10), 1.5, 3)
    assert check(model, 1e5, gpuq.exact(model, [1e5])[0]).cutoff[0] > 1


def test_rare_pauses_do_not_slow_the_arrivals_between_them():
    """Customers come six times as fast as on average. At the mean rate the estimate is a quarter of the truth."""
    gaps = laws.Mixture(weights=(1 - 1e-6, 1e-6), laws=(laws.Exponential(mean=2), laws.Exponential(mean=1e7)))
    model = GGc(service=two_kinds(1e3, 1e-4), interarrival=gaps, servers=2)
    scores = open_backend("cpu", 1).run(plan_of(model, 1000).kernel, 1, 0, 1500, Pace())[:, 0]
    scores /= gpuq.exact(model, [1000])
    assert abs(scores.mean() - 1) < 4.9 * scores.std() / len(scores) ** 0.5 < 0.5


def test_one_long_job_overloads_the_other_server():
    """A time t after a job S comes, the wait is min(t / 2, S / 2 - t / 4). It is above x for 2 (S - 3x)+."""
    check(poisson(LOMAX, 1.5, 2), 1e7, 1.5 * 2 * LOMAX.stop_loss(3e7))


def test_the_second_copy_removes_the_start_up_bias():
    """In so short a window, one copy alone would be far too low."""
    model = poisson(UNIT, 19, 20)
    kernel = replace(plan_of(model, 0.5, "crude").kernel, window=128)
    scores = open_backend("cpu", 1).run(kernel, 1, 0, 4000, Pace())[:, 0]
    assert abs(scores.mean() - gpuq.exact(model, [0.5])[0]) < 4.9 * scores.std() / len(scores) ** 0.5 < 0.1


@pytest.mark.parametrize(
    "model, level, most",
    [(poisson(two_kinds(8, 0.1), 5, 16), 20, 4), (GGc(service=UNIT, interarrival=BURSTS, servers=3), 35, 15)],
    ids=["Poisson", "bursts"],
)
def test_steering_keeps_the_scores_even(model, level, most):
    """With tilts that the state does not change, the relative variances are about 17 and 40."""
    scores = open_backend("cpu", 1).run(plan_of(model, level).kernel, 1, 0, 2000, Pace())[:, 0]
    scores /= gpuq.exact(model, [level])
    assert scores.var() < most and abs(scores.mean() - 1) < 4.9 * scores.std() / len(scores) ** 0.5


def test_one_server_is_a_gg1_queue():
    ours, theirs = (
        gpuq.estimate(model, [1e4], replications=2000, seed=1, threads=1)
        for model in (poisson(LOMAX, 0.5, 1), gpuq.GG1(service=LOMAX, interarrival=laws.Exponential(rate=0.5)))
    )
    assert (ours.method[0], ours.estimate[0]) == ("conditional", theirs.estimate[0])


def test_where_nobody_waits_the_answer_is_certain():
    model = GGc(service=laws.Uniform(low=1, high=3), interarrival=1, servers=3)
    assert plan_of(model, 0).value == 0 and plan_of(model._replace(delay="sojourn"), 2).value == pytest.approx(0.5)


def test_a_sojourn_that_the_service_all_but_surely_passes_is_certain():
    model = poisson(laws.Lognormal(sigma=0.5, mean=1), 1, 3, delay="sojourn")
    assert plan_of(model, 1e-3).value == pytest.approx(1, abs=1e-9)


def test_plans_say_what_they_cannot_vouch_for():
    assert (
        "infinite variance"
        in plan_of(GGc(service=LOMAX, interarrival=laws.Lomax(alpha=1.5, mean=2), servers=2), 50).caveat
    )
    assert "rare jobs at once" in plan_of(poisson(laws.Pareto(alpha=1.3, mean=1), 2.5, 32), 1e7).caveat
    with pytest.raises(OutOfReach, match="below 1e-50"):
        plan_of(poisson(UNIT, 1, 2), 1e4)


@pytest.mark.parametrize("pause, is_doubted", [(1e4, True), (30, False)])
def test_long_jobs_in_a_burst_between_long_pauses_are_unreliable(pause, is_doubted):
    """With the long pauses, 39,000 paths can give 3.9e-5 to within 7% for 5.05e-5. Nothing here is random."""
    gaps = laws.Mixture(weights=(0.97, 0.03), laws=(laws.Exponential(mean=2), laws.Exponential(mean=pause)))
    plan = plan_of(GGc(service=two_kinds(100, 1e-3), interarrival=gaps, servers=2), 100)
    assert ("long pauses" in plan.caveat) == is_doubted


def test_size_finds_the_number_of_servers():
    """Erlang's formula gives 2.0e-5 with 7 servers and 1.8e-6 with 8."""
    found = gpuq.size(poisson(UNIT, 1.5, 3), target=6e-6, vary="model.servers", level=0.7, rtol=0.2, seed=1, threads=1)
    assert found.value == 8


@pytest.mark.parametrize("servers", [0, 2.5, 1025, -3, "four", True, math.inf, None])
def test_servers_must_be_a_whole_number_in_range(servers):
    with pytest.raises(gpuq.InputError, match="servers: must be a whole number from 1 to 1,024"):
        poisson(UNIT, 1, servers)


@pytest.mark.parametrize(
    "model, options, message",
    [
        (poisson(UNIT, 4, 4), {}, "model.servers: the queue is unstable.* 4 servers busy"),
        (poisson(laws.Pareto(alpha=0.9, minimum=1), 1, 4), {}, "infinite mean"),
        (poisson(LOMAX, 1, 4), {"method": "conditional"}, "conditional does not fit"),
        (poisson(UNIT, 1, 4), {"horizon": 10}, "takes none"),
    ],
)
def test_questions_without_an_answer_are_refused(model, options, message):
    with pytest.raises(gpuq.InputError, match=message):
        gpuq.estimate(model, [1], **options)


@pytest.mark.parametrize("delay", ["wait", "sojourn"])
def test_the_solver_agrees_with_erlang(delay):
    disguised = poisson(laws.Mixture(weights=(0.3, 0.7), laws=(UNIT, UNIT)), 6, 9, delay=delay)
    general, erlang = (gpuq.exact(model, [0, 1, 20]) for model in (disguised, disguised._replace(service=UNIT)))
    assert general.formula != erlang.formula
    np.testing.assert_allclose(general, erlang, rtol=1e-8)


def test_erlang_with_a_thousand_servers():
    full = 950**1000 * 1000 / (math.factorial(1000) * 50 * 10**400) * math.exp(400 * math.log(10) - 950)
    truth = full / (full + special.gammaincc(1000, 950))
    assert gpuq.exact(poisson(UNIT, 950, 1000), [0])[0] == pytest.approx(truth, rel=1e-6)


def test_the_solver_keeps_its_digits_over_six_decades():
    service, levels = two_kinds(1e6, 1e-7), [0, 30, 1e7]
    truth = gpuq.exact(gpuq.GG1(service=service, interarrival=laws.Gamma(shape=2, mean=2)), levels)
    ours = gpuq.exact(GGc(service=service, interarrival=laws.Gamma(shape=2, mean=2), servers=1), levels)
    assert ours.formula == "matrix-analytic solution"
    np.testing.assert_allclose(ours, truth, rtol=1e-4)


def test_the_decay_rate_is_the_slope_of_the_exact_tail():
    model = GGc(service=two_kinds(4, 0.1), interarrival=ERLANG_GAPS, servers=5)
    near, far = np.log(gpuq.exact(model, [100, 101]))
    assert family_of(model).facts(model)["decay rate of the wait"] == pytest.approx(near - far, rel=1e-4)


def test_the_two_moment_approximation_is_exact_for_exponential_laws():
    model = poisson(UNIT, 6, 9)
    name, value = family_of(model).bounds["two-moment approximation"](Question(model, TAIL, 2.0))
    assert "approximation" in name and value == pytest.approx(gpuq.exact(model, [2])[0], rel=1e-6)


@pytest.mark.parametrize(
    "alpha, load, delay, exponent",
    [(2.5, 1.5, "wait", 1.5), (2.5, 0.7, "wait", 3), (2.5, 0.7, "sojourn", 2.5), (1.5, 1, "wait", 0.75)],
)
def test_tail_exponents_of_two_servers(alpha, load, delay, exponent):
    model = poisson(laws.Lomax(alpha=alpha, mean=1), load, 2, delay=delay)
    assert family_of(model).tail_exponent(Question(model, TAIL, 0.0)) == pytest.approx(exponent)


def test_gaps_of_infinite_mean_leave_the_wait_a_mean():
    gaps = laws.Lomax(alpha=0.5, scale=1)
    model = gpuq.GGc(service=laws.Lomax(alpha=2.5, mean=1), interarrival=gaps, servers=1)
    assert family_of(model).tail_exponent(Question(model, TAIL, 0.0)) == 1.5


def test_fixed_jobs_give_the_sojourn_an_atom():
    models = poisson(laws.Exponential(mean=1), 1, 2), poisson(1, 1, 2, delay="sojourn")
    assert [family_of(model).has_density(Question(model, TAIL, 0.0)) for model in models] == [True, False]
