"""A model as it could have been specified in an earlier year."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import fields, replace
from typing import Any

from bayesmort.errors import DataError
from bayesmort.inference.options import FitOptions
from bayesmort.models.contract.base import Model, fit_quietly
from bayesmort.results.fit import Fit
from bayesmort.specification import Specification


def without_hindsight(model: Model, last_year: int, options: FitOptions) -> Model:
    """The model with each fit among its options, such as a reference, refitted up to `last_year`.

    A classical fit is refitted as one, and any other with `options`.
    """

    def refitted(fit: Fit) -> Fit:
        ends = fit.data.years + fit.data.year_widths - 1
        if ends[-1] <= last_year:
            return fit
        if ends[0] > last_year:
            raise DataError(
                f"The reference starts in {fit.data.years[0]}, after the origin {last_year}. "
                "Choose later origins."
            )
        data = fit.data.select(years=(None, int(ends[ends <= last_year][-1])))
        refit_options = FitOptions("ml", options.seed) if fit.method == "ml" else options
        return fit_quietly(
            without_hindsight(fit.model, last_year, refit_options), data, refit_options
        )

    return with_fits(model, refitted)


def with_fits(value: Any, change: Callable[[Fit], Fit]) -> Any:
    """A specification with each fit in it changed; the same object if none was."""
    if isinstance(value, Fit):
        return change(value)
    before = _parts(value)
    after = {name: with_fits(item, change) for name, item in before.items()}
    if all(after[name] is item for name, item in before.items()):
        return value
    if isinstance(value, Specification):
        return replace(value, **after)  # type: ignore[type-var]
    return after if isinstance(value, Mapping) else tuple(after.values())


def is_fitted_by_amounts(value: Any) -> bool:
    """Whether a model, or any model inside it, has the option `amounts=True`."""
    parts = _parts(value)
    return parts.get("amounts") is True or any(map(is_fitted_by_amounts, parts.values()))


def _parts(value: Any) -> dict[Any, Any]:
    """The options of a specification, or the items of a collection."""
    if isinstance(value, Specification):
        options = fields(value)  # type: ignore[arg-type]
        return {field.name: getattr(value, field.name) for field in options if field.init}
    if isinstance(value, Mapping):
        return dict(value)
    return dict(enumerate(value)) if isinstance(value, tuple) else {}
