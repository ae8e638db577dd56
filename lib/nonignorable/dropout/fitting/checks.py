"""What the data say against a fit: wild outcomes, terms left out of either model, and standard errors too small.

`problems` are failures to converge. `quick` gives the checks that a fit makes at once, and `further` those that wait
for ``check()``. Each gives `Check` rows, and a row that ``matters`` can become the fit's one warning. The *pilot* is a
rough least-squares fit, and an outcome is *wild* if its residual there is many times the usual size.

``check(name, value, passed, advice)`` makes a row. A failure matters if it is ``at_risk``, as by default it is here, or
if its *remedy*, the options that repair it, would move an estimate far. A *snapshot* is a state of a chain at which the
subjects' scores were worked out. The page "Dropout: the reproduction" lists the checks under "The checks and their
warnings".
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from nonignorable._data.labels import as_text
from nonignorable._errors import listing
from nonignorable._inference.checks import Check, check
from nonignorable.dropout.fitting import endings, omitted, population, trend, working
from nonignorable.dropout.fitting.analysis import Analysis
from nonignorable.dropout.fitting.estimation import DRAWS_PER_SNAPSHOT, Estimates
from nonignorable.dropout.fitting.posterior import LEAST_ESS, MOST_RHAT, Posterior

_MOST_INFLATION = 2.0  # beyond this, the wild outcomes hold more of the variance than all the rest
_MOST_RATIO = 1.2  # of the true standard error to the stated one. Beyond it, a 95% interval covers under 90%
# These two are judgements.
_ALLOWED_RATIO = 1.1  # the test of the standard errors is that their ratio is no more than this
_LEAST_SNAPSHOTS = 40  # in the subjects' mean scores. With fewer, Monte Carlo error inflates the sandwich


class _Shortfall(NamedTuple):
    """The coefficient whose posterior is most surely too narrow, at one quantile."""

    excess: float  #: of the log ratio, over what is allowed plus two standard errors of chance
    ratio: float  #: of the sandwich's standard error to the posterior's
    term: str
    tau: float


def problems(estimates: Estimates) -> list[str]:
    """Why the fit did not converge, or is not identified."""
    texts = [
        _why_unsettled(estimates, posterior)
        for posterior in estimates.posteriors
        if posterior.unidentified or not posterior.mixed.all()
    ]
    return [*texts, *_unidentified_scales(estimates.analysis)]


def _why_unsettled(estimates: Estimates, posterior: Posterior) -> str:
    """The likeliest cause: an outlier, coefficients that the data do not fix, or else chains that were too short."""
    where = "" if estimates.analysis.is_mean else f" at quantile {posterior.model.tau:g}"
    outliers = _outliers(estimates)
    if not outliers.passed:
        return f"The fit has not settled{where}, most likely because of an outlier. {outliers.advice}"
    if posterior.unidentified:
        return (
            f"The model of missed visits is not identified{where}: only the prior bounds "
            f"{listing(f'{part}: {term}' for part, term in posterior.unidentified)}. Either a term separates the "
            "missed visits from the rest, or there are too few of them, or a random effect hardly varies. "
            "Simplify missing."
        )
    labels = estimates.scaling.labels()  # such as ("gap", "b1"), for each parameter
    unmixed = [": ".join(labels[k]) for k in np.flatnonzero(~posterior.mixed)]
    return (
        f"The chains have not converged{where} for {listing(unmixed)}: R-hat is up to {posterior.rhat.max():.3f} (the "
        f"limit is {MOST_RHAT}) and the effective sample size down to {posterior.ess.min():.0f} (the limit is "
        f"{LEAST_ESS}). Raise draws or thin, or simplify the model."
    )


def _unidentified_scales(analysis: Analysis) -> Iterator[str]:
    """The errors can be told from the random effects only by a subject with more outcomes than effects."""
    if not math.isnan(analysis.scale):  # the user fixed it
        return
    q = analysis.w.shape[1]
    needed = q if analysis.diagonal and q > 1 else q + 1  # independent effects have fewer parameters to fix
    for group, rows in zip(analysis.groups.categories, analysis.rows_of_groups, strict=True):
        if np.bincount(analysis.seen.subject[rows]).max() < needed:
            nobody = "nobody" if analysis.by is None else f"nobody with {analysis.by} {as_text(group)}"
            reason = f"{nobody} has more outcomes than random effects"
            yield f"The scale is not identified: {reason}. Use fewer random terms."


def quick(estimates: Estimates) -> list[Check]:
    """The checks that can warn. A wild outcome would fail the others too, so it comes alone."""
    wild = _outliers(estimates)
    if not wild.passed:
        return [wild]
    bends = list(trend.bend(estimates))
    checks = [wild, *_too_few_draws(estimates), *_standard_errors(estimates), *bends]
    if not any(row.matters for row in bends):  # a bend would pass for skewness
        checks += working.checks(estimates)
    if not estimates.risks.parts:  # there is no model of missed visits
        return checks
    missed = list(omitted.missingness(estimates))
    if not any(row.matters for row in [*bends, *missed]):  # the next check trusts the models of trend and dropout
        missed += endings.bias(estimates)
    return checks + missed


def further(estimates: Estimates) -> Iterator[Check]:
    """Those that say nothing new about the coefficients, and so do not warn."""
    if estimates.risks.parts:
        yield from endings.last_visit(estimates)
    yield from population.shift_check(estimates)


def _outliers(estimates: Estimates) -> Check:
    """Whether a few wild outcomes hold most of the pilot's variance."""
    analysis = estimates.analysis
    inflation = estimates.pilot.inflation
    name = "no few outcomes set the scale (factor by which they raise the variance)"
    if inflation <= _MOST_INFLATION:
        return check(name, inflation, True, "")
    seen = analysis.seen
    worst, *others = estimates.pilot.wild
    and_others = f", as are {len(others)} more" if others else ""
    advice = (
        f"The outcome {analysis.outcome!r} is {analysis.observed[worst]:g} for subject "
        f"{listing([seen.ids[seen.subject[worst]]])} at {analysis.time} {seen.values(analysis.time)[worst]:g}, far "
        f"from the rest{and_others}. An outlier inflates the scale, "
        "which distorts the random effects and all that rests on them. Correct it, or make it missing if it is a code "
        "for no value. If it is real, transform the outcome, as with a log."
    )
    return check(name, inflation, False, advice)


def _too_few_draws(estimates: Estimates) -> Iterator[Check]:
    """A row that says so if the chains were too short for the score tests, which then have no rows of their own."""
    if estimates.central.n_snapshots >= omitted.LEAST_SNAPSHOTS:
        return
    advice = "There are too few draws to test the shape of the trend, or any model of missed visits."
    remedy = {"draws": omitted.LEAST_SNAPSHOTS * DRAWS_PER_SNAPSHOT}
    name = "the chains are long enough for the score tests (draws in each)"
    yield check(name, estimates.analysis.draws, False, advice, remedy=remedy, at_risk=False)


def _standard_errors(estimates: Estimates) -> Iterator[Check]:
    """The sandwich against the posterior, for the coefficient where they differ most surely."""
    analysis = estimates.analysis
    reliable = [each for each in estimates.posteriors if each.n_snapshots >= _LEAST_SNAPSHOTS and each.mixed.all()]
    if analysis.sandwich or not reliable:
        return
    excess, ratio, term, tau = max(_shortfall(posterior, analysis) for posterior in reliable)
    where = "" if analysis.is_mean else f" at quantile {tau:g}"
    advice = (
        f"Over subjects, the estimate of {term!r}{where} varies {ratio:.2f} times as much as its posterior says, so "
        "its interval is too short."
    )
    yield check(
        "the posterior is wide enough (sandwich over it)",
        ratio,
        excess < 0,
        advice,
        remedy={"se": "sandwich"},
        at_risk=ratio >= _MOST_RATIO,
    )


def _shortfall(posterior: Posterior, analysis: Analysis) -> _Shortfall:
    """Test each of the outcome's p coefficients for a ratio of standard errors above `_ALLOWED_RATIO`.

    A subject's *influence* is how far they move the estimate: the chapter's V times their score. The sandwich's
    variance is the sum of the n subjects' squared influences. By the delta method, the log of its root has the variance
    var(squares) / (4 n mean(squares)^2). The log of a posterior SD has about 1 / (2 effective sample size).
    """
    p = len(analysis.terms.names)
    squares = posterior.influence[:, :p] ** 2  # subjects by coefficients. The outcome's lead the parameters
    ratio = np.sqrt(squares.sum(axis=0) / np.diag(posterior.cov)[:p])
    # The log ratio varies with the sample of subjects, and with the chains' Monte Carlo error.
    from_subjects = squares.var(axis=0) / (4 * len(squares) * squares.mean(axis=0) ** 2)
    from_chains = 0.5 / posterior.ess[:p]
    excess = np.log(ratio / _ALLOWED_RATIO) - 2 * np.sqrt(from_subjects + from_chains)
    excess = np.nan_to_num(excess, nan=-1)  # a coefficient that cannot be tested passes
    worst = int(excess.argmax())
    return _Shortfall(float(excess[worst]), float(ratio[worst]), analysis.terms.names[worst], posterior.model.tau)
