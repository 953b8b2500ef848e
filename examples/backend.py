"""A merchant's backend: it sells a plan, hears of payments, and gates a page."""

import os
from typing import Any

import requests
from flask import Flask, abort, redirect, request
from flask.typing import ResponseReturnValue
from standardwebhooks import Webhook, WebhookVerificationError

app = Flask(__name__)
webhook = Webhook(os.environ["WEBHOOK_SECRET"])
handled: set[str] = set()  # in a real backend, a table with a unique key


def paycycle(method: str, path: str, **options: Any) -> Any:
    url = os.environ["PAYCYCLE_URL"] + path
    headers = {"Authorization": f"Bearer {os.environ['PAYCYCLE_TOKEN']}"}
    reply = requests.request(method, url, headers=headers, timeout=30, **options)
    reply.raise_for_status()
    return reply.json()


def customer_id() -> str:
    user = request.cookies.get("user") or abort(401)  # stands for your own sign-in
    found = paycycle("GET", "/customers", params={"external_id": user})["data"]
    customer = found[0] if found else paycycle("POST", "/customers", json={"external_id": user})
    return str(customer["id"])


@app.post("/subscribe")
def subscribe() -> ResponseReturnValue:
    # With "reuse", a customer who has subscribed before is sent to that subscription.
    new = {"plan_id": "pro", "customer_id": customer_id(), "if_subscribed": "reuse"}
    return redirect(paycycle("POST", "/subscriptions", json=new)["payment_url"], 303)


@app.post("/webhook")
def receive() -> ResponseReturnValue:
    try:
        event = webhook.verify(request.get_data(), dict(request.headers))
    except (WebhookVerificationError, ValueError):
        abort(401)
    if event["id"] not in handled and event["type"] == "payment.received":
        print(f"received {event['data']['amount']} {event['data']['currency']}", flush=True)
    handled.add(event["id"])
    return "", 204


@app.get("/reports")
def reports() -> ResponseReturnValue:
    has_access = paycycle("GET", f"/customers/{customer_id()}/entitlements")["has_access"]
    return "Your reports." if has_access else ("Subscribe to see the reports.", 402)
