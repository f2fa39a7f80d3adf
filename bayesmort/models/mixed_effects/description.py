"""The whole model, in words and in LaTeX."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from bayesmort.models import latex
from bayesmort.models.mixed_effects.terms import (
    DRIFT_PERSISTENCE,
    EFFECTS,
    PUBLISHED_KERNEL,
    effect_terms,
)
from bayesmort.models.terms.equations import prior_rows
from bayesmort.models.terms.kernels import FAMILIES

# Each kernel at d, the distance over the length scale: in words, and in LaTeX.
_FORMULAS = {
    "matern12": ("exp(-d)", r"e^{-d}"),
    "matern32": ("(1 + sqrt(3) d) exp(-sqrt(3) d)", r"(1 + \sqrt{3} d) \, e^{-\sqrt{3} d}"),
    "matern52": (
        "(1 + sqrt(5) d + 5 d^2 / 3) exp(-sqrt(5) d)",
        r"(1 + \sqrt{5} d + 5 d^2 / 3) \, e^{-\sqrt{5} d}",
    ),
    "squared_exponential": ("exp(-d^2 / 2)", r"e^{-d^2 / 2}"),
}


def _equation(period: bool) -> str:
    terms = "alpha(x) + trend(x) (t - mean year) + gamma(t-x)"
    return f"logit q(x,t) = {terms}{' + kappa(t) + tilt(t) z(x)' * period}"


def describe(
    kernels: Mapping[str, str], period: bool, count_based: bool, usual_schedule: bool
) -> dict[str, str]:
    shape = ' plus the usual shape by age (not by "ml")' * usual_schedule
    means = {"alpha": f"alpha_mean{shape}", "trend": "trend_mean", "gamma": "0"}
    effects = [
        f"{name}: mean {means[name]}, and covariance "
        f"{name}_sd^2 {_FORMULAS[kernels.get(name, PUBLISHED_KERNEL)][0]}"
        for name in EFFECTS
    ]
    facts = {
        "Equation": f"{_equation(period)} + noise",
        "Effects": "\n".join(["Gaussian processes, where d is distance / length", *effects]),
        "Noise": f"normal, with variance {'1/D + ' * count_based}sigma^2",
        "Constraints": "none; the Gaussian processes identify the effects",
    }
    if period:
        facts["Effects"] += "\ngamma also has an independent effect for each cohort: gamma_rough_sd"
        facts["Period"] = (
            "kappa and tilt are each yearly effects plus the running total of a drift,\n"
            f"which is AR(1) with the coefficient {DRIFT_PERSISTENCE}; z is the standardised age"
        )
        facts["Constraints"] = "kappa and tilt have no mean and no linear trend"
    return facts


def equations(
    kernels: Mapping[str, str],
    period: bool,
    count_based: bool,
    usual_schedule: bool,
    usual_level: bool,
) -> list[str]:
    """The rows of LaTeX. The effects' priors are written from the terms that are fitted."""
    variance = "1 / D + " * count_based + r"\sigma^2"
    rows = [
        *latex.equation_rows(_equation(period)),
        rf"\operatorname{{logit}} \bigl(1 - e^{{-D / E}}\bigr) &\sim "
        rf"\operatorname{{Normal}}(\operatorname{{logit}} q(x, t),\ {variance})",
    ]
    alpha_mean = latex.symbol("alpha_mean")
    means = {"alpha": alpha_mean + r" + u - \bar{u}" * usual_schedule}
    means["trend"] = latex.symbol("trend_mean")
    # The form of a term's prior is the same on every grid.
    rows += prior_rows(effect_terms(np.arange(3), np.arange(4), 0, kernels, period), means=means)
    for family in sorted({kernels.get(name, PUBLISHED_KERNEL) for name in EFFECTS}):
        rows.append(
            rf"{FAMILIES[family].latex}(\ell)_{{ij}} &= {_FORMULAS[family][1]}, "
            r"\quad d = |i - j| / \ell"
        )
    if period:
        rows += latex.text_rows(
            "IAR",
            "the covariance of the running total of an AR(1) with variance 1 and coefficient "
            f"{DRIFT_PERSISTENCE}. Each period index is taken less its least-squares line over "
            "the fitted years, and z is the standardised age.",
        )
    if usual_schedule:
        rows += latex.text_rows("u", "the logits of a usual schedule by age; absent by ml")
    if usual_level:
        rows.append(rf"{alpha_mean} &= \bar{{u}} + {latex.symbol('alpha_deviation')}")
    return rows
