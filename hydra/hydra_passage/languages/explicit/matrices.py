"""Rate matrices from PRISM's .tra, from Matrix Market, and from arrays."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import coo_array, csr_array

from hydra_passage.errors import InputError, Place
from hydra_passage.languages.explicit.table import Lines, counts

MOST_STATES = 2**31 - 1
MOST_ISOLATED_STATES = 1_000_000
# Rates printed to six digits leave a row's sum this far from zero, relative to its exit rate.
_PRINTED_ROUNDING = 1e-5
_ACTION = re.compile(r"(?<=[0-9.])[ \t]+[A-Za-z_\[][\w\[\]]*[ \t]*$", re.MULTILINE)


@dataclass(frozen=True)
class Entries:
    """A square matrix, entry by entry. `place` locates an entry, and messages count states from `first`."""

    states: int
    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    place: Callable[[int], Place | None]
    first: int = 0

    def rates(self, signed_diagonal: bool) -> csr_array:
        """The off-diagonal entries, with repeated ones summed."""
        off = self.rows != self.columns
        bad = ~np.isfinite(self.values) | ((self.values < 0) & (off | (not signed_diagonal)))
        if bad.any():
            k = int(bad.argmax())
            raise InputError(
                f"the rate from state {self.rows[k] + self.first} to {self.columns[k] + self.first} is "
                f"{self.values[k]:g}; rates must be finite and not negative",
                self.place(k),
            )
        keep = off & (self.values > 0)
        shape = (self.states, self.states)
        rates = coo_array((self.values[keep], (self.rows[keep], self.columns[keep])), shape=shape).tocsr()
        rates.sum_duplicates()
        with np.errstate(over="ignore"):
            if not np.isfinite(rates.sum(axis=1)).all():
                raise InputError("the rates out of a state add up to more than a double holds", self.place(0))
        return rates

    def generator_rates(self, rounding: float) -> csr_array:
        """The rates of a matrix whose diagonal is all zero, or makes each row sum to zero."""
        rates = self.rates(signed_diagonal=True)
        on = self.rows == self.columns
        diagonal = np.bincount(self.rows[on], self.values[on], self.states)
        exits, entries = rates.sum(axis=1), rates.sum(axis=0)
        bad = np.abs(diagonal + exits) > rounding * exits
        if not diagonal.any() or not bad.any():
            return rates
        row = int(bad.argmax())
        advice = "each row of a generator sums to 0, and a matrix of rates alone has no diagonal"
        if (np.abs(diagonal + entries) <= rounding * entries).all():
            advice = "the columns sum to 0 instead, so transpose the matrix"
        elif (np.abs(diagonal + exits - 1) <= rounding).all():
            advice = "these are the probabilities of a discrete-time chain, and HYDRA needs rates"
        message = f"row {row + self.first} sums to {diagonal[row] + exits[row]:.6g}; {advice}"
        raise InputError(message, self.place(int((self.rows == row).argmax())))


def check_size(rows: int, columns: int, entries: int, place: Place | None) -> None:
    if rows != columns or rows == 0:
        raise InputError(f"the matrix is {rows} by {columns}; it must be square, with at least one state", place)
    if rows > min(MOST_STATES, 2 * entries + MOST_ISOLATED_STATES):
        limit = f"{MOST_STATES:,} states, and {MOST_ISOLATED_STATES:,} with no transition in or out"
        raise InputError(f"{rows:,} states with {entries:,} entries is past the limit of {limit}", place)


def _table(body: Lines, columns: int, form: str, promised: int, header: Place) -> np.ndarray:
    table = body.numbers(columns, form)
    if len(table) != promised:
        cut = "; is the file cut short?" * (len(table) < promised)
        raise InputError(f"the header promises {promised:,} entries, but {len(table):,} follow{cut}", header)
    return table


def read_tra(lines: Lines) -> csr_array:
    """`states transitions`, and then `source target rate [action]` with states from 0."""
    kind = re.match(r"\s*#\s*Transitions \((\w+)\)", lines.text)
    if kind and kind[1].lower() != "ctmc":
        raise InputError(f"the model type '{kind[1]}' is not supported; HYDRA reads CTMCs", Place(lines.name, 1))
    form = "the numbers of states and of transitions (or a %%MatrixMarket line)"
    header, place, body = lines.first(form)
    if re.fullmatch(r"\d+\s+\d+\s+\d+", header):
        raise InputError("three sizes mark an MDP, or Matrix Market without its %%MatrixMarket line", place)
    states, promised = counts(header, 2, form, place)
    body = replace(body, text=body.text[: body.start] + _ACTION.sub(_unless_number, body.text[body.start :]))
    table = _table(body, 3, "'source target rate'", promised, place)
    check_size(states, states, promised, place)
    rows, columns = body.indices(table[:, :2], 0, states).T
    return Entries(states, rows, columns, table[:, 2], body.place).rates(signed_diagonal=False)


def _unless_number(action: re.Match[str]) -> str:
    return action[0] if action[0].strip().lower() in ("nan", "inf", "infinity") else ""


def read_matrix_market(lines: Lines) -> csr_array:
    """Real or integer, general or symmetric, as coordinates from 1 or as a dense array by columns."""
    banner = lines.text.lstrip()[:200].partition("\n")[0].lower().split()[1:]
    allowed = (("matrix",), ("coordinate", "array"), ("real", "integer", "double"), ("general", "symmetric"))
    for word, choices in zip([*banner, *[""] * 4], allowed, strict=False):
        if word not in choices:
            found = f"{word!r} is not supported" if word else "the first line is incomplete"
            raise InputError(f"{found}; a rate matrix is {' or '.join(choices[:2])} here", Place(lines.name, 1))
    dense, symmetric = banner[1] == "array", banner[3] == "symmetric"
    form = "the numbers of rows and columns" if dense else "the numbers of rows, columns and entries"
    header, place, body = lines.first(form)
    states, width, *promised = counts(header, 2 if dense else 3, form, place)
    check_size(states, width, states if dense else promised[0], place)
    if dense:
        values = _table(body, 1, "one number", states * (states + 1) // 2 if symmetric else states**2, place)[:, 0]
        columns, rows = np.triu_indices(states) if symmetric else np.divmod(np.arange(states**2), states)
    else:
        table = _table(body, 3, "'row column value'", promised[0], place)
        (rows, columns), values = body.indices(table[:, :2], 1, states).T, table[:, 2]
    if symmetric:
        if (rows < columns).any() and (rows > columns).any():
            raise InputError("a symmetric matrix lists one triangle only", body.place(int((rows < columns).argmax())))
        off = rows != columns
        rows, columns, values = np.r_[rows, columns[off]], np.r_[columns, rows[off]], np.r_[values, values[off]]
    return Entries(states, rows, columns, values, body.place, first=1).generator_rates(_PRINTED_ROUNDING)


def rates_of(matrix: object) -> csr_array:
    """The rates of a scipy matrix, a numpy array or nested lists."""
    try:
        given = matrix if hasattr(matrix, "tocoo") else np.asarray(matrix)
    except ValueError:
        raise InputError("the generator's rows differ in length") from None
    shape, dtype = given.shape, given.dtype  # type: ignore[attr-defined]
    if len(shape) != 2 or dtype.kind not in "fiub":
        raise InputError(f"the generator must be a matrix of real numbers, not {dtype} with the shape {shape}")
    entries = coo_array(given.astype(np.float64))  # type: ignore[attr-defined]
    check_size(shape[0], shape[1], entries.nnz, None)
    rounding = max(1e-9, 100 * float(np.finfo(dtype).eps)) if dtype.kind == "f" else 1e-9
    return Entries(shape[0], entries.row, entries.col, entries.data, lambda k: None).generator_rates(rounding)
