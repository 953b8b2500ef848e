"""The java-tron calls that the signer makes. Replies leave out every field that is zero."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import requests

from contracts_abi.events import Log
from paycycle.logs import Redactor
from signer.addresses import TRON, TRON_PREFIX
from signer.chain import PastCall, TooHeavy
from signer.config import TronConfig
from signer.endpoints import BadAnswer, Endpoints, request_options

Json = dict[str, Any]
Answer = TypeVar("Answer")

# These are about the node, so another node may well take the same bytes.
_NODE_CODES = {
    "SERVER_BUSY",
    "NO_CONNECTION",
    "NOT_ENOUGH_EFFECTIVE_CONNECTION",
    "BLOCK_UNSOLIDIFIED",
    "OTHER_ERROR",
}


class Block(NamedTuple):
    number: int
    id: bytes
    timestamp: int
    transaction_ids: frozenset[str]


class Simulation(NamedTuple):
    succeeded: bool
    output: bytes
    energy: int
    logs: list[Log]


class Info(NamedTuple):
    result: str
    fee: int
    output: bytes
    logs: list[Log]


class Prices(NamedTuple):
    energy: int
    byte: int
    max_fee_limit: int | None


class _Target(NamedTuple):
    url: str
    options: Json


class Node:
    def __init__(
        self, config: TronConfig, session: requests.Session, pause: float, redact: Redactor
    ) -> None:
        self._session = session
        targets = [
            _Target(each.url, request_options(each, config.rpc_timeout_seconds))
            for each in config.rpc_urls
        ]
        self.endpoints = Endpoints(targets, self._network_id, config.network_id, pause, redact)

    def _post(self, endpoint: _Target, path: str, body: Json) -> Json:
        base, mark, query = endpoint.url.partition("?")
        url = f"{base.rstrip('/')}/{path}{mark}{query}"
        response = self._session.post(url, json=body, **endpoint.options)
        if response.status_code != 200:
            raise requests.HTTPError(response=response)
        reply: Json = response.json()
        if error := reply.get("Error") or reply.get("error"):
            raise BadAnswer(f"{path}: {error}")
        return reply

    def _network_id(self, endpoint: _Target) -> int:
        """By convention, the last four bytes of the genesis block's ID."""
        return int(self._post(endpoint, "wallet/getblockbynum", {"num": 0})["blockID"][-8:], 16)

    def _ask(self, path: str, body: Json, parse: Callable[[Json], Answer]) -> Answer:
        return self.endpoints.ask(lambda endpoint: parse(self._post(endpoint, path, body)))

    def head(self) -> Block:
        return self._ask("wallet/getnowblock", {}, _block)

    def solid_head(self) -> Block:
        return self._ask("walletsolidity/getnowblock", {}, _block)

    def solid_block(self, number: int) -> Block | None:
        """None unless the node has that very block, with its transactions."""

        def parse(reply: Json) -> Block | None:
            block = _block(reply)
            holds_some = reply["block_header"]["raw_data"].get("txTrieRoot", "").strip("0")
            whole = block.transaction_ids or not holds_some
            return block if block.number == number and whole else None

        return self._ask("walletsolidity/getblockbynum", {"num": number}, _optional(parse))

    def info(self, txid: str, *, solid: bool) -> Info | None:
        """None says only that this node has no record now."""
        path = f"{'walletsolidity' if solid else 'wallet'}/gettransactioninfobyid"
        return self._ask(path, {"value": txid}, _optional(_info))

    def past_call(self, txid: str) -> PastCall | None:
        return self._ask("wallet/gettransactionbyid", {"value": txid}, _optional(_past_call))

    def prices(self) -> Prices:
        def parse(reply: Json) -> Prices:
            found = {each["key"]: int(each.get("value", 0)) for each in reply["chainParameter"]}
            return Prices(
                found["getEnergyFee"], found["getTransactionFee"], found.get("getMaxFeeLimit")
            )

        return self._ask("wallet/getchainparameters", {}, parse)

    def balance(self, address: bytes) -> int:
        body = {"address": _hex(address)}
        return self._ask("wallet/getaccount", body, lambda reply: int(reply.get("balance", 0)))

    def staked_energy(self, address: bytes) -> int:
        def parse(reply: Json) -> int:
            return max(0, int(reply.get("EnergyLimit", 0)) - int(reply.get("EnergyUsed", 0)))

        return self._ask("wallet/getaccountresource", {"address": _hex(address)}, parse)

    def code(self, address: bytes) -> bytes:
        def parse(reply: Json) -> bytes:
            return bytes.fromhex(reply.get("runtimecode", ""))

        return self._ask("wallet/getcontractinfo", {"value": _hex(address)}, parse)

    def simulate(self, owner: bytes, contract: bytes, data: bytes) -> Simulation:
        body = _call(owner, contract, data)
        return self._ask("wallet/triggerconstantcontract", body, _simulation)

    def estimate(self, owner: bytes, contract: bytes, data: bytes) -> int | None:
        """None from the many nodes that have this switched off, or are too old for it."""

        def question(endpoint: _Target) -> int | None:
            try:
                reply = self._post(endpoint, "wallet/estimateenergy", _call(owner, contract, data))
            except requests.HTTPError as error:
                if error.response is not None and error.response.status_code in (404, 405):
                    return None
                raise
            return int(reply.get("energy_required", 0)) or None

        return self.endpoints.ask(question)

    def broadcast(self, raw: bytes) -> tuple[str, str]:
        """The node's code and message."""

        def parse(reply: Json) -> tuple[str, str]:
            code = "SUCCESS" if reply.get("result") is True else str(reply["code"])
            if code in _NODE_CODES:
                raise BadAnswer(f"{code}: {_message(reply)}")
            return code, _message(reply)

        return self._ask("wallet/broadcasthex", {"transaction": raw.hex()}, parse)


def _optional(parse: Callable[[Json], Answer]) -> Callable[[Json], Answer | None]:
    return lambda reply: parse(reply) if reply else None


def _hex(address: bytes) -> str:
    return (TRON_PREFIX + address).hex()


def _call(owner: bytes, contract: bytes, data: bytes) -> Json:
    return {"owner_address": _hex(owner), "contract_address": _hex(contract), "data": data.hex()}


def _message(reply: Json) -> str:
    """Hex of UTF-8 on some routes and versions, and plain text on others."""
    text = str(reply.get("message", ""))
    try:
        return bytes.fromhex(text).decode()
    except ValueError:
        return text


def _block(reply: Json) -> Block:
    header = reply["block_header"]["raw_data"]
    return Block(
        int(header.get("number", 0)),
        bytes.fromhex(reply["blockID"]),
        int(header.get("timestamp", 0)),
        frozenset(each["txID"] for each in reply.get("transactions", [])),
    )


def _logs(entries: list[Json]) -> list[Log]:
    return [
        Log(
            bytes.fromhex(entry["address"])[-20:],
            [*map(bytes.fromhex, entry.get("topics", []))],
            bytes.fromhex(entry.get("data", "")),
        )
        for entry in entries
    ]


def _output(reply: Json, field: str) -> bytes:
    return bytes.fromhex("".join(reply.get(field, [])[:1]))


def _info(reply: Json) -> Info:
    result, fee = reply["receipt"]["result"], int(reply.get("fee", 0))
    return Info(result, fee, _output(reply, "contractResult"), _logs(reply.get("log", [])))


def _simulation(reply: Json) -> Simulation:
    status = reply["result"]
    message = _message(status)
    if "OutOfTime" in message or "CPU timeout" in message:
        raise TooHeavy
    # A revert still has `result: true`; a fault inside the VM names its Java class.
    marks = reply.get("transaction", {}).get("ret", [])
    failed = any(mark.get("ret") == "FAILED" for mark in marks) or any(
        sign in message for sign in ("REVERT", "Program$", "Smart contract is not exist")
    )
    if not failed and status.get("result") is not True:
        raise BadAnswer(f"{status.get('code')}: {message}")
    energy = int(reply.get("energy_used", 0))
    output = _output(reply, "constant_result")
    return Simulation(not failed, output, energy, _logs(reply.get("logs", [])))


def _past_call(reply: Json) -> PastCall:
    value = reply["raw_data"]["contract"][0]["parameter"]["value"]
    contract = value.get("contract_address")
    return PastCall(
        TRON.parse(value["owner_address"]),
        TRON.parse(contract) if contract else b"",
        bytes.fromhex(value.get("data", "")),
    )
