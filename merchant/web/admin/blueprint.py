"""The dashboard's routes, all behind the sign-in."""

import secrets
from collections.abc import Iterable

from flask import Blueprint

from merchant.context import Context
from merchant.rules.records import Plan
from merchant.storage import chains
from merchant.web.admin import (
    attention,
    choices,
    customers,
    developers,
    endpoints,
    erasure,
    gifts,
    log,
    mail,
    navigation,
    new_link,
    overview,
    payments,
    plans,
    products,
    refunds,
    remedies,
    risk,
    sign_in,
    staff,
    subscriptions,
)


def admin_blueprint(context: Context) -> Blueprint:
    admin = Blueprint("admin", __name__)
    for part in (
        sign_in,
        overview,
        remedies,
        risk,
        payments,
        refunds,
        subscriptions,
        new_link,
        gifts,
        customers,
        products,
        plans,
        mail,
        erasure,
        developers,
        endpoints,
        staff,
        log,
    ):
        part.add_routes(admin, context)

    def open_concerns() -> int:
        with context.database.read() as tx:
            return len(attention.gather(context, tx))

    def plan_choices(offered: Iterable[Plan], *, priced: bool = False) -> choices.Choices:
        with context.database.read() as tx:
            return choices.of_plans(offered, chains.known(tx), priced=priced)

    shared = {
        "plan_choices": plan_choices,
        "open_concerns": open_concerns,
        "menu": navigation.menu,
        "offers": navigation.offers,
        "new_form_id": secrets.token_urlsafe,
    }
    admin.context_processor(lambda: shared)
    return admin
