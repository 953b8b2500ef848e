"""The kinds of fault, how often each is dealt, and the count of those that took effect."""

import math
import random
import threading
from collections import Counter
from collections.abc import Collection
from enum import StrEnum


class Fault(StrEnum):
    MERCHANT_KILLED = "merchant killed"
    SIGNER_KILLED = "signer killed"
    DATABASE_CRASHED = "database crashed"
    JOURNAL_LOST = "journal lost"
    JOURNAL_ROLLED_BACK = "journal rolled back"
    CALLBACK_DROPPED = "callback dropped"
    CALLBACK_REPEATED = "callback repeated"
    CALLBACK_REORDERED = "callback reordered"
    GATEWAY_CUT = "gateway reply cut"
    GATEWAY_TIMEOUT = "gateway call timed out"
    GATEWAY_STALE = "gateway list stale"
    GATEWAY_BEHIND = "gateway behind the chain"
    SIGNER_LOST = "signer request lost"
    SIGNER_LATE = "signer request late"
    SIGNER_CUT = "signer reply cut"
    SIGNER_TIMEOUT = "signer reply timed out"
    SIGNER_QUERY_CUT = "signer look-up or void cut"
    EVM_LOST = "EVM broadcast lost"
    EVM_LATE = "EVM broadcast late"
    EVM_CUT = "EVM reply cut"
    EVM_TIMEOUT = "EVM reply timed out"
    EVM_EVICTION = "EVM eviction"
    EVM_REORG = "EVM reorg"
    EVM_STALL = "EVM stall until a fee bump"
    EVM_BEHIND = "EVM node behind"
    EVM_THROTTLED = "EVM node throttling"
    TRON_LOST = "TRON broadcast lost"
    TRON_LATE = "TRON broadcast late"
    TRON_CUT = "TRON reply cut"
    TRON_TIMEOUT = "TRON reply timed out"
    TRON_EVICTION = "TRON eviction"
    TRON_REORG = "TRON reorg"
    TRON_EXPIRY = "TRON expiry"
    TRON_BEHIND = "TRON node behind"
    TRON_THROTTLED = "TRON node throttling"
    CANCEL = "cancel"
    PAUSE = "pause"
    STOP_IN_FLIGHT = "stop with a charge in flight"
    RESUME = "resume"
    WALLET_DRY = "wallet dry"
    WALLET_EMPTIED = "wallet emptied with a charge in flight"
    WALLET_REFILLED = "wallet refilled"


# Cards per period. Those that cost seconds of waiting are dealt less often.
RATES = {
    Fault.MERCHANT_KILLED: 0.67,
    Fault.SIGNER_KILLED: 0.67,
    Fault.JOURNAL_LOST: 0.5,
    Fault.JOURNAL_ROLLED_BACK: 0.5,
    Fault.GATEWAY_CUT: 3,
    Fault.GATEWAY_TIMEOUT: 0.34,
    Fault.GATEWAY_STALE: 3,
    Fault.GATEWAY_BEHIND: 0.5,
    Fault.SIGNER_LOST: 0.5,
    Fault.SIGNER_LATE: 0.67,
    Fault.SIGNER_CUT: 1,
    Fault.SIGNER_TIMEOUT: 0.5,
    Fault.SIGNER_QUERY_CUT: 0.5,
    Fault.EVM_LOST: 0.5,
    Fault.EVM_LATE: 0.5,
    Fault.EVM_CUT: 1,
    Fault.EVM_TIMEOUT: 0.5,
    Fault.EVM_EVICTION: 1,
    Fault.EVM_REORG: 1.5,
    Fault.EVM_STALL: 0.5,
    Fault.EVM_BEHIND: 1,
    Fault.EVM_THROTTLED: 0.5,
    Fault.TRON_LOST: 0.5,
    Fault.TRON_LATE: 0.5,
    Fault.TRON_CUT: 1,
    Fault.TRON_TIMEOUT: 0.5,
    Fault.TRON_EVICTION: 1,
    Fault.TRON_REORG: 1.5,
    Fault.TRON_EXPIRY: 0.5,
    Fault.TRON_BEHIND: 1,
    Fault.TRON_THROTTLED: 0.5,
}
# How likely an opportunity is to be taken, which spreads a period's cards over its batches.
CHANCE = 0.4


class Deck:
    """Each period deals a few cards, so its faults come to an end and billing can settle.

    A card is drawn where its fault can do harm, and goes back if it turns out to have done none.
    """

    def __init__(self, seed: int, only: Collection[Fault] = ()) -> None:
        self.random = random.Random(f"faults {seed}")
        self.rates = {fault: max(RATES[fault], 1) for fault in only} or RATES
        self._owed = {fault: self.random.random() for fault in self.rates}
        self._only = set(only)
        self._cards: Counter[Fault] = Counter()
        self._landed: Counter[Fault] = Counter()
        self._overdue: set[Fault] = set()
        self._lock = threading.Lock()

    def deal(self, *extra: Fault) -> None:
        with self._lock:
            self._overdue = set(+self._cards) | self._only
            self._cards.update(extra)
            for fault, rate in self.rates.items():
                self._owed[fault], whole = math.modf(self._owed[fault] + rate)
                self._cards[fault] += int(whole)

    def clear(self) -> None:
        """Take back the cards that have not been drawn."""
        with self._lock:
            self._cards.clear()

    def draw(self, *among: Fault) -> Fault | None:
        with self._lock:
            cards = [fault for fault in among for _ in range(self._cards[fault])]
            # A card left over from the last period has few opportunities, and takes the next.
            overdue = [fault for fault in cards if fault in self._overdue]
            if not overdue and (not cards or self.random.random() > CHANCE):
                return None
            fault = self.random.choice(overdue or cards)
            self._cards[fault] -= 1
            return fault

    def played(self, fault: Fault, *, took_effect: bool) -> None:
        with self._lock:
            (self._landed if took_effect else self._cards)[fault] += 1
            if took_effect:
                self._overdue.discard(fault)

    def count(self, fault: Fault) -> None:
        """Count a fault that needs no card."""
        self.played(fault, took_effect=True)

    def landed(self) -> Counter[Fault]:
        with self._lock:
            return self._landed.copy()
