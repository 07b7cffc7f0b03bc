"""A passage in one chain: compile, explore, pose and solve."""

from __future__ import annotations

from functools import partial

from hydra_passage.languages.source import Source
from hydra_passage.model.model import Model
from hydra_passage.output.records import Record
from hydra_passage.problems.exploration import explore
from hydra_passage.problems.posing import pose, posed_before, save_problem, saved_under
from hydra_passage.problems.problem import Setting
from hydra_passage.problems.question import Question
from hydra_passage.problems.run import Run
from hydra_passage.problems.truncation import compile_passage, cut_tolerance, method_tolerance, question_for, times_for
from hydra_passage.results.passage_time import PassageTime
from hydra_passage.results.report import Report
from hydra_passage.solvers.solve import solve_passage
from hydra_passage.solvers.task import check_method
from hydra_passage.store.stored_chain import StoredChain
from hydra_passage.studies.ways import Request


def compiled_for(request: Request) -> tuple[Model, Question]:
    """The model, with any cut that the passage needs, and the question as it is put to that model's chain."""
    run, written = request.run, request.source
    with run.team.together():
        question = question_for(written, request.question.over(written))
        allowed = cut_tolerance(written, request.tolerance)
    compiled = compile_passage(run, written, question, allowed)
    with run.team.together():
        check_method(run, request.method, "passage", compiled)
        question.require_target(written, compiled)
    return compiled, question


def answer(request: Request) -> PassageTime:
    return solved(request, compiled_for(request)[0])


def solved(request: Request, compiled: Model) -> PassageTime:
    run, written, asked, quantiles = request.run, request.source, request.question, request.quantiles
    with run.team.together():
        question = question_for(written, asked.over(written))
        tolerance = method_tolerance(written, compiled, asked, request.tolerance)
        setting, points = Setting(run, compiled.solver, tolerance, request.method), times_for(compiled, request.times)
    with run.saving(written.origin, saved_under(written, compiled, asked, setting.tolerance)):
        if (problem := posed_before(run, written, compiled, asked)) is None:
            chain = explore(run, written, compiled)
            problem = pose(run, written, chain, question)
            del chain  # The method needs the memory.
            save_problem(run, problem)
        levels = () if quantiles is None and request.times is not None else quantiles
        result = solve_passage(problem, request.choose(problem, setting), points, levels, request.moments)
    settings = {"tolerance": float(request.tolerance), "method": request.method}
    result.report |= compiled.report() | run.report() | Report(settings=(result.report.settings or {}) | settings)
    result._solve_again = partial(alone, written, asked.settings() | {"vanishing": asked.vanishing} | settings)
    return result


def alone(model: Source, keywords: Record) -> PassageTime:
    """The same passage on this rank alone. Pickled results name this function."""
    if isinstance(model, StoredChain):
        model.require_unchanged()
    asked = Question(**{key: value for key, value in keywords.items() if key not in ("tolerance", "method")})
    return Request(Run.alone(), model, asked, keywords["tolerance"], keywords["method"]).on_chain()
