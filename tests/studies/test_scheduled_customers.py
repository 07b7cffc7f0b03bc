"""A network's tagged customer under a schedule, against chains that are written by hand and against simulation."""

import pickle

import hydra_passage as hp
import numpy as np
import pytest
from hydra_passage.core.errors import InputError, TooLarge, Unstable
from hydra_passage.problems.run import keeping
from networks import random_networks
from schedules import Dense, generator_of
from scipy.stats import poisson

TIMES, PERIOD, TOP = [0.0, 0.4, 1.0, 2.5, 9.0], 6.0, 70
DAY = {
    "time": [0, 1, 2.5, 4],
    "nodes.a.arrivals": [1, 5, 0, 1.5],
    "nodes.a.servers": [2, 3, 1, 4],
    "nodes.a.rate": [1, 1, 1.5, 1.4],
}
LAM, SERVERS, MU = (DAY[f"nodes.a.{key}"] for key in ("arrivals", "servers", "rate"))


def pool(passage=None, **keys):
    return hp.network(nodes={"a": {"arrivals": 0.1, "rate": 1.0, **keys}}, passage=passage or {})


def lengths(period, top=TOP):
    n = np.arange(top + 1)
    rows = zip(LAM, SERVERS, MU, strict=True)
    rates = [np.diag(np.full(top, lam), 1) + np.diag(mu * np.minimum(n[1:], c), -1) for lam, c, mu in rows]
    return Dense(DAY["time"], map(generator_of, rates), period)


def places(period, queueing):
    """The state is the number of those ahead, who keep their servers before the customer does. The last is the end."""
    ahead, matrices, maps = np.arange(TOP + 1), [], []
    for c, mu in zip(SERVERS, MU, strict=True):
        rates = np.pad(np.diag(mu * np.minimum(ahead[1:], c), -1), (0, 1))
        rates[:-1, -1] = mu * (ahead < c)
        maps.append(np.eye(TOP + 2))
        if queueing:
            maps[-1][:c] = np.eye(TOP + 2)[-1]
            rates = rates @ maps[-1] * (np.arange(TOP + 2) >= c)[:, None]
        matrices.append(generator_of(rates))
    return Dense(DAY["time"], matrices, period, maps)


def ended(period, queueing, at, t, by_ode=False):
    chain, passage = lengths(period), places(period, queueing)
    found = np.append(chain.moved(chain.first(np.eye(TOP + 1)[0]), 0, at, by_ode), 0) @ passage.maps[passage.row(at)]
    return passage.moved(found, at, at + t, by_ode)[-1]


@pytest.mark.collective
@pytest.mark.parametrize("measure", ["response", "queueing"])
@pytest.mark.parametrize(("period", "at"), [(None, 2.0), (None, 5.0), (PERIOD, 2.0), (PERIOD, 3.0), (PERIOD, 0.0)])
def test_a_pool_whose_arrivals_and_servers_change_matches_an_ode_solver(period, at, measure):
    result = hp.passage(pool({"measure": measure}), schedule=DAY, period=period, at=at, times=TIMES)
    expected = [ended(period, measure == "queueing", at, t, by_ode=True) for t in TIMES]
    assert np.abs(result.cdf(TIMES) - expected).max() <= result.error_bound + 1e-12 < 1e-9
    assert result.reach_probability == 1 and result.method == "uniformization"


def test_new_servers_give_the_wait_an_atom_in_which_quantiles_are_exact():
    result = hp.passage(pool({"measure": "queueing"}), schedule=DAY, period=PERIOD, at=2.25)
    first, second = result.report.atoms[:2]
    assert first == {"at": 0.0, "probability": pytest.approx(ended(PERIOD, True, 2.25, 0), abs=1e-10)}
    below, above = (ended(PERIOD, True, 2.25, t) for t in (1.75 - 1e-12, 1.75))
    assert second == {"at": 1.75, "probability": pytest.approx(above - below, abs=1e-10)}
    assert result.ppf([below + 1e-6, above - 1e-6]).tolist() == [1.75, 1.75]
    assert result.cdf(result.ppf([below - 1e-7, above + 1e-7])) == pytest.approx(
        [below - 1e-7, above + 1e-7], abs=1e-11
    )
    t = (np.arange(8000) + 0.5) / 200
    assert result.mean() == pytest.approx(result.sf(t).sum() / 200, rel=1e-5)


@pytest.mark.collective
@pytest.mark.parametrize("measure", ["response", "queueing"])
def test_all_the_customers_of_a_period_are_mixed_by_their_arrivals(measure):
    result, queueing = hp.passage(pool({"measure": measure}), schedule=DAY, period=PERIOD), measure == "queueing"
    chain, passage = lengths(PERIOD), places(PERIOD, queueing)
    first = chain.first(np.eye(TOP + 1)[0])

    def arriving(s):
        found = np.append(chain.moved(first, 0, s), 0) @ passage.maps[passage.row(s)]
        return LAM[chain.row(s)] * passage.moved(found, s, s + 1.2)

    ends = chain.over_the_starts(arriving, 1.2)
    assert abs(result.cdf(1.2) - ends[-1] / ends.sum()) <= result.error_bound < 1e-9
    assert result.pdf(1.2) == pytest.approx((result.cdf(1.20001) - result.cdf(1.19999)) / 2e-5, abs=1e-8)
    assert result.mean() == pytest.approx(result.sf((np.arange(6000) + 0.5) / 200).sum() / 200, rel=1e-5)
    if not queueing:
        # Little's law, over the period.
        present = chain.over_the_starts(lambda s: chain.moved(first, 0, s) @ np.arange(TOP + 1), 0.0)
        assert result.mean() == pytest.approx(present / ends.sum(), rel=1e-9)


@pytest.mark.collective
@pytest.mark.parametrize("timing", [{"period": PERIOD, "at": 2.0}, {"at": 2.0}, {"at": 2.0, "horizon": 1.0}])
def test_losses_are_split_by_their_cause(timing):
    rows = {"time": [0, 1, 2.5], "nodes.a.arrivals": [1, 5, 2], "nodes.a.capacity": [4, 2, 3]}
    patience = {"distribution": "exponential", "rate": 0.5}
    result = hp.passage(pool(capacity=3, patience=patience), schedule=rows, **timing)
    n, pairs = np.arange(5), zip(rows["nodes.a.arrivals"], rows["nodes.a.capacity"], strict=True)
    rates = [np.diag(lam * (n[:-1] < top), 1) + np.diag(1 + 0.5 * n[:-1], -1) for lam, top in pairs]
    chain = Dense(rows["time"], map(generator_of, rates), timing.get("period"))
    found = chain.moved(chain.first(np.eye(5)[0]), 0, 2.0, by_ode=True)
    gives_up = found[1] / 3 * (1 - np.exp(-1.5 * timing.get("horizon", np.inf)))
    expected = {"dropped": found[2:].sum(), "abandoned": gives_up, "timed_out": 0}
    assert result.report.losses == pytest.approx(expected, abs=1e-10)
    assert result.reach_probability == pytest.approx(1 - sum(expected.values()), abs=1e-10)


def test_an_interrupted_service_resumes_and_its_patience_does_not_run():
    service, patience = {"distribution": "erlang", "shape": 2, "rate": 1.0}, {"distribution": "exponential", "rate": 9}
    nodes = {"a": {"service": service, "servers": 2, "patience": patience, "capacity": 2, "arrivals": 1.0}}
    rows = {"time": [0, 1, 2], "nodes.a.arrivals": [1, 0, 0], "nodes.a.servers": [2, 2, 1]}
    result = hp.passage(hp.network(nodes=nodes), schedule=rows, at=1.0)
    assert result.report.losses["abandoned"] == 0
    # The phases that are left of the first in service, and of the second.
    states = [(0, 0), (1, 0), (2, 0), (1, 1), (1, 2), (2, 1), (2, 2)]

    def matrix(lam, servers):
        rates = np.zeros((7, 7))
        for k, (first, second) in enumerate(states):
            rates[k, states.index((first - 1, second) if first > 1 else (second, 0))] += first > 0
            rates[k, states.index((first, max(second - 1, 0)))] += second > 0 and servers == 2
            rates[k, states.index((first, 2) if first else (2, 0))] += lam * (not second)
        return generator_of(rates * (1 - np.eye(7)))

    chain = Dense(rows["time"], [matrix(1, 2), matrix(0, 2), matrix(0, 1)])
    found = chain.moved(np.eye(7)[0], 0, 1.0)
    pairs = [(ahead, own) for ahead in range(3) for own in range(3)]

    def tagged(servers):
        rates = np.zeros((9, 9))
        for k, (ahead, own) in enumerate(pairs):
            rates[k, k - 3] += ahead > 0
            rates[k, k - 1] += own > 0 and ahead < 1 + 2 * (servers - 1)
        return generator_of(rates)

    start = np.array([found[ahead] * (own == 2) for ahead, own in pairs])
    expected = Dense(rows["time"], map(tagged, (2, 2, 1))).moved(start, 1.0, 4.0)[::3].sum()
    assert result.cdf(3.0) == pytest.approx(expected, abs=1e-10)


def test_the_network_starts_with_every_first_phase_of_its_times():
    service = {"distribution": "phase-type", "initial": [0.25, 0.75], "generator": [[-1.0, 0.0], [0.0, -3.0]]}
    nodes = {"a": {"service": service, "routing": {"b": 1.0}}, "b": {"rate": 1e-9, "routing": {"a": 1.0}}}
    nodes["b"] |= {"discipline": "delay"}
    network = hp.network(nodes=nodes, customers=1)
    found = hp.transient(network, "a", times=[1.0], schedule={"time": [0], "nodes.b.rate": [1e-12]})
    assert found["measures"][0]["mean"] == pytest.approx([0.25 * np.exp(-1) + 0.75 * np.exp(-3)], abs=1e-10)


def test_a_delay_node_holds_a_poisson_number_over_the_day():
    rows = {"time": [0, 2], "nodes.a.arrivals": [30, 0]}
    found = hp.transient(pool(discipline="delay"), ["a", "a > 20"], times=[1, 3, 9], schedule=rows, period=4)
    peak = 30 / (1 + np.exp(-2))
    means = np.array([30 - (30 - peak * np.exp(-2)) * np.exp(-1), peak * np.exp(-1)])[[0, 1, 0]]
    assert found["measures"][0]["mean"] == pytest.approx(means, abs=1e-8)
    assert found["measures"][1]["mean"] == pytest.approx(poisson.sf(20, means), abs=1e-9)


def schedule_for(source, rng):
    """Random arrivals, servers and capacities for the nodes of a network that can have them."""
    rows = {"time": [0, 0.8, 1.5]}
    for node in source.network.nodes:
        if not node.members and node.discipline != "delay":
            rows[f"nodes.{node.name}.servers"] = rng.integers(1, min(node.capacity or 3, 3) + 1, 3)
            if node.capacity and rng.random() < 0.4:
                rows[f"nodes.{node.name}.capacity"] = np.maximum(
                    rows[f"nodes.{node.name}.servers"], rng.integers(1, 4, 3)
                )
        for kind, visit in zip(source.network.classes, node.visits, strict=True):
            if visit.arrivals and (rate := visit.arrivals.exponential_rate()):
                rows[f"nodes.{node.name}.classes.{kind.name}.arrivals"] = rate * rng.permutation([0, 1, 2])
    return rows


def both_ways(seed):
    """The first random network of a seed that has small chains: by those, and by simulation."""
    rng = np.random.default_rng(seed)
    for _, source in random_networks(seed):
        asked = {"schedule": schedule_for(source, rng), "period": 2.5}
        try:
            exact = hp.passage(source, **asked, tolerance=1e-5, max_states=4000)
        except (TooLarge, InputError):
            continue
        return exact, hp.passage(source, **asked, method="simulation", samples=100_000, confidence=0.9999, seed=seed)
    raise AssertionError


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_random_networks_agree_with_simulation(seed):
    exact, sampled = both_ways(seed)
    t = np.array([0.0, 0.3, 0.8, 1.5, 3.0, 8.0])
    assert np.abs(exact.cdf(t) - sampled.cdf(t)).max() <= sampled.error_bound < 0.03


@pytest.mark.slow
@pytest.mark.parametrize("discipline", ["priority", "preemptive"])
@pytest.mark.parametrize("kind", ["urgent", "minor"])
def test_a_fall_in_servers_interrupts_the_lowest_class_first(discipline, kind):
    classes = {"urgent": {"priority": 1}, "minor": {}}
    own = {"urgent": {"arrivals": 0.5, "rate": 1.0}, "minor": {"arrivals": 0.5, "rate": 1.5}}
    nodes = {"a": {"classes": own, "discipline": discipline, "servers": 3}}
    network = hp.network(nodes=nodes, classes=classes, passage={"class": kind})
    rows = {"time": [0, 1], "nodes.a.servers": [4, 1], "nodes.a.classes.urgent.arrivals": [1.5, 0.2]}
    asked, t = {"schedule": rows, "period": 2, "at": 0.8}, np.array([0.3, 0.8, 1.2, 2.0, 4.0])
    exact = hp.passage(network, **asked, tolerance=1e-5)
    sampled = hp.passage(network, **asked, method="simulation", samples=300_000, confidence=0.9999)
    assert np.abs(exact.cdf(t) - sampled.cdf(t)).max() <= sampled.error_bound < 0.008


def test_classes_with_equal_mean_rates_are_still_told_apart():
    own = {"x": {"arrivals": 0.4, "rate": 1.0}, "y": {"arrivals": 0.4, "rate": 1.0}}
    rows = {"time": [0, 2], "nodes.a.classes.x.rate": [1, 3], "nodes.a.classes.y.rate": [3, 1]}
    network = hp.network(nodes={"a": {"classes": own, "capacity": 3}}, classes={"x": {}, "y": {}})
    first, second = (hp.passage(network, schedule=rows, period=4, at=at) for at in (0.5, 2.5))
    assert first.cdf(TIMES) == pytest.approx(second.cdf(TIMES), abs=1e-10)


@pytest.mark.collective
def test_equal_rows_give_the_passage_with_no_schedule():
    nodes = {"a": {"arrivals": 0.6, "rate": 2.0, "copies": 2, "routing": {"b": 0.5}, "capacity": 3}}
    network = hp.network(nodes=nodes | {"b": {"service": {"mean": 0.5, "cv": 2}, "discipline": "ps", "capacity": 4}})
    plain = hp.passage(network, times=TIMES)
    result = hp.passage(network, schedule={"time": [0, 1], "nodes.a.routing.b": [0.5, 0.5]}, period=2, times=TIMES)
    assert result.cdf(TIMES) == pytest.approx(plain.cdf(TIMES), abs=1e-10)
    assert result.report.losses == pytest.approx(plain.report.losses, abs=1e-10)


def test_copies_that_are_chosen_at_random_are_each_one_pool():
    rows = DAY | {"nodes.a.arrivals": [3 * lam for lam in LAM]}
    result = hp.passage(pool(copies=3), schedule=rows, period=PERIOD, at=2.0)
    assert result.cdf(1.0) == pytest.approx(ended(PERIOD, False, 2.0, 1.0), abs=1e-10)


def test_a_sweep_over_the_day_finds_the_chains_once_and_a_pickle_needs_none():
    with keeping():
        first, second = (hp.passage(pool(), schedule=DAY, period=PERIOD, at=at) for at in (2.0, 3.0))
    assert "generate" in first.report.seconds and "generate" not in second.report.seconds
    assert pickle.loads(pickle.dumps(second)).cdf(1.0) == pytest.approx(ended(PERIOD, False, 3.0, 1.0), abs=1e-10)
    lasting = pickle.loads(pickle.dumps(hp.passage(pool(), schedule=DAY, at=2.0)))
    assert lasting.cdf(9.0) == pytest.approx(ended(None, False, 2.0, 9.0), abs=1e-10)


def test_an_overloaded_last_row_is_refused_only_where_the_passage_needs_it_to_be_stable():
    rows = {"time": [0, 1], "nodes.a.classes.x.arrivals": [0.2, 3]}
    nodes = {"a": {"rate": 1.0, "discipline": "preemptive", "classes": {k: {"arrivals": 0.2} for k in "xy"}}}
    networks = {k: hp.network(nodes=nodes, classes={"x": {"priority": 1}, "y": {}}, passage={"class": k}) for k in "xy"}
    assert hp.passage(networks["x"], schedule=rows, at=2.0).reach_probability == 1
    with pytest.raises(Unstable, match=r"node 'a' is unstable.*row for time 1"):
        hp.passage(networks["y"], schedule=rows, at=2.0)


@pytest.mark.slow
def test_times_with_no_exact_phases_are_simulated_unless_a_tolerance_is_given(caplog):
    network = hp.network(
        nodes={"a": {"arrivals": 0.1, "service": {"distribution": "weibull", "shape": 1.3, "scale": 1}, "capacity": 3}}
    )
    asked = {"schedule": {"time": [0, 1], "nodes.a.arrivals": [0.2, 1]}, "period": 3, "at": 2}
    sampled, fitted = hp.passage(network, **asked, samples=50_000), hp.passage(network, **asked, tolerance=0.01)
    assert sampled.method == "simulation" and "no exact phases, so the passage is simulated" in caplog.text
    assert abs(fitted.cdf(1.5) - sampled.cdf(1.5)) <= sampled.error_bound and fitted.report.fit_error <= 0.01


def test_a_chain_that_is_too_large_is_simulated_only_if_nothing_was_asked(monkeypatch, caplog):
    with pytest.raises(TooLarge, match='more than 30 states; use method="simulation"'):
        hp.passage(pool(), schedule=DAY, period=PERIOD, max_states=30)
    monkeypatch.setattr("hydra_passage.studies.scheduled_customer._UNASKED_STATES", 30)
    monkeypatch.setattr("hydra_passage.studies.ways.Request.simulated", lambda request: "simulated")
    assert hp.passage(pool(), schedule=DAY, period=PERIOD) == "simulated"
    assert "states, so the passage is simulated" in caplog.text
