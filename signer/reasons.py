"""Why an item was not charged, worded so that our faults never read as a payer's.

The merchant starts dunning when a reason speaks of a balance or an allowance.
"""

import re

from contracts_abi import erc20
from signer.batches import Item
from signer.chain import Chain, Reverted, TooHeavy
from signer.config import ChainConfig

IN_FLIGHT = "in flight"
JUST_CHARGED = "just charged"
NOT_JUDGED = "not judged, because the node is behind"
NO_REASON = "failed with no reason given"

_PAYERS_WORDS = re.compile("balance|allowance", re.IGNORECASE)
# What the usual transfer wrappers say in place of a token that said nothing.
_SAYS_NOTHING = re.compile(
    r"|STF|Panic\((1|17)\)|.*(transfer.?(from)?.?failed|low-level call failed|did not succeed).*",
    re.IGNORECASE,
)


def blames_payer(reason: str) -> bool:
    return bool(_PAYERS_WORDS.search(reason))


def ours(text: str) -> str:
    """Reword a fault that is not a payer's, such as a node's remark on the signer's own funds."""
    return _PAYERS_WORDS.sub(lambda word: "funds" if word[0][0] in "bB" else "limit", text)


def explain(chain: Chain, config: ChainConfig, item: Item, reason: str) -> str:
    """The contract's reason. Where it gave none, what the token says about the payer."""
    if not _SAYS_NOTHING.fullmatch(reason):
        return reason
    payer = item.payer
    token = (payer.token or config.token) if payer else None
    if payer and token:
        parse = config.form.parse
        wallet, spender = parse(payer.wallet), parse(config.spender or config.contract)
        for name, question in (
            ("balance", erc20.balance_of(wallet)),
            ("allowance", erc20.allowance(wallet, spender)),
        ):
            try:
                found = erc20.amount(chain.read(parse(token), question))
            except (Reverted, TooHeavy):
                break
            if found is not None and found < payer.amount:
                return f"insufficient {name}: has {found}, needs {payer.amount}"
    return reason or NO_REASON
