"""The overview's figures, against amounts worked out by hand."""

import pytest
import sqlalchemy as sa

from merchant.storage import tables
from merchant.web import wording
from merchant.web.admin import chart
from merchant.web.admin.figures import DECIMALS, Total
from tests.merchant.stubs import DAY
from tests.merchant.world import at, key_of, on_both_databases


def test_an_empty_dashboard_says_how_to_start(operator):
    assert "Create a plan" in operator.open("/admin").text
    assert "No subscriptions yet" in operator.open("/admin/subscriptions").text
    assert "No plans yet" in operator.open("/admin/plans").text
    assert "A link needs a plan" in operator.open("/admin/new-link").text


@on_both_databases
def test_recurring_revenue_is_monthly_by_currency_and_counts_only_what_renews(world, operator):
    monthly = world.plan()
    world.active(monthly)
    world.active(world.plan(amount="24", interval_unit="year"))  # 2.00
    world.active(world.plan(amount="6", interval_unit="week", interval_count=2))  # 13.00
    world.active(world.plan(amount="5", currency="USDC"))
    world.active(world.plan(amount="20", interval_unit=None))
    world.active(monthly, auto_renew=False)
    world.act(world.active(monthly), "pause")
    world.act(world.active(monthly), "cancel")
    world.approved(world.plan(trial_days=30))
    world.link(monthly)
    page = operator.open("/admin")
    assert page.section("revenue").endswith("44.99 USDT 5.00 USDC 4 renewing subscriptions")
    assert page.section("statuses").endswith(
        "10 in all Pending 1 Trialing 1 Active 6 Past due 0 Paused 1 Cancelled 1 Expired 0"
    )


@on_both_databases
def test_collected_adds_what_arrived_across_decimals_and_failed_counts_once(world, operator):
    world.active()
    world.wait(days=2)
    world.approved(world.plan(amount="1000", decimals=18, currency="usdt"))
    world.collect(amount=1000 * 10**18)
    for amount in (10_000_000, 31_000_000):  # on either side of the plan's price
        world.approved()
        world.collect(amount=amount)
    broke = world.approved()
    for _ in range(2):
        world.collect({key_of(broke): "insufficient balance"})
        world.wait(days=1)
    page = operator.open("/admin")
    assert page.section("collected").endswith("1,070.99 USDT 4 payments")
    assert page.section("failed").endswith("29.99 USDT 1 unpaid payment")
    assert "17 Jan 1,041.00 (3) 29.99 (1) 16 Jan 0.00 (0) 0.00 (0) 15 Jan 29.99 (1)" in page.text
    assert "1,070.99 USDT was collected and 29.99 failed" in page.text
    world.go_to("2027-02-14")
    assert operator.open("/admin").section("collected").endswith("1,041.00 USDT 3 payments")
    assert "Jan 2027 1,070.99 (4)" in operator.open("/admin").follow("12 months").text


@on_both_databases
def test_the_next_seven_days_leave_out_what_will_not_be_charged(world, operator):
    plan = world.plan()
    world.active(plan)
    world.active(plan)
    world.active(plan, cancel_at="2027-02-14T00:00:00Z")
    world.active(plan, auto_renew=False)
    world.wait(seconds=1)
    world.active(plan)
    world.go_to("2027-02-08")
    page = operator.open("/admin")
    assert page.section("due").endswith("59.98 USDT 2 charges")
    assert page.section("upcoming") == "Next seven days 15 Feb 2 charges 59.98 USDT"


def test_the_signers_balances_and_the_workers_last_run_are_shown(world, operator):
    assert "Billing Never" in operator.open("/admin").section("worker")
    known = {"balance": str(15 * 10**17), "feesToday": "21000000000", "feesTotal": str(10**16)}
    world.signer.chains = [
        {"chainId": 139, "family": "evm", "address": "0xbiller", "nativeDecimals": 18, **known},
        {"chainId": 136, "family": "tvm", "balance": None, "error": "no node answers"},
    ]
    world.run()
    page = operator.open("/admin")
    assert "Ethereum 0xbiller 1.50 0.000000021 0.01 TRON Down Unknown" in page.section("signer")
    assert "Never" not in page.section("worker")


def test_a_tron_account_shows_energy_bandwidth_and_the_cost_of_a_charge(world, operator):
    chain = {"chainId": 136, "family": "tvm", "network": "TRON Nile", "coin": "TRX"}
    amounts = {"nativeDecimals": 6, "balance": "5000000", "feesToday": "0", "feesTotal": "0"}
    resources = {"energy": 40_000, "energyLimit": 90_000, "bandwidth": 100, "bandwidthLimit": 600}
    cost = {"fee": "340000", "energy": 27_285, "bandwidth": 340}
    world.signer.chains = [chain | amounts | {"resources": resources, "chargeCost": cost}]
    world.run()
    assert (
        "TRON Nile Energy: 40,000 left of 90,000 a day Bandwidth: 100 left of 600 a day"
        " A charge costs 0.34 TRX, and uses 27,285 energy and 340 bandwidth 5.00 TRX"
    ) in operator.open("/admin").section("signer")


def test_no_page_reads_through_a_table_that_grows_with_the_customers(world, operator):
    subscription, statements = world.active(), set()
    engine = world.context.database.engine

    @sa.event.listens_for(engine, "before_cursor_execute")
    def note(connection, cursor, statement, parameters, context, many):
        if statement.startswith("SELECT"):
            statements.add((statement, parameters))

    for path in ("", "/attention", "/plans", f"/subscriptions/{subscription['id']}"):
        assert operator.open(f"/admin{path}").status == 200
    for path in ("/payments", "/products", f"/customers/{subscription['customer_id']}"):
        assert operator.open(f"/admin{path}").status == 200
    for query in ({"q": "ab" * 32}, {"status": "active", "plan_id": subscription["plan_id"]}):
        assert operator.open("/admin/subscriptions", **query).status == 200
    with engine.connect() as connection:
        steps = {
            row[3]
            for statement, parameters in list(statements)
            for row in connection.exec_driver_sql(f"EXPLAIN QUERY PLAN {statement}", parameters)
        }
    scans = {step for step in steps if step.startswith("SCAN")}
    # A range of dates can hold every payment, so it is only ever counted inside an index.
    assert not [step for step in steps if "payments USING INDEX" in step and "created_at>" in step]
    small = {"products", "plans", "jobs", "endpoints", "batches", "reading_sources"}
    large = tables.metadata.tables.keys() - small
    assert {scan for scan in scans if scan.split()[1] in large} == {
        "SCAN payments USING INDEX payments_created",  # the newest few
        "SCAN subscriptions USING COVERING INDEX subscriptions_ending",
    }


def test_weeks_start_on_monday_and_months_on_the_first():
    now = at("2027-03-31T15:00Z")
    assert chart.RANGES["13w"].edges(now)[-2:] == [at("2027-03-29"), at("2027-04-05")]
    months = chart.RANGES["12m"].edges(now)
    assert (months[0], months[-1]) == (at("2026-04-01"), at("2027-04-01"))
    days = chart.RANGES["30d"].edges(now)
    assert days[-1] - days[0] == 30 * DAY


def test_bars_are_to_scale_and_the_smallest_still_shows():
    token = 10**DECIMALS
    paid, unpaid = [Total(1, 4500 * token), Total(1, 1)], [Total(1, 1500 * token), Total()]
    drawn = chart.draw(["a", "b"], paid, unpaid)
    assert drawn.grid == ["6k", "4.5k", "3k", "1.5k", "0"]
    assert [(bar.collected_height, bar.failed_height) for bar in drawn.bars] == [(75, 25), (0.8, 0)]


@pytest.mark.parametrize(
    ("units", "decimals", "shown"),
    [
        (0, 6, "0.00"),
        (1_234_565_000, 6, "1,234.57"),
        (15_000, 6, "0.02"),
        (126, 6, "0.00013"),
        (7, 0, "7"),
    ],
)
def test_totals_are_rounded_but_never_to_nothing(units, decimals, shown):
    assert wording.rounded(units, decimals) == shown
