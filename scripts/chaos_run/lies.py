"""A last period in which the gateway lies, and the merchant's own `audit` has to find out where."""

import json
import random
import secrets
import time
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from enum import StrEnum
from functools import partial

from sandbox.chains import Event
from sandbox.gateway.callbacks import Callback
from sandbox.stack import Stack
from scripts.chaos_run.backend import bare
from scripts.chaos_run.customers import PERIOD_SECONDS

SHARE = 0.01  # of the subscriptions, for each kind of lie
PATIENCE_SECONDS = 180
# Business time in which the gateway might still have reported a charge.
REPORTING_SECONDS = 3600


class Lie(StrEnum):
    INVENTED = "a payment in a transaction that does not exist"
    MISPLACED = "a payment in a transaction that did not make it"
    WRONG_AMOUNT = "a payment of another amount"
    SILENCE = "no word of a payment"


# What `audit` calls it, the merchant's ID of the subscription, and the transaction.
Difference = tuple[str, str, str]


@dataclass
class Detection:
    planted: dict[Lie, int] = field(default_factory=dict)
    # Each lie that `audit` missed, and each thing that it listed and that was no lie.
    mistakes: list[str] = field(default_factory=list)


class Lies:
    def __init__(self, stack: Stack, ids: dict[int, str], seed: int) -> None:
        self._stack, self._ids = stack, ids
        self._random = random.Random(f"lies {seed}")
        self._victims: dict[int, Lie] = {}
        self._planted: dict[Difference, Lie] = {}

    def play(self, billed: Sequence[int], check: Callable[[], None]) -> Detection:
        """`billed` are those that the next period will charge. `check` raises if the run broke."""
        count = min(len(billed), len(Lie) * max(1, round(len(self._ids) * SHARE)))
        chosen = self._random.sample(sorted(billed), count)
        self._victims = {number: list(Lie)[n % len(Lie)] for n, number in enumerate(chosen)}
        gateway = self._stack.gateway
        gateway.distort = self._distort
        gateway.callbacks.hook = partial(self._delays, gateway.callbacks.hook)
        for number, lie in self._victims.items():
            if lie in (Lie.INVENTED, Lie.MISPLACED):
                self._report_unmade_payment(number, lie)
        self._stack.advance(PERIOD_SECONDS)
        deadline = time.monotonic() + PATIENCE_SECONDS
        while len(self._planted) < count and time.monotonic() < deadline:
            check()
            time.sleep(0.2)
        # Until billing has settled, the gateway is merely late with the other payments.
        while True:
            check()
            self._stack.advance(REPORTING_SECONDS)
            mistakes = self._compare_with_audit()
            if not mistakes or time.monotonic() > deadline:
                break
        if untold := count - len(self._planted):
            mistakes.append(f"{untold} lies were not told, for want of a charge")
        return Detection(dict(Counter(self._planted.values())), mistakes)

    def _delays(
        self, usual: Callable[[Callback], Sequence[float]], callback: Callback
    ) -> Sequence[float]:
        """A lie must arrive: a list row has no amount, so polling would book the right one."""
        delays = usual(callback)
        return [0] if callback.body["subscriptionId"] in self._victims else delays

    def _report_unmade_payment(self, number: int, lie: Lie) -> None:
        gateway = self._stack.gateway
        row = gateway.subscriptions[number]
        network = row.plan.network
        if lie is Lie.INVENTED:
            tx_hash = ("0x" if network.billing.chain.family == "evm" else "") + secrets.token_hex(
                32
            )
        else:
            tx_hash = network.billing.approve(network.billing.chain.owner, 0)
        fields = {"userHash": row.user_hash, "amount": row.plan.price}
        fields["nextPayTime"] = (
            max(row.next_pay_time or 0, self._stack.clock.now()) + PERIOD_SECONDS
        )
        with gateway.lock:
            gateway.learn(network, Event("Charged", number, fields, network.height, tx_hash))
        self._planted["contradicted", self._ids[number], bare(tx_hash)] = lie

    def _distort(self, event: Event) -> Event | None:
        lie = self._victims.get(event.subscription_id) if event.name == "Charged" else None
        if lie not in (Lie.WRONG_AMOUNT, Lie.SILENCE):
            return event
        result = "unreported" if lie is Lie.SILENCE else "contradicted"
        self._planted[result, self._ids[event.subscription_id], bare(event.tx_hash)] = lie
        if lie is Lie.SILENCE:
            return None
        true = event.fields["amount"]
        wrong = self._random.choice([true - 1, true + 1, true // 10, true * 2])
        return replace(event, fields=event.fields | {"amount": wrong})

    def _compare_with_audit(self) -> list[str]:
        result = self._stack.merchant.run("audit", "--json", "--restart")
        if not result.stdout:
            return [f"audit failed: {result.stderr[-300:]}"]
        report, planted = json.loads(result.stdout), Counter(list(self._planted))
        listed = Counter(
            (each["result"], each["subscription_id"], bare(each["tx_hash"]))
            for each in report["differences"]
        )
        mistakes = [f"audit missed {self._planted[each]}: {each}" for each in planted - listed]
        mistakes += [f"audit listed what was no lie: {each}" for each in listed - planted]
        if not report["complete"]:
            mistakes.append("audit did not get through")
        return mistakes
