"""The figures of a multistate fit. The methods of `Result` whose names start with ``plot`` describe them.

``of`` is "occupation", "entry" or "exit", and ``at`` has values of the covariate, with None for the marginal curves.
A *band* around a curve is its pointwise intervals. A band of time or of size is a range whose data are averaged into
one point. ``style.literal`` keeps Matplotlib from reading a user's label as markup.
"""

from collections.abc import Hashable, Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from nonignorable import style
from nonignorable.multistate.fitting.bands import Bands
from nonignorable.multistate.fitting.estimation import Fitted
from nonignorable.multistate.fitting.hypotheses import varying_sizes
from nonignorable.multistate.fitting.reporting import Reporter, checked_times, listed
from nonignorable.multistate.fitting.resampling import Resampling
from nonignorable.multistate.fitting.states import Tree
from nonignorable.multistate.fitting.units import Units

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LEVEL = 0.95  # of the bands around the curves
_VERBS = {"occupation": "in", "entry": "entered", "exit": "left"}

# These are matters of taste.
MOST_BANDS = 100  #: of time, each of which has a point for its raw share
_SIZE_BANDS = 5  # of cluster size, each of which has a mean
_LOG_SCALE_FROM = 20  # the largest cluster size over the median, beyond which the axis is logarithmic
_N_SPANS = 12  # of time, each of which has a bar for its number of clusters
_BARS_FOOT = -0.17  # where those bars stand, as a share of the height of the axes
_BARS_HEIGHT = 0.09  # of the tallest, likewise


def curves(
    ax: "Axes | None",
    reporter: Reporter,
    *,
    of: str,
    state: Hashable | None,
    at: Any,
    times: ArrayLike | None = None,
    resampling: Resampling | None = None,
    label: str | None = None,
) -> "Axes":
    """Curves against time, with bands if there is any ``resampling``."""
    fitted = reporter.fitted
    names = [fitted.tree.names[k] for k in _chosen_states(fitted.tree, state)]
    compares_groups = at is None and state is not None and fitted.covariate is not None
    values = fitted.shown() if compares_groups else listed(at)

    ax = style.axes(ax)
    for value in values:
        if resampling is None:
            table = reporter.curves(of, times, value).melt(value_name="estimate", ignore_index=False).reset_index()
        else:
            grid = _times_with_edges(fitted.given(value)) if times is None else times
            table = reporter.intervals(of, grid, value, _LEVEL, resampling)
        for name in names:
            state_label = name if state is None else None
            _draw_curve(ax, table[table["state"] == name], [label, state_label, fitted.label(value)])
    _label_axes(ax, fitted.analysis.time, of, state)
    return ax


def fit(ax: "Axes | None", reporter: Reporter, *, state: Hashable | None, at: Any, n_bands: int) -> "Axes":
    """The curves, the raw shares in bands of time, and the number of clusters along time."""
    tree = reporter.fitted.tree
    units = reporter.fitted.given(at)
    states = _chosen_states(tree, state)
    ax = curves(ax, reporter, of="occupation", state=state, at=[at])
    new_lines = list(ax.lines)[-len(states) :]

    bands = Bands.of(units, n_bands)
    for k, line in zip(states, new_lines, strict=True):
        shares = bands.share(tree.only(k))
        standard_error = np.linalg.norm(bands.influence(tree.only(k)), axis=0)  # the clustered sandwich, by band
        margin = 2 * standard_error
        below = np.minimum(margin, shares)  # the bars stop at 0 and at 1
        above = np.minimum(margin, np.maximum(1 - shares, 0))
        look: dict[str, Any] = {"linestyle": "", "marker": "o", "markersize": 4, "elinewidth": 0.8}
        ax.errorbar(bands.mean_time(), shares, [below, above], color=line.get_color(), **look)
    _draw_clusters_along_time(ax, units)
    ax.legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5), title="points: raw shares")
    return ax


def differences(
    ax: "Axes | None", fitted: Fitted, table: pd.DataFrame, *, of: str, state: Hashable | None, pair: list[Any]
) -> "Axes":
    """A ``table`` of the differences between a ``pair`` of the covariate's values, against time."""
    names = [fitted.tree.names[k] for k in _chosen_states(fitted.tree, state)]
    ax = style.axes(ax)
    for name in names:
        _draw_curve(ax, table[table["state"] == name], [name if state is None else None])
    _draw_zero(ax)
    _label_axes(ax, fitted.analysis.time, of, state)
    ax.set_ylabel(f"difference in {ax.get_ylabel()}")
    first, second = pair
    ax.set_title(style.literal(f"{fitted.label(first)} less {fitted.label(second)}"))
    return ax


def cluster_size(ax: "Axes | None", fitted: Fitted, state: Hashable | None) -> "Axes":
    """A point per cluster for its excess share that has entered ``state``, and the means in bands of size.

    A unit's excess is 1 or 0 for having entered, less the marginal chance of that at its time of inspection.
    """
    units = fitted.units
    sizes = varying_sizes(units)
    k = len(fitted.tree) - 1 if state is None else fitted.tree.number(state)
    has_entered = fitted.tree.beyond(k)
    chance_by_point = units.occupation(units.inspections.points)[:, has_entered].sum(axis=1)
    excess_by_unit = has_entered[units.state] - chance_by_point[units.inspections.point]
    clusters = pd.DataFrame({"size": sizes, "excess": np.bincount(units.cluster, excess_by_unit) / sizes})

    # The bands have about equal numbers of clusters, and clusters of one size stay in one band.
    share_smaller = (clusters["size"].rank(method="min") - 1) / len(clusters)
    bands = clusters.groupby(np.floor(_SIZE_BANDS * share_smaller))
    means = bands.mean()
    margins = 2 * bands["excess"].sem().fillna(0)

    ax = style.axes(ax)
    _draw_zero(ax)
    ax.scatter(sizes, clusters["excess"], s=8, color=style.GREY, alpha=0.6, linewidths=0, label="a cluster")
    look: dict[str, Any] = {"color": style.COLOURS[0], "linestyle": "-", "marker": "o", "capsize": 3}
    ax.errorbar(means["size"], means["excess"], margins, label="mean, with 2 SE", **look)
    if sizes.max() > _LOG_SCALE_FROM * np.median(sizes):
        ax.set_xscale("log")
    ax.set(xlabel="cluster size", ylabel=f"excess share that entered {style.literal(fitted.tree.names[k])}")
    ax.legend(frameon=False)
    return ax


def _chosen_states(tree: Tree, state: Hashable | None) -> list[int]:
    """The number of the user's ``state``, or if there is none, of every state."""
    return list(range(len(tree))) if state is None else [tree.number(state)]


def _times_with_edges(units: Units) -> np.ndarray:
    """The default times, and the edges of any gaps between waves of inspections, so that a band narrows at each."""
    return np.union1d(checked_times(units, None), units.gaps)


def _draw_curve(ax: "Axes", table: pd.DataFrame, label_parts: Iterable[Any]) -> None:
    """A line, with its band if the table has limits. Its label joins those parts that are not None."""
    table = table.sort_values("time")
    label = ", ".join(style.literal(part) for part in label_parts if part is not None)
    (line,) = ax.plot(table["time"], table["estimate"], label=label or None)
    if "lower" in table:
        ax.fill_between(table["time"], table["lower"], table["upper"], color=line.get_color(), alpha=0.15, linewidth=0)


def _draw_zero(ax: "Axes") -> None:
    ax.axhline(0, color=style.GREY, linewidth=0.8, linestyle="-")


def _label_axes(ax: "Axes", time: Hashable, of: str, state: Hashable | None) -> None:
    """Label the axes, and add a legend if any line has a label."""
    which_state = "the state" if state is None else style.literal(state)
    ax.set(xlabel=style.literal(time), ylabel=f"P({_VERBS[of]} {which_state})")
    labelled, _ = ax.get_legend_handles_labels()
    if labelled:
        ax.legend(frameon=False)


def _draw_clusters_along_time(ax: "Axes", units: Units) -> None:
    """Bars along the foot of the axes: how many clusters have a unit in each of some equal spans of time."""
    edges = np.linspace(units.inspections.first, units.inspections.last, _N_SPANS + 1)
    span = np.searchsorted(edges[1:-1], units.time, "right")
    is_seen = np.zeros((units.n_clusters, _N_SPANS), dtype=bool)
    is_seen[units.cluster, span] = True
    counts = is_seen.sum(axis=0)

    _, top = ax.get_ylim()
    foot = _BARS_FOOT * top
    heights = _BARS_HEIGHT * top * counts / counts.max()
    look: dict[str, Any] = {"align": "edge", "color": style.GREY, "alpha": 0.4}
    bars = ax.bar(edges[:-1], heights, width=np.diff(edges), bottom=foot, label="clusters seen", **look)
    ax.bar_label(bars, [f"{count:,}" for count in counts], fontsize="x-small")
    ax.set_yticks([tick for tick in ax.get_yticks() if 0 <= tick <= min(top, 1)])
    ax.set_ylim(foot, top)
