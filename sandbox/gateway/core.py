"""The gateway's business: plans, links, and what it learns from the chains."""

import hashlib
import secrets
import threading
from collections import Counter
from collections.abc import Callable, Iterable

from paycycle.clock import FileClock
from sandbox.chains import Event
from sandbox.errors import SandboxError
from sandbox.gateway.callbacks import Callback, Courier
from sandbox.gateway.dialects import Dialect
from sandbox.gateway.records import Link, Network, Plan, Subscription
from sandbox.gateway.signing import Credentials

LINK_SECONDS = 3600


class Gateway:
    """Approvals, charges and revocations change a row only once `read_chain` has seen them."""

    def __init__(
        self,
        networks: Iterable[Network],
        dialect: Dialect,
        credentials: Credentials,
        callbacks: Courier,
        clock: FileClock,
    ) -> None:
        self.networks = {network.chain_id: network for network in networks}
        self.dialect = dialect
        self.credentials = credentials
        self.callbacks = callbacks
        self.clock = clock
        self.plans: dict[int, Plan] = {}
        self.subscriptions: dict[int, Subscription] = {}
        self.links: dict[str, Link] = {}
        self.requests: Counter[str] = Counter()  # signed API calls, by path
        self.lagging = False  # while set, no new block is read and the lists go stale
        # Replace it to make the gateway misread an event of the chain, or miss it with None.
        self.distort: Callable[[Event], Event | None] = lambda event: event
        self.lock = threading.RLock()
        self._planning = threading.Lock()
        self._timing = threading.Lock()

    def create_plan(
        self, chain_id: int, name: str, price: int, interval: int, *, pull_at_approval: bool = False
    ) -> Plan:
        network = self.networks[chain_id]
        with self._planning:
            plan = Plan(len(self.plans) + 1, network, name, price, interval, pull_at_approval)
            network.billing.create_plan(plan.id, price, interval, pull_at_approval=pull_at_approval)
            self.plans[plan.id] = plan
        return plan

    def subscribe_link(
        self,
        plan: Plan,
        user_id: str,
        notify_url: str,
        reference: str | None = None,
        return_url: str | None = None,
    ) -> Link:
        with self.lock:
            number = self.dialect.first_id + len(self.subscriptions)
            user_hash = hashlib.sha256(f"{number} {user_id}".encode()).digest()
            subscription = Subscription(number, plan, user_id, reference, notify_url, user_hash)
            self.subscriptions[number] = subscription
            return self._link("subscribe", subscription, return_url)

    def unsubscribe_link(
        self, subscription: Subscription, notify_url: str, return_url: str | None = None
    ) -> Link:
        if subscription.status != "approved":
            raise SandboxError("the subscription is not approved")
        subscription.notify_url = notify_url
        return self._link("unsubscribe", subscription, return_url)

    def advance(self, seconds: int) -> None:
        """Move the test clock, and the chains with it."""
        with self._timing:
            self.clock.advance(seconds)
        for network in self.networks.values():
            self.read_chain(network)

    def read_chain(self, network: Network) -> None:
        with network.reading:
            now, chain = self.clock.now(), network.billing.chain
            chain.keep_time()
            network.time = now
            if self.lagging or (final := chain.final_height()) <= network.height:
                return
            for event in network.billing.events(network.height + 1, final):
                with self.lock:
                    if told := self.distort(event):
                        self.learn(network, told)
            network.height = final

    def notify(
        self, subscription: Subscription, kind: str, ok: bool = True, **extra: object
    ) -> None:
        outcome = self.dialect.outcomes[ok]
        body = self.dialect.row(subscription, subscriptionType=kind, status=outcome, **extra)
        self.callbacks.send(Callback(subscription.notify_url, body))

    def _link(self, page: str, subscription: Subscription, return_url: str | None) -> Link:
        path = f"/{page}/{secrets.token_urlsafe(12)}"
        self.links[path] = Link(path, subscription, return_url, self.clock.now() + LINK_SECONDS)
        return self.links[path]

    def learn(self, network: Network, event: Event) -> None:
        subscription, fields = self.subscriptions.get(event.subscription_id), event.fields
        if (
            not subscription
            or subscription.plan.network is not network
            or subscription.user_hash != fields["userHash"]
        ):
            return
        match event.name:
            case "Subscribed":
                subscription.status, subscription.next_pay_time = "approved", fields["nextPayTime"]
                self.notify(subscription, "SubscriptionApprove")
            case "Charged":
                subscription.next_pay_time = fields["nextPayTime"]
                subscription.last_charge = event.tx_hash
                self.notify(subscription, "SubscriptionBilling", amount=str(fields["amount"]))
            case "ChargeFailed":
                self.notify(
                    subscription,
                    "SubscriptionBilling",
                    ok=False,
                    transferHash=event.tx_hash,
                    amount=str(subscription.plan.price),
                    failReason=fields["reason"],
                )
            case "Revoked":
                subscription.status = "revoked" if fields["byPayer"] else "terminated"
                self.notify(subscription, "SubscriptionCancel")
