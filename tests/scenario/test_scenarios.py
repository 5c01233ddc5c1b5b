import codecs
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gpuq
from gpuq import InputError
from gpuq.results.hdf5 import read_scenario
from gpuq.scenario.scenario import Estimate, Scenario
from gpuq.scenario.text import MAX_BYTES, parse_scenario, scenario_text
from tests.conftest import SCENARIO
from tests.paths.steady import PATHS


@pytest.mark.parametrize(
    "saved",
    [
        codecs.BOM_UTF8 + SCENARIO.encode(),
        SCENARIO.replace("\n", "\r\n").encode(),
        SCENARIO.encode("utf-16"),
        SCENARIO.encode("utf-16-be"),
        SCENARIO.replace('"lomax"', '"Lomax"').replace('"gg1"', '"GG1"').encode(),
    ],
)
def test_other_ways_of_saving_read_alike(saved, scenario):
    clean = read_scenario(path := scenario())
    path.write_bytes(saved)
    assert read_scenario(path) == clean


@pytest.mark.parametrize("name", PATHS)
def test_scenarios_survive_their_text(name):
    model, measure, level, *_ = PATHS[name]
    scenario = Scenario(title='"\\ é\n', model=model, estimate=Estimate(measure=measure, levels=[level]))
    assert parse_scenario(scenario_text(scenario), Path(), {}) == scenario


values = st.recursive(
    st.sampled_from(["-1", "0", "2.5", "1e400", "nan", "inf", "true", '"pareto"', '""', "1979-05-27", "9" * 400]),
    lambda inner: st.one_of(
        st.lists(inner, max_size=3).map(lambda items: f"[{', '.join(items)}]"),
        st.tuples(st.sampled_from(["law", "type", "from", "self", "x"]), inner).map(
            lambda pair: f"{{ {pair[0]} = {pair[1]} }}"
        ),
    ),
    max_leaves=4,
)
FULL = SCENARIO + '[run]\nrtol = 0.1\nseed = 7\nmethod = "auto"\n[sweep]\n"model.buffer" = [5]\n'
SPOTS = [
    '"A small queue"',
    '"gg1"',
    '"lomax"',
    "2.5",
    "0.8",
    '{ law = "exponential", mean = 1 }',
    "[10, 1e4]",
    "0.1",
    "7",
    '"auto"',
    "[5]",
]


@settings(max_examples=400)
@given(st.sampled_from(SPOTS), values)
def test_any_value_anywhere_is_read_or_refused_by_name(spot, value):
    try:
        assert parse_scenario(FULL.replace(spot, value), Path(), {}).questions()
    except InputError as error:
        assert str(error).split(":")[0].split(".")[0] in ("title", "model", "estimate", "run", "sweep")


@given(st.integers(0, len(FULL)), st.binary(max_size=6))
def test_damaged_files_are_read_or_refused(tmp_path_factory, position, junk):
    path = tmp_path_factory.getbasetemp() / "damaged.toml"
    path.write_bytes(FULL[:position].encode() + junk + FULL[position + 1 :].encode())
    try:
        assert isinstance(read_scenario(path), Scenario)
    except InputError as error:
        assert str(error)


@pytest.mark.parametrize(
    ("swap", "message"),
    [
        (("mean = 0.8", "mean = 1.25"), "unstable: its load is 1.25"),
        (("alpha = 2.5, mean", "alpha = 0.5, scale"), "infinite mean"),
        (("alpha = 2.5", "alpha = nan"), "model.service.alpha: must be a number, not NaN"),
        (("interarrival", "interarival"), "model.interarival: unknown key; did you mean 'interarrival'?"),
        (('"lomax"', '"lomacks"'), "did you mean 'lomax'?"),
        (("[model]", "[model"), "not valid TOML"),
        (("[10, 1e4]", "{ from = 1, to = 9, points = 10001 }"), "estimate.levels.points"),
        (("[10, 1e4]", "[" * 5000 + "]" * 5000), "nested more than 32"),
        (("[10, 1e4]", "[1]\n" + "a." * 100_000 + "b = 1"), "nested more than 32"),
        (("[10, 1e4]", "[1]\n#" + " " * MAX_BYTES), "larger than 16 MiB"),
        (("levels", 'measure = "pmf"\nlevels'), "pmf needs a lattice model"),
        (("levels", 'measure = "busy_period"\nlevels'), "needs a fluid model"),
        (("[estimate]", 'buffer = 3\n[estimate]\nmeasure = "loss_rate"'), "model.buffer: the levels"),
        (("[estimate]", "[run]\nrtol = 0.1\nreplications = 5\n[estimate]"), "not both"),
        (("[estimate]", '[sweep]\n"model.servise.mean" = [1]\n[estimate]'), "did you mean 'service'?"),
    ],
    ids=range(15),
)
def test_bad_scenarios_get_one_line_and_status_2(swap, message, scenario, cli):
    status, output, errors = cli("run", scenario(swap=swap))
    assert (status, output, errors.count("\n")) == (2, "", 1) and message in errors
    assert not Path("queue.h5").exists()


@pytest.mark.parametrize(
    ("transitions", "message"),
    [
        ([[0.5, 0.5], [0.3, 0.6]], "row 1 sums to 0.9"),
        ([[1, 0], [0.5, 0.5]], "state 1 cannot be reached"),
        ([[0.5, 0.5], [0, 1]], "state 1 cannot reach"),
        ([[1], [1]], "row 0 has 1 entries"),
    ],
)
def test_bad_matrices(transitions, message):
    with pytest.raises(InputError, match=f"transitions: .*{message}"):
        gpuq.Modulated(transitions=transitions, states=[0, 1])


def test_slotted_periods_must_be_whole():
    with pytest.raises(InputError, match="sources.0.off: must give whole numbers of slots, at least 1"):
        gpuq.Fluid(capacity=1, slotted=True, sources=[gpuq.OnOff(peak_rate=1, on=1, off=gpuq.laws.Poisson(mean=3))])


def test_ranges_of_levels():
    span = {"from": 1, "to": 1000, "points": 4}
    assert Estimate(levels=span).levels == (1, 10, 100, 1000)
    assert Estimate(measure="pmf", levels={"from": 1, "to": 3, "points": 9}).levels == (1, 2, 3)
