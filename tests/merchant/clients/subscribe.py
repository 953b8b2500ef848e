"""A backend that uses the generated Python client. `test_clients.py` type-checks and runs it."""

import sys
from typing import TypeVar

from paycycle_client import AuthenticatedClient, models
from paycycle_client.api.catalog import create_customer, update_plan
from paycycle_client.api.events import list_events
from paycycle_client.api.subscriptions import create_subscription

T = TypeVar("T")


def checked(reply: T | models.Error | None) -> T:
    if reply is None or isinstance(reply, models.Error):
        sys.exit(f"refused: {reply}")
    return reply


url, token, plan_id = sys.argv[1:]
with AuthenticatedClient(url, token, raise_on_unexpected_status=True) as client:
    checked(update_plan.sync(plan_id, client=client, body=models.PlanUpdate(name="Renamed")))
    person = models.NewCustomer(email="payer@example.com")
    customer = checked(create_customer.sync(client=client, body=person))
    wish = models.NewSubscription(plan_id=plan_id, customer_id=customer.id)
    subscription = checked(create_subscription.sync(client=client, body=wish))
    print(subscription.payment_url)
    for event in checked(list_events.sync(client=client, limit=100)).data:
        if isinstance(event, models.PaymentRefundedEvent):
            print(event.data.refund.amount, event.data.currency)
