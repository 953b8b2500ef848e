"""A product on sale, and visitors who buy it."""

from urllib.parse import parse_qs, urlsplit

from merchant import links
from merchant.storage.records import Message
from tests.merchant.web.visitor import Page, Visitor

PAYER = "payer@example.com"
# Mail is only queued in these tests: none runs the job that sends it.
MAIL = {"MERCHANT_SMTP_URL": "smtp://127.0.0.1:9", "MERCHANT_MAIL_FROM": "billing@example.com"}


class Shopfront:
    def __init__(self, world):
        self.world = world
        self.product = world.post("/products", name="Notes", for_sale=True)
        self.url = f"/buy/{self.product['id']}"
        self.pro = self.plan()

    def plan(self, **fields):
        return self.world.plan(product_id=self.product["id"], **fields)

    def change(self, **fields):
        self.world.call("PATCH", f"/products/{self.product['id']}", fields)

    def order(self, email=PAYER, plan=None, *, visitor=None, headers=None, **query):
        client = (visitor or Visitor(self.world.app)).client
        form = {"email": email, "plan_id": (plan or self.pro)["id"]}
        return Page(client, client.post(self.url, data=form, query_string=query, headers=headers))

    def approve(self, page):
        self.world.deliver(self.world.gateway.approve(key_in(page)))

    def buy(self, *args, **options):
        self.approve(self.order(*args, **options))
        self.world.collect()
        return self.subscriptions()[0]

    def subscriptions(self, **query):
        return self.world.get("/subscriptions", **query)["data"]

    def return_url(self, subscription):
        settings, now = self.world.context.settings, self.world.clock.now()
        return links.approved_url(settings, subscription["authorization"]["id"], now)

    def links_made(self):
        return len(self.world.gateway.calls("/payment/create"))

    def mail(self):
        with self.world.context.database.read() as tx:
            return [(each.kind, each.customer_id) for each in tx.find(Message)]


def key_in(page):
    """The gateway's subscription that a redirect leads to."""
    assert page.status == 303, page.text
    return int(parse_qs(urlsplit(page.response.location).query)["id"][0])
