"""The communication in one product, as in Tables 1 and 2 of Harrison and Knottenbelt (2006)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hydra_partition.jit import kernel
from hydra_partition.pattern import Halo, Pattern, Team, check, distinct, ranks_of

_ELEMENT_BYTES = 8


@dataclass(frozen=True)
class Figures:
    """For each part, its rows, its non-zeros and those of them that are remote; matrix[a, b] elements go from a to b.

    A non-zero is remote if the vector element that it multiplies belongs to another part. A part receives such an
    element once, however many of its rows use it; each further use is a reuse.
    """

    rows: np.ndarray
    nonzeros: np.ndarray
    remote: np.ndarray
    matrix: np.ndarray

    @property
    def parts(self) -> int:
        return len(self.rows)

    @property
    def elements_sent(self) -> int:
        return int(self.matrix.sum())

    @property
    def messages(self) -> int:
        return int(np.count_nonzero(self.matrix))

    @property
    def volume_mb(self) -> float:
        return self.elements_sent * _ELEMENT_BYTES / 2**20

    @property
    def local_fraction(self) -> float:
        return 1 - _share(self.remote.sum(), self.nonzeros.sum())

    @property
    def imbalance(self) -> float:
        """The largest part's non-zeros over the mean."""
        return max(1.0, _share(self.nonzeros.max() * self.parts, self.nonzeros.sum()))

    def as_dict(self) -> dict[str, object]:
        """The figures as a JSON document."""
        sent, received = self.matrix.sum(axis=1), self.matrix.sum(axis=0)
        per_part = [
            {
                "rows": int(self.rows[part]),
                "nonzeros": int(self.nonzeros[part]),
                "local_fraction": 1 - _share(self.remote[part], self.nonzeros[part]),
                "remote_fraction": _share(self.remote[part], self.nonzeros[part]),
                "reused_fraction": _share(self.remote[part] - received[part], self.remote[part]),
                "elements_sent": int(sent[part]),
                "elements_received": int(received[part]),
            }
            for part in range(self.parts)
        ]
        return {
            "parts": self.parts,
            "elements_sent": self.elements_sent,
            "volume_mb": self.volume_mb,
            "messages": self.messages,
            "local_fraction": self.local_fraction,
            "imbalance": self.imbalance,
            "per_part": per_part,
            "matrix": self.matrix.tolist(),
        }


def _share(some: int, total: int) -> float:
    return float(some / total) if total else 0.0


def figures(pattern: Pattern, owner: np.ndarray, parts: int, team: Team) -> Figures:
    """The figures of the partition that gives each of this rank's rows to the part owner[row]. Collective."""
    check(pattern, parts, team, owner)
    owner = Halo(ranks_of(team), pattern.offsets, pattern.ghosts).extend(owner.astype(np.int32, copy=False))
    counts = np.zeros((3, parts), np.int64)
    uses = distinct(_remote_uses(pattern.indptr, pattern.columns, owner, counts))

    # Rows of one part on several ranks may use the same element, so the element's own rank counts its uses.
    uses = np.sort(pattern.global_columns(uses // parts, team.rank) * parts + uses % parts)
    uses = distinct(np.concatenate(team.alltoall(np.split(uses, np.searchsorted(uses, pattern.offsets[1:-1] * parts)))))
    sender = owner[uses // parts - pattern.offsets[team.rank]].astype(np.int64)
    matrix = np.zeros(parts * parts, np.int64)
    # The matrix is sparse when it is large, so only its non-zeros travel.
    for pairs, elements in team.allgather(np.unique(sender * parts + uses % parts, return_counts=True)):
        matrix[pairs] += elements
    rows, nonzeros, remote = team.sum(counts)
    return Figures(rows, nonzeros, remote, matrix.reshape(parts, parts))


@kernel
def _remote_uses(indptr: np.ndarray, columns: np.ndarray, owner: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """column * parts + part for each remote non-zero. Adds each part's rows, non-zeros and remote ones to `counts`."""
    parts = counts.shape[1]
    uses = np.empty(len(columns), np.int64)
    found = 0
    for row in range(len(indptr) - 1):
        part = owner[row]
        counts[0, part] += 1
        counts[1, part] += indptr[row + 1] - indptr[row] + 1
        for at in range(indptr[row], indptr[row + 1]):
            if owner[columns[at]] != part:
                counts[2, part] += 1
                uses[found] = np.int64(columns[at]) * parts + part
                found += 1
    return uses[:found]
