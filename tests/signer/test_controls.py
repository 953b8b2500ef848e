"""The operator's ways out, expiry, pruning, and the signer's own health."""

import json
import sqlite3
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import pytest
from sqlite_utils import Database

from paycycle.config import ConfigError
from sandbox.chains import Wallet
from sandbox.units import DAY
from signer.schema import migrations
from tests.signer.anvil import RECEIPT, SEND, null, swallow
from tests.signer.commands import operate, run
from tests.signer.proxy import Http
from tests.signer.rig import results
from tests.tools import SLACK, wait_until


def take_nothing(rig):
    rig.proxy.rules[SEND] = rig.proxy.rules["wallet/broadcasthex"] = lambda call: Http(503)
    return rig


def test_a_paused_chain_signs_nothing_even_after_a_restart(evm, tron):
    rig, other = evm(), tron()
    rig.start(beside=other).bill([1])
    said = operate(rig, "pause --chain 139 --reason audit")
    assert f"Paused EVM network {rig.chain.network_id} " in said
    refusal = rig.start(beside=other).refusal([2], "b")
    assert (refusal["msg"], "audit" in refusal["description"]) == ("paused", True)
    assert (rig.health(), rig.status()["paused"]) == (["paused"], True)
    assert rig.final()["state"] == "confirmed"
    other.bill([1], "c")

    assert operate(rig, "resume").count("Resumed") == 2
    rig.bill([2], "b")
    assert rig.health() == []
    assert "not among 139, 136" in operate(rig, "pause --chain 5")


def test_a_pause_catches_a_request_that_is_being_simulated(evm):
    rig, release = evm().start(), threading.Event()
    rig.proxy.rules["eth_call"] = lambda call: release.wait(30) and call.forward()
    with ThreadPoolExecutor() as pool:
        reply = pool.submit(rig.refusal, [1])
        wait_until(lambda: rig.proxy.seen("eth_call"))
        operate(rig, "pause")
        release.set()
    assert (reply.result()["msg"], rig.sent()) == ("paused", [])


def test_open_batches_are_listed_and_all_can_be_abandoned(either, tron_clock):
    rig = take_nothing(either())
    rig.start(rpc_urls=[rig.proxy.url] * 3).bill([1, 2])
    wait_until(lambda: rig.post([3], "b").ok)
    listed = operate(rig, "batches")
    assert (listed.count("taken by no node"), "2 item(s)" in listed) == (2, True)
    assert "give a requestId" in operate(rig, "abandon")

    assert operate(rig, "abandon --all").count("Giving up") == 2
    batches = json.loads(operate(rig, f"batches --json --chain {rig.chain_id}"))["batches"]
    assert [each["withdrawn"] for each in batches] == ["operator"] * 2
    rig.rounds("wallet/getaccount" if rig.chain.family == "tvm" else "eth_getBalance", 1)
    rig.proxy.rules.clear()
    tron_clock.seconds += 100
    assert (rig.final()["state"], rig.final("b")["state"], rig.charged()) == ("dropped",) * 2 + (
        [],
    )
    assert operate(rig, "batches") == "No batch is open.\n"


def test_a_charge_that_outlives_its_validity_is_withdrawn_and_never_sent(either, tron_clock):
    rig = take_nothing(either())
    rig.start(max_lag_seconds=1000).bill([1])
    rig.stop()
    rig.proxy.rules.clear()
    rig.start(valid_for_seconds=0.01)
    wait_until(lambda: rig.batch()["withdrawn"] == "expiry" and rig.status()["balance"])
    tron_clock.let_all_expire()
    assert ("valid_for_seconds" in rig.final()["error"], rig.charged()) == (True, [])


def test_a_withdrawal_by_the_merchant_is_no_failure(evm):
    rig = take_nothing(evm())
    rig.start().bill([1])
    rig.request("POST", "/PayTool/batches/a/abandon", {"reason": "stop"})
    wait_until(lambda: len(rig.sent()) == 2)
    rig.proxy.rules.clear()
    assert (rig.final()["state"], rig.final()["withdrawn"]) == ("dropped", "stop")
    assert "batch_failed" not in rig.alerts()


def test_a_batch_whose_outcome_no_node_shows_can_be_forgotten(evm):
    rig = evm()
    rig.proxy.rules[RECEIPT] = null
    rig.start(bump_after_seconds=0.3).bill([1])
    rig.alert("unproven")
    assert "a is now unknown" in operate(rig, "forget a")
    assert (rig.batch()["state"], results(rig.batch())) == ("unknown", [("unknown", None)])
    assert "already unknown" in operate(rig, "forget a")
    assert results(rig.bill([1], None)) == [("skipped", "just charged")]
    wait_until(lambda: rig.health() == [])


def test_a_batch_whose_key_is_gone_can_be_forgotten_without_a_running_signer(evm):
    rig = take_nothing(evm())
    rig.start().bill([1])
    assert "another signer" in run("forget a --config signer.toml").stderr
    rig.biller = Wallet("a new key")
    with pytest.raises(ConfigError, match=r"open batches \(a\).*forget --config"):
        rig.start()
    assert "no batch" in run("forget b --config signer.toml").stderr
    assert run("forget a --config signer.toml").exit_code == 0
    assert rig.start().batch()["state"] == "unknown"


def test_old_batches_are_pruned_and_every_guard_stays(evm):
    rig = evm().start()
    for name, number in (("a", 1), ("b", 2)):
        rig.bill([number], name)
        rig.final(name)
    rig.request("DELETE", "/PayTool/batches/void")
    rig.proxy.rules[RECEIPT] = null
    rig.bill([3], "open")
    before = rig.status()
    rig.stop()
    with closing(sqlite3.connect("signer.db")) as db, db:
        ago = time.time() - 91 * DAY
        db.execute("UPDATE batches SET created_at = ?1, settled_at = ?1 * (settled_at > 0)", [ago])

    rig.start()
    wait_until(lambda: rig.batch()["items"] == [])
    assert (rig.batch()["state"], rig.batch()["txHash"][:2]) == ("confirmed", "0x")
    assert rig.post([1]).status_code == rig.post([1], "void").status_code == 409
    assert results(rig.bill([3], "again")) == [("skipped", "in flight")]
    assert all(rig.status()[name] == before[name] for name in ("lastCharge", "feesTotal"))


@pytest.mark.parametrize("fault", ["locked", "removed"])
def test_a_journal_that_cannot_be_written_fails_the_health_check(evm, monkeypatch, fault):
    monkeypatch.setattr("signer.journal.store.BUSY_SECONDS", 0.1)
    monkeypatch.setattr("signer.health.WRITE_MAX_AGE", 0.1)
    rig = evm().start()
    with closing(sqlite3.connect("signer.db", isolation_level=None)) as other:
        if fault == "locked":
            other.execute("BEGIN IMMEDIATE")
        else:
            Path("signer.db").rename("moved.db")
        wait_until(lambda: rig.health() == ["journal_unwritable"])
        assert "journal cannot be written" in rig.status()["error"]
        assert (rig.refusal([1])["msg"], rig.sent()) == ("journal_unwritable", [])
        assert 'signer_healthy{chain="139"} 0.0' in rig.request("GET", "/metrics").text
        if fault == "removed":
            Path("moved.db").rename("signer.db")
    wait_until(lambda: rig.health() == [])
    rig.bill([1])


def test_a_tracker_that_hangs_fails_the_health_check(evm, monkeypatch):
    release = threading.Event()
    monkeypatch.setattr("signer.tracker.LATE_AFTER_SECONDS", 0)
    monkeypatch.setattr("signer.tracker.Tracker._follow", lambda tracker: release.wait(30))
    rig = evm().start(rpc_timeout_seconds=0.5 * SLACK)
    wait_until(lambda: rig.health() == ["tracker_late"])
    release.set()
    wait_until(lambda: rig.health() == [])


def test_a_batch_that_cannot_even_be_resent_after_a_restart_counts_as_not_accepted(evm):
    rig = evm()
    rig.proxy.rules[SEND] = swallow
    assert rig.start().bill([1])["accepted"] is True
    rig.stop()
    rig.proxy.rules = {"*": lambda call: Http(502)}
    rig.start().alert("node_down")
    assert rig.batch()["accepted"] is False


def test_reading_the_status_from_files_does_not_migrate_the_journal(evm):
    rig = evm()
    rig.configure()
    with closing(sqlite3.connect("signer.db")) as db:
        migrations.apply(Database(db), stop_before="add_runs_and_controls")
    before = Path("signer.db").read_bytes()
    assert "open batches 0" in run("status --config signer.toml", rig.env()).output
    assert Path("signer.db").read_bytes() == before
