import mpmath as mp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from gpuq import InputError, Lindley, Modulated, estimate, laws
from gpuq.laws.base import table_of
from gpuq.laws.building import as_law

mp.mp.dps = 60


def pme_tail(x):
    return 3 * mp.gammainc(3, 0, 1.5 * x) / (1.5 * x) ** 3


def zipf_stop_loss(k):
    return (mp.zeta(2.5, k + 1) - k * mp.zeta(3.5, k + 1)) / mp.zeta(3.5)


def integrated(tail, x):
    """From x on, in the logarithm, until the rest is negligible."""
    cuts = [0, 0.01]
    while tail(x * mp.exp(cuts[-1])) * mp.exp(cuts[-1]) > 1e-12 * tail(x):
        cuts.append(2 * cuts[-1])
    with mp.workdps(15):
        return x * tail(x) * mp.quad(lambda t: mp.exp(t) * tail(x * mp.exp(t)) / tail(x), cuts, method="gauss-legendre")


# Law, P(X > x), and E(X - x)+ (None: integrate the tail), all in 60-digit arithmetic.
EXACT = [
    (laws.Exponential(rate=3), lambda x: mp.exp(-3 * x), lambda x: mp.exp(-3 * x) / 3),
    (laws.Gamma(shape=0.4, mean=0.8), lambda x: mp.gammainc(0.4, x / 2, regularized=True), None),
    (laws.Pareto(alpha=1.5, mean=3), lambda x: x**-1.5, lambda x: 2 * x**-0.5),
    (laws.Lomax(alpha=2.5, mean=2), lambda x: (1 + x / 3) ** -2.5, lambda x: 2 * (1 + x / 3) ** -1.5),
    (laws.Burr(c=2, k=1.5, scale=1), lambda x: (1 + x * x) ** -1.5, lambda x: 1 - x / mp.sqrt(1 + x * x)),
    (laws.Lognormal(mu=0.5, sigma=2), lambda x: mp.ncdf((0.5 - mp.log(x)) / 2), None),
    (
        laws.Weibull(shape=0.5, mean=2),
        lambda x: mp.exp(-mp.sqrt(x)),
        lambda x: 2 * (1 + mp.sqrt(x)) * mp.exp(-mp.sqrt(x)),
    ),
    (laws.PME(alpha=3, mean=1), pme_tail, None),
    (
        laws.Benktander1(a=2, b=1),
        lambda x: (1 + mp.log(x)) * x ** -(3 + mp.log(x)),
        lambda x: x ** -(2 + mp.log(x)) / 2,
    ),
    (laws.Benktander2(a=2, b=0.5), lambda x: mp.exp(4 * (1 - x**0.5)) / x**0.5, lambda x: mp.exp(4 * (1 - x**0.5)) / 2),
    (laws.AlmostExponential(a=1.5), lambda x: mp.exp(-x / mp.log(mp.exp(1.5) + x) ** 1.5), None),
    (laws.Geometric(p=0.01), lambda k: mp.mpf(0.99) ** k, lambda k: 100 * mp.mpf(0.99) ** k),
    (
        laws.Poisson(mean=7),
        lambda k: mp.gammainc(k + 1, 0, 7, regularized=True),
        lambda k: mp.fsum(j * mp.exp(-7) * 7 ** (k + j) / mp.factorial(k + j) for j in range(200)),
    ),
    (laws.DiscretePareto(alpha=2.5), lambda k: (k + 1) ** -2.5, lambda k: mp.zeta(2.5, k + 1)),
    (laws.Zipf(exponent=3.5), lambda k: mp.zeta(3.5, k + 1) / mp.zeta(3.5), zipf_stop_loss),
    (
        laws.Mixture(weights=(0.9, 0.1), laws=(0, laws.Lomax(alpha=3, scale=1))),
        lambda x: (1 + x) ** -3 / 10,
        lambda x: (1 + x) ** -2 / 20,
    ),
    (as_law(stats.fisk(2)), lambda x: 1 / (1 + x * x), mp.acot),  # SciPy's own tail of this one is 1 - cdf
    (as_law(stats.zipf(3.5)), lambda k: mp.zeta(3.5, k + 1) / mp.zeta(3.5), zipf_stop_loss),
]


@pytest.mark.parametrize(("law", "tail", "stop_loss"), EXACT, ids=lambda value: type(value).__name__)
def test_tail_and_stop_loss_keep_six_digits_at_any_depth(law, tail, stop_loss):
    table = table_of(law)
    for x in table.isf(np.array([0.05, 1e-4, 1e-12, 1e-30, 1e-45])):
        point = mp.mpf(float(x))
        np.testing.assert_allclose([law.sf(x), table.sf(x)], float(tail(point)), rtol=1e-6)
        area = stop_loss(point) if stop_loss else integrated(tail, point)
        np.testing.assert_allclose([law.stop_loss(x), table.stop_loss(x)], float(area), rtol=1e-6)


@pytest.mark.parametrize("mean", [1e5, 1e9])
def test_large_poisson_means_and_gamma_shapes(mean):
    for deviations in (-3, 0, 5, 15):
        k = int(mean + deviations * mean**0.5) + 1
        ratios = np.cumprod(mean / (k + np.arange(1, 12 * mean**0.5)))
        tail = float(mp.exp(k * mp.log(mean) - mean - mp.loggamma(k + 1))) * (1 + ratios.sum())
        np.testing.assert_allclose(table_of(laws.Poisson(mean=mean)).sf(k - 1), tail, rtol=1e-6)
        np.testing.assert_allclose(1 - laws.Gamma(shape=k, scale=1).sf(mean), tail, rtol=1e-6, atol=1e-15)


class TwoModes(stats.rv_continuous):
    """Exponential, but for a chance of 1e-4 near 10,000."""

    def _pdf(self, x, width):
        return 0.9999 * np.exp(-x) + 1e-4 * stats.norm.pdf(x, 1e4, width)

    def _cdf(self, x, width):
        return -0.9999 * np.expm1(-x) + 1e-4 * stats.norm.cdf(x, 1e4, width)


SCIPY_TAILS = {
    "bounded, whose own tail is 1 - cdf": (lambda: stats.boltzmann(1, 100), 60, np.exp(-61)),
    "bounded and continuous": (lambda: stats.triang(0.5), 1 - 1e-5, 2e-10),
    "a pole at the top": (lambda: stats.beta(1, 0.5), 1 - 1e-8, 1e-4),
    "narrow beside its size": (lambda: stats.nbinom(1e9, 0.5), 1e9 - 1, 0.5),
    "a lone far bin": (lambda: stats.rv_histogram(([1e9 - 1] + [0] * 9000 + [1, 0], np.arange(9004))), 50, 1e-9),
    "a mode beyond a gap": (lambda: TwoModes(a=0)(500), 1000, 1e-4),
    "transformed": (lambda: stats.exp(stats.Normal()), np.exp(9), stats.norm.sf(9)),
    "mixed": (lambda: stats.Mixture([stats.Uniform(a=a, b=a + 1) for a in (0, 1e6)], weights=[1, 1e-20]), 50, 1e-20),
}


@pytest.mark.parametrize("name", SCIPY_TAILS)
def test_scipy_laws_keep_their_far_tails(name):
    if name in ("transformed", "mixed"):
        pytest.importorskip("scipy", minversion="1.15")
    build, x, tail = SCIPY_TAILS[name]
    np.testing.assert_allclose(table_of(as_law(build())).sf(x), tail, rtol=1e-6)


def test_a_scipy_law_whose_peak_cannot_be_found_is_refused():
    with pytest.raises(InputError, match="its density sums to"):
        table_of(as_law(TwoModes(a=0)(1e-3)))


def between(low, high):
    return st.floats(low, high).map(lambda value: float(f"{value:.3g}"))


size = between(1e-3, 1e6)
simple_laws = st.one_of(
    st.builds(laws.Exponential, mean=size),
    st.builds(laws.Gamma, shape=between(0.1, 100), mean=size),
    st.builds(laws.Pareto, alpha=between(1.05, 20), mean=size),
    st.builds(laws.Lomax, alpha=between(1.05, 20), mean=size),
    st.builds(laws.Burr, c=between(1, 5), k=between(1.1, 5), mean=size),
    st.builds(laws.Lognormal, sigma=between(0.05, 4), mean=size),
    st.builds(laws.Weibull, shape=between(0.15, 8), mean=size),
    st.builds(laws.PME, alpha=between(1.05, 20), mean=size),
    st.builds(laws.Poisson, mean=between(0.01, 1e4)),
)
any_laws = st.one_of(
    simple_laws,
    st.builds(lambda law, share: law._replace(clip=law.mean * share), simple_laws, between(0.1, 1000)),
    st.builds(lambda first, second: laws.Mixture(weights=(0.3, 0.7), laws=(first, second)), simple_laws, simple_laws),
    st.builds(laws.Zipf, exponent=between(0, 6), minimum=st.integers(1, 50), maximum=st.integers(50, 10**7)),
    st.builds(laws.DiscretePareto, alpha=between(0.3, 6), clip=st.integers(1, 10**9)),
    st.builds(laws.Geometric, p=between(0.01, 1)),
)


@given(simple_laws)
def test_the_mean_is_the_one_given(law):
    assert law.stop_loss(0) == pytest.approx(law.mean, rel=1e-8)


@settings(max_examples=80)
@given(any_laws)
def test_quantiles_invert_the_tail(law):
    u = np.geomspace(1e-30, 0.999, 200)
    x = table_of(law).isf(u)
    assert (law.sf(x * (1 + 1e-7)) <= u * (1 + 1e-6)).all()
    assert (law.sf(x * (1 - 1e-7) - 1e-300) >= u * (1 - 1e-6)).all()
    assert (np.diff(law.stop_loss(x)) >= -1e-9 * law.stop_loss(x[1:])).all()
    assert as_law(law._keys()) == law


def test_atoms_stay_exact():
    law = laws.Discrete(values=(0.1, 0, 7), probabilities=(0.5, 0.25, 0.25), clip=3)
    assert table_of(law).isf(np.array([0.1, 0.25, 0.5, 0.75, 0.9])).tolist() == [3, 0.1, 0.1, 0, 0]
    assert law.sf([-1, 0, 0.1, 2.9, 3]).tolist() == [1, 0.75, 0.25, 0.25, 0]
    assert law.stop_loss([-1, 0, 2]).tolist() == pytest.approx([1.8, 0.8, 0.25])


def test_empirical_law_is_its_data_then_its_fitted_tail():
    data = np.random.default_rng(1).pareto(2, 200_000)
    plain, extended = laws.Empirical(samples=data), laws.Empirical(samples=data, extrapolate="pareto", threshold=5)
    assert plain.stop_loss(0) == pytest.approx(data.mean(), rel=1e-9)
    assert plain.sf([10, data.max()]).tolist() == pytest.approx([(data > 10).mean(), 0])
    assert extended.sf(5) == pytest.approx((data > 5).mean())
    assert 1e-9 < extended.sf(1e4) < 1e-7  # truly 1e-8; about 7 standard errors either way


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: laws.Lomax(alpha=2), "exactly one of 'mean' and 'scale', not neither"),
        (lambda: laws.Lomax(alpha=2, mean=1, scale=1), "not both"),
        (lambda: laws.Lomax(alpha=0.9, mean=1), "mean: .*infinite mean"),
        (lambda: laws.Weibull(shape=float("nan"), mean=1), "shape: .*NaN"),
        (lambda: laws.Gamma(shape=-1, mean=1), "shape: must be greater than 0"),
        (lambda: laws.Exponential(mean="1"), "mean: must be a number"),
        (lambda: laws.Pareto(alfa=2, mean=1), "alfa: unknown key; did you mean 'alpha'"),
        (lambda: laws.Benktander1(a=1, b=2), "b: must be at most"),
        (lambda: laws.Discrete(values=(1, 2), probabilities=(0.5, 0.4)), "probabilities: must sum to 1"),
        (lambda: laws.Mixture(weights=(1,), laws=({"law": "poisson", "mean": -1},)), "laws.0.mean"),
        (lambda: laws.Empirical(samples=[1, -2]), "samples: .*at least 0"),
        (lambda: as_law(stats.norm()), "can be negative"),
        (lambda: as_law(stats.gamma), "its parameters"),
    ],
)
def test_bad_laws(build, message):
    with pytest.raises(InputError, match=message):
        build()


def test_laws_are_immutable_and_keyword_only():
    with pytest.raises(ValueError, match="frozen"):
        laws.Exponential(mean=1).mean = 2
    with pytest.raises(TypeError):
        laws.Exponential(1)


@pytest.mark.filterwarnings("error")
def test_a_law_that_underflows_is_refused_without_warnings():
    assert table_of(laws.Gamma(shape=0.031, mean=1)).mean == pytest.approx(1, rel=1e-9)
    for shape in (0.025, 0.01):
        with pytest.raises(InputError, match="use a larger shape"):
            table_of(laws.Gamma(shape=shape, mean=1))


def test_a_shifted_scipy_law_is_a_holding_time_though_its_masses_sum_to_just_under_1():
    """The buffer is in use in just the busy half of the slots. A false alarm is rarer than 1e-6."""
    arrivals = Modulated(transitions=[[0, 1], [1, 0]], states=[0, 101], holding=stats.nbinom(2, 0.1, loc=2))
    result = estimate(Lindley(arrivals=arrivals, capacity=100, buffer=5), [0], rtol=0.02, seed=1, method="crude")
    assert result.estimate[0] == pytest.approx(0.5, rel=0.05)
    with pytest.raises(InputError, match="at least 1"):
        arrivals._replace(holding=stats.nbinom(2, 0.1))
