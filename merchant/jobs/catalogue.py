"""Learning the gateway's chains and tokens, and comparing our plans with them."""

from merchant.context import Context
from merchant.gateway.errors import GatewayError, GatewayUnavailable
from merchant.jobs.turn import Turn
from merchant.rules.chains import Chain
from merchant.rules.records import Plan
from merchant.storage import chains


def learn_chains(context: Context, turn: Turn) -> None:
    """What was learnt before stays, for whatever the gateway fails to list now."""
    with context.database.read() as tx:
        earlier = chains.known(tx)
    listed = {}
    for id, name in context.gateway.chains().items():
        turn.checkpoint()
        try:
            currencies = tuple(context.gateway.currencies(id))
        except GatewayUnavailable:
            raise
        except GatewayError:
            listed[id] = Chain(id, name, earlier[id].currencies if id in earlier else None)
        else:
            listed[id] = Chain(id, name, currencies)
    with context.database.write() as tx:
        chains.keep(tx, (listed or earlier).values())
        for plan in tx.find(Plan):
            chains.check_plan(tx, plan, listed or earlier, context.clock.now())
