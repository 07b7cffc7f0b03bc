"""Coxian laws that stand for others keep the mean, come closer with each level, and tell their distance truly."""

from itertools import pairwise

import numpy as np
import pytest
from hydra_passage.distributions.families import Deterministic, Gamma, Lognormal, Pareto, Uniform, Weibull
from hydra_passage.distributions.fitting import approximation
from hydra_passage.distributions.tabulated import Empirical
from scipy import stats

LAWS = [
    (Lognormal(np.exp(0.5), np.sqrt(np.e - 1)), stats.lognorm(1), 5e-5),
    (Weibull(1.2, 5e4), stats.weibull_min(1.2, scale=5e4), 5e-5),
    (Weibull(0.5, 1.0), stats.weibull_min(0.5), 5e-3),
    (Pareto(2.5, 0.01), stats.pareto(2.5, scale=0.01), 0.2),
    (Uniform(0.0, 1.0), stats.uniform(), 0.05),
]


@pytest.mark.parametrize(("law", "known", "closest"), LAWS, ids=[repr(row[0]) for row in LAWS])
def test_each_level_comes_closer(law, known, closest):
    fits = [approximation(law, level) for level in range(4)]
    times = np.append(known.support()[0], known.ppf(np.linspace(1e-4, 1 - 1e-4, 3000)))
    for level, fit in enumerate(fits):
        assert len(fit.rates) <= 2 ** (level + 1) and fit.ends[-1] == 1 and ((fit.ends >= 0) & (fit.ends <= 1)).all()
        assert fit.law().mean() == pytest.approx(known.mean(), rel=1e-12)
        assert 0.7 * fit.distance <= abs(fit.law().sf(times) - known.sf(times)).max() <= 1.001 * fit.distance
    assert all(later.distance < 0.9 * earlier.distance for earlier, later in pairwise(fits))
    assert fits[-1].distance < closest
    assert 2 * fits[-1].law().moment_series(2)[2] == pytest.approx(known.moment(2), rel=1e-3)


@pytest.mark.parametrize(("law", "known", "_"), LAWS[:3], ids=[repr(row[0]) for row in LAWS[:3]])
def test_eight_phases_follow_the_tail(law, known, _):
    chances = np.array([1e-2, 1e-3, 1e-4])
    np.testing.assert_allclose(approximation(law, 2).law().isf(chances), known.isf(chances), rtol=0.01)


@pytest.mark.parametrize("law", [Deterministic(48.0), Empirical([48, 48]), Uniform(48.0, 48.0)], ids=repr)
def test_a_fixed_delay_is_erlang(law):
    fit = approximation(law, 1)
    assert (fit.rates.tolist(), fit.ends.tolist(), fit.distance) == ([1 / 3] * 16, [0] * 15 + [1], 0)


def test_a_nearly_fixed_time_is_erlang():
    np.testing.assert_allclose(approximation(Gamma(500.0, 500.0), 2).rates, 8, rtol=1e-2)


def test_the_distance_from_samples_is_kolmogorovs_statistic():
    times = np.random.default_rng(3).lognormal(0, 1, 500)
    fit = approximation(Empirical(times), 1)
    assert fit.distance == pytest.approx(stats.kstest(times, lambda t: 1 - fit.law().sf(t)).statistic, abs=1e-6)
