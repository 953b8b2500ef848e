"""Providers that count calls, cap them, or never finish a reply."""

import threading
import time
from collections import deque
from itertools import pairwise

import pytest

from signer.config import Endpoint
from signer.rpc.pacing import Pacer
from tests.signer.anvil import BLOCK, mine
from tests.signer.proxy import Http
from tests.signer.rig import results


class Limit:
    """A rule that refuses calls beyond so many in a second, and counts its refusals."""

    def __init__(self, per_second, refusal):
        self.per_second, self.refusal, self.refused = per_second, refusal, 0
        self._recent, self._lock = deque(), threading.Lock()

    def __call__(self, call):
        with self._lock:
            now = time.monotonic()
            while self._recent and now - self._recent[0] > 1:
                self._recent.popleft()
            if len(self._recent) >= self.per_second:
                self.refused += 1
                return self.refusal(call)
            self._recent.append(now)
        return call.forward()


@pytest.mark.parametrize(
    "refusal",
    [lambda call: Http(429), lambda call: call.error("project ID request rate exceeded", -32005)],
    ids=["status", "in the body"],
)
def test_a_batch_becomes_final_behind_a_limit_that_nobody_configured(evm, refusal):
    rig = evm()
    limit = rig.proxy.rules["*"] = Limit(6, refusal)
    rig.start(confirmations=12).bill([1])
    mine(rig, 12)
    assert (rig.final()["state"], limit.refused > 0) == ("confirmed", True)


def test_headers_read_before_a_round_was_cut_short_are_not_read_again(evm):
    rig = evm()
    answered = []

    def three_at_a_time(call):
        if call.params[0] == "latest":
            return call.forward()
        if len(rig.proxy.seen(BLOCK)) % 4 == 0:
            return Http(502)
        answered.append(call.params[0])
        return call.forward()

    rig.start(confirmations=12).bill([1])
    rig.stop()
    mine(rig, 12)
    rig.proxy.rules[BLOCK] = three_at_a_time
    assert rig.start(confirmations=12).final()["state"] == "confirmed"
    assert len(set(answered[:12])) == 12


def test_a_tron_key_is_never_suspended_and_a_batch_takes_few_calls(tron):
    rig = tron(payers=10)
    suspended = Http(403, '{"Error": "request rate exceeded, suspended for 30s"}')
    limit = rig.proxy.rules["*"] = Limit(15, lambda call: suspended)
    url = {"url": rig.proxy.url, "requests_per_second": 10}
    rig.start(top={"poll_seconds": 300}, rpc_urls=[url]).bill([1], "r1")
    rig.proxy.calls.clear()
    for number in range(2, 11):
        rig.bill([number], f"r{number}")
    assert (len(rig.sent()), limit.refused) == (9, 0)
    for name in ("wallet/getnowblock", "wallet/triggerconstantcontract", "wallet/broadcasthex"):
        assert len(rig.proxy.seen(name)) in (9, 10, 11)  # the first health check may overlap
    assert not rig.proxy.seen("wallet/estimateenergy")
    assert len(rig.proxy.seen("wallet/getchainparameters")) < 9


def test_a_suspension_is_waited_out_on_another_url(tron):
    rig = tron()
    keyed = rig.new_proxy()
    keyed.rules["*"] = lambda call: Http(403, '{"Error": "rate limit hit, suspended for 30 s"}')
    rig.start(rpc_urls=[keyed.url, rig.proxy.url]).bill([1])
    assert (rig.final()["state"], len(keyed.calls) <= 2) == ("confirmed", True)


@pytest.mark.parametrize(
    ("entry", "rate"),
    [
        ({"url": "https://api.trongrid.io", "headers": {"tron-pro-api-key": "k"}}, 10),
        ({"url": "https://nile.TronGrid.io./"}, 2),
        ({"url": "https://api.trongrid.io", "requests_per_second": 50}, 50),
        ({"url": "https://nottrongrid.io"}, None),
        ({"url": "https://proxy.example", "headers": {"Tron-Pro-Api-Key": "k"}}, 10),
    ],
)
def test_trongrid_gets_a_safe_rate_by_default(entry, rate):
    assert Endpoint(**entry).rate == rate


def test_calls_are_spaced_by_the_rate_and_more_widely_after_a_refusal(monkeypatch):
    now = [0.0]
    monkeypatch.setattr("signer.rpc.pacing.time", type("Time", (), {"monotonic": lambda: now[0]}))
    pacer = Pacer(10, lambda seconds: now.append(now.pop() + seconds))

    def gaps():
        return [b - a for a, b in pairwise(pacer.wait() or now[0] for _ in range(5))]

    assert gaps() == pytest.approx([0.11] * 4)
    pacer.slow_down(1)
    assert min(gaps()) > 0.16
    now[0] += 600
    assert gaps() == pytest.approx([0.11] * 4)


def test_a_provider_that_caps_the_gas_of_a_simulation_blames_no_payer(evm):
    rig = evm("all-or-nothing", payers=8)

    def capped(call):
        call.body["params"][0]["gas"] = hex(150_000)
        reply = call.forward()
        return call.error("out of gas") if "error" in reply else reply

    rig.proxy.rules["eth_call"] = capped
    reply = rig.start().post(range(1, 9))
    assert (reply.status_code, reply.json()["data"]) == (413, {"batchSize": 4})


def test_a_provider_that_refuses_a_high_gas_limit_is_asked_without_one(evm):
    rig = evm("all-or-nothing")
    rig.billing.set_balance(rig.payers[1], 0)
    rig.proxy.rules["eth_call"] = lambda call: (
        call.error("gas limit is too high")
        if int(call.params[0].get("gas", "0"), 16) > 10**6
        else call.forward()
    )
    rig.start().bill([1, 2])
    assert results(rig.final()) == [("skipped", "insufficient balance"), ("charged", None)]


def test_a_reply_that_is_too_large_counts_as_a_failure(evm, monkeypatch):
    monkeypatch.setattr("signer.daemon.MAX_REPLY_BYTES", 100_000)
    rig = evm()
    endless = rig.new_proxy()
    endless.rules["eth_call"] = lambda call: call.result("0x" + "00" * 100_000)
    rig.start(rpc_urls=[endless.url, rig.proxy.url]).bill([1])
    assert len(rig.sent()) == 1


def test_a_call_that_meets_a_bare_limit_exceeded_is_repeated(evm):
    rig, refusals = evm(), ["limit exceeded"]
    rig.proxy.rules["eth_call"] = lambda call: (
        call.error(refusals.pop(), -32005) if refusals else call.forward()
    )
    assert results(rig.start().bill([1])) == [("pending", None)]
