"""What is settled before estimation: the priors, the stand-ins for the counts, and the fade."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np
import xarray as xr
from scipy import special

from bayesmort.models.shocks.priors import ANY_SHOCK_FADE
from bayesmort.models.structural import labels
from bayesmort.models.structural.adaptation import Distances, adapted_priors, adapted_shape
from bayesmort.models.structural.amplitudes import first_pass, medians_by_name
from bayesmort.models.structural.counts import Counts
from bayesmort.models.structural.design import Amplitudes, Design
from bayesmort.models.structural.large_pools import common_priors_from_total, is_large
from bayesmort.models.structural.population import Cells
from bayesmort.models.structural.posterior import Posterior
from bayesmort.models.structural.prior_trend import TREND_WARNING, prior_trend_warning
from bayesmort.priors import Prior


def settle(
    design: Design, priors: Mapping[str, Prior], shocked: np.ndarray, *, estimate_fade: bool
) -> xr.Dataset:
    """The constants of a fit, from a pass at typical amplitudes and one at fitted amplitudes."""
    cells, amplitudes = first_pass(design, Counts.of(design.data), priors, shocked)
    return _second_pass(design, cells, amplitudes, estimate_fade)


def settle_adapted(
    design: Design,
    priors: Mapping[str, Prior],
    shocked: np.ndarray,
    *,
    estimate_fade: bool,
    kept: Collection[str],
) -> xr.Dataset:
    """`settle`, with the priors fitted to the population.

    `kept` names what the user chose, which stays: some of the priors, or "usual_slope".
    """
    defaults = {name: prior for name, prior in priors.items() if name not in kept}

    def design_at(distances: Distances) -> Design:
        shape = adapted_shape(design.shape, distances, keep_slope="usual_slope" in kept)
        return replace(design, shape=shape)

    distances = Distances.of(design.data)
    adapted = adapted_priors(defaults, distances)
    from_total = {}
    if is_large(design.data):
        common = common_priors_from_total(design_at(distances), {**priors, **adapted}, shocked)
        from_total = {name: prior for name, prior in common.items() if name not in kept}
    cells, amplitudes = first_pass(
        design_at(distances), Counts.of(design.data), {**priors, **adapted, **from_total}, shocked
    )
    distances = distances.with_roughness(amplitudes, medians_by_name({**priors, **adapted}))
    adapted = adapted_priors(defaults, distances) | from_total
    constants = _second_pass(design_at(distances), cells, amplitudes, estimate_fade)
    constants = constants.merge(labels.from_priors(adapted)).merge(distances.to_constants())
    # A user who states the usual slope has chosen what the prior says of the trend.
    if "usual_slope" in kept:
        return constants
    posterior = Posterior(design_at(distances), cells, amplitudes)
    warning = prior_trend_warning(posterior, distances.earlier)
    return constants.assign_attrs({TREND_WARNING: warning} if warning else {})


def _second_pass(
    design: Design, cells: Sequence[Cells], amplitudes: Amplitudes, estimate_fade: bool
) -> xr.Dataset:
    if estimate_fade and _outlives_a_shock(design):
        design = _with_fade(design, _mean_fade(design, cells, amplitudes))
    cells, settled = Counts.of(design.data).refine(design, cells, amplitudes)
    return labels.to_constants(design, cells, amplitudes, settled)


def _outlives_a_shock(design: Design) -> bool:
    return any(run[-1] < design.data.years[-1] for run in design.excess.runs)


def _with_fade(design: Design, fade: float) -> Design:
    return replace(design, excess=replace(design.excess, fade=fade))


def _mean_fade(design: Design, cells: Sequence[Cells], amplitudes: Amplitudes) -> float:
    """The posterior mean of the fade, given the amplitudes."""
    fades, log_prior = ANY_SHOCK_FADE
    evidence = [
        Posterior(_with_fade(design, fade), cells, amplitudes).log_density for fade in fades
    ]
    return float(special.softmax(evidence + log_prior) @ fades)
