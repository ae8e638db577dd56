"""The figure of a sampling fit."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from nonignorable.style import GREY, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MARKERS = "os^Dv"  # one for each fit on the axes
_SHIFT = 0.18  # of a row's height, from one fit to the next, so that five fits share a row without touching


def coefficients(ax: "Axes", table: pd.DataFrame, label: str | None, scale: str) -> "Axes":
    """Each estimate and interval of ``table`` in its term's row, which it shares with any fit already on the axes."""
    n_earlier_fits = len(ax.containers)
    earlier_terms = [tick.get_text() for tick in ax.get_yticklabels()] if n_earlier_fits else []
    terms = [literal(term) for term in table["term"]]
    row_names = list(dict.fromkeys(earlier_terms + terms))  # in order, and without repeats

    height = np.array([row_names.index(term) for term in terms]) + _SHIFT * n_earlier_fits
    below = (table["estimate"] - table["lower"]).abs()
    above = (table["upper"] - table["estimate"]).abs()
    ax.errorbar(
        table["estimate"],
        height,
        xerr=np.array([below, above]),
        marker=_MARKERS[n_earlier_fits % len(_MARKERS)],
        markersize=5,
        linestyle="none",
        label=None if label is None else literal(label),
    )
    ax.axvline(0, color=GREY, linewidth=0.8, linestyle="-", zorder=0)
    ax.set_yticks(range(len(row_names)), row_names)
    ax.set(xlabel=scale, ylim=(len(row_names) - 0.3, -0.5))  # reversed, so that the first term is at the top
    if label is not None:
        ax.legend(frameon=False)
    return ax
