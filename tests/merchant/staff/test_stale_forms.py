"""Forms that are sent twice, or from a page that others have made out of date."""

import pytest

from merchant.storage import tables
from tests.merchant.staff.test_accounts import secret_on, signs_in

URL = "https://backend.example/hook"
PLAN = {"name": "A", "gateway_plan_id": "9", "chain_id": "139", "amount": "9", "decimals": "6"}
ANOTHER = {"email": "payer@example.com", "if_subscribed": "allow"}


def rows(world, table):
    with world.context.database.read() as tx:
        return tx.execute(table.select()).all()


@pytest.mark.parametrize(
    ("path", "button", "typed", "table"),
    [
        ("new-customer", "Create customer", {"name": "A"}, tables.customers),
        ("new-product", "Create product", {"name": "A"}, tables.products),
        ("new-plan", "Create plan", PLAN, tables.plans),
        ("new-link", "Create link", ANOTHER, tables.subscriptions),
        ("complimentary", "Give subscription", ANOTHER, tables.subscriptions),
        ("new-endpoint", "Create endpoint", {"url": URL}, tables.endpoints),
        ("developers", "Create key", {"name": "A"}, tables.api_keys),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_form_that_is_sent_twice_makes_one_thing(world, operator, path, button, typed, table):
    world.plan()
    form, before = operator.open(f"/admin/{path}"), len(rows(world, table))
    assert form.press(button, **typed).status == 200
    repeated = form.press(button, **typed)
    assert (repeated.status, "was sent twice" in repeated.text) == (409, True)
    assert len(rows(world, table)) == before + 1
    repeated.press(button, **typed)  # this one is meant
    assert len(rows(world, table)) == before + 2


def test_reload_does_not_drop_the_secret_that_the_backend_still_uses(world, operator):
    id = world.post("/webhook_endpoints", url=URL)["id"]
    page = operator.open(f"/admin/webhook-endpoints/{id}")
    assert "still signs" not in page.text
    assert "still signs" in page.press("Make a new secret").text
    rotated = rows(world, tables.endpoints)
    assert page.press("Make a new secret").status == 409
    assert rows(world, tables.endpoints) == rotated


def test_reload_does_not_replace_the_password_that_was_passed_on(world, operator, hire):
    hire("Support", "read-only")
    page = operator.open("/admin/staff")
    password = secret_on(page.press("Reset password"))
    assert page.press("Reset password").status == 409
    assert signs_in(world, "Support", password)


@pytest.mark.parametrize(
    ("kind", "made", "theirs", "mine"),
    [
        ("customers", {"external_id": " 7 "}, {"metadata": {"seats": 9}}, "name"),
        ("products", {"name": "A", "description": "B\nC"}, {"description": "D"}, "name"),
        ("plans", {"features": ["a", "b"]}, {"features": ["c"], "trial_days": 3}, "name"),
        ("webhook_endpoints", {"url": URL}, {"url": f"{URL}/2"}, "description"),
    ],
)
def test_saving_keeps_what_others_changed_meanwhile(world, operator, kind, made, theirs, mine):
    id = (world.plan(**made) if kind == "plans" else world.post(f"/{kind}", **made))["id"]
    page = operator.open(f"/admin/{kind.replace('_', '-')}/{id}")
    meanwhile = world.call("PATCH", f"/{kind}/{id}", theirs)
    refused = page.press("Save", **{mine: "x" * 3000})
    assert refused.status == 400
    refused.press("Save", **{mine: "Edited"})
    assert world.get(f"/{kind}/{id}") == meanwhile | {mine: "Edited"}


@pytest.mark.parametrize(
    ("path", "button", "typed", "advice"),
    [
        ("developers", "Create key", {"name": "A"}, "revoke that key"),
        ("staff", "Create account", {"name": "A"}, "reset it"),
        ("new-endpoint", "Create endpoint", {"url": URL}, "Replace the secret"),
    ],
)
def test_double_click_says_how_to_replace_the_secret_that_it_hid(
    operator, path, button, typed, advice
):
    form = operator.open(f"/admin/{path}")
    form.press(button, **typed)
    assert advice in form.press(button, **typed).text
