"""Each cell's criteria by importance sampling, by refits, or by both, and the doubts about them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bayesmort.errors import ConvergenceWarning, ModelWarning, warn
from bayesmort.evaluation.held_out import HeldOut, Running, refit_obstacle, score_held_out
from bayesmort.evaluation.pointwise import seen_beforehand, smoothed_criteria
from bayesmort.results.fit import Fit

# With more, ten folds answer sooner by far.
MOST_REFITS = 200


@dataclass(frozen=True, eq=False)
class CellCriteria:
    """Arrays over the cells of positive weight, and why any of their values are missing."""

    values: dict[str, np.ndarray]
    notes: list[str]


def leave_one_out(name: str, fit: Fit, refitting: Running | None, *, quiet: bool) -> CellCriteria:
    """PSIS-LOO and WAIC. With `refitting`, each cell that PSIS cannot score gets a refit.

    `quiet` drops the advice to use folds, for a caller that does.
    """
    cells, (seen, reasons) = smoothed_criteria(fit), seen_beforehand(fit)
    loo, waic, pareto_k = (
        np.where(seen, np.nan, cells[column]) for column in ("elpd_loo", "elpd_waic", "pareto_k")
    )
    high = (cells["high_pareto_k"] > 0) & ~seen
    refitted, notes = np.zeros(len(loo), dtype=bool), []
    doubtful = np.flatnonzero(seen | high)
    if refitting is not None and 0 < len(doubtful) <= MOST_REFITS:
        exact = score_held_out(name, fit, list(doubtful[:, None]), refitting)
        notes += _report(name, exact, len(doubtful))
        refitted = ~np.isnan(exact.densities)
        # As in ArviZ, an exact value has a k of 0.
        loo[refitted], pareto_k[refitted], high[refitted] = exact.densities[refitted], 0, False

    remedy = _remedy(fit, len(doubtful), refitting is not None) if doubtful.size else ""
    if reasons:
        lacking = "LOO or WAIC" if (seen & ~refitted).any() else "WAIC"
        notes.append(f"no {lacking}, because {'; '.join(reasons)}")
        if lacking != "WAIC" and not quiet:
            warn(f"{name!r} has {notes[-1]}. Use {remedy}.", ModelWarning)
    if high.any() and not (quiet and refitting is None):
        warn(
            f"{high.sum()} of the {len(high)} cells of {name!r} have a high Pareto k, up to "
            f"{pareto_k[high].max():.2f}, so its elpd_loo may be optimistic. bm.pointwise_loo "
            f"shows where. Use more draws, or {remedy}.",
            ModelWarning,
        )
    values = {
        "elpd_loo": loo,
        "p_loo": cells["within"] - loo,
        "pareto_k": pareto_k,
        "elpd_waic": waic,
        "p_waic": cells["within"] - waic,
        "high_pareto_k": high,
        "refitted": refitted,
    }
    return CellCriteria(values, notes)


def k_fold(name: str, fit: Fit, folds: np.ndarray, running: Running) -> CellCriteria:
    """Each cell's density by the fit that lacks its fold."""
    groups = [np.flatnonzero(folds == fold) for fold in range(folds.max() + 1)]
    scores = score_held_out(name, fit, groups, running)
    return CellCriteria({"elpd_kfold": scores.densities}, _report(name, scores, len(groups)))


def _remedy(fit: Fit, count: int, has_refitted: bool) -> str:
    """What would score so many doubtful cells."""
    folds = "bm.compare(fits, folds=10)"
    if refit_obstacle(fit):
        return "bm.backtest"
    if count > MOST_REFITS:
        return f"{folds}, since refit=True makes at most {MOST_REFITS} refits"
    return folds if has_refitted else f"refit=True, which makes {count} refit(s), or {folds}"


def _report(name: str, scores: HeldOut, count: int) -> list[str]:
    """Warn of refits that failed or did not converge, and return the same for the table."""
    notes = []
    if scores.failures:
        notes.append(f"no figure by refits, because {scores.failures[0].rstrip('.')}")
        warn(f"{name!r} has {notes[-1]}.", ModelWarning)
    if scores.problems:
        notes.append(f"{len(scores.problems)} of {count} refits did not converge")
        warn(f"{name!r}: {notes[-1]}. The first: {scores.problems[0]}", ConvergenceWarning)
    return notes
