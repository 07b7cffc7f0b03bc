"""`validate` picks two independent methods, and notices when they differ."""

import dataclasses

import hydra_passage as hp
import numpy as np
import pytest
from hydra_passage import analytic
from hydra_passage.queueing.network import Network
from queueing import describe, law
from support import CONFIGS


@pytest.mark.parametrize("name", ["tree", "open-tree", "mg1", "g-queue", "feedback"])
def test_each_kind_is_compared_with_its_chain(name):
    report = hp.validate(CONFIGS / f"{name}.toml")
    assert report["methods"] == ["exact", "uniformization"]
    assert report["agree"] and report["max_difference"] < 1e-9


def test_an_atom_at_zero_is_compared_too():
    report = hp.validate(hp.load(CONFIGS / "mg1.toml", measure="queueing"), quantiles=[0.2, 0.9])
    assert report["agree"] and report["max_difference"] < 1e-9
    np.testing.assert_allclose(*(list(result["quantiles"].values()) for result in report["results"]), rtol=1e-8)


def test_general_service_is_compared_with_simulation():
    report = hp.validate(describe("mg1", arrival_rate=0.5, service=law("deterministic", value=1)), samples=200_000)
    assert report["methods"] == ["exact", "simulation"] and "Markov chain" in report["skipped"]
    assert report["agree"] and report["allowed_difference"] < 0.02


def test_a_simulated_bound_is_statistical_and_so_is_the_comparison():
    report = hp.validate(CONFIGS / "repair.mod", samples=2000)
    assert [entry["error_kind"] for entry in report["results"]] == ["estimated", "statistical"]
    assert report["error_kind"] == "statistical"


def test_a_model_with_no_formula_is_solved_in_two_ways():
    report = hp.validate(hp.load(CONFIGS / "tree.mod", N=3))
    assert report["methods"] == ["uniformization", "euler"] and report["agree"]


def test_the_formula_is_not_used_for_another_passage():
    report = hp.validate(hp.load(CONFIGS / "tree.toml", customers=3), source="init", target="q6 == 3")
    assert report["methods"] == ["uniformization", "euler"] and report["agree"]


def test_a_formula_that_is_slightly_wrong_is_caught(monkeypatch):
    def wrong(network):
        faster = dataclasses.replace(network.nodes[0], rate=network.nodes[0].rate * (1 + 1e-6))
        return analytic.network_time(dataclasses.replace(network, nodes=(faster, *network.nodes[1:])))

    monkeypatch.setitem(analytic.FORMULAS, Network, wrong)
    assert not hp.validate(CONFIGS / "tree.toml")["agree"]


def test_exact_refuses_other_languages():
    with pytest.raises(hp.InputError, match=r"`passage\(\)` solves"):
        hp.exact(CONFIGS / "tree.mod")


def test_a_network_with_overtaking_is_compared_with_simulation():
    report = hp.validate(CONFIGS / "overtaking.toml", samples=200_000)
    assert report["methods"] == ["uniformization", "simulation"] and report["agree"]
    assert "overtake" in report["skipped"]["closed form"]


def test_a_large_chain_with_no_formula_is_compared_with_simulation():
    report = hp.validate(hp.load(CONFIGS / "tree.mod", N=7), samples=50_000)
    assert report["methods"] == ["uniformization", "simulation"] and report["agree"]
    assert report["allowed_difference"] < 0.02


DESK = {"nodes": {"desk": {"arrivals": 9.0, "rate": 1.5}}, "passage": {"measure": "queueing"}}
ROTA = {"time": [0, 8, 12], "nodes.desk.arrivals": [1.5, 5.0, 3.0], "nodes.desk.servers": [2, 4, 3]}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "asked"),
    [
        (lambda: hp.load(CONFIGS / "workshop.sm"), {"clock": "6 - up_a - up_b", "horizon": 40}),
        (lambda: hp.load(CONFIGS / "tree.toml", customers=3), {"clock": "q1 + 1"}),
        (lambda: hp.load(CONFIGS / "pool.toml"), {"horizon": 0.1}),
        (lambda: hp.load(CONFIGS / "tree.mod", N=2), {"schedule": {"time": [0, 1], "mu6": [1, 4]}, "period": 3}),
        # The desk is overloaded with its own values, and sound only under the schedule.
        (lambda: hp.network(**DESK), {"schedule": ROTA, "period": 24, "at": 11.5}),
    ],
    ids=["clock and horizon", "clock", "horizon", "scheduled model", "scheduled network"],
)
def test_a_clock_or_a_schedule_is_compared_with_simulation_and_never_with_the_formula(model, asked):
    report = hp.validate(model(), samples=20_000, **asked)
    assert report["methods"] == ["uniformization", "simulation"] and report["agree"]
    assert report["results"][0]["mean"] == pytest.approx(hp.passage(model(), **asked).mean(), rel=1e-8)
