"""The figures of a visits fit."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from nonignorable.style import COLOURS, GREY, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def weights(ax: "Axes", rows: pd.DataFrame, time: str, effective: float) -> "Axes":
    """The weights of the follow-up visits against time, on a log scale."""
    from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

    follow_up = rows[rows["subject"].duplicated()].dropna(subset="weight")
    ax.scatter(follow_up["time"], follow_up["weight"], s=8, color=COLOURS[0], alpha=0.5, linewidths=0)
    ax.axhline(1, color=GREY, linewidth=0.8, linestyle="-")
    ax.set_yscale("log", base=2)
    low, high = ax.get_ylim()
    ax.yaxis.set_major_locator(LogLocator(base=2, numticks=9) if high > 16 * low else MaxNLocator(7, steps=[1, 2, 5]))
    ax.yaxis.set_minor_locator(NullLocator())
    ax.yaxis.set_major_formatter("{x:.3g}")
    title = f"{rows['weight'].count():,} rows are worth {effective:,.0f} equal rows"
    ax.set(xlabel=literal(time), ylabel="weight of a follow-up visit", title=title)
    return ax


def balance(ax: "Axes", table: pd.DataFrame) -> "Axes":
    """Each term's standardised difference, before and after weighting."""
    height = -np.arange(len(table))
    ax.axvline(0, color=GREY, linewidth=0.8, linestyle="-", zorder=0)
    ax.hlines(height, table["before"], table["after"], color=GREY, linewidth=0.8, linestyle="-", zorder=0)
    ax.scatter(table["before"], height, facecolors="none", edgecolors=COLOURS[1], marker="s", label="unweighted")
    ax.scatter(table["after"], height, color=COLOURS[0], label="weighted")
    marks = np.where(table["modelled"], "", " (not modelled)")
    ax.set_yticks(height, [literal(term) + mark for term, mark in zip(table["term"], marks, strict=True)])
    ax.set(xlabel="visits less those at risk, in SDs", ylim=(height[-1] - 0.5, 0.5))
    ax.legend(frameon=False, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 0.98))
    return ax


def visits(ax: "Axes", rows: pd.DataFrame, time: str, outcome: str) -> "Axes":
    """A line per subject from entry to the end of follow-up, with a mark at each visit."""
    is_entry = ~rows["subject"].duplicated()
    entry = rows[is_entry].set_index("subject")
    height = 100 * entry["y"].rank(method="first", pct=True)
    ax.hlines(height, entry["time"], entry["end"], color=GREY, linewidth=0.3, alpha=0.3, linestyle="-", zorder=0)
    for seen, colour, marker, label in (
        (rows[is_entry], GREY, "s", "entry"),
        (rows[~is_entry], COLOURS[0], "o", "follow-up"),
    ):
        ax.scatter(seen["time"], height[seen["subject"]], s=6, color=colour, marker=marker, linewidths=0, label=label)
    ax.set(xlabel=literal(time), ylabel=f"percentile of {literal(outcome)} at entry")
    ax.legend(frameon=False, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 0.98), markerscale=2)
    return ax
