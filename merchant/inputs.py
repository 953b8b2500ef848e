"""What callers may send. These models validate requests and generate the OpenAPI document."""

import json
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
from merchant.rules.money import AMOUNT_PATTERN, MAX_DECIMALS
from merchant.rules.records import Change, Family, GatewayId, Status

MAX_METADATA_BYTES = 4096
MAX_PAGE_SIZE = 1000
_EVENT_FILTERS = ("*", *sorted({f"{name.partition('.')[0]}.*" for name in get_args(EventType)}))
_LONGEST_INTERVAL = {"day": 3650, "week": 520, "month": 120, "year": 10}


def _time(value: object) -> int:
    try:
        if not isinstance(value, str) or value.isdigit():
            raise ValueError
        moment = datetime.fromisoformat(value)
    except ValueError:
        raise ValueError('must be an ISO 8601 time such as "2027-01-31T00:00:00Z"') from None
    if not 2000 <= moment.year < 2200:
        raise ValueError("must lie between the years 2000 and 2200")
    return int(moment.replace(tzinfo=moment.tzinfo or UTC).timestamp())


def _gateway_id(value: object, read: Callable[[object], GatewayId] = wire.gateway_id) -> GatewayId:
    try:
        return read(value)
    except ValueError as expected:
        raise ValueError(f"must be {expected}") from None


def _amount(value: object) -> object:
    if not isinstance(value, str) or not re.fullmatch(AMOUNT_PATTERN, value):
        raise ValueError('must be a decimal string such as "29.99"')
    return value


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
    name: Name
    description: Text | None = None
    metadata: Metadata = {}


class ProductUpdate(NewProduct):
    name: Name = Field(default_factory=str)
    archived: bool = False


class PlanTerms(Input):
    """What can be changed about a plan. Its price and interval are fixed on the chain."""

    product_id: Name | None = None
    trial_days: Days = 0
    retry_days: RetryDays = [1, 3, 7]
    grace_days: Days = 3
    quota: Count | None = None
    over_quota: Literal["block", "allow"] = "block"
    features: Annotated[list[Name], Field(max_length=100)] = []
    activate_on: Literal["payment", "approval"] = "payment"
    max_wait_days: Days = 14
    on_unpaid: Literal["expire", "keep"] = Field(
        "expire", description="`keep` leaves it past due after the last retry"
    )
    customer_can_pause: bool = Field(False, description="The portal offers pause and resume")
    one_trial_per_wallet: bool = False
    metadata: Metadata = {}


class NewPlan(PlanTerms):
    id: Annotated[str, Field(pattern=r"^[A-Za-z0-9][A-Za-z0-9_.-]{0,63}$")] | None = None
    name: Name
    gateway_plan_id: PlanId = Field(description='Text needs format.ids = "text" in the profile')
    chain_id: VendorId = Field(description="The gateway's number for the chain, not the network's")
    chain_family: Family
    amount: Amount
    currency: str = Field(min_length=1, max_length=32, examples=["USDT"])
    decimals: int = Field(ge=0, le=MAX_DECIMALS, examples=[6])
    interval_unit: IntervalUnit | None = Field(None, description="Absent for a one-time plan")
    interval_count: int = Field(1, ge=1, le=3650)

    @model_validator(mode="after")
    def _interval_fits(self) -> Self:
        if self.interval_unit is None and self.interval_count != 1:
            raise InvalidValue("interval_unit", "is required with interval_count")
        if self.interval_unit and self.interval_count > _LONGEST_INTERVAL[self.interval_unit]:
            raise InvalidValue("interval_count", "an interval may be ten years at most")
        return self


class PlanUpdate(PlanTerms):
    name: Name = Field(default_factory=str)
    archived: bool = False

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
    external_id: Name | None = None
    email: Email | None = None
    name: Name | None = None
    phone: Annotated[str, Field(max_length=40)] | None = None
    metadata: Metadata = {}


class CustomerUpdate(NewCustomer):
    archived: bool = False


class PayerInfo(Input):
    agent_id: Name
    human_id: Name | None = None


class SubscriptionUpdate(Input):
    return_url: Url | None = None
    auto_renew: bool = True
    cancel_at: Time | None = None
    auto_pay_limit: Amount | None = None
    platform_fee_amount: Amount | None = None
    metadata: Metadata = {}


class NewSubscription(SubscriptionUpdate):
    plan_id: Name
    customer_id: Name | None = None
    payer_info: PayerInfo | None = None
    billing_cycle_anchor: Time | None = None
    if_subscribed: Literal["allow", "refuse", "reuse"] = Field(
        "allow", description="What to do if the customer has a live subscription to this product"
    )

    @model_validator(mode="after")
    def _one_payer(self) -> Self:
        if (self.customer_id is None) == (self.payer_info is None):
            raise InvalidValue("customer_id", "give either customer_id or payer_info")
        if self.cancel_at and self.cancel_at <= (self.billing_cycle_anchor or 0):
            raise InvalidValue("cancel_at", "must be after billing_cycle_anchor")
        return self


class LinkOptions(Input):
    return_url: Url | None = None


class Cancellation(LinkOptions):
    immediately: bool = Field(False, description="End access now, not when the paid period ends")


class UnsubscribeOptions(LinkOptions):
    authorization_id: Name | None = Field(None, description="An earlier one; else the current")


class Pause(Input):
    resume_at: Time | None = None


class PlanChange(LinkOptions):
    plan_id: Name
    retain_renewal_time: bool = False
    pro_rata_credit: bool = False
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


class Usage(Input):
    quantity: Annotated[Count, Field(ge=1)]


class PortalOptions(Input):
    expires_in: int = Field(HOUR, ge=1, le=30 * DAY, description="Seconds")


class NewEndpoint(Input):
    url: EndpointUrl
    description: Text | None = None
    event_types: EventFilters = ["*"]


class EndpointUpdate(NewEndpoint):
    url: EndpointUrl = Field(default_factory=str)
    enabled: bool = True


class Rotation(Input):
    overlap_seconds: int = Field(DAY, ge=0, le=7 * DAY, description="The old secret signs too")


class Replay(Input):
    event_id: Name


class Paging(Input):
    """A query string. Every other field keeps the rows whose column of that name equals it."""

    model_config = ConfigDict(strict=False)

    limit: int = Field(20, ge=1, le=MAX_PAGE_SIZE)
    starting_after: Name | None = None


class CatalogQuery(Paging):
    archived: bool | None = None


class PlanQuery(CatalogQuery):
    product_id: Name | None = None


class CustomerQuery(CatalogQuery):
    external_id: Name | None = None
    email: Email | None = None


class SubscriptionQuery(Paging):
    customer_id: Name | None = None
    plan_id: Name | None = None
    status: Status | None = None


class HistoryQuery(Paging):
    subscription_id: Name | None = None


class PaymentQuery(HistoryQuery):
    disputed: bool | None = Field(None, description="Those that hold billing for their amount")


class EventQuery(HistoryQuery):
    type: EventType | None = None


class DeliveryQuery(Paging):
    status: Literal["pending", "delivered", "failed"] | None = None
    event_id: Name | None = None
