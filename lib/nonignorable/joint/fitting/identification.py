"""Whether the data determine a maximum: its covariance if they do, and what to tell the user if they do not.

The information is minus the Hessian of the log-likelihood in the search's parameters theta. L is the triangular square
root of the random effects' covariance LL'. Start at `covariance`, and then `problems`.

A `Model` says where things stand in theta. It begins with the effects on survival (``effect_places``), and with the
baselines' parameters after them these make the ``survival_places``. L is at the ``lower_places``.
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

# The random effects' covariance is singular if some mixture of them has a standard deviation under this share of the
# errors'.
_SINGULAR_SPREAD = 1e-3
# The limit is wider if the information has no inverse, since a search stops short where many L are equally good.
_STALLED_SPREAD = 0.05
# What is then added to the information about each entry of L, to hold it in place: a little, and a share of its own.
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
    # A stand-in curvature of 1 along those directions lets the rest be inverted. Their variances are set at the end.
    inverse = _invert(separation.with_unit_curvature(information, left_out), model)

    has_failed = inverse.weakest is not None
    is_singular = model.least_spread(theta) < (_STALLED_SPREAD if has_failed else _SINGULAR_SPREAD)
    if has_failed and is_singular:
        # Many L give one singular covariance. Holding L lightly picks one, and changes nothing that is reported.
        information = information.copy()
        lower = model.lower_places
        information[lower, lower] += _HOLD + _HOLD_SHARE * information[lower, lower]  # Only the diagonal entries.
        inverse = _invert(separation.with_unit_curvature(information, left_out), model)

    if inverse.weakest is not None:
        return Covariance(inverse.matrix, _culprit(model, information, inverse.weakest), is_singular)
    without_held = separation.across(inverse.matrix, held)
    matrix = separation.with_unknown_variance(without_held, flat)
    return Covariance(matrix, None, is_singular)


def problems(weakest: tuple[str, str] | None, converged: bool, shift: float, chance_of_entering: float) -> list[str]:
    """What went wrong, as one message or none.

    ``weakest`` is the (part, term) in ``tidy()`` of a parameter that the data do not determine. ``shift`` is how far
    finer quadrature would move the estimates, in standard errors. ``chance_of_entering`` is the median subject's fitted
    chance of being free of events at their time of entry, which is 1 without late entry.
    """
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
    """The inverse, or else NaN and the parameter along which the likelihood is flattest.

    It fails in three ways: no curvature in one parameter, none in some mixture of them, or an absurd variance.
    """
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
    """The parameter to name: the ``weakest``, unless that is the baseline's and an effect shares its flat direction.

    If a covariate separates those with the event from those without, its effect runs off to infinity, and the baseline
    runs the other way to make up for it. The covariate is then the real cause.
    """
    survival = model.survival_places
    is_of_baseline = model.effect_places.stop <= weakest < survival.stop
    if not is_of_baseline or not np.isfinite(information).all():
        return weakest
    flattest = np.linalg.eigh(information[survival, survival]).eigenvectors[:, 0]
    loadings = np.abs(flattest[model.effect_places])
    return int(loadings.argmax()) if loadings.max() > _LEAST_LOADING else weakest
