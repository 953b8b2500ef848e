"""The generated document, and schemathesis against the running API."""

import os
import subprocess
from typing import get_args

from merchant.rules.account import EventType
from paycycle.serving import Server
from tests.merchant.world import API_TOKEN, key_of
from tests.tools import require

CHECKS = (
    "not_a_server_error",
    "status_code_conformance",
    "content_type_conformance",
    "response_schema_conformance",
)
KNOWN_ID = """
[[operations]]
include-path-regex = "^/v1/{}/"
parameters = {{ "path.id" = "{}" }}
"""


def test_document_describes_every_route_of_the_api(world):
    document = world.app.test_client().get("/openapi.json").json
    described = {(m.upper(), path) for path, methods in document["paths"].items() for m in methods}
    served = {
        (method, rule.rule.replace("<", "{").replace(">", "}"))
        for rule in world.app.url_map.iter_rules()
        for method in rule.methods - {"HEAD", "OPTIONS"}
        if rule.rule.startswith("/v1")
    }
    assert (document["openapi"], described) == ("3.1.0", served)
    assert document["components"]["schemas"]["NewPlan"]["properties"]["amount"]["type"] == "string"


def test_every_field_and_parameter_has_a_description(world):
    document = world.app.test_client().get("/openapi.json").json
    described = {
        f"{name}.{field}": each.get("description")
        for name, schema in document["components"]["schemas"].items()
        for field, each in schema.get("properties", {}).items()
    } | {
        f"{operation['operationId']}?{each['name']}": each.get("description")
        for methods in document["paths"].values()
        for operation in methods.values()
        for each in operation["parameters"]
    }
    assert {"Payment.amount", "list_payments?since"} <= described.keys()
    assert [name for name, text in described.items() if not text] == []


def test_every_type_of_event_has_a_described_schema_with_typed_data(world):
    schemas = world.app.test_client().get("/openapi.json").json["components"]["schemas"]
    mapping = schemas["Event"]["discriminator"]["mapping"]
    assert set(mapping) == set(get_args(EventType))
    for name, ref in mapping.items():
        event = schemas[ref.rpartition("/")[2]]
        assert event.get("description"), name
        assert schemas[event["properties"]["data"]["$ref"].rpartition("/")[2]]["properties"], name


def test_schemathesis_finds_no_500_and_no_reply_that_breaks_the_schema(world, tmp_path):
    """No worker runs, so the URLs that it makes up are stored and never called."""
    endpoint = world.post("/webhook_endpoints", url=world.signer.url)
    plan = world.plan(quota=100)
    subscription = world.active(plan)
    world.go_to("2027-02-15")
    world.collect({key_of(subscription): "insufficient balance"})
    (payment,) = world.history("payments")
    existing = {
        "products": world.post("/products", name="Suite")["id"],
        "plans": world.plan()["id"],
        "customers": subscription["customer_id"],
        "subscriptions": subscription["id"],
        "payment_intents": world.history("payment_intents")[-1]["id"],
        "payments": payment["id"],
        "refunds": world.post(f"/payments/{payment['id']}/refunds", amount="0.01")["id"],
        "events": world.history("events")[0]["id"],
        "webhook_endpoints": endpoint["id"],
    }
    # With made-up IDs alone, nearly every request would end at a 404.
    config = "".join(KNOWN_ID.format(name, id) for name, id in existing.items())
    (tmp_path / "schemathesis.toml").write_text(config)
    with Server(world.app) as server:
        command = [
            *(require("schemathesis"), "run", f"{server.url}/openapi.json"),
            *("--header", f"Authorization: Bearer {API_TOKEN}", "--checks", ",".join(CHECKS)),
            *("--seed", "1", "--max-examples", os.environ.get("SCHEMATHESIS_EXAMPLES", "8")),
            *("--phases", os.environ.get("SCHEMATHESIS_PHASES", "examples,fuzzing")),
        ]
        done = subprocess.run(command, capture_output=True, text=True)

    assert done.returncode == 0, done.stdout
    assert "subscription.cancelled" in world.events(subscription)  # it did reach real objects
