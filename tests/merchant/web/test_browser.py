"""The pages in real Chromium."""

import re
from urllib.parse import urlsplit

import pytest
from playwright.sync_api import expect

from merchant import links
from paycycle.serving import Server
from sandbox.shop import Shop
from sandbox.stack import Stack
from tests.merchant.web.visitor import portal_url
from tests.merchant.world import API_TOKEN, key_of
from tests.tools import wait_until

MARKUP = "\"'></title></textarea><img src=x id=injected><script>document.title=1</script>{{7*7}}`"
NOT_PAGES = {f"pages.admin.{name}" for name in ("sign_in", "export_payments", "mail_preview_html")}
# With every fold open: what is too wide, has no name, or cannot be reached with the Tab key.
FAULTS = """() => {
  const all = selector => [...document.querySelectorAll(selector)];
  all("details").forEach(fold => fold.open = true);
  const name = it => it.getAttribute("aria-label") || it.labels?.[0]?.innerText
    || it.matches("a, button, summary") && (it.textContent.trim() || it.querySelector("img")?.alt);
  const controls = all("a, button, summary, select, textarea, input:not([type=hidden])");
  const scrolls = it => it.scrollWidth > it.clientWidth && getComputedStyle(it).overflowX == "auto";
  return [
    ...all("#injected"),
    ...all("script").slice(all("[data-copy]").length ? 1 : 0),
    ...all("html").filter(it => it.scrollWidth > innerWidth),
    ...controls.filter(it => !name(it) || it.tabIndex < 0),
    ...all("main div").filter(it => scrolls(it) && it.tabIndex < 0),
  ].map(it => it.outerHTML.slice(0, 200));
}"""

# The words in tables that are split between two lines, apart from the long name itself.
SPLIT_WORDS = """() => [...document.querySelectorAll("td, td *")]
  .flatMap(it => [...it.childNodes].filter(node => node.nodeType == Node.TEXT_NODE))
  .flatMap(node => [...node.data.matchAll(/\\b[A-Z][a-z]+\\b/g)].filter(word => {
    const range = new Range();
    range.setStart(node, word.index);
    range.setEnd(node, word.index + word[0].length);
    return range.getClientRects().length > 1;
  }).map(word => word[0]))"""


@pytest.fixture
def site(world):
    with Server(lambda environ, start: world.app(environ, start)) as server:
        world.restart(MERCHANT_PUBLIC_URL=server.url)
        yield server.url


def tab_to(page, target):
    """Reach a control with the Tab key alone."""
    element = target.first.element_handle()
    for _ in range(100):
        if element.evaluate("element => element === document.activeElement"):
            return
        page.keyboard.press("Tab")
    pytest.fail(f"Tab never reaches {target}")


def press(page, name):
    """Follow a link or submit a form by keyboard, and wait for the next page."""
    control = page.get_by_role("button", name=name, exact=True)
    tab_to(page, control.or_(page.get_by_role("link", name=name, exact=True)))
    with page.expect_navigation():
        page.keyboard.press("Enter")


def type_in(page, label, text):
    tab_to(page, page.get_by_label(label, exact=True))
    page.keyboard.type(text)


def unfold(page, name):
    tab_to(page, page.locator("summary", has_text=name))
    page.keyboard.press("Enter")


def sign_in(page, origin, password):
    page.goto(f"{origin}/admin")
    type_in(page, "Password", password)
    press(page, "Sign in")


def crawl(page, app, *urls):
    """Open one page for each of the dashboard's routes that links lead to, and give its name."""
    routes, urls, seen = app.url_map.bind(""), list(urls), set()
    for url in urls:
        endpoint, _ = routes.match(urlsplit(url).path)
        if endpoint.startswith("pages.admin.") and endpoint not in {*seen, *NOT_PAGES}:
            seen.add(endpoint)
            assert page.goto(url).status == 200, url
            yield endpoint
            urls += page.locator("a[href^='/admin']").evaluate_all("all => all.map(a => a.href)")


def test_a_customer_subscribes_recovers_cancels_and_revokes_by_keyboard(page):
    heading = page.get_by_role("heading", level=1)
    with Stack() as stack:
        shop = Shop(stack)
        shop.create_plan("evm", "29.99", name="Pro")
        sign_in(page, stack.merchant.url, stack.api_token)
        press(page, "New payment link")
        type_in(page, "Email", "fir@example.com")
        press(page, "Create link")
        assert page.get_by_alt_text("QR code").evaluate("image => image.naturalWidth") > 100
        press(page, "Open")

        type_in(page, "Test wallet", "fir")
        stack.gateway.lagging = True
        press(page, "Approve")
        expect(heading).to_have_text("Waiting for confirmation")
        stack.gateway.lagging = False
        expect(heading).to_have_text("You are subscribed")

        page.goto(f"{stack.merchant.url}/admin")
        expect(page.locator("#collected")).to_contain_text("29.99 USDT")
        press(page, "fir@example.com")
        detail = page.url
        page.locator(".timeline .payment a").click()
        expect(page.get_by_role("row").last).to_have_accessible_name("Charged 1001 fir 29.99 USDT")

        page.goto(stack.gateway_url)
        press(page, "Drain fir")
        page.goto(stack.gateway_url)
        type_in(page, "Move forward by", "32d")
        press(page, "Advance")
        wait_until(lambda: shop.list_all("/subscriptions", status="past_due"))
        press(page, "Fund fir")
        page.goto(detail)
        press(page, "Portal link")
        press(page, "Open")
        expect(page.get_by_text("Add 29.99 USDT on")).to_be_visible()
        press(page, "Retry payment")
        wait_until(lambda: shop.list_all("/subscriptions", status="active"))

        press(page, "Cancel subscription")
        press(page, "Cancel subscription")
        press(page, "Revoke the allowance")
        press(page, "Revoke")
        expect(heading).to_have_text("The allowance is revoked")
        press(page, "Back to your subscriptions")
        expect(page.locator(".plan")).to_contain_text(re.compile("Cancelled.*revoked", re.DOTALL))
        network = stack.networks["evm"]
        assert network.billing.allowance(network.wallets["fir"].address) == 0
        assert (shop.books("evm").payments, shop.books("evm").agree) == (2, True)


def test_the_operators_actions_work_by_keyboard(world, site, page):
    sign_in(page, site, API_TOKEN)
    press(page, "Create a plan")
    plan = {
        "Name": "Team",
        "Gateway plan ID": "7",
        "Amount": "99",
        "Chain": "Ethereum",
        "Currency": "USDT",
    }
    for label, text in plan.items():
        type_in(page, label, text)
    press(page, "Create plan")
    subscription = world.active(customer_id=world.post("/customers", name="Fir")["id"])
    press(page, "Subscriptions")
    type_in(page, "Search", "fir")
    press(page, "Search")
    press(page, "Fir")
    for fold, button, status in [
        ("Pause", "Pause billing", "paused"),
        (None, "Resume", "active"),
        ("Cancel", "Cancel subscription", "cancelled"),
        (None, "Reactivate", "active"),
    ]:
        if fold:
            unfold(page, fold)
        press(page, button)
        assert world.status(subscription) == status
    unfold(page, "Change plan")
    press(page, "Preview")
    press(page, "Make the link")
    assert world.read(subscription)["pending_plan_id"]
    page.context.grant_permissions(["clipboard-read", "clipboard-write"])
    tab_to(page, page.get_by_role("button", name="Copy"))
    page.keyboard.press("Enter")
    expect(page.get_by_role("button", name="Copied")).to_be_focused()
    link = page.get_by_role("link", name="Open", exact=True).get_attribute("href")
    assert page.evaluate("navigator.clipboard.readText()") == link
    page.goto(f"{site}/admin/attention")
    type_in(page, "Reason", "audit")
    press(page, "Hold billing")
    press(page, "Release the hold")
    press(page, "Sign out")
    expect(page.get_by_label("Password")).to_be_focused()


def test_markup_shows_as_text_and_no_page_is_wider_than_a_phone(world, site, page):
    fields = {"name": MARKUP, "metadata": {MARKUP: MARKUP, "nested": [MARKUP]}}
    world.restart(MERCHANT_NAME=MARKUP)
    selling = {"description": MARKUP, "for_sale": True, "customer_can_change_plan": True}
    product = world.post("/products", **fields, **selling)
    other = world.plan(name=MARKUP, product_id=product["id"])
    plan = world.plan(**fields, currency=MARKUP[:32], features=[MARKUP], product_id=product["id"])
    payer = world.post("/customers", **fields, external_id=MARKUP, email="<i/id=injected>@x")
    subscription = world.active(plan, customer_id=payer["id"], metadata=fields["metadata"])
    world.post("/webhook_endpoints", url="http://127.0.0.1:9/", description=MARKUP)
    world.post(f"/payments/{world.history('payments')[0]['id']}/refunds", amount="1", reason=MARKUP)
    world.go_to("2027-02-15")
    world.collect({key_of(subscription): MARKUP})
    world.active(plan, customer_id=payer["id"])
    portal, authorization = portal_url(world, subscription), subscription["authorization"]["id"]
    returned = links.approved_url(world.context.settings, authorization, world.clock.now())
    paths = [f"/{name}?q={MARKUP}" for name in ("subscriptions", "customers")]
    paths += [f"/plans/{plan['id']}", f"/subscriptions/{subscription['id']}"]
    urls = [portal, returned, f"{site}/buy/{product['id']}?reference={MARKUP}"]
    for path in ("cancel", "plans", f"plans?plan_id={other['id']}"):
        urls.append(f"{portal}/{subscription['id']}/{path}")
    sign_in(page, site, API_TOKEN)
    page.set_viewport_size({"width": 360, "height": 740})
    for url in urls + [f"{site}/admin{path}" for path in paths]:
        assert page.goto(url).status == 200
        assert MARKUP in page.locator("main").text_content(), url
        assert page.evaluate(FAULTS) == [], url
    expect(page.locator(".timeline .attempt").first).to_contain_text(MARKUP)
    expect(page.locator("dt", has_text="<img")).to_have_count(2)

    found = crawl(page, world.app, f"{site}/admin", f"{site}/admin/at-risk")
    faults = {name: page.evaluate(FAULTS) for name in found}
    readable = {rule.endpoint for rule in world.app.url_map.iter_rules() if "GET" in rule.methods}
    pages = {name for name in readable - NOT_PAGES if name.startswith("pages.admin.")}
    assert faults == {name: [] for name in pages}


def test_a_long_name_leaves_the_other_columns_readable(world, site, page):
    plan = world.plan(name="Professional")
    for name in ("W" * 200, "Northwind"):
        world.active(plan, customer_id=world.post("/customers", name=name)["id"])
    sign_in(page, site, API_TOKEN)
    for path in ("", "/log", "/payments", "/subscriptions", "/customers"):
        page.goto(f"{site}/admin{path}")
        assert page.evaluate(SPLIT_WORDS) == [], path


def test_a_phone_shows_the_whole_address_that_a_refund_goes_to(world, site, page):
    world.active()
    sign_in(page, site, API_TOKEN)
    page.set_viewport_size({"width": 360, "height": 740})
    page.goto(f"{site}/admin/payments/{world.history('payments')[0]['id']}/refunds")
    address = page.get_by_label("The address that paid")
    assert len(address.input_value()) == 42
    assert address.evaluate("field => field.scrollWidth <= field.clientWidth")


def test_tables_stay_inside_their_cards_between_a_phone_and_a_desktop(world, site, page):
    id = world.active()["id"]
    overhang = """table => table.getBoundingClientRect().right
      - table.parentNode.getBoundingClientRect().right"""
    sign_in(page, site, API_TOKEN)
    for path in ("log", "payments", f"subscriptions/{id}"):
        page.goto(f"{site}/admin/{path}")
        for width in (840, 1010, 1160, 1250, 1280):
            page.set_viewport_size({"width": width, "height": 740})
            assert page.locator(".card > table").evaluate(overhang) <= 0, (path, width)


def test_going_back_shows_the_filters_of_the_list_that_is_shown(world, site, page):
    world.active()
    sign_in(page, site, API_TOKEN)
    for path, field, button in [
        ("payments", "Plan", "Filter"),
        ("subscriptions", "Plan", "Search"),
        ("log", "Who", "Search"),
    ]:
        page.goto(f"{site}/admin/{path}")
        page.get_by_label(field, exact=True).select_option(index=1)
        press(page, button)
        page.go_back()
        assert page.get_by_label(field, exact=True).input_value() == "", path
