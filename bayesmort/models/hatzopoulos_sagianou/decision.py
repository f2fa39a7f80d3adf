"""Choosing among fits on several criteria at once (Sagianou 2022, section 5.2.4)."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from bayesmort.errors import ArgumentError
from bayesmort.models.hatzopoulos_sagianou.regression import LinkedCounts
from bayesmort.models.hatzopoulos_sagianou.residual_tests import passed, share_passed

CRITERIA = ("tests_by_year", "tests_by_age", "aicc", "aic", "bic")
_BENEFITS = np.array([True, True, False, False, False])


def saw(table: np.ndarray, weights: np.ndarray, benefits: np.ndarray) -> np.ndarray:
    """Simple additive weighting of options (row): r / max r for benefits, 1 - that for costs."""
    shares = _share(table, table.max(axis=0))
    return np.where(benefits, shares, 1 - shares) @ weights


def topsis(table: np.ndarray, weights: np.ndarray, benefits: np.ndarray) -> np.ndarray:
    """Each option's distance from the worst ideal, over its distances from the worst and best."""
    values = _share(table, np.linalg.norm(table, axis=0)) * weights * np.where(benefits, 1, -1)
    to_best = np.linalg.norm(values - values.max(axis=0), axis=1)
    to_worst = np.linalg.norm(values - values.min(axis=0), axis=1)
    return _share(to_worst, to_best + to_worst)


def _share(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    return part / np.where(whole > 0, whole, 1.0)


METHODS = {"saw": saw, "topsis": topsis}


def log_likelihood(cells: LinkedCounts, predictor: np.ndarray) -> float:
    return _likelihood_and_residuals(cells, predictor)[0]


def criteria(cells: LinkedCounts, predictor: np.ndarray, n_parameters: int) -> dict[str, float]:
    """`CRITERIA` and their parts. The tests take deviance residuals scaled to a variance of 1."""
    likelihood, residuals = _likelihood_and_residuals(cells, predictor)
    count = cells.used.sum()
    aic = 2 * n_parameters - 2 * likelihood
    aicc = aic + 2 * n_parameters * (n_parameters + 1) / max(count - n_parameters - 1, 1)
    bic = n_parameters * np.log(count) - 2 * likelihood
    residuals = _share(residuals, np.sqrt(np.nanmean(residuals**2)))
    tests = {"year": passed(residuals.T), "age": passed(residuals)}
    return {
        **{f"tests_by_{dim}": share_passed(results) for dim, results in tests.items()},
        "aicc": aicc,
        "aic": aic,
        "bic": bic,
        "log_likelihood": likelihood,
        "n_parameters": n_parameters,
        **{
            f"{test}_by_{dim}": float(rows.mean())
            for dim, results in tests.items()
            for test, rows in results.items()
        },
    }


def _likelihood_and_residuals(
    cells: LinkedCounts, predictor: np.ndarray
) -> tuple[float, np.ndarray]:
    counts, used = cells.counts, cells.used
    likelihood = counts.likelihood
    arrays = (
        np.exp(cells.link.log_rates(predictor[used])),
        counts.deaths[used],
        counts.exposure[used],
    )
    residuals = np.full(used.shape, np.nan)
    sizes = np.sqrt(np.maximum(likelihood.deviance(*arrays), 0) * counts.weights[used])
    residuals[used] = np.copysign(sizes, likelihood.pearson_residuals(*arrays))
    classical = likelihood.log_density(*arrays) + likelihood.classical_excess(*arrays[1:])
    return float(counts.weights[used] @ classical), residuals


@dataclass(frozen=True)
class Judge:
    """A method and the weights of the criteria, which are 1 unless given."""

    method: str
    weights: Mapping[str, float]

    def scores(self, rows: Sequence[Mapping[str, float]]) -> np.ndarray:
        table = np.array([[row[name] for name in CRITERIA] for row in rows])
        weights = np.array([self.weights.get(name, 1.0) for name in CRITERIA])
        return METHODS[self.method](table, weights / weights.sum(), _BENEFITS)

    def best(self, rows: Sequence[Mapping[str, float]]) -> int:
        return int(self.scores(rows).argmax())

    def matrix(
        self, values: Sequence[float], rows: Sequence[Mapping[str, float]], chosen: float
    ) -> pd.DataFrame:
        """The decision matrix of one option: a row for each of its values that was tried."""
        table = pd.DataFrame(rows)
        table.insert(0, "value", values)
        table.insert(1, "chosen", table["value"] == chosen)
        table.insert(2, "score", self.scores(rows))
        return table


def matrices_as_constant(matrices: Mapping[str, pd.DataFrame]) -> xr.DataArray:
    """The decision matrices, by the option that each decided, as one array that a file can hold."""
    table = pd.concat(matrices).astype(float)
    labels = {
        "trial": np.array(table.index.get_level_values(0), dtype=str),
        "criterion": np.array(table.columns, dtype=str),
    }
    return xr.DataArray(table.to_numpy(), labels, ("trial", "criterion"))


def matrices_from_constants(constants: xr.Dataset) -> pd.DataFrame:
    if "decision_matrix" not in constants:
        raise ArgumentError(
            "This fit was saved before fits kept their decision matrix, so it has no selection. "
            'Fit it again, with fit.model.fit(fit.data, "ml").'
        )
    table = pd.DataFrame(constants["decision_matrix"].to_pandas())
    table = table.rename_axis(index="option", columns=None).set_index("value", append=True)
    return table.astype({"chosen": bool, "n_terms": int, "n_parameters": int})
