"""Answers to what the rules ask about other subscriptions. Each is read only when it is asked."""

from collections import defaultdict
from functools import cached_property

import sqlalchemy as sa

from merchant.rules.account import Account, Surroundings
from merchant.rules.records import (
    AttemptStatus,
    Authorization,
    Customer,
    Payment,
    Plan,
    Subscription,
)
from merchant.storage import addresses, queries
from merchant.storage.tables import attempts, authorizations, batches, payments, subscriptions
from merchant.storage.transaction import Transaction


class StoredSurroundings(Surroundings):
    """Shared by the accounts that were loaded together, whose unsaved changes it sees."""

    def __init__(self, tx: Transaction, accounts: dict[str, Account], *, writing: bool) -> None:
        self._tx, self._accounts, self._writing = tx, accounts, writing
        self._charged: dict[tuple[str, str | None], str | None] = {}
        self._reported: dict[str, int] = {}

    def siblings(self, subscription: Subscription, plan: Plan) -> list[Subscription]:
        return self._on_product(self._others(subscription), plan)

    def namesakes(self, subscription: Subscription, plan: Plan) -> list[Subscription]:
        if (sharing := self._sharing_address.get(subscription.customer_id)) is None:
            return []
        elsewhere = [
            self._accounts[each.id].subscription if each.id in self._accounts else each
            for each in self._tx.find_in(Subscription, "customer_id", sharing)
        ]
        if not (others := self._on_product(self._others(subscription) + elsewhere, plan)):
            return []
        ids = [each.id for each in (subscription, *others)]
        links = self._tx.find_in(Authorization, "subscription_id", ids)
        bought = {link.subscription_id for link in links if link.from_checkout}
        return [each for each in others if bought & {each.id, subscription.id}]

    def had_trial(self, subscription: Subscription, plan: Plan, wallet: str | None) -> bool:
        others, own = self._others(subscription), self._accounts.get(subscription.id)
        if own and own.authorization.from_checkout:
            others += self.namesakes(subscription, plan)  # each purchase has a customer of its own
        tried = {other.trial_key for other in others if other.trial_key}
        if tried and tried & self._trial_keys(plan):
            return True
        return wallet is not None and self._wallet_had_trial(wallet.lower(), self._trial_keys(plan))

    def last_charged_batch(self, plan: Plan, before: str | None) -> str | None:
        key = str(plan.chain_id), before
        if key not in self._charged:
            charged = sa.exists().where(
                attempts.c.batch_id == batches.c.id, attempts.c.status == AttemptStatus.SUCCEEDED
            )
            query = sa.select(batches.c.id).where(batches.c.chain_id == key[0], charged)
            query = query.where(batches.c.id < before) if before else query
            latest = query.order_by(batches.c.id.desc()).limit(1)
            self._charged[key] = self._tx.execute(latest).scalar()
        return self._charged[key]

    def last_reported_amount(self, plan: Plan) -> int:
        if plan.id not in self._reported:
            reported = payments.c.plan_id == plan.id, payments.c.source == "callback"
            latest = self._tx.find(Payment, *reported, order_by=[payments.c.id.desc()], limit=1)
            self._reported[plan.id] = latest[0].amount if latest else 0
        return self._reported[plan.id]

    def is_held(self, plan: Plan) -> bool:
        return plan.id in self._held_plans

    def _others(self, subscription: Subscription) -> list[Subscription]:
        own = self._by_customer[subscription.customer_id]
        return [other for other in own if other.id != subscription.id]

    def _on_product(self, some: list[Subscription], plan: Plan) -> list[Subscription]:
        return [
            each
            for each in some
            if each.plan_id == plan.id or self._products[each.plan_id] == plan.product_key
        ]

    def _trial_keys(self, plan: Plan) -> set[str]:
        """A trial from before a plan was put in its product is recorded under the plan's ID."""
        key = plan.product_key
        return {key, *(id for id, product in self._products.items() if product == key)}

    def _wallet_had_trial(self, wallet: str, keys: set[str]) -> bool:
        if any(
            each.subscription.trial_key in keys
            and (each.authorization.wallet or "").lower() == wallet
            for each in self._accounts.values()
        ):
            return True
        if self._writing and self._tx.is_postgres:
            # Two workers may each be starting a trial for this wallet, under different customers.
            self._tx.execute(sa.select(sa.func.pg_advisory_xact_lock(sa.func.hashtext(wallet))))
        query = (
            sa.select(subscriptions.c.id)
            .join(authorizations, authorizations.c.subscription_id == subscriptions.c.id)
            .where(sa.func.lower(authorizations.c.wallet) == wallet)
            .where(authorizations.c.approved_at.is_not(None))
            .where(subscriptions.c.trial_key.in_(keys))
        )
        return self._tx.execute(query.limit(1)).first() is not None

    @cached_property
    def _by_customer(self) -> dict[str, list[Subscription]]:
        loaded = {id: account.subscription for id, account in self._accounts.items()}
        customer_ids = {each.customer_id for each in loaded.values()}
        found = defaultdict(list)
        for stored in self._tx.find_in(Subscription, "customer_id", customer_ids):
            found[stored.customer_id].append(loaded.get(stored.id, stored))
        return found

    @cached_property
    def _sharing_address(self) -> dict[str, set[str]]:
        """For each customer who has an e-mail address, the others who have it too."""
        ids = {account.subscription.customer_id for account in self._accounts.values()}
        emails = filter(None, (each.email for each in self._tx.find_in(Customer, "id", ids)))
        groups = addresses.customers_by_key(self._tx, emails).values()
        return {
            one.id: {other.id for other in group} - {one.id}
            for group in groups
            for one in group
            if one.id in ids
        }

    @cached_property
    def _products(self) -> dict[str, str]:
        return {plan.id: plan.product_key for plan in self._tx.find(Plan)}

    @cached_property
    def _held_plans(self) -> set[str]:
        return queries.held_plans(self._tx)
