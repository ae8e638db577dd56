"""Which checks a fit makes, and in what order. Each check is in the file for its subject.

A *size* is the p-value below which a test fails. A `Check` records whether one assumption passed, with advice if not. A
failure *matters*, and gives a warning, if its repair moves an estimate far or the check says that the answer is at risk
anyway. A `Fitted` holds the estimates and the ``analysis``, which is the data and options. The latter's ``strata``
describe the sampling, and are None without a design. A fit is ``maximised`` if its search reached a finite beta.
*Cut strata* are those of ``Design.from_cuts``, which samples by ranges of the outcome itself, such as a high mean.

Every test's size is a judgement, and is stated in that test's own file. They are kept small, so that the sizes of the
tests that any one fit makes add up to at most 0.04. A check that does not apply to a fit yields nothing.
"""

from collections.abc import Iterator

from nonignorable._inference.checks import Check
from nonignorable.sampling.fitting import follow_up, outcome_checks, sandwich_checks, selection_checks
from nonignorable.sampling.fitting.fitted import Fitted
from nonignorable.sampling.fitting.group_check import groups_alike
from nonignorable.sampling.fitting.slope_check import one_trend


def quick(fitted: Fitted) -> list[Check]:
    """The checks of assumptions that a fit makes, unless ``check=False``.

    A gross fault sets off the tests for subtler ones, whose remedies would only hide it. So the checks come in stages,
    from particular causes to general symptoms, and stop at the first stage with a finding that matters.
    """
    made: list[Check] = []
    for stage in _stages(fitted):
        made += stage
        if any(check.matters for check in made):
            break
    return made


def further(fitted: Fitted) -> list[Check]:
    """The checks that are made only when the user calls the result's ``check()``.

    ``check()`` lists these after the `quick` ones, so no check may be in both. The test of the first visit is a quick
    one only if there is a design. Without one, the trend's shape is the analyst's choice, and deserves no warning.
    """
    analysis = fitted.analysis
    is_standard_likelihood = analysis.strata is None and analysis.method in ("mixed", "conditional")
    if fitted.maximised and is_standard_likelihood:
        return list(outcome_checks.first_visit(fitted))
    return []


def _stages(fitted: Fitted) -> Iterator[list[Check]]:
    """The checks of each stage. A stage is not computed until it is asked for."""
    analysis = fitted.analysis
    # Is one outcome wild? That can be why a search failed, so we ask it even then.
    yield [*outcome_checks.huge_count(fitted), *outcome_checks.outlier(fitted)]
    if not fitted.maximised:
        return
    # Was anyone in each cut stratum seen after the first visit?
    yield [*follow_up.some_of_each_kind_are_followed(analysis)]
    if analysis.method in ("weighted", "marginal"):
        # These use robust (sandwich) standard errors, which need many subjects. They have no selection model.
        yield [sandwich_checks.enough_subjects(fitted), *groups_alike(fitted), *follow_up.checks(fitted)]
        return
    # Do later visits depend on the outcomes (the chapter's assumption 5)? Do counts vary more than Poisson counts?
    yield [*follow_up.checks(fitted), *outcome_checks.dispersion(fitted)]
    # Do groups that were sampled at different rates differ in a way that the formula lacks?
    yield [*groups_alike(fitted)]
    # Is a random slope missing (assumption 4), or a term of the selection model (assumption 3)?
    yield [*one_trend(fitted), *selection_checks.selection_model(fitted)]
    if analysis.strata:
        # Are cut strata as large as the fit expects? Is the first visit off the trend, as a wrong rate would put it?
        yield [*selection_checks.strata_sizes(fitted), *outcome_checks.first_visit(fitted)]
        # Does a mixed fit agree with the weighted one, which assumes less?
        yield [*sandwich_checks.agrees_with_weighted(fitted)]
