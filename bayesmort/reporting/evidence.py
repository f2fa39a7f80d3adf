"""The sections on how far to trust the models: convergence, the backtest and checks of fit."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import pandas as pd

from bayesmort import plots
from bayesmort.evaluation.backtesting import Backtest
from bayesmort.evaluation.predictive import posterior_predictive_check
from bayesmort.reporting.blocks import Finding, Group, Picture, Table, Text
from bayesmort.reporting.outlook import limit_columns
from bayesmort.reporting.study import Study, steering
from bayesmort.results.fit import Fit

METHOD_NAMES = {
    "nuts": "Bayesian sampling (nuts)",
    "laplace": "an approximation to the posterior (laplace)",
    "ml": "classical estimation (ml)",
    "bootstrap": "classical estimation with a bootstrap",
}

_MEASURE_NAMES = {
    "life_expectancy": "life expectancy",
    "annuity": "annuities",
    "total_deaths": "total deaths",
}

_CHECKS = ("max_r_hat", "min_ess", "n_divergences", "min_tail_ess")
_CHECK_DRAWS = 300
# A parameter of up to this many numbers, such as the drifts of the indices, is listed on the page.
_FEW_NUMBERS = 4


def convergence(study: Study) -> Group:
    section = Group("section", "Convergence")
    first, *others = study.fits.values()
    if others and all(fit.converged and fit.method == first.method for fit in (first, *others)):
        section.add(replace(convergence_finding("", first), heading="Every fit converged"))
    else:
        section.add(*(convergence_finding(name, fit) for name, fit in study.fits.items()))
    for name, fit in study.classical.items():
        if fit is not study.fits[name] and not fit.converged:
            section.add(convergence_finding(f"{name} by ml", fit))
    rows = [
        {"model": model, "method": fit.method, "converged": fit.converged}
        | {key: getattr(fit.diagnostics, key) for key in _CHECKS}
        for name, whole in study.fits.items()
        for model, fit in leaves(name, whole)
    ]
    caption = "The checks of each fit."
    if any(row["method"] == "nuts" for row in rows):
        caption = (
            "R-hat compares the chains, and should be at most 1.01. The effective sample size "
            "(ESS) counts independent draws, and should be at least 400. No draw should diverge."
        )
    columns = {
        "model": ("Model", ""),
        "method": ("Method", ""),
        "converged": ("Converged", ""),
        "max_r_hat": ("Worst R-hat", ".3f"),
        "min_ess": ("Least ESS", ",.0f"),
        "min_tail_ess": ("Least tail ESS", ",.0f"),
        "n_divergences": ("Divergences", ".0f"),
    }
    section.add(Table("convergence", caption, pd.DataFrame(rows), columns))
    return section


def convergence_finding(name: str, fit: Fit) -> Finding:
    if not fit.converged:
        problems = " ".join(fit.diagnostics.problems)
        return Finding(
            "bad", f"The fit of {name} did not converge", f"Do not rely on it. {problems}"
        )
    tone, text = {
        "nuts": ("good", "Independent chains agree, and gave enough draws for the intervals."),
        "laplace": (
            "plain",
            "The draws come from an approximation to the posterior, not from sampling it. "
            "Use the method nuts for figures that you publish.",
        ),
        "ml": (
            "plain",
            "The classical estimates were found. Intervals take them as known, and so leave out "
            "some of the uncertainty.",
        ),
    }.get(fit.method, ("good", "The classical estimates were found."))
    return Finding(tone, f"The fit of {name} converged", text)


def leaves(name: str, fit: Fit) -> Iterator[tuple[str, Fit]]:
    """The fit, or the fits that an ensemble is made of."""
    if not fit.members:
        yield name, fit
    for key, member in fit.members.items():
        yield from leaves(f"{name}: {key}" if len(fit.members) > 1 else name, member)


def backtest(study: Study) -> tuple[Group, pd.DataFrame]:
    """The section, and each model's scores, with the coverage of each measure under its name."""
    section, result, scores = Group("section", "Backtest"), study.backtest, pd.DataFrame()
    if result is None:
        reason = study.failures.get("Backtest", "It needs more than ten years or periods of data.")
        section.add(Text(f"There is no backtest. {reason}"))
        return section, scores
    origins = ", then ".join(map(str, result.fits["origin"].unique()))
    method = METHOD_NAMES[str(result.method)]
    section.add(
        Text(
            f"Each model was fitted again, by {method}, to the data up to "
            f"{origins}, and scored on up to {result.cells['horizon'].max()} years that followed. "
            "These intervals are for observed rates, so they include the chance in the number of "
            "deaths. Neighbouring ages and years move together, so a backtest is only a little "
            "evidence, however many cells it has."
            + (" These forecasts are not steered." if steering(study) else "")
        )
    )
    with study.attempt("Backtest scores"):
        scores = result.scores()
        if study.data.has_counts:
            scores["actual_over_expected"] = _actual_over_expected(result.cells)
        scores = scores.reset_index()
        columns = {
            "model": ("Model", ""),
            "rmse": ("RMSE", ".3f"),
            "bias": ("Bias", "+.3f"),
            "actual_over_expected": ("Actual / expected deaths", ".0%"),
            "crps": ("CRPS", ".3f"),
            "coverage": (f"Inside the {100 * study.settings.level:g}% interval", ".0%"),
            "n_failed": ("Failed fits", ".0f"),
            "n_unconverged": ("Unconverged", ".0f"),
        }
        caption = (
            "Errors of the log death rate, where 0.05 is about 5%. A positive bias means that "
            "mortality fell faster than forecast, though cells with few deaths raise it too. CRPS "
            "scores the whole distribution, and like RMSE is better when lower."
        )
        section.add(Table("backtest", caption, scores, columns))
        figure = plots.error_by_horizon(result)
        section.add(Picture.of("backtest-error", "How the error grows with the horizon.", figure))
        if "coverage" in scores:
            caption = (
                "Calibrated forecasts keep to the dashed lines. On the right, a pile at the low "
                "end shows rates that came out below their forecasts."
            )
            section.add(Picture.of("backtest-calibration", caption, plots.calibration(result)))
    if result.measures is not None and len(result.measures) and len(scores):
        with study.attempt("Backtest of life expectancy and annuities"):
            table = _measures(study, result)
            section.add(table)
            if "coverage" in table.frame:
                held = table.frame.pivot(index="model", columns="measure", values="coverage")
                scores = scores.join(held, on="model")
    return section, scores


def _measures(study: Study, result: Backtest) -> Table:
    table = result.measure_scores().reset_index().astype({"measure": str, "model": str})
    table = pd.concat(
        [table[table["measure"] == name] for name in _MEASURE_NAMES], ignore_index=True
    )
    columns = {
        "measure": ("Figure", ""),
        "model": ("Model", ""),
        "mape": ("Mean error", ".1%"),
        "bias": ("Bias", "+,.2f"),
        "crps": ("CRPS", ",.3f"),
        "coverage": (f"Inside the {100 * study.settings.level:g}% interval", ".0%"),
    }
    caption = (
        "The figures that people use, in which the errors of single rates add up. Life expectancy "
        f"is at age {study.data.ages[0]}. Annuities are at each age, and last for the years "
        "tested. Bias and CRPS are in the figure's own units: years, payments or deaths."
    )
    shown = table.assign(measure=table["measure"].map(_MEASURE_NAMES).str.capitalize())
    return Table("backtest-measures", caption, table, columns, shown)


def _actual_over_expected(cells: pd.DataFrame) -> pd.Series:
    """By model. Unlike the mean error of log rates, it is not biased where deaths are few."""
    deaths = cells[["observed", "central"]].mul(cells["exposure"], axis="index").dropna()
    totals = deaths.groupby(cells["model"], observed=True).sum()
    return totals["observed"] / totals["central"]


def model_checks(study: Study) -> tuple[Group, pd.DataFrame]:
    """The section, and the predictive checks of each model."""
    section, tables = Group("section", "Parameters and checks"), []
    section.add(
        Text(
            "A good model leaves residuals with no pattern: vertical stripes are year effects that "
            "it misses, and diagonal ones are cohort effects. The predictive checks compare the "
            "data with data simulated from the fit; a p-value near 0 or 1 marks a misfit."
        )
    )
    for name, fit in study.fits.items():
        fold = Group("fold", name, is_open=name == study.lead)
        section.add(fold)
        with study.attempt(f"Parameters of {name}"):
            fold.add(*_parameters(study, name))
        if not study.data.has_counts:
            continue
        for population in [
            pictured for pictured in study.pictured if pictured in fit.data.populations
        ] or [""]:
            with study.attempt(f"Residuals of {name}"):
                caption = "Deviance residuals: red where more people died than the model expects."
                figure = plots.residual_map(fit, population=population or None)
                fold.add(Picture.of(f"residuals-{name}-{population}", caption, figure))
        with study.attempt(f"Predictive checks of {name}"):
            draws, seed = _CHECK_DRAWS, study.settings.seed
            figure = plots.predictive_check(fit, n_draws=draws, seed=seed)
            caption = "Predictive checks: the observed and the replicated should overlap."
            fold.add(Picture.of(f"predictive-check-{name}", caption, figure))
            checks = posterior_predictive_check(fit, n_draws=draws, seed=seed).reset_index()
            tables.append(checks.assign(model=name)[["model", *checks]])
    if not tables:
        return section, pd.DataFrame()
    table = pd.concat(tables, ignore_index=True)
    names = {key: (key.replace("_", " ").capitalize(), ".2f") for key in table["statistic"]}
    wide = table.pivot(index="model", columns="statistic", values="p_value")
    shown = wide.loc[table["model"].unique()].reset_index()
    caption = (
        "The p-values of the predictive checks. Dispersion is the mean squared Pearson residual, "
        "and the correlations are of residuals in neighbouring cells."
    )
    columns = {"model": ("Model", "")} | names
    section.blocks.insert(1, Table("predictive-checks", caption, table, columns, shown))
    return section, table


def _parameters(study: Study, name: str) -> list[Picture | Group]:
    fit = study.fits[name]
    shown = {fit.method: fit}
    if len(fit.members) <= 1 and name in study.classical:
        shown["ml"] = study.classical[name]
    figure = plots.parameters(shown, level=study.settings.level)
    picture = Picture.of(f"parameters-{name}", f"The parameters of {name}.", figure)
    summaries = {key: leaf.summary(study.settings.level) for key, leaf in leaves(name, fit)}
    table = pd.concat(summaries, names=["model"]).reset_index()
    variables = [table["model"], table["parameter"].str.partition("[")[0]]
    few = table[table.groupby(variables)["parameter"].transform("size") <= _FEW_NUMBERS]
    columns = {"model": ("Member", "")} if len(summaries) > 1 else {}
    columns |= {"parameter": ("Parameter", "")}
    columns |= {"estimate": ("Estimate", ".4g"), "mean": ("Mean", ".4g")}
    columns |= limit_columns(study, ".4g")
    caption = "Those that are not curves. The file has every parameter."
    listed = Table(f"parameters-{name}", caption, table, columns, few)
    return [picture, Group("fold", "Table of parameters", [listed])]
