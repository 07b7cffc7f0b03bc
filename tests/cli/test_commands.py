import json
import math
import subprocess
import sys
from pathlib import Path

import hydra_passage as hp
import numpy as np
import pytest
from commands import TREE, TREE_CDF, files_in
from hydra_passage import __version__
from hydra_passage.cli.parser import COMMANDS
from scipy import stats
from support import CONFIGS, ROOT, hydra


def test_passage_prints_one_object_with_the_promised_keys(run):
    done = run("passage", TREE, "--times", "1,2,5,10", "--moments", "3", "--json")
    result = done.json
    assert done.out.count("\n") == 1
    fixed = {"format": 1, "version": __version__, "method": "uniformization", "engine": "native", "ranks": 1}
    sizes = {"weighting": "stationary", "states": 5544, "transitions": 24192, "sources": 252, "targets": 252}
    assert result.items() >= {**fixed, **sizes, "reach_probability": 1.0, "resumed_from": 0}.items()
    assert dict(zip(result["t"], result["cdf"], strict=True)) == pytest.approx(TREE_CDF[6], abs=1e-9)
    assert list(result["quantiles"]) == ["0.5", "0.9", "0.95", "0.99"]
    assert result["quantiles"]["0.99"] == pytest.approx(8.782265368814203, abs=1e-8)
    assert result["moments"] == pytest.approx([2.320991574920304, 8.609014658915735, 45.685645500938], rel=1e-8)
    assert 0 < result["error_bound"] <= 1e-10 and result["iterations"] > 0 and len(result["peak_rss_mb"]) == 1
    assert result["seconds"].keys() >= {"generate", "weights", "partition", "iterate", "total"}


def test_flags_override_the_file(run):
    words = "-c", "stages=5", "-c", "mu=2", "--source", "n == 1", "--target", "n == 4", "--times", "0:0.3:0.1"
    result = run("passage", "erlang.mod", *words, "--quantiles", "none", "--moments", "0", "--json").json
    assert result["t"] == [0, 0.1, 0.2, 0.3]
    assert result["pdf"] == pytest.approx(stats.gamma(3, scale=0.5).pdf(result["t"]), abs=1e-9)
    assert (result["quantiles"], result["moments"]) == ({}, [])
    assert result["model"]["constants"] == {"stages": "5", "mu": "2"}


def test_without_times_the_grid_covers_the_distribution_and_the_table_fits_a_screen(run):
    assert run("passage", "erlang.mod", "--json").json["cdf"][-1] >= 0.999
    lines = run("passage", "erlang.mod").out.splitlines()
    assert len(lines) < 40
    assert f"p50     {stats.gamma(2).median():.10g}" in lines


def test_an_infinite_value_is_null_in_json_and_inf_in_a_table(run):
    words = "passage", "erlang.mod", "--exclude", "n == 1", "--times", "1"
    result = run(*words, "--json").json
    assert (result["reach_probability"], result["moments"], result["quantiles"]["0.5"]) == (0, [None, None], None)
    assert ["mean", "inf"] in [line.split() for line in run(*words, "--plot", "never.png").out.splitlines()]
    assert Path("never.png").exists()


def test_generate_partition_and_passage_share_a_chain_file(run):
    assert run("generate", TREE, "-o", "tree.h5", "--no-prune", "--json").json["rows"] == 5544
    figures = run("partition", "tree.h5", "--parts", 4, "--plot", "matrix.png", "--json").json
    assert (figures["format"], figures["parts"], np.sum(figures["matrix"])) == (1, 4, figures["elements_sent"])
    assert "5,544 rows in 3 parts" in run("partition", "tree.h5", "--parts", 3).out
    assert run("passage", "tree.h5", "--times", 2, "--json").json["cdf"] == pytest.approx([TREE_CDF[6][2]], abs=1e-9)
    assert run("plot", "tree.h5").code == 0
    assert files_in() == ["erlang.mod", "matrix.png", "tree.h5", "tree.png"]


def test_info_gives_sizes_and_ranges(run):
    rows = [line.split() for line in run("info", "erlang.mod", "-c", "stages=1500").out.splitlines()]
    assert ["states", "1,501"] in rows and ["deadlocks", "1"] in rows and ["n", "0", "1,500"] in rows


def test_exact_and_validate_use_the_closed_form(run):
    result = run("exact", CONFIGS / "tree.toml", "-c", "customers=16", "--times", "1,2,5,10", "--json").json
    assert result["cdf"] == pytest.approx(list(TREE_CDF[16].values()), abs=1e-12)
    done = run("validate", CONFIGS / "tree.toml")
    assert done.code == 0 and "The methods agree" in done.out


def test_methods_that_disagree_exit_1(run, monkeypatch):
    def of_another_network(model):
        return hp.exact(hp.load(CONFIGS / "tree.toml", customers=5))

    monkeypatch.setattr("hydra_passage.api.validate.exact", of_another_network)
    done = run("validate", CONFIGS / "tree.toml", "--json")
    assert (done.code, json.loads(done.out)["agree"]) == (1, False)
    assert "disagree" in done.err


@pytest.mark.parametrize(
    ("test", "value", "met"),
    [
        ("p95 <= 8", stats.gamma(2).ppf(0.95), True),
        ("P99.9<9", stats.gamma(2).ppf(0.999), False),
        ("median > 1", stats.gamma(2).median(), True),
        ("mean >= 2.5", 2, False),
        ("std < 2", math.sqrt(2), True),
        ("cdf(5) >= 0.9", 1 - 6 * math.exp(-5), True),
        ("sf( 15 ) < 1e-6", 16 * math.exp(-15), False),
        ("reach_probability >= 1", 1, True),
    ],
)
def test_a_missed_requirement_exits_1_and_the_result_is_still_saved(run, test, value, met):
    done = run("passage", "erlang.mod", "--times", 1, "--require", "mean < 9", "--require", test, "--out", "r")
    assert (done.code, "is missed" in done.err, "MISSED" in done.out) == (int(not met), not met, not met)
    checked = json.loads(Path("r/erlang.passage.json").read_text())["requirements"][1]
    assert (checked["value"], checked["met"]) == (pytest.approx(value, rel=1e-8, abs=1e-10), met)


def test_a_passage_that_may_never_end_misses_every_upper_bound(run):
    assert run("passage", "erlang.mod", "--exclude", "n == 1", "--require", "p50 <= 1e300").code == 1


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ([], "name a command"),
        (["pasage"], "did you mean 'passage'?"),
        (["passage"], "required: MODEL"),
        (["passage", "erlang.mo"], "did you mean 'erlang.mod'?"),
        (["generate", "erlang.mod"], "required: -o"),
        (["plot", "erlang.mod"], "erlang.mod:2:1: this is not JSON"),
        (["partition", "erlang.mod", "--parts", "0"], "--parts"),
    ],
)
def test_bad_usage_exits_2_with_one_line(run, words, cause):
    done = run(*words)
    assert (done.code, done.out, done.err.count("\n")) == (2, "", 1)
    assert cause in done.err


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--quantile 0.5", "did you mean '--quantiles'?"),
        ("--target n == 1", "needs quotes"),
        ("--target m==1", "--target: unknown name 'm'"),
        ("--target n==7", "no target state"),
        ("--times 0:1:0,1", "decimal comma"),
        ("--times 1:2", "START:STOP:STEP"),
        ("--times 0:1e9:1e-9", "longer step"),
        ("--times=-1", "not negative"),
        ("--times nan", "finite"),
        ("--quantiles 0,5", "decimal comma"),
        ("--quantiles 95", "0.95"),
        ("--moments 1.5", "whole number"),
        ("--tolerance 0,001", "decimal comma"),
        ("--tolerance 2", "between 0 and 1"),
        ("--weighting embeded", "did you mean 'embedded'?"),
        ("--compat hydra-1", "hydra-0.9"),
        ("--ranks 0", "from 1 up"),
        ("--checkpoint-every 5", "needs --checkpoint"),
        ("--require p95", "'p95 <= 8'"),
        ("--require p999<3", "p99.9"),
        ("--require maen<3", "did you mean 'mean'?"),
        ("--plot picture.doc", ".png"),
        ("-c mu", "NAME=VALUE"),
        ("-c nu=3", "nu"),
        ("-c mu=-1", "erlang.mod:5:"),
        ("--case 0", "a sweep"),
    ],
)
def test_bad_input_exits_2_and_leaves_nothing(run, words, cause):
    done = run("passage", "erlang.mod", "--out", "r", "--plot", "p/a.png", "--json", *words.split())
    assert (done.code, done.out, done.err.count("\n")) == (2, "", 1)
    assert cause in done.err
    assert [path.name for path in Path().iterdir()] == ["erlang.mod"]


def test_remarks_go_to_stderr_unless_quiet(run):
    words = "passage", CONFIGS / "buffer.tra", "--target", "full", "--json"
    loud, quiet = run(*words), run(*words, "--quiet")
    assert loud.err == "hydra: no source is given, so the passage starts in the initial state\n"
    assert (quiet.err, quiet.json["cdf"]) == ("", loud.json["cdf"])


@pytest.mark.parametrize("name", COMMANDS)
def test_every_command_has_help_with_examples_and_is_in_the_manual(run, name):
    done = run(name, "--help")
    assert done.code == 0 and f"examples:\n  hydra {name}" in done.out
    assert f"`hydra {name}" in (ROOT / "docs" / "commands.md").read_text()


def modules_after(*words):
    program = "import sys; from hydra_passage.cli import main; code = main(); print(*sys.modules); sys.exit(code)"
    done = subprocess.run([sys.executable, "-c", program, *map(str, words)], capture_output=True, text=True, check=True)
    return set(done.stdout.splitlines()[-1].split())


@pytest.mark.parametrize("words", [["--help"], ["--version"], ["passage", "--help"], ["submit", "--help"]])
def test_help_imports_no_numerical_library(words):
    assert not modules_after(*words) & {"numpy", "numba", "rich", "matplotlib"}


def test_a_serial_run_imports_nothing_needless():
    assert not modules_after("passage", TREE) & {"mpi4py", "matplotlib", "h5py", "rich"}


def test_the_installed_command_tells_its_version():
    assert hydra("--version").stdout == f"hydra {__version__}\n"


def test_examples_are_listed_and_copied_but_replace_nothing(run):
    assert "tree.mod" in run("examples").out
    assert run("examples", "my models").code == run("examples", "my models").code == 0
    assert files_in("my models") == files_in(CONFIGS)
    Path("my models/tree.mod").write_text("mine")
    assert run("examples", "my models").code == 2
    assert Path("my models/tree.mod").read_text() == "mine"
