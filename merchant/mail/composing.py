"""Making a queued message when its turn comes, from what is true by then."""

from typing import NamedTuple

from merchant import mail_settings
from merchant.mail import facts, mime
from merchant.mail.facts import Facts
from merchant.mail.rendering import Renderer
from merchant.mail.smtp import Refused
from merchant.mail_settings import Mailbox
from merchant.receipts import reading
from merchant.rules import mail as rules
from merchant.rules.calendar import DAY
from merchant.rules.mail import MailKind
from merchant.rules.records import Customer, Subscription
from merchant.settings import Settings
from merchant.storage import accounts, mail
from merchant.storage.records import Message
from merchant.storage.tables import messages
from merchant.storage.transaction import Transaction

# Of one kind about one subscription, so that cancelling over and over cannot flood a mailbox.
MOST_NOTICES_A_DAY = 5
# Whoever asked for a portal link has long stopped waiting for it.
PORTAL_LINK_PATIENCE = DAY


class Stale(Exception):
    """It is not to be sent. The text says why."""


class NotYet(Exception):
    """What it has to say is not known yet."""


class Composed(NamedTuple):
    recipient: str
    content: bytes


def addressee(tx: Transaction, message: Message) -> Customer:
    customer = tx.get(Customer, message.customer_id)
    if not (customer and customer.email):
        raise Stale("the customer has no address any more")
    return customer


def compose(
    tx: Transaction,
    settings: Settings,
    renderer: Renderer,
    message: Message,
    customer: Customer,
    now: int,
) -> Composed:
    if not (settings.mail_sender and settings.sends(message.kind)):
        raise Stale("this message was switched off")
    # A message that was queued before that time is still sent: mail was on when it was queued.
    if message.occurred_at < (mail.since(tx) or 0) <= message.created_at:
        raise Stale("it is about the time before mail was turned on, or before a restore")
    known = _facts(tx, settings, message, customer, now)
    try:
        recipient = Mailbox(customer.name, mail_settings.address(customer.email or ""))
    except ValueError as error:
        raise Refused(f"the address {error}") from None
    sender = Mailbox(settings.mail_sender.name or known.seller_name, settings.mail_sender.address)
    letter = renderer.render(message.kind, known)
    content = mime.encode(letter, message.id, sender, recipient, _reply_to(known))
    return Composed(recipient.address, content)


def _facts(
    tx: Transaction, settings: Settings, message: Message, customer: Customer, now: int
) -> Facts:
    if message.kind is MailKind.PORTAL_LINK:
        if customer.email != message.recipient:
            raise Stale("the customer's address has changed since it was asked for")
        if now > message.created_at + PORTAL_LINK_PATIENCE:
            raise Stale("it was asked for over a day ago")
        return facts.of_customer(settings, customer, now)
    if message.kind is MailKind.RECEIPT:
        if (issued := reading.read(tx, message.occasion)) is None:
            raise NotYet
        if issued.payment.voided_at is not None:
            raise Stale("the payment was voided")
        return facts.of_receipt(settings, issued)
    if (subscription := tx.get(Subscription, message.subscription_id)) is None:
        raise Stale("the subscription is gone")
    account = accounts.read(tx, subscription.id, now)
    _require_latest(tx, message, now)
    if not rules.is_true(account, message.kind, message.occasion):
        raise Stale("it was no longer true")
    if rules.is_in_doubt(account, message.kind):
        raise NotYet
    return facts.of_subscription(tx, settings, customer, account)


def _require_latest(tx: Transaction, message: Message, now: int) -> None:
    alike = messages.c.subscription_id == message.subscription_id, messages.c.kind == message.kind
    if tx.count(messages, *alike, messages.c.id > message.id):
        raise Stale("a later notice took its place")
    if tx.count(messages, *alike, messages.c.sent_at > now - DAY) >= MOST_NOTICES_A_DAY:
        raise Stale(f"{MOST_NOTICES_A_DAY} like it were sent within a day")


def _reply_to(known: Facts) -> str | None:
    try:
        address = mail_settings.address(known.support_email)
    except ValueError:
        return None
    return address if address.isascii() else None  # or every message would need SMTPUTF8
