"""The five steps. Each saves what it learns, so that a run can stop and be taken up again."""

import json
import re
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Self, TypeVar

import requests

from merchant.gateway import wire
from merchant.gateway.client import GatewayClient
from merchant.gateway.errors import WireError
from merchant.ops.doctor import callbacks
from merchant.ops.doctor.guessing import Draft
from merchant.rules.calendar import iso
from merchant.rules.facts import Charge, Chargeable, Failure, Report, gateway_key
from merchant.rules.ids import new_id
from merchant.rules.outcomes import BatchReport
from merchant.rules.records import AuthorizationStatus, Family, Fault, GatewayId, Plan
from merchant.signer_client import (
    Item,
    NotSent,
    PaycycleSigner,
    Refused,
    Request,
    SignerError,
    VendorSigner,
)
from scripts.testnet_walk.listener import Listener

T = TypeVar("T")

STEPS = ("link", "approval", "bill", "callback", "unsubscribe")
_TRY_AGAIN = "To see it paid instead of revoking it, fund the wallet and run this again"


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
    signer_code: str | None = None  # in the answer to that request
    due_at: int | None = None  # the next pay time when it was sent
    declined: bool = False  # the last charge failed, so `bill` may be taken again
    failed_hashes: list[str] = field(default_factory=list)
    done: list[str] = field(default_factory=list)

    @property
    def plan(self) -> Plan:
        return Plan(
            id="testnet",
            name="Testnet walk",
            gateway_plan_id=self.plan_id,
            chain_id=self.chain_id,
            chain_family=self.family,
            amount=0,
            currency="USDT",
            decimals=6,
            created_at=0,
        )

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
        if not (self.state.declined and step in ("bill", "callback")):
            self.state.done.append(step)
        self.state.save(self.state_file)

    def _link(self) -> str:
        self.state.subscription_id, link = self.gateway.subscribe_link(
            self.state.plan,
            user_id=self.state.user_id,
            reference=new_id("auth"),
            return_url=self.return_url,
            now=int(time.time()),
        )
        return f"subscription {self._id}; before {iso(link.expires_at)}, approve it at {link.url}"

    def _approval(self) -> str:
        row = self._wait("the approval", lambda: self._row(AuthorizationStatus.APPROVED))
        sent = str(self.state.plan_id), self.state.chain_id, self.state.user_id
        chain_id = self.state.chain_id if row.chain_id is None else row.chain_id
        if (listed := (row.plan_key, chain_id, row.user_id)) != sent:
            raise StepFailed(f"we sent plan, chain and user {sent}, but the row has {listed}")
        return f"approved by {row.wallet or 'a wallet that the list does not name'}"

    def _bill(self) -> str:
        state, profile = self.state, self.gateway.profile
        row = self._row()
        if row and state.declined and row.status is AuthorizationStatus.REVOKED:
            return "it failed before, and has been revoked since"
        if row is None or row.status is not AuthorizationStatus.APPROVED:
            raise StepFailed("the subscription is not approved")
        self._refuse_failed_hash(row)
        if row.charge:
            state.declined = False
            how = "by our earlier request" if state.request_id else "at approval, without us"
            return f"it was charged {how}, in {row.charge.tx_hash}; nothing was sent"
        # Ours answers a repeated ID with the same batch. The vendor's would charge again.
        if state.request_id and isinstance(self.signer, VendorSigner):
            if state.signer_code is None or not profile.holds("signer.not_sent", state.signer_code):
                raise StepFailed(f"an earlier request may have been sent. {self._ways_on()}")
            self._forget_request()
        report = self._submit(self._wait("the row to be chargeable", self._chargeable))
        if report.state in ("pending", "confirmed"):
            return f"the signer sent {report.hashes[-1]}, which proves no payment yet"
        self._forget_request()
        reasons = [report.error, *(each.reason for each in report.items.values())]
        reason = "; ".join(filter(None, reasons))
        if report.state != "skipped" or profile.fault(reason) is Fault.OURS:
            raise StepFailed(f"the batch was {report.state}: {reason}")
        state.declined = True
        return f"the signer left it out, so no callback will come: {reason}. {_TRY_AGAIN}"

    def _submit(self, row: Chargeable) -> BatchReport:
        state, vendor = self.state, isinstance(self.signer, VendorSigner)
        repeated = state.request_id is not None
        state.request_id = state.request_id or new_id("bat")
        state.due_at, state.declined = row.next_pay_time, False
        state.save(self.state_file)
        request = Request(
            state.request_id, state.chain_id, state.family, [Item(row, None, None, 0)]
        )
        self.signer.session.hooks["response"].append(self._note_code)
        try:
            return self.signer.submit(request)
        except (NotSent, Refused) as error:
            if not repeated:
                self._forget_request()
            if vendor and isinstance(error, Refused):
                raise StepFailed(
                    f"{error}. Nothing was sent. Check signer.{state.family}_route and the field"
                    " names under [signer] in the profile, and run this again"
                ) from None
            raise
        except SignerError as error:
            if vendor:
                raise StepFailed(f"{error}. It may have been sent. {self._ways_on()}") from None
            raise

    def _note_code(self, response: requests.Response, **_: object) -> None:
        answer = wire.parse_json(response.content)
        if isinstance(answer, dict) and re.fullmatch(
            r"-?\d{1,18}", code := str(answer.get("code"))
        ):
            self.state.signer_code = code
            self.state.save(self.state_file)

    def _ways_on(self) -> str:
        """For a request to the vendor's signer whose outcome is unknown."""
        code, ways = self.state.signer_code, ["If it was, wait with the step `callback`"]
        if code is not None and self.gateway.profile.holds("signer.success", code):
            ways.append("If the answer has a hash under another name, correct signer.tx_hash")
        elif code is not None:
            ways.append(
                f"If code {code} means success, put it in signer.success. If it always means that"
                " nothing was sent, put it in signer.not_sent, correct the names under [signer],"
                " and run this again"
            )
        return ". ".join([*ways, "Otherwise start a new walk with another --dir"])

    def _callback(self) -> str:
        if self.state.declined:
            return "there is no charge to wait for"
        report = self._wait("the billing callback", lambda: self._told(self._is_new_outcome))
        if report.failure:
            return self._judge_failure(report.failure)
        charge = report.charge
        assert charge
        listed = self._wait("the list to show the charge", self._listed_charge)
        if (listed.tx_hash, listed.next_pay_time) != (charge.tx_hash, charge.next_pay_time):
            raise StepFailed(f"the callback has {charge}, but the list has {listed}")
        following = iso(charge.next_pay_time) if charge.next_pay_time else "none"
        return f"paid {charge.amount} units in {charge.tx_hash}; next pay time {following}"

    def _is_new_outcome(self, report: Report) -> bool:
        if report.failure:
            return report.failure.tx_hash not in self.state.failed_hashes
        return report.charge is not None

    def _judge_failure(self, failure: Failure) -> str:
        """A customer's failure is a good result, if the list does not show it as a payment."""
        state, row = self.state, self._row()
        state.failed_hashes.append(failure.tx_hash)
        state.declined, state.done = True, [step for step in state.done if step != "bill"]
        self._forget_request()
        if row is None:
            raise StepFailed("the charge failed, and the list no longer has the subscription")
        self._refuse_failed_hash(row)
        if state.due_at and row.next_pay_time != state.due_at:
            raise StepFailed("the charge failed, yet the next pay time moved; do not go live")
        whose = self.gateway.profile.fault(failure.reason)
        if whose is Fault.OURS:
            raise StepFailed(
                f"the charge failed with {failure.reason!r}, which counts as our fault. Remove the"
                " cause, or add it to [failure] if it is the customer's. The next run bills again"
            )
        return (
            f"the charge failed with {failure.reason!r}, which counts as the customer's {whose},"
            f" and the list shows no payment. {_TRY_AGAIN}"
        )

    def _refuse_failed_hash(self, row: Report) -> None:
        if row.charge and row.charge.tx_hash in self.state.failed_hashes:
            raise StepFailed(
                f"the list shows the failed charge {row.charge.tx_hash} as a payment; row.tx_hash"
                " must name the last successful one. Do not go live until it does"
            )

    def _unsubscribe(self) -> str:
        revoked = AuthorizationStatus.REVOKED
        if not self._row(revoked):
            self.say(f"revoke it at {self.gateway.unsubscribe_link(self._id, self.return_url).url}")
        # Looked at once more, because the list may have lagged behind the failure's callback.
        self._refuse_failed_hash(
            self._wait("the list to show it revoked", lambda: self._row(revoked))
        )
        self._wait("the cancel callback", lambda: self._told(lambda each: each.status is revoked))
        if self._chargeable():
            raise StepFailed("it is revoked, yet the gateway calls it chargeable")
        return "revoked, and no longer chargeable"

    @property
    def _id(self) -> GatewayId:
        assert self.state.subscription_id is not None
        return self.state.subscription_id

    def _forget_request(self) -> None:
        self.state.request_id = self.state.signer_code = None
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
        bodies = self.listener.bodies()
        try:
            reports = [wire.read_callback(self.gateway.profile, body) for body in bodies]
        except WireError:
            self._suggest_profile(bodies)
            raise StepFailed(
                "a callback cannot be read; correct the profile and run this again"
            ) from None
        ours = [each for each in reports if each.key == gateway_key(self._id) and wanted(each)]
        return ours[-1] if ours else None

    def _suggest_profile(self, bodies: list[bytes]) -> None:
        draft = Draft(self.gateway.profile)
        for finding in callbacks.diagnose(bodies, draft):
            self.say(f"{finding.detail}. {finding.remedy}")
        if draft.changed:
            self.say("# The suggested profile, with your present overrides. Check these guesses.")
            for line in draft.as_toml().split("\n"):
                self.say(line)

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
