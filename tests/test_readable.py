"""The rules of CONTRIBUTING.md for the library's code, as far as a program can check them."""

import ast
import graphlib
import sys
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement

ROOT = Path(__file__).parents[1]
LIB = ROOT / "lib"
TREES = {
    ".".join(path.relative_to(LIB).with_suffix("").parts).removesuffix(".__init__"): ast.parse(path.read_text("utf-8"))
    for path in LIB.rglob("*.py")
}


def imports(tree):
    """Every module that a file imports, wherever the statement stands."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            for alias in node.names:
                submodule = f"{node.module}.{alias.name}"
                yield submodule if submodule in TREES else node.module


def crowded_lines(tree):
    """Assignments such as ``a, b = x, y``. An exchange, whose right side reads what the left names, is one idea."""
    for node in ast.walk(tree):
        match node:
            case ast.Assign(targets=[ast.Tuple(left)], value=ast.Tuple(right)):
                if set(map(ast.unparse, left)) != set(map(ast.unparse, right)):
                    yield node.lineno


def test_no_import_runs_in_a_circle():
    # The root names everything for type checkers, and imports it only on first use.
    graph = {name: set(imports(tree)) & set(TREES) - {name} for name, tree in TREES.items() if name != "nonignorable"}
    graphlib.TopologicalSorter(graph).prepare()


def test_the_mathematics_imports_only_numpy_scipy_and_numba():
    for name, tree in TREES.items():
        if ".maths." in name or name.endswith(".plain"):
            packages = {module.partition(".")[0] for module in imports(tree)}
            assert packages - sys.stdlib_module_names <= {"numpy", "scipy", "numba"}, name


def test_the_library_declares_what_it_imports():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    needs = [*project["dependencies"], *extras["cluster"], *extras["files"]]
    declared = {Requirement(line).name.replace("-", "_") for line in needs}
    declared |= {"bs4", "distributed", "nonignorable"}  # beautifulsoup4 and dask[distributed], as they are imported
    for name, tree in TREES.items():
        packages = {module.partition(".")[0] for module in imports(tree)}
        assert packages - sys.stdlib_module_names <= declared, name


def test_a_line_makes_one_assignment():
    assert [f"{name}:{line}" for name, tree in TREES.items() for line in crowded_lines(tree)] == []


@pytest.mark.parametrize(("code", "lines"), [("a, b = 1, x", [1]), ("a, b = b, a", []), ("a, b = pair", [])])
def test_a_crowded_line_would_be_found(code, lines):
    assert list(crowded_lines(ast.parse(code))) == lines
