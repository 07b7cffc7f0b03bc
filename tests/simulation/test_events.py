"""The event simulator of networks: its intervals, its warm-up, its seeds and its refusals."""

import math
import pickle

import hydra_passage as hp
import numpy as np
import pytest
from hydra_passage.core.parallel import Team
from networks import general
from support import CONFIGS


def simulated(source, samples=50_000, **keywords):
    return hp.passage(source, method="simulation", samples=samples, **keywords)


def inside(value, interval):
    return interval[0] <= value <= interval[1]


@pytest.mark.slow
@pytest.mark.parametrize("samples", [100_000, 400_000])
def test_intervals_cover_the_truth_at_a_load_of_nine_tenths(samples):
    source = general(nodes={"q": {"arrivals": 0.9, "rate": 1.0}})
    laws = (simulated(source, samples, seed=seed) for seed in range(100))
    figures = [[(law.mean(), *law.moment_interval(1)), (law.ppf(0.99), *law.ppf_interval(0.99))] for law in laws]
    (estimates, low, high), truths = np.moveaxis(figures, 2, 0), np.array([10.0, 10 * math.log(100)])
    assert np.all(((low <= truths) & (truths <= high)).sum(axis=0) >= 90)
    # They do so without being much wider than the spread of the estimates demands.
    assert np.all(np.median(high - low, axis=0) < 1.5 * 2 * 1.96 * estimates.std(axis=0))


def test_correlation_widens_the_intervals():
    def width(arrivals, **keys):
        law = simulated(general(nodes={"q": {"arrivals": arrivals, "rate": 1.0, **keys}}))
        return np.ptp(law.moment_interval(1)) / (2 * 1.96 * law.std() / math.sqrt(50_000))

    assert 0.6 < width(0.9, discipline="delay") < 1.8 and width(0.9) > 10


def test_the_warm_up_outlasts_a_slow_start():
    # The queue takes 2,000 time units to fill, and is full from then on.
    source = general(nodes={"q": {"arrivals": 1.5, "rate": 1.0, "capacity": 1000}})
    law = simulated(source, confidence=0.999)
    assert law.report.warm_up > 2000 and inside(1 / 3, law.report.loss_intervals["dropped"])
    assert inside(998.0, law.conditional().moment_interval(1))


@pytest.mark.collective(ranks=3)
def test_a_seed_gives_the_same_samples_on_any_ranks_and_threads():
    source = hp.load(CONFIGS / "web.toml")
    law, alone = simulated(source, 5001, seed=4, threads=2), simulated(source, 5001, seed=4, threads=1, comm=Team())
    assert np.array_equal(law.samples, alone.samples) and len(law.samples) == law.report.samples == 5001
    assert not np.array_equal(law.samples, simulated(source, 5001, seed=5).samples)
    first, second = (hp.steady(source, method="simulation", samples=20_000, comm=comm) for comm in (None, Team()))
    assert first["measures"] == second["measures"]


def test_fixed_times_keep_their_atoms_and_service_wins_a_tie():
    fixed = {"distribution": "deterministic", "value": 0.1}
    law = simulated(general(nodes={"q": {"arrivals": 5.0, "service": fixed}}), confidence=0.999)
    assert law.cdf(0.0999) == 0 and inside(0.5, law.cdf_interval(0.1))
    idle = {"q": {"arrivals": 5.0, "service": fixed, "discipline": "delay"}}
    assert simulated(general(timeout={"after": 0.1}, nodes=idle), 1000).reach_probability == 1


def test_a_hedge_after_a_fixed_time():
    node = {"arrivals": 1.0, "discipline": "delay", "rate": 1.0, "copies": 2, "dispatch": "fork", "need": 1}
    law = simulated(general(nodes={"f": node | {"stagger": 2.0}}), 400_000, confidence=0.999)
    assert inside(1 + math.log(10), law.ppf_interval(0.99)) and np.ptp(law.ppf_interval(0.99)) < 0.15


def test_only_those_who_take_the_path_count():
    source = hp.load(CONFIGS / "overtaking.toml", **{"passage.path": ["q1", "q3"]})
    law = simulated(source, 100_000, confidence=0.999)
    assert len(law.samples) == 100_000 and inside(hp.exact(source).mean(), law.moment_interval(1))


@pytest.mark.collective
@pytest.mark.parametrize("ask", [hp.passage, hp.steady, hp.simulate])
def test_a_node_that_only_a_run_shows_to_be_unstable_is_named(ask):
    nodes = {"door": {"arrivals": 3.0, "rate": 2.0, "capacity": 5, "routing": {"desk": 1.0}}, "desk": {"rate": 1.5}}
    with pytest.raises(hp.InputError, match=r"model.toml:4:1: node 'desk' is unstable: its queue grows by about 0\.4"):
        ask(general(nodes=nodes))


def test_an_overloaded_queue_whose_customers_give_up_late_is_stable():
    law = simulated(general(nodes={"q": {"arrivals": 2.0, "rate": 1.0, "patience": 3000.0}}), confidence=0.999)
    assert inside(0.5, law.report.loss_intervals["abandoned"])


def test_a_class_that_is_never_served_ends_the_run():
    classes = {"x": {"customers": 2, "priority": 1}, "y": {"customers": 1}}
    source = general(
        classes=classes,
        nodes={"q": {"rate": 1.0, "discipline": "priority", "routing": {"q": 1.0}}},
        passage={"class": "y"},
    )
    with pytest.raises(hp.RunError, match="may never be served"):
        hp.simulate(source, max_steps=100_000)
    with pytest.raises(hp.InputError, match="no customer starts this passage"):
        hp.passage(source)


@pytest.mark.parametrize("samples", [1, 2, 17])
def test_a_few_samples_give_wide_intervals_and_no_fault(samples):
    law = simulated(hp.load(CONFIGS / "search.toml"), samples)
    assert len(law.samples) == samples and law.ppf_interval(0.99)[1] == math.inf and law.error_bound > 0.3
    assert inside(law.mean(), law.moment_interval(1)) and np.all(np.isfinite(law.cdf_interval([0.01, 1.0])))


def test_a_result_can_be_pickled():
    law = simulated(hp.load(CONFIGS / "web.toml"), 20_000)
    copy = pickle.loads(pickle.dumps(law))
    assert copy.conditional().ppf_interval(0.9) == law.conditional().ppf_interval(0.9) and copy.report == law.report


def test_ties_that_rounding_blurs_are_still_ties():
    def fixed(time):
        return {"distribution": "deterministic", "value": time}

    line = {"q": {"arrivals": fixed(0.1), "service": fixed(0.3), "servers": 3, "capacity": 3}}
    first = {"arrivals": 1.0, "discipline": "delay", "service": fixed(0.1), "routing": {"b": 1.0}}
    steps = {"a": first, "b": {"discipline": "delay", "service": fixed(0.2)}}
    for source in general(nodes=line), general(timeout={"after": 0.3}, nodes=steps):
        law = simulated(source, 200_000)
        assert law.reach_probability == law.cdf(0.3) == 1
