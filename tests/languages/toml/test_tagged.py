"""The chain of a network with its tagged customer."""

import math

import hydra_passage as hp
import numpy as np
import pytest
from hydra_passage.core.parallel import Team
from hydra_passage.queueing.network import traffic
from hydra_passage.statespace import generate
from hydra_passage.studies.networks import network_means
from queueing import assert_same_law, by_chain, network, node
from support import CONFIGS

STYLES = [{}, {"servers": 2}, {"discipline": "ps"}, {"discipline": "delay"}, {"discipline": "ps", "servers": 2}]


def tangled(seed, closed):
    """Three nodes of any style that all route to each other and to themselves, and any passage among them."""
    random = np.random.default_rng(seed)
    nodes = {}
    for index, name in enumerate("abc"):
        routing = dict(zip("abc", random.dirichlet([2] * 3) * (1 if closed else 0.4), strict=True))
        nodes[name] = node(random.uniform(1, 3), routing, **STYLES[seed % 5 if index == 0 else random.integers(5)])
    if not closed:
        nodes["b"]["arrivals"] = 0.1
    ends = [{"to": "a"}, {"to": "c"}, {"path": ["a", "a"]}, {}][seed % 4]
    return network(nodes, 3 if closed else None, "a", **ends)


@pytest.mark.parametrize("customers", [1, 2, 6])
def test_the_tree_has_the_chain_of_its_dnamaca_model(customers):
    ours = generate(hp.load(CONFIGS / "tree.toml", customers=customers).model, Team())
    theirs = generate(hp.load(CONFIGS / "tree.mod", N=customers).model, Team())
    assert ours.rates.size == 12 * math.comb(customers + 5, 6)
    np.testing.assert_array_equal(ours.values(slice(None)), theirs.values(slice(None)))
    assert ours.rates.entries() == theirs.rates.entries()
    probe = np.random.default_rng(0).random(ours.rates.size)
    np.testing.assert_allclose(ours.rates.times(probe), theirs.rates.times(probe), rtol=1e-14)
    for role in ("source", "target"):
        masks = [chain.where(getattr(chain.model.passage, role), role) for chain in (ours, theirs)]
        np.testing.assert_array_equal(*masks)


@pytest.mark.parametrize("closed", [True, False])
@pytest.mark.parametrize("seed", range(20))
def test_the_product_form_balances_the_chain(seed, closed):
    chain = generate(tangled(seed, closed).truncated(1e-2), Team())
    weights = np.exp(chain.model.log_stationary(chain.values(slice(None))))
    np.testing.assert_allclose(chain.rates.left_times(weights), weights * chain.rates.sums(), rtol=1e-10)


@pytest.mark.parametrize("seed", [0, 4, 8, 12, 16])
def test_a_cycle_starts_at_an_arrival_and_so_obeys_littles_law(seed):
    described = tangled(seed, closed=True)
    throughput = network_means(described.system, ["throughput(a)"])[0]["mean"]
    assert by_chain(described).mean() == pytest.approx(described.system.customers / throughput, rel=1e-9)


@pytest.mark.parametrize("closed", [True, False])
@pytest.mark.parametrize("seed", range(1, 7))
@pytest.mark.slow
def test_the_chain_agrees_with_a_simulation_of_the_network(seed, closed):
    described = tangled(seed, closed)
    solved = by_chain(described, tolerance=1e-5)
    observed = hp.passage(described, method="simulation", samples=400_000, seed=seed, confidence=0.9999)
    times = observed.ppf(np.array([0.1, 0.5, 0.9]) * observed.reach_probability)
    assert abs(solved.cdf(times) - observed.cdf(times)).max() < observed.error_bound < 0.1


@pytest.mark.parametrize("tolerance", [1e-3, 1e-6, 1e-10])
def test_the_lost_mass_bounds_the_error_of_truncation(tolerance):
    described = hp.load(CONFIGS / "open-tree.toml")
    solved, times = by_chain(described, tolerance=tolerance), np.linspace(0, 8, 30)
    assert 0 < solved.facts["lost_mass"] <= tolerance
    assert abs(solved.cdf(times) - hp.exact(described).cdf(times)).max() <= solved.error_bound <= tolerance


def test_a_network_with_overtaking_has_the_mean_of_littles_law():
    described = hp.load(CONFIGS / "overtaking.toml")
    loads = traffic(described.system) / [each.rate for each in described.system.nodes]
    assert by_chain(described).mean() == pytest.approx((loads / (1 - loads)).sum(), rel=1e-8)


def test_one_customer_alone_at_one_node_takes_one_service():
    alone = network({"a": node(2.0, {"a": 1})}, 1)
    assert by_chain(alone).sf(1.0) == pytest.approx(math.exp(-2), abs=1e-10)
    assert_same_law(hp.exact(alone), by_chain(alone))


def test_a_crowded_delay_node_is_cut_beyond_its_mean():
    solved = by_chain(network({"a": node(0.01, discipline="delay", arrivals=10)}), tolerance=1e-6)
    assert 1100 < solved.facts["truncation"] < 1400
    assert solved.sf(1.0) == pytest.approx(math.exp(-0.01), abs=1e-6)
