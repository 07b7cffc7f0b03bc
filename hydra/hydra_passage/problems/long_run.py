"""The long run of a Markov or semi-Markov chain, from its initial state."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hydra_passage.equations.balance import Solution
from hydra_passage.equations.steady import steady_state
from hydra_passage.problems.problem import Setting
from hydra_passage.problems.run import Run
from hydra_passage.sparse.graph import closed_classes
from hydra_passage.sparse.relocation import Relocation
from hydra_passage.sparse.transpose import transposed
from hydra_passage.statespace import Chain, SemiMarkovChain

_BATCH = 1 << 16


class LongRun(NamedTuple):
    """The share of time that is spent in each state, the flow through it, and the solve behind them.

    The flow times `chain.moves` is the flux into each state. So it is the share of time again in a Markov chain, and
    the jumps out per unit time in a semi-Markov one.
    """

    time: np.ndarray
    flow: np.ndarray
    solution: Solution

    @classmethod
    def of(cls, solution: Solution) -> LongRun:
        return cls(solution.x, solution.x, solution)


class _Found(NamedTuple):
    states: np.ndarray
    digest: str
    solution: Solution


def solved_before(run: Run, chain: Chain) -> Solution | None:
    """The steady state that a study has last solved for, if that was of this very chain."""
    found = (run.kept or {}).get("long run")
    same = isinstance(found, _Found) and found.states is chain.states and found.digest == chain.model.origin.digest
    return found.solution if same and isinstance(found, _Found) else None


def product_form(chain: Chain, needed: np.ndarray) -> LongRun:
    """The model's product form on the states in the mask `needed`, scaled to sum to 1 there."""
    assert chain.model.log_stationary is not None
    rows = np.flatnonzero(needed)
    logs = np.empty(len(rows))
    for start in range(0, len(rows), _BATCH):
        logs[start : start + _BATCH] = chain.model.log_stationary(chain.values(rows[start : start + _BATCH]))
    p = np.zeros(len(needed))
    p[rows] = np.exp(logs - chain.team.max(logs.max(initial=-1e300)))
    return LongRun.of(Solution(p / (chain.team.sum(p.sum()) or 1.0), "product-form"))


def long_run(run: Run, chain: Chain, focus: Sequence[np.ndarray]) -> LongRun:
    """Solves the balance equations. The probability of each mask in `focus` gets relative accuracy."""
    solution = steady_state(chain.rates, chain.initial(), run.engine, chain.model.solver, focus, run.snapshots)
    if run.kept is not None:
        run.kept["long run"] = _Found(chain.states, chain.model.origin.digest, solution)
    if not isinstance(chain, SemiMarkovChain):
        return LongRun.of(solution)
    # Within a closed class, a state's share of time is its embedded probability times its mean sojourn.
    means, (member, classes) = chain.mean_sojourns(), closed_classes(chain.rates, transposed(chain.rates))
    mass, length = (
        chain.team.sum(np.bincount(member + 1, x, classes + 1))[member + 1] for x in (solution.x, solution.x * means)
    )
    jumps = np.divide(solution.x * mass, length, out=np.zeros(len(means)), where=length > 0)
    return LongRun(np.where(length > 0, jumps * means, solution.x), jumps, solution)


def whole_long_run(chain: Chain, focus: Sequence[np.ndarray], setting: Setting, solve: bool = False) -> LongRun:
    """The long run in every state: the model's product form, unless it has none or the caller wants a `solve`."""
    run, rates, initial = setting.run, chain.rates, chain.initial()
    if chain.model.log_stationary is not None and not solve:
        return product_form(chain, np.ones(rates.count, bool))
    if isinstance(chain, SemiMarkovChain):
        return long_run(run, chain, focus)
    # Gauss-Seidel sweeps work best on runs of sorted states, so the rows move only if a partitioner is named.
    if run.team.size == 1 or run.partitioner is None:
        snapshots = setting.section("steady").snapshots
        return LongRun.of(steady_state(rates, initial, run.engine, setting.hints, focus, snapshots))
    with run.timed("partition"):
        moved = Relocation(run.team, run.owners(rates, run.team.size))
    # These snapshots are in the order of the partition, so only a run with as many ranks takes them up.
    snapshots, focus = setting.section(f"steady-{run.team.size}-parts").snapshots, list(map(moved.forward, focus))
    found = steady_state(moved.matrix(rates), moved.forward(initial), run.engine, setting.hints, focus, snapshots)
    return LongRun.of(replace(found, x=moved.back(found.x)))
