"""Runs on several nodes, which share files and a network and nothing else."""

import json
import os
import signal
import threading
from pathlib import Path

import pytest
from commands import TREE, TREE_CDF, kill_all, run, started, wait_for  # noqa: F401
from nodes import nodes  # noqa: F401
from support import CONFIGS, hydra, hydra_json, launch

# ruff: noqa: F811
pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("run")]
# The late time and the small tolerance make the iteration last.
LASTING = "passage", TREE, "-c", "N=11", "--times", "1,5,30,400", "--tolerance", "1e-120"


def assert_tree(result, customers):
    assert result["cdf"] == pytest.approx(list(TREE_CDF[customers].values()), rel=0, abs=1e-9)


def test_two_nodes_match_the_closed_form(nodes, engine):
    words = "passage", TREE, "-c", "N=16", "--times", "1,2,5,10", "--engine", engine
    assert_tree(hydra_json(*words, launcher=nodes.launcher(1, 1)), 16)
    # Some 30,000 doubles arrive in each of some 500 hops.
    assert nodes.bytes_received(2) > 50_000_000


@pytest.mark.parametrize("ranks", [(1, 1), (2, 1)], ids=["even", "uneven"])
def test_set_up_ends_whichever_node_is_ahead(nodes, engine, ranks):
    """A fault that depends on the order of messages may spare one set-up, but not hundreds."""
    program = Path(__file__).with_name("set_up_program.py")
    done = launch("python", program, engine, launcher=nodes.launcher(*ranks), timeout=300)
    assert done.returncode == 0, done.stderr
    assert done.stdout.split() == ["200"]


@pytest.mark.petsc
def test_a_preconditioner_that_can_hang_is_warned_of_and_the_advice_works(nodes, monkeypatch):
    pytest.importorskip("petsc4py")
    # Eight customers are too many for elimination, so the source weights need a Krylov solve.
    words = "passage", TREE, "-c", "N=8", "--engine", "petsc", "--json"
    exact = hydra_json("exact", CONFIGS / "tree.toml", "-c", "customers=8")
    monkeypatch.setenv("PETSC_OPTIONS", "-pc_type asm")
    with started(*words, launcher=nodes.launcher(1, 1)) as process:
        deadline = threading.Timer(300, kill_all, [process])
        deadline.start()
        warned = any("-pc_type asm can hang" in line for line in process.stderr)
        deadline.cancel()
    assert warned
    for advice in ({"PETSC_OPTIONS": "-pc_type bjacobi"}, {"MPIR_CVAR_CH4_NETMOD": "ofi"}):
        done = hydra(*words, launcher=nodes.launcher(1, 1), env=os.environ | advice, timeout=300)
        assert done.returncode == 0 and "can hang" not in done.stderr, done.stderr
        assert json.loads(done.stdout)["quantiles"] == pytest.approx(exact["quantiles"], abs=1e-8)


def test_a_chain_written_by_three_unequal_nodes_opens_on_one(nodes):
    hydra_json("generate", TREE, "-o", "chain.h5", launcher=nodes.launcher(2, 1, 1))
    assert min(map(nodes.bytes_received, (2, 3))) > 50_000
    assert_tree(hydra_json("passage", "chain.h5", "--times", "1,2,5,10"), 6)


def test_the_pool_of_s_points_spans_nodes(nodes):
    words = "passage", CONFIGS / "voting.mod", "-c", "CC=60", "-c", "MM=25", "-c", "NN=4", "--times", "70:300:10"
    alone, pooled = hydra_json(*words), hydra_json(*words, launcher=nodes.launcher(1, 1, 1))
    assert pooled["cdf"] == pytest.approx(alone["cdf"], rel=0, abs=1e-11)
    assert len(pooled["s_points"]["by_worker"]) == 3 and min(pooled["s_points"]["by_worker"]) > 0


@pytest.mark.parametrize("fault", ["signal", "crash"])
def test_a_run_that_is_stopped_or_loses_a_node_resumes(nodes, fault):
    words = *LASTING, "--checkpoint", "saved", "--checkpoint-every", 0.1
    with started(*words, launcher=nodes.launcher(1, 1)) as process:
        wait_for(process, Path("saved/hops.h5").exists)
        if fault == "signal":
            process.send_signal(signal.SIGUSR1)
        else:
            nodes.crash(2)
        out, err = process.communicate(timeout=120)
    assert process.returncode == 75 if fault == "signal" else process.returncode not in (0, 75), err
    assert "cdf" not in out
    resumed, undisturbed = hydra_json(*words, launcher=nodes.launcher(1, 1, 1)), hydra_json(*LASTING)
    assert 0 < resumed["resumed_from"] < undisturbed["iterations"]
    assert resumed["cdf"] == pytest.approx(undisturbed["cdf"], rel=0, abs=1e-12)
    assert resumed["quantiles"] == pytest.approx(undisturbed["quantiles"], rel=1e-12)
