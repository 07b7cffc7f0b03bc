"""The commands that work on files and solve no model: `partition`, `plot` and `examples`."""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING

import hydra_passage as hp
from hydra_passage.cli import flags, values
from hydra_passage.cli.command import Command, finished
from hydra_passage.cli.flags import Flag, output_flag
from hydra_passage.core.errors import InputError, Place
from hydra_passage.core.progress import log, step
from hydra_passage.output import files, records, tables
from hydra_passage.output.terminal import paragraphs, printable, say, table

if TYPE_CHECKING:
    from hydra_passage.core.parallel import Team


def _partition(args: Namespace, team: Team) -> None:
    with team.together():
        if args.plot and team.rank == 0:
            files.check_picture(Path(args.plot))
    with step("partition"):
        record = finished(args, hp.partition(args.chain, **flags.keywords(args)))
    with team.together():
        if team.rank == 0:
            say(records.as_json(record) if args.json else tables.partition(record))
    if args.plot:
        with step("plot"):
            hp.plot(args.chain, output=args.plot, parts=args.parts)


PARTITION = Command(
    usage="CHAIN.h5 --parts K [flags]",
    flags=[
        Flag("chain", "CHAIN.h5", "a file that hydra generate has written", values.path, keyword=False),
        Flag("--parts", "K", "the number of ranks that will solve it", values.whole(1), required=True),
        flags.PARTITIONER,
        flags.RANKS,
        flags.PLOT,
        flags.JSON,
        flags.QUIET,
    ],
    examples=["hydra partition tree.h5 --parts 4 --plot matrix.png"],
    run=_partition,
)


def _plot(args: Namespace, team: Team) -> None:
    output = args.output or f"{Path(args.results[0]).stem}.png"
    with step("plot"):
        hp.plot(*args.results, output=output, labels=args.label, parts=args.parts)
    log.info("wrote %s", output)


PLOT = Command(
    usage="RESULT... [flags]",
    flags=[
        Flag("results", "RESULT", "JSON files from --out or --json, or one chain file", values.path, nargs="+"),
        Flag("--label", "TEXT", "a name for the legend; give one for each result", action="append"),
        Flag("--parts", "K", "which stored partition to draw (default: the one with most parts)", values.whole(1)),
        output_flag(
            "-o --plot --output",
            "FILE",
            "the picture (default: the first result's name with .png, in this folder)",
            values.path,
        ),
        flags.RANKS,
        flags.QUIET,
    ],
    examples=[
        "hydra plot results/tree.passage.json results/tree.exact.json -o both.png",
        "hydra plot tree.h5 --parts 4 -o matrix.png",
    ],
    run=_plot,
)


def _bundled() -> Path:
    """The folder of example models: inside the package in a wheel, and at the root of a checkout."""
    package = Path(__file__).resolve().parent.parent
    return package / "configs" if (package / "configs").is_dir() else package.parent.parent / "configs"


def _about(model: Path) -> str:
    """The first sentence of the comment that opens a model."""
    line = model.read_text(errors="replace").partition("\n")[0]
    if not line.startswith(("#", "//", "% ")):
        return ""
    return line.lstrip("#/% ").split(". ")[0].rstrip(".")[:100]


def _copy(models: list[Path], folder: Path) -> None:
    copies = {folder / model.relative_to(_bundled()): model.read_bytes() for model in models}
    for copy, content in copies.items():
        if copy.exists() and copy.read_bytes() != content:
            raise InputError("this file differs from the example; choose another folder", Place(str(copy)))
    files.write({copy: content for copy, content in copies.items() if not copy.exists()})
    say(printable(f"{folder} holds the {len(copies)} example files. Try: hydra passage {folder / 'tree.mod'}"))


def _examples(args: Namespace, team: Team) -> None:
    with team.together():
        models = sorted(path for path in _bundled().rglob("[!.]*") if path.is_file())
        if team.rank == 0 and args.folder is not None:
            _copy(models, Path(args.folder))
        elif team.rank == 0:
            listing = table(None, [(str(model.relative_to(_bundled())), _about(model)) for model in models])
            say(paragraphs(listing, "`hydra examples DIR` copies them to a folder."))


EXAMPLES = Command(
    usage="[DIR]",
    flags=[output_flag("folder", "DIR", "copy them there; no file is replaced", values.path, nargs="?")],
    examples=["hydra examples", "hydra examples configs"],
    run=_examples,
)
