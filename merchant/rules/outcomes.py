"""What a signer's answer means for each attempt in a batch. It can fail one, but never pay one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from merchant.rules import attempts
from merchant.rules.account import Account
from merchant.rules.records import Attempt, AttemptStatus, Fault

Classify = Callable[[str], Fault]

# How our signer's reasons begin when they are about itself or its node, and not about the payer.
_NOT_ABOUT_THE_PAYER = (
    *("not judged", "in flight", "just charged"),
    *("left out of", "the contract refuses the call"),
)


@dataclass(frozen=True, slots=True)
class ItemReport:
    result: str  # pending, charged, failed, skipped or unknown
    reason: str = ""


@dataclass(frozen=True)
class BatchReport:
    """`state` is pending, confirmed, reverted, dropped, skipped, voided or unknown, as our signer
    says it; or refused or unknown, where a request brought no batch."""

    state: str
    hashes: list[str] = field(default_factory=list)
    items: dict[str, ItemReport] = field(default_factory=dict)  # by gateway key
    error: str = ""
    accepted: bool = True  # some node has taken its transaction
    mined: bool = False  # it is in a block, and waits only for finality
    overdue: bool = False
    withdrawn: str | None = None  # why the signer is giving it up: stop, operator or expiry
    fee: int | None = None  # what it cost the signer, in the smallest unit of the chain's coin


class Verdict(NamedTuple):
    status: AttemptStatus
    reason: str = ""
    item_specific: bool = False  # only such a reason can count against the customer
    sent: bool = True

    @property
    def closes(self) -> bool:
        return self.status in (AttemptStatus.FAILED, AttemptStatus.VOIDED)


def verdict(report: BatchReport, gateway_key: str) -> Verdict:
    item = report.items.get(gateway_key, ItemReport("unknown"))
    if item.result == "skipped":
        return Verdict(AttemptStatus.FAILED, item.reason, item_specific=True, sent=False)
    match report.state, item.result:
        case "voided", _:
            return Verdict(AttemptStatus.VOIDED, report.error or "never signed", sent=False)
        case "dropped", _ if report.withdrawn == "stop":
            return Verdict(AttemptStatus.VOIDED, "withdrawn after a stop or a hold")
        case "reverted" | "dropped" | "refused", _:
            # One reason for a whole transaction does not say whose it is. Simulation will.
            return Verdict(AttemptStatus.FAILED, report.error or f"the batch was {report.state}")
        case "confirmed", "failed":
            return Verdict(AttemptStatus.FAILED, item.reason, item_specific=True)
        case "confirmed", "charged":
            return Verdict(AttemptStatus.MINED)
        case "unknown", _:
            return Verdict(AttemptStatus.UNKNOWN)
    return Verdict(AttemptStatus.SENT)


def should_withdraw(report: BatchReport) -> bool:
    """Whether to give up a batch that a stop or a hold touches.

    One that is on its way into a block is left alone, since its other charges are still wanted.
    """
    if report.state != "pending" or report.mined or report.withdrawn:
        return False
    return report.overdue or not report.accepted


def close(account: Account, attempt: Attempt, given: Verdict, classify: Classify) -> None:
    if given.status is AttemptStatus.VOIDED:
        attempts.void(account, attempt, given.reason)
        return
    reason = given.reason or attempt.reason or ""
    alone = given.item_specific and not reason.startswith(_NOT_ABOUT_THE_PAYER)
    attempts.fail(account, attempt, reason, classify(reason) if alone else Fault.OURS, alone=alone)


def may_have_reverted(batch: Sequence[Attempt]) -> bool:
    """Whether the failures that the gateway reported could all be one revert of the whole batch.

    A charge that landed, or two different reasons, show that items were judged one by one.
    """
    sent = [attempt for attempt in batch if attempt.tx_hashes or attempt.closed_at is None]
    reasons = {attempt.reason for attempt in sent if attempt.reason is not None}
    landed = any(attempt.status is AttemptStatus.SUCCEEDED for attempt in sent)
    return len(sent) > 1 and len(reasons) == 1 and not landed
