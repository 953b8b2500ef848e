"""The JSON of the signer's API. The vendor's spelling stops here."""

import json
import re
import time
from collections.abc import Iterable, Mapping
from typing import Any

from contracts_abi.call import Pair
from signer.batches import Batch, Item, Payer, Result, State
from signer.billing import Request
from signer.journal.store import Mark
from signer.lane import Lane

_REQUEST_ID = re.compile(r"(?!\.+$)[\w.:-]{1,128}", re.ASCII)
_HASH = re.compile(r"(?:0[xX])?([0-9a-fA-F]{64})")


class BadRequest(Exception):
    pass


def unknown_chain(chain_id: int, known: Iterable[int]) -> BadRequest:
    return BadRequest(f"chainId {chain_id} is not among {', '.join(map(str, known))}")


def request_id(value: object) -> str:
    if not isinstance(value, str) or not _REQUEST_ID.fullmatch(value):
        raise BadRequest("requestId must be 1 to 128 letters, digits or . _ : -")
    return value


def parse_object(body: bytes) -> dict[str, Any]:
    try:
        fields = json.loads(body)
    except (ValueError, RecursionError):
        fields = None
    if not isinstance(fields, dict):
        raise BadRequest("the body must be a JSON object")
    return fields


def parse_mark(query: Mapping[str, str]) -> Mark | None:
    if "journal" not in query:
        return None
    if (sequence := integer(query.get("sequence"), "sequence")) >> 63:
        raise BadRequest("sequence is not one that a journal has given")
    return Mark(query["journal"], sequence)


def parse_request(body: bytes) -> Request:
    fields = parse_object(body)
    chain_id = integer(fields.get("chainId"), "chainId")
    ids, hashes = _array(fields, "subscriptionIds"), _array(fields, "userHashs")
    payers = [None] * len(ids) if fields.get("payers") is None else _array(fields, "payers")
    for name, other in (("userHashs", hashes), ("payers", payers)):
        if len(other) != len(ids):
            raise BadRequest(f"subscriptionIds has {len(ids)} entries, but {name} has {len(other)}")
    if not ids:
        raise BadRequest("subscriptionIds is empty")
    items: dict[Pair, Item] = {}
    for n, (given_id, given_hash, payer) in enumerate(zip(ids, hashes, payers, strict=True)):
        pair = Pair(integer(given_id, f"subscriptionIds[{n}]"), _hash(given_hash, n))
        if pair in items:
            raise BadRequest(f"the pair at position {n} is repeated")
        items[pair] = Item(pair, (given_id, given_hash), _payer(payer, n))
    given, journal = fields.get("requestId"), fields.get("journal")
    if not isinstance(journal, str | None):
        raise BadRequest("journal must be the id of a journal, as text")
    id = None if given is None else request_id(given)
    return Request(id, chain_id, list(items.values()), journal)


def check_for(lane: Lane, request: Request) -> None:
    """The checks that depend on the chain."""
    bits = lane.contract.call.id_bits
    for n, item in enumerate(request.items):
        if item.pair.subscription_id >> bits:
            raise BadRequest(f"subscriptionIds[{n}] does not fit the contract's uint{bits}")
        try:
            for address in filter(None, item.payer[:2] if item.payer else ()):
                lane.config.form.parse(address)
        except ValueError as error:
            raise BadRequest(f"payers[{n}]: {error}") from None


def show_batch(batch: Batch, lane: Lane | None) -> dict[str, Any]:
    return {
        "requestId": batch.request_id,
        "chainId": batch.chain_id,
        "state": batch.state,
        "txHash": batch.tx_hash,
        "hashes": [transaction.hash for transaction in batch.transactions],
        "feePaid": None if batch.fee_paid is None else str(batch.fee_paid),
        "error": batch.error,
        **show_progress(batch, lane),
        "skipped": [_show_item(item) for item in batch.items if item.result is Result.SKIPPED],
        "items": [{**_show_item(item), "result": item.result} for item in batch.items],
    }


def show_progress(batch: Batch, lane: Lane | None) -> dict[str, Any]:
    if lane is None or batch.state is not State.PENDING:
        accepted = mined = batch.mined_hash is not None
        overdue = False
    else:
        accepted, mined = lane.is_accepted(batch), batch.request_id in lane.chain.mined()
        overdue = not mined and batch.is_overdue(lane.config.stuck_after_seconds)
    return {"accepted": accepted, "mined": mined, "overdue": overdue, "withdrawn": batch.withdrawn}


def show_open(batch: Batch, lane: Lane) -> dict[str, Any]:
    """Without its items, for a list."""
    return {
        "requestId": batch.request_id,
        "chainId": batch.chain_id,
        "nonce": batch.nonce,
        "age": int(time.time() - batch.created_at),
        "size": len(batch.pending),
        "txHash": batch.latest.hash,
        "error": batch.error,
        **show_progress(batch, lane),
    }


def _show_item(item: Item) -> dict[str, Any]:
    return {"subscriptionId": item.sent_as[0], "userHash": item.sent_as[1], "reason": item.reason}


def _array(fields: dict[str, Any], name: str) -> list[Any]:
    value = fields.get(name)
    if not isinstance(value, list):
        raise BadRequest(f"{name} must be an array")
    return value


def integer(value: object, name: str) -> int:
    if isinstance(value, str) and re.fullmatch(r"[0-9]{1,78}", value):
        value = int(value)
    if type(value) is not int or not 0 <= value < 1 << 256:
        raise BadRequest(f"{name} must be a whole number of at most 256 bits")
    return value


def _hash(value: object, position: int) -> bytes:
    match = _HASH.fullmatch(value) if isinstance(value, str) else None
    if not match:
        raise BadRequest(f"userHashs[{position}] must be 32 bytes of hex")
    return bytes.fromhex(match[1])


def _payer(value: object, position: int) -> Payer | None:
    if value is None:
        return None
    fields = value if isinstance(value, dict) else {}
    wallet, token = fields.get("wallet"), fields.get("token")
    if not wallet or not isinstance(wallet, str) or not isinstance(token, str | None):
        raise BadRequest(f"payers[{position}] must be null or {{wallet, token, amount}}")
    return Payer(wallet, token, integer(fields.get("amount"), f"payers[{position}].amount"))
