"""What each command does. Each returns its exit status."""

from __future__ import annotations

import sys
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

import bayesmort as bm
from bayesmort._support.defaults import Unstated
from bayesmort._support.files import check_writable, replacing
from bayesmort._support.parallel import recorded_warnings
from bayesmort.cli.models import parse_models
from bayesmort.cli.parser import (
    DEFAULT_LIKELIHOOD,
    READ_OPTIONS,
    REPORT_AGES,
    REPORT_YEARS,
    SAMPLING_OPTIONS,
)
from bayesmort.cli.tables import read_neighbours, with_strata_table
from bayesmort.cli.terminal import expand_patterns, quoted_command
from bayesmort.data import MortalityData
from bayesmort.errors import ArgumentError, DataWarning, FileError, ModelWarning, warn
from bayesmort.results.projection import quiet_forecast, warn_of

_UNCONVERGED = 3
_TABLES = (".csv", ".tsv", ".xlsx", ".tex")
_SCORES_PRINTED = (
    "rmse",
    "mae",
    "bias",
    "crps",
    "coverage",
    "n_cells",
    "n_values",
    "n_failed",
    "n_unconverged",
)


def report(options: Namespace) -> int:
    _draw_without_windows()
    from bayesmort.reporting.models import default_models, method_for, with_neighbours
    from bayesmort.reporting.page import write_report
    from bayesmort.reporting.settings import Settings, name_models

    chosen = None if options.models is None else _models(options)
    settings = Settings(
        models={},
        method=options.method,
        horizon=options.horizon,
        long_term_rate=options.long_term_rate,
        convergence_years=options.convergence_years,
        interest=options.interest,
        level=options.level,
        seed=options.seed,
        progress=not options.quiet,
        command=quoted_command(["bayesmort", *options.words]),
        **_sampling(options),
    )
    with recorded_warnings() as on_reading:
        whole = _read(options)
    neighbours = _neighbours(whole, options)
    data, remarks = _report_window(whole, options, neighbours)
    for remark in remarks:
        print(remark, file=sys.stderr)
    on_reading = [f"On reading the files: {message}" for message in on_reading]
    for message in on_reading:
        warn(message, DataWarning)
    likelihood = options.likelihood or DEFAULT_LIKELIHOOD
    models = chosen or _with_shocks(default_models(data, likelihood, neighbours), options)
    settings = replace(
        settings,
        models=with_neighbours(name_models(models), neighbours),
        method=method_for(options.method, data, neighbours),
        remarks=(*remarks, *on_reading),
    )
    print(write_report(data, options.out, settings))
    return 0


def fit(options: Namespace) -> int:
    model, *others = _models(options)
    if others:
        raise ArgumentError("--model takes one model. To compare several, use `bayesmort report`.")
    _check_target("--out", options.out, (".nc",))
    data = _read(options).select(ages=options.ages, years=options.years)
    (model,), method = _suited([model], data, options)
    result = model.fit(
        data, method, seed=options.seed, progress=_progress(options), **_sampling(options)
    )
    result.save(options.out)
    print(result)
    return 0 if result.converged else _UNCONVERGED


def forecast(options: Namespace) -> int:
    _check_target("--out", options.out, _TABLES)
    _check_target("--plot", options.plot, (".png", ".pdf", ".svg"))
    saved = bm.load(options.fit)
    result = quiet_forecast(
        saved,
        options.horizon,
        jump_off=options.jump_off,
        long_term_rate=options.long_term_rate,
        convergence_years=options.convergence_years,
        seed=options.seed,
    )
    warn_of(result, result.model_name)
    if not saved.converged:
        warn(f"The fit in {options.fit} did not converge.", bm.ConvergenceWarning)
    if options.out:
        stated = {"scale": options.scale, "scale_column": options.scale_column}
        print(bm.export(result, options.out, level=options.level, **stated))
    else:
        table = result.to_frame(options.level, scale=options.scale)
        if options.scale_column:
            table = table.assign(scale=options.scale)
        elif options.scale != "m":
            print(f"The figures are {options.scale}.", file=sys.stderr)
        print(table.to_string(index=False))
    if options.plot:
        _draw_without_windows()
        import matplotlib.pyplot as plt

        figure = bm.plots.fan_chart(result, scale=options.scale, levels=options.level)
        with replacing(options.plot) as temporary:
            figure.savefig(temporary, dpi=150)
        plt.close(figure)
    return 0 if saved.converged else _UNCONVERGED


def backtest(options: Namespace) -> int:
    models = _models(options)
    _check_target("--out", options.out, _TABLES)
    data = _read(options).select(ages=options.ages, years=options.years)
    models, method = _suited(models, data, options)
    default = int(data.years[-1]) - options.horizon
    origins = _origins(data, options.origins or [(default, default)])
    from bayesmort.reporting.settings import name_models

    result = bm.backtest(
        name_models(models),  # type: ignore[arg-type]
        data,
        origins=origins,
        horizon=options.horizon,
        method=method,
        jump_off=options.jump_off,
        levels=[options.level],
        seed=options.seed,
        measures=options.measures,
        store=options.store,
        progress=_progress(options),
        **_sampling(options),
    )
    if options.measures:
        scores, errors = result.measure_scores(options.by or "model"), "in each measure's unit"
    else:
        scores = result.scores(options.by or "model", scale=options.scale)
        errors = f"of {options.scale}"
    if not options.quiet:
        print(
            f"Fitted by {method} up to {', '.join(map(str, origins))}, and scored on up to "
            f"{options.horizon} years ahead. Errors are {errors}, and coverage is of "
            f"{100 * options.level:g}% intervals.",
            file=sys.stderr,
        )
    if options.out:
        print(bm.export(scores, options.out))
    else:
        print(scores.filter(_SCORES_PRINTED).to_string(float_format="{:.4g}".format))
    return 1 if scores["rmse"].isna().all() else 0


COMMANDS = {command.__name__: command for command in (report, fit, forecast, backtest)}


def _models(options: Namespace) -> list[bm.Model]:
    models = parse_models(options.models, options.likelihood or DEFAULT_LIKELIHOOD)
    if options.likelihood and not any(isinstance(model, bm.GAPC) for model in models):
        warn(
            "--likelihood has no effect here: it is for LeeCarter, CBD and their family.",
            ModelWarning,
        )
    return _with_shocks(models, options)


def _suited(
    models: list[bm.Model], data: MortalityData, options: Namespace
) -> tuple[list[bm.Model], Any]:
    """The models and the method, where the defaults have given way to what the data need."""
    neighbours = _neighbours(data, options)
    if not (data.populations or data.has_ranges or neighbours):
        return models, str(options.method)
    from bayesmort.reporting.models import method_for, needs_hierarchy, with_neighbours

    if isinstance(options.models, Unstated) and needs_hierarchy(data, neighbours):
        models = _with_shocks([bm.Hierarchical()], options)
    numbered = {str(number): model for number, model in enumerate(models)}
    models = list(with_neighbours(numbered, neighbours).values())
    has_hierarchy = any(isinstance(model, bm.Hierarchical) for model in models)
    return models, method_for(options.method, data, neighbours) if has_hierarchy else str(
        options.method
    )


def _neighbours(data: MortalityData, options: Namespace) -> Any:
    return None if options.neighbours is None else read_neighbours(data, options.neighbours)


def _with_shocks(models: list[bm.Model], options: Namespace) -> list[bm.Model]:
    if options.shocks is None:
        return models
    return [model.replace(shocks=options.shocks) for model in models]


def _sampling(options: Namespace) -> dict[str, Any]:
    return {name: getattr(options, name) for name in SAMPLING_OPTIONS}


def _origins(data: MortalityData, spans: list[tuple[int, int]]) -> list[int]:
    origins: set[int] = set()
    for first, last in spans:
        inside = [int(year) for year in data.years if first <= year <= last]
        if first < data.years[0] or last >= data.years[-1] or not inside:
            raise ArgumentError(
                f"The origins must be years of the data ({data.years[0]}-{data.years[-1]}) before "
                f"the last; got {first if first == last else f'{first}-{last}'}. Set --origins, or "
                "shorten --horizon."
            )
        origins.update(inside)
    return sorted(origins)


def _read(options: Namespace) -> MortalityData:
    data = _read_deaths(options)
    return data if options.strata_table is None else with_strata_table(data, options.strata_table)


def _read_deaths(options: Namespace) -> MortalityData:
    read_options = {name: getattr(options, name) for name in (*READ_OPTIONS, "population")}
    if len(options.population or ()) == 1:
        (read_options["population"],) = options.population
    sex = ["female", "male"] if options.sex == "both" else options.sex
    if options.where:
        if not all("=" in pair for pair in options.where):
            raise ArgumentError(f"--where takes a column, = and a value; got {options.where}.")
        read_options["where"] = dict(pair.split("=", 1) for pair in options.where)
    if options.files:
        files = expand_patterns(options.files)
        return bm.read(*files, sex=sex, years=options.years, **read_options)
    for name, value in read_options.items():
        if value is not None:
            raise ArgumentError(f"{name}= is for reading files, and none were given.")
    return bm.load_denmark(sex or "male")


def _report_window(
    data: MortalityData, options: Namespace, neighbours: Any
) -> tuple[MortalityData, list[str]]:
    """The chosen ages and years, or else those that suit the default models, and what was cut."""
    from bayesmort.reporting.models import is_shown_by_totals, needs_hierarchy

    keeps_ages = (
        options.ages is not None or is_shown_by_totals(data) or needs_hierarchy(data, neighbours)
    )
    data, remarks = data.select(ages=options.ages, years=options.years), []
    ends = data.ages + data.age_widths - 1
    inside = (data.ages >= REPORT_AGES[0]) & (ends <= REPORT_AGES[1])
    if not keeps_ages and not inside.all() and data.age_widths[inside].sum() >= 10:
        first, last = int(data.ages[inside][0]), int(ends[inside][-1])
        data = data.select(ages=(first, last))
        remarks.append(f"Using ages {first}-{last} alone; --ages chooses others, or all.")
    recent = data.years[data.years > data.years[-1] - REPORT_YEARS]
    if options.years is None and 10 <= len(recent) < len(data.years):
        data = data.select(years=(int(recent[0]), None))
        remarks.append(f"Using {recent[0]}-{recent[-1]} alone; --years chooses others, or all.")
    return data, remarks


def _check_target(flag: str, path: str | None, suffixes: tuple[str, ...]) -> None:
    """Refuse a file that cannot be written before the work that would fill it."""
    if path is None:
        return
    if Path(path).suffix.lower() not in suffixes:
        raise ArgumentError(f"{flag} must end in {' or '.join(suffixes)}; got {path!r}.")
    if not Path(path).expanduser().parent.is_dir():
        raise FileError(f"Cannot write {path}: its folder does not exist. Make it first.")
    check_writable(path)


def _progress(options: Namespace) -> bool | None:
    return False if options.quiet else None


def _draw_without_windows() -> None:
    import matplotlib

    matplotlib.use("agg")
