"""The library outside the checkout, in new environments."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.environments import new_environment

pytestmark = [pytest.mark.install, pytest.mark.timeout(3000)]
ROOT = Path(__file__).parents[1]

# The example in each `fit` runs it on its stand-in.
USE = """
import doctest, importlib, importlib.util, json, os, sys
import nonignorable
assert not {"numba", "matplotlib", "pandas"} & set(sys.modules), "importing the package must load nothing heavy"
assert nonignorable.__file__.startswith(sys.prefix) and not any(map(importlib.util.find_spec, ["sphinx", "lifelines"]))
assert os.access(os.path.dirname(nonignorable.__file__), os.W_OK) == os.access(".", os.W_OK) == (sys.argv[2] == "True")
import pandas
assert pandas.__version__.startswith(sys.argv[1]), pandas.__version__
from nonignorable._paths import papers
estimates = {}
for paper in papers():
    fit = getattr(nonignorable, paper).fit
    assert "datasets.load" in fit.__doc__
    (example,) = doctest.DocTestFinder().find(fit)
    failed, attempted = doctest.DocTestRunner().run(example, out=sys.stderr.write, clear_globs=False)
    assert attempted and not failed, paper
    result = example.globs["result"]
    result.plot().figure.canvas.draw()
    table = result.occupation([40, 60], at=30) if paper == "multistate" else result.tidy()[["estimate", "se"]]
    estimates[paper] = table.to_numpy().ravel().tolist()
assert nonignorable.studies.verify("visits-design") == []
print(json.dumps(estimates))
"""


def use(tools, folder, pandas, writable=True):
    """Run USE with `folder` as both the working folder and the home. Returns its notices and its estimates."""
    env = {name: value for name, value in os.environ.items() if not name.startswith(("NUMBA", "XDG", "PYTHONPATH"))}
    # Permissions bind root only once it gives up the right to override them.
    bound = ["setpriv", "--bounding-set=-dac_override", "--inh-caps=-dac_override"] * (
        not writable and not os.geteuid()
    )
    command = [*bound, tools / "python", "-c", USE, pandas, str(writable)]
    run = subprocess.run(command, cwd=folder, env={**env, "HOME": str(folder)}, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr
    return run.stderr, json.loads(run.stdout)


def test_a_wheel_with_pandas_3(tmp_path):
    subprocess.run([sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path], cwd=ROOT, check=True)
    wheel = next(tmp_path.glob("*.whl"))
    tools = new_environment(tmp_path / "env", wheel, "pandas>=3")
    (notices, fresh), (later_notices, cached) = use(tools, tmp_path, "3."), use(tools, tmp_path, "3.")
    assert "nonignorable.visits: compiling" in notices
    assert "compiling" not in later_notices
    for paper, estimates in fresh.items():  # a seed gives one answer, whether the code was just compiled or cached
        assert cached[paper] == pytest.approx(estimates, rel=1e-8), paper
    assert "visits-main" in subprocess.check_output([tools / "nonignorable", "study", "list"], cwd=tmp_path, text=True)

    # What the library promises about frames and files, again under pandas 3. First, a missing reader's remedy.
    command = [tools / "python", "-c", "import sys, nonignorable; nonignorable.read_table(sys.argv[1])"]
    command.append(ROOT / "tests/files/saved/visits.dta")
    remedy = re.search(r"`python (.*?)`", subprocess.run(command, capture_output=True, text=True).stderr)[1]
    subprocess.run([tools / "python", *remedy.split()], check=True)
    subprocess.run(command, check=True)
    needs = [f"{wheel}[files]", "pytest", "hypothesis", "polars"]
    subprocess.run([tools / "python", "-m", "pip", "install", "--quiet", *needs], check=True)
    tests = shutil.copytree(ROOT / "tests", tmp_path / "tests")
    files = [*tests.glob("*/test_contract.py"), *tests.glob("*/test_model.py"), tests / "test_read_table.py"]
    files += tests.glob("files/test_*.py")
    subprocess.run(
        [tools / "python", "-m", "pytest", "-q", "--import-mode=importlib", *files], cwd=tmp_path, check=True
    )


def test_a_git_url_with_pandas_2_in_a_read_only_folder(tmp_path):
    tools = new_environment(tmp_path / "env", f"git+{ROOT.as_uri()}", "pandas<3")
    subprocess.run(["chmod", "-R", "a-w", tmp_path], check=True)
    try:
        assert "compiling" in use(tools, tmp_path, "2.", writable=False)[0]
    finally:
        subprocess.run(["chmod", "-R", "u+w", tmp_path], check=True)
