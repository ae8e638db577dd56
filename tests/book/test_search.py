"""Searching the built book. The queries are taken from its own pages."""

import re

import pytest
from playwright.sync_api import expect

from nonignorable._paths import papers
from tests.book.pages import CONTRAST, HTML, LEAST_CONTRAST, parsed, search

pytestmark = [pytest.mark.book, pytest.mark.xdist_group("search")]


@pytest.fixture(scope="module")
def page(visit, book):
    with visit(f"{book}/search.html", color_scheme="dark") as page:
        yield page


def section_of(address):
    name, _, anchor = address.partition("#")
    target = parsed(HTML / name).find(id=anchor)
    return target if target.name == "section" else target.find_parent("section")


def test_the_search_field_finds_a_page_by_its_title(visit, book):
    title = parsed(HTML / "book/mechanisms.html").select_one(".bd-article h1").get_text().removesuffix("#")
    with visit(f"{book}/book/index.html", color_scheme="dark") as page:
        page.locator(".search-button-field:visible").first.click()
        page.keyboard.insert_text(title)
        assert page.evaluate(CONTRAST, LEAST_CONTRAST) == []
        page.keyboard.press("Enter")
        expect(page.locator("#search-results li a").first).to_have_attribute("href", re.compile("^book/mechanisms"))


def test_a_term_leads_to_its_section_and_no_excerpt_is_garbled_or_repeated(page):
    entries = parsed(HTML / "book/glossary.html").select("dt[id^=term-]")
    entries = [entry for entry in entries if entry.find_next_sibling("dd").select("a .std-ref")]
    assert entries
    for entry in entries[::5]:
        name = re.split(r"[(,]", entry.get_text())[0].strip()
        section = entry.find_next_sibling("dd").select_one("a:has(.std-ref)")["href"]
        results = search(page, name)
        wanted, found = section_of(f"book/{section}"), section_of(results[0][0])
        assert any(each is wanted for each in (found, *found.parents)), name
        assert len(results[0][1].split()) > 3, name
        assert len({address for address, _ in results}) == len(results), name
        assert not any(re.search(r"\\[a-z]{2}|\\\(", excerpt) for _, excerpt in results), name
    assert page.locator(".highlighted").count() > 0
    assert page.evaluate(CONTRAST, LEAST_CONTRAST) == []


@pytest.mark.parametrize("paper", papers())
def test_a_quoted_phrase_leads_to_the_sections_that_hold_it(page, paper):
    prose = parsed(HTML / f"book/{paper}.html").select(".bd-article section section > p")
    runs = [run for each in prose for text in each.strings for run in re.findall(r"(?<= )(?:[a-z]{4,} ){4}", text)]
    phrase = runs[len(runs) // 2].strip()
    results = search(page, f'"{phrase}"')
    assert any(address.startswith(f"book/{paper}.html#") for address, _ in results), phrase
    for address, excerpt in results:
        for text in (excerpt, section_of(address).get_text()):
            assert phrase in " ".join(re.findall(r"\w+", text.lower())), address
    assert search(page, f'"{" ".join(phrase.split()[::-1])}"') == []
