"""What the other commands need of automata: a finite joint chain, and a product form for its steady state."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from hydra_passage.errors import InputError, Place
from hydra_passage.model.automata import Automata, threshold
from hydra_passage.model.expression import Expr
from hydra_passage.model.model import Model
from hydra_passage.progress import log

if TYPE_CHECKING:
    from hydra_passage.languages.toml.truncation import Truncated
    from hydra_passage.statespace import Chain


def joint_chain(system: Automata, tolerance: float, options: Mapping[str, Any] | None = None) -> Truncated:
    """Cuts the unbounded levels by the tolerance, well above those that the file's passage or `options` mention."""
    from hydra_passage.languages.toml.automata import automata_chain
    from hydra_passage.languages.toml.truncation import Truncated
    from hydra_passage.productform.cutting import cut

    if system.truncate is not None:
        return automata_chain(system, tolerance)
    sets = []
    for role in ("source", "target", "exclude"):
        text = (options or {}).get(role)
        if isinstance(text, str) and text.strip() != "init":
            sets.append(system.parse(text, Place(f"--{role}")))
        elif (own := getattr(system.passage, role)) is not None:
            sets.append(own)
    model, top, lost, states = cut(system, tolerance, threshold(sets))
    return Truncated(model, {"truncation": top, "lost_mass": lost} if top else {}, states=states)


def joint_model(system: Automata) -> Model:
    """The joint chain with a cut that depends on the file alone. It warns of a question about levels near that cut."""
    chain = joint_chain(system, 1e-12)
    if not chain.facts:
        return chain.model
    top = chain.facts["truncation"]
    log.info("levels are cut at %d, which loses a mass of %.1g", top, chain.facts["lost_mass"])

    def parse(text: str, place: Place) -> Expr:
        expr = system.parse(text, place)
        if (level := threshold([expr])) > top / 2:
            log.warning("%s mentions %d, and levels are cut at %d; set `truncate` to go further", place, level, top)
        return expr

    return replace(chain.model, parse=parse)


def automata_in(model: Any) -> Automata | None:
    """The automata of a PEPA model or of an automata file."""
    if isinstance(model, Model) and model.origin.language == "pepa":
        from hydra_passage.languages.pepa.automata import automata_of

        return automata_of(model)
    if isinstance(model, Model) and model.origin.language == "toml" and model.listing is None:
        from hydra_passage.languages import toml

        model = toml.read(model.origin)
    return model if isinstance(model, Automata) else None


def with_product_form(chain: Chain) -> Chain:
    """The chain, with a product form in its model if it is of cooperating automata that have one. It is collective."""
    system = None
    if chain.model.log_stationary is None:
        with suppress(InputError):
            system = automata_in(chain.model)
    if system is None or len(system.automata) == 1:
        return chain
    from hydra_passage.productform import weights

    chain = weights.with_product_form(chain, system)
    if chain.model.log_stationary is not None:
        log.info("the steady state has a product form over %d automata, so it needs no solve", len(system.automata))
    return chain
