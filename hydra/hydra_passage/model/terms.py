"""`Term`: an expression that a Python program builds with operators."""

from __future__ import annotations


class Term:
    """An expression of a built model. `text` is the same expression in that model's syntax."""

    text: str
