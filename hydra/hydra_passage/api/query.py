"""From the state sets that a user names to the passage between them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hydra_passage.api.run import Run, size_facts
from hydra_passage.errors import InputError, Place, one_of
from hydra_passage.markov.absorbing import Passage, absorbing
from hydra_passage.markov.equations import Solution
from hydra_passage.markov.weights import WEIGHTINGS, source_weights
from hydra_passage.model.expression import Expr
from hydra_passage.model.model import Model
from hydra_passage.progress import log
from hydra_passage.statespace import Chain

# A condition in the model's syntax, or the indices of states.
States = str | int | Sequence[int] | np.ndarray | None


def indices_of(states: States, role: str) -> np.ndarray:
    indices = np.array(sorted(states) if isinstance(states, set | frozenset) else states).ravel()
    if indices.dtype == bool:
        return np.flatnonzero(indices)
    if len(indices) and indices.dtype.kind not in "iu":
        raise InputError(f"the {role} must be a condition or whole state numbers")
    return indices.astype(np.int64)


@dataclass(frozen=True)
class Query:
    """What the caller said of a passage. Each None leaves the choice to the model's file."""

    source: States = None
    target: States = None
    exclude: States = None
    weighting: str | None = None
    prune: bool = True

    def __post_init__(self) -> None:
        one_of(self.weighting or "stationary", WEIGHTINGS, "weighting")

    def settings(self) -> dict[str, Any]:
        """The fields, as JSON values."""

        def shown(states: States, role: str) -> Any:
            return states if states is None or isinstance(states, str) else indices_of(states, role).tolist()

        sets = {role: shown(getattr(self, role), role) for role in ("source", "target", "exclude")}
        return {**sets, "weighting": self.weighting, "prune": self.prune}

    def adds_nothing_to(self, stored: Query, its_weighting: str) -> bool:
        """Whether a stored passage answers this query. One that is not pruned gives the same answer."""
        mine, theirs = self.settings(), {**stored.settings(), "weighting": its_weighting}
        return all(mine[key] in (None, theirs[key]) for key in mine if key != "prune") and self.prune >= stored.prune

    def over(self, stored: Query) -> Query:
        """This query, with what it leaves open taken from a stored one."""
        return replace(stored, **{name: value for name, value in vars(self).items() if value is not None})

    def condition(self, model: Model, role: str) -> tuple[Expr | np.ndarray | None, Place | None]:
        """The state set for "source", "target" or "exclude", and where it was given. No source means the initial state."""
        given = getattr(self, role)
        if given is None:
            return getattr(model.passage, role), model.passage.place or Place(model.origin.name)
        place = Place(f"--{role}")
        if not isinstance(given, str):
            return indices_of(given, role), None
        return None if role == "source" and given.strip() == "init" else model.parse(given, place), place

    def has_target(self, model: Model) -> bool:
        """Also parses the conditions, so that a slip in one shows before the states are generated."""
        return [self.condition(model, role)[0] for role in ("source", "exclude", "target")][-1] is not None

    def require_target(self, model: Model) -> None:
        if not self.has_target(model):
            raise InputError("the model names no target states; give them with --target", Place(model.origin.name))

    def mask(self, chain: Chain, role: str, may_be_empty: bool = False) -> np.ndarray:
        """This rank's states in one of the three sets. An empty source or target is refused."""
        condition, place = self.condition(chain.model, role)
        rates = chain.rates
        if condition is None:
            return chain.initial() > 0 if role == "source" else np.zeros(rates.count, bool)
        if isinstance(condition, Expr):
            mask = chain.where(condition, f"the {role} condition", place)
        elif len(outside := condition[(condition < 0) | (condition >= rates.size)]):
            raise InputError(f"the {role} names state {outside[0]}, but the states run from 0 to {rates.size - 1}")
        else:
            mask = np.isin(np.arange(rates.first, rates.first + rates.count), condition)
        if not (may_be_empty or role == "exclude") and not chain.count(mask):
            cause = f"no {role} state: none of the {rates.size:,} reachable tangible states meets the {role} condition"
            raise chain.team.failing(InputError(cause, place))
        return mask


def build_passage(run: Run, chain: Chain, query: Query) -> tuple[Passage, np.ndarray, dict[str, Any]]:
    """The passage, the mask of the chain's states that it keeps, and the JSON keys that describe it."""
    sources, targets, excluded = (query.mask(chain, role) for role in ("source", "target", "exclude"))
    facts = {**size_facts(chain), "sources": chain.count(sources), "targets": chain.count(targets)}
    weighting = query.weighting or "stationary"
    with run.timed("weights"):
        if query.condition(chain.model, "source")[0] is not None:
            start = source_weights(chain, sources, query.weighting, run.engine, run.keeper)
        else:
            start, weighting = Solution(chain.initial(), "none"), weighting if facts["sources"] == 1 else "initial"
            if query.source is None:
                log.info("no source is given, so the passage starts in the initial state")
    if (asked := chain.model.solver.asked) not in (None, "automatic") and start.method not in ("none", "product-form"):
        log.info("the model asks for the method %s; the steady state was found by %s", asked, start.method)
    with run.timed("prune"):
        passage, kept = absorbing(chain.rates, start.x, targets, excluded, query.prune)
    sizes = {"rows": passage.inflow.size, "nonzeros": passage.inflow.entries() + passage.inflow.size}
    weights = {"weighting": weighting, "weights_solver": start.method}
    return (
        passage,
        kept,
        {**facts, **weights, **sizes, "uniformization_rate": passage.rate, "settings": query.settings()},
    )
