import logging
import math

import hydra_passage as hp
import numpy as np
import pytest
from chains import birth_death, dense_passage, dense_steady, generator, independent, random_rates
from hydra_passage.equations import balance as equations
from hydra_passage.solvers.uniformization.poisson import at_least, poisson_mix, terms_for
from scipy import stats

pytestmark = pytest.mark.collective
TIMES = [2.5, 0.0, 0.01, 9.0, 0.7]


def between(rates, source, target, **options):
    return hp.passage(hp.from_generator(rates), source=source, target=target, **options)


def stages(*rates):
    return birth_death(rates, np.zeros(len(rates)))


@pytest.mark.parametrize("weighting", ["stationary", "embedded", "entry", "uniform"])
@pytest.mark.parametrize("seed", range(6))
def test_random_chains_match_the_matrix_exponential(engine, weighting, seed):
    random, n = np.random.default_rng(seed), 6 + 3 * seed
    rates = random_rates(seed, n)
    sources, targets = random.choice(n, 3, replace=False), random.choice(n, 2, replace=False)
    excluded = random.choice(n, seed % 3 // 2)
    p, inside = dense_steady(rates), np.isin(np.arange(n), sources)
    weights = {"stationary": p, "embedded": p * rates.sum(axis=1), "entry": (p * ~inside) @ rates, "uniform": 1}
    start = weights[weighting] * inside / np.sum(weights[weighting] * inside)
    options = {"exclude": excluded, "weighting": weighting, "prune": seed % 2 == 0, "engine": engine, "times": TIMES}
    result = between(rates, sources, targets, partitioner=["metis", "random", "linear"][seed % 3], **options)
    pdf, cdf = dense_passage(rates, start, targets, excluded, [*TIMES, 2000])
    np.testing.assert_allclose(result.curves(TIMES), [pdf[:-1], cdf[:-1], 1 - cdf[:-1]], atol=2e-10)
    assert result.reach_probability == pytest.approx(cdf[-1], abs=1e-10)
    assert result.facts["weighting"] == weighting and 0 <= result.error_bound <= 1e-10


@pytest.mark.parametrize("seed", range(20))
def test_chains_with_traps_and_deadlocks_match_the_matrix_exponential(seed):
    rates = random_rates(seed, 12, density=0.14, irreducible=False)
    result = between(rates, [0, 1, 2], [2, 3], weighting="uniform", prune=seed % 2 == 0, times=TIMES)
    pdf, cdf = dense_passage(rates, (np.arange(12) < 3) / 3, [2, 3], [], [*TIMES, 5000])
    np.testing.assert_allclose(result.curves(TIMES), [pdf[:-1], cdf[:-1], 1 - cdf[:-1]], atol=2e-10)
    assert result.reach_probability == pytest.approx(cdf[-1], abs=1e-10)
    assert result.cdf(1e9) == pytest.approx(cdf[-1], abs=2e-10) and result.sf(1e9) == pytest.approx(
        1 - cdf[-1], abs=2e-10
    )
    assert math.isinf(result.mean()) == (cdf[-1] < 1 - 1e-9)


@pytest.mark.parametrize("method", ["uniformization", "euler"])
def test_an_erlang_passage_has_the_gamma_quantiles_moments_and_transform(method):
    result, known = between(stages(*[2.0] * 7), [0], [7], method=method, quantiles=[]), stats.gamma(7, scale=0.5)
    levels = [1e-3, 0.5, 0.99]
    np.testing.assert_allclose(result.ppf(levels), known.ppf(levels), rtol=1e-7)
    np.testing.assert_allclose([result.moment(k) for k in range(5)], [known.moment(k) for k in range(5)], rtol=1e-12)
    assert result.lst(1 + 2j) == pytest.approx((2 / (3 + 2j)) ** 7, rel=1e-13)
    assert (result.method, result.ppf(0), result.ppf(1)) == (method, 0, math.inf)


def test_extreme_quantiles_keep_their_digits():
    levels = [1e-12, 1 - 1e-12]
    result = between(stages(1.0, 1.0, 1.0, 50.0), [0], [3], prune=False, quantiles=levels)
    np.testing.assert_allclose(result.ppf(levels), stats.gamma(3).ppf(levels), rtol=1e-9)


@pytest.mark.parametrize("method", ["krylov", "elimination"])
def test_moments_of_a_larger_chain_match_a_dense_solve(engine, method, monkeypatch):
    if method == "krylov":
        monkeypatch.setattr(equations, "_MOST_ENTRIES", 0)
    rates = independent(*[birth_death(np.ones(8), np.full(8, 1.1))] * 3).toarray()
    waits = np.linalg.solve(-generator(rates)[:-1, :-1], np.ones(728))
    result = between(rates, [0], [728], engine=engine, times=[1.0], moments=2)
    assert result.mean() == pytest.approx(waits[0], rel=1e-10)
    assert result.moment(2) == pytest.approx(2 * np.linalg.solve(-generator(rates)[:-1, :-1], waits)[0], rel=1e-10)


def rare_failure(fast, slow):
    """0 <-> 1 -> 2. Its passage is the sum of two exponential times, whose rates are returned too."""
    rates = np.array([[0, fast, 0], [fast, 0, slow], [0, 0, 0]])
    larger = (2 * fast + slow + math.hypot(2 * fast, slow)) / 2
    return rates, larger, fast * slow / larger


def test_a_stiff_chain_is_inverted(engine):
    rates, a, b = rare_failure(1e4, 2e-5)
    t = np.array([1e-5, 1e-3, 1.0, 1e4, 1e5, 5e5])
    result = between(rates, [0], [2], times=t, quantiles=[0.5], engine=engine)
    assert result.method == "euler" and result.error_bound < 1e-6
    np.testing.assert_allclose(result.sf(t), (a * np.exp(-b * t) - b * np.exp(-a * t)) / (a - b), atol=1e-8)
    np.testing.assert_allclose(result.pdf(t), a * b * (np.exp(-b * t) - np.exp(-a * t)) / (a - b), atol=1e-11)
    assert result.ppf(0.5) == pytest.approx(math.log(2 * a / (a - b)) / b, rel=1e-7)
    assert result.mean() == pytest.approx(1 / a + 1 / b, rel=1e-12)


@pytest.mark.slow
def test_a_stiff_chain_is_inverted_for_its_quantiles_alone():
    rates, a, b = rare_failure(1e6, 1e-6)
    result = between(rates, [0], [2], times=[1e-6], quantiles=[0.99])
    assert result.ppf(0.99) == pytest.approx(math.log(100 * a / (a - b)) / b, rel=1e-6)


def test_hopeless_hops_are_refused_with_their_cost_and_auto_needs_no_elimination(monkeypatch):
    rates = rare_failure(1e4, 2e-5)[0]
    with pytest.raises(hp.RunError, match=r'about 1.0e\+09 hops \(roughly .*method="auto"'):
        between(rates, [0], [2], times=[1e5], method="uniformization")
    monkeypatch.setattr(equations, "_MOST_ENTRIES", 0)
    _, a, b = rare_failure(1e4, 2e-5)
    result = between(rates, [0], [2], times=[1e5])
    assert abs(result.sf(1e5) - a * math.exp(-b * 1e5) / (a - b)) <= result.error_bound < 1e-6


def test_a_late_time_costs_nothing_once_the_mass_has_arrived():
    result = between(stages(1e3, 1.0), [0], [2], times=[1e300], method="uniformization")
    assert (result.cdf(1e300), result.pdf(1e300)) == (1, 0) and result.facts["iterations"] < 40_000


@pytest.mark.parametrize("tolerance", [1e-35, 1e-300, 5e-324])
def test_a_far_tail_keeps_six_digits(engine, tolerance):
    t = np.array([58.0, 1e4])
    result = between(stages(1.0, 2.0), [0], [2], times=t, tolerance=tolerance, engine=engine)
    np.testing.assert_allclose(result.sf(t), 2 * np.exp(-t) - np.exp(-2 * t), rtol=1e-9, atol=1e-200)
    assert 1e-26 < result.sf(58.0) < 1e-24


def test_the_error_bound_bounds_the_error():
    rates, t = random_rates(1, 10), np.linspace(0, 6, 30)
    result = between(rates, [0], [5], tolerance=1e-3, times=t)
    error = np.abs(result.cdf(t) - dense_passage(rates, np.eye(10)[0], [5], [], t)[1]).max()
    assert 1e-9 < error <= result.error_bound <= 1e-3


def test_at_time_zero_the_density_is_the_rate_into_the_targets():
    assert between(stages(3.0), [0], [1], times=[0]).curves(0.0) == (3.0, 0.0, 1.0)


def test_a_source_that_is_a_target_gives_the_return_time():
    result = between(np.array([[0, 2.0], [5.0, 0]]), [0], [0])
    assert result.mean() == pytest.approx(0.7) and result.pdf(1.0) == pytest.approx(
        10 / 3 * (math.exp(-2) - math.exp(-5))
    )


def test_a_deadlock_on_the_way_leaves_a_defective_distribution():
    result = between(np.array([[0, 1.0, 3.0], [0, 0, 0], [0, 0, 0]]), [0], [1])
    assert result.reach_probability == pytest.approx(0.25) and result.ppf(0.125) == pytest.approx(math.log(2) / 4)
    assert (result.ppf(0.5), result.mean(), result.var()) == (math.inf,) * 3


@pytest.mark.parametrize("method", ["auto", "euler"])
@pytest.mark.parametrize("case", ["one state", "unreachable", "excluded source", "excluded target"])
def test_a_passage_that_cannot_end_never_does(engine, method, case):
    rates, target, exclude = {
        "one state": (np.zeros((1, 1)), [0], None),
        "unreachable": (stages(1.0, 0.0), [2], None),
        "excluded source": (stages(1.0), [1], [0]),
        "excluded target": (stages(1.0), [1], [1]),
    }[case]
    result = between(rates, [0], target, exclude=exclude, method=method, engine=engine, quantiles=[0.5], moments=2)
    assert (result.reach_probability, result.ppf(0.5), result.curves(3.0)) == (0, math.inf, (0, 0, 1))


def test_a_tiny_chance_of_arriving_has_relative_accuracy(monkeypatch):
    monkeypatch.setattr(equations, "_MOST_ENTRIES", 0)
    result = between(birth_death(np.ones(60), np.full(60, 2.0)), [1], [60], exclude=[0], times=[1.0])
    assert result.reach_probability == pytest.approx(1 / (2.0**60 - 1), rel=1e-8, abs=0)


def test_sources_that_the_long_run_does_not_visit_need_another_weighting():
    with pytest.raises(hp.InputError, match=r'no stationary weight.*weighting="uniform"'):
        between(stages(1.0, 1.0), [0, 1], [2])


def test_the_default_weighting_speaks_up_only_where_entry_weights_differ(caplog):
    with caplog.at_level(logging.WARNING, "hydra_passage"):
        between(random_rates(0, 8), [0, 1], [5], weighting="stationary", times=[1])
        between(np.array([[0, 0, 1.0], [0, 0, 1.0], [1.0, 3.0, 0]]), [0, 1], [2], times=[1])
        assert not caplog.records
        between(random_rates(0, 8), [0, 1], [5], times=[1])
    assert len(caplog.records) == 1 and 'weighting="entry"' in caplog.text


def test_one_rank_may_ask_alone_for_any_time_or_quantile(team):
    result = between(stages(1.0, 3.0), [0], [2])
    if team.rank == 0:
        assert result.sf(11.0) == pytest.approx(1.5 * math.exp(-11), abs=1e-10)
        assert result.cdf(result.ppf(0.999)) == pytest.approx(0.999) and result.var() == pytest.approx(10 / 9)


@pytest.mark.parametrize("mean", [0.0, 1e-9, 0.3, 30.0, 800.0, 1e7])
def test_poisson_weights_have_the_right_moments_at_any_mean(mean):
    count = int(terms_for(mean, 1e-30))
    offsets = np.arange(count) - mean
    moments = poisson_mix(np.column_stack([offsets**0, offsets, offsets**2]), np.zeros(3), np.array([mean]))[0]
    np.testing.assert_allclose(moments, [1, 0, mean], rtol=1e-11, atol=1e-11 * math.sqrt(mean))
    assert at_least(count, mean) / 1.1 <= stats.poisson.sf(count - 1, mean) <= at_least(count, mean) * (1 + 1e-7)
    assert at_least(count, mean) <= 1e-30 and (count == 1 or at_least(count - 1, mean) > 1e-30)


@pytest.mark.parametrize("bridge", [1.0, 1e-3, 3e-5, 1e-8])
@pytest.mark.parametrize("seed", range(3))
def test_the_bound_covers_source_weights_that_are_found_by_iteration(monkeypatch, seed, bridge):
    rates = np.kron(np.diag([1, 0]), random_rates(seed, 60)) + np.kron(np.diag([0, 1]), random_rates(seed + 9, 60))
    rates[3, 70], rates[90, 5] = 2 * bridge, bridge
    eliminated = between(rates, [1, 61], [2], times=[5.0], tolerance=1e-15)
    monkeypatch.setattr(equations, "_MOST_ENTRIES", 0)
    iterated = between(rates, [1, 61], [2], times=[5.0], tolerance=1e-15, moments=0)
    assert (eliminated.error_kind, iterated.error_kind) == ("proven", "estimated")
    assert abs(iterated.cdf(5.0) - eliminated.cdf(5.0)) <= iterated.error_bound < 1e-5
