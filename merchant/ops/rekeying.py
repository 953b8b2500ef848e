"""Encrypting stored secrets afresh, so that the previous MERCHANT_SECRET_KEY can be retired."""

from merchant.context import Context
from merchant.ops.errors import OpsError
from merchant.storage import activity
from merchant.storage.records import Endpoint, IdempotencyKey
from merchant.storage.tables import idempotency_keys
from merchant.vault import Vault, WrongKey

ROWS_PER_TRANSACTION = 500


def reencrypt(context: Context) -> int:
    """Returns how many values are now under the current key. Safe while the service runs."""
    vault, count, after = context.vault, 0, ""
    with context.database.write() as tx:
        for endpoint in tx.find(Endpoint, lock=True):
            owner = f"the secret of webhook endpoint {endpoint.id}"
            endpoint.secret = _again(vault, endpoint.secret, owner)
            count += 1
            if endpoint.previous_secret:
                endpoint.previous_secret = _again(vault, endpoint.previous_secret, owner)
                count += 1
        activity.record(tx, context.clock.now(), "secrets.reencrypted")
    id, answered = idempotency_keys.c.id, idempotency_keys.c.reply.is_not(None)
    while True:
        with context.database.write() as tx:
            keys = tx.find(
                IdempotencyKey,
                answered,
                id > after,
                order_by=[id],
                limit=ROWS_PER_TRANSACTION,
                lock=True,
            )
            for key in keys:
                key.reply = _again(vault, key.reply or "", "the reply to an idempotent request")
        if not keys:
            return count
        count, after = count + len(keys), keys[-1].id


def _again(vault: Vault, sealed: str, owner: str) -> str:
    try:
        return vault.seal(vault.open(sealed))
    except WrongKey:
        remedy = "put the key that encrypted it in MERCHANT_PREVIOUS_SECRET_KEY"
        raise OpsError(f"{owner} cannot be decrypted; {remedy}") from None
