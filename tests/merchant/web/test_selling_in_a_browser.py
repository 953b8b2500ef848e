"""Selling with no backend, in real Chromium: nothing here calls `/v1`."""

from playwright.sync_api import expect
from werkzeug import Response

from paycycle.serving import Server
from sandbox.stack import CHAIN_IDS, Stack
from sandbox.units import DAY
from tests.tools import wait_until

PRICE = 29_990_000


def click(page, name):
    button = page.get_by_role("button", name=name, exact=True)
    with page.expect_navigation():
        button.or_(page.get_by_role("link", name=name, exact=True)).first.click()


def fill_in(page, fields):
    for label, value in fields.items():
        field = page.get_by_label(label, exact=True)
        if field.evaluate("field => field.tagName") == "SELECT":
            field.select_option(label=value)
        else:
            field.fill(value)


def put_on_sale(page, stack):
    """Returns the button that the dashboard gives to paste."""
    at_gateway = stack.gateway.create_plan(CHAIN_IDS["tvm"], "Pro", PRICE, 30 * DAY)
    page.goto(f"{stack.merchant.url}/admin/products")
    fill_in(page, {"Password": stack.api_token})
    click(page, "Sign in")
    click(page, "New product")
    fill_in(page, {"Name": "Notes", "Checkout": "For sale"})
    click(page, "Create product")
    button = page.get_by_label("HTML button").input_value()
    click(page, "Add a plan")
    plan = {"Name": "Pro", "Gateway plan ID": str(at_gateway.id), "Amount": "29.99"}
    interval = {"Interval count": "30", "Interval unit": "Days"}
    fill_in(page, plan | interval | {"Chain": stack.networks["tvm"].name})
    click(page, "Create plan")
    click(page, "Sign out")
    return button


def read_mail(page, stack, subject):
    """Open the message from the sandbox's mailbox once it has come, and return its HTML form."""
    wait_until(lambda: any(each["Subject"] == subject for each in stack.mailbox.messages))
    page.goto(f"{stack.gateway_url}/mailbox?to=payer@example.com")
    click(page, subject)
    return page.frame_locator("iframe")


def test_a_visitor_buys_on_tron_runs_short_tops_up_and_is_charged(page):
    heading = page.get_by_role("heading", level=1)
    with Stack(mail=True, watch=True, merchant_env={"MERCHANT_NAME": "Example Shop"}) as stack:
        billing = stack.networks["tvm"].billing
        with Server(Response(put_on_sale(page, stack), mimetype="text/html")) as sellers_site:
            page.goto(sellers_site.url)
            click(page, "Buy Notes")
        expect(page.get_by_role("banner")).to_contain_text("Example Shop")
        page.get_by_label("USDT on TRON").check()
        fill_in(page, {"Email": "payer@example.com"})
        click(page, "Continue to your wallet")
        fill_in(page, {"Test wallet": "fir"})
        click(page, "Approve")
        expect(heading).to_have_text("You are subscribed")
        expect(page.get_by_role("link", name="Manage your subscription")).to_be_visible()

        receipt = read_mail(page, stack, "Your receipt from Example Shop, number 1")
        (charge,) = [each for each in billing.events() if each.name == "Charged"]
        expect(receipt.get_by_role("row", name="Transaction")).to_contain_text(charge.tx_hash)
        receipt.get_by_role("link", name="View or print the receipt").click()
        for text in ("Receipt 1", "Example Shop", "payer@example.com", "29.99 USDT", "TRON"):
            expect(page.locator("#receipt")).to_contain_text(text)

        page.goto(stack.gateway_url)
        click(page, "Drain fir")
        stack.advance(28 * DAY)
        warning = read_mail(page, stack, "Add 29.99 USDT to keep your Example Shop subscription")
        warning.get_by_role("link", name="See your subscription").click()
        expect(page.locator(".plan")).to_contain_text("Add 29.99 USDT on TRON")
        portal = page.url

        page.goto(stack.gateway_url)
        click(page, "Fund fir")
        stack.advance(3 * DAY)
        read_mail(page, stack, "Your receipt from Example Shop, number 2")
        page.goto(portal)
        expect(page.locator(".plan .badge")).to_have_text("Active")
        expect(page.locator(".plan .note")).to_have_count(0)
        expect(page.locator("#history .money")).to_have_text(["29.99 USDT"] * 2)
        assert billing.balance(billing.treasury) == 2 * PRICE
