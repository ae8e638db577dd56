"""Reading a table from ``sweep``: where its conclusion changes, and its picture."""

import math
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from nonignorable import style
from nonignorable.style import COLOURS, GREY, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PATTERNS = ("-", "--", ":", "-.")
_MOST_LABELLED = 12  # cells along a side of the map, beyond which their p-values would overlap


def tipping_point(swept: pd.DataFrame) -> pd.DataFrame:
    """Where a conclusion changes in a table from ``sweep``: ``quantile, delta, mcse``.

    ``delta`` is the shift nearest to 0 at which a limit of the interval crosses 0, by linear interpolation. It is NaN
    if that happens nowhere in the range that was swept. ``mcse`` is its Monte Carlo error: four times the imputations
    halve it. A grid has a row for each ``other_delta`` too.

    Examples
    --------
    >>> import pandas as pd
    >>> from nonignorable import dropout
    >>> swept = pd.DataFrame({"delta": [0, 2], "quantile": 0.5, "lower": [-3, -1], "upper": [-1, 1]})
    >>> dropout.tipping_point(swept)["delta"].tolist()
    [1.0]
    """
    if not isinstance(swept, pd.DataFrame) or not {"delta", "quantile", "lower", "upper"} <= set(swept):
        raise ValueError("Give the table that a fit's sweep() returns.")
    keys = [name for name in ("other_delta", "quantile") if name in swept]
    curves = swept.sort_values("delta").groupby(keys, dropna=False)
    return pd.DataFrame([(*key, *_crossing(rows)) for key, rows in curves], columns=[*keys, "delta", "mcse"])


def _crossing(rows: pd.DataFrame) -> tuple[float, float]:
    """The shift at which a limit crosses zero, and its error: that of the limit, divided by the limit's slope."""
    delta = rows["delta"].to_numpy(float)
    errors = rows["mcse"].to_numpy(float) if "mcse" in rows else np.full(len(rows), np.nan)
    crossings = []
    for limit in rows[["lower", "upper"]].to_numpy(float).T:
        for k in np.flatnonzero((limit[:-1] * limit[1:] <= 0) & (np.diff(limit) != 0) & (np.diff(delta) > 0)):
            slope = (limit[k + 1] - limit[k]) / (delta[k + 1] - delta[k])
            shift = delta[k] - limit[k] / slope
            crossings.append((shift, np.interp(shift, delta, errors) / abs(slope)))
    return min(crossings, key=lambda crossing: abs(crossing[0]), default=(math.nan, math.nan))


def plot_sweep(swept: pd.DataFrame, ax: "Axes | None" = None) -> "Axes":
    """Draw a table from ``sweep``: each estimate and its band against delta, with any tipping point marked.

    A grid over both arms' shifts is drawn as a map, which shades the pairs at which the interval excludes zero.

    Examples
    --------
    >>> import pandas as pd
    >>> from nonignorable import dropout
    >>> swept = pd.DataFrame({"delta": [0, 2], "quantile": 0.5, "estimate": [-2, 0], "lower": [-3, -1]})
    >>> [line.get_label() for line in dropout.plot_sweep(swept.assign(upper=[-1, 1])).lines][0]
    'quantile 0.5, tips at 1'
    """
    points = tipping_point(swept)
    is_grid = "other_delta" in swept and swept["other_delta"].nunique() > 1
    if is_grid and swept["quantile"].nunique(dropna=False) > 1:
        raise ValueError('A map shows one quantile. Choose it first, as with swept.query("quantile == 0.5").')
    ax = style.axes(ax)
    ax.set_title(literal(swept.attrs.get("contrast", "")))
    return _map(ax, swept) if is_grid else _curves(ax, swept, points["delta"])


def _curves(ax: "Axes", swept: pd.DataFrame, points: pd.Series) -> "Axes":
    curves = swept.sort_values("delta").groupby("quantile", dropna=False)
    for k, ((tau, rows), point) in enumerate(zip(curves, points, strict=True)):
        colour = COLOURS[k % len(COLOURS)]
        name = "mean" if np.isnan(tau) else f"quantile {tau:g}"
        label = name if np.isnan(point) else f"{name}, tips at {point:.3g}"
        ax.plot(rows["delta"], rows["estimate"], color=colour, linestyle=_PATTERNS[k % 4], marker=".", label=label)
        ax.fill_between(rows["delta"], rows["lower"], rows["upper"], color=colour, alpha=0.15, linewidth=0)
        ax.scatter([point], [0], color=colour, marker="D", zorder=3)
    ax.axhline(0, color=GREY, linewidth=0.8, linestyle="-", zorder=0)
    ax.set(xlabel="delta, added after dropout", ylabel="difference")
    ax.legend(frameon=False)
    return ax


def _map(ax: "Axes", swept: pd.DataFrame) -> "Axes":
    from matplotlib.colors import ListedColormap, to_rgba
    from matplotlib.patches import Patch

    shades = {
        "below 0": to_rgba(COLOURS[0], 0.35),
        "includes 0": to_rgba(GREY, 0.1),
        "above 0": to_rgba(COLOURS[1], 0.35),
    }
    cells = swept.assign(side=1 + (swept["lower"] > 0).astype(int) - (swept["upper"] < 0))
    side = cells.pivot_table("side", index="other_delta", columns="delta")
    colours = ListedColormap(list(shades.values()))
    ax.pcolormesh(side.columns, side.index, side, cmap=colours, vmin=0, vmax=2, edgecolors="white", linewidth=0.5)
    if max(side.shape) <= _MOST_LABELLED:
        ax.set(xticks=side.columns, yticks=side.index)
        for cell in cells.itertuples():
            text = "<.001" if cell.p < 0.001 else f"{cell.p:.3f}".removeprefix("0")
            ax.text(cell.delta, cell.other_delta, text, ha="center", va="center", fontsize="x-small")
    where = swept.attrs.get("where")
    ax.set(
        xlabel=literal(f"delta, for leavers with {where}" if where else "delta"), ylabel="shift for the other leavers"
    )
    shown = [
        Patch(color=colour, label=name) for k, (name, colour) in enumerate(shades.items()) if k in set(cells["side"])
    ]
    title = "the interval" + "\n(cells give p)" * (max(side.shape) <= _MOST_LABELLED)
    ax.legend(handles=shown, title=title, frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    return ax
