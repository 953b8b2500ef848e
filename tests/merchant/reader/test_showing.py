"""What the dashboard and the portal say of funds, and the forecast of the signer's fees."""

from merchant.rules.alerts import AlertKind
from merchant.web.admin import risk
from tests.merchant.stubs import PRICE
from tests.merchant.web.visitor import Visitor, portal_url
from tests.merchant.world import on_both_databases

ETH = {"chainId": 139, "network": "Sepolia", "coin": "ETH", "nativeDecimals": 18}
TRX = {"chainId": 139, "network": "TRON", "coin": "TRX", "nativeDecimals": 6}


def portal(world, subscription):
    return Visitor(world.app).open(portal_url(world, subscription))


def dashboard(world, path=""):
    visitor = Visitor(world.app)
    visitor.sign_in(follow=False)
    return visitor.open(f"/admin{path}")


def forecast(world, **status):
    world.signer.chains = [status]
    world.run("signer", "forecast")
    alert = world.alerts().get(AlertKind.FEES_RUNNING_OUT)
    return alert and alert.message


@on_both_databases
def test_dashboard_shows_revenue_at_risk_and_who_is_short(world, chain, payer, monkeypatch):
    names = ["Ada", "Bo", "Cy", "Di", "Ed", "Flo"]
    for name in names:
        id = world.post("/customers", name=name)["id"]
        short = world.active(payer["plan"], customer_id=id)
        chain.hold(short, 9_990_000)
    world.go_to("2027-02-07")
    world.run("funds")
    assert "No wallet that is due has read as short" in dashboard(world).section("risk")
    world.go_to("2027-02-09")
    world.run("funds")
    page = dashboard(world)
    assert "seven days 179.94 USDT" in page.section("risk")
    listed = page.follow("See all 6").section("risk")
    assert all(name in listed for name in names)
    assert listed.count("20.00 USDT") == 6
    shown = dashboard(world, f"/subscriptions/{short['id']}").text
    assert "Balance 9.99 USDT 20.00 USDT short" in shown
    assert "Read 9 Feb 2027, 00:00 UTC Block 106 of Sepolia" in shown

    monkeypatch.setattr(risk, "MOST_ON_OVERVIEW", 2)
    monkeypatch.setattr(risk, "PAGE_SIZE", 4)
    assert "At least 59.98 USDT" in dashboard(world).section("risk")
    last = dashboard(world, "/at-risk?page=2").section("risk")
    assert "days 179.94 USDT" in last
    assert [name for name in names if f" {name} " in last] == ["Ed", "Flo"]


def test_pages_say_nothing_of_readings_that_are_not_trusted(world, chain):
    subscription = world.approved()
    chain.hold(subscription, 0, 0)
    chain.collect()
    world.go_to("2027-02-14")
    world.run("funds")
    assert "no readings of wallets are trusted yet" in dashboard(world).section("risk")
    said = portal(world, subscription).text
    assert "Add" not in said
    assert "allowance" not in said


def test_portal_says_how_much_to_add_and_where(world, chain, payer):
    chain.hold(payer, 9_990_000)
    world.go_to("2027-02-13")
    world.run("funds")
    advice = "Add 20.00 USDT on Sepolia to your wallet. It held 9.99 USDT on"
    assert advice in portal(world, payer).text
    world.go_to("2027-02-15")
    chain.collect()
    assert advice in portal(world, payer).text
    chain.hold(payer)
    world.run("funds")
    chain.collect()
    assert "Add" not in portal(world, payer).text


def test_portal_says_how_many_payments_the_allowance_covers(world, chain, payer):
    def said(allowance):
        chain.hold(payer, allowance=allowance)
        world.run("funds")
        return portal(world, payer).text

    world.go_to("2027-02-13")
    assert "allowance" not in said(3 * PRICE)
    assert "Your allowance is running out. It covers 2 more payments" in said(3 * PRICE - 1)
    assert "Your allowance does not cover the next payment" in said(PRICE - 1)
    assert "Approve again" in portal(world, payer).labels
    world.call("PATCH", f"/subscriptions/{payer['id']}", {"cancel_at": "2027-03-01T00:00:00Z"})
    assert "allowance" not in said(PRICE)


def test_fees_are_forecast_before_they_run_out(world):
    plan, cost = world.plan(), {"fee": str(10**15), "energy": None, "bandwidth": None}
    for _ in range(3):
        world.active(plan)
    assert forecast(world, **ETH, balance="0", chargeCost=cost) is None
    world.go_to("2027-02-10")
    assert forecast(world, **ETH, balance=str(3 * 10**15), chargeCost=cost) is None
    assert forecast(world, **ETH, balance=str(2 * 10**15), chargeCost=cost) == (
        "on Sepolia the next 7 days have 3 charges, costing about 0.003 ETH."
        " The signer has 0.002 ETH, and would run out in 5 days"
    )
    assert "3 charges, about 0.003 ETH More than it has" in dashboard(world).section("signer")
    assert forecast(world, **ETH, balance="0", chargeCost=None) is None


def test_daily_plan_counts_each_day(world):
    world.approved(world.plan(interval_unit="day"))
    assert "have 7 charges" in forecast(world, **ETH, balance="6", chargeCost={"fee": "1"})


def test_busy_day_outruns_a_stake_that_has_covered_every_charge(world):
    def with_stake(energy, balance):
        held = {"energy": 0, "energyLimit": energy, "bandwidth": 0, "bandwidthLimit": 5000}
        cost = {"fee": "0", "energy": 65_000, "bandwidth": 300}
        return forecast(world, **TRX, balance=str(balance), resources=held, chargeCost=cost)

    plan = world.plan()
    for _ in range(3):
        world.active(plan)
    world.go_to("2027-02-10")
    assert with_stake(195_000, 0) is None
    assert "about 6.50 TRX, as 65,000 energy is more than is staked" in with_stake(130_000, 0)
    assert with_stake(130_000, 6_500_000) is None


def test_pages_stop_asking_for_funds_once_the_reading_is_old(world, chain, payer):
    chain.hold(payer, 0)
    world.run("funds")  # what the payment left, a month before the next
    chain.hold(payer)
    chain.intercept = lambda request, answer: (503, {"code": 0, "msg": "node_down"})
    world.go_to("2027-02-13")
    world.run("funds")
    assert "Add" not in portal(world, payer).text
    assert "No wallet that is due has read as short" in dashboard(world).section("risk")
    funds = world.read(payer)["funds"]
    assert (funds["balance"], funds["missing_balance"]) == ("0.00", None)


def test_portal_stops_asking_for_an_allowance_once_trust_is_lost(world, chain):
    first, second = world.approved(), world.approved()
    chain.hold(second, allowance=0)
    world.run("bill")
    funded, misread = chain.land()
    chain.hold(first, allowance=0)
    world.deliver(funded)
    world.run("funds")
    assert "Your allowance does not cover" in portal(world, first).text
    world.deliver(misread)
    world.run("funds")
    assert "allowance" not in portal(world, first).text
