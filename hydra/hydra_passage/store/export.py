"""A chain in other tools' formats: PRISM's .tra with .lab, and Matrix Market."""

from __future__ import annotations

import io
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path

import numpy as np

from hydra_passage.core.atomic import replacing, writing
from hydra_passage.core.errors import InputError, Place
from hydra_passage.core.parallel import Team
from hydra_passage.core.progress import log
from hydra_passage.core.spelling import command
from hydra_passage.model.model import Model, Time
from hydra_passage.sparse.rows import Rows
from hydra_passage.statespace import Chain

_ROWS_A_PIECE = 1 << 17


def _write_in_turn(team: Team, path: Path, temporary: Path, header: str, pieces: Iterable[bytes]) -> None:
    for turn in range(team.size):
        with team.together(), writing(path):
            if turn == team.rank:
                with temporary.open("ab") as file:
                    file.write(header.encode() if turn == 0 else b"")
                    file.writelines(pieces)


def _entry_lines(rates: Rows, base: int, diagonal: np.ndarray | None) -> Iterator[bytes]:
    """Lines of row, column and value, counted from `base`. Values are printed so that they read back exactly."""
    from scipy.io import mmwrite
    from scipy.sparse import coo_array, csr_array

    index = rates.global_indices()
    for first in range(0, rates.count, _ROWS_A_PIECE):
        indptr = rates.indptr[first : first + _ROWS_A_PIECE + 1]
        entries, count = slice(indptr[0], indptr[-1]), len(indptr) - 1
        arrays = rates.values[rates.codes[entries]], index[rates.columns[entries]], indptr - indptr[0]
        block = csr_array(arrays, shape=(count, rates.size))
        block.sort_indices()
        if diagonal is not None:
            rows = slice(first, first + count)
            block = block + csr_array((diagonal[rows], index[rows], np.arange(count + 1)), shape=block.shape)
        listed, text = block.tocoo(), io.BytesIO()
        # SciPy's compiled writer counts from 1, and does not check the indices that are set afterwards.
        shifted = coo_array((rates.size, rates.size))
        shifted.data = listed.data
        shifted.coords = (
            listed.row.astype(np.int64) + rates.first + first + base - 1,
            listed.col.astype(np.int64) + base - 1,
        )
        mmwrite(text, shifted, symmetry="general")
        yield text.getvalue().split(b"\n", 3)[3]


def write_matrix_market(path: Path, chain: Chain, labels: Mapping[str, np.ndarray]) -> None:
    """The generator, with its diagonal. The format has no place for labels."""
    rates, exit_rates = chain.rates, chain.rates.sums()
    sizes = f"{rates.size} {rates.size} {rates.entries() + chain.count(exit_rates > 0)}"
    header = f"%%MatrixMarket matrix coordinate real general\n{sizes}\n"
    with replacing(chain.team, path) as temporary:
        _write_in_turn(chain.team, path, temporary, header, _entry_lines(rates, 1, -exit_rates))


def write_prism_explicit(path: Path, chain: Chain, labels: Mapping[str, np.ndarray]) -> None:
    """The rates, and beside them the labels "init", "deadlock" and those given."""
    team, rates, label_path = chain.team, chain.rates, path.with_suffix(".lab")
    if team.sum(len(chain.start_rows)) > 1:
        cause = "the model starts in one of several states, by chance, which a .lab file cannot say; write .h5 or .mtx"
        raise team.failing(InputError(cause, Place(str(path))))
    masks = {"init": chain.initial() > 0, "deadlock": np.diff(rates.indptr) == 0, **labels}
    rows = np.flatnonzero(np.any(list(masks.values()), axis=0))
    lines = np.strings.add((rows + rates.first).astype("S"), b":")
    for number, mask in enumerate(masks.values()):
        lines = np.strings.add(lines, np.where(mask[rows], f" {number}".encode(), b""))
    names = " ".join(f'{number}="{name}"' for number, name in enumerate(masks))
    with replacing(team, path) as transitions, replacing(team, label_path) as labelling:
        _write_in_turn(team, path, transitions, f"{rates.size} {rates.entries()}\n", _entry_lines(rates, 0, None))
        text = np.strings.add(lines, b"\n").tobytes().replace(b"\0", b"")
        _write_in_turn(team, label_path, labelling, names + "\n", [text])


WRITERS: dict[str, Callable[[Path, Chain, Mapping[str, np.ndarray]], None]] = {
    ".tra": write_prism_explicit,
    ".mtx": write_matrix_market,
}


def check_exportable(model: Model, path: Path, counts_vanishing: bool) -> None:
    """Other tools' formats hold the rates of a chain and nothing else."""
    place = Place(str(path))
    if counts_vanishing and model.has_immediate:
        raise InputError("only an .h5 file holds a passage that counts vanishing states", place)
    if model.time is not Time.CONTINUOUS:
        raise InputError(f"a {path.suffix} file holds rates, and the model is {model.time}; write an .h5 file", place)
    if model.cut and model.cut.atom:
        cause = (
            f"this time is 0 with probability {model.cut.atom:.6g}, which only an .h5 file keeps; write one of those"
        )
        raise InputError(f"{cause}, or use {command('passage')}", place)
    if model.cut:
        cause = "%s does not record the cut at %d, so a bound found from it leaves out the lost mass"
        log.warning(cause, path, model.cut.truncation)
