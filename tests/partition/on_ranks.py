"""Run under mpirun: checks every partitioner on unevenly spread patterns, and prints the volumes for Table 1."""

import json
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from mpi4py import MPI

sys.path.insert(0, str(Path(__file__).parent.parent))
from hydra_partition import METHODS, PartitionError, figures, partition
from hydra_passage.core.parallel import Team
from patterns import assert_balanced, awkward, block, counted_by_definition, tree

team = Team(MPI.COMM_WORLD)
draw = np.random.default_rng(1)

for case, (matrix, parts) in enumerate(awkward()):
    size = matrix.shape[0]
    offsets = [0, *np.sort(draw.integers(size + 1, size=team.size - 1)), size]
    if case % 3 == 0:
        offsets[1] = 0
    pattern = block(matrix, offsets, team.rank)
    for method, thorough in [*((method, False) for method in METHODS), (METHODS[case % 2], True)]:
        own = partition(pattern, parts, method, team, thorough=thorough)
        owner, found = np.concatenate(team.allgather(own)), figures(pattern, own, parts, team)
        assert_balanced(matrix, owner, parts)
        assert (found.matrix.tolist(), found.remote.tolist()) == counted_by_definition(matrix, owner, parts)
        if method in ("linear", "random"):
            assert np.array_equal(owner, partition(block(matrix), parts, method, Team()))

pattern = block(tree(6), np.linspace(0, 5544, team.size + 1), team.rank)
with pytest.raises(PartitionError, match="on rank 1"):
    figures(pattern, np.full(pattern.rows, 4 if team.rank == 1 else 0), 4, team)

# A caller's own team has only the methods of the public protocol.
plain = SimpleNamespace(
    **{name: getattr(team, name) for name in ("rank", "size", "allgather", "gather", "broadcast", "alltoall", "sum")}
)
for method in ("metis", "random"):
    own = partition(pattern, 4, method, plain)
    assert np.array_equal(own, partition(pattern, 4, method, team))
    assert figures(pattern, own, 4, plain).as_dict() == figures(pattern, own, 4, team).as_dict()

volumes = {}
for method in ("metis", "hypergraph"):
    found = figures(pattern, partition(pattern, 4, method, team, thorough=True), 4, team)
    assert found.imbalance <= 1.05
    volumes[method] = found.elements_sent
if team.rank == 0:
    print(json.dumps(volumes))
