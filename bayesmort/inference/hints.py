"""What a model tells the engines about its graph."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

from numpy.typing import ArrayLike

# A model that draws the effects of a marginal graph may return each draw's likelihood by this name.
LOG_MARGINAL = "log_marginal_"


@dataclass(frozen=True)
class Hints:
    """Advice that changes the speed of sampling, never the posterior.

    Attributes
    ----------
    start
        Values of free variables near the mode, by name and on their own scale. The others start
        at a central value of their prior.
    scales
        The names of positive variables, scalar or vector, that are standard deviations of other
        Gaussian variables in the graph. Their joint mode can be zero and they make funnels, so the
        engine integrates over the other variables to find them and rescales those as they move.
        Two may govern the same variables, as the spread and the persistence of an AR(1) do.
    draws, tune, target_accept
        The sampler's settings where the user gives none.
    compiled
        False keeps PyTensor from compiling the graph, where that would take longer than sampling
        it in NumPy, as it does for a graph of a few large factorisations.

    See Also
    --------
    Model : Its hook `_define` returns these.
    observe_deaths : The last step of such a graph.

    Examples
    --------
    >>> import bayesmort as bm
    >>> bm.Hints(start={"sigma": 0.02}, scales=("sigma",)).draws
    1000
    """

    start: Mapping[str, ArrayLike] = field(default_factory=dict)
    scales: tuple[str, ...] = ()
    draws: int = 1000
    tune: int = 300
    target_accept: float = 0.8
    compiled: bool = True
