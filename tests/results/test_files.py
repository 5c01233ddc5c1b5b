import csv
import io
import json
import subprocess
import sys
import warnings
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray

import gpuq
from gpuq.results.record import ATTRIBUTES, DATASETS
from tests.paths.steady import MG1

TITLE = '=cmd|"$5_a$ é\x1b[2J;@SUM(1)'


@pytest.fixture(scope="module")
def result():
    sweep = {"model.service.mean": [0.5, 1.5], "model.interarrival": [1, {"law": "exponential", "mean": 1}]}
    return gpuq.estimate(MG1, [100, -1, 10], title=TITLE, sweep=sweep, rtol=0.05, seed=1)


@pytest.fixture
def path(result, tmp_path):
    result.save(tmp_path / "result.h5")
    return tmp_path / "result.h5"


def test_everything_comes_back(result, path):
    loaded = gpuq.load(path)
    for name in ("level", "sweep", *DATASETS, *ATTRIBUTES):
        np.testing.assert_equal(getattr(loaded, name), getattr(result, name))
    assert repr(loaded) == repr(result) and "\x1b" not in repr(result)


def test_xarray_opens_it_without_a_warning(result, path):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        with xarray.open_dataset(path, engine="h5netcdf") as dataset:
            assert dataset.estimate.dims == ("model.service.mean", "model.interarrival", "level")
            assert dataset.level.values.tolist() == [100, -1, 10] and dataset.attrs["title"] == TITLE
            xarray.testing.assert_equal(dataset.ci_high, result.to_xarray().ci_high)


@pytest.mark.parametrize("version", [1, 2])
def test_the_sample_of_each_format_opens_and_resumes(version, tmp_path):
    sample = Path(__file__).with_name(f"format-{version}.h5")
    old = gpuq.load(sample)
    assert (old.title, old.seed, old.estimate.shape) == (f"Sample of format {version}", 1, (2, 2))
    assert old.allowance.shape == old.cutoff.shape == old.data_low.shape == (2, 2)
    assert np.isnan([old.data_low, old.data_high]).all()
    assert old.sweep["model.capacity"].tolist() == [2, 3] and (old.replications == 1000).all()
    np.testing.assert_allclose(gpuq.merge([old]).ci_high, old.ci_high, rtol=1e-12)
    (copy := tmp_path / "copy.h5").write_bytes(sample.read_bytes())
    assert (gpuq.run(copy, output=copy, resume=True, replications=2000).replications == 2000).all()


def test_the_sample_with_curves_and_variants_opens_and_resumes(tmp_path):
    sample = Path(__file__).with_name("format-3.h5")
    old = gpuq.load(sample)
    assert (old.title, old.measure, old.replications.tolist()) == ("Sample of format 3", "quantile", [5000])
    ends = [old.data_low, old.ci_low, old.ci_high, old.data_high]
    assert (np.diff(ends, axis=0) > 0).all()
    merged = gpuq.merge([old])
    np.testing.assert_allclose([merged.data_low, merged.ci_low, merged.ci_high, merged.data_high], ends, rtol=1e-3)
    (copy := tmp_path / "copy.h5").write_bytes(sample.read_bytes())
    resumed = gpuq.run(copy, output=copy, resume=True, replications=6000)
    assert resumed.replications == 6000 and resumed.data_high == pytest.approx(old.data_high, rel=0.02)


def test_newer_foreign_and_damaged_files_are_refused(path):
    whole = path.read_bytes()
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(gpuq.InputError, match="format version 99"):
        gpuq.load(path)
    h5py.File(path, "w").close()
    with pytest.raises(gpuq.InputError, match="not a gpuq result"):
        gpuq.load(path)
    path.write_bytes(whole[: len(whole) // 2])
    with pytest.raises(gpuq.InputError, match="damaged"):
        gpuq.load(path)


def test_save_does_not_replace_other_files(result, tmp_path):
    (other := tmp_path / "thesis.h5").write_text("years of work")
    with pytest.raises(gpuq.InputError, match="exists"):
        result.save(other)
    assert other.read_text() == "years of work"


def test_a_lock_held_by_another_process_is_no_obstacle(result, path):
    hold = "import sys, h5py; file = h5py.File(sys.argv[1], 'r+'); print(flush=True); input()"
    with subprocess.Popen([sys.executable, "-c", hold, path], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        holder.stdout.readline()
        assert gpuq.load(path).title == TITLE
        result.save(path)
        holder.communicate(b"\n")
    assert gpuq.load(path).title == TITLE


def test_csv_cannot_become_a_formula(path, cli):
    text = cli("show", path, "--csv")[1]
    rows = list(csv.DictReader(io.StringIO(text)))
    assert len(rows) == 12 and rows[1]["level"] == "-1.0" and rows[0]["title"].startswith("'=cmd")
    assert ";@" not in text


def test_json_is_strict(path, cli):
    document = json.loads(cli("show", path, "--json")[1], parse_constant=pytest.fail)
    assert document["title"] == TITLE and document["estimate"][1][0] == [None] * 3


def test_plots_keep_text_as_text(result, path, cli, tmp_path):
    assert cli("plot", path, path, "-o", tmp_path / "picture.png", "--title", r"$\frac{$_x")[0] == 0
    assert (tmp_path / "picture.png").read_bytes().startswith(b"\x89PNG")
    assert (
        cli("plot", path, "-o", tmp_path / "picture.png")[0]
        == cli("plot", path, "-o", tmp_path / "picture.doc")[0]
        == 2
    )
    assert "$5_a$" in result.plot().get_title()


def test_axes_suit_the_tail():
    light = gpuq.GG1(service=gpuq.laws.Exponential(mean=0.5), interarrival=gpuq.laws.Exponential(mean=1))
    scales = [gpuq.estimate(model, [3, 10, 30, 90], rtol=0.1, seed=1).plot().get_xscale() for model in (light, MG1)]
    assert scales == ["linear", "log"]


def test_empirical_data_travels_in_the_file(scenario, cli, tmp_path):
    (tmp_path / "sizes.csv").write_text("size\n" + "\n".join(map(str, np.random.default_rng(1).pareto(2.5, 500))))
    law = '{ law = "empirical", file = "sizes.csv", extrapolate = "pareto" }'
    assert cli("run", scenario(swap=('{ law = "lomax", alpha = 2.5, mean = 0.8 }', law)), "--rtol", 0.1)[0] == 0
    (tmp_path / "sizes.csv").unlink()
    first = gpuq.load("queue.h5")
    np.testing.assert_array_equal(gpuq.run("queue.h5").estimate, first.estimate)
    np.testing.assert_allclose(gpuq.run("queue.h5", backend="numpy").estimate, first.estimate, rtol=1e-9)
    assert cli("run", "queue.h5", "--resume", "--rtol", 0.003)[0] == 0
    assert gpuq.load("queue.h5").replications[0] > first.replications[0]
