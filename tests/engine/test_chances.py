"""Quantiles and shortfalls. A value may be 4.5 standard errors off: a false alarm in 100,000, for each."""

import math
from functools import partial

import numpy as np
import pytest
from scipy import stats

import gpuq
from gpuq import laws
from gpuq.engine.curve.points import Shape
from gpuq.engine.curve.reader import read_function
from tests.paths.steady import MG1, UNIT

MM1 = gpuq.GG1(service=laws.Exponential(mean=0.5), interarrival=UNIT)  # P(Q > x) = exp(-x) / 2
CHANCES = np.array([0.7, 0.1, 1e-4, 1e-10])
QUANTILES = np.maximum(-np.log(2 * CHANCES), 0)
SHORTFALLS = QUANTILES + np.minimum(0.5 / CHANCES, 1)
TRUTH = {"quantile": QUANTILES, "shortfall": SHORTFALLS}
both = pytest.mark.parametrize("measure", TRUTH)


def assert_near(result, truth, rtol):
    assert (result.status == "ok").all(), result
    assert (np.abs(result.estimate - truth) <= 4.5 * result.stderr + 1e-12).all(), result
    assert (result.ci_high - result.ci_low <= 2 * rtol * result.estimate).all()


@both
def test_mm1_with_its_atom_at_zero(measure):
    result = gpuq.estimate(MM1, CHANCES, measure=measure, seed=1)
    assert_near(result, TRUTH[measure], 0.01)
    np.testing.assert_allclose(result.asymptotic, TRUTH[measure], rtol=1e-3)
    np.testing.assert_allclose(gpuq.exact(MM1, CHANCES[1:3], measure=measure), TRUTH[measure][1:3], rtol=1e-4)


@both
@pytest.mark.parametrize("step", [1, 0.37])
def test_stairs(measure, step):
    """Three terms, each 1 or, rarely, 50: the tail is flat between 3, 52, 101 and 150."""
    model = gpuq.Sum(terms=laws.Discrete(values=(step, 50 * step), probabilities=(0.999, 0.001)), count=3)
    tail = np.repeat([1, 1 - 0.999**3, 3e-6 * 0.999 + 1e-9, 1e-9], [3, 49, 49, 49])
    chances = np.array([[0.1], [1e-3], [1e-7], [1e-10]])
    truth = step * (tail > chances if measure == "quantile" else np.minimum(tail / chances, 1)).sum(axis=1)
    result = gpuq.estimate(model, chances[:, 0], measure=measure, seed=1)
    assert_near(result, truth, 0.01)
    assert (
        (result.ci_low <= truth * (1 + 1e-9)) & (truth <= result.ci_high * (1 + 1e-9))
    ).all() or measure == "shortfall"


def test_the_intervals_cover():
    """Of 40 that each hold with a chance of 0.95, fewer than 32 do so once in 7,000 times."""
    model = gpuq.Sum(terms=UNIT, count=laws.Geometric(p=0.2))  # exponential, of mean 5
    for measure, truth in (("quantile", 5 * math.log(100)), ("shortfall", 5 * math.log(100) + 5)):
        runs = [gpuq.estimate(model, [0.01], measure=measure, rtol=0.03, seed=seed) for seed in range(40)]
        assert sum(run.ci_low[0] <= truth <= run.ci_high[0] for run in runs) >= 32


@pytest.mark.parametrize("chance", [1e-9, 1e-14])
def test_a_rare_cause_far_beyond_the_quantile_is_in_the_shortfall(chance):
    terms = laws.Mixture(weights=(1 - chance, chance), laws=(UNIT, laws.Exponential(mean=0.1 / chance)))
    ask = partial(gpuq.estimate, gpuq.Sum(terms=terms, count=1), [0.01], measure="shortfall", seed=1)
    assert_near(ask(), math.log(100) + 1 + 0.1 / 0.01, 0.01)
    assert ask(method="crude", rtol=0.1).status[0] == "unreliable"


def test_rare_narrow_peaks_are_stairs():
    """The tail is 4e-9 between the first two peaks, and 3.9e-9 where the second has a thirtieth of its mass below."""
    peaks = [laws.Gamma(shape=2000, mean=mean) for mean in (100, 120, 145)]
    terms = laws.Mixture(weights=[1 - 1.4e-8, 1e-8, 3e-9, 1e-9], laws=[UNIT, *peaks])
    result = gpuq.estimate(gpuq.Sum(terms=terms, count=1), [3.9e-9], measure="quantile", seed=1)
    assert_near(result, stats.gamma.ppf(1 / 30, 2000, scale=120 / 2000), 0.01)


@pytest.mark.parametrize("exponent", [1.05, 1.5, 4])
def test_the_integral_of_a_power_tail(exponent):
    shape = Shape(whole=False, smooth=True, top=math.inf, exponent=exponent, scale=1)
    (value,) = read_function(lambda levels: (1 + np.array(levels)) ** -exponent, shape, True, [1e-3], 1e-3)
    assert value == pytest.approx(1e3 ** (1 / exponent) * exponent / (exponent - 1) - 1, rel=1e-3)


def test_an_infinite_shortfall_is_said_to_be(tmp_path):
    sweep = {"model.service.alpha": [2, 3], "model.service.mean": [0.7, 1.2]}
    gpuq.estimate(MG1, [0.01], measure="shortfall", sweep=sweep, rtol=0.05, seed=1).save(tmp_path / "out.h5")
    result = gpuq.load(tmp_path / "out.h5")
    assert result.status[..., 0].tolist() == [["ok", "unreliable"]] * 2 and np.isfinite(result.estimate[1, 0])
    assert result.ci_low[0, 0] == result.estimate[0, 0] == math.inf and "no mean" in repr(result)
    assert any("(infinite)" in text.get_text() for text in result.plot().get_legend().get_texts())


@both
def test_shards_of_fixed_work_add_up_to_the_whole(measure):
    options = {"measure": measure, "replications": 9000, "seed": 3}
    whole = gpuq.estimate(MG1, [1e-3, 1e-7], **options)
    shards = [gpuq.estimate(MG1, [1e-3, 1e-7], shard=(i, 3), **options) for i in range(3)]
    merged = gpuq.merge(shards)
    np.testing.assert_allclose([merged.estimate, merged.ci_high], [whole.estimate, whole.ci_high], rtol=1e-9)
    assert (merged.status == "ok").all() and (merged.replications == 9000).all()
    assert (gpuq.merge(shards[:2]).status == "imprecise").all()


@both
def test_shards_reach_rtol_together(measure):
    shards = [gpuq.estimate(MM1, [0.1], measure=measure, rtol=0.002, seed=1, shard=(i, 4)) for i in range(4)]
    assert_near(gpuq.merge(shards), TRUTH[measure][1], 0.002)


@both
def test_resuming_keeps_the_work_and_numpy_agrees(measure, tmp_path):
    options = {"measure": measure, "seed": 1, "output": tmp_path / "out.h5", "resume": True}
    first, again = (gpuq.estimate(MM1, [0.1], rtol=0.02, **options) for _ in range(2))
    np.testing.assert_array_equal([again.estimate, again.replications], [first.estimate, first.replications])
    assert_near(gpuq.estimate(MM1, [0.1], rtol=0.003, **options), TRUTH[measure][1], 0.003)
    twin = gpuq.estimate(MM1, [0.1], measure=measure, rtol=0.02, seed=1, backend="numpy")
    np.testing.assert_allclose(twin.estimate, first.estimate, rtol=1e-7)


@both
def test_sizing_a_key_or_the_chance(measure):
    """With a mean service m, the tail is m exp(-x (1 / m - 1))."""
    target = TRUTH[measure][2]
    found = gpuq.size(MM1, measure=measure, level=1e-4, target=target, vary="model.service.mean", rtol=0.05, seed=1)
    assert found.status == "ok" and found.target == target and 0.45 < found.ci_low <= 0.5 <= found.ci_high < 0.55
    found = gpuq.size(MM1, measure=measure, level=0.01, target=target, rtol=0.01, seed=1)
    assert found.status == "ok" and 5e-5 < found.ci_low <= 1e-4 <= found.ci_high < 2e-4


@pytest.mark.parametrize("chance", [0, 1, -0.1, 99.5])
def test_a_chance_must_lie_between_0_and_1(chance, scenario, cli):
    status, _, error = cli("run", scenario(swap=("levels = [10, 1e4]", f'measure = "quantile"\nlevels = [{chance}]')))
    assert status == 2 and "estimate.levels: are chances" in error


def test_the_commands(scenario, cli):
    path = scenario(swap=("levels = [10, 1e4]", 'measure = "quantile"\nlevels = [1e-3, 1e-8]'))
    status, output, _ = cli("run", path, "--rtol", 0.05)
    assert status == 0 and "chance p" in output and cli("plot", "queue.h5", "-o", "queue.png")[0] == 0
    assert gpuq.load("queue.h5").plot().xaxis_inverted()
