"""The states that a caller lists: by number, by name or as a mask, and with probabilities for a start distribution."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence, Set
from dataclasses import dataclass, replace
from typing import Protocol, runtime_checkable

import numpy as np

from hydra_passage.core.errors import InputError
from hydra_passage.core.progress import log
from hydra_passage.core.spelling import argument
from hydra_passage.model.expression import Expr, any_of
from hydra_passage.model.model import Model
from hydra_passage.model.terms import Term
from hydra_passage.statespace import Chain


@runtime_checkable
class Series(Protocol):
    """A pandas Series, known without importing pandas."""

    @property
    def index(self) -> Iterable[object]: ...

    def to_numpy(self) -> np.ndarray: ...


# A condition in the model's syntax; the numbers or names of states; a mask; or the probabilities of source states.
States = (
    str
    | Term
    | int
    | Sequence[int]
    | Sequence[str]
    | Sequence[float]
    | Mapping[int, float]
    | Mapping[str, float]
    | Set[int]
    | Set[str]
    | np.ndarray
    | Series
    | None
)
# Probabilities that are rounded to two digits may miss 1 by this much.
_ROUNDING = 0.0101


@dataclass(frozen=True, eq=False)
class Listed:
    """The `members` of the "source", "target" or "exclude" set, which are all numbers or all names."""

    role: str
    members: np.ndarray
    weights: np.ndarray | None = None
    # The number of states that the chain must have, if there was an entry for each.
    length: int | None = None
    # The members are the 0s and 1s of a list, which is a mask if it is as long as the chain.
    may_be_mask: bool = False

    @property
    def named(self) -> bool:
        return self.members.dtype.kind == "U"

    def setting(self) -> object:
        """A JSON value that `listed` reads back. A plain list in a stored file is always one of members."""
        members = self.members.tolist()
        if self.weights is not None:
            return {"states": members, "weights": self.weights.tolist()}
        return {"states": members} if self.may_be_mask and len(set(members)) < len(members) else members

    def condition(self, model: Model) -> Expr | np.ndarray:
        """Names as a condition, and numbers as they are."""
        return any_of(self._meanings(model)) if self.named else self.members

    def _meanings(self, model: Model) -> list[Expr]:
        place, meanings = argument(self.role), []
        for name in self.members.tolist():
            if not name or '"' in name or "\n" in name:
                raise InputError(f"{name[:80]!r} is no name; give a name on one line and without quotes", place)
            try:
                meanings.append(model.parse(f'"{name}"', place))
            except InputError as error:
                raise InputError(
                    f"'{name[:80]}' names no label or state of the model ({error.message})", place
                ) from None
        return meanings

    def numbers(self, chain: Chain) -> np.ndarray:
        """The numbers of the states, where the members are no names."""
        members, size, role = self.members, chain.rates.size, self.role
        if self.length not in (None, size):
            cause = f"the {role} has {self.length:,} entries, but the chain has {size:,} states; give one for each"
            raise chain.team.failing(InputError(cause))
        if self.may_be_mask:
            if size == 2 and sorted(members.tolist()) == [0, 1]:
                log.warning(
                    "the %s %s is read as state numbers; for a mask, write %s",
                    *(role, members.tolist(), members.astype(bool).tolist()),
                )
            elif len(members) == size and members.tolist() != [0]:
                return np.flatnonzero(members)
            elif len(members) > 2:
                cause = f"a mask would have {size:,} entries, and it has {len(members):,}"
                log.warning("the %s holds only 0s and 1s, but is read as state numbers: %s", role, cause)
        if len(outside := members[(members < 0) | (members >= size)]):
            cause = f"the {role} names state {outside[0]}, but the states run from 0 to {size - 1}"
            raise chain.team.failing(InputError(cause))
        return members

    def distribution(self, chain: Chain, quiet: bool = False) -> np.ndarray:
        """This rank's part of the start distribution. The states of a label share its probability equally."""
        assert self.weights is not None
        rates, total = chain.rates, float(self.weights.sum())
        if abs(total - 1) > 1e-9 and not quiet:
            log.warning("the probabilities of the source sum to %.10g, so they are scaled to sum to 1", total)
        start, weights = np.zeros(rates.count), self.weights / total
        if not self.named:
            rows = self.numbers(chain) - rates.first
            here = (rows >= 0) & (rows < rates.count)
            return start + np.bincount(rows[here], weights[here], rates.count)
        for name, meaning, weight in zip(self.members.tolist(), self._meanings(chain.model), weights, strict=True):
            if not weight:
                continue
            mask = chain.where(meaning, f"the source '{name}'", argument("source"))
            if not (count := chain.count(mask)):
                cause = f"the source gives '{name}' the probability {weight:g}, but it holds in no tangible state"
                raise chain.team.failing(InputError(cause, argument("source")))
            if count > 1 and not quiet:
                log.warning("the source '%s' has %s states, which share its probability equally", name, f"{count:,}")
            start[mask] += weight / count
        return start


def listed(given: object, role: str) -> Listed:
    """Reads any state set other than a condition."""
    if isinstance(given, Mapping):
        if not isinstance(given.get("states"), list):
            return _keyed(role, list(given), _array(list(given.values()), role))
        if "weights" not in given:
            return listed(given["states"], role)
        return _keyed(role, given["states"], _array(given["weights"], role))
    if isinstance(given, set | frozenset | range):
        members = _members(list(given), role)
        return Listed(role, members if isinstance(given, range) else np.sort(members))
    values = _array(given, role)
    if isinstance(given, Series) and given.to_numpy().ndim == 1 and values.dtype.kind in "biuf":
        # A pandas Series is keyed by its index, unless it is a plain list of state numbers or of truths.
        keys, binary = list(given.index), bool(np.isin(values, (0, 1)).all())
        if values.dtype.kind == "f" or any(isinstance(key, str) for key in keys):
            return _keyed(role, keys, values > 0 if binary else values)
    if len(values) and values.dtype.kind in "bf":
        if np.isin(values, (0, 1)).all():
            return Listed(role, np.flatnonzero(values), length=len(values))
        if role == "source" and len(values) > 1:
            rows = np.flatnonzero(values)
            return replace(_keyed(role, rows, values[rows]), length=len(values))
    members = _members(given, role)
    binary = np.array(given).ndim > 0 and members.dtype.kind == "i" and bool(np.isin(members, (0, 1)).all())
    return Listed(role, members, may_be_mask=binary)


def _array(given: object, role: str) -> np.ndarray:
    try:
        values = np.array(given).ravel()
        return np.array(values.tolist()).ravel() if values.dtype == object else values
    except ValueError:
        raise InputError(f"the {role} must be a flat list, and not one of lists") from None


def _members(given: object, role: str) -> np.ndarray:
    members = _array(given, role)
    if members.dtype.kind == "U" and all(isinstance(name, str) for name in np.array(given, object).flat):
        return members
    if len(members) and members.dtype.kind not in "iu":
        raise InputError(f"the {role} must be a condition or whole state numbers, or else names alone or a mask")
    return members.astype(np.int64)


def _keyed(role: str, keys: object, values: np.ndarray) -> Listed:
    """The states that have a value each: a truth, or in the source a probability."""
    members = _members(keys, role)
    if values.dtype.kind not in "biuf" or values.shape != members.shape:
        raise InputError(f"the {role} must give each of its states one number")
    if values.dtype == bool or role != "source":
        if not np.isin(values, (0, 1)).all():
            raise InputError(f"only the source has probabilities; give the {role} as a list of states")
        return Listed(role, members[values > 0])
    if len(wrong := np.flatnonzero(~(np.isfinite(values) & (values >= 0)))):
        state, value = members.tolist()[wrong[0]], values[wrong[0]]
        raise InputError(f"the source gives state {state!r} the probability {value:g}; it must be from 0 to 1")
    if abs((total := values.sum(dtype=float)) - 1) > _ROUNDING:
        raise InputError(f"the probabilities of the source sum to {total:.10g}; they must sum to 1")
    return Listed(role, members, values.astype(float))
