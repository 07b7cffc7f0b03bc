"""Passages in queues with no bound: the chain is cut where that loses no more than the tolerance."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, TypeVar, cast

from hydra_passage.api.automata import joint_chain
from hydra_passage.api.loading import is_stored, loaded
from hydra_passage.model.automata import Automata
from hydra_passage.model.model import Model
from hydra_passage.parallel import team_of
from hydra_passage.progress import log
from hydra_passage.results.atom import WithAtom, level_beyond
from hydra_passage.results.passage_time import PassageTime

if TYPE_CHECKING:
    from hydra_passage.languages.toml.truncation import Truncated

_ROLES = ("source", "target", "exclude", "start", "stop", "probe")
Solver = TypeVar("Solver", bound=Callable[..., PassageTime])


def truncating(solve: Solver) -> Solver:
    """Lets `passage` take an unbounded queue. The cut and the solver each get half of the tolerance."""

    @functools.wraps(solve)
    def solve_any(model: Any, **options: Any) -> PassageTime:
        tolerance = options.get("tolerance", 1e-10)
        with team_of(options.get("comm")).together():
            model = loaded(model)
            chain = truncated(model, tolerance / 2, options) if 0 < tolerance < 1 else None
        if chain is None or not chain.facts:
            return solve(chain.model if chain else model, **options)
        kept, lost = chain.facts["truncation"], chain.facts["lost_mass"]
        log.info("queues are cut at %d customers, which loses a mass of %.1g", kept, lost)
        # The cut of automata takes the question into account.
        roles = () if isinstance(model, Automata) else _ROLES
        if any(options.get(role) is not None for role in roles):
            log.warning("the cut at %d customers was chosen for the file's own passage", kept)
            return solve(chain.model, **options)
        quantiles = options.get("quantiles")
        if quantiles is not None:
            options["quantiles"] = [level_beyond(chain.atom, level) for level in quantiles]
        result = _Cut(solve(chain.model, **{**options, "tolerance": tolerance / 2}), chain)
        result.facts["settings"] = {**result.facts["settings"], "tolerance": tolerance}
        if quantiles is not None:
            result.curves(result.grid())
        return result

    return cast(Solver, solve_any)


def truncated(model: Any, tolerance: float, question: Mapping[str, Any] | None = None) -> Truncated | None:
    """The chain of a TOML description, and None for anything else."""
    language = getattr(getattr(model, "origin", None), "language", None)
    if isinstance(model, Model) or is_stored(model) or language != "toml":
        return None
    if isinstance(model, Automata):
        return joint_chain(model, tolerance, question)
    from hydra_passage.languages.toml import to_chain

    return to_chain(model, tolerance)


class _Cut(WithAtom):
    """The law of a truncated chain, with its atom at zero, and with the lost mass in its error bound."""

    def __init__(self, law: PassageTime, chain: Truncated) -> None:
        self._lost_mass = chain.facts["lost_mass"]
        super().__init__(law, chain.atom)
        self.facts |= chain.facts

    def _follow(self) -> None:
        super()._follow()
        self.error_bound += self._lost_mass
