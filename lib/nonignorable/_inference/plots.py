"""The figures that every regression shares."""

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from nonignorable.style import COLOURS, GREY, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PATTERNS = ("-", "--", ":", "-.", (0, (6, 1, 1, 1, 1, 1)))
_MARKERS = "os^Dv"
_DODGE = 0.008  # of the quantile axis, between the intervals of fits that share it
_MOST_TICKS = 9  # quantiles whose labels fit side by side
_MOST_INSIDE = 3  # entries of a legend, beyond which it would hide the curves and so goes beside them


def coefficient(ax: "Axes", rows: pd.DataFrame, term: str, label: str | None) -> "Axes":
    """One term's estimates and intervals against the quantile. A mean is drawn at the middle."""
    rows = rows.sort_values("quantile")
    n_earlier_fits = len(ax.containers)
    position = rows["quantile"].fillna(0.5)
    distances = rows[["lower", "upper"]].sub(rows["estimate"], axis=0).abs()
    ax.errorbar(
        position + _DODGE * n_earlier_fits,
        rows["estimate"],
        distances.to_numpy().T,
        marker=_MARKERS[n_earlier_fits % len(_MARKERS)],
        capsize=3,
        label=None if label is None else literal(label),
    )
    if rows["lower"].min() < 0 < rows["upper"].max():
        ax.axhline(0, color=GREY, linewidth=0.8, linestyle="-", zorder=0)

    if rows["quantile"].notna().all():
        ax.set_xlabel("quantile")
        if len(position) <= _MOST_TICKS:
            ax.set_xticks(position, [f"{tau:.3g}" for tau in position])
    elif n_earlier_fits == 0:
        ax.set_xticks(position, ["mean"])
    ax.set_ylabel(f"coefficient of {literal(term)}")
    if label is not None:
        ax.legend(frameon=False)
    return ax


def curves(
    ax: "Axes",
    tables: Mapping[Any, pd.DataFrame],
    *,
    x: Hashable,
    y: str,
    by: Hashable | None,
    held: Mapping[Hashable, Any],
    label: str | None,
) -> "Axes":
    """A line and a band for each group and quantile. ``tables`` has the predictions for each value of ``by``.

    Colours tell groups and fits apart, and patterns tell quantiles apart, with the middle one solid.
    """
    n_colours_used = len({line.get_color() for line in ax.lines} & set(COLOURS))
    quantiles_have_colours = by is None and label is None
    for group, (value, table) in enumerate(tables.items()):
        quantiles = list(iter(table.groupby("quantile", dropna=False)))
        middle = int(np.argmin([abs(np.nan_to_num(tau) - 0.5) for tau, _ in quantiles]))
        for k, (tau, rows) in enumerate(quantiles):
            colour_number = n_colours_used + (k if quantiles_have_colours else group)
            pattern_number = (k - middle) % len(quantiles) if len(quantiles) > 1 else n_colours_used + group
            colour = COLOURS[colour_number % len(COLOURS)]
            pattern = _PATTERNS[pattern_number % len(_PATTERNS)]
            name = _name_of_curve(label, by, value, tau)
            ax.plot(rows["row"], rows["estimate"], color=colour, linestyle=pattern, label=name)
            ax.fill_between(rows["row"], rows["lower"], rows["upper"], color=colour, alpha=0.13, linewidth=0)

    ax.set(xlabel=literal(x), ylabel=literal(y))
    if held:
        settings = ", ".join(_setting(name, value) for name, value in held.items())
        ax.set_title(literal(f"at {settings}"), fontsize="small", wrap=True)

    # matplotlib names a line "_child0" and so on if it was given no label.
    lines = [line for line in ax.lines if not str(line.get_label()).startswith("_child")]
    if len(lines) > _MOST_INSIDE:
        ax.legend(handles=lines, frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    else:
        ax.legend(handles=lines, frameon=False)
    return ax


def _name_of_curve(label: str | None, by: Hashable | None, value: Any, tau: float) -> str:
    words = [label] if label else []
    if by is not None:
        words.append(_setting(by, value))
    if not np.isnan(tau):
        words.append(f"quantile {tau:g}")
    return literal(", ".join(words) or "fitted")


def _setting(name: Hashable, value: Any) -> str:
    return f"{name} = {value:.4g}" if isinstance(value, float) else f"{name} = {value}"
