"""Li and Lee's augmented common factor model."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

import xarray as xr

from bayesmort.data import MortalityData
from bayesmort.errors import DataError, check_choice, check_integer
from bayesmort.models.joint.base import JointModel
from bayesmort.models.joint.common_factor import CommonFactor, common_factor_priors
from bayesmort.models.joint.smooth_loadings import POSITIVE_PRIORS, SMOOTH_PRIORS
from bayesmort.models.joint.timeline import Timeline
from bayesmort.models.shared.gaps import years_with_data
from bayesmort.models.shared.levels import level_priors
from bayesmort.priors import Prior
from bayesmort.results.draws import BAYESIAN_METHODS
from bayesmort.results.fit import Fit


@dataclass(frozen=True, kw_only=True)
class LiLee(JointModel):
    """log m(p, x, t) = alpha(p, x) + beta(x) kappa(t) + sum_j b_j(p, x) k_j(p, t).

    The augmented common factor model of Li and Lee (2005), with several specific terms as in Meng
    (2022, section 2.2.1). The common index is a random walk with drift. method="ml" is their
    two-stage singular value decomposition of the log rates. Populations may cover different years.

    Parameters
    ----------
    n_specific
        The terms of each population's own. A dictionary gives them by population, with 1 for those
        that it leaves out.
    coherent
        True makes each specific index a stationary AR(1), so that the ratios between populations
        settle. False lets it trend.
    common
        How method="ml" finds the common term: from the "pooled" deaths and exposures (Li and Lee),
        or as the "average" of the populations' own Lee-Carter terms (Meng).
    loadings
        What the Bayesian methods centre the loadings' prior on. "classical" takes their "ml"
        estimates, which samples easily and gives intervals that are a little too narrow. "smooth"
        takes fixed profiles, so that the prior reads no deaths; large populations may not converge.
        "positive" is "smooth" with a first own loading that cannot change sign, and with own trends
        that cancel. It converges readily, but forecasts worse where the populations' trends differ.
    likelihood
        "negative_binomial", with a dispersion for each population, "poisson" or "binomial".
    priors
        Priors that replace the defaults of the same name. `print(model)` lists them.
    shocks, shock_fade, shock_lasting
        As in `Model`.

    See Also
    --------
    CommonAgeEffect : Shared loadings, and no common index.
    PopulationGroups : A model for each group of a large pool.

    References
    ----------
    Li, N. and Lee, R. (2005). Coherent mortality forecasts for a group of populations: An extension
    of the Lee-Carter method. Demography 42(3), 575-594.

    Examples
    --------
    >>> import bayesmort as bm
    >>> sexes = {sex: bm.load_denmark(sex).select(ages=(70, 79)) for sex in ("female", "male")}
    >>> pool = bm.combine(sexes)
    >>> bm.LiLee().fit(pool, "ml").forecast(20, seed=1).central.shape
    (2, 10, 20)
    """

    n_specific: int | Mapping[str, int] = 1
    coherent: bool = True
    common: Literal["pooled", "average"] = "pooled"
    loadings: Literal["classical", "smooth", "positive"] = "classical"

    def __post_init__(self) -> None:
        if isinstance(self.n_specific, Mapping):
            counts = {
                name: check_integer(f"n_specific[{name!r}]", count, 0)
                for name, count in self.n_specific.items()
            }
            object.__setattr__(self, "n_specific", counts)
        else:
            check_integer("n_specific", self.n_specific, 0)
        check_choice("coherent", self.coherent, (True, False))
        check_choice("common", self.common, ("pooled", "average"))
        check_choice("loadings", self.loadings, ("classical", "smooth", "positive"))
        super().__post_init__()

    def _describe(self) -> dict[str, str]:
        return {
            "Equation": "log m(p, x, t) = alpha(p, x) + beta(x) kappa(t)"
            + (" + sum_j specific_beta_j(p, x) specific_kappa_j(p, t)" * (self.n_specific != 0)),
            "Deaths": self._count_likelihood.description,
            "Indices": "kappa is a random walk with drift; each specific_kappa "
            + ("is a stationary AR(1)" if self.coherent else "may trend"),
            "Constraints": "beta sums to 1 and every index to 0; the classical specific_beta has "
            f"length 1; {self._loadings_in_words}",
        }

    @property
    def _loadings_in_words(self) -> str:
        if self.loadings == "classical":
            return "a graph keeps the classical split between common and specific loadings"
        words = "in a graph the loadings are smooth around fixed profiles"
        if self.loadings == "smooth" or self.n_specific == 0:
            return words
        words += ", and each first specific_beta is positive"
        counts = self.n_specific.values() if isinstance(self.n_specific, Mapping) else ()
        if self.coherent and all(counts):
            words += "; the slopes of the first specific_kappa sum to 0 over the populations"
        return words

    def _default_priors(self) -> dict[str, Prior]:
        priors = common_factor_priors(coherent=self.coherent, specific=self.n_specific != 0)
        if self.loadings != "classical":
            changed = SMOOTH_PRIORS if self.loadings == "smooth" else POSITIVE_PRIORS
            priors = {name: changed.get(name, prior) for name, prior in priors.items()}
        return level_priors(self.priors) | priors | super()._default_priors()

    def _accept(self, data: MortalityData) -> MortalityData:
        data = super()._accept(data)
        used = years_with_data(data)
        for name, count, years in zip(data.populations, self._counts(data), used, strict=True):
            if count > (most := min(len(data.ages), years.sum() - 1)):
                raise DataError(
                    f"n_specific is {count} for {name}, whose ages and years allow {most}. Ask for "
                    "fewer terms, or select more data."
                )
        reached = used[0]
        for _ in data.populations:
            reached = used[(used & reached).any(axis=1)].any(axis=0)
        if not (linked := (used & reached).any(axis=1)).all():
            raise DataError(
                f"No chain of shared years links {data.populations[linked.argmin()]} to "
                f"{data.populations[0]}, so they have no common index. Fit them apart."
            )
        return data

    def _fit_notes(self, fit: Fit) -> tuple[str, ...]:
        notes, used = super()._fit_notes(fit), years_with_data(fit.data)
        is_positive = self.loadings == "positive" and fit.method in BAYESIAN_METHODS
        if not is_positive or (used == used[0]).all():
            return notes
        return (
            *notes,
            'The populations cover different years, and loadings="positive" can then lose much of '
            'the common trend. Select the years that all have, or use loadings="classical".',
        )

    def _counts(self, data: MortalityData) -> tuple[int, ...]:
        if not isinstance(self.n_specific, Mapping):
            return (self.n_specific,) * len(data.populations)
        for name in self.n_specific:
            check_choice("A population in n_specific", name, data.populations)
        return tuple(self.n_specific.get(name, 1) for name in data.populations)

    def _structure(self, data: MortalityData, constants: xr.Dataset) -> CommonFactor:
        timeline = Timeline((0,) * len(data.populations))
        return CommonFactor(
            timeline,
            self._counts(data),
            self.coherent,
            averaged=self.common == "average",
            smooth=self.loadings != "classical",
            positive=self.loadings == "positive",
        )
