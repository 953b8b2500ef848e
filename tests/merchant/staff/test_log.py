"""Who made each change: in events, on the timeline and in the log."""

import re
from html import unescape

import pytest

from merchant.storage import activity, controls, tables
from merchant.storage.records import LogEntry
from tests.merchant.staff.conftest import bearer
from tests.merchant.web.visitor import portal_url
from tests.merchant.world import key_of, on_both_databases


def entries(world):
    with world.context.database.read() as tx:
        found = sorted(tx.find(LogEntry), key=lambda each: each.id)
    return [(each.action, each.by.label) for each in found]


def found(page):
    assert page.status == 200
    return [unescape(each) for each in re.findall(r"<td>\s*<b>(.*?)</b>", page.response.text)]


def test_each_kind_of_cancel_names_who_made_it(world, hire, customer):
    plan, admin = world.plan(), hire("Owner", "admin")
    by_staff, by_key, by_payer, by_gateway, by_schedule = all = [
        world.active(plan) for _ in "12345"
    ]
    admin.post(f"/admin/subscriptions/{by_staff['id']}/cancel")
    world.call("POST", f"/subscriptions/{by_key['id']}/cancel", headers=bearer(world, "write"))
    customer.open(portal_url(world, by_payer)).follow("Cancel subscription").press(
        "Cancel subscription"
    )
    world.deliver(world.gateway.revoke(key_of(by_gateway)))
    world.call("PATCH", f"/subscriptions/{by_schedule['id']}", {"cancel_at": "2027-01-16"})
    world.wait(days=2)

    types = ["staff", "api_key", "payer", "gateway", "schedule"]
    labels = ["Owner", "Key backend", "Customer", "Gateway", "Schedule"]
    events = world.history("events", type="subscription.cancelled")
    assert [each["actor"]["type"] for each in events] == types
    assert [world.read(each)["cancelled_by"] for each in all] == types
    assert [by for action, by in entries(world) if action == "subscription.cancelled"] == labels
    assert "Key backend" in admin.subscription(by_key).section("timeline")


def test_what_time_did_is_not_put_down_to_the_request_that_noticed(world):
    subscription = world.active(cancel_at="2027-01-16")
    world.clock.time += 2 * 86400
    world.call("PATCH", f"/subscriptions/{subscription['id']}", {"metadata": {"a": 1}})
    expected = [("subscription.cancelled", "Schedule"), ("subscription.updated", "API token")]
    assert entries(world)[-2:] == expected


def test_changes_that_send_no_event_are_logged_once_and_refusals_not_at_all(world, operator, cli):
    plan = world.plan()
    world.call("PATCH", f"/plans/{plan['id']}", {"name": "Plus"})
    assert world.request("PATCH", f"/plans/{plan['id']}", {"name": ""}).status_code == 400
    world.call("DELETE", f"/plans/{plan['id']}")
    operator.post(f"/admin/plans/{plan['id']}/restore")
    operator.post("/admin/attention/hold-billing", reason="a check")
    cli("billing", "release", env={"LOGNAME": "deploy", "SUDO_USER": None})
    cli("run-once")
    assert entries(world) == [
        ("plan.created", "API token"),
        ("plan.updated", "API token"),
        ("plan.archived", "API token"),
        ("plan.restored", "Shared password"),
        ("billing.hold", "Shared password"),
        ("billing.release", "Command line (deploy)"),
    ]


def test_change_is_not_stored_without_its_entry(world, operator, cli, monkeypatch):
    plan = world.plan()["id"]

    def stored():
        with world.context.database.read() as tx:
            rows = [tx.execute(each.select()).all() for each in (tables.plans, tables.products)]
            return rows, controls.current_hold(tx)

    def crash(*_):
        raise OSError("the disk is full")

    before = stored()
    monkeypatch.setattr(activity, "record", crash)
    assert operator.post(f"/admin/plans/{plan}/archive").status == 500
    assert operator.post("/admin/new-product", name="App").status == 500
    assert operator.post("/admin/attention/hold-billing", reason="a check").status == 500
    assert world.request("DELETE", f"/plans/{plan}").status_code == 500
    with pytest.raises(OSError, match="full"):
        cli("billing", "hold")
    assert stored() == before


def test_link_that_the_gateway_refuses_is_not_logged(world, operator, customer):
    subscription = world.active()
    portal, before = customer.open(portal_url(world, subscription)), entries(world)
    world.gateway.intercept = lambda *_: (400, {"code": 400, "msg": "refused"})
    values = {"customer_id": subscription["customer_id"], "if_subscribed": "allow"}
    assert operator.post("/admin/new-link", plan_id=subscription["plan_id"], **values).status >= 500
    assert portal.press("Change wallet").status >= 500
    assert entries(world) == before


def test_form_s_entry_names_its_object_and_the_fields_that_changed(world, operator):
    made = operator.post("/admin/new-product", name="App", description="Old")
    operator.open(made.response.location).press("Save", description="New", preview="yes")
    (product,) = world.history("products")
    with world.context.database.read() as tx:
        logged = sorted(tx.find(LogEntry), key=lambda each: each.id)
    assert [(each.action, each.object_id, each.detail) for each in logged] == [
        ("product.created", product["id"], "Dashboard"),
        ("product.updated", product["id"], "Dashboard: description"),
    ]


@on_both_databases
def test_log_is_searched_by_customer_id_person_change_and_day(world, operator):
    plan = world.plan()
    id = world.post("/customers", email="payer@example.com")["id"]
    theirs, other = world.link(plan, customer_id=id), world.link(plan)
    headers = bearer(world, "write", "<i>shop</i>")
    world.clock.time += 86400
    world.call("POST", f"/subscriptions/{theirs['id']}/cancel", headers=headers)
    key = world.history("api_keys")[0]["id"]

    def search(**query):
        return found(operator.open("/admin/log", **query))

    cancelled, made = ["Subscription cancelled"], ["Subscription created"]
    assert search(q="PAYER@") == [*cancelled, *made, "Customer created"]
    assert search(q="payer@", action="subscription.created") == search(q=other["id"]) == made
    assert search(q=plan["id"]) == ["Plan created"]
    assert search(q="cancel") == search(q="<i>SHOP") == search(actor=f"api_key {key}") == cancelled
    assert search(since="2027-01-16") == cancelled
    assert search(through="2027-01-15") == search()[1:] == search(actor="api_key")
    assert (
        search(q="cancel", actor="api_key") == search(q="%") == search(through="0001-01-01") == []
    )
    assert "Key <i>shop</i>" in operator.open("/admin/log").text


def test_log_is_paged_both_ways_across_actions(world, operator):
    for number in range(14):
        id = world.post("/products", name=f"P{number}")["id"]
        world.call("PATCH", f"/products/{id}", {"name": "Q"})
    first = operator.open("/admin/log", actor="api_key")
    second = first.follow("Older")
    assert found(first) + found(second) == ["Product updated", "Product created"] * 14
    assert (second.href("Older"), second.follow("Newer").text) == (None, first.text)


def test_keys_of_one_name_are_told_apart(world, operator):
    for _ in "12":
        world.call("POST", "/customers", {}, headers=bearer(world, "write"))
    html = operator.open("/admin/log", actor="api_key unused").response.text
    assert len(set(re.findall(r">(Key backend.*)</option>", html))) == 2
    assert " selected>Someone who has changed nothing" in html


def test_entry_links_to_its_object_by_name_while_that_exists(world, operator):
    world.plan(name="Team")
    hook = world.post("/webhook_endpoints", url="https://backend.example/hook")
    page = operator.open("/admin/log")
    assert {page.follow(name).status for name in ("Team", "https://backend.example")} == {200}
    world.call("DELETE", f"/webhook_endpoints/{hook['id']}")
    assert not [each for each in operator.open("/admin/log").links if hook["id"] in each["href"]]


@pytest.mark.parametrize(
    "query",
    [
        {"since": "yesterday"},
        {"since": "2027-01-02", "through": "2027-01-01"},
        {"q": "\0"},
        {"actor": "x" * 300},
    ],
)
def test_bad_search_is_refused(operator, query):
    assert operator.open("/admin/log", **query).status == 400
