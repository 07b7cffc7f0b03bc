import json
from pathlib import Path

import pytest
from support import launch

RANKS = 5
# A sweep asks whether any rank has more to do. A transposition also counts each rank's rows.
COLLECTIVES = {"sweep": ["Allreduce"], "transposition": ["Allgather", "Allreduce"]}


@pytest.mark.slow
def test_products_and_sweeps_speak_only_to_neighbours():
    done = launch("python", "-m", "mpi4py", Path(__file__).with_name("neighbours_program.py"), ranks=RANKS)
    assert done.returncode == 0, done.stderr
    beside = [[other for other in (rank - 1, rank + 1) if 0 <= other < RANKS] for rank in range(RANKS)]
    assert json.loads(done.stdout) == {
        name: [{"peers": peers, "collectives": COLLECTIVES.get(name, [])} for peers in beside]
        for name in ("hop", "product", "left product", "sweep", "transposition")
    }
