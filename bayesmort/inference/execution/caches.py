"""Recovery from damage to the caches of machine code on disk.

Numba reads a cached function as pickles, and raises on every later run if a crash or a full disk
has cut one short. Deleting such a file costs only a compilation.
"""

from __future__ import annotations

import pickletools
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from bayesmort.errors import BayesmortError, FileError

Result = TypeVar("Result")

# An index holds Numba's version and then its entries; a data file holds one function.
_PICKLES = {".nbi": 2, ".nbc": 1}


def with_sound_caches(work: Callable[[], Result]) -> Result:
    """Do the work, and do it again if it failed while a cache was damaged."""
    try:
        return work()
    except BayesmortError:
        raise
    except Exception:
        # Numba wraps the error of a damaged file in others, so the files themselves are checked.
        if "numba" not in sys.modules or not repair_caches():
            raise
    return work()


def repair_caches() -> bool:
    """Delete damaged files and restore a missing folder. Say whether there was anything to do."""
    from bayesmort.inference.execution import kernels

    # Our own kernels are cached beside the package, or wherever Numba was told or able to write.
    folders = {Path(__file__).parents[2], Path(kernels.binomial.stats.cache_path).parent}
    repaired = False
    if "pytensor.link.numba.cache" in sys.modules:
        graphs = Path(sys.modules["pytensor"].config.base_compiledir) / "numba"
        repaired = not graphs.is_dir()
        graphs.mkdir(parents=True, exist_ok=True)
        folders.add(graphs)
    for path in {path for folder in folders for path in folder.rglob("*.nb[ic]")}:
        try:
            if not _is_whole(path):
                path.unlink()
                repaired = True
        except FileNotFoundError:
            repaired = True  # Another process was first.
        except OSError as error:
            raise FileError(
                f"The compiler's cache file {path} cannot be checked or replaced "
                f"({error.strerror}). Delete it; it will be made again."
            ) from error
    return repaired


def _is_whole(path: Path) -> bool:
    """Whether the file's pickles parse to their ends. Nothing in them is run."""
    with path.open("rb") as file:
        try:
            for _ in range(_PICKLES[path.suffix]):
                for _ in pickletools.genops(file):
                    pass
        except ValueError:
            return False
    return True
