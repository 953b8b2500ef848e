"""The hosted pages: subscribing and unsubscribing with test wallets, and a small explorer."""

from flask import Blueprint, abort, redirect, render_template, request
from flask.typing import ResponseReturnValue

from sandbox.errors import SandboxError
from sandbox.gateway import payers
from sandbox.gateway.core import Gateway
from sandbox.gateway.records import Link

MAX_WALLET_NAME = 40


def blueprint(gateway: Gateway) -> Blueprint:
    pages = Blueprint("pages", __name__)

    def open_link(*statuses: str) -> Link:
        link = gateway.links.get(request.path) or abort(404, "There is no such link.")
        if link.subscription.status not in statuses:
            abort(409, "This link has been used already.")
        if gateway.clock.now() >= link.expires_at:
            abort(410, "This link has expired. Ask the merchant for a new one.")
        return link

    @pages.route("/subscribe/<token>", methods=["GET", "POST"])
    def subscribe(token: str) -> ResponseReturnValue:
        link = open_link("link_created", "signed")
        if request.method != "POST":
            return render_template("subscribe.html", link=link, funds=payers.OPENING_BALANCE)
        wallet = payers.open_wallet(link.subscription.plan.network, wallet_name())
        if request.form.get("step") == "sign":
            payers.sign(gateway, link.subscription, wallet)
            return redirect(link.path, 303)
        payers.approve(gateway, link.subscription, wallet)
        return _leave(link, "Approval sent")

    @pages.route("/unsubscribe/<token>", methods=["GET", "POST"])
    def unsubscribe(token: str) -> ResponseReturnValue:
        link = open_link("approved")
        if request.method != "POST":
            return render_template("unsubscribe.html", link=link)
        payers.revoke(gateway, link.subscription)
        return _leave(link, "Revocation sent")

    @pages.get("/tx/<int:chain_id>/<tx_hash>")
    def transaction(chain_id: int, tx_hash: str) -> str:
        network = gateway.networks.get(chain_id) or abort(404, "There is no such chain.")
        wanted = tx_hash.lower().removeprefix("0x")
        events = [e for e in network.billing.events() if e.tx_hash.removeprefix("0x") == wanted]
        if not events:
            message = "The contract has no log of it. It may be pending, replaced or reverted."
            abort(404, message)
        return render_template("transaction.html", network=network, events=events, gateway=gateway)

    return pages


def wallet_name() -> str:
    name = request.form.get("wallet", "").strip()
    if not 0 < len(name) <= MAX_WALLET_NAME:
        raise SandboxError(f"a wallet needs a name of 1 to {MAX_WALLET_NAME} characters")
    return name


def _leave(link: Link, title: str) -> ResponseReturnValue:
    # The customer leaves before the transaction is final, so the redirect proves nothing.
    if link.return_url:
        return redirect(link.return_url, 303)
    message = "The merchant hears of it once the chain has confirmed it. You can close this page."
    return render_template("notice.html", title=title, message=message)
