"""A fit's parameters on the user's scale, and the facts that head its summary."""

import numpy as np

from nonignorable._inference.parameters import Label, Parameters
from nonignorable._inference.resampling import Resamples
from nonignorable.joint.fitting.analysis import Analysis, Fitted

METHODS = {
    "direct": "joint likelihood, maximised directly",
    "em": "joint likelihood, maximised by EM",
    "two_stage": "two stages: the markers alone, and then their fitted paths as if exact",
    "last_value": "naive: the last measurement, held from time 0",
    "carry_forward": "naive: each measurement, held until the next",
}


def parameters(analysis: Analysis, fitted: Fitted, resamples: Resamples | None) -> Parameters:
    """The estimates, with the delta method's covariance or that of the resamples."""
    theta, ratio = fitted.theta, "odds ratio" if analysis.link == "odds" else "hazard ratio"
    labels = [
        Label(part, np.nan, term, ratio=ratio)
        if part == "outcome"
        else Label(part, np.nan, term, "log" if part == "random" and term.startswith("var(") else "identity")
        for part, term in fitted.labels
    ]
    cov, draws = np.full_like(fitted.cov, np.nan), None
    if resamples is not None:
        cov = Resamples(draws := fitted.report(resamples.draws)).cov()
    elif analysis.se:
        steps = 1e-5 * np.eye(len(theta))
        slopes = (fitted.report(theta + steps) - fitted.report(theta - steps)) / 2e-5
        cov = slopes.T @ fitted.cov @ slopes
    cov[fitted.undetermined] = np.nan
    cov[:, fitted.undetermined] = np.nan
    return Parameters(labels, fitted.estimates, cov, analysis.se or "none", draws)


def facts(analysis: Analysis, fitted: Fitted, aic: float | None, resamples: Resamples | None) -> dict[str, str]:
    """The model in a few lines."""
    markers, counts = analysis.markers, np.bincount(analysis.cause)[1:]
    by_cause = ", ".join(f"{count:,} {cause}" for count, cause in zip(counts, analysis.causes, strict=True))
    how = resamples.describe() if resamples else "observed information" if analysis.se else "none"
    found = {
        "Marker": "; ".join(m.name if analysis.is_naive else f"{m.name} ~ {m.right}" for m in markers),
        "Random terms": "; ".join(", ".join(marker.random_names) for marker in markers) * (not analysis.is_naive),
        "Method": METHODS[analysis.method],
        "Baseline": analysis.baseline,
        "Events": by_cause if len(counts) > 1 else f"{counts[0]:,}",
        "Origin": f"{analysis.time} = {analysis.origin:.6g}, for the baseline and the population"
        if analysis.origin
        else "",
        "Late entry": f"{analysis.is_late.sum():,} subjects" if analysis.is_late.any() else "",
        "Log-likelihood": "" if aic is None else f"{fitted.loglik:.3f} (AIC {aic:.3f})",
        "Standard errors": how,
    }
    return {name: text for name, text in found.items() if text}
