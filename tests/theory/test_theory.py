import math

import numpy as np
import pytest
from scipy import optimize

import gpuq
from experiments.known import CASES
from gpuq import laws
from gpuq.families.base import Question
from gpuq.families.fluid import bounds
from gpuq.families.measures import MEASURES
from gpuq.families.recursion.theory import exponential_estimate
from gpuq.families.registry import family_of, model_trace
from gpuq.families.traces import Extent
from tests.paths.steady import FLOWS, HEAVY, LIGHT, SPELLS, UNIT, ZIPF

SOLVABLE = [
    name
    for name in CASES
    if name.startswith(("mg1", "mm1", "onoff-pme", "modulated", "two-time", "two-streams")) or "zipf" in name
]
SOLVABLE += ["dam-lomax", "onoff-loss", "exponential-sources", "rare-huge-jobs", "two-routes", "index-near-one"]
SOLVABLE += ["sum-of-20", "rare-catastrophe"]


def model_facts(model):
    return family_of(model).facts(model)


def decay_rate(model):
    return model_facts(model)["Cramer-Lundberg decay rate"]


@pytest.mark.parametrize("name", [name for name in CASES if name != "thousand-voices"])  # which takes 20 s
def test_exact_has_four_digits_or_refuses(name):
    case = CASES[name]
    if name in SOLVABLE:
        np.testing.assert_allclose(gpuq.exact(case.model, case.levels, measure=case.measure), case.values, rtol=5e-5)
    else:
        with pytest.raises(gpuq.InputError, match="no exact solution"):
            gpuq.exact(case.model, case.levels, measure=case.measure)


def test_exact_md1():
    """Erlang's formula for a constant service time."""
    load, x = 0.6, 3.5
    below = (1 - load) * sum(math.exp(load * (x - k)) * (-load * (x - k)) ** k / math.factorial(k) for k in range(4))
    assert gpuq.exact(gpuq.GG1(service=1, interarrival=laws.Exponential(rate=load)), [x])[0] == pytest.approx(
        1 - below, rel=5e-5
    )


@pytest.mark.parametrize(
    ("name", "formula"),
    [
        ("sum-of-20", "one big term"),
        ("mg1-lomax", "Pakes"),
        ("gg1-bursty-gaps", "Pakes"),
        ("loss-zipf", "finite-buffer loss"),
        ("dam-lomax", "finite-buffer loss"),
        ("onoff-pme4-heavy-load", "one on/off source"),
        ("onoff-onset", "one on/off source"),
        ("onoff-loss", "one on/off source"),
        ("onoff-busy-period", "one on/off source"),
        ("semi-markov", "one on/off source"),
        ("reduced-load", "reduced load"),
        ("mux-20-sources", "of which one suffices"),
        ("flows", "Poisson flows"),
        ("flows-loss", "Poisson flows"),
        ("flows-activity", "Poisson flows"),
    ],
)
def test_asymptotics_approach_the_known_values(name, formula):
    case = CASES[name]
    values = gpuq.asymptotic(case.model, case.levels, measure=case.measure)
    error = np.abs(np.asarray(values) / case.values - 1)[case.levels > 0]
    assert formula in values.formula and error[-1] < min(0.02, error[0] / 5)


MODULATED = gpuq.Lindley(arrivals=gpuq.Modulated(transitions=[[0.5, 0.5], [0.7, 0.3]], states=[0, ZIPF]), capacity=1)


@pytest.mark.parametrize(
    ("model", "measure", "formula"),
    [
        (MODULATED, "tail", "Markov-modulated"),
        (MODULATED, "pmf", "Markov-modulated"),
        (MODULATED._replace(buffer=900), "tail", "Markov-modulated"),
        (gpuq.GG1(service=laws.Gamma(shape=0.1, mean=0.9), interarrival=UNIT), "tail", "Cramer-Lundberg"),
    ],
)
def test_asymptotics_approach_exact_values(model, measure, formula):
    values = gpuq.asymptotic(model, [2, 500], measure=measure)
    error = np.abs(np.asarray(values / gpuq.exact(model, [2, 500], measure=measure)) - 1)
    assert formula in values.formula and error[1] < min(0.02, error[0] / 5)


@pytest.mark.parametrize(
    ("model", "measure"),
    [
        (gpuq.Fluid(capacity=1, sources=[FLOWS]), "tail_at_onset"),
        (gpuq.Fluid(capacity=0.8, sources=[FLOWS]), "busy_period"),
        (gpuq.Fluid(capacity=1.5, buffer=1500, sources=[HEAVY, LIGHT]), "tail"),
        (gpuq.Lindley(arrivals=SPELLS, capacity=1), "tail"),
    ],
)
def test_asymptotics_approach_simulated_values(model, measure):
    """The 15% allowed is mostly for second-order terms; the simulation's own error is a tenth of it."""
    ratio = (
        gpuq.asymptotic(model, [3, 1000], measure=measure)
        / gpuq.estimate(model, [3, 1000], measure=measure, rtol=0.03, seed=1).estimate
    )
    assert abs(ratio[1] - 1) < min(0.15, abs(ratio[0] - 1))


@pytest.mark.parametrize("stair", [0.5, 1.5, 2.5])
def test_stairs_approach_exact_values_as_the_cap_grows(stair):
    errors = []
    for cap in (40, 600):
        model = gpuq.Lindley(arrivals=ZIPF._replace(clip=cap), capacity=1)
        errors.append(abs(gpuq.asymptotic(model, [stair * cap])[0] / gpuq.exact(model, [stair * cap])[0] - 1))
    assert errors[1] < min(0.04, errors[0] / 3)


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (CASES["two-long-periods"].model._replace(buffer=200), "only for losses and the tail of an infinite buffer"),
        (CASES["two-streams"].model, "not subexponential"),
        (
            gpuq.Fluid(capacity=2, sources=[HEAVY._replace(on=laws.Weibull(shape=0.7, mean=1)), LIGHT]),
            "does not average out",
        ),
        (CASES["two-long-periods"].model._replace(capacity=1.2), "just fills the link"),
    ],
)
def test_formulas_say_why_they_do_not_apply(model, reason):
    values = gpuq.asymptotic(model, [100])
    assert np.isnan(values[0]) and reason in values.formula


@pytest.mark.parametrize("name", ["heavy-pair", "heavy-two-periods", "heavy-three-flows", "voice-and-data"])
def test_the_limit_of_overlapping_periods(name):
    case = CASES[name]
    values = gpuq.asymptotic(case.model, case.levels[-1:])
    assert "overlapping" in values.formula and values[0] == pytest.approx(case.values[-1], rel=3e-3)


def test_overlap_exponent_is_the_slope():
    case = CASES["two-long-periods"]
    slope = np.log(case.values[-1] / case.values[-2]) / np.log(case.levels[-1] / case.levels[-2])
    assert model_facts(case.model)["P(Q > x) falls as x to the power"] == pytest.approx(slope, abs=0.01)


@pytest.mark.parametrize(
    ("name", "levels"),
    [
        ("mm1", [50, 60]),
        ("two-streams", [150, 160]),
        ("exponential-sources", [90, 91]),
    ],
)
def test_decay_rate_is_the_slope(name, levels):
    slope = -np.diff(np.log(gpuq.exact(CASES[name].model, levels)))[0] / np.diff(levels)[0]
    assert decay_rate(CASES[name].model) == pytest.approx(slope, rel=2e-3)


def test_decay_rate_with_holding_times_is_the_slope_far_beyond_the_longest():
    arrivals = CASES["modulated-long-holding"].model.arrivals
    capped = arrivals._replace(holding=[arrivals.holding[0], laws.DiscretePareto(alpha=3, clip=5)])
    model = gpuq.Lindley(arrivals=capped, capacity=1)
    assert decay_rate(model) == pytest.approx(-np.diff(np.log(gpuq.exact(model, [60, 120])))[0] / 60, rel=2e-3)


def test_a_long_tailed_holding_time_gives_the_worst_state_its_way():
    arrivals = CASES["modulated-long-holding"].model.arrivals
    uncapped = arrivals._replace(holding=[arrivals.holding[0], laws.DiscretePareto(alpha=3)])
    assert decay_rate(gpuq.Lindley(arrivals=uncapped, capacity=1)) == pytest.approx(math.log(1.5), rel=1e-6)


def test_effective_bandwidths_match_their_closed_forms():
    def bandwidths(theta):
        rise = 0.5 * theta - 1  # the largest eigenvalue of [[-1/3, 1/3], [1, rise]], for each of five sources
        return 5 * (rise - 1 / 3 + math.sqrt((rise + 1 / 3) ** 2 + 4 / 3)) / (2 * theta), 0.6 / (1 - theta)

    theta = optimize.brentq(lambda theta: sum(bandwidths(theta)) - 2, 0.01, 0.99)
    model = gpuq.Fluid(capacity=2, sources=[LIGHT, FLOWS._replace(duration=UNIT)])
    assert decay_rate(model) == pytest.approx(theta, rel=1e-4)
    reported = [value for name, value in model_facts(model).items() if "bandwidth" in name]
    assert reported == pytest.approx(bandwidths(theta), rel=1e-4)


@pytest.mark.parametrize(
    ("name", "bound", "side"),
    [
        ("onoff-pme2-heavy-load", bounds.sources_on_together, -1),
        ("two-long-periods", bounds.sources_on_together, -1),
        ("mux-20-sources", bounds.sources_on_together, -1),
        ("mm1", exponential_estimate, 1),
    ],
)
def test_bounds_are_on_their_side(name, bound, side):
    case = CASES[name]
    values = np.array([bound(Question(case.model, MEASURES["tail"], level)).value for level in case.levels])
    assert (values > 0).all() and (np.sign(values - case.values) == side).all()


def test_two_state_bound_is_above_the_estimate():
    model = gpuq.Fluid(capacity=1.5, sources=[HEAVY._replace(off=laws.Exponential(mean=5)), LIGHT._replace(count=1)])
    result = gpuq.estimate(model, [30], rtol=0.05, seed=1)
    assert (
        result.ci_high[0]
        < bounds.two_state_bound(Question(model, MEASURES["tail"], 30.0)).value
        < 20 * result.estimate[0]
    )


def test_the_poisson_approximation_is_the_published_one():
    """Jelenkovic's 4.14 / x^3 for the pmf is 2.07 / x^2 for the tail."""
    statement = bounds.poisson_approximation(Question(CASES["mux-20-sources"].model, MEASURES["tail"], 1e5))
    assert "approximation" in statement.name and statement.value == pytest.approx(2.07e-10, rel=2e-3)


def test_autocorrelation_tail_and_hurst_parameter():
    """Against a long synthetic trace. Long-range dependence makes its sample correlation rough, hence 40%."""
    source = gpuq.SemiMarkov(
        count=20,
        rates=[0, 1, 3],
        transitions=[[0, 0.5, 0.5], [1, 0, 0], [1, 0, 0]],
        holding=[UNIT, UNIT, laws.Lomax(alpha=1.9, mean=0.5)],
    )
    model = gpuq.Fluid(capacity=50, sources=[source])
    facts, work = model_facts(model), model_trace(model, Extent(rows=2_000_000, step=0.05, seed=1))["work"]
    work -= work.mean()
    assert facts["source 0: Hurst parameter"] == pytest.approx(0.55)
    expected = (
        facts["source 0: autocorrelation ~ c / lag^b: c"] / 15 ** facts["source 0: autocorrelation ~ c / lag^b: b"]
    )
    assert (work[300:] * work[:-300]).mean() / work.var() == pytest.approx(expected, rel=0.4)


def test_the_command_shows_exact_values_where_there_are_some(scenario, cli):
    status, output, _ = cli("theory", scenario())
    assert status == 0 and "0.24862" in output and "asymptotic: Pakes" in output and "load: 0.8" in output
