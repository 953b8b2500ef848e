"""A merchant's backend and its customers, driving a `Stack` over HTTP as real ones would."""

from dataclasses import dataclass
from datetime import datetime
from typing import Any

import requests

from sandbox.chains import Wallet
from sandbox.errors import SandboxError
from sandbox.processes import last_lines, wait_for
from sandbox.stack import Stack
from sandbox.units import DAY, parse_amount

Json = dict[str, Any]

# A contract counts seconds where the merchant follows the calendar.
UNIT_SECONDS = {None: 0, "day": DAY, "week": 7 * DAY, "month": 30 * DAY, "year": 365 * DAY}


@dataclass(frozen=True)
class Books:
    """One chain's money, in the token's smallest unit."""

    payments: int  # in the merchant's books
    booked: int
    charges: int  # in the contract's logs
    on_chain: int  # the token balance of the merchant's treasury

    @property
    def agree(self) -> bool:
        return (self.payments, self.booked) == (self.charges, self.on_chain)


class Shop:
    def __init__(self, stack: Stack) -> None:
        self._stack = stack

    def get(self, path: str, **query: Any) -> Json:
        return self._api("GET", path, params=query)

    def post(self, path: str, **body: object) -> Json:
        return self._api("POST", path, json=body)

    def list_all(self, path: str, **query: Any) -> list[Json]:
        page = self.get(path, limit=1000, **query)
        rows: list[Json] = page["data"]
        while page["has_more"]:
            page = self.get(path, limit=1000, starting_after=rows[-1]["id"], **query)
            rows += page["data"]
        return rows

    def create_plan(
        self,
        family: str,
        amount: str,
        *,
        pull_at_approval: bool = False,
        contract_interval: int | None = None,
        **fields: Any,
    ) -> Json:
        """Make a plan on the chain and at the merchant. It is monthly unless `fields` differ."""
        network = self._stack.networks[family]
        fields = {"name": "Monthly", "interval_unit": "month"} | fields
        interval = UNIT_SECONDS[fields["interval_unit"]] * fields.get("interval_count", 1)
        plan = self._stack.gateway.create_plan(
            network.chain_id,
            fields["name"],
            parse_amount(amount, network.billing.decimals),
            contract_interval or interval,
            pull_at_approval=pull_at_approval,
        )
        return self.post(
            "/plans",
            gateway_plan_id=plan.id,
            chain_id=network.chain_id,
            chain_family=family,
            amount=amount,
            currency="USDT",
            decimals=network.billing.decimals,
            **{name: value for name, value in fields.items() if value is not None},
        )

    def subscribe(self, plan: Json, wallet: str, **fields: object) -> Json:
        """Create a subscription, by default for a new customer, and approve it with `wallet`."""
        if not {"customer_id", "payer_info"} & fields.keys():
            fields["customer_id"] = self.post("/customers", name=wallet)["id"]
        subscription = self.post("/subscriptions", plan_id=plan["id"], **fields)
        self.confirm(subscription["payment_url"], wallet)
        return subscription

    def unsubscribe(self, subscription: Json) -> None:
        """Cancel at the merchant, then revoke on the gateway's page."""
        self.confirm(self.post(f"/subscriptions/{subscription['id']}/cancel")["unsubscribe_url"])

    def confirm(self, link: str, wallet: str | None = None) -> None:
        """Press the button on a hosted page: Approve with `wallet`, or Revoke."""
        _send("POST", link, data={"wallet": wallet})

    def set_balance(self, family: str, wallet: str, amount: str) -> None:
        billing = self._stack.networks[family].billing
        billing.set_balance(Wallet(wallet), parse_amount(amount, billing.decimals))

    def books(self, family: str) -> Books:
        network = self._stack.networks[family]
        amounts = [
            int(payment["amount_units"])
            for payment in self.list_all("/payments")
            if int(payment["chain_id"]) == network.chain_id
        ]
        charges = sum(event.name == "Charged" for event in network.billing.events())
        on_chain = network.billing.balance(network.billing.treasury)
        return Books(len(amounts), sum(amounts), charges, on_chain)

    def settle(self, timeout: float = 60) -> None:
        """Wait until all that is due has been tried, and the books agree with both chains."""
        networks = self._stack.networks.values()
        heads = [(network, network.billing.chain.height()) for network in networks]
        wait_for(lambda: all(each.height >= head for each, head in heads), "final blocks", timeout)
        try:
            wait_for(lambda: not self._unsettled(), "billing to settle", timeout)
        except SandboxError as error:
            details = [str(error), *self._unsettled()[:5], last_lines(self._stack.merchant.log)]
            raise SandboxError("\n".join(details)) from None

    def _unsettled(self) -> list[str]:
        behind = [
            f"{each['id']} is {each['status']} and has work outstanding"
            for each in self.list_all("/subscriptions")
            if self._behind(each)
        ]
        return behind or [
            f"the books on {family} disagree with the chain: {books}"
            for family in self._stack.networks
            if not (books := self.books(family)).agree
        ]

    def _behind(self, subscription: Json) -> bool:
        authorization, due = subscription["authorization"], subscription["next_payment_at"]
        row = self._stack.gateway.subscriptions[int(authorization["gateway_subscription_id"])]
        if row.status in ("revoked", "terminated"):
            return bool(authorization["status"] == "approved")
        if row.status == "approved" and authorization["status"] in ("link_created", "signed"):
            return True
        limit, decimals = subscription["auto_pay_limit"], row.plan.network.billing.decimals
        if not due or (limit and parse_amount(limit, decimals) < row.plan.price):
            return False
        # The chain's clock and the gateway's tick up to a second or two apart.
        now = self._stack.clock.now()
        return row.due_within(2) and datetime.fromisoformat(due).timestamp() <= now + 2

    def _api(self, method: str, path: str, **options: Any) -> Json:
        self._stack.merchant.check()
        headers = {"Authorization": f"Bearer {self._stack.api_token}"}
        reply = _send(method, f"{self._stack.merchant.url}/v1{path}", headers=headers, **options)
        body: Json = reply.json()
        return body


def _send(method: str, url: str, **options: Any) -> requests.Response:
    with requests.Session() as session:
        session.trust_env = False
        try:
            reply = session.request(method, url, timeout=60, allow_redirects=False, **options)
        except requests.RequestException as error:
            raise SandboxError(f"{method} {url} got no answer ({type(error).__name__})") from None
    if not reply.ok:
        raise SandboxError(f"{method} {url} answered {reply.status_code}: {reply.text[:300]}")
    return reply
