"""An orthonormal basis of vectors that are spread over the ranks."""

from __future__ import annotations

import math

import numpy as np

from hydra_passage.core.parallel import Team

# What is left of a vector is rounding, if it is below this share of it.
_ROUNDING = 1e-15


class Basis:
    """`vectors` has one a row. Every method is collective."""

    def __init__(self, team: Team, length: int) -> None:
        self._team, self._store, self.size = team, np.empty((8, length)), 0

    @property
    def vectors(self) -> np.ndarray:
        return self._store[: self.size]

    def _norm(self, vector: np.ndarray) -> float:
        return math.sqrt(self._team.sum(vector @ vector))

    def add(self, vector: np.ndarray) -> tuple[np.ndarray, float]:
        """The vector's coordinates, once the basis has grown to hold it, and the 1-norm of the rounding left out.

        It is Gram-Schmidt, repeated until a pass no longer shortens the vector.
        """
        coordinates, scale = np.zeros(self.size), float(self._team.max(np.abs(vector).max(initial=0))) or 1.0
        rest = vector / scale
        whole = norm = self._norm(rest)
        while self.size and norm > _ROUNDING * whole:
            part = self._team.sum(self.vectors @ rest)
            coordinates, rest = coordinates + part, rest - part @ self.vectors
            before, norm = norm, self._norm(rest)
            if norm > 0.7 * before:
                break
        if norm <= _ROUNDING * whole:
            return scale * coordinates, scale * float(self._team.sum(np.abs(rest).sum()))
        if self.size == len(self._store):
            self._team.require_memory(2 * self._store.nbytes, "the vectors of a schedule")
            self._store = np.concatenate([self._store, np.empty_like(self._store[: self.size // 2])])
        self._store[self.size], self.size = rest / norm, self.size + 1
        return scale * np.append(coordinates, norm), 0.0

    def extend(self, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`add` for each row, with the coordinates as the rows of a matrix."""
        added = [self.add(vector) for vector in vectors]
        coordinates = np.zeros((len(added), self.size))
        for row, (own, _) in zip(coordinates, added, strict=True):
            row[: len(own)] = own
        return coordinates, np.array([rest for _, rest in added])
