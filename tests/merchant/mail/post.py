"""Steps that the tests of mail share."""

from merchant.storage.records import Message
from merchant.storage.tables import messages

PAYER = "payer@example.com"
SELLER = {"MERCHANT_NAME": "Example Shop", "MERCHANT_MAIL_FROM": "billing@shop.example"}


def turn_on(world, server, scheme="smtp", host="127.0.0.1", **env):
    world.restart(**SELLER | {"MERCHANT_SMTP_URL": f"{scheme}://{host}:{server.port}"} | env)
    world.run("mail")


def payer(world, email=PAYER, **fields):
    """Arguments for a new subscription."""
    return {"customer_id": world.post("/customers", email=email, **fields)["id"]}


def deliver(world, server):
    """Let the worker send what is due, and return what arrived."""
    seen = len(server.received)
    assert world.run("receipts", "mail") == {}
    return server.received[seen:]


def subjects(world, server):
    return [mail.subject for mail in deliver(world, server)]


def outbox(world):
    with world.context.database.read() as tx:
        return tx.find(Message, order_by=[messages.c.id])


def statuses(world):
    return [(message.kind, message.status) for message in outbox(world)]
