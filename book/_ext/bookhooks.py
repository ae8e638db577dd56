"""The book's Sphinx extension: it keeps the cache fresh and other hosts out, and connects the hooks beside it."""

import hashlib
import os
import shutil
from pathlib import Path
from typing import Any

import examples
import exercises
import folds
import glossary
import notebooks
import sliders
import stamp
import tables
from sphinx.application import Sphinx
from sphinx.config import Config

_INPUTS = ("lib/**/*.py", "data/**/*.*", "book/_*.py", "book/_ext/kernel_start.py", "requirements.txt")
#: In order: a solution gets its title before it is folded, and terms are linked only outside the folds.
_REWRITES = (exercises.retitle, folds.fold, glossary.link_first_uses, glossary.index, tables.polish, sliders.mark_still)


def key_the_cache(app: Sphinx, config: Config) -> None:
    """Name the cache of executed pages after all that they can read, and drop caches of other states."""
    root, digest = Path(app.srcdir), hashlib.sha256()
    for path in sorted(path for pattern in _INPUTS for path in root.glob(pattern) if path.suffix not in ("", ".part")):
        digest.update(path.relative_to(root).as_posix().encode() + path.read_bytes())
    cache = Path(app.outdir).parent / ".jupyter_cache" / digest.hexdigest()[:12]
    if not cache.exists():
        shutil.rmtree(cache.parent, ignore_errors=True)
        shutil.rmtree(app.doctreedir, ignore_errors=True)
    config.nb_execution_cache_path = str(cache)


def drop_thebe(app: Sphinx, page: str, template: str, context: dict[str, Any], doctree: Any) -> None:
    """jupyter-book adds a loader for Thebe, which is unused here, names another host and throws an error."""
    scripts = context["script_files"]
    scripts[:] = [script for script in scripts if "thebe" not in f"{script.filename}{script.attributes}".lower()]


def hide_constructors(app: Sphinx, what: str, name: str, obj: Any, *_rest: Any) -> tuple[str, None] | None:
    """Results are made by the library alone, so the reference shows no signature for them."""
    return ("", None) if what == "class" and name.endswith(("Result", "Results")) else None


def setup(app: Sphinx) -> None:
    """Connect the hooks."""
    os.environ["PYTHONSTARTUP"] = str(Path(__file__).with_name("kernel_start.py"))
    app.setup_extension("sphinx.ext.autodoc")
    app.setup_extension("folds")
    app.connect("config-inited", key_the_cache)
    app.connect("html-page-context", drop_thebe, priority=400)
    app.connect("html-page-context", notebooks.offer, priority=400)
    app.connect("html-page-context", sliders.attach, priority=400)
    app.connect("doctree-read", glossary.collect)
    app.connect("missing-reference", glossary.resolve)
    app.connect("env-get-updated", exercises.renumber, priority=600)  # after Sphinx has numbered them
    for rewrite in _REWRITES:
        app.connect("doctree-resolved", rewrite)
    app.connect("autodoc-process-docstring", examples.without_prompts, priority=600)
    app.connect("config-inited", stamp.identify)
    app.connect("build-finished", stamp.record)
    app.connect("autodoc-process-signature", hide_constructors)
