"""Passages and transients by a method that follows the distribution over the states through time.

Such a method gives a `Course`, and the modules here turn that into answers. Its vectors have both signs, so its error
is absolute, and questions about rare events go back to uniformization where that is affordable.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hydra_passage.core.accuracy import ErrorKind
from hydra_passage.problems.problem import Problem
from hydra_passage.results.report import Report
from hydra_passage.solvers.markov import System, system_of
from hydra_passage.solvers.task import Task


def watching(task: Task[Problem]) -> System:
    """The system of a course. A transient's also watches the mass that can still move, unless that is all of it."""
    system = task.shared(system_of)
    moving = system.exit_rates > 0
    absorbs = task.problem.kind == "transient" and system.team.any(not moving.all())
    return replace(system, watched=[*system.watched, 1.0 * moving]) if absorbs else system


class Seen(NamedTuple):
    """One row a time. `means` has the total mass and then the product with each watched vector, `totals` the integrals.

    `errors` bounds the 1-norm error of the distribution, and that of the mass which has left through any exit. `stray`
    bounds what rounding adds to the watched `totals` besides.
    """

    means: np.ndarray
    totals: np.ndarray
    errors: np.ndarray
    stray: np.ndarray
    kind: ErrorKind = "proven"


class Stuck(Exception):
    """A course cannot go on. The message says why, and every rank raises it."""


class Course(ABC):
    """A system's distribution from time 0 on. Only `reach`, `seen` and the costs need no other rank."""

    # The row of the table of methods.
    method: str
    system: System
    # What the work so far has cost, by the model of `System.seconds_a_product`.
    seconds: float
    # From this time on, rare arrivals keep their digits.
    digits_from = math.inf

    @abstractmethod
    def reach(self, tolerance: float) -> float:
        """The time up to which the work so far meets the tolerance, but for rounding."""

    @abstractmethod
    def advance(self, until: float, tolerance: float, seconds: float) -> None:
        """Goes on until its reach is `until`, but not much longer than until all its work has cost these `seconds`."""

    @abstractmethod
    def seconds_to(self, until: float) -> float:
        """What it should cost to go on until that time."""

    def is_on_trial(self, until: float) -> bool:
        """Whether the work so far is too little, on the way to that time, to judge the method by."""
        return False

    @abstractmethod
    def seen(self, times: np.ndarray) -> Seen:
        """The course at times within its reach."""

    @abstractmethod
    def vectors(self, times: np.ndarray) -> np.ndarray:
        """This rank's part of the distribution at each of the problem's times. `Seen.errors` covers them."""

    @abstractmethod
    def finish(self) -> Report:
        """Saves a final snapshot, and reports on the work."""
