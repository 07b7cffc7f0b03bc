"""Chains whose generator changes with time, solved by dense exponentials that share no code with the simulators."""

import numpy as np
from scipy.linalg import expm, null_space


def generator(states, moves, row):
    """`moves(state, *row)` gives (next state, rate). One that leads to no listed state only takes mass away."""
    index, matrix = {state: k for k, state in enumerate(states)}, np.zeros((len(states), len(states)))
    for state in states:
        for following, rate in moves(state, *row):
            matrix[index[state], index[state]] -= rate
            if following in index:
                matrix[index[state], index[following]] += rate
    return matrix


def generators(states, moves, rows):
    """The generator under each row, whose values follow the state as the arguments of `moves`."""
    return [generator(states, moves, row) for row in rows]


def pieces(times, period, start, length):
    """The rows that hold from a start on, each with how long. A change at the very end has a piece of no length."""
    cycles = range(int((start + length) / period) + 2) if period else [0]
    changes = [(cycle * (period or 0) + time, row) for cycle in cycles for row, time in enumerate(times)]
    ends = [time for time, _ in changes[1:]] + [np.inf]
    for (time, row), end in zip(changes, ends, strict=True):
        if time <= start + length and end > start:
            yield row, min(end, start + length) - max(time, start)


def transfer(generators, times, period, start, length, entering=None):
    """The transition matrix over a time. As row k begins, each state's mass is multiplied by entering[k]."""
    matrix = np.eye(len(generators[0]))
    for row, span in pieces(times, period, start, length):
        matrix = (matrix if entering is None else matrix * entering[row]) @ expm(generators[row] * span)
    return matrix


def state_at(generators, times, period, at):
    """The periodic steady state at a moment or, with no period, the distribution from the first state at time 0."""
    start = np.eye(len(generators[0]))[0]
    if period:
        start = null_space(transfer(generators, times, period, 0, period).T - np.eye(len(start)), 1e-10)[:, 0]
    return start / start.sum() @ transfer(generators, times, period, 0, at)


def quadrature(times, period, parts=6):
    """The moments and weights of a rule for an integral over a period, with the row of each."""
    points, weights = np.polynomial.legendre.leggauss(3)
    for row, (first, last) in enumerate(zip(times, [*times[1:], period], strict=True)):
        half = (last - first) / parts / 2
        for middle in first + half * (2 * np.arange(parts) + 1):
            yield from ((middle + half * x, half * w, row) for x, w in zip(points, weights, strict=True))


def covers(result, times, expected):
    """Whether each value of the CDF lies in its interval."""
    low, high = result.cdf_interval(times)
    return bool(np.all((low - 1e-9 <= expected) & (expected <= high + 1e-9)))
