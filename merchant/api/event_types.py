"""The model of each type of event, for the OpenAPI document."""

import re
from functools import cache
from typing import Any, get_args

from pydantic import Field, create_model

from merchant import resources
from merchant.rules.account import EventType

# An event carries the object that its family names, unless its own type is here.
_DATA: dict[str, type[resources.Resource]] = {
    "subscription": resources.Subscription,
    "subscription.renewed": resources.ChargedSubscription,
    "subscription.past_due": resources.ChargedSubscription,
    "subscription.overage": resources.ExceededSubscription,
    "subscription.extended": resources.ExtendedSubscription,
    "payment_intent": resources.PaymentIntent,
    "payment": resources.Payment,
    "payment.refunded": resources.RefundedPayment,
    "payment.refund_voided": resources.RefundedPayment,
    "customer": resources.Customer,
    "payment_method": resources.Authorization,
    "operator": resources.Alert,
}
_WHEN = {
    "subscription.created": "A subscription was made",
    "subscription.authorized": "A wallet approved a link",
    "subscription.activated": "It became active for the first time",
    "subscription.renewed": "A payment after the first was confirmed",
    "subscription.updated": "A trial or a wait began, or its options, link, plan or wallet changed",
    "subscription.past_due": "A charge was declined",
    "subscription.paused": "Billing was paused",
    "subscription.resumed": "A pause ended",
    "subscription.extended": "Free days were given",
    "subscription.cancelled": "Billing was stopped. Access lasts until `effective_end`",
    "subscription.reactivated": "A cancellation was undone",
    "subscription.expired": "It is over",
    "subscription.access_ended": "Access ended, for any reason",
    "subscription.overage": "A period ended with more used than its quota",
    "subscription.trial_will_end": "The trial ends within three days",
    "subscription.renewal_upcoming": "The next charge is within three days",
    "subscription.funds_low": "The wallet is short for the next charge",
    "payment_intent.created": "A payment is wanted",
    "payment_intent.requires_action": "A charge waits for approval",
    "payment_intent.succeeded": "It was paid",
    "payment_intent.failed": "Its charge was declined",
    "payment.received": "Money was booked",
    "payment.corrected": "The gateway reported another amount than was booked",
    "payment.voided": "A payment that the chain contradicts was struck out",
    "payment.refunded": "A refund was recorded",
    "payment.refund_voided": "A refund that was recorded by mistake was struck out",
    "customer.created": "A customer was made",
    "customer.erased": "A customer's personal data was erased",
    "payment_method.attached": "A wallet's authorization was approved",
    "operator.alert": "Something in the runbook needs a hand",
}


@cache
def models() -> dict[str, type[resources.Event]]:
    return {name: _model(name) for name in get_args(EventType)}


def _model(name: str) -> type[resources.Event]:
    data = _DATA.get(name) or _DATA[name.partition(".")[0]]
    only: dict[str, Any] = {"enum": [name]}
    return create_model(
        re.sub(r"[._]", "", name.title()) + "Event",
        __base__=resources.Event,
        __doc__=_WHEN.get(name),
        type=(str, Field(description="What happened", json_schema_extra=only)),
        actor=(resources.Actor, Field(description="Who made the change")),
        data=(data, Field(description="The object as it stood after the change")),
    )
