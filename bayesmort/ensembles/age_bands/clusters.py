"""Clusters of ages that improve alike."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr

from bayesmort.data import MortalityData
from bayesmort.ensembles.age_bands.base import AgeSets, complete_log_rates
from bayesmort.ensembles.age_bands.series import centre, set_term
from bayesmort.ensembles.clustering import k_means, numbered_in_order
from bayesmort.errors import DataError, check_choice, check_integer
from bayesmort.results.fit import Fit

_MAX_CLUSTERS = 9


@dataclass(frozen=True, kw_only=True)
class AgeClusters(AgeSets):
    """A Lee-Carter model for each cluster of ages (Meng 2022, section 4.3.1).

    Ages are clustered by the mean and the variance of the yearly change in their log rate.
    method="ml" is least squares on the log rates. The Bayesian methods take each cluster's
    classical index as observed.

    Parameters
    ----------
    clustering
        "mixture" for a Gaussian mixture, "kmeans", or "ward".
    n_clusters
        None chooses up to 9: by BIC for the mixture, and by the mean silhouette for the others.
    likelihood
        "negative_binomial", "poisson" or "binomial".
    priors
        Priors that replace the defaults of the same name. `print(model)` lists them.
    shocks, shock_fade, shock_lasting
        As in `Model`.

    See Also
    --------
    AgeBands : A set for each age.
    selection : What was chosen.

    References
    ----------
    Meng, Y. (2022). Mortality prediction using statistical learning approaches. PhD thesis,
    University of Waterloo.

    Examples
    --------
    >>> import bayesmort as bm
    >>> data = bm.load_denmark("male").select(ages=(70, 79))
    >>> bm.AgeClusters(clustering="ward").fit(data, "ml").forecast(20, seed=1).central.shape
    (10, 20)
    """

    clustering: Literal["mixture", "kmeans", "ward"] = "mixture"
    n_clusters: int | None = None

    def __post_init__(self) -> None:
        check_choice("clustering", self.clustering, ("mixture", "kmeans", "ward"))
        if self.n_clusters is not None:
            check_integer("n_clusters", self.n_clusters)
        super().__post_init__()

    def _describe(self) -> dict[str, str]:
        count = self.n_clusters or f"up to {_MAX_CLUSTERS}"
        return {"Clusters": f"{count}, by {self.clustering}", **super()._describe()}

    def _search(self, data: MortalityData, seed: int) -> tuple[np.ndarray, xr.Dataset]:
        target_rates = centre(complete_log_rates(data))
        changes = np.diff(target_rates)
        points = np.column_stack([changes.mean(axis=1), changes.var(axis=1, ddof=1)])
        clusters = numbered_in_order(self._clusters(points))
        terms = np.empty_like(target_rates)
        for members in clusters == np.unique(clusters)[:, None]:
            terms[members] = set_term(target_rates[members], target_rates[members])
        choices = {
            "cluster": clusters,
            "mean_change": points[:, 0],
            "variance_of_change": points[:, 1],
        }
        return terms[None], xr.Dataset({name: ("age", values) for name, values in choices.items()})

    def _clusters(self, points: np.ndarray) -> np.ndarray:
        distinct = len(np.unique(points.round(12), axis=0))
        if self.n_clusters is not None and self.n_clusters > distinct:
            raise DataError(
                f"The data have {distinct} distinct ages. Set n_clusters to at most that."
            )
        # A mixture's component needs three points for its covariance.
        most = min(_MAX_CLUSTERS, distinct // 3)
        if (self.n_clusters or most) <= 1:
            return np.zeros(len(points), dtype=int)
        if self.n_clusters is not None:
            return self._split(points, self.n_clusters)[1]
        counts = range(1 if self.clustering == "mixture" else 2, most + 1)
        return min((self._split(points, count) for count in counts), key=lambda pair: pair[0])[1]

    def _split(self, points: np.ndarray, count: int) -> tuple[float, np.ndarray]:
        """A criterion that is lower for a better split, and the labels."""
        from sklearn.cluster import AgglomerativeClustering
        from sklearn.metrics import silhouette_score
        from sklearn.mixture import GaussianMixture

        if self.clustering == "mixture":
            # The mixture is blind to units, but its floor on the variances is not.
            scaled = points / np.maximum(points.std(axis=0), 1e-12)
            mixture = GaussianMixture(count, n_init=3, max_iter=1000, random_state=0).fit(scaled)
            return mixture.bic(scaled), mixture.predict(scaled)
        if self.clustering == "kmeans":
            labels = k_means(points, count, starts=10)
        else:
            labels = AgglomerativeClustering(count, linkage="ward").fit_predict(points)
        return (-silhouette_score(points, labels) if count < len(points) else 0.0), labels

    def _selection(self, fit: Fit) -> pd.DataFrame:
        return fit.constants[["cluster", "mean_change", "variance_of_change"]].to_dataframe()
