"""Billing with a key in SoftHSM or moto's KMS, while the service works and while it does not."""

import logging
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

import pytest

from signer import health
from signer.keys.remote import TEST_DIGEST
from tests.signer.anvil import SEND, fields, mine, stop_mining, swallow
from tests.signer.key_services import digest_of, hand_over
from tests.signer.test_tron import SEND as TRON_SEND
from tests.signer.test_tron import accept
from tests.tools import SLACK, wait_until


@contextmanager
def held(kms):
    """KMS sits on each transaction's signature until the block ends. Yields a wait for one."""
    asked, release = threading.Event(), threading.Event()

    def rule(body):
        if digest_of(body) != TEST_DIGEST:
            asked.set()
            release.wait(120)

    kms.rule = rule
    try:
        yield lambda: wait_until(asked.is_set)
    finally:
        release.set()


def wait_for_the_key(rig):
    wait_until(lambda: not {"key_unavailable", "wrong_key"} & rig.alerts().keys())


@pytest.mark.parametrize("legacy", [False, True], ids=["dynamic fee", "legacy"])
def test_it_signs_an_evm_charge_its_bumps_and_a_no_op(service, evm, legacy):
    rig = hand_over(evm(), service)
    rig.proxy.rules[SEND] = swallow
    rig.start(bump_after_seconds=0.05, legacy_fees=legacy, min_tip_gwei=30).bill([1])
    wait_until(lambda: len(rig.sent()) >= 2)
    del rig.proxy.rules[SEND]
    final = rig.final()
    assert (final["state"], final["txHash"] in final["hashes"][1:]) == ("confirmed", True)

    rig.proxy.rules[SEND] = swallow
    rig.bill([2], "b")
    rig.request("POST", "/PayTool/batches/b/abandon")
    del rig.proxy.rules[SEND]
    assert (rig.final("b")["state"], rig.charged()) == ("dropped", [1])


def test_it_signs_a_tron_charge_and_signs_it_again_after_expiry(service, tron, tron_clock):
    rig = hand_over(tron(), service)
    rig.proxy.rules[TRON_SEND] = accept
    first = rig.start(expiry_seconds=20).bill([1, 2])["txHash"]
    rig.proxy.rules[TRON_SEND] = lambda call: (
        accept(call) if call.params["transaction"] == rig.sent()[0].hex() else call.forward()
    )
    tron_clock.seconds += 30
    final = rig.final()
    assert (final["state"], final["hashes"][:-1], rig.charged()) == ("confirmed", [first], [1, 2])


def test_nothing_is_signed_while_it_is_away_and_billing_resumes(service, either, caplog):
    caplog.set_level(logging.INFO)
    rig = hand_over(either(), service).start()
    rig.bill([1])
    with service.away():
        refusal = rig.refusal([2], "b")
        assert refusal["msg"] == "key_unavailable"
        assert rig.biller.address.hex() in rig.alert("key_unavailable")  # the key's name
        assert rig.request("GET", "/healthz/billing").json()["problems"] == ["key_unavailable"]
        assert rig.final()["state"] == "confirmed"
        shown = f"{refusal} {rig.status()}"
    wait_for_the_key(rig)
    rig.bill([2], "b")
    assert (rig.final("b")["state"], rig.charged()) == ("confirmed", [1, 2])

    written = b"".join(path.read_bytes() for path in Path().glob("signer.db*"))
    for name in {"SIGNER_PKCS11_PIN", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN"}:
        if secret := service.settings.get(name):
            assert secret not in shown + caplog.text + written.decode(errors="ignore")


def test_a_signer_starts_while_it_is_away_and_serves_its_other_chain(service, evm, tron):
    rig, other = hand_over(evm(), service), tron()
    with service.away():
        rig.start(beside=other)
        assert rig.alert("key_unavailable") == rig.status()["error"]
        other.bill([1])
        assert (other.final()["state"], other.status()["healthy"]) == ("confirmed", True)
    wait_for_the_key(rig)
    rig.bill([1], "b")
    assert rig.final("b")["state"] == "confirmed"


def test_an_idle_signer_notices_that_it_has_gone(kms, evm):
    rig = hand_over(evm(), kms).start()
    wait_until(lambda: kms.requests)
    with kms.away():
        assert "KeyUnavailableException" in rig.alert("key_unavailable")


def test_another_keys_signature_is_never_journalled_or_sent(service, either):
    rig = hand_over(either(), service)
    service.add("other", b"o" * 32)
    rig.start(key=service.uri("other"))
    assert rig.refusal([1])["msg"] == "wrong_key"
    assert "key_address" in rig.alert("wrong_key")
    assert rig.sent() == []


def test_an_alias_that_is_moved_after_the_start_signs_nothing(kms, evm):
    rig = hand_over(evm(), kms).start(top={"poll_seconds": 1})
    rig.bill([1])
    alias = f"alias/{rig.biller.address.hex()}"
    kms.backend.update_alias(kms.add("other").id, alias)
    assert (rig.refusal([2], "b")["msg"], len(rig.sent())) == ("wrong_key", 1)


def test_a_slow_signature_holds_up_no_void_tracking_or_other_chain(kms, evm, tron):
    rig, other = hand_over(evm(), kms), tron()
    rig.proxy.rules[SEND] = swallow
    rig.start(beside=other, key_timeout_seconds=120).bill([1])
    with ThreadPoolExecutor() as pool:
        with held(kms) as wait_until_asked:
            slow = pool.submit(rig.post, [2], "b")
            wait_until_asked()
            rig.rounds(SEND)
            del rig.proxy.rules[SEND]
            assert rig.final()["state"] == "confirmed"
            other.bill([1], "c")
            assert other.final("c")["state"] == "confirmed"
            assert rig.request("DELETE", "/PayTool/batches/b").status_code == 200
            assert not slow.done()
        assert slow.result().status_code == 409  # the void has won, though a signature came
    assert (rig.batch("b")["state"], len(rig.sent()), rig.charged()) == ("voided", 1, [1])
    rig.bill([2], "d")
    assert rig.final("d")["state"] == "confirmed"  # with the nonce that was signed in vain


def test_of_a_void_and_a_signature_that_race_exactly_one_wins(service, evm):
    rig = hand_over(evm(payers=12), service).start()
    winners = []
    with ThreadPoolExecutor() as pool:
        for number in rig.payers:
            asked = len(rig.proxy.calls)
            billed = pool.submit(rig.post, [number], f"r{number}")
            wait_until(lambda: billed.done() or len(rig.proxy.calls) >= asked + number)  # noqa: B023
            voided = rig.request("DELETE", f"/PayTool/batches/r{number}")
            assert {billed.result().status_code, voided.status_code} == {200, 409}
            winners += [number] if billed.result().ok else []
    assert {rig.final(f"r{number}")["state"] for number in winners} <= {"confirmed"}
    assert (rig.charged(), len(rig.sent())) == (winners, len(winners))


def test_a_service_that_hangs_costs_one_timeout(kms, either):
    limit = 2 * SLACK
    rig = hand_over(either(), kms).start(top={"poll_seconds": 0.1}, key_timeout_seconds=limit)
    wait_until(lambda: rig.post([1]).ok)
    release, before = threading.Event(), len(kms.requests)
    kms.rule = lambda body: release.wait(120) and None
    try:
        for number, name in ((2, "b"), (3, "c")):
            assert rig.refusal([number], name)["msg"] == "key_unavailable"
        assert f"no answer in {limit} s" in rig.alert("key_unavailable")
        assert len({digest_of(body) for _, body in kms.requests[before:]} - {TEST_DIGEST}) <= 1
    finally:
        release.set()
    wait_until(lambda: rig.post([2], "f").ok)
    assert (rig.final("f")["state"], rig.charged()) == ("confirmed", [1, 2])


def test_a_tracker_that_waits_for_a_signature_is_late_only_past_the_keys_timeout(
    kms, evm, monkeypatch
):
    rig = hand_over(evm(), kms)
    rig.proxy.rules[SEND] = swallow
    rig.start(key_timeout_seconds=120).bill([1])
    with held(kms) as wait_until_asked:
        rig.request("POST", "/PayTool/batches/a/abandon")
        wait_until_asked()
        for seconds, late in ((119, False), (3600, True)):
            later = SimpleNamespace(monotonic=lambda ahead=seconds: time.monotonic() + ahead)
            monkeypatch.setattr(health, "time", later)
            assert ("tracker_late" in rig.alerts()) == late


def test_batches_are_sent_and_settled_while_a_bump_waits_for_the_key(kms, evm):
    rig = hand_over(evm(), kms)
    stop_mining(rig)
    rig.start().bill([1])
    rig.proxy.rules[SEND] = swallow
    rig.bill([2], "b")
    with kms.away():
        rig.start(bump_after_seconds=0.01)
        rig.rounds(SEND)
        mine(rig)
        assert rig.final()["state"] == "confirmed"
        rig.rounds(SEND)
        assert len(rig.sent()) == 2
        rig.request("POST", "/PayTool/batches/b/abandon")
    wait_until(lambda: fields(rig.sent()[-1])["data"] == b"")
    del rig.proxy.rules[SEND]
    wait_until(lambda: mine(rig) or rig.batch("b")["state"] == "dropped")
    assert rig.charged() == [1]


def test_a_tron_batch_that_expires_while_the_key_is_away_is_dropped(kms, tron, tron_clock):
    rig = hand_over(tron(), kms)
    rig.proxy.rules[TRON_SEND] = accept
    rig.start(expiry_seconds=20).bill([1])
    with kms.away():
        tron_clock.seconds += 30
        final = rig.final()
    assert (final["state"], len(final["hashes"]), rig.charged()) == ("dropped", 1, [])
