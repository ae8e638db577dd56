"""The figures of a sampling fit."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from nonignorable.style import GREY, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def coefficients(ax: "Axes", table: pd.DataFrame, label: str | None, scale: str) -> "Axes":
    """A row for each term, shared with any fit that is already on the axes."""
    earlier, terms = len(ax.containers), [literal(term) for term in table["term"]]
    names = list(dict.fromkeys([tick.get_text() for tick in ax.get_yticklabels() if earlier] + terms))
    height = np.array([names.index(term) for term in terms]) + 0.18 * earlier
    errors = table[["lower", "upper"]].sub(table["estimate"], axis=0).abs().to_numpy().T
    label = None if label is None else literal(label)
    ax.errorbar(table["estimate"], height, xerr=errors, marker="os^Dv"[earlier % 5], ms=5, ls="none", label=label)
    ax.axvline(0, color=GREY, linewidth=0.8, linestyle="-", zorder=0)
    ax.set_yticks(range(len(names)), names)
    ax.set(xlabel=scale, ylim=(len(names) - 0.3, -0.5))
    if label is not None:
        ax.legend(frameon=False)
    return ax
