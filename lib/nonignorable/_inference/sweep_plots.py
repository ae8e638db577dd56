"""The picture of a sweep: estimates against the setting, or a map of significance over two shifts."""

import math
from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from nonignorable import style
from nonignorable._errors import listing
from nonignorable._inference import hypotheses
from nonignorable._inference.sweeps import Setting, by_estimate, first_crossing, setting_of
from nonignorable.style import COLOURS, GREY, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PATTERNS = ("-", "--", ":", "-.")
_MOST_INSIDE = 4  # entries of a legend, beyond which it would hide the curves and so goes beside them
_MOST_LABELLED = 12  # cells along a side of the map, beyond which their p-values would overlap
_LEAST_P_SHOWN = 0.001  # a cell has room for three decimals
_BESIDE: dict[str, Any] = {"loc": "center left", "bbox_to_anchor": (1, 0.5)}


def plot_sweep(
    swept: pd.DataFrame, ax: "Axes | None" = None, *, term: str | None = None, state: Hashable | None = None
) -> "Axes":
    """Draw a table from any fit's ``sweep``: each estimate and its band against the setting, with its tipping point.

    A grid over both arms' shifts is drawn as a map, which shades the pairs at which the interval excludes zero.

    Parameters
    ----------
    swept : pandas.DataFrame
        The table, or some of its rows, such as ``swept.query("part == 'marker'")``.
    term : str, optional
        The coefficient to draw. By default it is all those of the outcome's model but the intercept.
    state : optional
        For ``multistate``, the state to draw. By default it is the one that the lost units were put in.

    Examples
    --------
    >>> import pandas as pd
    >>> import nonignorable
    >>> swept = pd.DataFrame({"delta": [0, 2], "quantile": 0.5, "estimate": [-2, 0], "lower": [-3, -1]})
    >>> ax = nonignorable.plot_sweep(swept.assign(upper=[-1, 1]))
    >>> ax.lines[0].get_label()
    'quantile 0.5, tips at 1'
    """
    setting = setting_of(swept)
    rows = _of_state(_of_term(swept, term), state)
    is_grid = "other_delta" in rows and rows["other_delta"].nunique() > 1
    if is_grid and rows["quantile"].nunique(dropna=False) > 1:
        raise ValueError('A map shows one quantile. Choose it first, as with swept.query("quantile == 0.5").')

    ax = style.axes(ax)
    if "contrast" in swept.attrs:
        ax.set_title(literal(swept.attrs["contrast"]))
    if is_grid:
        _draw_map(ax, rows)
    else:
        _draw_curves(ax, rows, setting)
    return ax


def _of_term(swept: pd.DataFrame, term: str | None) -> pd.DataFrame:
    """The rows of the chosen coefficient, or of the default ones. Those of the outcome's model come first."""
    if "term" not in swept:
        if term is not None:
            raise ValueError("This sweep has no coefficients. Leave out term.")
        return swept
    rows = swept
    if term is not None:
        name = hypotheses.find(term, rows["term"].unique())
        rows = rows[rows["term"] == name]
    elif rows["lower"].notna().any():  # a coefficient that the sweep holds fixed has no limits, and is no estimate
        rows = rows[rows["term"].isin(rows.loc[rows["lower"].notna(), "term"])]
    for part in ("outcome", "marker"):
        if "part" in rows and (rows["part"] == part).any():
            rows = rows[rows["part"] == part]
            break
    is_intercept = rows["term"] == "Intercept"
    return rows if is_intercept.all() else rows[~is_intercept]


def _of_state(swept: pd.DataFrame, state: Hashable | None) -> pd.DataFrame:
    """The rows of the chosen state, or of the lost units' state if the table still has it."""
    if "state" not in swept:
        if state is not None:
            raise ValueError("This sweep has no states. Leave out state.")
        return swept
    states = list(swept["state"].unique())
    if state is None:
        state = swept.attrs.get("lost_state")
        if state not in states:
            return swept
    elif state not in states:
        raise ValueError(f"There is no state {state!r}. Choose from {listing(states)}.")
    return swept[swept["state"] == state]


def _draw_curves(ax: "Axes", swept: pd.DataFrame, setting: Setting) -> None:
    # A sweep of sampling ratios is drawn against the ratio itself, where there is just one.
    has_ratio = "ratio" in swept and swept["ratio"].notna().all()
    x = "ratio" if has_ratio else setting.column
    unit = swept["ratio"].iloc[0] / swept["factor"].iloc[0] if has_ratio else 1.0
    varying = [key for key in ("part", "term", "state") if key in swept and swept[key].nunique() > 1]

    curves = by_estimate(swept)
    for k, (name, rows) in enumerate(curves):
        colour = COLOURS[k % len(COLOURS)]
        pattern = _PATTERNS[k % len(_PATTERNS)]
        label = _label(name, varying, time_name=swept.attrs.get("time", "time"))
        tip = unit * first_crossing(rows, setting).setting
        if not math.isnan(tip) and "state" not in swept:  # zero is no null value for a probability
            label += f", tips at {tip:.3g}"
            ax.scatter([tip], [0], color=colour, marker="D", zorder=3)
        ax.plot(rows[x], rows["estimate"], color=colour, linestyle=pattern, marker=".", label=label)
        ax.fill_between(rows[x], rows["lower"], rows["upper"], color=colour, alpha=0.15, linewidth=0)

    if swept["lower"].min() < 0 < swept["upper"].max():
        ax.axhline(0, color=GREY, linewidth=0.8, linestyle="-", zorder=0)
    start = unit * setting.start
    if swept[x].min() < start < swept[x].max():
        ax.axvline(start, color=GREY, linewidth=0.8, linestyle=":", zorder=0)
    if "ratio" in swept:
        ticks = swept[x].unique()
        ax.set_xscale("log")
        ax.minorticks_off()
        ax.set_xticks(ticks, [f"{tick:.3g}" for tick in ticks])

    meaning = "assumed sampling ratio" if has_ratio else swept.attrs.get("setting", setting.meaning)
    ax.set(xlabel=literal(meaning), ylabel=literal(_what_is_estimated(swept, varying)))
    place = _BESIDE if len(curves) > _MOST_INSIDE else {}
    ax.legend(frameon=False, **place)


def _label(name: Mapping[str, Any], varying: list[str], time_name: Hashable) -> str:
    """An estimate's name in the legend, without what the axis says of all of them."""
    words = [str(name[key]) for key in varying]
    if "time" in name:
        words.append(f"{time_name} = {name['time']:g}")
    elif not math.isnan(name.get("quantile", math.nan)):
        words.append(f"quantile {name['quantile']:g}")
    if not words:
        words.append("estimate" if "term" in name else "mean")
    return literal(", ".join(words))


def _what_is_estimated(swept: pd.DataFrame, varying: list[str]) -> str:
    if "term" in swept:
        return "coefficient" if "term" in varying else f"coefficient of {swept['term'].iloc[0]}"
    if "state" in swept:
        return "P(in the state)" if "state" in varying else f"P(in {swept['state'].iloc[0]})"
    return "difference"


def _draw_map(ax: "Axes", swept: pd.DataFrame) -> None:
    from matplotlib.colors import ListedColormap, to_rgba
    from matplotlib.patches import Patch

    shades = {
        "below 0": to_rgba(COLOURS[0], 0.35),
        "includes 0": to_rgba(GREY, 0.1),
        "above 0": to_rgba(COLOURS[1], 0.35),
    }
    verdict = pd.Series("includes 0", swept.index).mask(swept["upper"] < 0, "below 0")
    verdict = verdict.mask(swept["lower"] > 0, "above 0")
    cells = swept.assign(shade=verdict.map(list(shades).index))
    grid = cells.pivot_table("shade", index="other_delta", columns="delta")
    colours = ListedColormap(list(shades.values()))
    ax.pcolormesh(grid.columns, grid.index, grid, cmap=colours, vmin=0, vmax=2, edgecolors="white", linewidth=0.5)

    title = "the interval"
    if max(grid.shape) <= _MOST_LABELLED:
        title += "\n(cells give p)"
        ax.set(xticks=grid.columns, yticks=grid.index)
        for cell in cells.itertuples():
            text = "<.001" if cell.p < _LEAST_P_SHOWN else f"{cell.p:.3f}".removeprefix("0")
            ax.text(cell.delta, cell.other_delta, text, ha="center", va="center", fontsize="x-small")

    where = swept.attrs.get("where")
    ax.set_xlabel(literal(f"delta, for leavers with {where}" if where else "delta"))
    ax.set_ylabel("shift for the other leavers")
    shown = [Patch(color=colour, label=name) for name, colour in shades.items() if name in set(verdict)]
    ax.legend(handles=shown, title=title, frameon=False, **_BESIDE)
