import numpy as np
import pytest
from hydra_passage.core.parallel import Team
from hydra_passage.engines.lanes import padded_vector
from hydra_passage.engines.sliced import add_remote, sliced
from hydra_passage.sparse.rows import from_block
from scipy.sparse import diags_array


@pytest.mark.parametrize(("slices", "dtype"), [(8000, np.uint16), (8400, np.uint32)])
def test_patterns_get_wider_numbers_when_there_are_many(slices, dtype):
    random, n = np.random.default_rng(0), 8 * slices
    matrix, x = diags_array(random.integers(1, 99, n - 1), offsets=1, format="csr", dtype=float), random.random(n)
    held, y = sliced(from_block(Team(), matrix)), padded_vector(n)
    add_remote(held, padded_vector(n, x), y)
    assert held.run_pattern.dtype == dtype
    np.testing.assert_array_equal(y, matrix @ x)
