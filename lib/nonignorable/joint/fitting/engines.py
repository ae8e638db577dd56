"""Which estimator fits an `Analysis`: the paper's case has a quicker one of its own."""

from nonignorable.joint.fitting import estimation, general, terms
from nonignorable.joint.fitting.analysis import Analysis, Fitted


def estimate(analysis: Analysis, rough: bool = False) -> Fitted:
    """Take an analysis to numbers.

    A ``rough`` fit serves only to see whether a remedy moves the estimates. It stops early and uses the coarsest rule,
    unchecked, and its ``cov`` is only the search's guess.
    """
    marker, *others = analysis.markers
    is_papers = (
        not others
        and marker.association.strip() == "value"
        and (len(marker.random_names) <= terms.MOST_RANDOM or analysis.method == "em")
        and not analysis.is_late.any()
        and len(analysis.causes) == 1
        and analysis.method != "two_stage"
    )
    estimator = estimation.estimate if is_papers else general.estimate
    return estimator(analysis.elapsed(), rough)
