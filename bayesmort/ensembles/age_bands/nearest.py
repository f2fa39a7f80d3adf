"""The series that run most nearly parallel to each age's, in any population."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr

from bayesmort.data import MortalityData
from bayesmort.ensembles.age_bands.base import complete_log_rates
from bayesmort.ensembles.age_bands.series import (
    Fold,
    centre,
    nested_terms,
    set_term,
    smooth_sizes,
    validation_errors,
    variance_distances,
)
from bayesmort.ensembles.age_bands.validated import ValidatedAgeSets
from bayesmort.ensembles.target import require_same_span
from bayesmort.errors import ArgumentError, check_integer
from bayesmort.models.contract.traits import Traits
from bayesmort.models.joint.cells import require_pool, target_name
from bayesmort.results.fit import Fit


@dataclass(frozen=True, kw_only=True)
class NearestAges(ValidatedAgeSets):
    """Forecast each age from a Lee-Carter model of its nearest series (Meng 2022, chapter 5).

    The distance between two series of log rates is the variance over years of their difference.
    The candidates are the ages of one population, or of every population of a pool. Blocked
    cross-validation chooses how many to take. method="ml" is least squares on the log rates. The
    Bayesian methods take each set's classical index as observed.

    Parameters
    ----------
    target
        In a pool, the population to forecast; by default the first.
    max_neighbours
        The most series that an age may borrow from.
    n_subsets, subset_size
        Give `n_subsets` for the random-subset ensemble, which needs no cross-validation: it draws
        that many subsets of `subset_size` series from the `max_neighbours` nearest, and averages
        the fits. None takes two thirds of them. The subsets depend on the fit's seed. The thesis
        has `max_neighbours=150, n_subsets=100`.
    n_folds, gap
        The blocks of years, and the years left out on each side of the one that is scored.
    smoothing
        The radius in ages of the moving average of the sizes; 0 for none.
    likelihood
        "negative_binomial", "poisson" or "binomial".
    priors
        Priors that replace the defaults of the same name. `print(model)` lists them.
    shocks, shock_fade, shock_lasting
        As in `Model`.

    See Also
    --------
    AgeBands : Sets of neighbouring ages.
    selection : What was chosen.

    References
    ----------
    Meng, Y. (2022). Mortality prediction using statistical learning approaches. PhD thesis,
    University of Waterloo.

    Examples
    --------
    >>> import bayesmort as bm
    >>> sexes = {sex: bm.load_denmark(sex).select(ages=(70, 79)) for sex in ("female", "male")}
    >>> pool = bm.combine(sexes)
    >>> bm.NearestAges(target="male").fit(pool, "ml").forecast(20, seed=1).central.shape
    (10, 20)
    """

    max_neighbours: int = 100
    n_subsets: int | None = None
    subset_size: int | None = None

    def __post_init__(self) -> None:
        check_integer("max_neighbours", self.max_neighbours, 0)
        size = 0 if self.subset_size is None else check_integer("subset_size", self.subset_size)
        if self.n_subsets is not None:
            check_integer("n_subsets", self.n_subsets)
            if size > self.max_neighbours:
                raise ArgumentError(
                    f"subset_size ({size}) must not exceed max_neighbours "
                    f"({self.max_neighbours}), since a subset is drawn from the neighbours."
                )
        super().__post_init__()

    @property
    def traits(self) -> Traits:
        return replace(super().traits, takes_pool=True)

    def _describe(self) -> dict[str, str]:
        lines = {"Neighbours": f"up to {self.max_neighbours}", "Validation": self._validation}
        if self.n_subsets is not None:
            size = self.subset_size or "two thirds"
            subsets = f"{self.n_subsets} random subsets, each {size} of the nearest"
            lines = {"Neighbours": f"{subsets} {self.max_neighbours}"}
        return lines | super()._describe()

    def _accept(self, data: MortalityData) -> MortalityData:
        data = super()._accept(data)
        if self.target is not None:
            require_pool(data, "NearestAges with a target")
        require_same_span(data, self.name)
        return data

    def _search(self, data: MortalityData, seed: int) -> tuple[np.ndarray, xr.Dataset]:
        n_ages, names = len(data.ages), data.populations or (data.label or "own",)
        series = centre(complete_log_rates(data)).reshape(-1, len(data.years))
        target = names.index(target_name(data, self.target)) if data.populations else 0
        target_rows = target * n_ages + np.arange(n_ages)
        distances = variance_distances(series[target_rows], series)
        # An age comes first in its own set, even beside an exact copy.
        distances[np.arange(n_ages), target_rows] = -1
        nearest = np.argsort(distances, axis=1, kind="stable")[:, : self.max_neighbours + 1]
        if self.n_subsets is None:
            terms, shares, choices = self._validated(series, nearest, self._folds(data))
        else:
            terms, shares = self._averaged(series, nearest, np.random.default_rng(seed))
            choices = xr.Dataset()
        dims = ("age", "source_population", "source_age")
        choices["included"] = (dims, shares.reshape(n_ages, len(names), n_ages).astype(np.float32))
        return terms[None], choices.assign_coords(
            source_population=list(names), source_age=data.ages
        )

    def _validated(
        self, series: np.ndarray, nearest: np.ndarray, folds: list[Fold]
    ) -> tuple[np.ndarray, np.ndarray, xr.Dataset]:
        errors = np.zeros(nearest.shape)
        for fold in folds:
            training = centre(series[:, fold.training])
            for row, members in zip(errors, nearest, strict=True):
                terms = nested_terms(training[members])
                row += validation_errors(series[members[0]], terms[None], fold)
        best = errors.argmin(axis=1) + 1
        terms = np.empty((len(nearest), series.shape[1]))
        shares = np.zeros((len(nearest), len(series)))
        for age, size in enumerate(smooth_sizes(best, self.smoothing)):
            members = nearest[age, :size]
            terms[age], shares[age, members] = set_term(series[members[0]], series[members]), 1
        choices = xr.Dataset(
            {"best_size": ("age", best), "validation_sse": (("age", "candidate_size"), errors)},
            {"candidate_size": np.arange(1, nearest.shape[1] + 1)},
        )
        return terms, shares, choices

    def _averaged(
        self, series: np.ndarray, nearest: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """A random walk's forecast is linear in it, so the mean term gives the mean forecast."""
        itself, others = nearest[:, :1], nearest[:, 1:]
        size, count = self.subset_size or round(others.shape[1] * 2 / 3), self.n_subsets or 1
        terms, times = (
            np.zeros((len(itself), series.shape[1])),
            np.zeros((len(itself), len(series))),
        )
        for _ in range(count):
            members = np.hstack([itself, rng.permuted(others, axis=1)[:, :size]])
            terms += set_term(series[itself[:, 0]], series[members])
            times[np.arange(len(itself))[:, None], members] += 1
        return terms / count, times / count

    def _selection(self, fit: Fit) -> pd.DataFrame:
        included, sources = (
            fit.constants["included"].astype(float),
            ("source_population", "source_age"),
        )
        size = included.sum(sources)
        from_target = included.sel(source_population=fit.data.label or "own").sum("source_age")
        columns = {
            "size": size,
            "best_size": fit.constants.get("best_size", size),
            "from_others": size - from_target,
            "mean_age": (included * included["source_age"]).sum(sources) / size,
        }
        return pd.DataFrame({name: values.to_series() for name, values in columns.items()})
