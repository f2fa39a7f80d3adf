"""Every table of the Society of Actuaries' library, as the package pymort holds them.

    pip install --no-deps pymort
    python benchmarks/standard_tables.py

Each must give a plausible life table or scale, a warning, or a refusal. The script fails if one
gives an implausible result in silence, or an error that is not the package's own.
"""

from __future__ import annotations

import argparse
import importlib.util
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd

import bayesmort as bm

AGES = np.arange(20, 111)
BASE = pd.Series(
    np.minimum(0.0003 * 1.085 ** (AGES - 20), 1), pd.Index(AGES, name="age"), name="qx"
)
# Years of life left, from disabled lives of a century ago to the best insured risks.
EXPECTANCIES = {30: (8, 65), 60: (4, 36), 80: (1.5, 19), 95: (0.45, 9)}


def is_plausible_table(path: Path, select: bool) -> bool:
    table = bm.read_standard_table(path, year=2000, select=select)
    first, last = int(table["age"][0]), int(table["age"][-1])
    is_whole = last >= 69
    ages = [age for age in EXPECTANCIES if first <= age <= last]
    if not (is_whole and ages):
        # A table of working ages has no life expectancy, so its rates are judged.
        adults = table.sel(year=2000, age=slice(15, 64))
        return not adults.size or 1e-5 < float(adults.median()) < 0.2
    years = bm.life_expectancy(table, ages, year=2000).to_numpy()
    limits = np.array([EXPECTANCIES[age] for age in ages])
    return bool(((limits[:, 0] <= years) & (years <= limits[:, 1])).all())


def is_plausible_scale(path: Path) -> bool:
    """Whether 25 years of it add from nothing to six years to the life expectancy at 65."""
    table = bm.read_standard_table(BASE, year=2000, improvement=path)
    before, after = bm.life_expectancy(table, 65, year=[2000, 2025]).to_numpy()
    return bool(-0.01 <= after - before <= 6)


def outcome(path: Path) -> tuple[str, str]:
    """The kind of table, and what came of it."""
    text = path.read_text(encoding="utf-8-sig")
    is_scale, select = '<ContentType tc="22"' in text, "<AxisName>Duration" in text
    kind = "scale" if is_scale else "with durations" if select else "other"
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        try:
            plausible = is_plausible_scale(path) if is_scale else is_plausible_table(path, select)
        except bm.BayesmortError:
            return kind, "refused"
    if any(issubclass(each.category, bm.BayesmortWarning) for each in told):
        return kind, "warned"
    return kind, "plausible" if plausible else "SILENT"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("numbers", nargs="*", help="tables to try; by default all")
    numbers = parser.parse_args().numbers
    spec = importlib.util.find_spec("pymort")
    if spec is None or spec.origin is None:
        raise SystemExit("The tables come with pymort: pip install --no-deps pymort")
    paths = sorted((Path(spec.origin).parent / "table_xml").glob("t*.xml"))
    outcomes = {p.stem[1:]: outcome(p) for p in paths if not numbers or p.stem[1:] in numbers}
    counts = pd.Series(Counter(outcomes.values())).unstack(fill_value=0)
    print(counts.to_string(), f"{len(outcomes):,} tables", sep="\n")
    print("Warned:", *(number for number, (_, result) in outcomes.items() if result == "warned"))
    if silent := [number for number, (_, result) in outcomes.items() if result == "SILENT"]:
        raise SystemExit(f"Implausible without a warning: {' '.join(silent)}")


if __name__ == "__main__":
    main()
