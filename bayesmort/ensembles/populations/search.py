"""Searching a pool for the group that best forecasts one population."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr

from bayesmort.data import MortalityData
from bayesmort.ensembles.populations.composite import Plan, TargetComposite
from bayesmort.ensembles.populations.group_risks import RISKS, GroupFits, best_groups, mean_risk
from bayesmort.ensembles.target import missing_year_notes, require_same_span
from bayesmort.ensembles.weighted_mean import member_weights
from bayesmort.errors import check_choice, check_integer
from bayesmort.likelihoods import LikelihoodOption
from bayesmort.models.joint import LiLee
from bayesmort.models.joint.cells import MINIMUM_YEARS, log_rates, target_name
from bayesmort.models.joint.shift_search import modelling_years
from bayesmort.models.shared.gaps import bridge, years_with_data
from bayesmort.models.shared.grid_checks import check_grid
from bayesmort.models.shared.levels import chosen_level_prior
from bayesmort.priors import Prior
from bayesmort.results.fit import Fit


@dataclass(frozen=True, kw_only=True)
class PopulationSearch(TargetComposite):
    """Choose a target's partners by deletion, substitution and addition (Meng 2022, chapter 2).

    For each number of specific terms and each size of group, the search finds the group whose
    `LiLee(common="average", coherent=False)` fits the target best before the validation years. The
    one that forecasts those years best is fitted to all years, as `fit.members["LiLee"]`. The fit
    and its forecast are of the target alone.

    Parameters
    ----------
    target
        The population to forecast; by default the first of the pool.
    risk
        The error of the log rates that both steps minimise: "mse", "mae", "mspe" or "mape".
    max_size
        The largest group, with the target.
    max_specific
        The most terms of the target's own. Its partners have one each.
    validation_horizon
        The last years, which are held back from the search.
    shortlist
        A substitution pairs this many of the best deletions with as many of the best additions.
        None tries every pair, as the thesis does, and takes about five times as long.
    likelihood, priors
        Those of the final `LiLee`.
    shocks, shock_fade, shock_lasting
        As in `Model`.

    See Also
    --------
    selection : What was chosen.
    TimeShiftEnsemble : Averages over partners.

    References
    ----------
    Meng, Y. (2022). Mortality prediction using statistical learning approaches. PhD thesis,
    University of Waterloo.

    Examples
    --------
    >>> import bayesmort as bm
    >>> sexes = {sex: bm.load_denmark(sex).select(ages=(70, 79)) for sex in ("female", "male")}
    >>> pool = bm.combine(sexes)
    >>> bm.PopulationSearch(target="male").fit(pool, "ml").forecast(20, seed=1).central.shape
    (10, 20)
    """

    risk: Literal["mse", "mae", "mspe", "mape"] = "mse"
    max_size: int = 30
    max_specific: int = 5
    validation_horizon: int = 9
    shortlist: int | None = 8
    likelihood: LikelihoodOption = "negative_binomial"

    def __post_init__(self) -> None:
        check_choice("risk", self.risk, RISKS)
        for name in ("max_size", "max_specific", "validation_horizon"):
            check_integer(name, getattr(self, name))
        if self.shortlist is not None:
            check_integer("shortlist", self.shortlist)
        super().__post_init__()

    @property
    def _joint(self) -> LiLee:
        return LiLee(coherent=False, common="average", likelihood=self.likelihood)

    def _describe(self) -> dict[str, str]:
        return {
            "Target": self.target or "the first population",
            "Search": f"groups of up to {self.max_size} and up to {self.max_specific} specific "
            f"terms, by {self.risk} on the last {self.validation_horizon} years",
            **self._joint._describe(),
        }

    def _default_priors(self) -> dict[str, Prior]:
        return self._joint.replace(priors=chosen_level_prior(self.priors))._default_priors()

    def _accept(self, data: MortalityData) -> MortalityData:
        data = super()._accept(data)
        require_same_span(data, self.name)
        check_grid(self.name, data, interpolates=True, minimum_years=MINIMUM_YEARS)
        return data

    def _prepare(self, data: MortalityData) -> xr.Dataset:
        count = modelling_years(data, self.validation_horizon, self.name)
        target = data.populations.index(target_name(data, self.target))
        values = log_rates(data)
        past = np.where(years_with_data(data)[:, None], values, bridge(values))[..., :count]
        fits, observed = GroupFits(past, target), values[target, :, count:]
        # With as many terms as the residuals have rank, every group would fit perfectly.
        most = max(min(self.max_specific, len(data.ages) - 1, count - 2), 1)
        terms = np.arange(1, most + 1)
        sizes = np.arange(1, min(self.max_size, len(values)) + 1)

        included = np.zeros((len(terms), len(sizes), len(values)), dtype=np.int8)
        risk, validation = np.empty((2, len(terms), len(sizes)))
        for row, n_specific in enumerate(terms.tolist()):
            groups = best_groups(fits, n_specific, self.risk, self.max_size, self.shortlist)
            for flags, partners in zip(included[row], groups, strict=True):
                flags[[target, *partners]] = 1
            risk[row] = fits.risks(groups, n_specific, self.risk)
            errors = fits.forecasts(groups, n_specific, observed.shape[1]) - observed
            validation[row] = mean_risk(errors, observed, self.risk)
        # Further terms often forecast alike. A tie goes to the simplest, whatever the rounding.
        best = np.isclose(validation, validation.min(), rtol=1e-9, atol=0)
        row, column = divmod(int(best.argmax()), len(sizes))
        grid = ("n_specific", "size")
        constants = xr.Dataset(
            {
                "included": ((*grid, "population"), included),
                "risk": (grid, risk),
                "validation_risk": (grid, validation),
                "chosen_n_specific": terms[row],
                "chosen_size": sizes[column],
            },
            {"n_specific": terms, "size": sizes, "population": list(data.populations)},
        )
        return constants.merge(member_weights({"LiLee": 1.0}))

    def _notes(self, data: MortalityData, constants: xr.Dataset) -> tuple[str, ...]:
        return super()._notes(data, constants) + missing_year_notes(data)

    def _plan(self, data: MortalityData, constants: xr.Dataset) -> Plan:
        n_specific = int(constants["chosen_n_specific"])
        included = constants["included"].sel(n_specific=n_specific, size=constants["chosen_size"])
        group = [name for name, flag in zip(data.populations, included.values, strict=True) if flag]
        terms = {target_name(data, self.target): n_specific}
        return {"LiLee": (self._joint.replace(n_specific=terms, priors=self.priors), group)}

    def _selection(self, fit: Fit) -> pd.DataFrame:
        constants = fit.constants
        table = constants[["risk", "validation_risk"]].to_dataframe(["n_specific", "size"])
        names = constants["population"].to_numpy()
        partners = (constants["included"].to_numpy() > 0).reshape(len(table), -1)
        partners &= names != fit.data.label
        table.insert(0, "partners", [", ".join(names[flags]) for flags in partners])
        chosen = int(constants["chosen_n_specific"]), int(constants["chosen_size"])
        return table.assign(chosen=table.index.isin([chosen]))
