"""What a result of ``dropout.fit`` says about itself: the lines above its summary, and its labelled parameters.

Both are read from the `Estimates`, which hold the options as ``analysis``, and a posterior for each quantile. A *part*
is a block of the parameters: "outcome", "random", "gap" or "dropout". ``estimates.risks.parts`` has those of the last
two that were fitted. ``analysis.scale`` is NaN if the scale is estimated.
"""

import math

import numpy as np

from nonignorable._errors import listing
from nonignorable._inference.parameters import Label, Parameters
from nonignorable.dropout.fitting.analysis import Analysis
from nonignorable.dropout.fitting.estimation import Estimates
from nonignorable.dropout.fitting.missingness import KINDS
from nonignorable.dropout.maths import status


def facts(estimates: Estimates) -> dict[str, str]:
    """The lines above a summary's table."""
    analysis = estimates.analysis
    lines = {"Model": analysis.formula, "Random": analysis.random}
    if not analysis.is_mean:
        lines["Quantiles"] = "conditional on the random effects; for the population's, use marginal=True"
    if estimates.risks.parts:
        models = [f"{part.name} ~ {analysis.missing[part.name]}" for part in estimates.risks.parts]
        lines["Missingness"] = "; ".join(models)
    else:  # a model of missed visits was asked for but had nothing to fit, or else none was asked for
        lines["Missingness"] = "none" if analysis.missing else "ignored"
    if analysis.missing or analysis.schedule is not None or analysis.window is not None:
        lines["Visits"] = _visits(analysis)
    if analysis.by is not None:
        what = (
            "random effects' covariance and errors' scale"
            if math.isnan(analysis.scale)
            else "random effects' covariance"
        )
        lines["Spread"] = f"each {analysis.by} has its own {what}"
    if analysis.is_mixture:
        lines["Errors"] = "a normal mixture whose spread is linear in the terms; the scale is its standard deviation"
    else:
        lines["Scale"] = "estimated" if math.isnan(analysis.scale) else f"fixed at {analysis.scale:g}"
    thinning = listing([posterior.thin for posterior in estimates.posteriors], 20)
    lines["Sampler"] = f"{analysis.chains} x {analysis.draws:,} draws, thinned by {thinning}"
    lines["Standard errors"] = "sandwich, by subject" if analysis.sandwich else "posterior standard deviations"
    return lines


def _visits(analysis: Analysis) -> str:
    """How many of all the subjects' scheduled visits had each status."""
    counts = np.bincount(analysis.attendance.status.ravel(), minlength=len(status.LETTERS))
    text = (
        f"{counts[status.OBSERVED]:,} observed, {counts[status.GAP]:,} gaps, {counts[status.DROPOUT]:,} dropouts, "
        f"on a schedule of {len(analysis.attendance.times)}"
    )
    if analysis.window is not None:
        text += f", each with a window of {analysis.window:g}"
    return text


def parameters(estimates: Estimates) -> Parameters:
    """The posterior means, covariance and draws of all the parameters, for each quantile in turn.

    They are ``joint`` if the covariance between two quantiles is known, as it is from a sandwich or from one mixture.
    """
    analysis = estimates.analysis
    labels = []
    for posterior in estimates.posteriors:
        labels += [_label(part, posterior.model.tau, term) for part, term in estimates.scaling.labels()]
    diagnostics = {
        "ess": np.concatenate([posterior.ess for posterior in estimates.posteriors]),
        "rhat": np.concatenate([posterior.rhat for posterior in estimates.posteriors]),
    }
    return Parameters(
        labels,
        estimates.draws.mean(axis=0),
        estimates.cov,
        "sandwich" if analysis.sandwich else "posterior",
        estimates.draws,
        joint=analysis.sandwich or analysis.is_mixture,
        columns=diagnostics,
    )


def _label(part: str, tau: float, term: str) -> Label:
    """A variance or a scale has its sandwich interval on the log scale. The exponential of a gamma is an odds ratio."""
    is_positive = part == "random" and not term.startswith("cov(")
    return Label(part, tau, term, "log" if is_positive else "identity", "odds ratio" if part in KINDS else None)
