"""Elimination by supernodes, against exact fractions."""

from fractions import Fraction

import numpy as np
import pytest
from hydra_passage.equations.elimination import plan_elimination
from scipy.sparse import csr_array


def exact_occupancy(rates, leak, supply):
    n = len(leak)
    rates, leak, supply = (np.vectorize(Fraction, otypes=[object])(given) for given in (rates, leak, supply))
    system = np.column_stack([(np.diag(rates.sum(axis=1) + leak) - rates).T, supply])
    for k in range(n):
        system[k] /= system[k, k]
        others = np.arange(n) != k
        system[others] -= np.outer(system[others, k], system[k])
    return system[:, n].astype(float)


@pytest.mark.parametrize(("seed", "density"), list(enumerate([0.03, 0.08, 0.15, 0.3, 1.0])))
def test_every_element_keeps_its_digits_whether_or_not_rows_are_widened(seed, density):
    random, n = np.random.default_rng(seed), 30
    rates = 2.0 ** random.integers(-25, 25, (n, n)) * (random.random((n, n)) < density) * (1 - np.eye(n))
    leak, supply = 2.0 ** random.integers(-60, -40, n), np.eye(n)[0]
    expected = exact_occupancy(rates, leak, supply)
    widened = plan_elimination(csr_array(rates), 1e9)
    tight = plan_elimination(csr_array(rates), 1e9, most_fill=len(widened.fill.later))
    assert len(tight.fill.later) < len(widened.fill.later) or density not in (0.15, 0.3)
    for plan in (widened, tight):
        np.testing.assert_allclose(plan.factor(leak).occupancy(supply), expected, rtol=1e-13, atol=0)
