"""The routes that only read."""

import re
from collections.abc import Callable, Mapping
from itertools import takewhile
from typing import Any

from flask import Flask, Response, request

from contracts_abi import erc20
from signer import protocol
from signer.reading.reader import Funds, Holding, Reader

MAX_PAYERS = 500


def register(
    app: Flask, readers: Mapping[int, Reader], success: Callable[[object], Response]
) -> None:
    def reader_of(chain_id: int) -> Reader:
        if reader := readers.get(chain_id):
            return reader
        raise protocol.unknown_chain(chain_id, readers)

    @app.post("/PayTool/chains/<int:chain_id>/funds")
    def read_funds(chain_id: int) -> Response:
        return success(_funds(reader_of(chain_id), _payers(request.get_data())))

    @app.get("/PayTool/chains/<int:chain_id>/transactions/<tx_hash>")
    def read_transaction(chain_id: int, tx_hash: str) -> Response:
        return success(_transaction(reader_of(chain_id), tx_hash))


def _payers(body: bytes) -> list[dict[str, Any]]:
    payers = protocol.parse_object(body).get("payers")
    if not isinstance(payers, list) or not all(isinstance(each, dict) for each in payers):
        raise protocol.BadRequest("payers must be an array of {wallet, token}")
    if len(payers) > MAX_PAYERS:
        raise protocol.BadRequest(f"payers has {len(payers)} entries, and the most is {MAX_PAYERS}")
    return payers


def _funds(reader: Reader, payers: list[dict[str, Any]]) -> dict[str, Any]:
    config = reader.config
    named = [(each.get("wallet"), each.get("token") or config.token) for each in payers]
    holdings = [_holding(reader, *each) for each in named]
    head, found = reader.funds([each for each in holdings if each])
    answered = takewhile(lambda each: each is None or each in found, holdings)
    funds = [found[each] if each else Funds() for each in answered]
    return {
        "block": head.number,
        "blockTime": int(head.seconds),
        "spender": config.form.show(reader.spender),
        "network": config.network.name,
        "complete": len(funds) == len(payers),
        "funds": [
            {"wallet": wallet, "token": token, "balance": _text(has), "allowance": _text(allows)}
            for (wallet, token), (has, allows) in zip(named, funds, strict=False)
        ],
    }


def _holding(reader: Reader, wallet: object, token: object) -> Holding | None:
    """One malformed address reads as unknown, and does not hold up the others."""
    try:
        return Holding(*(reader.config.form.parse(str(each).strip()) for each in (wallet, token)))
    except ValueError:
        return None


def _transaction(reader: Reader, given: str) -> dict[str, Any]:
    if not (match := re.fullmatch(r"(?:0x)?([0-9a-f]{64})", given.lower())):
        raise protocol.BadRequest("a transaction's hash is 64 hex digits")
    seen, show = reader.transaction(match[1]), reader.config.form.show
    return {
        "hash": given,
        "state": seen.state if seen else "not_found",
        "block": seen and seen.block,
        "blockTime": seen and seen.block_time,
        "sender": show(seen.sender) if seen and seen.sender else None,
        "transfers": [
            {"token": show(token), "from": show(giver), "to": show(taker), "amount": str(amount)}
            for token, giver, taker, amount in erc20.transfers(seen.logs if seen else ())
        ],
    }


def _text(amount: int | None) -> str | None:
    return None if amount is None else str(amount)
