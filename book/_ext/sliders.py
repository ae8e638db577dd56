"""Puts each page's precomputed slider data, and the library that draws them, into the site."""

import ast
import importlib.resources
import json
import re
from pathlib import Path
from typing import Any

from docutils import nodes
from sphinx.application import Sphinx


def attach(app: Sphinx, page: str, template: str, context: dict[str, Any], doctree: Any) -> None:
    """Add what a hidden cell gave to ``slider`` to the page, for slider.js to find."""
    quoted = Path(app.outdir).parent / "jupyter_execute" / f"{page}.glue.json"
    if not quoted.exists() or not (output := json.loads(quoted.read_text(encoding="utf-8")).get("slider")):
        return
    library = Path(app.outdir) / "_static" / "plotly.min.js"
    library.parent.mkdir(exist_ok=True)
    library.write_bytes((importlib.resources.files("plotly") / "package_data" / "plotly.min.js").read_bytes())
    chart = ast.literal_eval(output["data"]["text/plain"]).replace("<", "\\u003c")
    address = context["pathto"]("_static/plotly.min.js", 1)
    context["body"] += f'<script type="application/json" id="slider-data" data-library="{address}">{chart}</script>'


def mark_still(app: Sphinx, doctree: nodes.document, page: str) -> None:
    """Mark a slider's caption from its sentence on the still picture onwards, to be hidden with that picture."""
    for caption in doctree.findall(nodes.caption):
        if not any(anchor.endswith("-slider") for anchor in caption.parent["ids"]):
            continue
        line = caption.next_node(nodes.paragraph) or caption
        for k, part in enumerate(line.children):
            if isinstance(part, nodes.Text) and (sentence := re.search(r"(In t|T)he\s+still\s+picture", part)):
                before, after = nodes.Text(part[: sentence.start()]), nodes.Text(part[sentence.start() :])
                line[k:] = [before, nodes.inline("", "", after, *line[k + 1 :], classes=["still-only"])]
                break
