"""Two populations that follow one trend some years apart."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr

from bayesmort.data import MortalityData
from bayesmort.errors import ArgumentError, DataError, check_choice, check_integer
from bayesmort.models.contract.traits import Traits
from bayesmort.models.joint.base import JointModel, Structure
from bayesmort.models.joint.cells import check_target, target_name
from bayesmort.models.joint.common_factor import CommonFactor, common_factor_priors
from bayesmort.models.joint.shift_search import ShiftSearch, check_ages, overlaps, whole_periods
from bayesmort.models.joint.shifted_cbd import ShiftedCBD, shifted_cbd_priors
from bayesmort.models.joint.timeline import Timeline, shift_offsets
from bayesmort.models.shared.levels import level_priors
from bayesmort.priors import Prior
from bayesmort.results.fit import Fit

_EQUATIONS = {
    "acf": "log m(p, x, t) = alpha(p, x) + beta(x) kappa(t - s_p) "
    "+ specific_beta(p, x) specific_kappa(p, t)",
    "cbd": "logit q(p, x, t) = kappa(t - s_p) + (x - mean x) slope(p, t)",
    "m6": "logit q(p, x, t) = kappa(t - s_p) + (x - mean x) slope(p, t) + gamma(p, t - x)",
}
_LONGEST_SHIFT = 200


@dataclass(frozen=True, kw_only=True)
class TimeShift(JointModel):
    """Two populations with a common index kappa, which the partner follows `shift` years later.

    The models ACF-ts, CBD-ts and M6-ts of Meng (2022, sections 3.2 and 3.5.2, appendix B). With a
    negative shift the partner is ahead, and its last years give the target's next values of kappa.
    Both populations are forecast, and they may cover different years.

    Parameters
    ----------
    base
        "acf" is Li-Lee with a shifted common index. "cbd" shares the level of logit q and gives
        each population its own slope in age. "m6" adds a cohort effect for each.
    target
        The population whose calendar the common index keeps; by default the first of the two.
    shift
        The years by which the target is ahead. None chooses it among `shifts`: classical fits
        forecast the years held back, and the least squared error of the two together wins.
    shifts
        The lowest and the highest shift to try.
    validation_horizon
        The years held back for that choice.
    likelihood
        "negative_binomial", with a dispersion for each population, "poisson" or "binomial".
    priors
        Priors that replace the defaults of the same name. `print(model)` lists them.
    shocks, shock_fade, shock_lasting
        As in `Model`.

    See Also
    --------
    TimeShiftEnsemble : The mean over many partners.
    selection : The error of each shift.

    References
    ----------
    Meng, Y. (2022). Mortality prediction using statistical learning approaches. PhD thesis,
    University of Waterloo.

    Examples
    --------
    >>> import bayesmort as bm
    >>> sexes = {sex: bm.load_denmark(sex).select(ages=(70, 79)) for sex in ("female", "male")}
    >>> pool = bm.combine(sexes)
    >>> bm.TimeShift(target="male", shift=-5).fit(pool, "ml").forecast(20, seed=1).central.shape
    (2, 10, 20)
    """

    base: Literal["acf", "cbd", "m6"] = "acf"
    target: str | None = None
    shift: int | None = None
    shifts: tuple[int, int] = (-10, 10)
    validation_horizon: int = 8

    def __post_init__(self) -> None:
        check_choice("base", self.base, _EQUATIONS)
        check_target(self.target)
        if self.shift is not None:
            _check_shift("shift", self.shift)
        if not isinstance(self.shifts, tuple | list) or len(self.shifts) != 2:
            raise ArgumentError(
                f"shifts must be (lowest, highest), such as (-10, 10); got {self.shifts!r}."
            )
        lowest, highest = (_check_shift("Each of shifts", shift) for shift in self.shifts)
        if lowest > highest:
            raise ArgumentError(f"shifts must run from lowest to highest; got {self.shifts!r}.")
        object.__setattr__(self, "shifts", (lowest, highest))
        check_integer("validation_horizon", self.validation_horizon)
        super().__post_init__()

    @property
    def _projects_empty_years(self) -> bool:
        # The shift is chosen on the last years with deaths.
        return True

    @property
    def traits(self) -> Traits:
        return replace(super().traits, target=self.target)

    def _describe(self) -> dict[str, str]:
        chosen = "chosen in {} to {} on the last {} years".format(
            *self.shifts, self.validation_horizon
        )
        return {
            "Equation": _EQUATIONS[self.base],
            "Shift": f"s is 0 for the target, and for its partner {self.shift or chosen}"
            if self.shift != 0
            else "none",
            "Deaths": self._count_likelihood.description,
            "Indices": {
                "acf": "kappa is a random walk with drift; each specific_kappa may trend",
                "cbd": "random walks with drift",
                "m6": "random walks with drift; each gamma is a stationary AR(1)",
            }[self.base],
        }

    def _default_priors(self) -> dict[str, Prior]:
        if self.base == "acf":
            priors = level_priors(self.priors) | common_factor_priors(coherent=False)
            return priors | super()._default_priors()
        return shifted_cbd_priors(cohorts=self.base == "m6") | super()._default_priors()

    def _accept(self, data: MortalityData) -> MortalityData:
        data = super()._accept(data)
        if len(data.populations) != 2:
            raise DataError(
                f"TimeShift takes two populations; got {len(data.populations)}. Choose two with "
                "data.select(population=[...]), or use bm.TimeShiftEnsemble."
            )
        target_name(data, self.target)
        check_ages(data, self.base)
        return data

    def _prepare(self, data: MortalityData) -> xr.Dataset:
        target = data.populations.index(target_name(data, self.target))
        limits = self.shifts if self.shift is None else (self.shift, self.shift)
        pair, periods, width = (
            [target, 1 - target],
            whole_periods(data, limits),
            data.year_widths[0],
        )
        if self.shift is not None:
            if not overlaps(data.weights.to_numpy()[pair] > 0, periods[0]):
                raise DataError(
                    f"shift={self.shift} leaves the populations no year in common. Use a smaller "
                    "shift, or select more years."
                )
            return xr.Dataset({"shift": self.shift})
        search = ShiftSearch.split(data, self.base, self.validation_horizon, self.name)
        sse = (search.errors(pair, periods) ** 2).sum(axis=(1, 2, 3))
        return xr.Dataset(
            {"shift": periods[np.nanargmin(sse)] * width, "validation_sse": ("tried_shift", sse)},
            {"tried_shift": periods * width},
        )

    def _structure(self, data: MortalityData, constants: xr.Dataset) -> Structure:
        target = data.populations.index(target_name(data, self.target))
        periods = int(constants["shift"]) // int(data.year_widths[0])
        timeline = Timeline(shift_offsets(-periods if target else periods), target)
        if self.base == "acf":
            return CommonFactor(timeline, (1, 1), coherent=False)
        return ShiftedCBD(timeline, cohorts=self.base == "m6")

    def _selection(self, fit: Fit) -> pd.DataFrame:
        shift = int(fit.constants["shift"])
        errors = pd.Series([np.nan], [shift])
        if "validation_sse" in fit.constants:
            errors = fit.constants["validation_sse"].to_series()
        table = errors.rename_axis("shift").to_frame("validation_sse")
        return table.assign(chosen=table.index == shift)


def _check_shift(name: str, value: int) -> int:
    if abs(check_integer(name, value, -_LONGEST_SHIFT)) > _LONGEST_SHIFT:
        raise ArgumentError(f"{name} must be at most {_LONGEST_SHIFT} years; got {value}.")
    return int(value)
