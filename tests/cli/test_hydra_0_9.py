"""--compat against the original tool's own output."""

from pathlib import Path

import numpy as np
import pytest
from support import outside

FOLDER = outside("hydra-0.9")


@pytest.mark.parametrize("name", ["test01", "ICC2009_T"])
def test_result_files_match_to_six_digits(run, name):
    words = "--compat", "hydra-0.9", "--times", "0.1:9.9:0.1", "--out", "r", "--json"
    assert run("passage", FOLDER / f"{name}.mod", *words).json["weighting"] == "embedded"
    for suffix in ("PDF_RESULTS", "CDF_RESULTS"):
        ours, theirs = Path("r", f"{name}.{suffix}"), FOLDER / f"{name}.{suffix}"
        assert ours.read_text().splitlines()[:10] == theirs.read_text().splitlines()[:10]
        # Rounding may leave one unit in the sixth digit. The original's far tail is itself off by 5e-12: see below.
        np.testing.assert_allclose(np.loadtxt(ours), np.loadtxt(theirs), rtol=1e-5, atol=1e-11)


def test_the_far_tail_has_the_digits_of_the_matrix_exponential(run):
    assert run("passage", FOLDER / "test01.mod", "--compat", "hydra-0.9", "--times", "8.6,9.9").code == 0
    assert Path("test01.PDF_RESULTS").read_text() == "8.6    4.33855e-07\n9.9    3.65876e-08\n"


def test_a_weighting_that_is_given_wins(run):
    words = "--compat", "hydra-0.9", "--weighting", "stationary", "--times", "1"
    assert run("passage", FOLDER / "ICC2009_T.mod", *words).code == 0
    assert Path("ICC2009_T.CDF_RESULTS").read_text() == "1    0.463786\n"
