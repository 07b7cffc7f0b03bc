"""`hydra size` and `--sensitivity`: their text, files, pictures and exit codes."""

import csv
import json
import math
from pathlib import Path

import pytest
from support import CONFIGS, hydra_json

POOL = "size", CONFIGS / "pool.toml", "--require", "p99 <= 0.21", "--method", "exact", "--vary"


def test_a_size_prints_both_sides_of_its_edge_and_is_saved_and_drawn(run):
    done = run(*POOL, "nodes.app.servers=1:20", "--out", "r", "--plot", "size.svg")
    size, missed = (line.split() for line in done.out.splitlines()[-2:])
    assert (done.code, size[:4], missed[:4]) == (
        0,
        ["size", "nodes.app.servers", "=", "5:"],
        ["missed", *size[1:3], "4:"],
    )
    saved = json.loads(Path("r/pool.size.json").read_text())
    assert (saved["vary"], saved["value"]) == ("nodes.app.servers", 5) and saved["result"]["quantiles"]["0.99"] <= 0.21
    assert next(csv.DictReader(Path("r/pool.size.csv").read_text().splitlines()))["verdict"] == "unstable"
    assert run("plot", "r/pool.size.json", "-o", "saved.svg").code == 0
    assert all("nodes.app.servers = 5" in Path(name).read_text() for name in ("size.svg", "saved.svg"))


def test_a_size_with_no_answer_prints_what_it_tried_and_exits_1(run):
    done = run(*POOL, "nodes.app.servers=1:4", "--json")
    assert done.code == 1 and "no value of nodes.app.servers from 1 to 4 meets p99 <= 0.21" in done.err
    assert "value" not in json.loads(done.out)


def test_the_answer_is_whole_only_if_both_ends_are_written_whole(run):
    words = "size", "erlang.mod", "--require", "mean <= 0.8", "--json", "--vary"
    assert run(*words, "mu=1:9").json["value"] == 3
    assert run(*words, "mu=1:9.0").json["value"] == pytest.approx(2.5, rel=1e-7)


def test_a_sweep_of_sizes_has_a_row_for_each(run):
    done = run(
        "size", "erlang.mod", "--require", "mean <= 0.45", "--vary", "mu=1:5", "-c", "stages=1:3", "--plot", "p.svg"
    )
    assert [line.split()[:2] for line in done.out.splitlines()] == [["stages", "mu"], ["1", "3"], ["2", "5"], ["3"]]
    assert done.code == 1 and "stages=3: no value of mu" in done.err


@pytest.mark.parametrize("vary", ["mu", "mu=1", "mu=3:1", "mu=1:2:3", "mu=1,5:3", "=1:2", "nu=1:2", "stages=1:2"])
def test_a_bad_range_is_refused(run, vary):
    assert run("size", "erlang.mod", "--require", "mean < 1", "--vary", vary, "-c", "stages=2")[:2] == (2, "")


def test_sensitivities_are_ranked_saved_and_drawn(run):
    words = "exact", CONFIGS / "pool.toml", "--sensitivity", "all", "--times", "0.1,0.2"
    done = run(*words, "--out", "r", "--plot", "slopes.svg")
    header, *rows = (line.split() for line in done.out.split("\n\n")[-1].splitlines())
    assert [row[0] for row in rows] == ["nodes.app.rate", "nodes.gateway.arrivals", "nodes.gateway.rate"]
    # All rates together only change the unit of time.
    assert sum(float(row[header.index("p99") - 1]) for row in rows) == pytest.approx(-1, abs=2e-4)
    saved = json.loads(Path("r/pool.exact.json").read_text())["sensitivities"]["nodes.app.rate"]
    table = list(csv.DictReader(Path("r/pool.exact.csv").read_text().splitlines()))
    assert [float(row["d cdf / d nodes.app.rate"]) for row in table] == saved["cdf"]
    assert "Elasticity of p99" in Path("slopes.svg").read_text()


def test_conditional_sensitivities_are_of_the_passages_that_end(run):
    words = "passage", CONFIGS / "pool.toml", "-c", "nodes.app.capacity=4", "--sensitivity", "nodes.app.rate", "--json"
    whole, ending = run(*words).json, run(*words, "--conditional").json
    own = ending["sensitivities"]["nodes.app.rate"]
    assert len(own["cdf"]) == len(ending["t"]) and whole["sensitivities"]["nodes.app.rate"]["mean"] is None
    assert own["mean"] == pytest.approx(-1 / 25**2, rel=1e-6)
    assert own["quantiles"] == whole["sensitivities"]["nodes.app.rate"]["conditional_quantiles"]


@pytest.mark.slow
def test_two_ranks_size_and_differentiate(run):
    words = "erlang.mod", "-c", "stages=1"
    assert hydra_json("size", *words, "--vary", "mu=0:9", "--require", "p50 < 0.1", ranks=2)["value"] == 7
    found = hydra_json("passage", *words, "--sensitivity", "mu", ranks=2)["sensitivities"]["mu"]
    assert found["quantiles"]["0.5"] == pytest.approx(-math.log(2))
