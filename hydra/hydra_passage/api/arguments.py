"""The checks of arguments that several functions share."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hydra_passage.core.errors import InputError, Place, keyword
from hydra_passage.core.spelling import command, option
from hydra_passage.equations.balance import SOLVERS
from hydra_passage.languages.source import Source
from hydra_passage.model.model import Model
from hydra_passage.projection.choice import uncut
from hydra_passage.queueing import ErlangTandem, GTandem, Network
from hydra_passage.solvers.table import choices

MOST_SAMPLES = 10**9


def checked_method(method: str, kind: str) -> str:
    return keyword(method, choices(kind), "method")


def check_tolerance(tolerance: float) -> None:
    if not 0 < tolerance < 1:
        raise InputError(f"the tolerance must lie between 0 and 1, not {tolerance:g}")


def check_sampling(samples: int, seed: int, confidence: float, max_steps: int = 1) -> None:
    limits = ("samples", samples, 1, MOST_SAMPLES), ("seed", seed, 0, 2**128), ("max_steps", max_steps, 1, 2**62)
    for name, value, least, most in limits:
        if not isinstance(value, int | np.integer) or not least <= value <= most:
            raise InputError(f"{name} must be a whole number from {least} to {most:.3g}, not {value!r}")
    if not 0 < confidence < 1:
        raise InputError(f"the confidence must lie between 0 and 1, such as 0.95, and not be {confidence:g}")


def system_model(source: Source, truncated: bool = False) -> Model:
    """The source's model, unless its chain follows a single customer and so is no model of the system.

    One that is to be `truncated` has no cut.
    """
    if truncated and (model := uncut(source)):
        return model
    system = source.system
    is_tagged = source.network is not None and system is None and source.model.cut is not None
    if (system is None and not is_tagged) or (isinstance(system, Network) and system.customers is not None):
        return source.model
    means = f", and {command('steady')} for means alone, with no {option('solver')}" * isinstance(system, Network)
    means += f", and {command('product-form')}" * isinstance(system, ErlangTandem | GTandem)
    cause = (
        "the chain of an open queue is cut, and ends with one customer's passage; "
        f"this file takes {command('passage')} and {command('exact')}{means}"
    )
    raise InputError(cause, Place(source.origin.name))


def with_solver(model: Model, solver: str | None) -> Model:
    """The model with `solver` in place of the one that its file asks for."""
    if solver is None:
        return model
    method = keyword(solver, SOLVERS, "solver")
    return replace(model, solver=replace(model.solver, method=method, asked=method))
