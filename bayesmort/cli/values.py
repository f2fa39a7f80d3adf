"""The values of options, read from text. Each refusal says what to write."""

from __future__ import annotations

import re
from argparse import ArgumentTypeError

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
