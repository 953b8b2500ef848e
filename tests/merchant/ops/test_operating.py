import json
from pathlib import Path

import pytest

from merchant.rules.alerts import AlertKind
from merchant.storage.records import Endpoint
from tests.merchant import stubs
from tests.merchant.world import key_of, on_both_databases


def listed(cli, *arguments):
    return json.loads(cli(*arguments, "--json").stdout)


def test_hold_stops_charges_until_it_is_released(world, cli):
    subscription = world.approved()
    cli("billing", "hold", "--reason", "audit")
    world.collect()
    assert world.signer.sent == []
    assert "audit" in cli("billing", "status").stdout
    assert listed(cli, "billing", "status")["due"] == 1
    assert "cannot be dismissed" in cli("alerts", "dismiss", "billing_held", code=1).stderr
    cli("billing", "release")
    world.collect()
    assert (world.status(subscription), world.alerts()) == ("active", {})


@pytest.mark.parametrize("arguments", ["billing hold", "backup b.db", "export payments", "import"])
def test_wrong_folder_is_an_error_and_not_a_new_database(cli, arguments):
    env = {"MERCHANT_DATABASE_URL": "sqlite:///other.db"}
    assert "there is no database at" in cli(*arguments.split(), env=env, code=1).stderr
    assert not Path("other.db").exists()


def test_callback_is_replayed_only_once_it_can_be_read(world, cli):
    subscription = world.link()
    world.deliver(world.gateway.approve(key_of(subscription)) | {"status": "OK\x1b[2J"})
    (row,) = listed(cli, "callbacks", "list")
    assert "unknown value" in row["summary"]
    assert "\x1b" not in cli("callbacks", "list", color=True).stdout
    assert "Set aside again: 1" in cli("callbacks", "replay", code=1).stdout
    assert AlertKind.CALLBACK_SET_ASIDE in world.alerts()
    Path("p.toml").write_text('[callback_status]\nsuccess = ["OK\\u001b[2J"]')
    cli("callbacks", "replay", env={"PAY_PROFILE": "p.toml"})
    assert world.read(subscription)["authorization"]["status"] == "approved"
    assert world.alerts() == {}


def test_dismissed_callbacks_are_kept(world, cli):
    world.deliver(b"\xff not JSON")
    assert "Dismissed: 1" in cli("callbacks", "dismiss").stdout
    assert (listed(cli, "callbacks", "list"), world.alerts()) == ([], {})
    assert len(listed(cli, "callbacks", "list", "--status", "dismissed")) == 1


def test_batch_with_an_unknown_outcome_is_released_on_confirmation(world, cli):
    world.restart(SIGNER_KIND="vendor")
    subscription = world.approved()
    world.signer.intercept = lambda request, _: stubs.DROP if request.method == "POST" else None
    world.run("bill")
    world.signer.intercept = None
    (batch,) = listed(cli, "batches", "list")
    assert (batch["status"], batch["unsettled"]) == ("untracked", 1)
    assert f"subject          {batch['id']}" in cli("alerts", "list").stdout
    cli("batches", "release", batch["id"], input="n\n", code=1)
    world.collect()
    assert world.signer.sent == []
    assert "Charges released: 1" in cli("batches", "release", batch["id"], input="y\n").stdout
    world.collect()
    assert world.status(subscription) == "active"
    assert cli("batches", "list").stdout == "No batch is open.\n"


def test_batch_that_the_signer_holds_is_not_released(world, cli):
    world.approved()
    world.run("bill")
    (batch,) = listed(cli, "batches", "list")
    assert "may still send" in cli("batches", "release", batch["id"], "--yes", code=1).stderr
    assert "no such batch" in cli("batches", "release", "bat_1", "--yes", code=1).stderr


def test_alerts_are_dismissed_by_kind_and_subject(world, cli):
    for subject in "abc":
        world.context.report(AlertKind.UNDERPAID, subject, "short")
    cli("alerts", "dismiss", "underpaid", "b")
    assert {each["subject"] for each in listed(cli, "alerts", "list")} == {"a", "c"}
    assert "Dismissed: 2" in cli("alerts", "dismiss", "underpaid").stdout
    assert "no such alert" in cli("alerts", "dismiss", "underpaid", code=1).stderr
    assert "not a kind of alert" in cli("alerts", "dismiss", "nope", code=1).stderr


@on_both_databases
def test_previous_key_can_be_retired_after_reencrypting(world, cli):
    def create():
        body, headers = {"url": f"{world.signer.url}/hook"}, {"Idempotency-Key": "once"}
        return world.call("POST", "/webhook_endpoints", body, headers=headers)

    first = create()
    second = world.post(f"/webhook_endpoints/{first['id']}/rotate_secret")
    old = world.env["MERCHANT_SECRET_KEY"]
    world.restart(MERCHANT_SECRET_KEY="n" * 32)
    assert "MERCHANT_PREVIOUS_SECRET_KEY" in cli("reencrypt", code=1).stderr
    assert "encrypted under another key" in cli("doctor", code=1).stdout
    rotating = {"MERCHANT_PREVIOUS_SECRET_KEY": old}
    assert "paycycle-merchant reencrypt" in cli("doctor", env=rotating).stdout
    assert "Encrypted 3 values" in cli("reencrypt", env=rotating).stdout
    with world.context.database.read() as tx:
        (stored,) = tx.find(Endpoint)
    opened = [world.context.vault.open(each) for each in (stored.previous_secret, stored.secret)]
    assert opened == [first["secret"], second["secret"]]
    assert create() == first
