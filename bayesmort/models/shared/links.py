"""The scales on which a model's terms add, and the way back to rates."""

from __future__ import annotations

from typing import Literal

import numpy as np
from scipy import special

from bayesmort.results.scales import to_probabilities

LinkName = Literal["log", "logit", "probit", "cloglog"]
LINKS = {"log": "log m", "logit": "logit q", "probit": "probit q", "cloglog": "cloglog q"}


def rates_from(predictor: np.ndarray, link: str, *, overwrite: bool = False) -> np.ndarray:
    """Central rates, in place of the predictor if `overwrite`. cloglog q is log m."""
    out = predictor if overwrite else None
    if link == "logit":
        return np.logaddexp(0.0, predictor, out=out)
    if link == "probit":
        return np.negative(special.log_ndtr(np.negative(predictor, out=out), out=out), out=out)
    # Effects that run away are reported by the fit, or by the check of the forecast.
    with np.errstate(over="ignore"):
        return np.exp(predictor, out=out)


def predictor_from(rates: np.ndarray, link: str) -> np.ndarray:
    """Invert `rates_from`."""
    if link == "logit":
        return rates + np.log(to_probabilities(rates))
    return -special.ndtri_exp(-rates) if link == "probit" else np.log(rates)
