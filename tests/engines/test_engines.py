import os
import re

import hydra_passage as hp
import numpy as np
import pytest
from chains import birth_death, independent, random_rates, spread_over
from hydra_passage.core.parallel import Team
from hydra_passage.engines.choice import engine_named
from hydra_passage.engines.sliced import sliced
from hydra_passage.sparse.transpose import transposed
from hydra_passage.statespace import generate
from scipy import sparse
from support import CONFIGS, ROOT, launch


def scattered(n, per_row, values):
    random = np.random.default_rng(n)
    rows, columns = random.integers(0, n, (2, n * per_row))
    rates = sparse.coo_array((np.ones(len(rows)), (rows, columns)), shape=(n, n)).tocsr()
    rates.setdiag(0)
    rates.eliminate_zeros()
    rates.data = random.choice(random.uniform(0.1, 2, values), rates.nnz)
    return rates


def line(n):
    return birth_death(np.full(n - 1, 2.0), np.ones(n - 1))


MATRICES = {
    "one state": lambda: sparse.csr_array((1, 1)),
    "small": lambda: sparse.csr_array(random_rates(0, 13)),
    "regular": lambda: independent(line(31), line(7), line(11)),
    "scattered": lambda: scattered(3001, 6, 20),
    "many values": lambda: scattered(20_003, 8, 500_000),
    "long line": lambda: line(5000),
}


@pytest.mark.collective(ranks=3)
@pytest.mark.parametrize("name", MATRICES)
@pytest.mark.parametrize("from_one_state", [False, True])
def test_hops_match_scipy(team, engine, name, from_one_state):
    rates = MATRICES[name]()
    n, exit_rates = rates.shape[0], rates.sum(axis=1) + 0.01
    x, watched = np.random.default_rng(0).random((2, n))
    x, watched = (np.eye(1, n, n // 2)[0] if from_one_state else x), np.where(watched < 0.5, watched - 0.2, 0)
    inflow, rate = spread_over(team, rates.T), exit_rates.max()
    own = inflow.own_part
    stepper = engine_named(engine).stepper(inflow, own(exit_rates), rate, own(x), [own(watched)])
    seen = team.sum(np.vstack([stepper.advance(hops) for hops in (1, 2, 600 if name == "long line" else 8)]))
    for row in seen:
        np.testing.assert_allclose(row, [x.sum(), x @ watched], rtol=1e-11, atol=1e-13)
        x = x * (1 - exit_rates / rate) + rates.T @ x / rate
    np.testing.assert_allclose(stepper.vector(), own(x), rtol=1e-11, atol=1e-270)


@pytest.mark.collective(ranks=3)
@pytest.mark.parametrize("name", ["one state", "small", "regular", "scattered", "long line"])
def test_hops_with_momentum_match_scipy(team, engine, name):
    rates = MATRICES[name]()
    n, exit_rates = rates.shape[0], rates.sum(axis=1) + 0.01
    x, w, watched = np.eye(1, n, n // 2)[0], -np.eye(1, n, n - 1)[0], np.random.default_rng(0).normal(size=n)
    inflow, rate, momenta = spread_over(team, rates.T), exit_rates.max(), np.array([0, 1, 0.5, 1, 0.25, 0, 0.75])
    own = inflow.own_part
    recurrence = engine_named(engine).recurrence(inflow, own(exit_rates), rate, [own(x), own(w)], [own(watched)])
    seen = team.sum(np.vstack([recurrence.accelerate(part) for part in np.split(momenta, [1, 3])]))
    for row, b in zip(seen, momenta, strict=True):
        scales = [abs(x) @ abs(watched), abs(x).sum(), abs(x) @ exit_rates / rate]
        np.testing.assert_allclose(row, [x.sum(), x @ watched, *scales], atol=1e-12)
        x, w = (1 + b) * (x * (1 - exit_rates / rate) + rates.T @ x / rate) - b * w, x
    np.testing.assert_allclose([recurrence.vector(), recurrence.previous()], [own(x), own(w)], atol=1e-13)


def with_absorbing_states(rates):
    return sparse.csr_array(sparse.diags_array(1.0 * (np.arange(rates.shape[0]) % 5 != 2)) @ rates)


# A stepper skips rows in chunks of 512, so these have several chunks on each rank, and still fit a dense matrix.
DENSE_MATRICES = {
    "one state": MATRICES["one state"],
    "small": MATRICES["small"],
    "absorbing": lambda: with_absorbing_states(independent(line(31), line(7), line(11))),
    "scattered": lambda: scattered(2100, 3, 20),
    "one way": lambda: sparse.csr_array(sparse.diags_array([2.0, 1.0], offsets=[1, 300], shape=(2500, 2500))),
}
SIGNED_VECTORS = {
    "mixed": lambda n: np.random.default_rng(0).normal(size=n),
    "negative in one state": lambda n: -np.eye(1, n, n - 1)[0],
    "negative on balance": lambda n: np.eye(1, n, n - 1)[0] - 3 * np.eye(1, n, max(n - 2, 0))[0],
    "tiny": lambda n: -1e-200 * np.eye(1, n, n - 1)[0],
}


def uniformized(rates, rate):
    """The dense P."""
    return np.diag(1 - rates.sum(axis=1) / rate) + rates.toarray() / rate


@pytest.mark.collective(ranks=3)
@pytest.mark.parametrize("name", DENSE_MATRICES)
@pytest.mark.parametrize("vector", SIGNED_VECTORS)
@pytest.mark.parametrize("backward", [False, True])
def test_signed_hops_match_the_dense_product(team, engine, name, vector, backward):
    rates = DENSE_MATRICES[name]()
    n, exit_rates = rates.shape[0], rates.sum(axis=1)
    rate, x, watched = exit_rates.max() + 0.5, SIGNED_VECTORS[vector](n), np.cos(np.arange(n))
    rows, hop = spread_over(team, rates if backward else rates.T), uniformized(rates, rate)
    own, size = rows.own_part, np.abs(x).max()
    stepper = engine_named(engine).stepper(rows, own(exit_rates), rate, own(x), [own(watched)])
    for row in team.sum(np.vstack([stepper.advance(hops) for hops in (1, 2, 9)])):
        np.testing.assert_allclose(row, [x.sum(), x @ watched], rtol=0, atol=1e-13 * np.abs(x).sum())
        x = hop @ x if backward else x @ hop
    np.testing.assert_allclose(stepper.vector(), own(x), rtol=0, atol=1e-14 * size)


@pytest.mark.collective(ranks=3)
def test_values_that_cancel_in_every_sum_still_travel(team, engine):
    # Each state leads to the one 600 further on, so the pair (1, -1) moves down the rows and always sums to 0.
    rates = sparse.csr_array(sparse.eye_array(6000, k=600))
    rows, values, expected = spread_over(team, rates), np.zeros(6000), np.zeros(6000)
    values[5400:5402] = expected[:2] = 1, -1
    stepper = engine_named(engine).stepper(rows, np.ones(rows.count), 1.0, rows.own_part(values), [])
    assert not team.sum(stepper.advance(9)).any()
    np.testing.assert_array_equal(stepper.vector(), rows.own_part(expected))


@pytest.mark.collective(ranks=3)
def test_only_negligible_values_of_either_sign_are_flushed(team, engine):
    rows = spread_over(team, sparse.csr_array((6, 6)))
    values = rows.own_part(np.array([-1, -1e-280, -1e-300, 1e-300, 1e-280, 1]))
    stepper = engine_named(engine).stepper(rows, np.zeros(rows.count), 1.0, values, [])
    stepper.advance(1)
    np.testing.assert_array_equal(stepper.vector(), rows.own_part(np.array([-1, -1e-280, 0, 0, 1e-280, 1])))
    assert values.all(), "the caller's vector is left alone"


@pytest.mark.collective(ranks=3)
def test_both_directions_give_one_mean_on_a_generated_chain(team, engine):
    rates = generate(hp.load(CONFIGS / "tree.mod", N=3).model, team).rates
    exit_rates, (start, values) = rates.sums(), np.random.default_rng(team.rank).normal(size=(2, rates.count))
    rate, engine = team.max(exit_rates.max()), engine_named(engine)
    forward = engine.stepper(transposed(rates), exit_rates, rate, start, [values]).advance(20)
    backward = engine.stepper(rates, exit_rates, rate, values, [start]).advance(20)
    x, hop = rates.whole_vector(values), uniformized(rates.whole(), rate)
    expected = [rates.whole_vector(start) @ np.linalg.matrix_power(hop, hops) @ x for hops in range(20)]
    np.testing.assert_allclose(team.sum(np.array([forward[:, 1], backward[:, 1]])), [expected] * 2, atol=1e-11)


@pytest.mark.collective(ranks=3)
@pytest.mark.parametrize("name", ["small", "absorbing", "one way"])
@pytest.mark.parametrize("method", ["bicgstab", "gmres"])
@pytest.mark.parametrize("weighted", [False, True])
def test_signed_backward_equations_match_the_dense_solution(team, engine, name, method, weighted):
    rates, random = DENSE_MATRICES[name](), np.random.default_rng(0)
    exit_rates, (supply, guess) = rates.sum(axis=1) + 3, random.normal(size=(2, rates.shape[0]))
    answer = np.linalg.solve(np.diag(exit_rates) - rates.toarray(), supply)
    rows = spread_over(team, rates)
    own = rows.own_part
    balance = engine_named(engine).balance(rows, own(exit_rates))
    defect = balance.defect(own(guess), own(supply))
    np.testing.assert_allclose(defect, own((supply + rates @ guess) / exit_rates - guess), atol=1e-13)
    np.testing.assert_allclose(balance.sweep(own(answer), own(supply)), own(answer), atol=1e-13)
    weight = own(random.uniform(0.5, 2, len(answer))) if weighted else None
    step, _ = balance.correction(defect, weight, 1e-11, 100, method)
    np.testing.assert_allclose(own(guess) + step, own(answer), atol=1e-8)


@pytest.mark.collective(ranks=3)
@pytest.mark.parametrize("name", ["small", "regular", "scattered", "many values"])
@pytest.mark.parametrize("method", ["bicgstab", "gmres"])
def test_balance_equations_are_solved(team, engine, name, method):
    rates = MATRICES[name]()
    exit_rates = rates.sum(axis=1) + 3
    answer, guess = np.random.default_rng(0).uniform(0.5, 1, (2, rates.shape[0]))
    supply = exit_rates * answer - rates.T @ answer
    inflow = spread_over(team, rates.T)
    own = inflow.own_part
    balance = engine_named(engine).balance(inflow, own(exit_rates))
    defect = balance.defect(own(guess), own(supply))
    np.testing.assert_allclose(defect, own((supply + rates.T @ guess) / exit_rates - guess), atol=1e-13)
    np.testing.assert_allclose(balance.sweep(own(answer), own(supply)), own(answer), rtol=1e-13)
    step, _ = balance.correction(defect, None, 1e-11, 100, method)
    np.testing.assert_allclose(own(guess) + step, own(answer), atol=1e-8)


@pytest.mark.collective(ranks=3)
@pytest.mark.petsc
@pytest.mark.parametrize("work", ["stepper", "balance", "defect", "sweep", "correction"])
def test_dropped_petsc_objects_do_not_pile_up(team, capfd, work):
    petsc = pytest.importorskip("petsc4py.PETSc")
    rates, engine = MATRICES["regular"](), engine_named("petsc")
    inflow = spread_over(team, rates.T)
    exit_rates, x = inflow.own_part(rates.sum(axis=1) + 3), np.ones(inflow.count)
    balance = engine.balance(inflow, exit_rates)
    repeat = {
        "stepper": lambda: engine.stepper(inflow, exit_rates, 20.0, x, []),
        "balance": lambda: engine.balance(inflow, exit_rates),
        "defect": lambda: balance.defect(x, x),
        "sweep": lambda: balance.sweep(x, x),
        "correction": lambda: balance.correction(x.copy(), x, 0.1, 5, "gmres"),
    }[work]
    for _ in range(20):
        repeat()
    petsc.garbage_view(team.comm or petsc.COMM_SELF)
    waiting = re.findall(r"Total entries: (\d+)", team.broadcast(capfd.readouterr().out))
    assert len(waiting) == team.size and max(map(int, waiting)) < 10


@pytest.mark.collective
@pytest.mark.parametrize("method", ["bicgstab", "gmres"])
def test_a_correction_ends_when_it_is_told_to(team, engine, method):
    rates, shares = MATRICES["regular"](), []
    inflow = spread_over(team, rates.T)
    balance = engine_named(engine).balance(inflow, inflow.own_part(rates.sum(axis=1) + 1e-3))
    defect = inflow.own_part(np.random.default_rng(0).random(inflow.size))
    _, taken = balance.correction(defect, None, 1e-14, 100, method, lambda k, share: shares.append(share) or k < 2)
    # PETSc's GMRES finishes the iteration that it has begun.
    assert taken in (2, 3) and 0 < shares[0] <= 1


def test_a_sweep_is_symmetric_gauss_seidel(engine):
    rates = random_rates(3, 29)
    exit_rates, (x, supply) = rates.sum(axis=1) + 1, np.random.default_rng(0).random((2, 29))
    swept = engine_named(engine).balance(spread_over(Team(), rates.T), exit_rates).sweep(x, supply)
    for i in [*range(29), *reversed(range(29))]:
        x[i] = (supply[i] + rates[:, i] @ x) / exit_rates[i]
    np.testing.assert_allclose(swept, x, rtol=1e-13)


def test_the_storage_follows_the_matrix():
    regular, coded, plain = (
        sliced(spread_over(Team(), MATRICES[n]())) for n in ("regular", "scattered", "many values")
    )
    assert regular.gather_columns is None and len(regular.run_start) < MATRICES["regular"]().nnz / 5
    assert len(coded.gather_columns) > MATRICES["scattered"]().nnz / 3 and coded.gather_entries.dtype == np.uint16
    assert plain.gather_entries.dtype == np.float64


def test_threads_share_a_solve_and_hops_with_momentum(monkeypatch):
    monkeypatch.setattr("hydra_passage.engines.threads._LEAST_ENTRIES_A_THREAD", 100)
    rates = MATRICES["regular"]()
    inflow, exit_rates, x = spread_over(Team(), rates.T), rates.sum(axis=1) + 0.1, np.linspace(0, 1, rates.shape[0])
    engines = [engine_named("native", threads) for threads in (1, 3)]
    alone, three = (engine.recurrence(inflow, exit_rates, 10.0, [x, x], [x]) for engine in engines)
    np.testing.assert_allclose(three.accelerate(np.full(5, 0.5)), alone.accelerate(np.full(5, 0.5)), rtol=1e-13)
    y, _ = engines[1].balance(inflow, exit_rates).correction(x / exit_rates, None, 1e-12, 200, "bicgstab")
    np.testing.assert_allclose(exit_rates * y - rates.T @ y, x, atol=1e-8)


def test_threads_do_not_change_the_vector():
    rates = independent(line(90), line(90), line(90))
    inflow, exit_rates, start = spread_over(Team(), rates.T), rates.sum(axis=1), np.eye(1, 90**3, 90**3 // 2)[0]
    alone, three = (engine_named("native", threads).stepper(inflow, exit_rates, 9.0, start, []) for threads in (1, 3))
    np.testing.assert_allclose(three.advance(70), alone.advance(70), rtol=1e-13)
    np.testing.assert_array_equal(three.vector(), alone.vector())


@pytest.mark.slow
def test_the_portable_kernels_pass_the_same_tests(tmp_path):
    plain_cpu = {**os.environ, "NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path)}
    selection = ["-m", "not petsc", "-k", "match_scipy or are_solved or cancel or flushed"]
    done = launch("python", "-m", "pytest", "-xq", *selection, __file__, env=plain_cpu, cwd=ROOT)
    assert done.returncode == 0 and " passed" in done.stdout, done.stdout
