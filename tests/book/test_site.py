"""`make site` on a temporary repository: the real configuration and hooks around a tiny book with two tags."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from playwright.sync_api import expect

from tests.book.pages import ROOT, copy_machinery

pytestmark = [pytest.mark.book, pytest.mark.xdist_group("site")]

PAGE = """---
jupytext: {text_representation: {extension: .md, format_name: myst}}
kernelspec: {display_name: Python 3, language: python, name: python3}
---
# Answer

```{code-cell} ipython3
import logging
import nonignorable
logging.getLogger("nonignorable").warning("The notice of a first compilation must not fail the build.")
print("The answer is", nonignorable.answer())
```
"""


class Repository:
    def __init__(self, root):
        self.root, self.site = root, root / "_site"
        copy_machinery(root)
        # The real recipe for the book, run with the tools at hand and this repository's library.
        recipe = next(line for line in (ROOT / "Makefile").read_text().splitlines() if "jupyter-book build" in line)
        recipe = recipe.replace("$(abspath $(BIN))", str(Path(sys.executable).parent))
        self.write("Makefile", f"export PYTHONPATH := $(CURDIR)/lib\n.PHONY: book\nbook:\n{recipe}\n")
        self.write("book/index.md", "# Home\n")
        self.write("book/answer.md", PAGE)
        self.write("book/new.md", "# New\n")
        self.git("init", "--quiet")

    def write(self, name, text):
        (self.root / name).parent.mkdir(parents=True, exist_ok=True)
        (self.root / name).write_text(text)

    def git(self, *arguments):
        identity = ["-c", "user.name=Test", "-c", "user.email=test@example.invalid"]
        return subprocess.check_output(["git", *identity, *arguments], cwd=self.root, text=True).strip()

    def edit(self, version, answer, pages=("answer",)):
        self.write("lib/nonignorable/__init__.py", f"__version__ = {version!r}\ndef answer(): return {answer}\n")
        chapters = ", ".join(f"{{file: book/{page}}}" for page in pages)
        self.write("_toc.yml", f"{{format: jb-book, root: book/index, chapters: [{chapters}]}}")

    def tag(self, name):
        self.git("add", "--all")
        self.git("commit", "--quiet", "--message", name)
        self.git("tag", name)

    def publish(self, *tag, site=None):
        command = [sys.executable, ROOT / "tools/add_to_site.py", site or self.site, *tag]
        env = {**os.environ, "PYTHONDONTWRITEBYTECODE": "1"}
        return subprocess.run(command, cwd=self.root, env=env, capture_output=True, text=True)


def contents(folder):
    return {path.relative_to(folder): path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    repository = Repository(tmp_path_factory.mktemp("repository"))
    repository.edit("0.9.0", 41)
    repository.tag("v0.9.0")
    repository.edit("0.10.0", 42, ["answer", "new"])
    repository.tag("v0.10.0")
    run = repository.publish("v0.9.0")
    assert run.returncode == 0, run.stdout + run.stderr
    repository.first = contents(repository.site / "0.9.0")
    assert repository.publish("v0.10.0").returncode == 0
    return repository


def test_an_earlier_version_stays_byte_for_byte(repository):
    assert contents(repository.site / "0.9.0") == repository.first


def test_latest_the_switcher_and_the_notice(repository, serve, visit):
    site = serve(repository.site)
    with visit(f"{site}/latest/book/answer.html#answer") as page:
        expect(page).to_have_url(f"{site}/0.10.0/book/answer.html#answer")
        expect(page.locator(".cell_output")).to_contain_text("The answer is 42")
        expect(page.locator("#version-switcher option")).to_have_text(["0.10.0 (latest)", "0.9.0"])
        expect(page.locator(".old-version")).to_have_count(0)

        page.select_option("#version-switcher", "0.9.0")
        expect(page).to_have_url(f"{site}/0.9.0/book/answer.html#answer")
        expect(page.locator(".cell_output")).to_contain_text("The answer is 41")
        commit = repository.git("rev-parse", "--short=10", "v0.9.0")
        expect(page.locator(".book-commit")).to_have_text(f"Version 0.9.0, built from commit {commit}.")
        page.locator(".old-version a").click()
        expect(page).to_have_url(f"{site}/0.10.0/book/answer.html#answer")

        page.goto(f"{site}/0.10.0/book/new.html")
        page.select_option("#version-switcher", "0.9.0")
        expect(page).to_have_url(f"{site}/0.9.0/book/index.html")
        page.goto(f"{site}/")
        expect(page).to_have_url(f"{site}/0.10.0/book/index.html")


def test_a_failed_or_refused_build_leaves_the_site_as_it_was(repository):
    before = contents(repository.site)
    repository.edit("0.11.0", "1 / 0")
    assert "is unchanged" in repository.publish().stderr
    assert "is unchanged" in repository.publish("no-such-tag").stderr
    repository.edit("0.10.0", 43)
    assert "never changes" in repository.publish().stderr
    repository.edit("0.11.0", 43)
    repository.tag("v0.11.0rc1")
    assert "The tag v0.11.0rc1 holds version 0.11.0" in repository.publish("v0.11.0rc1").stderr
    assert contents(repository.site) == before


def test_the_working_tree_is_never_built_from_a_stale_cache(repository, tmp_path):
    for answer in (44, 45):
        repository.edit("0.11.0", answer)
        assert repository.publish(site=tmp_path / str(answer)).returncode == 0
        page = (tmp_path / str(answer) / "0.11.0/book/answer.html").read_text()
        assert f"The answer is {answer}" in page
        assert "with changes" in page


@pytest.mark.parametrize("has_chromium", [True, False])
def test_the_pdf_is_left_out_only_where_nothing_can_print_it(tmp_path, has_chromium):
    programs = tmp_path / "bin"
    programs.mkdir()
    (programs / "make").symlink_to(shutil.which("make"))
    if has_chromium:
        (programs / "chromium").touch(mode=0o755)
    built = tmp_path / "_build" / "html"
    built.mkdir(parents=True)
    (built / "_static").mkdir()
    (built / "build.json").write_text('{"version": "1.0.0", "commit": "abc"}')
    (tmp_path / "Makefile").write_text(
        "book:\n\techo >_build/html/index.html\npdf: book\n\techo >_build/html/all.pdf\n"
    )
    command = [sys.executable, ROOT / "tools/add_to_site.py", "site"]
    output = subprocess.check_output(command, cwd=tmp_path, env={**os.environ, "PATH": str(programs)}, text=True)
    assert (tmp_path / "site/1.0.0/index.html").exists()
    assert (tmp_path / "site/1.0.0/all.pdf").exists() == has_chromium
    assert ("without its PDF" in output.splitlines()[0]) != has_chromium
