"""The one figure style, safe for colour-blind readers: lines differ in colour and in pattern."""

from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["COLOURS", "GREY", "diagram", "use"]

#: The Okabe-Ito palette. In the book, the first is the repaired analysis and the second the standard one.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
#: For raw data and reference lines.
GREY = "#8C8C8C"
_PATTERNS = ("-", "--", "-.", ":", "-", "--", "-.")
_FIGURE_SIZE = (7, 3.8)  #: in inches

# The look of a diagram.
_INK = "#444444"
_ROUND_BOX = {"boxstyle": "round,pad=0.5,rounding_size=0.9", "facecolor": "white", "edgecolor": _INK}
_SHADED_BOX = {"boxstyle": "square,pad=0.5", "facecolor": "#FBE3D0", "edgecolor": _INK}
#: The room left round the centres of the outermost nodes, in the units of their places.
_X_MARGIN = 0.5
_Y_MARGIN = 0.35


def use() -> None:
    """Apply the style to every later matplotlib figure. The library's own plots do not need this."""
    import matplotlib

    matplotlib.rcParams.update(
        {
            "axes.prop_cycle": matplotlib.rcsetup.cycler(color=COLOURS, linestyle=_PATTERNS),
            "axes.spines.right": False,
            "axes.spines.top": False,
            "axes.titlesize": "medium",
            "figure.constrained_layout.use": True,
            "figure.dpi": 130,
            "figure.figsize": _FIGURE_SIZE,
            "legend.frameon": False,
        }
    )


def diagram(
    nodes: Mapping[str, tuple[float, float, str]],
    arrows: str,
    *,
    hidden: Collection[str] = (),
    given: Collection[str] = (),
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw what causes what.

    ``nodes`` maps a key to a place and a label, and ``arrows`` joins keys, as in ``"a -> b, b -> c"``. Nodes in
    ``hidden`` are never recorded, and have a dashed outline. Those in ``given`` select the data, and are shaded boxes.

    >>> from nonignorable import style
    >>> ax = style.diagram({"y": (0, 0, "outcome"), "r": (1, 0, "seen")}, "y -> r", given=["r"])
    """
    ax = axes(ax)
    places = {}
    boxes = {}
    for key, (x, y, label) in nodes.items():
        box = _SHADED_BOX if key in given else _ROUND_BOX
        linestyle = "--" if key in hidden else "-"
        text = ax.text(x, y, label, ha="center", va="center", bbox={**box, "linestyle": linestyle})
        places[key] = (x, y)
        boxes[key] = text.get_bbox_patch()

    for arrow in arrows.split(","):
        start, end = (key.strip() for key in arrow.split("->"))
        look = {
            "arrowstyle": "-|>",
            "color": COLOURS[1] if end in given else _INK,
            "lw": 1.3,
            "patchA": boxes[start],  # so that the arrow runs from edge to edge
            "patchB": boxes[end],
        }
        ax.annotate("", xy=places[end], xytext=places[start], arrowprops=look, zorder=4)

    xs, ys = zip(*places.values(), strict=True)
    ax.set_xlim(min(xs) - _X_MARGIN, max(xs) + _X_MARGIN)
    ax.set_ylim(min(ys) - _Y_MARGIN, max(ys) + _Y_MARGIN)
    ax.set_axis_off()
    return ax


def axes(ax: "Axes | None") -> "Axes":
    """The axes that a ``plot`` method was given, or new ones in the style."""
    if ax is None:
        import matplotlib.pyplot as plt

        _, ax = plt.subplots(figsize=_FIGURE_SIZE, layout="constrained")
        ax.spines[["top", "right"]].set_visible(False)
        ax.set_prop_cycle(color=COLOURS, linestyle=_PATTERNS)
    return ax


def literal(name: object) -> str:
    """A user's column name or value as a label that matplotlib shows as it is spelt.

    Matplotlib reads text between dollar signs as TeX, and leaves a label that starts with an underscore out of the
    legend. A zero-width space before the underscore prevents that, and draws nothing.
    """
    text = str(name).replace("$", r"\$")
    return f"\N{ZERO WIDTH SPACE}{text}" if text.startswith("_") else text
