"""The values that flags take, read from their text."""

from __future__ import annotations

import math
import re
from collections.abc import Callable

from hydra_passage.core.errors import InputError

MOST_MOMENTS = 100


def _comma_hint(text: str) -> str:
    return "; if that is a decimal comma, write a point" if re.search(r"\d,\d", text) else ""


def number(text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise InputError(f"'{text}' is not a finite number{_comma_hint(text)}")
    return value


def positive(text: str) -> float:
    if (value := number(text)) <= 0:
        raise InputError(f"'{text}' is not above 0")
    return value


def whole(least: int, most: int = 2**62) -> Callable[[str], int]:
    """A reader of whole numbers in that range. 1e6 is one."""

    def read(text: str) -> int:
        value = int(text) if text.isdecimal() and len(text) < 30 else number(text)
        if value != int(value) or not least <= value <= most:
            span = f"{least} up" if value <= most == 2**62 else f"{least} to {most:,}"
            raise InputError(f"'{text}' is not a whole number from {span}")
        return int(value)

    return read


def times(text: str) -> tuple[float, ...]:
    """Reads times, written as 1,2,5 or START:STOP:STEP."""
    from hydra_passage.core.times import checked_times, time_range

    if ":" not in text:
        return tuple(checked_times([number(item) for item in text.split(",")]).tolist())
    if text.count(":") != 2:
        hint = "; a time of day is a number, such as 8.5 for 8:30" * bool(re.fullmatch(r"\d\d?:[0-5]\d", text))
        raise InputError(f"'{text}' is not a range; write START:STOP:STEP, as in 0:30:0.1{hint}")
    start, stop, step = map(number, text.split(":"))
    return time_range(start, stop, step)


def quantiles(text: str) -> tuple[float, ...]:
    """Reads probabilities, written as 0.5,0.99 or none."""
    if text.strip().lower() == "none":
        return ()
    levels = [number(item) for item in text.split(",")]
    for level in levels:
        if not 0 <= level <= 1:
            hint = _comma_hint(text) if 0 in levels else "; write 95% as 0.95"
            raise InputError(f"a quantile needs a probability between 0 and 1, not {level:g}{hint}")
    return tuple(dict.fromkeys(levels))


def path(text: str) -> str:
    if not text:
        raise InputError("the name is empty")
    return text


def varied(text: str) -> dict[str, tuple[float, float]]:
    """Reads NAME=LOW:HIGH. An end that is written whole is an int."""
    name, _, ends = (part.strip() for part in text.partition("="))
    if not name or ends.count(":") != 1:
        raise InputError(f"'{text}' is not NAME=LOW:HIGH, as in servers=1:20")
    low, high = (int(end) if re.fullmatch(r"\s*[-+]?\d{1,15}\s*", end) else number(end) for end in ends.split(":"))
    if not low < high:
        raise InputError(f"'{text}' must give its least value first")
    return {name: (low, high)}
