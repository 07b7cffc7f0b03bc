"""Reductions against Python's own arithmetic on the gathered values, and the check of memory."""

import gc

import numpy as np
import pytest
from hydra_passage.core.errors import InputError, RunError
from hydra_passage.core.resources import held_memory
from scipy import sparse

pytestmark = pytest.mark.collective(ranks=3)

# What rank 0 holds, and what rank r holds otherwise.
VALUES = {
    "integers": (3, lambda r: r),
    "an integer among floats": (0, lambda r: r + 0.5),
    "a float among numpy's": (0.25, lambda r: np.float64(r)),
    "integers that no double holds": (1, lambda r: 2**59 + r),
    "integer zeros among floats": (np.zeros((2, 3), int), lambda r: np.arange(6.0).reshape(3, 2).T / 4 - r),
    "long integers": (np.array([1, -2]), lambda r: np.array([2**59 + r, -(2**59) - r])),
    "masks": (np.array([True, False, False]), lambda r: np.array([True, r == 1, False])),
    "infinities": (np.array([-np.inf, 1.0]), lambda r: np.array([-1.0, np.inf])),
    "a NaN": (np.array([1.0, -np.nan]), lambda r: np.array([np.nan if r == 1 else 2.0, 3.0])),
    "nothing": (np.empty(0), lambda r: np.empty(0)),
}
SUMMANDS = VALUES | {
    "checksums": (2**64 - 1, lambda r: 2**64 - r),
    "packed states": (np.array([5, 0], np.uint64), lambda r: np.array([0, (2**62 + 1) * (r == 1)], np.uint64)),
    "reals among complex": (np.ones(2), lambda r: np.array([r + 2j, -1j])),
    "flags": (True, lambda r: True),
}


def held(team, first, others):
    return [first, *map(others, range(1, team.size))]


@pytest.mark.parametrize("case", SUMMANDS)
def test_a_sum_has_the_value_and_the_type_of_adding_in_turn(team, case):
    values = held(team, *SUMMANDS[case])
    found, expected = team.sum(values[team.rank]), sum(values[1:], values[0])
    assert type(found) is type(expected)
    np.testing.assert_array_equal(found, expected, strict=True)


@pytest.mark.parametrize("case", VALUES)
def test_a_maximum_has_the_value_and_the_type_of_numpys(team, case):
    values = held(team, *VALUES[case])
    np.testing.assert_array_equal(team.max(values[team.rank]), np.array(values).max(axis=0), strict=True)


def test_sparse_matrices_are_summed(team):
    found = team.sum(sparse.csr_array(np.eye(4, k=team.rank)))
    np.testing.assert_array_equal(found.toarray(), sum(np.eye(4, k=rank) for rank in range(team.size)))


@pytest.mark.parametrize("length", [1, 7, 100_000])
def test_all_ranks_get_the_same_bits_of_a_sum_that_rounds(team, length):
    draw = np.random.default_rng(team.rank)
    total = team.sum(draw.normal(size=length) * 10 ** draw.uniform(-8, 8, length))
    assert len(set(team.allgather(total.tobytes()))) == 1


def test_counts_add_up_over_the_lower_ranks(team):
    assert team.before(np.array([1, team.rank])).tolist() == [team.rank, sum(range(team.rank))]
    assert team.offsets(team.rank).tolist() == [sum(range(rank)) for rank in range(team.size + 1)]


def test_all_raise_the_error_of_the_lowest_rank_that_failed(team):
    lowest = min(1, team.size - 1)
    with pytest.raises(InputError, match=f"on {lowest}") as caught, team.together():
        if team.rank >= lowest:
            raise InputError(f"on {team.rank}")
    assert caught.value.on_all_ranks


def test_one_rank_may_take_the_room_of_its_node_and_no_more(team, monkeypatch):
    gc.collect()
    monkeypatch.setenv("SLURM_MEM_PER_NODE", str((team.sum(held_memory(trim=True)) >> 20) + 1000))
    is_last = team.rank == team.size - 1
    team.require_memory(900 * 2**20 * is_last, "a table")
    with pytest.raises(RunError, match=r"no memory for a table: node .* needs 1,100 MB more") as caught:
        team.require_memory(1100 * 2**20 * is_last, "a table")
    assert caught.value.on_all_ranks
