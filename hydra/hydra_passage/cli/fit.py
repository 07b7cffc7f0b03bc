"""The command `fit`."""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING

import hydra_passage as hp
from hydra_passage.cli import flags, values
from hydra_passage.cli.command import Command, finished
from hydra_passage.cli.flags import Flag
from hydra_passage.core.progress import step
from hydra_passage.output import files, fits, records
from hydra_passage.output.terminal import say

if TYPE_CHECKING:
    from hydra_passage.core.parallel import Team


def _fit(args: Namespace, team: Team) -> None:
    with team.together():
        if team.rank > 0:
            return
        if args.plot:
            files.check_picture(Path(args.plot))
        with step("fit"):
            result = hp.fit(args.data, **flags.keywords(args))
            record = finished(args, result._record())
        say(records.as_json(record) if args.json else fits.as_toml(record))
        if args.plot:
            picture = fits.picture(record, result._measured, result.sf, Path(args.plot).suffix, Path(args.data).name)
            files.write({Path(args.plot): picture})


FIT = Command(
    usage="DATA.csv [flags]",
    flags=[
        Flag("data", "DATA.csv", "measured times, one in each row", values.path, keyword=False),
        Flag("--column", "NAME", "the column that holds them, by its name or its number from 1"),
        Flag("--scale", "X", "multiply them by this: 0.001 turns ms into s", values.number),
        Flag("--phases", "N", "at most so many (default: the fewest that fit)", values.whole(1, 64)),
        Flag("--quantiles", "LIST", "where to compare, or none (default 0.5,0.9,0.95,0.99,0.999)", values.quantiles),
        flags.RANKS,
        flags.PLOT,
        flags.JSON,
        flags.QUIET,
    ],
    examples=["hydra fit latency.csv --column ms --scale 0.001 --plot fit.png", "hydra fit latency.csv --phases 4"],
    run=_fit,
)
