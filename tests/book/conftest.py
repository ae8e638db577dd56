"""Chromium, and servers on loopback. Nothing here skips: without a browser the tests fail."""

import functools
import http.server
import shutil
import threading
from contextlib import contextmanager

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.book.pages import HTML

expect.set_options(timeout=30_000)


class QuietHandler(http.server.SimpleHTTPRequestHandler):
    def log_message(self, *_arguments):
        pass


@pytest.fixture(scope="session")
def serve(tmp_path_factory):
    """Serves a folder under a sub-path, as GitHub Pages does, and gives its address."""
    root = tmp_path_factory.mktemp("served")
    server = http.server.ThreadingHTTPServer(("127.0.0.1", 0), functools.partial(QuietHandler, directory=root))
    threading.Thread(target=server.serve_forever, daemon=True).start()

    def serve(folder):
        link = root / f"project-{len(list(root.iterdir()))}"
        link.symlink_to(folder)
        return f"http://127.0.0.1:{server.server_port}/{link.name}"

    yield serve
    server.shutdown()


@pytest.fixture(scope="module")
def book(serve):
    return serve(HTML)


@pytest.fixture(scope="module")
def visit():
    """Opens an address, waits for the maths, and at the end fails on any error or request to another host."""
    executable = shutil.which("chromium") or shutil.which("google-chrome")
    assert executable, "Install Chromium to run these tests."

    @contextmanager
    def visit(address, **options):
        faults, origin = [], "/".join(address.split("/")[:3]) + "/"

        def refuse(route):
            faults.append(f"another host: {route.request.url}")
            route.abort()

        with browser.new_context(**options) as context:
            context.set_default_timeout(120_000)  # a chapter's maths is slow to typeset beside other jobs
            context.route(lambda url: not url.startswith(origin), refuse)
            page = context.new_page()
            page.on("pageerror", lambda error: faults.append(str(error)))
            page.on(
                "console", lambda line: faults.append(f"{line.text} {line.location}") if line.type == "error" else None
            )
            page.goto(address)
            page.wait_for_selector(".bd-main", state="attached")
            page.wait_for_load_state()
            page.evaluate("async () => { await window.MathJax?.startup?.promise }")
            yield page
        assert faults == []

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=executable)
        yield visit
        browser.close()
