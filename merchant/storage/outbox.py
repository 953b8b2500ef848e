"""Events, and their webhook deliveries, written in the transaction of the change itself."""

import json
from collections.abc import Sequence
from functools import lru_cache

from pydantic import BaseModel

from merchant.rules.account import EventType
from merchant.rules.actors import Actor
from merchant.rules.calendar import iso
from merchant.rules.ids import new_id
from merchant.storage import acting, activity, tables
from merchant.storage.records import Delivery, Endpoint, Event
from merchant.storage.transaction import Transaction


def new_event(
    type: EventType,
    data: BaseModel,
    now: int,
    subscription_id: str | None,
    sequence: int | None = None,
    actor: Actor | None = None,
) -> Event:
    id, actor = new_id("evt"), actor or acting.current().actor
    head = f'"id":"{id}","type":"{type}","created_at":"{iso(now)}","sequence":{sequence or "null"}'
    body = f'{{{head},"actor":{_as_json(actor)},"data":{data.model_dump_json()}}}'
    return Event(id=id, type=type, subscription_id=subscription_id, body=body, created_at=now)


@lru_cache
def _as_json(actor: Actor) -> str:
    return json.dumps(actor._asdict(), separators=(",", ":"))


def publish(tx: Transaction, events: Sequence[Event]) -> None:
    if not events:
        return
    tx.add(*events, *filter(None, map(activity.of_event, events)))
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
