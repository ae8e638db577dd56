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
            "figure.figsize": (7, 3.8),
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
    ax, boxes = axes(ax), {}
    for key, (x, y, label) in nodes.items():
        edge = {"boxstyle": "round,pad=0.5,rounding_size=0.9", "fc": "white", "ls": "--" if key in hidden else "-"}
        edge |= {"boxstyle": "square,pad=0.5", "fc": "#FBE3D0"} if key in given else {}
        boxes[key] = ax.text(x, y, label, ha="center", va="center", bbox={**edge, "ec": "#444444"}).get_bbox_patch()
    for arrow in arrows.split(","):
        start, end = (key.strip() for key in arrow.split("->"))
        look = {"arrowstyle": "-|>", "color": COLOURS[1] if end in given else "#444444", "lw": 1.3}
        ends = {"patchA": boxes[start], "patchB": boxes[end]}
        ax.annotate("", nodes[end][:2], nodes[start][:2], arrowprops={**look, **ends}, zorder=4)
    across, down, _ = zip(*nodes.values(), strict=True)
    ax.set(xlim=(min(across) - 0.5, max(across) + 0.5), ylim=(min(down) - 0.35, max(down) + 0.35))
    ax.set_axis_off()
    return ax


def axes(ax: "Axes | None") -> "Axes":
    """The axes that a ``plot`` method was given, or new ones in the style."""
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=(7, 3.8), layout="constrained")[1]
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
