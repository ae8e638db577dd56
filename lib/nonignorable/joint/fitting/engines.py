"""Which estimator fits an `Analysis`: the paper's case has a quicker one of its own."""

from nonignorable.joint.fitting import estimation, general, terms
from nonignorable.joint.fitting.analysis import Analysis, Fitted


def estimate(analysis: Analysis, near: Fitted | None = None) -> Fitted:
    """Take an analysis to numbers. For ``near``, see `estimation.estimate`."""
    if isinstance(near, estimation.Estimate):
        return estimation.estimate(analysis, near)
    marker, *others = analysis.markers
    is_papers = (
        not others
        and marker.association.strip() == "value"
        and (len(marker.random_names) <= terms.MOST_RANDOM or analysis.method == "em")
        and analysis.entry is None
        and len(analysis.causes) == 1
        and analysis.method != "two_stage"
    )
    return estimation.estimate(analysis) if is_papers else general.estimate(analysis)
