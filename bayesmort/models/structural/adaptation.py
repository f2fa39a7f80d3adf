"""The rule that fits the priors to a population.

The usual constants describe all causes of death in rich countries since the war, seen for 25 years.
A population's `Distances` say how far it lies outside that range, and are all 0 inside it. Each
distance makes it more unsteady, or the usual slope less relevant to it, at a rate that
`benchmarks/tune_priors.py` estimates from forecasts of many countries and causes.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr

from bayesmort.data import MortalityData
from bayesmort.data.pooling import sexes_of
from bayesmort.models.structural.counts import Counts
from bayesmort.models.structural.design import Amplitudes
from bayesmort.models.structural.kernels import Shape, midpoints
from bayesmort.priors import Prior

# What a unit of each distance adds to the unsteadiness, and takes from the usual slope's weight.
UNSTEADINESS = {"higher": 1.3, "lower": 0.25, "shorter": 0.15, "rougher": 1.7}
IRRELEVANCE = {"lower": 0.05, "earlier": 1.0}

# The range of the log of deaths over those that the usual curve expects, in the last years.
_USUAL_LEVELS, _LAST_YEARS = (-1.2, 0.7), 5
_USUAL_PERIODS, _USUAL_ROUGHNESS = 25, 0.25
# Data that end earlier are followed by years before the modern decline of mortality.
_MODERN_FROM = 1940
# Earlier numbers count the years of a study or a simulation.
_FIRST_CALENDAR_YEAR = 1500
_SHOW_ROUGHNESS = ("walk_broad", "walk_local", "cohort_smooth")
# The rule is not carried further than the populations that it was estimated from.
_FURTHEST = {"higher": 0.8, "lower": 3.0, "earlier": 1.0, "shorter": 1.8, "rougher": 0.9}


@dataclass(frozen=True)
class Distances:
    """How far a population, or a pool on average, lies outside the usual range.

    `higher` and `lower` are in its log level of mortality, `earlier` is in centuries, `shorter` is
    in the log of its number of periods, and `rougher` in the log of its fitted amplitudes.
    """

    higher: float = 0.0
    lower: float = 0.0
    earlier: float = 0.0
    shorter: float = 0.0
    rougher: float = 0.0

    @classmethod
    def of(cls, data: MortalityData) -> Distances:
        """All but the roughness, which takes a fit to know."""
        levels, last_year = log_mortality_ratios(data), int(data.years[-1])
        periods = int(data.weights.to_numpy().reshape(-1, len(data.years)).any(axis=0).sum())
        is_dated = last_year >= _FIRST_CALENDAR_YEAR
        return cls(
            higher=_limited("higher", levels - _USUAL_LEVELS[1]),
            lower=_limited("lower", _USUAL_LEVELS[0] - levels),
            earlier=_limited("earlier", is_dated * (_MODERN_FROM - last_year) / 100),
            shorter=_limited("shorter", math.log(_USUAL_PERIODS / periods)),
        )

    def with_roughness(self, amplitudes: Amplitudes, expected: Amplitudes) -> Distances:
        """With the roughness that fitted amplitudes show beyond the medians of their priors."""
        ratios = [
            math.log(value / expected[name])
            for name, value in amplitudes.items()
            if name.removeprefix("common_") in _SHOW_ROUGHNESS
        ]
        roughness = np.mean(ratios) if ratios else 0.0
        return replace(self, rougher=_limited("rougher", roughness - _USUAL_ROUGHNESS))

    @property
    def unsteadiness(self) -> float:
        """The factor on the first new steps of a forecast."""
        return 1 + float(sum(rate * getattr(self, name) for name, rate in UNSTEADINESS.items()))

    @property
    def usual_slope_weight(self) -> float:
        lost = sum(rate * getattr(self, name) for name, rate in IRRELEVANCE.items())
        return max(1 - float(lost), 0.0)

    def to_constants(self) -> xr.Dataset:
        distances = asdict(self)
        variables = {"distances": ("distance", list(distances.values()))}
        return xr.Dataset(variables, {"distance": np.array(list(distances))})


def log_mortality_ratios(data: MortalityData) -> np.ndarray:
    """For each population, the log of its last years' deaths over those of the usual curve."""
    counts, ends = Counts.of(data), data.years + data.year_widths
    has_data = counts.weights.any(axis=2)
    last = np.where(has_data, ends, ends[0]).max(axis=1, keepdims=True)
    weights = counts.weights * (ends > last - _LAST_YEARS)[..., None]
    usual = np.exp(Shape().level(midpoints(data.ages, data.age_widths)))
    deaths, expected = (
        (weights * x).sum(axis=(1, 2)) for x in (counts.deaths, counts.exposure * usual)
    )
    return np.asarray(np.log((deaths + 1) / (expected + 1)))


def looks_like_causes(data: MortalityData) -> bool:
    """Whether a pool that names no causes repeats its exposures, and has too few deaths for all."""
    if data.causes is not None or len(data.populations) < 2:
        return False
    exposure = np.nan_to_num(data.exposure.to_numpy())
    people = pd.DataFrame({"sex": sexes_of(data), "cells": [cells.tobytes() for cells in exposure]})
    # A made-up population often has one exposure in every cell.
    is_shared = people.duplicated(keep=False).all() and np.ptp(exposure[0]) > 0
    return bool(is_shared and np.median(log_mortality_ratios(data)) < _USUAL_LEVELS[0])


def adapted_shape(shape: Shape, distances: Distances, *, keep_slope: bool) -> Shape:
    """The shape with the usual level and slope giving way, and the forecast's steps widened."""
    weight, gap = 1.0 if keep_slope else distances.usual_slope_weight, _level_gap(distances)
    return replace(
        shape,
        usual_slope=tuple(weight * slope for slope in shape.usual_slope),
        level_spread=shape.level_spread + gap,
        pool_level_spread=shape.pool_level_spread + gap,
        unsteadiness=distances.unsteadiness,
    )


def adapted_priors(priors: Mapping[str, Prior], distances: Distances) -> dict[str, Prior]:
    """Those of the default priors that the distances move, with their new medians."""
    factors = dict.fromkeys(("slope", "walk", "drift"), math.sqrt(distances.unsteadiness))
    factors["level"] = 1 + _level_gap(distances) / 2
    adapted = {}
    for name, prior in priors.items():
        factor = factors.get(name.removeprefix("common_").partition("_")[0], 1.0)
        if factor != 1:
            mu, sigma = prior.parameters["mu"] + math.log(factor), prior.parameters["sigma"]
            adapted[name] = Prior("LogNormal", mu=mu, sigma=sigma)
    return adapted


def _level_gap(distances: Distances) -> float:
    return distances.higher + distances.lower


def _limited(name: str, distances: np.ndarray | float | np.floating) -> float:
    return float(np.mean(np.clip(distances, 0, _FURTHEST[name])))
