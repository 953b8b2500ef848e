"""Who gets into the dashboard, and what every page tells the browser."""

import re
from concurrent.futures import ThreadPoolExecutor

import pytest

from merchant.storage import tables
from merchant.web.admin import sessions
from tests.merchant.web.visitor import Visitor, portal_url
from tests.merchant.world import API_TOKEN, on_both_databases

PASSWORD = "correct horse bättery"


def is_signed_in(visitor):
    return visitor.client.get("/admin/plans").status_code == 200


def let_time_pass(world, table, seconds):
    with world.context.database.write() as tx:
        tx.execute(table.update().values(expires_at=table.c.expires_at - seconds))


def guarded_routes(world, subscription):
    for rule in world.app.url_map.iter_rules():
        if rule.rule.startswith("/admin") and "sign-in" not in rule.rule:
            path = re.sub(r"<any\((\w+).*?>", r"\1", rule.rule.replace("<action>", "cancel"))
            path = path.replace("<id>", subscription["id"])
            yield from ((method, path) for method in rule.methods & {"GET", "POST"})


def test_without_sign_in_no_route_shows_or_changes_anything(world, customer):
    subscription = world.active()
    routes = list(guarded_routes(world, subscription))
    assert len(routes) > 12
    bearer = {"Authorization": f"Bearer {API_TOKEN}"}
    customer.open("/admin")  # which gives it the sign-in form's cookie
    for method, path in routes:
        response = customer.client.open(path, method=method, headers=bearer)
        assert (response.status_code, response.location[:14]) == (303, "/admin/sign-in"), path
        assert subscription["customer_id"] not in response.text
    assert world.status(subscription) == "active"


def test_no_form_is_accepted_without_this_sessions_csrf_token(world, operator):
    subscription, other = world.active(), Visitor(world.app)
    theirs = other.sign_in().buttons[0]["form"]["values"]
    assert theirs["csrf_token"]
    for method, path in guarded_routes(world, subscription):
        for values in ({}, {"csrf_token": "é"}, theirs) if method == "POST" else ():
            assert operator.client.post(path, data=values).status_code == 403, path
    assert world.status(subscription) == "active"


def test_sign_in_needs_its_csrf_token_too(customer):
    assert customer.client.post("/admin/sign-in", data={"password": API_TOKEN}).status_code == 403
    assert customer.sign_in(csrf_token="0" * 64).status == 403
    assert not is_signed_in(customer)


def test_a_form_that_the_browser_calls_cross_site_is_refused(world, customer):
    subscription = world.active()
    url = f"{portal_url(world, subscription)}/{subscription['id']}/cancel"
    assert customer.client.post(url, headers={"Sec-Fetch-Site": "cross-site"}).status_code == 403
    assert world.status(subscription) == "active"


def test_a_password_replaces_the_api_token_and_ends_every_session(world, operator):
    cookie = operator.client.get_cookie("paycycle_session", path="/admin").value
    world.restart(MERCHANT_ADMIN_PASSWORD=PASSWORD)
    visitor = Visitor(world.app)
    visitor.client.set_cookie("paycycle_session", cookie, path="/admin")
    assert not is_signed_in(visitor)
    assert "password is wrong" in visitor.sign_in(API_TOKEN).text
    visitor.sign_in(PASSWORD)
    assert is_signed_in(visitor)


@on_both_databases
def test_a_session_holds_on_another_host_until_sign_out(world, operator):
    cookie = operator.client.get_cookie("paycycle_session", path="/admin").value
    world.restart()
    here, copy = Visitor(world.app), Visitor(world.app)
    for visitor in (here, copy):
        visitor.client.set_cookie("paycycle_session", cookie, path="/admin")
    assert is_signed_in(copy)
    here.open("/admin").press("Sign out")
    assert not is_signed_in(copy)


def test_a_session_lasts_twelve_hours_whatever_the_test_clock_does(world, operator):
    world.wait(days=400)
    let_time_pass(world, tables.sessions, 11 * 3600)
    assert is_signed_in(operator)
    let_time_pass(world, tables.sessions, 3600)
    assert not is_signed_in(operator)


def test_the_cookie_from_before_sign_in_never_becomes_a_session(world, customer):
    customer.open("/admin")
    planted = customer.client.get_cookie("paycycle_session", path="/admin").value
    customer.sign_in()
    customer.client.set_cookie("paycycle_session", planted, path="/admin")
    assert not is_signed_in(customer)


@on_both_databases
def test_five_wrong_guesses_shut_an_address_out_on_every_host_for_a_while(world):
    def guess(_):
        return Visitor(world.app).sign_in("wrong").status

    with ThreadPoolExecutor(8) as pool:
        assert sorted(pool.map(guess, range(8))) == [403] * 5 + [429] * 3
    world.restart()
    refused = Visitor(world.app).sign_in()
    assert refused.status == 429
    assert 0 < int(refused.response.headers["Retry-After"]) <= 900
    assert Visitor(world.app, "127.0.0.2").sign_in().status == 200
    let_time_pass(world, tables.sign_in_tries, 900)
    assert Visitor(world.app).sign_in().status == 200


def test_strangers_cannot_lock_out_a_browser_that_has_signed_in_before(
    world, operator, monkeypatch
):
    monkeypatch.setattr(sessions, "TRIES_BY_STRANGERS", 4)
    operator.open("/admin").press("Sign out")
    statuses = [Visitor(world.app, f"127.0.1.{n}").sign_in("wrong").status for n in range(4)]
    assert statuses == [403, 403, 403, 429]
    forger = Visitor(world.app)
    forger.client.set_cookie("paycycle_device", "a.b", path="/admin")
    assert forger.sign_in().status == 429
    assert operator.sign_in().status == 200
    operator.open("/admin").press("Sign out")
    assert [operator.sign_in("wrong").status for _ in range(6)] == [403] * 5 + [429]


def test_addresses_in_one_ipv6_network_share_their_tries(world):
    statuses = [Visitor(world.app, f"2001:db8::{n}").sign_in("wrong").status for n in range(6)]
    assert statuses == [403] * 5 + [429]


@pytest.mark.parametrize(
    ("url", "secure"), [("http://localhost", False), ("https://localhost", True)]
)
def test_cookies_are_secure_exactly_when_the_public_url_is_https(world, url, secure):
    world.restart(MERCHANT_PUBLIC_URL=url)
    subscription, visitor = world.active(), Visitor(world.app)
    form = visitor.open("/admin")
    signed_in = form.press("Sign in", password=API_TOKEN, follow=False)
    left = visitor.open(portal_url(world, subscription)).press("Change wallet", follow=False)
    cookies = [c for p in (form, signed_in, left) for c in p.response.headers.getlist("Set-Cookie")]
    assert len(cookies) == 4
    for cookie in cookies:
        assert "HttpOnly" in cookie
        assert "SameSite=Lax" in cookie
        assert ("; Secure" in cookie) is secure


@pytest.mark.parametrize(
    ("wanted", "reached"),
    [
        ("/admin/subscriptions?status=active", "/admin/subscriptions?status=active"),
        ("//elsewhere.example", "/admin"),
        ("/admin/..//elsewhere.example", "/admin"),
        ("/admin\r\nX: y", "/admin"),
    ],
)
def test_sign_in_returns_only_to_a_page_of_the_dashboard(customer, wanted, reached):
    form = customer.open("/admin/sign-in", next=wanted)
    assert form.press("Sign in", password=API_TOKEN, follow=False).response.location == reached


def test_every_page_and_error_is_html_with_the_protective_headers(world, operator):
    answers = {
        "/admin": 200,
        "/admin/": 200,
        "/admin/nowhere": 404,
        "/admin/sign-out": 405,
        "/admin/subscriptions/sub_0": 404,
        "/admin/subscriptions?status=lost": 400,
        "/admin/subscriptions?q=%00": 400,
        f"/admin/subscriptions?q={'x' * 255}": 400,
        "/admin?range=7y": 400,
        portal_url(world, world.active()): 200,
        "/portal/": 404,
        "/subscribed/x": 404,
    }
    for url, status in answers.items():
        response = operator.client.get(url)
        assert (response.status_code, response.mimetype) == (status, "text/html"), url
        policy = response.headers["Content-Security-Policy"]
        assert policy.startswith("default-src 'none';")
        assert not re.search("script|unsafe", policy)
        assert response.headers["Cache-Control"] == "no-store"
        assert response.headers["Referrer-Policy"] == "no-referrer"
    assert operator.client.get("/v1/nowhere").json["error"]["code"] == "not_found"
    assert operator.post("/admin/new-plan", name="x" * 70_000).status == 413


def test_a_crash_shows_a_page_that_gives_nothing_away(world, operator):
    with world.context.database.write() as tx:
        tx.execute(tables.controls.insert(), {"id": "signer_status", "value": {"chains": 7}})
    page = operator.open("/admin")
    assert (page.status, page.response.mimetype) == (500, "text/html")
    assert "the cause is in the log" in page.text


def test_under_a_path_prefix_every_link_form_and_cookie_keeps_it(world):
    subscription = world.active()
    world.restart(MERCHANT_PUBLIC_URL="http://localhost/billing")
    visitor = Visitor(world.app)
    listing = visitor.open("/billing/admin/subscriptions").press("Sign in", password=API_TOKEN)
    assert visitor.client.get_cookie("paycycle_session", path="/billing/admin")
    detail = listing.follow(subscription["customer_id"])
    for page in (detail, detail.follow("Overview"), visitor.open(portal_url(world, subscription))):
        paths = re.findall(r'(?:href|src|action)="(/[^"]*)', page.response.text)
        assert {path.split("/")[1] for path in paths} == {"billing"}
    with visitor.client.get("/billing/assets/pages.css") as stylesheet:
        assert stylesheet.mimetype == "text/css"
