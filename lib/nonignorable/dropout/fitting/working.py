"""Whether the working likelihood has shifted a quantile's coefficients.

Without random effects, the asymmetric Laplace likelihood finds the quantile whatever the errors are. With them it does
not. It places a subject's line by the assumed shape when they have few outcomes, and by their own quantile when they
have many. And dropout at random is ignorable only under the true likelihood, so it tilts the outer quantiles' slopes
apart. ``errors="mixture"`` estimates the shape, and is the yardstick here.

A coefficient's *shift* is its value under the mixture less that under the working likelihood. The *move* is the largest
shift, in standard errors, and it matters from `MOST_MOVE`. The chapter's section "Quantiles that fan out" shows the
problem, but not these checks. ``analysis.scale`` is NaN unless the user fixed it. Start at `checks`.
"""

import math
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any

import numpy as np

from nonignorable._inference.checks import MOST_MOVE, Check, Move, check, largest_move
from nonignorable.dropout.fitting import moves
from nonignorable.dropout.fitting.analysis import Analysis
from nonignorable.dropout.fitting.attendance import spread_groups
from nonignorable.dropout.fitting.estimation import Estimates
from nonignorable.dropout.fitting.priors import WORKING_PRIORS

# These four are judgements.
# Skewness is reported from this bias of the median, in standard errors, and from this z, which has a p of 0.01.
_LEAST_BIAS = 0.3
_LEAST_Z_OF_SKEWNESS = 2.6
_LEAST_Z_OF_DIFFERENCE = 2.0  # lenient, since the difference must also be large enough to matter
# A cap on a shift's standard deviation, in standard errors. A short chain's noise inflates that, and with the cap a
# shift of one standard error still has a z of 2.
_MOST_SD_OF_SHIFT = 0.5


def as_mixture(analysis: Analysis) -> dict[str, Any]:
    """The fields to change, for the same analysis with ``errors="mixture"``."""
    priors = {name: prior for name, prior in analysis.priors.items() if name not in WORKING_PRIORS}
    changes = {"is_mixture": True, "scale": math.nan, "priors": priors}
    if analysis.by is not None and not analysis.has_terms_for(analysis.groups):  # which the mixture's spread needs
        changes |= {"by": None, "groups": spread_groups(analysis.data, analysis.rows, None)}
    return changes


def checks(estimates: Estimates) -> Iterator[Check]:
    """A check of the median for skewed errors, and a comparison of all the coefficients with the mixture's.

    The mixture costs a short chain, so it is fitted only if one of them needs it, and then only once.
    """
    analysis = estimates.analysis
    if analysis.is_mixture:
        return
    mixture = cache(lambda: moves.refit(estimates, **as_mixture(analysis)))
    yield from _skewness(estimates, mixture)
    if not _is_doubtful(estimates):
        return
    if analysis.has_intercept:
        yield _against_mixture(estimates, mixture())
    else:
        advice = (
            "Without an intercept the working likelihood cannot be compared with fitted errors, and it may have "
            "shifted the coefficients. Add an intercept to the formula."
        )
        yield check("the formula has an intercept", 0, False, advice)


def _is_doubtful(estimates: Estimates) -> bool:
    """Whether the working likelihood can be biased even by symmetric errors.

    It can be with a fixed scale, at an outer quantile, or if the fit relies on dropout being at random. It does so if
    it ignores missed visits although subjects' records end at different times, or if their log odds hold a ``last()``.
    """
    analysis = estimates.analysis
    if not math.isnan(analysis.scale):
        return True
    if analysis.is_mean:
        return False
    has_outer_quantile = list(analysis.taus) != [0.5]
    ignores_dropout = not analysis.missing and np.ptp(analysis.last_times) > 0
    reads_outcomes = any("last(" in term for _, term in estimates.scaling.labels())
    return has_outer_quantile or ignores_dropout or reads_outcomes


def _against_mixture(estimates: Estimates, mixture: Estimates) -> Check:
    """Hausman's test: the two fits aim at the same values, so they should differ only by chance.

    A subject's *influence* is how far they move an estimate. The variance of a shift is the sum over subjects of their
    squared difference in influence on the two fits, and z is the shift over the root of that. The check fails if some
    coefficient has both a large z and a large shift. Arrays are quantiles by terms.
    """
    shifts = moves.coefficients(mixture) - moves.coefficients(estimates)
    p = shifts.shape[1]  # an influence is subjects by parameters, of which the first p are these coefficients
    sd_of_shifts = [
        np.linalg.norm(own.influence[:, :p] - other.influence[:, :p], axis=0)
        for own, other in zip(estimates.posteriors, mixture.posteriors, strict=True)
    ]
    se = moves.standard_errors(estimates)
    z = np.abs(shifts) / np.minimum(sd_of_shifts, _MOST_SD_OF_SHIFT * se)
    is_large = np.abs(shifts) >= MOST_MOVE * se
    advice = (
        "The asymmetric Laplace likelihood has the wrong shape for these errors. With few outcomes a subject that "
        "shifts a quantile's level, and with dropout its slopes too."
    )
    if not math.isnan(estimates.analysis.scale):
        advice = "The fixed scale, or the shape of the working likelihood, does not suit these errors."
    return check(
        "the working likelihood agrees with fitted errors (largest z)",
        z.max(),
        not (is_large & (z >= _LEAST_Z_OF_DIFFERENCE)).any(),
        advice,
        remedy=_remedy(estimates.analysis),
        move=_move(estimates, shifts),
    )


def _skewness(estimates: Estimates, mixture: Callable[[], Estimates]) -> Iterator[Check]:
    """Skewed errors put the median below the mean by about a sixth of their skewness, in standard deviations.

    The *pilot*, a rough least-squares fit, estimates that distance, the mean less the median, from the errors' third
    moment. It also gives a z for their skewness, which is positive for a long right tail and 0 if there are too few
    outcomes to tell. The fit's own version of the distance is the mean of its residuals. The median's bias is the
    pilot's distance less the fit's, in posterior SDs of the average fitted median.

    With few outcomes a subject, the working likelihood finds only part of the distance. In a small trial so does the
    mixture, so a large bias by this measure puts the answer at risk whatever the move.
    """
    analysis = estimates.analysis
    distance, z = estimates.pilot.skewness
    if 0.5 not in analysis.taus or not z:
        return
    median = estimates.posteriors[analysis.taus.index(0.5)]
    mean_terms = analysis.x.mean(axis=0)
    level = median.draws[..., : len(mean_terms)] @ mean_terms  # draws of the average fitted median
    random_part = (median.effects[analysis.seen.subject] * analysis.w).sum(axis=1)  # each row's w'b, at the mean b
    fitted_distance = np.mean(analysis.observed - analysis.terms.fitted_offset - random_part) - level.mean()
    bias = (distance - fitted_distance) / level.std()
    measures_disagree = bias * z < 0  # about the direction of the skewness
    passed = abs(bias) < _LEAST_BIAS or abs(z) < _LEAST_Z_OF_SKEWNESS or measures_disagree
    advice = (
        "The errors are skewed and subjects have few outcomes, so the median's level may be too "
        f"{'high' if bias > 0 else 'low'} by about {abs(distance - fitted_distance):.2g}. Slopes and differences "
        "suffer far less."
    )
    remedy = move = None
    if not passed and analysis.has_intercept:
        remedy = _remedy(analysis)
        move = _move(estimates, moves.coefficients(mixture()) - moves.coefficients(estimates))
    name = "skewed errors do not shift the median (in standard errors)"
    yield check(name, bias, passed, advice, remedy=remedy, move=move, at_risk=abs(bias) >= MOST_MOVE)


def _move(estimates: Estimates, shifts: np.ndarray) -> Move:
    """The largest shift, in standard errors. The intercept counts, since it sets one quantile apart from another."""
    return largest_move(moves.names(estimates).ravel().tolist(), shifts, moves.standard_errors(estimates))


def _remedy(analysis: Analysis) -> dict[str, Any]:
    """The arguments of ``update`` that `as_mixture` stands for."""
    changes = as_mixture(analysis)
    remedy: dict[str, Any] = {"errors": "mixture"}
    if not math.isnan(analysis.scale):
        remedy["scale"] = "estimate"
    if changes["priors"] != analysis.priors:
        remedy["priors"] = changes["priors"]
    if "by" in changes:
        remedy["by"] = None
    return remedy
