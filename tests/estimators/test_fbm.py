"""Each comparison allows 4.5 standard errors: a false alarm in 150,000."""

import numpy as np
import pytest
from scipy import stats

import gpuq
from experiments.audit.families.queues import gaussian_walk_tail
from gpuq.families.fbm.noise import fractional_noise, noise_spectrum
from gpuq.families.measures import MEASURES


@pytest.mark.parametrize("hurst", [0.2, 0.5, 0.85])
def test_noise_has_exactly_the_right_covariance(hurst):
    length, identity = 12, np.eye(13)
    basis = fractional_noise(
        noise_spectrum(hurst, length), np.vstack([identity, 0 * identity]), np.vstack([0 * identity, identity])
    )
    lag = np.abs(np.subtract.outer(np.arange(length), np.arange(length)))
    expected = ((lag + 1.0) ** (2 * hurst) - 2 * lag ** (2 * hurst) + np.abs(lag - 1.0) ** (2 * hurst)) / 2
    np.testing.assert_allclose(basis.T @ basis, expected, atol=1e-12)


def test_hurst_one_half_is_the_gaussian_random_walk():
    levels = np.array([0, 4, 36.0])
    result = gpuq.estimate(gpuq.FractionalBrownian(mean=5, std=2, hurst=0.5, capacity=6), levels, rtol=0.02, seed=1)
    assert (result.status == "ok").all() and result.estimate[-1] < 1e-8
    assert (np.abs(result.estimate - gaussian_walk_tail(0.5, levels / 2)) < 4.5 * result.stderr).all()


@pytest.mark.parametrize("hurst", [0.3, 0.8])
def test_agrees_with_crude_runs_and_lies_above_norros(hurst):
    from gpuq.families.base import Question
    from gpuq.families.fbm.family import norros_bound

    model = gpuq.FractionalBrownian(mean=1, std=1, hurst=hurst, capacity=2)
    guided, crude = (
        gpuq.estimate(model, [1], rtol=0.05, seed=seed, method=m) for seed, m in enumerate(["importance", "crude"])
    )
    assert abs(guided.estimate[0] - crude.estimate[0]) < 4.5 * np.hypot(guided.stderr[0], crude.stderr[0])
    assert 0 < norros_bound(Question(model, MEASURES["tail"], 1.0)).value < guided.ci_low[0]


def test_a_horizon_out_of_reach_is_said_so():
    result = gpuq.estimate(gpuq.FractionalBrownian(mean=1, std=1, hurst=0.9, capacity=1.1), [1e6])
    assert result.status[0] == "unreliable" and "slots" in result.note[0]


def test_brief_overflows_of_a_busy_link_get_modest_scores():
    """The value is from Spitzer's identity."""
    drift, times = 0.1, np.arange(1, 1e5)
    truth = -np.expm1(-(stats.norm.sf(drift * np.sqrt(times)) / times).sum())
    model = gpuq.FractionalBrownian(mean=1, std=1, hurst=0.5, capacity=1 + drift)
    result = gpuq.estimate(model, [0], replications=1000, seed=1)
    assert abs(result.estimate[0] - truth) < 4.5 * result.stderr[0] < 0.12
