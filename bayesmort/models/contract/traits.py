"""What a model declares about itself."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True, kw_only=True)
class Traits:
    """The facts that the rest of the package asks of a model, as `model.traits`.

    Parameters
    ----------
    takes_pool
        Whether it fits several populations at once. Its arrays then have the dimension
        `population` before `age`.
    target
        The one population of a pool that it forecasts, if it does not forecast them all.
    needs_counts
        Whether it needs deaths and exposures. If not, it takes rates alone too.
    takes_ranges
        Whether its likelihood takes cells whose count is a range, as a suppressed one is. Such a
        cell has weight, NaN deaths, and its ends in `data.death_bounds`.
    minimum_years
        The fewest years with data that it can be fitted to.
    link
        The scale on which its terms add: "log" of m, or "logit", "probit" or "cloglog" of q.
    jump_off
        Where a forecast starts unless the user says: from the "fitted" or the "actual" rates, or
        from "graduated" ones that the model's own projection supplies.
    jump_off_scale
        Whether an actual jump-off multiplies "m" or "q".
    shocks
        Who estimates the shocks that the option `shocks` marks. "offset": the package does, and
        fits the model to the data without their excess. "marked": the model estimates the marked
        years, and the package what lingers after them. "own": the model does it all.
    priors_in_ml
        Whether its fit by "ml" reads the priors, as a posterior mode does.
    covariates
        The names under which `fit.forecast` takes future values for it.
    combination
        Whether it combines other models, which are fitted apart and kept in `fit.members`.

    See Also
    --------
    Model : The hooks that a model supplies.

    Examples
    --------
    >>> import bayesmort as bm
    >>> bm.CBD().traits.link, bm.LiLee().traits.takes_pool
    ('logit', True)
    """

    takes_pool: bool = False
    target: str | None = None
    needs_counts: bool = True
    takes_ranges: bool = False
    minimum_years: int = 4
    link: str = "log"
    jump_off: str = "fitted"
    jump_off_scale: Literal["m", "q"] = "m"
    shocks: Literal["offset", "marked", "own"] = "offset"
    priors_in_ml: bool = False
    covariates: tuple[str, ...] = ()
    combination: bool = False
