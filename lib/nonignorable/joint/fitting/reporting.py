"""A fit's parameters on the user's scale, and the facts that head its summary.

The search works on parameters theta, for which the data were centred and scaled. ``fitted.report`` turns rows of theta
into rows of the estimates in ``tidy()``. With J its Jacobian, the delta method gives them the covariance J cov J'.

Each estimate has a label (part, term). The parts are "outcome" (the chapter's betas), "baseline" (alpha), "marker"
(gamma) and "random" (Sigma, and the errors' variances). An estimate is *undetermined* if the data cannot fix it because
some group of subjects had no events. ``resamples.draws`` has a row of theta for each resample of the bootstrap.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from nonignorable._inference.parameters import Label, Parameters
from nonignorable._inference.resampling import Resamples
from nonignorable.joint.fitting.analysis import Analysis
from nonignorable.joint.fitting.fitted import Fitted

METHODS = {
    "direct": "joint likelihood, maximised directly",
    "em": "joint likelihood, maximised by EM",
    "two_stage": "two stages: the markers alone, and then their fitted paths as if exact",
    "last_value": "naive: the last measurement, held from time 0",
    "carry_forward": "naive: each measurement, held until the next",
}
_STEP = 1e-5  # Of a central difference on the working scale, which is then good to about ten digits.
# Matches a term about the measurement errors, such as "var(error)" or "cov(enzyme: error, protein: error)".
_IS_OF_ERRORS = r"[( ]error\)$"


def parameters(analysis: Analysis, fitted: Fitted, resamples: Resamples | None) -> Parameters:
    """The estimates, with the covariance of the resamples if there are any, or else the delta method's."""
    draws = None
    if resamples is not None:
        source = "bootstrap"
        draws = fitted.report(resamples.draws)
        cov = Resamples(draws).cov()  # Unlike np.cov, this skips the resamples that failed, which are NaN.
    elif analysis.se:
        source = "information"
        derivatives = jacobian(fitted)
        cov = derivatives @ fitted.cov @ derivatives.T
    else:
        source = "none"
        cov = np.full_like(fitted.cov, np.nan)
    cov[fitted.undetermined] = np.nan
    cov[:, fitted.undetermined] = np.nan
    labels = [_label(part, term, analysis.link) for part, term in fitted.labels]
    return Parameters(labels, fitted.estimates, cov, source, draws)


def jacobian(fitted: Fitted) -> np.ndarray:
    """The derivatives of the estimates, a row each, with respect to theta."""
    steps = _STEP * np.eye(len(fitted.theta))
    return (fitted.report(fitted.theta + steps) - fitted.report(fitted.theta - steps)).T / (2 * _STEP)


def without_singular_limits(
    table: pd.DataFrame, fitted: Fitted, columns: Sequence[str] = ("lower", "upper", "p")
) -> pd.DataFrame:
    """Blank these columns for the random effects' covariance if it is on its boundary, where Wald's theory fails.

    The table is changed in place. It is like that of ``tidy()``, or else that of ``variance_components()``, which has
    only the part "random" and so no column ``part``.
    """
    if fitted.is_singular:
        is_of_random_effects = ~table["term"].str.contains(_IS_OF_ERRORS)
        if "part" in table:
            is_of_random_effects &= table["part"] == "random"
        table.loc[is_of_random_effects, list(columns)] = np.nan
    return table


def title(analysis: Analysis) -> str:
    """The first line of the summary."""
    n_markers = len(analysis.markers)
    markers = f"{n_markers} longitudinal markers" if n_markers > 1 else "a longitudinal marker"
    return f"Proportional {analysis.link} with {markers}"


def facts(analysis: Analysis, fitted: Fitted, aic: float | None, resamples: Resamples | None) -> dict[str, str]:
    """The model in a few lines."""
    markers = analysis.markers
    lines = {}
    if analysis.is_naive:
        lines["Marker"] = "; ".join(marker.name for marker in markers)
    else:
        lines["Marker"] = "; ".join(f"{marker.name} ~ {marker.right}" for marker in markers)
        lines["Random terms"] = "; ".join(", ".join(marker.random_names) for marker in markers)
    lines["Method"] = METHODS[analysis.method]
    lines["Baseline"] = analysis.baseline

    counts = np.bincount(analysis.cause)[1:]  # Cause 0 is censoring.
    if len(counts) > 1:
        lines["Events"] = ", ".join(f"{count:,} {cause}" for count, cause in zip(counts, analysis.causes, strict=True))
    else:
        lines["Events"] = f"{counts[0]:,}"
    if analysis.origin:
        lines["Origin"] = f"{analysis.time} = {analysis.origin:.6g}, for the baseline and the population"
    if analysis.is_late.any():
        lines["Late entry"] = f"{analysis.is_late.sum():,} subjects"
    if aic is not None:
        lines["Log-likelihood"] = f"{fitted.loglik:.3f} (AIC {aic:.3f})"
    if resamples is not None:
        lines["Standard errors"] = resamples.describe()
    else:
        lines["Standard errors"] = "observed information" if analysis.se else "none"
    return lines


def notes(fitted: Fitted) -> list[str]:
    """What the summary says below its table."""
    if not fitted.is_singular:
        return fitted.notes
    singular = "The random effects' covariance is singular, so it has no intervals. Try fewer random terms."
    return [*fitted.notes, singular]


def _label(part: str, term: str, link: str) -> Label:
    """An effect is the log of a ratio, and a variance has its interval on the log scale."""
    no_quantile = np.nan  # The library's other models share `Label`, and some of them are fitted at several quantiles.
    if part == "outcome":
        return Label(part, no_quantile, term, ratio="odds ratio" if link == "odds" else "hazard ratio")
    is_variance = part == "random" and term.startswith("var(")
    return Label(part, no_quantile, term, scale="log" if is_variance else "identity")
