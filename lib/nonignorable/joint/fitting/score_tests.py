"""Each subject's scores of terms that a joint model leaves out, and the test of whether they average to zero."""

import numpy as np
from scipy.special import fdtrc

from nonignorable.joint.fitting import prediction
from nonignorable.joint.fitting.analysis import Analysis, Fitted

#: With fewer, the scores of a changing effect are so skewed that their test rejects far too often, and a spline moves
#: the effects by chance alone.
MANY_EVENTS = 60
_FEWEST_BEARING = 10  # events that bear on a covariate's drift, for the same reason
_FEWEST_SPARE = 5  # subjects beyond the number of parameters, below which there is no test


def score_test(scores: np.ndarray, extra: np.ndarray) -> float:
    """The p of further parameters, from each subject's scores of them and of those that are in the model.

    It asks whether what is new in the further scores averages to zero over subjects, as Hotelling's test does. It is
    NaN if the data are too few, or if nothing is new.
    """
    if not extra.size or not np.isfinite(scores.sum() + extra.sum()):
        return np.nan
    known = _basis(scores)
    new = _basis(extra, known)
    spare = len(scores) - known.shape[1] - new.shape[1]
    if spare < _FEWEST_SPARE or not new.size:
        return np.nan
    explained = (new.sum(axis=0) ** 2).sum()
    unexplained = max(len(scores) - explained, 1e-9)
    return float(fdtrc(new.shape[1], spare, (explained / new.shape[1]) / (unexplained / spare)))


def of_survival(analysis: Analysis, fitted: Fitted) -> tuple[np.ndarray, np.ndarray]:
    """The scores of two bends in each cause's baseline, and those of a drift over time in each of its effects."""
    n = len(analysis.end)
    centred = analysis.z - analysis.z.mean(axis=0)
    bends, drifts = [], []
    for cause, (who, time, level, association) in enumerate(fitted.increments(), start=1):
        event_times = analysis.end[analysis.cause == cause] - analysis.origin
        rank = _rank(time, event_times)
        trend = np.bincount(who, level * rank, n)
        bends += [trend, np.bincount(who, level * rank**2, n)]
        if len(event_times) >= MANY_EVENTS:
            drifts += [trend * column for column in centred.T if _is_spread(column[analysis.cause == cause])]
            drifts += [np.bincount(who, row * rank, n) for row in association]
    return np.reshape(bends, (-1, n)).T, np.reshape(drifts, (-1, n)).T


def of_shape(analysis: Analysis, fitted: Fitted, k: int) -> np.ndarray:
    """The scores of a cubic in the rank of time, in the mean of marker ``k``."""
    rank = _rank(analysis.histories.time, analysis.histories.time)
    return _in_mean(analysis, fitted, k, np.column_stack([rank, rank**2, rank**3]))


def of_covariates(analysis: Analysis, fitted: Fitted, k: int) -> np.ndarray:
    """The scores of the survival model's covariates and their products with time, in the mean of marker ``k``."""
    people = analysis.histories
    centred = (analysis.z - analysis.z.mean(axis=0))[people.who]
    time = people.time - people.time.mean()
    return _in_mean(analysis, fitted, k, np.hstack([centred, centred * time[:, None]]))


def of_serial_correlation(analysis: Analysis, fitted: Fitted, k: int, covariances: np.ndarray) -> np.ndarray:
    """The score of a correlation between neighbouring errors, which is their expected product given all the data.

    ``covariances`` are those of each subject's random effects.
    """
    marker = analysis.markers[k]
    residuals = prediction.marker_residuals(analysis, fitted, k)
    seen = ~np.isnan(residuals)
    residuals = residuals[seen]
    who = analysis.histories.who[seen]
    random = marker.x[seen] @ marker.random
    own = prediction.effects_of(analysis, k)
    unknown = np.einsum("ja,jab,jb->j", random[1:], covariances[:, own, own][who[1:]], random[:-1])
    products = (residuals[1:] * residuals[:-1] + unknown) * (who[1:] == who[:-1])
    return np.bincount(who[1:], products, len(analysis.end))[:, None]


def _is_spread(values: np.ndarray) -> bool:
    """Whether many of the values share in their sum of squares, as the few events of a small site do not."""
    return bool((values**2).sum() ** 2 >= _FEWEST_BEARING * (values**4).sum())


def _in_mean(analysis: Analysis, fitted: Fitted, k: int, columns: np.ndarray) -> np.ndarray:
    """The scores of further columns in the mean of marker ``k``'s readings."""
    n = len(analysis.end)
    residuals = prediction.marker_residuals(analysis, fitted, k)
    seen = ~np.isnan(residuals)
    present = np.linalg.qr(analysis.markers[k].x[seen])[0]
    by_row = _basis(columns[seen], present) * residuals[seen, None]
    return np.reshape([np.bincount(analysis.histories.who[seen], column, n) for column in by_row.T], (-1, n)).T


def _rank(values: np.ndarray, among: np.ndarray) -> np.ndarray:
    """Roughly the share of ``among`` that is below each value, less a half. It is continuous, and has no units."""
    ordered = np.sort(among)
    knots = np.unique(ordered[np.linspace(0, len(ordered) - 1, 9).astype(int)])
    shares = (np.searchsorted(ordered, knots) + np.searchsorted(ordered, knots, side="right")) / (2 * len(ordered))
    return np.interp(values, knots, shares - 0.5)


def _basis(columns: np.ndarray, known: np.ndarray | None = None) -> np.ndarray:
    """Orthonormal columns that span these, less what the orthonormal columns ``known`` span."""
    scaled = columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
    if known is not None:
        scaled = scaled - known @ (known.T @ scaled)
    spread, axes = np.linalg.eigh(scaled.T @ scaled)
    return scaled @ (axes[:, spread > 1e-12] / np.sqrt(spread[spread > 1e-12]))
