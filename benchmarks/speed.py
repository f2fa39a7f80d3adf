"""Whole processes of the working tree, in turn with a release and with plain PyMC.

    python benchmarks/speed.py [--against COMMIT_OR_FOLDER] [--repeats 3] [--again] [CASE ...]

The release, by default 0.1, is taken from git into benchmarks/results/, and runs on this
environment's dependencies. Cases named first_ start with empty caches. Finished runs are kept, so a
run resumes. On a busy machine, judge by cpu_over_release and not by the seconds.
"""

from __future__ import annotations

import argparse
import io
import json
import os
import subprocess
import sys
import tempfile
import time
import zipfile
from importlib.metadata import version
from pathlib import Path
from typing import Any

import pandas as pd
from common import result_path
from records import Records

RELEASE = "1241903"
HERE = Path(__file__).resolve().parent
AGAINST_RELEASE = (
    "recommended", "recommended_all_ages", "mixed_effects", "lee_carter", "renshaw_haberman", "m6",
    "first_lee_carter", "first_report",
)  # fmt: skip
ALONE = ("plain_pymc", "refit", "large", "regions_10", "regions_100", "li_lee")
NEED_WARM_CACHES = {"lee_carter", "renshaw_haberman", "m6", "refit", "large", "li_lee"}


def install_release(release: str) -> Path:
    """The folder that holds its package: a checkout, or a commit that is unpacked here."""
    if Path(release, "bayesmort").is_dir():
        return Path(release).resolve()
    folder = result_path(f"release-{release}").resolve()
    if not folder.exists():
        command = ["git", "archive", "--format=zip", release, "bayesmort"]
        archive = subprocess.check_output(command, cwd=HERE.parent)
        zipfile.ZipFile(io.BytesIO(archive)).extractall(folder)
    return folder


def time_process(case: str, package: Path) -> dict[str, Any]:
    script = ["plain_pymc.py", "LC"] if case == "plain_pymc" else ["speed_cases.py", case]
    environment = os.environ | {"PYTHONPATH": str(package)}
    with tempfile.TemporaryDirectory() as empty:
        if case.startswith("first_"):
            environment["PYTENSOR_FLAGS"] = f"base_compiledir={empty}/pytensor"
            for name in ("NUMBA_CACHE_DIR", "MPLCONFIGDIR", "XDG_CACHE_HOME"):
                environment[name] = f"{empty}/{name.lower()}"
        start = time.perf_counter()
        process = subprocess.Popen(
            [sys.executable, *script], cwd=HERE, env=environment, stdout=subprocess.PIPE, text=True
        )
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - start
    result = {} if status else json.loads(output.splitlines()[-1])
    if status or Path(result.pop("package", package)) != package:
        sys.exit(f"{case} failed, or did not run the package in {package}.")
    gigabytes = usage.ru_maxrss / (1e9 if sys.platform == "darwin" else 1e9 / 1024)
    return {"seconds": seconds, "cpu": usage.ru_utime + usage.ru_stime, "gb": gigabytes, **result}


def show(records: Records) -> None:
    rows = [
        dict(zip(("case", "side"), key.split(), strict=False)) | x for key, x in records.items()
    ]
    runs = pd.DataFrame(rows).query("case != 'warm_up'").groupby(["case", "side"], sort=False)
    table = runs.agg(lambda values: values.astype(float).median()).assign(runs=runs.size())
    if "converged" in table:
        table["converged"] = runs["converged"].agg(lambda values: values.astype(float).min())
    seconds = table["seconds"].unstack()
    if "release" in seconds:
        ratios = seconds["release"] / seconds["tree"]
        table["times_release"] = ratios.set_axis([(case, "tree") for case in ratios.index])
        if "cpu" in table:
            cpu = table["cpu"].unstack()
            ratios = cpu["tree"] / cpu["release"]
            table["cpu_over_release"] = ratios.set_axis([(case, "tree") for case in ratios.index])
    if "plain_pymc" in seconds.index:
        speed = table["min_ess"] / table["seconds"]
        table["ess_a_second_over_plain"] = speed / speed["plain_pymc", "tree"]
    print(table.round(3).to_string(na_rep=""))


def main() -> None:
    cases = (*AGAINST_RELEASE, *ALONE)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=cases, help=", ".join(cases))
    parser.add_argument("--against", default=RELEASE, help="a commit, or the folder of a checkout")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--again", action="store_true", help="replace these cases' finished runs")
    options = parser.parse_args()

    packages = {"release": install_release(options.against), "tree": HERE.parent}
    records = Records(f"speed-{Path(options.against).name}-pymc-{version('pymc')}")
    # The large cases are not timed under release 0.1.
    alone = ALONE if options.against == RELEASE else ("plain_pymc",)
    plan = [("warm_up", 0)] * bool(NEED_WARM_CACHES.intersection(options.cases))
    # The cases take turns, so that a change in the machine's load falls on all alike.
    plan += [(case, number) for number in range(options.repeats) for case in options.cases]
    for case, number in plan:
        for side in ("tree",) if case in alone else packages:
            if (key := f"{case} {side} {number}") not in records or options.again:
                records.add(key, time_process(case, packages[side]))
                print(key, records[key], file=sys.stderr, flush=True)
    show(records)


if __name__ == "__main__":
    main()
