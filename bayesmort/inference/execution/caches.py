"""Recovery from damage to the caches of machine code on disk.

Numba reads a cached function as pickles, and raises on every later run if a crash or a full disk
has cut one short. Emptying its caches costs only a compilation.
"""

from __future__ import annotations

import re
import sys
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from bayesmort.errors import FileError

Result = TypeVar("Result")

# Numba wraps the error of a damaged file in others, of which some keep only its words.
_UNREADABLE = re.compile("UnpicklingError|Ran out of input|pickle data was truncated")


def with_sound_caches(work: Callable[[], Result]) -> Result:
    """Do the work, and do it again if it failed because a cache was damaged or gone."""
    try:
        return work()
    except Exception as error:
        report = "".join(traceback.format_exception(error))
        graphs = _cache_of_graphs()
        if graphs is not None and not graphs.is_dir() and str(graphs) in report:
            graphs.mkdir(parents=True, exist_ok=True)
        elif "numba" in report and _UNREADABLE.search(report):
            _empty_caches(graphs)
        else:
            raise
    return work()


def _cache_of_graphs() -> Path | None:
    """Where PyTensor has Numba keep the graphs that it compiles, if it has begun to."""
    if "pytensor.link.numba.cache" not in sys.modules:
        return None
    return Path(sys.modules["pytensor"].config.base_compiledir) / "numba"


def _empty_caches(graphs: Path | None) -> None:
    from bayesmort.inference.execution import kernels

    # Our own functions are cached in the package, or side by side wherever Numba could write.
    folders = [Path(__file__).parents[1], Path(kernels.binomial.stats.cache_path).parent]
    for folder in [*folders, graphs] if graphs else folders:
        for path in list(folder.rglob("*.nb[ic]")):
            try:
                path.unlink(missing_ok=True)
            except OSError as error:
                raise FileError(
                    f"The compiler's cache is damaged, and {path} cannot be replaced "
                    f"({error.strerror}). Delete its folder; it will be made again."
                ) from error
