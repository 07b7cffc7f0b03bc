"""Passages that may not end, measured times and simulated results, as the commands show them."""

import csv
import json
import math
import re
from pathlib import Path

import hydra_passage as hp
import numpy as np
import pytest
from hydra_passage.output import files, notebook, passages, records, tables
from scipy import stats
from support import hydra_json

# A share 1 / (1 + lose) of the passages end, after an exponential time of rate 1 + lose.
RACE = r"""
\model{
  \constant{lose}{3.0}
  \statevector{ \type{int}{ n } } \initial{ n = 0; }
  \transition{win}{ \condition{ n == 0 } \action{ next->n = 1; } \rate{ 1 } }
  \transition{fail}{ \condition{ n == 0 && lose > 0 } \action{ next->n = 2; } \rate{ lose } }
}
\passage{ \targetcondition{ n == 1 } }
"""
ENDING = stats.expon(scale=1 / 4)
MEASURED = np.random.default_rng(1).exponential(250, 4000).round(3)


@pytest.fixture(autouse=True)
def race(run):
    Path("race.mod").write_text(RACE)
    Path("seen.csv").write_text("size,ms\n" + "".join(f"{k % 7},{time}\n" for k, time in enumerate(MEASURED)))


AGAINST = "--against", "seen.csv", "--column", "ms", "--scale", "0.001"


def test_the_table_also_shows_the_passages_that_end(run):
    found = run("passage", "race.mod", "--json").json
    assert found["quantiles"]["0.99"] is None and "conditional" not in found
    assert found["conditional_quantiles"] == {key: pytest.approx(ENDING.ppf(float(key))) for key in found["quantiles"]}
    assert re.search(
        r"p99 of those that end +1.151292546\nmean of those that end +0.25\n", run("passage", "race.mod").out
    )
    assert "conditional_quantiles" not in run("passage", "erlang.mod", "--json").json


@pytest.mark.parametrize("flags", [(), ("--checkpoint", "saved"), ("--method", "euler")])
def test_conditional_changes_every_answer_but_the_reach_probability(run, flags):
    words = "passage", "race.mod", "--conditional", "--times", "0.5,1", *flags
    found = run(*words, "--require", "p99 < 1.2", "--require", "reach_probability < 0.3", "--json").json
    assert (found["conditional"], found["reach_probability"]) == (True, pytest.approx(0.25))
    assert found["cdf"] == pytest.approx(ENDING.cdf([0.5, 1]), abs=found["error_bound"]) and found["error_bound"] < 1e-8
    assert found["moments"] == pytest.approx([0.25, 0.125]) and "conditional_quantiles" not in found
    assert run(*words, "--require", "mean < 0.2").code == 1 and "of the passages that end" in run(*words).out


@pytest.mark.slow
@pytest.mark.parametrize("flags", [("--conditional", *AGAINST), (), ("--method", "euler")])
def test_two_ranks_agree(flags):
    found = hydra_json("passage", "race.mod", "--times", "0.01", *flags, ranks=2)
    assert found.get("conditional_quantiles", found["quantiles"])["0.99"] == pytest.approx(ENDING.ppf(0.99))


def test_a_passage_that_never_ends_is_refused(run):
    done = run("passage", "race.mod", "--exclude", "n == 1", "--conditional")
    assert done.code == 2 and "never ends" in done.err


def test_a_sweep_has_columns_for_those_that_end(run):
    assert run("passage", "race.mod", "-c", "lose=0,3", "--quantiles", 0.9, "--out", "out", *AGAINST).code == 0
    rows = list(csv.DictReader(Path("out/race.passage.csv").read_text().splitlines()))
    assert [float(row["conditional_p90"]) for row in rows] == pytest.approx([math.log(10), math.log(10) / 4])
    assert rows[1]["p90"] == "inf" and float(rows[0]["distance"]) > 0.4 > 0.03 > float(rows[1]["distance"])


@pytest.mark.parametrize("command", [("simulate",), ("passage", "--method", "simulation")])
@pytest.mark.parametrize("conditional", [(), ("--conditional",)])
def test_a_simulated_result_has_intervals_whatever_the_command(run, command, conditional):
    words = command[0], "race.mod", *command[1:], "--samples", 20000, "--seed", 3, "--confidence", 0.999, *conditional
    found = run(*words, "--json").json
    low, high = found["quantile_intervals" if conditional else "conditional_quantile_intervals"]["0.99"]
    assert low < ENDING.ppf(0.99) < high and found["reach_interval"][0] < 0.25 < found["reach_interval"][1] < 0.3
    assert re.search(r"estimate +99.9% low +99.9% high", run(*words).out)
    assert all(panel.collections for panel in hp.plot(found).axes[1:3])


@pytest.mark.parametrize("command", ["passage", "simulate"])
def test_measured_times_are_compared_saved_and_drawn_later(run, command):
    done = run(command, "race.mod", *AGAINST, "--out", "out", "--plot", "now.png")
    assert "4,000 times in seen.csv, against the passages that end" in done.out and Path("now.png").exists()
    saved = Path(f"out/race.{command}.json")
    against, expected = json.loads(saved.read_text())["against"], stats.kstest(MEASURED / 1000, ENDING.cdf).statistic
    assert (
        against["distance"] == pytest.approx(expected, abs=against["error_bound"] + 1e-9) and len(against["t"]) <= 240
    )
    for panel, curve in zip(hp.plot(saved).axes[1:3], ("cdf", "sf"), strict=True):
        assert any(list(line.get_ydata()[:-1]) == against[curve][:-1] for line in panel.get_lines())
    saved.write_text(json.dumps(json.loads(saved.read_text()) | {"against": against | {"cdf": [0.5]}}))
    assert "damaged" in run("plot", saved, "-o", "later.png").err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--against", "absent.csv"), "absent.csv"),
        (("--against", "seen.csv", "--column", "mss"), "mss"),
        (("--column", "ms"), "--against"),
        ((*AGAINST, "--scale", "0"), "above 0"),
    ],
)
def test_bad_data_is_refused_before_the_solve(run, flags, message):
    done = run("passage", "race.mod", "--max-states", 1, *flags)
    assert done.code == 2 and message in done.err


def test_submit_checks_the_data_as_it_does_the_model(run):
    submit = "submit", "--dry-run", "--", "passage", "race.mod", "--against"
    assert run(*submit, "seen.csv", "--column", "mss").code == 2
    later = run(*submit, "later.csv")
    assert later.code == 0 and "no file later.csv yet" in later.err and "later.csv" in later.out


def test_the_figures_of_a_network_are_shown(run):
    record = run("simulate", "race.mod", "--samples", 100, "--json").json
    record |= {"losses": {"dropped": 0.5, "abandoned": 0.0, "timed_out": 0.25}, "replications": 8, "warm_up": 12.5}
    record |= {"loss_intervals": {"dropped": [0.4, 0.6], "timed_out": [0.2, 0.3]}, "predicted_states": 8.8e21}
    record |= {"phases": 6, "fit_error": 0.001}
    for text in (passages.distribution(record), re.sub("<[^>]*>", " ", notebook.as_html(record))):
        assert re.search(r"dropped +0.5 +0.4 +0.6\s+timed out +0.25 +0.2 +0.3", text) and "abandoned" not in text
        for words in ("8 replications", "warm-up 12.5", "about 8.8e+21 states", "6 phases", "0.001 from phases"):
            assert words in text


def test_long_run_measures_show_their_intervals_and_bounds():
    measures = [{"name": "n", "mean": 2.0, "interval": [1.5, 2.5]}, {"name": "m", "mean": 3.0, "error_bound": 1e-9}]
    record = records.plain({"measures": measures, "confidence": 0.95})
    assert " ".join(tables.steady(record).split()) == "measure mean 95% low 95% high error bound n 2 1.5 2.5 m 3 1e-09"
    assert files.as_csv(record).split() == ["n,m,low(n),high(n),error_bound(m)", "2.0,3.0,1.5,2.5,1e-09"]
