"""Models whose answer lies where a planner may not look.

Each may be 4.5 standard errors off: a false alarm in 150,000.
"""

import math
from dataclasses import replace

import numpy as np
import pytest

import gpuq
from gpuq import Fluid, OnOff, SemiMarkov, laws
from gpuq.estimators.philox import Random
from gpuq.families.base import Question
from gpuq.families.fluid.design import design_for
from gpuq.families.fluid.goal import Goal
from gpuq.families.fluid.unbroken import unaimed_chance
from gpuq.families.measures import ACTIVITY_PERIOD, BUSY_PERIOD, TAIL
from gpuq.families.registry import make_plan
from tests.estimators.test_accuracy import assert_agrees, sigmas


def exponential(mean):
    return laws.Exponential(mean=mean)


def on_off(count, peak, on, off):
    return OnOff(count=count, peak_rate=peak, on=exponential(on), off=exponential(off))


def two_regimes(enter, leave, peak, holding):
    transitions = [[0, 1, 0, 0], [1 - enter, 0, enter, 0], [0, 0, 0, 1], [leave, 0, 1 - leave, 0]]
    return SemiMarkov(rates=[0, 1, 0, peak], transitions=transitions, holding=[exponential(mean) for mean in holding])


FIVE = on_off(5, 1, 1, 3)
TRAINS = on_off(2, 1, 1, 1)._replace(off=laws.Mixture(weights=[0.9, 0.1], laws=[exponential(0.3), exponential(1e5)]))
UNEVEN = on_off(3, 1, 1, 1)._replace(off=laws.Mixture(weights=[0.9, 0.1], laws=[exponential(0.5), exponential(20)]))
SLOW_CLIMB = two_regimes(5e-10, 1e-4, 2.5, (3, 1, 1, 1))
RUNS = SemiMarkov(
    rates=[0, 1, 2],
    transitions=[[0, 1, 0], [0.1, 0, 0.9], [0, 1, 0]],
    holding=[exponential(mean) for mean in (100, 0.5, 0.5)],
)
SPARSE_FLOWS = gpuq.PoissonFlows(arrival_rate=0.002, peak_rate=1, duration=exponential(1))
BARELY = Fluid(
    capacity=2,
    slotted=True,
    sources=[
        OnOff(count=2, peak_rate=1, on=2, off=6),
        OnOff(peak_rate=2, on=laws.Geometric(p=0.5), off=laws.Geometric(p=0.22145064)),
    ],
)
TWO_SILENCES = SemiMarkov(
    count=3,
    rates=[0, 0, 1],
    transitions=[[0, 0, 1], [0, 0, 1], [0.8, 0.2, 0]],
    holding=[exponential(mean) for mean in (0.2, 20, 1)],
)
SOME_LONGER = on_off(4, 1, 1, 1)._replace(
    on=laws.Mixture(weights=[0.97, 0.03], laws=[exponential(0.5), exponential(5)])
)
SOLVED = {
    "trains of periods between long silences": (Fluid(capacity=0.6, sources=[TRAINS]), "tail", 10),
    "a rare regime that climbs slowly": (
        Fluid(capacity=1.2, sources=[SLOW_CLIMB, on_off(1, 1e3, 0.1, 1e5)]),
        "tail",
        1000,
    ),
    "brief bursts at a huge rate": (Fluid(capacity=2.5, sources=[FIVE, on_off(1, 1e6, 5e-7, 2)]), "loss_rate", 10),
    "overloaded half the time": (Fluid(capacity=1.3, buffer=30, sources=[FIVE, on_off(1, 100, 1e7, 1e7)]), "tail", 15),
    "onsets of sparse flows": (Fluid(capacity=0.6, sources=[SPARSE_FLOWS]), "tail_at_onset", 5),
    "a short climb of sparse sources": (Fluid(capacity=1, sources=[on_off(6, 0.4, 1, 1e3)]), "loss_rate", 0.02),
    "all sources on, or one rare burst": (
        Fluid(capacity=3.5, sources=[on_off(4, 1, 1, 100), on_off(1, 10, 1e-3, 1e5)]),
        "tail",
        0,
    ),
    "a passage far before the likeliest": (
        Fluid(capacity=6.45, sources=[on_off(8, 1, 1, 35), on_off(1, 58, 1.2, 1.2e13)]),
        "loss_rate",
        1,
    ),
    "slow sources that may balance the link": (
        Fluid(capacity=3.05, buffer=2, sources=[on_off(10, 1, 1e6, 1e6), on_off(1, 0.1, 1, 1)]),
        "tail",
        1,
    ),
    "onsets after a brief burst": (
        Fluid(capacity=5.84, sources=[on_off(7, 1, 1, 9), on_off(1, 12, 0.02, 1100)]),
        "tail_at_onset",
        0.02,
    ),
    "onsets long after a climb": (Fluid(capacity=2.5, sources=[FIVE]), "tail_at_onset", 8),
}


@pytest.mark.parametrize("name", SOLVED)
def test_against_the_markov_solver(name):
    model, measure, level = SOLVED[name]
    result = gpuq.estimate(model, [level], measure=measure, rtol=0.1, seed=1)
    assert_agrees(result, gpuq.exact(model, [level], measure=measure))


def test_a_steep_tail_that_needs_two_periods():
    on, off = laws.Weibull(shape=3, mean=1), exponential(1000)
    chain = SemiMarkov(rates=[0, 2], transitions=[[0, 1], [1, 0]], holding=[off, on])
    truth = gpuq.exact(Fluid(capacity=1, sources=[OnOff(peak_rate=2, on=on, off=off)]), [3])
    assert_agrees(gpuq.estimate(Fluid(capacity=1, sources=[chain]), [3], rtol=0.05, seed=1), truth)


def test_periodic_sources_against_all_their_phases():
    """Of the 40^4 phases of four sources, 0.3762% leave a content of 8."""
    model = Fluid(capacity=2, slotted=True, sources=[OnOff(count=4, peak_rate=1, on=10, off=30)])
    assert_agrees(gpuq.estimate(model, [8], measure="pmf", rtol=0.04, seed=1), [0.003762])


def test_a_level_that_is_barely_within_reach():
    """The value is from the Markov chain of the content and all phases."""
    assert_agrees(gpuq.estimate(BARELY, [14], measure="loss_rate", rtol=0.08, seed=1), [2.564e-9])


def test_horizons_are_close_where_a_tilt_carries_a_deep_tail():
    """The first survey takes the passages to fade long before they do. With its horizons a short run is 13% low."""
    model = Fluid(capacity=1.5, sources=[UNEVEN])
    proposals = make_plan(Question(model, TAIL, 160.0), "auto").kernel.proposals
    horizons = np.unique(proposals.horizon[proposals.share > 0.02])
    assert (horizons[1:] / horizons[:-1]).max() < 1.15
    result = gpuq.estimate(model, [160], replications=8000, seed=1)
    assert sigmas(result, gpuq.exact(model, [160])).max() < 4.5


def test_a_steep_tilt_beside_periodic_sources_gives_even_weights():
    """The relative variance is about 15, and 55 with coarse cells and horizons. A false alarm takes a score of 1,400
    times the mean, over three times the largest of 80,000; it is put at 1 in 100."""
    result = gpuq.estimate(BARELY, [14], replications=100_000, seed=1)
    assert result.replications * (result.stderr / result.estimate) ** 2 < 35


@pytest.mark.parametrize(
    ("off", "level", "truth"),
    [
        (5, 6, 1.2702e-4),
        (laws.Discrete(values=[5, 6], probabilities=[0.9, 0.1]), 7, 1.3637e-6),
        (laws.Discrete(values=[5, 16], probabilities=[0.8, 0.2]), 6, 9.395e-5),
    ],
)
def test_a_passage_at_a_peak_of_periodic_input_between_two_horizons(off, level, truth):
    """Cycles pass the level only in certain slots, such as 11 or 19. The values are from the audit's slotted solver."""
    random = OnOff(peak_rate=3, on=laws.Geometric(p=0.5), off=laws.Geometric(p=0.206))
    rare = OnOff(peak_rate=1, on=1, off=laws.Geometric(p=1 / 300))
    model = Fluid(capacity=4, slotted=True, sources=[OnOff(peak_rate=3, on=3, off=off), random, rare])
    assert_agrees(gpuq.estimate(model, [level], rtol=0.05, seed=1), [truth])


def test_activity_periods_of_two_periodic_sources():
    """In their common cycle of 36 slots, two of the seven activity periods last over 4."""
    sources = [OnOff(peak_rate=2, on=3, off=6), OnOff(peak_rate=2, on=2, off=2)]
    model = Fluid(capacity=2, slotted=True, sources=sources)
    assert_agrees(gpuq.estimate(model, [4], measure="activity_period", rtol=0.05, seed=1), [2 / 7])


@pytest.mark.parametrize(
    ("measure", "level", "truth", "buffer", "rare_silence"),
    [("activity_period", 60, 6.479e-11, math.inf, 5e10), ("busy_period", 35, 4.5295e-9, 2, 5e9)],
)
def test_a_period_that_ordinary_periods_keep_going_is_allowed_for(measure, level, truth, buffer, rare_silence):
    """A rare long period gives about half. The values are from the Markov chains, stopped where the period ends."""
    sources = [on_off(4, 1, 1, 2), on_off(1, 1, 100, rare_silence)]
    if slotted := measure == "busy_period":
        sources = [
            OnOff(count=count, peak_rate=peak, on=laws.Geometric(p=1 / on), off=laws.Geometric(p=1 / off))
            for count, peak, on, off in ((6, 1, 2, 4), (1, 3, 200, rare_silence))
        ]
    model = Fluid(capacity=3, buffer=buffer, slotted=slotted, sources=sources)
    result = gpuq.estimate(model, [level], measure=measure, replications=20_000, seed=1)
    assert result.estimate[0] > 0 and result.ci_high[0] > 1.5 * truth


@pytest.mark.parametrize(
    ("sources", "level", "truth"),
    [
        ([OnOff(count=4, peak_rate=1, on=laws.Geometric(p=1 / 1.05), off=laws.Geometric(p=1 / 1.5))], 150, 2.43e-8),
        ([OnOff(count=3, peak_rate=1, on=laws.Geometric(p=1 / 1.1), off=laws.Geometric(p=1 / 1.1))], 210, 7.86e-8),
        ([on_off(3, 1, 1, 2), RUNS], 150, 7.45e-9),
        (
            [
                UNEVEN._replace(
                    count=4, off=laws.Mixture(weights=[0.95, 0.05], laws=[exponential(0.3), exponential(100)])
                )
            ],
            76,
            6.43e-8,
        ),
        ([TWO_SILENCES], 48.8, 1.02e-9),
        ([on_off(3, 1, 1, 2), two_regimes(1e-4, 0.01, 1, (5, 1, 0.1, 1))], 56.7, 1.16e-9),
        ([on_off(2, 1, 5, 50), on_off(3, 1, 0.3, 0.3)], 97.8, 1.1e-9),
        ([SOME_LONGER], 125, 1.03e-9),
    ],
    ids=["slots", "regular", "runs", "uneven silences", "two silent states", "regime", "slow and fast", "some longer"],
)
def test_the_chance_of_unbroken_activity_is_not_underestimated(sources, level, truth):
    """The values are from the audit's solvers."""
    model = Fluid(capacity=3, slotted=isinstance(getattr(sources[0], "on", None), laws.Geometric), sources=sources)
    assert truth < unaimed_chance(Goal.of(Question(model, ACTIVITY_PERIOD, float(level)))) < 0.1


@pytest.mark.parametrize("peak", [1e3, 1e4])
def test_crude_allows_for_a_burst_that_it_may_never_meet(peak):
    """The burst loses half of all that is lost. The rest would have to read 4.5 standard errors low."""
    model = Fluid(capacity=2.5, sources=[FIVE, on_off(1, peak, 1, 100 * peak)])
    result = gpuq.estimate(model, [1], measure="loss_rate", method="crude", replications=30_000, seed=1)
    assert result.ci_high[0] > 0.9 * gpuq.exact(model, [1], measure="loss_rate")[0]


def test_a_spell_without_long_silences_beside_one_rare_period():
    """The spell gives 38% of the answer, by skewed scores. A sound estimate is 15% low under once in 10,000."""
    model = Fluid(capacity=1.5, sources=[UNEVEN, on_off(1, 3, 216, 1.5e11)])
    assert 0.85 < gpuq.estimate(model, [72], replications=20_000, seed=1).estimate / gpuq.exact(model, [72]) < 2


def test_a_long_period_that_needs_luck_from_the_other_sources():
    """The value is from the audit's Markov solver."""
    heavy = OnOff(peak_rate=2, on=laws.Lomax(alpha=1.5, mean=1), off=exponential(10))
    model = Fluid(capacity=6, sources=[heavy, on_off(10, 1, 0.5, 1)])
    assert_agrees(gpuq.estimate(model, [20], rtol=0.1, seed=1, max_seconds=60), [3.28e-10], 0.01)


def test_periodic_sources_are_not_left_out_for_having_no_variance():
    model = Fluid(capacity=51, sources=[on_off(1, 2, 20, 2000), OnOff(count=50, peak_rate=2, on=0.5, off=0.5)])
    plan = make_plan(Question(model, TAIL, 300.0), "auto")
    assert plan.kernel.input.constant_from[1] > 300  # the climb takes about that long


def test_a_regime_that_holds_half_the_onsets_but_is_never_met_is_owned_up_to():
    model = Fluid(capacity=1.2, sources=[on_off(2, 1, 1, 3), two_regimes(1e-6, 1e-6, 1, (3, 1, 3e-6, 1e-6))])
    result = gpuq.estimate(model, [3], measure="tail_at_onset", rtol=0.2, seed=1)
    assert result.status[0] == "unreliable" and "fast switching" in result.note[0]


def test_steep_tilts_of_periodic_input_hide_no_huge_scores():
    """Only the minor proposals are drawn. Untempered, they hold 2.6% of the answer in scores of up to 4e5 times it.

    The largest of a million such scores is 57 times the answer, so a false alarm is far rarer than 1 in 50.
    """
    geometric = [laws.Geometric(p=p) for p in (0.5, 0.206, 1 / 300)]
    sources = [
        OnOff(peak_rate=3, on=3, off=5),
        OnOff(peak_rate=3, on=geometric[0], off=geometric[1]),
        OnOff(peak_rate=1, on=1, off=geometric[2]),
    ]
    kernel = make_plan(Question(Fluid(capacity=4, slotted=True, sources=sources), TAIL, 6.0), "auto").kernel
    minor = (kernel.proposals.share < 1e-3) & (kernel.proposals.horizon > 9)
    evenly = replace(kernel.proposals, cumulative=np.append(0, np.cumsum(minor)) / minor.sum())
    scores = replace(kernel, proposals=evenly).outcomes(Random(1, 0, 20_000), lambda: None)[:, 0]
    assert scores.max() < 1000 * 1.27e-4


def test_a_tilt_draws_the_periods_that_just_last_to_its_horizon():
    """Their cell's mean length may fall short of it. Judged by that, they were all but never drawn."""
    on = laws.Mixture(weights=[0.99, 0.01], laws=[exponential(2), exponential(68)])
    model = Fluid(capacity=2, sources=[OnOff(peak_rate=2, on=on, off=exponential(8)), on_off(1, 1, 2.5, 115)])
    design = design_for(Goal.of(Question(model, TAIL, 45.0)), crude=False)
    growth = design.tilts.growths[0]
    cells, ending, kind = growth.residual, growth.ending(toward_now=False), np.argmax(growth.process.group.rates)
    for proposal in (own for own in design.proposals if own.importance > 0.02):
        drawn = growth.drawn_exponents(cells, ending, np.array([proposal.horizon]), proposal.columns)[0, 0, kind]
        lasting = (cells.longest[kind] >= proposal.horizon) & (cells.width[kind] > 0)
        assert np.ptp(drawn[lasting] - np.log(cells.width[kind, lasting])) < 2


def test_a_horizon_that_is_out_of_reach_gets_no_replications():
    """Rare long silences make the first survey's chance a million times too high. The climb takes at least 47."""
    on, off = (
        laws.Mixture(weights=[1 - rare, rare], laws=[laws.Geometric(p=1 / mean) for mean in means])
        for rare, means in ((0.008, (1.8, 68)), (8.5e-5, (115, 1.4e5)))
    )
    brief = laws.Discrete(values=[2, 3, 5], probabilities=[0.7, 0.15, 0.15])
    sources = [OnOff(peak_rate=2, on=on, off=laws.Geometric(p=0.13)), OnOff(peak_rate=1, on=brief, off=off)]
    model = Fluid(capacity=2, slotted=True, sources=sources)
    proposals = make_plan(Question(model, TAIL, 47.0), "auto").kernel.proposals
    assert proposals.share[proposals.horizon < 47].sum() < 0.01


def test_a_score_as_large_as_a_loose_bound_is_allowed_for():
    """A rare regime gives nearly all of 3.1e-8, by the audit's solver, and a short run finds little of it.

    The interval's top is far above that whatever the sample, so there is no false alarm.
    ."""
    model = Fluid(capacity=0.377, sources=[two_regimes(3e-8, 0.00926, 3.72, (8.8, 1.6, 0.0208, 1.32))])
    plan = make_plan(Question(model, BUSY_PERIOD, 721.0), "auto")
    result = gpuq.estimate(model, [721], measure="busy_period", replications=plan.pilot, seed=1)
    assert result.ci_high[0] > 3.1e-8
