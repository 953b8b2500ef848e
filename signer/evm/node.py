"""The JSON-RPC calls that the signer makes.

They go to web3's provider directly. Its middleware would format every log, reject the long
`extraData` of Polygon and BSC, resend transactions unasked and follow CCIP reads to other hosts.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import requests
from web3 import HTTPProvider
from web3.types import RPCEndpoint

from contracts_abi.events import Log
from paycycle.logs import Redactor
from signer.config import EvmConfig
from signer.endpoints import BadAnswer, Endpoints, request_options
from signer.evm.errors import RpcError

Answer = TypeVar("Answer")


class Header(NamedTuple):
    number: int
    hash: str
    parent: str
    gas_limit: int
    base_fee: int | None  # zero on BSC, which is not the same as absent


class Mined(NamedTuple):
    hash: str
    sender: bytes
    nonce: int
    to: bytes
    data: bytes


class Receipt(NamedTuple):
    hash: str
    block_number: int
    block_hash: str
    succeeded: bool
    gas_used: int
    gas_price: int | None
    l1_fee: int
    logs: list[Log]


class Node:
    def __init__(
        self, config: EvmConfig, session: requests.Session, pause: float, redact: Redactor
    ) -> None:
        providers = [
            HTTPProvider(
                endpoint.url,
                session=session,
                exception_retry_configuration=None,
                request_kwargs=request_options(endpoint, config.rpc_timeout_seconds),
            )
            for endpoint in config.rpc_urls
        ]
        self.endpoints = Endpoints(providers, _network_id, config.network_id, pause, redact)

    def _ask(
        self,
        method: str,
        params: list[Any],
        parse: Callable[[Any], Answer],
        expected: Callable[[RpcError], object] = lambda _: False,
    ) -> Answer:
        """Raises the errors that are `expected`. Any other sends the call to the next URL."""

        def question(provider: HTTPProvider) -> Answer | RpcError:
            reply = _request(provider, method, params)
            if not reply.get("error"):
                return parse(reply["result"])
            error = RpcError(reply["error"])
            if not expected(error):
                raise BadAnswer(f"{method}: {error}")
            return error

        answer = self.endpoints.ask(question)
        if isinstance(answer, RpcError):
            raise answer
        return answer

    def _if_able(self, method: str, params: list[Any]) -> int | None:
        try:
            return self._ask(method, params, _number, lambda _: True)
        except RpcError:
            return None

    def head(self) -> Header:
        return self._ask("eth_getBlockByNumber", ["latest", False], _header)

    def header(self, number: int) -> Header | None:
        return self._ask("eth_getBlockByNumber", [hex(number), False], _optional(_header))

    def block(self, number: int) -> tuple[Header, list[Mined]] | None:
        def parse(block: Any) -> tuple[Header, list[Mined]]:
            return _header(block), [_mined(each) for each in block["transactions"]]

        return self._ask("eth_getBlockByNumber", [hex(number), True], _optional(parse))

    def transaction(self, tx_hash: str) -> Mined | None:
        return self._ask("eth_getTransactionByHash", [tx_hash], _optional(_mined))

    def receipt(self, tx_hash: str) -> Receipt | None:
        """None says only that this node has no receipt now."""
        try:
            return self._ask(
                "eth_getTransactionReceipt", [tx_hash], _receipt, lambda e: "indexing" in str(e)
            )
        except RpcError:
            return None

    def nonce(self, address: str, tag: str) -> int:
        return self._ask("eth_getTransactionCount", [address, tag], _number)

    def nonce_at(self, address: str, block: int) -> int | None:
        """None where the node has pruned that block's state."""
        return self._if_able("eth_getTransactionCount", [address, hex(block)])

    def balance(self, address: str) -> int:
        return self._ask("eth_getBalance", [address, "latest"], _number)

    def code(self, address: bytes) -> bytes:
        return self._ask("eth_getCode", [to_hex(address), "latest"], _bytes)

    def storage(self, address: bytes, slot: int) -> int | None:
        return self._if_able("eth_getStorageAt", [to_hex(address), hex(slot), "latest"])

    def gas_price(self) -> int:
        return self._ask("eth_gasPrice", [], _number)

    def suggested_tip(self) -> int | None:
        return self._if_able("eth_maxPriorityFeePerGas", [])

    def call(self, call: dict[str, str]) -> bytes:
        return self._ask("eth_call", [call, "latest"], _bytes, RpcError.failed_in_execution)

    def estimate(self, call: dict[str, str]) -> int:
        return self._ask("eth_estimateGas", [call], _number, RpcError.failed_in_execution)

    def send(self, raw: bytes) -> None:
        self._ask("eth_sendRawTransaction", [to_hex(raw)], str, RpcError.refusal)


def to_hex(data: bytes) -> str:
    return "0x" + data.hex()


def _request(provider: HTTPProvider, method: str, params: list[Any]) -> Any:
    try:
        return provider.make_request(RPCEndpoint(method), params)
    except requests.HTTPError as error:
        # Some gateways give an ordinary JSON-RPC error, even a revert, a failing status.
        reply = error.response
        if reply is not None and reply.status_code in (400, 500) and '"jsonrpc"' in reply.text:
            return {"error": reply.json()["error"]}
        raise


def _network_id(provider: HTTPProvider) -> int:
    reply = _request(provider, "eth_chainId", [])
    if reply.get("error"):
        raise BadAnswer(f"eth_chainId: {RpcError(reply['error'])}")
    return _number(reply["result"])


def _optional(parse: Callable[[Any], Answer]) -> Callable[[Any], Answer | None]:
    return lambda value: None if value is None else parse(value)


def _number(value: Any) -> int:
    return value if isinstance(value, int) else int(value, 16)


def _bytes(value: str) -> bytes:
    return bytes.fromhex(value.removeprefix("0x"))


def _header(block: Any) -> Header:
    return Header(
        _number(block["number"]),
        block["hash"].lower(),
        block["parentHash"].lower(),
        _number(block["gasLimit"]),
        _optional(_number)(block.get("baseFeePerGas")),
    )


def _mined(transaction: Any) -> Mined:
    return Mined(
        transaction["hash"].lower(),
        _bytes(transaction["from"]),
        _number(transaction.get("nonce") or 0),  # a rollup's system transactions may have none
        _bytes(transaction.get("to") or ""),
        _bytes(transaction["input"]),
    )


def _receipt(receipt: Any) -> Receipt | None:
    if receipt is None or receipt["blockHash"] is None:
        return None
    return Receipt(
        hash=receipt["transactionHash"].lower(),
        block_number=_number(receipt["blockNumber"]),
        block_hash=receipt["blockHash"].lower(),
        succeeded={0: False, 1: True}[_number(receipt["status"])],
        gas_used=_number(receipt["gasUsed"]),
        gas_price=_optional(_number)(receipt.get("effectiveGasPrice")),
        l1_fee=_number(receipt.get("l1Fee") or 0),
        logs=[
            Log(_bytes(log["address"]), [*map(_bytes, log["topics"])], _bytes(log["data"]))
            for log in receipt["logs"]
        ],
    )
