"""The dashboard's routes, all behind the sign-in."""

from flask import Blueprint

from merchant.context import Context
from merchant.web.admin import (
    attention,
    gifts,
    navigation,
    new_link,
    overview,
    plans,
    refunds,
    remedies,
    risk,
    sign_in,
    subscriptions,
)


def admin_blueprint(context: Context) -> Blueprint:
    admin = Blueprint("admin", __name__)
    for part in (sign_in, overview, remedies, risk, subscriptions, plans, new_link):
        part.add_routes(admin, context)
    refunds.add_routes(admin, context)
    gifts.add_routes(admin, context)

    def open_concerns() -> int:
        with context.database.read() as tx:
            return len(attention.gather(context, tx))

    admin.context_processor(lambda: {"open_concerns": open_concerns, "menu": navigation.menu})
    return admin
