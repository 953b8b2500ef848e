"""The java-tron calls that the signer makes."""

import time
from collections.abc import Callable
from typing import TypeVar

from paycycle import outbound
from paycycle.logs import Redactor
from signer.addresses import TRON_PREFIX
from signer.chain import PastCall, TooHeavy
from signer.config import TronConfig
from signer.rpc.endpoints import Endpoints
from signer.rpc.link import BadAnswer, Link, read_json, throttling
from signer.tron import replies
from signer.tron.replies import Block, Json

Answer = TypeVar("Answer")

SIMULATION_TRIES = 3  # the limit is wall time, so a pause of the node's own is enough to pass it
NO_ESTIMATE_SECONDS = 600
# These are about the node, so another node may well take the same bytes.
_NODE_CODES = {
    "SERVER_BUSY",
    "NO_CONNECTION",
    "NOT_ENOUGH_EFFECTIVE_CONNECTION",
    "BLOCK_UNSOLIDIFIED",
    "OTHER_ERROR",
}
_LITE = b"this node is a lite fullnode"
_OPEN_HISTORY = (
    "set node.openHistoryQueryWhenLiteFN = true in the node's configuration, or use a full node"
)
_SET_SOLIDITY_URL = (
    "set solidity_url for this entry of rpc_urls; a stock java-tron serves /walletsolidity on"
    " port 8091"
)


class Node:
    def __init__(
        self, config: TronConfig, session: outbound.Session, pause: float, redact: Redactor
    ) -> None:
        self.endpoints = Endpoints(config, session, _network_id, _read_head, pause, redact)
        self._no_estimate_since: dict[Link, float] = {}

    def _ask(self, path: str, body: Json, parse: Callable[[Json], Answer]) -> Answer:
        return self.endpoints.ask(lambda link: parse(_post(link, path, body)))

    def head(self) -> Block:
        return self.endpoints.head()

    def solid_head(self) -> Block:
        return self._ask("walletsolidity/getnowblock", {}, replies.block)

    def solid_block(self, number: int) -> Block | None:
        """None unless the node has that very block, with its transactions."""

        def parse(reply: Json) -> Block | None:
            block = replies.block(reply)
            holds_some = reply["block_header"]["raw_data"].get("txTrieRoot", "").strip("0")
            whole = block.transactions or not holds_some
            return block if block.number == number and whole else None

        return self._ask("walletsolidity/getblockbynum", {"num": number}, _optional(parse))

    def info(self, txid: str, *, solid: bool, any_kind: bool = False) -> replies.Info | None:
        """None says only that this node has no record now."""

        def parse(reply: Json) -> replies.Info | None:
            if any_kind:  # only a contract call's receipt has a result
                result = "FAILED" if reply.get("result") == "FAILED" else "SUCCESS"
                reply["receipt"] = {"result": result, **reply.get("receipt", {})}
            return replies.info(reply) if reply.get("id", txid) == txid else None

        path = f"{'walletsolidity' if solid else 'wallet'}/gettransactioninfobyid"
        return self._ask(path, {"value": txid}, _optional(parse))

    def past_call(self, txid: str) -> PastCall | None:
        return self._ask("wallet/gettransactionbyid", {"value": txid}, _optional(replies.past_call))

    def prices(self) -> replies.Prices:
        return self._ask("wallet/getchainparameters", {}, replies.prices)

    def account(self, address: bytes) -> replies.Account:
        return self._ask("wallet/getaccount", {"address": to_hex(address)}, replies.account)

    def stakes(self, address: bytes) -> replies.Stakes:
        return self._ask("wallet/getaccountresource", {"address": to_hex(address)}, replies.stakes)

    def deployment(self, address: bytes) -> replies.Deployment:
        return self._ask("wallet/getcontractinfo", {"value": to_hex(address)}, replies.deployment)

    def simulate(self, owner: bytes, contract: bytes, data: bytes) -> replies.Simulation:
        """Raises `TooHeavy` only if it runs out of time repeatedly, and on every URL."""
        body = _call(owner, contract, data)
        for _ in range(max(SIMULATION_TRIES, len(self.endpoints) + 1)):
            if found := self._ask("wallet/triggerconstantcontract", body, replies.simulation):
                return found
            self.endpoints.rotate()
        raise TooHeavy

    def estimate(self, owner: bytes, contract: bytes, data: bytes) -> int | None:
        """None from the many nodes that have this switched off, or are too old for it."""

        def question(link: Link) -> int | None:
            since = self._no_estimate_since.get(link, float("-inf"))
            if time.monotonic() - since < NO_ESTIMATE_SECONDS:
                return None
            try:
                reply = _post(link, "wallet/estimateenergy", _call(owner, contract, data))
            except BadAnswer:
                reply = {}
            if not (energy := max(0, int(reply.get("energy_required", 0)))):
                self._no_estimate_since[link] = time.monotonic()
            return energy or None

        return self.endpoints.ask(question)

    def broadcast(
        self, raw: bytes, wanted: Callable[[], bool], turn: int
    ) -> tuple[str, str] | None:
        """The node's code and message. None if it was no longer `wanted` by then."""

        def question(link: Link) -> tuple[str, str] | None:
            if not wanted():
                return None
            reply = _post(link, "wallet/broadcasthex", {"transaction": raw.hex()})
            code = "SUCCESS" if reply.get("result") is True else str(reply["code"])
            if code in _NODE_CODES:
                raise BadAnswer(f"{code}: {replies.message(reply)}")
            return code, replies.message(reply)

        return self.endpoints.ask(question, turn)


def to_hex(address: bytes) -> str:
    return (TRON_PREFIX + address).hex()


def _post(link: Link, path: str, body: Json) -> Json:
    entry, solid = link.endpoint, path.startswith("walletsolidity")
    base, mark, query = (
        entry.solidity_url if solid and entry.solidity_url else entry.url
    ).partition("?")
    response = link.post(f"{base.rstrip('/')}/{path}{mark}{query}", body)
    if _LITE in response.content[:200]:
        raise BadAnswer(f"{path} is closed, because it is a lite node", remedy=_OPEN_HISTORY)
    if solid and response.status_code in (404, 405):
        remedy = "correct its solidity_url" if entry.solidity_url else _SET_SOLIDITY_URL
        raise BadAnswer("does not serve /walletsolidity", remedy=remedy)
    reply: Json = read_json(response)
    if error := reply.get("Error") or reply.get("error"):
        raise throttling(f"{path}: {error}") or BadAnswer(f"{path}: {error}")
    return reply


def _network_id(link: Link) -> int:
    """By convention, the last four bytes of the genesis block's ID."""
    found = _post(link, "wallet/getblockbynum", {"num": 0})["blockID"]
    # Solid blocks of another network would seem to prove that nothing of ours was ever mined.
    apart = link.endpoint.solidity_url
    if apart and _post(link, "walletsolidity/getblockbynum", {"num": 0})["blockID"] != found:
        raise BadAnswer("its solidity_url is on another network", remedy="correct it")
    return int(found[-8:], 16)


def _read_head(link: Link) -> Block:
    # Kept for minutes, to compare URLs by.
    return replies.block(_post(link, "wallet/getnowblock", {}))._replace(transactions={})


def _optional(parse: Callable[[Json], Answer]) -> Callable[[Json], Answer | None]:
    return lambda reply: parse(reply) if reply else None


def _call(owner: bytes, contract: bytes, data: bytes) -> Json:
    return {
        "owner_address": to_hex(owner),
        "contract_address": to_hex(contract),
        "data": data.hex(),
    }
