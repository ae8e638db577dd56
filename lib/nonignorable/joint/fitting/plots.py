"""The figures of a joint fit."""

from collections.abc import Hashable, Sequence
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from nonignorable.joint.fitting import prediction
from nonignorable.joint.fitting.analysis import Analysis, Fitted
from nonignorable.joint.fitting.observed import observed
from nonignorable.style import COLOURS, GREY, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PATTERNS = ("-", "--", "-.", ":")
_ENOUGH_AT_RISK = 10  # with fewer, one early event among late entrants drags the whole observed curve down


def survival(ax: "Axes", analysis: Analysis, fitted: Fitted, label: str, by: Hashable | None) -> "Axes":
    """Fitted curves, and the observed ones unless the axes have them already. Competing events show as incidence."""
    competing = len(analysis.causes) > 1
    name = "Aalen-Johansen" if competing else "Kaplan-Meier"
    is_new, colours = name not in [line.get_label() for line in ax.lines], cycle(COLOURS)
    earlier = sum(line.get_linewidth() == 2 for line in ax.lines)
    groups, states = prediction.groups(analysis, by), range(1, 1 + len(analysis.causes)) if competing else [0]
    count = len(groups) * len(states)
    start = _start(analysis, list(groups.values()))
    if is_new and count > 1:  # the observed curves take their groups' colours, so the legend needs one in black
        ax.step([], [], color="black", ls="-", linewidth=0.9, label=name)
    for value, who in groups.items():
        times = np.linspace(start, analysis.end[who].max(), 60)
        chances = prediction.curve(analysis, fitted, times, who, start)[0]
        for state in states:
            words = [label if by is None or label != "fitted" else "", "" if by is None else _setting(by, value)]
            text = literal(", ".join(filter(None, [*words, analysis.causes[state - 1] if competing else ""])))
            look: dict[str, Any] = {}
            if count > 1:
                look = {"color": next(colours), "linestyle": _PATTERNS[earlier // count % 4]}
            if is_new:
                _observed(ax, analysis, who, start, state, look.get("color"))
            ax.plot(times, chances[:, state], linewidth=2, label=text, **look)
    ylabel = "cumulative incidence" if competing else "share surviving"
    if start > 0:
        ylabel += f" from {literal(analysis.time)} {start:.6g}"
    ax.set(xlabel=literal(analysis.time), ylabel=ylabel)
    ax.set_ylim(0, None if competing else 1.02)
    _legend(ax)
    return ax


def trajectories(ax: "Axes", analysis: Analysis, fitted: Fitted, subjects: np.ndarray, k: int) -> "Axes":
    """Each subject's measurements, and their fitted path from the first of them to the end of follow-up."""
    people, terms = analysis.histories, analysis.markers[k].terms
    assert terms is not None
    for i, colour, marker, pattern in zip(subjects, cycle(COLOURS), cycle("os^Dv"), cycle(_PATTERNS)):
        own = people.who == i
        times = np.linspace(people.time[own][0], analysis.end[i], 100)
        label = f"{literal(analysis.subject)} {literal(analysis.rows.ids[i])}"
        x = terms.matrix(people.frame(np.full(len(times), i), times, analysis.time))
        path = x @ prediction.coefficients(analysis, fitted, k, np.array([i]))[0]
        ax.plot(times, path, color=colour, linestyle=pattern, label=label)
        ax.scatter(people.time[own], people.y[own, k], s=12, color=colour, marker=marker, alpha=0.6, linewidths=0)
    ax.set(xlabel=literal(analysis.time), ylabel=literal(analysis.markers[k].name))
    _legend(ax)
    return ax


def forecast(
    axes: "Sequence[Axes] | None", readings: pd.DataFrame, paths: pd.DataFrame, risks: pd.DataFrame, title: str
) -> "list[Axes]":
    """A panel for each marker above one for the risks. The tables are one subject's, indexed by time first."""
    if axes is None:
        import matplotlib.pyplot as plt

        size = 7, 1.9 * (readings.shape[1] + 1) + 0.5
        axes = plt.subplots(readings.shape[1] + 1, sharex=True, figsize=size, layout="constrained")[1]
    *above, below = panels = list(np.ravel(np.array(axes, dtype=object)))
    if len(above) != readings.shape[1]:
        raise ValueError(f"Give {readings.shape[1] + 1} axes: one for each marker, and one for the risks.")
    for ax, (name, y) in zip(above, readings.items(), strict=True):
        _band(ax, paths.xs(name, level=1), "estimate", GREY, "-", "true value")
        ax.scatter(y.index, y, s=16, color="black", zorder=3, label="measured")
        ax.set_ylabel(literal(name))
    for cause, colour, pattern in zip(risks.index.unique(1), cycle(COLOURS), cycle(_PATTERNS)):
        _band(below, risks.xs(cause, level=1), "incidence", colour, pattern, literal(cause))
    for ax in panels:
        ax.axvline(risks.index[0][0], color=GREY, linewidth=0.8, linestyle=":")
        ax.spines[["top", "right"]].set_visible(False)
    below.set(xlabel=literal(readings.index.name), ylabel="risk", ylim=(0, None))
    above[0].set_title(literal(title))
    above[0].legend(fontsize="small", frameon=True)  # without a frame, its dot would pass for a reading
    _legend(below, loc="upper left")
    return panels


def calibration(ax: "Axes", table: pd.DataFrame, window: str, label: str) -> "Axes":
    """Observed against forecast risks, beside the line on which they agree."""
    if not ax.lines:
        ax.axline((0, 0), slope=1, color=GREY, linewidth=0.8, linestyle="-", label="agreement")
    errors = table[["lower", "upper"]].sub(table["observed"], axis=0).abs().to_numpy().T
    ax.errorbar(table["predicted"], table["observed"], errors, marker="o", capsize=3, label=literal(label))
    ax.set(xlabel="forecast risk", ylabel="observed risk", title=literal(window))
    ax.legend(frameon=False)
    return ax


def cox_snell(ax: "Axes", residuals: np.ndarray, event: np.ndarray) -> "Axes":
    """Kaplan-Meier's curve of the residuals, beside the unit exponential's."""
    found = observed(np.zeros(len(event)), residuals, event.astype(int), start=0.0, n_causes=1)
    at = found.times
    ax.fill_between(at, found.lower, found.upper, step="post", color=GREY, alpha=0.25, linewidth=0)
    curve = found.chances[:, 0]
    ax.step(at, curve, where="post", color="black", ls="-", linewidth=0.9, label="Kaplan-Meier of the residuals")
    at = np.linspace(0, at.max(), 100)
    ax.plot(at, np.exp(-at), linewidth=2, label="if the model is right")
    ax.set(xlabel="Cox-Snell residual", ylabel="share above", ylim=(0, 1.02))
    _legend(ax)
    return ax


def _start(analysis: Analysis, groups: list[np.ndarray]) -> float:
    """The first time at which every group has enough subjects at risk for an observed curve to start."""
    starts = []
    for who in groups:
        entries = np.sort(analysis.start[who])
        gone = np.searchsorted(np.sort(analysis.end[who]), entries, side="right")
        at_risk = np.searchsorted(entries, entries, side="right") - gone
        starts.append(entries[np.argmax(at_risk >= min(_ENOUGH_AT_RISK, at_risk.max() / 2))])
    soonest_over = min(analysis.end[who].max() for who in groups)
    return float(max(starts) if max(starts) < soonest_over else min(starts))


def _observed(ax: "Axes", analysis: Analysis, who: np.ndarray, start: float, state: int, colour: str | None) -> None:
    """Kaplan-Meier's curve, or one cause's share of its steps. A curve that is alone in black has its 95% band."""
    found = observed(analysis.start[who], analysis.end[who], analysis.cause[who], start, len(analysis.causes))
    if colour is None:
        ax.fill_between(found.times, found.lower, found.upper, step="post", color=GREY, alpha=0.25, linewidth=0)
    label = None if colour else "Kaplan-Meier"
    curve = found.chances[:, state]
    ax.step(found.times, curve, where="post", color=colour or "black", ls="-", linewidth=0.9, label=label)


def _band(ax: "Axes", table: pd.DataFrame, column: str, colour: str, pattern: str, label: str) -> None:
    ax.plot(table.index, table[column], color=colour, linestyle=pattern, linewidth=2, label=label)
    ax.fill_between(table.index, table["lower"], table["upper"], color=colour, alpha=0.18, linewidth=0)


def _legend(ax: "Axes", **options: Any) -> None:
    ax.legend(frameon=False, **options)


def _setting(name: Hashable, value: Any) -> str:
    return f"{name} = {value:.4g}" if isinstance(value, float) else f"{name} = {value}"
