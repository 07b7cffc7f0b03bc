"""The small problem of one window, and the bound on the error of the curve that it gives.

Arnoldi's method leaves an orthonormal basis V and solves W = V H, with (I - g A) W = V' + E, where V' is V less its
last vector. The curve is x(t) = W z(t), with z a polynomial on each piece of the window. Whatever z is,

    x' - A x = V [H z' - (H - I) z / g] + E z / g

and since exp(A t) lengthens no vector in the 1-norm, the error is at most the integral of that residual's norm, plus
the jumps between the pieces. So z needs no proof of its own. It comes from the discontinuous Galerkin method, which
never inverts H and damps any false fast mode.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from hydra_passage.solvers.uniformization.rounding import UNIT

# The Legendre coefficients of z on a piece, which runs from -1 to 1.
TERMS = 18
_SIGNS, _SQUARES = (-1.0) ** np.arange(TERMS), 2 / (2 * np.arange(TERMS) + 1)
_SLOPE = np.vstack([legendre.legder(np.eye(TERMS)), np.zeros(TERMS)])
# The slope, with the jump at the start spread over the piece.
_WEAK_SLOPE = _SLOPE + np.outer(_SIGNS / _SQUARES, _SIGNS)


class Arnoldi(NamedTuple):
    """H, the 1-norms of the columns of V and of E, what rounding may hide of the latter, and x(0) over V's first."""

    hessenberg: np.ndarray
    norms: np.ndarray
    missed: np.ndarray
    hidden: np.ndarray
    start: float


class Pieces(NamedTuple):
    """For each piece: the coefficients of H z, and the two parts of the error up to its end.

    `needs` is the integral of |z| / g over the window, for the last solve: the factor with which its residual counts.
    """

    coefficients: np.ndarray
    errors: np.ndarray
    rounding: np.ndarray
    needs: float


def _integral(coefficients: np.ndarray) -> np.ndarray:
    """A bound on the integral of a polynomial's magnitude, by Cauchy and Schwarz."""
    return np.sqrt(2 * coefficients**2 @ _SQUARES)


def _polynomials(square: np.ndarray, start: float, halves: np.ndarray) -> np.ndarray:
    """z on each piece, by back substitution in the Schur form of H. `halves` are half the lengths, over g.

    The Schur form spreads the rounding of z's first elements over its last, which are far smaller and have far longer
    basis vectors. One step of refinement takes that out again.
    """
    from scipy.linalg import schur

    triangle, unitary = schur(square, output="complex")
    count, unit, half = len(square), np.eye(TERMS), halves[:, None, None]
    operators = _WEAK_SLOPE - half * unit
    inverses = np.linalg.inv(np.diag(triangle)[:, None, None] * operators[:, None] + half[:, None] * unit)

    def correction(defects: np.ndarray) -> np.ndarray:
        y, found = np.zeros(count), np.zeros(defects.shape, complex)
        for z, defect, operator, inverse in zip(found, unitary.conj().T @ defects, operators, inverses, strict=True):
            supply = defect + np.outer(y, _SIGNS / _SQUARES)
            for i in reversed(range(count)):
                z[i] = inverse[i] @ (supply[i] - operator @ (triangle[i, i + 1 :] @ z[i + 1 :]))
            y = triangle @ z.sum(axis=1)
        return (unitary @ found).real

    z = np.zeros((len(halves), count, TERMS))
    for _ in range(2):
        y = square @ z
        starts = np.vstack([start * np.eye(1, count), y.sum(axis=2)[:-1]])
        z += correction(starts[..., None] * (_SIGNS / _SQUARES) - y @ operators.transpose(0, 2, 1) - half * z)
    return z


def pieces_of(arnoldi: Arnoldi, lengths: np.ndarray) -> Pieces:
    """The curve over pieces of these lengths, which are in units of g."""
    hessenberg, norms, halves = arnoldi.hessenberg, arnoldi.norms, lengths / 2
    count, half = hessenberg.shape[1], halves[:, None, None]
    with np.errstate(all="ignore"):
        z = _polynomials(hessenberg[:count], arnoldi.start, halves)
        y = hessenberg @ z
        residual = hessenberg @ (z @ _SLOPE.T - half * z) + half * (np.eye(count + 1, count) @ z)
        ends = np.vstack([arnoldi.start * np.eye(1, count + 1), y.sum(axis=2)[:-1]])
        weights = halves[:, None] * _integral(z)
        errors = (_integral(residual) + abs(y @ _SIGNS - ends)) @ norms + weights @ arnoldi.missed
        # Orthogonalisation rounds each column of W, and the lines above round in the same proportion.
        sizes = _integral(abs(z) @ abs(_SLOPE.T)) + weights + 3 * abs(z).sum(axis=2)
        rounded = sizes @ (norms @ abs(hessenberg)) + weights @ norms[:count]
        rounding = UNIT * (3 * count + TERMS + 10) * rounded + weights @ arnoldi.hidden
    return Pieces(y, np.cumsum(errors), np.cumsum(rounding), float(weights[:, -1].sum()))
