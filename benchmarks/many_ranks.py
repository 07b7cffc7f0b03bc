"""One fixed chain on 4 to 32 ranks of one machine: `python benchmarks/many_ranks.py [CUSTOMERS]`.

It prints the largest rank's peak memory, and the most neighbours that a rank has in a product. Neither depends on the
number of cores, so the ranks may share a few. Each answer is checked against the closed form.
"""

import json
import subprocess
import sys
from itertools import pairwise
from pathlib import Path

import hydra_passage as hp
import numpy as np
from harness import CONFIGS, require
from hydra_launch import mpirun_command
from hydra_passage.core.resources import peak_memory, return_freed_arrays
from hydra_passage.problems.exploration import explore
from hydra_passage.problems.posing import pose
from hydra_passage.problems.question import Question
from hydra_passage.problems.run import Run
from hydra_passage.sparse.relocation import Relocation

RANKS, TIMES = (4, 8, 16, 32), [0.05, 0.1]


def tree(customers):
    return hp.load(CONFIGS / "tree.toml", customers=customers)


def most_neighbours(run, source):
    """Of P' as the default partitioner shares it."""
    inflow = pose(run, source, explore(run, source, source.model), Question().over(source)).system.inflow
    halo = Relocation(run.team, run.owners(inflow, run.team.size)).matrix(inflow).halo
    return int(run.team.max(len({*halo.owners, *halo.readers})))


def on_each_rank(customers):
    return_freed_arrays()
    run, source = Run(threads=1), tree(customers)
    cdf = hp.passage(source, times=TIMES, quantiles=[], moments=0, threads=1).cdf(TIMES)
    largest = int(run.team.max(peak_memory())) >> 20
    row = {"ranks": run.team.size, "largest_mb": largest, "most_neighbours": most_neighbours(run, source)}
    if run.team.rank == 0:
        print(json.dumps(row | {"cdf": cdf.tolist()}))


def measured(ranks, customers):
    program = [sys.executable, "-m", "mpi4py", str(Path(__file__)), str(customers), "on each rank"]
    done = subprocess.run(mpirun_command(ranks, program), stdout=subprocess.PIPE, text=True, check=True)
    row = json.loads(done.stdout)
    error = np.abs(row.pop("cdf") - hp.exact(tree(customers)).cdf(TIMES)).max()
    require(error < 1e-8, f"the closed form, on {ranks} ranks")
    return row


def main(customers):
    # Compiling a kernel takes memory too.
    measured(RANKS[0], 12)
    peaks = []
    for ranks in RANKS:
        print(json.dumps(row := measured(ranks, customers)), flush=True)
        peaks.append(row["largest_mb"])
    require(all(more > fewer for more, fewer in pairwise(peaks)), "less memory on more ranks")


if __name__ == "__main__":
    (on_each_rank if len(sys.argv) > 2 else main)(int(sys.argv[1]) if len(sys.argv) > 1 else 22)
