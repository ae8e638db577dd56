"""Shows solutions and technical points as HTML's own folds, which have a name and need no script."""

from docutils import nodes
from sphinx.application import Sphinx
from sphinx.writers.html5 import HTML5Translator


class Fold(nodes.General, nodes.Element):
    """A ``<details>``, inside a box that has the admonition's classes and anchors."""


class Summary(nodes.General, nodes.TextElement):
    """The line that stays in view."""


def fold(app: Sphinx, doctree: nodes.document, page: str) -> None:
    """Fold every solution, and every admonition of the class ``dropdown``."""
    for box in list(doctree.findall(lambda node: isinstance(node, nodes.Admonition))):
        if not {"dropdown", "solution"} & set(box["classes"]):
            continue
        if isinstance(box[0], nodes.title):
            title, body = box[0].children, box[1:]
        else:
            title, body = [nodes.Text(box.tagname.title())], box[:]
        box["classes"] = ["fold", *(name for name in box["classes"] if name != "dropdown")]
        box.replace_self(Fold("", Summary("", "", *title), *body))


def setup(app: Sphinx) -> None:
    """Teach the writer of HTML the two nodes."""
    app.add_node(Fold, html=(_open_fold, _close_fold))
    app.add_node(Summary, html=(_open_summary, _close_summary))


def _open_fold(writer: HTML5Translator, node: Fold) -> None:
    writer.body.append(writer.starttag(node, "div") + "<details>")


def _close_fold(writer: HTML5Translator, node: Fold) -> None:
    writer.body.append("</details></div>\n")


def _open_summary(writer: HTML5Translator, node: Summary) -> None:
    writer.body.append('<summary class="fold-title">')


def _close_summary(writer: HTML5Translator, node: Summary) -> None:
    writer.body.append("</summary>\n")
