"""RCAT against the joint chain."""

import math

import hydra_passage as hp
import numpy as np
import pytest
from automata import joint_steady_state, means, move, product_on, random_network, system
from queueing import read
from support import CONFIGS, hydra, hydra_json

KAPPA = (1 + math.sqrt(21)) / 10
FIRST = [{"n": 0}, move("arrive", 1.0, n="n + 1"), move("move", 3.0, "n > 0", n="n - 1")]
SECOND = [{"m": 0}, move("move", "passive", m="m + 1"), move("leave", 2.0, "m > 0", m="m - 1")]
STATIONS = """
Up = (work, 2.0).Down; Down = (signal, 3.0).Up + (rest, 1.0).Up;
Lamp = (signal, infty).Lit + (glow, 0.5).Lit; Lit = (signal, 2 * infty).Lamp + (signal, infty).Lit + (fade, 1.5).Lamp;
"""


def pepa(tmp_path, text):
    (tmp_path / "model.pepa").write_text(text)
    return hp.load(tmp_path / "model.pepa")


def broken(result):
    assert not result["product_form"] and not result["measures"]
    return [(item["condition"], item["action"], item["state"]) for item in result["violations"]]


def assert_is_the_steady_state(result, model):
    assert result["product_form"] and not result["violations"]
    states, p, _ = joint_steady_state(model)
    np.testing.assert_allclose(product_on(result, states), p, rtol=0, atol=1e-10)
    return states, p


def test_the_tandem_has_its_reference_values():
    result = hydra_json("product-form", CONFIGS / "tandem-automata.toml", "--measure", "n", "--measure", "m")
    assert result["product_form"] and result["violations"] == []
    assert result["rates"] == {"move": pytest.approx(1, abs=1e-12)}
    assert means(result) == pytest.approx([0.5, 1], abs=1e-12)


@pytest.mark.parametrize("seed", range(6))
def test_random_jackson_and_g_networks_have_the_steady_state_of_their_joint_chain(seed):
    style = {"negative": seed % 2 == 1, "servers": seed == 2}
    measures = ["n0", "n0 * n1 + 1", "n0 + n1 + n2 > 1", "n1 > n2 && n1 > 1", "throughput(send01)"]
    result = hp.product_form(random_network(seed, **style), measures)
    cut = random_network(seed, **style, truncate=17)
    states, p = assert_is_the_steady_state(result, cut)
    a, b, c = states.T
    expected = [p @ value for value in (a, a * b + 1, a + b + c > 1, (b > c) & (b > 1))]
    assert means(result) == pytest.approx(expected + means(hp.steady(cut, measures[-1])), abs=1e-8)


@pytest.mark.parametrize("room", [2, 500])
def test_blocking_is_reported_with_its_action_and_state(room):
    result = hp.product_form(random_network(0, room=room))
    assert ("passive-enabled", "send10", {"n0": room}) in broken(result)
    assert "perturbation" not in result


def test_a_model_with_no_product_form_exits_0_and_says_why():
    done = hydra("product-form", CONFIGS / "erlang-automata.toml")
    assert done.returncode == 0
    assert "active-incoming" in done.stdout and "n=1, b=1" in done.stdout and "2.791287847" in done.stdout


def test_a_reversed_rate_that_varies_is_reported():
    eager = [{"n": 0}, move("arrive", "n == 2 ? 2 : 1", n="n + 1"), FIRST[2]]
    assert broken(hp.product_form(system(first=eager, second=SECOND))) == [("constant-reversed-rate", "move", {"n": 2})]


def test_two_active_partners_and_a_dead_end_are_reported():
    pulling = [{"m": 0}, move("move", 1.0, m="m + 1"), SECOND[2]]
    assert broken(hp.product_form(system(first=FIRST, second=pulling)))[0][:2] == ("one-active-one-passive", "move")
    assert broken(hp.product_form(system(first=FIRST, second=SECOND[:2]))) == [("irreducible", "", {"m": 1})]


def test_a_system_that_drains_has_no_positive_rates():
    first = [{"n": 3}, move("back", "passive", n="n + 1"), FIRST[2]]
    second = [*SECOND, move("back", 1.0, "m > 0", m="m - 1")]
    assert broken(hp.product_form(system(first=first, second=second)))[0][0] == "rate-equations"


@pytest.mark.parametrize("rate", [0.5, 1.0])
def test_an_unstable_automaton_is_refused(rate):
    with pytest.raises(hp.InputError, match="'second' is unstable"):
        hp.product_form(system(first=FIRST, second=[*SECOND[:2], move("leave", rate, "m > 0", m="m - 1")]))


def test_heavy_load_and_many_servers_keep_their_digits():
    slow = [*SECOND[:2], move("leave", 1.001, "m > 0", m="m - 1")]
    assert means(hp.product_form(system(first=FIRST, second=slow), "m")) == pytest.approx([1000], rel=1e-9)
    delay = [*SECOND[:2], move("leave", "m / 700", m="m - 1")]
    assert means(hp.product_form(system(first=FIRST, second=delay), "m")) == pytest.approx([700], rel=1e-10)


def test_a_measure_with_no_mean_is_refused():
    with pytest.raises(hp.RunError, match="does not converge"):
        hp.product_form(CONFIGS / "tandem-automata.toml", "2 ^ m")
    with pytest.raises(hp.InputError, match="no finite value"):
        hp.product_form(CONFIGS / "tandem-automata.toml", "m / n")


def test_a_closed_cycle_is_scaled_over_its_reachable_states():
    first = [{"n": 5}, move("back", "passive", n="n + 1"), FIRST[2]]
    second = [*SECOND[:2], move("back", 2.0, "m > 0", m="m - 1")]
    result, weights = hp.product_form(system(first=first, second=second), ["m", "n + m"]), 1.5 ** np.arange(6)
    assert result["product_form"] and result["states"] == 6
    assert means(result) == pytest.approx([np.arange(6) @ weights / weights.sum(), 5], abs=1e-12)


def test_perturbing_the_erlang_queue_finds_self_loops_of_rate_kappa_mu(tmp_path):
    result = hp.product_form(CONFIGS / "erlang-automata.toml", write_perturbed=tmp_path / "new.toml")
    assert broken(result) == [("active-incoming", "move", {"n": 1, "b": 1})]
    loop = {"automaton": "first", "action": "move", "rate": pytest.approx(5 * KAPPA, abs=1e-11)}
    assert result["perturbation"]["self_loops"] == [{**loop, "when": "n >= 1 && b == 1"}]
    assert result["perturbation"]["traffic"][0]["added"] == pytest.approx(5 * KAPPA**2 / (1 + KAPPA))
    assert_is_the_steady_state(hp.product_form(tmp_path / "new.toml"), hp.load(tmp_path / "new.toml", truncate=40))


def test_the_plain_erlang_queue_needs_more_loops_than_the_papers(tmp_path):
    lines = (CONFIGS / "erlang-automata.toml").read_text().splitlines()
    plain = read("\n".join(line for line in lines if "skip" not in line))
    result = hp.product_form(plain, write_perturbed=tmp_path / "new.toml")
    assert {condition for condition, _, _ in broken(result)} == {"active-incoming", "constant-reversed-rate"}
    assert result["perturbation"]["rates"]["move"] == pytest.approx(5 * KAPPA, abs=1e-9)
    assert_is_the_steady_state(hp.product_form(tmp_path / "new.toml"), hp.load(tmp_path / "new.toml", truncate=40))


def test_a_perturbation_allows_for_the_traffic_that_comes_back(tmp_path):
    first = [{"n": 0}, move("arrive", 0.5, "n < 2", n="n + 1"), FIRST[2], move("back", "passive", n="min(n + 1, 2)")]
    second = [*SECOND, move("back", 1.0, "m > 0", m="m - 1")]
    result = hp.product_form(system(first=first, second=second), write_perturbed=tmp_path / "new.toml")
    assert [(loop["when"], loop["rate"]) for loop in result["perturbation"]["self_loops"]] == [
        ("n == 2", pytest.approx(0.75))
    ]
    assert_is_the_steady_state(hp.product_form(tmp_path / "new.toml"), hp.load(tmp_path / "new.toml", truncate=30))


@pytest.mark.parametrize("name", ["g-network", "erlang-tandem"])
def test_the_reversed_system_has_the_reversed_rates_of_the_joint_chain(name, tmp_path):
    result = hp.product_form(CONFIGS / f"{name}.toml", write_reversed=tmp_path / "back.toml")
    hp.product_form(tmp_path / "back.toml", write_reversed=tmp_path / "forth.toml")
    files = [tmp_path / "back.toml", CONFIGS / f"{name}.toml" if name == "g-network" else tmp_path / "forth.toml"]
    (states, _, back), (same, _, forth) = (joint_steady_state(hp.load(file, truncate=8)) for file in files)
    np.testing.assert_array_equal(states, same)
    p, inner = product_on(result, states), np.flatnonzero(states.max(axis=1) < 7)
    flows = [(p[:, None] * rates.toarray())[np.ix_(inner, inner)] for rates in (back, forth)]
    np.testing.assert_allclose(flows[0], flows[1].T, rtol=1e-10)


def test_pepa_components_are_perturbed_into_a_product_form(tmp_path):
    result = hp.product_form(pepa(tmp_path, STATIONS + "Up <signal> Lamp"), write_perturbed=tmp_path / "new.toml")
    assert broken(result) == [("active-incoming", "signal", {"Up": "Down"})]
    assert_is_the_steady_state(hp.product_form(tmp_path / "new.toml"), hp.load(tmp_path / "new.toml"))


@pytest.mark.parametrize("whole", ["(Up || Up) <signal> Lamp", "(Up <signal> Lamp) / {signal} || Up[3] <> Up"])
def test_pepa_cooperations_agree_with_their_chain(whole, tmp_path):
    model = pepa(tmp_path, STATIONS.replace("(rest, 1.0).Up", "(rest, 1.0).Up + (signal, 1.5).Down") + whole)
    result = hp.product_form(model)
    assert_is_the_steady_state(result, model)
    assert means(result) == pytest.approx(means(hp.steady(model)), abs=1e-10)


def test_a_network_has_its_flows_and_reversed_routing():
    result = hp.product_form(CONFIGS / "tree.toml", "throughput(q1)")
    assert result["rates"]["q1_to_q3"] == pytest.approx(0.5 * means(result)[0])
    assert result["reversed_routing"]["q1"]["routing"] == pytest.approx({"q3": 0.5, "q5": 0.2, "q6": 0.3})


def test_a_sweep_does_not_write_one_file_many_times(tmp_path):
    done = hydra(
        "product-form", CONFIGS / "erlang-automata.toml", "-c", "mu=4:5:1", "--write-perturbed", tmp_path / "p"
    )
    assert done.returncode == 2 and "one case at a time" in done.stderr
    assert not (tmp_path / "p").exists()
