"""Asking the gateway for links. One that it will not make, or that we cannot read, is alerted."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from merchant.context import Context
from merchant.gateway.errors import GatewayCrashed, GatewayRefused, WireError
from merchant.rules.alerts import AlertKind
from merchant.rules.calendar import iso
from merchant.rules.facts import Link, gateway_key
from merchant.rules.records import Authorization, AuthorizationStatus, GatewayId, Plan
from merchant.storage import gateway_users
from merchant.storage.transaction import Transaction


class NewLink(NamedTuple):
    gateway_id: GatewayId
    user_id: str
    link: Link


def to_subscribe(
    context: Context, plan: Plan, customer_id: str, reference: str, return_url: str
) -> NewLink:
    """A link to a subscription that is new to us.

    A gateway may answer the same user and plan with the same subscription. Sharing that would mix
    two histories, so we ask again under another name for the customer.
    """
    as_number, now = context.profile["format.user_id"] == "integer", context.clock.now()

    def ask(user_id: str) -> NewLink:
        id, link = context.gateway.subscribe_link(
            plan, user_id=user_id, reference=reference, return_url=return_url, now=now
        )
        return NewLink(id, user_id, link)

    with context.database.read() as tx:
        user_id = gateway_users.first(tx, customer_id, as_number=as_number)
    with _alerting(context, f"links to plan {plan.id}"):
        made = ask(user_id)
        with context.database.read() as tx:
            taken = _is_taken(tx, made.gateway_id)
            other = gateway_users.unused(tx, customer_id, as_number=as_number) if taken else None
        made = ask(other) if other else made
        with context.database.read() as tx:
            require_unused(tx, made.gateway_id)
    stale = (
        f"a new link had expired at {iso(made.link.expires_at)};"
        " check the clock, and see link.expires_at and format.time_zone in the wire profile"
    )
    problem = stale if made.link.expires_at < now else None
    context.report(AlertKind.LINK_FAILED, "expiry of links", problem)
    return made


def to_revoke(context: Context, plan: Plan, authorization: Authorization, return_url: str) -> Link:
    def ask() -> Link:
        return context.gateway.unsubscribe_link(
            authorization.gateway_id,
            return_url,
            plan=plan,
            user_id=authorization.gateway_user_id,
            reference=authorization.id,
            now=context.clock.now(),
        )

    if authorization.status is not AuthorizationStatus.APPROVED:
        return ask()  # the gateway may well refuse
    with _alerting(context, "links to revoke"):
        return ask()


def require_unused(tx: Transaction, gateway_id: GatewayId) -> None:
    if _is_taken(tx, gateway_id):
        key = gateway_key(gateway_id)
        raise GatewayRefused(f"the gateway answered with subscription {key}, which is in use")


def _is_taken(tx: Transaction, gateway_id: GatewayId) -> bool:
    return bool(tx.find_in(Authorization, "gateway_key", [gateway_key(gateway_id)]))


@contextmanager
def _alerting(context: Context, subject: str) -> Iterator[None]:
    """Alert if no link can be made. Otherwise only the caller, perhaps a customer, would know."""
    try:
        yield
    except (GatewayCrashed, GatewayRefused, WireError) as error:
        context.report(AlertKind.LINK_FAILED, subject, f"{subject} cannot be made: {error}")
        raise
    context.report(AlertKind.LINK_FAILED, subject, None)
