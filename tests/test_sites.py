"""What clusters do differently: another MPI, a read-only install, and an empty kernel cache that all ranks meet."""

import json
import os
import shutil

import pytest
from support import BIN, CONFIGS, ROOT, hydra_json

pytestmark = pytest.mark.slow
MEAN = json.loads((ROOT / "tests" / "analytic" / "tree_cycle_times.json").read_text())["6"]["moments"][0]


def test_the_solver_runs_under_open_mpi():
    prefix = BIN.parent / "openmpi"
    if not prefix.exists():
        pytest.skip("needs Open MPI, which `make test` installs")
    launcher = [prefix / "bin" / "mpirun", "--allow-run-as-root", "--oversubscribe", "-n", "2"]
    environment = {**os.environ, "MPI4PY_LIBMPI": str(prefix / "lib" / "libmpi.so.40")}
    result = hydra_json("passage", CONFIGS / "tree.mod", launcher=launcher, env=environment)
    assert result["ranks"] == 2 and result["moments"][0] == pytest.approx(MEAN, rel=1e-10)


def test_ranks_fill_an_empty_cache_together_beside_an_install_that_takes_no_files(tmp_path):
    install, cache = tmp_path / "site", tmp_path / "cache"
    for package in (ROOT / "hydra" / "hydra_passage", ROOT / "partition" / "hydra_partition"):
        shutil.copytree(package, install / package.name, ignore=shutil.ignore_patterns("__pycache__"))
    # Permissions do not stop root, but a file in the place of the cache folder does.
    for marker in list(install.rglob("__init__.py")):
        marker.with_name("__pycache__").touch()
    environment = {**os.environ, "PYTHONPATH": str(install), "XDG_CACHE_HOME": str(cache)}
    environment.pop("NUMBA_CACHE_DIR", None)

    def kernels():
        assert hydra_json("info", CONFIGS / "tree.mod", ranks=3, env=environment)["transitions"] == 24_192
        return {path: path.stat().st_mtime_ns for path in cache.rglob("*.nbc")}

    compiled = kernels()
    assert len(compiled) > 10 and kernels() == compiled
