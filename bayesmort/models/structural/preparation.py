"""What is settled before estimation: the stand-ins for the counts, and how fast shocks fade."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import xarray as xr
from scipy import special

from bayesmort.models.structural import labels
from bayesmort.models.structural.amplitudes import Likelihood, find_mode, medians
from bayesmort.models.structural.counts import Counts
from bayesmort.models.structural.design import Amplitudes, Design
from bayesmort.models.structural.population import Cells
from bayesmort.models.structural.posterior import Posterior
from bayesmort.priors import Prior

# The fade has a Beta(2, 3) prior, taken at these points.
_FADES = np.linspace(1, 13, 7) / 14
_FADE_PRIOR = _FADES * (1 - _FADES) ** 2
USUAL_FADE = 0.4


def settle(
    design: Design, priors: Mapping[str, Prior], shocked: np.ndarray, *, estimate_fade: bool
) -> xr.Dataset:
    """The constants of a fit, from a pass at typical amplitudes and one at fitted amplitudes."""
    counts = Counts.of(design.data)
    cells, amplitudes = first_pass(design, counts, priors, shocked)
    if estimate_fade and _outlives_a_shock(design):
        design = _with_fade(design, _mean_fade(design, cells, amplitudes))
    cells, settled = counts.refine(design, cells, amplitudes)
    return labels.to_constants(design, cells, amplitudes, settled)


def first_pass(
    design: Design, counts: Counts, priors: Mapping[str, Prior], shocked: np.ndarray
) -> tuple[list[Cells], Amplitudes]:
    """The stand-ins at typical amplitudes, and roughly the amplitudes that they favour."""
    names, values = tuple(priors), medians(priors)
    typical = dict(zip(names, values, strict=True))
    cells, _ = counts.refine(design, counts.first_cells(shocked), typical)
    values, _ = find_mode(Likelihood(design, cells, names), priors, values, 0.5)
    return cells, dict(zip(names, values, strict=True))


def _outlives_a_shock(design: Design) -> bool:
    return any(run[-1] < design.data.years[-1] for run in design.excess.runs)


def _with_fade(design: Design, fade: float) -> Design:
    return replace(design, excess=replace(design.excess, fade=fade))


def _mean_fade(design: Design, cells: Sequence[Cells], amplitudes: Amplitudes) -> float:
    """The posterior mean of the fade, given the amplitudes."""
    evidence = [
        Posterior(_with_fade(design, fade), cells, amplitudes).log_density for fade in _FADES
    ]
    return float(special.softmax(evidence + np.log(_FADE_PRIOR)) @ _FADES)
