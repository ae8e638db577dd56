"""What was released keeps working: import paths, arguments, the notebooks' code, and stored studies."""

import importlib
import inspect
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from nonignorable import studies
from nonignorable._moved import MOVED
from nonignorable.studies._study import design_of, digest
from tests.test_reference import resolve

FOLDER = Path(__file__).with_name("released")


@pytest.mark.parametrize(("old", "names"), json.loads((FOLDER / "names.json").read_text()).items())
def test_an_old_path_has_the_names_that_it_had(old, names):
    package, _, leaf = f"nonignorable.{old}".rpartition(".")
    module = importlib.import_module(f"{package}.{leaf}")
    assert getattr(importlib.import_module(package), leaf) is module
    assert [name for name in names if not hasattr(module, name)] == []


def test_what_the_reference_listed_takes_the_arguments_that_it_took():
    """Each entry gives the positional arguments, a star, and the keywords. test_interface.py calls the renamed ones."""
    for name, released in json.loads((FOLDER / "signatures.json").read_text()).items():
        today = resolve(f"nonignorable.{name}")
        if released is None:
            continue
        renamed = {"new": "new_data", **({"level": "subject_specific"} if name == "joint.Result.predict" else {})}
        positional, keywords = ([renamed.get(word, word) for word in part.split()] for part in released.split("*"))
        signature = inspect.signature(today)
        if "self" in signature.parameters:
            positional.insert(0, "self")
        bound = signature.bind(*positional, **dict.fromkeys(keywords))
        assert [bound.arguments[word] for word in positional] == positional, name


@pytest.mark.parametrize("old", MOVED)
def test_every_moved_path_imports(old):
    assert importlib.import_module(f"nonignorable.{old}").__name__ == f"nonignorable.{old}"


@pytest.mark.parametrize(("name", "design"), json.loads((FOLDER / "studies.json").read_text()).items())
def test_a_released_study_keeps_its_design_so_that_its_stores_open(name, design):
    assert digest(design_of(studies.get(name))) == design


@pytest.mark.install
@pytest.mark.parametrize("path", sorted(FOLDER.glob("*/*.txt")), ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_a_released_notebook_runs(path, tmp_path):
    """Each file is a notebook's code as readers downloaded it, and must never be edited. A repeat is left out."""
    code = "from IPython.display import display\n" + path.read_text("utf-8")
    env = {**os.environ, "MPLBACKEND": "Agg"}
    run = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, env=env, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr[-3000:]
