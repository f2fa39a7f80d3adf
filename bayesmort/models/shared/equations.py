"""Rows of LaTeX for what many families share: their printed lines, and the processes of indices."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

from bayesmort.errors import ArgumentError
from bayesmort.likelihoods import Likelihood, look_up_likelihood
from bayesmort.models import latex
from bayesmort.processes import ARIMA, DynamicLinearRegression, LocalLinearTrend, RandomWalk

# The lines of `print(model)` that name a process: the option, its index and that index's time.
_PROCESS_LINES = {"Period": ("period", "kappa", "t"), "Cohort": ("cohort", "gamma", "c")}
_PROSE = re.compile(" the | of ")
_TILDE = (
    "it marks a parameter that is multiplied by the root mean square of the index's age function"
)
_ARIMA_PRIORS = (
    "Priors are on the partial autocorrelations. A long-run spread is that of the errors over one "
    "less the sum of the autoregressive coefficients."
)
_COUPLED = (
    "Each index has its own drift and spread. Their steps are correlated: each is regressed on "
    "those before it, with the coefficients called coupling."
)


def described_rows(facts: Mapping[str, str], model: Any, likelihood: str | Likelihood) -> list[str]:
    """The lines of `print(model)`, as mathematics where they are, and otherwise in words."""
    rows = []
    for label, words in facts.items():
        option, index, time = _PROCESS_LINES.get(label, ("", "", ""))
        equation, _, remark = words.partition(", w")
        if label == "Equation" and not _PROSE.search(equation.replace("sum of", "sum")):
            rows += latex.equation_rows(equation.replace("sum of", "sum"))
            rows += latex.text_rows("", f"w{remark}") if remark else []
        elif label == "Deaths" and _names_likelihood(words, likelihood):
            rows.append(latex.deaths_row(likelihood))
        elif label == "Constraints":
            rows += _constraint_rows(words)
        elif label == "Scaled":
            rows += latex.text_rows("Tilde", _TILDE)
        elif stated := _processes(getattr(model, option, None), index, time):
            rows += stated
            if f"{index}_coupling" in model._default_priors():
                rows += latex.text_rows("", _COUPLED)
        else:
            rows += latex.text_rows(label, words)
    return rows


def _constraint_rows(words: str) -> list[str]:
    """Those that are sums as mathematics, and the others in words."""
    rows = []
    for number, line in enumerate(words.splitlines()):
        label = "" if number else "Constraints"
        if re.fullmatch(r"sum [\w()^ ]+( = sum [\w()^ ]+)* = \d", line) and not _PROSE.search(line):
            left = latex.text(f"{label}:") if label else ""
            rows.append(rf"{left} &\quad \textstyle {latex.formula(line)}")
        else:
            rows += latex.text_rows(label, line)
    return rows


def _names_likelihood(words: str, likelihood: str | Likelihood) -> bool:
    """Whether the words say no more than which likelihood of counts the model has."""
    try:
        return words in (likelihood, look_up_likelihood(likelihood).description)
    except ArgumentError:
        return False  # It is no model of counts.


def _processes(option: Any, index: str, time: str) -> list[str]:
    if not isinstance(option, tuple):
        return process_rows(option, index, time)
    each = [process_rows(process, f"{index}{i}", time) for i, process in enumerate(option, start=1)]
    return [row for rows in each for row in rows] if all(each) else []


def process_rows(process: Any, index: str, time: str) -> list[str]:
    """How an index moves. There are no rows for a process whose form the data choose."""
    name = latex.symbol(index)
    now, before = f"{name}({time})", f"{name}({time} - 1)"
    drift, sigma, slope_sigma = (
        latex.symbol(f"{index}_{parameter}") for parameter in ("drift", "sigma", "slope_sigma")
    )
    error = rf"e_{{{name}}}({time})"
    errors = rf"\operatorname{{Normal}}(0,\ {sigma}^2)"
    turn = rf"z({time}), \quad z({time}) \sim \operatorname{{Normal}}(0,\ {slope_sigma}^2)"
    remarks = []
    if type(process) is RandomWalk:
        rows = [f"{now} &= {before} + {f'{drift} + ' * process.drift}{error}"]
        if process.steps == "student":
            degrees = latex.symbol(f"{index}_degrees_of_freedom")
            errors = rf"\operatorname{{StudentT}}({degrees},\ 0,\ {sigma})"
    elif type(process) is ARIMA:
        p, d, q = process.order
        differenced = {0: "", 1: r"\Delta ", 2: r"\Delta^2 "}[d] + now
        terms = [rf"\phi_{{{lag}}} \, w({time} - {lag})" for lag in range(1, p + 1)]
        terms += [error]
        terms += [rf"\theta_{{{lag}}} \, e_{{{name}}}({time} - {lag})" for lag in range(1, q + 1)]
        rows = [f"w({time}) &= {differenced}{f' - {drift}' * process.drift}"]
        rows += latex.sum_rows(f"w({time})", terms)
        if p or q:
            remarks.append(_ARIMA_PRIORS)
    elif type(process) is LocalLinearTrend:
        rows = [
            f"{now} &= {before} + {drift}({time} - 1) + {error}",
            f"{drift}({time}) &= {drift}({time} - 1) + {turn}",
        ]
    elif type(process) is DynamicLinearRegression:
        rows = [
            rf"{now} &= a + s({time}) \, {time} + {error}",
            rf"\Delta s({time}) &= \phi \, \Delta s({time} - 1) + {turn}",
        ]
    else:
        return []
    rows.append(rf"{error} &\sim {errors}")
    if process.window:
        remarks.append(f"It holds on the last {process.window} values.")
    return rows + latex.text_rows("", " ".join(remarks))
