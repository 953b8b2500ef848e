"""The objects that the API and its events carry."""

from typing import Annotated, Any, Generic, Literal, TypeVar

from pydantic import BaseModel, ConfigDict, Field, PlainSerializer, WithJsonSchema

from merchant.rules import records
from merchant.rules.account import EventType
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
    id: str
    name: str
    description: str | None
    metadata: dict[str, Any]
    archived: bool
    created_at: Time


class Plan(Resource):
    id: str
    product_id: str | None
    name: str
    gateway_plan_id: records.GatewayId
    chain_id: records.GatewayId
    chain_family: records.Family
    amount: Amount
    currency: str
    decimals: int
    interval_unit: IntervalUnit | None
    interval_count: int
    trial_days: int
    retry_days: list[int]
    grace_days: int
    quota: int | None
    over_quota: Literal["block", "allow"]
    features: list[str]
    activate_on: Literal["payment", "approval"]
    max_wait_days: int
    on_unpaid: Literal["expire", "keep"]
    customer_can_pause: bool
    one_trial_per_wallet: bool
    retired: bool
    metadata: dict[str, Any]
    archived: bool
    created_at: Time


class Customer(Resource):
    id: str
    external_id: str | None
    payer_info: dict[str, str | None] | None
    email: str | None
    name: str | None
    phone: str | None
    metadata: dict[str, Any]
    archived: bool
    created_at: Time


class ArchivedCustomer(Customer):
    still_billed: list[str] = Field(
        description="The subscriptions that go on being billed until they are cancelled"
    )


class Period(Resource):
    start: Time
    end: Time | None


class Quota(Resource):
    total: int
    used: int
    remaining: int


class Access(Resource):
    granted: bool
    until: Time | None = Field(description="Null with access means that it does not end")
    plan_id: str | None = Field(description="The plan whose features and quota apply now")


class Authorization(Resource):
    id: str
    subscription_id: str
    customer_id: str
    plan_id: str
    status: records.AuthorizationStatus
    gateway_subscription_id: str
    user_hash: str | None
    wallet: str | None


class Funds(Resource):
    """The latest reading of the wallet that pays."""

    read_at: Time
    block: int
    network: str
    trusted: bool = Field(description="Whether a charge has borne such readings out")
    balance: Amount | None = Field(description="Null if the token gave no answer")
    allowance: Amount | None
    # The rest is null unless the reading is trusted, and bears on a charge that is still to come.
    needed: Amount | None = Field(
        description="For the next charge, and the wallet's others by then"
    )
    missing_balance: Amount | None
    missing_allowance: Amount | None
    payments_covered: int | None = Field(description="By the allowance, up to 1,000")


class FirstPayment(Resource):
    payment_intent_id: str
    qr_code: str | None = Field(
        None, description="`payment_url` as an SVG data URI. Left out of lists and events."
    )


class Subscription(Resource):
    id: str
    status: records.Status
    plan_id: str
    plan: Plan
    customer_id: str
    access: Access
    features: list[str] = Field(description="What it gives now; empty without access")
    authorization: Authorization
    funds: Funds | None
    pending_plan_id: str | None = Field(description="The plan that an open link would change to")
    payment_url: str | None
    payment_url_expires_at: Time | None
    first_payment: FirstPayment | None
    billing_cycle_anchor: Time | None
    current_period: Period | None
    paid_through: Time | None
    trial_end: Time | None
    next_payment_at: Time | None
    auto_renew: bool
    cancel_at: Time | None
    cancelled_at: Time | None
    effective_end: Time | None
    end_reason: records.EndReason | None
    resume_at: Time | None
    failure: records.Fault | None = Field(description="Why the last charge was declined")
    retry_count: int
    max_retries: int
    next_retry_at: Time | None
    auto_pay_limit: Amount | None
    platform_fee_amount: Amount | None
    quota: Quota | None
    return_url: str | None
    metadata: dict[str, Any]
    created_at: Time
    updated_at: Time


class ChargedSubscription(Subscription):
    """The data of `subscription.renewed` and `subscription.past_due`."""

    payment_intent_id: str | None
    amount: Amount
    currency: str


class Overage(Resource):
    plan_id: str
    period: Period
    quota: int
    used: int
    quantity: int = Field(description="What was used beyond the quota")


class ExceededSubscription(Subscription):
    """The data of `subscription.overage`."""

    overage: Overage


class Attempt(Resource):
    id: str
    status: records.AttemptStatus
    request_id: str
    tx_hash: str | None
    reason: str | None
    fault: records.Fault | None
    created_at: Time


class PaymentIntent(Resource):
    id: str
    subscription_id: str
    customer_id: str
    plan_id: str
    status: records.IntentStatus
    amount: Amount
    amount_received: Amount
    currency: str
    decimals: int
    period: Period | None
    tx_hash: str | None
    attempts: list[Attempt]
    created_at: Time


class Payment(Resource):
    id: str
    subscription_id: str
    customer_id: str
    payment_intent_id: str | None
    plan_id: str
    amount: Amount
    amount_units: str
    currency: str
    platform_fee_amount: Amount | None
    chain_id: records.GatewayId
    tx_hash: str
    source: Literal["callback", "poll", "import"]
    amount_confirmed: bool = Field(description="False while it is booked at the plan's amount")
    chain_check: records.ChainCheck
    voided_at: Time | None
    created_at: Time


class Entitlements(Resource):
    has_access: bool
    until: Time | None = Field(description="Null with access means that it does not end")
    features: list[str]
    quota: Quota | None


class Alert(Resource):
    kind: AlertKind
    subject: str
    message: str
    remedy: str
    subscription_id: str | None
    raised_at: Time


class Link(Resource):
    url: str
    expires_at: Time


class PaymentLink(Link):
    qr_code: str | None = Field(description="`url` as an SVG data URI")


class CancelledSubscription(Subscription):
    unsubscribe_url: str | None = Field(
        description="Null if the gateway is down, or if there is no allowance to revoke"
    )
    unsubscribe_url_expires_at: Time | None


class Forfeit(Resource):
    """What was paid for or given, is not used up, and would be lost."""

    seconds: int
    amount: Amount
    currency: str


class Change(Resource):
    """What approving the new plan now would do."""

    plan_id: str
    amount: Amount
    currency: str
    first_payment_at: Time | None = Field(description="Null if it is not to renew")
    credit_seconds: int = Field(description="Time on the new plan before its first payment")
    forfeited: Forfeit


class ChangingSubscription(Subscription):
    change: Change


class Event(Resource):
    id: str
    type: EventType
    created_at: str = Field(json_schema_extra={"format": "date-time"})
    sequence: int | None = Field(
        None, description="Rises with each event of one subscription, though not by one"
    )
    data: dict[str, Any] = Field(description="The object that the type names, after the change")


class WebhookEndpoint(Resource):
    id: str
    url: str
    description: str | None
    event_types: list[str]
    enabled: bool
    created_at: Time


class WebhookEndpointWithSecret(WebhookEndpoint):
    secret: str = Field(description="Shown only here")


class DeliveryAttempt(Resource):
    at: Time
    status_code: int | None
    error: str | None


class Delivery(Resource):
    id: str
    endpoint_id: str
    event_id: str
    event_type: EventType
    status: Literal["pending", "delivered", "failed"]
    attempts: list[DeliveryAttempt]
    next_attempt_at: Time | None
    created_at: Time


class ErrorDetail(Resource):
    code: str
    message: str
    param: str | None


class Error(Resource):
    error: ErrorDetail


class List(Resource, Generic[T]):
    data: list[T]
    has_more: bool
