"""`fit` finds few phases for measured times, tells its errors truly, and prints what a model can read."""

import pickle

import hydra_passage as hp
import numpy as np
import pytest
from queueing import read
from scipy import stats
from support import hydra, hydra_json

TIMES = np.random.default_rng(5).lognormal(-3, 0.8, 3000)


def test_the_fit_has_the_mean_and_the_distance_that_it_says():
    fit = pickle.loads(pickle.dumps(hp.fit(TIMES)))
    assert fit.samples == 3000 and 3 <= fit.phases <= 6 and fit.generator.shape == (fit.phases, fit.phases)
    assert fit.mean() == pytest.approx(TIMES.mean(), rel=1e-12)
    assert fit.ks == pytest.approx(stats.kstest(TIMES, fit.cdf).statistic, abs=1e-6) and fit.ks < 0.02
    assert fit.sample_quantiles[0.99] == np.quantile(TIMES, 0.99, method="inverted_cdf")
    assert fit.quantiles[0.99] == fit.ppf(0.99) == pytest.approx(fit.sample_quantiles[0.99], rel=0.1)


@pytest.mark.parametrize("stages", [1, 3])
def test_it_takes_no_more_phases_than_the_times_need(stages):
    samples = np.random.default_rng(6).gamma(stages, size=(5, 2000))
    assert np.median([hp.fit(times).phases for times in samples]) == stages


def test_times_that_no_phases_follow_get_the_closest_fit_and_a_warning(caplog):
    assert hp.fit(np.linspace(99, 101, 300)).phases >= 24
    assert "no fit was found" in caplog.text


def test_the_text_and_the_object_are_both_a_models_service(tmp_path):
    fit, queue = hp.fit(TIMES, phases=5), 'kind = "mg1"\narrival_rate = 5\n'
    (tmp_path / "queue.toml").write_text(queue)
    for model in (read(queue + str(fit)), hp.load(tmp_path / "queue.toml", service=fit)):
        np.testing.assert_allclose(model.system.service.sf(TIMES[:20]), fit.sf(TIMES[:20]), atol=1e-9)


@pytest.mark.parametrize(
    ("samples", "options", "complaint"),
    [
        ([1, 1], {}, "all the times are equal"),
        ([1, -1], {}, "time 2 is -1"),
        ([1, 2], {"phases": 0}, "whole number from 1 to 64"),
        ([1, 2], {"scale": 0}, "above 0"),
        ([1, 2], {"column": "ms"}, "only to a file"),
        ([1, 2], {"quantiles": [99]}, "between 0 and 1"),
    ],
)
def test_bad_arguments_are_refused(samples, options, complaint):
    with pytest.raises(hp.InputError, match=complaint):
        hp.fit(samples, **options)


@pytest.mark.slow
def test_the_command_prints_once_on_two_ranks_and_draws(tmp_path):
    np.savetxt(data := tmp_path / "times.csv", np.c_[TIMES, 1000 * TIMES], delimiter=",", header="s,ms")
    words = "fit", data, "--column", "ms", "--scale", "0.001", "--phases", "4"
    record = hydra_json(*words, "--quantiles", "0.99", "--plot", tmp_path / "fit.png", ranks=2)
    assert (record["samples"], record["phases"], len(record["initial"]), len(record["generator"])) == (3000, 4, 4, 4)
    assert list(record["quantiles"]) == list(record["sample_quantiles"]) == ["0.99"] and record["ks"] < 0.03
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")
    model = read('kind = "mg1"\narrival_rate = 5\n' + hydra(*words).stdout)
    np.testing.assert_allclose(model.system.service.generator, record["generator"], rtol=1e-9)
    refused = hydra("fit", data, ranks=2)
    assert refused.returncode == 2 and refused.stderr.count("any of the columns 's', 'ms'") == 1
