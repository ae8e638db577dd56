"""What a writer may use, tried on the tiny book in sample/, whose every word is known."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest
from playwright.sync_api import expect
from pypdf import PdfReader

from tests.book.pages import CONTRAST, LEAST_CONTRAST, PHONE, ROOT, copy_machinery, parsed, search
from tools import preview

pytestmark = [pytest.mark.book, pytest.mark.xdist_group("sample")]
PLAIN = "import numpy as np\n\n\ndef double(x):\n    return np.add(x, x)\n"
SITE = "https://example.invalid"


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    root = tmp_path_factory.mktemp("sample")
    copy_machinery(root)
    shutil.copytree(Path(__file__).with_name("sample"), root / "book", dirs_exist_ok=True)
    (root / "lib/nonignorable/method").mkdir(parents=True)
    (root / "lib/nonignorable/method/plain.py").write_text(PLAIN)
    (root / "_toc.yml").write_text("{format: jb-book, root: book/method, chapters: [{file: book/glossary}]}")
    tools = Path(sys.executable).parent
    env = {**os.environ, "PATH": f"{tools}{os.pathsep}{os.environ['PATH']}", "BOOK_URL": SITE}
    env.pop("MPLBACKEND", None)
    subprocess.run([tools / "jupyter-book", "build", ".", "-q", "-n", "-W"], cwd=root, env=env, check=True)
    subprocess.run([sys.executable, ROOT / "tools/make_pdf.py", "_build/html", "_toc.yml"], cwd=root, check=True)
    return root / "_build" / "html"


@pytest.fixture
def page(visit, serve, built):
    with visit(f"{serve(built)}/book/method.html", viewport=PHONE) as page:
        page.wait_for_selector(".bd-article.measured")
        yield page


def test_the_first_use_of_each_term_in_prose_links_to_its_entry(page):
    links = page.locator("a.term")
    assert links.all_inner_texts() == ["hazard", "inverse intensity weighting", "MAR", "rates of visiting"]
    assert links.first.evaluate("link => link.previousSibling.data").endswith("Then come the ")
    assert links.first.get_attribute("title") == "A rate given the past."
    links.nth(2).click()
    expect(page.locator(":target")).to_have_text("Missing at random (MAR)")


@pytest.mark.parametrize("width", [360, 390])
def test_long_formulas_scroll_with_a_cue_on_a_phone_and_not_on_a_laptop(page, width):
    page.evaluate(preview.UNFOLD)
    assert [box["has_cue"] for box in preview.cut(page, width) if box["is_equation"]] == [True] * 4
    assert preview.cut(page, preview.LAPTOP) == []
    expect(page.locator(".own-line, .scroll-cue")).to_have_count(0)


def test_the_checks_can_fail(page):
    assert preview.faults(page) == ["NaN or a p-value of zero: unknown rounding 0.0"]
    page.evaluate(
        """async () => {
            const article = document.querySelector('.bd-article');
            for (const tex of ['\\\\nosuchmacro', '\\\\frac{1}{', 'x^1^2', 'a + '.repeat(20) + 'a']) {
                article.insertAdjacentHTML('beforeend', `<p><span class="math">\\\\(${tex}\\\\)</span></p>`);
            }
            await MathJax.typesetPromise([...article.children].slice(-4));
            document.querySelector('.cell_output td').textContent = 'NaN';
        }"""
    )
    kinds = [fault.partition(":")[0] for fault in preview.faults(page)]
    assert kinds.count("TeX error") == 3
    assert kinds.count("NaN or a p-value of zero") == 2
    assert "clipped without a cue at 360 px" in kinds


def test_a_table_has_a_dash_for_nan_and_a_bound_for_a_small_p(page):
    assert page.locator(".cell_output tbody tr").first.locator("td").all_inner_texts() == ["0.000", "–", "< 0.001"]


def test_a_link_into_a_fold_opens_it(page):
    expect(page.locator("#equation-method-slope")).to_be_hidden()
    page.locator("a[href='#equation-method-slope']", has_text="(2)").last.click()
    expect(page.locator("#equation-method-slope")).to_be_visible()


def test_a_caption_speaks_of_the_still_picture_only_while_it_shows(page, built):
    assert "The still picture" in parsed(built / "book/method.html").figcaption.get_text()
    page.locator("figure").scroll_into_view_if_needed()
    expect(page.get_by_role("slider")).to_be_visible()
    assert page.locator("figcaption").inner_text().strip("#\n ").endswith("A line.")


def test_each_page_numbers_its_exercises_from_one(page, built):
    assert page.locator(".solution summary").all_inner_texts() == ["Solution to Exercise 1", "Solution to Exercise 3"]
    assert parsed(built / "book/glossary.html").select_one(".caption-number").get_text().strip() == "Exercise 1"


def test_search_gives_the_section_and_the_sentence(visit, serve, built):
    with visit(f"{serve(built)}/search.html", color_scheme="dark") as page:
        assert search(page, '"zebra crosses"') == [["book/method.html#the-model", "The zebra crosses the road."]]
        assert search(page, "“crosses zebra”") == []
        assert search(page, '"inverse intensity weighting" nonsense') == []
        assert search(page, "quaggas") == [
            ["book/method.html#the-results", "On this road a quagga is as likely as a zebra, since [formula]."]
        ]
        search(page, "zebra")
        expect(page.locator(".context .highlighted")).to_have_text(["zebra"])
        assert page.evaluate(CONTRAST, LEAST_CONTRAST) == []


def test_the_notebook(built):
    text = "\n".join(cell.source for cell in nbformat.read(built / "_sources/book/method.ipynb", as_version=4).cells)
    point = text.partition("<details><summary>Technical point: why $U$ has a <code>root</code></summary>")[2]
    point = point.partition("</details>")[0]
    assert "\\tag{2}" in point
    assert "```python\ndef double(x):\n    return np.add(x, x)\n```" in point
    assert "**Exercise 2. Left open (challenge)**" in text
    assert "Equation (2) is used in [Exercise 2](" in text
    assert "/book/glossary.html#term-missing-at-random)" in text
    download = text.partition("plain.py`](")[2].partition(")")[0]
    assert (built / download.removeprefix(SITE).split("/", 2)[2]).read_text() == PLAIN


def test_the_pdf_has_every_fold_open_under_its_title(built):
    text = " ".join(" ".join(page.extract_text() for page in PdfReader(next(built.glob("*/*.pdf"))).pages).split())
    for words in ("Technical point: why", "def double(x):", "Solution to Exercise 1 Four.", "Left open (challenge)"):
        assert words in text
