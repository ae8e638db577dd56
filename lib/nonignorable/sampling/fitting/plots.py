"""The figures of a sampling fit."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from nonignorable._errors import suggestion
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


def sweep(ax: "Axes", table: pd.DataFrame, term: str) -> "Axes":
    """One term's estimate and band against the ratio, or against the factor where there are several ratios."""
    rows = table[table["term"] == term].sort_values("factor")
    if rows.empty:
        raise ValueError(f"There is no term {term!r}. {suggestion(term, table['term'])}")
    known = rows["ratio"].notna().all()
    x = rows["ratio" if known else "factor"]
    (line,) = ax.plot(x, rows["estimate"], marker="o", ms=4)
    ax.fill_between(x, rows["lower"], rows["upper"], color=line.get_color(), alpha=0.15, linewidth=0)
    ax.axvline(x.iloc[0] / rows["factor"].iloc[0], color=GREY, linewidth=0.8, linestyle="-", zorder=0)
    ax.set_xscale("log")
    ax.minorticks_off()
    ax.set_xticks(x, [f"{value:.3g}" for value in x])
    ax.set_xlabel("assumed sampling ratio" if known else "factor on the stated ratios")
    ax.set_ylabel(f"coefficient of {literal(term)}")
    return ax
