"""Truncation with every language and with the other features, against the whole chain. Other pairs are refused."""

import math
import pickle

import hydra_passage as hp
import numpy as np
import pytest
from populations import RandomModel, birth_and_death, busy_period_cdf, model, tandem
from support import CONFIGS

pytestmark = pytest.mark.collective
TIMES = np.array([0.3, 1.0, 3.0, 8.0])


def agrees(team, written, tolerance=1e-6, fewer=True, **asked):
    asked = {"times": TIMES, "comm": team, **asked}
    whole, kept = hp.passage(written, **asked), hp.passage(written, truncate=True, tolerance=tolerance, **asked)
    t = asked["times"]
    assert np.abs(kept.cdf(t) - whole.cdf(t)).max() <= kept.error_bound + whole.error_bound <= 1.1 * tolerance
    assert kept.report.truncated and (kept.report.states < whole.report.states or not fewer)
    return kept, whole


def dnamaca(body, variables="n", initial="n = 0;"):
    text = rf"\model{{ \statevector{{ \type{{int}}{{ {variables} }} }} \initial{{ {initial} }} {body} }}"
    return hp.loads(text, language="dnamaca")


@pytest.mark.parametrize(
    ("name", "constants", "asked"),
    [
        ("tree.toml", {"customers": 9}, {}),
        ("tree.mod", {"N": 8}, {}),
        ("tree.sm", {"N": 8}, {"source": "init", "target": "n1 = 0"}),
        ("shop.pnml", {}, {"source": "init", "target": "done > 0"}),
        ("open-tree.toml", {}, {}),
        ("feedback.toml", {}, {}),
    ],
)
def test_each_language_matches_its_whole_chain(team, name, constants, asked):
    source = hp.load(CONFIGS / name, **constants)
    if name == "shop.pnml":
        asked = asked | {"target": f"{source.model.variables[-1].name} != {source.model.variables[-1].initial}"}
    agrees(team, source, 1e-3, fewer=name.startswith("tree"), **asked)


def test_pepa_and_the_builder(team):
    text = "P = (go, 1.0).Q; Q = (back, 9.0).P; S = (go, 30.0).S; P[40] <go> S"
    agrees(team, hp.loads(text, language="pepa"), start="go", stop="back")
    built = hp.Builder()
    n = built.variable("n", initial=1)
    built.transition("arrive", rate=1.0, update={n: n + 1})
    built.transition("serve", rate=2.0, when=n > 0, update={n: n - 1})
    result = hp.passage(built, target=n == 0, comm=team)
    assert np.abs(result.cdf(TIMES) - busy_period_cdf(1.0, 2.0, TIMES)).max() <= result.error_bound <= 1e-10


@pytest.mark.parametrize(
    "nodes",
    [
        {
            "a": {"rate": 1.0, "servers": 3, "routing": {"b": 0.6, "c": 0.4}},
            "b": {"rate": 9.0, "discipline": "ps", "routing": {"a": 1.0}},
            "c": {"rate": 4.0, "discipline": "delay", "routing": {"a": 0.5, "b": 0.5}},
        },
        {
            "a": {"rate": 9.0, "discipline": "ps", "routing": {"b": 0.6, "c": 0.4}},
            "b": {"rate": 1.0, "routing": {"a": 1.0}},
            "c": {"rate": 3.0, "servers": 2, "routing": {"a": 1.0}},
        },
        {
            "a": {"rate": 2.0, "discipline": "delay", "routing": {"b": 1.0}},
            "b": {"rate": 30.0, "routing": {"c": 0.5, "a": 0.5}},
            "c": {"rate": 25.0, "routing": {"b": 1.0}},
        },
    ],
)
@pytest.mark.parametrize("end", ["a", "c"])
def test_a_closed_network_has_exact_weights_from_its_product_form(team, nodes, end):
    network = hp.network(nodes=nodes, customers=14, passage={"from": "a", "to": end})
    for tolerance in (1e-3, 1e-8):
        kept, _ = agrees(team, network, tolerance, fewer=tolerance > 1e-4)
        assert kept.error_kind == "proven" and kept.report.weights_solver == "product-form"


def test_an_open_network_is_truncated_where_that_keeps_fewer_states(team):
    rates = {"a": 1.25, "b": 9.0, "c": 14.0}
    nodes = {
        name: {"rate": rate, "routing": {onward: 1.0} if onward else {}}
        for (name, rate), onward in zip(rates.items(), ["b", "c", None], strict=True)
    }
    nodes["a"]["arrivals"] = 1.0
    network = hp.network(nodes=nodes, passage={"from": "a", "to": "exit"})
    result = hp.passage(network, method="uniformization", times=TIMES, comm=team)
    assert np.abs(result.cdf(TIMES) - hp.exact(network).cdf(TIMES)).max() <= result.error_bound <= 1e-10
    assert result.report.truncated and result.error_kind == "proven"
    assert result.report.states < math.comb(result.report.truncation + 4, 4) / 20
    assert not hp.passage(CONFIGS / "open-tree.toml", comm=team).report.truncated


def test_automata_need_no_cut(team):
    path = CONFIGS / "tandem-automata.toml"
    whole, kept = (hp.steady(path, "n + m", truncate=flag, comm=team) for flag in (False, True))
    assert kept["measures"][0]["mean"] == pytest.approx(whole["measures"][0]["mean"], abs=1e-8)
    assert "truncation" not in kept and kept["truncated"]
    agrees(team, path, source="n == 1", target="m == 4", weighting="entry", fewer=False)


def test_a_chain_that_lists_its_states_is_whole_already(team):
    chain = hp.from_generator(np.array([[-1.0, 1.0], [0.0, 0.0]]))
    assert hp.passage(chain, target=[1], truncate=True, comm=team).cdf(1.0) == pytest.approx(1 - math.exp(-1))


@pytest.mark.parametrize("method", ["uniformization", "polynomial", "shift-invert", "euler", "laguerre"])
def test_every_method(team, method, engine):
    queue = model("prism", *birth_and_death(1.0, 2.0, start=1))
    result = hp.passage(queue, target="n = 0", method=method, tolerance=1e-7, engine=engine, comm=team)
    assert np.abs(result.cdf(TIMES) - busy_period_cdf(1.0, 2.0, TIMES)).max() <= result.error_bound <= 1e-6
    assert result.method == method


@pytest.mark.parametrize(
    "asked",
    [
        {"lump": True},
        {"prune": False},
        {"source": "x == 2 && y == 0", "target": "x >= 2"},
        {"source": "x == 2", "weighting": "embedded"},
        {"source": "x == 2", "weighting": "entry"},
        {"source": "x == 2", "target": None, "stop": "r1", "weighting": "stationary"},
        {"start": "r0", "target": None, "stop": "r1", "exclude": "x > 3"},
        {"horizon": 4.0},
        {"clock": "x + 1", "horizon": 2.0},
        {"clock": "x"},
    ],
    ids=str,
)
def test_the_questions_of_a_whole_chain(team, asked):
    random = next(each for seed in range(20) if len((each := RandomModel.of(seed)).names) == 2)
    agrees(team, random.source, **{"target": "x + y == 3", **asked})


BATCHES = r"""
  \transition{arrive}{ \condition{ n < TOP } \action{ next->n = n + 1; next->v = 1; } \rate{ 0.7 } }
  \transition{more}{ \condition{ v == 1 && n < TOP } \action{ next->n = n + 1; next->v = 2; } \weight{ 1 } }
  \transition{done}{ \condition{ v > 0 } \action{ next->v = 0; } \weight{ 2 } }
  \transition{serve}{ \condition{ n > 0 } \action{ next->n = n - 1; } \rate{ 2.0 } }"""


@pytest.mark.parametrize("vanishing", ["skip", "count"])
@pytest.mark.parametrize("start", ["n = 0; v = 0;", "n = 1; v = 1;"])
def test_vanishing_states_are_skipped_or_counted(team, vanishing, start):
    source = dnamaca(BATCHES.replace("TOP", "200"), "n, v", start)
    kept, whole = agrees(team, source, target="n == 3", vanishing=vanishing)
    assert kept.report.vanishing_matters == whole.report.vanishing_matters
    texts = ["P=? [ F<=2 n=3 ]", "P=? [ n<5 U[1,2] n=3 ]"]
    found = [
        hp.check(source, texts, vanishing=vanishing, truncate=flag, comm=team)["results"] for flag in (False, True)
    ]
    assert [each["value"] for each in found[1]] == pytest.approx([each["value"] for each in found[0]], abs=2e-10)
    if vanishing == "count":
        kept, whole = agrees(team, source, target="v == 2", vanishing=vanishing)
        assert kept.report.instant_probability == pytest.approx(whole.report.instant_probability)


def test_immediate_transitions_without_end_are_refused(team):
    endless = BATCHES.replace("n < TOP", "1").replace("next->v = 2;", "")
    with pytest.raises(hp.InputError, match="immediate transitions fire in a row"):
        hp.passage(dnamaca(endless, "n, v", "n = 0; v = 0;"), target="n == 3", truncate=True, comm=team)


JUMPS = r"""
  \transition{up}{ \condition{ n < TOP } \action{ next->n = n + 1; } \weight{ 1 }
    \sojourntimeLT{ return erlangLT(3, 2, s); } }
  \transition{down}{ \condition{ n > 0 } \action{ next->n = n - 1; } \weight{ 2 }
    \sojourntimeLT{ return erlangLT(5, 3, s); } }"""


def test_an_unbounded_semi_markov_model(team):
    bounded, endless = (dnamaca(JUMPS.replace("n < TOP", guard), initial="n = 2;") for guard in ("n < 60", "1"))
    for asked in (
        {"target": "n == 0"},
        {"source": "n > 1", "target": "n == 0"},
        {"target": "n == 9", "quantiles": [], "moments": 0},
    ):
        whole, kept = (hp.passage(each, times=TIMES, tolerance=1e-7, comm=team, **asked) for each in (bounded, endless))
        assert np.abs(kept.cdf(TIMES) - whole.cdf(TIMES)).max() <= kept.error_bound + whole.error_bound < 1e-6
    for ask in (
        lambda each: hp.steady(each, "n", comm=team),
        lambda each: hp.transient(each, "n", times=TIMES, comm=team),
    ):
        assert ask(endless)["measures"][0]["mean"] == pytest.approx(ask(bounded)["measures"][0]["mean"], abs=1e-7)


@pytest.mark.parametrize(
    ("delay", "second"), [("erlang(8, 4)", 0.3125), pytest.param("det(0.5)", 0.25, marks=pytest.mark.slow)]
)
def test_an_unbounded_queue_with_a_timer_has_the_means_of_pollaczek_and_khinchine(team, delay, second, caplog):
    body = r"""\transition{arrive}{ \condition{ 1 } \action{ next->n = n + 1; } \rate{ 1.0 } }
      \transition{serve}{ \condition{ n > 0 } \action{ next->n = n - 1; } \delay{ DELAY } }""".replace("DELAY", delay)
    queue = dnamaca(body, initial="n = 1;")
    (length,) = hp.steady(queue, "n", comm=team)["measures"]
    assert abs(length["mean"] - (0.5 + second)) <= length["error_bound"] < 1e-2 and "unstable" not in caplog.text
    assert hp.passage(queue, target="n == 0", comm=team).mean() == pytest.approx(
        1.0, rel=0.02 if "det" in delay else 1e-7
    )


QUEUE = "ctmc const double mu = 2; module m n : int init 1; [] true -> 1:(n'=n+1); [] n>0 -> mu:(n'=n-1); endmodule"


def test_sweeps_sizes_and_derivatives(team):
    queue, asked = hp.loads(QUEUE, language="prism"), {"target": "n = 0", "comm": team}
    cases = hp.sweep(queue, {"mu": [2.0, 3.0]}, **asked)["cases"]
    assert [case["moments"][0] for case in cases] == pytest.approx([1.0, 0.5], rel=1e-8)
    assert hp.size(queue, vary={"mu": (2, 9)}, require="mean <= 0.21", **asked)["value"] == 6
    slopes = hp.passage(queue, sensitivity="mu", times=[1.0], **asked).sensitivities["mu"]
    assert slopes["mean"] == pytest.approx(-1.0, rel=1e-5)


def test_a_later_time_keeps_more_states_and_a_pickle_goes_on(team):
    queue = model("prism", *birth_and_death(3.0, 2.0, start=1))
    result = hp.passage(queue, target="n = 0", times=[1.0], quantiles=[], moments=0, comm=team)
    copy, states = pickle.loads(pickle.dumps(result)), result.report.states
    assert copy.cdf_interval(1.0) == result.cdf_interval(1.0)
    for law in (result, copy):
        assert abs(law.cdf(90.0) - busy_period_cdf(3.0, 2.0, [90.0])[0]) <= law.error_bound <= 1e-10
        assert law.report.states > states
    stable = pickle.loads(pickle.dumps(hp.passage(hp.loads(QUEUE, language="prism"), target="n = 0", comm=team)))
    assert stable.moment(3) == pytest.approx(36.0, rel=1e-6) and stable.lst(1.0) == pytest.approx(2 - math.sqrt(2))
    with pytest.raises(hp.RunError, match="within the mass that truncation loses"):
        stable.isf(1e-15)


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({"target": [3]}, "have no fixed numbers"),
        ({"source": {0: 0.5, 1: 0.5}}, "have no fixed numbers"),
        ({"source": "a > 0", "weighting": "uniform"}, "cannot have uniform weights"),
        ({"method": "simulation"}, "a simulation keeps no states"),
        ({"schedule": {"time": [0.0], "mu": [1.0]}}, "a schedule needs the whole chain"),
        ({"source": "a < 0"}, "no source state"),
    ],
)
def test_what_needs_the_whole_chain_is_refused(team, asked, message):
    with pytest.raises(hp.InputError, match=message):
        hp.passage(model("prism", *tandem()), **{"target": "b > 2", "truncate": True, "comm": team, **asked})
