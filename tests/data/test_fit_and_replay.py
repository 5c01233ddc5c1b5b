import tomllib

import numpy as np
import pytest

import gpuq
from gpuq.data.chaotic import ChaoticMap
from gpuq.families.registry import model_trace
from gpuq.families.traces import Extent
from gpuq.laws.building import as_law
from gpuq.laws.samples import Samples
from gpuq.laws.tail_fit import hill
from tests.paths.steady import CHAIN, FLOWS, LIGHT, MG1, SLOTTED, SLOTTED_FLOWS, THREE_STATES


@pytest.mark.parametrize(
    ("draw", "words"),
    [
        (lambda rng: rng.uniform(size=20_000), "Not heavy-tailed"),
        (lambda rng: rng.pareto(0.6, 20_000), "with no finite mean"),
        (lambda rng: rng.pareto(1.4, 200_000), "finite mean and infinite variance"),
        (lambda rng: rng.lognormal(0, 2, 20_000), 'Nearest simple law: { law = "lognormal"'),
    ],
)
def test_fit_speaks_plainly_and_gives_a_law_to_paste(draw, words):
    data = draw(np.random.default_rng(1))
    found = gpuq.fit(data)
    assert words in repr(found) and "decades beyond" in repr(found)
    pasted = as_law(tomllib.loads(f"law = {found.toml}")["law"])
    assert pasted.sf(np.quantile(data, 0.99)) == pytest.approx(0.01, rel=0.4)


def test_a_table_of_the_distribution_function(tmp_path, cli):
    (path := tmp_path / "table.txt").write_text("0 0\n10 50\n100 90\n1000 100\n")
    assert gpuq.fit(path).mean == pytest.approx(2.5 + 22 + 55)
    status, _, errors = cli("fit", path, "-o", tmp_path / "fit.png")
    assert status == 0 and "read as a table" in errors and (tmp_path / "fit.png").exists()


@pytest.mark.parametrize("hurst", [0.5, 0.85])
def test_hurst_parameter_of_a_series(hurst):
    """4.5 standard errors: a false alarm in 150,000."""
    work = model_trace(gpuq.FractionalBrownian(mean=9, std=1, hurst=hurst, capacity=10), Extent(rows=100_000, seed=1))[
        "work"
    ]
    found = gpuq.fit(work, kind="series")
    assert abs(found.hurst - hurst) < 4.5 * found.hurst_stderr < 0.06


def test_on_and_off_periods_from_unsorted_timestamps(caplog):
    rng = np.random.default_rng(1)
    bursts = np.ceil(rng.pareto(2, 3000) * 20 + 5).astype(int)
    gaps = np.concatenate([np.append(np.ones(length - 1), 51 + rng.exponential(100)) for length in bursts])
    found = gpuq.fit(np.full(len(gaps), 8.0), time=rng.permutation(np.cumsum(gaps) - gaps))
    assert found.on.mean == pytest.approx(bursts[1:-1].mean()) and found.off.mean == pytest.approx(150, rel=0.1)
    assert gpuq.OnOff(**{k: v for k, v in tomllib.loads(found.toml).items() if k != "type"}).peak_rate == 8
    assert "sorted by time" in caplog.text and len(found.plot().axes) == 4


def test_replay_by_hand():
    slots = gpuq.replay([5, 0, 4, 0, 0, 0], capacity=1, buffer=5, levels=[0, 3, 5])  # contents 4, 3, 5, 4, 3, 2
    assert slots.estimate.tolist() == [1, 0.5, 0] and slots.details["loss_fraction"] == pytest.approx(1 / 9)
    timed = gpuq.replay([4, 3, 1], time=[0, 1, 10], capacity=1, buffer=5, levels=[0, 3.5])  # 4 to 3, then 5 to 0
    assert timed.estimate.tolist() == pytest.approx([0.6, 0.2]) and timed.details["loss_rate"] == pytest.approx(0.1)
    assert gpuq.replay([5, 0, 4], capacity=1, measure="loss_rate", levels=[0, 5, 9]).estimate.tolist() == [
        7 / 3,
        1 / 3,
        0,
    ]


@pytest.mark.parametrize(
    "model",
    [
        gpuq.Lindley(arrivals=[CHAIN, CHAIN], capacity=1),
        gpuq.Fluid(capacity=3, slotted=True, sources=[SLOTTED, SLOTTED_FLOWS]),
        gpuq.FractionalBrownian(mean=9, std=1, hurst=0.6, capacity=9.5),
    ],
)
def test_a_replayed_trace_shows_its_models_tail(model):
    """Half a million slots leave an error of about 2%."""
    observed = gpuq.replay(
        model_trace(model, Extent(rows=500_000, seed=1))["work"],
        capacity=float(model._offered_and_served()[1]),
        levels=[1],
    )
    assert observed.estimate[0] == pytest.approx(gpuq.estimate(model, [1], rtol=0.03, seed=1).estimate[0], rel=0.12)


def test_traces_have_their_models_mean():
    fluid = gpuq.Fluid(capacity=9, sources=[FLOWS, LIGHT, THREE_STATES, gpuq.ConstantRate(rate=1)])
    assert model_trace(fluid, Extent(rows=200_000, step=0.5, seed=1))["work"].mean() == pytest.approx(
        4.5 * fluid._load(), rel=0.02
    )
    assert model_trace(gpuq.Sum(terms=MG1.service, count=5), Extent(rows=100_000, seed=1))[
        "sum"
    ].mean() == pytest.approx(3.5, rel=0.03)


@pytest.mark.parametrize("suffix", ["csv", "csv.gz", "npy", "h5"])
def test_trace_files_read_back(suffix, scenario, cli):
    assert cli("trace", scenario(), "-n", 500, "--seed", 1, "-o", f"trace.{suffix}")[0] == 0
    assert cli("replay", f"trace.{suffix}", "--time", "time", "--capacity", 1, "-o", "seen.h5")[0] == 0
    sizes = model_trace(MG1._replace(service=MG1.service._replace(mean=0.8)), Extent(rows=500, seed=1))["size"]
    assert gpuq.load("seen.h5").details["mean_size"] == pytest.approx(sizes.mean(), rel=1e-12)


def run_lengths(work, value):
    edges = np.flatnonzero(np.diff(np.concatenate([[0], work == value, [0]])))
    return edges[1::2] - edges[::2]


def test_chaotic_maps():
    extent = Extent(rows=1_000_000, seed=1)
    assert run_lengths(ChaoticMap(map="bernoulli").trace(extent)["work"], 0).mean() == pytest.approx(2, rel=0.02)
    for keys, value in (({"map": "intermittent", "m": 1.6}, 0), ({"map": "pruthi", "m": 1, "m_on": 1.6}, 1)):
        periods = run_lengths(ChaoticMap(**keys).trace(extent)["work"], value)
        assert hill(Samples(periods * 1.0), 400) == pytest.approx(1 / 0.6, rel=0.25), keys  # 5 standard errors


def test_a_tail_that_steepens_is_not_passed_off_as_one_power_law():
    """Exact quantiles, so nothing here is random."""
    chances = (np.arange(100_000) + 0.5) / 100_000
    straight = chances ** (-1 / 1.2)
    bent = np.where(chances > 0.03, straight, 0.03 ** (-1 / 1.2) * (1 + 8 * ((chances / 0.03) ** (-1 / 8) - 1)))
    assert "disagree" not in str(gpuq.fit(straight))
    assert gpuq.fit(bent).heavy_tailed and "disagree" in str(gpuq.fit(bent))
