"""The structural model as a PyMC graph with nothing integrated out or approximated.

Each Gaussian effect is an amplitude, times standard normals, times a fixed root of its kernel. The
normals bear the amplitude's name and an underscore, and the effects the names that they have in a
fit.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from bayesmort.data import MortalityData
from bayesmort.likelihoods.graph import observe_deaths
from bayesmort.models.structural import labels
from bayesmort.models.structural.design import Covariance, Design
from bayesmort.models.structural.latent_future import LatentFuture
from bayesmort.priors import Prior


def define_latent(
    design: Design,
    constants: xr.Dataset,
    priors: Mapping[str, Prior],
    extended: MortalityData | None = None,
) -> None:
    """Add the amplitudes, the effects and the observed deaths to the PyMC model in context.

    `extended` is the data of one population with future years. That graph is for the engine, so its
    normals are centred, and the noise of each cell is part of a negative binomial likelihood.
    """
    graph, dims = pm.modelcontext(None), labels.effect_dims(design, constants)
    amplitudes = {name: prior.variable(name) for name, prior in priors.items()}
    normals = _Normals(design, amplitudes, centred=extended is not None)
    cohort_effects = design.cohort_effects if "cohort" in design.terms else ()
    coords, future, elapsed = dict(labels.effect_coords(design, constants)), None, design.elapsed
    if extended is not None:
        future = LatentFuture(design, amplitudes, extended.years[len(design.years) :])
        coords |= {each.dim: future.cohorts(each) for each in cohort_effects}
        elapsed = np.append(elapsed, future.elapsed)
    for dim, values in coords.items():
        if dim not in graph.coords and len(values):
            graph.add_coord(dim, values)

    def named(name: str, values: Any) -> Any:
        return pm.Deterministic(name, values, dims=dims[name]) if name in dims else values

    alpha = named("alpha", design.usual_level + normals.effect("alpha", "level"))
    slope = named("slope", design.usual_slope + normals.effect("slope", "term") @ design.basis.T)
    log_rates = alpha[..., None] + slope[..., None] * elapsed

    # Period terms are (term, year), with one more year that holds the last drift.
    period = pt.zeros((*normals.pool_shape, design.n_terms, len(design.years) + 1))
    for term in design.period_terms:
        period += normals.steps(term) @ design.time_roots[term].T
    drift = named("drift", period[..., -1] @ design.basis.T)

    shocked = constants["shocked"].to_numpy().astype(bool)
    excess, pulses = pt.zeros_like(period[..., :-1]), None
    if design.excess.years:
        pulses = named("shock_pulse", normals.pulses())
        excess += pulses @ design.excess.loadings(design.data.years).T
    passing = np.apply_along_axis(design.passing_size, -1, shocked)
    if passing.any():
        steps = normals.vectors(design.over_ages["passing"], "term", "year", fixed="passing")
        excess += steps.mT * passing[..., None, :]
    named("shock", excess[..., np.flatnonzero(np.atleast_2d(shocked).any(axis=0))])
    kappa = period[..., :-1] + excess
    if future:
        kappa = pt.concatenate([kappa, future.kappa(slope, drift, pulses)], axis=-1)
    log_rates += design.basis @ named("kappa", kappa)

    for each in cohort_effects:
        gamma = normals.vectors(design.own_priors[each.name], each.dim)
        if design.pooled:
            common = normals.vectors(design.common_priors[each.name], each.dim, common=True)
            gamma += named(f"common_{each.name}", common)
        gamma = named(each.name, future.continued(each, gamma) if future else gamma)
        positions = np.searchsorted(coords[each.dim], each.cohorts)[each.index.T]
        by_cell = gamma[..., positions] * each.loading[:, None]
        if future:
            by_cell = pt.concatenate([by_cell, future.on_cells(each, gamma)], axis=-1)
        log_rates = pt.inc_subtensor(log_rates[..., each.rows, :], by_cell)

    in_shocks = np.apply_along_axis(design.shock_noise, -1, shocked)[..., None, :]
    variance = (amplitudes["noise"] * design.noise_profile[:, None]) ** 2
    if extended is None:
        noise = pt.sqrt(variance + in_shocks**2) * pm.Normal(
            "noise_", dims=design.data.weights.dims
        )
        observe_deaths(log_rates + noise, design.data, "poisson")
        return
    log_rates = pm.Deterministic("log_rates", log_rates, dims=("age", "year"))
    in_shocks = np.pad(in_shocks, ((0, 0), (0, len(elapsed) - len(design.years))))
    observe_deaths(log_rates, extended, "negative_binomial", variance + in_shocks**2)


@dataclass(frozen=True, eq=False)
class _Normals:
    """Makes zero-mean Gaussian variables: a population's own, plus in a pool the common one."""

    design: Design
    amplitudes: Mapping[str, Any]
    centred: bool

    @property
    def pool_shape(self) -> tuple[int, ...]:
        return self.design.data.weights.shape[:-2]

    def effect(self, kind: str, axis: str) -> Any:
        """The level or the slope."""
        total = self.vectors(self.design.own_priors[kind], axis, fixed="line")
        if self.design.pooled:
            total += self.vectors(self.design.common_priors[kind], axis, fixed="line", common=True)
        return total

    def steps(self, term: str) -> Any:
        """The independent steps (term, year) of a period term."""
        design = self.design
        total = self.vectors(design.over_ages[term], "term", "year")
        if design.pooled:
            common = self.vectors(design.common_over_ages[term], "leading", "year", common=True)
            total += common @ np.eye(design.n_leading, design.n_terms)
        return total.mT

    def pulses(self) -> Any:
        """The pulses (term, pulse) of the shocks."""
        design = self.design
        total = self.vectors(design.over_ages["shock"], "term", "pulse")
        if design.pooled:
            total += self.vectors(design.common_over_ages["shock"], "term", "pulse", common=True)
        return total.mT @ np.linalg.cholesky(design.excess.covariance).T

    def vectors(
        self, covariance: Covariance, axis: str, *outer: str, fixed: str = "", common: bool = False
    ) -> Any:
        """Vectors of that covariance, independent along `outer`. `fixed` names its fixed part."""
        graph = pm.modelcontext(None)
        pool = ("population",) if self.pool_shape and not common else ()
        parts = [(k, f"{axis}_mode", self.amplitudes[k], v) for k, v in covariance.parts.items()]
        if np.ndim(covariance.fixed):
            name = f"common_{fixed}" if common else fixed
            parts.append((name, f"{fixed}_mode", 1.0, np.asarray(covariance.fixed)))
        total = 0.0
        for name, dim, amplitude, kernel in parts:
            # Eigenvectors are nearly independent in the posterior too, which suits a sampler.
            values, vectors = np.linalg.eigh(kernel)
            count = min(len(values), 2) if name.endswith("line") else len(values)
            root = (vectors * np.sqrt(np.maximum(values, 0.0))).T[::-1][:count]
            graph.add_coord(dim, np.arange(count))
            if self.centred:
                # Its graph's years include the future, which these do not reach.
                sizes = {"year": len(self.design.years)}
                shape = [sizes.get(each) or len(graph.coords[each]) for each in (*outer, dim)]
                total += pm.Normal(f"{name}_", 0, amplitude, shape=shape) @ root
            else:
                total += amplitude * (pm.Normal(f"{name}_", dims=(*pool, *outer, dim)) @ root)
        return total
