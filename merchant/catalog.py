"""Creating and changing products, plans and customers, for the API, the pages and the import."""

import json
from typing import Any

import sqlalchemy as sa

from merchant import inputs, views
from merchant.gateway import wire
from merchant.gateway.profile import Profile
from merchant.rules import money
from merchant.rules.errors import CustomerErased, InvalidValue, NotAllowed
from merchant.rules.ids import new_id
from merchant.rules.records import Customer, Plan, Product, Status
from merchant.storage import accounts, addresses, chains, outbox
from merchant.storage.tables import customers, grants, plans, subscriptions
from merchant.storage.transaction import Condition, Transaction, columns_of


def create_product(tx: Transaction, new: inputs.NewProduct, now: int) -> Product:
    product = Product(id=new_id("prod"), **dict(new), created_at=now)
    tx.add(product)
    return product


def update_product(tx: Transaction, id: str, update: inputs.ProductUpdate) -> Product:
    product = tx.require(Product, id, lock=True)
    assign(product, update)
    return product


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
    if plan.retired and update.given().get("archived") is False:
        raise NotAllowed("plan_retired", "a retired plan cannot be restored", "archived")
    features = plan.features
    assign(plan, update)
    if "archived" in update.model_fields_set:
        chains.check_plan(tx, plan, chains.known(tx), now)
    if update.model_fields_set & {"grace_days", "max_wait_days", "retry_days", "on_unpaid"}:
        # These set deadlines for subscriptions that are due.
        accounts.wake(tx, now, _concerns(plan), subscriptions.c.due_at <= now)
    if plan.features != features:
        accounts.wake(tx, now, _concerns(plan))  # each tells the backend what it now gives
    return plan


def _concerns(plan: Plan) -> Condition:
    """The subscriptions that are on the plan, or still hold time on it."""
    held = grants.c.plan_id == plan.id, grants.c.superseded_at.is_(None)
    holders = sa.select(grants.c.subscription_id).where(*held)
    on_plan = (subscriptions.c.plan_id == plan.id) | subscriptions.c.id.in_(holders)
    return on_plan & (subscriptions.c.status != Status.EXPIRED)


def create_customer(tx: Transaction, new: inputs.NewCustomer, now: int) -> Customer:
    customer = Customer(id=new_id("cus"), **dict(new), created_at=now)
    if not add_customer(tx, customer):
        raise external_id_taken()
    return customer


def update_customer(tx: Transaction, id: str, update: inputs.CustomerUpdate) -> Customer:
    customer = tx.require(Customer, id, lock=True)
    if customer.erased_at and update.given() != {"archived": True}:
        raise CustomerErased
    address = customer.email
    assign(customer, update)
    if customer.email != address:
        customer.link_version += 1  # whoever reads the old mailbox must no longer act
        addresses.index(customer)
    try:
        tx.flush()
    except sa.exc.IntegrityError:
        raise external_id_taken() from None
    return customer


def customer_for_payer(tx: Transaction, payer: inputs.PayerInfo, now: int) -> Customer:
    """Each pair of agent and human is one customer, made when it first subscribes."""
    key = json.dumps([payer.agent_id, payer.human_id], ensure_ascii=False)
    add_customer(tx, Customer(id=new_id("cus"), payer_key=key, created_at=now))
    return tx.find(Customer, customers.c.payer_key == key)[0]


def add_customer(tx: Transaction, customer: Customer) -> bool:
    """False if its external ID or payer is taken."""
    addresses.index(customer)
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
    if isinstance(record, Customer) and record.erased_at:
        raise CustomerErased(param)
    if record.archived:
        raise NotAllowed("archived", f"this {type(record).__name__.lower()} is archived", param)
