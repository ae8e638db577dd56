"""The words of a fit's summary: its title, its facts, its notes, and whatever kept it from its maximum.

``fitted.unbounded`` lists the terms that have no finite or no unique estimate, for each of "outcome", "random" and
"selection". A fit is *singular* if an SD of its random effects is 0, or their correlation is ±1. A *lattice* is the
chapter's grid for an integral, which is refined until the estimates move by under `SETTLED` standard errors.

A `Fitted` is an ``analysis``, which is a model with its data, and the ``solution`` of its search. It is ``maximised``
if the search ``converged`` and no term of the outcome model is unbounded. These fields of the analysis recur.

strata
    The design, matched to the sample, or None for the standard fit. Its ``cohort`` is the counts N_k, or None if the
    design gives only rates. Its ``design.cuts`` are None unless the strata were cut on the outcomes themselves.
selection
    The chapter's referral model. It is None with cuts, and for a fit that has no corrected likelihood.
random
    The random terms, or None for the conditional and marginal methods.
strata_seen_once
    In words, the strata that were not followed beyond the first visit. It is empty if there are none.
given_first_outcome
    Whether a conditional fit conditions on y1 as well as the total, as it may have to where there are such strata.
"""

from nonignorable._errors import listing
from nonignorable.sampling.fitting.analysis import Analysis
from nonignorable.sampling.fitting.estimation import SETTLED
from nonignorable.sampling.fitting.families import Binomial, Gaussian
from nonignorable.sampling.fitting.fitted import Fitted

_TITLES = {"mixed": "Mixed", "conditional": "Conditional", "marginal": "Marginal", "weighted": "Weighted mixed"}
_MOST_TERMS_LISTED = 20


def title(analysis: Analysis) -> str:
    """The summary's first line."""
    model = f"{_TITLES[analysis.method]} {analysis.family.title} model"
    return f"{model}, corrected for sampling" if analysis.strata else model


def facts(fitted: Fitted) -> dict[str, str]:
    """The lines under the title, each with its heading."""
    analysis = fitted.analysis
    solution = fitted.solution
    strata = analysis.strata
    lines = {"Model": analysis.formula, "Sampling ratios": strata.describe() if strata else "none (the standard fit)"}
    if analysis.selection:
        lines["Selection model"] = analysis.selection.formula
    elif strata and analysis.method == "marginal":
        lines["Selection model"] = "the terms and their products with the outcome"
    if strata and analysis.method == "mixed":
        lines["Likelihood"] = "fixed-ratio" if strata.cohort is None else "profile"
    if analysis.method == "weighted":
        lines["Standard errors"] = "sandwich, clustered by subject"
    if solution.moved is not None:  # there was a lattice, and it was refined
        lines["Integral"] = f"the last refinement moved the estimates by {solution.moved:.3f} standard errors"
    if solution.loglik is not None:  # the method has a likelihood
        lines["Log-likelihood"] = f"{solution.loglik:.3f}"
    return lines


def likelihood_name(analysis: Analysis) -> str:
    """The likelihood in words. Two fits can be compared only if these agree."""
    name = f"{analysis.method} {analysis.family.title} likelihood"
    strata = analysis.strata
    if strata is None:
        return f"the standard {name}"
    if analysis.given_first_outcome:
        return f"the {name} given the first outcome"
    name = f"the {name} for the sampling ratios {strata.describe()}"
    if strata.cohort is not None and analysis.random:  # only a mixed model uses the counts
        name += f" in a cohort of {strata.cohort.sum():,.0f}"
    return name


def remarks(fitted: Fitted) -> list[str]:
    """What the table lacks, although the fit converged. Each is a warning as well as a note."""
    analysis = fitted.analysis
    remarks = []
    # ``terms`` has all of the formula's terms, and ``fixed`` those that the method could estimate.
    left_out = [name for name in analysis.terms.names if name not in (*analysis.fixed.names, "Intercept")]
    if left_out:
        after_first = " after the first visit" if analysis.given_first_outcome else ""
        remarks.append(
            f"A conditional fit cannot estimate {listing(left_out, _MOST_TERMS_LISTED)}, for want of change"
            f"{after_first} within the subjects whose outcomes vary. Take such terms out of the formula, or use "
            'method="mixed".'
        )
    if fitted.singular:
        if _has_two_random_terms(analysis):
            what = "a correlation is ±1 or an SD is 0, and has no standard error. Fewer random terms may fit as well"
        else:
            what = "the SD is 0, and has no standard error. Subjects differ no more than chance explains"
        remarks.append(f"The fit is singular: {what}.")
    return remarks


def notes(fitted: Fitted) -> list[str]:
    """What a reader of the summary should know, but needs no warning of."""
    analysis = fitted.analysis
    notes = []
    if analysis.fell_back:  # the user asked for the mixed likelihood, and was given the weighted fit
        notes.append(
            "Subjects' visits depend on their outcomes, and selection reads whole trajectories. The likelihood does "
            'not allow for that, so this is the fit of method="weighted", which does.'
        )
    if fitted.has_no_dispersion:  # of a negative binomial fit only
        notes.append("The dispersion is 0 and has no standard error: these counts vary no more than Poisson counts.")
    if analysis.strata_seen_once:
        notes.append(_note_on_strata_seen_once(fitted))
    return notes


def _note_on_strata_seen_once(fitted: Fitted) -> str:
    """What stands in for the follow-up that those strata lack."""
    analysis = fitted.analysis
    note = f"Every subject in {analysis.strata_seen_once} has a single visit. "
    note += (
        "The fit assumes that they would have gone on as the model says, given their first outcome and covariates, "
        "which the data cannot check."
    )
    if analysis.given_first_outcome:
        note += " It conditions on the first outcome as well as the total, and so has no use for the ratios."
    return note


def problems(fitted: Fitted) -> list[str]:
    """Why the fit did not converge or is not identified: at most one reason for each of its two models."""
    reasons = [_outcome_problem(fitted), _selection_problem(fitted)]
    return [reason for reason in reasons if reason is not None]


def _outcome_problem(fitted: Fitted) -> str | None:
    """The first that applies, from the most particular cause to the most general."""
    analysis = fitted.analysis
    is_normal = isinstance(analysis.family, Gaussian)

    if analysis.random and isinstance(analysis.family, Binomial) and analysis.n_visits.max() == 1:
        has_cuts = analysis.strata is not None and analysis.strata.design.cuts is not None
        advice = "" if has_cuts else ' Use method="marginal".'
        return f"With one visit each, binary outcomes do not identify a mixed model.{advice}"
    if analysis.rows.n_subjects < 2 and analysis.method != "conditional":
        return "One subject cannot show how subjects vary. Check the subject column."
    is_identified = fitted.maximised and (fitted.singular or not fitted.unbounded["random"])
    if analysis.strata_seen_once and not is_identified:
        return (
            f"The data do not determine the model. Every subject in {analysis.strata_seen_once} has a single visit, "
            "and the others may have too few to make up for that. Simplify the model, or follow some of that stratum."
        )
    if is_normal and not fitted.maximised:
        return (
            "The fit did not converge. The outcome may not vary within subjects, beyond what the terms explain, or the "
            "sample may be too small for the model. Check the outcome's column, and simplify the model."
        )
    if fitted.unbounded["outcome"]:
        advice = " A random slope also needs at least three visits." if _has_two_random_terms(analysis) else ""
        return (
            f"The data do not bound {listing(fitted.unbounded['outcome'])} in the outcome model, as happens when a "
            f"term separates the events from the other rows. Take out such terms, or merge rare categories.{advice}"
        )
    if not fitted.solution.converged:
        return (
            "The fit did not converge. A term may separate the events from the other rows, or too few subjects may "
            "change their outcome to bound the random effects. Simplify the model."
        )
    if fitted.unbounded["random"] and not fitted.singular:
        advice = "Use fewer random terms." if _has_two_random_terms(analysis) else "Subjects need more visits."
        return f"The data do not identify {listing(fitted.unbounded['random'])}. {advice}"
    if fitted.solution.moved is not None and fitted.solution.moved > SETTLED:
        over = "the outcomes that selection reads" if is_normal else "the random effects"
        return f"The integral over {over} had not settled on the finest lattice."
    return None


def _selection_problem(fitted: Fitted) -> str | None:
    """The model *separates* if some terms predict z perfectly, as when everyone with a first event was referred."""
    terms = fitted.unbounded["selection"]
    if not terms:
        return None
    if isinstance(fitted.analysis.family, Gaussian):
        consequence = "Then the chance of being sampled is a step, which is integrated only roughly."
    else:
        consequence = (
            "The outcome's coefficients are still estimated. Their standard errors are right if selection follows "
            "the outcome by design, and too small if a cell is empty by chance."
        )
    return (
        f"The selection model separates, so there is no finite estimate of its {listing(terms)}. {consequence} "
        "If the strata were cut on the outcome, say so with Design.from_cuts."
    )


def _has_two_random_terms(analysis: Analysis) -> bool:
    return analysis.random is not None and len(analysis.random.names) == 2
