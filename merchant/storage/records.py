"""Stored records that the billing rules never see."""

import json
from dataclasses import dataclass, field
from typing import Any, Literal, TypedDict, cast

from merchant.rules.actors import Actor, ActorType
from merchant.rules.mail import MailKind

CallbackStatus = Literal["waiting", "applied", "set_aside", "dismissed"]
DeliveryStatus = Literal["pending", "delivered", "failed"]
MessageStatus = Literal["waiting", "sent", "refused", "dropped"]


@dataclass(slots=True, kw_only=True)
class Callback:
    """A verified callback, byte for byte, and what became of it."""

    id: int
    body: bytes
    status: CallbackStatus
    retry_at: float | None  # real time; None once it needs no more work
    tries: int
    summary: str | None  # what it said, or why it is not applied
    subscription_id: str | None
    received_at: int


@dataclass(slots=True, kw_only=True)
class LogEntry:
    id: str
    actor: str  # its type, and its ID if it has one
    action: str
    actor_name: str | None = None
    object_id: str | None = None
    subscription_id: str | None = None
    customer_id: str | None = None
    detail: str | None = None
    created_at: int

    @property
    def by(self) -> Actor:
        type, _, id = self.actor.partition(" ")
        return Actor(cast(ActorType, type), id or None, self.actor_name)


@dataclass(slots=True, kw_only=True)
class Event:
    id: str
    type: str
    subscription_id: str | None
    body: str  # the JSON that the feed and every webhook carry
    created_at: int

    @property
    def actor(self) -> Actor | None:
        """None for an event from before actors were recorded."""
        fields = json.loads(self.body).get("actor")
        return Actor(**fields) if fields else None


@dataclass(slots=True, kw_only=True)
class Endpoint:
    id: str
    url: str
    description: str | None = None
    event_types: list[str]
    enabled: bool = True
    # Both secrets are encrypted. The previous one also signs until it expires.
    secret: str
    previous_secret: str | None = None
    previous_expires_at: int | None = None
    busy_until: float = 0  # real time; one worker at a time sends to an endpoint
    created_at: int

    def wants(self, event_type: str) -> bool:
        family = event_type.partition(".")[0] + ".*"
        return not {"*", family, event_type}.isdisjoint(self.event_types)


@dataclass(slots=True, kw_only=True)
class Delivery:
    id: str
    endpoint_id: str
    event_id: str
    event_type: str
    status: DeliveryStatus = "pending"
    attempts: list[dict[str, Any]] = field(default_factory=list)
    next_attempt_at: int | None
    created_at: int


class SellerDetails(TypedDict):
    name: str
    lines: list[str]
    support_email: str | None
    shop_url: str | None


@dataclass(slots=True, kw_only=True)
class Receipt:
    """The payment with this ID, as it stood when its receipt was issued. It is never updated."""

    id: str
    number: int
    seller: SellerDetails | None
    buyer_name: str | None
    buyer_email: str | None
    product_name: str | None
    plan_name: str
    period_start: int | None
    period_end: int | None
    amount: int
    decimals: int
    currency: str
    network: str  # empty if it had no name yet
    wallet: str | None
    tx_hash: str
    paid_at: int
    issued_at: int


@dataclass(slots=True, kw_only=True)
class Message:
    """Mail to a payer: whom to tell of what, and how that went. It holds no text and no link."""

    id: str
    kind: MailKind
    customer_id: str
    subscription_id: str | None
    occasion: str  # tells it from the subscription's others of its kind
    occurred_at: int
    status: MessageStatus = "waiting"
    recipient: str | None = None  # the address that was last tried
    detail: str | None = None  # the server's last reply, or why it was dropped
    tries: int = 0
    unconfirmed: int = 0  # tries on which the server got all of it, and did not answer
    next_try_at: int | None
    busy_until: float = 0  # real time; one worker at a time sends it
    sent_at: int | None = None
    created_at: int


@dataclass(slots=True, kw_only=True)
class IdempotencyKey:
    id: str
    fingerprint: str
    owner: str  # the request that is working on it
    locked_until: float  # real time
    status_code: int | None = None
    reply: str | None = None  # encrypted, since a reply may hold a webhook secret
    customer_id: str | None = None  # whom the reply is about; empty if nobody, None if not known
    created_at: int


@dataclass(slots=True, kw_only=True)
class JobRun:
    """A job's timer, shared by all workers, and how its last run went. All in real time."""

    id: str
    next_run_at: float = 0
    started_at: float | None = None  # of the last run that succeeded
    finished_at: float | None = None


@dataclass(slots=True, kw_only=True)
class ApiKey:
    id: str
    name: str
    scope: Literal["read", "write"]
    secret_hash: str
    last4: str
    last_used_at: int | None = None
    revoked_at: int | None = None
    created_at: int


@dataclass(slots=True, kw_only=True)
class Member:
    """A staff account."""

    id: str
    name: str
    login: str  # the name as it is compared
    role: Literal["admin", "read-only"]
    password_hash: str
    signed_in_at: int | None = None
    created_at: int
