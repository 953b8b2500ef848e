"""The merchant's API, for a caller that knows that the merchant may be down."""

import time
from collections.abc import Callable, Collection, Mapping
from typing import TypeVar

from sandbox.errors import SandboxError
from sandbox.shop import Json, Shop
from scripts.chaos_run.evidence import Attempt, Books, Payment

T = TypeVar("T")

PATIENCE_SECONDS = 90
OPEN = ("claimed", "sent", "mined", "unknown")


def persist(call: Callable[[], T]) -> T:
    """Repeat a call until it is answered."""
    deadline = time.monotonic() + PATIENCE_SECONDS
    while True:
        try:
            return call()
        except SandboxError:
            if time.monotonic() > deadline:
                raise
            time.sleep(0.1)


def read_books(shop: Shop, numbers: Mapping[str, int], alerted: Collection[str] = ()) -> Books:
    """`numbers` gives the gateway's number for each of the merchant's subscription IDs.

    `alerted` names the batches on which the operator has been asked to decide.
    """
    read_at = time.time()
    intents = persist(lambda: shop.list_all("/payment_intents"))
    payments = persist(lambda: shop.list_all("/payments"))
    return Books(
        [
            Payment(numbers[row["subscription_id"]], bare(row["tx_hash"]), int(row["amount_units"]))
            for row in payments
        ],
        [
            _attempt(numbers[intent["subscription_id"]], row, alerted)
            for intent in intents
            for row in intent["attempts"]
        ],
        read_at,
    )


def bare(tx_hash: str) -> str:
    return tx_hash.removeprefix("0x")


def _attempt(subscription: int, row: Json, alerted: Collection[str]) -> Attempt:
    return Attempt(
        subscription,
        made_at(row["id"]),
        bare(row["tx_hash"]) if row["tx_hash"] else None,
        open=row["status"] in OPEN,
        declined=row["fault"] not in (None, "ours"),
        batch=row["request_id"],
        alerted=row["status"] in OPEN and row["request_id"] in alerted,
    )


def made_at(id: str) -> float:
    """An ID opens with the real time in microseconds. `created_at` is too coarse for a race."""
    return int(id.partition("_")[2][:14], 16) / 1e6
