"""The structural model as rows of LaTeX."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from bayesmort.models import latex
from bayesmort.models.structural.kernels import Shape
from bayesmort.models.terms.kernels import Stationary

# Each period term's letter, and its covariance over the years.
_PERIOD = {"walk": ("w", r"\mathrm{RW}"), "drift": ("d", r"\mathrm{{IAR}}({})"), "year": ("y", "I")}


def equation_rows(
    terms: Sequence[str], shape: Shape, persistence: float, *, has_shocks: bool
) -> list[str]:
    """The rate, and the normal prior of each effect of one population."""

    def matern(length: float) -> str:
        return Stationary("matern32", np.zeros(1), length).latex

    def normal(effect: str, mean: str, parts: dict[str, str], over_years: str = "") -> str:
        scaled = [f"{{{latex.symbol(name)}}}^2 {kernel}" for name, kernel in parts.items()]
        covariance = " + ".join(scaled)
        if over_years:
            covariance = rf"[{covariance}] \otimes {over_years}"
        return rf"{effect} &\sim \operatorname{{Normal}}\bigl({mean},\ {covariance}\bigr)"

    def over_ages(term: str) -> dict[str, str]:
        return {
            f"{term}_broad": matern(shape.broad_length),
            f"{term}_local": matern(shape.local_length),
        }

    level = {"level_smooth": matern(shape.level_length), "level_rough": "I"}
    summands = [r"\alpha_x", r"\beta_x (t - T)"]
    rows = [
        normal(r"\alpha", r"\bar{\alpha} + a + b x", level),
        normal(r"\beta", r"\bar{\beta}", over_ages("slope")),
    ]
    for term in [term for term in terms if term in _PERIOD]:
        letter, over_years = _PERIOD[term]
        if term == "drift":
            over_years = over_years.format(latex.number(persistence))
        summands.append(f"{letter}_{{x,t}}")
        rows.append(normal(letter, "0", over_ages(term), over_years))
    if "cohort" in terms:
        smooth = matern(shape.smooth_cohort_length)
        rough = Stationary("matern12", np.zeros(1), shape.rough_cohort_length).latex
        summands.append(r"c_x \gamma_{t-x}")
        rows.append(normal(r"\gamma", "0", {"cohort_smooth": smooth, "cohort_rough": rough}))
        if shape.youth_ends:
            summands.append(r"c'_x \gamma'_{t-x}")
            rows.append(normal(r"\gamma'", "0", {"cohort_young": smooth}))
    if has_shocks:
        summands.append("s_{x,t}")
    return [*latex.sum_rows(r"\log m_{x,t}", summands), *rows]
