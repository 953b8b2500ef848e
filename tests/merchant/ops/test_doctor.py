import json
import socket
import time
import tomllib
from email.utils import formatdate
from http.server import BaseHTTPRequestHandler
from pathlib import Path

import pytest

from merchant.gateway import wire
from merchant.gateway.profile import Profile
from merchant.ops.doctor.guessing import Draft
from sandbox.shop import Shop
from sandbox.stack import Stack
from tests.merchant import stubs
from tests.merchant.world import key_of, on_both_databases
from tests.tools import ROOT, wait_until

HASH = "0x" + "ab" * 32


class Report:
    def __init__(self, result):
        self.text, document = result.stdout, json.loads(result.stdout)
        self.checks, self.profile = document["checks"], document["profile"]
        self.failed = {each["check"] for each in self.checks if each["status"] == "failed"}
        assert result.exit_code == (not document["ok"]) == bool(self.failed)
        assert all(
            each["remedy"] for each in self.checks if each["status"] in ("failed", "warning")
        )

    def status(self, name):
        (status,) = {each["status"] for each in self.checks if each["check"] == name}
        return status

    def said(self, name):
        return " ".join(f"{c['detail']} {c['remedy']}" for c in self.checks if c["check"] == name)


@pytest.fixture
def doctor(world, cli):
    world.signer.chains = [{"chainId": 139, "family": "evm"}]
    return lambda **env: Report(cli("doctor", "--json", env=env, code=None))


@on_both_databases
def test_sound_setup_passes_and_nothing_is_changed(world, doctor):
    plan = world.plan()
    world.active(plan), world.active(plan), world.approved(plan)
    world.gateway.requests.clear(), world.signer.requests.clear()
    events = world.history("events")
    report = doctor()
    unchecked = {each["check"] for each in report.checks if each["status"] != "ok"}
    assert (unchecked, report.profile) == ({"links", "stored secrets"}, None)
    assert {each.method for each in world.gateway.requests + world.signer.requests} == {"GET"}
    assert world.history("events") == events


def test_without_data_it_says_not_checked_and_creates_no_database(doctor):
    report = doctor(MERCHANT_DATABASE_URL="sqlite:///new.db")
    for name in ("plans", "subscription list", "paging", "chargeable list", "callbacks"):
        assert report.status(name) == "not checked"
    assert (report.status("database"), Path("new.db").exists()) == ("warning", False)


def test_bad_settings_cost_only_the_checks_that_need_them(world, doctor):
    Path("p.toml").write_text("[row]\nwalet = 'x'")
    Path("junk.db").write_text("not a database, though long enough to have a header")
    report = doctor(
        MERCHANT_API_TOKEN="too-short",
        MERCHANT_PUBLIC_URL=None,
        SIGNER_SECRET=None,
        PAY_PROFILE="p.toml",
        MERCHANT_DATABASE_URL="sqlite:///junk.db",
    )
    assert report.failed == {"settings", "profile", "database"}
    assert "MERCHANT_API_TOKEN" in report.said("settings")
    assert "MERCHANT_PUBLIC_URL is not set" in report.said("settings")
    assert "too-short" not in report.text
    assert (report.status("gateway"), report.status("signer")) == ("ok", "not checked")


def test_no_settings_at_all(command):
    for arguments in ([], ["--env-file", "absent.env"]):
        report = Report(command("doctor", "--json", *arguments, code=1))
        assert (report.failed, report.status("gateway")) == ({"settings"}, "not checked")


@pytest.mark.parametrize(
    ("reply", "advice"),
    [
        ((401, {"code": 401, "msg": f"bad key {stubs.API_KEY}"}), "MER_API_SECRET"),
        ((502, b"<html>Bad Gateway</html>"), "can reach"),
        ((403, b"<html>Blocked</html>"), "firewall, and that the vendor admits"),
        ((404, b"<html>Not Found</html>"), "/api/mer"),
        (stubs.DROP, "can reach"),
    ],
)
def test_gateway_failure_says_what_to_do(world, doctor, reply, advice):
    world.gateway.intercept = lambda *_: reply
    report = doctor()
    assert (report.failed, report.status("subscription list")) == ({"gateway"}, "not checked")
    assert advice in report.said("gateway")
    assert stubs.API_KEY not in report.text


@pytest.mark.parametrize(("skew", "status"), [(30, "warning"), (-300, "failed")])
def test_clock_skew(doctor, monkeypatch, skew, status):
    def date(self):
        return formatdate(time.time() + skew, usegmt=True)

    monkeypatch.setattr(BaseHTTPRequestHandler, "date_time_string", date)
    report = doctor()
    assert report.status("clock") == status
    assert ("behind" if skew > 0 else "ahead of") in report.said("clock")


@pytest.mark.parametrize(
    ("fields", "problem"),
    [
        ({"chain_id": 1}, "the gateway has no chain 1"),
        ({"currency": "USDC"}, "has USDT, but no USDC"),
        ({"decimals": 18}, "6 decimals there, not 18"),
        ({"chain_family": "tvm"}, "not of family tvm"),
    ],
)
def test_plan_that_does_not_fit_the_gateway(world, doctor, fields, problem):
    world.plan(**fields)
    report = doctor()
    assert report.status("plans") == "failed"
    assert problem in report.said("plans")


def test_signer_problems(world, doctor):
    world.plan(chain_id=136)
    world.signer.chains[0] |= {"error": "no node answers"}
    assert "chain 136, which the signer does not serve" in doctor().said("signer")
    assert "chain 139: no node answers" in doctor().said("signer")
    assert doctor(SIGNER_KIND="vendor", SIGNER_SECRET=None).status("signer routes") == "not checked"
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        report = doctor(SIGNER_URL=f"http://127.0.0.1:{deaf.getsockname()[1]}")
    assert "Start the signer" in report.said("signer")


def test_it_does_not_guess_at_numbers_flags_or_ties(world, doctor):
    plan = world.plan()
    numbered, tied, negated = (world.gateway.rows[key_of(world.active(plan))] for _ in range(3))
    numbered["subscriptionStatus"], negated["subscriptionStatus"] = 9, "INACTIVE"
    tied["txId"] = tied["txHash"] = tied.pop("transferHash")
    tied["isChargeableCurrentCycle"] = "YES"
    report = doctor()
    assert (report.failed, report.profile) == ({"subscription list", "chargeable list"}, None)
    assert "list it under [row_status]" in report.said("subscription list")
    assert "Set row.tx_hash in PAY_PROFILE" in report.said("subscription list")


@pytest.mark.parametrize(
    ("fields", "guess"),
    [
        ({"approveTxHash": HASH, "lastPayHash": None}, "lastPayHash"),
        ({"txHash": HASH, "lastPayHash": None}, "lastPayHash"),
        ({"txId": HASH, "cancelTxHash": None, "txFee": None}, "txId"),
        ({"approveTxHash": HASH}, None),
        ({"unsubscribe_tx": None}, None),
    ],
)
def test_another_transaction_s_hash_is_never_guessed_for_the_charge_s(fields, guess):
    row = {"subscriptionId": 1, "subscriptionStatus": 0} | fields
    draft = Draft(Profile.load())
    draft.read(lambda: wire.read_row(draft.profile, row), [])
    assert draft.profile["row.tx_hash"] == (guess or "transferHash")


def test_leaving_out_nulls_does_not_hide_a_wrong_name(world, doctor):
    id = key_of(world.active())
    failure = world.gateway.decline(id, HASH, "insufficient balance")
    failure["errorMsg"] = failure.pop("failReason")
    world.deliver(failure)
    world.gateway.rows[id]["txId"] = world.gateway.rows[id].pop("transferHash")
    Path("p.toml").write_text("[format]\nomits_nulls = true")
    report = doctor(PAY_PROFILE="p.toml")
    assert "transferHash never appears, and txId looks like it" in report.said("subscription list")
    suggested = tomllib.loads(report.profile)
    assert (suggested["row"], suggested["callback"]) == (
        {"tx_hash": "txId"},
        {"reason": "errorMsg"},
    )
    del world.gateway.rows[id]["txId"]
    assert doctor(PAY_PROFILE="p.toml").status("subscription list") == "ok"


@pytest.mark.parametrize(
    ("hours", "chargeable", "status", "zone"),
    [(1, False, "warning", None), (1, True, "failed", "+01:00"), (-5, False, "failed", "-05:00")],
)
def test_later_first_charge_is_not_taken_for_a_time_zone(
    world, doctor, hours, chargeable, status, zone
):
    world.clock.time = int(time.time())
    id = key_of(world.link())
    written = time.strftime("%F %T", time.gmtime(world.clock.time + hours * 3600))
    world.deliver(world.gateway.approve(id) | {"nextPayTime": written})
    world.gateway.rows[id].update(nextPayTime=written, isChargeableCurrentCycle=int(not chargeable))
    report = doctor()
    assert report.status("time zone") == status
    assert report.profile == (zone and f'[format]\ntime_zone = "{zone}"\n')


def test_status_numbers_with_other_meanings_are_noticed(world, doctor):
    world.approved()
    Path("p.toml").write_text("[row_status]\napproved = [2]\nsigned = [0]")
    assert doctor(PAY_PROFILE="p.toml").failed == {"status values"}


def test_other_paging_names_are_found_and_present_overrides_are_kept(world, doctor):
    for _ in range(5):
        world.gateway.approve(world.gateway.add_row(7, 139, "user"))

    def paged_from_zero(request, _):
        if "/subscribe/list" not in request.path:
            return None
        number, size = (int(request.values.get(*k)) for k in (("pageNo", 0), ("pageSize", 3)))
        rows = list(world.gateway.rows.values())[number * size :][:size]
        return 200, {"code": 200, "data": {"count": 5, "list": rows}}

    world.gateway.intercept = lambda request, answer: (
        paged_from_zero(request, answer)
        or ((200, {"code": 200, "data": None}) if "chargeable" in request.path else None)
    )
    Path("p.toml").write_text("[signer]\nnot_sent = [7]")
    report = doctor(PAY_PROFILE="p.toml")
    assert tomllib.loads(report.profile) == {
        "paging": {"page": "pageNo", "first_page": 0, "size": "pageSize"},
        "signer": {"not_sent": [7]},
    }
    Path("p.toml").write_text(report.profile)
    assert doctor(PAY_PROFILE="p.toml").failed == set()


def test_count_of_one_page_is_not_taken_for_the_total(world, doctor):
    for _ in range(3):
        world.gateway.add_row(7, 139, "user")

    def counted_by_page(request, answer):
        status, reply = answer(request)
        if "/subscribe/" in request.path:
            reply["data"]["count"] = len(reply["data"]["list"])
        return status, reply

    world.gateway.intercept = counted_by_page
    assert tomllib.loads(doctor().profile) == {"paging": {"count": ""}}


def test_following_doctor_turns_the_second_dialect_from_nothing_billed_to_settled(command):
    with Stack(dialect="second", merchant_env={"PAY_PROFILE": ""}) as stack:
        shop, merchant = Shop(stack), stack.merchant

        def run(*arguments, **options):
            return command(*arguments, "--env-file", merchant.env_file, **options)

        def set_aside():
            return json.loads(run("callbacks", "list", "--json").stdout)

        def follow_doctor():
            Path("profile.toml").write_text(Report(run("doctor", "--json", code=1)).profile)
            merchant.settings["PAY_PROFILE"] = str(Path("profile.toml").absolute())
            merchant.restart()
            run("callbacks", "replay")

        plan = shop.create_plan("evm", "10")
        subscriptions = [shop.subscribe(plan, f"wallet-{number}") for number in range(5)]
        wait_until(lambda: len(set_aside()) == 10)
        run("run-once")
        assert shop.books("evm").charges == 0
        text = run("doctor", code=1).stdout
        assert "list is missing; received limit, offset, records, total; see paging.rows" in text
        assert "subscriptionStatus is missing" in text
        assert 'status = "state"' in text

        # The first round shows nothing of billing callbacks, so those are set aside in their turn.
        follow_doctor()
        wait_until(lambda: len(set_aside()) == 5 == shop.books("evm").payments)
        assert not any(each["amount_confirmed"] for each in shop.list_all("/payments"))
        follow_doctor()
        wait_until(lambda: all(each["amount_confirmed"] for each in shop.list_all("/payments")))
        shop.settle()
        assert {shop.get(f"/subscriptions/{s['id']}")["status"] for s in subscriptions} == {
            "active"
        }
        assert Report(run("doctor", "--json")).profile is None

    ours = Profile.load(Path("profile.toml"))
    right = Profile.load(ROOT / "sandbox/second-dialect.toml")
    keys = [f"{table}.{name}" for table, values in right.tables.items() for name in values]
    lacking = {
        key
        for key in keys
        if not (
            all(ours.holds(key, value) for value in right[key])
            if isinstance(right[key], list)
            else ours[key] == right[key]
        )
    }
    # What is left is what we send, and what no row or callback has shown yet.
    assert lacking == {
        *("request.return_url", "signer.evm_route", "signer.tvm_route", "paging.first_page"),
        *("row_status.link_created", "row_status.signed", "row_status.revoked"),
        *("callback.reason", "callback_status.pending", "callback_status.failed"),
    }
