"""Erasing a customer."""

from merchant import views
from merchant.api.routing import Call, Router
from merchant.resources import Customer
from merchant.staff import erasure
from merchant.staff.permissions import Role, needs

route = Router("Catalog")


@route("POST", "/customers/{id}/erase")
@needs(Role.ADMIN)
def erase_customer(call: Call, id: str, body: erasure.Erasure) -> Customer:
    """Cancel their subscriptions, and remove their personal data from records and events.

    Their payments stay in the books, and issued receipts keep their name and address unless you
    pass `erase_receipts`. It cannot be undone, and only `MERCHANT_API_TOKEN` may do it.
    """
    return views.customer(erasure.erase(call.tx, call.context.vault, id, body, call.now))
