"""Made-up facts for each message, to preview it and to try a template. No link here works."""

from dataclasses import replace
from typing import Any

from merchant.links import MAILED_SECONDS
from merchant.mail.facts import Facts, of_seller
from merchant.rules.calendar import DAY
from merchant.rules.mail import MailKind
from merchant.settings import Settings
from merchant.wording import plain_date


def sample(settings: Settings, kind: MailKind, now: int) -> Facts:
    def day(ahead: int) -> str:
        return plain_date(now + ahead * DAY)

    person = replace(
        of_seller(settings),
        customer_name="Sample Customer",
        customer_email="customer@example.com",
        link="https://example.com/sample-link",
        link_expires="" if kind is MailKind.RECEIPT else plain_date(now + MAILED_SECONDS),
    )
    if kind is MailKind.PORTAL_LINK:
        return person
    subscriber = replace(
        person,
        plan="Pro",
        price="" if kind is MailKind.RECEIPT else "29.99 USDT per month",
        amount="29.99 USDT",
        network="TRON",
        wallet="TSampleWallet".ljust(34, "0"),
    )
    particulars: dict[MailKind, dict[str, Any]] = {
        MailKind.WELCOME: {"status": "active", "next_payment": day(30), "access_until": day(30)},
        MailKind.RECEIPT: {
            "receipt_number": "1024",
            "date": day(0),
            "period": f"{day(0)} to {day(30)}",
            "tx_hash": "0123456789abcdef" * 4,
            "seller_details": ", ".join(settings.merchant_receipt_details),
        },
        MailKind.TRIAL_ENDING: {"status": "trialing", "trial_end": day(3), "next_payment": day(3)},
        MailKind.FUNDS_LOW: {
            "status": "active",
            "next_payment": day(3),
            "missing_balance": "19.99 USDT",
        },
        MailKind.PAYMENT_FAILED: {
            "status": "past_due",
            "cause": "balance",
            "missing_balance": "19.99 USDT",
            "next_payment": day(1),
            "access_until": day(3),
        },
        MailKind.ACCESS_ENDED: {
            "status": "past_due",
            "cause": "balance",
            "next_payment": day(4),
            "access_ended": "yes",
        },
        MailKind.CANCELLED: {"status": "cancelled", "cause": "requested", "access_until": day(12)},
    }
    return replace(subscriber, **particulars[kind])
