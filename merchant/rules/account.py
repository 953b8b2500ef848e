"""One subscription with all that the rules need, at one moment."""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from merchant.rules.alerts import Alert, AlertKind
from merchant.rules.records import (
    Attempt,
    Authorization,
    AuthorizationStatus,
    Change,
    Intent,
    Payment,
    Plan,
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
    "subscription.cancelled",
    "subscription.reactivated",
    "subscription.expired",
    "subscription.trial_will_end",
    "subscription.renewal_upcoming",
    "payment_intent.created",
    "payment_intent.requires_action",
    "payment_intent.succeeded",
    "payment_intent.failed",
    "customer.created",
    "payment_method.attached",
    "operator.alert",
]


class Notice(NamedTuple):
    """An event to write when the account is saved."""

    type: EventType
    about: Intent | Authorization | None


@dataclass(slots=True, kw_only=True)
class Account:
    """Rules change these records in place, and storage saves the difference with the events."""

    now: int
    subscription: Subscription
    plans: dict[str, Plan]
    authorizations: list[Authorization] = field(default_factory=list)  # oldest first
    intents: list[Intent] = field(default_factory=list)  # the latest, and any made since loading
    attempts: list[Attempt] = field(default_factory=list)  # the latest intent's, and any open one
    payments: list[Payment] = field(default_factory=list)  # loaded on request, with all attempts
    # The customer's other subscriptions; loaded only before a subscription has started.
    siblings: list[Subscription] = field(default_factory=list)

    notices: list[Notice] = field(default_factory=list)
    alerts: list[Alert] = field(default_factory=list)
    solved: list[tuple[AlertKind, str]] = field(default_factory=list)

    @property
    def plan(self) -> Plan:
        return self.plans[self.subscription.plan_id]

    @property
    def entitled_plan(self) -> Plan:
        """The plan whose features and quota apply: they follow what was paid for."""
        former, until = self.subscription.former_plan_id, self.subscription.former_plan_until
        return self.plans[former] if former and self.now < (until or 0) else self.plan

    @property
    def authorization(self) -> Authorization:
        current = self.subscription.authorization_id
        return next(each for each in self.authorizations if each.id == current)

    @property
    def successor(self) -> Authorization | None:
        """An authorization approved in place of the current one, even if since revoked."""
        for candidate in reversed(self.authorizations):
            replaced = candidate.status is AuthorizationStatus.REPLACED
            if candidate.approved_at and not replaced and not self.is_outdated(candidate):
                return None if candidate.id == self.subscription.authorization_id else candidate
        return None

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
        """Whether it is a wallet's link for a plan that the subscription has since left."""
        on_other_plan = authorization.plan_id != self.subscription.plan_id
        return on_other_plan and authorization.change is Change.KEEP

    def emit(self, type: EventType, about: Intent | Authorization | None = None) -> None:
        self.notices.append(Notice(type, about))

    def alert(self, kind: AlertKind, message: str) -> None:
        subject = self.subscription.id
        self.alerts.append(
            Alert(
                kind=kind,
                subject=subject,
                message=message,
                subscription_id=subject,
                raised_at=self.now,
            )
        )

    def solve(self, kind: AlertKind) -> None:
        self.solved.append((kind, self.subscription.id))
