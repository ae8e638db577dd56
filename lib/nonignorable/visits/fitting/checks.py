"""What a fit's own data can say against it. The tests' levels add up to about 1 in 20."""

from collections.abc import Iterator

import numpy as np

from nonignorable._inference.checks import Check
from nonignorable.visits.fitting import outcome_checks, visit_checks
from nonignorable.visits.fitting.estimation import Estimates
from nonignorable.visits.fitting.moves import Mover
from nonignorable.visits.fitting.targets import inside


def problems(fit: Estimates) -> list[str]:
    """Why the estimates mean nothing, if they do not."""
    found, sample, model = [], fit.analysis.sample, fit.visit_model
    if model and not model.converged:
        found.append(
            f"The visit model did not converge: {model.history.names[np.abs(model.alpha).argmax()]!r} separates those "
            "who visit from those who do not, so the weights mean nothing. Simplify the intensity."
        )
    n = len(sample.y)
    for tau, between in zip(fit.analysis.target.levels, inside(sample, fit.b), strict=True):
        # Fewer than five rows' worth of the terms, in some direction, leaves a coefficient to extrapolation.
        if np.linalg.eigvalsh((sample.z.T * between) @ sample.z / n)[0] < min(0.02, 5 / n):
            found.append(
                f"Quantile {tau:g} is not identified: its fitted value is between the detection limits in "
                f"{between.sum():,} of {n:,} rows, which do not determine every coefficient. "
                "Choose a quantile further from the limit, or fewer terms."
            )
    if fit.analysis.se == "sandwich" and (behind := outcome_checks.subjects_behind(fit)).min() < 1.5:
        found.append(
            f"The sandwich cannot give a standard error for {sample.terms.names[behind.argmin()]!r}, which one subject "
            "all but decides. Merge that level with another, or take the term out."
        )
    return found


def quick(fit: Estimates, cov: np.ndarray) -> Iterator[Check]:
    """The checks that can warn. ``cov`` is that of the fit's parameters."""
    mover = Mover(fit, cov)
    yield from outcome_checks.of_outcome(fit, mover)
    if fit.visit_model is not None:
        yield from visit_checks.of_visits(fit, fit.visit_model, mover)
