"""Equations and tables for a paper: what they say, and that LaTeX compiles them."""

import inspect
import re
import shutil
import subprocess
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest

import bayesmort as bm
from bayesmort.models import latex

HOSTILE = r"a_b & 5% $x$ #1 \input{secret} ^ ~ { <script>"


@dataclass(frozen=True, kw_only=True)
class Untidy(bm.Model):
    def _describe(self):
        return {"Equation": f"log m = (a^(b^2 + x^^) )) {HOSTILE}", HOSTILE: HOSTILE}


@pytest.fixture(scope="module")
def models(small_data):
    classes = [getattr(bm, name) for name in bm.__all__]
    classes = [each for each in classes if inspect.isclass(each) and issubclass(each, bm.Model)]
    plain = [each for each in classes if each not in (bm.Model, bm.Law, bm.Edited, bm.Relative)]
    processes = bm.ARIMA(order=(2, 2, 1)), bm.LocalLinearTrend(), bm.DynamicLinearRegression()
    return [
        *(each() for each in plain),
        bm.Relative(reference=bm.LeeCarter().fit(small_data, "ml")),
        bm.MixedEffectsGP(period_effect=True, noise="counts", kernels={"gamma": "matern52"}),
        bm.M7(period=processes, shocks="pandemic"),
        bm.LeeCarter(period=bm.RandomWalk(steps="student", window=20)).edited(lambda graph: graph),
        Untidy(),
    ]


def test_every_model_states_each_of_its_priors_in_rows_of_one_alignment(models):
    for model in models:
        written = model.to_latex()
        rows = written.splitlines()[1:-1]
        assert all(len(re.findall(r"(?<!\\)&", row)) == 1 for row in rows), model.name
        for name, prior in model._priors.items():
            assert type(prior) is not bm.Prior or f"{latex.symbol(name)} &\\sim" in written
        assert written._repr_latex_().startswith("$$")
        assert "<script>" not in model._repr_html_()


def test_the_equations_follow_the_options():
    priors = {"trend_mean": bm.Prior("Normal", mu=0.02, sigma=1e-5)}
    written = bm.MixedEffectsGP(kernels={"gamma": "matern12"}, priors=priors).to_latex()
    assert r"\sigma_{\gamma}^2\, M_{1/2}(\ell_{\gamma})" in written
    assert r"\operatorname{Normal}(0.02,\ (1 \times 10^{-5})^2)" in written
    assert "StudentT" in bm.LeeCarter(period=bm.RandomWalk(steps="student")).to_latex()
    assert "delta" not in bm.LeeCarter(period=bm.RandomWalk(drift=False)).to_latex()


@pytest.fixture(scope="module")
def results(small_data):
    fits = {HOSTILE: bm.LeeCarter().fit(small_data, "ml")}
    fits["mixed"] = bm.MixedEffectsGP().fit(small_data, "ml")
    with pytest.warns(bm.BayesmortWarning, match="marginal"):
        table = bm.compare(fits)
    prior = bm.MixedEffectsGP().fit(small_data, "prior", draws=50, seed=1)
    return {"comparison": table, "classical": fits[HOSTILE], "drawn": prior}


def test_tables_for_print_have_few_columns_and_keep_their_doubts(results, tmp_path):
    table = results["comparison"]
    lines = bm.export(table, tmp_path / "a.tex", for_print=True).read_text().splitlines()
    assert lines[3] == r"Model & Log-likelihood & Parameters & AIC & BIC \\"
    row = table.loc["mixed"]
    assert (
        rf"mixed & ${row.log_likelihood:.1f}$ & $9$ & ${row.aic:.1f}$ & ${row.bic:.1f}$ \\" in lines
    )
    assert "mixed: marginal likelihood" in lines[-1]

    written = bm.export(results["drawn"], tmp_path / "b.tex", level=0.9).read_text()
    mean = results["drawn"].parameters["gamma_length"].mean().item()
    assert rf"$\ell_{{\gamma}}$ & ${mean:.1f}$" in written
    assert r"90\% interval" in written
    assert "[70]" not in written
    with pytest.raises(bm.ArgumentError, match=r"must end in \.tex"):
        bm.export(table, tmp_path / "a.csv", for_print=True)


def test_each_kind_of_criterion_has_a_table_of_its_own(results, tmp_path):
    table = results["comparison"].set_axis(pd.Index(["classical", "Bayesian"], name="model"))
    table.loc["Bayesian", ["log_likelihood", "n_parameters", "aic", "bic"]] = np.nan
    table.loc["Bayesian", ["elpd_loo", "se_loo"]] = -700.04, 9.5
    table.loc["unscored"] = {"note": "no criterion", "converged": True}
    written = bm.export({"All": table}, tmp_path / "a.tex", for_print=True).read_text()
    first, second, remarks = written.split(r"\end{tabular}")
    assert "Model & ELPD & SE \\\\\n\\midrule\nBayesian & $-700.0$ & $9.5$ \\\\\nunscored" in first
    assert "classical &" in second and "Bayesian" not in second and "All" not in second
    assert "unscored: no criterion" in remarks


@pytest.mark.parametrize(("rmse", "written"), [(0.00004321, "0.0000432"), (108.9112, "109")])
def test_scores_keep_three_digits_on_any_scale(rmse, written, tmp_path):
    scores = pd.DataFrame({"rmse": [rmse]}, pd.Index(["a"], name="model"))
    assert f"a & ${written}$" in bm.export(scores, tmp_path / "a.tex", for_print=True).read_text()


def test_a_formula_has_the_same_symbols_in_its_equations_and_its_table(tmp_path):
    sexes = {sex: bm.load_denmark(sex) for sex in ("female", "male")}
    data = bm.combine(sexes).select(ages=(70, 74), years=(2010, 2012))
    model = bm.Hierarchical(formula="sex + population:age:year")
    assert r"f_{\text{population age year}} \, (t - \bar{t})" in model.to_latex()
    assert r"f_{\text{sex}} &\sim" in model.to_latex()
    written = bm.export(model.fit(data, "ml"), tmp_path / "a.tex").read_text()
    assert r"$f_{\text{sex}}$[female] &" in written


def typeset(parts, tmp_path):
    """What pdflatex says."""
    if not shutil.which("pdflatex"):
        pytest.skip("needs pdflatex")
    bm.export(parts, tmp_path / "parts.tex", for_print=True)
    (tmp_path / "paper.tex").write_text(
        r"\documentclass{article}\usepackage{amsmath,booktabs}"
        r"\begin{document}\input{parts}\end{document}"
    )
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "paper.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert run.returncode == 0, run.stdout[-1500:]
    return run.stdout


def test_latex_compiles_them_all(models, results, tmp_path):
    everything = {f"{number}: {model.name}": model for number, model in enumerate(models)}
    typeset(everything | results, tmp_path)


def test_the_equations_of_a_formula_stay_on_the_page(tmp_path):
    overflows = re.findall(r"([\d.]+)pt too wide", typeset(bm.Hierarchical(), tmp_path))
    assert all(float(points) < 25 for points in overflows)


def test_students_steps_and_their_prior_use_one_symbol():
    written = bm.LeeCarter(period=bm.RandomWalk(steps="student")).to_latex()
    assert r"\operatorname{StudentT}(\nu_{\kappa}," in written
    assert r"\nu_{\kappa} &\sim" in written
