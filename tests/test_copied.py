"""Every file under a `maths` folder, and every `plain.py`, runs alone."""

import ast
import re
import shutil
import subprocess
import sys

import pytest

from nonignorable._paths import PACKAGE, papers

FILES = [path for path in sorted(PACKAGE.glob("*/maths/*.py")) if path.name != "__init__.py"]
PLAIN = [PACKAGE / paper / "plain.py" for paper in papers()]
BOOK = PACKAGE.parents[1] / "book"
BLOCK = 'import doctest, sys; sys.modules["nonignorable"] = None  # importing it now fails\n'
EXAMPLE = """
failed, attempted = doctest.testmod(module)
assert attempted and not failed
"""


def each(paths):
    return pytest.mark.parametrize("path", paths, ids=lambda path: path.relative_to(PACKAGE).as_posix())


def python(folder, *arguments, source=None):
    run = subprocess.run([sys.executable, *arguments], input=source, cwd=folder, capture_output=True, encoding="utf-8")
    assert run.returncode == 0, run.stdout + run.stderr


def imports(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.partition(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield "." * node.level + (node.module or "").partition(".")[0]


def test_every_paper_has_some():
    assert {path.parents[1].name for path in FILES} == set(papers())


@each(FILES + PLAIN)
def test_it_carries_its_citation_and_licence_and_is_offered_by_its_method_s_pages(path):
    text, place = " ".join(path.read_text("utf-8").split()), path.relative_to(PACKAGE)
    assert "MIT licence" in text
    assert re.search(r"\((19|20)\d\d\)", text)
    pages = "".join(page.read_text("utf-8") for page in BOOK.glob(f"{place.parts[0]}*.md"))
    assert f"<../lib/nonignorable/{place.as_posix()}>" in pages


@each(FILES + PLAIN)
def test_it_imports_only_what_its_layer_may(path):
    allowed = {"numpy", "scipy"} | (set() if path in PLAIN else {"numba"})
    assert set(imports(path)) <= allowed | sys.stdlib_module_names


@each(PLAIN)
def test_plain_is_several_documented_functions_of_which_the_chapter_shows_some(path):
    functions = [node for node in ast.parse(path.read_text("utf-8")).body if isinstance(node, ast.FunctionDef)]
    assert len(functions) > 3 and all(map(ast.get_docstring, functions))
    shown = re.findall(r":pyobject: (\w+)", (BOOK / f"{path.parent.name}.md").read_text("utf-8"))
    assert len({function.name for function in functions} & set(shown)) > 3


@pytest.mark.install
@each(FILES + PLAIN)
def test_its_example_runs_when_piped_to_python(path, tmp_path):
    source = f"{BLOCK}{path.read_text('utf-8')}\n__doc__ = {ast.get_docstring(ast.parse(path.read_text('utf-8')))!r}\n"
    python(tmp_path, "-", source=source + 'module = sys.modules["__main__"]' + EXAMPLE)


@pytest.mark.install
@each(FILES)
def test_a_copy_imports_under_two_names_and_leaves_no_compiled_cache(path, tmp_path):
    """A cache records the name that its module had, and fails under another."""
    (tmp_path / "kit").mkdir()
    shutil.copy(path, tmp_path / "kit" / "copied.py")
    cached = "[f for f in vars(module).values() if getattr(getattr(f, 'stats', None), 'cache_path', None)]"
    load = BLOCK + f"import importlib; module = importlib.import_module(sys.argv[1]); assert not {cached}"
    python(tmp_path, "-c", load, "kit.copied")
    python(tmp_path / "kit", "-c", load, "copied")
