import os
import shutil
import signal
from pathlib import Path

import hydra_passage as hp
import numpy as np
import pytest
from hydra_passage.core import progress
from hydra_passage.store import checkpoint
from stopping import SignalAt
from support import CONFIGS

pytestmark = pytest.mark.collective(ranks=3)
TIMES = [1.0, 5.0, 12.0]


def solve(folder=None, customers=4, **options):
    model = hp.load(CONFIGS / "tree.mod", N=customers)
    return hp.passage(model, **{"times": TIMES, "quantiles": [0.99], "checkpoint": folder, **options})


def stop(team, folder, title, done, number=signal.SIGUSR1, **options):
    """Only the last rank gets the signal."""
    display = SignalAt(title, done if team.rank == team.size - 1 else np.inf, number)
    with progress.shown_on(display), pytest.raises(hp.Stopped, match="the same command resumes"):
        solve(folder, **options)


def assert_same(result, customers=4):
    whole = solve(customers=customers)
    np.testing.assert_allclose(result.curves(TIMES), whole.curves(TIMES), atol=1e-13, rtol=0)
    assert result.ppf(0.99) == pytest.approx(whole.ppf(0.99), rel=1e-12)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGUSR1])
def test_a_signal_saves_the_hops_and_another_partition_resumes_them(team, shared_path, number):
    handler = signal.getsignal(number)
    stop(team, shared_path, "iterate", 100, number, partitioner="random")
    resumed = solve(shared_path, partitioner="linear")
    assert 100 <= resumed.facts["resumed_from"] < 130 and "weights" not in resumed.facts["seconds"]
    assert signal.getsignal(number) == handler
    assert_same(resumed)


def test_a_signal_saves_the_solve_for_the_weights(team, shared_path):
    stop(team, shared_path, "steady state", 1, customers=8)
    assert {path.name for path in shared_path.glob("*.h5")} == {"chain.h5", "weights-krylov.h5"}
    assert_same(solve(shared_path, customers=8), customers=8)


def test_a_damaged_snapshot_falls_back_to_the_one_before(team, shared_path, caplog):
    stop(team, shared_path, "iterate", 64, checkpoint_every=0)
    if team.rank == 0:
        os.truncate(shared_path / "hops.h5", 3000)
        os.truncate(shared_path / "passage.h5", 3000)
    resumed = solve(shared_path)
    assert resumed.facts["resumed_from"] == 48 and "hops.h5: the file is damaged" in caplog.text
    assert_same(resumed)


def test_a_finished_run_extends_to_later_times(shared_path):
    early = solve(shared_path, times=[1.0], quantiles=[])
    later = solve(shared_path)
    assert later.facts["resumed_from"] == early.facts["iterations"] < later.facts["iterations"]
    assert_same(later)


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"customers": 3}, 'constants {"N": "4"}'),
        ({"weighting": "entry"}, "weighting"),
        ({"target": "n6 > 1"}, "target"),
    ],
)
def test_a_checkpoint_of_other_work_is_refused_by_name(shared_path, change, named):
    solve(shared_path)
    with pytest.raises(hp.InputError, match=f"this checkpoint is of .*tree.mod with {named}"):
        solve(shared_path, **change)
    assert solve(shared_path).facts["resumed_from"] > 0


def test_two_runs_cannot_share_a_folder(team, shared_path, monkeypatch):
    monkeypatch.setattr(checkpoint, "_LOCK_PATIENCE", 0)
    first = checkpoint.Checkpoint(team, shared_path, 1, {})
    with pytest.raises(hp.RunError, match=r"in use by another run \(process \d+ on"):
        solve(shared_path)
    first.close()


def test_a_version_1_checkpoint_still_resumes(team, shared_path):
    fixtures = Path(__file__).parent / "fixtures"
    if team.rank == 0:
        shutil.copytree(fixtures / "checkpoint-1", shared_path, dirs_exist_ok=True)
    result = hp.passage(fixtures / "chain-1.h5", times=[6.0], weighting="entry", checkpoint=shared_path)
    exact = hp.exact(hp.load(CONFIGS / "tree.toml", customers=2))
    assert 0 < result.facts["resumed_from"] < result.facts["iterations"]
    assert result.cdf(6.0) == pytest.approx(exact.cdf(6.0), abs=1e-10)
