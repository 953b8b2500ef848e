"""What the clients' error messages mean. geth, Erigon, Nethermind, Besu and anvil all differ."""

import re
from decimal import Decimal
from enum import Enum, auto
from typing import Any


class Refusal(Enum):
    DUPLICATE = auto()
    NONCE_USED = auto()
    NONCE_GAP = auto()
    BUMP_TOO_SMALL = auto()
    FEE_TOO_LOW = auto()
    NO_FUNDS = auto()
    GAS_TOO_LOW = auto()
    GAS_TOO_HIGH = auto()
    OVER_FEE_CAP = auto()


# In order: "replacement" has to be tried before "underpriced".
_REFUSALS = (
    (Refusal.DUPLICATE, r"already ?known|\bknown transaction|with same hash|already imported"),
    (Refusal.NONCE_USED, r"nonce too low|oldnonce"),
    (Refusal.NONCE_GAP, r"nonce too high|nonce too far|nonce is too distant|noncegap"),
    (Refusal.OVER_FEE_CAP, r"exceeds the configured (fee )?cap|fee cap exceeded"),
    (Refusal.BUMP_TOO_SMALL, r"replacement|could not replace"),
    (Refusal.FEE_TOO_LOW, r"underpriced|fee ?too ?low|than block base fee"),
    (Refusal.FEE_TOO_LOW, r"gas price (below|(is )?too low)"),
    (Refusal.NO_FUNDS, r"insufficient ?funds|upfront cost exceeds"),
    (Refusal.GAS_TOO_HIGH, r"block gas limit|gas (limit )?(is )?too high|gas limit reached"),
    (Refusal.GAS_TOO_HIGH, r"exceeds? .*gas ?cap|gas ?cap .*exceeded"),
    (Refusal.GAS_TOO_HIGH, r"gaslimitexceeded|per-transaction gas limit"),
    (Refusal.GAS_TOO_LOW, r"intrinsic ?gas|gas too low|floor data gas"),
)
_EXECUTION = re.compile(
    r"revert|out ?of ?gas|invalid ?(fe)?opcode|invalid jump|bad instruction|evm ?error"
    r"|vm execution error|gas required exceeds",
    re.IGNORECASE,
)
_HEX = re.compile(r"(?:Reverted )?0x((?:[0-9a-fA-F]{2})*)")


class RpcError(Exception):
    """The `error` member of a reply."""

    def __init__(self, error: Any) -> None:
        fields = error if isinstance(error, dict) else {"message": error}
        super().__init__(str(fields.get("message")))
        self.code, self.data = fields.get("code"), fields.get("data")

    def refusal(self) -> Refusal | None:
        """None for a busy node or an unknown message, which leave the outcome unknown."""
        text = str(self).lower()
        return next((meaning for meaning, words in _REFUSALS if re.search(words, text)), None)

    def is_a_limit(self) -> bool:
        """By its code alone. Besu gives the standard's "limit exceeded" to a refusal as well."""
        return self.code in (429, -32005) and self.refusal() is None

    def failed_in_execution(self) -> bool:
        """Whether the call itself failed, as opposed to the node that was asked to run it."""
        return self.code == 3 or bool(_EXECUTION.search(str(self)))

    def ran_out_of_gas(self) -> bool:
        words = re.search(r"out ?of ?gas|gas required exceeds", str(self), re.IGNORECASE)
        return bool(words) and "revert" not in str(self).lower()

    def stated_cap(self) -> int | None:
        """The node's cap on a transaction's whole fee, in wei. geth rounds it to two decimals."""
        match = re.search(r"cap \((\d{1,12}(?:\.\d{1,18})?) \w+\)", str(self))
        return int(Decimal(match[1]).scaleb(18)) or None if match else None

    def stated_minimum(self) -> int | None:
        """The least tip that the node takes, in wei."""
        match = re.search(r"minimum needed:? (\d{1,30})", str(self))
        # geth uses the same words of gas.
        return int(match[1]) if match and self.refusal() is Refusal.FEE_TOO_LOW else None

    def revert_data(self) -> bytes:
        data = self.data.get("data") if isinstance(self.data, dict) else self.data
        match = _HEX.fullmatch(data) if isinstance(data, str) else None
        return bytes.fromhex(match[1]) if match else b""

    def revert_text(self) -> str:
        """The reason, from a node that gives it only in the message."""
        return str(self).partition("reverted: ")[2].strip()
