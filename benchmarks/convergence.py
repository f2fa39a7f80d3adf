"""Whether "nuts" passes its checks with default settings, for any models and populations.

    python benchmarks/convergence.py --likelihood negative_binomial --ages 55-89
    python benchmarks/convergence.py CBD "Plat:reduced=True" --populations JPN --ages 60-89

Finished fits are kept in benchmarks/results/, so a run resumes; --again repeats them.
"""

from __future__ import annotations

import argparse
import ast
import json
import sys
import time
import warnings
from typing import Any

import pandas as pd
from common import read_population, result_path

import bayesmort as bm

PRESETS = (
    "LeeCarter", "RenshawHaberman", "APC", "Plat", "Plat:reduced=True", "CBD", "M6", "M7", "M8",
)  # fmt: skip


def make_model(name: str, likelihood: str | None) -> bm.Model:
    """A model from its public name, with any options after colons."""
    name, *settings = name.split(":")
    options = {key: ast.literal_eval(value) for key, value in (s.split("=") for s in settings)}
    if likelihood:
        options["likelihood"] = likelihood
    model: bm.Model = getattr(bm, name)(**options)
    return model


def read(case: dict[str, Any]) -> bm.MortalityData:
    if case["population"] == "denmark":
        data = bm.load_denmark(case["sex"])
    else:
        data = read_population(case["population"], case["sex"])
    youngest, oldest = map(int, case["ages"].split("-"))
    years = max(case["first_year"], int(data.years[0])), int(data.years[-1])
    return data.select(ages=(youngest, oldest), years=years)


def measure(case: dict[str, Any], cores: int | None) -> dict[str, Any]:
    model, data = make_model(case["model"], case["likelihood"]), read(case)
    start = time.process_time()
    with warnings.catch_warnings():
        # The table reports the checks, and overdispersion is not its subject.
        warnings.simplefilter("ignore", bm.BayesmortWarning)
        fit = model.fit(data, seed=case["seed"], cores=cores, progress=False)
    return {
        "r_hat": fit.diagnostics.max_r_hat,
        "ess": fit.diagnostics.min_ess,
        "divergences": fit.diagnostics.n_divergences,
        "target_accept": fit._sample_stats.attrs.get("target_accept"),
        "converged": fit.converged,
        "cpu_seconds": round(time.process_time() - start, 1),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=PRESETS)
    parser.add_argument("--populations", nargs="+", default=["GBRTENW", "denmark", "ISL"])
    parser.add_argument("--sex", default="male")
    parser.add_argument("--ages", default="55-89")
    parser.add_argument("--first-year", type=int, default=1961)
    parser.add_argument("--likelihood")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--cores", type=int)
    parser.add_argument("--again", action="store_true")
    options = parser.parse_args()

    path = result_path("convergence.jsonl")
    records = [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []
    done = {} if options.again else {json.dumps(r["case"]): r["result"] for r in records}
    shared = {
        key: vars(options)[key] for key in ("sex", "ages", "first_year", "likelihood", "seed")
    }
    rows = []
    for model in options.models:
        for population in options.populations:
            case = {"model": model, "population": population, **shared}
            result = done.get(json.dumps(case))
            if result is None:
                result = measure(case, options.cores)
                with path.open("a") as file:
                    file.write(json.dumps({"case": case, "result": result}) + "\n")
                print(model, population, result, file=sys.stderr, flush=True)
            rows.append({"model": model, "population": population, **result})
    table = pd.DataFrame(rows).round({"r_hat": 3, "ess": 0})
    print(table.to_string(index=False))
    sys.exit(0 if table["converged"].all() else 1)


if __name__ == "__main__":
    main()
