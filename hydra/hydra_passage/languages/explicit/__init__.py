"""Chains given state by state: PRISM's .tra, Matrix Market, and matrices in memory."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from hydra_passage.errors import InputError, Place
from hydra_passage.languages import LANGUAGES
from hydra_passage.languages.explicit import matrices
from hydra_passage.languages.explicit.annotations import companion, read_labels, read_variables
from hydra_passage.languages.explicit.table import Lines
from hydra_passage.languages.infix import check_settings
from hydra_passage.languages.prism.operators import Typed
from hydra_passage.languages.prism.scope import Scope
from hydra_passage.model.expression import apply, var
from hydra_passage.model.model import Listing, Model, Origin, Variable
from hydra_passage.progress import log


def read(origin: Origin, path: Path | None = None) -> Model:
    """Reads a matrix, and the .lab and .sta files beside it where they exist."""
    check_settings(origin.constants, [], origin.name)
    lines = Lines(origin.name, origin.text)
    is_market = origin.text[:1000].lstrip().lower().startswith(("%%matrixmarket", "%matrixmarket"))
    rates = matrices.read_matrix_market(lines) if is_market else matrices.read_tra(lines)
    most_bytes = LANGUAGES["explicit"].most_bytes
    lab, sta = (companion(path, suffix, most_bytes) if path else None for suffix in (".lab", ".sta"))
    labels = read_labels(lab, rates.shape[0]) if lab else {}
    variables = read_variables(sta, rates.shape[0]) if sta else {}
    initial = np.flatnonzero(labels.get("init", [True]))
    if lab and len(initial) != 1:
        raise InputError(f'{len(initial):,} states have the label "init"; exactly one must', Place(lab.name))
    return listed_model(origin.name, rates, int(initial[0]), variables, labels)


def from_generator(Q: Any, *, initial: int = 0, labels: Mapping[str, Any] | None = None) -> Model:
    """The model of a square scipy or numpy matrix: a generator, or the rates alone with a zero diagonal.

    States count from 0, and an expression calls the index `state`. `labels` names sets of states, each as a list
    of indices or a boolean mask.
    """
    rates = matrices.rates_of(Q)
    states = rates.shape[0]
    if not isinstance(initial, int | np.integer) or not 0 <= initial < states:
        raise InputError(f"the initial state must be an index from 0 to {states - 1}, not {initial!r}")
    masks = {name: label_mask(name, members, states) for name, members in (labels or {}).items()}
    return listed_model("<matrix>", rates, int(initial), {}, masks)


def restore(origin: Origin, variables: Sequence[Variable]) -> Model:
    """The model without its listing: enough to parse expressions over a stored chain."""
    scope = Scope()
    scope.values |= {variable.name: Typed(var(index), "any") for index, variable in enumerate(variables)}
    scope.values['"init"'] = Typed(apply("eq", var(0), variables[0].initial), "bool")
    return Model(origin, tuple(variables), (), parse=scope)


def label_mask(name: object, members: Any, states: int) -> np.ndarray:
    """The mask of a label that a caller gives as indices or as booleans."""
    if not isinstance(name, str) or not name or '"' in name or "\n" in name or name == "init":
        raise InputError(f"{name!r} cannot name a label: use text other than 'init', on one line and with no quotes")
    given = np.atleast_1d(sorted(members) if isinstance(members, set | frozenset) else members)
    if given.dtype == bool and given.shape == (states,):
        return given
    if given.ndim > 1 or (given.size and (given.dtype.kind not in "iu" or given.min() < 0 or given.max() >= states)):
        raise InputError(f"the label '{name}' must be indices from 0 to {states - 1}, or a mask of {states} booleans")
    return np.bincount(given.astype(np.int64), minlength=states) > 0


def listed_model(
    name: str, rates: csr_array, initial: int, variables: Mapping[str, np.ndarray], labels: Mapping[str, np.ndarray]
) -> Model:
    """The model with the variables `state`, those given, and one for each label."""
    columns: dict[str, np.ndarray] = {"state": np.arange(rates.shape[0])}
    for variable, column in variables.items():
        if variable == "state" and not np.array_equal(column, columns["state"]):
            while variable in variables:
                variable += "_"
            log.warning("%s: 'state' is the index of a state, so the variable of that name is '%s'", name, variable)
        columns[variable] = column
    ranges = {variable: (int(column.min()), int(column.max())) for variable, column in columns.items()}
    for label, mask in labels.items():
        # A label that shares its name with a variable keeps its quotes.
        key = f'"{label}"' if label in columns or label in ("true", "false") else label
        columns[key], ranges[key] = mask, (0, 1)
    declared = [Variable(key, *ranges[key], int(column[initial])) for key, column in columns.items()]
    values = np.stack(list(columns.values()), axis=1, dtype=np.int64)
    digest = hashlib.sha256(repr(declared).encode())
    for part in (rates.indptr.astype("<i8"), rates.indices.astype("<i8"), rates.data, values):
        digest.update(np.ascontiguousarray(part).data)
    model = restore(Origin(name, "explicit", digest.hexdigest()), declared)
    return replace(model, listing=Listing(values, rates))
