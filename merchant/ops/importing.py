"""Adopting the subscriptions that exist at the gateway and not here."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Literal, NamedTuple

from sqlalchemy.exc import DBAPIError

from merchant import catalog
from merchant.context import Context
from merchant.gateway import wire
from merchant.gateway.client import Page
from merchant.gateway.profile import Profile
from merchant.ops import adoption
from merchant.ops.errors import OpsError
from merchant.rules import endings, schedule, states, timeline
from merchant.rules.account import Account
from merchant.rules.calendar import iso
from merchant.rules.facts import Report, gateway_key
from merchant.rules.ids import new_id
from merchant.rules.records import (
    Authorization,
    AuthorizationStatus,
    Customer,
    EndReason,
    Plan,
    Subscription,
)
from merchant.storage import accounts, controls, gateway_users, mail, tallies, timers
from merchant.storage.database import describe
from merchant.storage.outages import is_outage
from merchant.storage.transaction import Transaction
from paycycle.config import open_text

# Small enough that one transaction keeps a callback waiting for a moment only.
ROWS_PER_TRANSACTION = 100
IDS_SHOWN = 20
# After a `#`: a word with a digit in it that follows at once, or a number that stands alone.
_LOOKS_LIKE_AN_ID = re.compile(r"""[\w-]*\d|\s*\d+["',;\s]*$""")


@dataclass(frozen=True)
class Options:
    dry_run: bool = False
    only: Collection[str] = ()  # gateway keys
    cancelled: Collection[str] = ()
    plan_ids: Collection[str] = ()
    not_before: int = 0


class Outcome(NamedTuple):
    result: Literal["adopted", "known", "inactive", "skipped"]
    gateway_id: str | None
    detail: str = ""
    due_now: bool = False


class _Skip(Exception):
    pass


def run(context: Context, options: Options) -> Iterator[Outcome]:
    """Each row's outcome, once it is stored. A second run takes up what the first left."""
    with context.database.read() as tx:
        plans = [tx.require(Plan, id) for id in options.plan_ids] or tx.find(Plan)
    importer, seen = _Importer(plans, options), set[str]()
    transaction = context.database.read if options.dry_run else context.database.write

    def take(rows: Sequence[Report]) -> list[Outcome]:
        """A row that the database refuses is skipped, and the others are stored without it."""
        try:
            with transaction() as tx:
                return importer.take(tx, rows, context.clock.now())
        except DBAPIError as error:
            if is_outage(error):
                raise
            if len(rows) == 1:
                return [Outcome("skipped", rows[0].key, f"the database says: {describe(error)}")]
        return [outcome for row in rows for outcome in take([row])]

    for page in _checked_pages(context, options):
        yield from (Outcome("skipped", None, str(error)) for error in page.errors)
        # A list that grows while it is paged repeats rows.
        fresh = {row.key: row for row in page.rows if row.key not in seen}
        seen.update(fresh)
        rows = [row for key, row in fresh.items() if not options.only or key in options.only]
        for start in range(0, len(rows), ROWS_PER_TRANSACTION):
            yield from take(rows[start : start + ROWS_PER_TRANSACTION])
    if not options.dry_run:
        with context.database.write() as tx:
            controls.put(tx, controls.WHOLE_LIST, None)
            timers.hasten(tx, "reconcile")  # which closes the alert about unknown subscriptions
            timers.hasten(tx, "tally")


def _checked_pages(context: Context, options: Options) -> Iterable[Page[Report]]:
    """A mistyped ID stops the import before it stores anything: the one meant would be billed."""
    if not (options.only or options.cancelled):
        return context.gateway.subscriptions()
    pages = list(context.gateway.subscriptions())
    listed = {row.key for page in pages for row in page.rows}
    unreadable = [error for page in pages for error in page.errors]
    for option, keys in (("--cancelled", options.cancelled), ("--only", options.only)):
        if unknown := sorted(set(keys) - listed, key=lambda key: (len(key), key)):
            more = f" and {len(unknown) - IDS_SHOWN} more" if len(unknown) > IDS_SHOWN else ""
            hint = f". Some rows cannot be read: {unreadable[0]}" if unreadable else ""
            raise OpsError(
                f"{option} names {', '.join(unknown[:IDS_SHOWN])}{more}, which the gateway does not"
                f" list; nothing was imported{hint}"
            )
    return pages


def read_ids(path: Path, profile: Profile) -> set[str]:
    """Gateway IDs, one to a line. `#` starts a comment."""
    keys = set()
    with open_text(path) as lines:
        for number, line in enumerate(lines, 1):
            before, _, comment = line.partition("#")
            source, text = f"{path}: line {number}", before.strip().strip("\"',; ")
            in_place_of_an_id = not text or before.rstrip(" \t\"'").endswith((",", ";"))
            if in_place_of_an_id and _LOOKS_LIKE_AN_ID.match(comment):
                # Taken for a comment, it would leave a customer who has cancelled to be billed.
                raise OpsError(
                    f"{source}: {line.strip()!a:.80} could be an ID or a comment;"
                    " remove the # or, to leave the line out, delete it"
                )
            if text:
                keys.add(parse_id(text, source, profile))
    return keys


def parse_id(text: str, source: str, profile: Profile) -> str:
    try:
        return gateway_key(wire.id_reader(profile)(text))
    except ValueError:
        raise OpsError(f"{source}: {text!a:.80} is not a gateway subscription ID") from None


def may_replace(tx: Transaction, row: Report) -> Subscription | None:
    """A live subscription whose wallet or plan this row may have changed after a backup."""
    return next((each for each in _made_here(tx, row) if each.status in states.LIVE), None)


def rivalry(row: Report, rival: Subscription) -> str:
    return (
        f"its customer also has {rival.id}. If it replaced that one, cancel that one and import"
        f" again; if both are wanted, run `paycycle-merchant import --only {row.key}`"
    )


def _user(row: Report) -> str:
    """Where rows name no user, each is taken to have a customer of its own."""
    return row.user_id or f"gateway subscription {row.key}"


def _made_here(tx: Transaction, row: Report) -> list[Subscription]:
    """Paycycle names the gateway's user after its customer, and imports have no link."""
    customer_ids = gateway_users.customers_of(tx, [_user(row)]).values()
    theirs = tx.find_in(Subscription, "customer_id", customer_ids)
    current = tx.find_in(Authorization, "id", [each.authorization_id for each in theirs])
    linked = {each.id for each in current if each.link_url and each.approved_at}
    return [each for each in theirs if each.authorization_id in linked]


class _Importer:
    def __init__(self, plans: Sequence[Plan], options: Options) -> None:
        self._options = options
        self._plans = defaultdict(list)
        for plan in plans:
            self._plans[gateway_key(plan.gateway_plan_id)].append(plan)

    def take(self, tx: Transaction, rows: Sequence[Report], now: int) -> list[Outcome]:
        mail.silence(tx)
        found = tx.find_in(Authorization, "gateway_key", [row.key for row in rows])
        known = {each.gateway_key: each for each in found}
        users = {_user(row) for row in rows}
        ours = gateway_users.customers_of(tx, users)
        others = tx.find_in(Customer, "external_id", users)
        customers = {each.external_id: each.id for each in others} | ours
        outcomes, adopted = [], []
        for row in rows:
            if row.key in known:
                outcomes.append(self._known(tx, known[row.key], now))
            elif not _is_worth_adopting(row, now):
                outcomes.append(Outcome("inactive", row.key))
            else:
                try:
                    plan = self._plan(row)
                    paid = self._paid_here(tx, row) if _user(row) in ours else 0
                except _Skip as reason:
                    outcomes.append(Outcome("skipped", row.key, str(reason)))
                    continue
                if _user(row) not in customers:
                    customers[_user(row)] = self._new_customer(tx, row, now)
                adopted.append(self._account(row, plan, customers[_user(row)], now, paid))
                outcomes.append(_adopted(adopted[-1]))
        if not self._options.dry_run:
            accounts.insert(tx, adopted)
            if adopted:
                tallies.forget(tx, tallies.PAYMENTS)
        return outcomes

    def _known(self, tx: Transaction, authorization: Authorization, now: int) -> Outcome:
        """One that was left out of an earlier run's cancelled list is stopped now."""
        key, id = authorization.gateway_key, authorization.subscription_id
        if key not in self._options.cancelled:
            return Outcome("known", key)
        subscription = tx.require(Subscription, id)
        current = subscription.authorization_id == authorization.id
        if not current or subscription.status not in states.LIVE:
            return Outcome("known", key)
        if self._options.dry_run:
            return Outcome("known", key, f"{id} would be cancelled")
        with accounts.changing_one(tx, id, now) as account:
            endings.cancel(account, EndReason.REQUESTED)
        return Outcome("known", key, f"{id} is now cancelled")

    def _plan(self, row: Report) -> Plan:
        same_id = self._plans[row.plan_key] if row.plan_key else list(chain(*self._plans.values()))
        matching = [plan for plan in same_id if row.chain_id in (None, int(plan.chain_id))]
        usable = [plan for plan in matching if not plan.archived] or matching
        if not usable:
            on_chain = "" if row.chain_id is None else f" and chain_id {row.chain_id}"
            raise _Skip(f"no plan has gateway_plan_id {row.plan_key}{on_chain}")
        if len(usable) > 1:
            raise _Skip(f"{' and '.join(plan.id for plan in usable)} all fit; choose with --plan")
        if row.charge and usable[0].interval and row.next_pay_time is None:
            raise _Skip("it was charged but has no next pay time, so what is paid is unknown")
        return usable[0]

    def _paid_here(self, tx: Transaction, row: Report) -> int:
        """The end of what this customer paid on a subscription that the row may have replaced."""
        if not self._options.only and (rival := may_replace(tx, row)):
            raise _Skip(rivalry(row, rival))
        stopped = [each for each in _made_here(tx, row) if each.status not in states.LIVE]
        return max((each.paid_through or 0 for each in stopped), default=0)

    def _new_customer(self, tx: Transaction, row: Report, now: int) -> str:
        customer = Customer(id=new_id("cus"), external_id=_user(row), created_at=now)
        if self._options.dry_run or catalog.add_customer(tx, customer):
            return customer.id
        return tx.find_in(Customer, "external_id", [_user(row)])[0].id

    def _account(self, row: Report, plan: Plan, customer_id: str, now: int, paid: int) -> Account:
        account = adoption.adopt(row, plan, customer_id, now, max(paid, self._options.not_before))
        if row.key in self._options.cancelled:
            endings.cancel(account, EndReason.REQUESTED)
        timeline.advance(account)
        return account


def _is_worth_adopting(row: Report, now: int) -> bool:
    """One that is revoked still gives access for as long as it was paid."""
    if row.status is AuthorizationStatus.REVOKED:
        return row.charge is not None and (row.next_pay_time or 0) > now
    return row.status is AuthorizationStatus.APPROVED


def _adopted(account: Account) -> Outcome:
    subscription = account.subscription
    due_at = schedule.next_payment_at(subscription)
    due_now = due_at is not None and due_at <= account.now
    charge = "due now" if due_now else f"next charge {iso(due_at)}" if due_at else "no charge due"
    user = account.authorization.gateway_user_id
    detail = f"{subscription.status} on {subscription.plan_id}, {charge}, user {user}"
    return Outcome("adopted", account.authorization.gateway_key, detail, due_now)
