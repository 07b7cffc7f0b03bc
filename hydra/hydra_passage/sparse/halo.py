"""The halo exchange: sending the vector elements that one rank owns to the ranks whose rows read them."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from hydra_partition.pattern import Halo, pieces
from numba import uint32

from hydra_passage.core.jit import bare_kernel
from hydra_passage.core.parallel import Team

__all__ = ["Exchange", "Halo", "pieces"]

_TAG = 7002


@bare_kernel
def _pack(x: np.ndarray, shared: np.ndarray, outgoing: np.ndarray) -> None:
    for k in range(len(shared)):
        outgoing[k] = x[uint32(shared[k])]


class Exchange:
    """A halo's non-blocking messages for vectors of doubles, between neighbours only. They arrive in `ghosts`."""

    def __init__(self, team: Team, halo: Halo, ghosts: np.ndarray) -> None:
        self._team, self._shared, self.ghosts = team, halo.shared, ghosts
        self._outgoing = np.empty(len(halo.shared))
        self._receives = pieces(ghosts, halo.receive_bounds)
        self._sends = pieces(self._outgoing, halo.send_bounds)

    @property
    def is_empty(self) -> bool:
        """Whether this rank has no neighbours."""
        return not (self._receives or self._sends)

    @contextmanager
    def fetching(self, x: np.ndarray) -> Iterator[None]:
        """Fetches the ghosts of `x` while the enclosed work runs."""
        requests = [self._team.mpi.Irecv(part, rank, _TAG) for rank, part in self._receives.items()]
        _pack(x, self._shared, self._outgoing)
        requests += [self._team.mpi.Isend(part, rank, _TAG) for rank, part in self._sends.items()]
        yield
        if requests:
            type(requests[0]).Waitall(requests)
