"""The figures of a visits fit.

The timeline has a row for every entry and visit, with each subject's entry first. ``sample.at`` picks out the rows with
an outcome, and ``fit.v`` holds their weights. ``literal`` keeps matplotlib from reading a name as mathematics.
"""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from nonignorable.style import COLOURS, GREY, literal
from nonignorable.visits.fitting.estimation import Estimates
from nonignorable.visits.fitting.report import effective_sample_size

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_WIDE_RANGE = 16  # weights that span more than this factor have enough powers of 2 to serve as ticks
_GUIDE: dict[str, Any] = {"color": GREY, "linewidth": 0.8, "linestyle": "-"}
_LEGEND_ABOVE: dict[str, Any] = {"frameon": False, "ncols": 2, "loc": "lower center", "bbox_to_anchor": (0.5, 0.98)}


def weights(ax: "Axes", fit: Estimates) -> "Axes":
    """The weights of the follow-up visits against time, on a log scale."""
    from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

    analysis = fit.analysis
    times = analysis.timeline.times[analysis.sample.at]
    is_follow_up = ~analysis.rows.is_first[analysis.sample.at]
    ax.scatter(times[is_follow_up], fit.v[is_follow_up], s=8, color=COLOURS[0], alpha=0.5, linewidths=0)
    ax.axhline(1, **_GUIDE)

    ax.set_yscale("log", base=2)
    low, high = ax.get_ylim()
    if high > _WIDE_RANGE * low:
        ax.yaxis.set_major_locator(LogLocator(base=2, numticks=9))
    else:
        ax.yaxis.set_major_locator(MaxNLocator(7, steps=[1, 2, 5]))
    ax.yaxis.set_minor_locator(NullLocator())
    ax.yaxis.set_major_formatter("{x:.3g}")
    ax.set(
        xlabel=literal(str(analysis.time)),
        ylabel="weight of a follow-up visit" if analysis.timeline.entry_is_visit else "weight of a visit",
        title=f"{len(fit.v):,} rows are worth {effective_sample_size(fit.v):,.0f} equal rows",
    )
    return ax


def balance(ax: "Axes", table: pd.DataFrame) -> "Axes":
    """Each term's standardised difference, before and after weighting. ``table`` is from `Result.balance`."""
    height = -np.arange(len(table))  # the first term is at the top
    ax.axvline(0, zorder=0, **_GUIDE)
    ax.hlines(height, table["before"], table["after"], zorder=0, **_GUIDE)
    ax.scatter(table["before"], height, facecolors="none", edgecolors=COLOURS[1], marker="s", label="unweighted")
    ax.scatter(table["after"], height, color=COLOURS[0], label="weighted")
    labels = []
    for term, is_modelled in zip(table["term"], table["modelled"], strict=True):
        labels.append(literal(term) if is_modelled else f"{literal(term)} (not modelled)")
    ax.set_yticks(height, labels)
    ax.set(xlabel="visits less those at risk, in SDs", ylim=(height[-1] - 0.5, 0.5))
    ax.legend(**_LEGEND_ABOVE)
    return ax


def visits(ax: "Axes", fit: Estimates) -> "Axes":
    """A line per subject from entry to the end of follow-up, with a mark at each visit."""
    analysis = fit.analysis
    timeline = analysis.timeline
    rows = timeline.rows
    entries = rows.starts[:-1]  # each subject's first row
    follow_up = timeline.follow_up  # all the other rows

    visit_rows = np.flatnonzero(timeline.is_visit)
    first_outcome = pd.Series(analysis.last_outcome[visit_rows]).groupby(rows.subject[visit_rows]).first()
    first_outcome = first_outcome.reindex(range(rows.n_subjects))  # NaN for those who never came, who go lowest
    height = 100 * first_outcome.rank(method="first", pct=True, na_option="top").to_numpy()

    faint: dict[str, Any] = {"color": GREY, "linewidth": 0.3, "alpha": 0.3, "linestyle": "-", "zorder": 0}
    ax.hlines(height, timeline.times[entries], timeline.ends[entries], **faint)
    ax.scatter(timeline.times[entries], height, s=6, color=GREY, marker="s", linewidths=0, label="entry")
    ax.scatter(
        timeline.times[follow_up],
        height[rows.subject[follow_up]],
        s=6,
        color=COLOURS[0],
        marker="o",
        linewidths=0,
        label="follow-up" if timeline.entry_is_visit else "visit",
    )
    when = "at entry" if timeline.entry_is_visit else "when first seen"
    ax.set(xlabel=literal(str(analysis.time)), ylabel=f"percentile of {literal(analysis.sample.outcome)} {when}")
    ax.legend(markerscale=2, **_LEGEND_ABOVE)
    return ax
