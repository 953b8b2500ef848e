"""Finding the reader and each plan's token, and telling the operator when reading fails."""

import logging
from collections.abc import Collection, Iterator
from contextlib import contextmanager

from merchant.context import Context
from merchant.gateway.errors import GatewayError
from merchant.reader_client import Busy, NoReader, Payer, ReaderClient, ReaderError
from merchant.rules.alerts import Alert, AlertKind
from merchant.rules.chains import Chain
from merchant.rules.records import Plan
from merchant.rules.transfers import address
from merchant.signer_client import PaycycleSigner, SignerError, VendorSigner
from merchant.storage import chains, tables

log = logging.getLogger(__name__)


# Asking about any address shows whether a chain can be read. It names a token, since without one
# the reader calls no contract.
NOBODY = Payer("0x" + "0" * 40, "0x" + "0" * 40)


def find_reader(context: Context) -> ReaderClient | None:
    """None if none is set, or if it would be the billing signer and that is too old or is down."""
    if context.reader and not context.settings.merchant_reader_url:
        try:
            if not can_read(context.signer):
                return None
        except SignerError:
            return None
    return context.reader


def can_read(signer: PaycycleSigner | VendorSigner) -> bool:
    """Whether the signer has the routes that read. Every one that names its journal has them."""
    return isinstance(signer, PaycycleSigner) and signer.mark() is not None


@contextmanager
def reporting(context: Context, chain_id: int) -> Iterator[None]:
    """Ends the block at the reader's first failure, and raises an alert in its place."""
    try:
        yield
    except ReaderError as error:
        if isinstance(error, Busy):
            log.info("chain %d was not read: %s", chain_id, error)
        elif isinstance(error, NoReader) and not context.settings.merchant_reader_url:
            context.report(AlertKind.READER_FAILING, f"chain {chain_id}", None)
        else:
            problem = (
                f"chain {chain_id} cannot be read, so billing goes on without checking wallets"
                f" first: {error}"
            )
            context.report(AlertKind.READER_FAILING, f"chain {chain_id}", problem)


def close_mended_alerts(context: Context, just_failed: Collection[int]) -> None:
    with context.database.read() as tx:
        failing = tx.find(Alert, tables.alerts.c.kind == AlertKind.READER_FAILING)
    for alert in failing:
        chain_id = int(alert.subject.removeprefix("chain "))
        if chain_id in just_failed:
            continue
        with reporting(context, chain_id):
            if context.reader:
                context.reader.wallets(chain_id, [NOBODY])
            context.report(alert.kind, alert.subject, None)


class Tokens:
    """The gateway's list of tokens, for the length of one run."""

    def __init__(self, context: Context) -> None:
        self._gateway = context.gateway
        with context.database.read() as tx:
            self._chains = chains.known(tx)

    def fits(self, plan: Plan) -> bool:
        """False if the plan's amount is in other units than its token's, and cannot be compared."""
        token = self._chain(plan).currency(plan.currency, plan.decimals)
        return token is None or token.decimals == plan.decimals

    def address_of(self, plan: Plan) -> str | None:
        """As the gateway writes it, or None if it names none."""
        token = self._chain(plan).currency(plan.currency, plan.decimals)
        return token.address if token and address(token.address) else None

    def _chain(self, plan: Plan) -> Chain:
        id = int(plan.chain_id)
        if id not in self._chains or self._chains[id].currencies is None:
            try:
                listed = tuple(self._gateway.currencies(plan.chain_id))
            except GatewayError as error:
                log.warning("could not list the chain's currencies: %s", error)
                listed = ()
            self._chains[id] = Chain(id, "", listed)
        return self._chains[id]
