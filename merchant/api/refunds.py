"""Refunds. The merchant sends the money from their own wallet, and records it here."""

from merchant import inputs, views
from merchant.accounting import refunds, search
from merchant.api.payments import payers_of, plans_of
from merchant.api.routing import Call, Router
from merchant.resources import List, Refund
from merchant.rules import records

route = Router("Refunds")


@route("POST", "/payments/{id}/refunds", 201)
def create_refund(call: Call, id: str, body: inputs.NewRefund) -> Refund:
    """Record money that you have sent back. This moves none, and never exceeds the payment."""
    return _show(call, [refunds.record(call.tx, id, body, call.now)])[0]


@route("GET", "/payments/{id}/refunds")
def list_payment_refunds(call: Call, id: str, query: inputs.Paging) -> List[Refund]:
    call.tx.require(records.Payment, id)
    return call.page(records.Refund, query, lambda page: _show(call, page), payment_id=id)


@route("GET", "/refunds")
def list_refunds(call: Call, query: inputs.RefundQuery) -> List[Refund]:
    found, more = search.page_of(
        call.tx, records.Refund, query, query.limit, before=query.starting_after
    )
    return List(data=_show(call, found), has_more=more)


@route("GET", "/refunds/{id}")
def read_refund(call: Call, id: str) -> Refund:
    return _show(call, [call.tx.require(records.Refund, id)])[0]


@route("POST", "/refunds/{id}/void")
def void_refund(call: Call, id: str, body: inputs.Nothing) -> Refund:
    """Strike out a refund that was recorded by mistake, unless the chain has confirmed it."""
    return _show(call, [refunds.void(call.tx, id, call.now)])[0]


def _show(call: Call, found: list[records.Refund]) -> list[Refund]:
    plans = plans_of(call, {refund.plan_id for refund in found})
    payers = payers_of(call, {refund.subscription_id for refund in found})
    return [views.refund(it, plans[it.plan_id], payers[it.subscription_id]) for it in found]
