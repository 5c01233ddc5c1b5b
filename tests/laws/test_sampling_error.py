"""The variants of fitted laws, against the textbook's standard errors. Nothing here is simulated."""

import math
import tomllib

import numpy as np
import pytest

import gpuq
from gpuq import laws
from gpuq.families.base import load_of
from gpuq.families.variants import BULK, FAR_TAIL, LOAD, variants_of
from gpuq.laws.base import table_of
from gpuq.laws.building import as_law
from gpuq.spec import replaced

Z, SIZE = 1.96, 5000
POISSON = laws.Exponential(mean=1)


def ends(model, direction, **options):
    models = variants_of(model, 0.95, **options).models
    return models[direction], models[len(models) // 2 + direction]


def load_error(model, **options):
    """The relative standard error that the variants imply."""
    high, low = map(load_of, ends(model, LOAD, **options))
    return math.log(high / low) / (2 * Z)


def pasted(found):
    return as_law(tomllib.loads(f"law = {found.toml}")["law"])


def drawn(seed=0):
    return np.random.default_rng(seed)


@pytest.mark.parametrize(
    ("law", "variation"),
    [
        (laws.Exponential(rate=2, observations=SIZE), 1),
        (laws.Gamma(shape=4, scale=0.1, observations=SIZE), 0.5),
        (laws.Lognormal(mu=0, sigma=1, observations=SIZE), math.sqrt(1.5)),  # of its maximum-likelihood mean
        (laws.Geometric(p=0.75, observations=SIZE), 0.5),
        (laws.Discrete(values=[0, 1], probabilities=[0.8, 0.2], observations=SIZE), 2),
        (laws.Empirical(samples=[0, 1], weights=[4000, 1000]), 2),
        (laws.Empirical(samples=[0, 1], weights=[0.8, 0.2], observations=SIZE), 2),
        (
            laws.Mixture(weights=[0.5, 0.5], laws=[0, laws.Exponential(mean=1, observations=2500)], observations=SIZE),
            3**0.5,
        ),
        (laws.Empirical(samples=drawn().uniform(0, 1, SIZE)), 3**-0.5),
    ],
)
def test_the_mean_has_its_standard_error(law, variation):
    assert load_error(gpuq.GG1(service=law, interarrival=5)) == pytest.approx(variation / SIZE**0.5, rel=0.03)


def test_errors_of_two_laws_add_in_squares_and_those_of_one_law_add_up():
    service, gaps = laws.Exponential(mean=0.5, observations=900), laws.Exponential(mean=1, observations=1600)
    queue = gpuq.GG1(service=service, interarrival=gaps)
    assert load_error(queue) == pytest.approx(math.hypot(1 / 30, 1 / 40), rel=0.02)
    assert ends(queue, LOAD)[0].interarrival.mean < 1 < ends(queue, BULK)[1].interarrival.mean
    flows = [gpuq.PoissonFlows(arrival_rate=rate, peak_rate=1, duration=service) for rate in (1, 2)]
    assert load_error(gpuq.Fluid(capacity=9, sources=flows)) == pytest.approx(1 / 30, rel=0.02)


def test_an_infinite_variance_skews_the_mean():
    law = laws.Empirical(samples=drawn().pareto(1.6, SIZE), extrapolate="pareto")
    high, low = map(load_of, ends(queue := gpuq.GG1(service=law, interarrival=5), LOAD))
    assert high - load_of(queue) > 1.5 * (load_of(queue) - low) > 0


@pytest.mark.parametrize(
    "values",
    [
        drawn(1).pareto(2.5, SIZE),
        np.floor(3 * drawn(2).pareto(2, SIZE)),
        np.minimum(drawn(3).pareto(1.5, SIZE), 40),
        drawn(4).uniform(0, 1, SIZE),
    ],
    ids=["plain", "whole", "capped", "bounded"],
)
def test_a_pasted_law_errs_as_its_data_does(values):
    found = gpuq.fit(values)
    whole, short = (gpuq.GG1(service=law, interarrival=9) for law in (found.law, pasted(found)))
    assert load_error(short) == pytest.approx(load_error(whole), rel=0.1)
    for ours, theirs in zip(ends(short, FAR_TAIL), ends(whole, FAR_TAIL), strict=True):
        assert table_of(ours.service).lattice == table_of(found.law).lattice
        assert (ours.service.tail is None) == (theirs.service.tail is None)
        assert not ours.service.tail or ours.service.tail.shape == pytest.approx(theirs.service.tail.shape, abs=0.02)


def test_a_law_pasted_without_its_best_fit_errs_about_its_own_tail():
    law = replaced(pasted(gpuq.fit(drawn(1).pareto(2.5, SIZE))), best_fit=None, observations=None)
    high, low = (model.service.tail.shape for model in ends(gpuq.GG1(service=law, interarrival=1), FAR_TAIL))
    stderr = (1 + law.tail.shape) / math.sqrt(law.samples.weights[-1])
    assert low < law.tail.shape < high and (high - low) / (2 * Z * stderr) == pytest.approx(1.25, rel=0.1)


def test_heavy_data_that_is_used_as_it_is_may_go_on():
    queue = gpuq.GG1(service=laws.Empirical(samples=drawn().pareto(2.5, SIZE)), interarrival=POISSON)
    assert table_of(ends(queue, FAR_TAIL)[0].service).tail_index < 2.5


def test_fitted_flows_carry_the_errors_of_their_rates():
    rng, count = drawn(), 2500
    durations = rng.uniform(1, 2, count)
    log = {"start": rng.uniform(0, count, count), "duration": durations, "bytes": durations * rng.exponential(1, count)}
    link = gpuq.Fluid(capacity=9, sources=[tomllib.loads(gpuq.fit(log, kind="flows").toml)])
    squares = np.mean(log["bytes"] ** 2) / np.mean(log["bytes"]) ** 2  # a compound Poisson total's relative variance
    assert load_error(link) == pytest.approx(math.sqrt(squares / count), rel=0.05)
    chosen = load_error(link, held="model.sources.0.arrival_rate")
    assert chosen == pytest.approx(math.sqrt((squares - 1) / count), rel=0.05)


def test_the_nearest_simple_law_carries_its_error():
    law = gpuq.fit(drawn().exponential(1, SIZE)).simple_law
    assert load_error(gpuq.GG1(service=0.5, interarrival=law)) == pytest.approx(SIZE**-0.5, rel=0.05)


def test_probabilities_tell_no_sample_size():
    queue = gpuq.GG1(service=laws.Empirical(samples=[0, 1], weights=[0.8, 0.2]), interarrival=1)
    with pytest.raises(gpuq.InputError, match="model.service.observations: is needed"):
        variants_of(queue, 0.95)


def test_the_span_finds_the_greatest_change_between_the_directions():
    law = laws.Empirical(samples=drawn().pareto(4, SIZE), extrapolate="pareto")
    variants = variants_of(gpuq.GG1(service=law, interarrival=POISSON), 0.95)
    weights = np.array([0, 1.0, 0, 1.0])  # a linear answer whose gradient lies between the bulk and the far tail
    changes = variants.cosines @ weights / math.sqrt(weights @ variants.cosines @ weights)
    answers = 7 * np.exp(np.append(changes, -changes))
    assert changes.max() < 0.9
    assert variants.span(answers, answers) == pytest.approx((7 / math.e, 7 * math.e), rel=1e-3)
