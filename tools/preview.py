"""Build some pages alone, save them as screenshots, and report their faults: ``python tools/preview.py OUT PAGE ...``.

A page is a name such as ``visits``. It needs ``chromium`` on the PATH.
"""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

from playwright.sync_api import Page, sync_playwright

LAPTOP = 1280
PHONE = 360
UNFOLD = "document.querySelectorAll('details').forEach(fold => fold.open = true)"
TEX_FAULTS = """() => [...document.querySelectorAll('.bd-article .math')]
    .filter(math => !math.querySelector('mjx-container') || math.querySelector('mjx-merror, [mathcolor=red]'))
    .map(math => math.textContent)"""
_CUT = Path(__file__).with_name("cut.js").read_text()
_SETTLE = "async () => { for (let k = 0; k < 4; k++) await new Promise(requestAnimationFrame) }"
_LAYOUT_MS = 1000  # a cue follows its box by a frame, so one that seems to lack it is measured again once all is still
_SHOT_WIDTH = 940
_SHOT_HEIGHT = 1900
_ALWAYS_BUILT = ["glossary", "references"]


def build(out: Path, pages: list[str]) -> None:
    """Build the pages under ``out/_build``, and print Sphinx's warnings."""
    out.mkdir(parents=True, exist_ok=True)
    root, *others = dict.fromkeys([*pages, *_ALWAYS_BUILT])
    chapters = ", ".join(f"{{file: book/{page}}}" for page in others)
    (out / "toc.yml").write_text(f"{{format: jb-book, root: book/{root}, chapters: [{chapters}]}}")
    tools = Path(sys.executable).parent
    command = [str(tools / "jupyter-book"), "build", ".", "-q", "-n", "--all", "--toc", str(out / "toc.yml")]
    env = {**os.environ, "PATH": f"{tools}{os.pathsep}{os.environ['PATH']}", "NO_COLOR": "1"}
    run = subprocess.run([*command, "--path-output", str(out)], env=env, stderr=subprocess.PIPE, text=True)
    left_out = {page.stem: page.read_text("utf-8") for page in Path("book").glob("*.md") if page.stem not in pages}
    for line in run.stderr.splitlines():
        if not _is_from_leaving_out(line, left_out):
            print(line, file=sys.stderr)
    run.check_returncode()


def _is_from_leaving_out(warning: str, left_out: dict[str, str]) -> bool:
    """Whether a warning only says that a link leads to one of the pages that were not built."""
    if page := re.search(r"unknown document: '([\w-]+)'", warning):
        return page[1] in left_out
    if label := re.search(r"undefined label: '?([\w-]+)", warning):
        defined = re.compile(rf"\({label[1]}\)=|(label|name): {label[1]}(?![\w-])")
        return any(defined.search(text) for text in left_out.values())
    return "api" in left_out and bool(re.search(r"py:\w+ reference target not found", warning))


def cut(tab: Page, width: int) -> list[dict]:
    """What is cut off on a screen of this width, whether or not it scrolls and says so."""
    tab.wait_for_selector(".bd-article.measured")
    tab.set_viewport_size({"width": width, "height": 800})
    tab.evaluate(_SETTLE)
    boxes = tab.evaluate(_CUT)
    if all(box["has_cue"] for box in boxes):
        return boxes
    tab.wait_for_timeout(_LAYOUT_MS)
    tab.evaluate(_SETTLE)
    return tab.evaluate(_CUT)


def raw_values(tab: Page) -> list[str]:
    """The lines of output that show NaN, or a p-value of zero."""
    return tab.evaluate(Path(__file__).with_name("raw_values.js").read_text())


def faults(tab: Page) -> list[str]:
    """What a writer must mend. An equation that scrolls on a phone, and says so, is no fault."""
    found = [f"TeX error: {text}" for text in tab.evaluate(TEX_FAULTS)]
    found += [f"NaN or a p-value of zero: {text}" for text in raw_values(tab)]
    tab.evaluate(UNFOLD)
    for width in (LAPTOP, PHONE):
        for box in cut(tab, width):
            if not box["has_cue"]:
                found.append(f"clipped without a cue at {width} px: {box['text']}")
            elif width == LAPTOP and (box["is_equation"] or box["is_table"]):
                found.append(f"too wide at {width} px: {box['text']}")
    return found


def photograph(out: Path, pages: list[str]) -> None:
    """Report each page's faults, and save it, with its folded parts open, as ``out/PAGE-NN.png``."""
    with sync_playwright() as playwright:
        tab = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        tab.set_default_timeout(120_000)
        for page in pages:
            tab.goto((out / "_build/html/book" / f"{page}.html").as_uri())
            tab.wait_for_selector(".bd-article.measured")
            for fault in faults(tab):
                print(f"{page}: {fault}")
            tab.evaluate("document.querySelectorAll('details.above-input').forEach(fold => fold.open = false)")
            tab.set_viewport_size({"width": _SHOT_WIDTH, "height": _SHOT_HEIGHT})
            tab.evaluate(_SETTLE)
            for old in out.glob(f"{page}-[0-9][0-9].png"):
                old.unlink()
            for k, top in enumerate(range(0, tab.evaluate("document.body.scrollHeight"), _SHOT_HEIGHT)):
                clip: dict = {"x": 0, "y": top, "width": _SHOT_WIDTH, "height": _SHOT_HEIGHT}
                tab.screenshot(path=out / f"{page}-{k:02d}.png", full_page=True, clip=clip)  # type: ignore[arg-type]
            print(f"{page}: {k + 1} screenshots in {out}")


if __name__ == "__main__":
    build(Path(sys.argv[1]).resolve(), sys.argv[2:])
    photograph(Path(sys.argv[1]).resolve(), sys.argv[2:])
