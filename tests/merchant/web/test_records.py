"""The pages for payments, customers and products, and a subscription's history."""

import csv
import io
import re

import pytest

from merchant.web.admin import customers, payments
from tests.merchant import stories
from tests.merchant.mail import post
from tests.merchant.mail.server import MailServer
from tests.merchant.web.visitor import Visitor
from tests.merchant.world import key_of, on_both_databases


def payers(page):
    return [each["label"] for each in page.links if "/admin/subscriptions/" in each["href"]]


def headlines(page):
    return re.findall(r"<summary>\s*<strong>(.*?)</strong>", page.response.text)


def join(world, name, plan=None):
    customer = world.post("/customers", name=name, email=f"{name.lower()}@example.com")
    return world.active(plan, customer_id=customer["id"])


def test_the_bare_address_leads_to_the_dashboard(operator, customer):
    assert operator.open("/").response.request.path == "/admin"
    assert "Sign in" in customer.open("/").labels


def test_empty_lists_say_so(operator):
    for name in ("payments", "customers", "products"):
        assert f"No {name} yet" in operator.open("/admin").follow(name.title()).text


@on_both_databases
def test_payments_are_filtered_and_exported_alike(world, operator):
    monthly = world.plan()
    join(world, "Fir", monthly)
    world.wait(days=1, seconds=86_399)
    join(world, "Fig", monthly)
    world.wait(seconds=1)
    join(world, "Elm", world.plan(chain_id=136, chain_family="tvm"))
    for filters, names in [
        ({"plan_id": ""}, ["Elm", "Fig", "Fir"]),
        ({"since": "2027-01-16", "through": "2027-01-16"}, ["Fig"]),
        ({"since": "2027-01-17"}, ["Elm"]),
        ({"customer": " FIR@example.com"}, ["Fir"]),
        ({"customer": "el"}, ["Elm"]),
        ({"plan_id": monthly["id"]}, ["Fig", "Fir"]),
        ({"chain_id": "136"}, ["Elm"]),
    ]:
        page = operator.open("/admin/payments", **filters)
        assert payers(page) == names, filters
        export = operator.client.get(page.href("Export CSV"))
        assert len(list(csv.DictReader(io.StringIO(export.text)))) == len(names), filters
    assert "Nothing matches" in operator.open("/admin/payments", since="2028-01-01").text


@pytest.mark.parametrize(
    ("filters", "message"),
    [
        ({"since": "soon"}, "First day: must be a date such as 2027-01-31."),
        ({"since": "2027-02-01", "through": "2027-01-01"}, "Last day: must not be before"),
        ({"customer": "fi"}, "Customer: several customers match"),
        ({"customer": "%"}, "Customer: no customer has this"),
        ({"chain_id": "x"}, "Chain ID: must be"),
    ],
)
def test_a_bad_filter_is_named_and_exports_nothing(world, operator, filters, message):
    for name in ("Fir", "Fig"):
        world.post("/customers", name=name)
    page = operator.open("/admin/payments", **filters)
    assert (page.status, message in page.text) == (400, True)
    assert operator.open("/admin/payments.csv", **filters).status == 400


def test_customers_who_share_an_address_are_offered_to_choose_from(world, operator):
    plan = world.plan()
    for name in ("Fir", "Elm"):
        made = world.post("/customers", name=name, email="payer@example.com")
        world.active(plan, customer_id=made["id"])
    page = operator.open("/admin/payments", customer="payer@example.com", plan_id=plan["id"])
    assert plan["id"] in page.href("Elm")
    assert [payers(page.follow(name)) for name in ("Fir", "Elm")] == [["Fir"], ["Elm"]]


@on_both_databases
def test_a_name_in_any_script_is_found_in_any_case(world, operator):
    plan = world.plan()
    for name, typed in [("Ель Тест", "ель т"), ("Érable", "e\u0301RABLE"), ("ΔΡΥΣ", "δρυς")]:
        world.active(plan, customer_id=world.post("/customers", name=name)["id"])
        assert operator.open("/admin/customers", q=typed).href(name)
        assert payers(operator.open("/admin/payments", customer=typed)) == [name]


def test_a_receipts_number_and_a_refund_find_their_subscription(world, operator):
    join(world, "Elm")
    join(world, "Fir")
    world.run("receipts")
    paid = world.history("payments")[-1]
    refund = world.post(f"/payments/{paid['id']}/refunds", amount="1", tx_hash="ab" * 32)
    for typed in (paid["receipt_number"], refund["id"], refund["tx_hash"]):
        assert payers(operator.open("/admin/subscriptions", q=typed)) == ["Fir"], typed


def test_payments_page_both_ways_and_keep_their_filter(world, operator, monkeypatch):
    monkeypatch.setattr(payments, "PAGE_SIZE", 2)
    plan = world.plan()
    join(world, "Other")
    for name in "ABC":
        join(world, name, plan)
    first = operator.open("/admin/payments", plan_id=plan["id"])
    last = first.follow("Older")
    assert list(map(payers, (first, last, last.follow("Newer")))) == [["C", "B"], ["A"], ["C", "B"]]
    assert (first.href("Newer"), last.href("Older")) == (None, None)


@on_both_databases
def test_a_customer_is_found_shown_and_edited(world, operator):
    subscription = join(world, "Fir")
    world.post("/customers", name="Elm", external_id="taken")
    path = f"/customers/{subscription['customer_id']}"
    before = world.call("PATCH", path, {"phone": "1", "metadata": {"é": [2**70, None]}})
    assert operator.open("/admin/customers", q="el").href("Elm")
    found = operator.open("/admin/customers", q=subscription["authorization"]["wallet"])
    assert found.href("Elm") is None
    page = found.follow("Fir")
    assert "Pro 29.99 USDT per month Active" in page.section("subscriptions")
    assert "15 Jan to 15 Feb 2027 29.99 USDT" in page.section("payments")

    page.press("Save")
    assert world.get(path) == before
    for field, text, message in [
        ("external_id", "taken", "Another customer has this"),
        ("email", "fir", "Email: must be an address"),
        ("metadata", "seats: 5", "Metadata: must be a JSON object"),
        ("metadata", "[" * 5000, "Metadata: must be a JSON object"),
    ]:
        refused = page.press("Save", name="Typed", **{field: text})
        assert message in refused.text
        assert 'value="Typed"' in refused.response.text
    assert world.get(path) == before
    page.press("Save", email="new@example.com", phone="", metadata="")
    assert world.get(path) == before | {"email": "new@example.com", "phone": None, "metadata": {}}
    assert "Your subscriptions" in page.press("Portal link").follow("Open").text
    archived = page.press("Archive")
    assert world.get(path)["archived"]
    archived.press("Restore")
    assert not world.get(path)["archived"]


def test_a_customers_subscriptions_are_paged_also_after_a_form(world, operator, monkeypatch):
    monkeypatch.setattr(customers, "SUBSCRIPTIONS_SHOWN", 1)
    id = world.link(world.plan(name="First"))["customer_id"]
    world.link(customer_id=id)
    page = operator.open(f"/admin/customers/{id}").press("Portal link")
    assert "First" in page.follow("Older").section("subscriptions")


def test_a_customer_with_an_invisible_name_still_has_a_link(world, operator):
    world.post("/customers", name=" \u200b", email="payer@example.com")
    assert operator.open("/admin/customers").href("payer@example.com")


def test_plans_of_one_name_are_told_apart_in_every_list(world, operator):
    for fields in ({}, {"chain_id": 136, "chain_family": "tvm"}, {"amount": "9"}, {"amount": "9"}):
        world.plan(**fields)
    for path in ("payments", "subscriptions", "new-link", "complimentary"):
        offered = re.findall(r"<option.*?>(Pro.*)<", operator.open(f"/admin/{path}").response.text)
        assert len(set(offered)) == 4, path
        assert sum(each.endswith("· TRON") for each in offered) == 1, path


def test_a_customer_is_created(world, operator):
    form = operator.open("/admin/customers").follow("New customer")
    assert form.press("Create customer", email="fir").status == 400
    assert "The customer is created" in form.press("Create customer", name="Fir").text
    assert [each["name"] for each in world.get("/customers")["data"]] == ["Fir"]


def test_a_product_is_created_given_a_plan_put_on_sale_and_archived(world, operator):
    form = operator.open("/admin/products").follow("New product")
    assert "Name: is required" in form.press("Create product").text
    page = form.press("Create product", name="Reports", description="One\r\nTwo")
    (made,) = world.get("/products")["data"]
    assert (made["description"], made["for_sale"]) == ("One\nTwo", False)
    typed = {"gateway_plan_id": "7", "chain_id": "139", "amount": "9", "decimals": "6"}
    page.follow("Add a plan").press("Create plan", name="Team", **typed)
    page = page.press("Save", for_sale="yes", customer_can_change_plan="yes")
    assert "Team 9.00 USDT per month" in page.section("plans")
    assert f"/buy/{made['id']}" in page.response.text
    changed = {"for_sale": True, "customer_can_change_plan": True, "archived": True}
    page.press("Archive")
    assert world.get(f"/products/{made['id']}") == made | changed


def test_four_payments_make_four_rows(world, operator):
    subscription = world.active()
    for month in ("02", "03", "04"):
        world.go_to(f"2027-{month}-13")
        world.go_to(f"2027-{month}-15")
        world.collect()
    page = operator.subscription(subscription)
    assert headlines(page) == [*["Paid 29.99 USDT"] * 4, "Approved with a wallet", "Created"]
    assert page.section("payments").count("29.99 USDT") == 4
    assert page.response.text.index('id="payments"') < page.response.text.index('id="timeline"')
    for event in world.history("events", subscription):
        assert page.section("timeline").count(event["id"]) == 1


def test_the_timeline_says_what_happened_and_who_did_it(world, operator):
    subscription = stories.past_due(world)
    world.wait(days=1)
    world.collect({key_of(subscription): stories.DRY})
    world.act(subscription, "retry")
    world.collect()
    world.call("PATCH", f"/subscriptions/{subscription['id']}", {"cancel_at": "2028-01-01T00:00Z"})
    page = operator.subscription(subscription).press("Cancel subscription", immediately="yes")
    assert headlines(page)[:6] == [
        *("Cancelled", "Cancellation date changed", "Paid 29.99 USDT"),
        *("Retry asked for", "Charge failed", "Charge failed"),
    ]
    assert "Retry asked for API token ·" in page.section("timeline")
    for row in ("Cancelled Shared password", "date changed API token", "29.99 USDT Gateway"):
        assert f"{row} ·" in page.section("timeline")


def test_the_timeline_says_who_approved_a_charge_and_who_made_a_link(world, operator):
    subscription = world.active()
    world.call("PATCH", f"/subscriptions/{subscription['id']}", {"auto_pay_limit": "5"})
    world.go_to("2027-02-15")
    operator.subscription(subscription).press("Approve 29.99 USDT").press("Portal link")
    timeline = operator.subscription(subscription).section("timeline")
    for row in ("Charge approved", "Portal link made"):
        assert f"{row} Shared password ·" in timeline


def test_a_trial_a_refund_a_gift_and_a_change_of_plan_are_one_row_each(world, operator):
    subscription = world.approved(world.plan(trial_days=7))
    world.wait(days=7)
    world.collect()
    (payment,) = world.history("payments")
    world.post(f"/payments/{payment['id']}/refunds", amount="5", reason="An outage")
    world.act(subscription, "extend", days=3)
    world.act(subscription, "items", plan_id=world.plan(name="Team")["id"], pro_rata_credit=True)
    stories.approve_newest_link(world)
    page = operator.subscription(subscription)
    assert headlines(page) == [
        *("Plan changed to Team", "Change of plan offered", "Given 3 days free"),
        *("Refunded 5.00 USDT", "Paid 29.99 USDT", "Trial started", "Created"),
    ]
    assert "29.99 USDT 5.00 USDT refunded" in page.section("payments")
    overview = operator.open("/admin").section("collected")
    assert overview.endswith("5.00 USDT refunded, 24.99 net")


def test_a_customers_page_lists_their_mail_and_receipts(world):
    with MailServer() as server:
        post.turn_on(world, server)
        subscription = join(world, "Fir")
        join(world, "Elm")
        post.deliver(world, server)
    operator = Visitor(world.app)
    operator.sign_in(follow=False)
    page = operator.open(f"/admin/customers/{subscription['customer_id']}")
    assert "Receipt to fir@example.com Sent" in page.section("mail")
    assert "elm@" not in page.text
    assert "29.99 USDT" in page.follow("Receipt").text


def test_only_a_page_with_a_link_to_copy_may_run_the_one_script(world, operator):
    def policy(subscription):
        return operator.subscription(subscription).response.headers["Content-Security-Policy"]

    assert re.search(r"; script-src 'sha256-[\w+/=]+'$", policy(world.link()))
    assert "script" not in policy(world.active())
