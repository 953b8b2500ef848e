"""Everything that can need the operator's hand, each with its remedy."""

from dataclasses import dataclass
from enum import StrEnum


class AlertKind(StrEnum):
    BILLING_HELD = "billing_held"
    CALLBACK_SET_ASIDE = "callback_set_aside"
    CHARGE_FAILED = "charge_failed"
    DUPLICATE_SUBSCRIPTION = "duplicate_subscription"
    GATEWAY_ERROR = "gateway_error"
    JOB_FAILED = "job_failed"
    LOW_GAS = "low_gas"
    OUTCOME_UNKNOWN = "outcome_unknown"
    PRICE_MISMATCH = "price_mismatch"
    RENEWAL_OVERDUE = "renewal_overdue"
    ROW_MISMATCH = "row_mismatch"
    ROWS_UNREADABLE = "rows_unreadable"
    SIGNER_ERROR = "signer_error"
    UNDERPAID = "underpaid"
    UNEXPECTED_PAYMENT = "unexpected_payment"
    UNKNOWN_SUBSCRIPTIONS = "unknown_subscriptions"
    WEBHOOK_FAILING = "webhook_failing"


REMEDIES = {
    AlertKind.BILLING_HELD: "Release the hold when it is safe to charge again.",
    AlertKind.CALLBACK_SET_ASIDE: (
        "Run `paycycle-merchant doctor`, correct the wire profile, then replay the callbacks."
    ),
    AlertKind.CHARGE_FAILED: (
        "Run `paycycle-signer doctor` and remove the cause. The charges are retried by themselves."
    ),
    AlertKind.DUPLICATE_SUBSCRIPTION: (
        "Cancel one of the two, and refund it if need be. Dismiss this if the customer wants both."
    ),
    AlertKind.GATEWAY_ERROR: (
        "Run `paycycle-merchant doctor`. Billing continues by itself once the gateway answers."
    ),
    AlertKind.JOB_FAILED: "Read the traceback in the worker's log. The job keeps trying.",
    AlertKind.LOW_GAS: "Send the chain's native coin to the signer's address.",
    AlertKind.OUTCOME_UNKNOWN: (
        "Look the charge up on the chain and at the gateway. Release it only if it cannot land."
    ),
    AlertKind.PRICE_MISMATCH: (
        "Compare the plan with the gateway's, then accept the one payment, accept the gateway's"
        " price, or retire the plan. Nobody is billed on a plan that has never been paid its price."
    ),
    AlertKind.RENEWAL_OVERDUE: (
        "Access has ended. Check that the gateway calls it chargeable and that the signer works."
    ),
    AlertKind.ROW_MISMATCH: (
        "Compare the plan, chain and user with the gateway's console. It is not billed meanwhile."
    ),
    AlertKind.ROWS_UNREADABLE: "Run `paycycle-merchant doctor` and correct the wire profile.",
    AlertKind.SIGNER_ERROR: "Check that the signer runs, then run `paycycle-signer doctor`.",
    AlertKind.UNDERPAID: (
        "Compare the plan's amount with the gateway's plan, and settle it with the customer."
    ),
    AlertKind.UNEXPECTED_PAYMENT: (
        "Paycycle did not ask for this money. Find out who charged, and refund it if need be."
    ),
    AlertKind.UNKNOWN_SUBSCRIPTIONS: (
        "See `paycycle-merchant import --dry-run`. They are never billed until they are imported."
    ),
    AlertKind.WEBHOOK_FAILING: (
        "Repair the endpoint. Deliveries are retried for three days and can be replayed later."
    ),
}

# Each of these explains why billing has stopped, so only the end of its cause closes it.
# The operator may dismiss any other alert.
NOT_DISMISSIBLE = {
    AlertKind.BILLING_HELD: "it ends with `paycycle-merchant billing release`",
    AlertKind.PRICE_MISMATCH: "accept the payment or the gateway's price, or retire the plan",
    AlertKind.ROW_MISMATCH: "it keeps the subscription from being billed until its row matches",
}


@dataclass(slots=True, kw_only=True)
class Alert:
    """Open until its cause is gone or the operator dismisses it. One per kind and subject."""

    kind: AlertKind
    subject: str
    message: str
    subscription_id: str | None = None
    raised_at: int
