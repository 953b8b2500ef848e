"""`Idempotency-Key`: the first answer is stored with the change itself, and repeats get it."""

import hashlib
import json
import time
from dataclasses import dataclass
from typing import Any, NamedTuple

from merchant.context import Context
from merchant.rules.errors import InvalidValue, NotAllowed
from merchant.rules.ids import new_id
from merchant.storage import replies
from merchant.storage.records import IdempotencyKey
from merchant.storage.tables import idempotency_keys as keys
from merchant.storage.transaction import Transaction, columns_of
from merchant.vault import WrongKey
from paycycle import request_threads

HEADER = "Idempotency-Key"
MAX_LENGTH = 255
# Longer than a gateway call. After it, the first request is taken to have died.
LOCK_SECONDS = 30


class Answer(NamedTuple):
    status: int
    body: str


@dataclass(frozen=True)
class Claim:
    context: Context
    key: str
    owner: str

    def store(self, tx: Transaction, answer: Answer, customer_id: str = "") -> None:
        """Fails, and so undoes the change, if another request has taken the key over."""
        values = {"status_code": answer.status, "reply": self.context.vault.seal(answer.body)}
        update = keys.update().where(*self._ours).values(**values, customer_id=customer_id)
        if not tx.execute(update).rowcount:
            raise NotAllowed("idempotency_key_in_use", "a repeat of this request took over", HEADER)

    def drop(self) -> None:
        """Nothing happened, so the same key may try again."""
        with self.context.database.write() as tx:
            tx.execute(keys.delete().where(*self._ours, keys.c.reply.is_(None)))

    @property
    def _ours(self) -> tuple[Any, ...]:
        return keys.c.id == self.key, keys.c.owner == self.owner


def begin(context: Context, key: str, path: str, body: dict[str, Any]) -> Claim | Answer:
    """Claim the key, or wait for the request that has it and return that one's answer."""
    if not 0 < len(key) <= MAX_LENGTH or not key.isprintable():
        raise InvalidValue(HEADER, f"must be 1 to {MAX_LENGTH} printable characters")
    fingerprint = hashlib.sha256(json.dumps([path, body], sort_keys=True).encode()).hexdigest()
    claim = Claim(context, key, new_id("req"))
    while True:
        with context.database.read() as tx:
            found = tx.find_in(IdempotencyKey, "id", [key, replies.tombstone(key)])
        if any(each.id != key for each in found):
            message = "this request has been answered already, and its customer has been erased"
            raise NotAllowed("customer_erased", message, HEADER)
        earlier = found[0] if found else None
        if earlier and earlier.fingerprint != fingerprint:
            raise NotAllowed(
                "idempotency_key_reused", "this key was used for another request", HEADER
            )
        if earlier and earlier.status_code and earlier.reply:
            return Answer(earlier.status_code, _open(context, earlier.reply))
        if earlier and earlier.locked_until > time.time():
            _wait_a_moment()
        elif _take(claim, fingerprint):
            return claim


def _open(context: Context, reply: str) -> str:
    try:
        return context.vault.open(reply)
    except WrongKey:
        message = (
            "this request has been answered already and was not repeated, but the answer was stored"
            " under another MERCHANT_SECRET_KEY; put that one in MERCHANT_PREVIOUS_SECRET_KEY"
        )
        raise NotAllowed("idempotency_reply_unreadable", message, HEADER) from None


def _wait_a_moment() -> None:
    """The request that has the key may be waiting for the gateway, and so then is this one."""
    try:
        with request_threads.waiting():
            time.sleep(0.05)
    except request_threads.TooManyWaiting:
        raise NotAllowed("idempotency_key_in_use", "it is still being answered", HEADER) from None


def _take(claim: Claim, fingerprint: str) -> bool:
    record = IdempotencyKey(
        id=claim.key,
        fingerprint=fingerprint,
        owner=claim.owner,
        locked_until=time.time() + LOCK_SECONDS,
        created_at=claim.context.clock.now(),
    )
    with claim.context.database.write() as tx:
        abandoned = keys.c.reply.is_(None), keys.c.locked_until <= time.time()
        tx.execute(keys.delete().where(keys.c.id == claim.key, *abandoned))
        return tx.insert_if_absent(keys, columns_of(record))
