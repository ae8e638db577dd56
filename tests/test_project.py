"""The files that must agree with each other."""

import json
import re
import tomllib
from pathlib import Path

import pytest
import yaml
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

import nonignorable
from nonignorable._paths import papers
from nonignorable.studies._scorecard import counts, published_cells

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]


def test_the_pins_satisfy_the_project_s_bounds():
    pins = [Requirement(line) for line in (ROOT / "requirements.txt").read_text().splitlines()]
    assert all(pin.url is None and str(pin.specifier).startswith("==") for pin in pins)
    extras = [line for extra in PROJECT["optional-dependencies"].values() for line in extra]
    for needed in map(Requirement, PROJECT["dependencies"] + extras):
        versions = [str(pin.specifier)[2:] for pin in pins if pin.name == canonicalize_name(needed.name)]
        assert versions, f"{needed} is not pinned: run make pins"
        assert all(version in needed.specifier for version in versions), f"{needed}: run make pins"


def test_the_conda_environment_has_no_pins_of_its_own():
    *conda, pip = yaml.safe_load((ROOT / "environment.yml").read_text())["dependencies"]
    assert conda == [f"python={PROJECT['requires-python'].removeprefix('>=')}", "make", "pip"]
    assert pip == {"pip": ["--requirement requirements.txt", "--editable ."]}


def test_every_paper_is_exported_and_in_the_book():
    for paper in papers():
        assert getattr(nonignorable, paper).fit
        assert f"book/{paper}\n" in (ROOT / "_toc.yml").read_text()
        assert f"book/{paper}-practice\n" in (ROOT / "_toc.yml").read_text()
        assert f"book/{paper}-reproduction\n" in (ROOT / "_toc.yml").read_text()


def test_no_paper_imports_another():
    for paper in papers():
        others = "|".join(set(papers()) - {paper})
        for path in (ROOT / "lib/nonignorable" / paper).rglob("*.py"):
            assert not re.search(rf"(from|import) nonignorable(\.| import .*\b)({others})\b", path.read_text("utf-8"))


def test_the_readme_s_example_runs(capsys):
    exec(re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL)[1], {})
    assert re.search(r"Converged: +yes", capsys.readouterr().out)


def readme_rows(heading, paper):
    """The cells after the first, in each of a module's rows of the table under that heading."""
    section = (ROOT / "README.md").read_text("utf-8").split(f"## {heading}\n")[1].split("\n## ")[0]
    return [row.split(" | ") for row in re.findall(rf"^\| `{paper}(?:\.\w+)?` \| (.*) \|$", section, re.M)]


@pytest.mark.parametrize("paper", papers())
def test_the_readme_s_speeds_are_the_stored_ones(paper):
    stored = set()
    for name in [paper, "mmrm"] if paper == "dropout" else [paper]:
        for race in json.loads((ROOT / f"data/measured/speed-{name}.json").read_text())["races"]:
            if race["theirs"] and race["checked"]:
                ratios = (float(format(race["theirs"] / race[cost], ".2g")) for cost in ("ours", "checked"))
                stored.add((f"`{race['peer']}`", *ratios))
    claims = {(peer, float(ratio), float(checked)) for _, peer, ratio, checked in readme_rows("Speed", paper)}
    assert claims and claims <= stored


@pytest.mark.parametrize("paper", papers())
def test_the_readme_s_agreement_is_the_scorecard_s(paper):
    [[agreement]] = readme_rows("Reproduction", paper)
    found = counts(published_cells().query(f"paper == {paper!r}"), "paper").sum()
    design = "stated" if found["stated"] else "inferred"
    expected = f"{found[f'{design} agree']} of {found[design]}" if found[design] else "None to compare"
    assert agreement.startswith(expected)
    assert ("inferred" in agreement) == bool(found["inferred"] and not found["stated"])
