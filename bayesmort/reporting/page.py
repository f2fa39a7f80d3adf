"""Putting the sections in order and writing them out."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import jinja2
import matplotlib.pyplot as plt

from bayesmort._support.defaults import Unstated
from bayesmort._support.display import facts_of
from bayesmort._support.files import replacing
from bayesmort._support.workers import Workers, workers
from bayesmort.data import MortalityData
from bayesmort.errors import ArgumentError, ConvergenceWarning, FileError, ModelWarning, warn
from bayesmort.inference.options import Seed, fixed_seed
from bayesmort.models.contract.base import Model
from bayesmort.reporting import answer, areas, criteria, evidence, outlook, record, sensitivity
from bayesmort.reporting.blocks import Group, Picture, Table
from bayesmort.reporting.models import default_models, method_for, with_neighbours
from bayesmort.reporting.settings import (
    Models,
    ReportMethod,
    Settings,
    check_against,
    check_data,
    name_models,
)
from bayesmort.reporting.study import Study, run_study
from bayesmort.results.export import export
from bayesmort.results.projection import CONVERGENCE_YEARS, warn_of
from bayesmort.results.steering import Values

# A report has no more steps than this to take at once.
_MOST_WORKERS = 4
_USUAL_METHOD: Any = Unstated("nuts")


def report(
    data: MortalityData,
    out: str | os.PathLike[str],
    *,
    models: Models | None = None,
    neighbours: Mapping[str, Any] | None = None,
    method: ReportMethod = _USUAL_METHOD,
    horizon: int = 20,
    long_term_rate: Values | None = None,
    convergence_years: int = CONVERGENCE_YEARS,
    interest: float = 0.03,
    level: float = 0.95,
    draws: int | None = None,
    tune: int | None = None,
    target_accept: float | None = None,
    seed: Seed = 1,
    progress: bool | None = None,
) -> Path:
    """Fit, check, backtest and forecast several models, and write one self-contained HTML page.

    A model that fails is left out with a warning, and the page says why.

    Parameters
    ----------
    data
        One population, or a pool such as two sexes or several regions. All ages and years are
        used, so select them first.
    out
        The folder for report.html, tables/*.csv and plots/*.png. It is made if need be, and files
        of the same names are replaced.
    models
        Models or finished fits: one, a list, or a dict by name. The first that converges gives the
        headline. On a pool, a model of one population is fitted to each. By default
        `recommended()` and negative binomial `LeeCarter`, with `LiLee` for a pool, `LeeMiller` for
        data that start below age 40, and otherwise `CBD` and `MixedEffectsGP`. For over four
        populations with strata, and for suppressed counts, the default is `Hierarchical()` alone.
    neighbours
        Which areas are adjacent, as `Hierarchical` takes them, such as `{"region": pairs}`.
    method, draws, tune, target_accept
        As in `Model.fit`. A Bayesian fit is shown beside its classical one. Where the default model
        is `Hierarchical`, the default method is "laplace".
    horizon
        Years to forecast.
    long_term_rate, convergence_years
        As in `Fit.forecast`, for every model. The backtest is not steered.
    interest
        The yearly rate for the annuity.
    level
        Of the intervals.
    seed
        Makes the report repeatable.
    progress
        Whether to print each step; by default, in terminals and notebooks.

    Returns
    -------
    pathlib.Path
        The page.

    See Also
    --------
    backtest, compare, export : Its parts, one at a time.

    Examples
    --------
    >>> import bayesmort as bm
    >>> data = bm.load_denmark("male").select(ages=(70, 79))
    >>> page = bm.report(data, "denmark", models=[bm.CBD()], method="ml", long_term_rate=0.015)
    """
    usual = default_models(check_data(data), neighbours=neighbours)
    settings = Settings(
        models=with_neighbours(name_models(usual if models is None else models), neighbours),
        method=method_for(method, data, neighbours),
        horizon=horizon,
        long_term_rate=long_term_rate,
        convergence_years=convergence_years,
        interest=interest,
        level=level,
        draws=draws,
        tune=tune,
        target_accept=target_accept,
        seed=fixed_seed(seed),
        progress=progress,
    )
    return write_report(data, out, settings)


def write_report(data: MortalityData, out: str | os.PathLike[str], settings: Settings) -> Path:
    check_against(check_data(data), settings)
    if str(out).lower().endswith((".html", ".htm")):
        raise ArgumentError(
            f"out must name a folder, in which report.html is written; got {str(out)!r}."
        )
    folder = make_folder(out)
    users_figures = set(plt.get_fignums())
    to_sample = sum(isinstance(entry, Model) for entry in settings.models.values())
    wanted = _MOST_WORKERS if settings.method == "nuts" and to_sample > 1 else 0
    with workers(wanted) as others, others.given_room():
        study = run_study(data, settings, others)
        study.announce("Comparing, drawing and writing")
        with plt.ioff():
            sections = _sections(study, others)
    for half_drawn in set(plt.get_fignums()) - users_figures:
        plt.close(half_drawn)
    blocks = Group("page", blocks=sections).walk()
    files = _file_names(block for block in blocks if isinstance(block, Table | Picture))
    for block in blocks:
        if isinstance(block, Table):
            export(block.frame, make_folder(folder / "tables") / files[id(block)])
        elif isinstance(block, Picture):
            _write(make_folder(folder / "plots") / files[id(block)], block.png)
    _write(folder / "report.html", _render(study, sections, files).encode())

    for step, reason in study.failures.items():
        warn(f"The report goes without: {step}. {reason}", ModelWarning)
    for name, fit in study.fits.items():
        if not fit.converged:
            warn(f"{name} did not converge. The report says what to try.", ConvergenceWarning)
        warn_of(study.forecasts[name], name)
    return folder / "report.html"


def make_folder(path: str | os.PathLike[str]) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise ArgumentError(f"out must be the path of a folder; got {type(path).__name__}.")
    folder = Path(path).expanduser()
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise FileError(
            f"Cannot make the folder {path}: {error.strerror}. Choose another."
        ) from error
    if not os.access(folder, os.W_OK):
        raise FileError(f"Cannot write in the folder {path}. Choose another.")
    return folder


def _sections(study: Study, others: Workers) -> list[Group]:
    totals = study.totals
    has_rivals = totals is study or len(study.fits) > 1
    comparing = study.start(others, criteria.comparison) if has_rivals else lambda: Group("section")
    life, expectancies = outlook.life_expectancies(totals)
    pensions, annuities = outlook.annuities(totals)
    models, checks = evidence.model_checks(study)
    priors, shifts = sensitivity.priors(totals, expectancies)
    body = [] if totals is study else [areas.areas(study, totals)]
    body += [outlook.forecasts(totals), outlook.improvements(totals), life, pensions]
    backtest, scores = evidence.backtest(study)
    body += [backtest, comparing(), models, priors, evidence.convergence(study), record.data(study)]
    # The verdict counts the warnings of every other step, so it is made after them.
    top = [answer.answer(totals, expectancies, annuities)]
    top.append(answer.trust(study, expectancies, scores, checks, shifts))
    sections = [*top, *body, record.warnings(study), record.repeat(study)]
    return [section for section in sections if section.blocks]


def _file_names(blocks: Iterable[Table | Picture]) -> dict[int, str]:
    """A safe and distinct file name for each block, by its id. Names come from users' labels."""
    names: dict[int, str] = {}
    for block in blocks:
        stem = re.sub(r"[^a-z0-9]+", "-", block.name.lower())[:80].strip("-")
        suffix = ".csv" if isinstance(block, Table) else ".png"
        while stem + suffix in names.values():
            stem += "_"
        names[id(block)] = stem + suffix
    return names


def _render(study: Study, sections: list[Group], files: dict[int, str]) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("bayesmort.reporting", "templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    facts = facts_of(study.data.summary())
    names = ", ".join(study.pictured) + (" and others" if study.remark_on_pictures else "")
    return environment.get_template("report.html").render(
        title=study.data.label or names or "Mortality report",
        subtitle=f"Ages {facts['Ages']}; years {facts['Years']}; forecast to "
        f"{study.forecasts[study.lead].years[-1]}",
        sections=sections,
        kind=lambda block: type(block).__name__,
        file=lambda block: files[id(block)],
    )


def _write(path: Path, content: bytes) -> None:
    with replacing(path) as temporary:
        temporary.write_bytes(content)
