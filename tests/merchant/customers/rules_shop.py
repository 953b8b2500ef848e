"""The same merchant as `ApiShop`, but only its rules, in memory. It is many times quicker."""

import json
import pickle
from contextlib import contextmanager
from copy import copy
from dataclasses import replace
from functools import cache

from merchant import inputs, views
from merchant.gateway import wire
from merchant.gateway.profile import Profile
from merchant.rules import (
    actions,
    attempts,
    changes,
    endings,
    gifts,
    money,
    outcomes,
    reports,
    timeline,
)
from merchant.rules.account import Account, Surroundings
from merchant.rules.errors import NotAllowed
from merchant.rules.facts import Chargeable
from merchant.rules.ids import new_id
from merchant.rules.records import (
    AttemptStatus,
    Authorization,
    Change,
    EndReason,
    Plan,
    Subscription,
)
from tests.merchant import stubs
from tests.merchant.world import PLAN, ManualClock

profile = cache(lambda: Profile.load(None))


class RulesShop(Surroundings):
    longest_skip = 3650
    customer_id = "cus_1"

    def __init__(self):
        self.clock, self.plans = ManualClock(), {}
        self.gateway = stubs.Gateway(self.clock)
        self.accounts, self.waiting, self.failures = [], [], {}
        self.events, self.open_alerts, self.charged_batches = [], set(), []

    def close(self):
        self.gateway.stop()

    def add_plan(self, product, **terms):
        terms = PLAN | terms | {"product_id": product, "amount": money.to_units(terms["amount"], 6)}
        self.plans[terms["id"]] = Plan(**terms, created_at=0)
        return views.plan(self.plans[terms["id"]]).model_dump(mode="json")

    def subscribe(self, plan):
        id, now = new_id("sub"), self.clock.time
        link = self._link(id, self.plans[plan["id"]], Change.KEEP)
        subscription = Subscription(
            id=id,
            customer_id=self.customer_id,
            plan_id=plan["id"],
            authorization_id=link.id,
            created_at=now,
        )
        account = Account(now=now, subscription=subscription, plans={}, authorizations=[link])
        self.accounts.append(account)
        with self._changing(account) as account:
            actions.begin(account)
        return id

    def ask(self, id, action, **body):
        stored = next(each for each in self.accounts if each.subscription.id == id)
        with self._changing(stored) as account:
            try:
                self._act(account, action, body)
            except NotAllowed:
                return False
        return True

    def deliver(self, callback):
        self.waiting.append(wire.read_callback(profile(), json.dumps(callback).encode()))
        self.run("callbacks")

    def run(self, job):
        if job == "callbacks":
            self.waiting = [report for report in self.waiting if not self._apply(report)]
        for stored in self.accounts:
            attempt, wake_at = stored.open_attempt, stored.subscription.wake_at
            if job == "tracking" and attempt and (reason := self.failures.get(attempt.batch_id)):
                verdict = outcomes.Verdict(AttemptStatus.FAILED, reason, item_specific=True)
                with self._changing(stored) as account:
                    outcomes.close(account, attempt, verdict, profile().fault)
            elif job == "timeline" and wake_at is not None and wake_at <= self.clock.time:
                with self._changing(stored):
                    pass

    def bill(self, failure):
        self.run("timeline")
        now, batch_id, sent = self.clock.time, new_id("bat"), []
        tx_hash, self.failures[batch_id] = stubs.digest(f"batch {len(self.failures)}"), failure
        for stored in self.accounts:
            link, bill_at = stored.authorization, stored.subscription.bill_at
            row = self.gateway.rows[link.gateway_id]
            if (bill_at or now + 1) > now or row["subscriptionStatus"] or row["nextPayTime"] > now:
                continue
            offered = Chargeable(
                subscription_id=link.gateway_id,
                user_hash=link.user_hash,
                user_hash_as_sent=row["userHash"],
                next_pay_time=row["nextPayTime"],
            )
            with self._changing(stored) as account:
                if attempt := attempts.claim(account, offered, batch_id):
                    attempt.tx_hashes = [tx_hash[2:]]
                    sent.append((link.gateway_id, tx_hash))
        return sent

    def subscriptions(self):
        return [
            views.subscription(self._load(each)).model_dump(mode="json") for each in self.accounts
        ]

    def payments(self):
        latest = (payment for each in self.accounts for payment in each.payments[-3:])
        shown = (views.payment(it, self.plans[it.plan_id], self.customer_id, None) for it in latest)
        return [each.model_dump(mode="json") for each in shown]

    def entitlements(self):
        loaded = list(map(self._load, self.accounts))
        for account in loaded:
            # A reader advances a copy, and saves nothing.
            account.subscription = copy(account.subscription)
            account.intents, account.grants, account.authorizations = (
                list(map(copy, each))
                for each in (account.intents, account.grants, account.authorizations)
            )
            timeline.advance(account)
        return views.entitlements(loaded).model_dump(mode="json")

    def new_events(self):
        events, self.events = self.events, []
        return events

    def alerts(self):
        return {kind for kind, _ in self.open_alerts}

    @contextmanager
    def undone_afterwards(self):
        names = ("accounts", "waiting", "failures", "events", "open_alerts", "charged_batches")
        saved = pickle.dumps({name: getattr(self, name) for name in names})
        yield
        vars(self).update(pickle.loads(saved))

    # What the rules ask about other subscriptions

    def siblings(self, subscription, plan):
        others = self._others(subscription)
        return [each for each in others if self.plans[each.plan_id].product_id == plan.product_id]

    def had_trial(self, subscription, plan, wallet):
        return any(each.trial_key == plan.product_id for each in self._others(subscription))

    def last_charged_batch(self, plan, before):
        return max((id for id in self.charged_batches if not before or id < before), default=None)

    def _others(self, subscription):
        return [it.subscription for it in self.accounts if it.subscription.id != subscription.id]

    # What the API, the jobs and storage do around the rules

    def _act(self, account, action, body):
        id = account.subscription.id
        if action == "items":
            plan, change = self.plans[body["plan_id"]], inputs.PlanChange(**body).change
            changes.check_plan_change(account, plan, change)
            actions.add_link(account, self._link(id, plan, change))
        elif action == "payment_link":
            actions.add_link(account, self._link(id, account.plan, Change.KEEP))
        elif action == "usage":
            actions.record_usage(account, body["quantity"])
        elif action == "extend":
            gifts.extend(account, body["days"])
        elif action == "cancel":
            endings.cancel(account, EndReason.REQUESTED, **body)
        else:
            getattr(actions, action)(account)

    def _link(self, subscription_id, plan, change):
        key = self.gateway.add_row(plan.gateway_plan_id, plan.chain_id, self.customer_id)
        return Authorization(
            id=new_id("auth"),
            subscription_id=subscription_id,
            plan_id=plan.id,
            change=change,
            gateway_key=str(key),
            gateway_id=key,
            gateway_user_id=self.customer_id,
            link_expires_at=self.clock.time + 1800,
            created_at=self.clock.time,
        )

    def _apply(self, report):
        for stored in self.accounts:
            if any(each.gateway_key == report.key for each in stored.authorizations):
                with self._changing(stored) as account:
                    attempt, is_done = account.open_attempt, reports.apply(account, report)
                if attempt and attempt.status is AttemptStatus.SUCCEEDED:
                    self.charged_batches.append(attempt.batch_id)
        return is_done

    def _load(self, stored):
        grants = [each for each in stored.grants if each.superseded_at is None]
        latest = {
            "grants": grants,
            "intents": stored.intents[-1:],
            "attempts": stored.attempts[-9:],
        }
        afresh = {"now": self.clock.time, "notices": [], "alerts": [], "solved": []}
        return replace(stored, plans=self.plans, surroundings=self, **latest, **afresh)

    @contextmanager
    def _changing(self, stored):
        account = self._load(stored)
        timeline.advance(account)
        yield account
        timeline.conclude(account)
        stored.grants, stored.intents = account.grants, account.intents
        stored.attempts = account.attempts
        for notice in account.notices:
            data = views.notice(account, notice).model_dump(mode="json")
            self.events.append({"type": notice.type, "sequence": notice.sequence, "data": data})
        self.open_alerts |= {(alert.kind, alert.subject) for alert in account.alerts}
        self.open_alerts -= set(account.solved)
