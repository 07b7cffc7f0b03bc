"""Measured times against a prediction."""

import pickle

import hydra_passage as hp
import numpy as np
import pytest
from hydra_passage.results.comparison import kolmogorov_distance
from scipy import stats


def race():
    """A third of the passages end, after an exponential time of rate 3."""
    return hp.passage(hp.from_generator([[0, 1, 2], [0, 0, 0], [0, 0, 0]]), source=[0], target=[1])


@pytest.mark.collective
@pytest.mark.parametrize("count", [1, 7, 5000])
def test_the_distance_is_from_the_passages_that_end(count):
    samples, law = np.random.default_rng(count).exponential(0.35, count), stats.expon(scale=1 / 3)
    found, expected = race().against(samples), stats.kstest(samples, law.cdf)
    assert found.distance == pytest.approx(expected.statistic, abs=1e-9) and found.at == expected.statistic_location
    assert found.quantiles[0.9] == np.quantile(samples, 0.9, method="inverted_cdf") and found.error_bound < 1e-9
    assert (found.predicted_quantiles[0.9], found.predicted_mean) == pytest.approx((law.ppf(0.9), 1 / 3))
    assert (found.samples, found.mean) == (count, pytest.approx(samples.mean()))


@pytest.mark.parametrize("scale", [1.0, 1.001, 1.5])
def test_millions_of_times_take_few_values_of_the_prediction(scale):
    samples, asked = np.sort(np.random.default_rng(2).exponential(scale, 2_000_000)), []

    def cdf(t):
        asked.append(t.size)
        return stats.expon.cdf(t)

    distance, _, unsearched = kolmogorov_distance(samples, cdf)
    ranks, at = np.arange(len(samples) + 1) / len(samples), -np.expm1(-samples)
    assert distance == pytest.approx(max((ranks[1:] - at).max(), (at - ranks[:-1]).max()), abs=1e-9)
    assert unsearched == 0 and sum(asked) < 30_000


def test_times_on_the_atoms_of_the_prediction_are_no_gap():
    steps = hp.passage(hp.from_jumps([[0, 0.5, 0.5], [0, 0, 1], [0, 0, 1]], [0.1, 0.2, 1]), source=[0], target=[2])
    assert steps.against([0.1, 0.1, 0.1 + 0.2, 0.3]).distance < 1e-15
    assert (found := steps.against([0.1, 0.3, 0.3, 0.3])).distance == pytest.approx(0.25) and found.at in (0.1, 0.3)
    assert steps.against([0.1, 0.31]).distance == steps.against([0.0, 0.3]).distance == pytest.approx(0.5)
    instant = hp.from_jumps([[0, 0.5, 0.5], [0, 0, 1], [0, 0, 1]], [0, 0.2, 1])
    assert hp.passage(instant, source=[0], target=[2]).against([0, 0, 0.2, 0.2]).distance < 1e-15


def test_ties_against_a_density_count_on_both_sides():
    samples = np.round(np.random.default_rng(3).exponential(1 / 3, 3000), 1)
    assert race().against(samples).distance == pytest.approx(stats.kstest(samples, "expon", (0, 1 / 3)).statistic)


@pytest.mark.parametrize("samples", [[], [[1, 2]], 3.0, ["slow"], [1, -1], [np.nan], [np.inf]])
def test_bad_times_are_refused(samples):
    with pytest.raises(hp.InputError, match="measured time"):
        race().against(samples)


def test_a_comparison_is_drawn_shown_and_copied():
    found = pickle.loads(pickle.dumps(race().against([0.1, 0.2, 0.9])))
    for panel in hp.plot(found).axes[1:3]:
        assert any(list(line.get_xdata()) == [0.1, 0.2, 0.9] for line in panel.get_lines())
    assert "Kolmogorov distance" in found._repr_html_()
