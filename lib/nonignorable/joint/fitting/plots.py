"""The figures of a joint fit.

Chances have the *states* along an axis: 0 is being free of events, and the causes count from 1. ``literal`` keeps a
user's name from being read as TeX. A figure may be drawn again on the same axes, to compare fits.

``who`` holds subjects' numbers, from 0. By subject, an analysis has the ``start`` and ``end`` of follow-up, and its
``cause``. A forecast is made at a *landmark*, for a later *horizon*.
"""

from collections.abc import Hashable, Sequence
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from nonignorable.joint.fitting import forecasts, prediction
from nonignorable.joint.fitting.analysis import Analysis
from nonignorable.joint.fitting.fitted import Fitted
from nonignorable.joint.fitting.observed import Observed, observed
from nonignorable.style import COLOURS, GREY, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PATTERNS = ("-", "--", "-.", ":")
_SYMBOLS = "os^Dv"
_ENOUGH_AT_RISK = 10  # With fewer, one early event among late entrants drags the whole observed curve down.
_FITTED_WIDTH = 2
_OBSERVED_WIDTH = 0.9
_GUIDE_WIDTH = 0.8
_TOP = 1.02  # Of an axis of probabilities, so that a curve at 1 is not cut in half.
# Enough points for a curve to look smooth. Those with limits cost more.
_POINTS_IN_CURVE = 60
_POINTS_IN_PATH = 100
_POINTS_IN_MARKER_FORECAST = 40
_POINTS_IN_RISK_FORECAST = 30
# A forecast's figure, in inches.
_FIGURE_WIDTH = 7
_PANEL_HEIGHT = 1.9
_MARGIN_HEIGHT = 0.5
_AUC_BY_CHANCE = 0.5
_DODGE = 0.012  # Of the axis: how far apart to set intervals that would hide each other.


# Survival


def survival(ax: "Axes", analysis: Analysis, fitted: Fitted, label: str, by: Hashable | None) -> "Axes":
    """Fitted curves, and the observed ones unless the axes have them already. Competing events show as incidence."""
    are_competing = len(analysis.causes) > 1
    states = range(1, 1 + len(analysis.causes)) if are_competing else range(1)
    groups = prediction.groups(analysis, by)
    n_curves = len(groups) * len(states)
    start = _start(analysis, list(groups.values()))

    observed_name = "Aalen-Johansen" if are_competing else "Kaplan-Meier"
    needs_observed = observed_name not in [line.get_label() for line in ax.lines]
    if needs_observed and n_curves > 1:  # They take their groups' colours, so the legend needs one in black.
        ax.step([], [], color="black", ls="-", linewidth=_OBSERVED_WIDTH, label=observed_name)
    # Fitted curves are known by their width, and each fit takes the next pattern.
    n_earlier_fits = sum(line.get_linewidth() == _FITTED_WIDTH for line in ax.lines) // n_curves
    pattern = _PATTERNS[n_earlier_fits % len(_PATTERNS)]

    colours = cycle(COLOURS)
    for value, who in groups.items():
        times = np.linspace(start, analysis.end[who].max(), _POINTS_IN_CURVE)
        chances = prediction.curve(analysis, fitted, times, who, start).chances
        for state in states:
            # A lone curve takes the axes' next style, so that each fit drawn there differs from the last.
            line_style: dict[str, Any] = {"color": next(colours), "linestyle": pattern} if n_curves > 1 else {}
            if needs_observed:
                _observed(ax, analysis, who, start, state, line_style.get("color"))
            cause = analysis.causes[state - 1] if are_competing else None
            name = _curve_name(label, by, value, cause)
            ax.plot(times, chances[:, state], linewidth=_FITTED_WIDTH, label=name, **line_style)

    ylabel = "cumulative incidence" if are_competing else "share surviving"
    if start > 0:
        ylabel += f" from {literal(analysis.time)} {start:.6g}"
    ax.set(xlabel=literal(analysis.time), ylabel=ylabel)
    ax.set_ylim(0, None if are_competing else _TOP)
    ax.legend(frameon=False)
    return ax


def _curve_name(label: str, by: Hashable | None, value: Any, cause: str | None) -> str:
    """The fit's label, the group and the cause. Beside a group, the default label would say nothing."""
    words = []
    if label and (by is None or label != "fitted"):
        words.append(label)
    if by is not None:
        words.append(f"{by} = {value:.4g}" if isinstance(value, float) else f"{by} = {value}")
    if cause:
        words.append(cause)
    return literal(", ".join(words))


def _start(analysis: Analysis, groups: list[np.ndarray]) -> float:
    """The first time by which every group has had enough subjects at risk for an observed curve to start.

    A small group needs only half of the most that it ever has. If some group's follow-up is over by then, the curves
    start as soon as any group is ready.
    """
    starts = []
    for who in groups:
        entries = np.sort(analysis.start[who])
        n_entered = np.searchsorted(entries, entries, side="right")
        n_gone = np.searchsorted(np.sort(analysis.end[who]), entries, side="right")
        at_risk = n_entered - n_gone
        has_enough = at_risk >= min(_ENOUGH_AT_RISK, at_risk.max() / 2)
        starts.append(entries[has_enough.argmax()])  # The first at which it is true.
    soonest_over = min(analysis.end[who].max() for who in groups)
    return float(max(starts) if max(starts) < soonest_over else min(starts))


def _observed(ax: "Axes", analysis: Analysis, who: np.ndarray, start: float, state: int, colour: str | None) -> None:
    """Kaplan-Meier's curve, or one cause's share of its steps. A curve that is alone is black, and has its band."""
    curves = observed(analysis.start[who], analysis.end[who], analysis.cause[who], start, len(analysis.causes))
    if colour is None:
        _kaplan_meier(ax, curves, "Kaplan-Meier")
    else:
        ax.step(curves.times, curves.chances[:, state], where="post", color=colour, ls="-", linewidth=_OBSERVED_WIDTH)


def _kaplan_meier(ax: "Axes", curves: Observed, label: str) -> None:
    ax.fill_between(curves.times, curves.lower, curves.upper, step="post", color=GREY, alpha=0.25, linewidth=0)
    no_event = curves.chances[:, 0]
    ax.step(curves.times, no_event, where="post", color="black", ls="-", linewidth=_OBSERVED_WIDTH, label=label)


def cox_snell(ax: "Axes", residuals: np.ndarray, has_event: np.ndarray) -> "Axes":
    """Kaplan-Meier's curve of the residuals, beside the unit exponential's.

    A residual is a subject's cumulative hazard at the end of follow-up. Under the right model, those are a censored
    sample from the unit exponential distribution.
    """
    curves = observed(np.zeros(len(residuals)), residuals, has_event.astype(int), start=0.0, n_causes=1)
    _kaplan_meier(ax, curves, "Kaplan-Meier of the residuals")
    grid = np.linspace(0, curves.times.max(), _POINTS_IN_PATH)
    ax.plot(grid, np.exp(-grid), linewidth=_FITTED_WIDTH, label="if the model is right")
    ax.set(xlabel="Cox-Snell residual", ylabel="share above", ylim=(0, _TOP))
    ax.legend(frameon=False)
    return ax


# Subjects


def trajectories(ax: "Axes", analysis: Analysis, fitted: Fitted, subjects: np.ndarray, k: int) -> "Axes":
    """Each subject's measurements of marker ``k``, and their fitted path from the first to the end of follow-up."""
    people = analysis.histories
    marker = analysis.markers[k]
    assert marker.terms is not None
    for i, colour, symbol, pattern in zip(subjects, cycle(COLOURS), cycle(_SYMBOLS), cycle(_PATTERNS)):
        times = np.linspace(analysis.first_times[i], analysis.end[i], _POINTS_IN_PATH)
        x = marker.terms.matrix(people.frame(np.full(len(times), i), times, analysis.time))
        (coefficients,) = prediction.coefficients(analysis, fitted, k, np.array([i]))
        label = f"{literal(analysis.subject)} {literal(analysis.rows.ids[i])}"
        ax.plot(times, x @ coefficients, color=colour, linestyle=pattern, label=label)
        own = people.who == i
        ax.scatter(people.time[own], people.y[own, k], s=12, color=colour, marker=symbol, alpha=0.6, linewidths=0)
    ax.set(xlabel=literal(analysis.time), ylabel=literal(marker.name))
    ax.legend(frameon=False)
    return ax


def forecast(
    axes: "Sequence[Axes] | None", analysis: Analysis, fitted: Fitted, request: forecasts.Request, z: float
) -> "list[Axes]":
    """One subject's forecast, up to the request's last time: a panel for each marker, above one for the risks."""
    people = request.people
    since = request.since[0]
    horizon = request.times.max()
    if people.n > 1 or horizon <= since:
        raise ValueError("Give the history of one subject, and a horizon that comes after it.")
    path_times = np.linspace(people.time.min(initial=since), horizon, _POINTS_IN_MARKER_FORECAST)
    risk_times = np.linspace(since, horizon, _POINTS_IN_RISK_FORECAST)
    # Without the level of the one subject, the tables are indexed by time, and then by marker or by cause.
    paths = forecasts.markers(analysis, fitted, request._replace(times=path_times), z).droplevel(0)
    risks = forecasts.incidence(analysis, fitted, request._replace(times=risk_times), z).droplevel(0)

    panels = _panels(axes, len(analysis.markers) + 1)
    *marker_panels, risk_panel = panels
    for ax, marker, readings in zip(marker_panels, analysis.markers, people.y.T, strict=True):
        _band(ax, paths.xs(marker.name, level=1), "estimate", GREY, "-", "estimated true value")
        ax.scatter(people.time, readings, s=16, color="black", zorder=3, label="measured")
        ax.set_ylabel(literal(marker.name))
    for cause, colour, pattern in zip(analysis.causes, cycle(COLOURS), cycle(_PATTERNS)):
        _band(risk_panel, risks.xs(cause, level=1), "incidence", colour, pattern, literal(cause))
    for ax in panels:
        ax.axvline(since, color=GREY, linewidth=_GUIDE_WIDTH, linestyle=":")
        ax.spines[["top", "right"]].set_visible(False)

    title = f"{analysis.subject} {request.rows.ids[0]}, free of events at {analysis.time} = {since:.4g}"
    marker_panels[0].set_title(literal(title))
    marker_panels[0].legend(fontsize="small", frameon=True)  # Without a frame, its dot would pass for a reading.
    risk_panel.set(xlabel=literal(analysis.time), ylabel="risk", ylim=(0, None))
    risk_panel.legend(frameon=False, loc="upper left")
    return panels


def _panels(axes: "Sequence[Axes] | None", count: int) -> "list[Axes]":
    """The user's axes once they are counted, or else a new column of them."""
    if axes is None:
        import matplotlib.pyplot as plt

        size = (_FIGURE_WIDTH, _PANEL_HEIGHT * count + _MARGIN_HEIGHT)
        _, axes = plt.subplots(count, sharex=True, figsize=size, layout="constrained")
    panels = list(np.ravel(np.array(axes, dtype=object)))
    if len(panels) != count:
        raise ValueError(f"Give {count} axes: one for each marker, and one for the risks.")
    return panels


def _band(ax: "Axes", table: pd.DataFrame, column: str, colour: str, pattern: str, label: str) -> None:
    ax.plot(table.index, table[column], color=colour, linestyle=pattern, linewidth=_FITTED_WIDTH, label=label)
    ax.fill_between(table.index, table["lower"], table["upper"], color=colour, alpha=0.18, linewidth=0)


# How good the forecasts are


def calibration(ax: "Axes", table: pd.DataFrame, title: str, label: str) -> "Axes":
    """Observed against forecast risks, beside the line on which they agree."""
    if not ax.lines:
        ax.axline((0, 0), slope=1, color=GREY, linewidth=_GUIDE_WIDTH, linestyle="-", label="agreement")
    errors = _bar_lengths(table["observed"], table[["lower", "upper"]])
    ax.errorbar(table["predicted"], table["observed"], errors, marker="o", capsize=3, label=literal(label))
    ax.set(xlabel="forecast risk", ylabel="observed risk", title=literal(title))
    ax.legend(frameon=False)
    return ax


def accuracy(ax: "Axes", table: pd.DataFrame, time: Hashable, event: str, label: str | None) -> "Axes":
    """The AUC with its limits against the landmark, with a line for each horizon.

    A table with one landmark is drawn against the horizon. One with a single horizon for each landmark is one line.
    """
    along = "landmark" if table["landmark"].nunique() > 1 else "horizon"
    gaps = table["horizon"] - table["landmark"]
    if along == "horizon":
        lines = {f"from {table['landmark'].iloc[0]:g}": table}
    elif np.allclose(gaps, gaps.iloc[0]):
        lines = {f"within the next {gaps.iloc[0]:g}": table}
    else:
        lines = {f"by {horizon:g}": rows for horizon, rows in table.groupby("horizon")}

    if not ax.lines:
        ax.axhline(_AUC_BY_CHANCE, color=GREY, linewidth=_GUIDE_WIDTH, linestyle="-", label="chance")
    for window, rows in lines.items():
        n_earlier = len(ax.containers)  # Each line with error bars leaves one, even if an earlier call drew it.
        offset = n_earlier * _DODGE * np.ptp(table[along].to_numpy())
        errors = _bar_lengths(rows["auc"], rows[["auc_lower", "auc_upper"]])
        ax.errorbar(
            rows[along] + offset,
            rows["auc"],
            errors,
            color=COLOURS[n_earlier % len(COLOURS)],
            linestyle=_PATTERNS[n_earlier % len(_PATTERNS)],
            marker=_SYMBOLS[n_earlier % len(_SYMBOLS)],
            capsize=3,
            label=literal(f"{label}, {window}" if label else window),
        )
    ax.set(xlabel=f"{along} ({literal(time)})", ylabel=f"AUC for {literal(event)}")
    # The legend takes the emptiest place above the line of chance, which would otherwise run through it.
    _, top = ax.get_ylim()
    above_chance = (0, _AUC_BY_CHANCE, 1, top - _AUC_BY_CHANCE)  # Left, bottom, width (1 is the axes') and height.
    ax.legend(frameon=False, loc="best", bbox_to_anchor=above_chance, bbox_transform=ax.get_yaxis_transform())
    return ax


def _bar_lengths(estimates: pd.Series, limits: pd.DataFrame) -> np.ndarray:
    """Limits as ``errorbar`` takes them: a row of distances down from the estimates, and a row of distances up."""
    return limits.sub(estimates, axis=0).abs().to_numpy().T
