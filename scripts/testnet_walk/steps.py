"""The five steps. Each saves what it learns, so that a run can stop and be taken up again."""

import json
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Self, TypeVar

from merchant.gateway import wire
from merchant.gateway.client import GatewayClient
from merchant.rules.calendar import iso
from merchant.rules.facts import Charge, Chargeable, Report, gateway_key
from merchant.rules.ids import new_id
from merchant.rules.records import AuthorizationStatus, Family, GatewayId
from merchant.signer_client import Item, NotSent, PaycycleSigner, Refused, Request, VendorSigner
from scripts.testnet_walk.listener import Listener

T = TypeVar("T")

STEPS = ("link", "approval", "bill", "callback", "unsubscribe")


class StepFailed(Exception):
    pass


@dataclass
class State:
    plan_id: int
    chain_id: int
    family: Family
    user_id: str = field(default_factory=lambda: new_id("cus"))
    subscription_id: GatewayId | None = None
    request_id: str | None = None  # set from just before a charge is sent
    done: list[str] = field(default_factory=list)

    @classmethod
    def load(cls, path: Path) -> Self:
        try:
            return cls(**json.loads(path.read_text()))
        except (ValueError, TypeError):
            raise StepFailed(f"{path} is damaged; start again with another --dir") from None

    def save(self, path: Path) -> None:
        draft = path.with_suffix(".draft")
        draft.write_text(json.dumps(asdict(self), indent=2))
        draft.replace(path)


@dataclass
class Walk:
    gateway: GatewayClient
    signer: PaycycleSigner | VendorSigner
    listener: Listener
    state: State
    state_file: Path
    return_url: str
    timeout: float
    poll_seconds: float
    say: Callable[[str], None]

    def take(self, step: str) -> None:
        if step in self.state.done:
            self.say(f"{step}: done before")
            return
        if step != "link" and self.state.subscription_id is None:
            raise StepFailed("there is no subscription yet; take the step `link` first")
        self.say(f"{step}: {getattr(self, f'_{step}')()}")
        self.state.done.append(step)
        self.state.save(self.state_file)

    def _link(self) -> str:
        self.state.subscription_id, link = self.gateway.subscribe_link(
            plan_id=self.state.plan_id,
            chain_id=self.state.chain_id,
            user_id=self.state.user_id,
            reference=new_id("auth"),
            return_url=self.return_url,
        )
        return f"subscription {self._id}; before {iso(link.expires_at)}, approve it at {link.url}"

    def _approval(self) -> str:
        row = self._wait("the approval", lambda: self._row(AuthorizationStatus.APPROVED))
        sent = self.state.plan_id, self.state.chain_id, self.state.user_id
        if (listed := (row.plan_id, row.chain_id, row.user_id)) != sent:
            raise StepFailed(f"we sent plan, chain and user {sent}, but the row has {listed}")
        return f"approved by {row.wallet}"

    def _bill(self) -> str:
        state = self.state
        row = self._row(AuthorizationStatus.APPROVED)
        if row is None:
            raise StepFailed("the subscription is not approved")
        if row.charge:
            how = "by our earlier request" if state.request_id else "at approval, without us"
            return f"it was charged {how}, in {row.charge.tx_hash}; nothing was sent"
        # Ours answers a repeated ID with the same batch. The vendor's would charge again.
        if state.request_id and isinstance(self.signer, VendorSigner):
            raise StepFailed("an earlier request may have been sent; wait with the step `callback`")
        item = Item(self._wait("the row to be chargeable", self._chargeable), None, None, 0)
        repeated = state.request_id is not None
        state.request_id = state.request_id or new_id("bat")
        state.save(self.state_file)
        try:
            request = Request(state.request_id, state.chain_id, state.family, [item])
            report = self.signer.submit(request)
        except (NotSent, Refused):
            if not repeated:
                self._forget_request()
            raise
        if report.state not in ("pending", "confirmed"):
            self._forget_request()
            reasons = [report.error, *(each.reason for each in report.items.values())]
            raise StepFailed(f"the batch was {report.state}: {'; '.join(filter(None, reasons))}")
        return f"the signer sent {report.hashes[-1]}, which proves no payment yet"

    def _callback(self) -> str:
        report = self._wait(
            "the billing callback", lambda: self._told(lambda each: each.charge or each.failure)
        )
        if report.failure:
            reason = report.failure.reason
            whose = self.gateway.profile.fault(reason)
            raise StepFailed(f"the charge failed with {reason!r}, which [failure] calls {whose}")
        charge = report.charge
        assert charge
        listed = self._wait("the list to show the charge", self._listed_charge)
        if (listed.tx_hash, listed.next_pay_time) != (charge.tx_hash, charge.next_pay_time):
            raise StepFailed(f"the callback has {charge}, but the list has {listed}")
        following = iso(charge.next_pay_time) if charge.next_pay_time else "none"
        return f"paid {charge.amount} units in {charge.tx_hash}; next pay time {following}"

    def _unsubscribe(self) -> str:
        revoked = AuthorizationStatus.REVOKED
        if not self._row(revoked):
            self.say(f"revoke it at {self.gateway.unsubscribe_link(self._id, self.return_url).url}")
        self._wait("the list to show it revoked", lambda: self._row(revoked))
        self._wait("the cancel callback", lambda: self._told(lambda each: each.status is revoked))
        if self._chargeable():
            raise StepFailed("it is revoked, yet the gateway calls it chargeable")
        return "revoked, and no longer chargeable"

    @property
    def _id(self) -> GatewayId:
        assert self.state.subscription_id is not None
        return self.state.subscription_id

    def _forget_request(self) -> None:
        self.state.request_id = None
        self.state.save(self.state_file)

    def _row(self, status: AuthorizationStatus | None = None) -> Report | None:
        for page in self.gateway.subscriptions(self._id):
            for row in page.rows:
                if row.key == gateway_key(self._id):
                    return row if status in (None, row.status) else None
            if page.errors:
                raise page.errors[0]
        return None

    def _listed_charge(self) -> Charge | None:
        row = self._row()
        return row.charge if row else None

    def _chargeable(self) -> Chargeable | None:
        for page in self.gateway.chargeable():
            for row in page.rows:
                if row.key == gateway_key(self._id):
                    return row
            if page.errors:
                raise page.errors[0]
        return None

    def _told(self, wanted: Callable[[Report], object]) -> Report | None:
        reports = [wire.read_callback(self.gateway.profile, b) for b in self.listener.bodies()]
        ours = [each for each in reports if each.key == gateway_key(self._id) and wanted(each)]
        return ours[-1] if ours else None

    def _wait(self, what: str, look: Callable[[], T | None]) -> T:
        deadline = time.monotonic() + self.timeout
        if not (found := look()):
            self.say(f"waiting for {what}")
        while not found:
            if time.monotonic() >= deadline:
                refusal = self.listener.refusal
                hint = f"; a callback was refused: {refusal}; see [callback_signature]"
                raise StepFailed(f"gave up waiting for {what}{hint if refusal else ''}")
            time.sleep(self.poll_seconds)
            found = look()
        return found
