"""Asking a signer, ours or a watch-only one, what the chain shows. It changes nothing."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from merchant.gateway import wire
from merchant.rules.funds import Funds, Sighting
from merchant.rules.transfers import Transfer, address
from merchant.signer_client import QUICK_SECONDS, Connection, Reply, SignerError

MOST_PAYERS = 500
_STATES = ("final", "reverted", "mined", "not_found")


class ReaderError(SignerError):
    """There is no reading. Nothing follows from that about any payer."""


class NoReader(ReaderError):
    """What answers has no routes that read the chain."""


class Busy(ReaderError):
    """The node's calls are needed for billing just now."""


class Payer(NamedTuple):
    wallet: str
    token: str | None  # None asks for the token in the signer's configuration


@dataclass(frozen=True)
class Wallets:
    spender: str
    network: str
    # The token that was read and what it said, for the first so many payers asked about.
    found: list[tuple[str, Sighting]]


@dataclass(frozen=True)
class ChainTransaction:
    state: Literal["final", "reverted", "mined", "not_found"]
    transfers: list[Transfer]

    @property
    def is_final(self) -> bool:
        return self.state in ("final", "reverted")


class ReaderClient:
    def __init__(self, url: str, secret: str) -> None:
        self._connection = Connection(url, QUICK_SECONDS, secret)

    def close(self) -> None:
        self._connection.session.close()

    def wallets(self, chain_id: int, payers: Sequence[Payer]) -> Wallets:
        """The reader answers within seconds, for fewer payers if it has to."""
        asked = payers[:MOST_PAYERS]
        data = self._call(
            "POST", f"{chain_id}/funds", {"payers": [each._asdict() for each in asked]}
        )
        try:
            block, block_time = _number(data["block"]), _number(data["blockTime"])
            found = []
            for payer, entry in zip(asked, data["funds"], strict=False):
                if address(entry["wallet"]) != address(payer.wallet):
                    raise ValueError(entry["wallet"])
                sighting = Sighting(_funds(entry), block, block_time)
                found.append((wire.text(entry["token"] or "")[:100], sighting))
            spender, network = (wire.text(data[name])[:100] for name in ("spender", "network"))
        except (KeyError, TypeError, ValueError):
            raise ReaderError("the reader's answer is not a list of these wallets") from None
        if not found:
            raise Busy("the reader ran out of time before it had read a wallet")
        return Wallets(spender, network, found)

    def transaction(self, chain_id: int, tx_hash: str) -> ChainTransaction:
        data = self._call("GET", f"{chain_id}/transactions/{tx_hash}")
        try:
            if data["state"] not in _STATES or wire.hash32(data["hash"]) != tx_hash:
                raise ValueError(data["state"])
            return ChainTransaction(data["state"], list(map(_transfer, data["transfers"] or [])))
        except (KeyError, TypeError, ValueError):
            raise ReaderError("the reader's answer is not this transaction") from None

    def _call(self, method: str, path: str, body: object = None) -> Any:
        try:
            reply = self._connection.call(method, f"/PayTool/chains/{path}", body)
        except SignerError as error:
            raise ReaderError(_about_the_reader(str(error))) from None
        if reply.status != 200 or reply.code != 1:
            raise _refusal(reply)
        return reply.data


def _refusal(reply: Reply) -> ReaderError:
    message = _about_the_reader(reply.message)
    if reply.status == 404:
        return NoReader(f"{message}; it is not a Paycycle signer that reads the chain")
    is_busy = reply.status == 503 and "busy" in reply.message
    return Busy(message) if is_busy else ReaderError(message)


def _about_the_reader(message: str) -> str:
    return message.replace("the signer", "the reader", 1)


def _number(value: Any, below: int = 1 << 63) -> int:
    if not isinstance(value, int | str) or not 0 <= int(value) < below:
        raise ValueError(value)
    return int(value)


def _amount(value: Any) -> int:
    return _number(value, 1 << 256)


def _funds(entry: dict[str, Any]) -> Funds | None:
    if entry["balance"] is None or entry["allowance"] is None:
        return None
    return Funds(_amount(entry["balance"]), _amount(entry["allowance"]))


def _transfer(entry: dict[str, Any]) -> Transfer:
    token, sender, recipient = (address(wire.text(entry[k])) for k in ("token", "from", "to"))
    if not (token and sender and recipient):
        raise ValueError(entry)
    return Transfer(token, sender, recipient, _amount(entry["amount"]))
