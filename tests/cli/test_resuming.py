"""Signals and kills, at any moment, lose no finished work and change no digit."""

import math
import os
import random
import signal
from contextlib import suppress
from pathlib import Path
from subprocess import TimeoutExpired

import pytest
from commands import TREE, kill_all, pid_of_rank, started, wait_for
from support import hydra_json

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("run")]
# The late time and the small tolerance make the iteration last.
WORK = "passage", TREE, "-c", "N=11", "--times", "1,5,30,400", "--tolerance", "1e-120", "--threads", 1


@pytest.fixture(scope="module")
def uninterrupted():
    return hydra_json(*WORK)


def assert_same(result, uninterrupted):
    for key in ("pdf", "cdf", "sf"):
        assert result[key] == pytest.approx(uninterrupted[key], abs=1e-12, rel=0)
    for key in ("quantiles", "moments"):
        assert result[key] == pytest.approx(uninterrupted[key], abs=0, rel=1e-12)


def assert_stops(process):
    out, err = process.communicate(timeout=120)
    assert (process.returncode, out) == (75, ""), err
    assert err.count("stopped by a signal") == 1 and "Traceback" not in err
    assert not list(Path().rglob("*.partial"))


@pytest.mark.parametrize(
    ("number", "ranks", "stage"),
    [
        (signal.SIGTERM, 1, "checkpoint.json"),
        (signal.SIGUSR1, 1, "hops.h5"),
        (signal.SIGUSR1, 2, "checkpoint.json"),
        (signal.SIGTERM, 2, "chain.h5"),
        (signal.SIGTERM, 2, "hops.h5"),
    ],
)
def test_a_signal_exits_75_and_the_command_resumes_on_other_ranks(uninterrupted, number, ranks, stage):
    with started(*WORK, "--checkpoint", "c", "--checkpoint-every", 0.1, ranks=ranks) as process:
        wait_for(process, Path("c", stage).exists)
        process.send_signal(number)
        assert_stops(process)
    result = hydra_json(*WORK, "--checkpoint", "c", ranks=3 - ranks)
    assert result["resumed_from"] > 0 or stage != "hops.h5"
    assert_same(result, uninterrupted)


def test_a_signal_during_the_search_saves_it():
    words = "generate", TREE, "-c", "N=18", "--source", "init", "-o", "tree.h5", "--checkpoint", "c"
    with started(*words, "--checkpoint-every", 0, ranks=2) as process:
        wait_for(process, Path("c/search.previous.h5").exists)
        process.send_signal(signal.SIGTERM)
        assert_stops(process)
    assert Path("c/search.h5").exists() and not Path("c/chain.h5").exists()
    # The tagged customer has a place among 18 at one of 6 nodes, and there are two colours.
    assert hydra_json(*words)["states"] == 2 * 18 * math.comb(23, 5)


def test_a_signal_during_the_imports_exits_75():
    def catches_it():
        caught = Path(f"/proc/{process.pid}/status").read_text().split("SigCgt:")[1].split()[0]
        return int(caught, 16) >> (signal.SIGUSR1 - 1) & 1

    with started(*WORK, "--checkpoint", "c") as process:
        wait_for(process, catches_it)
        process.send_signal(signal.SIGUSR1)
        assert_stops(process)


def test_a_signal_to_one_rank_stops_all():
    with started("passage", TREE, "-c", "N=20", "--checkpoint", "c", ranks=2) as process:
        wait_for(process, Path("c/checkpoint.json").exists)
        os.kill(pid_of_rank(process, 1), signal.SIGTERM)
        assert_stops(process)


def test_twenty_runs_killed_at_random_moments_resume_to_the_same_result(uninterrupted):
    draws, killed, within_the_iteration = random.Random(5), 0, 0
    seconds = uninterrupted["seconds"]
    # Each moment follows a stage's file, so that the kills reach every stage on a machine of any speed.
    stages = [("lock", "generate"), ("chain.h5", "weights"), ("passage.h5", "iterate"), ("hops.h5", "iterate")]
    for attempt in range(60):
        folder, (file, stage) = Path(f"c{attempt}"), stages[attempt % len(stages)]
        words = *WORK, "--checkpoint", folder, "--checkpoint-every", 0.02
        before, after = draws.choice([(1, 1), (1, 1), (1, 2), (2, 1), (2, 3)])
        with started(*words, ranks=before) as process:
            wait_for(process, (folder / file).exists)
            with suppress(TimeoutExpired):
                process.wait(draws.uniform(0, seconds[stage]))
            kill_all(process)
            if process.wait() == 0:
                continue
        result = hydra_json(*WORK, "--checkpoint", folder, ranks=after)
        assert_same(result, uninterrupted)
        within_the_iteration += 0 < result["resumed_from"] < uninterrupted["iterations"]
        if (killed := killed + 1) == 20:
            break
    assert killed == 20 and within_the_iteration >= 3
