import json
import os
from pathlib import Path

import pytest
from slurm_cluster import slurm, slurm_daemons  # noqa: F401
from support import BIN, CONFIGS, ROOT, launch

# ruff: noqa: F811
SCALING = [ROOT / "launch" / "scaling.py", "--repeats", "1", "--save", "scaling.json"]


def saved_ranks(folder):
    runs = json.loads((folder / "scaling.json").read_text())["runs"]
    assert all(run["seconds"]["total"] > 0 for run in runs)
    return [run["ranks"] for run in runs]


@pytest.mark.slow
def test_the_scaling_script_times_each_number_of_ranks(tmp_path):
    done = launch("python", *SCALING, "--", CONFIGS / "tree.toml", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert [line.split()[0] for line in done.stdout.splitlines()] == ["ranks", "1", "2"]
    assert saved_ranks(tmp_path) == [1, 2]


@pytest.mark.slurm
def test_the_scaling_script_uses_an_allocation(slurm, tmp_path):
    slurm.run("salloc", "--ntasks=2", BIN / "python", *SCALING, "--", CONFIGS / "tree.toml")
    assert saved_ranks(tmp_path) == [1, 2]


@pytest.mark.slurm
@pytest.mark.parametrize(("script", "flags"), [("passage", []), ("requeue", []), ("sweep", ["--array=4"])])
def test_the_example_scripts_write_results(slurm, monkeypatch, script, flags):
    monkeypatch.setenv("PATH", f"{BIN}{os.pathsep}{os.environ['PATH']}")
    words = [*flags, ROOT / "launch" / f"{script}.sbatch", CONFIGS / "tree.toml"]
    job = slurm.run("sbatch", "--parsable", "--nodes=1", "--ntasks=2", *words).stdout.strip()
    assert slurm.wait(job) == ["COMPLETED"], [path.read_text() for path in Path().glob("*.out")]
    assert list(Path().glob("results-*/*"))
