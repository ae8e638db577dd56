"""What the data can say against a joint fit, and how far each finding would move what a paper reports.

A failed check is measured by making its repair and fitting again. Where no option is a repair, it is measured
by one step from the scores. Four faults of the data warn without any move: a pile of readings at a limit, a blunder in
a reading, rounded event times, and late entry that was not declared.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.special import chdtrc, ndtri

from nonignorable._errors import listing
from nonignorable._inference.checks import MOST_MOVE, Check, check
from nonignorable.joint.fitting import prediction, remedies, score_tests
from nonignorable.joint.fitting.analysis import Analysis, Fitted
from nonignorable.joint.fitting.moves import Reported, attempt
from nonignorable.joint.fitting.remedies import Remedy
from nonignorable.joint.fitting.score_tests import MANY_EVENTS, score_test

_SIZE = 0.004  # of each test, so that together they fail a right model about once in forty
_SIZE_IF_MOVED = 0.2  # of the baseline's test, where a spline also moves an effect
_SUSPECT_P = 0.03  # a score test's p below which the spline baseline is worth fitting
_SUSPECT_MOVE = 0.35  # one step's move above which the spline is worth fitting, since one step may fall short
_CLEARLY_BETTER = 6  # a gain in AIC that a wrong link seldom makes by chance
_BETTER = 2  # a gain in AIC that is worth a change of link, once the effects are known to drift
_MOST_UNSEEN = 0.1  # of follow-up before the first measurement. Survival is overstated by about as much
_MOST_SPACING = 0.2  # between tied event times, over their median. Yearly visits in a short trial are above it
_MOST_PILED = 0.2  # of readings at one end of the range, which no normal distribution comes near
_BLUNDER = 10  # standard deviations. One such reading distorts the variances, and through them every forecast
_FEWEST_EVENTS = 10  # for each effect: the usual rule of thumb


def quick(analysis: Analysis, fitted: Fitted, cov: np.ndarray) -> Iterator[Check]:
    """The checks that may warn. ``cov`` is the reported covariance. Those of the model need a maximum."""
    reported = Reported(analysis, fitted, cov)
    modelled = range(0 if analysis.is_naive else len(analysis.markers))
    yield _intercept(reported)
    yield _late_start(reported)
    yield _coarse_times(analysis)
    has_blunder = False
    for k in modelled:
        yield _floor(analysis, k)
        wild = _outliers(reported, k)
        has_blunder |= wild.value > _BLUNDER
        yield wild
    # One blunder would fail every test of the model, and their remedies would lead away from it.
    if has_blunder or fitted.problems or fitted.loglik is None:
        return

    covariances = fitted.effect_covariances()
    for k in modelled:
        yield from _shape(reported, k)
        if covariances is not None:
            yield from _serial(reported, k, covariances)
        yield from _covariates_in_path(reported, k)
    bends, drifts = score_tests.of_survival(analysis, fitted)
    if analysis.has_level and analysis.baseline != "spline":
        yield from _baseline(reported, bends)
    yield from _proportional(reported, bends, drifts)


def further(analysis: Analysis, fitted: Fitted) -> Iterator[Check]:
    """The rows that are never more than notes."""
    yield _enough_events(analysis, fitted)
    if not fitted.problems and fitted.loglik is not None:
        yield from _other_link(analysis, fitted)


# The data's form


def _enough_events(analysis: Analysis, fitted: Fitted) -> Check:
    effects = sum(part == "outcome" for part, _ in fitted.labels) / len(analysis.causes)
    each = np.bincount(analysis.cause)[1:].min() / effects
    advice = (
        f"With {each:.1f} events for each effect, estimates run large and Wald's intervals are rough. Use fewer terms."
    )
    return check("there are enough events (for each effect)", each, each >= _FEWEST_EVENTS, advice, at_risk=False)


def _intercept(reported: Reported) -> Check:
    analysis = reported.analysis
    advice = (
        f"baseline={analysis.baseline!r} has no intercept under link={analysis.link!r}, so the effects depend on where "
        "the marker and each covariate have their zeros."
    )
    row = check("the baseline has an intercept (1 if so)", analysis.has_level, analysis.has_level, advice)
    if row.passed:
        return row
    remedy = remedies.spline_baseline(analysis)
    if reported.fitted.problems:  # of which this may well be the cause
        return row._replace(remedy=remedy.changes)
    return _measured(row, reported, remedy)


def _late_start(reported: Reported) -> Check:
    analysis = reported.analysis
    first = np.maximum(analysis.histories.time[analysis.rows.starts[:-1]], analysis.start)
    share = (first - analysis.start).sum() / (analysis.end - analysis.start).sum()
    name = "subjects are measured from the start (share of time unseen)"
    advice = (
        f"{share:.0%} of the follow-up comes before its subject's first measurement, and the fit takes everyone to "
        "have been at risk through it. If those who had the event by then are missing from the data, survival is "
        "overstated, and each subject should enter at their first measurement."
    )
    is_declared = analysis.entry is not None
    if not is_declared:
        advice += " If a column has the true times of entry, even if they are all 0, pass that as entry instead."
    row = check(name, share, share <= _MOST_UNSEEN, advice)
    if row.passed:
        return row
    # Entry that was never declared misplaces the survival curves, whether or not it moves an effect.
    return _measured(row, reported, remedies.entry_at_first_measurement(analysis))._replace(at_risk=not is_declared)


def _coarse_times(analysis: Analysis) -> Check:
    times = analysis.end[analysis.cause > 0] - analysis.origin
    distinct, count = np.unique(times, return_counts=True)
    gaps = np.diff(distinct, prepend=analysis.start.min() - analysis.origin)
    spacing = np.median(np.repeat(gaps * (count > 2), count)) / np.median(times)
    advice = (
        f"The {len(times):,} events fall at only {len(distinct):,} times, as if they were noticed at visits or "
        "rounded, and the fit takes each time as exact. That biases the baseline and the survival curves. Use the "
        "dates of the events if they exist."
    )
    return check("event times are exact (their spacing over their median)", spacing, spacing <= _MOST_SPACING, advice)


def _floor(analysis: Analysis, k: int) -> Check:
    name = analysis.markers[k].name
    y = analysis.histories.y[:, k]
    y = y[~np.isnan(y)]
    count, value = max((np.count_nonzero(y == edge), edge) for edge in (y.min(), y.max()))
    advice = (
        f"{count / len(y):.0%} of the readings of {name!r} are {value:g}, at one end of its range. The model's "
        "marker is normal, with no floor or ceiling, so the effect of a binary marker or one at a detection limit is "
        "biased. Use a continuous measure, or report uncorrected() as the effect of the reading itself."
    )
    passed = count <= max(_MOST_PILED * len(y), 2)
    return check(f"{name} has no floor or ceiling (share at one)", count / len(y), passed, advice)


# The markers' model


def _outliers(reported: Reported, k: int) -> Check:
    """The move is to a fit without the wild readings. No option leaves them out, since only their owner can judge."""
    analysis, fitted = reported.analysis, reported.fitted
    people, name = analysis.histories, analysis.markers[k].name
    distances = _distances(analysis, fitted, k)
    is_wild = distances > -ndtri(_SIZE / 2 / len(distances))  # Bonferroni's limit
    worst = int(distances.argmax())
    readings = "1 wild reading" if is_wild.sum() == 1 else f"{is_wild.sum():,} wild readings"
    advice = (
        f"The marker {name!r} has {readings}, and the model takes its errors to be normal. The worst is "
        f"{distances[worst]:.1f} standard deviations from its fit, for subject "
        f"{listing(analysis.rows.ids[people.who[[worst]]])} at {analysis.time} = {people.time[worst]:g}. Correct or "
        "remove any that is a mistake. If the marker is skewed, model a transform of it, such as its log."
    )
    move = None
    if is_wild.any() and not fitted.problems:
        tamed = reported.refit(_without_readings(analysis, k, is_wild), f"without the wild readings of {name}")
        move = tamed.move if tamed else None
    row_name = f"no reading of {name} is wild (largest, in standard deviations)"
    at_risk = move is None or distances[worst] > _BLUNDER
    return check(row_name, distances[worst], not is_wild.any(), advice, move=move, at_risk=at_risk)


def _distances(analysis: Analysis, fitted: Fitted, k: int) -> np.ndarray:
    """Each reading's residual in standard deviations, or for a subject's first their random effect if that is larger.

    A subject whose only reading is wild has a wild effect in place of a residual. Both are shrunk towards zero.
    """
    people, first = analysis.histories, analysis.rows.starts[:-1]
    with np.errstate(all="ignore"):
        error_variance = prediction.error_variances(analysis, fitted)[k]
        distances = np.abs(prediction.marker_residuals(analysis, fitted, k)) / np.sqrt(error_variance)
        own = prediction.coefficients(analysis, fitted, k, people.who) - prediction.coefficients(analysis, fitted, k)
        departures = np.abs((analysis.markers[k].x * own).sum(axis=1))[first]
        departures /= np.sqrt(np.mean(departures**2) + error_variance)
    distances[first] = np.fmax(distances[first], departures)
    return np.nan_to_num(distances)


def _without_readings(analysis: Analysis, k: int, dropped: np.ndarray) -> Analysis:
    people = analysis.histories
    y = people.y.copy()
    y[dropped, k] = np.nan
    kept = ~np.isnan(y).all(axis=1)
    histories = people._replace(who=people.who[kept], time=people.time[kept], y=y[kept])
    markers = tuple(replace(marker, x=marker.x[kept]) for marker in analysis.markers)
    return replace(analysis, histories=histories, markers=markers)


def _shape(reported: Reported, k: int) -> Iterator[Check]:
    analysis = reported.analysis
    name = analysis.markers[k].name
    advice = (
        f"The mean of {name!r} does not have the formula's shape in {analysis.time!r}, and a wrong path can bias its "
        "effect. Plot residuals() against time to see where."
    )
    extra = score_tests.of_shape(analysis, reported.fitted, k)
    for row in _test_of_marker(reported, f"the path of {name} has the right shape (p)", extra, advice):
        yield row if row.passed else _measured(row, reported, remedies.bent_mean(analysis, k), extra)


def _serial(reported: Reported, k: int, covariances: np.ndarray) -> Iterator[Check]:
    analysis = reported.analysis
    name = analysis.markers[k].name
    advice = (
        f"Neighbouring errors of {name!r} are related, so each subject's path moves in ways that the random terms "
        "cannot follow."
    )
    extra = score_tests.of_serial_correlation(analysis, reported.fitted, k, covariances)
    for row in _test_of_marker(reported, f"the errors of {name} are independent (p)", extra, advice):
        yield row if row.passed else _measured(row, reported, remedies.more_random_terms(analysis, k), extra)


def _covariates_in_path(reported: Reported, k: int) -> Iterator[Check]:
    analysis = reported.analysis
    name = analysis.markers[k].name
    advice = (
        f"The covariates bear on the path of {name!r}, and its formula leaves that out, so each path is drawn towards "
        "the wrong mean."
    )
    extra = score_tests.of_covariates(analysis, reported.fitted, k)
    for row in _test_of_marker(reported, f"the path of {name} needs no further covariate (p)", extra, advice):
        yield row if row.passed else _measured(row, reported, remedies.covariates_in_path(analysis, k), extra)


def _test_of_marker(reported: Reported, name: str, extra: np.ndarray, advice: str) -> Iterator[Check]:
    """A score test's row, unless the data are too few to make it. The markers share one test's size."""
    p = score_test(reported.fitted.scores, extra)
    if not np.isnan(p):
        yield check(name, p, p >= _SIZE / len(reported.analysis.markers), advice)


# The survival model


def _baseline(reported: Reported, bends: np.ndarray) -> Iterator[Check]:
    """A baseline fails if a spline fits far better, or somewhat better and with other effects.

    A misfit that is too slight to prove can still bias the marker's effect, since the marker has a trend of its own.
    The scores of two ``bends`` in the baseline say whether the spline is worth fitting. A spline often moves survival
    by chance alone, so that move counts only once the baseline has failed.
    """
    analysis, fitted = reported.analysis, reported.fitted
    p = score_test(fitted.scores, bends)
    if np.isnan(p):
        return
    name = "the baseline fits (p)"
    advice = f"The {analysis.baseline} baseline does not fit, and a trend that it misses is credited to the marker."
    has_many = np.count_nonzero(analysis.cause) >= MANY_EVENTS
    step = reported.one_step(bends)
    remedy = remedies.spline_baseline(analysis)
    is_suspect = p < _SUSPECT_P or (has_many and step.size > _SUSPECT_MOVE)
    spline = reported.under(remedy, with_survival=False) if is_suspect else None
    if spline is None:
        yield check(name, p, p >= _SIZE, advice, move=step)
        return
    if not analysis.has_knots:  # steps do not lie within a spline, and so keep their score test
        p = chdtrc(len(spline.fitted.theta) - len(fitted.theta), max(0, 2 * _rise(fitted, spline.fitted)))
    size = _SIZE_IF_MOVED if has_many and spline.move.size >= MOST_MOVE else _SIZE
    row = check(name, p, p >= size, advice)
    yield row if row.passed else _measured(row, reported, remedy)


def _proportional(reported: Reported, bends: np.ndarray, drifts: np.ndarray) -> Iterator[Check]:
    """Effects that drift call for the other link if it fits better. If not, each estimate stands as an average."""
    analysis, fitted = reported.analysis, reported.fitted
    p = score_test(np.hstack([fitted.scores, bends]), drifts)
    if np.isnan(p):
        return
    name = f"the {analysis.link} are proportional (p)"
    finding = f"The effects change with time, where proportional {analysis.link} hold them fixed."
    remedy = remedies.other_link(analysis)
    if p < _SIZE and (other := reported.under(remedy)) and (gain := _gain(fitted, other.fitted)) > _BETTER:
        advice = f"{finding} Proportional {remedy.analysis.link} fit better, by {gain:.1f} in AIC."
        yield check(name, p, False, advice, remedy=remedy.changes, move=other.move)
        return
    advice = (
        f"{finding} The other link does not mend that. Report each effect as an average over follow-up, or end "
        "follow-up earlier."
    )
    # The drifts are centred at the median event, so their step leads to the effects at that time.
    yield check(name, p, p >= _SIZE, advice, move=None if p >= _SIZE else reported.one_step(drifts))


def _other_link(analysis: Analysis, fitted: Fitted) -> Iterator[Check]:
    """An odds ratio is no hazard ratio, so their gap is no move. Without a drift, the choice is the analyst's."""
    remedy = remedies.other_link(analysis)
    if other := attempt(remedy.analysis, rough=True):
        gain = _gain(fitted, other)
        advice = (
            f"Proportional {remedy.analysis.link} have an AIC lower by {gain:.1f}. Their effects are ratios of another "
            "kind, so compare the two fits by their curves."
        )
        name = "the other link fits no better (its gain in AIC)"
        yield check(name, gain, gain <= _CLEARLY_BETTER, advice, remedy=remedy.changes, at_risk=False)


def _gain(fitted: Fitted, other: Fitted) -> float:
    """How much lower the other fit's AIC is."""
    return 2 * (_rise(fitted, other) - len(other.theta) + len(fitted.theta))


def _rise(fitted: Fitted, other: Fitted) -> float:
    assert fitted.loglik is not None and other.loglik is not None
    return other.loglik - fitted.loglik


def _measured(row: Check, reported: Reported, remedy: Remedy | None, extra: np.ndarray | None = None) -> Check:
    """A failed row with its remedy and its move, if the remedy can be fitted.

    A score test gives its ``extra`` scores. Its remedy must also raise the likelihood, and without one the move is a
    step from those scores.
    """
    other = reported.under(remedy) if remedy and not reported.fitted.problems else None
    if remedy and other and (extra is None or _rise(reported.fitted, other.fitted) > 0):
        return check(row.check, row.value, False, row.advice, remedy=remedy.changes, move=other.move)
    return check(row.check, row.value, False, row.advice, move=None if extra is None else reported.one_step(extra))
