"""A void proves something only if the journal is the one that the request went to."""

import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest
import requests

from tests.signer.anvil import SEND, mine, pending_count, sent_fields, stop_mining, swallow
from tests.signer.rig import results
from tests.tools import wait_until

JOURNAL, COPY = Path("signer.db"), Path("copy.db")


def mark(rig):
    wait_until(lambda: rig.status()["balance"])
    rig.rounds("wallet/getaccount" if rig.chain.family == "tvm" else "eth_getBalance", 1)
    return rig.request("GET", "/healthz").json()["journal"]


def copy_journal():
    with closing(sqlite3.connect(JOURNAL)) as source, closing(sqlite3.connect(COPY)) as copy:
        source.backup(copy)


def restart(rig, journal):
    """With `journal` in place of its own, or with none."""
    rig.stop()
    for path in Path().glob("signer.db*"):
        path.unlink()
    if journal:
        shutil.copy(journal, JOURNAL)
    rig.start()
    wait_until(lambda: rig.status()["balance"])


def void(rig, since):
    query = f"chainId={rig.chain_id}&journal={since['id']}&sequence={since['sequence']}"
    return rig.request("DELETE", f"/PayTool/batches/a?{query}").json()["data"]


def verdict(rig, since, tron_clock):
    tron_clock.let_all_expire()
    return wait_until(lambda: (found := void(rig, since))["proof"] != "checking" and found)


def test_only_a_signed_request_learns_the_journals_identity(evm):
    rig = evm().start()
    assert requests.get(rig.url + "/healthz").json() == {"status": "ok"}
    before = mark(rig)
    after = rig.post([1]).json()["journal"]
    assert (after["id"], after["sequence"] > before["sequence"]) == (before["id"], True)


def test_a_void_in_the_same_run_is_proof_with_no_node(either):
    rig = either().start()
    since = mark(rig)
    rig.proxy.rules["*"] = lambda call: {}
    assert void(rig, since)["proof"] == "found"


@pytest.mark.parametrize("journal", [None, COPY], ids=["lost", "rolled back"])
def test_a_late_copy_of_a_voided_request_is_refused_though_the_void_is_forgotten(either, journal):
    rig = either().start()
    since = mark(rig)
    copy_journal()
    assert void(rig, since)["proof"] == "found"
    restart(rig, journal)
    late = rig.post([1], journal=since["id"])
    assert (late.status_code, "has restarted" in late.json()["description"]) == (503, True)
    assert rig.request("GET", "/PayTool/batches/a").status_code == 404
    assert rig.bill([1], "b", journal=mark(rig)["id"])["txHash"]


def test_a_signed_request_that_is_repeated_after_a_restart_gets_its_batch(evm):
    rig = evm().start()
    since = mark(rig)
    sent = rig.bill([1], journal=since["id"])
    copy_journal()
    restart(rig, COPY)
    assert rig.bill([1], journal=since["id"])["txHash"] == sent["txHash"]


def test_an_empty_journal_proves_nothing(either):
    rig = either().start()
    since = mark(rig)
    rig.bill([1])
    restart(rig, None)
    assert (void(rig, since)["proof"], "lost or replaced" in void(rig, since)["error"]) == (
        "none",
        True,
    )


def test_an_older_copy_proves_nothing_however_much_is_written_to_it(evm):
    rig = evm().start()
    copy_journal()
    rig.bill([2], "b")
    since = mark(rig)
    restart(rig, COPY)
    for number in range(since["sequence"] + 1):
        rig.request("DELETE", f"/PayTool/batches/other{number}")
    assert void(rig, since)["proof"] == "none"


def test_a_copy_made_just_before_the_batch_is_found_out_by_the_chain(either, tron_clock):
    rig = either().start()
    since = mark(rig)
    copy_journal()
    rig.bill([1])
    rig.final()
    restart(rig, COPY)
    found = verdict(rig, since, tron_clock)
    assert (found["proof"], "not in the journal" in found["error"]) == ("none", True)


def test_a_forgotten_transaction_that_is_still_pending_counts_too(evm):
    rig = evm().start()
    since = mark(rig)
    copy_journal()
    stop_mining(rig)
    rig.bill([1])
    restart(rig, COPY)
    assert void(rig, since)["proof"] == "none"
    assert rig.refusal([1], "b")["msg"] == "foreign_pending"
    mine(rig)
    rig.bill([2], "c")


def test_so_does_one_that_waits_behind_a_gap_in_the_nonces(evm):
    def content_from(call):  # geth has this method, and anvil does not
        if "result" in (reply := call.forward()):
            return reply
        pool = rig.chain.rpc("txpool_content")
        return call.result({kind: pool[kind].get(call.params[0].lower(), {}) for kind in pool})

    rig = evm()
    rig.proxy.rules["txpool_contentFrom"] = content_from
    since = mark(rig.start())
    copy_journal()
    rig.proxy.rules[SEND] = lambda c: c.forward() if sent_fields(c)["nonce"] else swallow(c)
    rig.bill([2], "b")
    rig.bill([1])
    restart(rig, COPY)
    found = void(rig, since)
    assert (found["proof"], "nonce 1 " in found["error"]) == ("none", True)


def test_after_an_ordinary_restart_the_chain_vouches_for_a_void(either, tron_clock):
    rig = either().start()
    since = mark(rig)
    rig.bill([2], "b")
    rig.final("b")
    rig.start()
    mark(rig)
    if rig.chain.family == "tvm":  # one that was signed before could still be mined
        assert void(rig, since)["proof"] == "checking"
    assert verdict(rig, since, tron_clock)["proof"] == "found"


@pytest.mark.parametrize("what", ["everything", "the pending tag"])
def test_a_node_that_cannot_vouch_gives_no_proof(evm, what):
    rig = evm().start()
    since = mark(rig)
    pending_count(rig, lambda call: call.error("no"))
    if what == "everything":
        rig.proxy.rules = {"*": lambda call: call.error("no")}
    assert void(rig.start(), since)["proof"] == "checking"


def test_a_bump_that_the_journal_has_forgotten_is_recognised(evm):
    rig = evm()
    rig.proxy.rules[SEND] = lambda call: call.error("transaction underpriced")
    rig.start().bill([1])
    copy_journal()
    rig.start(bump_after_seconds=0.01)
    wait_until(lambda: len(rig.sent()) > 1)
    rig.stop()
    rig.chain.rpc(SEND, "0x" + rig.sent()[1].hex())
    restart(rig, COPY)
    assert (results(rig.final()), rig.charged()) == ([("charged", None)], [1])


@pytest.mark.parametrize("restored", [False, True])
def test_an_expired_batch_is_not_rebuilt_if_a_forgotten_rebuild_was_mined(
    tron, tron_clock, restored
):
    rig = tron()
    rig.proxy.rules["wallet/broadcasthex"] = lambda call: {"result": True}
    mark(rig.start())
    rig.bill([1])
    copy_journal()
    if restored:
        tron_clock.seconds += 100
        wait_until(lambda: len(rig.sent()) == 2)
        rig.proxy.rules.clear()
        assert rig.final()["state"] == "confirmed"
    restart(rig, COPY)
    tron_clock.let_all_expire()
    wait_until(lambda: rig.batch()["state"] == "unknown" or len(rig.batch()["hashes"]) == 2)
    rig.proxy.rules.clear()
    assert (rig.final()["state"], rig.charged()) == ("unknown" if restored else "confirmed", [1])
