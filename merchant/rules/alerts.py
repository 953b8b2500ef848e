"""Everything that can need the operator's hand, each with its remedy."""

from dataclasses import dataclass
from enum import StrEnum


class AlertKind(StrEnum):
    BILLING_HELD = "billing_held"
    CALLBACK_SET_ASIDE = "callback_set_aside"
    CALLBACKS_WAITING = "callbacks_waiting"
    CHARGE_FAILED = "charge_failed"
    CHARGES_WAITING = "charges_waiting"
    CHECKOUT_LIMIT = "checkout_limit"
    CLOCK_SKEW = "clock_skew"
    DATABASE_FAILING = "database_failing"
    DUPLICATE_SUBSCRIPTION = "duplicate_subscription"
    FEES_RUNNING_OUT = "fees_running_out"
    GATEWAY_ERROR = "gateway_error"
    JOB_FAILED = "job_failed"
    JOB_LATE = "job_late"
    LINK_FAILED = "link_failed"
    LOW_GAS = "low_gas"
    MAIL_FAILING = "mail_failing"
    MAIL_REFUSED = "mail_refused"
    NOT_BILLED = "not_billed"
    NOTIFICATION_FAILING = "notification_failing"
    OUTCOME_UNKNOWN = "outcome_unknown"
    PAYMENT_CONTRADICTED = "payment_contradicted"
    PLAN_MISMATCH = "plan_mismatch"
    PRICE_MISMATCH = "price_mismatch"
    PROFILE_MISMATCH = "profile_mismatch"
    READER_FAILING = "reader_failing"
    RECORD_SET_ASIDE = "record_set_aside"
    REFUND_MISMATCH = "refund_mismatch"
    RENEWAL_OVERDUE = "renewal_overdue"
    ROW_MISMATCH = "row_mismatch"
    ROWS_UNREADABLE = "rows_unreadable"
    SIGNER_ERROR = "signer_error"
    UNDERPAID = "underpaid"
    UNEXPECTED_PAYMENT = "unexpected_payment"
    UNKNOWN_SUBSCRIPTIONS = "unknown_subscriptions"
    UNREPORTED_TRANSFER = "unreported_transfer"
    WEBHOOK_FAILING = "webhook_failing"
    WORKER_STOPPED = "worker_stopped"


# The most urgent first.
TITLES = {
    AlertKind.DATABASE_FAILING: "The database is failing",
    AlertKind.WORKER_STOPPED: "The worker is not running",
    AlertKind.CLOCK_SKEW: "The clock is wrong",
    AlertKind.BILLING_HELD: "Billing is on hold",
    AlertKind.OUTCOME_UNKNOWN: "Charges with an unknown outcome",
    AlertKind.PRICE_MISMATCH: "The gateway charged another price than the plan has",
    AlertKind.PAYMENT_CONTRADICTED: "The chain does not show payments that the gateway reported",
    AlertKind.UNREPORTED_TRANSFER: "Payers were charged, and the gateway has not said so",
    AlertKind.SIGNER_ERROR: "The signer has a problem",
    AlertKind.GATEWAY_ERROR: "The gateway is failing",
    AlertKind.LOW_GAS: "The signer is low on gas",
    AlertKind.FEES_RUNNING_OUT: "The signer cannot pay for the coming charges",
    AlertKind.CHARGE_FAILED: "Charges are failing on our side",
    AlertKind.JOB_FAILED: "A job is failing",
    AlertKind.JOB_LATE: "A job is late",
    AlertKind.CALLBACKS_WAITING: "Callbacks are not being applied",
    AlertKind.CHARGES_WAITING: "Charges have waited too long",
    AlertKind.RECORD_SET_ASIDE: "Records were set aside",
    AlertKind.CALLBACK_SET_ASIDE: "Callbacks were set aside",
    AlertKind.ROWS_UNREADABLE: "The gateway's rows cannot be read",
    AlertKind.PROFILE_MISMATCH: "The gateway does not behave as the wire profile says",
    AlertKind.NOT_BILLED: "Subscriptions are due but cannot be billed",
    AlertKind.LINK_FAILED: "Links cannot be made",
    AlertKind.CHECKOUT_LIMIT: "Visitors are being turned away",
    AlertKind.PLAN_MISMATCH: "Plans contradict the gateway",
    AlertKind.ROW_MISMATCH: "The gateway's records differ from ours",
    AlertKind.RENEWAL_OVERDUE: "Renewals are overdue",
    AlertKind.DUPLICATE_SUBSCRIPTION: "Customers are billed twice for one product",
    AlertKind.REFUND_MISMATCH: "Refunds do not match the chain or their payment",
    AlertKind.UNDERPAID: "Payments fell short",
    AlertKind.UNEXPECTED_PAYMENT: "Unexpected payments",
    AlertKind.UNKNOWN_SUBSCRIPTIONS: "The gateway has subscriptions that we do not",
    AlertKind.READER_FAILING: "Wallets cannot be read",
    AlertKind.WEBHOOK_FAILING: "Webhooks are failing",
    AlertKind.MAIL_FAILING: "Mail to customers is failing",
    AlertKind.MAIL_REFUSED: "Mail to a customer was refused",
    AlertKind.NOTIFICATION_FAILING: "Alerts are not reaching people",
}

REMEDIES = {
    AlertKind.BILLING_HELD: "Release the hold when it is safe to charge again.",
    AlertKind.CALLBACK_SET_ASIDE: (
        "Run `paycycle-merchant doctor`, correct the wire profile, then replay the callbacks."
    ),
    AlertKind.CALLBACKS_WAITING: (
        "Check that the worker runs, and read its log. The callbacks are stored, so none is lost."
    ),
    AlertKind.CHARGE_FAILED: (
        "Run `paycycle-signer doctor` and remove the cause. The charges are retried by themselves."
    ),
    AlertKind.CHARGES_WAITING: (
        "Run `paycycle-merchant doctor`, and check that the gateway lists them as chargeable."
    ),
    AlertKind.CHECKOUT_LIMIT: (
        "If they are real buyers, change the setting that is named and restart. If it is a flood,"
        " block it at your proxy."
    ),
    AlertKind.CLOCK_SKEW: (
        "Set the host's clock and turn on NTP. Billing then continues by itself."
    ),
    AlertKind.DATABASE_FAILING: (
        "Check that the database runs, accepts writes and has disk space. Billing then continues."
    ),
    AlertKind.DUPLICATE_SUBSCRIPTION: (
        "Cancel one of the two, and refund it if need be. Dismiss this if the customer wants both."
    ),
    AlertKind.FEES_RUNNING_OUT: (
        "Send the chain's native coin to the signer's address. On TRON, more energy also does."
    ),
    AlertKind.GATEWAY_ERROR: (
        "Run `paycycle-merchant doctor`. Billing continues by itself once the gateway answers."
    ),
    AlertKind.JOB_FAILED: "Read the traceback in the worker's log. The job keeps trying.",
    AlertKind.JOB_LATE: (
        "Read the worker's log, and restart the worker if the job does not finish."
    ),
    AlertKind.LINK_FAILED: (
        "Compare the plan with the gateway's, and see [request], [extra.*] and [link] in the wire"
        " profile. The next link that is made closes this."
    ),
    AlertKind.LOW_GAS: "Send the chain's native coin to the signer's address.",
    AlertKind.MAIL_FAILING: (
        "Run `paycycle-merchant doctor`. No message is lost meanwhile, and billing goes on."
    ),
    AlertKind.MAIL_REFUSED: (
        "Read the server's reply on the Mail page, correct the address, and send it again."
    ),
    AlertKind.NOT_BILLED: (
        "Look one up in the gateway's console, and run `paycycle-merchant doctor`. They are billed"
        " once the cause is gone."
    ),
    AlertKind.NOTIFICATION_FAILING: (
        "Check the URL and the service behind it. Sending is retried by itself."
    ),
    AlertKind.OUTCOME_UNKNOWN: (
        "Look the charge up on the chain and at the gateway. Release it only if it cannot land."
    ),
    AlertKind.PAYMENT_CONTRADICTED: (
        "Look the transaction up, and ask the vendor. If the money did not move, void the payment."
        " Until then the customer keeps what it bought."
    ),
    AlertKind.PLAN_MISMATCH: (
        "Create the plan again with the gateway's values, and archive this one."
    ),
    AlertKind.PROFILE_MISMATCH: (
        "Run `paycycle-merchant doctor`, correct the wire profile, and restart."
    ),
    AlertKind.PRICE_MISMATCH: (
        "Compare the plan with the gateway's, then accept the one payment, accept the gateway's"
        " price, or retire the plan. Nobody is billed on a plan that has never been paid its price."
    ),
    AlertKind.READER_FAILING: (
        "Run `paycycle-merchant doctor`. Billing goes on, but nobody is warned of low funds, and no"
        " payment is checked against the chain."
    ),
    AlertKind.RECORD_SET_ASIDE: (
        "Read the cause in the worker's log. Each is tried again, and the others carry on."
    ),
    AlertKind.REFUND_MISMATCH: (
        "Look the transaction up. If the refund was recorded wrongly, void it on the payment's"
        " refund page and record it again."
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
    AlertKind.UNREPORTED_TRANSFER: (
        "Give the vendor the transaction's hash: the payment is booked once the gateway reports it."
        " Do not release its batch. If the customer was charged again, refund one of the two."
    ),
    AlertKind.WEBHOOK_FAILING: (
        "Repair the endpoint. Deliveries are retried for three days and can be replayed later."
    ),
    AlertKind.WORKER_STOPPED: (
        "Start `paycycle-merchant worker`. Until then nothing is charged or confirmed."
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
