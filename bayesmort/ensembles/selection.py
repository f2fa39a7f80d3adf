"""What a search chose, as a table."""

from __future__ import annotations

import pandas as pd

from bayesmort.errors import ArgumentError
from bayesmort.results.fit import Fit


def selection(fit: Fit) -> pd.DataFrame:
    """The groups, shifts, weights, sets of ages or degrees behind a fit.

    | Model | A row for each | Columns |
    |---|---|---|
    | `TimeShift` | shift | validation_sse, chosen |
    | `PopulationGroups` | population | group |
    | `PopulationSearch` | n_specific and size | partners, risk, validation_risk, chosen |
    | `TimeShiftEnsemble` | partner | shift, validation_sse, weight |
    | `AgeBands` | age | lowest_age, highest_age, size, best_size |
    | `AgeClusters` | age | cluster, mean_change, variance_of_change |
    | `NearestAges` | age | size, best_size, from_others, mean_age |
    | `HatzopoulosSagianou` | option and value | chosen, score, n_terms, the criteria, each test |

    `size` counts the target itself, and `best_size` is the size before smoothing. The arrays behind
    the table, and the errors of the candidates that lost, are in `fit.constants`.

    Parameters
    ----------
    fit
        A fit of one of those models.

    Returns
    -------
    pandas.DataFrame
        The table described above.

    See Also
    --------
    plots.selection : Draws it.

    Examples
    --------
    >>> import bayesmort as bm
    >>> data = bm.load_denmark("male").select(ages=(70, 79))
    >>> list(bm.selection(bm.AgeBands().fit(data, "ml")))
    ['lowest_age', 'highest_age', 'size', 'best_size']
    """
    if not isinstance(fit, Fit):
        raise ArgumentError(f"fit must be the result of model.fit; got {type(fit).__name__}.")
    return fit.model._selection(fit)
