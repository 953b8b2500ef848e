"""The five steps of the walk."""

import re
import secrets
import time
from collections.abc import Callable
from dataclasses import dataclass

import requests

from merchant.gateway import extras, wire
from merchant.gateway.client import GatewayClient
from merchant.ops.doctor import public_url
from merchant.ops.doctor.findings import Finding
from merchant.ops.testnet.listener import RETURN_PATH
from merchant.ops.testnet.reading import Reader
from merchant.ops.testnet.state import State, StepFailed
from merchant.rules import money
from merchant.rules.calendar import iso
from merchant.rules.facts import Charge, Chargeable, Failure, Report, gateway_key
from merchant.rules.ids import new_id
from merchant.rules.outcomes import BatchReport
from merchant.rules.records import AuthorizationStatus, Fault, GatewayId
from merchant.settings import Settings
from merchant.signer_client import (
    Item,
    NotSent,
    PaycycleSigner,
    Refused,
    Request,
    SignerError,
    VendorSigner,
)

# How long a callback may follow the list, and the list a callback.
CALLBACK_LAG_SECONDS = 10
LIST_LAG_SECONDS = 60
_TRY_AGAIN = "To see it paid instead of revoking it, fund the wallet and run this again"


@dataclass
class Walk:
    settings: Settings
    gateway: GatewayClient
    signer: PaycycleSigner | VendorSigner
    read: Reader
    state: State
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
        self.state.save()

    def _link(self) -> str:
        state, profile = self.state, self.gateway.profile
        added = [table for name, table in profile.tables.items() if name.startswith("extra.")]
        if "amount" in extras.variables(added) and not state.amount:
            raise StepFailed("the profile sends $amount, so give the plan's price with --amount")
        for finding in self._try_public_url():
            self.say(f"Callbacks will not arrive: {finding.detail}. {finding.remedy}")
        if profile["format.user_id"] == "integer":
            state.user_id = str(1 + secrets.randbelow(2**24 - 1))  # below any customer's number
        state.subscription_id, link = self.read.make_link(
            "subscribe",
            lambda: self.gateway.subscribe_link(
                state.plan,
                user_id=state.user_id,
                reference=state.reference,
                return_url=self._return_url,
                now=int(time.time()),
            ),
        )
        state.left_out = sorted(self.gateway.left_out)
        return f"subscription {self._id}; before {iso(link.expires_at)}, approve it at {link.url}"

    def _approval(self) -> str:
        approved, state = AuthorizationStatus.APPROVED, self.state
        was_listening = self.read.row(approved) is None
        row = self.read.wait("the approval", lambda: self.read.row(approved))
        sent = gateway_key(state.plan_id), state.chain_id, state.user_id
        listed = row.plan_key, row.chain_id, row.user_id
        if any(theirs not in (None, ours) for theirs, ours in zip(listed, sent, strict=True)):
            only = {self.gateway.list_filter: self._id}
            self.read.give_up_on_rows(
                f"we sent plan, chain and user {sent}, but the row has {listed}",
                "subscriptions",
                next(self.gateway.raw_pages("subscriptions", only), []),
            )
        self._expect_approval_callback(was_listening=was_listening)
        return f"approved by {row.wallet or 'a wallet that the list does not name'}"

    def _expect_approval_callback(self, *, was_listening: bool) -> None:
        """Without it there would be none for the charge either, and the walk would wait in vain."""

        def look() -> list[Report]:
            return self.read.told(lambda each: each.status is AuthorizationStatus.APPROVED)

        seconds = CALLBACK_LAG_SECONDS if was_listening else 0
        if self.read.wait_a_little("the approval's callback", look, seconds):
            return
        problem = "it is approved, but the approval's callback did not come"
        faults, refusal = self._try_public_url(), self.read.listener.refusal
        if refusal:
            cause = f"one was refused: {refusal}"
        elif faults:
            cause = f"{faults[0].detail}. {faults[0].remedy}".rstrip(".")
        elif was_listening:
            cause = (
                f"{self.settings.notify_url} works from here, so check request.notify_url, and that"
                " it can be reached from the internet"
            )
        else:
            cause = "the walk was not running then"
        if not (was_listening or refusal or any(each.status == "failed" for each in faults)):
            self.say(f"{problem}: {cause}")
            return
        self.state.done.append("approval")  # the gateway may never send it again
        self.state.save()
        raise StepFailed(f"{problem}: {cause}. Then run this again, which goes on to the charge")

    def _try_public_url(self) -> list[Finding]:
        findings = public_url.check(self.settings, self.gateway.profile)
        return [each for each in findings if each.status != "ok"]

    def _bill(self) -> str:
        state, profile = self.state, self.gateway.profile
        row = self.read.row()
        if row and state.declined and row.status is AuthorizationStatus.REVOKED:
            return "it failed before, and has been revoked since"
        if row is None or row.status is not AuthorizationStatus.APPROVED:
            raise StepFailed("the subscription is not approved")
        self._refuse_failed_hash(row)
        if charge := self._listed_charge():
            if not state.request_id:
                self._refuse_hash_of_no_charge(charge)
            state.declined = False
            how = "by our earlier request" if state.request_id else "at approval, without us"
            return f"it was charged {how}, in {_named(charge)}; nothing was sent"
        # Ours answers a repeated ID with the same batch. The vendor's would charge again.
        if state.request_id and isinstance(self.signer, VendorSigner):
            if state.signer_code is None or not profile.holds("signer.not_sent", state.signer_code):
                raise StepFailed(f"an earlier request may have been sent. {self._ways_on()}")
            self._forget_request()
        report = self._submit(self.read.wait("the row to be chargeable", self.read.chargeable))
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
        state.save()
        items, plan = [Item(row, None, None, 0)], state.plan
        extra = self.gateway.extra("signer", plan, reference=state.request_id) if vendor else {}
        request = Request(state.request_id, state.chain_id, state.family, items, extra)
        self.signer.session.hooks["response"].append(self._note_code)
        try:
            return self.signer.submit(request)
        except (NotSent, Refused) as error:
            if not repeated:
                self._forget_request()
            if vendor and isinstance(error, Refused):
                raise StepFailed(
                    f"{error}. Nothing was sent. Check signer.{state.family}_route and the field"
                    " names under [signer] and [extra.signer] in the profile, and run this again"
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
            self.state.save()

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
        state = self.state
        if state.declined:
            return "there is no charge to wait for"
        report = self.read.wait("the billing callback", self._new_outcome)
        if report.failure:
            return self._judge_failure(report.failure)
        charge = report.charge
        assert charge
        what = "the list to show the charge"
        if not (listed := self.read.wait_a_little(what, self._listed_charge, LIST_LAG_SECONDS)):
            self.read.give_up_on_callbacks(
                "the callback reads as a payment that the list does not show; see callback.status"
                " and row.tx_hash"
            )
        hashes = {listed.tx_hash, charge.tx_hash} - {""}
        times = {listed.next_pay_time, charge.next_pay_time} - {None, state.due_at}
        if len(hashes) > 1 or len(times) > 1:
            raise StepFailed(f"the callback has {charge}, but the list has {listed}")
        if state.amount and charge.amount not in (None, state.plan.amount):
            paid = money.from_units(charge.amount or 0, state.decimals)
            raise StepFailed(
                f"the callback says that {paid} was paid, and not {state.amount}. If that is net of"
                " a fee, see callback.fee; otherwise the plan has another price"
            )
        amount = (
            "an amount that is not named" if charge.amount is None else f"{charge.amount} units"
        )
        following = iso(listed.next_pay_time) if listed.next_pay_time else "none"
        return f"paid {amount} in {_named(charge)}; next pay time {following}"

    def _new_outcome(self) -> Report | None:
        failures = self.read.told(lambda each: each.failure)[self.state.failures :]
        judged = set(self.state.failed_hashes) - {""}
        new = [each for each in failures if each.failure and each.failure.tx_hash not in judged]
        return next(reversed([*new, *self.read.told(lambda each: each.charge)]), None)

    def _listed_charge(self) -> Charge | None:
        """Where rows have no hash, a next pay time that has moved shows it."""
        row, due_at = self.read.row(), self.state.due_at
        if row is None or row.charge:
            return row.charge if row else None
        told = self.read.told(lambda each: each.charge and due_at is None)  # pulled at approval
        moved = (row.next_pay_time or 0) > (due_at or time.time())
        return Charge("", row.next_pay_time) if moved and (due_at or told) else None

    def _judge_failure(self, failure: Failure) -> str:
        """A customer's failure is a good result, if the list does not show it as a payment."""
        state, row = self.state, self.read.row()
        state.failed_hashes.append(failure.tx_hash)
        state.failures = len(self.read.told(lambda each: each.failure))
        state.declined, state.done = True, [step for step in state.done if step != "bill"]
        self._forget_request()
        if row is None:
            raise StepFailed("the charge failed, and the list no longer has the subscription")
        self._refuse_failed_hash(row)
        if state.due_at and row.next_pay_time != state.due_at:
            raise StepFailed("the charge failed, yet the next pay time moved; do not go live")
        whose = self.gateway.profile.fault(failure.reason)
        if whose is Fault.UNEXPLAINED:
            outcome = "with no reason, which makes a subscription past due"
        elif whose is not Fault.OURS:
            outcome = f"with {failure.reason!r}, which counts as the customer's {whose}"
        elif failure.reason:
            raise StepFailed(
                f"the charge failed with {failure.reason!r}, which counts as our fault. Remove the"
                " cause, or add it to [failure] if it is the customer's. The next run bills again"
            )
        else:
            raise StepFailed(
                "the charge failed with no reason, so no customer would be told. Correct"
                " callback.reason, or set failure.dun_without_reason. The next run bills again"
            )
        return f"the charge failed {outcome}, and the list shows no payment. {_TRY_AGAIN}"

    def _refuse_failed_hash(self, row: Report) -> None:
        if row.charge and row.charge.tx_hash in self.state.failed_hashes:
            raise StepFailed(
                f"the list shows the failed charge {row.charge.tx_hash} as a payment; row.tx_hash"
                " must name the last successful one. Do not go live until it does"
            )

    def _refuse_hash_of_no_charge(self, charge: Charge) -> None:
        if self.read.chargeable() and not self.read.told(lambda each: each.charge):
            raise StepFailed(
                f"the row shows {_named(charge)}, yet it is still chargeable and no callback tells"
                " of a charge. That hash may be the approval's, so nothing was sent. Name the"
                ' charge\'s in fields.subscriptions.tx_hash, or "" if rows have none'
            )

    def _unsubscribe(self) -> str:
        revoked, state, read = AuthorizationStatus.REVOKED, self.state, self.read
        if not read.row(revoked):
            link = read.make_link(
                "unsubscribe",
                lambda: self.gateway.unsubscribe_link(
                    self._id,
                    self._return_url,
                    plan=state.plan,
                    user_id=state.user_id,
                    reference=state.reference,
                ),
            )
            self.say(f"revoke it at {link.url}")
        # Looked at once more, because the list may have lagged behind the failure's callback.
        self._refuse_failed_hash(
            read.wait("the list to show it revoked", lambda: read.row(revoked))
        )
        read.wait("the cancel callback", lambda: read.told(lambda each: each.status is revoked))
        if read.chargeable():
            raise StepFailed("it is revoked, yet the gateway calls it chargeable")
        return "revoked, and no longer chargeable"

    @property
    def _return_url(self) -> str:
        return self.settings.merchant_public_url + RETURN_PATH

    @property
    def _id(self) -> GatewayId:
        assert self.state.subscription_id is not None
        return self.state.subscription_id

    def _forget_request(self) -> None:
        self.state.request_id = self.state.signer_code = None
        self.state.save()


def _named(charge: Charge) -> str:
    return charge.tx_hash or "a transaction that is not named"
