"""Events, and their webhook deliveries, written in the transaction of the change itself."""

from collections.abc import Sequence

from pydantic import BaseModel

from merchant.rules.account import EventType
from merchant.rules.calendar import iso
from merchant.rules.ids import new_id
from merchant.storage import tables
from merchant.storage.records import Delivery, Endpoint, Event
from merchant.storage.transaction import Transaction


def new_event(
    type: EventType,
    data: BaseModel,
    now: int,
    subscription_id: str | None,
    sequence: int | None = None,
) -> Event:
    id = new_id("evt")
    head = f'"id":"{id}","type":"{type}","created_at":"{iso(now)}","sequence":{sequence or "null"}'
    body = f'{{{head},"data":{data.model_dump_json()}}}'
    return Event(id=id, type=type, subscription_id=subscription_id, body=body, created_at=now)


def publish(tx: Transaction, events: Sequence[Event]) -> None:
    if not events:
        return
    tx.add(*events)
    for endpoint in tx.find(Endpoint, tables.endpoints.c.enabled):
        for event in events:
            if endpoint.wants(event.type):
                enqueue(tx, endpoint, event, event.created_at)


def enqueue(tx: Transaction, endpoint: Endpoint, event: Event, now: int) -> Delivery:
    delivery = Delivery(
        id=new_id("dlv"),
        endpoint_id=endpoint.id,
        event_id=event.id,
        event_type=event.type,
        next_attempt_at=now,
        created_at=now,
    )
    tx.add(delivery)
    return delivery
