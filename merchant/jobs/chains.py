"""Learning the gateway's chains and tokens, and comparing our plans with them."""

import logging

from merchant.context import Context
from merchant.gateway.errors import GatewayError
from merchant.jobs.turn import Turn
from merchant.rules.records import Plan
from merchant.storage import chains

log = logging.getLogger(__name__)


def learn_chains(context: Context, turn: Turn) -> None:
    """Billing does not depend on this, so a failure only leaves what was learnt before."""
    with context.database.read() as tx:
        earlier = chains.known(tx)
    try:
        listed = context.gateway.catalogue(earlier, turn.checkpoint) or earlier
    except GatewayError as error:
        log.warning("could not list the gateway's chains: %s", error)
        listed = earlier
    with context.database.write() as tx:
        chains.keep(tx, listed.values())
        for plan in tx.find(Plan):
            chains.check_plan(tx, plan, listed, context.clock.now())
