"""What must hold on every page of the built book."""

import re
from urllib.parse import unquote, urlsplit

import nbformat
import pytest
from playwright.sync_api import expect

import nonignorable
from tests.book.pages import CONTRAST, HTML, LEAST_CONTRAST, PAGES, PHONE, ROOT, parsed
from tools import preview

pytestmark = pytest.mark.book
each_page = pytest.mark.parametrize("name", PAGES)
#: Puts the theme's highlight behind every kind of text: a common word, and the entry that an address points to.
HIGHLIGHT = """() => {
    _highlightText(document.querySelector('.bd-article'), 'the', 'highlighted');
    location.hash = document.querySelector('.bd-article dt[id]')?.id ?? '';
}"""


@pytest.fixture(scope="module", params=[pytest.param(name, marks=pytest.mark.xdist_group(name)) for name in PAGES])
def page(request, visit, book):
    """A page on a phone in the dark. Typesetting it is slow, so the tests share it."""
    with visit(f"{book}/{request.param}.html", viewport=PHONE, color_scheme="dark", reduced_motion="reduce") as page:
        yield page


def test_a_click_on_a_folds_name_opens_that_fold_alone(page):
    page.evaluate("document.querySelectorAll('details').forEach(fold => fold.open = false)")
    assert all(name.strip() for name in page.locator(".bd-article summary").all_text_contents())
    titles = page.locator(".fold-title:visible")
    names = titles.all_text_contents()
    assert len(set(names)) == len(names)
    for count, title in enumerate(titles.element_handles(), start=1):
        title.click(position={"x": 40, "y": 15})
        assert page.locator("details[open] > summary").all_text_contents() == names[:count]


def test_no_formula_is_wrong_or_clipped_and_no_output_is_raw(page):
    assert preview.faults(page) == []


def test_it_fits_a_phone_and_is_legible_in_the_dark(page):
    page.evaluate(preview.UNFOLD)
    preview.cut(page, PHONE["width"])
    assert page.evaluate("document.documentElement.scrollWidth") <= PHONE["width"]
    assert page.locator(".bd-article").evaluate("element => element.scrollWidth - element.clientWidth") <= 1
    assert page.locator("html").get_attribute("data-theme") == "dark"
    assert page.evaluate(CONTRAST, LEAST_CONTRAST) == []
    page.evaluate(HIGHLIGHT)
    assert page.evaluate(CONTRAST, LEAST_CONTRAST) == []
    expect(page.locator(".book-commit")).to_contain_text(f"Version {nonignorable.__version__}, built from commit")


@each_page
def test_exercises_have_the_same_numbers_in_the_notebook(name):
    numbers = [
        number.get_text().strip() for number in parsed(HTML / f"{name}.html").select(".exercise .caption-number")
    ]
    assert numbers == [f"Exercise {k + 1}" for k in range(len(numbers))]
    if (path := HTML / f"_sources/{name}.ipynb").exists():
        text = "\n".join(cell.source for cell in nbformat.read(path, as_version=4).cells)
        assert re.findall(r"^\*\*(Exercise \d+)\.", text, re.MULTILINE) == numbers


@each_page
def test_links_images_and_markup(name):
    path = HTML / f"{name}.html"
    for tag in parsed(path).select("[href], [src]"):
        address = urlsplit(tag.get("href", tag.get("src")))
        if address.scheme or address.netloc:
            assert tag.name == "a", f"{tag} loads from another host"
            continue
        target = (path.parent / unquote(address.path)).resolve() if address.path else path
        assert target.is_file(), tag
        assert not address.fragment or parsed(target).find(id=unquote(address.fragment)), tag
    for image in parsed(path).select(".bd-article img"):
        assert len(image["alt"].split()) >= 5, f"{image['src']} needs alternative text"
    prose = [text for text in parsed(path).select_one(".bd-article").strings if not text.find_parent(["pre", "code"])]
    assert [text for text in prose if re.search(r"\$|\{[a-z:]+\}`|np\.float|\bnan\b", text)] == []
    assert str(ROOT) not in path.read_text(encoding="utf-8")
