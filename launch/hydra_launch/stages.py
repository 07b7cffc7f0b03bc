"""Splits `passage MODEL ...` into the three commands that generate, partition and solve."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Sequence

from hydra_launch.errors import LaunchError

# These settle what the stored chain holds. Every flag not named here is for the solve alone.
_CHAIN_FLAGS = (
    *("-c", "--constant", "--language", "--source", "--target", "--exclude"),
    *("--start", "--stop", "--probe", "--weighting"),
)
_SHARED_FLAGS = ("--compat", "--engine", "--max-states", "--threads", "--checkpoint-every")


def stages_of(command: Sequence[str], stem: str, parts: int) -> dict[str, list[str]]:
    """Each stage's command. The chain's file is named for all that decides its content, so runs cannot mix."""
    if len(command) < 2 or command[0] != "passage" or command[1].startswith("-"):
        raise LaunchError("--stages needs a command that begins with `passage MODEL`")
    if command[1].lower().endswith(".h5"):
        raise LaunchError(f"{command[1]!r} is a stored chain, so there is nothing to generate; leave out --stages")
    generate, partition = ["generate", command[1]], ["--parts", str(parts)]
    solve: list[str] = []
    # A truncated chain serves only its own tolerance.
    words, shared = iter(command[2:]), (*_SHARED_FLAGS, *["--tolerance"] * ("--truncate" in command))
    for word in words:
        flag, joined, value = ("-c", word[2:], word[2:]) if word.startswith("-c") else word.partition("=")
        if flag in ("--no-prune", "--lump", "--truncate"):
            generate.append(word)
        elif flag == "--quiet":
            for stage in (generate, partition, solve):
                stage.append(word)
        elif flag not in (*_CHAIN_FLAGS, *shared, "--partitioner", "--checkpoint"):
            solve.append(word)
        elif (argument := value if joined else next(words, None)) is None:
            raise LaunchError(f"{flag} needs a value")
        elif flag == "--checkpoint":
            generate += [flag, os.path.join(argument, "generate")]
            solve += [flag, os.path.join(argument, "solve")]
        elif flag == "--partitioner":
            partition += [flag, argument]
            solve += [flag, argument]
        else:
            generate += [flag, argument]
            solve += [flag, argument] if flag in shared else []
    chain = f"{stem}-{hashlib.sha256(ascii([generate, partition]).encode()).hexdigest()[:8]}.h5"
    return {
        "generate": [*generate, "-o", chain],
        "partition": ["partition", chain, *partition],
        "solve": ["passage", chain, *solve],
    }
