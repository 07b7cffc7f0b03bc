"""The model of one tagged customer's passage through a general network, whose states are known only by number."""

from __future__ import annotations

from collections.abc import Sequence

from hydra_passage.model.cut import Cut
from hydra_passage.model.expression import apply, var
from hydra_passage.model.model import Conditions, Listing, Model, Variable
from hydra_passage.queueing.general import GeneralNetwork

# The last two states are those in which the passage has ended and is lost.
NAMES = ("tagged_state", "tagged_outcome")
UNDER_WAY, ENDED, LOST = range(3)


def tagged_model(
    network: GeneralNetwork, variables: Sequence[Variable], cut: Cut, listing: Listing | None = None
) -> Model:
    """A stored chain needs no `listing`."""
    ends = Conditions(None, apply("eq", var(1), ENDED), apply("eq", var(1), LOST), place=network.place)
    return Model(network.origin, tuple(variables), (), passage=ends, listing=listing, cut=cut)
