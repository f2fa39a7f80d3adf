import json
import os
import re
import shutil
import socket
import subprocess
import warnings
from dataclasses import dataclass, replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import bayesmort as bm
from bayesmort._support.workers import Workers, workers
from bayesmort.reporting import answer, criteria, sensitivity
from bayesmort.reporting.models import default_models
from bayesmort.reporting.settings import Settings
from bayesmort.reporting.study import Study, run_study

SETTINGS = {"horizon": 2, "interest": 0.0, "level": 0.9, "progress": False}
LABEL = '<script>console.error("label")</script> & $\\fund$'


@dataclass(frozen=True, kw_only=True)
class Broken(bm.Model):
    def _estimate(self, data, constants):
        raise ZeroDivisionError("a <b>bug</b>")


@dataclass(frozen=True, kw_only=True)
class Stuck(bm.LeeCarter):
    def _estimate(self, data, constants):
        return replace(super()._estimate(data, constants), problems=("It is stuck.",))


@pytest.fixture(scope="module")
def data(small_data):
    return replace(small_data, label=LABEL)


@pytest.fixture(scope="module")
def page(data, tmp_path_factory):
    models = {"broken": Broken(), "stuck": Stuck(), "../CBD": bm.CBD()}
    with pytest.warns(bm.BayesmortWarning) as caught:
        page = bm.report(
            data, tmp_path_factory.mktemp("report") / "new", models=models, method="ml", horizon=5
        )
    assert [str(w.message) for w in caught if issubclass(w.category, bm.BayesmortWarning)] == [
        "The report goes without: broken. ZeroDivisionError: a <b>bug</b>",
        "stuck did not converge. The report says what to try.",
    ]
    return page


def test_the_answer_comes_first_and_from_a_model_that_converged(page, data):
    html = page.read_text(encoding="utf-8")
    assert re.findall("<h2>(.*)</h2>", html)[:2] == ["The forecast", "How far to trust it"]
    forecast = bm.CBD().fit(data, "ml").forecast(5, seed=1)
    expected = bm.life_expectancy(forecast, 70, year=2017).median().item()
    assert f"to {expected:.1f} in 2017. These figures are from the model ../CBD," in html
    assert "broken failed and is left out" in html
    assert "stuck did not converge" in html
    table = pd.read_csv(page.parent / "tables" / "forecast.csv").query("model == '../CBD'")
    np.testing.assert_allclose(table.drop(columns="model"), forecast.to_frame())


def test_the_verdict_gives_actual_over_expected_and_the_reach_of_the_backtest(page, data):
    html = page.read_text(encoding="utf-8")
    actual = expected = 0
    for origin in (2002, 2007):
        fit = bm.CBD().fit(data.select(years=(None, origin)), "ml")
        later = data.select(years=(origin + 1, None))
        actual += later.deaths.sum().item()
        expected += (fit.forecast(2012 - origin, seed=1).central * later.exposure).sum().item()
    scores = pd.read_csv(page.parent / "tables" / "backtest.csv", index_col="model")
    ratio = scores.loc["../CBD", "actual_over_expected"]
    assert ratio == pytest.approx(actual / expected)
    assert f"Actual deaths were {ratio:.0%} of" in html
    assert "more than 10 years ahead" in html
    assert "<td>kappa_drift[1]</td>" in html


def test_every_table_and_plot_is_a_file_in_the_folder(page):
    named = set(re.findall(r"<code>(\w+/.*?)</code>", page.read_text(encoding="utf-8")))
    top = page.parent.parent
    written = {path.relative_to(top).as_posix() for path in top.rglob("*.*")}
    assert written == {f"new/{name}" for name in (*named, "report.html")}
    assert {"tables/comparison.csv", "tables/backtest.csv", "tables/annuity.csv"} <= named


def test_labels_are_escaped(page):
    html = page.read_text(encoding="utf-8")
    assert "<script" not in html
    assert "<b>" not in html
    assert "<h1>&lt;script&gt;" in html


def open_in_chromium(page, folder):
    """The console's messages, and the addresses that the page asked for."""
    names = ("chromium", "chromium-browser", "google-chrome")
    browser = next(filter(None, map(shutil.which, names)), None)
    if browser is None:
        pytest.skip("needs Chromium on PATH")
    flags = [
        "--headless",
        "--disable-gpu",
        "--disable-quic",
        "--no-first-run",
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
        "--enable-logging=stderr",
        "--dump-dom",
        "--no-proxy-server",
    ]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags.append("--no-sandbox")
    flags += [f"--user-data-dir={folder / 'profile'}", f"--log-net-log={folder / 'net.json'}"]
    # The browser's own services then look nothing up, and requests are still logged.
    flags.append("--host-resolver-rules=MAP * ~NOTFOUND")
    run = subprocess.run(
        [browser, *flags, page.as_uri()], capture_output=True, text=True, timeout=180, check=True
    )
    assert "</html>" in run.stdout
    events = [
        event.get("params", {}) for event in json.loads((folder / "net.json").read_text())["events"]
    ]
    # A file's requests have the initiator "null"; the browser's own have none.
    requests = {event["url"] for event in events if event.get("initiator") == "null"}
    return [line for line in run.stderr.splitlines() if ":CONSOLE" in line], requests


def test_chromium_finds_no_console_errors_and_no_requests(page, tmp_path):
    assert open_in_chromium(page, tmp_path) == ([], set())


@pytest.mark.slow
def test_the_browser_check_can_fail(tmp_path):
    page = tmp_path / "bad.html"
    # A port of our own, on which nothing listens.
    with socket.socket() as own:
        own.bind(("127.0.0.1", 0))
        address = f"http://127.0.0.1:{own.getsockname()[1]}/a.png"
        page.write_text(f'<script>console.error("oops")</script><img src="{address}">')
        messages, requests = open_in_chromium(page, tmp_path)
    assert any("oops" in message for message in messages)
    assert requests == {address}


def test_no_report_is_written_if_every_model_fails(data, tmp_path):
    with pytest.raises(bm.FitError, match="Broken: ZeroDivisionError"):
        bm.report(data, tmp_path, models=Broken(), method="ml")
    assert not list(tmp_path.iterdir())


def test_refusals_come_before_any_fit(data, tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(bm.FileError, match="Cannot make the folder"):
        bm.report(data, tmp_path / "file", models=Broken())
    with pytest.raises(bm.ArgumentError, match="interest"):
        bm.report(data, tmp_path, models=Broken(), interest=3)
    with pytest.raises(bm.ArgumentError, match="long_term_rate"):
        bm.report(data, tmp_path, models=Broken(), long_term_rate=1.5)
    other = bm.CBD().fit(data.select(ages=(70, 75)), "ml")
    with pytest.raises(bm.DataError, match="other data"):
        bm.report(data, tmp_path, models=other)


def test_fits_to_different_years_are_compared_on_the_cells_that_they_share(small_data):
    model, later = bm.MixedEffectsGP(), small_data.select(years=(2001, 2012))
    fits = {
        name: model.fit(data, "laplace", draws=200, seed=1)
        for name, data in {"all": small_data, "later": later}.items()
    }
    study = Study(small_data, None, fits)
    *_, note, shared = criteria.comparison(study).blocks
    assert not study.failures
    assert "later (2001-2012)" in note.text
    assert "120 cells" in shared.caption
    totals = shared.frame.set_index("model")["elpd_loo"]
    for name, fit in fits.items():
        expected = bm.pointwise_loo(fit)["elpd_loo"].sel(year=slice(2001, None)).sum().item()
        assert totals[f"{name} (laplace)"] == pytest.approx(expected)


@pytest.mark.slow
def test_sampling_in_workers_gives_the_same_draws_and_survives_a_failure(small_data, monkeypatch):
    monkeypatch.setattr("bayesmort._support.workers.free_cores", lambda: 3)
    data, model = small_data.select(years=(2005, 2012)), bm.MixedEffectsGP()
    models = {"refuses": bm.Siler(), "short": model}
    settings = Settings(models=models, method="nuts", draws=10, seed=1, **SETTINGS)
    with workers(wanted=2) as others:
        study = run_study(data, settings, others)
    assert list(sampled := study.fits) == ["short"] and list(study.failures) == ["refuses"]
    assert "did not converge" in study.warnings["short"][0]
    with pytest.warns(bm.ConvergenceWarning):
        assert sampled["short"].parameters.equals(model.fit(data, seed=1, draws=10).parameters)


def test_a_step_is_taken_here_if_no_worker_can_start_or_finish_it(small_data):
    class Refusing:
        def submit(self, *task):
            raise AssertionError("daemonic processes are not allowed to have children")

    def step(own):
        with own.attempt("step"):
            assert own is study
            return "done"

    study = Study(small_data, Settings(models={}, method="ml", seed=1, draws=None, **SETTINGS))
    with pytest.warns(bm.BayesmortWarning, match="repeated in this one.*daemonic"):
        assert study.start(Workers(1, Refusing()), step)() == "done" and not study.failures


def test_the_verdict_quotes_the_backtest_of_life_expectancy_and_annuities(page):
    scores = pd.read_csv(page.parent / "tables" / "backtest-measures.csv", index_col=[0, 1])
    life, price = (
        scores.loc[(name, "../CBD"), "coverage"] for name in ("life_expectancy", "annuity")
    )
    expected = f"held {life:.0%} of life expectancies, {price:.0%} of annuities and "
    assert expected in page.read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("held", "tone", "words"),
    [(0.9, "good", "In the"), (0.7, "caution", "They may be"), (0.5, "caution", "Take the")],
)
def test_intervals_that_hold_rates_but_miss_life_expectancy_are_not_trusted(held, tone, words):
    scores = pd.DataFrame([{"model": "a", "rmse": 0.1, "coverage": 0.95, "life_expectancy": held}])
    study = SimpleNamespace(
        lead="a",
        settings=SimpleNamespace(level=0.95),
        backtest=SimpleNamespace(cells=pd.DataFrame({"horizon": [10]})),
    )
    finding = answer._track_record(study, scores)
    assert finding.tone == tone and finding.text.startswith(words)


def test_the_default_models_suit_the_data():
    def names(data):
        return [model.name for model in default_models(data)][1:]

    men = bm.load_denmark("male")
    assert names(men) == ["LeeCarter", "LeeMiller"]
    assert names(men.select(ages=(55, 89))) == ["LeeCarter", "CBD", "MixedEffectsGP"]
    assert names(bm.load_denmark(["female", "male"])) == ["LiLee", "LeeCarter"]
    today = bm.MortalityData.from_rates(men.death_rates.values, ages=men.ages, years=men.years + 10)
    assert [model.shocks for model in default_models(today)[1:]] == ["pandemic"] * 2


@pytest.mark.slow
@pytest.mark.filterwarnings("error::bayesmort.errors.ModelWarning")
def test_a_pool_at_all_ages_gets_each_populations_own_steered_figures(tmp_path):
    pool = bm.load_denmark(["female", "male"]).select(years=(2001, 2012))
    options = {"long_term_rate": 0.02, "convergence_years": 3}
    models = [bm.LeeCarter(), bm.LiLee()]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bm.ForecastWarning)
        page = bm.report(pool, tmp_path, models=models, method="ml", horizon=5, **options)
        alone = bm.LeeCarter().fit(pool.select(population="male"), "ml").forecast(5, **options)
    html = page.read_text(encoding="utf-8")
    assert "steered to 2.00% a year, from 2015" in html and "<h3>female</h3>" in html
    rates, life = (
        pd.read_csv(tmp_path / "tables" / name).query("model == 'LeeCarter' & population == 'male'")
        for name in ("forecast.csv", "life-expectancy.csv")
    )
    np.testing.assert_allclose(rates["central"], alone.to_frame()["central"])
    at_birth = life.query("age == 0 & year == 2017")["central"].item()
    assert at_birth == pytest.approx(
        bm.life_expectancy(alone, 0, year=2017).median().item(), abs=0.1
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("error::bayesmort.errors.ModelWarning")
def test_many_regions_get_a_table_and_the_largest_get_pictures(small_data, tmp_path):
    data, rng = small_data.select(years=(2005, 2012)), np.random.default_rng(1)
    regions = {
        name: bm.MortalityData.from_arrays(
            rng.poisson(size * data.deaths),
            size * data.exposure.values,
            ages=data.ages,
            years=data.years,
        )
        for size, name in enumerate("abcde", 1)
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bm.ForecastWarning)
        bm.report(bm.combine(regions), tmp_path, models=bm.CBD(), method="ml", horizon=2)
    assert pd.read_csv(tmp_path / "tables" / "overview.csv")["Population"].tolist() == [*"abcde"]
    drawn = sorted(path.stem[-1] for path in (tmp_path / "plots").glob("annuity-*"))
    assert drawn == [*"bcde"]


@pytest.mark.slow
def test_an_implausible_forecast_is_marked_on_the_page(tmp_path):
    data = bm.load_denmark("female").select(ages=(0, 69), years=(2005, 2012))
    with pytest.warns(bm.ForecastWarning, match="forecast of line: .*far from the data"):
        page = bm.report(data, tmp_path, models={"line": bm.CBD()}, method="ml", horizon=2)
    assert 'bad"><strong>The forecast of line has warnings' in page.read_text(encoding="utf-8")


def test_prior_sensitivity_is_that_of_the_last_life_expectancy(small_data):
    fit = bm.MixedEffectsGP().fit(small_data, "laplace", draws=400, seed=1)
    forecast = fit.forecast(5, seed=1)
    study = Study(small_data, None, {"gp": fit}, forecasts={"gp": forecast})
    _, table = sensitivity.priors(study, pd.DataFrame({"model": ["gp"]}))
    assert not study.failures
    expected = bm.prior_sensitivity(fit, bm.life_expectancy(forecast, 70, year=2017))
    shift = expected["prior_shift"].item()
    assert table["prior_shift"].item() == pytest.approx(shift)
    for diagnosis, tone in (("robust", "good"), ("strong prior", "caution")):
        finding = sensitivity.sensitivity_finding(table.assign(diagnosis=diagnosis))
        assert finding.tone == tone and f"at 70 in 2017 by {shift:+.2f} years" in finding.text
