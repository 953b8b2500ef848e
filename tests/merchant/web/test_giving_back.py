"""The dashboard's forms for refunds, free days and complimentary subscriptions."""

from tests.merchant.stubs import TOKEN
from tests.merchant.web.visitor import portal_url

HASH = "0x" + "ab" * 32


def refund_page(world, operator, subscription):
    return operator.open(
        f"/admin/payments/{world.history('payments', subscription)[0]['id']}/refunds"
    )


def test_refund_page_gives_the_address_the_token_and_what_is_left(world, operator):
    subscription = world.active()
    assert "has not listed its contract" in refund_page(world, operator, subscription).text
    world.run("chains")
    page = refund_page(world, operator, subscription).press(
        "Record refund", amount="9.99", tx_hash=f" {HASH} ", reason="<b>Outage</b>"
    )
    for value in (subscription["authorization"]["wallet"], TOKEN, "20.00"):
        assert f'readonly value="{value}"' in page.response.text
    assert "9.99 USDT on 15 Jan 2027 Not checked" in page.section("refunds")
    assert "<b>Outage</b>" in page.section("refunds")
    assert world.status(subscription) == "active"

    page = page.press("Record refund", end_access="yes")
    assert "Nothing is left to refund" in page.text
    assert "Record refund" not in page.labels
    assert not world.entitlements(subscription)["has_access"]

    assert "9.99 USDT is left" in page.press("Void").section("send")


def test_refused_refund_keeps_what_was_typed(world, operator):
    page = refund_page(world, operator, world.active())
    for typed, status, words in [
        ({"amount": "30"}, 409, "Only 29.99 USDT of this payment is left to refund."),
        ({"amount": "1,5"}, 400, "Amount: must be a number such as 29.99."),
        ({"tx_hash": "0x12"}, 400, "64 hex digits"),
    ]:
        refused = page.press("Record refund", reason="Ticket 4711", **typed)
        assert (refused.status, words in refused.text) == (status, True), refused.text
        assert 'value="Ticket 4711"' in refused.response.text
    assert world.history("refunds") == []


def test_double_click_records_one_refund_and_gives_the_days_once(world, operator):
    subscription = world.active()
    page = refund_page(world, operator, subscription)
    assert [page.press("Record refund", amount="5").status for _ in range(2)] == [200, 409]
    assert len(world.history("refunds")) == 1

    page = operator.open(f"/admin/subscriptions/{subscription['id']}/extend")
    assert "which ends on 15 Feb 2027" in page.text
    assert [page.press("Give free days", days="7").status for _ in range(2)] == [200, 409]
    assert world.read(subscription)["next_payment_at"] == "2027-02-22T00:00:00Z"


def test_free_days_page_says_why_none_can_be_given(world, operator):
    page = operator.open(f"/admin/subscriptions/{world.link()['id']}/extend")
    assert "the subscription has not started" in page.text
    assert "Give free days" not in page.labels


def test_complimentary_subscription_is_given_once_and_its_portal_asks_for_no_money(
    world, operator, customer
):
    world.plan(customer_can_pause=True)
    page = operator.open("/admin/complimentary")
    refused = page.press("Give subscription", email="payer@example.com", cancel_at="2026-01-01")
    assert (refused.status, world.history("customers")) == (400, [])
    given = [page.press("Give subscription", email="payer@example.com") for _ in range(2)]
    assert [each.status for each in given] == [200, 409]
    (subscription,) = world.history("subscriptions")
    assert (subscription["status"], subscription["complimentary"]) == ("active", True)

    portal = customer.open(portal_url(world, subscription))
    assert "Complimentary" in portal.text
    assert "29.99" not in portal.text
    assert portal.labels == []
