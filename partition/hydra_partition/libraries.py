"""The calls to METIS and Mt-KaHyPar. Both are seeded, and neither may write to stdout."""

from __future__ import annotations

import ctypes
import functools
import os
import sys
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

if TYPE_CHECKING:
    from scipy import sparse

# The initialised library of Mt-KaHyPar, which has no annotations.
Runtime: TypeAlias = Any

_MOST_THREADS = 16
# Under the 5% allowed, because METIS overshoots, and because refinement needs room to move rows.
_SLACK = 0.03
# A quick partition serves one machine, where a rank that waits costs more than a longer message.
_QUICK_SLACK = 0.005


def metis(links: sparse.csr_array, weights: np.ndarray, parts: int, seed: int, thorough: bool) -> np.ndarray:
    """The part of each vertex, for a small weight of cut edges. `links` is the symmetric matrix of their weights."""
    import pymetis

    index = pymetis.zero_copy_dtype()
    # METIS sums weights in its index type, which has 32 bits in some builds.
    scale = 1 + 4 * int(weights.sum()) // np.iinfo(index).max
    slack, cuts = (_SLACK, 8) if thorough else (_QUICK_SLACK, 1)
    with _no_stdout():
        _, owner = pymetis.part_graph(
            parts,
            pymetis.CSRAdjacency(links.indptr.astype(index), links.indices.astype(index)),
            vweights=_scaled(weights, scale).astype(index),
            eweights=_scaled(links.data, scale).astype(index),
            recursive=False,
            options=pymetis.Options(seed=seed, ufactor=round(1000 * slack), ncuts=cuts),
        )
    return np.asarray(owner, np.int32)


def mtkahypar(links: sparse.csr_array, weights: np.ndarray, parts: int, seed: int, thorough: bool) -> np.ndarray:
    """The part of each vertex, for a small sum of the parts that each net spans. `links` has a row for each net."""
    import mtkahypar as library

    # The seed orders the vertices, which varies the answer of a deterministic preset.
    place = np.random.default_rng(seed).permutation(len(weights))
    weights = weights[np.argsort(place)]
    members = place[links.indices].tolist()
    repeats = Counter(tuple(members[start:end]) for start, end in pairwise(links.indptr.tolist()) if end - start > 1)
    # Mt-KaHyPar sums weights in 32 bits.
    scaled = _scaled(weights, 1 + int(weights.sum()) // 2**29).tolist()
    with _no_stdout():
        # Only these two presets give the same answer on every run and for any number of threads.
        preset = library.PresetType.DETERMINISTIC_QUALITY if thorough else library.PresetType.DETERMINISTIC
        context = _mtkahypar_runtime().context_from_preset(preset)
        context.set_partitioning_parameters(parts, _SLACK, library.Objective.KM1)
        context.logging = False
        hypergraph = _mtkahypar_runtime().create_hypergraph(
            context, len(weights), len(repeats), list(repeats), scaled, list(repeats.values())
        )
        return np.array(hypergraph.partition(context).get_partition(), np.int32)[place]


@functools.cache
def _mtkahypar_runtime() -> Runtime:
    import mtkahypar as library

    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    if (granted := os.environ.get("SLURM_CPUS_PER_TASK", "")).isdecimal():
        cores = min(cores, int(granted) or cores)
    return library.initialize(min(cores, _MOST_THREADS), False)


def _scaled(weights: np.ndarray, scale: int) -> np.ndarray:
    """Rounds up, because both libraries need weights above zero."""
    return -(-weights // scale)


@contextmanager
def _no_stdout() -> Iterator[None]:
    """Discards what C code prints. METIS reports an empty part there, and the caller's stdout may be JSON."""
    flush_c_streams = functools.partial(ctypes.CDLL(None).fflush, None)
    sys.stdout.flush()
    flush_c_streams()
    saved = os.dup(1)
    try:
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), 1)
        yield
    finally:
        flush_c_streams()
        os.dup2(saved, 1)
        os.close(saved)
