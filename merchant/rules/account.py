"""One subscription with all that the rules need, at one moment."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from merchant.rules.actors import Actor
from merchant.rules.alerts import Alert, AlertKind
from merchant.rules.calendar import Period
from merchant.rules.records import (
    Attempt,
    Authorization,
    AuthorizationStatus,
    Change,
    Fault,
    Grant,
    Intent,
    Payment,
    Plan,
    Reading,
    Refund,
    Subscription,
)

EventType = Literal[
    "subscription.created",
    "subscription.authorized",
    "subscription.activated",
    "subscription.renewed",
    "subscription.updated",
    "subscription.past_due",
    "subscription.paused",
    "subscription.resumed",
    "subscription.extended",
    "subscription.cancelled",
    "subscription.reactivated",
    "subscription.expired",
    "subscription.access_ended",
    "subscription.overage",
    "subscription.trial_will_end",
    "subscription.renewal_upcoming",
    "subscription.funds_low",
    "payment_intent.created",
    "payment_intent.requires_action",
    "payment_intent.succeeded",
    "payment_intent.failed",
    "payment.received",
    "payment.corrected",
    "payment.voided",
    "payment.refunded",
    "payment.refund_voided",
    "customer.created",
    "customer.erased",
    "payment_method.attached",
    "operator.alert",
]


class Overage(NamedTuple):
    plan_id: str
    period: Period
    quota: int
    used: int


class Gift(NamedTuple):
    days: int
    period: Period


class Refunded(NamedTuple):
    payment: Payment
    refund: Refund


Subject = Intent | Authorization | Payment | Overage | Gift | Refunded | None


class Notice(NamedTuple):
    """An event to write when the account is saved."""

    type: EventType
    about: Subject
    sequence: int
    actor: Actor | None = None  # None for whoever is saving the account


def outranks(one: Authorization, other: Authorization) -> bool:
    """Whether `one` is billed in preference to `other`, if the customer approves both links.

    The newer link wins, whichever approval we hear of first. The exception is a newer
    change-of-wallet link for a plan that the older link moves the subscription away from.
    """
    older, newer = sorted((one, other), key=lambda link: link.id)
    leaves = older.change is not Change.KEEP and older.plan_id != newer.plan_id
    return one is (older if leaves and newer.change is Change.KEEP else newer)


class Surroundings:
    """What the rules ask about other subscriptions.

    This base class answers as if there were none. `StoredSurroundings` asks the database.
    """

    def siblings(self, subscription: Subscription, plan: Plan) -> list[Subscription]:
        """The customer's other subscriptions that are now on this plan's product."""
        return []

    def namesakes(self, subscription: Subscription, plan: Plan) -> list[Subscription]:
        """Others to the product under the same e-mail address, if either began at the checkout."""
        return []

    def had_trial(self, subscription: Subscription, plan: Plan, wallet: str | None) -> bool:
        """Whether the customer, or this wallet, has had a trial of the plan's product."""
        return False

    def last_charged_batch(self, plan: Plan, before: str | None) -> str | None:
        """The ID of the latest batch in which a charge succeeded on the plan's chain."""
        return None

    def last_reported_amount(self, plan: Plan) -> int:
        """What the gateway last said that it charged anyone for the plan, or else zero."""
        return 0

    def is_held(self, plan: Plan) -> bool:
        """Whether the gateway has charged another price for the plan, and never the plan's own."""
        return False


@dataclass(slots=True, kw_only=True)
class Account:
    """Rules change these records in place, and storage saves the difference with the events."""

    now: int
    subscription: Subscription
    plans: dict[str, Plan]
    authorizations: list[Authorization] = field(default_factory=list)  # oldest first
    grants: list[Grant] = field(default_factory=list)  # oldest first; superseded ones on request
    intents: list[Intent] = field(default_factory=list)  # the latest, and any made since loading
    attempts: list[Attempt] = field(default_factory=list)  # the latest intent's, and any open one
    payments: list[Payment] = field(default_factory=list)  # loaded on request, or in a dispute
    reading: Reading | None = None
    surroundings: Surroundings = field(default_factory=Surroundings)

    actor: Actor | None = None
    notices: list[Notice] = field(default_factory=list)
    alerts: list[Alert] = field(default_factory=list)
    solved: list[tuple[AlertKind, str]] = field(default_factory=list)
    # For each charge that succeeded just after a reading: its source, and what seemed to be short.
    proofs: list[tuple[str, Fault | None]] = field(default_factory=list)

    @property
    def plan(self) -> Plan:
        return self.plans[self.subscription.plan_id]

    @property
    def authorization(self) -> Authorization:
        current = self.subscription.authorization_id
        for each in self.authorizations:
            if each.id == current:
                return each
        raise LookupError(f"{current} was not loaded")

    @property
    def successor(self) -> Authorization | None:
        """An authorization approved in place of the current one, even if since revoked."""
        chosen = None
        for link in self.authorizations:
            if not link.approved_at or link.status is AuthorizationStatus.REPLACED:
                continue
            stands = chosen and chosen.status is AuthorizationStatus.APPROVED
            if not self.is_outdated(link) and not (chosen and stands and outranks(chosen, link)):
                chosen = link
        return None if chosen is self.authorization else chosen

    @property
    def is_approved(self) -> bool:
        return (self.successor or self.authorization).approved_at is not None

    @property
    def intent(self) -> Intent | None:
        return self.intents[-1] if self.intents else None

    @property
    def open_attempt(self) -> Attempt | None:
        for attempt in self.attempts:
            if attempt.closed_at is None:
                return attempt
        return None

    def is_outdated(self, authorization: Authorization) -> bool:
        """Whether approving this link should no longer have any effect.

        That is so for a link to a retired plan, and for a change-of-wallet link for a plan that the
        subscription is no longer on. A link from the checkout is valid until another is approved.
        """
        is_chosen = authorization.approved_at and authorization.id == self.authorization.id
        if authorization.from_checkout and not is_chosen:
            others = (each for each in self.authorizations if each.id != authorization.id)
            is_late = any(each.approved_at for each in others)
            return is_late or self.plans[authorization.plan_id].retired
        if authorization.plan_id == self.subscription.plan_id:
            return False
        return authorization.change is Change.KEEP or self.plans[authorization.plan_id].retired

    def emit(self, type: EventType, about: Subject = None) -> None:
        self.subscription.updated_at = self.now
        self.notices.append(Notice(type, about, self.next_sequence(), self.actor))

    @contextmanager
    def acted_on_by(self, actor: Actor | None) -> Iterator[None]:
        """Attribute the events emitted in this block to `actor`, whoever saves the account."""
        earlier, self.actor = self.actor, actor
        try:
            yield
        finally:
            self.actor = earlier

    def next_sequence(self) -> int:
        """The next event's number. It is never below the time, so it rises after a restore too."""
        self.subscription.sequence = max(self.subscription.sequence + 1, self.now)
        return self.subscription.sequence

    def alert(self, kind: AlertKind, message: str, *, subject: str | None = None) -> None:
        id = self.subscription.id
        self.solved = [each for each in self.solved if each != (kind, subject or id)]
        self.alerts.append(
            Alert(
                kind=kind,
                subject=subject or id,
                message=message,
                subscription_id=id,
                raised_at=self.now,
            )
        )

    def solve(self, kind: AlertKind, *, subject: str | None = None) -> None:
        named = kind, subject or self.subscription.id
        self.alerts = [each for each in self.alerts if (each.kind, each.subject) != named]
        self.solved.append(named)
