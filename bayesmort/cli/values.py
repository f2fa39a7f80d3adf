"""The values of options, read from text. Each refusal says what to write."""

from __future__ import annotations

import ast
import re
from argparse import ArgumentTypeError
from typing import Any

_EARLIEST_CALENDAR_YEAR = 1000


def span(text: str) -> tuple[int | None, int | None]:
    """An inclusive range, of which either end may be left open."""
    if text == "all":
        return None, None
    match = re.fullmatch(r"(\d+)|(\d*)-(\d*)", text)
    if match is None:
        raise ArgumentTypeError(f"expected a range such as 55-89 or 1970-, not {text!r}")
    first, last = (
        int(end) if end else None for end in (match[1] or match[2], match[1] or match[3])
    )
    return first, last


def origins(text: str) -> list[tuple[int, int]]:
    """Years and closed ranges of years, separated by commas."""
    matches = [re.fullmatch(r"(\d+)(?:-(\d+))?", part.strip()) for part in text.split(",")]
    if not all(matches):
        raise ArgumentTypeError(f"expected years such as 1995-2002 or 1997,2002, not {text!r}")
    return [(int(match[1]), int(match[2] or match[1])) for match in matches if match]


def horizon(text: str) -> int:
    if not text.isdecimal() or not 0 < int(text) < _EARLIEST_CALENDAR_YEAR:
        raise ArgumentTypeError(f"expected a number of years ahead, such as 20, not {text!r}")
    return int(text)


def rate(text: str) -> float:
    if not re.fullmatch(r"-?(0|0?\.\d+)", text):
        raise ArgumentTypeError(f"expected a decimal, such as 0.03 for 3%, not {text!r}")
    return float(text)


def column(text: str) -> str:
    """The name given to --age or --year, which are easily mistaken for --ages and --years."""
    if re.fullmatch(r"\d*-\d*|all", text):
        raise ArgumentTypeError(f"names a column. To choose {text}, use --ages or --years")
    return text


def literal(text: str) -> Any:
    """A number, a pair or a dict, as Python writes them."""
    try:
        return ast.literal_eval(text)
    except (SyntaxError, ValueError, TypeError, RecursionError, MemoryError) as error:
        raise ArgumentTypeError(
            f"expected a number, a pair such as 0,9 or a dict in quotes, not {text!r}"
        ) from error


def long_term_rate(text: str) -> float | dict[int, float]:
    """One rate, or rates at some ages."""
    if ":" not in text:
        return rate(text)
    pairs = [part.strip().partition(":") for part in text.split(",")]
    if not all(age.isdecimal() for age, _, _ in pairs) or len(
        {int(age) for age, _, _ in pairs}
    ) < len(pairs):
        raise ArgumentTypeError(f"expected ages with rates, such as 85:0.015,110:0, not {text!r}")
    return {int(age): rate(value) for age, _, value in pairs}


def shocks(text: str) -> str | list[int]:
    """A rule by name, or years and closed ranges of years."""
    if text in ("pandemic", "auto", "none"):
        return [] if text == "none" else text
    if not re.fullmatch(r"\d{4}(-\d{4})?(,\d{4}(-\d{4})?)*", text) or any(
        first > last for first, last in origins(text)
    ):
        raise ArgumentTypeError(f"expected pandemic, auto, none or 2020-2022, not {text!r}")
    return [year for first, last in origins(text) for year in range(first, last + 1)]
