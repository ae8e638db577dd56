"""The API page lists all that is public, and the pages' visible code uses nothing else."""

import ast
import doctest
import importlib
import re
from pathlib import Path
from types import ModuleType

import jupytext
import pytest

import nonignorable
from book._ext.celltags import has_notebook, is_kept
from nonignorable._paths import papers

BOOK = Path(__file__).parents[1] / "book"


def resolve(name):
    module, _, leaf = name.rpartition(".")
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError:
        return getattr(resolve(module), leaf)


def listed():
    names, current = set(), ""
    for kind, name, options in re.findall(
        r"^\.\. (\w+):: ([\w.]+)\n((?:   .*\n)*)", (BOOK / "api.md").read_text(), re.M
    ):
        if kind in ("automodule", "currentmodule"):
            current = name
            if members := re.search(r":members:((?:.|\n    +)*)", options):
                names |= {f"{name}.{each}" for each in re.findall(r"\w+", members[1]) or resolve(name).__all__}
        else:
            names.add(name if name.startswith("nonignorable.") else f"{current}.{name}")
    return names


def used(code):
    """The first name below a module in each use of the library."""
    tree, bound = ast.parse(code), {}
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("nonignorable"):
            bound |= {alias.asname or alias.name: f"{node.module}.{alias.name}" for alias in node.names}
        elif isinstance(node, ast.Import):
            bound |= {alias.name: alias.name for alias in node.names if alias.name == "nonignorable"}
    chains = [ast.unparse(node).split(".") for node in ast.walk(tree) if isinstance(node, ast.Attribute)]
    for first, *rest in [*([name] for name in bound), *(chain for chain in chains if chain[0] in bound)]:
        name = bound[first]
        while isinstance(resolve(name), ModuleType) and rest:
            name += "." + re.match(r"\w+", rest.pop(0))[0]
        if not isinstance(resolve(name), ModuleType):
            yield name


def test_all_that_is_public_is_listed():
    modules = [nonignorable, *(getattr(nonignorable, name) for name in nonignorable.__all__)]
    public = {f"{module.__name__}.{name}" for module in modules for name in getattr(module, "__all__", ())}
    public -= {"nonignorable.dropout.plot_sweep", "nonignorable.dropout.tipping_point"}  # released spellings
    assert {name for name in public if not isinstance(resolve(name), ModuleType)} - listed() == set()
    assert all(any(name.startswith(f"nonignorable.{paper}.plain.") for name in listed()) for paper in papers())


def test_every_public_function_has_an_example():
    functions = {name: resolve(name) for name in listed() if not re.search(r"\.(paper|maths|style)\.", name)}
    functions = {name: each for name, each in functions.items() if callable(each) and not isinstance(each, type)}
    lacking = {name for name, each in functions.items() if not doctest.DocTestParser().get_examples(each.__doc__)}
    steps = {name for name in functions if ".plain." in name}  # the chapters are their examples
    assert lacking - steps == set()
    assert {name.split(".")[1] for name in steps - lacking} == set(papers())


@pytest.mark.parametrize("page", sorted(BOOK.glob("*.md")), ids=lambda page: page.stem)
def test_a_notebook_uses_only_listed_names(page):
    notebook = jupytext.read(page)
    cells = [cell for cell in notebook.cells if cell.cell_type == "code" and is_kept(cell) and has_notebook(notebook)]
    assert set(used("\n".join(cell.source for cell in cells))) - listed() == set()


def test_an_unlisted_name_would_be_found():
    code = "from nonignorable import visits\nvisits.fit(visits.maths.powell.minimise(1).real)"
    assert set(used(code)) == {"nonignorable.visits.fit", "nonignorable.visits.maths.powell.minimise"}
