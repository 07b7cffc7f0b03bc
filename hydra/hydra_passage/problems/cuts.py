"""Moves the cut of an unbounded system up until a question loses little enough to it."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

from hydra_passage.core.accuracy import Bound
from hydra_passage.core.errors import InputError, Place
from hydra_passage.core.progress import log
from hydra_passage.core.spelling import command, option
from hydra_passage.languages.source import Source
from hydra_passage.model.automata import threshold
from hydra_passage.model.expression import Expr, walk
from hydra_passage.model.model import Model
from hydra_passage.problems.exploration import explore
from hydra_passage.problems.run import Run
from hydra_passage.statespace import Chain
from hydra_passage.store.stored_chain import StoredChain

# Unless the caller sets a limit, a cut is not raised to more states than this, or than ten times those of the first.
_MOST_STATES = 20_000_000
_MOST_CUTS = 24


class Unseen(InputError):
    """The chain lacks something that the question names, which a higher cut may show."""


def with_cut(run: Run, source: Source, model: Model, lost: Bound | None = None, raised: bool = False) -> Model:
    """The model that a question will use, with what that question has `lost`. The cut may have been `raised` for it."""
    if (cut := model.cut) is None:
        return model
    if lost is not None:
        cut = replace(cut, lost=replace(lost, size=min(lost.size, 1.0)))
    if raised and isinstance(source, StoredChain) and source.model.cut:
        cause = "%s is cut at %d, which is too low for this question, so a chain that is cut at %d is generated"
        log.warning(cause, source.path, source.model.cut.truncation, cut.truncation)
    if cut.truncation:
        log.info("queues are cut at %d customers, which loses a mass of %.1g", cut.truncation, cut.lost.size)
    # Otherwise the model's text and the question settle the cut. A file that records none has its text's default one.
    if raised or (isinstance(source, StoredChain) and source.cut_record is not None):
        run.save_apart(cut)
    return replace(model, cut=cut)


def warn_near_cut(model: Model, named: Iterable[tuple[Expr, Place | None]]) -> None:
    """Warns of expressions that name a level near the cut, for the commands that take a cut as it is."""
    if model.cut is None or model.cut.edge is None:
        return
    for expr, place in named:
        if (level := threshold([expr])) > (top := model.cut.truncation) / 2:
            log.warning("%s mentions %d, and the chain is cut at %d: it has no state beyond that", place, level, top)


def numbers_in(conditions: Iterable[Expr]) -> list[float]:
    """The size of each number in the conditions, as often as it is used."""
    return [abs(arg.value) for root in conditions for node in walk(root) for arg in node.args if arg.is_constant]


def high_enough(
    run: Run,
    source: Source,
    model: Model,
    tolerance: float,
    conditions: Sequence[Expr],
    loss_on: Callable[[Chain], Bound],
    fixed: bool = False,
) -> Model:
    """The model with the first cut, from its own upwards, on whose chain the loss is within `tolerance`.

    While the loss raises `Unseen`, the cut rises to twice the sum of the numbers in the question's `conditions`. A
    `fixed` cut stays where it is, whatever it loses.
    """
    numbers, most = numbers_in(conditions), run.max_states
    for number in range(_MOST_CUTS):
        cut = model.cut
        assert cut is not None and cut.edge is not None
        edge, top, chain = cut.edge, cut.truncation, explore(run, source, model)
        try:
            loss = loss_on(chain)
        except Unseen as unseen:
            if top >= (limit := 2 * (sum(numbers) + (edge.horizon or 0))) or fixed:
                way_out = f"a lower {option('tolerance')} cuts it higher, if such states lie beyond"
                cause = f"{unseen.message} (the chain is cut at {top}, and {way_out})"
                raise run.team.failing(InputError(cause, unseen.place)) from None
            largest = max([*numbers, edge.horizon or 0])
            fault, higher = unseen.message, largest + edge.depth if largest >= top else min(1.5 * top, limit)
        else:
            if fixed and loss.size > tolerance:
                cause = "state numbers keep the cut at %d, which loses a mass of %.1g; conditions would raise it"
                log.warning(cause, top, min(loss.size, 1.0))
            if fixed or loss.size <= tolerance:
                return with_cut(run, source, model, loss, raised=number > 0)
            # Each level is taken to gain as much as those into the tail of the steady state did.
            gain = -math.log(min(max(cut.lost.size, 1e-300), 0.5)) / edge.depth
            fault = f"this question loses a mass of {min(loss.size, 1.0):.1g}"
            higher = top + min(math.log(loss.size / tolerance) / gain + 1, top)
        most = most or max(_MOST_STATES, 10 * chain.rates.size)
        states = chain.rates.size * min((higher + edge.dimensions) / (top + edge.dimensions), 1e9) ** edge.dimensions
        del chain
        if states > most or higher > most:
            break
        with run.team.together():
            model = source.truncated(cut.tolerance, edge.level + math.ceil(higher) - top)
    cause = (
        f"with the chain cut at {top}, {fault}, and a cut at {higher:.0f} takes about {states:.0e} states; "
        f"raise {option('tolerance')} or {option('max_states')}, here or in {command('generate')}"
    )
    raise run.team.failing(InputError(cause, Place(source.origin.name)))
