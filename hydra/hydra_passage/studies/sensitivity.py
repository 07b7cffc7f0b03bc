"""A passage with its derivatives by some constants: by the adjoint where that serves, and else by differences."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

from hydra_passage.core.errors import InputError
from hydra_passage.core.progress import log
from hydra_passage.core.spelling import argument, option
from hydra_passage.equations.refinement import NoConvergence
from hydra_passage.languages.source import Source
from hydra_passage.output.records import QUANTILES
from hydra_passage.problems.run import keeping
from hydra_passage.problems.truncation import given_tolerance
from hydra_passage.queueing.size import encoded_states
from hydra_passage.results.passage_time import PassageTime
from hydra_passage.results.report import Report
from hydra_passage.solvers.adjoint.basis import Unsuited
from hydra_passage.store.stored_chain import StoredChain
from hydra_passage.studies.constants import Constant, NoDerivative, constants_named, silence
from hydra_passage.studies.differences import by_differences
from hydra_passage.studies.figures import Figures, Slopes
from hydra_passage.studies.plain_passage import by_formula
from hydra_passage.studies.ways import Request

# The tolerance of the runs that are subtracted. A tighter one would keep `auto` from its quick methods.
_TOLERANCE = 1e-12
# A network's own model may have this many states, or four times those of the chain that gave the answer.
_FEW_STATES = 200_000
# An error in an elasticity from this size on gets a warning.
_DOUBTFUL = 1e-4


def answer(request: Request) -> PassageTime:
    run, source = request.run, request.source
    written = source.written if isinstance(source, StoredChain) else source
    with run.team.together():
        _refuse_the_rough(
            request.method, bool(written.fitted or (written.network and written.network.fitted and not written.system))
        )
        constants, every = constants_named(written, request.sensitivity)
    with keeping() as run.kept:
        plain = replace(request, sensitivity=())
        # A tolerance of the caller's own keeps a large network from being simulated.
        insists = source is written and written.network and not written.network.fitted
        law = replace(plain, tolerance=float(plain.tolerance) if insists else plain.tolerance).answer()
        with run.team.together():
            _refuse_the_rough(law.method, bool(law.report.fit_error))
        # The derivatives keep no checkpoint. Lumping may not hold once a rate has moved.
        own = replace(plain, run=run.unsaved(), question=replace(request.question.over(source), lump=False))
        with run.timed("sensitivity", whole=True):
            figures = figures_of(law, request.quantiles, request.moments)
            method, slopes = _by_the_adjoint(own, figures, constants, every) or _by_differences(
                own, figures, constants, every
            )
    run.kept = None
    law.report |= run.report()
    return with_slopes(figures, constants, slopes, method)


def of_a_formula(
    law: PassageTime, source: Source, names: Sequence[str], quantiles: Sequence[float] | None, moments: int | None
) -> PassageTime:
    """The closed form `law` of a source, with its derivatives. It needs no other rank."""
    from hydra_passage.studies.closed_form import closed_form  # It needs mpmath.

    constants, every = constants_named(source.written if isinstance(source, StoredChain) else source, names)
    figures = figures_of(law, quantiles, moments)
    slopes = each(constants, every, lambda constant: by_differences(figures, constant, closed_form))
    return with_slopes(figures, constants, slopes, "differences")


def _refuse_the_rough(method: str, is_fitted: bool) -> None:
    place = argument("sensitivity")
    if method == "simulation":
        raise InputError(
            f"a simulation has no derivatives; use another {option('method')}, or compare values in a sweep", place
        )
    if is_fitted:
        cause = "a time with no exact phases is fitted, and the fit has no derivatives"
        raise InputError(f"{cause}; make it Erlang or give it as {{ mean, cv }}, or compare values in a sweep", place)


def figures_of(law: PassageTime, quantiles: Sequence[float] | None, moments: int | None) -> Figures:
    levels = list(dict.fromkeys(map(float, QUANTILES if quantiles is None else quantiles)))
    return Figures(law, law.grid(), levels, moments != 0)


def each(constants: Sequence[Constant], every: bool, slopes: Callable[[Constant], Slopes]) -> dict[str, Slopes]:
    """The slopes of each constant. With `every`, one that has none is left out."""
    found = {}
    for constant in constants:
        try:
            found[constant.name] = slopes(constant)
        except NoDerivative as reason:
            if not every or (constant is constants[-1] and not found):
                raise
            log.warning("%s", reason.message)
    return found


def _by_the_adjoint(
    request: Request, figures: Figures, constants: Sequence[Constant], every: bool
) -> tuple[str, dict[str, Slopes]] | None:
    from hydra_passage.studies.adjoint_passage import AdjointPassage  # It has kernels of its own.

    law, source = figures.law, request.source
    if law.method == "exact":
        return None
    try:
        if source.has_timers or request.question.is_retimed:
            raise Unsuited("it has timers, a clock or a schedule")
        if request.follows_a_customer and (network := source.network):
            most = max(_FEW_STATES, 4 * (law.report.states or 0))
            if not network.is_jackson or encoded_states(network, request.tolerance / 4) > most:
                raise Unsuited("it is a network's, whose states are searched")
        with silence():
            adjoint = AdjointPassage(request, figures, len(constants))
        return "adjoint", each(constants, every, adjoint.slopes)
    except (Unsuited, NoConvergence) as reason:
        log.info("the adjoint does not serve this passage (%s), so each constant takes four runs or more", reason)
        return None


def _by_differences(
    request: Request, figures: Figures, constants: Sequence[Constant], every: bool
) -> tuple[str, dict[str, Slopes]]:
    def solve(source: Source) -> PassageTime:
        if figures.law.method == "exact":
            return by_formula(replace(request, source=source))
        tolerance = given_tolerance(request.tolerance) or _TOLERANCE
        return replace(
            request, source=source, tolerance=tolerance, times=figures.times, quantiles=figures.levels, moments=0
        ).answer()

    return "differences", each(constants, every, lambda constant: by_differences(figures, constant, solve))


def with_slopes(figures: Figures, constants: Sequence[Constant], slopes: dict[str, Slopes], method: str) -> PassageTime:
    """The law of the figures, with its `sensitivities`."""
    law, both = (
        figures.law,
        {each.name: figures.records(each.value, slopes[each.name]) for each in constants if each.name in slopes},
    )
    law.sensitivities, law._ending_sensitivities = ({name: pair[k] for name, pair in both.items()} for k in (0, 1))
    law.report |= Report(sensitivity_method=method)
    for name, (_, error) in slopes.items():
        if error >= _DOUBTFUL:
            log.warning("the elasticities by '%s' may be off by %.1g; the passage may not be smooth there", name, error)
    return law
