"""Finding payments, and what the exports say about each."""

import csv
import io
import json

from merchant.accounting import search
from merchant.inputs import MoneyFilters
from merchant.rules.records import Payment
from tests.merchant.stories import DRY, approve_newest_link
from tests.merchant.stubs import digest
from tests.merchant.world import key_of, on_both_databases

ETHER = {"chainId": 139, "coin": "ETH", "nativeDecimals": 18, "alerts": []}


def exported(cli, what, *options):
    return list(csv.DictReader(io.StringIO(cli("export", what, *options).stdout, newline="")))


def only(row, names):
    return [row[name] for name in names.split()]


@on_both_databases
def test_filters_combine_and_page_alike_in_the_api_and_the_export(world, cli):
    plans = [world.plan(), world.plan(gateway_plan_id=8), world.plan(chain_id="0140")]
    first, *_ = [world.active(plan) for plan in plans]
    world.go_to("2027-02-15")
    world.collect()
    every = world.history("payments")
    assert len(every) == 6

    def paged(**filters):
        page = world.get("/payments", limit=1, **filters)
        if not page["has_more"]:
            return page["data"]
        return paged(**filters | {"starting_after": page["data"][0]["id"]}) + page["data"]

    is_february = lambda it: it["created_at"] >= "2027-02"  # noqa: E731
    for filters, keeps in [
        ({"since": "2027-02-15"}, is_february),
        ({"until": "2027-02-15T01:00:00+01:00"}, lambda it: not is_february(it)),
        ({"until": "2027-01-15T00:00:00.999Z"}, lambda it: not is_february(it)),
        ({"since": "2027-01-15T00:00:00.001Z"}, is_february),
        ({"customer_id": first["customer_id"]}, lambda it: it["subscription_id"] == first["id"]),
        ({"plan_id": plans[1]["id"]}, lambda it: it["plan_id"] == plans[1]["id"]),
        ({"chain_id": 140}, lambda it: it["plan_id"] == plans[2]["id"]),
        ({"chain_id": 139}, lambda it: it["chain_id"] == 139),
        (
            {"chain_id": 139, "since": "2027-02-01"},
            lambda it: it["chain_id"] == 139 and is_february(it),
        ),
        ({"chain_id": 140, "customer_id": first["customer_id"]}, lambda it: False),
        ({"plan_id": "none"}, lambda it: False),
    ]:
        assert paged(**filters) == list(filter(keeps, every)), filters

    options = "--chain-id", "139", "--since", "2027-02-01", "--customer", first["customer_id"]
    (row,) = exported(cli, "payments", *options, "--until", "2027-02-15T00:00:00.5Z")
    assert row["id"] == world.history("payments", first)[-1]["id"]
    with world.context.database.read() as tx:
        newer, more = search.page_of(tx, Payment, MoneyFilters(), 2, after=every[0]["id"])
    assert ([each.id for each in newer], more) == ([every[2]["id"], every[1]["id"]], True)


def test_bad_filter_is_refused_by_name(world):
    for name, value in [("since", "yesterday"), ("until", "1800000000"), ("chain_id", "tron")]:
        response = world.request("GET", "/payments", query_string={name: value})
        assert (response.status_code, response.json["error"]["param"]) == (400, name)


def test_payment_s_row_has_its_period_receipt_wallet_network_and_refunds(world, cli):
    subscription = world.active()
    world.act(subscription, "payment_link")
    approve_newest_link(world)
    world.go_to("2027-02-15")
    world.collect()
    path = f"/payments/{world.history('payments')[0]['id']}/refunds"
    world.post(path, amount="9.99", tx_hash=digest("refund"), reason="=1+1")
    world.post(f"/refunds/{world.post(path, amount='1')['id']}/void")
    world.run()

    january, february = exported(cli, "payments")
    wallets = [each["authorization"]["wallet"] for each in (subscription, world.read(subscription))]
    assert [january["wallet"], february["wallet"]] == wallets != wallets[::-1]
    assert only(january, "period_start period_end network amount_refunded receipt_number") == [
        *("2027-01-15T00:00:00Z", "2027-02-15T00:00:00Z", "Ethereum", "9.99", "1")
    ]
    assert [each["tx_hash"] for each in json.loads(january["refunds"])] == [digest("refund")]
    assert only(february, "amount_refunded refunds receipt_number") == ["0.00", "", "2"]

    payments, events = world.history("payments"), world.history("events", type="payment.received")
    assert [each["data"]["wallet"] for each in events] == wallets
    for number, (payment, wallet) in enumerate(zip(payments, wallets, strict=True), 1):
        assert (payment["wallet"], payment["receipt_number"]) == (wallet, number)
        assert f"<h1>Receipt {number}<" in world.app.test_client().get(payment["receipt_url"]).text

    kept, voided = exported(cli, "refunds")
    assert only(kept, "amount reason wallet receipt_number") == ["9.99", "'=1+1", wallets[0], "1"]
    assert (kept["voided_at"], voided["voided_at"]) == ("", "2027-02-15T00:00:00Z")


def test_shares_of_a_fee_add_up_and_a_transaction_that_charged_nobody_still_counts(world, cli):
    plan = world.plan()
    *_, dry = [world.approved(plan) for _ in range(4)]
    world.collect({key_of(dry): DRY})
    world.wait(days=1)
    world.collect({key_of(dry): DRY})
    assert [row["signer_fee"] for row in exported(cli, "payments")] == [""] * 3

    world.signer.chains = [ETHER]
    for batch in world.signer.batches.values():
        batch["feePaid"] = str(10**15)
    world.run("signer")
    shares = [
        json.loads(line)
        for line in cli("export", "payments", "--format", "jsonl").stdout.splitlines()
    ]
    assert sorted(each["signer_fee"] for each in shares) == [
        *["0.000333333333333333"] * 2,
        "0.000333333333333334",
    ]
    assert [
        only(row, "signer_fee signer_fee_currency charges payments")
        for row in exported(cli, "fees")
    ] == [
        ["0.001", "ETH", "4", "3"],
        ["0.001", "ETH", "1", "0"],
    ]


def test_complimentary_subscription_adds_nothing_to_a_sum_of_prices(world, cli):
    world.link(complimentary=True)
    (row,) = exported(cli, "subscriptions")
    assert only(row, "amount complimentary wallet gateway_subscription_id") == [
        "0.00",
        "true",
        "",
        "",
    ]
