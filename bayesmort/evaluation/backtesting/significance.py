"""Tests of whether one forecaster is better than another."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from bayesmort._support.display import as_html, as_text
from bayesmort.errors import ArgumentError


def diebold_mariano(differences: np.ndarray, lags: int) -> tuple[float, float]:
    """The statistic of a series of loss differences, and the p-value against a negative mean.

    With n differences and h = lags + 1, the mean is divided by its standard error from `lags`
    autocovariances, multiplied by sqrt((n + 1 - 2 h + h (h - 1) / n) / n) and referred to Student's
    t on n - 1 degrees of freedom (Harvey, Leybourne and Newbold 1997). If the autocovariances sum
    to no positive variance, they get Bartlett's weights.
    """
    count, steps, mean = len(differences), lags + 1, differences.mean()
    centred = differences - mean
    covariances = np.correlate(centred, centred, "full")[count - 1 : count + lags] / count
    variance = 2 * covariances.sum() - covariances[0]
    if variance <= 0:
        variance = 2 * covariances @ (1 - np.arange(steps) / steps) - covariances[0]
    correction = (count + 1 - 2 * steps + steps * (steps - 1) / count) / count
    with np.errstate(divide="ignore"):
        statistic = 0.0 if mean == 0 else mean * np.sqrt(correction * count / variance)
    return float(statistic), float(special.stdtr(count - 1, statistic))


def diebold_mariano_table(differences: pd.Series, lags: int) -> pd.DataFrame:
    """The test in each population, from loss differences indexed by population and time."""
    rows = {}
    for name, part in differences.groupby("population", observed=True):
        if len(part) < lags + 2:
            raise ArgumentError(
                f"The test needs at least {lags + 2} {differences.index.names[1]}s for {lags} "
                f"lags, and {name} has {len(part)}. Add origins, keep shorter horizons with "
                "select(horizon=...), or set lags=."
            )
        values = part.to_numpy()
        rows[name] = (values.mean(), *diebold_mariano(values, lags), len(part), lags)
    columns = ["difference", "statistic", "p_value", "length", "lags"]
    return pd.DataFrame.from_dict(rows, "index", columns=columns).rename_axis("population")


@dataclass(frozen=True, eq=False, repr=False)
class RankTest:
    """Whether k models differ over N blocks, by their ranks within each.

    Attributes
    ----------
    friedman, friedman_p_value
        Friedman's statistic, corrected for ties, on chi-squared with k - 1 degrees of freedom.
    iman_davenport, iman_davenport_p_value
        (N - 1) chi2 / (N (k - 1) - chi2), on F with k - 1 and (k - 1) (N - 1) degrees of freedom.
    critical_difference
        Bonferroni-Dunn: a mean rank this far from the control's, z sqrt(k (k + 1) / (6 N)), differs
        from it.
    control
        The model that the others are compared with.
    ranks
        For each model, best first: `mean_rank`, the Bonferroni-adjusted `p_value` of its distance
        from the control, and whether it `differs`.

    See Also
    --------
    friedman_test, Backtest.friedman : Make one.

    Examples
    --------
    >>> import bayesmort as bm
    >>> import pandas as pd
    >>> test = bm.friedman_test(pd.DataFrame({"good": [1, 2, 1, 3], "bad": [2, 4, 3, 5]}))
    >>> test.control, test.friedman
    ('good', 4.0)
    """

    friedman: float
    friedman_p_value: float
    iman_davenport: float
    iman_davenport_p_value: float
    critical_difference: float
    control: str
    ranks: pd.DataFrame

    def _facts(self) -> dict[str, str]:
        return {
            "Friedman": f"{self.friedman:.2f}, p = {self.friedman_p_value:.2g}",
            "Iman-Davenport": f"{self.iman_davenport:.2f}, p = {self.iman_davenport_p_value:.2g}",
            "Bonferroni-Dunn": f"ranks {self.critical_difference:.2f} from {self.control} differ",
            "Mean ranks": "\n".join(
                f"{row.mean_rank:.2f}  {row.Index}{' (differs)' if row.differs else ''}"
                for row in self.ranks.itertuples()
            ),
        }

    def __repr__(self) -> str:
        return as_text("Test of ranks", self._facts())

    def _repr_html_(self) -> str:
        return as_html("Test of ranks", self._facts())


def rank_test(losses: pd.DataFrame, control: str | None, significance: float) -> RankTest:
    """Test a table with a row for each block and a column for each model. NaN ranks last."""
    ranks = losses.rank(axis="columns", na_option="bottom")
    blocks, models = ranks.shape
    means, middle = ranks.mean(), (models + 1) / 2
    total = ((ranks - middle) ** 2).to_numpy().sum()
    chi2 = (models - 1) * blocks**2 * ((means - middle) ** 2).sum() / total if total else 0.0
    rest = blocks * (models - 1) - chi2
    ratio = (blocks - 1) * chi2 / rest if rest > 1e-9 else np.inf
    control = str(means.idxmin()) if control is None else control
    error = np.sqrt(models * (models + 1) / (6 * blocks))
    distance = (means - means[control]).abs() / error
    p_values = np.minimum(2 * (models - 1) * special.ndtr(-distance), 1.0)
    table = pd.DataFrame({"mean_rank": means, "p_value": p_values})
    return RankTest(
        float(chi2),
        float(special.chdtrc(models - 1, chi2)),
        float(ratio),
        float(special.fdtrc(models - 1, (models - 1) * (blocks - 1), ratio)),
        float(-special.ndtri(significance / (2 * (models - 1))) * error),
        control,
        table.assign(differs=p_values < significance).sort_values("mean_rank", kind="stable"),
    )
