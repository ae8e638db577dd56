"""Planning a study: the precision that each design would give.

The practice page uses it in "Planning the next study". The ``truth`` is the model from which subjects are drawn. Its
``template`` holds the subjects whose covariates and visits they copy, and that model's terms.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from nonignorable._compiling import interruptible
from nonignorable._errors import AssumptionWarning, check_choice, check_count, listing, warn
from nonignorable._inference.checks import MOST_MOVE
from nonignorable._inference.hypotheses import find
from nonignorable._progress import in_threads
from nonignorable.sampling.fitting.cohorts import CohortModel, cohort_model_of
from nonignorable.sampling.fitting.conditional_sandwich import sandwich_errors
from nonignorable.sampling.fitting.design import Design, is_number
from nonignorable.sampling.fitting.fitted import Fitted, run
from nonignorable.sampling.fitting.population import Population
from nonignorable.sampling.fitting.remedies import MOST_UNDERSTATED
from nonignorable.sampling.fitting.result import Result

# These three are judgements.
_LARGE = 10_000  # subjects in the sample whose information stands for the expected one
_BEYOND_CHANCE = 3.5  # standard errors by which that sample's estimate must miss the truth to show a bias
_LARGEST_STUDY = 10**9  # subjects


@interruptible
def plan(
    fit: Result | Population,
    designs: Mapping[str, Design | None],
    *,
    n: int,
    term: str,
    effect: float | None = None,
    alpha: float = 0.05,
    method: str = "mixed",
    seed: int | np.random.Generator = 0,
    n_jobs: int = 1,
) -> pd.DataFrame:
    """The standard error and power that each design would give, beside those of simple random sampling.

    For each design it draws 10,000 subjects from the model, fits them, and scales the standard error to ``n``. That
    leaves a Monte Carlo error of 1 or 2%. The power is that of a two-sided Wald test in large samples.

    ``se`` is how far the estimates would scatter. A conditional fit has no random slope, so if the population has one,
    that can be more than the fit would report. The power is that of a test with the right standard error. It allows for
    a bias only if the 10,000 subjects show one beyond chance, so for a study of thousands it can miss one that matters.
    Visits are taken as fixed: nobody drops out because of their outcomes.

    If the fit of the 10,000 reaches no finite maximum, that design's ``se`` and ``power`` are NaN, and a warning says
    so. Otherwise a warning names the first design, if any, whose fit would be seriously biased or would report much too
    small a standard error.

    Parameters
    ----------
    fit : Result or Population
        A pilot's mixed or weighted fit, whose estimates are taken as true. Its subjects lend their covariates and visit
        times, weighted back to the population. Without a pilot, state a `Population`.
    designs : dict
        From a name to a `Design`: one from ``from_cuts``, or ratios for the pilot's selection variable.
    n : int
        The number of subjects to be sampled.
    term : str
        The outcome's coefficient to be tested.
    effect : float, optional
        Its true value, in place of the pilot's estimate.
    alpha : float
        The size of the test.
    method : {"mixed", "conditional", "weighted"}
        How the study will be analysed.
    seed, n_jobs
        The answer is the same for any number of threads.

    Returns
    -------
    pandas.DataFrame
        ``design, se, power``. The first row is ``"simple random"``, unless one of ``designs`` is None.

    Examples
    --------
    >>> from nonignorable import datasets, sampling
    >>> adhd = datasets.load("adhd")  # synthetic
    >>> design = sampling.Design("referred", prevalence=0.05)
    >>> formula = "adhd ~ I(year == 1) + year"
    >>> pilot = sampling.fit(adhd, formula, subject="id", time="year", design=design, random="1 + year")
    >>> candidates = {"ten to one": sampling.Design("referred", ratio=10)}
    >>> sampling.plan(pilot, candidates, n=300, term="year", effect=0.2)["design"].tolist()
    ['simple random', 'ten to one']
    """
    check_count("n", n, 2, _LARGEST_STUDY)
    check_choice("method", method, ("mixed", "conditional", "weighted"))
    if not isinstance(fit, Result | Population):
        raise ValueError(f"fit must be a result of sampling.fit or a Population, not {type(fit).__name__}.")
    if not isinstance(designs, Mapping):
        raise ValueError('Give designs by name, as in {"extremes": Design.from_cuts("mean(y)", [-1, 1], [1, 0.2, 1])}.')
    is_alpha_valid = is_number(alpha) and 0 < alpha < 1
    is_effect_valid = effect is None or is_number(effect)
    if not (is_alpha_valid and is_effect_valid):
        raise ValueError(f"alpha must be between 0 and 1, and effect a number or None, not {alpha!r} and {effect!r}.")

    truth = fit._cohort_model if isinstance(fit, Population) else cohort_model_of(fit._fitted)
    names = truth.template.terms.names
    term = find(term, list(names))  # the model's own spelling of it
    beta = truth.beta.copy()
    if effect is not None:
        beta[names.index(term)] = effect
    truth = replace(truth, beta=beta)

    if all(design is not None for design in designs.values()):
        designs = {"simple random": None, **designs}
    # Every design starts afresh from the same seed, so adding or reordering designs does not change the others' rows.
    shared_seed = np.random.default_rng(seed).integers(2**63)

    def foresee(design: Design | None) -> _Outlook:
        """Draw a large sample under the design, fit it, and scale the answer to ``n`` subjects."""
        large_sample = truth.analysis(np.random.default_rng(shared_seed), _LARGE, design, method)
        large_fit = run(large_sample)
        return _outlook(large_fit, truth, term, n)

    outlooks = in_threads(foresee, list(designs.values()), n_jobs=n_jobs, what="Planning", unit="design")
    _warn(dict(zip(designs, outlooks, strict=True)), term, method)

    se = np.array([outlook.se for outlook in outlooks])
    bias = np.array([outlook.bias for outlook in outlooks])
    # The Wald statistic is about normal, with mean expected_z and SD 1. The power is its chance of falling above the
    # critical value or below minus that value. ndtr is the normal distribution function, and ndtri its inverse.
    expected_z = (beta[names.index(term)] + bias) / se
    critical = ndtri(1 - alpha / 2)
    power = ndtr(expected_z - critical) + ndtr(-expected_z - critical)
    return pd.DataFrame({"design": list(designs), "se": se, "power": power})


class _Outlook(NamedTuple):
    """How one design's estimate would behave, in a study of the planned size."""

    se: float  #: the SD of the estimate
    reported_se: float  #: what the fit would give for it
    bias: float  #: 0 unless the large sample shows one


def _outlook(large_fit: Fitted, truth: CohortModel, term: str, n: int) -> _Outlook:
    """Scale the fit of a large sample down to a study of ``n`` subjects."""
    # `analysis.terms` has all the formula's terms, in the order of `truth.beta`. `analysis.fixed` has those that the
    # method can estimate, in the order of `large_fit.beta`: a conditional fit loses those constant within subjects.
    analysis = large_fit.analysis
    if term not in analysis.fixed.names:
        raise ValueError(f'A conditional fit cannot estimate {term!r}. Use method="mixed".')
    if not large_fit.maximised:
        return _Outlook(se=np.nan, reported_se=np.nan, bias=0.0)

    place = analysis.fixed.names.index(term)
    reported_se = large_fit.se[place]
    assert truth.template.random  # the truth is always a mixed model
    # If the fit leaves out a random slope that the population has, its model is wrong, and so is the standard error
    # from its information. A sandwich, which uses the scatter of the subjects' scores, is still right.
    truth_has_slope = truth.template.random.names != ("Intercept",)
    omits_true_slope = analysis.method == "conditional" and truth_has_slope
    se = sandwich_errors(analysis, large_fit.solution)[place] if omits_true_slope else reported_se

    error = large_fit.beta[place] - truth.beta[analysis.terms.names.index(term)]
    bias = error if abs(error) > _BEYOND_CHANCE * se else 0.0
    scale = np.sqrt(_LARGE / n)  # a standard error falls as the root of the sample's size, and a bias does not fall
    return _Outlook(se=scale * se, reported_se=scale * reported_se, bias=bias)


def _warn(outlooks: Mapping[str, _Outlook], term: str, method: str) -> None:
    """Warn at most once: name the designs that give no estimate, or else the first whose fit would mislead."""
    hopeless = [name for name, outlook in outlooks.items() if np.isnan(outlook.se)]
    if hopeless:
        warn(f"Even {_LARGE:,} subjects do not determine {term!r} under {listing(hopeless)}. Sample more widely.")
        return
    for name, outlook in outlooks.items():
        faults = []
        # MOST_UNDERSTATED limits the true standard error over the reported one, and MOST_MOVE the bias in standard
        # errors. Each limit is about where a 95% interval would cover only 90% of the time.
        if outlook.se > MOST_UNDERSTATED * outlook.reported_se:
            faults.append(f"report a standard error of {outlook.reported_se:.2g} where the truth is {outlook.se:.2g}")
        if abs(outlook.bias) > MOST_MOVE * outlook.se:
            faults.append(f"be biased by {outlook.bias:.2g}")
        if faults:
            remedy = 'Plan with method="mixed".' if method == "conditional" else "Check the design's selection model."
            warn(
                f"Under {name!r}, the {method} fit of {term!r} would {', and '.join(faults)}, since its model is not "
                f"the population's. The table has the estimate's true spread. {remedy}",
                AssumptionWarning,
            )
            return
