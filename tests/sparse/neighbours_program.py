"""Run under mpirun: prints whom each rank speaks to, and how, in products and sweeps on a line of states."""

import json

import numpy as np
from hydra_passage.core.parallel import Team
from hydra_passage.engines.choice import engine_named
from hydra_passage.sparse.graph import reached
from hydra_passage.sparse.rows import even_offsets, from_block
from hydra_passage.sparse.transpose import transposed
from mpi4py import MPI
from mpi4py.util import pkl5
from scipy import sparse

# Where the other rank is among the arguments.
BETWEEN_TWO = dict.fromkeys(("Isend", "Irecv", "isend", "recv"), 1)
calls, peers = set(), set()


def noting(kind):
    """A real communicator that notes each of its methods that is called."""

    class Noting(kind):
        def __getattribute__(self, name):
            method = super().__getattribute__(name)
            if name.startswith(("_", "Get_")):
                return method

            def noted(*args):
                peers.add(args[BETWEEN_TWO[name]]) if name in BETWEEN_TWO else calls.add(name)
                return method(*args)

            return noted

    return Noting(MPI.COMM_WORLD)


team = Team(noting(MPI.Intracomm))
team._objects = noting(pkl5.Intracomm)
# The team learns this once, from all ranks.
team.ranks_on_this_node()
size = 10 * team.size
line = sparse.csr_array(np.eye(size, k=1) + 2 * np.eye(size, k=-1))
first, last = even_offsets(team, size)[team.rank : team.rank + 2]
rows, x = from_block(team, line[first:last]), np.arange(size) ** 2.0
exits, own = line.sum(axis=0), slice(first, last)
stepper = engine_named("native").stepper(rows, exits[own], 4.0, x[own], [])


def hop():
    stepper.advance(1)
    return stepper.vector()


WORK = {
    "hop": (hop, x + (line @ x - exits * x) / 4),
    "product": (lambda: rows.times(x[own]), line @ x),
    "left product": (lambda: rows.left_times(x[own]), x @ line),
    "sweep": (lambda: reached(rows, x[own] == 0), np.ones(size, bool)),
    "transposition": (lambda: transposed(rows).block().toarray(), line.T.toarray()),
}
found = {}
for name, (work, expected) in WORK.items():
    calls.clear()
    peers.clear()
    np.testing.assert_array_equal(work(), expected[own])
    found[name] = MPI.COMM_WORLD.gather({"peers": sorted(peers), "collectives": sorted(calls)})
if team.rank == 0:
    print(json.dumps(found))
