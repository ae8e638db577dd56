"""Whether the data determine a maximum: its covariance if they do, and what to tell the user if they do not.

The information is minus the Hessian of the log-likelihood in the search's parameters theta. L is the triangular square
root of the random effects' covariance LL'. Start at `covariance`, and then `problems`.
"""

from typing import NamedTuple

import numpy as np

from nonignorable.joint.fitting import separation
from nonignorable.joint.fitting.kernel import Model

# These limits are on the working scale, where a change of 1 is large. Each is a judgement, and lies orders of magnitude
# from what a regular fit has.
_LEAST_INFORMATION = 1e-6  # About any one parameter.
_LEAST_EIGENVALUE = 1e-5  # Of the information, once it is scaled to a diagonal of ones.
_MOST_SURVIVAL_VARIANCE = 1e3
_MOST_VARIANCE = 1e5

# The random effects' covariance is singular if some mixture of them varies by less than this share of the errors.
_SINGULAR_SPREAD = 1e-3
# The same if the information has no inverse, since a search stops short where L is free to turn.
_STALLED_SPREAD = 0.05
# The curvature that then holds L in place: a little, and a small share of its own.
_HOLD = 0.1
_HOLD_SHARE = 1e-4
_LEAST_LOADING = 0.2  # In the flattest direction, for an effect to be blamed in place of the baseline.

_MOST_SHIFT = 0.1  # In standard errors. If the finest rule still moves the estimates so far, the fit is flagged.
_FEW_ENTER = 0.2  # A chance of living to enter, below which the population is far from the sample.

_LIKELY_CAUSES = {
    "outcome": "It may separate those who have the event from those who do not, or hardly vary.",
    "baseline": "There may be too few events for it, or its origin may be long before follow-up starts.",
}
_LIKELY_CAUSE_IN_MARKER = "There may be too few measurements per subject for these random effects."


class Covariance(NamedTuple):
    """The inverse of an observed information."""

    matrix: np.ndarray  #: NaN if there is none
    weakest: int | None  #: then, the parameter to blame
    is_singular: bool = False  #: whether the covariance of the random effects lies on its boundary


def covariance(
    model: Model,
    theta: np.ndarray,
    information: np.ndarray,
    *,
    flat: np.ndarray | None = None,
    held: np.ndarray | None = None,
) -> Covariance:
    """The covariance of a maximum.

    Along the columns of ``flat`` the likelihood is known to be flat, because a group has no events, and the variance is
    huge. Along those of ``held`` theta was not free, and the variance is 0.
    """
    none = np.empty((len(theta), 0))
    flat = none if flat is None else flat
    held = none if held is None else held
    left_out = np.hstack([flat, held])
    inverse = _invert(separation.with_unit_curvature(information, left_out), model)

    has_failed = inverse.weakest is not None
    is_singular = model.least_spread(theta) < (_STALLED_SPREAD if has_failed else _SINGULAR_SPREAD)
    if has_failed and is_singular:
        # Many L give one singular covariance. Holding L lightly picks one, and changes nothing that is reported.
        information = information.copy()
        lower = model.lower_places
        information[lower, lower] += _HOLD + _HOLD_SHARE * information[lower, lower]
        inverse = _invert(separation.with_unit_curvature(information, left_out), model)

    if inverse.weakest is not None:
        return Covariance(inverse.matrix, _culprit(model, information, inverse.weakest), is_singular)
    matrix = separation.with_unknown_variance(separation.across(inverse.matrix, held), flat)
    return Covariance(matrix, None, is_singular)


def problems(weakest: tuple[str, str] | None, converged: bool, shift: float, chance_of_entering: float) -> list[str]:
    """What went wrong, from the label of an undetermined parameter and how far a finer rule moves the estimates."""
    if weakest is None and converged and shift < _MOST_SHIFT:
        return []
    if chance_of_entering < _FEW_ENTER:
        return [
            f"The fit ran towards a population of whom only {100 * chance_of_entering:.2g}% would live to enter, where "
            "the likelihood has no clear maximum. Late entry carries each path back to the origin, and a random slope "
            'fans out over so long a time. Use random="1", or count time from entry and make the time of entry a '
            "covariate."
        ]
    if weakest is not None:
        part, term = weakest
        cause = _LIKELY_CAUSES.get(part, _LIKELY_CAUSE_IN_MARKER)
        return [f"The fit is not identified: the data do not determine the {part} term {term!r}. {cause}"]
    if not converged:
        return ["The likelihood was still rising when the search stopped. Try a simpler model, or another method."]
    return [
        f"The integrals are not accurate: a finer rule moves the estimates by {shift:.2g} standard errors. "
        "The measurements say too little about a marker with so strong an effect. Try fewer random terms."
    ]


def notes(chance_of_entering: float) -> list[str]:
    """For the summary of a fit whose population is far from its sample."""
    if not chance_of_entering < _FEW_ENTER:
        return []
    return [
        f"By this fit only about {100 * chance_of_entering:.2g}% of the population lived to enter. The marker's "
        "parameters describe all of it from the origin, so they rest heavily on the model's form."
    ]


def _invert(information: np.ndarray, model: Model) -> Covariance:
    """The inverse, or else NaN and the parameter along which the likelihood is flattest."""
    unknown = np.full(information.shape, np.nan)
    diagonal = np.diag(information)
    if not np.isfinite(information).all() or diagonal.min() < _LEAST_INFORMATION:
        return Covariance(unknown, weakest=int(np.nan_to_num(diagonal).argmin()))

    eigenvalues, eigenvectors = np.linalg.eigh(information / np.sqrt(np.outer(diagonal, diagonal)))
    if eigenvalues[0] < _LEAST_EIGENVALUE:
        return Covariance(unknown, weakest=int(np.abs(eigenvectors[:, 0]).argmax()))

    matrix = np.linalg.inv(information)
    variances = np.diag(matrix)
    if variances[model.survival_places].max() > _MOST_SURVIVAL_VARIANCE or variances.max() > _MOST_VARIANCE:
        return Covariance(unknown, weakest=int(variances.argmax()))
    return Covariance(matrix, weakest=None)


def _culprit(model: Model, information: np.ndarray, weakest: int) -> int:
    """The parameter to name. A covariate that separates takes the baseline's level with it, and is the real cause."""
    survival = model.survival_places
    is_of_baseline = model.effect_places.stop <= weakest < survival.stop
    if not is_of_baseline or not np.isfinite(information).all():
        return weakest
    flattest = np.linalg.eigh(information[survival, survival]).eigenvectors[:, 0]
    loadings = np.abs(flattest[model.effect_places])
    return int(loadings.argmax()) if loadings.max() > _LEAST_LOADING else weakest
