"""What the data can say against a joint fit. The quick checks together fail a right model about once in forty."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.special import chdtrc, fdtrc, ndtri

from nonignorable._errors import DataError, listing
from nonignorable._inference.checks import MOST_MOVE, Check, check
from nonignorable.joint.fitting import prediction
from nonignorable.joint.fitting.analysis import Analysis, Fitted
from nonignorable.joint.fitting.engines import estimate

_SIZE = 0.004  # of each test that a fit makes
_SIZE_IF_MOVED = 0.2  # of the baseline's test, where a spline also moves an effect
_SCREEN, _SCREEN_MOVE = 0.03, 0.35  # the score test's p, and one step's move, beyond which the spline is fitted
_FURTHER_SIZE = 0.01
# With fewer, the scores of a changing effect are so skewed that their test rejects far too often, and a spline moves
# the effects by chance alone.
_MANY_EVENTS = 60
_UNSEEN, _COARSE, _PILED, _EVENTS, _AIC_GAP = 0.1, 0.2, 0.2, 10, 6
#: The parametric law that has an intercept under each link.
BASELINE = {"odds": "loglogistic", "hazards": "weibull"}


def quick(analysis: Analysis, fitted: Fitted) -> Iterator[Check]:
    """The checks that every fit makes. Those of the model need a maximum."""
    yield _origin(analysis)
    yield _late_start(analysis)
    yield _coarse_times(analysis)
    if not analysis.is_naive:
        for k in range(len(analysis.markers)):
            yield _floor(analysis, k)
            yield _outliers(analysis, fitted, k)
        yield from _of_model(analysis, fitted)


def further(analysis: Analysis, fitted: Fitted) -> Iterator[Check]:
    """The rest of the checklist."""
    yield _enough_events(analysis, fitted)
    if analysis.is_naive:
        yield from _of_model(analysis, fitted)
    if fitted.problems or fitted.loglik is None:
        return
    yield from _moved_by_spline(analysis, fitted)
    yield from _other_link(analysis, fitted)
    for k in range(0 if analysis.is_naive else len(analysis.markers)):
        yield from _covariates_in_path(analysis, fitted, k)


def has_level(analysis: Analysis) -> bool:
    """Whether the baseline can absorb a constant factor, and so stand in for an intercept."""
    return analysis.baseline in ("steps", "spline") or (analysis.baseline == "loglogistic") == (analysis.link == "odds")


def score_test(scores: np.ndarray, extra: np.ndarray) -> float:
    """The p of further parameters, from each subject's scores of them and of those that are in the model.

    It asks whether what is new in the further scores averages to zero over subjects, as Hotelling's test does.
    """
    if not np.isfinite(scores.sum() + extra.sum()):
        return np.nan
    known = _basis(scores)
    new = _basis(extra, known)
    spare, statistic = len(scores) - known.shape[1] - new.shape[1], (new.sum(axis=0) ** 2).sum()
    if spare < 5 or not new.size:
        return np.nan
    return float(fdtrc(new.shape[1], spare, statistic / new.shape[1] * spare / max(len(scores) - statistic, 1e-9)))


def _origin(analysis: Analysis) -> Check:
    advice = (
        f"baseline={analysis.baseline!r} has no intercept under link={analysis.link!r}, so the effects depend on where "
        "the marker and each covariate have their zeros, and may be far out. Leave out baseline, or use "
        'baseline="spline".'
    )
    return check("the baseline has an intercept (1 if so)", has_level(analysis), has_level(analysis), advice)


def _late_start(analysis: Analysis) -> Check:
    people, start = analysis.histories, 0.0 if analysis.entry is None else analysis.entry
    first = np.maximum(people.time[analysis.rows.starts[:-1]], start)
    share = (first - start).sum() / (analysis.end - start).sum()
    advice = (
        f"{share:.0%} of the follow-up comes before its subject's first measurement, and the fit takes everyone to "
        "have been at risk through it. If those who had the event by then are missing from the data, survival is "
        "overstated. Name the column of each subject's time of entry in entry=, or count time from the first "
        "measurement."
    )
    return check("subjects are measured from the start (share of time unseen)", share, share <= _UNSEEN, advice)


def _coarse_times(analysis: Analysis) -> Check:
    times = analysis.end[analysis.cause > 0]
    distinct, count = np.unique(times, return_counts=True)
    gaps = np.diff(distinct, prepend=0 if analysis.entry is None else analysis.entry.min())
    width = np.median(np.repeat(gaps * (count > 2), count)) / np.median(times)
    advice = (
        f"The {len(times):,} events fall at only {len(distinct):,} times, as if they were noticed at visits or "
        "rounded, and the fit takes each time as exact. That biases the baseline and the marker's effect. Use the "
        "dates of the events if they exist."
    )
    return check("event times are exact (their spacing over their median)", width, width <= _COARSE, advice)


def _floor(analysis: Analysis, k: int) -> Check:
    name, y = analysis.markers[k].name, analysis.histories.y[:, k]
    y = y[~np.isnan(y)]
    count, value = max((np.count_nonzero(y == edge), edge) for edge in (y.min(), y.max()))
    advice = (
        f"{count / len(y):.0%} of the readings of {name!r} are {value:g}, at one end of its range. The model's "
        "marker is normal, with no floor or ceiling, so the effect of a binary marker or one at a detection limit is "
        'biased. Use a continuous measure, or report method="carry_forward" as the effect of the reading itself.'
    )
    return check(
        f"{name} has no floor or ceiling (share at one)", count / len(y), count <= max(_PILED * len(y), 2), advice
    )


def _outliers(analysis: Analysis, fitted: Fitted, k: int) -> Check:
    """The largest residual or random effect. Both are shrunk towards zero, so Bonferroni's limit is generous."""
    people, marker = analysis.histories, analysis.markers[k]
    with np.errstate(all="ignore"):
        residuals = np.abs(prediction.marker_residuals(analysis, fitted, k))
        residuals /= np.sqrt(prediction.error_variances(analysis, fitted)[k])
        own = prediction.coefficients(analysis, fitted, k, people.who) - prediction.coefficients(analysis, fitted, k)
        departures = np.abs((marker.x * own).sum(axis=1))[analysis.rows.starts[:-1]]
        # A subject with one wild reading has a wild effect in place of a residual.
        departures /= np.sqrt(np.mean(departures**2) + prediction.error_variances(analysis, fitted)[k])
    residuals[analysis.rows.starts[:-1]] = np.fmax(residuals[analysis.rows.starts[:-1]], departures)
    residuals, limit = np.nan_to_num(residuals), -ndtri(_SIZE / 2 / len(residuals))
    worst = int(residuals.argmax())
    advice = (
        f"The marker {marker.name!r} is {residuals[worst]:.1f} standard deviations from its fit for subject "
        f"{listing(analysis.rows.ids[people.who[[worst]]])} at {analysis.time} = {people.time[worst]:g}, and the model "
        "takes its errors to be normal. Correct or remove that reading if it is a mistake. If the marker is skewed, "
        "model its log or square root."
    )
    name = f"no reading of {marker.name} is wild (largest, in standard deviations)"
    return check(name, residuals[worst], residuals[worst] <= limit, advice)


def _of_model(analysis: Analysis, fitted: Fitted) -> Iterator[Check]:
    if fitted.problems or fitted.loglik is None:
        return
    for k in range(0 if analysis.is_naive else len(analysis.markers)):
        yield from _shape(analysis, fitted, k)
        yield from _serial(analysis, fitted, k)
    bends, drifts, n = [], [], len(analysis.end)
    for c, (who, time, level, association) in enumerate(fitted.increments(), start=1):
        u = _rank(time, analysis.end[analysis.cause == c])
        bends += [np.bincount(who, level * power, n) for power in (u, u * u)]
        if np.count_nonzero(analysis.cause == c) >= _MANY_EVENTS:
            drifts += [bends[-2] * column for column in (analysis.z - analysis.z.mean(axis=0)).T]
            drifts += [np.bincount(who, row * u, n) for row in association]
    if bends and has_level(analysis) and analysis.baseline not in ("steps", "spline"):
        yield from _baseline(analysis, fitted, np.transpose(bends))
    if drifts:
        other = "hazards" if analysis.link == "odds" else "odds"
        advice = (
            f"The effects change with time, where proportional {analysis.link} hold them fixed, so each estimate is an "
            f'average over follow-up. Try link="{other}" and compare the AIC. If neither fits, end follow-up earlier.'
        )
        p = score_test(np.column_stack([fitted.scores, *bends]), np.transpose(drifts))
        yield from _test(f"the {analysis.link} are proportional (p)", p, _SIZE, advice)


def _shape(analysis: Analysis, fitted: Fitted, k: int) -> Iterator[Check]:
    """Whether the residuals follow a cubic in the rank of time."""
    time, name = analysis.histories.time, analysis.markers[k].name
    u = _rank(time, time)
    advice = (
        f"The mean of {name!r} does not have the formula's shape in {analysis.time!r}, and a wrong path biases its "
        f'effect. Let it bend more, as with ns({analysis.time}, 4) or a larger number, and random="1 + '
        f'{analysis.time}". Plot residuals() against time to see where.'
    )
    p = _test_in_path(analysis, fitted, k, np.column_stack([u, u * u, u * u * u]))
    yield from _test(f"the path of {name} has the right shape (p)", p, _SIZE / len(analysis.markers), advice)


def _baseline(analysis: Analysis, fitted: Fitted, bends: np.ndarray) -> Iterator[Check]:
    """A baseline fails if a spline fits far better, or somewhat better and with other effects.

    A misfit that is too slight to prove can still bias the marker's effect, since the marker has a trend of its own.
    The scores of two ``bends`` in the baseline say whether the spline is worth fitting.
    """
    p = score_test(fitted.scores, bends)
    if np.isnan(p):
        return
    (slopes, se), passed, detail = _effects(fitted), p >= _SIZE, ""
    step = np.linalg.lstsq(np.hstack([fitted.scores, bends]), np.ones(len(bends)))[0][: len(fitted.theta)]
    is_many = np.count_nonzero(analysis.cause) >= _MANY_EVENTS
    is_suspect = p < _SCREEN or (is_many and (np.abs(slopes @ step) > _SCREEN_MOVE * se).any())
    if is_suspect and (spline := _refit(replace(analysis, baseline="spline"), near=fitted)):
        assert spline.loglik is not None and fitted.loglik is not None
        p = chdtrc(len(spline.theta) - len(fitted.theta), max(0, 2 * (spline.loglik - fitted.loglik)))
        move, detail = _largest_move(fitted, spline, se)
        passed = p >= (_SIZE_IF_MOVED if is_many and move > MOST_MOVE else _SIZE)
    advice = (
        f"The {analysis.baseline} baseline does not fit, and a trend that it misses is credited to the marker.{detail} "
        'Use baseline="spline".'
    )
    yield check("the baseline fits (p)", p, passed, advice)


def _effects(fitted: Fitted) -> tuple[np.ndarray, np.ndarray]:
    """For the effects on survival, which come first: their slopes in theta, and their standard errors."""
    count = sum(part == "outcome" for part, _ in fitted.labels)
    moved = fitted.report(fitted.theta + 1e-6 * np.eye(len(fitted.theta)))
    slopes = (moved - fitted.estimates)[:, :count].T / 1e-6
    return slopes, prediction.standard_errors(slopes, fitted.cov)


def _largest_move(fitted: Fitted, spline: Fitted, se: np.ndarray) -> tuple[float, str]:
    """In standard errors, and in words."""
    moves = np.abs(spline.estimates[: len(se)] - fitted.estimates[: len(se)]) / se
    j = int(moves.argmax())
    return moves[j], (
        f" With a spline for the baseline, the effect of {fitted.labels[j][1]!r} is {spline.estimates[j]:.3g}, in "
        f"place of {fitted.estimates[j]:.3g}."
    )


def _enough_events(analysis: Analysis, fitted: Fitted) -> Check:
    effects = sum(part == "outcome" for part, _ in fitted.labels) / len(analysis.causes)
    each = np.bincount(analysis.cause)[1:].min() / effects
    advice = (
        f"With {each:.1f} events for each effect, estimates run large and Wald's intervals are rough. Use fewer terms."
    )
    return check("there are enough events (for each effect)", each, each >= _EVENTS, advice)


def _moved_by_spline(analysis: Analysis, fitted: Fitted) -> Iterator[Check]:
    """A baseline can be wrong enough to bias an effect, and yet pass its test."""
    if analysis.baseline not in ("steps", "spline") and (spline := _refit(replace(analysis, baseline="spline"))):
        move, detail = _largest_move(fitted, spline, _effects(fitted)[1])
        advice = f'{detail.strip()} That may be chance, but report baseline="spline" too.'
        yield check(
            "a freer baseline leaves the effects alone (largest move, in standard errors)",
            move,
            move <= MOST_MOVE,
            advice,
        )


def _other_link(analysis: Analysis, fitted: Fitted) -> Iterator[Check]:
    link = "hazards" if analysis.link == "odds" else "odds"
    baseline = analysis.baseline if analysis.baseline in ("steps", "spline") else BASELINE[link]
    if other := _refit(replace(analysis, link=link, baseline=baseline)):
        assert other.loglik is not None and fitted.loglik is not None
        gain = 2 * (other.loglik - fitted.loglik - len(other.theta) + len(fitted.theta))
        advice = f'link="{link}" with baseline="{baseline}" has an AIC lower by {gain:.1f}. Prefer that fit.'
        yield check("the other link fits no better (its gain in AIC)", gain, gain <= _AIC_GAP, advice)


def _covariates_in_path(analysis: Analysis, fitted: Fitted, k: int) -> Iterator[Check]:
    people, name = analysis.histories, analysis.markers[k].name
    z = (analysis.z - analysis.z.mean(axis=0))[people.who]
    advice = (
        f"The covariates bear on the path of {name!r}, and its formula leaves that out, so each path is drawn towards "
        f"the wrong mean. Add them to it, with their products with {analysis.time!r}."
    )
    p = _test_in_path(analysis, fitted, k, np.hstack([z, z * people.time[:, None]])) if z.size else np.nan
    yield from _test(f"the path of {name} needs no further covariate (p)", p, _FURTHER_SIZE, advice)


def _serial(analysis: Analysis, fitted: Fitted, k: int) -> Iterator[Check]:
    """The score of a correlation between neighbouring errors is their expected product, given all the data."""
    if (covariances := fitted.effect_covariances()) is None:
        return
    marker, residuals = analysis.markers[k], prediction.marker_residuals(analysis, fitted, k)
    seen, own = ~np.isnan(residuals), prediction.effects_of(analysis, k)
    who, w, residuals = analysis.histories.who[seen], marker.x[seen] @ marker.random, residuals[seen]
    unknown = np.einsum("ja,jab,jb->j", w[1:], covariances[:, own, own][who[1:]], w[:-1])
    products = (residuals[1:] * residuals[:-1] + unknown) * (who[1:] == who[:-1])
    advice = (
        f"Neighbouring errors of {marker.name!r} are related, so each subject's path moves in ways that the random "
        f"terms cannot follow. Give it more of them, as with ns({analysis.time}, 3) and the default random."
    )
    p = score_test(fitted.scores, np.bincount(who[1:], products, len(analysis.end))[:, None])
    yield from _test(f"the errors of {marker.name} are independent (p)", p, _SIZE / len(analysis.markers), advice)


def _test_in_path(analysis: Analysis, fitted: Fitted, k: int, columns: np.ndarray) -> float:
    """The p of further columns in the mean of marker ``k``'s readings."""
    residuals = prediction.marker_residuals(analysis, fitted, k)
    seen, n = ~np.isnan(residuals), len(analysis.end)
    new = _basis(columns[seen], _basis(analysis.markers[k].x[seen])) * residuals[seen, None]
    extra = np.reshape([np.bincount(analysis.histories.who[seen], column, n) for column in new.T], (-1, n))
    return score_test(fitted.scores, extra.T)


def _refit(analysis: Analysis, near: Fitted | None = None) -> Fitted | None:
    try:
        fitted = estimate(replace(analysis, method="direct" if analysis.method == "em" else analysis.method), near)
    except DataError:  # such as too few distinct times for a spline
        return None
    return None if fitted.problems else fitted


def _rank(values: np.ndarray, among: np.ndarray) -> np.ndarray:
    """Roughly the share of ``among`` that is below each value, less a half. It is continuous, and has no units."""
    ordered = np.sort(among)
    knots = np.unique(ordered[np.linspace(0, len(ordered) - 1, 9).astype(int)])
    shares = (np.searchsorted(ordered, knots) + np.searchsorted(ordered, knots, side="right")) / (2 * len(ordered))
    return np.interp(values, knots, shares - 0.5)


def _basis(columns: np.ndarray, known: np.ndarray | None = None) -> np.ndarray:
    """Orthonormal columns that span these, less what the orthonormal columns ``known`` span."""
    scaled = columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
    if known is not None:
        scaled = scaled - known @ (known.T @ scaled)
    spread, axes = np.linalg.eigh(scaled.T @ scaled)
    return scaled @ (axes[:, spread > 1e-12] / np.sqrt(spread[spread > 1e-12]))


def _test(name: str, p: float, size: float, advice: str) -> Iterator[Check]:
    """A test's row, unless the data are too few to make it."""
    if not np.isnan(p):
        yield check(name, p, p >= size, advice)
