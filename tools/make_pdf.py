"""Print the built book to one PDF with Chromium, and link to it from every page: ``make pdf``."""

import html
import io
import json
import os
import re
import shutil
import sys
from pathlib import Path
from urllib.parse import urlsplit

from bs4 import BeautifulSoup, Tag
from playwright.sync_api import sync_playwright
from pypdf import PdfReader

_SCREEN_ONLY = ".headerlink, .notebook-links, script, summary:not(.fold-title), details.above-input:has(.cell_input)"
_FOOTER = '<div style="width: 100%; font: 9px sans-serif; text-align: center"><span class="pageNumber"></span></div>'
#: Paper cannot scroll, so whatever is too wide is made smaller.
_FIT = """async () => {
    await MathJax.startup.promise;
    await document.fonts.ready;
    const wide = [...document.querySelectorAll('table, div.math mjx-math')].map(part => {
        const room = part.parentElement.clientWidth;
        return [part, room / Math.max(part.scrollWidth, part.getBoundingClientRect().width)];
    });
    for (const [part, share] of wide) if (share < 1) part.style.zoom = share * 0.99;
}"""
_NUMBER = """pages => document.querySelectorAll('.contents a').forEach(
    link => link.lastChild.textContent = pages[link.hash.slice(1)])"""


def article(path: Path, names: list[str]) -> Tag:
    """A page's text, unfolded, with ids that are unique in the book and links that stay inside it."""
    found = BeautifulSoup(path.read_text(encoding="utf-8"), "html.parser").select(".bd-article")[0]
    for part in found.select(_SCREEN_ONLY):
        part.extract()
    for title in found.select("summary"):
        title.name = "p"
    for fold in found.select("details"):
        fold.unwrap()
    for part in found.select("[id]"):
        part["id"] = f"{path.stem}--{part['id']}"
    for link in found.select("a[href]"):
        address = urlsplit(str(link["href"]))
        if not address.scheme and (page := Path(address.path).stem or path.stem) in names and "_" not in address.path:
            link["href"] = f"#{page}--{address.fragment}"
        elif not address.scheme:
            link.unwrap()
    found["id"] = f"{path.stem}--"
    return found


def assemble(folder: Path, names: list[str], version: str) -> str:
    """One page that holds the cover, the contents and every chapter."""
    pages = [BeautifulSoup((folder / f"{name}.html").read_text(encoding="utf-8"), "html.parser") for name in names]
    needed = "link[rel=stylesheet], script[src*=mathjax], script:-soup-contains('window.MathJax')"
    head = "".join(dict.fromkeys(str(tag) for page in pages for tag in page.select(needed)))
    articles, contents = [article(folder / f"{name}.html", names) for name in names], []
    for heading in (heading for each in articles for heading in each.select("h1, h2")):
        kind, section = "chapter" if heading.name == "h1" else "section", heading.find_parent(id=True)
        anchor = section["id"] if section else ""
        contents.append(
            f'<a class="{kind}" href="#{anchor}"><span>{heading.decode_contents()}</span><span>0</span></a>'
        )
    return (
        f'<!doctype html><html lang="en" data-theme="light"><meta charset="utf-8"><title>Nonignorable</title>{head}'
        '<link rel="stylesheet" href="../_static/print.css"><body><div class="bd-content">'
        '<div class="bd-article cover"><h1>Nonignorable</h1><p>When who is observed depends on the outcome.</p>'
        f"<p>The nonignorable developers. Version {html.escape(version)}.</p>"
        "<p>Text and figures under CC BY 4.0; code under the MIT licence.</p></div>"
        f'<div class="bd-article contents"><h1>Contents</h1>{"".join(contents)}</div>'
        f"{''.join(map(str, articles))}</div>"
    )


def print_to_pdf(page: Path) -> bytes:
    """Print twice: the first copy tells on which page each entry of the contents falls."""
    if not (browser := shutil.which("chromium") or shutil.which("google-chrome")):
        sys.exit("The PDF is printed by Chromium or Google Chrome. Put one of them on the PATH.")
    with sync_playwright() as playwright:
        tab = playwright.chromium.launch(executable_path=browser).new_page()
        tab.emulate_media(media="screen")  # the theme's own rules for print are for a single page
        tab.goto(page.as_uri(), timeout=0)
        tab.evaluate(_FIT)

        def copy() -> bytes:
            furniture = {"display_header_footer": True, "header_template": "<span></span>", "footer_template": _FOOTER}
            return tab.pdf(prefer_css_page_size=True, print_background=True, outline=True, tagged=True, **furniture)  # type: ignore[arg-type]

        draft = PdfReader(io.BytesIO(copy()))
        places = {
            name.lstrip("/"): draft.get_destination_page_number(to) for name, to in draft.named_destinations.items()
        }
        tab.evaluate(_NUMBER, {name: (number or 0) + 1 for name, number in places.items()})
        return copy()


def main(site: Path, toc: Path) -> None:
    """Write ``downloads/nonignorable-VERSION.pdf`` in a built book."""
    names = re.findall(r"(?:root|file): book/([\w-]+)", toc.read_text())
    version = json.loads((site / "build.json").read_text())["version"]
    whole, target = site / "book" / "whole.html", site / "downloads" / f"nonignorable-{version}.pdf"
    whole.write_text(assemble(whole.parent, names, version), "utf-8")
    try:
        target.parent.mkdir(exist_ok=True)
        target.write_bytes(print_to_pdf(whole))
    finally:
        whole.unlink()
    for page in [*site.glob("*.html"), *site.glob("book/*.html")]:
        link = (
            f'<a class="book-pdf" href="{Path(os.path.relpath(target, page.parent)).as_posix()}">The book as a PDF</a>'
        )
        page.write_text(page.read_text("utf-8").replace("<!-- the PDF's link -->", link), "utf-8")
    print(f"{target} has {len(PdfReader(target).pages)} pages.")


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve(), Path(sys.argv[2]))
