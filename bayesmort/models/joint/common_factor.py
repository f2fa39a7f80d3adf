"""A common age-period term and each population's own: the structure of Li-Lee and of ACF-ts."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from bayesmort.data import MortalityData
from bayesmort.inference.hints import Hints
from bayesmort.models.contract.base import Estimate
from bayesmort.models.joint.base import (
    Structure,
    joined_hints,
)
from bayesmort.models.joint.cells import log_rates
from bayesmort.models.joint.common_factor_svd import (
    averaged_factor,
    pooled_factor,
    specific_factors,
)
from bayesmort.models.joint.indices import JointIndex
from bayesmort.models.joint.loadings import LOADING_PRIOR, define_loadings, turned_like, with_signs
from bayesmort.models.joint.smooth_loadings import (
    define_smooth_loadings,
    polynomial_profiles,
    usual_profile,
)
from bayesmort.models.joint.timeline import Timeline, by_population
from bayesmort.models.shared.counts import weighted_counts
from bayesmort.models.shared.gaps import ages_with_data, gap_constraints, years_with_data
from bayesmort.models.shared.levels import define_level, nominal_ages
from bayesmort.priors import Prior
from bayesmort.processes.graph import graph_data
from bayesmort.results.fit import Fit
from bayesmort.results.future import Future


def common_factor_priors(*, coherent: bool, specific: bool = True) -> dict[str, Prior]:
    priors = {"beta_deviation": LOADING_PRIOR}
    priors |= JointIndex("kappa", ("term", "year"), "walk").priors()
    if specific:
        priors |= {"specific_beta_deviation": LOADING_PRIOR, **_specific_index(coherent).priors()}
    return priors


def _specific_index(coherent: bool) -> JointIndex:
    kind: Any = "stationary" if coherent else "free"
    return JointIndex("specific_kappa", ("specific_term", "year"), kind)


@dataclass(frozen=True)
class CommonFactor(Structure):
    """Populations may have different numbers of own terms, so all lie along `specific_term`."""

    timeline: Timeline
    n_specific: tuple[int, ...]
    coherent: bool
    averaged: bool = False
    smooth: bool = False
    positive: bool = False

    @property
    def _common(self) -> JointIndex:
        return JointIndex("kappa", ("term", self.timeline.dim), "walk")

    @property
    def _owners(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.n_specific)), self.n_specific)

    @property
    def _first_terms(self) -> np.ndarray:
        """Whether each own term is the first of its population."""
        return np.diff(self._owners, prepend=-1) > 0

    def estimate(self, data: MortalityData) -> Estimate:
        values, offsets = log_rates(data), self.timeline.offsets
        if self.averaged:
            common = averaged_factor(values)
        else:
            common = pooled_factor(values, weighted_counts(data)[1], offsets)
        specific_terms = specific_factors(values, common, offsets, self.n_specific)
        variables = {
            "alpha": (
                ("population", "age"),
                np.stack([factors.level for factors in specific_terms]),
            ),
            "beta": (("term", "age"), common.beta),
            **self._common.estimate(common.kappa),
        }
        coords = {**self.timeline.coords(data), "age": data.ages, "term": [1]}
        if any(self.n_specific):
            loadings = np.concatenate([factors.beta for factors in specific_terms])
            variables["specific_beta"] = (("specific_term", "age"), loadings)
            indices = np.concatenate([factors.kappa for factors in specific_terms])
            variables |= _specific_index(self.coherent).estimate(indices)
            coords["specific_term"] = [
                name if number == 1 else f"{name} ({number})"
                for name, count in zip(data.populations, self.n_specific, strict=True)
                for number in range(1, count + 1)
            ]
        n_ages, terms = int(ages_with_data(data).any(axis=0).sum()), np.array(self.n_specific)
        count = (len(specific_terms) + 1) * n_ages + np.isfinite(common.kappa).sum() - 2
        count += terms @ (n_ages + years_with_data(data).sum(axis=1) - 1 - terms)
        return Estimate(xr.Dataset(variables, coords), int(min(count, np.isfinite(values).sum())))

    def signed_like(self, parameters: xr.Dataset, earlier: xr.Dataset) -> xr.Dataset:
        if not any(self.n_specific):
            return parameters
        signs = turned_like(parameters["specific_beta"], earlier["specific_beta"])
        return with_signs(parameters, {"specific_beta": signs, "specific_kappa": signs})

    def define(
        self, data: MortalityData, start: xr.Dataset, priors: Mapping[str, Prior]
    ) -> tuple[Any, Hints]:
        n_ages = len(data.ages)
        alpha, starts = define_level(priors, data, start["alpha"].values)
        if self.smooth:
            start = self._turned_to_profiles(start)
        define = self._smooth_loadings if self.smooth else self._anchored_loadings
        loadings, loading_starts = define(data, start, priors)
        starts |= loading_starts
        kappa = self._common.define(priors, start, n_ages)
        common = self.timeline.read(kappa.values[0], data)
        predictor = alpha[:, :, None] + loadings[0][0][None, :, None] * common[:, None, :]
        if not any(self.n_specific):
            return predictor, joined_hints(starts, kappa)

        # A trend that every population's own term shared would be forecast to reverse. Where a
        # population has no own term, it already ties the common index to its trend.
        is_balanced = self.positive and self.coherent and all(self.n_specific)
        index = _specific_index(self.coherent).define(
            priors, start, np.sqrt(n_ages), self._first_terms if is_balanced else None
        )
        terms = loadings[1][:, :, None] * index.values[:, None, :]
        if set(self.n_specific) != {1}:
            owned = graph_data("owned_", np.arange(len(self.n_specific))[:, None] == self._owners)
            terms = (owned @ terms.reshape((terms.shape[0], -1))).reshape(
                (-1, terms.shape[1], terms.shape[2])
            )
        hints = joined_hints(starts, kappa, index)
        # Where a population is small, the logarithm of its loading forms a funnel with its index.
        return predictor + terms, replace(hints, target_accept=0.95) if self.positive else hints

    def _anchored_loadings(
        self, data: MortalityData, start: xr.Dataset, priors: Mapping[str, Prior]
    ) -> tuple[list[Any], dict[str, np.ndarray]]:
        """The common and any own loadings around their classical estimates, and their starts."""
        n_ages, known = len(data.ages), ages_with_data(data)
        # Common and specific terms can trade shapes along curved ridges, on which the common
        # one stops being the group's trend. So the classical split between them is held.
        shape = start["beta"].values
        anchors = start["specific_beta"].values if any(self.n_specific) else np.empty((0, n_ages))
        shared = np.linalg.svd(anchors, full_matrices=False)[2][: n_ages // 2]
        held = [
            np.vstack([np.ones(n_ages), shared, gap_constraints(np.asarray(known.any(axis=0)))])
        ]
        beta, starts = define_loadings("beta", "term", shape, held, priors)
        if not any(self.n_specific):
            return [beta], starts
        held = [
            np.vstack([shape, anchors[self._owners == owner], gap_constraints(known[owner])])
            for owner in self._owners
        ]
        specific_loadings, own_starts = define_loadings(
            "specific_beta", "specific_term", anchors, held, priors
        )
        return [beta, specific_loadings], starts | own_starts

    def _smooth_loadings(
        self, data: MortalityData, start: xr.Dataset, priors: Mapping[str, Prior]
    ) -> tuple[list[Any], dict[str, np.ndarray]]:
        """The same around fixed profiles."""
        ages = nominal_ages(data)
        held, guess = [np.ones((1, len(ages)))], start["beta"].values
        beta, starts = define_smooth_loadings(
            "beta", "term", usual_profile(ages), held, ages, priors, guess
        )
        if not any(self.n_specific):
            return [beta], starts
        profiles, guess = self._own_profiles(len(ages)), start["specific_beta"].values
        held = [profiles[self._owners == owner] for owner in self._owners]
        positive = self._first_terms if self.positive else None
        specific_loadings, own_starts = define_smooth_loadings(
            "specific_beta", "specific_term", profiles, held, ages, priors, guess, positive
        )
        return [beta, specific_loadings], starts | own_starts

    def _own_profiles(self, n_ages: int) -> np.ndarray:
        return np.concatenate([polynomial_profiles(n_ages, count) for count in self.n_specific])

    def _turned_to_profiles(self, start: xr.Dataset) -> xr.Dataset:
        """The classical fit, with each own loading signed and scaled to resemble its profile."""
        if not any(self.n_specific):
            return start
        loadings = start["specific_beta"]
        along = (loadings * self._own_profiles(start.sizes["age"])).sum("age")
        scale = xr.where(along < 0, -1, 1) * abs(along).clip(0.5)
        return start.assign(
            specific_beta=loadings / scale, specific_kappa=start["specific_kappa"] * scale
        )

    def indices(self, fit: Fit, future: Future | None) -> dict[str, np.ndarray]:
        used = years_with_data(fit.data)
        by_name = {"kappa": self._common.values(fit, future, self.timeline.covered(used))}
        if any(self.n_specific):
            specific_index = _specific_index(self.coherent)
            by_name[specific_index.name] = specific_index.values(fit, future, used[self._owners])
        return by_name

    def in_calendar_years(self, indices: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        return indices | {"kappa": self.timeline.in_reference_years(indices["kappa"])}

    def log_rates(self, fit: Fit, indices: Mapping[str, np.ndarray], years: slice) -> np.ndarray:
        parameters = fit.parameters
        common = by_population(indices["kappa"], self.timeline.offsets)[..., years]
        values = parameters["beta"].to_numpy()[..., None] * common[:, :, 0, :, None, :]
        values += parameters["alpha"].to_numpy()[..., None]
        for term, owner in enumerate(self._owners):
            loading = parameters["specific_beta"].to_numpy()[:, :, term, :, None]
            values[:, :, owner] += loading * indices["specific_kappa"][:, :, term, None, years]
        return values
