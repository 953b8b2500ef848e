"""The printable receipt. Its link gets forwarded, so the page leads to nothing that can act."""

from flask import Blueprint, render_template
from flask.typing import ResponseReturnValue

from merchant.context import Context
from merchant.links import BadLink
from merchant.receipts import links, reading
from merchant.rules.records import Payment


def blueprint(context: Context) -> Blueprint:
    receipts = Blueprint("receipts", __name__)

    @receipts.get("/receipts/<token>")
    def receipt(token: str) -> ResponseReturnValue:
        id = links.payment_id_in(context.settings, token)
        with context.database.read() as tx:
            if issued := reading.read(tx, id):
                return render_template("receipts/receipt.html", issued=issued)
            if tx.get(Payment, id) is None:
                raise BadLink  # it was made after the backup that this database comes from
        return render_template("receipts/waiting.html"), 202, {"Refresh": "3"}

    return receipts
