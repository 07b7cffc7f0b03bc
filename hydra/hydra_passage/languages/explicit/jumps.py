"""Semi-Markov chains in memory: a matrix of jump probabilities, and the distributions of the jumps' times."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from hydra_passage.errors import InputError, Place
from hydra_passage.languages.dnamaca.lexer import tokenize
from hydra_passage.languages.dnamaca.scope import Scope
from hydra_passage.languages.explicit import label_mask, listed_model
from hydra_passage.languages.tokens import Source
from hydra_passage.model import sojourn
from hydra_passage.model.expression import Expr, apply, value_of
from hydra_passage.model.model import Model

_ROUNDING = 1e-9


def from_jumps(P: Any, sojourns: Any, *, initial: int = 0, labels: Mapping[str, Any] | None = None) -> Model:
    """The semi-Markov model that jumps from state i to state j with probability P[i, j], a scipy or numpy matrix.

    `sojourns` is one distribution for all jumps, a list with one for each state, or a dict whose keys are states or
    pairs (i, j), where a pair comes first. A distribution is a number (a fixed delay), a frozen scipy.stats expon,
    erlang, gamma or uniform, or a transform as text, such as "0.8 * uniformLT(0.5, 2, s) + 0.2 * expLT(1, s)".
    A row of zeros is a state that is never left. `initial` and `labels` are as in `from_generator`.
    """
    chances = _probabilities(P)
    states = chances.shape[0]
    if not isinstance(initial, int | np.integer) or not 0 <= initial < states:
        raise InputError(f"the initial state must be an index from 0 to {states - 1}, not {initial!r}")
    transforms, which = _assigned(chances, sojourns)
    masks = {name: label_mask(name, members, states) for name, members in (labels or {}).items()}
    model = listed_model("<matrix>", chances, int(initial), {}, masks)
    assert model.listing is not None
    laws = [(law.form, [value_of(part) for part in law.parameters]) for law in map(sojourn.law_of, transforms)]
    digest = hashlib.sha256(f"{model.origin.text}{laws}".encode() + which.astype("<i8").tobytes()).hexdigest()
    listing = replace(model.listing, sojourns=transforms, sojourn_of=which)
    return replace(model, origin=replace(model.origin, text=digest), listing=listing, semi_markov=True)


def _probabilities(matrix: Any) -> csr_array:
    try:
        given = matrix if hasattr(matrix, "tocsr") else np.asarray(matrix)
    except ValueError:
        raise InputError("the jump matrix's rows differ in length") from None
    if (
        len(given.shape) != 2
        or given.shape[0] != given.shape[1]
        or not given.shape[0]
        or given.dtype.kind not in "fiub"
    ):
        raise InputError(f"the jump matrix must be square and real, not {given.dtype} with the shape {given.shape}")
    chances = csr_array(given.astype(np.float64), copy=True)
    chances.sum_duplicates()
    chances.eliminate_zeros()
    if not np.all(np.isfinite(chances.data) & (chances.data > 0)):
        raise InputError("the jump probabilities must be finite and not negative")
    sums = chances.sum(axis=1)
    rounding = max(_ROUNDING, 100 * float(np.finfo(given.dtype).eps)) if given.dtype.kind == "f" else _ROUNDING
    if len(wrong := np.flatnonzero((sums != 0) & (np.abs(sums - 1) > rounding))):
        raise InputError(
            f"row {wrong[0]} of the jump matrix sums to {sums[wrong[0]]:.12g}; it must sum to 1, or be empty"
        )
    chances.data /= np.repeat(sums, np.diff(chances.indptr))
    return chances


def _assigned(chances: csr_array, sojourns: Any) -> tuple[tuple[Expr, ...], np.ndarray]:
    """The distinct transforms, and the number of each entry's."""
    states, which = chances.shape[0], np.full(chances.nnz, -1)
    if isinstance(sojourns, list | tuple | np.ndarray):
        if len(sojourns) != states:
            raise InputError(f"there are {states:,} states, but {len(sojourns):,} sojourn times")
        sojourns = dict(enumerate(sojourns))
    elif not isinstance(sojourns, Mapping):
        return (_transform(sojourns, "the sojourn time"),), np.zeros(chances.nnz, np.int64)
    numbers: dict[Expr, int] = {}
    read: dict[int, int] = {}
    for key in sorted(sojourns, key=lambda key: isinstance(key, tuple)):
        ends, given = key if isinstance(key, tuple) else (key,), sojourns[key]
        if len(ends) not in (1, 2) or not all(isinstance(end, int | np.integer) and 0 <= end < states for end in ends):
            raise InputError(f"the key {key!r} of the sojourn times is not a state or a pair of states")
        first, last = chances.indptr[ends[0] : ends[0] + 2]
        if given is None:
            continue
        if id(given) not in read:
            transform = _transform(given, f"the sojourn time of {key}")
            read[id(given)] = numbers.setdefault(transform, len(numbers))
        which[first:last][slice(None) if len(ends) == 1 else chances.indices[first:last] == ends[1]] = read[id(given)]
    if len(missing := np.flatnonzero(which < 0)):
        row = np.searchsorted(chances.indptr, missing[0], side="right") - 1
        raise InputError(f"the jump from state {row} to {chances.indices[missing[0]]} has no sojourn time")
    return tuple(numbers), which


def _transform(given: Any, what: str) -> Expr:
    if isinstance(given, str):
        transform = Scope().transform(tokenize(Source(given, Place(what)), comments=False))
    elif isinstance(given, Real):
        transform = sojourn.deterministic(float(given))
    else:
        transform = _of_scipy(given, what)
    sojourn.check_transform(transform, what)
    return transform


def _of_scipy(frozen: Any, what: str) -> Expr:
    name = getattr(getattr(frozen, "dist", None), "name", None)
    if name not in ("expon", "erlang", "gamma", "uniform"):
        raise InputError(
            f"{what} must be a number, a transform as text, or a frozen scipy.stats expon, erlang, gamma or uniform, "
            f"not {name or type(frozen).__name__}"
        )
    names = ("a",) * (name in ("erlang", "gamma")) + ("loc", "scale")
    settings = {"a": 1, "loc": 0, "scale": 1, **dict(zip(names, frozen.args, strict=False)), **frozen.kwds}
    if not all(isinstance(value, Real) for value in settings.values()):
        raise InputError(f"{what} must have single numbers as its parameters")
    shape, shift, scale = (float(settings[key]) for key in ("a", "loc", "scale"))
    if name == "uniform":
        return sojourn.uniform(shift, shift + scale)
    spread = sojourn.gamma(apply("div", 1.0, scale), shape)
    return apply("mul", sojourn.deterministic(shift), spread) if shift else spread
