"""Feed mutated files to the readers, and fail on any error that is not the package's own.

python benchmarks/fuzz_readers.py [--runs 20000] [--seed 0]
"""

from __future__ import annotations

import argparse
import gzip
import io
import random
import re
import sys
import tempfile
import time
import traceback
import warnings
import zipfile
from collections import Counter
from pathlib import Path

import bayesmort as bm

SAMPLES = Path(__file__).parents[1] / "tests" / "data" / "samples"
CASES = SAMPLES.with_name("cases")
SETS = (
    ("long.csv",),
    ("wide.xlsx",),
    ("wide.xls",),
    ("wide_deaths.csv", "wide_exposure.csv"),
    ("titled_deaths.txt", "titled_exposure.txt"),
    ("estat_magec.tsv", "estat_pjan.tsv"),
    ("sdmx_magec.csv", "sdmx_pjan.csv"),
    ("WPP2024_deaths.csv", "WPP2024_exposure.csv"),
)
CASE_SETS = [
    sorted(case.iterdir()) if case.is_dir() else [case] for case in sorted(CASES.iterdir())
]
TOKENS = [
    *b'. : , ; " \\ - + 0 1 -1 1e999 1e308 nan inf 1,234 1.234 99999999999999999999'.split(),
    *b"20012 2011 1960-1964 2010- 2010+ 1-4 0+ 95+ 150 <1 Total UNK Y_OPEN Y_GE95".split(),
    *b"Age Year Sex Male F T".split(),
    *b"Deaths Population Rate mx lx dx PopName Cohort age_width Estimates Value geo".split(),
    *(b"", b" ", b"\t", b"\n", b"\r", b"\0", b"\xff\xfe", b"\xe6\xf8\xe5\xe6", "²".encode()),
    *b"qx ex Tx 31.12.2020 1.1.2021 Female1 Median Check % 0-4 100- Y_LT1 Mujeres".split(),
    *(b"\n\n", b"1 January", b"Deaths 2020", b"unter 1 Jahr", b"Probability of death"),
    *(b"Population size", b"Life tables", b"Death rates"),
]
OPTIONS = (
    *[{}] * 10,
    {"sex": "total"},
    {"sex": None},
    {"years": (2010, 2011)},
    {"population": ["Denmark"]},
    {"population": "DK"},
    {"open_age": True},
    {"exposure_type": "initial"},
    {"separator": " "},
    {"decimal": ","},
    {"encoding": "utf-16"},
    {"deaths": "deaths"},
    {"sex": ["female", "male"]},
    {"year": 2020},
    {"add_over": "Smoker"},
    {"add_over": "Sex", "zero": "-"},
    {"sex": "male", "year": 2020},
    {"sex": None, "strata": ["Sex"]},
    {"sex": None, "strata": "County", "suppressed_counts": (0, 9)},
    {"sex": None, "add_over": "County", "suppressed_counts": (0, 9)},
    {"sex": None, "year": 2020, "causes": "ICD Sub-Chapter"},
    {"causes": "COD.chap", "rates_per": 100_000},
    {"suppressed_counts": (1, 4)},
    {"header": 1},
    {"header": (2, 4), "meanings": {"column 1": "age"}},
    {"header": 0, "meanings": {"column 1": "age", "column 2": "lx"}, "year": 2020},
    {"meanings": {"Age": "x", "Sex": {"Male": "female"}, "column 5": None}},
    {"age_type": "reached", "population_date": "31 December"},
    {"age_type": "nearest_birthday"},
    {"age_widths": 5, "year_widths": 1},
    {"counts_in": 1000},
)


def mutate(content: bytes, rng: random.Random) -> bytes:
    """One change to the bytes, a cell, a line, or every cell with some value."""
    position = rng.randrange(len(content) + 1)
    lines = content.splitlines(keepends=True) or [b""]
    line = rng.randrange(min(len(lines), rng.choice([4, len(lines)])))
    words = re.findall(rb"[\w.+]+", lines[line]) or [b"0"]
    word, token = rng.choice(words), rng.choice(TOKENS)
    match rng.randrange(9):
        case 0:
            return content[:position]
        case 1:
            return content[:position] + rng.randbytes(1) + content[position + 1 :]
        case 2:
            return content[:position] + token + content[position + rng.randrange(20) :]
        case 3:
            return content.replace(word, token)
        case 4:
            del lines[line : line + rng.choice([1, 1, 10, 1000])]
        case 5:
            lines.insert(rng.randrange(len(lines)), lines[line])
        case 6:
            lines = [one for one in lines if word not in one]
        case _:
            lines[line] = lines[line].replace(word, token, 1)
    return b"".join(lines)


def mutate_file(content: bytes, rng: random.Random) -> bytes:
    """A few changes, made inside a workbook's sheets and also after packing."""
    if content.startswith(b"PK") and rng.random() < 0.8:
        with zipfile.ZipFile(io.BytesIO(content)) as book:
            parts = {name: book.read(name) for name in book.namelist()}
        name = rng.choice(
            [name for name in parts if re.search("sheet|Strings|workbook|content|txt", name)]
        )
        changed = mutate(parts[name].replace(b"<row", b"\n<row"), rng)
        return zipped(parts | {name: changed})
    for _ in range(rng.choice([1, 1, 2, 4])):
        content = mutate(content, rng)
    if rng.random() < 0.1:
        content = gzip.compress(content, mtime=0) if rng.random() < 0.5 else zipped({"a": content})
        return mutate(content, rng) if rng.random() < 0.7 else content
    return content


def zipped(parts: dict[str, bytes]) -> bytes:
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        for name, content in parts.items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    return packed.getvalue()


def run_once(seed: str, folder: Path) -> str:
    """The outcome: "read", the name of one of the package's errors, or a traceback."""
    rng = random.Random(seed)
    names = rng.choice(rng.choice([SETS, CASE_SETS]))
    victims = names if rng.random() < 0.2 else [rng.choice(names)]
    for name in names:
        content = (SAMPLES / name).read_bytes()
        # Both files of a pair get much the same change, so that more of them still match.
        changed = mutate_file(content, random.Random(seed + "!")) if name in victims else content
        (folder / Path(name).name).write_bytes(changed)
    options = {"sex": "female"} | rng.choice(OPTIONS)
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        warnings.simplefilter("ignore", bm.DataWarning)
        try:
            bm.read(*(folder / Path(name).name for name in names), **options).summary()
        except bm.BayesmortError as error:
            return type(error).__name__
        except Exception:
            return traceback.format_exc(limit=-2)
    return "read"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=20_000)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    outcomes: Counter[str] = Counter()
    slowest = 0.0
    with tempfile.TemporaryDirectory() as folder:
        for run in range(arguments.runs):
            start = time.process_time()
            outcome = run_once(f"{arguments.seed}:{run}", Path(folder))
            if outcomes["read"] > 1:  # the first reads pay for imports
                slowest = max(slowest, time.process_time() - start)
            if "\n" in outcome and outcome not in outcomes:
                print(f"Run {run}:\n{outcome}")
            outcomes[outcome] += 1
    foreign = sum(count for outcome, count in outcomes.items() if "\n" in outcome)
    print({outcome: count for outcome, count in outcomes.items() if "\n" not in outcome})
    print(f"{foreign} foreign errors in {arguments.runs:,} runs; slowest {slowest:.2f} CPU s")
    sys.exit(1 if foreign else 0)


if __name__ == "__main__":
    main()
