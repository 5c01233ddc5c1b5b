"""The option data_error, through every way of running."""

import csv
import io
import json
import logging
import math

import numpy as np
import pytest

import gpuq
from gpuq import laws
from gpuq.engine.data_error import Answer, spanned
from gpuq.families.variants import variants_of
from gpuq.results.record import state_of

Z, OBSERVATIONS = 1.959964, 2500
RUN = {"data_error": True, "rtol": 0.03, "seed": 1, "threads": 1}
GAPS = laws.Exponential(mean=1)
SERVICE = '{ law = "lomax", alpha = 2.5, mean = 0.8 }'


def mm1(load):
    return gpuq.GG1(service=laws.Exponential(mean=load, observations=OBSERVATIONS), interarrival=GAPS)


def loads_allowed(load):
    return load * np.exp(np.array([-Z, Z]) / math.sqrt(OBSERVATIONS))


def fitted(index, load, size=2000):
    values = np.random.default_rng(0).pareto(index, size)
    return laws.Empirical(samples=values * load / values.mean(), extrapolate="pareto")


def assert_just_holds(low, high, truth, slack=0.2):
    """Each end has a one-sided chance under 2.5% of falling inside; 3% further in, it is under 1e-3."""
    assert (1 - slack) * min(truth) < low < 1.03 * min(truth) and 0.97 * max(truth) < high < (1 + slack) * max(truth)


@pytest.mark.parametrize("backend", ["cpu", "numpy"])
def test_the_tail_spans_that_of_the_loads_allowed(backend):
    found, loads = gpuq.estimate(mm1(0.7), [20], backend=backend, **RUN), loads_allowed(0.7)
    assert_just_holds(found.data_low[0], found.data_high[0], loads * np.exp(-20 * (1 / loads - 1)))
    plain = gpuq.estimate(mm1(0.7), [20], backend=backend, **RUN | {"data_error": False})
    assert plain.estimate == found.estimate and np.isnan([plain.data_low, plain.data_high]).all()


def test_a_quantile_and_a_buffer_span_those_of_the_loads_allowed():
    loads = loads_allowed(0.7)
    truth = np.log(loads / 1e-6) / (1 / loads - 1)
    quantile = gpuq.estimate(mm1(0.7), [1e-6], measure="quantile", **RUN)
    assert_just_holds(quantile.data_low[0], quantile.data_high[0], truth)
    size = gpuq.size(mm1(0.7), target=1e-6, **RUN)
    assert_just_holds(size.data_low, size.data_high, truth)
    assert f"{size.data_high:.6g}" in repr(size) and size.result.details["size_data_low"] == size.data_low


def test_a_key_is_sized_for_each_variant():
    from scipy.optimize import brentq

    def gap_needed(mean):
        return brentq(lambda gap: mean / gap * math.exp(-20 * (1 / mean - 1 / gap)) - 1e-4, mean, 9)

    size = gpuq.size(mm1(0.7), target=1e-4, vary="model.interarrival.mean", level=20, **RUN | {"rtol": 0.1})
    assert_just_holds(size.data_low, size.data_high, list(map(gap_needed, loads_allowed(0.7))), slack=0.05)


def test_the_upper_end_says_when_the_queue_may_be_unstable():
    found = gpuq.estimate(mm1(0.5), [5], sweep={"model.service.mean": [0.5, 0.97, 1.5]}, **RUN)
    assert found.data_high[0, 0] < 0.1 and found.data_high[1, 0] == 1 and np.isnan(found.data_high[2, 0])
    assert 0 < found.data_low[1, 0] < found.ci_low[1, 0] and "unstable" in found.note[1, 0] and not found.note[0, 0]
    size = gpuq.size(mm1(0.97), target=0.01, **RUN)
    assert size.data_high == math.inf and "unstable" in size.note and 0 < size.data_low < size.value


def test_the_upper_end_says_when_the_mean_may_be_infinite():
    law = fitted(1.25, 0.2)
    found = gpuq.estimate(gpuq.Sum(terms=law, count=3), [1e-3], measure="shortfall", **RUN | {"rtol": 0.1})
    assert np.isfinite(found.estimate[0]) and found.data_high[0] == math.inf and "infinite mean" in found.note[0]


def test_where_less_is_safer_the_lower_end_is_the_open_one():
    link = gpuq.Fluid(capacity=9, sources=[gpuq.OnOff(peak_rate=1, on=fitted(1.25, 0.2), off=GAPS)])
    variants, counts = variants_of(link, 0.95), [Answer(count, count) for count in (0, 17, 0, 0, 23, 22, 23, 23)]
    answers = [
        Answer.refused(m) if isinstance(m, Exception) else a for m, a in zip(variants.models, counts, strict=True)
    ]
    found = spanned(variants, answers, Answer(20, 20), math.inf, -1)
    assert found.low == 0 and found.high in (23, 24, 25) and "infinite mean" in found.note


def test_shards_and_resumes_add_up_to_the_whole_run(tmp_path):
    queue = gpuq.GG1(service=fitted(2.5, 0.5), interarrival=GAPS)
    fixed = {"replications": 6000, "seed": 1, "threads": 1}
    whole = gpuq.estimate(queue, [1e3], data_error=True, **fixed)
    assert whole.data_low < whole.ci_low / 10 and 10 * whole.ci_high < whole.data_high < 1
    shards = [tmp_path / f"{shard}.h5" for shard in range(2)]
    for shard, path in enumerate(shards):
        gpuq.estimate(queue, [1e3], data_error=True, shard=(shard, 2), output=path, **fixed)
    plain = gpuq.estimate(queue, [1e3], output=(path := tmp_path / "later.h5"), **fixed)
    gpuq.run(path, output=path, resume=True, data_error=True, replications=3000)
    for found in (gpuq.merge(shards), gpuq.run(path, output=path, resume=True, **fixed), gpuq.load(path)):
        np.testing.assert_allclose([found.data_low, found.data_high], [whole.data_low, whole.data_high], rtol=1e-9)
    with pytest.raises(gpuq.InputError, match="data_error"):
        gpuq.merge([whole, plain])


def test_the_variants_together_run_about_as_many_replications_as_the_model():
    state = state_of(gpuq.estimate(gpuq.GG1(service=fitted(3, 0.7), interarrival=GAPS), [9], **RUN | {"rtol": 0.004}))
    assert sum(cell.moments.count for cell in state.cells[1:]) < 2 * state.cells[0].moments.count


def test_a_run_that_is_cut_short_claims_nothing():
    found = gpuq.estimate(mm1(0.7), [20], **RUN | {"max_seconds": 1e-9})
    assert (found.data_low, found.data_high) == (0, 1) and found.status != "ok"


def test_every_output_has_the_interval(scenario, cli):
    path = scenario(swap=(SERVICE, SERVICE.replace(" }", ", observations = 5000 }")))
    status, table, errors = cli("run", path, "--data-error", "--rtol", 0.1, "--seed", 1)
    found = gpuq.load("queue.h5")
    assert status == 0 and "data high" in table and "--data-error" not in errors
    assert (found.data_low < found.ci_low).all() and (found.ci_high < found.data_high).all()
    assert json.loads(cli("show", "queue.h5", "--json")[1])["data_low"] == found.data_low.tolist()
    rows = csv.DictReader(io.StringIO(cli("show", "queue.h5", "--csv")[1]))
    assert [float(row["data_high"]) for row in rows] == found.to_xarray().data_high.values.tolist()
    heights = found.plot().collections[1].get_paths()[0].vertices[:, 1]
    assert heights.max() == found.data_high.max() and heights.min() == found.data_low.min()


def test_a_plain_run_on_data_says_once_what_it_leaves_out(caplog):
    def remarks(call, *arguments, **options):
        caplog.clear()
        with caplog.at_level(logging.WARNING, "gpuq"):
            call(*arguments, rtol=0.1, seed=1, **options)
        return caplog.text.count("--data-error")

    assert remarks(gpuq.estimate, mm1(0.5), [1, 2], sweep={"model.service.mean": [0.4, 0.5]}) == 1
    assert remarks(gpuq.size, mm1(0.5), target=0.01, vary="model.interarrival.mean", level=5) == 1
    assert remarks(gpuq.estimate, gpuq.GG1(service=0.5, interarrival=GAPS), [1]) == 0


@pytest.mark.parametrize("command", [["run"], ["size", "--target", 1e-3]])
def test_it_needs_data(command, scenario, cli):
    status, output, errors = cli(*command, scenario(add="[run]\ndata_error = true"))
    assert (status, output) == (2, "") and "data_error: the model holds no data" in errors
