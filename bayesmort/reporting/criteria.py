"""The section that compares the models by LOO, WAIC, AIC and BIC."""

from __future__ import annotations

import numpy as np
import pandas as pd
import xarray as xr

from bayesmort.evaluation.comparison import HIGH_PARETO_K, compare, pointwise_loo
from bayesmort.reporting.blocks import Group, Table, Text
from bayesmort.reporting.study import Study
from bayesmort.results.fit import BAYESIAN_METHODS, Fit

_COLUMNS = {
    "model": ("Fit", ""),
    "elpd_loo": ("LOO", ",.1f"),
    "elpd_diff": ("Behind the best", ",.1f"),
    "se_diff": ("Its standard error", ",.1f"),
    "elpd_waic": ("WAIC", ",.1f"),
    "n_high_pareto_k": ("Cells with high Pareto k", ".0f"),
    "weights": ("Weight", ".2f"),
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
    fits = {
        f"{name} ({fit.method})": fit
        for name, fit in (*study.fits.items(), *study.classical.items())
        if fit.method != "bootstrap"
    }
    # Criteria compare only on the same cells, and a model may keep just the later years.
    alike = max(
        (
            {name: fit for name, fit in fits.items() if fit.data == one.data}
            for one in fits.values()
        ),
        key=len,
        default={},
    )
    with study.attempt("Model comparison"):
        caption = "Criteria on the scale of deaths."
        section.add(Table("comparison", caption, compare(alike).reset_index(), _COLUMNS))
    if apart := [name for name in fits if name not in alike]:
        section.add(Text(f"Not in that table, being fitted to other cells: {', '.join(apart)}."))
    bayesian = {name: fit for name, fit in fits.items() if fit.method in BAYESIAN_METHODS}
    if len(bayesian) > 1 and bayesian.keys() & apart:
        with study.attempt("Model comparison on shared cells"):
            section.add(_on_shared_cells(bayesian))
    return section


def _on_shared_cells(fits: dict[str, Fit]) -> Table:
    cells = xr.concat(map(pointwise_loo, fits.values()), "model", join="inner", coords="minimal")
    cells = cells.assign_coords(model=list(fits)).stack(cell=("age", "year"))
    cells = cells.dropna("cell", subset=["elpd_loo"])
    totals = cells[["elpd_loo", "elpd_waic"]].sum("cell")
    gaps = cells["elpd_loo"] - cells["elpd_loo"][np.argmax(totals["elpd_loo"].to_numpy())]
    table = pd.DataFrame(
        {
            "model": list(fits),
            **{name: values.to_numpy() for name, values in totals.items()},
            "elpd_diff": gaps.sum("cell").to_numpy(),
            "se_diff": np.sqrt(gaps.sizes["cell"] * gaps.var("cell").to_numpy()),
            "n_high_pareto_k": (cells["pareto_k"] > HIGH_PARETO_K).sum("cell").to_numpy(),
        }
    )
    caption = (
        f"The Bayesian fits on the {cells.sizes['cell']:,} cells that they share, in "
        f"{cells['year'].min().item()}-{cells['year'].max().item()}."
    )
    ranked = table.sort_values("elpd_loo", ascending=False).reset_index(drop=True)
    return Table("comparison-shared-cells", caption, ranked, _COLUMNS)
