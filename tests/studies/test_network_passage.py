"""How a network's passage is answered at any size, and how networks go with the other commands and flags."""

import math
import pickle

import hydra_passage as hp
import numpy as np
import pytest
from commands import run  # noqa: F401
from hydra_passage.queueing.size import Forecast
from networks import general
from queueing import describe
from support import CONFIGS

TIMES = [0.0, 0.5, 2.0]
PATIENCE = {"distribution": "exponential", "rate": 0.5}
DESK = {"arrivals": 2.5, "rate": 1.0, "servers": 2, "patience": PATIENCE}


def desk(**keys):
    return general(nodes={"q": DESK | keys}, passage={"measure": "queueing"})


@pytest.mark.slow
def test_six_queues_are_simulated_until_p99_is_known_to_one_percent(run):  # noqa: F811
    done = run("passage", CONFIGS / "six-nodes.toml", "--json")
    result, (low, high) = done.json, done.json["quantile_intervals"]["0.99"]
    assert "so the passage is simulated" in done.err and result["predicted_states"] > 1e10
    assert (result["method"], result["error_kind"]) == ("simulation", "statistical") and "states" not in result
    assert high - low <= 0.02 * result["quantiles"]["0.99"] and result["moments"][0] == pytest.approx(24, rel=0.015)


@pytest.mark.parametrize("name", ["web", "search", "six-nodes"])
def test_a_tolerance_that_cannot_be_met_says_what_it_would_take(name, run):  # noqa: F811
    done = run("passage", CONFIGS / f"{name}.toml", "--tolerance", "1e-8")
    assert done.code == 1 and "would have about" in done.err and "--method simulation" in done.err


def test_a_looser_tolerance_that_fits_is_named():
    nodes = {name: {"rate": 1.0, "discipline": "ps", "routing": {onward: 1.0}} for name, onward in ["ab", "bc"]}
    source = general(nodes=nodes | {"c": {"rate": 1.0, "capacity": 1}, "a": nodes["a"] | {"arrivals": 0.55}})
    with pytest.raises(hp.RunError, match=r"max_states=4000; use tolerance=") as refusal:
        hp.passage(source, max_states=4000, tolerance=1e-14)
    looser = float(str(refusal.value).split("use tolerance=")[1].split(",")[0])
    assert hp.passage(source, max_states=4000, tolerance=looser).error_bound <= looser


def test_independent_nodes_are_convolved():
    nodes = {f"q{k}": {"rate": 1.0, "routing": {f"q{k + 1}": 1.0} if k < 9 else {}} for k in range(10)}
    law = hp.passage(general(nodes=nodes | {"q0": nodes["q0"] | {"arrivals": 0.8}}))
    assert law.mean() == pytest.approx(50) and law.error_kind != "statistical" and law.report.states is None


def test_a_queue_with_no_chain_is_answered_by_its_formula():
    queue = describe("mg1", arrival_rate=0.5, service={"distribution": "deterministic", "value": 1.0})
    assert hp.passage(queue).mean() == pytest.approx(1.5)


@pytest.mark.parametrize("keys", [{}, {"capacity": 9}, {"copies": 3, "capacity": 4, "dispatch": "shortest"}])
def test_the_prediction_is_near_the_size_of_the_chain(keys):
    source = desk(**keys)
    states = hp.steady(source)["states"]
    assert states / 3 <= Forecast(source.network, 0, 1e-11, tagged=False).states <= 10 * states


def test_validate_compares_the_chain_with_the_simulator():
    result = hp.validate(desk(), samples=200_000)
    assert result["methods"] == ["uniformization", "simulation"] and result["agree"]
    assert 0 < result["max_difference"] < result["allowed_difference"] < 0.03


@pytest.mark.collective
@pytest.mark.parametrize("keywords", [{"lump": True}, {"prune": False}, {"method": "euler"}, {"partitioner": "linear"}])
def test_the_flags_of_a_chain_apply(keywords):
    law, other = hp.passage(desk()), hp.passage(desk(), **keywords)
    assert other.cdf(TIMES) == pytest.approx(law.cdf(TIMES), abs=1e-7) and other.report.losses == law.report.losses


@pytest.mark.parametrize("keys", [{}, {"capacity": 6}])
def test_a_stored_chain_keeps_the_atom_the_losses_and_the_cut(keys, tmp_path):
    law, path = hp.passage(desk(**keys), times=TIMES), tmp_path / "desk.h5"
    assert hp.generate(desk(**keys), path)["states"] == law.report.states == hp.info(desk(**keys))["states"]
    stored = hp.passage(path, times=TIMES)
    assert stored.cdf(TIMES) == pytest.approx(law.cdf(TIMES), abs=law.error_bound + stored.error_bound)
    assert law.cdf(0) > 0.2
    assert (stored.report.losses, stored.report.lost_mass) == (law.report.losses, law.report.lost_mass)
    assert hp.passage(path, lump=True).cdf(TIMES) == pytest.approx(law.cdf(TIMES), abs=1e-10)
    assert (
        hp.passage(path, tolerance=1e-14).report.lost_mass is None
        or hp.passage(path, tolerance=1e-14).report.lost_mass < 1e-14
    )
    for source in (None, "init"):
        assert abs(hp.simulate(path, source=source).cdf(TIMES) - law.cdf(TIMES)).max() < 0.02
    assert hp.steady(path)["measures"] == hp.steady(desk(**keys))["measures"]
    with pytest.raises(hp.InputError):
        hp.transient(path, "q", times=[1])


def test_a_checkpoint_resumes_and_a_pickle_answers_anew(tmp_path):
    first, again = (hp.passage(desk(), times=TIMES, checkpoint=tmp_path) for _ in range(2))
    assert again.report.resumed_from and np.array_equal(first.cdf(TIMES), again.cdf(TIMES))
    copy = pickle.loads(pickle.dumps(hp.passage(desk(), times=[0.1])))
    assert copy.conditional().moment(2) == pytest.approx(first.conditional().moment(2))


def test_a_finite_network_answers_questions_on_its_lengths(tmp_path):
    source = general(nodes={"q": {"arrivals": 2.0, "rate": 1.0, "capacity": 2}})
    assert hp.passage(source, source="init", target="q == 2").mean() == pytest.approx(1 / 2 + 3 / 4)
    assert hp.check(source, "S=? [ q == 2 ]")["results"][0]["value"] == pytest.approx(4 / 7)
    assert hp.transient(source, "q", times=[50])["measures"][0]["mean"] == pytest.approx([10 / 7])
    assert hp.steady(source, "q", estimators="variance")["measures"][0]["variance"] == pytest.approx(26 / 49)
    assert hp.simulate(source, source="init", target="q == 2").mean() == pytest.approx(1.25, rel=0.02)
    hp.generate(source, tmp_path / "q.h5", source="init", target="q == 2")
    assert hp.passage(tmp_path / "q.h5").mean() == pytest.approx(1.25)


@pytest.mark.parametrize(
    ("ask", "words"),
    [
        (lambda: hp.passage(desk(), target="q > 5"), "needs a finite chain, and node 'q'"),
        (lambda: hp.transient(desk(capacity=5, patience=1.0), "q", times=[1]), "not of phase type"),
        (lambda: hp.generate(desk(patience=1.0), "never.h5"), "only if all times have exact phases"),
        (lambda: hp.exact(desk()), "no closed form: node 'q' has impatient customers"),
        (lambda: hp.product_form(desk()), "one class and plain queues"),
        (lambda: hp.steady(desk(), "los(q)"), "los"),
        (lambda: hp.steady(desk(), "loss(p)"), r"no measure 'loss\(p\)'; did you mean 'loss\(q\)'"),
        (lambda: hp.steady(CONFIGS / "tree.mod", method="simulation"), "only the means of a queueing network"),
    ],
)
def test_what_cannot_go_together_is_refused_by_name(ask, words):
    with pytest.raises(hp.InputError, match=words):
        ask()


def test_info_predicts_a_chain_that_is_too_large():
    assert hp.info(CONFIGS / "web.toml")["predicted_states"] > 1e20


def test_a_plain_network_has_the_same_figures_by_formula_and_by_simulation():
    names = ["length(app)", "loss(web)", "throughput(*)", "utilisation(app)", "response(web)", "web + app > 1"]
    solved = hp.steady(CONFIGS / "open-tree.toml", names)
    seen = hp.steady(CONFIGS / "open-tree.toml", names, method="simulation", samples=1_000_000)
    assert solved["method"] == "product-form"
    assert [row["mean"] for row in seen["measures"]] == pytest.approx(
        [row["mean"] for row in solved["measures"]], rel=0.02
    )


@pytest.mark.slow
def test_erlangs_loss_formula_holds_with_fitted_phases():
    service = {"distribution": "lognormal", "mean": 1.0, "cv": 1.2}
    result = hp.steady(
        general(nodes={"q": {"arrivals": 1.5, "service": service, "servers": 2, "capacity": 2}}), "loss(q)"
    )
    (row,) = result["measures"]
    assert abs(row["mean"] - 1.125 / 3.625) <= row["error_bound"] < 1e-3 and result["phases"] > 2


@pytest.mark.slow
def test_an_atom_that_phases_cannot_show_is_simulated():
    fixed = {"distribution": "deterministic", "value": 1.0}
    law = hp.passage(general(nodes={"q": {"arrivals": 1.0, "service": fixed, "capacity": 2}}))
    assert law.method == "simulation" and law.cdf(1.0) == pytest.approx(math.exp(-1) / (1 + math.exp(-1)), abs=0.01)


@pytest.mark.slow
def test_the_passages_that_end_get_the_accuracy_too(run, tmp_path):  # noqa: F811
    text = 'kind = "network"\ntimeout = { after = 0.1 }\nnodes.a = { arrivals = 1.0, rate = 1.0, capacity = 1 }'
    (tmp_path / "short.toml").write_text(text)
    for flags in ([], ["--tolerance", "0.05"]):
        result = run("passage", "short.toml", "--conditional", "--times", "0.05,0.1", "--json", *flags).json
        true = -np.expm1([-0.05, -0.1]) / -math.expm1(-0.1)
        assert abs(result["cdf"] - true).max() <= result["error_bound"] <= (0.05 if flags else 0.02)
