"""Every route is tried by everyone, so that a new one cannot be forgotten."""

import re
from urllib.parse import quote, urlsplit

import pytest

from merchant.rules.mail import MailKind
from merchant.web import guard
from tests.merchant.staff.conftest import bearer
from tests.merchant.web.visitor import Visitor, portal_url

# Adding a route outside /v1 and /admin means deciding here how it is protected.
WITHOUT_STAFF_SIGN_IN = {
    "open": {"", "assets", "buy", "healthz", "openapi.json"},
    "signature": {
        "callbacks",
        "pay",
        "portal",
        "receipt",
        "receipts",
        "subscribed",
        "unsubscribed",
    },
    "token": {"metrics"},
}
OWN_BUSINESS = {"/admin/sign-in", "/admin/sign-out", "/admin/account"}
FOR_ADMINS = re.compile(r"/api[_-]keys|/staff|/erase$")
LISTS = (
    *("customers", "events", "payment_intents", "payments", "plans", "products", "refunds"),
    *("subscriptions", "webhook_endpoints"),
)


def routes(world, section):
    for rule in world.app.url_map.iter_rules():
        if rule.rule.split("/")[1] == section:
            for method in rule.methods - {"HEAD", "OPTIONS"}:
                yield method, rule.rule


def paths(rule, ids=("x",)):
    """The rule with each of its choices, and each of these in place of its ID."""
    if choice := re.search(r"<any\((.*?)\):\w+>", rule):
        for each in choice[1].split(", "):
            yield from paths(rule.replace(choice[0], each.strip("'\"")), ids)
    else:
        yield from {re.sub(r"<.*?>", id, rule) for id in ids}


def calls(world, section):
    found = [(method, path) for method, rule in routes(world, section) for path in paths(rule)]
    assert len(found) > 30
    return found


def test_every_route_is_for_staff_or_is_known_to_be_public(world):
    sections = {rule.rule.split("/")[1] for rule in world.app.url_map.iter_rules()}
    public = set().union(*WITHOUT_STAFF_SIGN_IN.values())
    assert sections - public == {"v1", "admin"}
    assert public >= {*guard.OPEN, *guard.CUSTOMER_PAGES}


def test_route_that_nobody_has_classified_is_refused(world):
    world.app.add_url_rule("/export", "forgotten", lambda: "everything")
    assert world.app.test_client().get("/export").status_code == 403


def test_api_refuses_strangers_and_holds_each_key_to_its_scope(world):
    read, write, client = bearer(world, "read"), bearer(world, "write"), world.app.test_client()
    for method, path in calls(world, "v1"):
        stranger, reader, writer = (
            client.open(path, method=method, headers=headers).status_code
            for headers in ({}, read, write)
        )
        for_admins = bool(FOR_ADMINS.search(path))
        expected = 401, for_admins or method != "GET", for_admins
        assert (stranger, reader == 403, writer == 403) == expected, (method, path)
        assert world.request(method, path.removeprefix("/v1")).status_code not in (401, 403)


def test_dashboard_refuses_strangers_and_lets_readers_change_nothing(world, hire):
    stranger, reader = Visitor(world.app).client, hire("Reader", "read-only")
    token = reader.open("/admin/plans").buttons[0]["form"]["values"]["csrf_token"]
    for method, path in calls(world, "admin"):
        if path != "/admin/sign-in":
            assert "/admin/sign-in" in stranger.open(path, method=method).location, path
        is_form = path.startswith("/admin/new-")
        if path not in OWN_BUSINESS and (method != "GET" or FOR_ADMINS.search(path) or is_form):
            refused = reader.client.open(path, method=method, data={"csrf_token": token})
            assert (refused.status_code, "read-only" in refused.text) == (403, True), path


def test_key_does_not_open_the_dashboard(world):
    secret = bearer(world, "write")["Authorization"].removeprefix("Bearer ")
    assert Visitor(world.app).sign_in(secret).status == 403


@pytest.fixture
def business(world):
    """Links that act, wherever one can be: returns all IDs, and the links' secrets."""
    world.restart(MERCHANT_NAME="Example Shop")
    hook = world.post("/webhook_endpoints", url="https://backend.example/hook/path-with-a-token")
    product = world.post("/products", name="App", for_sale=True)
    plan = world.plan(product_id=product["id"])
    pending, active = world.link(plan), world.active(plan)
    portal = portal_url(world, active, return_url="https://shop.example/")
    change = world.act(active, "items", plan_id=world.plan(gateway_plan_id=8)["id"])
    revoke = world.act(active, "unsubscribe_link")["url"]
    moved = portal.replace("http://localhost", "https://former.example")
    kept = {"portal": portal, "moved": moved, "escaped": quote(portal, safe=""), revoke: revoke}
    world.call("PATCH", f"/subscriptions/{active['id']}", {"metadata": kept})
    world.call("PATCH", f"/customers/{active['customer_id']}", {"metadata": kept})
    (payment,) = world.history("payments")
    world.post(f"/payments/{payment['id']}/refunds", amount="1", reason=portal)
    world.run("receipts")
    links = [pending["payment_url"], change["payment_url"], revoke]
    secrets = [portal.rpartition(".")[2], "path-with-a-token", "data:image/svg"]
    secrets += [each.removeprefix("https://pay.example").partition("&")[0] for each in links]
    lists = {name: name for name in LISTS} | {
        "deliveries": f"webhook_endpoints/{hook['id']}/deliveries"
    }
    ids = {name: [each["id"] for each in world.history(path)] for name, path in lists.items()}
    return ids | {"mail": list(MailKind)}, secrets


def everything(world, client, section, ids, headers=None):
    """The text of every GET, for every object."""
    seen = {}
    for method, rule in routes(world, section):
        noun = [*rule.split("/"), ""][2].replace("-", "_")
        for path in paths(rule, ids.get(noun) or ["x"]) if method == "GET" else ():
            reply = client.get(path, headers=headers)
            assert reply.status_code < 500, path
            seen[path] = reply.text + reply.headers.get("Location", "")
    return seen


def shown(secrets, pages):
    signed = re.compile(r"/(?:portal|subscribed|unsubscribed)/\S+\.[0-9a-f]{40}")
    found = {(each, path) for each in secrets for path, text in pages.items() if each in text}
    return found | {("signed", path) for path, text in pages.items() if signed.search(text)}


def test_read_key_sees_no_link_that_acts(world, business):
    (ids, secrets), client = business, world.app.test_client()
    as_writer = everything(world, client, "v1", ids, bearer(world, "write"))
    assert {each for each, _ in shown(secrets, as_writer)} == {*secrets, "signed"}
    assert shown(secrets, everything(world, client, "v1", ids, bearer(world, "read"))) == set()


def test_read_only_staff_see_no_link_that_acts(world, business, hire):
    ids, secrets = business
    as_admin = everything(world, hire("Admin", "admin").client, "admin", ids)
    assert {each for each, _ in shown(secrets, as_admin)} == {*secrets, "signed"}
    reader = hire("Reader", "read-only").client
    as_reader = everything(world, reader, "admin", ids)
    (receipt,) = set(re.findall(r"/receipts/[\w.]+", "".join(as_reader.values())))
    as_reader[receipt] = reader.get(receipt).text
    assert shown(secrets, as_reader) == set()
    forms = {
        each for text in as_reader.values() for each in re.findall(r"<form [^>]*post[^>]*", text)
    }
    assert {urlsplit(re.search('action="(.*?)"', each)[1]).path for each in forms} <= OWN_BUSINESS


def test_reader_s_export_is_whole_but_for_the_links(world, hire):
    subscription = world.active()
    link = portal_url(world, subscription)
    world.call("PATCH", f"/customers/{subscription['customer_id']}", {"external_id": link})
    admin, reader = (hire(role, role).open("/admin/payments") for role in ("admin", "read-only"))
    whole = admin.follow("Export CSV").response.text
    assert link in whole
    hidden = whole.replace(link, "http://localhost/portal/[hidden]")
    assert reader.follow("Export CSV").response.text == hidden
