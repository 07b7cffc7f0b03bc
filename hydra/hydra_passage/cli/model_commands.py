"""The commands that take a model. Each gives its own flags, a call of the library, and the text of the result."""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path

import hydra_passage as hp
from hydra_passage.cli import flags, values
from hydra_passage.cli.command import model_command
from hydra_passage.cli.flags import Flag, keywords, method_flag, output_flag
from hydra_passage.core.errors import InputError
from hydra_passage.core.progress import log
from hydra_passage.output import passages, product_form, tables
from hydra_passage.output.records import Record


def _distribution(result: hp.PassageTime, args: Namespace) -> Record:
    """The JSON keys of a passage time under `flags.DISTRIBUTION`. Every rank must call it."""
    from hydra_passage.results.passage_time import record_of

    more: Record = {}
    if args.conditional:
        result, more = result.conditional(), {"conditional": True}
    if args.require:
        more["requirements"] = [requirement.check(result) for requirement in args.require]
    if args.measured is not None:
        source = {"file": args.against, "column": args.column, "scale": args.scale}
        given = {key: value for key, value in source.items() if value is not None}
        more["against"] = given | result.against(args.measured, args.quantiles).as_json()
    return record_of(result, args.quantiles, args.moments) | more


def _fit_to_condition(model: hp.Source, asked: Record, result: hp.PassageTime, args: Namespace) -> hp.PassageTime:
    """Conditioning divides the errors of a fit and of a cut by the reach probability, which may need another solve."""
    reach, report = result.reach_probability, result.report
    if not args.conditional or not 0 < reach < 1 or result.method == "simulation":
        return result
    from hydra_passage.studies.phases import WORST_KEPT  # It needs scipy.

    error = 2 * ((report.fit_error or 0.0) + (report.lost_mass or 0.0)) / reach
    again: Record = {**asked, "checkpoint": None}
    if args.tolerance is not None and error > args.tolerance:
        log.info("a share of %.2g of the passages end, so the tolerance is tightened by that", reach)
        again["tolerance"] = args.tolerance * reach / 2
        return hp.passage(model, **again)
    if args.tolerance is None and report.fit_error and error > WORST_KEPT and asked.get("method", "auto") == "auto":
        log.warning("among the passages that end, the phases leave an error of about %.2g; so it is simulated", error)
        again["method"] = "simulation"
        return hp.passage(model, **again)
    return result


def _passage(model: hp.Source, args: Namespace) -> Record:
    # What the requirements need is asked for too, so that the checkpoint covers it.
    levels = [*args.quantiles, *(test.argument for test in args.require or () if test.function == "ppf")]
    asked: Record = {"quantiles": () if args.conditional else levels, "moments": args.moments, **keywords(args)}
    if args.checkpoint is None or not (args.conditional or args.against):
        return _distribution(_fit_to_condition(model, asked, hp.passage(model, **asked), args), args)
    from hydra_passage.core.times import checked_times

    # What the passages that end will need is not known yet, so under a checkpoint every time is made ready.
    asked |= {"quantiles": None, "times": None}
    result = _fit_to_condition(model, asked, hp.passage(model, **asked), args)
    result.times = result.times if args.times is None else checked_times(args.times)
    return _distribution(result, args)


PASSAGE = model_command(
    flags=[
        *flags.PASSAGE,
        *flags.CLOCK,
        *flags.SCHEDULE,
        flags.AT,
        *flags.DISTRIBUTION,
        flags.SENSITIVITY,
        flags.TOLERANCE,
        flags.METHOD,
        *flags.SAMPLING,
        flags.CONFIDENCE,
        flags.NO_PRUNE,
        flags.LUMP,
        *flags.RUN,
        flags.GROUP_SIZE,
        flags.PLOT,
        flags.COMPAT,
    ],
    examples=[
        "hydra passage configs/tree.mod --plot tree.png",
        "hydra passage configs/tree.mod --source 'n1 == N' --target 'n6 == N' --times 0:100:5",
        "hydra passage configs/tree.toml -c customers=16 --ranks 2 --checkpoint saved",
        "hydra passage configs/tree.mod -c N=2,4,6 --require 'p95 <= 8' --out results",
    ],
    compute=_passage,
    show=passages.distribution,
)

EXACT = model_command(
    usage="MODEL.toml [flags]",
    flags=[*flags.DISTRIBUTION, flags.PLOT],
    examples=["hydra exact configs/tree.toml -c customers=27 --times 0:30:5"],
    compute=lambda model, args: _distribution(hp.exact(model, **keywords(args)), args),
    show=passages.distribution,
)


SIMULATE = model_command(
    flags=[
        *flags.PASSAGE,
        *flags.CLOCK,
        *flags.SCHEDULE,
        flags.AT,
        *flags.DISTRIBUTION,
        *flags.SAMPLING,
        flags.CONFIDENCE,
        method_flag("--max-steps", "N", "fail if a path takes more steps (default 10000000)", values.whole(1)),
        *flags.RUN,
        flags.PLOT,
    ],
    examples=[
        "hydra simulate configs/repair.mod --samples 1000000 --seed 1",
        "hydra simulate configs/tree.mod -c N=40 --source init --samples 10000",
    ],
    compute=lambda model, args: _distribution(hp.simulate(model, **keywords(args)), args),
    show=passages.distribution,
)

VALIDATE = model_command(
    flags=[
        *flags.PASSAGE,
        flags.TIMES,
        flags.QUANTILES,
        flags.TOLERANCE,
        *flags.SAMPLING,
        *flags.RUN,
        flags.GROUP_SIZE,
    ],
    examples=["hydra validate configs/tree.toml", "hydra validate configs/tree.mod -c N=4"],
    compute=lambda model, args: hp.validate(model, quantiles=args.quantiles, **keywords(args)),
    show=tables.validation,
    faults=tables.disagreement,
)


def _generate(model: hp.Source, args: Namespace) -> Record:
    path = Path(args.output)
    if args.case_folder:
        path = path.parent / f"{path.stem}-{args.case_folder}{path.suffix}"
    return hp.generate(model, path, **keywords(args))


GENERATE = model_command(
    usage="MODEL -o CHAIN.h5 [flags]",
    flags=[
        *flags.STATES,
        *flags.ACTIONS,
        flags.VANISHING,
        method_flag(
            "--tolerance", "X", "cut an unbounded queue for this absolute error (default 1e-10)", values.number
        ),
        flags.NO_PRUNE,
        flags.LUMP,
        *flags.RUN,
        output_flag(
            "-o --output",
            "FILE",
            "the chain file (.h5), or the chain alone as .tra or .mtx",
            values.path,
            required=True,
        ),
        flags.COMPAT,
    ],
    examples=["hydra generate configs/tree.mod -c N=16 -o tree.h5", "hydra generate configs/tree.mod -o tree.mtx"],
    compute=_generate,
    show=tables.sizes,
)

INFO = model_command(
    flags=[flags.SOURCE, flags.TARGET, flags.LUMP, *flags.RUN],
    examples=["hydra info configs/tree.mod", "hydra info configs/tree.mod -c N=2:10:2"],
    compute=lambda model, args: hp.info(model, **keywords(args)),
    show=tables.sizes,
)

STEADY = model_command(
    flags=[
        *flags.MEASURES,
        flags.STEADY_METHOD,
        flags.SOLVER,
        *flags.SAMPLING,
        flags.CONFIDENCE,
        flags.LUMP,
        *flags.RUN,
        flags.PLOT,
    ],
    examples=[
        "hydra steady configs/workshop.sm",
        "hydra steady configs/tree.mod --measure n6 --measure 'n1 == 0' --estimator stddev",
        "hydra steady configs/tree.mod --measure n6 -c N=2:8:2 --plot n6.png",
    ],
    compute=lambda model, args: hp.steady(model, **keywords(args)),
    show=tables.steady,
)

TRANSIENT = model_command(
    flags=[
        *flags.MEASURES,
        flags.TIMES,
        Flag("--accumulated", None, "add each measure's integral from time 0"),
        Flag("--source", "EXPR", "the states to start in (default: the initial state)"),
        Flag("--target", "EXPR", "add the probability of these states"),
        Flag("--exclude", "EXPR", "the states in which a path stops, and counts no more"),
        flags.WEIGHTING,
        *flags.SCHEDULE,
        flags.TOLERANCE,
        flags.TRANSIENT_METHOD,
        flags.LUMP,
        *flags.RUN,
        flags.PLOT,
    ],
    examples=[
        "hydra transient configs/tree.mod --measure n1 --measure 'n6 > 2' --times 0:20:0.5 --plot n.png",
        "hydra transient configs/workshop.sm --times 10,100 --accumulated",
    ],
    compute=lambda model, args: hp.transient(model, **keywords(args)),
    show=tables.transient,
)

CHECK = model_command(
    flags=[
        Flag("--property", "TEXT", "such as 'P=? [ F<=10 x=0 ]'; repeats", keyword=False, action="append"),
        Flag("--properties", "FILE", "a .csl or .props file; repeats", values.path, keyword=False, action="append"),
        flags.VANISHING,
        flags.TOLERANCE,
        flags.TRANSIENT_METHOD,
        flags.SOLVER,
        *flags.RUN,
        flags.PLOT,
    ],
    examples=[
        "hydra check configs/workshop.sm --properties configs/workshop.csl -c T=10,100",
        "hydra check configs/tree.mod --property 'P=? [ F<=T n6 == N ]' -c T=0:20:5 --property 'S=? [ n1 == 0 ]'",
    ],
    compute=lambda model, args: hp.check(model, args.written, constants=args.property_constants, **keywords(args)),
    show=tables.check,
)


def _product_form(model: hp.Source, args: Namespace) -> Record:
    if args.case_folder and (args.write_reversed or args.write_perturbed):
        raise InputError("each case of a sweep would write the same file; write a system out for one case at a time")
    return hp.product_form(model, **keywords(args))


PRODUCT_FORM = model_command(
    flags=[
        flags.MEASURES[0],
        Flag("--write-reversed", "FILE", "write the reversed system as automata", values.path, section="output"),
        Flag(
            "--write-perturbed", "FILE", "write the system with the proposed self-loops", values.path, section="output"
        ),
        flags.PLOT,
    ],
    examples=[
        "hydra product-form configs/tandem-automata.toml --measure n --measure 'n + m > 5'",
        "hydra product-form configs/erlang-automata.toml --write-perturbed perturbed.toml",
    ],
    compute=_product_form,
    show=product_form.text,
)
