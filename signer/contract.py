"""The one contract and function that a chain's key may call, and how to read its answers."""

from collections.abc import Iterable, Sequence

from eth_abi.exceptions import ParseError

from contracts_abi.call import AbiError, BillingCall, Pair
from contracts_abi.events import EventReader, Log, Verdict
from contracts_abi.reverts import RevertReader
from signer.abi_files import read_abi
from signer.config import ChainConfig


class Contract:
    def __init__(self, config: ChainConfig) -> None:
        abi = read_abi(config.abi) if config.abi else []
        self.address = config.form.parse(config.contract)
        self.call = BillingCall(config.function, config.arguments, config.form.parse)
        try:
            self.reverts = RevertReader(abi)
            self.events = EventReader(abi, config.events)
        except (KeyError, TypeError, ParseError):
            raise AbiError(f"{config.abi} has a malformed event or error") from None

    def judge(self, pairs: Sequence[Pair], logs: Iterable[Log]) -> dict[Pair, Verdict]:
        return self.events.judge(self.address, pairs, logs)
