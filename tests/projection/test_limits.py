"""Truncation from the command line: requirements, chain files, checkpoints, and what happens at a limit."""

import json
import pickle
import signal
from pathlib import Path

import hydra_passage as hp
import numpy as np
import pytest
from commands import run, started, wait_for  # noqa: F401
from hydra_launch.stages import stages_of
from populations import birth_and_death, busy_period_cdf, model, tandem, written
from support import CONFIGS, hydra, hydra_json

TREE, TIMES = CONFIGS / "tree.toml", [1.0, 4.0, 12.0]
FIXTURE = Path(__file__).parent.parent / "store" / "fixtures" / "truncated-2.h5"


@pytest.fixture
def queue(tmp_path):
    (path := tmp_path / "queue.sm").write_text(written("prism", *birth_and_death(1.0, 2.0, start=1)))
    return path


def covers(record, truth):
    return np.all((np.array(record["cdf_low"]) <= truth) & (truth <= np.array(record["cdf_high"])))


def test_the_command_shows_lower_and_upper_values(run, queue):  # noqa: F811
    done = run(
        "passage", queue, "--target", "n=0", "--times", "1,4", "--tolerance", "1e-4", "--out", ".", "--plot", "a.svg"
    )
    assert done.code == 0 and "n keeps growing" in done.err and "the states that matter; lost mass" in done.out
    assert "cdf_low" in done.out and ["value", "low", "high"] in [line.split() for line in done.out.splitlines()]
    record = json.loads(Path("queue.passage.json").read_text())
    assert covers(record, busy_period_cdf(1.0, 2.0, [1, 4])) and record["lost_mass"] <= record["error_bound"] <= 1e-4
    assert record["truncated"] and record["estimated"] == ["moments"] and record["settings"]["truncate"]


def test_a_requirement_between_the_bounds_is_decided(run, queue):  # noqa: F811
    truth = busy_period_cdf(1.0, 2.0, [4.0])[0]
    words = "passage", queue, "--target", "n=0", "--tolerance", "1e-2", "--times", "4", "--json", "--require"
    for test, code in [
        (f"cdf(4) >= {truth - 1e-9:.17g}", 0),
        (f"cdf(4) >= {truth + 1e-9:.17g}", 1),
        (f"p{100 * truth:.13f} <= 4.000001", 0),
    ]:
        done = run(*words, test)
        (checked,) = json.loads(done.out)["requirements"]
        assert done.code == code and checked["met"] == (code == 0) and np.ptp(checked["interval"]) < 1e-6
    # No number of states decides a tie, and it is not met.
    done = run(*words, f"cdf(4) >= {truth:.17g}")
    assert done.code == 1 and "is missed: it is" in done.err
    rare = "passage", queue, "--target", "n=25", "--times", "1", "--quantiles", "none", "--moments", "0", "--require"
    assert run(*rare, "cdf(1) <= 1e-22").code == 0 and run(*rare, "cdf(1) <= 1e-28").code == 1


@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_without_memory_the_bounds_are_reported_and_the_command_fails(ranks, monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_NODE", str(420 * ranks))
    done = hydra("passage", TREE, "-c", "customers=22", "--truncate", "--times", "1,4,12", "--json", ranks=ranks)
    record = json.loads(done.stdout)
    assert done.returncode == 1 and "the tolerance is missed" in done.stderr and "memory" in record["shortfall"]
    assert covers(record, hp.exact(hp.load(TREE, customers=22)).cdf(TIMES))
    assert 1e-10 < record["lost_mass"] <= record["error_bound"] and record["error_kind"] == "proven"


def test_the_limit_on_states_ends_every_command_with_its_bounds(run, tmp_path):  # noqa: F811
    (path := tmp_path / "tandem.sm").write_text(written("prism", *tandem()))
    for words in [
        ("passage", "--target", "b=12"),
        ("transient", "--times", "100", "--measure", "b=0"),
        ("steady",),
        ("check", "--property", "P=? [ F<=100 b=30 ]"),
        ("generate", "--target", "b=12", "-o", "short.h5"),
    ]:
        done = run(words[0], path, *words[1:], "--max-states", "400", "--json")
        record = json.loads(done.out)
        assert done.code == 1 and "--max-states 400 allows no more" in record["shortfall"] and record["states"] <= 400
    assert run("passage", "short.h5").code == 1
    done = run("steady", path, "--max-states", "30")
    assert done.code == 1 and "no steady state is given" in done.err and not done.out


def test_the_stages_of_a_job_store_the_truncated_chain_for_its_tolerance(run):  # noqa: F811
    words = [
        "passage",
        str(TREE),
        "-c",
        "customers=9",
        "--truncate",
        "--tolerance",
        "1e-3",
        "--times",
        "1,4,12",
        "--json",
    ]
    *_, done = (run(*stage) for stage in stages_of(words, "tree", 1).values())
    assert done.code == 0 and "explored again" not in done.err and 1e-6 < json.loads(done.out)["lost_mass"] < 1e-3


def test_a_large_finite_model_is_told_of_the_flag(run):  # noqa: F811
    done = run("passage", CONFIGS / "tree.mod", "-c", "N=30", "--max-states", "1000")
    assert done.code == 2 and "keep only its likely states with --truncate" in done.err


@pytest.mark.collective
def test_a_chain_file_serves_its_own_passage_and_no_other(team, shared_path, caplog):
    source, path = hp.load(TREE, customers=10), shared_path / "tree.h5"
    written = hp.generate(source, path, truncate=True, tolerance=1e-4, comm=team)
    assert written["states"] == hp.info(path, comm=team)["states"] < 30_000 and written["error_kind"] == "proven"
    hp.partition(path, team.size, comm=team)
    stored, truth = hp.passage(path, times=TIMES, comm=team), hp.exact(source).cdf(TIMES)
    assert stored.report.lost_mass == written["lost_mass"] and "explored again" not in caplog.text
    assert np.abs(stored.cdf(TIMES) - truth).max() <= stored.error_bound <= 1e-4 and np.all(
        stored.cdf_interval(TIMES)[0] <= truth
    )
    assert pickle.loads(pickle.dumps(stored)).mean() == pytest.approx(stored.mean(), rel=1e-4)
    tighter = hp.passage(path, times=TIMES, tolerance=1e-9, comm=team)
    assert np.abs(tighter.cdf(TIMES) - truth).max() <= tighter.error_bound <= 1e-9
    asked = {"source": "init", "target": "q2 == 7", "times": TIMES, "quantiles": [], "moments": 0, "comm": team}
    assert hp.passage(path, **asked).cdf(TIMES) == pytest.approx(hp.passage(source, **asked).cdf(TIMES), abs=2e-10)
    found = [hp.transient(each, "q2 > 6", times=TIMES, comm=team)["measures"][0]["mean"] for each in (path, source)]
    assert found[0] == pytest.approx(found[1], abs=2e-10)


def test_an_unbounded_model_is_stored_with_its_passage_or_for_the_long_run(queue, tmp_path):
    hp.generate(queue, tmp_path / "own.h5", target="n=0")
    for path in (tmp_path / "own.h5", FIXTURE):
        result = hp.passage(path)
        assert np.abs(result.cdf(TIMES) - busy_period_cdf(1.0, 2.0, TIMES)).max() <= result.error_bound <= 1e-10
        assert result.report.lost_mass > 0
    assert hp.generate(queue, tmp_path / "long.h5")["error_kind"] == "estimated"
    assert hp.steady(tmp_path / "long.h5", "n")["measures"][0]["mean"] == pytest.approx(1.0)
    with pytest.raises(hp.InputError, match=r"only an \.h5 file holds what a truncated chain loses"):
        hp.generate(queue, tmp_path / "chain.mtx")
    with pytest.raises(hp.InputError, match="no chain serves this passage at all times"):
        hp.generate(model("prism", *birth_and_death(3.0, 2.0, start=1)), tmp_path / "none.h5", target="n=0")


def test_a_finished_checkpoint_spares_the_search_and_the_hops(tmp_path, caplog):
    queues = model("prism", *tandem())
    asked = {"source": "a = 1", "target": "b = 6", "times": TIMES, "weighting": "entry", "checkpoint": tmp_path}
    first = hp.passage(queues, **asked)
    with caplog.at_level("DEBUG", "hydra_passage"):
        again = hp.passage(queues, **asked)
    assert again.report.resumed_from == first.report.iterations and again.cdf(TIMES) == pytest.approx(
        first.cdf(TIMES), abs=1e-15
    )
    assert caplog.text.count("and a rim of") == 2
    for ask in (
        lambda folder: hp.steady(queues, "b", checkpoint=folder)["measures"][0]["mean"],
        lambda folder: hp.transient(queues, "b", times=[9.0], checkpoint=folder)["measures"][0]["mean"][0],
        lambda folder: hp.check(queues, "P=? [ F<=9 b=6 ]", checkpoint=folder)["results"][0]["value"],
    ):
        folder = tmp_path / str(id(ask))
        assert ask(folder) == pytest.approx(ask(folder), abs=1e-14) == ask(None)


@pytest.mark.slow
def test_a_stopped_search_goes_on_with_other_ranks(tmp_path):
    words = "passage", TREE, "-c", "customers=24", "--truncate", "--tolerance", "1e-7", "--times", "1,4,12"
    words += "--checkpoint", tmp_path, "--checkpoint-every", "0"
    with started(*words) as process:
        wait_for(process, lambda: (tmp_path / "kept-ever" / "search.h5").exists())
        process.send_signal(signal.SIGTERM)
        assert process.wait() == 75
    done = hydra(*words, "--json", ranks=2)
    assert "the search goes on from" in done.stderr
    assert covers(json.loads(done.stdout), hp.exact(hp.load(TREE, customers=24)).cdf(TIMES))


@pytest.mark.slow
def test_three_ranks_share_the_search_of_a_large_model():
    record = hydra_json(
        "passage", TREE, "-c", "customers=20", "--truncate", "--tolerance", "1e-5", "--times", "1,4,12", ranks=3
    )
    assert covers(record, hp.exact(hp.load(TREE, customers=20)).cdf(TIMES)) and record["error_bound"] <= 1e-5
    assert record["states"] < 12 * 177_100 / 3
