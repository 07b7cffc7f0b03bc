import numpy as np
import pytest
from chains import random_rates, spread_over
from hydra_passage.sparse.codebook import Codebook
from hydra_passage.sparse.graph import closed_classes, reached
from hydra_passage.sparse.keytable import KeyTable
from hydra_passage.sparse.relocation import Relocation, worth_moving
from hydra_passage.sparse.transpose import transposed
from scipy.sparse import csgraph

pytestmark = pytest.mark.collective(ranks=3)
SIZES = [1, 2, 7, 40]


@pytest.mark.parametrize("words", [1, 3])
def test_a_table_numbers_keys_in_order_of_arrival(words):
    keys = np.random.default_rng(1).integers(0, 25, (20_000, words)).astype(np.uint64) << np.uint64(58)
    known, table = {}, KeyTable(words)
    numbers = np.concatenate([table.number(part) for part in np.array_split(keys, 7)])
    assert numbers.tolist() == [known.setdefault(tuple(key), len(known)) for key in keys.tolist()]
    np.testing.assert_array_equal(table.keys[numbers], keys)
    plain = KeyTable(words, numbered=False)
    plain.add(keys)
    np.testing.assert_array_equal(plain.keys, table.keys)


@pytest.mark.parametrize(("distinct", "dtype"), [(5, np.uint16), (100_000, np.uint32)])
def test_codes_give_back_the_exact_values(distinct, dtype):
    random = np.random.default_rng(2)
    values, book = random.choice([0.0, *random.random(distinct)], 300_000), Codebook()
    codes = book.encode(values)
    assert codes.dtype == dtype and len(book.values) == len(set(values))
    np.testing.assert_array_equal(book.values[codes], values)


@pytest.mark.parametrize("n", SIZES)
def test_products_match_the_dense_matrix(team, n):
    dense, x = random_rates(n, n), np.random.default_rng(n).random(n)
    rows = spread_over(team, dense)
    np.testing.assert_allclose(rows.times(rows.own_part(x)), rows.own_part(dense @ x))
    np.testing.assert_allclose(rows.left_times(rows.own_part(x)), rows.own_part(x @ dense))
    np.testing.assert_allclose(rows.sums(), rows.own_part(dense.sum(axis=1)))


@pytest.mark.parametrize("n", SIZES)
def test_transposing_drops_what_the_masks_exclude(team, n):
    dense = random_rates(n, n)
    keep, leave, enter = masks = np.random.default_rng(n).random((3, n)) < 0.7
    rows = spread_over(team, dense)
    np.testing.assert_array_equal(transposed(rows).whole().toarray(), dense.T)
    expected = (dense * leave[:, None] * enter)[keep][:, keep].T
    np.testing.assert_array_equal(transposed(rows, *map(rows.own_part, masks)).whole().toarray(), expected)


@pytest.mark.parametrize("n", SIZES)
def test_relocation_permutes_rows_columns_and_vectors_alike(team, n):
    dense, owner = random_rates(n, n), np.random.default_rng(n).integers(0, team.size, n)
    rows, order = spread_over(team, dense), np.argsort(owner, kind="stable")
    relocation, labels = Relocation(team, rows.own_part(owner)), rows.own_part(np.arange(n))
    np.testing.assert_array_equal(relocation.matrix(rows).whole().toarray(), dense[order][:, order])
    np.testing.assert_array_equal(rows.whole_vector(relocation.forward(labels)), order)
    np.testing.assert_array_equal(relocation.back(relocation.forward(labels)), labels)


def test_rows_are_worth_moving_only_to_a_better_partition(team):
    line, block = np.eye(60, k=1) + np.eye(60, k=-1), np.arange(60) * team.size // 60
    order = np.random.default_rng(0).permutation(60)
    rows, shuffled = spread_over(team, line), spread_over(team, line[order][:, order])
    assert worth_moving(shuffled, shuffled.own_part(block[order])) == (team.size > 1)
    assert not worth_moving(rows, np.full(rows.count, (team.rank + 1) % team.size))
    staying, labels = Relocation(team, np.full(rows.count, team.rank)), rows.own_part(order)
    assert staying.matrix(rows) is rows
    np.testing.assert_array_equal(staying.back(staying.forward(labels)), labels)


@pytest.mark.parametrize("seed", range(12))
def test_reachability_and_closed_classes_match_the_transitive_closure(team, seed):
    dense = random_rates(seed, 30, density=0.05, irreducible=False)
    closure = np.isfinite(csgraph.shortest_path(dense))
    rows = spread_over(team, dense)
    np.testing.assert_array_equal(reached(rows, rows.own_part(np.arange(30) == seed)), rows.own_part(closure[seed]))
    member, count = closed_classes(rows, transposed(rows))
    member = rows.whole_vector(member)
    expected = {frozenset(np.flatnonzero(closure[i])) for i in range(30) if closure[closure[i], i].all()}
    assert {frozenset(np.flatnonzero(member == k)) for k in range(count)} == expected
    assert count == len(expected) and np.count_nonzero(member >= 0) == sum(map(len, expected))
