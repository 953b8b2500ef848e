"""What a message may say, as plain text. These are the variables of every template."""

import re
from dataclasses import dataclass, replace

from merchant import links, wording
from merchant.receipts.links import receipt_url
from merchant.receipts.reading import Issued
from merchant.rules import access, funds, schedule, states
from merchant.rules.account import Account
from merchant.rules.mail import has_lost_access
from merchant.rules.records import Customer, EndReason, Product, Status
from merchant.seller import Seller
from merchant.settings import Settings
from merchant.storage import chains
from merchant.storage.transaction import Transaction

# Line breaks and other controls, and the marks that would reverse the text that follows a name.
_UNSAFE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]+")


@dataclass(frozen=True, kw_only=True)
class Facts:
    """One that does not apply to a message is empty."""

    seller_name: str
    support_email: str
    shop_url: str
    logo_url: str
    color: str
    customer_name: str = ""
    customer_email: str = ""
    link: str = ""
    link_expires: str = ""
    new_link_url: str = ""

    plan: str = ""
    price: str = ""
    amount: str = ""
    network: str = ""
    wallet: str = ""
    status: str = ""
    cause: str = ""
    trial_end: str = ""
    next_payment: str = ""
    access_until: str = ""
    access_ended: str = ""
    missing_balance: str = ""
    missing_allowance: str = ""

    receipt_number: str = ""
    date: str = ""
    period: str = ""
    tx_hash: str = ""
    seller_details: str = ""
    changes: str = ""


def one_line(text: str) -> str:
    return _UNSAFE.sub(" ", text).strip()


def of_seller(settings: Settings) -> Facts:
    seller = Seller.of(settings)
    return Facts(
        seller_name=seller.name,
        support_email=seller.support_email or "",
        shop_url=seller.shop_url or "",
        logo_url=seller.logo_url or "",
        color=seller.color,
        new_link_url=f"{settings.merchant_public_url}/portal"
        if settings.sends("portal_link")
        else "",
    )


def of_customer(settings: Settings, customer: Customer, now: int) -> Facts:
    link = links.portal_link(settings, customer, now, links.MAILED_SECONDS)
    return replace(
        of_seller(settings),
        customer_name=customer.name or "",
        customer_email=customer.email or "",
        link=link.url,
        link_expires=_date(link.expires_at),
    )


def of_subscription(
    tx: Transaction, settings: Settings, customer: Customer, account: Account
) -> Facts:
    subscription, plan, outlook = account.subscription, account.plan, funds.outlook(account)
    product = tx.get(Product, plan.product_id) if plan.product_id else None
    balance, allowance = (outlook.missing_balance, outlook.missing_allowance) if outlook else (0, 0)
    network = outlook and outlook.reading.network
    had_access = Status.PENDING not in (subscription.status, subscription.former_status)
    return replace(
        of_customer(settings, customer, account.now),
        plan=wording.item(product.name if product else None, plan.name),
        price="" if subscription.complimentary else wording.price(plan),
        amount="" if subscription.complimentary else wording.money(plan.amount, plan),
        network=network or wording.network(settings, chains.known(tx), plan),
        wallet=account.authorization.wallet or "",
        status=subscription.status,
        cause=_cause(account),
        trial_end=_date(subscription.trial_end),
        next_payment=_date(schedule.next_payment_at(subscription)),
        access_until=_date(access.access_of(account).until),
        access_ended="yes" if had_access and has_lost_access(account) else "",
        missing_balance=wording.money(balance, plan) if balance else "",
        missing_allowance=wording.money(allowance, plan) if allowance else "",
    )


def of_receipt(settings: Settings, issued: Issued) -> Facts:
    """Receipts get forwarded, so nothing here opens the portal."""
    receipt = issued.receipt
    return replace(
        of_seller(settings),
        customer_name=receipt.buyer_name or "",
        customer_email=receipt.buyer_email or "",
        link=receipt_url(settings, receipt.id),
        plan=issued.item,
        amount=issued.amount,
        network=issued.network,
        wallet=receipt.wallet or "",
        receipt_number=str(receipt.number),
        date=_date(receipt.paid_at),
        period=issued.period or "",
        tx_hash=receipt.tx_hash,
        seller_details=", ".join(issued.seller["lines"]) if issued.seller else "",
        changes=" ".join(issued.changes),
    )


def _cause(account: Account) -> str:
    """Why it ended, or why it is not paid."""
    subscription = account.subscription
    is_unpaid = subscription.status in states.LIVE or subscription.end_reason is EndReason.UNPAID
    if not is_unpaid:
        return subscription.end_reason or ""
    if subscription.status is Status.PAUSED:
        return "paused"
    if schedule.held_intent(account):
        return "needs_approval"
    if subscription.fault and not subscription.may_be_our_fault:
        return subscription.fault
    return "delayed" if (subscription.due_at or account.now + 1) <= account.now else ""


def _date(time: int | None) -> str:
    return "" if time is None else wording.plain_date(time)
