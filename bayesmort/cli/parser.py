"""The options of each command, and their help."""

from __future__ import annotations

import argparse
import difflib
from typing import Any

import bayesmort
from bayesmort._support.defaults import Unstated
from bayesmort.cli import values

REPORT_AGES = (55, 89)
REPORT_YEARS = 60

# Passed to `bm.read` as they are.
READ_OPTIONS: dict[str, dict[str, Any]] = {
    "age": {"type": values.column, "metavar": "NAME", "help": "the column of ages"},
    "year": {"type": values.column, "metavar": "NAME", "help": "the column of years, or the year"},
    "deaths": {"metavar": "NAME", "help": "the column or sheet of deaths"},
    "exposure": {"metavar": "NAME", "help": "the column or sheet of exposures"},
    "death_rates": {"metavar": "NAME", "help": "the column or sheet of death rates"},
    "death_probabilities": {"metavar": "NAME", "help": "the column or sheet of probabilities q"},
    "weights": {"metavar": "NAME", "help": "the column or sheet of cell weights"},
    "sheet": {"metavar": "NAME", "help": "the sheet of a workbook"},
    "exposure_type": {"choices": ("central", "initial"), "help": "by default central"},
    "open_age": {"action": argparse.BooleanOptionalAction, "help": "whether the last age is open"},
    "decimal": {"metavar": "MARK", "help": "the decimal mark, . or ,"},
    "separator": {"metavar": "MARK", "help": "what separates the columns"},
    "encoding": {"metavar": "NAME", "help": "such as utf-8 or cp1252"},
    "unexposed_deaths": {"choices": ("error", "ignore"), "help": "for deaths with no exposure"},
    "missing": {"action": "append", "metavar": "CODE", "help": "a code for a missing value"},
    "zero": {"action": "append", "metavar": "CODE", "help": "a mark for none, such as -"},
    "add_over": {"action": "append", "metavar": "COLUMN", "help": "add the counts of its segments"},
    "strata": {"action": "append", "metavar": "COLUMN", "help": "its labels make a pool"},
    "causes": {"metavar": "COLUMN", "help": "the column of causes of death"},
    "suppressed_counts": {"type": values.literal, "metavar": "N,N", "help": "such as 0,9"},
    "header": {"type": values.literal, "metavar": "N[,N]", "help": "the rows of the header"},
    "meanings": {"type": values.literal, "metavar": "DICT", "help": "what unknown words mean"},
    "rates_per": {"type": float, "metavar": "N", "help": "the unit of rates, such as 100000"},
    "counts_in": {"type": values.literal, "metavar": "N", "help": "the unit of counts"},
    "population_date": {"metavar": "DAY", "help": "1 January, 31 December or mid-year"},
    "age_type": {"metavar": "KIND", "help": "last_birthday, reached or nearest_birthday"},
    "age_widths": {"type": int, "metavar": "N", "help": "the width of groups with bare ages"},
    "year_widths": {"type": int, "metavar": "N", "help": "the width of the periods"},
    "where": {"action": "append", "metavar": "COLUMN=VALUE", "help": "keep only these rows"},
    "grouping": {"metavar": "AxY", "help": "such as 5x1, if an HMD folder holds several"},
    "label": {"metavar": "TEXT", "help": "a name for the population"},
}
# Passed to `Model.fit` as they are.
SAMPLING_OPTIONS: dict[str, dict[str, Any]] = {
    "draws": {"type": int, "metavar": "N", "help": "draws in each chain"},
    "tune": {"type": int, "metavar": "N", "help": "tuning steps in each chain"},
    "target_accept": {"type": float, "metavar": "P", "help": "raise it against divergences"},
}
FLAGS = (
    *READ_OPTIONS,
    *SAMPLING_OPTIONS,
    *("sex", "population", "ages", "years", "method", "likelihood", "jump_off"),
    *("level", "seed", "out", "long_term_rate", "convergence_years", "neighbours"),
)
DEFAULT_LIKELIHOOD = "negative_binomial"

_MODELS = "such as LeeCarter, recommended or 'RenshawHaberman(hunt_villegas=True)'"


_USAGE = {
    "report": "[FILE ...] --out DIR",
    "fit": "[FILE ...] --out FILE",
    "forecast": "FIT",
    "backtest": "[FILE ...]",
}


class _Command(argparse.ArgumentParser):
    """Answers for its own unknown words, which argparse would refuse with the top-level usage."""

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        options, unknown = super().parse_known_args(args, namespace)
        if unknown:
            self.error(f"unrecognised: {' '.join(unknown)}. {self._hint(unknown[0])}")
        return options, unknown

    def _hint(self, word: str) -> str:
        if not word.startswith("-"):
            return "Write files side by side, a range as 55-89, and a list with commas alone."
        near = difflib.get_close_matches(word, self._option_string_actions, 1, 0.75)
        return f"Did you mean {near[0]}?" if near else "--help lists the options."


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="bayesmort",
        description="Bayesian mortality modelling and forecasting, with classical fits beside it.",
        epilog="To try it on the Danish data: bayesmort report --out demo",
    )
    parser.add_argument("--version", action="version", version=f"bayesmort {bayesmort.__version__}")
    commands = parser.add_subparsers(
        dest="command", required=True, metavar="COMMAND", parser_class=_Command
    )

    def command(name: str, purpose: str, example: str) -> argparse.ArgumentParser:
        return commands.add_parser(
            name,
            help=purpose,
            description=f"{purpose[0].upper()}{purpose[1:]}.",
            epilog=f"example:\n  bayesmort {name} {example}",
            usage=f"bayesmort {name} {_USAGE[name]} [options]",
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )

    report = command(
        "report",
        "fit, check and forecast several models, and write one HTML page",
        "JPN.Deaths_1x1.txt JPN.Exposures_1x1.txt --sex female --ages 55-89 --out japan",
    )
    report.add_argument("--out", required=True, metavar="DIR", help="the folder to write to")
    _add_fitting(report, "--models", None, "nuts")
    _add_forecasting(report, 20)
    report.add_argument(
        "--interest",
        type=values.rate,
        default=0.03,
        metavar="RATE",
        help="a year, for annuities (default: 0.03)",
    )
    _add_data(report, "{}-{}".format(*REPORT_AGES), f"the last {REPORT_YEARS}")

    fit = command("fit", "fit one model and save it", "deaths.csv --model LeeCarter --out fit.nc")
    fit.add_argument("--out", required=True, metavar="FILE", help="the .nc file to write")
    _add_fitting(fit, "--model", "recommended", "nuts")
    _add_data(fit)

    forecast = command(
        "forecast", "forecast from a saved fit", "fit.nc --horizon 30 --out rates.csv"
    )
    forecast.add_argument(
        "fit", metavar="FIT", help="a file written by `bayesmort fit` or fit.save"
    )
    _add_table(forecast)
    forecast.add_argument(
        "--plot", metavar="FILE", help="also draw a fan chart: .png, .pdf or .svg"
    )
    _add_forecasting(forecast, 20)
    _add_scale(forecast, "m")
    forecast.add_argument(
        "--scale-column",
        action=argparse.BooleanOptionalAction,
        help="end the table in a column that states the scale",
    )

    backtest = command(
        "backtest",
        "score the forecasts that models would have made in the past",
        "--ages 55-89 --models LeeCarter,CBD --origins 1995-2002 --method ml",
    )
    _add_table(backtest)
    _add_fitting(backtest, "--models", "recommended,LeeCarter,CBD,MixedEffectsGP", "laplace")
    _add_forecasting(backtest, 10)
    _add_scale(backtest, "log_m")
    backtest.add_argument(
        "--origins",
        type=values.origins,
        metavar="YEARS",
        help="the last year of each fit, such as 1995-2002 or 1997,2002 (default: one horizon "
        "before the end)",
    )
    backtest.add_argument(
        "--by", choices=("horizon", "origin", "age", "year", "population"), help="split the scores"
    )
    backtest.add_argument(
        "--measures",
        action="store_true",
        help="score life expectancy, total deaths and prices in place of single rates",
    )
    backtest.add_argument("--store", metavar="DIR", help="keep finished fits here, and reuse them")
    _add_data(backtest)

    for each in (report, forecast):
        each.add_argument(
            "--long-term-rate",
            type=values.long_term_rate,
            metavar="RATE",
            help="the yearly fall in death rates to converge to: 0.015, or by age 85:0.015,110:0 "
            "(default: the model's own)",
        )
        each.add_argument(
            "--convergence-years",
            type=values.horizon,
            default=20,
            metavar="N",
            help="the years in which to reach it (default: 20)",
        )
    for each in (forecast, backtest):
        each.add_argument(
            "--jump-off",
            choices=("fitted", "actual"),
            help="the rates to start from (default: the model's choice)",
        )
    for each in (report, fit, forecast, backtest):
        each.add_argument("--seed", type=int, default=1, metavar="N", help="default: 1")
        each.add_argument("--quiet", action="store_true", help="show no progress")
    return parser


def _add_data(parser: argparse.ArgumentParser, ages: str = "all", years: str = "all") -> None:
    parser.add_argument(
        "files",
        nargs="*",
        metavar="FILE",
        help="HMD, Eurostat or UN files, CSV or Excel tables, a folder or a zip; "
        "without any, the Danish data",
    )
    data = parser.add_argument_group("choosing the data")
    data.add_argument(
        "--sex",
        choices=("female", "male", "total", "both"),
        help="if the files hold several; both gives a pool (for the Danish data, default: male)",
    )
    data.add_argument(
        "--population",
        metavar="NAME",
        action="append",
        help="one of several in the files; repeat it for a pool",
    )
    data.add_argument(
        "--ages", type=values.span, metavar="A-B", help=f"a range or all (default: {ages})"
    )
    data.add_argument(
        "--years", type=values.span, metavar="A-B", help=f"a range or all (default: {years})"
    )
    data.add_argument(
        "--strata-table", metavar="FILE", help="more about each area, such as its name or income"
    )
    data.add_argument(
        "--neighbours", metavar="FILE", help="two columns of adjacent areas, for Hierarchical"
    )
    reading = parser.add_argument_group("reading a file that is ambiguous")
    for name, settings in READ_OPTIONS.items():
        reading.add_argument(f"--{name.replace('_', '-')}", **settings)


def _add_fitting(
    parser: argparse.ArgumentParser, flag: str, models: str | None, method: str
) -> None:
    several = "separated by commas, " if flag == "--models" else ""
    default = models.replace(",", ", ") if models else "recommended, and others that suit the data"
    parser.add_argument(
        flag,
        default=models and Unstated(models),
        dest="models",
        metavar=flag[2:].upper(),
        help=f"{several}{_MODELS} (default: {default}; for many areas, Hierarchical)",
    )
    parser.add_argument(
        "--method",
        choices=("nuts", "laplace", "ml"),
        default=Unstated(method),
        help=f"sample the posterior, approximate it, or fit classically (default: {method}"
        + ("; for many areas, laplace)" if method == "nuts" else ")"),
    )
    parser.add_argument(
        "--likelihood",
        choices=("negative_binomial", "poisson", "binomial"),
        help=f"for LeeCarter, CBD and their family (default: {DEFAULT_LIKELIHOOD})",
    )
    parser.add_argument(
        "--shocks",
        type=values.shocks,
        metavar="YEARS",
        help="years of passing excess, for every model: pandemic, auto, none or such as 2020-2022",
    )
    for name, settings in SAMPLING_OPTIONS.items():
        parser.add_argument(f"--{name.replace('_', '-')}", **settings)


def _add_forecasting(parser: argparse.ArgumentParser, horizon: int) -> None:
    parser.add_argument(
        "--horizon",
        type=values.horizon,
        default=horizon,
        metavar="N",
        help=f"years ahead (default: {horizon})",
    )
    parser.add_argument(
        "--level", type=float, default=0.95, metavar="P", help="of intervals (default: 0.95)"
    )


def _add_table(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out", metavar="FILE", help="a .csv, .tsv, .xlsx or .tex file (default: print the table)"
    )


def _add_scale(parser: argparse.ArgumentParser, scale: str) -> None:
    parser.add_argument(
        "--scale",
        choices=("m", "log_m", "q", "logit_q"),
        default=scale,
        help=f"rates (m) or probabilities (q) (default: {scale})",
    )
