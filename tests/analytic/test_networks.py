"""Sojourn times on overtake-free paths."""

import json
import math
from itertools import pairwise
from pathlib import Path

import hydra_passage as hp
import mpmath
import numpy as np
import pytest
from hydra_passage.analytic import NoClosedForm
from hydra_passage.analytic.partial_fractions import PartialFractions
from hydra_passage.analytic.path import PathTime
from hydra_passage.queueing.network import Node, log_buzen, log_convolve
from hydra_passage.studies.networks import network_means
from queueing import assert_same_law, by_chain, law, network, node, random_tree
from scipy import special, stats
from support import CONFIGS

# Proposition 6 in 120-digit arithmetic, computed apart from this project.
TREE = json.loads(Path(__file__).with_name("tree_cycle_times.json").read_text())
RATES = {
    "distinct": lambda random, count: random.uniform(1, 4, count),
    "equal": lambda random, count: np.full(count, 2.0),
    "partly equal": lambda random, count: random.choice([1.5, 3.0], count),
    "nearly equal": lambda random, count: 2 + random.uniform(0, 1e-9, count),
}


def cycle(rates, customers):
    nodes = {f"q{index}": node(rate, {f"q{(index + 1) % len(rates)}": 1}) for index, rate in enumerate(rates)}
    return network(nodes, customers)


@pytest.mark.parametrize("customers", TREE)
def test_the_tree_matches_its_reference_into_the_tail(customers):
    reference, result = TREE[customers], hp.exact(hp.load(CONFIGS / "tree.toml", customers=customers))
    for name, values in result.curves(reference["t"])._asdict().items():
        np.testing.assert_allclose(values, reference[name], rtol=1e-12)
    np.testing.assert_allclose(
        result.ppf(list(map(float, reference["quantiles"]))), list(reference["quantiles"].values()), rtol=1e-10
    )
    np.testing.assert_allclose([result.moment(order) for order in (1, 2, 3)], reference["moments"], rtol=1e-13)


def test_the_open_tree_matches_its_reference():
    cdf = hp.exact(CONFIGS / "open-tree.toml").cdf([0.5, 1, 2])
    np.testing.assert_allclose(cdf, [0.501710590463, 0.776945201852, 0.960253792417], rtol=0, atol=1e-11)


@pytest.mark.parametrize("rates", RATES)
@pytest.mark.parametrize("seed", range(3))
def test_random_closed_trees_agree_with_their_chains(seed, rates):
    random = np.random.default_rng(seed)
    described = network(random_tree(random, RATES[rates](random, 5)), 4)
    assert_same_law(hp.exact(described), by_chain(described))
    np.testing.assert_allclose(hp.exact(described).lst([0, 1 + 2j]), by_chain(described).lst([0, 1 + 2j]), rtol=1e-9)


@pytest.mark.parametrize("rates", RATES)
def test_random_open_trees_agree_with_their_chains(rates):
    random = np.random.default_rng(len(rates))
    nodes = random_tree(random, RATES[rates](random, 3), closed=False)
    nodes["q0"]["arrivals"] = 0.3
    assert_same_law(hp.exact(network(nodes)), by_chain(network(nodes)))


def test_every_path_that_is_accepted_in_a_random_graph_agrees_with_its_chain():
    accepted = refused = 0
    for seed in range(40):
        random, names = np.random.default_rng(seed), "abcde"
        nodes = {}
        for name, onward in pairwise(names + "a"):
            targets = sorted({onward, *(other for other in names if random.random() < 0.2)})
            nodes[name] = node(random.uniform(1, 3), dict.fromkeys(targets, 1 / len(targets)))
        described = network(nodes, 3, path=list(names[: 3 + seed % 2]))
        try:
            formula = hp.exact(described)
        except NoClosedForm:
            refused += 1
        else:
            accepted += 1
            assert_same_law(formula, by_chain(described))
    assert accepted >= 10 and refused >= 10


@pytest.mark.parametrize("last", [{"servers": 2}, {"servers": 3}, {"servers": 9}, {"discipline": "delay"}])
@pytest.mark.parametrize("customers", [None, 1, 5])
def test_the_last_node_may_have_several_servers(customers, last):
    nodes = {"a": node(3.0, {"b": 1}), "b": node(1.0, {"c": 1} if customers else {}, **last)}
    if customers:
        nodes["c"] = node(0.7, {"a": 1}, servers=2)
    else:
        nodes["a"]["arrivals"] = 0.6
    described = network(nodes, customers, path=["a", "b"])
    assert_same_law(hp.exact(described), by_chain(described))


@pytest.mark.parametrize(
    "service", [law("deterministic", value=0.5), law("uniform", low=0, high=1), law("erlang", shape=3, rate=6)]
)
def test_the_last_node_may_have_general_service(service):
    described = network({"a": node(3.0, {"b": 0.8}, arrivals=1.5), "b": {"service": service}})
    formula, times = hp.exact(described), [0.3, 0.5, 1, 2, 4]
    observed = hp.passage(described, method="simulation", samples=600_000, confidence=0.999)
    assert abs(formula.cdf(times) - observed.cdf(times)).max() < observed.error_bound < 0.02
    assert formula.mean() == pytest.approx(network_means(described.system, ["a + b"])[0]["mean"] / 1.5)


def test_a_customer_who_may_leave_first_may_never_arrive():
    described = hp.load(CONFIGS / "open-tree.toml", **{"passage.to": "app"})
    formula = hp.exact(described)
    assert (formula.reach_probability, formula.mean(), formula.ppf(0.7)) == (0.6, math.inf, math.inf)
    assert_same_law(formula, by_chain(described))


def test_overtaking_is_refused_but_the_direct_path_is_not():
    with pytest.raises(NoClosedForm, match=r"from 'q1' to 'q3' without 'q2'; `passage\(\)`"):
        hp.exact(CONFIGS / "overtaking.toml")
    direct = hp.load(CONFIGS / "overtaking.toml", **{"passage.path": ["q1", "q3"]})
    assert_same_law(hp.exact(direct), by_chain(direct))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"nodes.q2.servers": 2}, "overtake each other at 'q2'"),
        ({"nodes.q3.discipline": "ps"}, "processor-sharing node 'q3'"),
        ({"passage.from": "q2", "passage.to": "q2"}, "can return to 'q1'"),
    ],
)
def test_the_node_that_breaks_a_condition_is_named(change, words):
    with pytest.raises(NoClosedForm, match=words):
        hp.exact(hp.load(CONFIGS / "tree.toml", **change))


def test_a_cycle_of_equal_servers_is_erlang_far_into_the_tail():
    result, erlang = hp.exact(cycle([2.0] * 4, 1000)), stats.gamma(1003, scale=0.5)
    times = np.array([400, 500, 600, 900])
    np.testing.assert_allclose(result.sf(times), erlang.sf(times), rtol=1e-9)
    assert result.moment(3) == pytest.approx(1003 * 1004 * 1005 / 8, rel=1e-12)


@pytest.mark.parametrize("rates", RATES)
def test_proposition_6_agrees_with_the_mixture_of_erlang_densities(rates):
    random = np.random.default_rng(7)
    arguments = RATES[rates](random, 3), random.random(3), log_buzen(np.zeros(12), 0.7)
    times = np.array([0.0, 0.5, 3.0, 10.0, 100.0])
    ours, theirs = PartialFractions(*arguments).curves(times), PathTime(*arguments).curves(times)
    np.testing.assert_allclose(ours, theirs, rtol=1e-11, atol=1e-30)


def test_rates_ten_orders_apart_need_no_long_mixture():
    result = hp.exact(cycle([1e4, 1e-6, 1e4], 5))
    np.testing.assert_allclose(result.sf([1e6, 5e6, 1e8]), stats.gamma(5, scale=1e6).sf([1e6, 5e6, 1e8]), rtol=1e-7)


def test_a_thousand_customers_obey_littles_law():
    described = hp.load(CONFIGS / "tree.toml", customers=1000)
    throughput = network_means(described.system, ["throughput(q1)"])[0]["mean"]
    result, times = hp.exact(described), np.linspace(0, 1500, 601)
    assert result.mean() == pytest.approx(1000 / throughput, rel=1e-11)
    assert np.trapezoid(result.sf(times), times) == pytest.approx(result.mean(), rel=1e-9)


@pytest.mark.parametrize(("servers", "arrivals"), [(144, 142.5), (50_000, 49_800), (10**6, 997_000), (10**4, 9)])
def test_an_open_node_with_many_servers_follows_erlangs_formula_within_the_bound(servers, arrivals):
    result, times = hp.exact(network({"a": node(1.0, servers=servers, arrivals=arrivals)})), [0.01, 1.0, 5.0]
    with mpmath.workdps(40):
        blocked = mpmath.mpf(1)
        for count in range(max(int(arrivals) - 20_000, 1), servers + 1):
            blocked = arrivals * blocked / (count + arrivals * blocked)
        spare, waits = mpmath.mpf(servers - arrivals), servers * blocked / (servers - arrivals * (1 - blocked))
        tail = [mpmath.exp(-t) + waits * (mpmath.exp(-t) - mpmath.exp(-spare * t)) / (spare - 1) for t in times]
    assert abs(result.sf(times) - np.array(tail, float)).max() <= result.error_bound < 1e-12


def test_a_closed_node_with_many_servers_matches_the_arrival_theorem_within_the_bound():
    servers, customers = 20_000, 40_000
    nodes = {"a": node(1.0, {"b": 1}, servers=servers), "b": node(1.0, {"a": 1}, discipline="delay")}
    result, times = hp.exact(network(nodes, customers, path=["a"])), np.array([1.0, 3.0])
    with mpmath.workdps(40):
        # The wait is over long before these times, and each of its phases scales the tail by c / (c - 1).
        weight = scaled = total = tail = mpmath.mpf(1)
        for met in range(1, customers):
            weight = weight * (customers - met) / min(met, servers)
            scaled = scaled * (customers - met) / (met if met < servers else servers - 1)
            total, tail = total + weight, tail + scaled
        share = float(tail / total)
    assert abs(result.sf(times) - share * np.exp(-times)).max() <= result.error_bound < 1e-10


def test_the_bound_covers_the_rounding_of_a_long_mixture():
    slow, fast, times = 1.1, 20_011.7, np.array([0.5, 1.0, 3.0])
    result = PathTime([slow, fast])
    assert abs(result.sf(times) - fast / (fast - slow) * np.exp(-slow * times)).max() <= result.error_bound < 1e-11


@pytest.mark.parametrize("seed", range(20))
def test_a_convolution_by_blocks_gives_every_sum_however_small(seed):
    random = np.random.default_rng(seed)

    def weights(most):
        station = Node("", 1.0, servers=int(random.choice([1, 2, 40, 300, 999])))
        return station.log_weights(10 ** random.uniform(-8, 4), most)

    first, second = weights(600), weights(int(random.choice([33, 200, 700])))
    first[random.choice([40, 601]) :] = -np.inf
    padded = np.concatenate([second, np.full(len(first), -np.inf)])
    expected = [special.logsumexp(first[: n + 1] + padded[n::-1]) for n in range(len(first))]
    np.testing.assert_allclose(log_convolve(first, second), expected, rtol=1e-14, atol=1e-11)
