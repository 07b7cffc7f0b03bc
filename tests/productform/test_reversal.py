"""Reversed chains and Kolmogorov's criteria."""

import hydra_passage as hp
import numpy as np
import pytest
from scipy.linalg import expm, null_space


def with_diagonal(rates):
    rates = rates - np.diag(rates.diagonal())
    return rates - np.diag(rates.sum(axis=1))


def random_chain(seed, size=9):
    random = np.random.default_rng(seed)
    return with_diagonal(
        random.random((size, size)) * (random.random((size, size)) < 0.3) + np.roll(np.eye(size), 1, 1)
    )


def assert_offends(cycle, forward, backward):
    assert cycle[0] == cycle[-1] and len(set(cycle)) == len(cycle) - 1
    there, back = forward[cycle[:-1], cycle[1:]].prod(), backward[cycle[1:], cycle[:-1]].prod()
    assert abs(there - back) > 1e-6 * max(there, back)


@pytest.mark.parametrize("seed", range(5))
def test_the_reversed_process_runs_time_backwards_and_gives_back_the_steady_state(seed):
    Q = random_chain(seed)
    p = null_space(Q.T)[:, 0] / null_space(Q.T).sum()
    result = hp.reverse(hp.from_generator(Q))
    np.testing.assert_allclose(p[:, None] * expm(result["generator"].toarray()), (p[:, None] * expm(Q)).T, atol=1e-13)
    assert not result["reversible"]
    assert_offends(result["cycle"], Q, Q)
    verdict = hp.kolmogorov(Q, result["generator"])
    assert verdict["holds"]
    np.testing.assert_allclose([verdict["stationary"], result["stationary"]], [p, p], rtol=1e-12)


@pytest.mark.parametrize("seed", range(5))
def test_detailed_balance_is_reversible_until_one_rate_changes(seed):
    random = np.random.default_rng(seed)
    flows, p = abs(random_chain(seed)), random.dirichlet(np.ones(9))
    rates = (flows + flows.T) / p[:, None]
    result = hp.reverse(hp.from_generator(with_diagonal(rates)))
    assert result["reversible"] and "cycle" not in result
    np.testing.assert_allclose(result["stationary"], p, rtol=1e-12)
    rates[seed, seed + 1] *= 1.001
    assert_offends(hp.reverse(hp.from_generator(with_diagonal(rates)))["cycle"], rates, rates)


def test_a_false_reverse_is_shown_a_state_or_a_cycle():
    Q = with_diagonal(np.random.default_rng(0).random((5, 5)))
    back = hp.reverse(hp.from_generator(Q))["generator"].toarray()
    back[3, 1] += 0.01
    assert hp.kolmogorov(Q, with_diagonal(back)) == {"holds": False, "state": 3}
    back[3, 2] -= 0.01
    assert_offends(hp.kolmogorov(Q, with_diagonal(back))["cycle"], Q, back)


def test_a_reducible_chain_has_no_reverse():
    with pytest.raises(hp.InputError, match="irreducible"):
        hp.reverse(hp.from_generator(np.array([[-1.0, 1.0], [0.0, 0.0]])))
