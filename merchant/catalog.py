"""Creating and changing plans and customers, for the API, the pages and the import alike."""

import json
from typing import Any

import sqlalchemy as sa

from merchant import inputs, views
from merchant.gateway import wire
from merchant.gateway.profile import Profile
from merchant.rules import money
from merchant.rules.errors import InvalidValue, NotAllowed
from merchant.rules.ids import new_id
from merchant.rules.records import Customer, Plan, Product
from merchant.storage import chains, outbox
from merchant.storage.tables import customers, plans, subscriptions
from merchant.storage.transaction import Transaction, columns_of


def create_plan(tx: Transaction, new: inputs.NewPlan, now: int, profile: Profile) -> Plan:
    """One that contradicts the gateway's chains and tokens is accepted, with an alert."""
    try:
        wire.id_reader(profile)(new.gateway_plan_id)
    except ValueError as expected:
        raise InvalidValue("gateway_plan_id", f"must be {expected}") from None
    amount = money.to_units(new.amount, new.decimals)
    if not amount:
        raise InvalidValue("amount", "must be above zero")
    if new.product_id:
        require_usable(tx.require(Product, new.product_id, "product_id"), "product_id")
    values: dict[str, Any] = dict(new) | {"id": new.id or new_id("plan"), "amount": amount}
    plan = Plan(**values, created_at=now)
    if not tx.insert_if_absent(plans, columns_of(plan)):
        raise NotAllowed("already_exists", "a plan with this id exists", "id")
    chains.check_plan(tx, plan, chains.known(tx), now)
    return plan


def update_plan(tx: Transaction, id: str, update: inputs.PlanUpdate, now: int) -> Plan:
    plan = tx.require(Plan, id, lock=True)
    if update.product_id:
        tx.require(Product, update.product_id, "product_id")
    assign(plan, update)
    if "archived" in update.model_fields_set:
        chains.check_plan(tx, plan, chains.known(tx), now)
    if update.model_fields_set & {"grace_days", "max_wait_days", "retry_days"}:
        # These set deadlines for subscriptions that are due, so the worker must look again.
        due = subscriptions.c.plan_id == id, subscriptions.c.due_at <= now
        waiting = sa.select(subscriptions.c.id).where(*due, subscriptions.c.wake_at > now)
        # Locked by ID, as the worker does. An update alone would lock them in any order.
        locked = waiting.order_by(subscriptions.c.id).with_for_update(key_share=True)
        tx.execute(subscriptions.update().where(subscriptions.c.id.in_(locked)).values(wake_at=now))
    return plan


def create_customer(tx: Transaction, new: inputs.NewCustomer, now: int) -> Customer:
    customer = Customer(id=new_id("cus"), **dict(new), created_at=now)
    if not add_customer(tx, customer):
        raise external_id_taken()
    return customer


def customer_for_payer(tx: Transaction, payer: inputs.PayerInfo, now: int) -> Customer:
    """Each pair of agent and human is one customer, made when it first subscribes."""
    key = json.dumps([payer.agent_id, payer.human_id], ensure_ascii=False)
    add_customer(tx, Customer(id=new_id("cus"), payer_key=key, created_at=now))
    return tx.find(Customer, customers.c.payer_key == key)[0]


def add_customer(tx: Transaction, customer: Customer) -> bool:
    """False if its external ID or payer is taken."""
    added = tx.insert_if_absent(customers, columns_of(customer))
    if added:
        data = views.customer(customer)
        outbox.publish(tx, [outbox.new_event("customer.created", data, customer.created_at, None)])
    return added


def external_id_taken() -> NotAllowed:
    return NotAllowed("already_exists", "another customer has this external_id", "external_id")


def assign(record: object, update: inputs.Input) -> None:
    for name, value in update.given().items():
        setattr(record, name, value)


def require_usable(record: Product | Plan | Customer, param: str) -> None:
    if record.archived:
        raise NotAllowed("archived", f"this {type(record).__name__.lower()} is archived", param)
