"""Each kind of model on which a walk or a sum could give a confident wrong answer, against a value found without them.

An estimate may be 4.5 standard errors off: over all these cases, a false alarm in about 6,000 runs.
"""

import math
from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
from scipy import stats

import gpuq
from gpuq import GG1, Lindley, Modulated, Sum, laws
from gpuq.engine.loop import one_blas_thread
from gpuq.estimators.philox import Random
from gpuq.estimators.walk import tuning
from gpuq.estimators.walk.phases import spread_out
from gpuq.estimators.walk.planner import guided_plan
from gpuq.families.base import Question
from gpuq.families.measures import TAIL
from gpuq.families.recursion.setup import of_recursion
from gpuq.families.registry import make_plan
from gpuq.laws.base import table_of
from tests.estimators.test_accuracy import assert_agrees
from tests.paths.steady import COIN, UNIT


def rarely(chance, usual, rare):
    return laws.Mixture(weights=(1 - chance, chance), laws=(usual, rare))


def coin_tail(level):
    """Of the queue with COIN for arrivals and a capacity of 1."""
    return (2 / 3) ** (level + 1)


ERLANG = laws.Gamma(shape=2, mean=1)
DISGUISED = rarely(0.5, UNIT, UNIT)  # exponential, but not seen to be
HUGE_JOBS = GG1(service=rarely(1e-9, laws.Exponential(mean=0.5), laws.Exponential(mean=1e8)), interarrival=ERLANG)
CATASTROPHE = Sum(count=1000, terms=rarely(1e-10, UNIT, laws.Pareto(alpha=2, minimum=1e4)))
FLOOD = Modulated(transitions=[[1 - 1e-12, 1e-12], [0.5, 0.5]], states=[COIN, 10**10])
SLOW = Modulated(transitions=[[1 - 1e-14, 1e-14], [1e-8, 1 - 1e-8]], states=[COIN, 2])
TWO_HUGE = Lindley(arrivals=[rarely(1e-10, COIN, 10**8), rarely(1e-11, 0, 10**9)], capacity=1)
NEAR_ONE = laws.Lomax(alpha=1.03, mean=0.5)
TENTHS = laws.Discrete(values=[1e7, 1e7 + 0.2], probabilities=[0.6, 0.4])
GAPS = laws.Lognormal(sigma=0.3, mean=1)

# Where rare work takes a share s of the spare capacity, the queue spends that share of its time draining it.
CASES = {
    "rare huge jobs": (HUGE_JOBS, "tail", 4, 0.2021769),
    "rare huge batches, pmf": (
        Lindley(arrivals=rarely(1e-9, COIN, 10**8), capacity=1),
        "pmf",
        10,
        0.5 * coin_tail(10) / 2,
    ),
    "rare huge batches in two streams": (TWO_HUGE, "tail", 30, 0.1 + 0.9 * coin_tail(30)),
    "their loss": (TWO_HUGE, "loss_rate", 60, 0.02),
    "a rare state that floods": (Lindley(arrivals=FLOOD, capacity=1), "tail", 5, 0.1 + 0.9 * coin_tail(5)),
    "a rare state that lasts": (Lindley(arrivals=SLOW, capacity=1), "tail", 35, 6e-6 + coin_tail(35)),
    "ordinary terms beside a catastrophe": (CATASTROPHE, "tail", 1160, 1e-7 + stats.gamma(1000).sf(1160)),
    "two rare terms": (Sum(terms=rarely(1e-5, UNIT, 1000), count=10), "tail", 1500, 45e-10),
    "a rare great count": (Sum(terms=UNIT, count=rarely(1e-9, 5, 10**6)), "tail", 30, 1e-9 + stats.gamma(5).sf(30)),
    "a huge atom": (Sum(terms=rarely(1e-9, UNIT, 1e10 + 0.5), count=10), "tail", 40, 1e-8 + stats.gamma(10).sf(40)),
    "index near 1, at level 0": (GG1(service=NEAR_ONE, interarrival=UNIT), "tail", 0, 0.5),
    "index near 1, in the walk": (GG1(service=NEAR_ONE, interarrival=DISGUISED), "tail", 100, 0.4345053),
    "whole offset": (Lindley(arrivals=[1e12, COIN], capacity=1e12 + 1), "tail", 7, coin_tail(7)),
    "decimal offset": (Lindley(arrivals=TENTHS, capacity=1e7 + 0.1), "tail", 0.7, coin_tail(7)),
    "offset terms": (
        Sum(terms=laws.Uniform(low=1e6, high=1e6 + 1), count=10),
        "tail",
        1e7 + 9.5,
        0.5**10 / math.factorial(10),
    ),
    "short gaps": (GG1(service=0.15, interarrival=GAPS), "tail", 0, stats.norm.cdf((math.log(0.15) + 0.045) / 0.3)),
}


@pytest.mark.parametrize("name", CASES)
def test_every_route_is_found(name):
    model, measure, level, truth = CASES[name]
    result = gpuq.estimate(model, [level], measure=measure, rtol=0.06, seed=1)
    assert result.status[0] == "ok" and abs(result.estimate[0] - truth) < 4.5 * result.stderr[0], result


def test_intervals_cover_with_infinite_variance():
    """Of 60 intervals that each cover 95% of the time, fewer than 50 do so once in 5,000."""
    model = GG1(service=laws.Lomax(alpha=1.3, mean=0.5), interarrival=DISGUISED)
    runs = [gpuq.estimate(model, [100], replications=1000, seed=seed) for seed in range(60)]
    assert sum(run.ci_low[0] <= 0.12746 <= run.ci_high[0] for run in runs) >= 50


def test_pooled_steps_keep_the_answer_within_their_allowance():
    service, level = laws.Lomax(alpha=1.3, mean=0.9), 1e6
    model = GG1(service=service, interarrival=DISGUISED)
    with one_blas_thread():
        plan = make_plan(Question(model, TAIL, level), "auto")
    truth = gpuq.exact(GG1(service=service, interarrival=UNIT), [level])[0]
    assert plan.cutoff > 0 and plan.doubt < 2 * tuning.DRIFT_BIAS * truth
    result = gpuq.estimate(model, [level], rtol=0.005, seed=1)
    assert result.status[0] == "ok" and abs(result.estimate[0] - truth) < 4.5 * result.stderr[0]


def lomax_queue(service_index, gap_index):
    return GG1(service=laws.Lomax(alpha=service_index, mean=0.7), interarrival=laws.Lomax(alpha=gap_index, mean=1))


def coin(chance):
    return laws.Discrete(values=[0, 2], probabilities=[1 - chance, chance])


# The first two values are from the phase-type solver, with each Lomax law as a mixture of exponentials.
LONG_PATHS = {
    "heavy gaps": (lomax_queue(1.5, 1.3), 1e4, 0.01591817),
    "an index near 1, capped": (lomax_queue(1.02, 1.2), 1e4, 0.64441),
    "M/M/1 near a load of 1": (GG1(service=laws.Exponential(mean=0.9999), interarrival=UNIT), 5e4, 0.0067339),
    "a large buffer that fills": (Lindley(arrivals=coin(0.5), capacity=1, buffer=10**6), 899_999, 0.1),
}


@pytest.mark.parametrize("name", LONG_PATHS)
def test_long_paths_leap(name):
    model, level, truth = LONG_PATHS[name]
    result = gpuq.estimate(model, [level], replications=500, seed=1)
    assert result.cutoff[0] > 0 and result.allowance[0] < 1e-3 * truth
    assert abs(result.estimate[0] - truth) < 4.5 * result.stderr[0] < 0.25 * truth


def test_paths_do_not_leap_off_a_lattice_that_rare_values_break():
    """By the passage's horizon a rare value is expected, but not within a path."""
    common = Lindley(arrivals=coin(0.495), capacity=1)
    with one_blas_thread():
        plans = [
            make_plan(Question(model, TAIL, 600.0), "auto")
            for model in (common, common._replace(arrivals=rarely(1e-7, coin(0.495), UNIT)))
        ]
    assert plans[0].cutoff > 0 and plans[1].cutoff == 0


def test_paths_leap_where_rare_values_break_only_a_parity_that_alternates():
    model = Lindley(arrivals=[coin(0.495), rarely(4e-4, 0, laws.DiscretePareto(alpha=1.5))], capacity=1)
    with one_blas_thread():
        assert make_plan(Question(model, TAIL, 600.0), "auto").cutoff > 0


def test_gaps_without_a_mean_raise_no_warning():
    model = GG1(service=UNIT, interarrival=laws.Pareto(alpha=0.9, minimum=0.2))
    with one_blas_thread(), np.errstate(invalid="raise"):
        assert make_plan(Question(model, TAIL, 5.0), "auto").doubt < 1e-3


@pytest.mark.parametrize(
    ("model", "measure", "level", "method"),
    [
        (HUGE_JOBS, "tail", 4, "crude"),
        (CATASTROPHE._replace(count=10), "tail", 40, "conditional"),
        (Lindley(arrivals=laws.Poisson(mean=35), capacity=1, buffer=5), "pmf", 4, "auto"),
    ],
)
def test_what_cannot_be_seen_is_not_called_ok(model, measure, level, method):
    result = gpuq.estimate(model, [level], measure=measure, method=method, replications=2000, seed=1)
    assert result.status[0] != "ok" or result.ci_low[0] == 0


def test_exact_values_near_index_one():
    model = GG1(service=laws.Lomax(alpha=1.06, mean=0.5), interarrival=UNIT)
    assert gpuq.exact(model, [100])[0] == pytest.approx(0.38123, rel=1e-4)


def test_a_jump_past_the_top_keeps_its_parity():
    """Only the jumps of 301 make the content odd. A buffer of 2,500 is as good as an infinite one to six digits."""
    model = Lindley(arrivals=laws.Discrete(values=[0, 4, 301], probabilities=[0.799, 0.2, 0.001]), capacity=2)
    truth = gpuq.exact(model._replace(buffer=2500), [8], measure="pmf")[0]
    assert gpuq.exact(model, [8], measure="pmf")[0] == pytest.approx(truth, rel=1e-4)
    result = gpuq.estimate(model, [8], measure="pmf", rtol=0.04, seed=1)
    assert result.status[0] == "ok" and abs(result.estimate[0] - truth) < 4.5 * result.stderr[0]


def test_the_excess_keeps_its_mass_beyond_the_table_of_the_law():
    indices = np.array([1.001, 1.004])
    excess = table_of(rarely(0.5, *(laws.Lomax(alpha=alpha, mean=1) for alpha in indices))).excess
    assert excess.sf(1e90) == pytest.approx(np.mean((1e90 / (indices - 1)) ** (1 - indices)), rel=1e-7)


def test_quantiles_keep_both_tails():
    normal = (np.log(table_of(GAPS).isf(1 - 1e-12)) + 0.045) / 0.3
    assert stats.norm.cdf(normal) == pytest.approx(1e-12, rel=1e-2, abs=0)
    assert 1e9 + 1 - table_of(laws.Uniform(low=1e9, high=1e9 + 1)).isf(1e-3) == pytest.approx(1e-3, rel=1e-2)


def test_a_bounded_law_of_two_scales_has_a_decay_rate():
    from gpuq.families.recursion.theory import decay_rate

    service = rarely(0.02, laws.Uniform(low=0, high=1e3), laws.Uniform(low=1e8, high=1e9))
    theta = decay_rate(GG1(service=service, interarrival=laws.Exponential(mean=2.5e7)))
    growth = 0.98 * math.expm1(1e3 * theta) / 1e3 + 0.02 * (math.exp(1e9 * theta) - math.exp(1e8 * theta)) / 9e8
    assert growth / theta == pytest.approx(1 + 2.5e7 * theta, rel=1e-6)


def test_crude_gives_the_tail_of_a_finite_buffer():
    model = Lindley(arrivals=COIN, capacity=1, buffer=3)
    result = gpuq.estimate(model, [2], method="crude", replications=200, seed=1)
    assert result.status[0] == "ok" and abs(result.estimate[0] - 8 / 65) < 4.5 * result.stderr[0]


def test_a_term_at_its_cap_and_one_of_middling_size():
    terms, pmf = laws.DiscretePareto(alpha=4, clip=100), np.ones(1)
    for _ in range(3):
        pmf = np.convolve(pmf, -np.diff(terms.sf(np.arange(-1, 101))))
    assert_agrees(gpuq.estimate(gpuq.Sum(terms=terms, count=3), [210], rtol=0.05, seed=1), [pmf[211:].sum()])


def test_a_sum_allows_for_a_score_that_it_has_not_met():
    """The other term must exceed 20, with a chance of 20^-4."""
    terms = laws.Pareto(alpha=4, minimum=1, clip=1e4)
    result = gpuq.estimate(gpuq.Sum(terms=terms, count=2), [10_020], replications=1000, seed=1)
    assert result.ci_high[0] > 2 * 1e4**-4 * 20.0**-4


def test_a_mass_at_the_joint_of_two_pieces_of_a_table():
    level = 2.0**30
    result = gpuq.estimate(gpuq.Sum(terms=laws.DiscretePareto(alpha=1.5), count=1), [level], measure="pmf", seed=1)
    assert result.ci_low[0] < 1.5 * level**-2.5 < result.ci_high[0]


def test_small_steps_are_neither_pooled_nor_leapt_just_under_a_cap():
    """The value is from the ladder heights."""
    arrivals = laws.Discrete(values=[0, 2, 1e6], probabilities=[0.7, 0.3 - 1e-16, 1e-16])
    assert_agrees(gpuq.estimate(gpuq.Lindley(arrivals=arrivals, capacity=1), [999_990], rtol=0.01, seed=1), [2.625e-15])


def test_the_guide_owns_up_to_what_it_cannot_see():
    odd = laws.Discrete(values=[0, 2, 3, 4], probabilities=[0.5, 0.3 - 1e-7, 1e-7, 0.2])
    result = gpuq.estimate(gpuq.Lindley(arrivals=odd, capacity=2), [21], measure="pmf", replications=100, seed=1)
    assert result.status[0] == "unreliable" and "share a factor" in result.note[0]
    holding = [laws.DiscretePareto(alpha=3.5), laws.Geometric(p=0.02)]
    streams = [gpuq.Modulated(transitions=[[0, 1], [1, 0]], states=[3, 0], holding=holding)] * 6
    with one_blas_thread():
        plan = make_plan(Question(gpuq.Lindley(arrivals=streams, capacity=2), TAIL, 1000.0), "auto")
    assert "too few phases" in plan.caveat


@pytest.mark.parametrize("overflow", ["after_drain", "before_drain"])
def test_the_way_down_from_a_full_buffer(overflow):
    arrivals = gpuq.Modulated(transitions=[[0.9, 0.1], [0.2, 0.8]], states=[6, laws.Poisson(mean=2)])
    capacity = laws.Mixture(weights=(1 - 1e-5, 1e-5), laws=(1, laws.Geometric(p=0.02, clip=300)))
    model = gpuq.Lindley(arrivals=arrivals, capacity=capacity, buffer=110, overflow=overflow)
    result = gpuq.estimate(model, [18], measure="pmf", replications=100_000, seed=1)
    assert_agrees(result, gpuq.exact(model, [18], measure="pmf"))
    assert result.stderr[0] < 0.02 * result.estimate[0]


def test_a_level_far_below_a_typical_capacity():
    """Landing just above 0 carries the correction."""
    states = [laws.Mixture(weights=(0.97, 0.03), laws=(UNIT, laws.Exponential(mean=11))), laws.Gamma(shape=3, mean=0.7)]
    arrivals = gpuq.Modulated(transitions=[[0.6, 0.4], [0.1, 0.9]], states=states)
    model = gpuq.Lindley(arrivals=arrivals, capacity=laws.Gamma(shape=4, mean=12.7))
    result = gpuq.estimate(model, [1 / 64], replications=1_000_000, seed=1)
    assert_agrees(result, gpuq.exact(model, [1 / 64]))
    assert result.stderr[0] < 0.0015 * result.estimate[0]


@pytest.mark.parametrize(("unit", "steps"), [(1, 1), (1, 3), (1000, 0), (1000, 1), (0.1, 3)])
def test_a_chain_that_seldom_rises_and_often_stays(unit, steps):
    """Each step up is a cliff of the guide, whatever the unit."""
    arrivals = laws.Discrete(values=[0, unit, 2 * unit], probabilities=[0.3, 0.7 - 1e-7, 1e-7])
    result = gpuq.estimate(gpuq.Lindley(arrivals=arrivals, capacity=unit), [steps * unit], replications=50_000, seed=1)
    assert abs(result.estimate[0] - (1e-7 / 0.3) ** (steps + 1)) < 4.5 * result.stderr[0]
    assert result.stderr[0] < 0.02 * result.estimate[0]


@pytest.mark.parametrize(
    ("unit", "measure", "level", "overflow"),
    [(1500, "pmf", 9, "after_drain"), (0.3, "tail", 9.5, "before_drain"), (0.1, "loss_rate", 12, "after_drain")],
)
def test_a_lattice_of_any_step_is_run_as_the_unit_lattice(unit, measure, level, overflow):
    def queue(step):
        arrivals = laws.Discrete(values=[0, 3 * step, 7 * step], probabilities=[0.9, 0.0999, 1e-4])
        buffer = math.inf if measure == "loss_rate" else 14 * step
        return Lindley(arrivals=arrivals, capacity=2 * step, buffer=buffer, overflow=overflow)

    result = gpuq.estimate(queue(unit), [level * unit], measure=measure, replications=20_000, seed=1)
    truth = gpuq.exact(queue(1), [level], measure=measure)[0] * (unit if measure == "loss_rate" else 1)
    assert abs(result.estimate[0] - truth) < 4.5 * result.stderr[0] < 0.15 * truth


def test_crude_allows_for_a_slow_state_that_it_has_not_met():
    """The state gives a third of the answer, and 95% of such runs miss it. No seed raises a false alarm."""
    states = [laws.Discrete(values=[0, 2], probabilities=[0.7, 0.3]), 2]
    arrivals = Modulated(transitions=[[1 - 1e-11, 1e-11], [1e-7, 1 - 1e-7]], states=states)
    model = Lindley(arrivals=arrivals, capacity=1, buffer=20)
    result = gpuq.estimate(model, [9], method="crude", replications=500, seed=1)
    assert result.ci_high[0] > gpuq.exact(model, [9])[0]


def test_a_far_cap_does_not_move_the_level():
    result = gpuq.estimate(gpuq.Sum(terms=laws.Pareto(alpha=1, minimum=1, clip=1e15), count=1), [2], seed=1)
    assert_agrees(result, [0.5])


def test_work_that_spills_in_a_rare_slow_phase_drains_slowly():
    states = [laws.Discrete(values=[0, 2], probabilities=[1 - p, p]) for p in (0.15, 0.45)]
    arrivals = gpuq.Modulated(transitions=[[1 - 1e-6, 1e-6], [1e-3, 1 - 1e-3]], states=states)
    model = gpuq.Lindley(arrivals=arrivals, capacity=1)
    assert_agrees(gpuq.estimate(model, [5], rtol=0.004, seed=1), gpuq.exact(model, [5]))


def alternating(states, holding):
    return Modulated(transitions=[[0, 1], [1, 0]], states=states, holding=holding)


def rarely_long(usual, long, chance):
    return laws.Discrete(values=[usual, long], probabilities=[1 - chance, chance])


@pytest.mark.parametrize("budget", [4, 16, 128])
def test_a_steep_fall_of_a_holding_time_lies_between_phases(budget):
    assert spread_out(np.ones((1, 1)), [table_of(rarely_long(51, 420, 1e-6))], budget, 1e4).survival.min() == 1


def plan_with_few_ages(holding, level, ages):
    """Each spell starts empty, adds 1 a slot, and is drained in the next."""
    model = Lindley(arrivals=alternating([0, 1001], [1, holding]), capacity=1000, buffer=500)
    with one_blas_thread():
        return guided_plan(of_recursion(Question(model, TAIL, level), ages=ages))


def test_a_rare_long_spell_is_sought_from_its_start():
    """Only a long spell passes the level, and its first 10 slots are those of a usual one."""
    plan = plan_with_few_ages(rarely_long(10, 200, 1e-6), 185.0, 32)
    scores = plan.kernel.outcomes(Random(1, 0, 1000), lambda: None)[:, 0]
    assert abs(scores.mean() - 15e-6 / 11) < 4.5 * scores.std() / len(scores) ** 0.5 < scores.mean()


def test_spells_that_a_phase_hides_are_owned_up_to():
    holding = laws.Discrete(values=[1, 2, 5, 9, 400], probabilities=[0.99, 0.0099, 5e-5, 5e-5 - 1e-12, 1e-12])
    assert "too few phases" in plan_with_few_ages(holding, 300.0, 5).caveat


def test_spells_beyond_a_phase_that_no_path_survives_are_doubt():
    lengths = np.arange(1, 102)
    holding = laws.Discrete(values=lengths.tolist(), probabilities=stats.binom.pmf(lengths - 1, 100, 0.2).tolist())
    plan = plan_with_few_ages(holding, 60.0, 13)
    assert not plan.caveat and plan.doubt > stats.binom.sf(np.arange(59, 100), 100, 0.2).sum() / 22 / 2


LOCKED = Lindley(arrivals=[alternating([2, 0], [1, 1])] * 2, capacity=3)


@pytest.mark.parametrize("buffer", [math.inf, 3])
def test_periodic_streams_keep_their_lag(buffer):
    """Half the time they send together, and then leave a content of 1 in every other slot."""
    model = LOCKED._replace(buffer=buffer)
    assert gpuq.exact(model, [0])[0] == pytest.approx(0.25)
    assert_agrees(gpuq.estimate(model, [0], rtol=0.05, seed=1), [0.25])


RARE_BATCH = Lindley(arrivals=rarely(1e-8, COIN, 9000), capacity=1)
RARELY_BURSTY = Modulated(
    transitions=[[1 - 1e-9, 1e-9], [1e-5, 1 - 1e-5]],
    states=[coin(0.3), laws.Discrete(values=[0, 10], probabilities=[0.94, 0.06])],
)
RARELY_LONG = alternating([coin(0.3), 2], [laws.Geometric(p=0.1), rarely_long(1, 20_000, 1e-7)])

# With the part of the answer that the rare cause adds.
UNMET = {
    "a batch": (RARE_BATCH, "tail", 15, 4.5e-4),
    "a batch that is lost": (RARE_BATCH, "loss_rate", 14, 9e-5),
    "a batch in a finite buffer": (RARE_BATCH._replace(buffer=1e5), "tail", 15, 4.5e-4),
    "a state of the usual mean": (Lindley(arrivals=RARELY_BURSTY, capacity=1, buffer=40), "tail", 9, 4e-5),
    "a long spell": (Lindley(arrivals=RARELY_LONG, capacity=1), "tail", 12, 8.5e-4),
}


@pytest.mark.parametrize("name", UNMET)
def test_crude_allows_for_a_rare_cause_that_it_has_not_met(name):
    """The allowance alone is this wide, so no seed raises a false alarm."""
    model, measure, level, part = UNMET[name]
    result = gpuq.estimate(model, [level], measure=measure, method="crude", replications=500, seed=1)
    assert result.ci_high[0] - result.estimate[0] > 2 * part


def test_a_crude_pmf_allows_for_the_time_that_huge_batches_take():
    """They take half of it. Only a run that meets one fails, which is one in 5,000."""
    model = Lindley(arrivals=rarely(1e-10, COIN, 10**9), capacity=1)
    result = gpuq.estimate(model, [2], measure="pmf", method="crude", replications=500, seed=1)
    assert result.ci_low[0] < coin_tail(2) / 4


BURSTS = Modulated(
    transitions=[[1 - 1e-6, 1e-6], [5e-4, 1 - 5e-4]],
    states=[199, laws.Discrete(values=[130, 264, 360], probabilities=[0.63, 0.37 - 6e-9, 6e-9])],
)
RARELY_QUIET = Modulated(transitions=[[0.7, 0.3], [1e-7, 1 - 1e-7]], states=[7, 47])
LARGE_CAPACITIES = {
    "a tail": (Lindley(arrivals=BURSTS, capacity=260, buffer=110), "tail", 25),
    "the way down": (Lindley(arrivals=RARELY_QUIET, capacity=laws.Poisson(mean=33), buffer=29), "pmf", 1),
    "a narrow law": (Lindley(arrivals=460, capacity=laws.Poisson(mean=570), buffer=110), "tail", 17),
}


@pytest.mark.parametrize("name", LARGE_CAPACITIES)
def test_a_capacity_beyond_the_buffer(name):
    model, measure, level = LARGE_CAPACITIES[name]
    result = gpuq.estimate(model, [level], measure=measure, rtol=0.1, seed=1)
    assert_agrees(result, gpuq.exact(model, [level], measure=measure))


def test_a_score_that_leaps_within_a_cell_of_the_gaps():
    """One short gap gives all but 1e-4 of the answer."""
    gaps = stats.lognorm(0.05)
    model = GG1(service=gaps.ppf(1e-9) + 0.03, interarrival=laws.Lognormal(mu=0, sigma=0.05))
    assert_agrees(gpuq.estimate(model, [0.03], rtol=0.1, seed=1), [1e-9])


def test_capacities_too_rare_for_the_tables_are_in_the_allowance():
    """They give a sixth of the answer, which is from a dense linear solve. No seed raises a false alarm."""
    model = Lindley(arrivals=900, capacity=laws.Poisson(mean=1000), buffer=400)
    assert gpuq.estimate(model, [150], replications=1000, seed=1).allowance[0] > 3.95e-16 / 6


def test_the_dual_passage_allows_for_them_too():
    setup = of_recursion(Question(Lindley(arrivals=900, capacity=laws.Poisson(mean=1000), buffer=400), TAIL, 150))
    leaping = replace(guided_plan(setup), doubt=0.0, method="leaps")
    with mock.patch.object(tuning, "MOST_WORK", 0):
        plan = guided_plan(setup, leaping=lambda _: leaping)
    assert plan.method == "leaps" and plan.doubt > 3.95e-16 / 6


def few(chances):
    return laws.Discrete(values=list(chances), probabilities=list(chances.values()))


def two_states(enter, leave, states):
    return Modulated(transitions=[[1 - enter, enter], [leave, 1 - leave]], states=states)


FEW_VALUES = {
    "a full dam": (
        Lindley(
            arrivals=few({0: 0.3, 4: 0.2, 6: 0.4, 9: 0.1}), capacity=few({0: 0.5, 4: 0.5}), overflow="before_drain"
        ),
        "loss_rate",
        61,
    ),
    "the copy that trails": (
        Lindley(
            arrivals=two_states(5e-6, 1e-4, [228, few({0: 0.97, 282: 0.03})]),
            capacity=few({270: 0.08, 280: 0.92}),
            buffer=51,
        ),
        "pmf",
        26,
    ),
    "a capacity for the copy that trails": (
        Lindley(
            arrivals=[few({83: 0.23, 86: 0.26, 89: 0.51}), few({0: 0.992, 2: 0.008})],
            capacity=few({65: 0.002, 85: 0.998}),
            buffer=107,
            overflow="before_drain",
        ),
        "pmf",
        39,
    ),
    "a stream for the copy that trails": (
        Lindley(
            arrivals=[rarely(2e-7, 0, 9), two_states(0.04, 0.001, [0, few({0: 0.2, 25: 0.1, 50: 0.7})])],
            capacity=14,
            buffer=22,
            overflow="before_drain",
        ),
        "pmf",
        3,
    ),
    "one capacity within a cell": (
        Lindley(
            arrivals=rarely(4e-11, 16, few({28: 0.7, 85: 0.3})),
            capacity=laws.Zipf(exponent=5, minimum=20, clip=460),
            buffer=144,
        ),
        "pmf",
        83,
    ),
    "one content within a node": (
        Lindley(arrivals=two_states(0.1, 0.07, [0, 299]), capacity=few({265: 0.9, 271: 0.1}), buffer=83),
        "pmf",
        68,
    ),
}


@pytest.mark.parametrize("name", FEW_VALUES)
def test_a_level_with_few_ways_to_it(name):
    """A way that no proposal aims at gives no hits in one round, and so a bias; or one, and so a wide interval."""
    model, measure, level = FEW_VALUES[name]
    result = gpuq.estimate(model, [level], measure=measure, replications=100_000, seed=1)
    error = abs(result.estimate[0] - gpuq.exact(model, [level], measure=measure)[0])
    assert error < 4.5 * result.stderr[0] < 0.2 * result.estimate[0], result
    assert result.status[0] == "ok" or name == "a stream for the copy that trails"  # which paths also step over


def test_a_stream_before_the_last_is_aimed_at_what_it_spills():
    """Unaimed, a run reads 2% low, or meets what it missed and has over five times the standard error."""
    rare = two_states(1e-3, 1e-2, [few({30: 0.999, 90: 0.001}), 0])
    model = Lindley(arrivals=[few({0: 0.6, 29: 0.4}), rare], capacity=laws.Geometric(p=0.1))
    result = gpuq.estimate(model, [17], measure="loss_rate", replications=100_000, seed=1)
    assert_agrees(result, gpuq.exact(model, [17], measure="loss_rate"))
    assert result.stderr[0] < 0.005 * result.estimate[0]


def test_a_first_round_of_like_scores_allows_for_rare_paths():
    """The imagined score alone is this wide, so no seed raises a false alarm."""
    result = gpuq.estimate(Lindley(arrivals=rarely(1e-9, 0, 12), capacity=1, buffer=10), [9], rtol=0.05, seed=1)
    assert 0.01 < result.ci_high[0] / result.estimate[0] - 1 < 0.05


def test_a_content_that_paths_step_over_is_not_trusted():
    capacity = laws.Discrete(values=[68, 77, 87, 99], probabilities=[0.8, 0.0005, 0.0005, 0.199])
    result = gpuq.estimate(
        Lindley(arrivals=76, capacity=capacity, buffer=16), [3], measure="pmf", replications=1000, seed=1
    )
    assert result.status[0] == "unreliable" and "step over" in result.note[0]
