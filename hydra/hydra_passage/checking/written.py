"""The properties as the user wrote them: reading them, naming them for a checkpoint, and their rows of the result."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Sequence

from hydra_passage.checking.paths import Answer
from hydra_passage.core.errors import InputError
from hydra_passage.core.progress import log
from hydra_passage.core.spelling import option
from hydra_passage.languages.properties import Written, parse_properties, read_properties
from hydra_passage.languages.tokens import spelling
from hydra_passage.model.expression import Expr, walk
from hydra_passage.model.properties import Property
from hydra_passage.output.records import Record
from hydra_passage.problems.measures import Texts, texts_of


def read_all(properties: Texts, files: str | os.PathLike[str] | Sequence[str | os.PathLike[str]] | None) -> Written:
    paths = [files] if isinstance(files, str | os.PathLike) else files or []
    parts = [*map(read_properties, paths), *map(parse_properties, texts_of(properties, "a property"))]
    if not parts:
        raise InputError("there is no property to check; give some in `properties`, or in `files`")
    return sum(parts[1:], parts[0])


def digest_of(written: Written, properties: Sequence[Property]) -> str:
    texts = [spelling(tokens[:-1]) for _, tokens in written.entries], [_shape(item) for item in properties]
    return hashlib.sha256(repr(texts).encode()).hexdigest()[:16]


def _shape(item: Property) -> list[object]:
    """All that a property's number depends on, in a form that is the same in every run."""
    shape: list[object] = []
    for part in vars(item.query).values():
        if isinstance(part, Expr):
            number = {node: index for index, node in enumerate(walk(part))}
            shape.append([(node.op, node.value, [number[arg] for arg in node.args]) for node in number])
        else:
            shape.append(getattr(part, "name", part))
    return shape


def result_of(item: Property, constants: dict[str, object], answer: Answer) -> Record:
    result: Record = {"property": item.text, "name": item.name, "constants": constants or None, "value": answer.value}
    if item.threshold is not None:
        result |= {"value": item.threshold.holds(answer.value), "number": answer.value}
        is_clear = answer.interval and len(set(map(item.threshold.holds, answer.interval))) == 1
        if answer.error and abs(answer.value - item.threshold.bound) <= answer.error and not is_clear:
            cause = f"{item.text}: {answer.value!r} is within its error bound of the threshold"
            log.warning("%s; lower %s", cause, option("tolerance"))
    result |= {"method": answer.method, "error_bound": answer.error, "interval": answer.interval}
    result |= {} if answer.error is None else {"error_kind": answer.kind}
    return {key: value for key, value in result.items() if value is not None}
