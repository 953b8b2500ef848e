"""The JSON-RPC calls that the signer makes, and nothing that a node could add to them."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from contracts_abi.events import Log
from paycycle import outbound
from paycycle.logs import Redactor
from signer.alerts import Trouble
from signer.batches import BlockRef
from signer.config import EvmConfig
from signer.evm.errors import Refusal, RpcError
from signer.rpc.endpoints import Endpoints
from signer.rpc.link import BadAnswer, Link, Throttled, read_json, throttling

SLOW_TAG_SECONDS = 60  # how long a tag that hangs, or is throttled, is not asked for again

Answer = TypeVar("Answer")
Call = dict[str, str]


class Header(NamedTuple):
    number: int
    hash: str
    parent: str
    gas_limit: int
    base_fee: int | None  # zero on BSC, which is not the same as absent
    seconds: int


class Mined(NamedTuple):
    hash: str
    sender: bytes
    nonce: int
    to: bytes
    data: bytes


class Receipt(NamedTuple):
    hash: str
    block: BlockRef
    sender: bytes
    succeeded: bool
    gas_used: int
    gas_price: int | None
    l1_gas: int  # part of `gas_used`
    l1_fee: int  # on top of the gas
    logs: list[Log]


class Node:
    def __init__(
        self, config: EvmConfig, session: outbound.Session, pause: float, redact: Redactor
    ) -> None:
        self.endpoints = Endpoints(config, session, _network_id, _read_head, pause, redact)
        self._pending_slow_at = float("-inf")

    def _ask(
        self,
        method: str,
        params: list[Any],
        parse: Callable[[Any], Answer],
        expected: Callable[[RpcError], object] = lambda _: False,
    ) -> Answer:
        """Raises the errors that are `expected`. Any other sends the call to the next URL."""
        return _raised(self.endpoints.ask(lambda link: _try(link, method, params, parse, expected)))

    def _if_able(
        self, method: str, params: list[Any], parse: Callable[[Any], Answer], turn: int = 0
    ) -> Answer | None:
        """For what billing can do without, and some providers refuse with an error or a status."""

        def question(link: Link) -> Answer | None:
            try:
                return _optional(parse)(_request(link, method, params))
            except (RpcError, BadAnswer):
                return None

        return self.endpoints.ask(question, turn)

    def head(self) -> Header:
        return self.endpoints.head()

    def finalized(self, turn: int = 0) -> Header | None:
        return self._if_able("eth_getBlockByNumber", ["finalized", False], _header, turn)

    def header(self, number: int) -> Header | None:
        found = self._ask("eth_getBlockByNumber", [hex(number), False], _optional(_header))
        return found if found and found.number == number else None

    def block(self, number: int) -> tuple[Header, list[Mined]] | None:
        def parse(block: Any) -> tuple[Header, list[Mined]]:
            return _header(block), [_mined(each) for each in block["transactions"]]

        return self._ask("eth_getBlockByNumber", [hex(number), True], _optional(parse))

    def transaction(self, tx_hash: str) -> Mined | None:
        return self._ask("eth_getTransactionByHash", [tx_hash], _optional(_mined))

    def receipt(self, tx_hash: str) -> Receipt | None:
        """None says only that this node has no receipt now."""
        try:
            found = self._ask(
                "eth_getTransactionReceipt", [tx_hash], _receipt, lambda e: "indexing" in str(e)
            )
        except RpcError:
            return None
        return found if found and found.hash == tx_hash else None

    def mined_count(self, address: str) -> int:
        return self._ask("eth_getTransactionCount", [address, "latest"], _count)

    def queued_nonces(self, address: str) -> list[int]:
        """Of transactions behind a gap, which no count shows. Empty if the node will not say."""

        def parse(pool: Any) -> list[int]:
            return sorted(_count(each["nonce"]) for each in pool["queued"].values())

        return self._if_able("txpool_contentFrom", [address], parse) or []

    def pending_count(self, address: str) -> int | None:
        """Billing can do without it, so a URL that fails here is not held to have failed."""

        def question(link: Link) -> int | None:
            try:
                return _count(_request(link, "eth_getTransactionCount", [address, "pending"]))
            except outbound.TimedOut:
                self._pending_slow_at = time.monotonic()
            except (outbound.CallFailed, BadAnswer, RpcError, LookupError, TypeError, ValueError):
                pass
            return None

        if time.monotonic() - self._pending_slow_at < SLOW_TAG_SECONDS:
            return None
        try:
            return self.endpoints.ask(question)
        except Trouble:
            self.mined_count(address)  # fails in its turn, unless only this tag is throttled
            self._pending_slow_at = time.monotonic()
            return None

    def count_at(self, address: str, block: int) -> int | None:
        """None where the node has pruned that block's state."""
        return self._if_able("eth_getTransactionCount", [address, hex(block)], _count)

    def balance(self, address: str) -> int:
        return self._ask("eth_getBalance", [address, "latest"], _number)

    def code(self, address: bytes) -> bytes:
        return self._ask("eth_getCode", [to_hex(address), "latest"], _bytes)

    def storage(self, address: bytes, slot: int) -> int | None:
        return self._if_able("eth_getStorageAt", [to_hex(address), hex(slot), "latest"], _number)

    def gas_price(self) -> int:
        return self._ask("eth_gasPrice", [], _number)

    def suggested_tip(self) -> int | None:
        return self._if_able("eth_maxPriorityFeePerGas", [], _number)

    def call(self, call: Call, block: str = "latest") -> bytes:
        return self._execute("eth_call", call, [block], _bytes)

    def estimate(self, call: Call) -> int:
        return self._execute("eth_estimateGas", call, [], _number)

    def _execute(
        self, method: str, call: Call, rest: list[Any], parse: Callable[[Any], Answer]
    ) -> Answer:
        """Raises `RpcError` if the call itself fails, or has too little gas to start."""

        def expected(error: RpcError) -> bool:
            too_high = error.refusal() is Refusal.GAS_TOO_HIGH and "gas" in call
            return error.failed_in_execution() or too_high or error.refusal() is Refusal.GAS_TOO_LOW

        try:
            return self._ask(method, [call, *rest], parse, expected)
        except RpcError as error:
            if error.failed_in_execution() or error.refusal() is Refusal.GAS_TOO_LOW:
                raise
        # The provider caps the gas of a simulation, so it gets to choose.
        return self._execute(method, {k: v for k, v in call.items() if k != "gas"}, rest, parse)

    def send(self, raw: bytes, wanted: Callable[[], bool], turn: int) -> bool:
        """False if it was no longer `wanted` by the time a node could be asked."""

        def question(link: Link) -> bool | RpcError:
            params = [to_hex(raw)]
            return wanted() and _try(
                link, "eth_sendRawTransaction", params, _sent, RpcError.refusal
            )

        return _raised(self.endpoints.ask(question, turn))


def to_hex(data: bytes) -> str:
    return "0x" + data.hex()


def _request(link: Link, method: str, params: list[Any]) -> Any:
    body = {"jsonrpc": "2.0", "id": 1, "method": method, "params": params}
    response = link.post(link.endpoint.url, body)
    # Some gateways give an ordinary JSON-RPC error, even a revert, a failing status.
    if response.status_code in (400, 500) and b'"jsonrpc"' in response.content:
        reply = {"error": response.json()["error"]}
    else:
        reply = read_json(response)
    if not isinstance(reply, dict):
        raise TypeError("not an object")
    if not reply.get("error"):
        return reply["result"]
    error = RpcError(reply["error"])
    if not error.failed_in_execution() and (error.is_a_limit() or throttling(str(error))):
        raise Throttled(f"{method}: {error}")
    raise error


def _try(
    link: Link,
    method: str,
    params: list[Any],
    parse: Callable[[Any], Answer],
    expected: Callable[[RpcError], object] = lambda _: False,
) -> Answer | RpcError:
    try:
        return parse(_request(link, method, params))
    except RpcError as error:
        if not expected(error):
            raise BadAnswer(f"{method}: {error}") from None
        return error


def _raised(answer: Answer | RpcError) -> Answer:
    if isinstance(answer, RpcError):
        raise answer
    return answer


def _network_id(link: Link) -> int:
    return _raised(_try(link, "eth_chainId", [], _number))


def _read_head(link: Link) -> Header:
    return _raised(_try(link, "eth_getBlockByNumber", ["latest", False], _header))


def _sent(tx_hash: Any) -> bool:
    return bool(_bytes(tx_hash))


def _optional(parse: Callable[[Any], Answer]) -> Callable[[Any], Answer | None]:
    return lambda value: None if value is None else parse(value)


def _number(value: Any) -> int:
    number = value if type(value) is int else int(value, 16)
    if not 0 <= number < 1 << 256:
        raise ValueError("out of range")
    return number


def _count(value: Any) -> int:
    """A number that the journal may have to hold."""
    if (number := _number(value)) >> 62:
        raise ValueError("out of range")
    return number


def _bytes(value: str) -> bytes:
    return bytes.fromhex(value.removeprefix("0x"))


def _header(block: Any) -> Header:
    return Header(
        _count(block["number"]),
        block["hash"].lower(),
        block["parentHash"].lower(),
        _number(block["gasLimit"]),
        _optional(_number)(block.get("baseFeePerGas")),
        _count(block["timestamp"]),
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
        block=BlockRef(_count(receipt["blockNumber"]), receipt["blockHash"].lower()),
        sender=_bytes(receipt.get("from") or ""),
        succeeded={0: False, 1: True}[_number(receipt["status"])],
        gas_used=_number(receipt["gasUsed"]),
        gas_price=_optional(_number)(receipt.get("effectiveGasPrice")),
        l1_gas=_number(receipt.get("gasUsedForL1") or 0),
        l1_fee=_number(receipt.get("l1Fee") or 0),
        logs=[
            Log(_bytes(log["address"]), [*map(_bytes, log["topics"])], _bytes(log["data"]))
            for log in receipt["logs"]
        ],
    )
