"""The partitions in a chain file: one for each number of parts."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from hydra_passage.core.errors import InputError, Place
from hydra_passage.core.parallel import Team
from hydra_passage.core.spelling import command
from hydra_passage.sparse.binning import binned
from hydra_passage.sparse.rows import Rows
from hydra_passage.store.chain_file import CHAIN_FILE, read_passage
from hydra_passage.store.hdf5 import Reader, as_json, write

MOST_PARTS = 4096


def add_partition(team: Team, path: Path, parts: int, partitioner: str, owner: np.ndarray) -> None:
    group = f"partitions/{parts}"
    datasets = {f"{group}/owner": owner.astype(np.int32), f"{group}/about": as_json(team, {"partitioner": partitioner})}
    write(team, path, CHAIN_FILE, datasets, adding=True)


def read_partition(
    path: Path, matrix: Rows, parts: int, partitioner: str | None = None
) -> tuple[str, np.ndarray] | None:
    """The partitioner, and the owners of this rank's rows. None if there are none, or those of another partitioner."""
    group = f"partitions/{parts}"
    with Reader(matrix.team, path, CHAIN_FILE) as file:
        if not file.has(group) or partitioner not in (None, used := file.json(f"{group}/about")["partitioner"]):
            return None
        owner = file.rows(f"{group}/owner", matrix.first, matrix.first + matrix.count, "i4")
        file.require(np.all((owner >= 0) & (owner < parts)), f"{group}/owner is out of range")
    return used, owner


def matrix_views(team: Team, path: Path, parts: int | None) -> tuple[str, list[tuple[str, np.ndarray, np.ndarray]]]:
    """A title, and the non-zeros of P' as stored and in `parts` parts. The default is the partition with most.

    Only rank 0 gets the counts.
    """
    with Reader(team, path, CHAIN_FILE) as file:
        cause = ""
        if not file.has("passage/about"):
            cause = f"this holds no P' to draw; write one with {command('generate')} and a target"
        elif parts is not None and not file.has(f"partitions/{parts}"):
            cause = f"no partition into {parts} is stored; run hydra partition first"
        elif parts is None and file.has("partitions"):
            parts = next((count for count in range(MOST_PARTS, 0, -1) if file.has(f"partitions/{count}")), None)
    if cause:
        raise team.failing(InputError(cause, Place(str(path))))
    matrix = read_passage(team, path)[0].inflow
    views = [("as stored", *binned(matrix, np.zeros(matrix.count, np.int32), 1))]
    if parts is not None and (found := read_partition(path, matrix, parts)):
        views.append((f"in {parts} parts, by {found[0]}", *binned(matrix, found[1], parts)))
    return f"{path.name}: the transposed P', {matrix.size:,} rows and {views[0][1].sum():,} non-zeros", views
