"""Automata as a Model: their rules, the cut of their levels, and product-form source weights."""

import logging

import hydra_passage as hp
import numpy as np
import pytest
from automata import joint_steady_state, means, move, random_network, system
from queueing import assert_same_law, read
from support import CONFIGS

TANDEM = (CONFIGS / "tandem-automata.toml").read_text()


def cycle(customers, room, first=3.0):
    """A closed PEPA cycle of two queues, the second of which has `room` places."""

    def queue(name, size, enter, leave, rate):
        moves = [
            [f"({enter}, infty).{name}{k + 1}"] * (k < size) + [f"({leave}, {rate}).{name}{k - 1}"] * (k > 0)
            for k in range(size + 1)
        ]
        return "".join(f"{name}{k} = {' + '.join(own)};\n" for k, own in enumerate(moves))

    return (
        queue("A", customers, "back", "on", first) + queue("B", room, "on", "back", 2.0) + f"A{customers} <on, back> B0"
    )


def solved(monkeypatch, model, **question):
    with monkeypatch.context() as patch:
        patch.setattr("hydra_passage.productform.weights.with_product_form", lambda chain, system: chain)
        result = hp.passage(model, **question)
    assert result.facts["weights_solver"] != "product-form"
    return result


def test_passive_weights_share_the_active_rate_and_two_active_rates_take_the_least():
    dealer = [{"a": 0}, move("deal", 6.0, "a == 0", a=1), move("back", 5.0, "a == 1", a=0)]
    picks = [{**move("deal", "passive", b=k), "weight": k} for k in (1, 2)]
    _, _, rates = joint_steady_state(system(dealer=dealer, player=[{"b": 0}, *picks, move("back", "b", b=0)]))
    np.testing.assert_allclose(rates.toarray(), [[0, 2, 4], [1, 0, 0], [2, 0, 0]])


@pytest.mark.parametrize("name", ["tandem-automata", "erlang-automata"])
def test_steady_cuts_the_levels_by_itself(name):
    states, p, _ = joint_steady_state(hp.load(CONFIGS / f"{name}.toml", truncate=60))
    assert means(hp.steady(CONFIGS / f"{name}.toml")) == pytest.approx(p @ states, abs=1e-9)


def test_the_cut_lies_above_the_levels_that_a_passage_names():
    question = {"source": "m == 44 && n == 0", "target": "m == 45 || m == 0"}
    result = hp.passage(read(TANDEM), **question)
    assert result.facts["truncation"] > 60 and result.facts["lost_mass"] < 1e-10
    assert_same_law(result, hp.passage(read(TANDEM, truncate="100"), **question))


def test_an_unstable_system_needs_its_own_cut():
    text = TANDEM.replace("rate = 2.0", "rate = 0.5")
    with pytest.raises(hp.InputError, match=r"unstable.*truncate"):
        hp.passage(read(text), target="m == 3")
    assert 0 < hp.passage(read(text, truncate="30"), target="m == 3").mean() < 10


def test_open_automata_use_their_product_form_for_the_weights(monkeypatch, caplog):
    with caplog.at_level(logging.INFO, "hydra_passage"):
        result = hp.passage(CONFIGS / "g-network.toml")
    assert result.facts["weights_solver"] == "product-form"
    assert sum("product form" in line for line in caplog.messages) == 1
    assert_same_law(result, solved(monkeypatch, hp.load(CONFIGS / "g-network.toml", truncate=50)))


@pytest.mark.parametrize("room", [6, 3])
@pytest.mark.parametrize("question", [{"source": "B1 || B2", "target": "B0"}, {"start": "on", "stop": "back"}])
def test_a_closed_pepa_cycle_uses_its_product_form(room, question, monkeypatch, tmp_path):
    (tmp_path / "cycle.pepa").write_text(cycle(6, room))
    result = hp.passage(tmp_path / "cycle.pepa", **question)
    assert result.facts["weights_solver"] == "product-form"
    assert_same_law(result, solved(monkeypatch, tmp_path / "cycle.pepa", **question))


@pytest.mark.parametrize("style", [{"room": 2, "truncate": 8}, {"truncate": 3}])
def test_a_chain_that_breaks_the_product_form_is_solved(style):
    result = hp.passage(random_network(1, **style), source="n0 == 1", target="n0 == 0")
    assert result.facts["weights_solver"] != "product-form"


def test_a_stored_chain_keeps_its_cut_and_its_product_form(tmp_path):
    hp.generate(CONFIGS / "g-network.toml", tmp_path / "chain.h5")
    for question in ({"source": "jobs == 2", "target": "jobs == 0"}, {"start": "submit", "stop": "accept"}):
        stored = hp.passage(tmp_path / "chain.h5", **question)
        assert stored.facts["weights_solver"] == "product-form"
        assert_same_law(stored, hp.passage(CONFIGS / "g-network.toml", **question))


@pytest.mark.parametrize(
    ("old", "new", "line", "words"),
    [
        ('"move", rate = "passive"', '"mvoe", rate = "passive"', 14, "no active partner; did you mean 'move'"),
        ('{ m = "m - 1" }', '{ n = "m - 1" }', 15, "unknown variable 'n'"),
        ('when = "m > 0"', 'when = "n > 0"', 15, "unknown name 'n'"),
        ("rate = 2.0", "rate = -2.0", 15, "not negative"),
        ("rate = 2.0", 'rate = "5 - m * 2"', 15, "is -1 in state"),
        ('when = "m > 0", ', "", 15, "m"),
        ('"leave"', '"move"', 15, "both active and passive"),
        ("state = { m = 0 }", "state = { m = 0, n = 0 }", 12, "another automaton's variable"),
        ("state = { m = 0 }", "state = { m = 0.5 }", 12, "whole number"),
        ('"m + 1"', '"m + 0.5"', 14, "m"),
    ],
)
def test_a_fault_is_named_with_its_line(old, new, line, words):
    assert old in TANDEM
    with pytest.raises(hp.InputError, match=words) as caught:
        hp.product_form(read(TANDEM.replace(old, new)))
    assert caught.value.place.line == line


def test_a_constant_is_set_by_its_name():
    result = hp.product_form(hp.load(CONFIGS / "erlang-automata.toml", mu=3))
    assert result["perturbation"]["rates"]["move"] == pytest.approx((1 + 13**0.5) / 2)
    with pytest.raises(hp.InputError, match="unknown key 'nu'"):
        hp.load(CONFIGS / "erlang-automata.toml", nu=3)
