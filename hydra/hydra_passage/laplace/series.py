"""Truncated power series, as arrays of coefficients. The moment series of a time T has the terms E[T^k] / k!."""

from __future__ import annotations

import math

import numpy as np


def product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.convolve(a, b)[: len(a)]


def reciprocal(a: np.ndarray) -> np.ndarray:
    result = np.zeros(len(a))
    result[0] = 1 / a[0]
    for order in range(1, len(a)):
        result[order] = -(a[order:0:-1] @ result[:order]) / a[0]
    return result


def compose(outer: np.ndarray, inner: np.ndarray) -> np.ndarray:
    """outer(inner(s)), where `inner` has no constant term."""
    result = np.zeros(len(inner))
    for coefficient in outer[::-1]:
        result = product(result, inner)
        result[0] += coefficient
    return result


def raw_moment(series: np.ndarray) -> float:
    """The moment that the last term of a moment series stands for."""
    return math.prod(range(1, len(series)), start=float(series[-1]))
