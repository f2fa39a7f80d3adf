"""What is settled before estimation: the shock years and the stand-ins for the counts."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import xarray as xr

from bayesmort.models.structural import labels
from bayesmort.models.structural.amplitudes import TYPICAL, Likelihood, find_mode, medians
from bayesmort.models.structural.counts import Counts
from bayesmort.models.structural.design import Design
from bayesmort.models.structural.kernels import TERMS, Shape
from bayesmort.models.structural.shocks import find_shocks
from bayesmort.priors import Prior


def settle(
    design: Design, priors: Mapping[str, Prior], shocked: np.ndarray, *, search: bool
) -> xr.Dataset:
    """The constants of a fit, from a pass at typical amplitudes and one at fitted amplitudes.

    The first pass looks for shocks before any has had the chance to inflate an amplitude.
    """
    counts, names, values = Counts.of(design.data), tuple(priors), medians(priors)
    cells = counts.first_cells(shocked)
    # A shock is judged against the whole model, one population at a time.
    whole = design.terms == TERMS and not design.pooled
    judge = design if whole else replace(design, terms=TERMS, shape=Shape(), pooled=False)
    usual = {name: median for name, (median, _) in TYPICAL.items()}
    for fitted in (False, True):
        if fitted:
            values, _ = find_mode(Likelihood(design, cells, names), priors, values, 0.5)
        amplitudes = dict(zip(names, values, strict=True))
        if search:
            against = amplitudes if whole else usual
            cells = [replace(each, shocked=find_shocks(judge, each, against)) for each in cells]
        cells, settled = counts.refine(design, cells, amplitudes)
    return labels.to_constants(design, cells, amplitudes, settled)
