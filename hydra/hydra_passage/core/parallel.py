"""The ranks of a run, and the few collective operations that the solver needs. One rank needs no MPI runtime."""

from __future__ import annotations

import functools
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, TypeAlias, TypeVar, cast

import numpy as np
from hydra_launch import LaunchError, check_launch
from hydra_launch.tasks import WAY_TO_RUN_ALONE, is_unconnected_by_srun, runs_alone

from hydra_passage.core.errors import HydraError, RunError
from hydra_passage.core.progress import log
from hydra_passage.core.resources import held_memory, node_memory, process_memory, slurm_number, usable_cores

if TYPE_CHECKING:
    from _typeshed import SupportsAdd
    from mpi4py import MPI

    Comm: TypeAlias = MPI.Comm
else:
    # Importing mpi4py's communicator would start MPI.
    Comm = object

T = TypeVar("T")
# A number or an array.
Numeric = TypeVar("Numeric", bound="SupportsAdd")

_PARCEL_TAG = 7001
# A stage that needs fewer bytes than this is never refused.
_LEAST_CHECKED = 4 << 20


class Team:
    """An MPI communicator, or this process alone. Every method is collective and gives all ranks the same answer."""

    def __init__(self, comm: Comm | None = None) -> None:
        self.comm = comm
        self.rank: int = 0 if comm is None else comm.Get_rank()
        self.size: int = 1 if comm is None else comm.Get_size()
        self._ranks_here = 0
        if self.size > 1:
            from mpi4py.util import pkl5

            from hydra_passage.core import reductions  # It starts MPI.

            self._reductions = reductions
            # Sends arrays without copying them, and past the 2 GB limit of one message.
            self._objects = pkl5.Intracomm(comm)

    @property
    def mpi(self) -> Comm:
        """The communicator, for messages between particular ranks. A team of several ranks always has one."""
        assert self.comm is not None
        return self.comm

    def allgather(self, item: T) -> list[T]:
        """Every rank's small item."""
        return [item] if self.size == 1 else self.mpi.allgather(item)

    def gather(self, item: T) -> list[T]:
        """Every rank's item on rank 0, and an empty list elsewhere."""
        return [item] if self.size == 1 else self._objects.gather(item) or []

    def broadcast(self, item: T, root: int = 0) -> T:
        """The item of rank `root`."""
        return item if self.size == 1 else self._objects.bcast(item, root)

    def alltoall(self, parcels: Sequence[T]) -> list[T]:
        """Sends parcels[r] to rank r, and returns what each rank sent here."""
        if self.size == 1:
            return list(parcels)
        # A rank's own parcel is often the largest, and need not travel.
        received = self._objects.alltoall([None if r == self.rank else item for r, item in enumerate(parcels)])
        received[self.rank] = parcels[self.rank]
        return received

    def exchange(self, parcels: Mapping[int, T], sources: Iterable[int] | None = None) -> dict[int, T]:
        """Sends parcels[r] to rank r, and returns what the ranks `sources` sent here, in their order.

        No other rank is spoken to or waited for. If the sources are not known, all ranks first tell each other.
        """
        if self.size == 1:
            return dict(parcels)
        if sources is None:
            sending, coming = np.zeros((2, self.size), np.uint8)
            sending[list(parcels)] = 1
            self.mpi.Alltoall(sending, coming)
            sources = np.flatnonzero(coming).tolist()
        sends = [self._objects.isend(item, r, _PARCEL_TAG) for r, item in parcels.items() if r != self.rank]
        arrived = {r: parcels[r] if r == self.rank else self._objects.recv(None, r, _PARCEL_TAG) for r in sources}
        for send in sends:
            send.wait()
        return arrived

    def sum(self, value: Numeric) -> Numeric:
        """The sum of a number, an array or a sparse matrix. All ranks get the same bits, and so decide alike."""
        return value if self.size == 1 else cast("Numeric", self._reductions.total(self.mpi, value))

    def max(self, value: Numeric) -> Numeric:
        """The greatest of a number, as a numpy scalar, or of each element of an array."""
        found = np.array([value]).max(axis=0) if self.size == 1 else self._reductions.greatest(self.mpi, value)
        return cast("Numeric", found)

    def any(self, flag: object) -> bool:
        return self._first_rank(bool(flag)) is not None

    def _first_rank(self, flag: bool) -> int | None:
        if self.size == 1:
            return 0 if flag else None
        return self._reductions.first_rank(self.mpi, flag)

    def before(self, counts: np.ndarray) -> np.ndarray:
        """The sum of an array of integers over the lower ranks. Unlike other answers, it differs between ranks."""
        return np.zeros(len(counts), np.int64) if self.size == 1 else self._reductions.before(self.mpi, counts)

    def offsets(self, count: int) -> np.ndarray:
        """Where each rank's `count` items start in one global numbering, and at the end their total."""
        counts = np.full(self.size, count, np.int64)
        if self.size > 1:
            self.mpi.Allgather(np.array([count], np.int64), counts)
        return np.concatenate([[0], np.cumsum(counts)])

    @contextmanager
    def together(self) -> Iterator[None]:
        """Encloses local work, with no collective call inside. If it fails on any rank, all raise the same error."""
        failure: HydraError | None = None
        try:
            yield
        except HydraError as error:
            failure = error
        except MemoryError:
            failure = RunError(f"rank {self.rank} ran out of memory; use more ranks or nodes, or a smaller model")
        if (rank := self._first_rank(failure is not None)) is not None:
            failure = self.broadcast(failure, rank)
            assert failure is not None
            raise self.failing(failure)

    def require_memory(self, bytes_more: float, what: str) -> None:
        """Raises `RunError` on all ranks unless each has room for its own `bytes_more`, beyond what it holds now.

        `what` is the subject of the message, as in "the transposed matrix". Give the least that it can take, so that
        nothing is refused which would fit. The ranks of a node share its memory, however unevenly.
        """
        more, sharers = int(bytes_more), self.ranks_on_this_node()
        is_large = more >= _LEAST_CHECKED
        if not self.any(is_large and held_memory() + more > min(node_memory() // sharers, process_memory())):
            return
        node, held = os.uname().nodename, held_memory(trim=True)
        here = [sizes for name, sizes in self.allgather((node, (held, more))) if name == node]
        held_here, more_here = map(sum, zip(*here, strict=True))
        demands = (
            (f"rank {self.rank}", held, more, process_memory()),
            (f"node {node}", held_here, more_here, node_memory()),
        )
        with self.together():
            for who, has, needs, limit in demands:
                if is_large and has + needs > limit:
                    raise RunError(
                        f"there is no memory for {what}: {who} needs {needs >> 20:,} MB more, and holds {has >> 20:,} "
                        f"of the {limit >> 20:,} MB that it may use; use more nodes or memory, or a smaller model"
                    )

    def failing(self, error: HydraError) -> HydraError:
        """Marks an error that every rank is about to raise."""
        error.on_all_ranks = True
        return error

    def ranks_on_this_node(self) -> int:
        if not self._ranks_here:
            here = os.uname().nodename
            self._ranks_here = self.allgather(here).count(here)
        return self._ranks_here

    def default_threads(self) -> int:
        """The number of cores for this rank: those that it may run on, divided among the ranks that share them."""
        node, cores, quota = os.uname().nodename, *usable_cores()
        neighbours = [others for name, others in self.allgather((node, cores)) if name == node]
        sharers = sum(1 for others in neighbours if others & cores)
        # A SLURM task may be free to run on more cores than it asked for.
        asked = slurm_number("CPUS_PER_TASK") or len(cores)
        return max(1, min(len(cores) // sharers, int(quota / len(neighbours)), asked))


def team_of(comm: Comm | Team | None = None) -> Team:
    """The team of `comm`. By default that is all ranks under mpirun or srun, and this process alone otherwise.

    Tasks that their launcher has not connected work alone, with a warning, since a script may mean them to.
    """
    if isinstance(comm, Team):
        return comm
    try:
        return launched_team() if comm is None else Team(comm)
    except LaunchError as error:
        _warn_once(str(error))
        return Team()


def launched_team() -> Team:
    """The default team. Raises `LaunchError` if several tasks were started and are not connected."""
    return Team(None if runs_alone() else _world())


@functools.cache
def _warn_once(fault: str) -> None:
    log.warning("%s. Each task does all the work by itself", fault)


def _world() -> Comm:
    if int(os.environ.get("MPI_LOCALNRANKS", "1")) > usable_cores()[1]:
        # MPICH's ranks wait by spinning, which starves the others where there are more ranks than cores.
        os.environ.setdefault("MPIR_CVAR_ENABLE_HEAVY_YIELD", "1")
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        if is_unconnected_by_srun():
            check_launch(1)
        raise RunError(
            "this process was started by an MPI launcher, but mpi4py finds no MPI library; load the site's MPI "
            f"module, or install the 'mpich' extra ({str(error).splitlines()[0]}). {WAY_TO_RUN_ALONE}"
        ) from None
    check_launch(MPI.COMM_WORLD.Get_size())
    return MPI.COMM_WORLD
