"""Payment intents, and the money that was booked."""

from collections import defaultdict

from merchant import inputs, pricing, views
from merchant.accounting import payment_details, search
from merchant.api.routing import Call, Router
from merchant.reader import verdicts
from merchant.receipts.links import receipt_url
from merchant.resources import List, Payment, PaymentIntent
from merchant.rules import actions, records
from merchant.storage import accounts

route = Router("Payments")


@route("GET", "/payment_intents")
def list_payment_intents(call: Call, query: inputs.HistoryQuery) -> List[PaymentIntent]:
    return call.page(records.Intent, query, lambda page: _show_intents(call, page))


@route("GET", "/payment_intents/{id}")
def read_payment_intent(call: Call, id: str) -> PaymentIntent:
    return _show_intents(call, [call.tx.require(records.Intent, id)])[0]


@route("POST", "/payment_intents/{id}/pay")
def pay_payment_intent(call: Call, id: str, body: inputs.Nothing) -> PaymentIntent:
    """Approve a charge that waits in `requires_action`."""
    subscription_id = call.tx.require(records.Intent, id).subscription_id
    with accounts.changing_one(call.tx, subscription_id, call.now) as account:
        actions.pay(account, id)
    return read_payment_intent(call, id)


@route("GET", "/payments")
def list_payments(call: Call, query: inputs.PaymentQuery) -> List[Payment]:
    """All money that the gateway reported, including any that bought nothing."""
    found, more = search.page(call.tx, query, query.limit, before=query.starting_after)
    return List(data=_show_payments(call, found), has_more=more)


@route("GET", "/payments/{id}")
def read_payment(call: Call, id: str) -> Payment:
    return _show_payments(call, [call.tx.require(records.Payment, id)])[0]


@route("POST", "/payments/{id}/accept")
def accept_payment(call: Call, id: str, body: inputs.Nothing) -> Payment:
    """Let a payment that differs from the plan's price pay for its period. Billing goes on."""
    return _show_payments(call, [pricing.accept_payment(call.tx, id, call.now)])[0]


@route("POST", "/payments/{id}/void")
def void_payment(call: Call, id: str, body: inputs.Nothing) -> Payment:
    """Strike out a payment that the chain contradicts, and take back the time that it bought."""
    return _show_payments(call, [verdicts.void_payment(call.tx, id, call.now)])[0]


def _show_payments(call: Call, payments: list[records.Payment]) -> list[Payment]:
    plans = plans_of(call, {payment.plan_id for payment in payments})
    payers = payers_of(call, {payment.subscription_id for payment in payments})
    wallets = payment_details.wallets(call.tx, payments)
    return [
        views.payment(
            it,
            plans[it.plan_id],
            payers[it.subscription_id],
            wallets[it.id],
            receipt_url(call.context.settings, it.id),
        )
        for it in payments
    ]


def _show_intents(call: Call, intents: list[records.Intent]) -> list[PaymentIntent]:
    plans = plans_of(call, {intent.plan_id for intent in intents})
    attempts = defaultdict(list)
    for attempt in call.tx.find_in(records.Attempt, "intent_id", [each.id for each in intents]):
        attempts[attempt.intent_id].append(attempt)
    payers = payers_of(call, {intent.subscription_id for intent in intents})
    return [
        views.payment_intent(it, plans[it.plan_id], attempts[it.id], payers[it.subscription_id])
        for it in intents
    ]


def payers_of(call: Call, ids: set[str]) -> dict[str, str]:
    """The customer of each of these subscriptions."""
    return {each.id: each.customer_id for each in call.tx.find_in(records.Subscription, "id", ids)}


def plans_of(call: Call, ids: set[str]) -> dict[str, records.Plan]:
    return {plan.id: plan for plan in call.tx.find_in(records.Plan, "id", ids)}
