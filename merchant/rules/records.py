"""What the merchant stores. Times are Unix seconds, and money is in the token's smallest unit.

Lists and dicts in a record are replaced, never changed in place: storage saves what differs from
the values that it loaded.
"""

from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any, Literal

from merchant.rules.actors import ActorType
from merchant.rules.calendar import Interval, IntervalUnit

# Stands for the merchant's own ID of an imported customer, once they are erased.
ERASED_USER = "erased"

# The gateway's IDs are integers, as JSON numbers or strings, and go back in the form they came in.
GatewayId = int | str
Family = Literal["evm", "tvm"]
Metadata = dict[str, Any]


class Status(StrEnum):
    PENDING = "pending"
    TRIALING = "trialing"
    ACTIVE = "active"
    PAST_DUE = "past_due"
    PAUSED = "paused"
    CANCELLED = "cancelled"
    EXPIRED = "expired"


class EndReason(StrEnum):
    REQUESTED = "requested"
    SCHEDULED = "scheduled"
    REVOKED = "revoked"
    LINK_LAPSED = "link_lapsed"
    UNPAID = "unpaid"
    NOT_RENEWED = "not_renewed"
    PLAN_RETIRED = "plan_retired"
    REFUNDED = "refunded"


class AuthorizationStatus(StrEnum):
    LINK_CREATED = "link_created"
    SIGNED = "signed"
    APPROVED = "approved"
    REVOKED = "revoked"
    LAPSED = "lapsed"
    REPLACED = "replaced"
    NOT_NEEDED = "not_needed"  # it stands in for a wallet's in a complimentary subscription


class Change(StrEnum):
    """What approving an authorization does to the schedule."""

    KEEP = "keep"
    BILL_NOW = "bill_now"
    RETAIN_RENEWAL_TIME = "retain_renewal_time"
    PRO_RATA_CREDIT = "pro_rata_credit"


class IntentStatus(StrEnum):
    PENDING = "pending"
    REQUIRES_ACTION = "requires_action"
    PROCESSING = "processing"
    SUCCEEDED = "succeeded"
    FAILED = "failed"
    CANCELLED = "cancelled"


class AttemptStatus(StrEnum):
    CLAIMED = "claimed"  # the signer has not answered yet
    SENT = "sent"
    MINED = "mined"  # the signer saw the charge; only the gateway can call it paid
    UNKNOWN = "unknown"
    SUCCEEDED = "succeeded"
    FAILED = "failed"
    VOIDED = "voided"  # certainly never signed
    RELEASED = "released"  # the operator declared that it will not land


class Fault(StrEnum):
    BALANCE = "balance"
    ALLOWANCE = "allowance"
    OURS = "ours"
    UNEXPLAINED = "unexplained"  # dunned, although no reason points to the customer


class Source(StrEnum):
    """Where a grant came from."""

    PAYMENT = "payment"
    TRIAL = "trial"
    CREDIT = "credit"
    GIFT = "gift"
    APPROVAL = "approval"  # holds no time: it starts the wait for a first payment


class ChainCheck(StrEnum):
    UNCHECKED = "unchecked"
    CONFIRMED = "confirmed"
    CONTRADICTED = "contradicted"


class BatchStatus(StrEnum):
    SENDING = "sending"
    TRACKING = "tracking"  # our signer holds it and has no final word yet
    CONFIRMED = "confirmed"  # the transaction succeeded, and the gateway has yet to report on it
    UNTRACKED = "untracked"  # only the gateway can tell what became of it
    CLOSED = "closed"


@dataclass(slots=True, kw_only=True)
class Product:
    id: str
    name: str
    description: str | None = None
    for_sale: bool = False  # it has a public checkout
    customer_can_change_plan: bool = False
    metadata: Metadata = field(default_factory=dict)
    archived: bool = False
    created_at: int


@dataclass(slots=True, kw_only=True)
class Plan:
    id: str
    product_id: str | None = None
    name: str
    gateway_plan_id: GatewayId
    chain_id: GatewayId
    chain_family: Family
    amount: int
    currency: str
    decimals: int
    interval_unit: IntervalUnit | None = None
    interval_count: int = 1
    trial_days: int = 0
    retry_days: list[int] = field(default_factory=lambda: [1, 3, 7])
    grace_days: int = 3
    quota: int | None = None
    over_quota: Literal["block", "allow"] = "block"
    features: list[str] = field(default_factory=list)
    activate_on: Literal["payment", "approval"] = "payment"
    max_wait_days: int = 14
    on_unpaid: Literal["expire", "keep"] = "expire"
    customer_can_pause: bool = False
    one_trial_per_wallet: bool = False
    # The most that it was paid above its price before such payments held billing.
    overpaid_amount: int | None = None
    retired: bool = False  # it is never charged again
    metadata: Metadata = field(default_factory=dict)
    archived: bool = False
    created_at: int

    @property
    def interval(self) -> Interval | None:
        return Interval(self.interval_unit, self.interval_count) if self.interval_unit else None

    @property
    def product_key(self) -> str:
        """What it is a subscription to. A plan with no product is a product of its own."""
        return self.product_id or self.id


@dataclass(slots=True, kw_only=True)
class Customer:
    id: str
    external_id: str | None = None
    payer_key: str | None = None  # the agent and the human of `payer_info`, as a JSON pair
    email: str | None = None
    email_key: str | None = None  # what an address that is not ASCII is looked up by
    name: str | None = None
    phone: str | None = None
    erased_at: int | None = None
    link_version: int = 0  # counting it up ends every link that can act for the customer
    metadata: Metadata = field(default_factory=dict)
    archived: bool = False
    created_at: int


@dataclass(slots=True, kw_only=True)
class Authorization:
    """One subscription at the gateway: a wallet's consent to be charged for one plan."""

    id: str
    subscription_id: str
    plan_id: str
    status: AuthorizationStatus = AuthorizationStatus.LINK_CREATED
    change: Change = Change.KEEP
    gateway_key: str  # the gateway's ID in plain decimal, for look-ups
    gateway_id: GatewayId
    gateway_user_id: str
    user_hash: str | None = None
    wallet: str | None = None
    link_url: str | None = None
    link_expires_at: int | None = None
    approved_at: int | None = None
    next_pay_time: int | None = None  # as the gateway last gave it
    charged_until: int | None = None  # the next pay time that followed the latest charge
    last_tx_hash: str | None = None
    needs_approval: bool = False  # the price has turned out higher than the payer was told
    from_checkout: bool = False  # made for a visitor, who may have typed anyone's address
    reference: str | None = None  # from the checkout's URL
    offered_until: int | None = None  # until then a lasting link offers these terms again
    created_at: int


@dataclass(slots=True, kw_only=True)
class Subscription:
    id: str
    customer_id: str
    plan_id: str
    authorization_id: str
    status: Status = Status.PENDING
    former_status: Status | None = None  # what reactivating returns to

    schedule: int = 1  # counts up whenever the calendar starts afresh
    anchor: int | None = None  # None until the schedule's first payment sets it
    due_at: int | None = None
    # Copied from the grants, so that a list needs none: where they end, and where the trial does.
    paid_through: int | None = None
    trial_end: int | None = None
    trial_key: str | None = None  # the product, or else the plan, whose one trial this used
    first_intent_id: str | None = None
    intent_id: str | None = None  # the latest

    complimentary: bool = False  # it is given away, and never billed
    auto_renew: bool = True
    cancel_at: int | None = None
    cancelled_at: int | None = None
    cancelled_by: ActorType | None = None
    effective_end: int | None = None
    end_reason: EndReason | None = None
    resume_at: int | None = None

    failed_at: int | None = None  # the first failure of the present run of dunning
    fault: Fault | None = None
    retry_count: int = 0
    next_retry_at: int | None = None
    retry_requested: bool = False
    backoffs: int = 0  # failures in a row that were not the customer's
    backoff_until: int | None = None
    # The first batch in which it failed for no known reason, while the fault may still be ours.
    doubt_batch_id: str | None = None

    disputed_amount: int | None = None  # of a payment on this plan that awaits a decision
    duplicate_known: bool = False  # it has been alerted as billed beside another
    duplicate_allowed: bool = False  # it was asked for with an explicit `if_subscribed: "allow"`
    auto_pay_limit: int | None = None
    platform_fee_amount: int | None = None
    quota_used: int = 0
    quota_window: int | None = None  # the start of the period in which `quota_used` was counted
    return_url: str | None = None
    metadata: Metadata = field(default_factory=dict)

    # The due time for which each notice was last given.
    reminded_for: int | None = None
    overdue_for: int | None = None
    # Derived on every save, so that the worker finds its work by index.
    wake_at: int | None = None
    bill_at: int | None = None

    # What the newest event said: its number, its time, and the access that it showed.
    sequence: int = 0
    updated_at: int | None = None
    announced_access: list[Any] | None = None
    erased: bool = False  # its customer has been erased
    created_at: int

    @property
    def may_be_our_fault(self) -> bool:
        """Whether it is in dunning for a failure that has not been shown to be the payer's."""
        return self.fault is Fault.UNEXPLAINED and self.doubt_batch_id is not None


@dataclass(slots=True, kw_only=True)
class Grant:
    """Time on a plan, with that plan's features and quota."""

    id: str
    subscription_id: str
    number: int  # a subscription's grants follow one another in this order
    plan_id: str
    source: Source
    start: int
    end: int | None  # a one-time purchase has none
    prorated: bool = False  # a part of an interval gives that part of the plan's quota
    extends_trial: bool = False  # a gift to someone who was on trial
    value: int = 0  # what it is worth towards another plan, in this plan's token
    payment_id: str | None = None
    renews_at: int | None = None  # by when the contract allows the charge after this payment
    cut_at: int | None = None
    cut_by: str | None = None  # the grant that took its place
    superseded_at: int | None = None  # from then on it is loaded only with the history

    @property
    def until(self) -> int | None:
        return self.end if self.cut_at is None else self.cut_at

    @property
    def is_trial(self) -> bool:
        return self.source is Source.TRIAL or self.extends_trial


@dataclass(slots=True, kw_only=True)
class Intent:
    """The one payment wanted for a period. A schedule's first has no period until it is paid."""

    id: str
    subscription_id: str
    plan_id: str
    schedule: int
    status: IntentStatus = IntentStatus.PENDING
    amount: int
    amount_received: int = 0
    period_start: int | None = None
    period_end: int | None = None
    approved: bool = False  # by an explicit pay call
    tx_hash: str | None = None
    created_at: int


@dataclass(slots=True, kw_only=True)
class Attempt:
    id: str
    subscription_id: str
    intent_id: str
    authorization_id: str
    batch_id: str
    status: AttemptStatus = AttemptStatus.CLAIMED
    cycle: int | None  # the gateway's next pay time when it was claimed
    tx_hashes: list[str] = field(default_factory=list)  # the last is the one to show
    reason: str | None = None  # on an open attempt: a failure that the gateway reported
    fault: Fault | None = None
    created_at: int
    closed_at: int | None = None


@dataclass(slots=True, kw_only=True)
class Batch:
    """One request to the signer. Its ID is the `requestId`."""

    id: str
    chain_id: str
    signer_kind: str
    size: int
    status: BatchStatus = BatchStatus.SENDING
    tx_hashes: list[str] = field(default_factory=list)
    sent_at: float  # real time, like `check_at`
    check_at: float | None
    created_at: int
    # Which journal the signer kept, and how far it had come, before this was sent.
    journal_id: str | None = None
    journal_sequence: int | None = None
    chain_check_at: int | None = None  # when its transfers are next compared with the books
    # What the signer paid for its transaction, in the smallest unit of the chain's coin.
    fee: int | None = None
    fee_coin: str | None = None
    fee_decimals: int | None = None
    fee_pending: bool = True  # the signer is still to be asked


@dataclass(slots=True, kw_only=True)
class Payment:
    """Money that the gateway says has moved."""

    id: str
    subscription_id: str
    authorization_id: str
    plan_id: str
    intent_id: str | None = None  # None if it bought nothing
    amount: int
    amount_refunded: int = 0  # the sum of its refunds that are not voided
    platform_fee_amount: int | None = None
    tx_hash: str
    next_pay_time: int | None
    # Only a callback carries the amount. The others are booked at the plan's.
    source: Literal["callback", "poll", "import"]
    disputed: bool = False  # it differs from the plan's price, and nobody has decided on it yet
    chain_check: ChainCheck = ChainCheck.UNCHECKED
    chain_check_at: int | None = None  # when it is next compared with the chain
    voided_at: int | None = None
    receipt_number: int | None = None  # given by the worker, moments after it is booked
    created_at: int


@dataclass(slots=True, kw_only=True)
class Refund:
    """Money that the merchant says they have sent back to a payment's wallet."""

    id: str
    payment_id: str
    subscription_id: str
    plan_id: str
    amount: int
    tx_hash: str | None = None
    reason: str | None = None
    chain_check: ChainCheck = ChainCheck.UNCHECKED
    chain_check_at: int | None = None  # when it is next compared with the chain
    voided_at: int | None = None
    created_at: int


@dataclass(slots=True, kw_only=True)
class ReadingSource:
    """A token and a spender on one chain, and whether charges bear out what is read there."""

    id: str
    chain_id: int
    currency: str
    token: str
    spender: str
    network: str
    # Charges that succeeded from a wallet that had just read as funded, and as short.
    agreed: int = 0
    disagreed: int = 0
    misread: Fault | None = None  # what the last of the latter seemed to lack

    @property
    def trusted(self) -> bool:
        return self.agreed > self.disagreed


@dataclass(slots=True, kw_only=True)
class Reading:
    """The latest look at the wallet of the subscription with this ID."""

    id: str
    authorization_id: str = ""
    source_id: str = ""
    network: str = ""
    trusted: bool = False
    block: int = 0
    read_at: int = 0
    # Both are None if the token did not give both.
    balance: int | None = None
    allowance: int | None = None
    needed: int = 0  # for the next charge, and the wallet's others up to then
    shortfall: Fault | None = None  # why the wallet's share for this charge is too little
    batch_id: str | None = None  # of the charge that was sent on this reading
    outdated: bool = False  # a payment has been made since

    # These carry over from one reading to the next.
    was_short: bool = False  # since it was last charged or tried
    warned_from: int | None = None  # the start of the lead in which the payer was last warned
    retried_for: int | None = None  # the `failed_at` for which a reading last brought a retry
