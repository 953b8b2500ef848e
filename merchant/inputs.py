"""What callers may send. These models validate requests and generate the OpenAPI document."""

import json
import math
import re
from collections.abc import Callable
from datetime import UTC, datetime
from typing import Annotated, Any, Literal, Self, get_args
from urllib.parse import urlsplit

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainValidator,
    WithJsonSchema,
    model_validator,
)

from merchant import webhooks
from merchant.gateway import wire
from merchant.rules.account import EventType
from merchant.rules.calendar import DAY, HOUR, IntervalUnit
from merchant.rules.errors import InvalidValue
from merchant.rules.gifts import MOST_DAYS
from merchant.rules.money import AMOUNT_PATTERN, MAX_DECIMALS
from merchant.rules.records import Change, Family, GatewayId, Status

MAX_METADATA_BYTES = 4096
MAX_PAGE_SIZE = 1000
_EVENT_FILTERS = ("*", *sorted({f"{name.partition('.')[0]}.*" for name in get_args(EventType)}))
_HASH_PATTERN = r"^(0[xX])?([0-9a-fA-F]{64})$"
_LONGEST_INTERVAL = {"day": 3650, "week": 520, "month": 120, "year": 10}


def _time(value: object, to_second: Callable[[float], int] = math.floor) -> int:
    try:
        if not isinstance(value, str) or value.isdigit():
            raise ValueError
        moment = datetime.fromisoformat(value)
    except ValueError:
        raise ValueError('must be an ISO 8601 time such as "2027-01-31T00:00:00Z"') from None
    if not 2000 <= moment.year < 2200:
        raise ValueError("must lie between the years 2000 and 2200")
    return to_second(moment.replace(tzinfo=moment.tzinfo or UTC).timestamp())


def _gateway_id(value: object, read: Callable[[object], GatewayId] = wire.gateway_id) -> GatewayId:
    try:
        return read(value)
    except ValueError as expected:
        raise ValueError(f"must be {expected}") from None


def _amount(value: object) -> object:
    if not isinstance(value, str) or not re.fullmatch(AMOUNT_PATTERN, value):
        raise ValueError('must be a decimal string such as "29.99"')
    return value


def _tx_hash(value: object) -> str:
    found = isinstance(value, str) and re.fullmatch(_HASH_PATTERN, value.strip())
    if not found:
        raise ValueError("must be a transaction's hash: 64 hex digits, with or without 0x")
    return found[2].lower()


def _metadata(value: dict[str, Any]) -> dict[str, Any]:
    size = len(json.dumps(value, ensure_ascii=False, separators=(",", ":")).encode())
    if size > MAX_METADATA_BYTES:
        raise ValueError(f"must be at most {MAX_METADATA_BYTES} bytes as JSON")
    return value


def _url(value: str) -> str:
    try:
        parts = urlsplit(value)
        valid = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        valid = False
    if not valid or not re.fullmatch(r"[!-~]+", value) or "@" in urlsplit(value).netloc:
        raise ValueError("must be an http:// or https:// URL in ASCII, without credentials")
    return value


def _event_filter(value: str) -> str:
    if value not in (*_EVENT_FILTERS, *get_args(EventType)):
        raise ValueError('must be an event type, a family such as "subscription.*", or "*"')
    return value


def _ascending(days: list[int]) -> list[int]:
    if days != sorted(set(days)):
        raise ValueError("must be in ascending order")
    return days


Time = Annotated[
    int, PlainValidator(_time), WithJsonSchema({"type": "string", "format": "date-time"})
]
# Stored times are whole seconds, so a range that ends at 23:59:59.999 must hold 23:59:59.
Bound = Annotated[
    int,
    PlainValidator(lambda value: _time(value, math.ceil)),
    WithJsonSchema({"type": "string", "format": "date-time"}),
]
VendorId = Annotated[
    GatewayId,
    PlainValidator(_gateway_id),
    WithJsonSchema(
        {
            "anyOf": [
                {"type": "integer", "minimum": 0},
                {"type": "string", "pattern": "^[0-9]{1,78}$"},
            ]
        }
    ),
]
PlanId = Annotated[
    GatewayId,
    PlainValidator(lambda value: _gateway_id(value, wire.text_id)),
    WithJsonSchema(
        {
            "anyOf": [
                {"type": "integer", "minimum": 0},
                {"type": "string", "pattern": wire.TEXT_ID_PATTERN},
            ]
        }
    ),
]
Amount = Annotated[str, Field(pattern=AMOUNT_PATTERN, examples=["29.99"]), BeforeValidator(_amount)]
TxHash = Annotated[
    str, PlainValidator(_tx_hash), WithJsonSchema({"type": "string", "pattern": _HASH_PATTERN})
]
Name = Annotated[str, Field(min_length=1, max_length=200)]
Text = Annotated[str, Field(max_length=2000)]
Email = Annotated[str, Field(max_length=254, pattern=r"^[^@\s]+@[^@\s]+$")]
Url = Annotated[
    str, Field(max_length=2000, examples=["http://127.0.0.1:8000/"]), AfterValidator(_url)
]
EndpointUrl = Annotated[Url, AfterValidator(webhooks.check_url)]
Metadata = Annotated[dict[str, Any], AfterValidator(_metadata)]
Days = Annotated[int, Field(ge=0, le=3650)]
RetryDays = Annotated[
    list[Annotated[int, Field(ge=1, le=365)]], Field(max_length=20), AfterValidator(_ascending)
]
Count = Annotated[int, Field(ge=0, le=10**15)]
EventFilter = Annotated[
    str,
    AfterValidator(_event_filter),
    WithJsonSchema({"type": "string", "enum": [*_EVENT_FILTERS, *get_args(EventType)]}),
]
EventFilters = Annotated[list[EventFilter], Field(min_length=1, max_length=50)]


class Input(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, defer_build=True)

    def given(self) -> dict[str, Any]:
        """Only the fields that the caller sent, for a partial update."""
        return {name: getattr(self, name) for name in self.model_fields_set}


class Nothing(Input):
    pass


class NewProduct(Input):
    name: Name = Field(description="What customers see it called")
    description: Text | None = Field(None, description="A text for customers")
    for_sale: bool = Field(False, description="Anyone can buy it at `/buy/{id}`")
    customer_can_change_plan: bool = Field(False, description="The portal offers its other plans")
    metadata: Metadata = Field({}, description="Your own keys and values, up to 4 KB as JSON")


class ProductUpdate(NewProduct):
    name: Name = Field(default_factory=str, description="What customers see it called")
    archived: bool = Field(False, description="If true, its plans take no new subscriptions")


class PlanTerms(Input):
    """What can be changed about a plan. Its price and interval are fixed on the chain."""

    product_id: Name | None = Field(None, description="The product that it belongs to")
    trial_days: Days = Field(
        0, description="Free days from the approval, once for each customer and product"
    )
    retry_days: RetryDays = Field(
        [1, 3, 7], description="The days after a first decline on which to try again, ascending"
    )
    grace_days: Days = Field(3, description="How many days access outlasts the first decline")
    quota: Count | None = Field(
        None, description="The usage allowed in each period. Null is unlimited"
    )
    over_quota: Literal["block", "allow"] = Field(
        "block", description="`block` refuses usage past the quota; `allow` counts it as overage"
    )
    features: Annotated[list[Name], Field(max_length=100)] = Field(
        [], description="Names that the entitlement call returns"
    )
    activate_on: Literal["payment", "approval"] = Field(
        "payment", description="`approval` gives access before the first payment is confirmed"
    )
    max_wait_days: Days = Field(
        14, description="How many days access outlasts a due date when the delay is not the payer's"
    )
    on_unpaid: Literal["expire", "keep"] = Field(
        "expire", description="`keep` leaves it past due after the last retry"
    )
    customer_can_pause: bool = Field(False, description="The portal offers pause and resume")
    one_trial_per_wallet: bool = Field(
        False, description="Whether a wallet gets only one trial, under any customer"
    )
    metadata: Metadata = Field({}, description="Your own keys and values, up to 4 KB as JSON")


class NewPlan(PlanTerms):
    id: Annotated[str, Field(pattern=r"^[A-Za-z0-9][A-Za-z0-9_.-]{0,63}$")] | None = Field(
        None, description="An ID of your choice. Without it, one is made"
    )
    name: Name = Field(description="What customers see it called")
    gateway_plan_id: PlanId = Field(description='Text needs format.ids = "text" in the profile')
    chain_id: VendorId = Field(description="The gateway's number for the chain, not the network's")
    chain_family: Family = Field(description="`evm`, or `tvm` for TRON")
    amount: Amount = Field(description="The price of one period, as in the gateway's plan")
    currency: str = Field(
        min_length=1, max_length=32, examples=["USDT"], description="The token's symbol"
    )
    decimals: int = Field(
        ge=0, le=MAX_DECIMALS, examples=[6], description="How many decimal places the token has"
    )
    interval_unit: IntervalUnit | None = Field(None, description="Absent for a one-time plan")
    interval_count: int = Field(
        1, ge=1, le=3650, description="How many of `interval_unit` make one period"
    )

    @model_validator(mode="after")
    def _interval_fits(self) -> Self:
        if self.interval_unit is None and self.interval_count != 1:
            raise InvalidValue("interval_unit", "is required with interval_count")
        if self.interval_unit and self.interval_count > _LONGEST_INTERVAL[self.interval_unit]:
            raise InvalidValue("interval_count", "an interval may be ten years at most")
        return self


class PlanUpdate(PlanTerms):
    name: Name = Field(default_factory=str, description="What customers see it called")
    archived: bool = Field(False, description="If true, it takes no new subscriptions")

    @model_validator(mode="before")
    @classmethod
    def _price_is_fixed(cls, values: Any) -> Any:
        for name in NewPlan.model_fields.keys() - cls.model_fields.keys():
            if isinstance(values, dict) and name in values:
                raise InvalidValue(name, "cannot be changed; create another plan")
        return values


class Price(Input):
    amount: Amount = Field(description="What the gateway charged")


class NewCustomer(Input):
    external_id: Name | None = Field(
        None, description="Your own ID for the customer. No two may share one"
    )
    email: Email | None = Field(None, description="The customer's e-mail address")
    name: Name | None = Field(None, description="The customer's name")
    phone: Annotated[str, Field(max_length=40)] | None = Field(
        None, description="The customer's phone number"
    )
    metadata: Metadata = Field({}, description="Your own keys and values, up to 4 KB as JSON")


class CustomerUpdate(NewCustomer):
    archived: bool = Field(False, description="If true, the customer can start no new subscription")


class PayerInfo(Input):
    agent_id: Name = Field(description="Your ID for the agent that pays")
    human_id: Name | None = Field(
        None, description="Your ID for the person whom the agent acts for"
    )


class SubscriptionUpdate(Input):
    return_url: Url | None = Field(
        None, description="Where the gateway's page sends the customer afterwards"
    )
    auto_renew: bool = Field(True, description="If false, it expires when its time runs out")
    cancel_at: Time | None = Field(None, description="Cancel it at this future time")
    auto_pay_limit: Amount | None = Field(
        None, description="A charge above this waits for approval"
    )
    platform_fee_amount: Amount | None = Field(
        None, description="Recorded on each payment for reports. It splits no transfer"
    )
    metadata: Metadata = Field({}, description="Your own keys and values, up to 4 KB as JSON")

    def billing_option(self) -> str | None:
        """The name of a field that was given, and means nothing unless there are charges."""
        names = ("auto_renew", "auto_pay_limit", "platform_fee_amount", "billing_cycle_anchor")
        return next(filter(self.given().get, names), None)


class NewSubscription(SubscriptionUpdate):
    plan_id: Name = Field(description="The ID of the plan")
    customer_id: Name | None = Field(
        None, description="The ID of the customer. Give this or `payer_info`"
    )
    payer_info: PayerInfo | None = Field(
        None, description="Finds or creates the customer, in place of `customer_id`"
    )
    billing_cycle_anchor: Time | None = Field(
        None, description="The moment from which periods are counted"
    )
    if_subscribed: Literal["allow", "refuse", "reuse"] = Field(
        "allow", description="What to do if the customer has a live subscription to this product"
    )
    complimentary: bool = Field(
        False, description="Give it away: it needs no wallet, and lasts until it is cancelled"
    )

    @model_validator(mode="after")
    def _one_payer(self) -> Self:
        if self.complimentary and (name := self.billing_option()):
            raise InvalidValue(name, "does not apply to a complimentary subscription")
        if (self.customer_id is None) == (self.payer_info is None):
            raise InvalidValue("customer_id", "give either customer_id or payer_info")
        if self.cancel_at and self.cancel_at <= (self.billing_cycle_anchor or 0):
            raise InvalidValue("cancel_at", "must be after billing_cycle_anchor")
        return self


class LinkOptions(Input):
    return_url: Url | None = Field(
        None, description="Where the gateway's page sends the customer afterwards"
    )


class Cancellation(LinkOptions):
    immediately: bool = Field(False, description="End access now, not when the paid period ends")


class UnsubscribeOptions(LinkOptions):
    authorization_id: Name | None = Field(None, description="An earlier one; else the current")


class Pause(Input):
    resume_at: Time | None = Field(None, description="Resume by itself at this future time")


class PlanChange(LinkOptions):
    plan_id: Name = Field(description="The ID of the new plan")
    retain_renewal_time: bool = Field(
        False, description="First charge the new plan when the paid time ends"
    )
    pro_rata_credit: bool = Field(
        False, description="Turn the unused value into time on the new plan"
    )
    preview: bool = Field(False, description="Show the result, and change nothing")

    @model_validator(mode="after")
    def _one_way(self) -> Self:
        if self.retain_renewal_time and self.pro_rata_credit:
            raise InvalidValue("pro_rata_credit", "cannot be combined with retain_renewal_time")
        return self

    @property
    def change(self) -> Change:
        if self.retain_renewal_time:
            return Change.RETAIN_RENEWAL_TIME
        return Change.PRO_RATA_CREDIT if self.pro_rata_credit else Change.BILL_NOW


class Extension(Input):
    days: int = Field(ge=1, le=MOST_DAYS, description="How many free days to give")


class NewRefund(Input):
    amount: Amount = Field(description="What you sent back, in the payment's currency")
    tx_hash: TxHash | None = Field(
        None, description="The hash of your transfer, which is then checked against the chain"
    )
    reason: Text | None = Field(None, description="Your own note. The customer does not see it")
    end_access: bool = Field(False, description="Also cancel the subscription, and end access now")


class Usage(Input):
    quantity: Annotated[Count, Field(ge=1)] = Field(
        description="How much to count against the quota"
    )


class PortalOptions(Input):
    expires_in: int = Field(HOUR, ge=1, le=30 * DAY, description="Seconds")
    return_url: Url | None = Field(
        None, description="Where the portal's way back to the shop leads"
    )


class NewEndpoint(Input):
    url: EndpointUrl = Field(description="Where events are posted")
    description: Text | None = Field(None, description="Your own note")
    event_types: EventFilters = Field(
        ["*"], description="Types of event, families such as `payment.*`, or `*` for all"
    )


class EndpointUpdate(NewEndpoint):
    url: EndpointUrl = Field(default_factory=str, description="Where events are posted")
    enabled: bool = Field(True, description="If false, it gets no new deliveries")


class Rotation(Input):
    overlap_seconds: int = Field(DAY, ge=0, le=7 * DAY, description="The old secret signs too")


class Replay(Input):
    event_id: Name = Field(description="The ID of the event to send again")


class Paging(Input):
    """A query string. Every other field keeps the rows whose column of that name equals it."""

    model_config = ConfigDict(strict=False)

    limit: int = Field(20, ge=1, le=MAX_PAGE_SIZE, description="The most to return")
    starting_after: Name | None = Field(
        None, description="The ID of the last object on the page before"
    )


class CatalogQuery(Paging):
    archived: bool | None = Field(
        None, description="Only those that are archived, or only the others"
    )


class PlanQuery(CatalogQuery):
    product_id: Name | None = Field(None, description="Only the plans of this product")


class CustomerQuery(CatalogQuery):
    external_id: Name | None = Field(None, description="Only the customer with this ID of yours")
    email: Email | None = Field(None, description="Only those with exactly this address")


class SubscriptionQuery(Paging):
    customer_id: Name | None = Field(None, description="Only those of this customer")
    plan_id: Name | None = Field(None, description="Only those on this plan")
    status: Status | None = Field(None, description="Only those with this status")


class HistoryQuery(Paging):
    subscription_id: Name | None = Field(None, description="Only those of this subscription")


class MoneyFilters(Input):
    """Which payments or refunds to list or export. A row must match all that are given."""

    model_config = ConfigDict(strict=False)

    since: Bound | None = Field(None, description="Only those created at or after this time")
    until: Bound | None = Field(None, description="Only those created before this time")
    customer_id: Name | None = Field(None, description="Only those of this customer")
    subscription_id: Name | None = Field(None, description="Only those of this subscription")
    plan_id: Name | None = Field(None, description="Only those on this plan")
    chain_id: VendorId | None = Field(
        None, description="Only those on this network, by the gateway's number for it"
    )


class PaymentFilters(MoneyFilters):
    disputed: bool | None = Field(None, description="Those that hold billing for their amount")


class PaymentQuery(Paging, PaymentFilters):
    pass


class RefundQuery(Paging, MoneyFilters):
    pass


class EventQuery(HistoryQuery):
    type: EventType | None = Field(None, description="Only those of this type")


class DeliveryQuery(Paging):
    status: Literal["pending", "delivered", "failed"] | None = Field(
        None, description="Only those with this status"
    )
    event_id: Name | None = Field(None, description="Only those of this event")
