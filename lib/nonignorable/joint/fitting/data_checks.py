"""Checks of the data's form, which no test of the model would reveal.

Each gives one row of ``check()``, from ``check(name, value, passed, advice)``. A failure warns if its row says that the
answer is ``at_risk``, as it does by default, or if it has a large *move*: the shift in the estimates under its remedy.
Otherwise it is a note in the summary.

By subject, an analysis has the times ``start`` and ``end`` of follow-up, and its ``cause``, which is 0 for censoring.
The *origin* is the time at which the survival model starts.
"""

import numpy as np

from nonignorable._inference.checks import Check, check
from nonignorable.joint.fitting import remedies
from nonignorable.joint.fitting.analysis import Analysis
from nonignorable.joint.fitting.fitted import Fitted
from nonignorable.joint.fitting.moves import Reported

_FEWEST_EVENTS = 10  # For each effect: the usual rule of thumb.
_MOST_UNSEEN = 0.1  # The share of follow-up before the first measurement. Survival is overstated by about as much.
_MOST_SPACING = 0.2  # Between tied event times, over their median. Yearly visits in a short trial are above it.
_MOST_PILED = 0.2  # The share of readings at one end of the range. No normal distribution comes near it.
_MOST_CHANCE_TIES = 2  # So many equal values may be an accident of the last digit.


def enough_events(analysis: Analysis, fitted: Fitted) -> Check:
    """Whether the rarest cause has enough events for its effects."""
    n_effects_in_all = len(fitted.places_of("outcome"))  # Those of the markers and the covariates on survival.
    n_effects = n_effects_in_all / len(analysis.causes)
    events_by_cause = np.bincount(analysis.cause)[1:]
    per_effect = events_by_cause.min() / n_effects
    advice = (
        f"With {per_effect:.1f} events for each effect, estimates run large and Wald's intervals are rough. "
        "Use fewer terms."
    )
    name = "there are enough events (for each effect)"
    return check(name, per_effect, per_effect >= _FEWEST_EVENTS, advice, at_risk=False)


def measured_from_start(reported: Reported) -> Check:
    """Whether subjects are first seen so late that they may have entered late.

    ``reported`` holds the analysis, and fills in a failed row's remedy and move.
    """
    analysis = reported.analysis
    time_unseen = np.maximum(analysis.first_times - analysis.start, 0).sum()
    share = time_unseen / (analysis.end - analysis.start).sum()
    advice = (
        f"{share:.0%} of the follow-up comes before its subject's first measurement, and the fit takes everyone to "
        "have been at risk through it. If those who had the event by then are missing from the data, survival is "
        "overstated, and each subject should enter at their first measurement."
    )
    is_declared = analysis.entry is not None
    if not is_declared:
        advice += " If a column has the true times of entry, even if they are all 0, pass that as entry instead."
    row = check("subjects are measured from the start (share of time unseen)", share, share <= _MOST_UNSEEN, advice)
    if row.passed:
        return row
    row = reported.with_move(row, remedies.entry_at_first_measurement(analysis))
    # Entry that was never declared misplaces the survival curves, whether or not it moves an effect.
    return row._replace(at_risk=not is_declared)


def exact_event_times(analysis: Analysis) -> Check:
    """Whether the typical event is tied with others, a long way after the time before.

    Each event counts the gap back to the previous distinct time if it is tied with more events than chance explains,
    and 0 if not. The value is the median of those, divided by the median event time. Events that are noticed yearly, at
    a median of 3 years, give 1/3.
    """
    times = analysis.end[analysis.cause > 0] - analysis.origin
    distinct, n_tied = np.unique(times, return_counts=True)
    gaps = np.diff(distinct, prepend=analysis.start.min() - analysis.origin)
    gaps_before_ties = np.where(n_tied > _MOST_CHANCE_TIES, gaps, 0.0)
    gap_by_event = np.repeat(gaps_before_ties, n_tied)
    spacing = np.median(gap_by_event) / np.median(times)
    advice = (
        f"The {len(times):,} events fall at only {len(distinct):,} times, as if they were noticed at visits or "
        "rounded, and the fit takes each time as exact. That biases the baseline and the survival curves. Use the "
        "dates of the events if they exist."
    )
    return check("event times are exact (their spacing over their median)", spacing, spacing <= _MOST_SPACING, advice)


def no_floor_or_ceiling(analysis: Analysis, k: int) -> Check:
    """Whether the readings of marker ``k`` pile up at their least or their greatest value."""
    name = analysis.markers[k].name
    y = analysis.histories.y[:, k]
    y = y[~np.isnan(y)]
    n_at_floor = np.count_nonzero(y == y.min())
    n_at_ceiling = np.count_nonzero(y == y.max())
    n_piled = max(n_at_floor, n_at_ceiling)
    value = y.min() if n_at_floor > n_at_ceiling else y.max()
    share = n_piled / len(y)
    advice = (
        f"{share:.0%} of the readings of {name!r} are {value:g}, at one end of its range. The model's "
        "marker is normal, with no floor or ceiling, so the effect of a binary marker or one at a detection limit is "
        "biased. Use a continuous measure, or report uncorrected() as the effect of the reading itself."
    )
    passed = n_piled <= max(_MOST_PILED * len(y), _MOST_CHANCE_TIES)
    return check(f"{name} has no floor or ceiling (share at one)", share, passed, advice)
