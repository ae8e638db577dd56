"""The drawing behind ``plot_trace``, ``plot_trajectories``, ``plot_check`` and ``dropout.plot_patterns``.

Their callers work out the numbers. The arguments ``time`` and ``outcome`` are names for the axes, and `literal` keeps
Matplotlib from reading a user's name as mathematics.
"""

import math
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from nonignorable._data.labels import as_text
from nonignorable.dropout.maths import status
from nonignorable.style import COLOURS, GREY, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PATTERNS: tuple[Any, ...] = ("-", "--", ":", "-.")
_SUBJECT_MARKERS = "os^Dv"
_CHECK_MARKERS = "vo^s"  # for the lowest quantile, the median, the highest, and the share staying
_MOST_CHAINS_IN_LEGEND = 8  # two rows of it
_MOST_TICKS = 7


def trace(ax: "Axes", draws: np.ndarray, name: str, ess: float, rhat: float) -> "Axes":
    """A line per chain, from one parameter's ``draws``, which are chains by draws."""
    ax.plot(draws.T, linewidth=0.4, alpha=0.7, linestyle="-", label=[f"chain {k + 1}" for k in range(len(draws))])
    if len(draws) <= _MOST_CHAINS_IN_LEGEND:
        ax.legend(frameon=False, ncols=4, fontsize="x-small", loc="lower center", handlelength=1, columnspacing=1)
        ax.margins(y=0.15)
    ax.set(xlabel="draw", ylabel=literal(name), title=f"R-hat {rhat:.3f}, effective sample size {ess:,.0f}")
    return ax


def trajectories(
    ax: "Axes",
    visits: pd.DataFrame,
    fitted: np.ndarray,
    subjects: Sequence[Hashable],
    time: str,
    outcome: str,
    levels: Sequence[float | str],
) -> "Axes":
    """For each of ``subjects``, the outcomes and a line per quantile.

    ``visits`` has the columns ``id, time, y``, and a row for each outcome. ``fitted`` has the same rows, and a column
    for each of ``levels``, which are the quantiles or just "mean".
    """
    from matplotlib.lines import Line2D

    middle = 0 if len(levels) == 1 else int(np.abs(np.array(levels) - 0.5).argmin())
    steps_from_middle = (np.arange(len(levels)) - middle) % len(levels)  # the quantile nearest the median is solid
    dashes = [_PATTERNS[step % len(_PATTERNS)] for step in steps_from_middle]
    handles: list[Any] = []
    for k, subject in enumerate(subjects):
        own = (visits["id"] == subject).to_numpy()
        t = visits["time"].to_numpy()[own]
        colour = COLOURS[k % len(COLOURS)]
        marker = _SUBJECT_MARKERS[k % len(_SUBJECT_MARKERS)]
        name = literal(f"subject {subject}")
        handles.append(ax.scatter(t, visits["y"][own], s=14, color=colour, marker=marker, linewidths=0, label=name))
        for line, dash in zip(fitted[own].T, dashes, strict=True):
            ax.plot(t, line, color=colour, linewidth=1, linestyle=dash)
    for level, dash in zip(levels, dashes, strict=True):
        handles.append(Line2D([], [], color=GREY, linestyle=dash, label=_name(level)))
    ax.set(xlabel=literal(time), ylabel=literal(outcome))
    ax.legend(handles=handles, frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    return ax


def check(table: pd.DataFrame, time: str, outcome: str, by: Hashable | None) -> np.ndarray:
    """The data against their replicates, with a column of axes per group. Outcomes are above, and dropout below.

    ``table`` is from `predictive.replicates`, with a row for each ``group``, ``time`` and ``what``. That is a quantile
    of the outcomes, or "staying" for the share who have not dropped out. ``seen`` is its value in the data, and
    ``lower`` and ``upper`` hold 95% of its values in the replicates.
    """
    import matplotlib.pyplot as plt

    groups = table.groupby("group", sort=False, observed=True)
    height = 2 if (table["what"] == "staying").any() else 1  # in rows of axes
    size = (max(7.0, 2.4 * len(groups)), 0.9 + 2.4 * height)
    options: dict[str, Any] = {"sharex": True, "sharey": "row", "squeeze": False, "layout": "constrained"}
    figure, panels = plt.subplots(height, len(groups), figsize=size, **options)
    for column, (group, own) in zip(panels.T, groups, strict=True):
        for k, (what, rows) in enumerate(own.groupby("what", sort=False)):
            is_staying = what == "staying"
            ax = column[-1] if is_staying else column[0]
            colour = GREY if is_staying else COLOURS[k]
            name = "not dropped out" if is_staying else _name(what)
            ax.fill_between(rows["time"], rows["lower"], rows["upper"], color=colour, alpha=0.25, linewidth=0)
            ax.plot(rows["time"], rows["seen"], color=colour, marker=_CHECK_MARKERS[k], ms=4, linestyle="", label=name)
            ax.spines[["top", "right"]].set_visible(False)
        column[0].set_title("" if by is None else literal(f"{by} = {as_text(group)}"))
        column[-1].set_xlabel(literal(time))
    for ax, name in zip(panels[:, 0], [f"observed {outcome}", "share not dropped out"], strict=False):
        ax.set_ylabel(literal(name))
    title = "points: the data; bands: 95% of replicates"
    figure.legend(handles=panels[0, 0].lines, title=title, frameon=False, ncols=3, loc="outside upper center")
    return panels


def _name(level: Any) -> str:
    return "mean" if level == "mean" or np.isnan(level) else f"quantile {level:g}"


def patterns(ax: "Axes", codes: np.ndarray, times: np.ndarray, time: str, groups: pd.Series | None) -> "Axes":
    """A row of cells per subject, with those who stayed longest at the bottom of their group.

    ``codes`` is subjects by scheduled visits: 0 for observed, 1 for a gap, 2 for the dropout and 3 for any visit after
    it. ``times`` is the schedule, and ``groups`` has each subject's group, as a categorical.
    """
    from matplotlib.colors import ListedColormap
    from matplotlib.patches import Patch

    shades = {"observed": COLOURS[5], "gap": COLOURS[6], "dropped out": "#EEEEEE"}
    group = np.zeros(len(codes)) if groups is None else groups.cat.codes
    gaps = (codes == status.GAP).sum(axis=1)
    visits_lost = (codes >= status.DROPOUT).sum(axis=1)
    order = np.lexsort([gaps, visits_lost, group])  # whose last key sorts first
    image = np.minimum(codes[order], status.DROPOUT)  # the visits after a dropout have its shade
    colours = ListedColormap(list(shades.values()))
    ax.imshow(image, cmap=colours, vmin=0, vmax=2, aspect="auto", interpolation="nearest", origin="lower")
    ticks = np.arange(0, len(times), math.ceil(len(times) / _MOST_TICKS))
    ax.set_xticks(ticks, [f"{t:.6g}" if t == round(t) else f"{t:.2f}" for t in times[ticks]])
    ax.set(xlabel=literal(time), ylabel="subjects")
    if groups is not None:
        sizes = groups.value_counts(sort=False)
        boundaries = sizes.cumsum().iloc[:-1] - 0.5  # a cell reaches 0.5 to each side of its number
        ax.hlines(boundaries, -0.5, len(times) - 0.5, color="black", linewidth=1.5)
        ax.set_yticks(
            sizes.cumsum() - sizes / 2, [literal(f"{groups.name} = {as_text(value)}") for value in sizes.index]
        )
    handles = [Patch(facecolor=colour, edgecolor=GREY, label=name) for name, colour in shades.items()]
    ax.legend(handles=handles, frameon=False, ncols=3, loc="lower center", bbox_to_anchor=(0.5, 0.98))
    return ax
