"""The words of a fit's summary: its title, the facts that head it, and the notes under its table.

The timeline has a row for every entry and visit. The sample is the visits with an outcome, and ``fit.v`` holds their
weights. ``visit_history`` and ``leaving_history`` are the terms of the two Cox models, or None for one that is absent.
"""

from collections.abc import Iterator

import numpy as np

from nonignorable.visits.fitting.analysis import Analysis
from nonignorable.visits.fitting.estimation import Estimates
from nonignorable.visits.fitting.history import NO_RESULT
from nonignorable.visits.fitting.targets import Quantiles


def title(analysis: Analysis) -> str:
    """What kind of regression it is."""
    if isinstance(analysis.target, Quantiles):
        return "Censored quantile regression"
    if analysis.sample.link == "identity":
        return "Marginal mean regression"
    return f"Marginal mean regression, with a {analysis.sample.link} link"


def facts(fit: Estimates) -> dict[str, str]:
    """The models, the data and the weights, a line each."""
    analysis = fit.analysis
    timeline = analysis.timeline
    sample = analysis.sample
    lines = {"Model": analysis.formula, "Visit model": _visit_model(analysis)}
    if analysis.leaving_history is not None:
        lines["Model of leaving"] = analysis.leaving_history.formula.text
    if timeline.dropped_out is not None:
        lines["Dropped out"] = f"{timeline.dropped_out[timeline.rows.is_first].sum():,} subjects"
    if not timeline.entry_is_visit:
        n_rows_of_subject = np.diff(timeline.rows.starts)
        n_never_came = np.sum(n_rows_of_subject == 1)  # their only row is the entry
        lines["Never came"] = f"{n_never_came:,} subjects, whose rows have no weight" if n_never_came else "nobody"
    if analysis.tilt:
        lines["Tilt"] = f"{analysis.tilt:.4g}, supposed and not estimated"
    if analysis.n_unmeasured:
        lines["Visits without an outcome"] = f"{analysis.n_unmeasured:,}, kept in the visit model"
    if sample.link == "identity":
        n_at_lower = np.sum(sample.y == sample.lower)
        n_at_upper = np.sum(sample.y == sample.upper)
        lines["Censored rows"] = f"{n_at_lower:,} at the lower limit, {n_at_upper:,} at the upper"
    lines["Weights"] = f"{fit.v.min():.3g} to {fit.v.max():.3g}, worth {effective_sample_size(fit.v):,.0f} equal rows"
    return lines


def effective_sample_size(v: np.ndarray) -> float:
    """Kish's number of equally weighted rows that these weights are worth."""
    return float(v.sum() ** 2 / (v @ v))


def notes(fit: Estimates) -> Iterator[str]:
    """What a reader should know of how the options were carried out."""
    analysis = fit.analysis
    if len(analysis.timeline.follow_up) == 0:
        yield "Nobody has a follow-up visit, so there is no visit model."
    elif analysis.call.arguments["leaving"] is not None and analysis.leaving_history is None:
        yield "Nobody dropped out, so there is no model of leaving."
    if _is_impossible_probability(fit):
        yield 'The outcome is 0 or 1, and some fitted means are outside that range. link="logit" keeps them inside.'
    for offset in analysis.sample.terms.offsets:
        if analysis.sample.link == "log" and "log" not in offset:
            yield f"{offset} is added to the log of the mean as it is. For a length of time, take its log first."
    if not fit.weights.models:  # the other notes are about the two Cox models
        return
    if analysis.trim is not None:
        yield f"Follow-up weights are capped at {fit.weights.cap:.3g}, their {analysis.trim} quantile."
    if analysis.stabiliser is not None:
        yield f"The weights are stabilised by {analysis.stabiliser.formula.text}."
    visit_model = fit.weights.visit_model
    if visit_model is not None and visit_model.cells is not None:  # under strata(count())
        n_cells = visit_model.cells.membership.shape[0]
        yield f"The weights include each visit number's baseline rate, taken as steady within {n_cells:,} stretches."
    if any(NO_RESULT in model.cox.history.names for model in fit.weights.models):
        yield f"Until a subject has a result, the terms in last() and first() are 0, and {NO_RESULT!r} is 1."
    if analysis.own_weights is not None:
        yield "Your own weights multiply the visit model's, and are taken as known."
    if analysis.given_rows.n_dropped and not analysis.n_unmeasured:
        yield 'Dropped rows are out of the visit model too. na="keep_visit" keeps a visit without an outcome.'


def _visit_model(analysis: Analysis) -> str:
    if analysis.visit_history is not None:
        return analysis.visit_history.formula.text
    if analysis.own_weights is not None:
        return "none (your own weights)"
    return "none (the naive fit)" if analysis.leaving_history is None else "none"


def _is_impossible_probability(fit: Estimates) -> bool:
    """Whether a linear model of a yes or no gives a mean under 0 or over 1."""
    sample = fit.analysis.sample
    if isinstance(fit.analysis.target, Quantiles) or not np.isin(sample.y, (0, 1)).all():
        return False
    fitted = sample.fitted(fit.b)
    return bool(fitted.min() < -sample.rounding or fitted.max() > 1 + sample.rounding)
