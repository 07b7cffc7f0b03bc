"""Measures at given times under a schedule, against an ODE solver."""

import hydra_passage as hp
import numpy as np
import pytest
from hydra_passage.core.errors import InputError, RunError, TooLarge
from schedules import DAY, EMPTY, PERIOD, N, dense, queue
from scipy.integrate import quad
from support import hydra_json

TIMES = [7.0, 0.0, 1.5, 2.0, 12.25, 2.0]


@pytest.mark.collective
@pytest.mark.parametrize(("period", "source"), [(None, None), (PERIOD, None), (PERIOD, "init")])
def test_means_throughputs_and_distributions_match_an_ode_solver(period, source, engine):
    asked = {"times": TIMES, "accumulated": True, "distribution": True, "estimators": "variance", "engine": engine}
    found = hp.transient(queue(), ["n", "throughput(serve)"], source=source, schedule=DAY, period=period, **asked)
    chain = dense(period)
    first = EMPTY if source else chain.first(EMPTY)
    p = np.array([chain.moved(first, 0, t, by_ode=True) for t in TIMES])
    assert np.abs(found["distribution"]["probability"] - p).sum(axis=1).max() <= found["error_bound"] + 1e-11 < 1e-10
    length, served = found["measures"]
    assert length["variance"] == pytest.approx(p @ N**2 - (p @ N) ** 2, abs=1e-9)
    assert served["mean"] == pytest.approx(
        [x @ np.minimum(N, DAY["c"][chain.row(t)]) for x, t in zip(p, TIMES, strict=True)]
    )
    changes = [time for time, _ in chain.changes(0, 6.9)]
    assert length["accumulated"][0] == pytest.approx(
        quad(lambda t: chain.moved(first, 0, t) @ N, 0, 7, points=changes)[0]
    )
    assert found["error_kind"] == ("estimated" if period and not source else "proven")


@pytest.mark.collective
def test_paths_start_in_the_sources_and_stop_in_the_excluded_states():
    asked = {"source": "n > 0 & n < 4", "exclude": "n = 0", "target": "n > c", "times": TIMES}
    (found,), chain = hp.transient(queue(), schedule=DAY, period=PERIOD, **asked)["measures"], dense(PERIOD)
    start = chain.first(EMPTY) * (N > 0) * (N < 4)
    p = [chain.stopped(N == 0).moved(start / start.sum(), 0, t) @ (DAY["c"][chain.row(t)] < N) for t in TIMES]
    assert found["mean"] == pytest.approx(p, abs=1e-10)


@pytest.mark.collective
@pytest.mark.parametrize(("period", "source"), [(None, None), (PERIOD, None), (PERIOD, "init")])
def test_a_network_has_the_lengths_of_the_same_model(period, source):
    rows = {
        "time": DAY["time"],
        "nodes.a.arrivals": DAY["lam"],
        "nodes.a.servers": DAY["c"],
        "nodes.a.capacity": DAY["top"],
    }
    network, asked = hp.network(nodes={"a": {"arrivals": 0.5, "rate": 1.0}}), {"period": period, "source": source}
    (found,) = hp.transient(network, times=TIMES, schedule=rows, **asked)["measures"]
    (expected,) = hp.transient(queue(), times=TIMES, schedule=DAY, **asked)["measures"]
    assert found["name"] == "a" and found["mean"] == pytest.approx(expected["mean"], abs=1e-10)


def test_timers_run_through_the_changes():
    text = r"""\model{ \statevector{ \type{short}{ x } } \initial{ x = 0; } \constant{a}{1.0}
    \transition{done}{ \condition{x == 0} \action{next->x = 1;} \delay{erlang(3.0, 2)} }
    \transition{lost}{ \condition{x == 0} \action{next->x = 1;} \rate{a} } }"""
    found = hp.transient(hp.loads(text, language="dnamaca"), times=[1], schedule={"time": [0, 0.5], "a": [0, 2]})
    assert found["measures"][0]["mean"] == pytest.approx([1 - 4 * np.exp(-4)], abs=1e-10)


def test_what_cannot_be_answered_is_refused_by_name():
    with pytest.raises(TooLarge, match="periods from the start"):
        hp.transient(queue(), source="init", times=[1e9], schedule=DAY, period=PERIOD)
    with pytest.raises(InputError, match="lump=True does not go with schedule="):
        hp.transient(queue(), times=[1], schedule=DAY, lump=True)
    network = hp.network(nodes={"a": {"arrivals": 0.5, "rate": 1.0}})
    with pytest.raises(InputError, match="leave out exclude="):
        hp.transient(network, exclude="a > 2", times=[1], schedule={"time": [0], "nodes.a.rate": [2]})


@pytest.mark.slow
def test_the_command_takes_a_schedule_for_a_file_that_is_overloaded_as_it_stands(tmp_path):
    (tmp_path / "a.toml").write_text('kind = "network"\n[nodes.a]\narrivals = 5.0\nrate = 1.0\n')
    (tmp_path / "day.csv").write_text("time,nodes.a.arrivals\n0,0.5\n1,0.5\n")
    found = hydra_json("transient", "a.toml", "--schedule", "day.csv", "--period", 2, "--times", "0.5", cwd=tmp_path)
    assert found["measures"][0]["mean"] == pytest.approx([1.0], abs=1e-8)


FORK = """ctmc const double a = 1; const double b = 1;
module m x : [0..2] init 0; [] x = 0 -> a : (x' = 1); [] x = 0 -> b : (x' = 2); endmodule"""


@pytest.mark.collective
def test_each_closed_class_keeps_what_the_schedule_sends_it_or_the_run_fails():
    def share(rate):
        rows = {"time": [0, 1], "a": [rate, 0], "b": [0, rate]}
        return hp.transient(hp.loads(FORK, language="prism"), "x = 1", times=[0], schedule=rows, period=2)

    assert share(0.01)["measures"][0]["mean"] == pytest.approx([1 / (1 + np.exp(-0.01))], abs=1e-10)
    for rate in (1e-12, 1e-17):
        with pytest.raises(RunError, match="the periodic steady state"):
            share(rate)
