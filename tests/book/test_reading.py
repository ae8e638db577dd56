"""The book on a laptop, on a phone and on paper."""

import re
import subprocess
import sys

import nbformat
import pytest
from playwright.sync_api import expect
from pypdf import PdfReader

import nonignorable
from nonignorable._paths import papers
from tests.book.pages import CONTRAST, HTML, LAPTOP, LEAST_CONTRAST, PAGES, PHONE, ROOT, parsed

pytestmark = pytest.mark.book


def test_the_opening_table_shows_its_links_on_a_phone(visit, book):
    with visit(f"{book}/book/index.html", viewport=PHONE) as page:
        page.wait_for_selector(".bd-article.measured")
        for paper in papers():
            link = page.locator(f".bd-article table a[href='{paper}.html']").first.bounding_box()
            assert 0 <= link["x"] < link["x"] + link["width"] <= PHONE["width"]


@pytest.mark.parametrize("side", ["primary", "secondary"])
def test_a_phones_menu_is_legible_and_closes_on_a_tap(visit, book, side):
    with visit(f"{book}/book/primer.html", viewport=PHONE, has_touch=True, color_scheme="dark") as page:
        page.locator(f".{side}-toggle:visible").tap()
        menu = page.locator(f"#pst-{side}-sidebar-modal")
        expect(menu).to_be_visible()
        assert page.evaluate(CONTRAST, LEAST_CONTRAST) == []
        link = menu.locator("a.reference[href^='#']:visible").last
        anchor = link.get_attribute("href")
        link.tap()
        expect(menu).to_be_hidden()
        expect(page.locator("h1:visible" if anchor == "#" else f"{anchor} > :is(h2, h3)")).to_be_in_viewport()


def test_a_figure_opens_on_a_tap(visit, book):
    with visit(f"{book}/book/index.html", viewport=PHONE, has_touch=True) as page:
        page.locator(".bd-article img").first.tap()
        assert page.locator("dialog.enlarged img").bounding_box()["width"] > 1.5 * PHONE["width"]
        page.get_by_role("button", name="Close").tap()
        expect(page.locator("dialog.enlarged")).to_have_count(0)


@pytest.mark.parametrize("paper", papers())
def test_the_slider_moves_the_naive_curve(visit, book, paper):
    assert parsed(HTML / f"book/{paper}.html").select_one(f"#{paper}-slider img"), "the still picture"
    with visit(f"{book}/book/{paper}.html", viewport=PHONE) as page:
        figure = page.locator(f"#{paper}-slider")
        figure.scroll_into_view_if_needed()
        curves = figure.locator(".js-plotly-plot")
        naive = "plot => plot.data.filter(trace => trace.name)[1].y"
        strongest = curves.evaluate(naive)
        figure.get_by_role("slider").press("Home")
        assert curves.evaluate(naive) != strongest
        expect(figure.locator("img")).to_be_hidden()
        assert "still picture" not in figure.locator("figcaption").inner_text()
        assert page.evaluate("document.documentElement.scrollWidth") <= PHONE["width"]


@pytest.mark.parametrize("paper", papers())
def test_a_chapter_links_to_its_reference_and_its_other_pages(paper):
    links = {link["href"] for link in parsed(HTML / f"book/{paper}.html").select(".bd-article a[href]")}
    pages = {link.partition("#")[0] for link in links}
    assert any(link.startswith(f"api.html#nonignorable.{paper}.") for link in links)
    assert {f"{paper}-practice.html", f"{paper}-reproduction.html", "glossary.html"} <= pages


@pytest.mark.parametrize("paper", papers())
def test_a_chapters_exercises_have_titles_and_grades(paper):
    exercises = parsed(HTML / f"book/{paper}.html").select(".exercise > .admonition-title")
    assert exercises
    for title in exercises:
        assert re.fullmatch(r"Exercise \d+\s+\S.* \((warm-up|core|challenge)\)", title.get_text().strip())


@pytest.mark.parametrize("paper", papers())
def test_a_chapter_offers_its_notebook_the_library_and_its_plain_file(visit, book, paper):
    with visit(f"{book}/book/{paper}.html") as page:

        def download(link):
            with page.expect_download() as started:
                link.click()
            return started.value

        notebook, wheel, plain = (download(link) for link in page.locator(".notebook-links a").all())
        assert wheel.suggested_filename in nbformat.read(notebook.path(), as_version=4).cells[1].source
        assert plain.path().read_bytes() == (ROOT / "lib/nonignorable" / paper / "plain.py").read_bytes()


def test_each_example_in_the_reference_runs_as_it_is_copied(visit, book, tmp_path):
    with visit(f"{book}/book/api.html") as page:
        examples = page.locator("div.example pre").all_inner_texts()
    assert len(examples) > 15
    assert ">>>" not in parsed(HTML / "book/api.html").get_text()
    script = f"for example in {examples!r}:\n    print(example)\n    exec(example, {{}})"
    run = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout[-1000:] + run.stderr


def test_the_site_offers_the_whole_book_as_a_pdf(visit, book):
    with visit(f"{book}/book/primer.html", viewport=LAPTOP) as page:
        address = page.get_by_role("link", name="The book as a PDF").get_attribute("href")
    assert address == f"../downloads/nonignorable-{nonignorable.__version__}.pdf"
    pdf = PdfReader(HTML / "book" / address)
    starts = [pdf.get_destination_page_number(entry) for entry in pdf.outline if not isinstance(entry, list)]
    assert len(starts) == len(PAGES) + 2  # with the cover and the contents
    contents = " ".join(page.extract_text() for page in pdf.pages[starts[1] : starts[2]])
    assert re.search(rf"Glossary\s*{starts[2 + PAGES.index('book/glossary')] + 1}\b", contents)
    assert "\\(" not in pdf.pages[starts[3]].extract_text()
