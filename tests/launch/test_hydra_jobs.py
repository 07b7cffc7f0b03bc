"""The real command in real jobs, against independently computed values."""

import json
from pathlib import Path

import pytest
from slurm_cluster import slurm, slurm_daemons, until  # noqa: F401
from support import CONFIGS, hydra

# ruff: noqa: F811
pytestmark = pytest.mark.slurm
CDF = {
    6: [0.2146082079107595, 0.5452326706597243, 0.9165421523992079],
    16: [0.038312254035234077, 0.12281919674741824, 0.5528405502930849],
}


def submitted(*flags, model="tree.toml", words=()):
    command = ["passage", CONFIGS / model, "--times", "1,2,5", "--out", "results", *words]
    done = hydra("submit", "--json", "--tasks", 2, *flags, "--", *command)
    assert done.returncode == 0, done.stderr
    return [job["id"] for job in json.loads(done.stdout)["jobs"]]


def logs():
    return "".join(path.read_text() for path in Path().glob("*.log"))


def results():
    """Every saved single result, by its number of states."""
    saved = [json.loads(path.read_text()) for path in Path("results").rglob("*.json")]
    return {result["states"]: result for result in saved if "states" in result}


def test_three_stages_give_the_reference_values(slurm):
    jobs = submitted("--stages", model="tree.mod", words=["--checkpoint", "saved", "--partitioner", "metis"])
    assert [slurm.wait(job) for job in jobs] == [["COMPLETED"]] * 3, logs()
    assert results()[5544]["ranks"] == 2
    assert results()[5544]["cdf"] == pytest.approx(CDF[6], abs=1e-8)


def test_a_sweep_runs_as_an_array_and_is_gathered(slurm):
    array, gather = submitted(words=["-c", "customers=6,16", "--plot", "sweep.png"])
    assert (slurm.wait(array), slurm.wait(gather)) == (["COMPLETED"] * 2, ["COMPLETED"]), logs()
    assert results()[5544]["cdf"] == pytest.approx(CDF[6], abs=1e-8)
    assert results()[651168]["cdf"] == pytest.approx(CDF[16], abs=1e-8)
    assert Path("sweep.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("launcher", ["srun", "mpirun"])
def test_a_signalled_job_requeues_and_gives_the_reference_values(slurm, launcher):
    words = ["-c", "N=16", "--checkpoint", "saved", "--checkpoint-every", "0"]
    (job,) = submitted("--launcher", launcher, model="tree.mod", words=words)
    until(lambda: list(Path().glob("saved/*.h5")), "the first stage to be saved")
    slurm.warn(job)
    assert slurm.wait(job) == ["COMPLETED"], logs()
    assert slurm.field(job, "RestartCnt") == ["1"], logs()
    assert results()[651168]["cdf"] == pytest.approx(CDF[16], abs=1e-8)
