"""The lognormal, Weibull and Pareto families and the tables, against scipy.stats and quadrature."""

import math

import hydra_passage as hp
import mpmath
import numpy as np
import pytest
from hydra_passage.distributions.combinations import Mixture
from hydra_passage.distributions.families import Gamma, Lognormal, Pareto, PhaseType, Weibull
from hydra_passage.distributions.tabulated import Empirical, interpolated
from hydra_passage.distributions.two_moments import with_two_moments
from scipy import integrate, linalg, stats


def lognormal(mean, cv):
    return stats.lognorm(math.sqrt(math.log1p(cv**2)), scale=mean / math.hypot(1, cv))


PAIRS = [
    *((Lognormal(2.0, cv), lognormal(2, cv)) for cv in (0.05, 1.5, 6.0)),
    *((Weibull(shape, 2.0), stats.weibull_min(shape, scale=2)) for shape in (0.5, 1.2, 9.0)),
    *((Pareto(shape, 2.0), stats.pareto(shape, scale=2)) for shape in (1.2, 2.5, 40.0)),
]
each_pair = pytest.mark.parametrize(("law", "known"), PAIRS, ids=[repr(law) for law, _ in PAIRS])


@each_pair
def test_the_transform_is_the_integral_along_the_real_axis(law, known):
    points = np.array([0.7, 0.5 + 1j, 1 - 6j])
    t, weights = np.polynomial.legendre.leggauss(30)
    edges = known.support()[0] + np.append(np.geomspace(1e-40, 0.1, 100), np.arange(0.2, 80, 0.1))
    t, weights = (edges[:-1] + np.outer(t + 1, np.diff(edges)) / 2).ravel(), np.outer(weights, np.diff(edges)).ravel()
    expected = np.exp(-np.outer(points, t)) @ (known.pdf(t) * weights / 2)
    np.testing.assert_allclose(law.transform(points), expected, rtol=0, atol=3e-14)
    np.testing.assert_allclose(law.complement(points), 1 - expected, rtol=0, atol=3e-14)


@pytest.mark.parametrize("shape", [1.01, 2.0, 2.5, 40.0])
def test_paretos_transform_is_the_exponential_integral(shape):
    points = np.array([1e-12, 1e-6j, 0.01 + 3.9j, 4j, 4.1, 0.1 - 30j, 1 + 1e3j])
    with mpmath.workdps(40):
        exact = [shape * mpmath.expint(mpmath.mpf(shape) + 1, s) for s in points]
        expected = np.array([exact, [1 - value for value in exact]], complex)
    np.testing.assert_allclose(Pareto(shape, 1.0).transforms(points)[0], expected[0], rtol=0, atol=2e-15)
    np.testing.assert_allclose(Pareto(shape, 1.0).transforms(points)[1], expected[1], rtol=1e-13)


def test_weibulls_transform_holds_far_up_the_imaginary_axis():
    from scipy.special import erfcx

    s = np.array([1e-3, 1j, 1 + 1e3j, 1e6j, 1e12 - 1e12j])
    expected = np.sqrt(np.pi / (4 * s)) * erfcx(1 / np.sqrt(4 * s))
    np.testing.assert_allclose(Weibull(0.5, 1.0).transform(s), expected, rtol=0, atol=2e-15)
    np.testing.assert_allclose(Weibull(1.0, 1.0).transform(s), 1 / (1 + s), rtol=0, atol=2e-15)


@each_pair
def test_moments_tail_and_samples_are_those_of_scipy(law, known):
    finite = [not isinstance(law, Pareto) or k < law.shape for k in range(4)]
    terms = [known.moment(k) / math.factorial(k) if exists else np.inf for k, exists in enumerate(finite)]
    np.testing.assert_allclose(law.moment_series(3), terms, rtol=1e-10)
    chances = np.array([0.9, 0.5, 1e-8])
    np.testing.assert_allclose(law.sf(known.isf(chances)), chances, rtol=1e-9)
    np.testing.assert_allclose(law.isf(chances), known.isf(chances), rtol=1e-9)
    assert stats.kstest(law.sample(5000, np.random.default_rng(1)), known.cdf).pvalue > 1e-3
    if finite[2]:
        assert law.complement(np.array([1e-13 + 1e-13j])) == pytest.approx(known.mean() * (1e-13 + 1e-13j), 1e-9, 0)


@pytest.mark.parametrize("law", [*(law for law, _ in PAIRS), interpolated([0, 1, 1, 4], [0, 0.3, 0.5, 1])], ids=repr)
def test_the_envelope_covers_the_transform_at_all_higher_frequencies(law):
    for frequency in (0.1, 3.0, 50.0, 1e4):
        logarithm, time = law.envelope(frequency)
        x = np.array([1e-3, 0.3, 5.0])
        above = abs(law.transform((x + 1j * frequency * np.geomspace(1, 30, 40)[:, None]).ravel())).reshape(40, 3)
        assert (above.max(axis=0) <= np.exp(logarithm) * time.transform(x + 0j).real * (1 + 1e-9) + 1e-15).all()


@pytest.mark.parametrize("family", [Lognormal, Weibull, Pareto])
def test_vectors_of_parameters_give_one_law_each(family):
    first, second, s = np.array([1.5, 6.0]), np.array([0.2, 3.0]), np.array([0.1, 1 + 2j, 0.5 - 40j])
    both = family(first, second)
    for k in range(2):
        one = family(first[k], second[k])
        np.testing.assert_allclose(both.transforms(s[:, None])[..., k], one.transforms(s), atol=1e-14)
        np.testing.assert_allclose(both.moment_series(2)[:, k], one.moment_series(2))
        assert both.envelope(30.0)[0][k] == pytest.approx(one.envelope(30.0)[0])


@pytest.mark.parametrize("cv", [0, 0.03, 0.3, 0.5, 0.9, 1, 1.5, 300])
def test_two_moments_are_met_with_the_fewest_phases(cv):
    law = with_two_moments(0.04, cv)
    np.testing.assert_allclose(law.moment_series(2), [1, 0.04, 0.04**2 * (1 + cv**2) / 2], rtol=1e-12)
    if cv >= 0.3:
        initial, generator, _ = law.phases()
        assert len(initial) == (math.ceil(1 / cv**2) if cv <= 1 else 2)
        np.testing.assert_allclose(PhaseType(initial, generator).moment_series(3), law.moment_series(3), rtol=1e-10)


@pytest.mark.parametrize(
    "law",
    [
        PhaseType((0.5, 0.3, 0.2), ((-30.0, 10.0, 5.0), (0.0, -2.0, 1.0), (0.0, 0.0, -0.3))),
        Mixture((0.3, 0.7), (Gamma(2.0, 1.0), Weibull(2.0, 0.1))),
        interpolated([1, 2, 7], [0, 0.8, 1]),
    ],
    ids=["acyclic", "mixture", "quantiles"],
)
def test_samples_follow_the_law_in_no_order(law):
    times = law.sample(20_000, np.random.default_rng(2))
    assert stats.kstest(times[:5000], lambda t: 1 - law.sf(t)).pvalue > 1e-3
    assert abs(stats.spearmanr(times[1:], times[:-1]).statistic) < 0.03
    assert law.sample(0, np.random.default_rng(2)).shape == (0,)


def test_a_phase_type_tail_is_that_of_the_matrix_exponential():
    law, times = PhaseType((0.9, 0.1), ((-50.0, 49.0), (0.5, -0.6))), np.array([0, 0.01, 3, 200])
    expected = [(law.initial @ linalg.expm(np.array(law.generator) * t)).sum() for t in times]
    np.testing.assert_allclose(law.sf(times), expected, rtol=1e-10)


def test_measured_times_are_resampled():
    law = Empirical([3, 1, 1, 0])
    assert set(law.sample(200, np.random.default_rng(0))) == {0, 1, 3}
    np.testing.assert_allclose(law.sf(np.array([0, 0.5, 1, 3])), [0.75, 0.75, 0.25, 0])
    np.testing.assert_allclose(law.moment_series(2), [1, 1.25, 11 / 8])
    assert law == Empirical([0, 1, 1, 3]) != Empirical([0, 1, 3, 3])


CALLS = {
    "lognormalLT(2, 1.5, s)": lognormal(2, 1.5),
    "weibullLT(1.2, 2, s)": stats.weibull_min(1.2, scale=2),
    "weibullLT(0.5, 2, s)": stats.weibull_min(0.5, scale=2),
    "paretoLT(1.5, 0.4, s)": stats.pareto(1.5, scale=0.4),
}


@pytest.mark.slow
@pytest.mark.parametrize(("call", "known"), CALLS.items(), ids=CALLS)
def test_a_semi_markov_passage_through_two_such_times_is_their_convolution(call, known):
    model, times = hp.from_jumps([[0, 1, 0], [0, 0, 1], [0, 0, 0]], call), [1.0, 2.5, 9.0, 60.0]
    low, result = known.support()[0], hp.passage(model, target=[2])
    expected = [
        integrate.quad(lambda p, t=t: known.cdf(t - known.ppf(p)), 0, known.cdf(t - low), epsabs=1e-12, limit=200)[0]
        for t in times
    ]
    assert abs(result.cdf(times) - expected).max() <= max(result.error_bound, 1e-10) < 1e-6
    assert (result.mean(), result.var()) == pytest.approx((2 * known.mean(), 2 * known.var()))
    simulated = hp.simulate(hp.from_jumps([[0, 1], [0, 0]], call), target=[1], samples=10_000, seed=1)
    assert stats.kstest(simulated.samples, known.cdf).pvalue > 1e-3
