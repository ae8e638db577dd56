"""The book's pages, as _toc.yml lists them."""

import re
import shutil
from functools import cache
from pathlib import Path

from bs4 import BeautifulSoup

ROOT = Path(__file__).parents[2]
HTML = ROOT / "_build" / "html"
PAGES = re.findall(r"(?:root|file): (\S+)", (ROOT / "_toc.yml").read_text())
PHONE = {"width": 360, "height": 740}
LAPTOP = {"width": 1280, "height": 800}
CONTRAST = Path(__file__).with_name("contrast.js").read_text()
LEAST_CONTRAST = 4.5  # WCAG's level AA


@cache
def parsed(path):
    return BeautifulSoup(path.read_text(encoding="utf-8"), "html.parser")


def copy_machinery(root):
    """Put the real configuration and hooks into another folder, to build a tiny book there."""
    for folder in ("book/_ext", "book/_static", "book/_templates"):
        shutil.copytree(ROOT / folder, root / folder)
    for name in ("_config.yml", ".gitignore", "requirements.txt", "book/references.bib", "book/_slider.py"):
        shutil.copy(ROOT / name, root / name)


def search(page, text):
    """Each result's address and excerpt, on a tab that shows the search page."""
    page.evaluate(
        "text => { document.getElementById('search-results').replaceChildren(); Search.performSearch(text) }", text
    )
    page.wait_for_selector("#search-results h2:text-is('Search Results')", state="attached")
    return page.locator("#search-results li").evaluate_all(
        "items => items.map(item => [item.firstChild.getAttribute('href'), item.children[1]?.textContent ?? ''])"
    )
