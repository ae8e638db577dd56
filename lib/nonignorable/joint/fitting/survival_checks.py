"""Checks of the survival model: its baseline and its link.

Each gives rows of ``check()``. The `Reported` that they take holds the analysis and its fit, and measures a failed
row's *move*: how far its remedy shifts the reported estimates, in standard errors. Two kinds of term may be missing,
and `score_tests` gives their scores. A *bend* is a term in time in the log baseline, and a *drift* is the product of
an effect with time. A test fails if its p is below ``SIZE``. A row that is not ``at_risk`` warns only if it moves.

A *remedy* holds the ``changes`` to the call that would repair a failure, and the ``analysis`` that they would make.
``reported.refit_with`` fits it, and returns that fit with its move, or None if it cannot be fitted. ``one_step``
estimates a move without a refit, by one Newton step from the missing terms' scores. A move's ``size`` is that of the
largest shift, and it warns from ``MOST_MOVE`` up. A row is made by ``check(name, value, passed, advice)``.
"""

from collections.abc import Iterator

import numpy as np
from scipy.special import chdtrc

from nonignorable._inference.checks import MOST_MOVE, Check, check
from nonignorable.joint.fitting import remedies, score_tests
from nonignorable.joint.fitting.analysis import Analysis
from nonignorable.joint.fitting.fitted import Fitted
from nonignorable.joint.fitting.moves import Reported, rough_fit
from nonignorable.joint.fitting.score_tests import MANY_EVENTS, SIZE

# These are judgements. The study joint-warnings shows how they do on designs that played no part in setting them.
_SIZE_IF_MOVED = 0.2  # The p below which the baseline fails, where a spline also moves an effect.
_SUSPECT_P = 0.03  # A score test's p, below which the spline baseline is worth fitting.
_SUSPECT_MOVE = 0.35  # One step's move, above which the spline is worth fitting, since one step may fall short.
_CLEARLY_BETTER = 6  # A gain in AIC that a wrong link seldom makes by chance.
_BETTER = 2  # A gain in AIC that is worth a change of link, once the effects are known to drift.


def has_intercept(reported: Reported) -> Check:
    """Whether the baseline can absorb a constant factor."""
    analysis = reported.analysis
    advice = (
        f"baseline={analysis.baseline!r} has no intercept under link={analysis.link!r}, so the effects depend on where "
        "the marker and each covariate have their zeros."
    )
    row = check("the baseline has an intercept (1 if so)", analysis.has_level, analysis.has_level, advice)
    if row.passed:
        return row
    remedy = remedies.spline_baseline(analysis)
    if reported.fitted.problems:  # This may well be their cause, so the remedy is offered without a move.
        return row._replace(remedy=remedy.changes)
    return reported.with_move(row, remedy)


def omitted_terms(reported: Reported) -> Iterator[Check]:
    """The tests of the baseline's shape and of effects that drift over time, unless the data are too few."""
    analysis = reported.analysis
    bends, drifts = score_tests.of_survival(analysis, reported.fitted)
    if analysis.has_level and analysis.baseline != "spline":
        p = score_tests.p_value(bends, reported.fitted.scores)
        if not np.isnan(p):
            yield _baseline_fits(reported, p, bends)

    # A bend in the baseline could pass for a drift, so the bends count as fitted.
    p = score_tests.p_value(drifts, np.hstack([reported.fitted.scores, bends]))
    if not np.isnan(p):
        yield _effects_are_proportional(reported, p, drifts)


def other_link(analysis: Analysis, fitted: Fitted) -> Iterator[Check]:
    """Whether the other link has a clearly lower AIC. There is no row if it cannot be fitted.

    A failure never warns. An odds ratio is no hazard ratio, so their gap is no move, and without a drift the choice is
    the analyst's.
    """
    remedy = remedies.other_link(analysis)
    other = rough_fit(remedy.analysis)
    if other is None:
        return
    gain = _gain_in_aic(fitted, other)
    advice = (
        f"Proportional {remedy.analysis.link} have an AIC lower by {gain:.1f}. Their effects are ratios of another "
        "kind, so compare the two fits by their curves."
    )
    name = "the other link fits no better (its gain in AIC)"
    yield check(name, gain, gain <= _CLEARLY_BETTER, advice, remedy=remedy.changes, at_risk=False)


def _baseline_fits(reported: Reported, p: float, bends: np.ndarray) -> Check:
    """A baseline fails if a spline fits far better, or somewhat better and with other effects.

    A misfit that is too slight to prove can still bias the marker's effect, since the marker has a trend of its own.
    The scores of two ``bends`` in the baseline, and their ``p``, say whether the spline is worth fitting. A spline
    often moves survival by chance alone, so that move counts only once the baseline has failed.
    """
    analysis = reported.analysis
    name = "the baseline fits (p)"
    advice = f"The {analysis.baseline} baseline does not fit, and a trend that it misses is credited to the marker."
    has_many_events = np.count_nonzero(analysis.cause) >= MANY_EVENTS
    step = reported.one_step(bends)
    is_suspect = p < _SUSPECT_P or (has_many_events and step.size > _SUSPECT_MOVE)

    remedy = remedies.spline_baseline(analysis)
    spline = reported.refit_with(remedy, with_survival=False) if is_suspect else None
    if spline is None:
        return check(name, p, p >= SIZE, advice, move=step)

    if not analysis.has_knots:  # Steps do not lie within a spline, and so keep their score test.
        p = _likelihood_ratio_p(reported.fitted, spline.fitted)
    moves_an_effect = has_many_events and spline.move.size >= MOST_MOVE
    least_p = _SIZE_IF_MOVED if moves_an_effect else SIZE
    if SIZE <= p < least_p:
        advice += f" The evidence is weak (p = {p:.2g}), but the effects rest on the form, so report both fits."
    row = check(name, p, p >= least_p, advice)
    return row if row.passed else reported.with_move(row, remedy)


def _effects_are_proportional(reported: Reported, p: float, drifts: np.ndarray) -> Check:
    """Effects that drift call for the other link if it fits better. If not, each estimate stands as an average."""
    analysis = reported.analysis
    name = f"the {analysis.link} are proportional (p)"
    finding = f"The effects change with time, where proportional {analysis.link} hold them fixed."
    if p >= SIZE:
        return check(name, p, True, finding)

    remedy = remedies.other_link(analysis)
    other = reported.refit_with(remedy)
    if other is not None:
        gain = _gain_in_aic(reported.fitted, other.fitted)
        if gain > _BETTER:
            advice = f"{finding} Proportional {remedy.analysis.link} fit better, by {gain:.1f} in AIC."
            return check(name, p, False, advice, remedy=remedy.changes, move=other.move)
    advice = (
        f"{finding} The other link does not mend that. Report each effect as an average over follow-up, or end "
        "follow-up earlier."
    )
    # The drifts are centred at the median event, so their step leads to the effects at that time.
    return check(name, p, False, advice, move=reported.one_step(drifts))


def _likelihood_ratio_p(fitted: Fitted, larger: Fitted) -> float:
    """The chi-squared tail beyond twice the rise in the log-likelihood."""
    df = len(larger.theta) - len(fitted.theta)
    return float(chdtrc(df, max(0, 2 * larger.rise_from(fitted))))


def _gain_in_aic(fitted: Fitted, other: Fitted) -> float:
    """How much lower the other fit's AIC is."""
    n_further = len(other.theta) - len(fitted.theta)
    return 2 * (other.rise_from(fitted) - n_further)
