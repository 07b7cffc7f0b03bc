"""`sweep`: cases from Python, their table, the cases that fail, and the states that they share."""

import math

import hydra_passage as hp
import numpy as np
import pandas as pd
import pytest
from hydra_passage.problems import exploration
from support import CONFIGS

WALK = """
ctmc
const int N = 3; const double up = 1; const double down = 1; const double jump = 0; const double drag = 0;
module walk
  x : [0..N + 2];
  [] x < N -> up - drag * x : (x'=x+1);
  [] x > 0 -> down : (x'=x-1);
  [far] x = 1 -> jump : (x'=N+2);
endmodule
"""


@pytest.fixture
def searches(monkeypatch):
    """The models whose states have been searched for."""
    found, generate = [], exploration.generate
    monkeypatch.setattr(exploration, "generate", lambda model, *rest: found.append(model) or generate(model, *rest))
    return found


@pytest.mark.collective
def test_an_unstable_case_is_a_marked_row_and_the_others_run():
    queue = hp.network(nodes={"q": {"arrivals": 2.0, "rate": 1.0}})
    frame = hp.sweep(queue, {"nodes.q.rate": [1.5, 3, -1, 6]}, quantiles=[0.99], require="mean < 0.5").to_frame()
    assert frame["nodes.q.rate"].tolist() == [1.5, 3, -1, 6]
    assert frame["status"].tolist() == ["unstable", "ok", "refused", "ok"]
    assert frame["p99"].tolist() == pytest.approx([math.nan, math.log(100), math.nan, math.log(100) / 4], nan_ok=True)
    assert frame["mean < 0.5"][[1, 3]].tolist() == [False, True]
    assert "its load is 1.33333" in frame["error"][0] and frame["error"][1] == ""


@pytest.mark.collective
@pytest.mark.parametrize(
    ("cases", "count"),
    [
        ({"up": [1, 2.5, 4], "down": [0.5, 3]}, 1),
        ({"drag": [0, 0.1, 0.2]}, 1),
        ({"N": [2, 3], "up": [1, 2]}, 2),
        # A rate that becomes positive reaches more states, and one that becomes 0 fewer.
        ({"jump": [0, 1, 2, 0.0]}, 3),
        ({"drag": [0.25, 0.5, 0.3]}, 3),
    ],
)
def test_the_states_are_searched_for_only_when_they_may_have_changed(searches, cases, count):
    swept = hp.sweep(hp.loads(WALK, language="prism"), cases, target="x = 2", times=[1.0])
    assert len(searches) == count
    for case in swept["cases"]:
        alone = hp.passage(hp.loads(WALK, language="prism", **case["case"]), target="x = 2", times=[1.0])
        assert (case["states"], case["transitions"]) == (alone.report.states, alone.report.transitions)
        assert [*case["cdf"], case["moments"][0]] == pytest.approx([alone.cdf(1.0), alone.mean()], rel=1e-12)


def test_a_rate_that_becomes_negative_is_reported_as_it_is_alone():
    swept = hp.sweep(hp.loads(WALK, language="prism"), {"drag": [0.1, 0.75]}, target="x = 2")
    assert "is -0.5 in state (x=2)" in swept["cases"][1]["error"]


def test_the_states_between_actions_and_of_a_network_are_shared_too(searches):
    hp.sweep(hp.loads(WALK, language="prism", jump=1), {"up": [1, 2, 3]}, start="far", stop="far")
    assert len(searches) == 2
    swept = hp.sweep(CONFIGS / "tree.toml", {"nodes.q6.rate": [1.0, 2.0]}, quantiles=[0.5])
    assert len(searches) == 3
    formula = hp.exact(hp.load(CONFIGS / "tree.toml", **{"nodes.q6.rate": 2.0}))
    assert swept.to_frame()["p50"][1] == pytest.approx(formula.median(), rel=1e-9)


def test_a_table_has_a_case_in_each_row():
    walk, rows = hp.loads(WALK, language="prism", down=0), [{"N": 2, "up": 4.0}, {"N": 3, "up": 0.5}]
    for cases in (rows, pd.DataFrame(rows)):
        assert hp.sweep(walk, cases, target="x = N").to_frame()["mean"].tolist() == pytest.approx([0.5, 6])


def test_other_commands_are_swept_too():
    walk = hp.loads(WALK, language="prism", N=1)
    steady = hp.sweep(walk, {"up": np.array([1.0, 3.0])}, command="steady", measures="x").to_frame()
    assert steady["x"].tolist() == pytest.approx([0.5, 0.75])
    over_time = hp.sweep(walk, {"up": [1, -1, 3]}, command="transient", measures="x", times=[0, 50]).to_frame()
    assert over_time["x"].tolist() == pytest.approx([0, 0.5, math.nan, 0, 0.75], nan_ok=True)
    assert over_time["status"].tolist() == ["ok", "ok", "refused", "ok", "ok"]
    formula = hp.sweep(CONFIGS / "tree.toml", {"customers": [6]}, command="exact")
    assert formula["cases"][0]["quantiles"]["0.5"] == pytest.approx(1.844882284)


def test_a_sweep_is_drawn_and_shown_without_its_failures():
    swept = hp.sweep(hp.loads(WALK, language="prism"), {"up": [1, "<b>", 2]}, target="x = 2")
    assert len(hp.plot(swept).axes[3].lines[0].get_xdata()) == 2
    assert "&lt;b&gt;" in swept._repr_html_() and "<b>" not in swept._repr_html_()
    assert repr(swept).splitlines()[2].split() == ["<b>", "refused"]


@pytest.mark.parametrize(
    ("cases", "more", "message"),
    [
        ({"upp": [1, 2]}, {}, "did you mean 'up'"),
        ({"up": [1, 2]}, {"target": "y = 1"}, r"unknown name 'y'.*\(in the case up=1\)"),
        ({"up": []}, {}, "up has no value"),
        ({}, {}, "nothing varies"),
        ([{"up": 1}, {"down": 1}], {}, "row 1 does not"),
        ({"up": range(1, 200), "down": range(1, 200)}, {}, "39,601 cases"),
        ({"up": [1]}, {"command": "steady", "require": "p50 < 1"}, "which steady"),
    ],
)
def test_a_fault_of_the_whole_sweep_is_raised(cases, more, message):
    with pytest.raises(hp.InputError, match=message):
        hp.sweep(hp.loads(WALK, language="prism"), cases, **{"target": "x = 2", **more})
