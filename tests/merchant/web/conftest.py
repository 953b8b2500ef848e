from urllib.parse import urlsplit

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.merchant.web.shopfront import Shopfront
from tests.merchant.web.visitor import Visitor
from tests.tools import require

NO_OUTSIDE_CALLS = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
    "--no-first-run",
]


@pytest.fixture
def operator(world):
    visitor = Visitor(world.app)
    visitor.sign_in(follow=False)
    return visitor


@pytest.fixture
def customer(world):
    return Visitor(world.app)


@pytest.fixture
def shop(world):
    return Shopfront(world)


@pytest.fixture(scope="module")
def browser():
    program = require("chromium", "chromium-browser", "google-chrome")
    expect.set_options(timeout=60_000)
    with (
        sync_playwright() as playwright,
        playwright.chromium.launch(executable_path=program, args=NO_OUTSIDE_CALLS) as browser,
    ):
        yield browser


@pytest.fixture
def page(browser):
    """Fails the test if a page reaches beyond loopback or breaks its own security policy."""
    complaints = []

    def refuse(route):
        complaints.append(route.request.url)
        route.abort()

    def listen(message):
        if "Content Security Policy" in message.text:
            complaints.append(message.text)

    with browser.new_context() as context:
        context.set_default_timeout(60_000)
        context.route(lambda url: urlsplit(url).hostname != "127.0.0.1", refuse)
        context.on("console", listen)
        yield context.new_page()
    assert complaints == []
