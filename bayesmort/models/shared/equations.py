"""Rows of LaTeX for what many families share: their printed lines, and the processes of indices."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from bayesmort.errors import ArgumentError
from bayesmort.likelihoods import Likelihood, look_up_likelihood
from bayesmort.models import latex
from bayesmort.processes import ARIMA, DynamicLinearRegression, LocalLinearTrend, RandomWalk

# The lines of `print(model)` that name a process: the option, its index and that index's time.
_PROCESS_LINES = {"Period": ("period", "kappa", "t"), "Cohort": ("cohort", "gamma", "c")}


def described_rows(facts: Mapping[str, str], model: Any, likelihood: str | Likelihood) -> list[str]:
    """The lines of `print(model)`, as mathematics where they are, and otherwise in words."""
    rows = []
    for label, words in facts.items():
        option, index, time = _PROCESS_LINES.get(label, ("", "", ""))
        if label == "Equation":
            equation, _, remark = words.partition(", w")
            is_formula = " the " not in equation and " of " not in equation.replace("sum of", "")
            if is_formula:
                rows += latex.equation_rows(equation.replace("sum of", "sum"))
                rows += latex.text_rows("", f"w{remark}") if remark else []
                continue
        if label == "Deaths" and _names_likelihood(words, likelihood):
            rows.append(latex.deaths_row(likelihood))
        elif stated := _processes(getattr(model, option, None), index, time):
            rows += stated
        else:
            rows += latex.text_rows(label, words)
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
    if type(process) is RandomWalk:
        rows = [f"{now} &= {before} + {f'{drift} + ' * process.drift}{error}"]
        if process.steps == "student":
            errors = rf"\operatorname{{StudentT}}(\nu,\ 0,\ {sigma})"
        if process.correlated and index == "kappa":
            errors += r", \quad \text{correlated between any several indices}"
    elif type(process) is ARIMA:
        p, d, q = process.order
        differenced = {0: "", 1: r"\Delta ", 2: r"\Delta^2 "}[d] + now
        centred = rf"\bigl({differenced} - {drift}\bigr)" if process.drift else differenced
        left, right = _lags(r"\phi", "-", p), _lags(r"\theta", "+", q)
        rows = [rf"{left}{centred} &= {right}{error}, \quad B \text{{ the lag}}"]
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
        rows += latex.text_rows("", f"on the last {process.window} values")
    return rows


def _lags(coefficient: str, sign: str, order: int) -> str:
    """A polynomial in the lag operator B."""
    powers = ["B", *(f"B^{{{lag}}}" for lag in range(2, order + 1))][:order]
    terms = [f"{coefficient}_{{{lag}}} {power}" for lag, power in enumerate(powers, start=1)]
    return rf"({f' {sign} '.join(['1', *terms])}) \, " if order else ""
