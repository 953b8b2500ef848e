"""Starting a complimentary subscription. It needs no wallet, so the gateway never hears of it."""

from merchant import catalog, inputs, subscribing
from merchant.rules import actions, duplicates, gifts
from merchant.rules.account import Account
from merchant.rules.ids import new_id
from merchant.rules.records import Customer, Subscription
from merchant.storage import accounts
from merchant.storage.transaction import Transaction


def start(tx: Transaction, new: inputs.NewSubscription, now: int) -> tuple[Account, bool]:
    """Returns the subscription, and whether it is new. `if_subscribed` may find an earlier one."""
    plan = subscribing.usable_plan(tx, new.plan_id)
    actions.require_future(now, new.cancel_at, "cancel_at")
    param, id = "customer_id", new.customer_id or ""
    if new.payer_info:
        param, id = "payer_info", catalog.customer_for_payer(tx, new.payer_info, now).id
        tx.flush()
    # Of two requests for one customer, the second waits here and then sees the first.
    customer = tx.require(Customer, id, param, lock=True)
    catalog.require_usable(customer, param)
    if new.if_subscribed != "allow":
        existing = duplicates.existing(accounts.of_customer(tx, customer.id, now), plan)
        if existing and new.if_subscribed == "refuse":
            raise duplicates.refusal(existing)
        # A link that nobody has approved gives nothing, so it is no use in place of a gift.
        if existing and existing.is_approved:
            return existing, False
    subscription = Subscription(
        id=new_id("sub"),
        customer_id=customer.id,
        plan_id=plan.id,
        authorization_id="",
        cancel_at=new.cancel_at,
        return_url=new.return_url,
        metadata=new.metadata,
        created_at=now,
    )
    account = Account(now=now, subscription=subscription, plans={plan.id: plan})
    gifts.begin_complimentary(account)
    accounts.insert(tx, [account])
    return account, True
