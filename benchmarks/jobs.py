"""The timed jobs. Each runs in a process of its own, as `python jobs.py NAME JSON`, and prints one line of JSON.

A job's first call on a small input loads its kernels, and is not timed.
"""

import json
import os
import sys
import time
from importlib.util import find_spec

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import hydra_passage as hp
import numpy as np
from hydra_passage.core.parallel import team_of
from hydra_passage.core.resources import peak_memory


def timed(work):
    began = time.perf_counter()
    result = work()
    return time.perf_counter() - began, result


def fastest(work, repeats):
    return min(timed(work)[0] for _ in range(repeats))


def generation(path, constants, repeats):
    from hydra_passage.statespace import generate

    def build():
        return generate(hp.load(path, **constants).model, team_of()).rates.size

    return {"states": build(), "seconds": fastest(build, repeats)}


def storm(path, constants, formula=None, repeats=1, sound=False, stop=False):
    """Builds the chain, whole unless it may `stop` at the targets, and checks one formula from the initial state."""
    import stormpy

    def build():
        program = stormpy.parse_prism_program(path, prism_compatibility=True)
        settings = ",".join(f"{name}={value}" for name, value in constants.items())
        program = stormpy.instantiate_constants(program, settings)[0] if settings else program
        # A long-run formula gets its conditions labelled. Given a path formula, Storm would stop at its targets.
        known = stormpy.parse_properties(formula, program) if formula and (stop or formula.startswith("S")) else None
        return program, stormpy.build_model(program, known)

    earlier = [timed(build)[0] for _ in range(repeats - 1)]
    seconds, (program, model) = timed(build)
    result = {"states": model.nr_states, "build": min([seconds, *earlier]), "version": stormpy.__version__}
    if formula is not None:
        (question,) = stormpy.parse_properties(formula, program)
        # A plain environment is much quicker than stormpy's default, which asks for sound methods.
        methods = stormpy.environments.sound() if sound else stormpy.environments.Environment()
        seconds, values = timed(lambda: stormpy.model_checking(model, question, environment=methods))
        result |= {"check": seconds, "value": values.get_value(model.initial_states[0])}
    return {**result, "peak_mb": peak_memory() / 2**20}


def steady(path, constants, measure):
    """The quicker of two solves, and the value by PETSc's solver if that is installed."""

    def solve(engine):
        return hp.steady(hp.load(path, **constants), measures=[measure], threads=1, engine=engine)

    first, second = solve("native"), solve("petsc") if find_spec("petsc4py") else None
    result = min(first, solve("native"), key=lambda result: result["seconds"]["solve"])
    return {**result, "value": result["measures"][0]["mean"], "by_petsc": second and second["measures"][0]["mean"]}


def uniformized(path, constants):
    """P'^T of the model's passage, or P^T of the whole chain if it names none: as rates, and as scipy's matrix."""
    from hydra_passage.problems.posing import pose
    from hydra_passage.problems.question import Question
    from hydra_passage.problems.run import Run
    from hydra_passage.sparse.transpose import transposed
    from hydra_passage.statespace import generate
    from scipy.sparse import diags_array

    run, source = Run(threads=1), hp.load(path, **constants)
    chain, passage = generate(source.model, run.team), None
    if source.model.passage.target is None:
        inflow, exit_rates = transposed(chain.rates), chain.rates.sums()
    else:
        passage = pose(run, source, chain, Question()).system
        inflow, exit_rates = passage.inflow, passage.exit_rates
    matrix = (inflow.block() / exit_rates.max() + diags_array(1 - exit_rates / exit_rates.max())).tocsr()
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    return inflow, exit_rates, matrix, passage


def product(path, constants, rounds):
    """One product on one core by each library, in turns, from a vector with mass everywhere."""
    from hydra_passage.engines.choice import engine_named

    inflow, exit_rates, matrix, passage = uniformized(path, constants)
    x = np.random.default_rng(0).random(inflow.count)
    watched = [] if passage is None else [passage.arrive, passage.lose]
    stepper, expected = engine_named("native").stepper(inflow, exit_rates, exit_rates.max(), x, watched), matrix @ x
    stepper.advance(1)
    np.testing.assert_allclose(stepper.vector(), expected, rtol=1e-12)
    # A copy reads and writes each byte, so copying half as many moves as many bytes as the product does.
    moved = sum(np.asarray(array).nbytes for array in stepper.matrix) + 2 * x.nbytes
    source, destination = np.ones((2, moved // 16))
    contenders = {
        "native": lambda: stepper.advance(1),
        "scipy": lambda: matrix @ x,
        "copy": lambda: np.copyto(destination, source),
        **_petsc_products(matrix, x, expected),
    }
    seconds = np.min([[fastest(work, 3) for work in contenders.values()] for _ in range(rounds)], axis=0)
    return {**dict(zip(contenders, seconds, strict=True)), "nonzeros": matrix.nnz, "bytes": moved}


def _petsc_products(matrix, x, expected):
    try:
        from petsc4py import PETSc
    except ImportError:
        return {}
    aij = PETSc.Mat().createAIJ(matrix.shape, csr=(matrix.indptr, matrix.indices, matrix.data))
    formats = {"aij": aij, "sell": aij.convert("seqsell", PETSc.Mat())}
    right, left = aij.createVecs()
    right.array[:] = x
    for held in formats.values():
        held.mult(right, left)
        np.testing.assert_allclose(left.array, expected, rtol=1e-12)
    return {name: lambda held=held: held.mult(right, left) for name, held in formats.items()}


def exponential(path, constants, end, points):
    """A survival curve by scipy's expm_multiply and by our series, from the same matrix."""
    from hydra_passage.model.model import SolverHints
    from hydra_passage.problems.posing import PassageProblem
    from hydra_passage.problems.problem import Setting
    from hydra_passage.problems.run import Run
    from hydra_passage.solvers.solve import solve_passage
    from scipy.sparse import eye_array
    from scipy.sparse.linalg import expm_multiply

    _, _, matrix, passage = uniformized(path, constants)
    rates = (matrix - eye_array(matrix.shape[0])) * passage.rate

    def ours():
        return solve_passage(PassageProblem(passage), Setting(Run(threads=1), SolverHints())).sf(
            np.linspace(0, end, points)
        )

    theirs, vectors = timed(lambda: expm_multiply(rates, passage.start, start=0, stop=end, num=points))
    np.testing.assert_allclose(ours(), vectors.sum(axis=1), atol=1e-9)
    return {"native": fastest(ours, 3), "scipy": theirs}


if __name__ == "__main__":
    outcome = globals()[sys.argv[1]](**json.loads(sys.argv[2]))
    if team_of().rank == 0:
        print("\n" + json.dumps(outcome, default=float))
