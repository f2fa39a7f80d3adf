"""The section that compares the models by LOO, WAIC, AIC and BIC."""

from __future__ import annotations

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from bayesmort.errors import ModelWarning
from bayesmort.evaluation.comparison import compare, pointwise_loo
from bayesmort.reporting.blocks import Group, Table, Text
from bayesmort.reporting.study import Study
from bayesmort.results.draws import BAYESIAN_METHODS, thinned
from bayesmort.results.fit import Fit

# More would move LOO by a small part of its standard error, and take as long as the fits.
_MOST_DRAWS = 1000
_COLUMNS = {
    "model": ("Model", ""),
    "elpd_loo": ("LOO", ",.1f"),
    "elpd_diff": ("LOO less the best", ",.1f"),
    "se_diff": ("Its standard error", ",.1f"),
    "elpd_waic": ("WAIC", ",.1f"),
    "n_high_pareto_k": ("Cells with high Pareto\N{NO-BREAK SPACE}k", ".0f"),
    "weights": ("Stacking weight", ".2f"),
    "aic": ("AIC", ",.1f"),
    "bic": ("BIC", ",.1f"),
}


def comparison(study: Study) -> Group:
    section = Group("section", "Model comparison")
    if not study.data.has_counts:
        section.add(Text("Likelihoods need deaths and exposures, and these data hold rates alone."))
        return section
    section.add(
        Text(
            "LOO and WAIC estimate how well a Bayesian fit predicts a cell that was left out: "
            "higher is better. AIC and BIC judge classical fits: lower is better. All four measure "
            "interpolation within the data, so for skill in forecasting see the backtest."
        )
    )
    pairs = [*study.fits.items(), *study.classical.items()]
    fits = {
        f"{name} ({fit.method})": thinned(fit, _MOST_DRAWS)
        for name, fit in pairs
        if fit.method != "bootstrap"
    }
    models = {f"{name} ({fit.method})": name for name, fit in pairs}
    # Criteria compare only on the same cells, and a model may keep just the later years.
    alike = max(
        (
            {name: fit for name, fit in fits.items() if fit.data == one.data}
            for one in fits.values()
        ),
        key=len,
        default={},
    )
    with study.attempt("Model comparison"), warnings.catch_warnings():
        # The caption says so.
        warnings.filterwarnings("ignore", "The likelihood of .* is marginal", ModelWarning)
        table = compare(alike).reset_index()
        section.add(Table("comparison", _caption(table), table, _COLUMNS, _by_model(table, models)))
    if apart := [name for name in fits if name not in alike]:
        spans = dict.fromkeys(
            f"{models[name]} ({fits[name].data.years[0]}-{fits[name].data.years[-1]})"
            for name in apart
        )
        section.add(Text(f"Not in that table, being fitted to other cells: {', '.join(spans)}."))
    bayesian = {name: fit for name, fit in fits.items() if fit.method in BAYESIAN_METHODS}
    if len(bayesian) > 1 and bayesian.keys() & apart:
        with study.attempt("Model comparison on shared cells"):
            shared = _on_shared_cells(bayesian)
            section.add(replace(shared, shown=_by_model(shared.frame, models)))
    return section


def _by_model(table: pd.DataFrame, models: dict[str, str]) -> pd.DataFrame:
    """One row for the Bayesian and the classical fit of a model, which fill different columns."""
    return table.replace({"model": models}).groupby("model", as_index=False, sort=False).first()


def _caption(table: pd.DataFrame) -> str:
    sentences = ["Criteria on the scale of deaths."]
    known = table.dropna(axis="columns", how="all")
    if "elpd_loo" in known:
        sentences.append(
            "A gap in LOO of under two standard errors may be chance, and many cells with a high "
            "Pareto k make LOO unreliable. The weights are those of the mixture that predicts "
            f"best. Each fit gives at most {_MOST_DRAWS:,} evenly spaced draws."
        )
    if "note" in table:
        for note, rows in table[table["note"] != ""].groupby("note", sort=False):
            sentences.append(f"{', '.join(rows['model'])}: {note}.")
    return " ".join(sentences)


def _on_shared_cells(fits: dict[str, Fit]) -> Table:
    each = [pointwise_loo(fit).reset_coords("high_pareto_k") for fit in fits.values()]
    # A fit that has no figure would leave the others no cell in common.
    scored = {
        name: cells
        for (name, fit), cells in zip(fits.items(), each, strict=True)
        if cells["elpd_loo"].count() == fit.n_cells
    }
    cells = xr.concat(list(scored.values()), "model", join="inner", coords="minimal")
    cells = cells.assign_coords(model=list(scored)).stack(cell=cells["elpd_loo"].dims[1:])
    cells = cells.dropna("cell", subset=["elpd_loo"])
    totals = cells[["elpd_loo", "elpd_waic"]].sum("cell")
    gaps = cells["elpd_loo"] - cells["elpd_loo"][np.argmax(totals["elpd_loo"].to_numpy())]
    table = pd.DataFrame(
        {
            "model": list(scored),
            **{name: values.to_numpy() for name, values in totals.items()},
            "elpd_diff": gaps.sum("cell").to_numpy(),
            "se_diff": np.sqrt(gaps.sizes["cell"] * gaps.var("cell").to_numpy()),
            "n_high_pareto_k": cells["high_pareto_k"].sum("cell").to_numpy(),
        }
    )
    caption = (
        f"The Bayesian fits on the {cells.sizes['cell']:,} cells that they share, in "
        f"{cells['year'].min().item()}-{cells['year'].max().item()}."
    )
    ranked = table.sort_values("elpd_loo", ascending=False).reset_index(drop=True)
    return Table("comparison-shared-cells", caption, ranked, _COLUMNS)
