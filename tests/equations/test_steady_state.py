from functools import reduce

import hydra_passage as hp
import mpmath
import numpy as np
import pytest
from chains import birth_death, dense_steady, generator, independent, random_rates, spread_over
from hydra_passage.engines.choice import engine_named
from hydra_passage.equations import balance as equations
from hydra_passage.equations import steady
from hydra_passage.equations.bottlenecks import amplification
from hydra_passage.equations.coarsening import Level
from hydra_passage.equations.elimination import plan_elimination
from hydra_passage.equations.steady import steady_state
from hydra_passage.model.model import SolverHints
from scipy import linalg, sparse

pytestmark = pytest.mark.collective


def solved(team, rates, engine="native", focus=(), **hints):
    rows = spread_over(team, rates)
    initial, masks = rows.own_part(np.eye(1, rows.size)[0]), [rows.own_part(mask) for mask in focus]
    solution = steady_state(rows, initial, engine_named(engine), SolverHints(**hints), masks)
    return rows.whole_vector(solution.x), solution.method


def queue(length, load):
    p = load ** np.arange(length)
    return birth_death(np.full(length - 1, load), np.ones(length - 1)), p / p.sum()


def side_by_side(*parts):
    return independent(*(rates for rates, _ in parts)), reduce(np.kron, (p for _, p in parts))


@pytest.fixture
def no_elimination(monkeypatch):
    """Treats the test's chain as one that is too large to gather."""
    monkeypatch.setattr(equations, "_MOST_ENTRIES", 0)


@pytest.mark.parametrize("method", ["auto", "gauss-seidel", "krylov", "multilevel"])
@pytest.mark.parametrize("seed", range(4))
def test_each_method_finds_the_null_vector(team, engine, method, seed):
    rates = random_rates(seed, 2 + 15 * seed, density=0.1)
    p, ran = solved(team, rates, engine, method=method)
    np.testing.assert_allclose(p, dense_steady(rates), rtol=1e-9)
    assert ran == ("gth" if method == "auto" else method)


@pytest.mark.parametrize("method", ["auto", "krylov"])
@pytest.mark.parametrize("seed", range(15))
def test_a_reducible_chain_weights_its_classes_by_the_chance_of_reaching_them(team, method, seed):
    blocks = [random_rates(seed + k, size) for k, size in enumerate([6, 1, 4, 1, 5])]
    rates = linalg.block_diag(*blocks)
    random = np.random.default_rng(seed)
    rates[:6, 6:] = random.random((6, 11)) * (random.random((6, 11)) < 0.1)
    order = np.concatenate([[0], 1 + random.permutation(16)])
    rates = rates[order][:, order]
    np.testing.assert_allclose(solved(team, rates, method=method)[0], linalg.expm(generator(rates) * 4e3)[0], atol=1e-9)


def test_one_state_is_its_own_steady_state(team):
    assert solved(team, np.zeros((1, 1)))[0].tolist() == [1.0]


def test_blocks_joined_by_rates_of_1e_12_match_fifty_digit_arithmetic(team):
    rates = linalg.block_diag(*(random_rates(k, 5) for k in range(3)))
    rates[1, 7], rates[8, 12], rates[13, 2], rates[9, 0] = 1e-12, 3e-12, 7e-12, 2e-12
    with mpmath.workdps(50):
        matrix = mpmath.matrix(rates.T.tolist())
        for i in range(15):
            matrix[i, i] = -mpmath.fsum(rates[i])
        matrix[0, :] = mpmath.ones(1, 15)
        expected = [float(x) for x in mpmath.lu_solve(matrix, mpmath.eye(15)[:, 0])]
    np.testing.assert_allclose(solved(team, rates)[0], expected, rtol=1e-12)


@pytest.fixture(params=[True, False], ids=["levels", "no room for levels"])
def has_levels(request, monkeypatch):
    monkeypatch.setattr(equations.Equations, "_levels_fit", request.param)
    return request.param


@pytest.mark.usefixtures("no_elimination")
@pytest.mark.parametrize("weak", [1e-7, 1e-12, 1e-18])
def test_large_weakly_joined_blocks_get_the_right_split(team, engine, has_levels, weak):
    # The mode changes only when the queues are empty, at rates that keep the chain reversible.
    modes = [side_by_side(queue(12, load), queue(12, 0.9), queue(12, 0.6)) for load in (0.5, 0.8, 1.1)]
    rates, size = sparse.block_diag([rates for rates, _ in modes], format="lil"), 12**3
    rates[0, size], rates[size, 0], rates[size, 2 * size], rates[2 * size, size] = weak * np.array([1, 2, 1, 5])
    expected = np.concatenate([level * p / p[0] for level, (_, p) in zip([1, 0.5, 0.1], modes, strict=True)])
    p, method = solved(team, rates, engine)
    assert method == ("multilevel" if has_levels else "krylov") and np.abs(p - expected / expected.sum()).sum() < 1e-9


def test_thousands_of_weakly_joined_blocks_get_the_right_split(team, has_levels):
    slow, p = side_by_side(*(queue(6, load) for load in (0.3, 0.5, 0.9, 1.2, 2.0)))
    rates, expected = side_by_side((slow * 1e-10, p), queue(3, 0.7))
    np.testing.assert_allclose(solved(team, rates)[0], expected, rtol=1e-7)


def two_wells():
    """Every rate is of order one, yet the chain crosses the middle about once in 1e19 steps."""
    up, down = np.r_[np.ones(40), np.full(40, 3.0)], np.r_[np.full(40, 3.0), np.full(40, 1.02)]
    p = np.cumprod(np.r_[1, up / down])
    return side_by_side((birth_death(up, down), p / p.sum()), queue(26, 0.7), queue(5, 0.8))


def test_two_wells_with_no_small_rate_get_the_right_split(team):
    rates, expected = two_wells()
    np.testing.assert_allclose(solved(team, rates)[0], expected, rtol=1e-10)


@pytest.mark.usefixtures("no_elimination")
def test_two_wells_that_iteration_cannot_split_go_to_coarse_levels(team, engine):
    rates, expected = two_wells()
    p, method = solved(team, rates, engine)
    assert method == "multilevel"
    np.testing.assert_allclose(p, expected, rtol=1e-10)


@pytest.mark.usefixtures("no_elimination")
def test_an_undetermined_split_is_a_failure_and_not_an_answer(team, monkeypatch):
    monkeypatch.setattr(equations.Equations, "_levels_fit", False)
    with pytest.raises(hp.RunError, match="two starts give different answers"):
        solved(team, two_wells()[0])


@pytest.mark.usefixtures("no_elimination")
def test_a_chain_with_no_bottleneck_is_solved_once(team, engine, monkeypatch):
    monkeypatch.delattr(steady, "_check_it_returns")
    rates, expected = side_by_side(queue(40, 0.8), queue(30, 0.7), queue(20, 0.9))
    rows = spread_over(team, rates)
    found = steady_state(rows, rows.own_part(expected), engine_named(engine), SolverHints())
    assert found.method == "krylov"
    assert np.abs(rows.whole_vector(found.x) - expected).sum() <= found.error < 1e-10


def uneven_line(random, length):
    up, down = 10 ** (random.choice([0.1, 1, 3]) * random.uniform(-1, 1, (2, length - 1)))
    return birth_death(up, down)


def slowly_mixing(seed):
    """Lines on three time scales, or blocks in a ring of weak rates."""
    random = np.random.default_rng(seed)
    if seed % 2:
        lines = (uneven_line(random, random.integers(3, 12)) * 10 ** random.uniform(-7, 0) for _ in range(3))
        return independent(*lines)
    count = random.integers(2, 6)
    rates = linalg.block_diag(*(random_rates(seed + k, 60, 0.06) * 10 ** random.uniform(-2, 2) for k in range(count)))
    rows, columns = 60 * np.arange(count) + random.integers(60, size=(2, count))
    rates[rows, np.roll(columns, 1)] = 10 ** random.uniform(-12, -2, count)
    return sparse.csr_array(rates)


# On the last three seeds, both starts err on the same side, by up to 56 times the distance between them.
@pytest.mark.usefixtures("no_elimination")
@pytest.mark.parametrize("seed", [*range(60), 60, 2857, 3943])
def test_the_estimated_error_covers_that_of_a_slowly_mixing_chain(team, seed):
    rates = slowly_mixing(seed)
    rows, p = spread_over(team, rates), plan_elimination(rates, 1e10).factor(np.zeros(rates.shape[0])).stationary()
    found = steady_state(rows, rows.own_part(np.eye(1, rows.size)[0]), engine_named("native"), SolverHints())
    assert np.abs(rows.whole_vector(found.x) - p / p.sum()).sum() <= found.error < 2e-9


def joined_blocks(bridge):
    rates = linalg.block_diag(random_rates(0, 60), random_rates(1, 60))
    rates[3, 70], rates[90, 5] = 2 * bridge, bridge
    return sparse.csr_array(rates)


NARROW = {
    "a queue": lambda: queue(200, 0.8)[0],
    "a level line": lambda: queue(400, 1 + 1e-11)[0],
    "a slow line": lambda: independent(queue(30, 0.97)[0] * 1e-4, queue(10, 0.5)[0]),
    "a bridge": lambda: joined_blocks(3e-5),
    "shallow wells": lambda: independent(birth_death([1] * 8 + [3] * 8, [3] * 8 + [1] * 8), queue(12, 0.7)[0]),
    "a long sojourn behind a hill": lambda: birth_death([1] * 20, [2] * 19 + [1e-6]),
}


@pytest.mark.parametrize("name", NARROW)
def test_the_bottlenecks_bound_the_time_that_a_chain_takes_to_mix(team, name):
    rates = NARROW[name]()
    p = plan_elimination(rates, 1e9).factor(np.zeros(rates.shape[0])).stationary()
    rows, exit_rates = spread_over(team, rates), rates.sum(axis=1)
    # The slowest decay, in jumps of the chain's mean pace.
    gap = np.sort(-linalg.eigvals(generator(rates.toarray())).real)[1] * p.sum() / (p @ exit_rates)
    assert 1 / gap <= amplification(Level(rows, rows.sums(), forward=True), rows.own_part(p), 1e30) < 1e3 / gap**2


@pytest.mark.parametrize("noise", [0, 1e-16])
def test_two_wells_are_a_bottleneck_whatever_their_split(team, noise):
    rates, p = two_wells()
    p = p * np.where(np.arange(len(p)) < len(p) // 2, 1, 1e-3) + noise * np.random.default_rng(0).random(len(p))
    rows = spread_over(team, rates)
    assert amplification(Level(rows, rows.sums(), forward=True), rows.own_part(p), 1e9) == np.inf


@pytest.mark.usefixtures("no_elimination")
def test_a_rare_set_gets_relative_accuracy(team, engine):
    rates, expected = side_by_side(queue(25, 0.1), queue(25, 0.3), queue(25, 0.9))
    rare = expected < 1e-33
    np.testing.assert_allclose(solved(team, rates, engine, [rare])[0][rare].sum(), expected[rare].sum(), rtol=1e-8)


def test_probabilities_that_span_more_than_a_double_can_hold(team):
    for load, likeliest in ((0.5, 0), (2.0, -1)):
        p, method = solved(team, birth_death(np.full(59_999, load), np.ones(59_999)))
        assert method == "gth" and p[likeliest] == pytest.approx(0.5, rel=1e-13)


def test_a_method_that_runs_out_of_iterations_falls_back_or_fails(team, monkeypatch):
    rates, expected = side_by_side(queue(40, 0.9), queue(40, 0.95))
    p, method = solved(team, rates, method="gauss-seidel", max_iterations=3)
    assert method in ("gth", "direct")
    np.testing.assert_allclose(p, expected, rtol=1e-11)
    monkeypatch.setattr(equations, "_MOST_ENTRIES", 0)
    with pytest.raises(hp.RunError, match=r"no method converged \(krylov: residual .*gauss-seidel: residual"):
        solved(team, rates, max_iterations=3)


def test_elimination_in_dissection_order_solves_a_complex_system():
    rates = side_by_side(queue(45, 0.9), queue(45, 1.2))[0]
    leak, supply = np.random.default_rng(0).random((2, 45**2))
    plan = plan_elimination(rates, 1e9)
    x = plan.factor(leak + 2j).occupancy(supply)
    assert plan.method == "direct"
    np.testing.assert_allclose(x * (rates.sum(axis=1) + leak + 2j) - x @ rates, supply, atol=1e-13)
