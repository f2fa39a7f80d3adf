"""What the benchmarks share: the HMD files, and a folder for their results."""

from __future__ import annotations

import os
import shelve
import sys
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import bayesmort as bm

RESULTS = Path(__file__).parent / "results"


def hmd_dir() -> Path:
    folder = os.environ.get("BAYESMORT_HMD_DIR")
    if not folder:
        sys.exit("Set BAYESMORT_HMD_DIR to a folder of files such as JPN.Deaths_1x1.txt.")
    return Path(folder)


def read_population(
    code: str,
    sex: str,
    ages: tuple[int, int] | None = None,
    years: tuple[int, int] | None = None,
    folder: Path | None = None,
) -> bm.MortalityData:
    files = [(folder or hmd_dir()) / f"{code}.{kind}_1x1.txt" for kind in ("Deaths", "Exposures")]
    with warnings.catch_warnings():
        # Every HMD population has unexposed cells at the highest ages.
        warnings.simplefilter("ignore", bm.DataWarning)
        return bm.read_hmd(*files, sex=sex).select(ages=ages, years=years)


def result_path(name: str) -> Path:
    """Where a benchmark keeps finished work, so that it can resume. Git ignores the folder."""
    RESULTS.mkdir(exist_ok=True)
    return RESULTS / name


def kept_results(name: str, tasks: Mapping[str, Callable[[], Any]], fresh: bool) -> list[Any]:
    """The result of each task, from an earlier run where there is one, unless `fresh`."""
    with shelve.open(result_path(name).as_posix(), "n" if fresh else "c") as kept:
        for key, task in tasks.items():
            if key not in kept:
                kept[key] = task()
        return [kept[key] for key in tasks]
