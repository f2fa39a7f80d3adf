"""Repeat a paper: print its main tables with our figures beside its own, and draw its main figures.

    python benchmarks/paper.py sagianou
    python benchmarks/paper.py meng --parts senior_ages figures
    python benchmarks/paper.py lam-wang --countries JPN FRATNP

It reads HMD files from BAYESMORT_HMD_DIR, and writes to benchmarks/results/PAPER/. Finished work is
kept there, so a stopped run resumes. After editing a model's code, pass --fresh.
"""

from __future__ import annotations

import argparse
import shutil
import time

import matplotlib
from common import hmd_dir, result_path
from papers import alsan_kilic, bozikas_pitselis, lam_wang, meng, sagianou
from papers.study import Study

PAPERS = {
    "lam-wang": lam_wang,
    "meng": meng,
    "bozikas-pitselis": bozikas_pitselis,
    "sagianou": sagianou,
    "alsan-kilic": alsan_kilic,
}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    commands = parser.add_subparsers(dest="paper", required=True)
    for name, paper in PAPERS.items():
        command = commands.add_parser(name, help=paper.__doc__.splitlines()[0])
        parts = [part.__name__ for part in paper.PARTS]
        command.add_argument("--parts", nargs="+", choices=parts, default=parts)
        codes = paper.COUNTRIES
        command.add_argument("--countries", nargs="+", choices=codes, default=codes)
        command.add_argument("--fresh", action="store_true", help="discard what earlier runs kept")
    arguments = parser.parse_args()

    files = [
        hmd_dir() / f"{code}.{kind}_1x1.txt"
        for code in arguments.countries
        for kind in ("Deaths", "Exposures")
    ]
    if missing := [file.name for file in files if not file.exists()]:
        parser.error(f"{hmd_dir()} lacks {', '.join(missing)}. Add them, or pass --countries.")
    if arguments.fresh:
        shutil.rmtree(result_path(arguments.paper), ignore_errors=True)

    matplotlib.use("agg")
    study = Study(arguments.paper, arguments.countries)
    for part in PAPERS[arguments.paper].PARTS:
        if part.__name__ in arguments.parts:
            part(study)
    print(
        f"\nThe files are in {study.folder}. This run took {time.process_time():.0f} CPU seconds."
    )


if __name__ == "__main__":
    main()
