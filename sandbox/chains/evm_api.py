"""Ethereum's JSON-RPC in front of an `EvmNode`."""

import threading
from collections.abc import Callable
from typing import Any

from eth.abc import SignedTransactionAPI
from eth.exceptions import InsufficientFunds
from eth.vm.forks.shanghai.state import ShanghaiState
from eth_typing import Address
from flask import Flask, Response, jsonify, request

from sandbox.chains.chain import revert_reason
from sandbox.chains.evm_node import BASE_FEE, Block, EvmNode
from sandbox.chains.machine import GAS_LIMIT, NETWORK_ID, Call, Outcome
from sandbox.chains.rpc import RpcError, from_hex, to_hex

Json = dict[str, Any]

TIP = 10**9
NOBODY = to_hex(bytes(20))
# Every bit set: a filter may give false matches, and never misses a log.
BLOOM = to_hex(b"\xff" * 256)


def create_app(node: EvmNode) -> Flask:
    app = Flask(__name__)
    methods = _Methods(node).table()
    lock = threading.Lock()

    def dispatch(message: object) -> object:
        if not isinstance(message, dict) or not isinstance(name := message.get("method"), str):
            raise RpcError("invalid request", -32600)
        if name not in methods:
            raise RpcError(f"the method {name} does not exist/is not available", -32601)
        try:
            with lock:
                node.catch_up()
                return methods[name](*message.get("params") or [])
        except (AttributeError, LookupError, TypeError, ValueError) as error:
            raise RpcError(f"invalid params: {error}", -32602) from None

    def answer(message: object) -> Json:
        reply = {"jsonrpc": "2.0", "id": message.get("id") if isinstance(message, dict) else None}
        try:
            return reply | {"result": dispatch(message)}
        except RpcError as error:
            data = {"data": error.data} if error.data else {}
            return reply | {"error": {"code": error.code, "message": str(error), **data}}

    @app.post("/")
    def serve() -> Response:
        body = request.get_json(force=True, silent=True)
        return jsonify(list(map(answer, body)) if isinstance(body, list) else answer(body))

    return app


class _Methods:
    def __init__(self, node: EvmNode) -> None:
        self._node = node

    def table(self) -> dict[str, Callable[..., object]]:
        return {
            "web3_clientVersion": lambda: "paycycle-sandbox/py-evm",
            "net_version": lambda: str(NETWORK_ID),
            "eth_chainId": lambda: hex(NETWORK_ID),
            "eth_syncing": lambda: False,
            "eth_blockNumber": lambda: hex(self._number("latest")),
            "eth_gasPrice": lambda: hex(BASE_FEE + TIP),
            "eth_maxPriorityFeePerGas": lambda: hex(TIP),
            "eth_feeHistory": self._fee_history,
            "eth_getBlockByNumber": self._block_by_number,
            "eth_getBlockByHash": self._block_by_hash,
            "eth_getBalance": lambda who, at: hex(self._state(at).get_balance(_address(who))),
            "eth_getTransactionCount": lambda who, at: hex(
                self._state(at).get_nonce(_address(who))
            ),
            "eth_getCode": lambda who, at: to_hex(self._state(at).get_code(_address(who))),
            "eth_getStorageAt": self._storage,
            "eth_call": lambda call, at="latest": to_hex(self._simulate(call, at).output),
            "eth_estimateGas": self._estimate,
            "eth_sendRawTransaction": lambda raw: to_hex(self._node.send(from_hex(raw))),
            "eth_getTransactionByHash": self._transaction,
            "eth_getTransactionReceipt": self._receipt,
            "eth_getLogs": self._logs,
            # The two controls that development nodes have in common.
            "evm_mine": lambda timestamp=None: self._node.seal(timestamp=timestamp),
            "hardhat_setBalance": self._set_balance,
        }

    def _number(self, tag: str) -> int:
        if tag in ("latest", "pending", "safe", "finalized"):
            return len(self._node.blocks) - 1
        return 0 if tag == "earliest" else int(tag, 16)

    def _block(self, tag: str) -> Block:
        if not 0 <= self._number(tag) < len(self._node.blocks):
            raise RpcError("header not found")
        return self._node.blocks[self._number(tag)]

    def _state(self, tag: str) -> ShanghaiState:
        return self._node.machine.state(self._block(tag).version)

    def _storage(self, who: str, slot: str, tag: str) -> str:
        return to_hex(self._state(tag).get_storage(_address(who), int(slot, 16)).to_bytes(32))

    def _set_balance(self, who: str, balance: str) -> None:
        self._node.machine.set_balance(_address(who), int(balance, 16))
        self._node.seal()

    def _fee_history(
        self, count: str | int, tag: str, percentiles: list[float] | None = None
    ) -> Json:
        newest = self._block(tag).number
        size = min(int(str(count), 0), newest + 1, 1024)
        blocks = self._node.blocks[newest + 1 - size : newest + 1]
        return {
            "oldestBlock": hex(newest + 1 - size),
            "baseFeePerGas": [hex(BASE_FEE)] * (size + 1),
            "gasUsedRatio": [_gas_used(block) / GAS_LIMIT for block in blocks],
            "reward": [[hex(TIP)] * len(percentiles or [])] * size,
        }

    def _block_by_number(self, tag: str, full: bool) -> Json | None:
        known = self._number(tag) < len(self._node.blocks)
        return _block_json(self._block(tag), full) if known else None

    def _block_by_hash(self, block_hash: str, full: bool) -> Json | None:
        wanted = from_hex(block_hash)
        found = (block for block in reversed(self._node.blocks) if block.hash == wanted)
        return next((_block_json(block, full) for block in found), None)

    def _simulate(self, fields: Json, tag: str) -> Outcome:
        call = Call(
            sender=_address(fields.get("from") or NOBODY),
            to=_address(fields["to"]) if fields.get("to") else b"",
            data=from_hex(fields.get("input") or fields.get("data") or ""),
            value=int(fields.get("value", "0x0"), 16),
            gas=min(int(fields.get("gas", hex(GAS_LIMIT)), 16), GAS_LIMIT),
        )
        if call.gas < call.intrinsic_gas:
            raise RpcError("intrinsic gas too low")
        block = self._block(tag)
        try:
            outcome = self._node.machine.simulate(call, block.timestamp, block.version)
        except InsufficientFunds:
            raise RpcError("insufficient funds for transfer") from None
        if outcome.ok:
            return outcome
        if outcome.gas_used == call.gas:
            raise RpcError("out of gas")
        message = f"execution reverted: {revert_reason(outcome.output)}".removesuffix(": ")
        raise RpcError(message, 3, to_hex(outcome.output))

    def _estimate(self, fields: Json, tag: str = "latest") -> str:
        # One run instead of a binary search, plus what calls hold back and what a store demands.
        outcome = self._simulate(fields, tag)
        spent = outcome.gas_used + outcome.refund
        return hex(spent if spent == 21_000 else min(spent * 64 // 62 + 2_300, GAS_LIMIT))

    def _transaction(self, tx_hash: str) -> Json | None:
        if (block := self._node.block_of.get(from_hex(tx_hash))) and block.mined:
            return _transaction_json(block.mined.transaction, block)
        queued = self._node.queued(from_hex(tx_hash))
        return _transaction_json(queued, None) if queued else None

    def _receipt(self, tx_hash: str) -> Json | None:
        block = self._node.block_of.get(from_hex(tx_hash))
        if not block or not block.mined:
            return None
        call, outcome = block.mined.call, block.mined.outcome
        return _position(block) | {
            "transactionHash": to_hex(block.mined.transaction.hash),
            "type": hex(block.mined.transaction.type_id or 0),
            "from": to_hex(call.sender),
            "to": to_hex(call.to) if call.to else None,
            "status": hex(outcome.ok),
            "gasUsed": hex(outcome.gas_used),
            "cumulativeGasUsed": hex(outcome.gas_used),
            "effectiveGasPrice": hex(call.gas_price),
            "contractAddress": to_hex(outcome.created) if outcome.created else None,
            "logs": _logs_json(block),
            "logsBloom": BLOOM,
        }

    def _logs(self, query: Json) -> list[Json]:
        first, last = (self._number(query.get(end, "latest")) for end in ("fromBlock", "toBlock"))
        blocks = self._node.blocks[first : last + 1]
        if wanted := query.get("blockHash"):
            blocks = [block for block in self._node.blocks if block.hash == from_hex(wanted)]
        topics = query.get("topics") or []
        return [
            log
            for block in blocks
            for log in _logs_json(block)
            if _matches(query.get("address"), log["address"])
            and len(topics) <= len(log["topics"])
            and all(map(_matches, topics, log["topics"]))
        ]


def _address(text: str) -> Address:
    if len(address := from_hex(text)) != 20:
        raise ValueError("an address has 20 bytes")
    return Address(address)


def _matches(wanted: str | list[str] | None, value: str) -> bool:
    options = [wanted] if isinstance(wanted, str) else wanted
    return not options or value in map(str.lower, options)


def _gas_used(block: Block) -> int:
    return block.mined.outcome.gas_used if block.mined else 0


def _position(block: Block | None) -> Json:
    return {
        "blockHash": block and to_hex(block.hash),
        "blockNumber": block and hex(block.number),
        "transactionIndex": block and "0x0",
    }


def _block_json(block: Block, full: bool) -> Json:
    transactions = [block.mined.transaction] if block.mined else []
    return {
        "number": hex(block.number),
        "hash": to_hex(block.hash),
        "parentHash": to_hex(block.parent),
        "timestamp": hex(block.timestamp),
        "baseFeePerGas": hex(BASE_FEE),
        "gasLimit": hex(GAS_LIMIT),
        "gasUsed": hex(_gas_used(block)),
        "miner": NOBODY,
        "difficulty": "0x0",
        "extraData": "0x",
        "logsBloom": BLOOM,
        "uncles": [],
        "transactions": [
            _transaction_json(each, block) if full else to_hex(each.hash) for each in transactions
        ],
    }


def _transaction_json(transaction: SignedTransactionAPI, block: Block | None) -> Json:
    paid = block.mined.call.gas_price if block and block.mined else transaction.max_fee_per_gas
    numbers = {
        "type": transaction.type_id or 0,
        "chainId": NETWORK_ID,
        "nonce": transaction.nonce,
        "value": transaction.value,
        "gas": transaction.gas,
        "gasPrice": paid,
    }
    if transaction.type_id == 2:
        numbers["maxFeePerGas"] = transaction.max_fee_per_gas
        numbers["maxPriorityFeePerGas"] = transaction.max_priority_fee_per_gas
    return _position(block) | {
        "hash": to_hex(transaction.hash),
        "from": to_hex(transaction.sender),
        "to": to_hex(transaction.to) if transaction.to else None,
        "input": to_hex(transaction.data),
        **{name: hex(number) for name, number in numbers.items()},
    }


def _logs_json(block: Block) -> list[Json]:
    if not block.mined:
        return []
    place = _position(block) | {"transactionHash": to_hex(block.mined.transaction.hash)}
    return [
        place
        | {
            "address": to_hex(log.address),
            "topics": list(map(to_hex, log.topics)),
            "data": to_hex(log.data),
            "logIndex": hex(index),
            "removed": False,
        }
        for index, log in enumerate(block.mined.outcome.logs)
    ]
