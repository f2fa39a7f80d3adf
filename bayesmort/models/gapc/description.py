"""The equation and constraints of a model, in words."""

from __future__ import annotations

from bayesmort.models.gapc.age_functions import NAMED, AgeFunction, is_free
from bayesmort.models.gapc.form import Form
from bayesmort.models.shared.links import LINKS


def describe(form: Form) -> dict[str, str]:
    several = len(form.period_terms) > 1
    terms = ["alpha(x)"] if form.age_level else []
    for number, function in enumerate(form.period_terms, start=1):
        label = str(number) if several else ""
        terms.append(f"{_factor(function, f'beta{label}(x) ')}kappa{label}(t)")
    if form.cohort_term is not None:
        terms.append(f"{_factor(form.cohort_term, _loading_text(form))}gamma(t - x)")
    terms += [f"effect({name}) ({name} - its mean)" for name in form.covariates]
    if form.offset is not None:
        terms.append("offset")
    if form.has_shocks:
        terms.append("shock(x, t)")
    facts = {
        "Equation": f"{LINKS[form.link]}(x, t) = {' + '.join(terms)}",
        "Deaths": form.likelihood.description,
        "Constraints": "\n".join(_constraints(form)) or "none",
        "Period": _period_text(form),
    }
    if form.cohort_term is not None:
        facts["Cohort"] = str(form.cohort)
    covariates = {**form.covariates, **({} if form.offset is None else {"offset": form.offset})}
    if covariates:
        facts["Covariates"] = "\n".join(f"{name}: {values}" for name, values in covariates.items())
    facts["Scaled"] = (
        'priors named "scaled" are on an index times the root mean square of its age function'
    )
    return facts


def _period_text(form: Form) -> str:
    if not isinstance(form.period, tuple):
        return str(form.period)
    return "\n".join(f"kappa{i}: {process}" for i, process in enumerate(form.period, start=1))


def _loading_text(form: Form) -> str:
    if form.pivot_age is None:
        return "cohort_loading(x) "
    return "(pivot_age - x) " if form.linear_loading else f"({form.pivot_age:g} - x) "


def _factor(function: AgeFunction, symbol: str) -> str:
    return NAMED[function][0] if isinstance(function, str) and function in NAMED else symbol


def _constraints(form: Form) -> list[str]:
    free = [is_free(function) for function in form.period_terms]
    lines = []
    if all(free):
        lines.append("sum beta = 1" if len(free) == 1 else "sum beta1 = 1")
    if any(free) and len(free) > 1:
        lines.append("other free betas have length 1; each is orthogonal to the rest")
    if form.age_level:
        lines.append("sum kappa = 0")
    if is_free(form.cohort_term) and not form.linear_loading:
        lines.append("sum cohort_loading = 1")
    if form.cohort_term is not None:
        count = form.typical_cohort_constraints(False)
        if count is None:
            return [*lines, "gamma has no polynomial trend that the other terms can absorb"]
        powers = ["", "c ", *(f"c^{power} " for power in range(2, count))][:count]
        if powers:
            lines.append(" = ".join(f"sum {power}gamma(c)" for power in powers) + " = 0")
        if form.typical_cohort_constraints(True) != count:
            lines.append('sum c gamma(c) = 0, except by method="ml"')
    return lines
