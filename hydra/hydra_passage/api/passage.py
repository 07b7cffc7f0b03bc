"""`passage`: the distribution of a passage time."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Unpack

from numpy.typing import ArrayLike

from hydra_passage.api.arguments import (
    check_sampling,
    check_tolerance,
    checked_method,
    question_for,
    times_for,
)
from hydra_passage.api.loading import File, loaded
from hydra_passage.core.progress import log
from hydra_passage.languages.source import Source
from hydra_passage.model.probes import Actions
from hydra_passage.output.records import Record
from hydra_passage.problems.exploration import explore
from hydra_passage.problems.posing import PassageProblem, pose, posed_before, save_problem, saved_under
from hydra_passage.problems.problem import Setting
from hydra_passage.problems.question import Question, States
from hydra_passage.problems.run import Run, RunOptions
from hydra_passage.problems.truncation import Default, compile_passage, cut_tolerance, given_tolerance, method_tolerance
from hydra_passage.queueing.truncation import NoChain
from hydra_passage.results.passage_time import PassageTime
from hydra_passage.results.report import Report
from hydra_passage.solvers.solve import solve_passage
from hydra_passage.solvers.task import check_method
from hydra_passage.store.stored_chain import StoredChain

_TOLERANCE = Default(1e-10)


def passage(
    model: Source | File,
    *,
    source: States = None,
    target: States = None,
    exclude: States = None,
    weighting: str | None = None,
    times: ArrayLike | None = None,
    quantiles: Sequence[float] | None = None,
    moments: int | None = None,
    tolerance: float = _TOLERANCE,
    method: str = "auto",
    prune: bool = True,
    start: Actions = None,
    stop: Actions = None,
    probe: str | None = None,
    lump: bool = False,
    vanishing: str | None = None,
    samples: int | None = None,
    seed: int = 0,
    confidence: float = 0.95,
    **options: Unpack[RunOptions],
) -> PassageTime:
    """The distribution of the time from the `source` states until the first change of state that lands in a `target`.

    `model` is a path, or what `load` or `from_generator` returns. A state set is a condition in the model's syntax, a
    list of state numbers or of names, or a mask. `source="init"` is the initial state, and `source={0: 0.7, 1: 0.3}` a
    start distribution. A path that meets an `exclude` state never arrives. Vanishing states are skipped, unless
    `vanishing="count"` lets them meet the target and the exclusion. `start` and `stop` name actions in place of the
    states, as does `probe="a:start, b:stop"`. `lump` solves the coarsest lumped chain that gives the same answer.

    A time that is not exponential becomes phases, and the error that this adds is the report's `fit_error`. With no
    `tolerance`, the passage is simulated where that would exceed 0.01, or where a network's chain is too large; and it
    always is with `method="simulation"`. `samples`, `seed` and `confidence` are those of `simulate`. A network is
    sampled until its `quantiles` are known to 1%, and any other model 100,000 times, unless a tolerance needs more.

    The result computes what it is asked, when it is asked. `times`, `quantiles` and `moments` (a count) are computed
    before it is returned, and so under the checkpoint. On several ranks a question that needs more work must be asked
    on all of them; if neither times nor quantiles are given, every time and quantile and two moments are made ready.
    """
    run = Run(**options)
    with run.team.together():
        written = loaded(model)
        asked = Question(source, target, exclude, weighting, prune, start, stop, probe, lump, vanishing)
        method = checked_method(method, "passage")
        check_tolerance(tolerance)
        check_sampling(1 if samples is None else samples, seed, confidence)

    def simulation() -> PassageTime:
        from hydra_passage.api.simulate import samples_for, simulated, simulated_network  # They have their own kernels.

        with run.team.together():
            count = samples_for(given_tolerance(tolerance), samples, confidence)
        if asked.follows_a_customer(written):
            return simulated_network(
                run, written, times, samples, seed, confidence, given_tolerance(tolerance), quantiles
            )
        return simulated(run, written, asked, times, count, seed, confidence)

    def formula() -> PassageTime:
        from hydra_passage.api.exact import exact  # It needs mpmath.

        return exact(written, times=times, quantiles=quantiles, moments=moments)

    if method == "simulation":
        return simulation()
    chain = partial(on_chain, method=method, times=times, quantiles=quantiles, moments=moments)
    if written.has_timers:
        from hydra_passage.studies.timed_passage import timed_passage  # It needs scipy.

        return timed_passage(run, written, asked, tolerance, chain, simulation if method == "auto" else None)
    if asked.follows_a_customer(written):
        from hydra_passage.studies.network_passage import NetworkPassage, unstored  # It needs scipy.

        if network := unstored(written, tolerance):
            others = (simulation, formula) if method == "auto" else ()
            return NetworkPassage(run, network, asked, tolerance, chain, *others).answer()
    try:
        return chain(run, written, asked, tolerance)
    except NoChain as reason:
        if method != "auto" or written.system is None or asked != Question():
            raise
        log.info("%s, so its closed form answers", reason.message.split("; ")[0])
        return formula()


def on_chain(
    run: Run,
    written: Source,
    asked: Question,
    tolerance: float,
    method: str = "auto",
    times: ArrayLike | None = None,
    quantiles: Sequence[float] | None = None,
    moments: int | None = None,
    choose: Callable[[PassageProblem, Setting], Setting] = lambda problem, setting: setting,
) -> PassageTime:
    """The passage in the chain of a source whose timers, if it has any, are phases. It is collective.

    `choose` may name a method once the problem is known.
    """
    with run.team.together():
        question, allowed = question_for(written, asked.over(written)), cut_tolerance(written, tolerance)

    compiled = compile_passage(run, written, question, allowed)
    with run.team.together():
        check_method(run, method, "passage", compiled)
        question.require_target(written, compiled)
        setting = Setting(run, compiled.solver, method_tolerance(written, compiled, asked, tolerance), method)
        points, levels = times_for(compiled, times), () if quantiles is None and times is not None else quantiles

    with run.saving(written.origin, saved_under(written, compiled, asked, setting.tolerance)):
        if (problem := posed_before(run, written, compiled, asked)) is None:
            chain = explore(run, written, compiled)
            problem = pose(run, written, chain, question)
            del chain  # The method needs the memory.
            save_problem(run, problem)
        result = solve_passage(problem, choose(problem, setting), points, levels, moments)

    settings = {"tolerance": float(tolerance), "method": method}
    result.report |= compiled.report() | run.report() | Report(settings=(result.report.settings or {}) | settings)
    result._solve_again = partial(_alone, written, asked.settings() | {"vanishing": asked.vanishing} | settings)
    return result


def _alone(model: Source, keywords: Record) -> PassageTime:
    """The same passage on this rank alone. Pickled results name this function."""
    if isinstance(model, StoredChain):
        model.require_unchanged()
    tolerance, method = keywords["tolerance"], keywords["method"]
    asked = Question(**{key: value for key, value in keywords.items() if key not in ("tolerance", "method")})
    return on_chain(Run.alone(), model, asked, tolerance, method)
