"""A headless browser that may load only files and this machine's own servers."""

import contextlib
import shutil

import pytest


@contextlib.contextmanager
def browser_page():
    """Yields the page, and the list in which its errors and its outside requests collect."""
    program = next(
        filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None
    )
    if program is None:
        pytest.skip("No browser is installed: apt-get install chromium")
    from playwright.sync_api import sync_playwright

    problems = []

    def route(request):
        if request.request.url.startswith(("file:", "http://127.0.0.1:")):
            request.continue_()
        else:
            problems.append(f"requested {request.request.url}")
            request.fulfill(body="")

    offline = ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--no-proxy-server"]
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program, args=offline)
        page = browser.new_page(viewport={"width": 1180, "height": 900})
        page.set_default_timeout(120_000)  # the dashboard loads slowly beside other tests
        page.route("**/*", route)
        page.on("pageerror", lambda error: problems.append(str(error)))
        page.on(
            "console", lambda message: message.type == "error" and problems.append(message.text)
        )
        yield page, problems
        browser.close()
