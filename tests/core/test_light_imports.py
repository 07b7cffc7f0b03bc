import pytest
from support import ROOT, launch

OPTIONAL = ["h5py", "mpi4py", "petsc4py", "pymetis", "scipy.linalg", "scipy.optimize", "scipy.special"]


@pytest.mark.parametrize(
    ("modules", "unwanted"),
    [
        (["core.atomic", "engines"], ["numpy", "hydra_passage.core.parallel"]),
        (["store.hdf5", "equations.steady", "engines.native", "statespace.lumping", "statespace.skipping"], OPTIONAL),
    ],
)
def test_an_import_loads_no_library_that_a_small_run_does_without(modules, unwanted):
    imports = ", ".join(f"hydra_passage.{name}" for name in modules)
    done = launch("python", "-c", f"import sys, {imports}; print(*sys.modules)")
    assert done.returncode == 0, done.stderr
    assert not set(unwanted) & set(done.stdout.split())


RUN = """
import sys
from hydra_passage.cli import main
sys.argv[1:] = ["passage", sys.argv[1], "--quiet"]
assert main() == 0
print(*(name for name, module in sys.modules.items() if "__file__" in vars(module)), file=sys.stderr)
"""
COMPILER = ["numba.np.arrayobj", "numba.np.arraymath", "numba.cpython.unicode"]
UNUSED = ["numpy.f2py", "numpy.testing", "yaml", "rich", "matplotlib", "hydra_launch.submission"]
OTHER_PARTS = ["languages.pepa", "languages.prism", "languages.toml", "simulation", "checking", "solvers.transform"]


@pytest.mark.slow
def test_a_small_passage_with_cached_kernels_loads_only_what_it_uses():
    for _ in ("which may compile", "which must not"):
        done = launch("python", "-c", RUN, ROOT / "configs" / "tree.mod")
        assert done.returncode == 0, done.stderr
    loaded = set(done.stderr.split())
    assert "hydra_passage.engines.sliced" in loaded
    unwanted = {*OPTIONAL, *COMPILER, *UNUSED, *(f"hydra_passage.{name}" for name in OTHER_PARTS)} - {"pymetis"}
    assert not unwanted & loaded


def test_a_deferred_module_works_however_it_is_reached():
    program = """
from hydra_passage.cli.deferral import defer_unused_modules
defer_unused_modules()
import inspect, numpy, pydoc, sys
early = numpy.testing
inspect.stack()
assert "unittest" not in sys.modules
from importlib.metadata import version
import numpy.f2py.crackfortran
early.assert_equal(version("numpy"), numpy.__version__)
assert numpy.testing is sys.modules["numpy.testing"] is not early
assert pydoc.locate("numpy.f2py.crackfortran") is numpy.f2py.crackfortran
"""
    done = launch("python", "-c", program)
    assert done.returncode == 0, done.stderr
