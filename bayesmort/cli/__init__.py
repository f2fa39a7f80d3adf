"""The command `bayesmort`."""

from __future__ import annotations

import ast
import errno
import re
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from bayesmort._support.notices import ignore_notices
from bayesmort.cli import terminal
from bayesmort.cli.parser import FLAGS, build_parser
from bayesmort.errors import BayesmortError

__all__ = ["main"]

# What a shell reports of a program that SIGPIPE ended.
_CLOSED_PIPE = 141

_QUOTED = r"""'[^']*'|"[^"]*\""""

# The library's messages suggest keywords. These patterns spell them as options, in this order.
_AS_OPTIONS: tuple[tuple[str, Any], ...] = (
    (r"(?<![\w(])(ages|years)=\((?:None|(\d+)), (?:None|(\d+))\)", r"--\1 \2-\3"),
    (r"Choose within \((\d+), (\d+)\)", r"Choose within \1-\2"),
    (r"^(level|seed|draws|tune|target_accept|out|long_term_rate) must", r"\1= must"),
    (r'(?<![\w(])where=\{"column": (.*?)\}', r"--where COLUMN=\1"),
    (
        rf"(?<![\w(])(missing|zero|add_over|strata|where)=([\[{{](?:{_QUOTED}|[^'\"\]}}])*[\]}}])",
        lambda match: _repeated(*match.groups()),
    ),
    (r"\b(suppressed_counts|header)=\((\d+), (\d+)\)", r"\1=\2,\3"),
    (r"\b(meanings|counts_in)=(\{(?:[^{}]|\{[^{}]*\})*\})", r'\1="\2"'),
    (r"data\.select\(ages=\.\.\.\)", "--ages"),
    (r"(?<![\w(])open_age=True", "--open-age"),
    (r"(?<![\w(])open_age=False", "--no-open-age"),
    (
        rf"(?<![\w(])({'|'.join(FLAGS)})=(?=([^\s.,;])?)",
        lambda match: f"--{match[1].replace('_', '-')}{' ' if match[2] else ''}",
    ),
)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. Return 0, 1 for a refusal, 2 for bad usage or 3 for an unconverged fit."""
    words = list(sys.argv[1:] if arguments is None else arguments)
    terminal.tolerate_any_letter()
    options = build_parser().parse_args(words)
    options.words = words
    # Imported late, so that help and mistakes in usage are answered at once.
    from bayesmort.cli.commands import COMMANDS

    with warnings.catch_warnings():
        warnings.simplefilter("default", UserWarning)
        ignore_notices()
        warnings.showwarning = _show_warning
        try:
            status = COMMANDS[options.command](options)
            print(end="", flush=True)
            return status
        except BayesmortError as error:
            _tell("error", error)
            return 1
        except BrokenPipeError:
            # The reader, such as `head`, has what it wanted.
            terminal.discard_output()
            return _CLOSED_PIPE
        except OSError as error:
            if error.errno == errno.ENOSPC and error.filename is None:
                terminal.discard_output()
            _tell("error", error)
            return 1
        except MemoryError:
            _tell("error", "Out of memory. Take fewer draws, ages or years, or a shorter horizon.")
            return 1
        except KeyboardInterrupt:
            _tell("stopped", "interrupted")
            return 130


def _repeated(keyword: str, literal: str) -> str:
    """A list or a dict as its option, given once for each item."""
    try:
        items = ast.literal_eval(literal)
    except (SyntaxError, ValueError):
        return f"{keyword}={literal}"
    if isinstance(items, dict):
        items = [f"{column}={value}" for column, value in items.items()]
    return " ".join(f"--{keyword.replace('_', '-')} {str(item)!r}" for item in items)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    _tell("warning", message)


def _tell(kind: str, message: object) -> None:
    """Print a message of the library, with the keywords that it suggests spelt as options."""
    text = str(message)
    for pattern, option in _AS_OPTIONS:
        text = re.sub(pattern, option, text)
    # A file's own text may be quoted, and must not steer the terminal.
    text = "".join(
        char if char.isprintable() or char == "\n" else repr(char)[1:-1] for char in text
    )
    print(f"bayesmort: {kind}: {text}", file=sys.stderr)
