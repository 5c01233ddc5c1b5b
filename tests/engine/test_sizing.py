"""An interval misses only if a run on the wrong side of the answer is 2 standard errors off: under 1 in 100."""

import math

import numpy as np
import pytest

import gpuq
from experiments.known import CASES
from gpuq import laws
from tests.paths.steady import MG1, UNIT


def test_level_of_an_mg1_queue():
    found = gpuq.size(MG1, target=1e-8, seed=1)
    low, high = gpuq.exact(MG1, [found.ci_low, found.ci_high])
    assert found.status == "ok" and low > 1e-8 > high and found.ci_low <= found.value <= found.ci_high
    assert found.ci_high / found.ci_low < 1.06 and found.runs <= 6


@pytest.mark.parametrize(("name", "target"), [("loss-zipf", 1e-6), ("truncated-zipf", 1e-8), ("truncated-zipf", 1e-12)])
def test_whole_buffers_and_stairs(name, target):
    case = CASES[name]
    found = gpuq.size(case.model, measure=case.measure, target=target, seed=1)
    before, at = gpuq.exact(case.model, [found.ci_low - 1, found.ci_high], measure=case.measure)
    assert found.status == "ok" and before > target >= at and found.ci_high - found.ci_low <= 0.05 * found.value
    assert found.value % 1 == 0


def test_the_multiplexer_needs_about_12750():
    found = gpuq.size(CASES["mux-20-sources"].model, target=1e-8, seed=1)
    assert found.ci_low < 12_750 < found.ci_high and found.value == pytest.approx(12_750, rel=0.01)


def test_least_capacity_and_most_sources():
    sources = gpuq.OnOff(name="calls", count=4, peak_rate=1, on=UNIT, off=laws.Exponential(mean=3))
    model, options = gpuq.Fluid(capacity=2.5, sources=[sources]), {"target": 1e-4, "level": 4, "rtol": 0.1, "seed": 1}
    found = gpuq.size(model, vary="model.capacity", **options)
    low, high = (gpuq.exact(model._replace(capacity=value), [4])[0] for value in (found.ci_low, found.ci_high))
    assert low > 1e-4 > high and found.ci_high / found.ci_low < 1.05
    found = gpuq.size(model._replace(capacity=4.5), vary="model.sources.calls.count", **options)
    tails = [gpuq.exact(gpuq.Fluid(capacity=4.5, sources=[sources._replace(count=n)]), [4])[0] for n in range(18)]
    assert found.ci_low <= np.flatnonzero(np.array(tails) <= 1e-4).max() <= found.ci_high <= found.ci_low + 1
    assert found.value in (found.ci_low, found.ci_high)


def test_a_target_that_cannot_be_met():
    overloaded = gpuq.Lindley(arrivals=laws.Poisson(mean=2), capacity=1)
    found = gpuq.size(overloaded, measure="loss_fraction", target=1e-3, seed=1)
    assert found.status == "unreachable" and math.isnan(found.value) and "cannot be met" in repr(found)


def test_the_command_writes_a_result(scenario, cli):
    status, output, _ = cli("size", scenario(), "--target", 1e-8, "--seed", 1)
    details = gpuq.load("queue-size.h5").details
    assert status == 0 and f"level = {details['size_value']:.6g}" in output
    assert cli("size", scenario(), "--target", 1e-8, "--vary", "model.servis.mean", "--force")[0] == 2
