"""Products, plans and customers."""

from merchant import catalog, inputs, links, pricing, views
from merchant.api.routing import Call, Router
from merchant.resources import ArchivedCustomer, Customer, Entitlements, Link, List, Plan, Product
from merchant.rules import records, schedule
from merchant.storage import accounts, entitlements

route = Router("Catalog")


@route("POST", "/products", 201)
def create_product(call: Call, body: inputs.NewProduct) -> Product:
    return Product.model_validate(catalog.create_product(call.tx, body, call.now))


@route("GET", "/products")
def list_products(call: Call, query: inputs.CatalogQuery) -> List[Product]:
    return call.page(records.Product, query, lambda page: list(map(Product.model_validate, page)))


@route("GET", "/products/{id}")
def read_product(call: Call, id: str) -> Product:
    return Product.model_validate(call.tx.require(records.Product, id))


@route("PATCH", "/products/{id}")
def update_product(call: Call, id: str, body: inputs.ProductUpdate) -> Product:
    return Product.model_validate(catalog.update_product(call.tx, id, body))


@route("DELETE", "/products/{id}")
def archive_product(call: Call, id: str) -> Product:
    """Its plans take no new subscriptions. Existing ones go on."""
    return update_product(call, id, inputs.ProductUpdate(archived=True))


@route("POST", "/plans", 201)
def create_plan(call: Call, body: inputs.NewPlan) -> Plan:
    """Mirrors a plan made in the gateway's console: amount and interval must be the same."""
    return views.plan(catalog.create_plan(call.tx, body, call.now, call.context.profile))


@route("GET", "/plans")
def list_plans(call: Call, query: inputs.PlanQuery) -> List[Plan]:
    return call.page(records.Plan, query, lambda page: list(map(views.plan, page)))


@route("GET", "/plans/{id}")
def read_plan(call: Call, id: str) -> Plan:
    return views.plan(call.tx.require(records.Plan, id))


@route("PATCH", "/plans/{id}")
def update_plan(call: Call, id: str, body: inputs.PlanUpdate) -> Plan:
    return views.plan(catalog.update_plan(call.tx, id, body, call.now))


@route("DELETE", "/plans/{id}")
def archive_plan(call: Call, id: str) -> Plan:
    """It takes no new subscriptions. Existing ones go on."""
    return update_plan(call, id, inputs.PlanUpdate(archived=True))


@route("POST", "/plans/{id}/accept_price")
def accept_gateway_price(call: Call, id: str, body: inputs.Price) -> Plan:
    """Correct the plan to what the gateway charged. Each payer must approve a higher price."""
    return views.plan(pricing.accept_price(call.tx, id, body.amount, call.now))


@route("POST", "/plans/{id}/retire")
def retire_plan(call: Call, id: str, body: inputs.Nothing) -> Plan:
    """Archive it for good, and cancel its subscriptions. Each keeps the time that was paid for."""
    return views.plan(pricing.retire_plan(call.tx, id, call.now))


@route("POST", "/customers", 201)
def create_customer(call: Call, body: inputs.NewCustomer) -> Customer:
    return views.customer(catalog.create_customer(call.tx, body, call.now))


@route("GET", "/customers")
def list_customers(call: Call, query: inputs.CustomerQuery) -> List[Customer]:
    return call.page(records.Customer, query, lambda page: list(map(views.customer, page)))


@route("GET", "/customers/{id}")
def read_customer(call: Call, id: str) -> Customer:
    return views.customer(call.tx.require(records.Customer, id))


@route("PATCH", "/customers/{id}")
def update_customer(call: Call, id: str, body: inputs.CustomerUpdate) -> Customer:
    """Changing `email` ends the customer's portal links and lasting payment links."""
    return views.customer(catalog.update_customer(call.tx, id, body))


@route("DELETE", "/customers/{id}")
def archive_customer(call: Call, id: str) -> ArchivedCustomer:
    """The customer cannot subscribe again. Those in `still_billed` go on until cancelled."""
    archived = update_customer(call, id, inputs.CustomerUpdate(archived=True))
    own = (each.subscription for each in accounts.of_customer(call.tx, id, call.now))
    billed = [each.id for each in own if schedule.may_be_charged(each)]
    return ArchivedCustomer(**dict(archived), still_billed=billed)


@route("GET", "/customers/{id}/entitlements")
def read_entitlements(call: Call, id: str) -> Entitlements:
    """Worked out for this moment, so it is right even while the worker is down."""
    return views.entitlements(entitlements.accounts_of(call.context.database, id, call.now))


@route("POST", "/customers/{id}/portal_link", 201)
def create_portal_link(call: Call, id: str, body: inputs.PortalOptions) -> Link:
    """Whoever holds the link can manage this customer's subscriptions until it expires."""
    customer, settings = call.tx.require(records.Customer, id), call.context.settings
    link = links.portal_link(settings, customer, call.now, body.expires_in, body.return_url)
    return Link.model_validate(link)
