"""What the data say against a fit: wild outcomes, terms left out of either model, and standard errors too small."""

import math
from collections.abc import Iterator

import numpy as np

from nonignorable._errors import listing
from nonignorable._inference.checks import Check, check
from nonignorable.dropout.fitting import endings, omitted, population, trend, working
from nonignorable.dropout.fitting.analysis import Analysis
from nonignorable.dropout.fitting.estimation import Estimates
from nonignorable.dropout.fitting.posterior import LEAST_ESS, MOST_RHAT, Posterior

_MOST_INFLATION = 2.0  # beyond this, the wild outcomes hold more of the variance than all the rest
_MOST_RATIO = 1.2  # of the true standard error to the stated one. Beyond it, a 95% interval covers under 90%


def problems(found: Estimates) -> list[str]:
    """Why the fit did not converge, or is not identified."""
    analysis, texts = found.analysis, []
    wild = _outliers(found)
    for one in found.posteriors:
        where = "" if analysis.is_mean else f" at quantile {one.model.tau:g}"
        if not wild.passed and (one.adrift or not one.mixed.all()):
            texts.append(f"The fit has not settled{where}, most likely because of an outlier. {wild.advice}")
        elif one.adrift:
            texts.append(
                f"The model of missed visits is not identified{where}: only the prior bounds "
                f"{listing(f'{part}: {term}' for part, term in one.adrift)}. Either a term separates the missed visits "
                "from the rest, or there are too few of them, or a random effect hardly varies. Simplify missing."
            )
        elif not one.mixed.all():
            poor = [": ".join(label) for label, good in zip(found.scaling.labels(), one.mixed, strict=True) if not good]
            texts.append(
                f"The chains have not converged{where} for {listing(poor)}: R-hat is up to {one.rhat.max():.3f} (the "
                f"limit is {MOST_RHAT}) and the effective sample size down to {one.ess.min():.0f} (the limit is "
                f"{LEAST_ESS}). Raise draws or thin, or simplify the model."
            )
    q = analysis.w.shape[1]
    if math.isnan(analysis.scale) and np.bincount(analysis.seen.subject).max() <= q - analysis.diagonal * (q > 1):
        texts.append(
            "The scale is not identified: nobody has more outcomes than random effects. Use fewer random terms."
        )
    return texts


def quick(found: Estimates) -> list[Check]:
    """The checks that can warn. A wild outcome would fail the others too, so it comes alone."""
    wild = _outliers(found)
    if not wild.passed:
        return [wild]
    bends = list(trend.bend(found))
    checks = [wild, *_standard_errors(found), *bends]
    if not any(row.matters for row in bends):  # a bend would pass for skewness
        checks += working.checks(found)
    if not found.risks.parts:
        return checks
    missed = list(omitted.missingness(found))
    if not any(row.matters for row in [*bends, *missed]):  # its corrected estimate rests on both models
        missed += endings.bias(found)
    return checks + missed


def further(found: Estimates) -> Iterator[Check]:
    """Those that say nothing new about the coefficients, and so do not warn."""
    if found.risks.parts:
        yield from endings.last_visit(found)
    yield from population.shift_check(found)


def _outliers(found: Estimates) -> Check:
    analysis, wild = found.analysis, found.pilot.wild
    name, inflation = "no few outcomes set the scale (factor by which they raise the variance)", found.pilot.inflation
    if inflation <= _MOST_INFLATION:
        return check(name, inflation, True, "")
    seen, worst = analysis.seen, wild[0]
    advice = (
        f"The outcome {analysis.outcome!r} is {analysis.observed[worst]:g} for subject "
        f"{listing([seen.ids[seen.subject[worst]]])} at {analysis.time} {seen.values(analysis.time)[worst]:g}, far "
        f"from the rest{f', as are {len(wild) - 1} more' if len(wild) > 1 else ''}. An outlier inflates the scale, "
        "which distorts the random effects and all that rests on them. Correct it, or make it missing if it is a code "
        "for no value. If it is real, transform the outcome, as with a log."
    )
    return check(name, inflation, False, advice)


def _standard_errors(found: Estimates) -> Iterator[Check]:
    """The sandwich against the posterior, for the coefficient where they differ most surely."""
    analysis = found.analysis
    rated = [
        (*_shortfall(one, analysis), one.model.tau) for one in found.posteriors if one.looks >= 40 and one.mixed.all()
    ]
    if analysis.sandwich or not rated:
        return
    excess, ratio, term, tau = max(rated)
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


def _shortfall(one: Posterior, analysis: Analysis) -> tuple[float, float, str]:
    """How far the worst ratio of standard errors is past what chance and a tenth to spare allow; it; and its term."""
    p = len(analysis.terms.names)
    squares = one.influence[:, :p] ** 2
    ratio = np.sqrt(squares.sum(axis=0) / np.diag(one.cov)[:p])
    chance = np.sqrt(squares.var(axis=0) / (4 * len(squares) * squares.mean(axis=0) ** 2) + 0.5 / one.ess[:p])
    excess = np.nan_to_num(np.log(ratio / 1.1) - 2 * chance, nan=-1)
    worst = int(excess.argmax())
    return float(excess[worst]), float(ratio[worst]), analysis.terms.names[worst]
