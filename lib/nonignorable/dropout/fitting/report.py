"""What a fit says about itself: its facts and its labelled parameters."""

import math

import numpy as np

from nonignorable._errors import listing
from nonignorable._inference.parameters import Label, Parameters
from nonignorable.dropout.fitting.estimation import Estimates
from nonignorable.dropout.fitting.missingness import KINDS
from nonignorable.dropout.maths import status


def facts(found: Estimates) -> dict[str, str]:
    """The lines above a summary's table."""
    analysis = found.analysis
    lines = {"Model": analysis.formula, "Random": analysis.random}
    if not analysis.is_mean:
        lines["Quantiles"] = "conditional on the random effects; for the population's, use marginal=True"
    modelled = "; ".join(f"{part.name} ~ {analysis.missing[part.name]}" for part in found.risks.parts)
    lines["Missingness"] = modelled or ("none" if analysis.missing else "ignored")
    if analysis.missing or analysis.schedule is not None or analysis.window is not None:
        counts = np.bincount(analysis.attendance.status.ravel(), minlength=4)
        lines["Visits"] = (
            f"{counts[status.OBSERVED]:,} observed, {counts[status.GAP]:,} gaps, {counts[status.DROPOUT]:,} dropouts, "
            f"on a schedule of {len(analysis.attendance.times)}"
        ) + ("" if analysis.window is None else f", each with a window of {analysis.window:g}")
    if analysis.is_mixture:
        lines["Errors"] = "a normal mixture whose spread is linear in the terms; the scale is its standard deviation"
    else:
        lines["Scale"] = "estimated" if math.isnan(analysis.scale) else f"fixed at {analysis.scale:g}"
    thinning = listing([one.thin for one in found.posteriors], 20)
    lines["Sampler"] = f"{analysis.chains} x {analysis.draws:,} draws, thinned by {thinning}"
    lines["Standard errors"] = "sandwich, by subject" if analysis.sandwich else "posterior standard deviations"
    return lines


def parameters(found: Estimates) -> Parameters:
    """Those of each quantile in turn."""
    posteriors = found.posteriors
    labels = [_label(part, one.model.tau, term) for one in posteriors for part, term in found.scaling.labels()]
    columns = {name: np.concatenate([getattr(one, name) for one in posteriors]) for name in ("ess", "rhat")}
    source = "sandwich" if found.analysis.sandwich else "posterior"
    is_joint = found.analysis.sandwich or found.analysis.is_mixture
    return Parameters(labels, found.draws.mean(axis=0), found.cov, source, found.draws, joint=is_joint, columns=columns)


def _label(part: str, tau: float, term: str) -> Label:
    is_positive = part == "random" and not term.startswith("cov(")
    return Label(part, tau, term, "log" if is_positive else "identity", "odds ratio" if part in KINDS else None)
