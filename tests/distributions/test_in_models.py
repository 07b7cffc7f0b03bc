"""Every form of distribution can be a queue's service, from TOML or from Python, and gives the textbook's answers."""

import pickle

import hydra_passage as hp
import numpy as np
import pytest
from queueing import describe, law
from scipy import signal, stats


@pytest.fixture
def queue(tmp_path):
    (path := tmp_path / "queue.toml").write_text('kind = "mg1"\narrival_rate = 0.5\nservice = { mean = 1, cv = 1 }\n')
    return path


def response_on_a_lattice(masses, step, arrivals=0.5):
    """P(response <= (k + 1 / 2) step), by Pollaczek and Khinchine's geometric sum of residual services."""
    later = 1 - np.cumsum(masses)
    residual = arrivals * step * (later + np.append(0, later[:-1])) / 2
    return np.cumsum(signal.lfilter([1.0], np.append(1 - residual[0], -residual[1:]), masses))


@pytest.mark.parametrize(
    ("service", "known"),
    [
        (law("lognormal", mean=np.exp(-0.5), cv=np.sqrt(np.e - 1)), stats.lognorm(1, scale=np.exp(-1))),
        (law("weibull", shape=2, scale=1), stats.weibull_min(2)),
        (law("pareto", shape=2.5, scale=0.501), stats.pareto(2.5, scale=0.501)),
        (law("pareto", shape=1.5, scale=0.301), stats.pareto(1.5, scale=0.301)),
    ],
)
def test_the_response_time_follows_pollaczek_and_khinchine(service, known):
    result, idle = hp.exact(describe("mg1", arrival_rate=0.5, service=service)), 1 - 0.5 * known.mean()
    edges = 0.002 * (np.arange(3000) + 0.5)
    expected = idle * response_on_a_lattice(np.diff(known.cdf(edges), prepend=0), 0.002)
    np.testing.assert_allclose(result.cdf(edges[[700, 2999]]), expected[[700, 2999]], atol=1e-5)
    assert result.mean() == pytest.approx(known.mean() + 0.25 * (known.var() + known.mean() ** 2) / idle)
    assert (result.var() == np.inf) == (service["distribution"] == "pareto")


@pytest.mark.parametrize("count", [5, 200])
def test_measured_service_times_are_used_as_they_are(queue, count):
    steps = np.append(0, np.random.default_rng(4).integers(1, 900, count))
    times = 0.002 * steps
    result, idle = hp.exact(hp.load(queue, service=times)), 1 - 0.5 * times.mean()
    expected = idle * response_on_a_lattice(np.bincount(steps, minlength=3000) / len(steps), 0.002)
    places = np.array([100, 400, 800, 2999])
    assert abs(result.cdf(0.002 * (places + 0.5)) - expected[places]).max() < result.error_bound + 1e-6 < 1e-4
    assert result.cdf(0.0) == pytest.approx(idle / len(steps))
    assert result.mean() == pytest.approx(times.mean() + 0.25 * (times**2).mean() / idle)


def test_a_service_that_may_take_no_time_gives_the_busy_period_an_atom():
    service = law("mixture", weights=[0.5, 0.5], components=[{"samples": [0, 0, 0, 1]}, law("exponential", rate=1)])
    assert hp.exact(describe("mg1", arrival_rate=0.5, service=service, measure="busy-period")).cdf(0.0) == 0.375


def test_a_quantile_is_found_where_the_mean_is_infinite():
    parts = [law("deterministic", value=0.1), law("pareto", shape=1.8, scale=0.1)]
    result = hp.exact(describe("mg1", arrival_rate=0.1, service=law("mixture", weights=[0.5, 0.5], components=parts)))
    assert result.mean() == np.inf and result.cdf(result.ppf(0.99)) == pytest.approx(0.99)


def test_a_long_table_is_refused_where_it_has_no_formula(queue):
    with pytest.raises(hp.InputError, match="more than 16 samples or quantiles has a formula only for the FCFS"):
        hp.exact(hp.load(queue, service=np.linspace(0.1, 1, 50), discipline="lcfs"))


def test_a_file_of_samples_is_beside_the_model(queue):
    (queue.parent / "times.csv").write_text("bytes,ms\n10,500\n70,1500\n")
    service = {"samples": "times.csv", "column": "ms", "scale": 0.001}
    assert hp.load(queue, service=service).system.service.values.tolist() == [0.5, 1.5]
    with pytest.raises(hp.InputError, match=r"'service.samples' cannot be read: .*times.csv:1: the times may be in"):
        hp.load(queue, service={"samples": "times.csv"})


@pytest.mark.parametrize(
    ("service", "complaint"),
    [
        (law("pareto", shape=1, scale=1), "'service.shape' .* no finite mean"),
        (law("lognormal", mean=1, sigma=1), "unknown key 'service.sigma'"),
        (law("lognormal", mean=1), "'service.cv' is missing"),
        (law("weibull", shape=0.01, scale=1), "must be at least 0.05"),
        ({"mean": 1}, "'service.cv' is missing"),
        ({"mean": 1, "cv": -1}, "'service.cv' is -1"),
        ({"mean": 1, "cv": 1, "rate": 2}, "unknown key 'service.rate'"),
        ({"samples": [1.0, -2.0]}, r"'service.samples\[1\]' is -2"),
        ({"samples": [0, 0]}, "no time above 0"),
        ({"samples": [1], "column": "ms"}, "applies only"),
        ({"samples": 3}, "must be the path"),
        ({"samples": "absent.csv"}, "no such file"),
        ({"sample": "a.csv"}, "did you mean 'samples'"),
        (law("quantiles", probabilities=[0, 0.5], times=[1, 2]), "must run from 0 to 1"),
        (law("quantiles", probabilities=[0, 1], times=[2, 1]), "must not fall"),
    ],
)
def test_a_bad_key_is_refused_with_its_line(service, complaint):
    with pytest.raises(hp.InputError, match=rf"^model.toml:3:\d+: .*{complaint}"):
        describe("mg1", arrival_rate=0.1, service=service)


@pytest.mark.parametrize(
    ("given", "error"),
    [
        (stats.lognorm(1.0, scale=0.5), 1e-14),
        (stats.weibull_min(c=2), 1e-14),
        (stats.pareto(2.5, 0, 0.1), 1e-14),
        (stats.gamma(2, scale=0.25), 1e-14),
        (stats.expon(), 1e-14),
        (stats.uniform(0.5, 1), 1e-12),
        (stats.expon(0.3, 0.5), 3e-5),
        (stats.norm(1, 0.1), 3e-5),
        (stats.fisk(3), 3e-5),
        (stats.lomax(1.2, scale=0.1), 3e-5),
    ],
    ids=lambda given: getattr(getattr(given, "dist", None), "name", ""),
)
def test_a_scipy_distribution_keeps_its_mean_and_its_tail(queue, given, error):
    service, chances = hp.load(queue, service=given).system.service, np.append(np.linspace(0.99, 0.01), [1e-4, 1e-6])
    assert service.mean() == pytest.approx(given.mean(), rel=1e-12)
    assert (abs(service.sf(given.isf(chances)) - chances) <= 2 * error * np.sqrt(chances)).all()


def test_a_passage_time_is_a_service_and_survives_a_pickle(queue):
    inner = hp.exact(hp.load(queue, service=stats.expon(scale=0.5)))
    outer = pickle.loads(pickle.dumps(hp.load(queue, service=inner)))
    np.testing.assert_allclose(outer.system.service.sf(np.array([0.1, 1, 5])), inner.sf([0.1, 1, 5]), atol=2e-5)
    assert hp.exact(outer).cdf(2.0) == pytest.approx(1 - np.exp(-2), abs=3e-5)


@pytest.mark.parametrize(
    ("given", "complaint"),
    [
        (stats.norm(1, 1), "must not be negative"),
        (stats.pareto(1), "mean is inf"),
        (stats.lognorm, "needs its parameters"),
        (stats.gamma(-1), "within its limits"),
        (np.array([1, np.nan]), "time 2 is nan"),
        (np.ones((2, 2)), "one list"),
    ],
)
def test_an_object_that_is_no_time_is_refused(queue, given, complaint):
    with pytest.raises(hp.InputError, match=f"service.*{complaint}"):
        hp.load(queue, service=given)
