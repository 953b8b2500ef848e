"""The objects that the API and its events carry."""

from typing import Annotated, Any, Generic, Literal, TypeVar

from pydantic import BaseModel, ConfigDict, Field, PlainSerializer, WithJsonSchema

from merchant.rules import records
from merchant.rules.account import EventType
from merchant.rules.actors import ActorType
from merchant.rules.alerts import AlertKind
from merchant.rules.calendar import IntervalUnit, iso

T = TypeVar("T")
Time = Annotated[
    int, PlainSerializer(iso, str), WithJsonSchema({"type": "string", "format": "date-time"})
]
Amount = Annotated[str, Field(description="A decimal string in whole tokens", examples=["29.99"])]


class Resource(BaseModel):
    model_config = ConfigDict(
        from_attributes=True, json_schema_serialization_defaults_required=True, defer_build=True
    )


class Product(Resource):
    id: str = Field(description="Unique, and never changes")
    name: str = Field(description="What customers see it called")
    description: str | None = Field(description="A text for customers")
    for_sale: bool = Field(description="Anyone can buy it at `/buy/{id}`")
    customer_can_change_plan: bool = Field(description="The portal offers its other plans")
    metadata: dict[str, Any] = Field(description="Your own keys and values, as you gave them")
    archived: bool = Field(description="If true, its plans take no new subscriptions")
    created_at: Time = Field(description="When it was created")


class Plan(Resource):
    id: str = Field(description="Unique, and never changes")
    product_id: str | None = Field(description="The product that it belongs to, if any")
    name: str = Field(description="What customers see it called")
    gateway_plan_id: records.GatewayId = Field(
        description="The ID of the same plan in the gateway's console"
    )
    chain_id: records.GatewayId = Field(
        description="The gateway's number for the chain, not the network's own"
    )
    chain_family: records.Family = Field(description="`evm`, or `tvm` for TRON")
    amount: Amount = Field(description="The price of one period")
    currency: str = Field(description="The token's symbol, such as USDT")
    decimals: int = Field(description="How many decimal places the token has")
    interval_unit: IntervalUnit | None = Field(description="Null for a plan that is paid once")
    interval_count: int = Field(description="How many of `interval_unit` make one period")
    trial_days: int = Field(
        description="Free days from the approval, once for each customer and product"
    )
    retry_days: list[int] = Field(
        description="The days after a first decline on which the charge is tried again"
    )
    grace_days: int = Field(description="How many days access outlasts the first decline")
    quota: int | None = Field(description="The usage allowed in each period. Null is unlimited")
    over_quota: Literal["block", "allow"] = Field(
        description="`block` refuses usage past the quota; `allow` counts it as overage"
    )
    features: list[str] = Field(description="Names that the entitlement call returns")
    activate_on: Literal["payment", "approval"] = Field(
        description="`approval` gives access before the first payment is confirmed"
    )
    max_wait_days: int = Field(
        description="How many days access outlasts a due date when the delay is not the payer's"
    )
    on_unpaid: Literal["expire", "keep"] = Field(
        description="`keep` leaves a subscription past due after the last retry"
    )
    customer_can_pause: bool = Field(description="Whether the portal offers pause and resume")
    one_trial_per_wallet: bool = Field(
        description="Whether a wallet gets only one trial, under any customer"
    )
    retired: bool = Field(description="If true, it is never charged again")
    metadata: dict[str, Any] = Field(description="Your own keys and values, as you gave them")
    archived: bool = Field(description="If true, it takes no new subscriptions")
    created_at: Time = Field(description="When it was created")


class Customer(Resource):
    id: str = Field(description="Unique, and never changes")
    external_id: str | None = Field(description="Your own ID for the customer")
    payer_info: dict[str, str | None] | None = Field(
        description="The `agent_id` and `human_id` that it was made from"
    )
    email: str | None = Field(description="The customer's e-mail address")
    name: str | None = Field(description="The customer's name")
    phone: str | None = Field(description="The customer's phone number")
    metadata: dict[str, Any] = Field(description="Your own keys and values, as you gave them")
    archived: bool = Field(description="If true, the customer can start no new subscription")
    created_at: Time = Field(description="When it was created")
    erased_at: Time | None = Field(description="When their personal data was erased")


class ArchivedCustomer(Customer):
    still_billed: list[str] = Field(
        description="The subscriptions that go on being billed until they are cancelled"
    )


class Period(Resource):
    start: Time = Field(description="Its first moment")
    end: Time | None = Field(description="The moment after its last. Null if it does not end")


class Quota(Resource):
    total: int = Field(description="The usage allowed in this period")
    used: int = Field(description="The usage counted in this period")
    remaining: int = Field(description="What is left, and never less than zero")


class Access(Resource):
    granted: bool = Field(description="Whether the customer may use the product now")
    until: Time | None = Field(description="Null with access means that it does not end")
    plan_id: str | None = Field(description="The plan whose features and quota apply now")


class Authorization(Resource):
    id: str = Field(description="Unique, and never changes")
    subscription_id: str = Field(description="The ID of the subscription")
    customer_id: str = Field(description="The ID of the customer")
    plan_id: str = Field(description="The ID of the plan")
    status: records.AuthorizationStatus = Field(description="How far the wallet's consent has come")
    gateway_subscription_id: str | None = Field(
        description="The gateway's ID for it. Null if the subscription is complimentary"
    )
    user_hash: str | None = Field(
        description="What the contract knows the payer by, once the gateway has said"
    )
    wallet: str | None = Field(description="The address that pays, once the gateway has said")


class Funds(Resource):
    """The latest reading of the wallet that pays."""

    read_at: Time = Field(description="When the wallet was read")
    block: int = Field(description="The number of the block that was read")
    network: str = Field(description="The name of the network that was read")
    trusted: bool = Field(description="Whether a charge has borne such readings out")
    balance: Amount | None = Field(description="Null if the token gave no answer")
    allowance: Amount | None = Field(
        description="What the contract may still take. Null if the token gave no answer"
    )
    # The rest is null unless the reading is trusted, and bears on a charge that is still to come.
    needed: Amount | None = Field(
        description="For the next charge, and the wallet's others by then"
    )
    missing_balance: Amount | None = Field(
        description="How far the balance falls short of `needed`"
    )
    missing_allowance: Amount | None = Field(
        description="How far the allowance falls short of `needed`"
    )
    payments_covered: int | None = Field(description="By the allowance, up to 1,000")


class FirstPayment(Resource):
    payment_intent_id: str = Field(description="The ID of the intent for the first payment")
    qr_code: str | None = Field(
        None, description="`payment_url` as an SVG data URI. Left out of lists and events."
    )


class Subscription(Resource):
    id: str = Field(description="Unique, and never changes")
    status: records.Status = Field(
        description="Where it is in its life. For access, go by `access`"
    )
    plan_id: str = Field(description="The ID of the plan that is billed")
    plan: Plan = Field(description="The plan that is billed")
    customer_id: str = Field(description="The ID of the customer")
    access: Access = Field(description="What the customer may use now, and until when")
    features: list[str] = Field(description="What it gives now; empty without access")
    authorization: Authorization = Field(
        description="The wallet's consent that is billed, or that is awaited"
    )
    funds: Funds | None = Field(
        description="The latest reading of the wallet, if the chain is watched"
    )
    pending_plan_id: str | None = Field(description="The plan that an open link would change to")
    payment_url: str | None = Field(
        description="Where the customer approves it. Null if no link is open"
    )
    payment_url_expires_at: Time | None = Field(description="When `payment_url` stops working")
    first_payment: FirstPayment | None = Field(
        description="The payment that starts it, if it has one"
    )
    billing_cycle_anchor: Time | None = Field(
        description="The moment from which periods are counted"
    )
    current_period: Period | None = Field(
        description="The latest period to have begun, or else the first paid ahead"
    )
    paid_through: Time | None = Field(description="The end of the time that was paid for or given")
    trial_end: Time | None = Field(description="When its trial ends or ended, if it has had one")
    next_payment_at: Time | None = Field(
        description="When it is next charged. Null if no charge is planned"
    )
    complimentary: bool = Field(description="If true, it is given away and never billed")
    auto_renew: bool = Field(description="If false, it expires when its time runs out")
    cancel_at: Time | None = Field(description="When it is set to be cancelled")
    cancelled_at: Time | None = Field(description="When it was cancelled")
    cancelled_by: ActorType | None = Field(
        description="Who cancelled it. A revoked allowance is `gateway`. Null if it is not known"
    )
    effective_end: Time | None = Field(
        description="When access ends or ended, once it is cancelled or expired"
    )
    end_reason: records.EndReason | None = Field(description="Why it was cancelled or expired")
    resume_at: Time | None = Field(description="When a pause ends by itself")
    failure: records.Fault | None = Field(description="Why the last charge was declined")
    retry_count: int = Field(
        description="How many of the plan's retries have been used since the first decline"
    )
    max_retries: int = Field(description="How many retries the plan has")
    next_retry_at: Time | None = Field(description="When a declined charge is next tried")
    auto_pay_limit: Amount | None = Field(description="A charge above this waits for approval")
    platform_fee_amount: Amount | None = Field(
        description="Recorded on each payment for reports. It splits no transfer"
    )
    quota: Quota | None = Field(description="The quota of the present period. Null is unlimited")
    return_url: str | None = Field(
        description="Where the gateway's pages send the customer afterwards"
    )
    metadata: dict[str, Any] = Field(description="Your own keys and values, as you gave them")
    created_at: Time = Field(description="When it was created")
    updated_at: Time = Field(description="The time of its latest event")


class ChargedSubscription(Subscription):
    """The data of `subscription.renewed` and `subscription.past_due`."""

    payment_intent_id: str | None = Field(
        description="The ID of the intent that was paid or declined"
    )
    amount: Amount = Field(description="What was paid, or what was declined")
    currency: str = Field(description="The token's symbol, such as USDT")


class Overage(Resource):
    plan_id: str = Field(description="The ID of the plan whose quota it was")
    period: Period = Field(description="The period that has ended")
    quota: int = Field(description="The usage that was allowed")
    used: int = Field(description="The usage that was counted")
    quantity: int = Field(description="What was used beyond the quota")


class ExceededSubscription(Subscription):
    """The data of `subscription.overage`."""

    overage: Overage = Field(description="What was used beyond the quota")


class Gift(Resource):
    days: int = Field(description="How many free days were given")
    period: Period = Field(description="The time that they cover")


class ExtendedSubscription(Subscription):
    """The data of `subscription.extended`."""

    gift: Gift = Field(description="The free days")


class Attempt(Resource):
    id: str = Field(description="Unique, and never changes")
    status: records.AttemptStatus = Field(description="What is known of its outcome")
    request_id: str = Field(description="The ID of the batch in which it went to the signer")
    tx_hash: str | None = Field(description="The hash of its transaction, if one was signed")
    reason: str | None = Field(
        description="Why it failed, in the words of the signer or the gateway"
    )
    fault: records.Fault | None = Field(description="What its failure is put down to")
    created_at: Time = Field(description="When it was created")


class PaymentIntent(Resource):
    id: str = Field(description="Unique, and never changes")
    subscription_id: str = Field(description="The ID of the subscription")
    customer_id: str = Field(description="The ID of the customer")
    plan_id: str = Field(description="The ID of the plan")
    status: records.IntentStatus = Field(description="`requires_action` waits for a pay call")
    amount: Amount = Field(description="What is to be paid")
    amount_received: Amount = Field(description="What has been paid towards it")
    currency: str = Field(description="The token's symbol, such as USDT")
    decimals: int = Field(description="How many decimal places the token has")
    period: Period | None = Field(
        description="The period that it pays for. Null if the payment will start the period"
    )
    tx_hash: str | None = Field(description="The hash of the transaction that paid it")
    attempts: list[Attempt] = Field(description="Each try to charge it, oldest first")
    created_at: Time = Field(description="When it was created")


class Payment(Resource):
    id: str = Field(description="Unique, and never changes")
    subscription_id: str = Field(description="The ID of the subscription")
    customer_id: str = Field(description="The ID of the customer")
    payment_intent_id: str | None = Field(
        description="The ID of the intent that it paid. Null if it paid none"
    )
    plan_id: str = Field(description="The ID of the plan")
    amount: Amount = Field(description="What was paid, before any refund")
    amount_units: str = Field(description="`amount` as an integer in the token's smallest unit")
    amount_refunded: Amount = Field(description="The sum of its refunds that are not voided")
    currency: str = Field(description="The token's symbol, such as USDT")
    platform_fee_amount: Amount | None = Field(
        description="The subscription's `platform_fee_amount` at the time"
    )
    chain_id: records.GatewayId = Field(
        description="The gateway's number for the chain, not the network's own"
    )
    wallet: str | None = Field(
        description="The address that paid, and so the one to refund. Null if it is not known"
    )
    tx_hash: str = Field(description="The hash of its transaction")
    receipt_number: int | None = Field(
        description="Null until its receipt is issued, moments after `payment.received`"
    )
    receipt_url: str | None = Field(
        description="A lasting link that shows its receipt and does nothing else. Null in events"
    )
    source: Literal["callback", "poll", "import"] = Field(description="How Paycycle learnt of it")
    amount_confirmed: bool = Field(description="False while it is booked at the plan's amount")
    chain_check: records.ChainCheck = Field(description="Whether the chain shows this transfer")
    voided_at: Time | None = Field(
        description="When it was struck out, because the chain contradicts it"
    )
    created_at: Time = Field(description="When it was created")


class Refund(Resource):
    """Money that you have sent back from your own wallet."""

    id: str = Field(description="Unique, and never changes")
    payment_id: str = Field(description="The ID of the payment that it refunds")
    subscription_id: str = Field(description="The ID of the subscription")
    customer_id: str = Field(description="The ID of the customer")
    plan_id: str = Field(description="The ID of the plan")
    amount: Amount = Field(description="What was sent back")
    amount_units: str = Field(description="`amount` as an integer in the token's smallest unit")
    currency: str = Field(description="The token's symbol, such as USDT")
    chain_id: records.GatewayId = Field(
        description="The gateway's number for the chain, not the network's own"
    )
    tx_hash: str | None = Field(description="The hash of your transfer, if you gave it")
    reason: str | None = Field(description="Your own note")
    chain_check: records.ChainCheck = Field(
        description="Whether that transaction brought this amount to the wallet that paid"
    )
    voided_at: Time | None = Field(description="When it was struck out as a mistake")
    created_at: Time = Field(description="When it was created")


class RefundedPayment(Payment):
    """The data of `payment.refunded` and `payment.refund_voided`."""

    refund: Refund = Field(description="The refund that was recorded or voided")


class Entitlements(Resource):
    has_access: bool = Field(
        description="Whether any of the customer's subscriptions gives access now"
    )
    until: Time | None = Field(description="Null with access means that it does not end")
    features: list[str] = Field(description="The features of all subscriptions that give access")
    quota: Quota | None = Field(
        description="Their quotas added up. Null if any is unlimited, or none gives access"
    )


class Alert(Resource):
    kind: AlertKind = Field(description="The name of its entry in the runbook")
    subject: str = Field(
        description="What it is about. One alert is open for each kind and subject"
    )
    message: str = Field(description="What is wrong")
    remedy: str = Field(description="What to do about it")
    subscription_id: str | None = Field(
        description="The ID of the subscription that it concerns, if any"
    )
    raised_at: Time = Field(description="When it was raised")


class Link(Resource):
    url: str = Field(description="Where to send the customer")
    expires_at: Time = Field(description="When the link stops working")


class PaymentLink(Link):
    qr_code: str | None = Field(description="`url` as an SVG data URI")


class CancelledSubscription(Subscription):
    unsubscribe_url: str | None = Field(
        description="Null if the gateway is down, or if there is no allowance to revoke"
    )
    unsubscribe_url_expires_at: Time | None = Field(
        description="When `unsubscribe_url` stops working"
    )


class Forfeit(Resource):
    """What was paid for or given, is not used up, and would be lost."""

    seconds: int = Field(description="The time that would be lost")
    amount: Amount = Field(description="What that time is worth")
    currency: str = Field(description="The token's symbol, such as USDT")


class Change(Resource):
    """What approving the new plan now would do."""

    plan_id: str = Field(description="The ID of the new plan")
    amount: Amount = Field(description="The price of the new plan")
    currency: str = Field(description="The token's symbol, such as USDT")
    first_payment_at: Time | None = Field(description="Null if it is not to renew")
    credit_seconds: int = Field(description="Time on the new plan before its first payment")
    forfeited: Forfeit = Field(description="What would be lost on the old plan")


class ChangingSubscription(Subscription):
    change: Change = Field(description="What approving the new plan now would do")


class Actor(Resource):
    """Who made a change."""

    type: ActorType = Field(description="A person, a key, or one of the others that can act")
    id: str | None = Field(description="Of a named staff account or API key, and otherwise null")
    name: str | None = Field(description="Its name at the time, or the user who ran a command")


class Event(Resource):
    id: str = Field(description="Unique, and never changes")
    type: EventType = Field(description="What happened. It decides what `data` holds")
    created_at: str = Field(
        json_schema_extra={"format": "date-time"}, description="When it happened"
    )
    sequence: int | None = Field(
        None, description="Rises with each event of one subscription, though not by one"
    )
    actor: Actor | None = Field(None, description="Null in events from before it was recorded")
    data: dict[str, Any] = Field(description="The object that the type names, after the change")


class EarlierEvent(Event):
    """An event from before actors were recorded. Its `data` lacks the fields added since."""

    actor: None = Field(None, description="Always null, which tells it from a typed event")


class WebhookEndpoint(Resource):
    id: str = Field(description="Unique, and never changes")
    url: str = Field(description="Where events are posted")
    description: str | None = Field(description="Your own note")
    event_types: list[str] = Field(
        description="The types that it gets, families such as `payment.*`, or `*`"
    )
    enabled: bool = Field(description="If false, it gets no new deliveries")
    created_at: Time = Field(description="When it was created")


class WebhookEndpointWithSecret(WebhookEndpoint):
    secret: str = Field(description="Shown only here")


class DeliveryAttempt(Resource):
    at: Time = Field(description="When it was tried")
    status_code: int | None = Field(
        description="The endpoint's HTTP status. Null if it did not answer"
    )
    error: str | None = Field(description="What went wrong, if anything did")


class Delivery(Resource):
    id: str = Field(description="Unique, and never changes")
    endpoint_id: str = Field(description="The ID of the webhook endpoint")
    event_id: str = Field(description="The ID of the event, which is sent as `webhook-id`")
    event_type: EventType = Field(description="The type of the event")
    status: Literal["pending", "delivered", "failed"] = Field(
        description="`pending` while tries remain"
    )
    attempts: list[DeliveryAttempt] = Field(description="Each try, oldest first")
    next_attempt_at: Time | None = Field(
        description="When it is next tried. Null once it has ended"
    )
    created_at: Time = Field(description="When it was created")


class ErrorDetail(Resource):
    code: str = Field(description="A stable name for the cause, meant for programs")
    message: str = Field(description="The cause in words, meant for people")
    param: str | None = Field(description="The field at fault, if there is one")


class Error(Resource):
    error: ErrorDetail = Field(description="What went wrong")


class List(Resource, Generic[T]):
    data: list[T] = Field(description="One page, newest first")
    has_more: bool = Field(
        description="Whether older ones follow. Pass the last ID as `starting_after`"
    )
