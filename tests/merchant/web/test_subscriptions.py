"""Finding a subscription, reading its timeline and acting on it; and the two forms."""

import json

import pytest

from merchant import views
from merchant.web.admin import search, timeline
from merchant.web.admin import subscriptions as listing
from tests.merchant import stubs
from tests.merchant.web.visitor import Visitor
from tests.merchant.world import key_of, on_both_databases

ALWAYS = {"Sign out", "Portal link"}
PLAN_FORM = {
    "name": "Team",
    "gateway_plan_id": "7",
    "chain_id": "139",
    "amount": "99.5",
    "decimals": "6",
}


def listed(page):
    prefix = "/admin/subscriptions/"
    return [link["href"].removeprefix(prefix) for link in page.links if prefix in link["href"]]


@on_both_databases
def test_search_finds_by_any_id_email_name_wallet_or_hash(world, operator):
    details = {"email": "Ops_1@Example.com", "name": "Fir Works", "external_id": "u-17"}
    other = world.active(customer_id=world.post("/customers", email="opsx1@example.com")["id"])
    wanted = world.approved(customer_id=world.post("/customers", **details)["id"])
    world.collect({key_of(wanted): "insufficient balance"})
    world.act(wanted, "retry")
    world.collect()
    (payment,), (intent,) = (world.history(k, wanted) for k in ("payments", "payment_intents"))
    failed, authorization = intent["attempts"][0], wanted["authorization"]
    assert failed["tx_hash"] != payment["tx_hash"]
    for text in (
        *(each["id"] for each in (wanted, payment, intent, failed, authorization)),
        *(wanted["customer_id"], failed["request_id"], key_of(wanted), "u-17"),
        *(" ops_1@example.COM ", "ops_", "fir w", authorization["wallet"].upper()),
        *(payment["tx_hash"], payment["tx_hash"][2:].upper(), failed["tx_hash"]),
        authorization["user_hash"],
    ):
        assert listed(operator.open("/admin/subscriptions", q=text)) == [wanted["id"]], text
    assert listed(operator.open("/admin/subscriptions", q="ops")) == [wanted["id"], other["id"]]
    for text in ("%", "_", "\\", "' OR 1=1 --", "例"):
        assert "Nothing matches" in operator.open("/admin/subscriptions", q=text).text


def test_a_search_that_is_cut_short_says_so(world, operator, monkeypatch):
    monkeypatch.setattr(search, "MOST_MATCHES", 2)
    for name in ("Fir", "Fig", "Fin"):
        world.link(customer_id=world.post("/customers", name=name)["id"])
    assert "Too many match" in operator.open("/admin/subscriptions", q="fi").text
    assert "Too many match" not in operator.open("/admin/subscriptions", q="fir").text


@on_both_databases
def test_paging_keeps_the_filters_in_both_directions(world, operator, monkeypatch):
    monkeypatch.setattr(listing, "PAGE_SIZE", 2)
    plan = world.plan()
    world.active(plan)
    ids = [world.link(plan)["id"] for _ in range(5)][::-1]
    world.link()
    first = operator.open("/admin/subscriptions", status="pending", plan_id=plan["id"], q="")
    last = first.follow("Older").follow("Older")
    again = last.follow("Newer").follow("Newer")
    assert [listed(page) for page in (first, last, last.follow("Newer"), again)] == [
        *(ids[:2], ids[4:], ids[2:4], ids[:2])
    ]
    assert (first.href("Newer"), last.href("Older"), again.href("Newer")) == (None, None, None)


def test_the_timeline_tells_the_story_in_order_with_explorer_links(world, monkeypatch):
    world.restart(MERCHANT_EXPLORERS=json.dumps({"139": "https://scan.example/tx/{hash}"}))
    operator = Visitor(world.app)
    operator.sign_in()
    subscription = world.active()
    page = operator.subscription(subscription)
    story = [
        "Subscription activated",
        "Received 29.99 USDT",
        "Gateway: charge succeeded",
        "Charge went through",
        "Subscription authorized",
        "Gateway: authorization approved",
        "Subscription created",
    ]
    assert sorted(story, key=page.section("timeline").index) == story
    tx_hash = world.history("payments")[0]["tx_hash"]
    assert page.href(f"{tx_hash[:6]}…{tx_hash[-4:]}") == f"https://scan.example/tx/{tx_hash}"

    monkeypatch.setattr(timeline, "PAGE_SIZE", 1)
    pages = [operator.subscription(subscription)]
    while pages[-1].href("Older"):
        pages.append(pages[-1].follow("Older"))
    joined = " ".join(each.section("timeline") for each in pages)
    assert len(pages) == 3
    assert [joined.count(step) for step in story] == [1] * len(story)


def test_each_state_offers_its_own_actions_and_they_work(world, operator):
    subscription = world.link()
    page = operator.subscription(subscription)
    assert set(page.labels) - ALWAYS == {"Fresh payment link", "Cancel subscription"}
    world.deliver(world.gateway.approve(key_of(subscription)))
    world.collect()
    page, live = operator.subscription(subscription), {"Link to change wallet", "Link to revoke"}
    assert set(page.labels) - ALWAYS == {*live, "Pause billing", "Cancel subscription"}

    page = page.press("Pause billing", resume_at="2027-03-01")
    assert world.read(subscription)["resume_at"] == "2027-03-01T00:00:00Z"
    assert set(page.labels) - ALWAYS == {*live, "Resume", "Cancel subscription"}
    page = page.press("Resume").press("Cancel subscription")
    assert world.read(subscription)["effective_end"] == "2027-02-15T00:00:00Z"
    assert set(page.labels) - ALWAYS == {"Reactivate", "End access now", "Link to revoke"}
    page = page.press("Reactivate")
    assert world.status(subscription) == "active"
    page = page.press("Cancel subscription", immediately="yes")
    assert not world.entitlements(subscription)["has_access"]
    assert set(page.labels) - ALWAYS == {"Link to revoke"}
    assert "/unsubscribe?id=" in page.press("Link to revoke").href("Open")
    assert "Your subscriptions" in page.press("Portal link").follow("Open").text


def test_a_failed_payment_is_retried_and_a_held_one_approved(world, operator):
    broke, held = world.approved(), world.approved(auto_pay_limit="10")
    world.collect({key_of(broke): "insufficient balance"})
    assert "balance was too low" in operator.subscription(broke).text
    assert "Above the auto-pay limit" in operator.open("/admin/attention").section("held")
    operator.subscription(broke).press("Retry payment")
    operator.subscription(held).press("Approve 29.99 USDT")
    world.collect()
    assert (world.status(broke), world.status(held)) == ("active", "active")


def test_a_plan_change_is_previewed_before_any_link_is_made(world, operator):
    subscription, team = world.active(), world.plan(name="Team", amount="99")
    preview = operator.subscription(subscription).press("Preview", change="retain_renewal_time")
    assert "99.00 USDT would be on 15 Feb 2027" in preview.section("preview")
    assert world.read(subscription)["pending_plan_id"] is None
    assert "approves Team" in preview.press("Make the link").section("payment-link")
    world.deliver(world.gateway.approve(max(world.gateway.rows)))
    changed = world.read(subscription)
    assert (changed["plan_id"], changed["next_payment_at"]) == (team["id"], "2027-02-15T00:00:00Z")


def test_a_refusal_is_explained_on_the_subscriptions_page(world, operator):
    subscription = world.active()
    stale = operator.subscription(subscription)
    past = stale.press("Pause billing", resume_at="2020-01-01")
    assert (past.status, "Resume on: must be in the future." in past.text) == (400, True)
    world.gateway.intercept = lambda request, answer: stubs.DROP
    down = stale.press("Link to change wallet")
    assert (down.status, "The gateway gave no link" in down.text) == (502, True)
    stale.press("Cancel subscription")
    late = stale.press("Pause billing")
    assert (late.status, "it is cancelled" in late.text) == (409, True)
    assert operator.post(f"/admin/subscriptions/{subscription['id']}/refund").status == 404
    assert operator.post("/admin/subscriptions/sub_0/cancel").status == 404


def test_the_plan_form_creates_changes_and_archives(world, operator):
    typed = {
        "id": "new",
        "quota": "500",
        "features": "api\r\n\r\nreports, daily",
        "retry_days": "2 5",
    }
    plans = operator.open("/admin/new-plan").press("Create plan", **PLAN_FORM, **typed)
    made = world.get("/plans/new")
    assert (made["amount"], made["gateway_plan_id"], made["interval_unit"]) == ("99.50", 7, "month")
    assert (made["quota"], made["retry_days"]) == (500, [2, 5])
    assert made["features"] == ["api", "reports, daily"]
    plans.follow("Team").press("Save")
    assert world.get("/plans/new") == made
    plans.follow("Team").press("Save", quota="", retry_days="", trial_days="14")
    assert world.get("/plans/new") == made | {"quota": None, "retry_days": [], "trial_days": 14}
    archived = plans.follow("Team").press("Archive")
    assert world.get("/plans/new")["archived"]
    archived.follow("Team").press("Restore")
    assert not world.get("/plans/new")["archived"]


@pytest.mark.parametrize(
    ("field", "value", "message"),
    [
        ("amount", "1.0000001", "Amount: has more than the currency's 6 decimal places."),
        ("amount", "", "Amount: is required."),
        ("gateway_plan_id", "seven", "Gateway plan ID: must be"),
        ("retry_days", "3, 1", "Retry days: must be in ascending order."),
        ("grace_days", "", "Grace days: must be a whole number."),
        ("trial_days", "-1", "Trial days: must be at least 0."),
        ("id", "a b/c", "ID: must be up to 64 letters, digits,"),
        ("amount", "1,5", "Amount: must be a number such as 29.99."),
        ("currency", "x" * 33, "Currency: must be at most 32 characters."),
    ],
)
def test_a_bad_plan_names_its_field_and_keeps_what_was_typed(
    world, operator, field, value, message
):
    page = operator.open("/admin/new-plan").press("Create plan", **PLAN_FORM | {field: value})
    assert (page.status, world.get("/plans")["data"]) == (400, [])
    assert message in page.text
    assert page.press("Create plan", **{field: "1"}).href("Team")


@on_both_databases
def test_a_new_link_shows_its_qr_code_and_reuses_the_customer(world, operator):
    world.plan()
    form = operator.open("/admin/new-link")
    page = form.press("Create link", email="Fir@example.com", name="Fir", auto_renew="no")
    (made,) = world.get("/subscriptions")["data"]
    opened = world.app.test_client().get(page.href("Open"))
    assert (opened.location, made["auto_renew"]) == (made["payment_url"], False)
    assert views.qr_code(page.href("Open"))[-60:] in page.response.text
    form.press("Create link", email="fir@example.com")
    form.press("Create link", customer_id=made["customer_id"])
    owners = [each["customer_id"] for each in world.get("/subscriptions")["data"]]
    assert owners == [made["customer_id"]]


def test_a_new_link_that_fails_makes_no_subscription_and_no_second_customer(world, operator):
    world.plan()
    form = operator.open("/admin/new-link")
    assert "Email: is required" in form.press("Create link").text
    assert "No such customer" in form.press("Create link", customer_id="u-1").text
    bad = form.press("Create link", email="a@example.com", return_url="javascript:alert(1)")
    assert (bad.status, world.get("/customers")["data"]) == (400, [])
    world.gateway.intercept = lambda request, answer: stubs.DROP
    down = form.press("Create link", email="a@example.com")
    assert (down.status, world.get("/subscriptions")["data"]) == (502, [])
    world.gateway.intercept = None
    assert down.press("Create link").status == 200
    assert len(world.get("/customers")["data"]) == 1
    world.post("/customers", email="a@example.com")
    assert "several customers have it" in down.press("Create link").text
