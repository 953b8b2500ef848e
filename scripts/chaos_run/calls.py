"""Faults on the calls that move money: merchant to signer, and signer to node."""

import json
import time
from collections.abc import Callable
from dataclasses import dataclass

from scripts.chaos_run.crashes import Crashes
from scripts.chaos_run.customers import Customers
from scripts.chaos_run.faults import Deck, Fault
from scripts.chaos_run.journals import Journals
from scripts.chaos_run.proxy import Call, Reply

SIGNER_TIMEOUT = 1.5
NODE_TIMEOUT = 1.0
# A late request arrives up to this long after its caller gave up: before the retry, or after.
LATEST_SECONDS = 2.0


@dataclass(frozen=True)
class Hop:
    timeout: float
    lost: Fault
    late: Fault
    cut: Fault
    timed_out: Fault
    caller_killed: Fault
    accepted: Callable[[Reply], bool]  # whether the other side acted on the call


SIGNER = Hop(
    SIGNER_TIMEOUT,
    Fault.SIGNER_LOST,
    Fault.SIGNER_LATE,
    Fault.SIGNER_CUT,
    Fault.SIGNER_TIMEOUT,
    Fault.MERCHANT_KILLED,
    lambda reply: reply.status == 200 and bool(json.loads(reply.body)["data"]["txHash"]),
)
EVM = Hop(
    NODE_TIMEOUT,
    Fault.EVM_LOST,
    Fault.EVM_LATE,
    Fault.EVM_CUT,
    Fault.EVM_TIMEOUT,
    Fault.SIGNER_KILLED,
    lambda reply: bool(json.loads(reply.body).get("result")),
)
TRON = Hop(
    NODE_TIMEOUT,
    Fault.TRON_LOST,
    Fault.TRON_LATE,
    Fault.TRON_CUT,
    Fault.TRON_TIMEOUT,
    Fault.SIGNER_KILLED,
    EVM.accepted,
)


class Calls:
    """The `to_` methods are rules for proxies. Customers hear of each call before it arrives."""

    def __init__(
        self, deck: Deck, crashes: Crashes, journals: Journals, customers: Customers
    ) -> None:
        self._deck = deck
        self._crashes = crashes
        self._journals = journals
        self._customers = customers

    def to_signer(self, call: Call) -> Reply | None:
        if call.target.endswith("/signSubscription"):
            self._customers.on_batch([int(n) for n in json.loads(call.body)["subscriptionIds"]])
            if fault := self._deck.draw(Fault.DATABASE_CRASHED):
                self._deck.played(fault, took_effect=self._crashes.crash_database())
            if fault := self._deck.draw(Fault.JOURNAL_LOST, Fault.JOURNAL_ROLLED_BACK):
                return self._journals.disturb(fault, call, SIGNER.accepted)
            return self._disturb(call, SIGNER, self._crashes.kill_merchant)
        reply = call.forward()
        if reply and "/batches/" in call.target:
            if self._deck.draw(Fault.SIGNER_QUERY_CUT):
                self._deck.count(Fault.SIGNER_QUERY_CUT)
                return None
            self._journals.on_answer(call)
        return reply

    def to_evm(self, call: Call) -> Reply | None:
        if b"eth_sendRawTransaction" in call.body:
            self._customers.on_broadcast("evm", call.body)
            return self._disturb(call, EVM, self._crashes.kill_signer)
        return call.forward()

    def to_tron(self, call: Call) -> Reply | None:
        if "/broadcast" in call.target:
            self._customers.on_broadcast("tvm", call.body)
            return self._disturb(call, TRON, self._crashes.kill_signer)
        return call.forward()

    def _disturb(self, call: Call, hop: Hop, kill: Callable[[int], bool]) -> Reply | None:
        deck = self._deck
        fault = deck.draw(hop.lost, hop.late, hop.cut, hop.timed_out, hop.caller_killed)
        if fault is None:
            return call.forward()
        if fault is hop.lost:
            took_effect = True
        elif fault is hop.late:
            gave_up = call.outwait(hop.timeout)
            time.sleep(deck.random.choice([0, deck.random.uniform(0, LATEST_SECONDS)]))
            took_effect = call.forward() is not None and gave_up
        elif fault is hop.caller_killed:
            # It has stored its intent, and dies not knowing which of these happened.
            if deck.random.random() < 2 / 3:
                call.forward()
            took_effect = kill(call.caller_port)
        else:
            reply = call.forward()
            if not reply or not hop.accepted(reply):
                deck.played(fault, took_effect=False)
                return reply
            took_effect = fault is hop.cut or call.outwait(hop.timeout)
        deck.played(fault, took_effect=took_effect)
        return None
