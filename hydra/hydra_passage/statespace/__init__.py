"""From a Model to its Chain: exploration, ordering, and the rates between tangible states."""

from hydra_passage.statespace.chain import Chain
from hydra_passage.statespace.generator import generate

__all__ = ["Chain", "generate"]
