"""The figures that every regression shares."""

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from nonignorable.style import COLOURS, GREY, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PATTERNS = ("-", "--", ":", "-.", (0, (6, 1, 1, 1, 1, 1)))


def coefficient(ax: "Axes", rows: pd.DataFrame, term: str, label: str | None) -> "Axes":
    """One term's estimates and intervals against the quantile. A mean is drawn at the middle."""
    rows, drawn = rows.sort_values("quantile"), len(ax.containers)
    errors = rows[["lower", "upper"]].sub(rows["estimate"], axis=0).abs().to_numpy().T
    at = rows["quantile"].fillna(0.5)
    name = None if label is None else literal(label)
    ax.errorbar(at + 0.008 * drawn, rows["estimate"], errors, marker="os^Dv"[drawn % 5], capsize=3, label=name)
    if rows["lower"].min() < 0 < rows["upper"].max():
        ax.axhline(0, color=GREY, linewidth=0.8, linestyle="-", zorder=0)
    if rows["quantile"].notna().all():
        ax.set_xlabel("quantile")
        if len(at) <= 9:
            ax.set_xticks(at, [f"{tau:.3g}" for tau in at])
    elif not drawn:
        ax.set_xticks(at, ["mean"])
    ax.set_ylabel(f"coefficient of {literal(term)}")
    if label is not None:
        ax.legend(frameon=False)
    return ax


def curves(
    ax: "Axes",
    tables: Mapping[Any, pd.DataFrame],
    names: tuple[Hashable, str, Hashable | None],
    held: Mapping[Hashable, Any],
    label: str | None,
) -> "Axes":
    """A line and a band for each group and quantile. ``names`` are those of the two axes and of the groups."""
    x, y, by = names
    first_colour = len({line.get_color() for line in ax.lines} & set(COLOURS))
    for g, (value, table) in enumerate(tables.items()):
        quantiles = list(iter(table.groupby("quantile", dropna=False)))
        middle = int(np.argmin([abs(np.nan_to_num(tau) - 0.5) for tau, _ in quantiles]))
        for q, (tau, rows) in enumerate(quantiles):
            alone = by is None and label is None  # then the quantiles may have the colours
            colour = COLOURS[(first_colour + (q if alone else g)) % len(COLOURS)]
            pattern = _PATTERNS[((q - middle) % len(quantiles) if len(quantiles) > 1 else first_colour + g) % 5]
            words = [label, None if by is None else _setting(by, value), None if np.isnan(tau) else f"quantile {tau:g}"]
            name = literal(", ".join(word for word in words if word) or "fitted")
            ax.plot(rows["row"], rows["estimate"], color=colour, linestyle=pattern, label=name)
            ax.fill_between(rows["row"], rows["lower"], rows["upper"], color=colour, alpha=0.13, linewidth=0)
    ax.set(xlabel=literal(x), ylabel=literal(y))
    if held:
        ax.set_title(literal("at " + ", ".join(_setting(*pair) for pair in held.items())), fontsize="small", wrap=True)
    lines = [line for line in ax.lines if not str(line.get_label()).startswith("_child")]
    beside: dict[str, Any] = {"loc": "center left", "bbox_to_anchor": (1, 0.5)} if len(lines) > 3 else {}
    ax.legend(handles=lines, frameon=False, **beside)
    return ax


def _setting(name: Hashable, value: Any) -> str:
    return f"{name} = {value:.4g}" if isinstance(value, float) else f"{name} = {value}"
