"""What the gateway knows. It lives in memory, as the local chains do."""

import threading
from dataclasses import dataclass, field
from typing import Literal

from sandbox.chains import Billing, Wallet

Status = Literal["link_created", "signed", "approved", "revoked", "terminated"]


@dataclass
class Network:
    chain_id: int  # the vendor's own number, not the network's
    name: str
    billing: Billing
    wallets: dict[str, Wallet] = field(default_factory=dict)
    # How far the gateway has read, and the business time that the chain is known to have reached.
    height: int = 0
    time: int = 0
    reading: threading.Lock = field(default_factory=threading.Lock)


@dataclass(frozen=True)
class Plan:
    id: int
    network: Network
    name: str
    price: int
    interval: int  # seconds; 0 for a one-time plan
    pull_at_approval: bool


@dataclass(slots=True)
class Subscription:
    id: int
    plan: Plan
    user_id: str
    reference: str | None
    notify_url: str
    user_hash: bytes
    status: Status = "link_created"
    wallet: Wallet | None = None
    next_pay_time: int | None = None
    last_charge: str | None = None

    @property
    def pair(self) -> tuple[int, bytes]:
        return self.id, self.user_hash

    @property
    def chargeable(self) -> bool:
        return self.due_within(0)

    def due_within(self, seconds: int) -> bool:
        return (
            self.status == "approved"
            and self.next_pay_time is not None
            and self.next_pay_time <= self.plan.network.time + seconds
        )


@dataclass(frozen=True, slots=True)
class Link:
    path: str
    subscription: Subscription
    return_url: str | None
    expires_at: int
