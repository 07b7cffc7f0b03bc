"""Steady states, transients and properties with \\delay timers, against closed forms."""

import math

import hydra_passage as hp
import numpy as np
import pytest
from support import CONFIGS
from timer_models import delay, queue, race, rate, repair, timed


def test_a_queue_with_a_fixed_service_has_the_mean_of_pollaczek_and_khinchine(tmp_path):
    found = hp.steady(queue(tmp_path, "det(1)", 30), ["n", "throughput(serve)"], max_states=10_000)
    for row, truth in zip(found["measures"], (0.75, 0.5), strict=True):
        assert abs(row["mean"] - truth) <= row["error_bound"] + 1e-12 < 0.02
    assert found["error_kind"] == "estimated" and found["fit_error"] > 0 and found["phases"] == 256


@pytest.mark.parametrize("lump", [False, True])
def test_phases_are_hidden(tmp_path, lump):
    model = repair(tmp_path, "erlang(2, 3)")
    found = hp.steady(model, lump=lump, distribution=not lump)
    assert found["measures"] == [{"name": "x", "mean": pytest.approx(0.6)}] and "fit_error" not in found
    assert [variable["name"] for variable in hp.info(model)["variables"]] == ["x"]
    if not lump:
        assert found["distribution"]["states"].tolist() == [[0], [1]]
        assert found["distribution"]["probability"] == pytest.approx([0.4, 0.6])


def test_a_count_has_firings_and_no_steps_of_phases(tmp_path):
    counted = "\\performance{\\countmeasure{all}{\\transition{all}}}"
    assert hp.steady(repair(tmp_path, "erlang(2, 3)", passage=counted))["measures"][0]["mean"] == pytest.approx(0.8)


def clocks(folder):
    return timed(folder, "a, b", ("one", "", "a = !a", delay("det(1)")), ("two", "", "b = !b", delay("det(1)")))


def test_clocks_in_lockstep_have_no_steady_state_in_phases(tmp_path):
    with pytest.raises(hp.InputError, match="side by side"):
        hp.steady(clocks(tmp_path), "a == b")


def test_a_clock_that_has_lost_its_beat_has_a_bound_that_says_so(tmp_path, caplog):
    found = hp.transient(clocks(tmp_path), "a", times=[200.5], max_states=2000)
    assert found["measures"][0]["error_bound"] >= 0.5 and "lose the beat" in caplog.text


def test_a_transient_is_within_its_bound():
    t = np.array([0, 1, 2, 3.0])
    found = hp.transient(CONFIGS / "hedge.mod", "done", times=t, tolerance=0.02, accumulated=True)
    row, truth = found["measures"][0], 1 - np.exp(-np.maximum(t, 2 * t - 2))
    assert abs(row["mean"] - truth).max() <= row["error_bound"] <= 0.02 and np.array_equal(found["t"], t)
    assert row["accumulated"][1] == pytest.approx(math.exp(-1), abs=1e-4)


def test_a_transient_distribution_is_over_the_model_s_own_states():
    found = hp.transient(CONFIGS / "hedge.mod", times=[0.5], tolerance=1e-3, distribution=True)
    assert [row["name"] for row in found["measures"]] == found["distribution"]["variables"] == ["sent", "done"]
    assert found["distribution"]["probability"] == pytest.approx(np.array([[0.6065, 0.3935, 0, 0]]), abs=1e-3)


def test_the_bound_covers_the_very_time_of_a_jump(tmp_path):
    model = race(tmp_path, delay("det(2)"))
    row = hp.transient(model, "x", times=[2.0], max_states=2000)["measures"][0]
    assert 1 - row["mean"][0] <= row["error_bound"]
    row = hp.check(model, "P=? [ F<=2 x=1 ]", max_states=2000)["results"][0]
    assert 1 - row["value"] <= row["error_bound"]


def test_properties_are_within_their_bounds(tmp_path):
    asked = ["P=? [ F x=1 ]", "P=? [ F<=0.5 x>0 ]", "S=? [ x=2 ]"]
    found = hp.check(race(tmp_path, rate(1.0), delay("det(1)")), asked, tolerance=1e-3)
    for row, truth in zip(found["results"], (1 - math.exp(-1), 1 - math.exp(-0.5), math.exp(-1)), strict=True):
        assert abs(row["value"] - truth) <= row["error_bound"] <= 1e-3 and row["error_kind"] == "estimated"


def test_the_next_step_is_refused(tmp_path):
    with pytest.raises(hp.InputError, match="X is not supported"):
        hp.check(repair(tmp_path, "det(1)"), "P=? [ X x=1 ]")
