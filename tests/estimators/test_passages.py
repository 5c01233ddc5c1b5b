"""Recursions with a horizon, and ruin by a date.

Each seeded comparison allows 4.9 standard errors: a false alarm in a million, or in 30,000 runs of this file.
"""

import math

import numpy as np
import pytest
from scipy import stats

import gpuq
from experiments.audit.solvers import deadlines
from gpuq import GG1, Lindley, Modulated, laws
from gpuq.backends.base import Pace
from gpuq.backends.choice import open_backend
from gpuq.estimators.passage.kernel import PassagePlan
from gpuq.estimators.passage.mesh import Mesh
from gpuq.families.base import Question
from gpuq.families.measures import MEASURES
from gpuq.families.recursion.horizons import as_passage
from gpuq.families.recursion.model import Risk
from gpuq.families.registry import make_plan

UNIT = laws.Exponential(mean=1)
WILD = GG1(service=laws.Lomax(alpha=1.5, mean=0.8), interarrival=UNIT)
CAPPED = laws.Mixture(weights=(0.6, 0.4), laws=(0, laws.Zipf(exponent=3, clip=20)))
VARYING = laws.Discrete(values=(0, 1, 3), probabilities=(0.2, 0.5, 0.3))
# Read backward, this chain visits its states in the other order.
ROUND = Modulated(
    transitions=[[0, 1, 0], [0, 0, 1], [1, 0, 0]],
    states=(0, laws.Poisson(mean=3), CAPPED),
    holding=(laws.Geometric(p=0.15), 2, laws.Discrete(values=(1, 4), probabilities=(0.5, 0.5))),
)
CLUMPING = Modulated(transitions=[[1 - 1e-9, 1e-9], [0.01, 0.99]], states=(laws.Poisson(mean=0.3), VARYING))
LATTICE = {
    "several jumps": (Lindley(arrivals=CAPPED, capacity=1), "tail", 70, 40),
    "overload": (Lindley(arrivals=laws.Poisson(mean=1.5), capacity=1), "tail", 125, 100),
    "irreversible chain": (Lindley(arrivals=ROUND, capacity=1, buffer=16), "tail", 12, 25),
    "dam": (Lindley(arrivals=CAPPED, capacity=VARYING, buffer=25, overflow="before_drain"), "tail", 23, 9),
    "dam overflow": (
        Lindley(arrivals=CAPPED, capacity=VARYING, buffer=25, overflow="before_drain"),
        "overflow",
        23,
        90,
    ),
    "long overflow": (Lindley(arrivals=CAPPED, capacity=2), "overflow", 90, 10**9),
    "clumps": (Lindley(arrivals=CLUMPING, capacity=1), "overflow", 20, 10**9),
    "settled": (Lindley(arrivals=CAPPED, capacity=2), "tail", 15, 10**9),
}


def check(model, measure, level, horizon, truth, rtol=0.04, **options):
    result = gpuq.estimate(model, [level], measure=measure, horizon=horizon, rtol=rtol, seed=1, threads=1, **options)
    assert result.status[0] == "ok" and abs(result.estimate[0] - truth) <= 4.9 * result.stderr[0]
    return result


def plan_of(model, measure, level, horizon):
    return make_plan(Question(model, MEASURES[measure], level, horizon), "auto")


@pytest.mark.parametrize("name", LATTICE)
def test_lattice_queues_agree_with_two_solvers(name):
    model, measure, level, horizon = LATTICE[name]
    truth = deadlines.lattice_chance(model, measure, horizon, level)
    assert gpuq.exact(model, [level], measure=measure, horizon=horizon)[0] == pytest.approx(truth, rel=1e-4)
    check(model, measure, level, horizon, truth)


def test_a_level_that_capped_jumps_just_fail_to_pass_keeps_every_route():
    """Three jumps of the cap end at the level itself, so smaller ones matter as much."""
    model = Lindley(arrivals=laws.Mixture(weights=(0.4, 0.6), laws=(0, laws.Zipf(exponent=3.5, clip=8))), capacity=5)
    result = check(model, "overflow", 9, 191, deadlines.lattice_chance(model, "overflow", 191, 9), max_seconds=20)
    assert result.replications[0] < 20_000


def batches_of(size):
    return Lindley(arrivals=laws.Discrete(values=[0, 2, size], probabilities=[0.7, 0.3 - 1e-16, 1e-16]), capacity=1)


def test_a_batch_that_lands_just_under_the_level_may_climb_on():
    """One batch leaves the same content above the level, whatever its size."""
    truth = deadlines.lattice_chance(batches_of(100), "tail", 30, 99)
    check(batches_of(1e6), "tail", 999_999, 30, truth, rtol=0.02)


def test_nodes_wider_than_a_step_are_in_the_allowance():
    assert plan_of(batches_of(1e12), "tail", 1e12 - 10, 30).relative_doubt > 0.1


def test_no_live_node_rounds_to_a_far_floor():
    """A long gap is one unit in the last place of these buffers, and a tie rounds each way once."""
    for buffer in 1e17 + 16 * np.arange(2):
        model = GG1(service=UNIT, interarrival=UNIT, buffer=buffer)
        mesh = Mesh(as_passage(Question(model, MEASURES["tail"], 1e15, 1e40)))
        assert mesh.has_floor and mesh.centres[0] > mesh.floor


@pytest.mark.parametrize("measure", ["tail", "overflow"])
def test_crude_sampling_is_exact(measure):
    model = Lindley(arrivals=ROUND, capacity=VARYING, buffer=7, overflow="before_drain")
    result = check(model, measure, 4, 6, deadlines.lattice_chance(model, measure, 6, 4), 0.01, method="crude")
    assert result.method[0] == "crude"


def test_ruin_matches_the_table_of_thorin_and_wikstad():
    check(Risk(claims=UNIT, interarrival=UNIT, premium_rate=0.9), "tail", 100, 1000, 0.57207)


@pytest.mark.parametrize(("horizon", "level"), [(3, 20.5), (1e8, 1e8 + 5.5e4)])
def test_ruin_by_many_claims_is_a_poisson_tail(horizon, level):
    model = Risk(claims=1, interarrival=UNIT, premium_rate=1e-12)
    truth = stats.poisson.pmf(int(level) + np.arange(1, 50_000), horizon).sum()  # SciPy's own tail fails this far out
    check(model, "tail", level + 0.1, horizon, truth, rtol=0.05)


def test_a_claim_at_the_deadline_counts():
    model = Risk(claims=laws.Pareto(alpha=0.5, minimum=1), interarrival=0.1, premium_rate=1)
    check(model, "tail", 1e18, 0.3, 3e-9)


def test_leaps_keep_a_walk_on_its_lattice():
    model = Lindley(arrivals=laws.Discrete(values=(0, 14), probabilities=(0.3, 0.7)), capacity=7)
    result = check(model, "tail", 7 * 40_300, 10**5, deadlines.simple_walk_passage(0.7, 10**5, 40_301))
    assert result.cutoff[0] > 0


@pytest.mark.parametrize("horizon", [40_000, math.inf])
@pytest.mark.parametrize(
    ("batch", "leaps"),
    [
        (laws.Uniform(low=2 - 1e-5, high=2 + 1e-5), False),
        (laws.Discrete(values=(2, 2.00001), probabilities=(0.5, 0.5)), False),
        (laws.Uniform(low=1.8, high=2.2), True),
    ],
)
def test_leaps_do_not_smooth_a_lattice_that_a_slight_jitter_hides(batch, leaps, horizon):
    """The tail falls by 4% at each whole level, and is flat between."""
    model = Lindley(arrivals=laws.Mixture(weights=(0.51, 0.49), laws=(0, batch)), capacity=1)
    assert (plan_of(model, "tail", 200.95, horizon).cutoff > 0) == leaps


@pytest.mark.parametrize(
    ("model", "measure", "level", "horizon"),
    [
        (WILD, "tail", 1e4, 10**6),
        (WILD, "overflow", 1e5, 10**5),
        (GG1(service=UNIT, interarrival=UNIT), "tail", 1e5, 10**9),
        (
            Lindley(
                arrivals=Modulated(transitions=[[0.9, 0.1], [0.3, 0.7]], states=(UNIT, WILD.service)),
                capacity=laws.Exponential(mean=1.5),
            ),
            "tail",
            1e6,
            10**7,
        ),
    ],
)
def test_long_paths_leap(model, measure, level, horizon):
    result = check(model, measure, level, horizon, deadlines.queue_chance(model, measure, horizon, level)(level))
    assert result.cutoff[0] > 0


@pytest.mark.parametrize("measure", ["tail", "overflow"])
def test_the_cost_does_not_grow_with_the_horizon(measure):
    kernels = [plan_of(WILD, measure, 1e12, horizon).kernel for horizon in (1e3, 1e9, 1e14)]
    steps = [open_backend("cpu").run(kernel, 1, 0, 300, Pace())[:, 2].mean() for kernel in kernels]
    assert max(steps) < 200


def test_a_late_route_keeps_the_steady_state_from_standing_in():
    """Jobs too rare to come by the deadline give the steady state most of its tail."""
    service = laws.Mixture(weights=(1 - 1e-18, 1e-18), laws=(laws.Exponential(mean=0.5), laws.Exponential(mean=1e13)))
    usual, rare = (GG1(service=law, interarrival=UNIT) for law in (service.laws[0], service))
    assert not isinstance(plan_of(usual, "tail", 15, 1e6).kernel, PassagePlan)
    check(rare, "tail", 15, 10**6, 0.5 * math.exp(-15) + 1e-12)


def test_a_route_that_the_guide_overvalues_gives_no_confident_answer():
    """The rare state needs 1.2 horizons to climb, which the mesh blurs. One huge batch is the true route."""
    huge = laws.Discrete(values=(0, 20_000), probabilities=(1 - 1e-12, 1e-12))
    chain = Modulated(transitions=[[1 - 1e-7, 1e-7], [1e-4, 1 - 1e-4]], states=(huge, 2))
    model = Lindley(arrivals=chain, capacity=1)
    result = gpuq.estimate(model, [2400], horizon=2000, replications=2000, seed=1, threads=1)
    assert result.status[0] == "unreliable" or result.ci_low[0] <= 2e-9 <= result.ci_high[0]


@pytest.mark.parametrize(
    ("model", "measure", "levels", "horizon", "values"),
    [
        (Lindley(arrivals=laws.Uniform(low=2, high=3), capacity=1), "tail", [9.9, 20], 10, [1, 0]),
        (Lindley(arrivals=3, capacity=1, buffer=5, overflow="before_drain"), "overflow", [3.5, 4], 10, [1, 0]),
        (Risk(claims=5, interarrival=2, premium_rate=1), "tail", [8.9, 9], 7.9, [1, 0]),
        (Risk(claims=UNIT, interarrival=2, premium_rate=1), "tail", [0], 1.9, [0]),
    ],
)
def test_certain_answers_heed_the_horizon(model, measure, levels, horizon, values):
    result = gpuq.estimate(model, levels, measure=measure, horizon=horizon)
    assert result.estimate.tolist() == values and set(result.method) == {"certain"}


def test_conditional_sampling_takes_no_horizon():
    with pytest.raises(gpuq.InputError, match="no horizon"):
        gpuq.estimate(WILD, [100], horizon=5, method="conditional")


@pytest.mark.parametrize("measure", ["tail", "overflow"])
@pytest.mark.parametrize("mean", [0.5, 1.2])
def test_one_big_jump_is_right_at_high_levels(measure, mean):
    model, level, horizon = GG1(service=laws.Lomax(alpha=2.5, mean=mean), interarrival=UNIT), 2.0**14, 20_000
    truth = deadlines.queue_chance(model, measure, horizon, level)(level)
    assert gpuq.asymptotic(model, [level], measure=measure, horizon=horizon)[0] == pytest.approx(truth, rel=0.01)


def test_the_asymptote_of_ruin_counts_renewals():
    model = Risk(claims=laws.Lomax(alpha=2, mean=1), interarrival=laws.Gamma(shape=2, mean=1), premium_rate=1.2)
    claims = 0.5 - (1 - math.exp(-2)) / 4
    np.testing.assert_allclose(gpuq.asymptotic(model, [1e6], horizon=0.5), claims * 1e-12, rtol=1e-3)


@pytest.mark.parametrize("measure", ["tail", "overflow"])
def test_one_long_spell_is_nearly_right(measure):
    holding = laws.Geometric(p=0.05), laws.DiscretePareto(alpha=2.5)
    model = Lindley(arrivals=Modulated(transitions=[[0, 1], [1, 0]], states=(0, 2), holding=holding), capacity=1)
    estimate = gpuq.estimate(model, [150], measure=measure, horizon=250, rtol=0.02, seed=1, threads=1).estimate
    np.testing.assert_allclose(gpuq.asymptotic(model, [150], measure=measure, horizon=250), estimate, rtol=0.08)
