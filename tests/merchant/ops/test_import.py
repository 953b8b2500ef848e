from pathlib import Path

import pytest

from merchant.rules.alerts import AlertKind
from merchant.rules.calendar import iso
from tests.merchant.stubs import DAY
from tests.merchant.world import on_both_databases


def existing(world, user="alice", plan_id=7, paid=True):
    id = world.gateway.add_row(plan_id, 139, user)
    world.gateway.approve(id)
    if paid:
        world.gateway.charge(id)
    return id


def imported(world):
    rows = world.history("subscriptions")
    return {int(each["authorization"]["gateway_subscription_id"]): each for each in rows}


@on_both_databases
def test_paid_period_is_not_charged_again_though_the_gateway_would_allow_it(world, cli):
    world.plan()
    id = existing(world)
    world.wait(days=10)
    world.run()
    assert AlertKind.UNKNOWN_SUBSCRIPTIONS in world.alerts()
    assert "Adopted 1, of which 0 due now" in cli("import").stdout
    world.run()
    subscription = imported(world)[id]
    assert (subscription["status"], world.signer.sent, world.alerts()) == ("active", [], {})
    assert world.entitlements(subscription)["has_access"]
    assert subscription["next_payment_at"] == iso(world.gateway.rows[id]["nextPayTime"])
    world.wait(days=20, seconds=-1)
    world.collect()
    assert world.signer.sent == []
    world.wait(seconds=1)
    world.collect()
    world.run()
    assert world.signer.sent == [id]
    assert [each["source"] for each in world.history("payments")] == ["import", "callback"]
    assert world.events(subscription)[-1] == "subscription.renewed"


def test_late_callback_for_the_imported_charge_buys_nothing_more(world, cli):
    world.plan()
    id = existing(world, paid=False)
    callback = world.gateway.charge(id)
    cli("import")
    before = imported(world)[id]["paid_through"]
    world.deliver(callback)
    assert (imported(world)[id]["paid_through"], len(world.history("payments"))) == (before, 1)


def test_dry_run_stores_nothing_and_a_second_run_adds_nothing(world, cli):
    plan = world.plan()
    id = existing(world, paid=False)
    dry = cli("import", "--dry-run").stdout
    assert f"would adopt {id}: pending on {plan['id']}, due now" in dry
    assert (imported(world), world.history("customers")) == ({}, [])
    cli("import")
    assert "Adopted 0, of which 0 due now. Already here: 1." in cli("import").stdout
    world.collect()
    assert imported(world)[id]["status"] == "active"


def test_missed_periods_are_charged_once(world, cli):
    world.plan()
    id = existing(world)
    world.wait(days=100)
    assert "1 due now" in cli("import").stdout
    for _ in range(3):
        world.collect()
    assert world.signer.sent == [id]


def test_rows_that_cannot_be_adopted_are_reported_and_stop_no_other(world, cli):
    world.plan()
    foreign, unreadable, timeless = existing(world, plan_id=8), existing(world), existing(world)
    good = existing(world)
    world.gateway.add_row(7, 139, "never approved")
    world.gateway.rows[unreadable]["subscriptionStatus"] = "\x1b[2J"
    world.gateway.rows[timeless]["nextPayTime"] = None
    output = cli("import", code=1).stdout
    assert f"skipped {foreign}: no plan has gateway_plan_id 8 and chain_id 139" in output
    assert "subscriptionStatus has the unknown value" in output
    assert "\x1b" not in output
    assert "Not approved or ended: 1. Skipped: 3." in output
    world.wait(days=31)
    world.collect()
    assert world.signer.sent == [good]


def test_users_become_customers_once(world, cli):
    world.plan()
    known = world.post("/customers", external_id="bob")
    ids = [existing(world, user) for user in ("alice", "alice", "bob")]
    cli("import")
    first, second, third = (imported(world)[id]["customer_id"] for id in ids)
    assert (first, third) == (second, known["id"])
    assert world.get(f"/customers/{first}")["external_id"] == "alice"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_stopped_ones_keep_their_paid_time_and_are_never_billed(world, cli, encoding):
    world.plan()
    cancelled, revoked = existing(world), existing(world)
    world.gateway.revoke(revoked)
    Path("ids.txt").write_text(f'# left us\r\n "{cancelled}" \r\n\r\n', encoding)
    cli("import", "--cancelled", "ids.txt")
    for subscription in imported(world).values():
        assert subscription["status"] == "cancelled"
        assert world.entitlements(subscription)["has_access"]
    world.wait(days=31)
    world.collect()
    assert (len(imported(world)), world.signer.sent) == (2, [])


def test_cancel_forgotten_in_the_first_run_takes_effect_in_the_second(world, cli):
    world.plan()
    id = existing(world)
    cli("import")
    Path("ids.txt").write_text(str(id))
    cli("import", "--cancelled", "ids.txt", "--dry-run")
    assert imported(world)[id]["status"] == "active"
    cli("import", "--cancelled", "ids.txt")
    assert imported(world)[id]["status"] == "cancelled"


def test_id_mangled_by_a_spreadsheet_stops_the_import(world, cli):
    world.plan()
    existing(world)
    Path("ids.txt").write_text("1001\n1.84467E+19\n")
    assert "ids.txt: line 2" in cli("import", "--cancelled", "ids.txt", code=1).stderr
    assert imported(world) == {}


def test_id_that_the_gateway_does_not_list_stops_the_import(world, cli):
    world.plan()
    id = existing(world)
    Path("ids.txt").write_text(f"{id}1")
    assert f"--cancelled names {id}1," in cli("import", "--cancelled", "ids.txt", code=1).stderr
    assert "--only names 5," in cli("import", "--only", id, "--only", 5, code=1).stderr
    assert (imported(world), world.history("customers")) == ({}, [])


def test_rows_without_a_chain_are_adopted_and_billed_once_the_profile_says_so(world, cli):
    world.plan()
    id = existing(world, paid=False)
    del world.gateway.rows[id]["chainId"]
    Path("p.toml").write_text('[row]\nchain_id = ""')
    world.restart(PAY_PROFILE="p.toml")
    cli("import")
    world.collect()
    assert (imported(world)[id]["status"], world.signer.sent) == ("active", [id])


def test_not_before_defers_the_first_charge(world, cli):
    world.plan()
    id = existing(world, paid=False)
    cli("import", "--not-before", "2027-02-01")
    world.collect()
    assert (world.signer.sent, imported(world)[id]["status"]) == ([], "active")
    world.go_to("2027-02-01")
    world.collect()
    assert world.signer.sent == [id]


def test_trial_that_began_elsewhere_runs_out_and_is_not_given_again(world, cli):
    world.plan(trial_days=14)
    id, approved_at = existing(world, paid=False), world.clock.time
    world.wait(days=10)
    cli("import")
    assert imported(world)[id]["status"] == "trialing"
    assert imported(world)[id]["next_payment_at"] == iso(approved_at + 14 * DAY)


def test_one_time_purchase_is_never_billed_again(world, cli):
    world.plan(interval_unit=None)
    id = existing(world)
    cli("import")
    world.wait(days=400)
    world.collect()
    assert world.signer.sent == []
    assert world.entitlements(imported(world)[id])["has_access"]


def test_two_plans_that_fit_need_a_choice(world, cli):
    world.plan(id="basic"), world.plan(id="promo")
    id = existing(world)
    assert "choose with --plan" in cli("import", code=1).stdout
    cli("import", "--plan", "promo")
    assert imported(world)[id]["plan_id"] == "promo"


def test_progress_is_shown_across_pages(world, cli):
    world.plan()
    world.gateway.page_size = 170
    for number in range(520):
        existing(world, f"user {number}")
    result = cli("import")
    assert "500 rows so far" in result.stderr
    assert "Adopted 520" in result.stdout


@pytest.mark.parametrize("text", ["#1001", "# 1001", '"#1001",', "1002,#1001", "1002\n #1001 Ann"])
def test_id_that_could_be_a_comment_stops_the_import(world, cli, text):
    world.plan()
    existing(world), existing(world)
    Path("ids.txt").write_text(text)
    assert "an ID or a comment" in cli("import", "--cancelled", "ids.txt", code=1).stderr
    assert imported(world) == {}


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("", "0 cancelled IDs"),
        ("# left in 2026", "0 cancelled IDs"),
        ("1001 #77", "1 cancelled ID "),
    ],
)
def test_import_says_how_many_cancelled_ids_it_read_and_warns_of_none(world, cli, text, said):
    world.plan()
    existing(world)
    Path("ids.txt").write_text(text)
    result = cli("import", "--cancelled", "ids.txt", "--dry-run")
    assert (f"Read {said}" in result.stdout, "holds no ID" in result.stderr) == (True, "0" in said)


def test_file_of_ids_that_never_ends_is_refused(cli):
    assert "line 1 is over" in cli("import", "--cancelled", "/dev/zero", code=1).stderr
