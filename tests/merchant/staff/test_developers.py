"""The Developers page, against a backend that verifies what it is sent."""

import pytest
from standardwebhooks import Webhook

from tests.merchant.staff.test_accounts import secret_on
from tests.merchant.stubs import Stub


@pytest.fixture
def receiver():
    stub = Stub(lambda request: (stub.status, b""))
    stub.status = 204
    yield stub
    stub.stop()


def add(operator, url, **typed):
    form = operator.open("/admin/developers").follow("Add an endpoint")
    return form.press("Create endpoint", url=url, **typed)


def verified(request, secret):
    return Webhook(secret).verify(request.body, dict(request.headers))["type"]


def test_key_is_made_shown_once_and_revoked(world, operator):
    page = operator.open("/admin/developers").press("Create key", name="<b>shop", scope="write")
    secret = secret_on(page)
    headers = {"Authorization": f"Bearer {secret}"}
    assert world.request("POST", "/customers", {}, headers).status_code == 201
    page = operator.open("/admin/developers")
    assert "<b>shop" in page.section("keys")
    assert secret not in page.response.text
    assert "The key is revoked" in page.press("Revoke the key").text
    assert world.request("GET", "/customers", headers=headers).status_code == 401


def test_failed_delivery_is_shown_and_sent_again(world, operator, receiver):
    page = add(operator, receiver.url, event_types="customer.*")
    secret, receiver.status = secret_on(page), 500
    world.link()
    world.run("webhooks")
    assert "None has failed" in page.follow("Failed").text
    delivery = page.follow("Pending").follow("customer.created")
    assert "HTTP 500" in delivery.section("tries")
    receiver.status = 204
    page = delivery.press("Send again")
    world.run("webhooks")
    assert [verified(each, secret) for each in receiver.requests] == ["customer.created"] * 2
    assert "Delivered" in page.follow("All").section("deliveries")


def test_endpoint_is_edited_rotated_disabled_and_deleted(world, operator, receiver):
    page = add(operator, f"{receiver.url}/old", description="Shop")
    old = secret_on(page)
    page = page.press("Save", url=f"{receiver.url}/new", description="").press("Make a new secret")
    world.post("/customers")
    world.run("webhooks")
    (request,) = receiver.requests
    assert (request.target, verified(request, old)) == ("/new", verified(request, secret_on(page)))
    page = page.press("Disable")
    (endpoint,) = world.history("webhook_endpoints")
    assert (endpoint["enabled"], endpoint["description"]) == (False, None)
    assert page.press("Delete the endpoint").status == 400
    assert "is deleted" in page.press("Delete the endpoint", checked="yes").text
    assert world.history("webhook_endpoints") == []


def test_bad_input_is_refused_with_what_was_typed(world, operator, receiver):
    refused = add(operator, receiver.url, event_types="payment.recieved")
    assert (refused.status, "payment.recieved" in refused.text) == (400, True)
    page = add(operator, receiver.url)
    assert page.press("Save", url="").status == page.press("Save", url="ftp://a").status == 400
    assert "No such event" in page.press("Send", event_id="evt_1").text
    assert world.history("webhook_endpoints")[0]["url"] == receiver.url
